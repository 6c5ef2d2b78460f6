"""Chosen rows of the matrix of the vertex dofs, assembled on the backend."""

from __future__ import annotations

import numpy as np

from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.backend.host import host_work
from gpu_afem.backend.vectors import SparseRows, ranges
from gpu_afem.forms.matrices import expanded
from gpu_afem.forms.system import System
from gpu_afem.mesh.compiled import compiled, constant
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.lists import running_sums

DAMPING = 1.6
"""Jacobi divides by Σ_j |a_ij|. It then converges for any damping below 2, on any mesh."""
u32 = np.uint32


def lowest_rows(system: System, chosen: Array) -> tuple[SparseRows, Array]:
    """The rows of the chosen dofs, and their Jacobi weights (0 where u is fixed)."""
    backend, xp, space = system.backend, system.backend.xp, system.space
    starts, entries = running_sums(backend, _row_lengths(system).take(chosen))
    m = space.components
    rows = SparseRows(starts, xp.empty(entries, dtype=np.int32), xp.empty((entries, m, m)))
    weights = xp.empty((len(chosen), m))
    lists = space.sweep(chosen), chosen, space.lists.starts, space.lists.slots, space.lists.dofs
    arguments = *lists, *system.matrices.arguments, system.free, DAMPING, *rows.arrays, weights
    backend.run(
        assemble_rows, len(chosen), len(space.lists.slots), *arguments, W=space.lowest_width,
        **system.matrices.constants,
    )  # fmt: skip
    return rows, weights


def _row_lengths(system: System) -> Array:
    """Each dof and its neighbours. On simplices, Euler's formula counts them without a search.

    A vertex in F cells and B boundary facets has F neighbours in 1D, F + B/2 in 2D, and
    (F + B)/2 + χ in 3D. There χ is 2 inside, and at most 1 for each sheet of the boundary.
    """
    space, grid, to_device = system.space, system.space.grid, system.backend.to_device
    if not (grid.reference.is_simplex and system.boundary):  # a glued system lists no facets
        lengths, last = (np.full(space.lowest_count, -1, np.int32) for _ in range(2))
        _count_columns(
            constant(space.lowest_width), space.cell_dofs, *space.incidence, last, lengths
        )
        return to_device(lengths)
    with host_work:
        corners = [p.dofs[:, : grid.dimension].ravel() for p in system.boundary if not p.is_inner]
        found = np.unique(np.concatenate([np.zeros(0, np.int32), *corners]), return_counts=True)
    outer, facets = (to_device(a.astype(np.int32)) for a in found)
    cells = (
        space.lists.starts[1 : space.lowest_count + 1] - space.lists.starts[: space.lowest_count]
    )
    if grid.dimension < 3:
        cells[outer] += facets // 2
        return cells + 1
    lengths = cells // 2 + 3
    lengths[outer] = (cells[outer] + facets) // 2 + facets // 3 + 1
    return lengths


@compiled
def _count_columns(
    corners: tuple[int, ...], dofs: np.ndarray, starts: np.ndarray, stars: np.ndarray,
    last: np.ndarray, lengths: np.ndarray,
) -> None:  # fmt: skip
    """`last` is the row in which each column was last met."""
    width = u32(dofs.shape[1])
    for row in range(len(lengths)):
        count = 0
        for s in range(starts[row], starts[row + 1]):
            cell = u32(stars[u32(s)]) // width
            for j in range(len(corners)):
                count += last[u32(dofs[cell, j])] != row
                last[u32(dofs[cell, j])] = row
        lengths[row] = count


@heavy_kernel(grain=1024)
def assemble_rows(
    count: int, slots: int, sweep: Array, chosen: Array, star_starts: Array, stars: Array,
    dofs: Array, factors: Array, reference: Array, places: Array, stored: Array, is_free: Array,
    damping: float, starts: Array, columns: Array, values: Array, weights: Array,
    *, W: int, N: int, M: int, K: int, STORED: int,
) -> None:  # fmt: skip
    columns[:], values[:] = np.repeat(chosen, np.diff(starts)), 0.0
    for rows in batches(count, 8 * (W * M) ** 2):
        sizes = star_starts[chosen[rows] + 1] - star_starts[chosen[rows]]
        cell, i = np.divmod(stars[ranges(star_starts[chosen[rows]], sizes)], N)
        j = (i[:, None] + np.arange(W)) % W
        matrices = expanded(cell, (factors, reference, places, stored), STORED, W)
        blocks = matrices.reshape(-1, W, M, W, M)[np.arange(len(cell))[:, None], j, :, i[:, None]]
        row = np.repeat(np.arange(rows.start, rows.stop), sizes * W)
        column = dofs[cell[:, None], j].ravel()
        _, first, entry = np.unique(row << 32 | column, return_index=True, return_inverse=True)
        met = np.argsort(first)
        at = ranges(starts[rows], np.bincount(row[first] - rows.start))
        columns[at] = column[first[met]]
        for test, trial in np.ndindex(M, M):
            values[at, test, trial] = np.bincount(entry, blocks[..., trial, test].ravel())[met]
    norms = np.add.reduceat(np.einsum("kcl->kc", np.abs(values)), starts[:-1])
    weights[:] = is_free.reshape(-1, M)[chosen] * damping / norms
