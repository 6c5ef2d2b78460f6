"""One P1 level of the multigrid. It stores and touches only what its refinement changed.

With W the Jacobi weights, which vanish except at the new vertices and the ends of cut edges:

    down    s = W r,   r ← r − A s,   kept = s + W r,   r ← Pᵀ r
    up      z ← P z,   z ← z + kept − W A z
"""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, kernel
from gpu_afem.backend.vectors import row_products
from gpu_afem.mesh.compiled import compiled, constant
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.topology import incidence
from gpu_afem.solvers.rows import linear_rows
from gpu_afem.spaces.transfer import VertexTransfer, prolong_vertices

u32 = np.uint32


class Level:
    """Its rows are the ends of cut edges, the new vertices, and then the neighbours of both."""

    def __init__(self, system: System, transfer: VertexTransfer) -> None:
        backend = system.backend
        rows, starts, slots = _level_lists(system.space.grid, transfer)
        self._run, self._old, self._ends = backend.run, transfer.old, len(starts) - 1
        self._prolongation = transfer.sources, transfer.weights
        self._restriction = backend.to_device(starts), backend.to_device(slots), transfer.weights
        self._vertices, matrix, self._weights = linear_rows(system, rows)
        self._matrix = matrix.arguments
        self._kept = backend.xp.empty(self._ends + len(transfer.sources))

    def descend(self, residual: Array, smoothed: Array) -> None:
        """`smoothed` is zero before and after."""
        run, vertices, count = self._run, self._vertices, len(self._kept)
        run(smooth_down, count, vertices, self._weights, residual, smoothed)
        run(update_residual, len(vertices), vertices, *self._matrix, smoothed, residual)
        run(
            restrict_residual, count, self._ends, self._old, vertices, self._weights,
            *self._restriction, smoothed, residual, self._kept, W=self._prolongation[0].shape[1],
        )  # fmt: skip

    def ascend(self, z: Array) -> None:
        run, count, (new, width) = self._run, len(self._kept), self._prolongation[0].shape
        run(prolong_vertices, new, self._old, *self._prolongation, z, W=width)
        run(smooth_up, count, self._weights, *self._matrix, z, self._kept)
        run(add_correction, count, self._vertices, self._kept, z)


def _level_lists(grid: Grid, transfer: VertexTransfer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The level's rows, and for each end of a cut edge its places in the prolongation."""
    starts, slots = incidence(transfer.host_sources, transfer.old)
    is_smoothed, is_near = np.ones(len(grid.points), bool), np.zeros(len(grid.points), bool)
    np.greater(starts[1:], starts[:-1], out=is_smoothed[: transfer.old])
    _spread(constant(grid.dimension + 1), grid.cells, is_smoothed, is_near)
    smoothed, rim = np.flatnonzero(is_smoothed), np.flatnonzero(is_near > is_smoothed)
    ends = smoothed[: len(smoothed) - len(transfer.host_sources)]
    return (
        np.concatenate([smoothed, rim], dtype=np.int32),
        np.append(starts[ends], starts[-1]),
        slots,
    )


@compiled
def _spread(
    corners: tuple[int, ...], cells: np.ndarray, chosen: np.ndarray, near: np.ndarray
) -> None:
    """Flag the vertices that share a cell with a chosen one."""
    for cell in range(len(cells)):
        touched = False
        for i in range(len(corners)):
            touched |= chosen[u32(cells[cell, i])]
        if touched:
            for i in range(len(corners)):
                near[u32(cells[cell, i])] = True


@kernel
def smooth_down(
    count: int, vertices: Array, weights: Array, residual: Array, smoothed: Array
) -> None:
    smoothed[vertices[:count]] = weights[:count] * residual[vertices[:count]]


@kernel
def update_residual(
    count: int, vertices: Array, entries: int, starts: Array, columns: Array, values: Array,
    smoothed: Array, residual: Array,
) -> None:  # fmt: skip
    residual[vertices] -= row_products(count, starts, columns, values, smoothed)


@kernel
def restrict_residual(
    count: int, ends: int, old: int, vertices: Array, weights: Array, starts: Array, slots: Array,
    shares: Array, smoothed: Array, residual: Array, kept: Array, *, W: int,
) -> None:  # fmt: skip
    chosen = vertices[:count]
    kept[:] = smoothed[chosen] + weights[:count] * residual[chosen]
    smoothed[chosen] = 0.0
    residual[chosen[:ends]] += row_products(
        ends, starts, old + slots // W, shares.take(slots), residual
    )


@kernel
def smooth_up(
    count: int, weights: Array, entries: int, starts: Array, columns: Array, values: Array,
    z: Array, kept: Array,
) -> None:  # fmt: skip
    kept -= weights[:count] * row_products(count, starts, columns, values, z)


@kernel
def add_correction(count: int, vertices: Array, kept: Array, z: Array) -> None:
    z[vertices[:count]] += kept
