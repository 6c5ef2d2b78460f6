"""The cells that stand for a large mesh, where a picture needs a range or a median."""

from __future__ import annotations

import numpy as np

from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.function import Function

_SIZE = 20_000


def spread_cells(grid: Grid) -> np.ndarray:
    """All of a small mesh, and else some from everywhere."""
    count = len(grid.cells)
    if count <= 2 * _SIZE:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(0, count, _SIZE))


def telling_cells(grid: Grid, field: Function | None = None) -> np.ndarray:
    """Those, with the finest cells, where singular peaks lie, and with the coarsest; and with those
    around the vertices where a field is least and greatest."""
    if len(spread := spread_cells(grid)) == len(grid.cells):
        return spread
    least, most = np.quantile(grid.generations[spread], [0.001, 0.999])
    ends = np.flatnonzero((grid.generations < least) | (grid.generations > most))
    ends = np.append(ends, [grid.generations.argmin(), grid.generations.argmax()])
    if field is not None and (nodal := field._nodal):
        values = nodal.vector.reshape(-1, nodal.components)[: len(grid.points)]
        sizes = np.einsum("vk,vk->v", values, values) if field.is_vector else values[:, 0]
        is_around = (grid.cells == sizes.argmin()) | (grid.cells == sizes.argmax())
        ends = np.append(ends, np.flatnonzero(is_around) // grid.cells.shape[1])
    return np.union1d(spread, ends)
