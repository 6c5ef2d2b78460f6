"""Chosen rows of the P1 matrix, assembled on the backend."""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.matrices import expanded
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.backend.vectors import SparseRows, ranges
from gpu_afem.spaces.geometry import batches

DAMPING = 1.6
"""Jacobi divides by Σ_j |a_ij|. It then converges for any damping below 2, on any mesh."""


def linear_rows(system: System, vertices: np.ndarray) -> tuple[Array, SparseRows, Array]:
    """The vertices on the device, their rows, and their Jacobi weights (0 where u is fixed)."""
    backend, xp, space = system.backend, system.backend.xp, system.space
    starts = _row_starts(system, vertices)
    columns, values = xp.empty(int(starts[-1]), dtype=np.int32), xp.empty(int(starts[-1]))
    rows = SparseRows(backend.to_device(starts), columns, values)
    on_device, weights = backend.to_device(vertices), xp.empty(len(vertices))
    backend.run(
        assemble_rows, len(vertices), space.sweep(vertices), on_device, space.device.starts,
        space.device.slots, space.device.dofs, *system.matrices.arguments, system.free, DAMPING,
        *rows.arrays, weights, D=space.grid.dimension, **system.matrices.constants,
    )  # fmt: skip
    return on_device, rows, weights


def _row_starts(system: System, vertices: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(vertices) + 1, np.int64)
    np.cumsum(_row_lengths(system)[vertices], out=starts[1:])
    if starts[-1] >= 2**31:
        raise MemoryError("the matrix has outgrown 32-bit indices")
    return starts.astype(np.int32)


def _row_lengths(system: System) -> np.ndarray:
    """Each vertex and its neighbours, counted by Euler's formula without finding them.

    A vertex in F cells and B boundary facets has F neighbours in 1D, F + B/2 in 2D, and
    (F + B)/2 + χ in 3D. There χ is 2 inside, and at most 1 for each sheet of the boundary.
    """
    grid = system.space.grid
    cells = np.diff(system.space.incidence.starts[: len(grid.points) + 1])
    corners = np.concatenate([part.dofs[:, : grid.dimension].ravel() for part in system.boundary])
    outer, facets = np.unique(corners, return_counts=True)
    if grid.dimension < 3:
        cells[outer] += facets // 2
        return cells + 1
    lengths = cells // 2 + 3
    lengths[outer] = (cells[outer] + facets) // 2 + facets // 3 + 1
    return lengths


@heavy_kernel(grain=1024)
def assemble_rows(
    count: int, sweep: Array, vertices: Array, star_starts: Array, stars: Array, dofs: Array,
    factors: Array, reference: Array, places: Array, stored: Array, is_free: Array, damping: float,
    starts: Array, columns: Array, values: Array, weights: Array,
    *, D: int, N: int, K: int, STORED: int,
) -> None:  # fmt: skip
    columns[:], values[:] = np.repeat(vertices, np.diff(starts)), 0.0
    for rows in batches(count, 8 * (D + 1) ** 2):
        sizes = star_starts[vertices[rows] + 1] - star_starts[vertices[rows]]
        cell, i = np.divmod(stars[ranges(star_starts[vertices[rows]], sizes)], N)
        j = (i[:, None] + np.arange(D + 1)) % (D + 1)
        matrices = expanded(cell, factors, reference, places, stored, STORED, D + 1)
        terms = matrices[np.arange(len(cell))[:, None], j, i[:, None]].ravel()
        row = np.repeat(np.arange(rows.start, rows.stop), sizes * (D + 1))
        column = dofs[cell[:, None], j].ravel()
        _, first, entry = np.unique(row << 32 | column, return_index=True, return_inverse=True)
        met = np.argsort(first)
        at = ranges(starts[rows], np.bincount(row[first] - rows.start))
        columns[at], values[at] = column[first[met]], np.bincount(entry, terms)[met]
    weights[:] = is_free[vertices] * damping / np.add.reduceat(np.abs(values), starts[:-1])
