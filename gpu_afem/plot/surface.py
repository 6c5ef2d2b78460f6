"""The outer surface of a 3D mesh, as triangles and as a picture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_afem.mesh import Mesh
from gpu_afem.plot.planes import frame_along
from gpu_afem.plot.raster import Raster, blank, fragments

_MOST_TRIANGLES = 100_000  # no facet is split to make more than these
_LAMP = np.array([0.3, 0.65, 0.7])  # in the viewer's frame


class Triangles(NamedTuple):
    cells: np.ndarray  # (n,)
    weights: np.ndarray  # (n, 3, corners): of the cell's corners, for those of the triangle
    places: np.ndarray  # (n, 3, 3), turning anticlockwise as seen from outside


def outer_triangles(mesh: Mesh, halvings: int = 0) -> Triangles:
    """Each facet is halved so often, and a curved mesh's at least twice, while they stay few."""
    grid, reference = mesh._grid, mesh._grid.reference
    cells, facets = np.divmod(grid.boundary_slots, len(reference.facets))
    pieces = np.eye(reference.facets.shape[1])[reference.facet.simplices()]
    a, b, c = np.eye(3)
    quarters = np.array(
        [[2 * a, a + b, a + c], [a + b, 2 * b, b + c], [a + c, b + c, 2 * c], [b + c, a + c, a + b]]
    )
    for _ in range(max(halvings, 2 * bool(grid.curvature))):
        if 4 * len(pieces) * len(cells) <= _MOST_TRIANGLES:
            pieces = (quarters[:, None] / 2 @ pieces).reshape(-1, *pieces.shape[1:])
    in_cell = np.eye(grid.cells.shape[1])[reference.facets]
    weights = (pieces @ in_cell[:, None])[facets].reshape(-1, 3, grid.cells.shape[1])
    corners = grid.points[grid.cells[cells := np.repeat(cells, len(pieces))]]
    straight = weights @ corners
    is_inward = (_normals(straight) * (corners.mean(axis=1) - straight[:, 0])).sum(axis=1) > 0
    weights[is_inward], straight[is_inward] = weights[is_inward, ::-1], straight[is_inward, ::-1]
    return Triangles(cells, weights, grid.placed(cells, straight))


def seen_from(mesh: Mesh, eye: np.ndarray) -> Raster:
    """In parallel projection, from far away in that direction."""
    cells, weights, places = outer_triangles(mesh)
    places = places @ frame_along(eye).T
    normals = _normals(places)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    front = np.flatnonzero(normals[:, 2] > 1e-6)
    points = places[front, :, :2].reshape(-1, 2)
    raster = blank(points, weights.shape[2])
    depths, light = np.full(raster.cells.shape, -np.inf), np.ones(raster.cells.shape)
    for pixels, found, within in fragments(raster, points, np.arange(len(points)).reshape(-1, 3)):
        depth = (within * places[found := front[found], :, 2]).sum(axis=1)
        np.maximum.at(depths, pixels, depth)
        shows = depth == depths[pixels]
        at, own = (pixels[0][shows], pixels[1][shows]), found[shows]
        raster.cells[at], light[at] = cells[own], np.maximum(normals[own] @ _LAMP, 0)
        raster.coordinates[at] = (within[shows, None] @ weights[own])[:, 0]
    return raster._replace(light=light)


def _normals(corners: np.ndarray) -> np.ndarray:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
