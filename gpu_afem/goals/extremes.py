"""The least and the greatest values of a solution, with their places."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.evaluation import equal_nodes
from gpu_afem.spaces.function import Function
from gpu_afem.spaces.geometry import batches

Sample = Callable[[Function], np.ndarray]  # a field → its values at some points
Quantity = Callable[[Sample], np.ndarray]  # → one number for each of those points
_CANDIDATES, _STEPS = 30, 12  # the cells that are searched closely, and the points along an edge


class Peak(NamedTuple):
    value: float
    place: np.ndarray
    cell: int


def peaks(grid: Grid, quantity: Quantity, among: np.ndarray | None = None) -> tuple[Peak, Peak]:
    """Find a quantity's minimum and maximum, `among` some cells or on all. Cell corners and centres
    show where to search."""
    reference, among = grid.reference, np.arange(len(grid.cells)) if among is None else among
    coarse = np.vstack([reference.corners, reference.corners.mean(axis=0)])
    rows = (among[batch] for batch in batches(len(among), 20 * len(coarse)))
    values = np.concatenate([_sampled(quantity, cells, coarse) for cells in rows])
    points = equal_nodes(reference, _STEPS) / _STEPS

    def peak(sign: int) -> Peak:
        cells = among[np.argsort((-sign * values).min(axis=1), kind="stable")[:_CANDIDATES]]
        samples = _sampled(quantity, cells, points)
        row, point = np.unravel_index((sign * samples).argmax(), samples.shape)
        weights = reference.vertex_functions(points[point : point + 1])[0]
        x = grid.placed(cell := cells[row : row + 1], weights @ grid.points[grid.cells[cell]])
        return Peak(float(samples[row, point]), x[0, 0], int(cell[0]))

    return peak(-1), peak(1)


def peaks_of(field: Function) -> tuple[Peak, Peak]:
    """Find the minimum and the maximum of a scalar field."""
    return peaks(field._grid, lambda sample: sample(field))


def local_estimate(u: Function, stress: Function, indicators: np.ndarray, cell: int) -> float:
    """The estimate on a cell and its neighbours, relative to the solution's energy norm there.
    Under refinement it tends to 0, unless the stress is unbounded."""
    grid = u._grid
    beyond = grid.neighbours[cell]
    cells = np.append(beyond[beyond >= 0] // len(beyond), cell)
    middles = np.full((len(cells), grid.cells.shape[1]), 1 / grid.cells.shape[1])
    in_plane = stress._values(cells, middles)[:, : grid.dimension, : grid.dimension]
    densities = np.einsum("cij,cij->c", in_plane, u._gradients(cells, middles))
    energy = np.abs(densities) @ grid.volumes(cells)
    return float(np.sqrt((indicators[cells] ** 2).sum() / energy)) if energy > 0 else 0.0


def _sampled(quantity: Quantity, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(cells, points): the quantity at these points of the reference cell."""

    def sample(field: Function) -> np.ndarray:
        values = field._local(cells) @ field._element.tables(points)[0].T
        return values.transpose(0, 2, 1).reshape(len(cells), len(points), *field._shape)

    return quantity(sample)
