"""Which cells to refine. A marker maps the squared indicators to a mask, both on the backend."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.errors import InputError

__all__ = ["Doerfler", "Marker", "Uniform"]

_SPAN, _BINS = 4096, 256
_ROUNDING = 1e-14  # half of twelve equal indicators are six, whichever way their sum rounds


class Marker(Protocol):
    def __call__(self, squares: Array, backend: Backend) -> Array:
        """From η_T² (cells,) to a boolean mask (cells,)."""


@dataclass(frozen=True)
class Uniform:
    """`marking="uniform"`: every cell."""

    def __call__(self, squares: Array, backend: Backend) -> Array:
        return backend.xp.ones(len(squares), dtype=bool)


@dataclass(frozen=True)
class Doerfler:
    """`marking="doerfler"`: a smallest set M with Σ_M η_T² ≥ θ Σ η_T². Ties go by cell number.

    Non-negative floats are ordered like their bit patterns. So the smallest marked value, the
    cut, is found a byte at a time: eight linear passes, with no sort and no wait for the device.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.theta, numbers.Real) and 0 < float(self.theta) <= 1):
            raise InputError(f"theta must lie in (0, 1], not {self.theta!r}")

    def __call__(self, squares: Array, backend: Backend) -> Array:
        if self.theta == 1:
            return squares > 0
        xp, size, spans = backend.xp, len(squares), -(-len(squares) // _SPAN)
        bits, cut, need = squares.view(np.int64), xp.zeros(1, dtype=np.int64), xp.zeros(1)
        histograms, totals = xp.empty((spans, _BINS)), xp.empty(_BINS)
        for shift in range(56, -8, -8):
            share = float(self.theta) * (1 - _ROUNDING) if shift == 56 else 0.0
            backend.run(
                span_histograms, spans, size, shift, squares, bits, cut, histograms, SPAN=_SPAN
            )
            backend.run(sum_histograms, _BINS, spans, histograms, totals)
            backend.run(choose_digit, 1, share, totals, cut, need)
        quotas, marked = xp.empty(spans, dtype=np.int64), xp.empty(size, dtype=bool)
        backend.run(deal_ties, 1, spans, histograms, cut, cut.view(np.float64), need, quotas)
        backend.run(mark_spans, spans, size, bits, cut, quotas, marked, SPAN=_SPAN)
        return marked


@heavy_kernel(grain=4)
def span_histograms(
    count: int, size: int, shift: int, squares: Array, bits: Array, cut: Array, histograms: Array,
    *, SPAN: int,
) -> None:  # fmt: skip
    cells = np.flatnonzero(bits >> shift >> 8 == cut)
    bins = cells // SPAN * _BINS + (bits[cells] >> shift) % _BINS
    histograms[:] = np.bincount(bins, squares[cells], count * _BINS).reshape(count, _BINS)


@kernel
def sum_histograms(count: int, spans: int, histograms: Array, totals: Array) -> None:
    totals[:] = histograms.sum(axis=0)


@kernel
def choose_digit(count: int, share: float, totals: Array, cut: Array, need: Array) -> None:
    need += share * totals.sum()
    lowest = min(np.flatnonzero(totals), default=0)
    left = np.subtract.accumulate(np.append(need, totals[::-1]))[-2::-1]  # on reaching each bin
    digit = np.flatnonzero((totals >= left) & (totals > 0)).max(initial=lowest)
    cut[:], need[:] = cut * _BINS + digit, left[digit]


@kernel
def deal_ties(
    count: int, spans: int, histograms: Array, cut: Array, value: Array, need: Array, quotas: Array
) -> None:
    each = value[0] or np.inf  # zeros are never needed
    ties = np.rint(histograms[:, cut[0] % _BINS] / each)
    quotas[:] = min(np.ceil(need[0] / each), 1e10) - (np.cumsum(ties) - ties)


@heavy_kernel(grain=4)
def mark_spans(
    count: int, size: int, bits: Array, cut: Array, quotas: Array, marked: Array, *, SPAN: int
) -> None:
    marked[:] = bits > cut
    marked[np.flatnonzero(bits == cut)[: quotas[0]]] = True
