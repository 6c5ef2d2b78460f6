"""The levels of the multigrid for vertex dofs. Each stores and touches only what its refinement
changed.

With W the Jacobi weights, which vanish except at the new dofs and at those that they are
interpolated from:

    down    s = W r,   r ← r − A s,   kept = s + W r,   r ← Pᵀ r
    up      z ← P z,   z ← z + kept − W A z

Levels are stored end to end in a few stacks, and one launch goes through a whole stack.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.backend.vectors import look_up, row_products
from gpu_afem.forms.system import System
from gpu_afem.solvers.multigrid.rows import lowest_rows
from gpu_afem.spaces.dof_map import entries_of
from gpu_afem.spaces.lists import grouped, shares_memory
from gpu_afem.spaces.prolongation import Prolongation, all_weights, prolong_vertices
from gpu_afem.spaces.space import Space

_SMALL = 20_000  # rows: copying so few costs less than launching them apart
_MOST_STACKS = 6  # on a GPU


class Numbering(NamedTuple):
    """Where dofs lie in the two long vectors that all levels share. A dof keeps its position, and
    new ones come last. Both lists are None if each dof's position is its own number."""

    coarse: np.ndarray | None  # (coarse dofs,) int32, host
    fine: np.ndarray | None
    old: int  # how many positions the coarser levels use
    total: int

    def after(self, prolongation: Prolongation) -> Numbering:
        """That of the next level."""
        total, origins = self.total + len(prolongation.sources), prolongation.origins
        if origins is None:
            return Numbering(None, None, self.total, total)
        coarse = np.arange(self.total, dtype=np.int32) if self.fine is None else self.fine
        fine = np.append(coarse, np.arange(self.total, total, dtype=np.int32)).take(origins)
        return Numbering(coarse, fine, self.total, total)


class Level(Protocol):
    """One level, or several that follow each other."""

    def descend(self, residual: Array, zeros: Array) -> None:
        """Smooth, and restrict the residual in place. `zeros` is work space, and is left so."""

    def ascend(self, z: Array) -> None:
        """Prolong the correction in place, and smooth."""


class _Lists(NamedTuple):
    """The rows of a level are the *ends*, from which it interpolates; the new dofs; and the
    neighbours of both. The first two kinds are smoothed."""

    dofs: Array  # (rows,)
    weights: Array  # (rows, M)
    starts: Array  # the matrix
    columns: Array
    values: Array
    sources: Array  # the prolongation
    shares: Array
    end_starts: Array  # for each end, its places in that
    slots: Array


class JacobiLevels:
    """A stack of levels. `sizes` has, for each, its rows, entries, new dofs and ends, and the
    number of dofs below it."""

    def __init__(self, backend: Backend, lists: _Lists, sizes: np.ndarray) -> None:
        self._backend, self._lists, self._sizes = backend, lists, sizes
        self.rows, self._widest = int(sizes[:, 0].sum()), int(sizes[:, 0].max())
        table = np.vstack([np.zeros_like(sizes[0]), np.cumsum(sizes, axis=0)])
        self._arguments = len(sizes), backend.to_device(table), *lists
        self._constants = {"W": lists.sources.shape[1], "M": lists.weights.shape[1]}
        self._kept = backend.xp.empty((int(sizes[:, 2:4].sum()), lists.weights.shape[1]))

    @classmethod
    def of(cls, system: System, prolongation: Prolongation, numbering: Numbering) -> Self:
        """The system's level alone."""
        backend, (sources, shares) = system.backend, prolongation.on_device
        dofs, end_starts, slots = _level_lists(system.space, prolongation)
        matrix, weights = lowest_rows(system, dofs)
        if numbering.coarse is not None and numbering.fine is not None:
            sources = backend.to_device(numbering.coarse.take(prolongation.sources))
            positions = backend.to_device(numbering.fine)
            for numbers in (dofs, matrix.columns):
                backend.run(look_up, len(numbers), positions, numbers)
        lists = _Lists(dofs, weights, *matrix.arrays, sources, shares, end_starts, slots)
        sizes = len(dofs), len(matrix.columns), len(sources), len(end_starts) - 1, numbering.old
        return cls(backend, lists, np.array([sizes], np.int64))

    def fits(self, finer: JacobiLevels) -> bool:
        return self._constants == finer._constants

    def joined(self, finer: JacobiLevels) -> JacobiLevels:
        lists = map(self._backend.xp.concatenate, zip(self._lists, finer._lists, strict=True))
        return JacobiLevels(self._backend, _Lists(*lists), np.vstack([self._sizes, finer._sizes]))

    def descend(self, residual: Array, zeros: Array) -> None:
        arguments = *self._arguments, zeros, residual, self._kept
        self._backend.run(descend_levels, self._widest, *arguments, **self._constants)

    def ascend(self, z: Array) -> None:
        arguments = *self._arguments, self._kept, z
        self._backend.run(ascend_levels, self._widest, *arguments, **self._constants)


def stacked(backend: Backend, levels: Sequence[Level], first: int) -> list[Level]:
    """The levels, after joining the smallest neighbours from `first` on."""
    levels, most = list(levels), np.inf if shares_memory(backend) else _MOST_STACKS
    while pairs := [
        (a.rows + b.rows, k, a, b)
        for k, (a, b) in enumerate(itertools.pairwise(levels[first:]), first)
        if isinstance(a, JacobiLevels) and isinstance(b, JacobiLevels) and a.fits(b)
    ]:
        rows, k, coarser, finer = min(pairs)
        if rows > _SMALL and len(levels) - first <= most:
            break
        levels[k : k + 2] = [coarser.joined(finer)]
    return levels


def _level_lists(space: Space, prolongation: Prolongation) -> tuple[Array, Array, Array]:
    """The level's rows, and for each end its places in the prolongation."""
    backend, xp, size = space.backend, space.backend.xp, space.lowest_count
    starts, slots = grouped(backend, prolongation.on_device[0], prolongation.old)
    is_smoothed, is_near = xp.ones(size, dtype=bool), xp.zeros(size, dtype=bool)
    is_smoothed[: prolongation.old] = starts[1:] > starts[:-1]
    smoothed = xp.flatnonzero(is_smoothed)
    ends = smoothed[: len(smoothed) - len(prolongation.sources)]
    if prolongation.origins is not None:
        origins, numbers = backend.to_device(prolongation.origins), xp.empty(size, dtype=np.int32)
        numbers[origins] = xp.arange(0, size, dtype=np.int32)
        smoothed, is_smoothed = numbers.take(smoothed), is_smoothed.take(origins)
    backend.run(
        flag_neighbours, space.cell_count, space.lists.dofs, is_smoothed, is_near,
        N=space.node_count, W=space.lowest_width,
    )  # fmt: skip
    rows = xp.concatenate([smoothed, xp.flatnonzero(is_near)]).astype(np.int32)
    return rows, xp.concatenate([starts.take(ends), starts[-1:]]), slots


@kernel
def flag_neighbours(
    count: int, dofs: Array, is_chosen: Array, is_near: Array, *, N: int, W: int
) -> None:
    is_near[dofs[np.einsum("ci->c", is_chosen[dofs[:, :W]]), :W]] = True
    is_near &= ~is_chosen


@heavy_kernel(grain=16384)
def start_cycle(count: int, r: Array, residual: Array, z: Array) -> None:
    residual[:], z[:] = r, 0.0


def _each_level(table: Array, lists: _Lists, kept: Array) -> Iterator[tuple[_Lists, Array, int]]:
    """The lists of each level in a stack, its part of `kept`, and the number of dofs below it."""
    width = lists.sources.shape[1]
    for k, (a, b) in enumerate(itertools.pairwise(table.tolist())):
        rows, entries, new = (slice(a[i], b[i]) for i in range(3))
        starts, ends = (slice(a[i] + k, b[i] + k + 1) for i in (0, 3))
        slots = slice(a[2] * width, b[2] * width)
        parts = rows, rows, starts, entries, entries, new, new, ends, slots
        own = _Lists._make(array[part] for array, part in zip(lists, parts, strict=True))
        yield own, kept[a[2] + a[3] : b[2] + b[3]], b[4] - a[4]


@heavy_kernel(grain=2048)
def descend_levels(count: int, levels: int, table: Array, *arrays: Array, W: int, M: int) -> None:
    *lists, smoothed, residual, all_kept = arrays
    for own, kept, old in reversed(list(_each_level(table, _Lists(*lists), all_kept))):
        entries, weights = entries_of(own.dofs[: len(kept)], M), own.weights[: len(kept)].ravel()
        smoothed[entries] = weights * residual[entries]
        residual[entries_of(own.dofs, M)] -= row_products(len(own.dofs), *own[2:5], smoothed)
        kept[:] = (smoothed[entries] + weights * residual[entries]).reshape(-1, M)
        smoothed[entries], ends = 0.0, len(own.end_starts) - 1
        rows = (
            own.end_starts,
            old + own.slots // W,
            all_weights(own.sources, own.shares).take(own.slots),
        )
        for c in range(M):
            residual[entries[c : ends * M : M]] += row_products(ends, *rows, residual[c::M])


@heavy_kernel(grain=2048)
def ascend_levels(count: int, levels: int, table: Array, *arrays: Array, W: int, M: int) -> None:
    *lists, all_kept, z = arrays
    for own, kept, old in _each_level(table, _Lists(*lists), all_kept):
        prolong_vertices.array_form(len(own.sources), old, own.sources, own.shares, z, W=W, M=M)
        kept -= own.weights[: len(kept)] * row_products(len(kept), *own[2:5], z).reshape(-1, M)
        z[entries_of(own.dofs[: len(kept)], M)] += kept.ravel()
