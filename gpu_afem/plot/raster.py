"""A mesh seen through a grid of pixels, which costs little more for 10⁷ cells than for ten."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_afem.backend.vectors import ranges
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.grid import barycentric
from gpu_afem.spaces.geometry import batches

_PIXELS = 900


class Raster(NamedTuple):
    cells: np.ndarray  # (rows, columns): the cell at each pixel's centre, or -1
    coordinates: np.ndarray  # (rows, columns, d+1): barycentric
    extent: tuple[float, float, float, float]
    pixel: float  # its larger side


def rasterise(mesh: Mesh, z: float | None) -> Raster:
    """A 2D mesh, or the plane at height z of a 3D one."""
    low, span = mesh.points.min(axis=0)[:2], np.ptp(mesh.points, axis=0)[:2]
    shape = np.maximum(np.rint(_PIXELS * span / span.max()), _PIXELS // 8).astype(int)
    step = span / shape
    cells, coordinates = np.full(shape[::-1], -1), np.zeros((*shape[::-1], mesh.dimension + 1))
    for rows in batches(len(mesh.cells), 1, budget=1 << 16):
        corners = mesh.points[mesh.cells[rows].T]
        least, most = corners.min(axis=0), corners.max(axis=0)
        first = np.ceil((least[:, :2] - low) / step - 0.5).astype(int)
        sizes = np.floor((most[:, :2] - low) / step + 0.5).astype(int) - first
        counts = sizes.prod(axis=1) * (z is None or (least[:, 2] <= z) & (z <= most[:, 2]))
        owner = np.repeat(np.arange(len(counts)), counts)  # each cell with each pixel of its box
        within = np.column_stack(np.divmod(ranges(np.zeros_like(counts), counts), sizes[owner, 1]))
        pixels = first[owner] + within
        x = low + (pixels + 0.5) * step
        x = x if z is None else np.column_stack([x, np.full(len(x), z)])
        weights = barycentric(corners.transpose(1, 0, 2)[owner], x)
        hit = weights.min(axis=1) > -1e-6
        column, row = pixels[hit].T
        cells[row, column], coordinates[row, column] = rows.start + owner[hit], weights[hit]
    return Raster(cells, coordinates, (low[0], low[0] + span[0], low[1], low[1] + span[1]), step.max())
