"""The cells that stand for a large mesh, where a picture needs a range or a median."""

from __future__ import annotations

import numpy as np

from gpu_afem.mesh.grid import Grid

_SIZE = 20_000


def spread_cells(grid: Grid) -> np.ndarray:
    """All of a small mesh, and else some from everywhere."""
    count = len(grid.cells)
    if count <= 2 * _SIZE:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).integers(0, count, _SIZE))


def telling_cells(grid: Grid) -> np.ndarray:
    """Those, with the finest cells, where singular peaks lie, and with the coarsest."""
    if len(spread := spread_cells(grid)) == len(grid.cells):
        return spread
    least, most = np.quantile(grid.generations[spread], [0.001, 0.999])
    ends = np.flatnonzero((grid.generations < least) | (grid.generations > most))
    ends = np.append(ends, [grid.generations.argmin(), grid.generations.argmax()])
    return np.union1d(spread, ends)
