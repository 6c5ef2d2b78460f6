"""Which cells to refine. A marker maps the squared indicators to a mask, both on the backend."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.backend.vectors import total
from gpu_afem.errors import InputError

_SPAN, _BINS, _MERGED, _FIRST_SHIFT = 4096, 256, 32, 56
_TEAMS = {"SPAN": _SPAN, "TEAM": _BINS}
_ROUNDING = 1e-14  # half of twelve equal indicators are six, whichever way their sum rounds


class Marker(Protocol):
    """What a marking strategy of your own must offer: a call that picks the cells to refine.

    If it also has a method `choose(parts, backend)`, it gets that method's result in place of η_T².
    """

    def __call__(self, squares: Array, backend: Backend) -> Array:
        """From η_T² (cells,) to a boolean mask (cells,)."""


@dataclass(frozen=True)
class Uniform:
    """`marking="uniform"`: every cell is refined."""

    def __call__(self, squares: Array, backend: Backend) -> Array:
        return backend.xp.ones(len(squares), dtype=bool)


@dataclass(frozen=True)
class _WithTheta:
    theta: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.theta, numbers.Real) and 0 < float(self.theta) <= 1):
            raise InputError(f"theta must lie in (0, 1], not {self.theta!r}")


class Maximum(_WithTheta):
    """`marking="maximum"`: η_T ≥ θ max η_T (Morin, Siebert and Veeser 2008, §3.2)."""

    def __call__(self, squares: Array, backend: Backend) -> Array:
        return squares >= float(self.theta) ** 2 * squares.max()


class ModifiedEquidistribution(_WithTheta):
    """`marking="modified-equidistribution"`: the cells with η_T ≥ θ η / cells^½ (Morin et al.
    2008)."""

    def __call__(self, squares: Array, backend: Backend) -> Array:
        share = float(self.theta) ** 2 * (1 - _ROUNDING) / len(squares)
        return squares >= share * total(backend, squares)


@dataclass(frozen=True)
class Equidistribution(_WithTheta):
    """`marking="equidistribution"`: the cells with η_T ≥ θ tol / cells^½ (Morin et al. 2008)."""

    tol: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.tol, numbers.Real) and float(self.tol) > 0):
            raise InputError('marking "equidistribution" needs a positive tol')

    def __call__(self, squares: Array, backend: Backend) -> Array:
        return squares >= float(self.theta * self.tol) ** 2 / len(squares)


class Doerfler(_WithTheta):
    """`marking="doerfler"`: a smallest set M with Σ_M η_T² ≥ θ Σ η_T². Ties go by cell number.

    Non-negative floats are ordered like their bit patterns. So the smallest marked value, the
    cut, is found a byte at a time: eight linear passes, with no sort and no wait for the device.
    """

    _ignored_bits = 0

    def __call__(self, squares: Array, backend: Backend) -> Array:
        if self.theta == 1:
            return squares > 0
        shift, cut, need, histograms = self._cut(squares, backend)
        xp, size, spans, bits = backend.xp, len(squares), len(histograms), squares.view(np.int64)
        quotas, marked = xp.empty(spans), xp.empty(size, dtype=bool)
        backend.run(deal_ties, 1, spans, histograms, cut, need, quotas)
        arguments = size, shift, squares, bits, cut, histograms, quotas, marked
        backend.run(mark_spans, spans, *arguments, **_TEAMS)
        return marked

    def _across_ranks(self, squares: Array, backend: Backend) -> Array:
        """The same under MPI, where every tied cell is marked."""
        if self.theta == 1:
            return squares > 0
        shift, cut, *_ = self._cut(squares, backend)
        return (squares.view(np.int64) >= cut * 2**shift) & (squares > 0)

    def _cut(self, squares: Array, backend: Backend) -> tuple[int, Array, Array, Array]:
        """The bits that are ignored, the others of the cut, the share that its ties must make up,
        and the last pass's histograms."""
        xp, size, spans = backend.xp, len(squares), -(-len(squares) // _SPAN)
        bits, cut, need = squares.view(np.int64), xp.zeros(1, dtype=np.int64), xp.zeros(1)
        histograms, share = xp.empty((spans, _BINS)), float(self.theta) * (1 - _ROUNDING)
        if spans == 1 and not hasattr(backend, "add_across_ranks"):
            arguments = size, self._ignored_bits, share, squares, bits, cut, need, histograms
            backend.run(cut_span, 1, *arguments, **_TEAMS)
            return self._ignored_bits, cut, need, histograms
        for shift in range(_FIRST_SHIFT, self._ignored_bits - 8, -8):
            backend.run(
                span_histograms, spans, size, shift, squares, bits, cut, histograms, **_TEAMS
            )
            backend.run(choose_digit, 1, share, _summed(backend, histograms), cut, need, TEAM=_BINS)
            share = 0.0
        return self._ignored_bits, cut, need, histograms


def _summed(backend: Backend, histograms: Array) -> Array:
    """Over the spans, and over the ranks."""
    while len(histograms) != 1:
        sums = backend.xp.empty((max(-(-len(histograms) // _MERGED), 1), _BINS))
        arguments = len(histograms), histograms, sums
        backend.run(merge_histograms, len(sums), *arguments, MERGED=_MERGED, TEAM=_BINS)
        histograms = sums
    if hasattr(backend, "add_across_ranks"):
        backend.add_across_ranks(histograms := histograms.copy())
    return histograms[0]


class Binning(Doerfler):
    """`marking="binning"`: Dörfler's share in two passes, after Stevenson. Squares within 1/16 of
    each other may count as tied, so the set can be that much larger than the smallest."""

    _ignored_bits = 48


@dataclass(frozen=True)
class Separate(_WithTheta):
    """`marking="separate"`: Dörfler's share of the part "oscillation" alone, μ, while
    μ² > κ (η² − μ²), and else of the rest alone."""

    kappa: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.kappa, numbers.Real) and 0 < float(self.kappa) < np.inf):
            raise InputError(f"kappa must be a positive number, not {self.kappa!r}")

    def choose(self, parts: Mapping[str, Array], backend: Backend) -> Array:
        """The squares to mark by."""
        if "oscillation" not in parts or len(parts) == 1:
            raise InputError('marking "separate" needs an estimator with a part "oscillation"')
        rough = parts["oscillation"]
        rest = sum(part for name, part in parts.items() if name != "oscillation")
        dominates = total(backend, rough) > float(self.kappa) * total(backend, rest)
        return backend.xp.where(dominates, rough, rest)

    def __call__(self, squares: Array, backend: Backend) -> Array:
        return Doerfler(self.theta)(squares, backend)


@heavy_kernel(grain=4)
def span_histograms(
    count: int, size: int, shift: int, squares: Array, bits: Array, cut: Array, histograms: Array,
    *, SPAN: int,
) -> None:  # fmt: skip
    cells = np.flatnonzero(bits >> shift >> 8 == cut)
    bins = cells // SPAN * _BINS + (bits[cells] >> shift) % _BINS
    histograms[:] = np.bincount(bins, squares[cells], count * _BINS).reshape(count, _BINS)


@heavy_kernel(grain=16)
def merge_histograms(
    count: int, spans: int, histograms: Array, sums: Array, *, MERGED: int
) -> None:
    sums[:] = np.add.reduceat(histograms, np.arange(count) * MERGED) if spans else 0.0


@kernel
def choose_digit(count: int, share: float, totals: Array, cut: Array, need: Array) -> None:
    need += share * totals.sum()
    lowest = min(np.flatnonzero(totals), default=0)
    left = np.subtract.accumulate(np.append(need, totals[::-1]))[-2::-1]  # on reaching each bin
    digit = np.flatnonzero((totals >= left) & (totals > 0)).max(initial=lowest)
    cut[:], need[:] = cut * _BINS + digit, left[digit]


@kernel
def cut_span(
    count: int, size: int, last_shift: int, share: float, squares: Array, bits: Array, cut: Array,
    need: Array, histogram: Array, *, SPAN: int,
) -> None:  # fmt: skip
    for shift in range(_FIRST_SHIFT, last_shift - 8, -8):
        span_histograms.array_form(1, size, shift, squares, bits, cut, histogram, SPAN=SPAN)
        choose_digit.array_form(1, share * (shift == _FIRST_SHIFT), histogram[0], cut, need)


@kernel
def deal_ties(
    count: int, spans: int, histograms: Array, cut: Array, need: Array, quotas: Array
) -> None:
    quotas[:] = np.subtract.accumulate(np.append(need, histograms[:-1, cut[0] % _BINS]))


@heavy_kernel(grain=4)
def mark_spans(
    count: int, size: int, shift: int, squares: Array, bits: Array, cut: Array, histograms: Array,
    quotas: Array, marked: Array, *, SPAN: int,
) -> None:  # fmt: skip
    marked[:] = bits >> shift > cut
    tied = np.flatnonzero(bits >> shift == cut)
    tied = tied[histograms[tied // SPAN, cut[0] % _BINS] > 0]
    for span in np.unique(tied // SPAN):
        cells = tied[slice(*np.searchsorted(tied, [span * SPAN, (span + 1) * SPAN]))]
        marked[cells] = np.subtract.accumulate(np.append(quotas[span], squares[cells[:-1]])) > 0
