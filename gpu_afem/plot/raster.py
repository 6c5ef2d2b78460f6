"""A mesh seen through a grid of pixels, which costs little more for 10⁷ cells than for ten."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend.host import parts_of, side_by_side
from gpu_afem.backend.vectors import ranges
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.compiled import compiled, read_only
from gpu_afem.mesh.reference import ReferenceCell
from gpu_afem.plot.planes import Plane
from gpu_afem.spaces.geometry import batches, inverted_maps

_PIXELS, _AREA = 800, 460**2  # at most: along the longer side, and in all, as a panel shows them
_BENDS_FROM = 20  # pixels: a smaller curved cell is drawn straight
_SLACK = 1e-7  # a pixel on a facet belongs to both cells, not to neither


class Raster(NamedTuple):
    cells: np.ndarray  # (rows, columns): the cell at each pixel's centre, or -1
    coordinates: np.ndarray  # (rows, columns, corners): their weights; roughly, in a skew box
    extent: tuple[float, float, float, float]
    pixel: float  # its larger side
    plane: Plane | None = None  # of a slice
    light: Any = None  # of a surface: (rows, columns), from 0 to 1


def rasterise(mesh: Mesh, plane: Plane | None) -> Raster:
    """A 2D mesh, or a slice of a 3D one."""
    grid, turned = mesh._grid, plane.coordinates if plane else np.asarray
    points, pieces = turned(grid.true_points), grid.reference.simplices()
    if len(pieces) == 1 and not grid.curvature:
        return _of_simplices(points, grid.cells)._replace(plane=plane)
    heights = points[:, -1][grid.cells]
    reach = np.ptp(heights, axis=1) if grid.curvature else 0  # a curved cell bulges
    cut = np.flatnonzero(
        (heights.min(axis=1) <= reach) & (heights.max(axis=1) >= -reach) | (plane is None)
    )
    cells, corners, kinds, parts = cut, grid.cells[cut], 0 * cut, np.eye(grid.cells.shape[1])[None]
    if grid.curvature:
        sizes = np.ptp(points[corners], axis=1).max(axis=1) / np.ptp(points, axis=0)[:2].max()
        is_split = (grid.patches[cut] >= 0) & (sizes * _PIXELS > _BENDS_FROM)
        split, parts = cut[is_split], np.concatenate([parts, _subcells(grid.reference)])
        new = grid.placed(split, parts[1:] @ grid.points[grid.cells[split], None].swapaxes(1, 2))
        numbers = len(points) + np.arange(new[..., 0].size).reshape(-1, corners.shape[1])
        points = np.vstack([points, turned(new.reshape(-1, grid.dimension))])
        corners = np.vstack([corners[~is_split], numbers])
        cells = np.append(cut[~is_split], np.repeat(split, len(parts) - 1))
        kinds = np.append(kinds[~is_split], np.tile(np.arange(1, len(parts)), len(split)))
    found = _of_simplices(points, corners[:, pieces].reshape(-1, pieces.shape[1]))
    if grid.curvature:
        _close_gaps(found)
    rows, piece = np.divmod(found.cells, len(pieces))
    weights = (
        found.coordinates[:, :, None] @ parts[np.append(kinds, 0)[rows][..., None], pieces[piece]]
    )
    return found._replace(
        cells=np.append(cells, -1)[rows], coordinates=weights[:, :, 0], plane=plane
    )


def _subcells(shape: ReferenceCell) -> np.ndarray:
    """(subcells, corners, corners): those of two halvings in 3D or three in 2D, as weights."""
    found = children = shape.children()
    for _ in range(4 - shape.dimension):
        found = (children[:, None] @ found).reshape(-1, *children.shape[1:])
    return found


def _close_gaps(raster: Raster) -> None:
    """Fill the single pixels between a cell that is drawn bent and one that is drawn straight."""
    for cells, coordinates in (raster[:2], (raster.cells.T, raster.coordinates.swapaxes(0, 1))):
        gaps = (cells[1:-1] < 0) & (cells[:-2] >= 0) & (cells[2:] >= 0)
        cells[1:-1][gaps], coordinates[1:-1][gaps] = cells[2:][gaps], coordinates[2:][gaps]


def _of_simplices(points: np.ndarray, rows: np.ndarray) -> Raster:
    raster = blank(points, rows.shape[1])
    for pixels, cells, coordinates in fragments(raster, points, rows):
        raster.cells[pixels], raster.coordinates[pixels] = cells, coordinates
    return raster


def blank(points: np.ndarray, corners: int) -> Raster:
    """One that holds the first two coordinates of these points."""
    low, high = np.array([(along.min(), along.max()) for along in points.T[:2]]).T
    span = high - low
    density = min(_PIXELS / span.max(), (_AREA / np.prod(span / span.max())) ** 0.5 / span.max())
    shape = np.maximum(np.rint(density * span), _PIXELS // 8).astype(int)[::-1]
    extent = low[0], low[0] + span[0], low[1], low[1] + span[1]
    return Raster(np.full(shape, -1), np.zeros((*shape, corners)), extent, max(span / shape[::-1]))


def fragments(
    raster: Raster, points: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]]:
    """Batches of pixels, each with a simplex that covers it and its barycentric coordinates there.
    Tetrahedra are cut where the third coordinate is 0. A simplex fills a run of each pixel row."""
    low, shape = np.array(raster.extent[::2]), raster.cells.shape[::-1]
    scale, shift = np.ones(points.shape[1]), np.zeros(points.shape[1])
    scale[:2] = shape / (raster.extent[1::2] - low)
    shift[:2] = -low * scale[:2] - 0.5  # the pixels' centres become whole numbers
    arrays = read_only(np.ascontiguousarray(points)), read_only(rows.astype(np.int32, copy=False))
    is_seen = np.empty(len(rows), bool)
    calls = [(*arrays, scale, shift, *part, is_seen) for part in parts_of(len(rows))]
    side_by_side(_find_seen, calls)
    all_seen = np.flatnonzero(is_seen)
    for batch in batches(len(all_seen), 1, budget=1 << 15):
        corners = points[rows[seen := all_seen[batch]].T] * scale + shift
        first, last = np.ceil(corners.min(axis=0)), np.floor(corners.max(axis=0))
        gradients = inverted_maps((corners[1:] - corners[0]).swapaxes(0, 1))[1]
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        at_origin = np.eye(rows.shape[1])[0] - np.einsum("cix,cx->ci", gradients, corners[0])

        cell, row = _runs(first[:, 1], last[:, 1])
        start, slope = at_origin[cell] + row[:, None] * gradients[cell, :, 1], gradients[cell, :, 0]
        with np.errstate(all="ignore"):  # where each coordinate changes sign along the row
            zeros = -(start + _SLACK) / (slope + 0.0)
        left = np.where(slope >= 0, zeros, -1).max(axis=1).clip(first[cell, 0], shape[0])
        right = np.where(slope < 0, zeros, shape[0]).min(axis=1).clip(-1, last[cell, 0])
        run, column = _runs(np.ceil(left), np.floor(right))
        coordinates = start[run] + column[:, None] * slope[run]
        yield (row[run], column), seen[cell[run]], coordinates


@compiled
def _find_seen(
    points: np.ndarray, rows: np.ndarray, scale: np.ndarray, shift: np.ndarray, first: int,
    last: int, is_seen: np.ndarray,
) -> None:  # fmt: skip
    """Whether the box around each simplex holds a pixel's centre, in the plane of the picture."""
    for row in range(first, last):
        is_seen[row] = True
        for x in range(points.shape[1] - 1, -1, -1):
            low, high = np.inf, -np.inf
            for k in range(rows.shape[1]):
                along = points[np.uint32(rows[row, k]), x] * scale[x] + shift[x]
                low, high = min(low, along), max(high, along)
            if not (low <= 0 <= high if x == 2 else np.ceil(low) <= high):
                is_seen[row] = False
                break


def _runs(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All whole numbers from each `first` to its `last`, and the pair that each came from."""
    counts = np.maximum(last - first + 1, 0).astype(int)
    return np.repeat(np.arange(len(counts)), counts), ranges(first.astype(int), counts)
