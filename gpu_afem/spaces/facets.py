"""Spaces whose unknowns sit on facets, and the Crouzeix–Raviart element."""

from __future__ import annotations

import functools

import numpy as np

from gpu_afem.backend import Backend
from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.reference import cell_type
from gpu_afem.spaces.space import MeshSpace


def number_facets(twins: np.ndarray) -> tuple[np.ndarray, int]:
    """(cells, d+1) int32: the facets, numbered as the cells meet them; and how many there are."""
    others = twins.ravel()
    is_first = (others < 0) | (others > np.arange(len(others), dtype=np.int32))
    numbers = np.cumsum(is_first, dtype=np.int32) - 1
    return np.where(is_first, numbers, numbers[others]).reshape(twins.shape), int(numbers[-1]) + 1


class CrouzeixRaviart:
    """Use `crouzeix_raviart(d)`. Function i is linear, and has the mean 1 on facet i, else 0."""

    degree = 1

    def __init__(self, dimension: int) -> None:
        import basix

        self.dimension, self.size = dimension, dimension + 1
        self._element = basix.create_element(basix.ElementFamily.CR, cell_type(dimension), 1)
        self.nodes = np.asarray(self._element.points)

    def tables(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.asarray(self._element.tabulate(1, np.ascontiguousarray(points)))[..., 0]
        return table[:1], table[1:]


crouzeix_raviart = functools.cache(CrouzeixRaviart)


class FacetSpace(MeshSpace):
    """One unknown for each facet: the mean of u there."""

    element: CrouzeixRaviart

    def __init__(self, grid: Grid, backend: Backend) -> None:
        element = crouzeix_raviart(grid.dimension)
        super().__init__(grid, element, backend, *number_facets(grid.twins))


def facet_vertices_of(space: MeshSpace, count: int) -> np.ndarray:
    """(count, d) int32: the vertices of the facets, which are a space's first unknowns."""
    cells, sides = first_places(space, count)
    return space.grid.cells[cells[:, None], space.grid.facet_corners[sides]]


def first_places(space: MeshSpace, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of the first unknowns, the first cell that has it, and its place there."""
    starts, slots = space.incidence
    return np.divmod(slots[starts[:count]], space.dofs.shape[1])
