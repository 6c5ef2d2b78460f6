"""How far cells are from the regular simplex or the cube, which have the quality 1."""

from __future__ import annotations

import math

import numpy as np

from gpu_afem.mesh.box_entities import box_tables
from gpu_afem.mesh.boxes import BoxGrid, jacobians
from gpu_afem.mesh.grid import Grid


def cell_quality(grid: Grid) -> np.ndarray:
    corners, d = grid.points[grid.cells], grid.dimension
    if isinstance(grid, BoxGrid):  # at the worst corner: the volume over that of the mean edge
        edges = jacobians(corners, box_tables(d).bits)
        squares = (edges**2).sum(axis=(2, 3)) / d
        return (np.abs(np.linalg.det(edges)) / squares ** (d / 2)).min(axis=1)
    # The inradius over that of the regular simplex with the same mean square edge.
    slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    heights = np.linalg.norm(slopes, axis=1).sum(axis=1) + np.linalg.norm(
        slopes.sum(axis=2), axis=1
    )
    lengths = np.sqrt(corners.var(axis=1).sum(axis=1) * 2 * (d + 1) / d)
    return math.sqrt(2 * d * (d + 1)) / (heights * lengths)
