"""Raviart–Thomas and Brezzi–Douglas–Marini spaces. Degree 1 is the lowest of each.

Every cell lists its vertices in increasing order. Neighbours then agree on the orientation of their
facet, and Basix's element needs no signs or permutations. A field is Σ v̂_a ∂x/∂ξ_a over the signed
volume. The basis starts with the lowest Raviart–Thomas functions, one for each facet, and so does
every vector.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from gpu_afem.backend import Backend
from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.facets import number_facets
from gpu_afem.spaces.reference import cell_type
from gpu_afem.spaces.shapes import simplex
from gpu_afem.spaces.space import MeshSpace

FAMILIES = {"raviart-thomas": "RT", "brezzi-douglas-marini": "BDM"}
u32 = np.uint32


class HdivElement:
    """Use `hdiv_element(name, d, p)`, which builds each element once."""

    def __init__(self, name: str, dimension: int, degree: int) -> None:
        import basix

        self.dimension, self.degree, d = dimension, degree, dimension
        self._element, lowest = (
            basix.create_element(
                basix.ElementFamily[family], cell_type(d), order, basix.LagrangeVariant.legendre
            )
            for family, order in ((FAMILIES[name], degree), ("RT", 1))
        )
        self.size, self.nodes = self._element.dim, np.asarray(self._element.points)
        on_facets = np.array(self._element.entity_dofs[d - 1])
        self.higher = on_facets.shape[1] - 1  # per facet, beyond the lowest function
        self.inside = self.size - on_facets.size
        order = [*on_facets[:, 0], *on_facets[:, 1:].ravel(), *self._element.entity_dofs[d][0]]
        moments = np.asarray(self._element.interpolation_matrix)
        first = np.asarray(lowest.tabulate(0, self.nodes))[0].transpose(2, 0, 1)
        self._basis = np.eye(self.size)[:, order]
        self._basis[:, : d + 1] = moments @ first.reshape(-1, d + 1)
        # (size, d × nodes): from v̂ at the nodes to coefficients
        self.from_values = np.linalg.solve(self._basis, moments)
        # (size,): the facet of each function, or -1
        facets = np.arange(d + 1)
        self.facets = np.concatenate([facets, np.repeat(facets, self.higher), [-1] * self.inside])
        # (d+1,): what each lowest function lets out of a cell of positive orientation
        self.outflows = self.tables(self.nodes[:1])[1][0, 0, : d + 1]

    def tables(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v̂ (d, points, size) and its divergence (1, points, size)."""
        table = np.asarray(self._element.tabulate(1, np.ascontiguousarray(points)))
        divergence = np.einsum("aqia->qi", table[1:])[None]
        return table[0].transpose(2, 0, 1) @ self._basis, divergence @ self._basis

    def embedding(self, corners: np.ndarray) -> np.ndarray:
        """From a cell's coefficients to those of a simplex with these corners (d+1, d) in it."""
        d, edges = self.dimension, corners[1:] - corners[0]
        values = self.tables(simplex(d).hats(self.nodes)[0] @ corners)[0]
        pulled = np.tensordot(np.linalg.det(edges) * np.linalg.inv(edges).T, values, axes=1)
        matrix = self.from_values @ pulled.reshape(-1, self.size)
        matrix[d + 1 :, : d + 1] = 0  # the lowest functions stay exactly so
        return np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0.0)

    @functools.cached_property
    def star_nodes(self) -> np.ndarray:
        """(d+1, nodes) int32: the functions with no flux through the facet opposite each vertex."""
        stars = [np.flatnonzero(self.facets != i) for i in range(self.dimension + 1)]
        return np.array(stars, np.int32)


hdiv_element = functools.cache(HdivElement)


class OutflowElement:
    """Use `outflow_element(d)`. The lowest Raviart–Thomas functions, each with the outflow 1. A
    field is Σ v̂_a ∂x/∂ξ_a over the volume, whatever the order of the cell's vertices."""

    def __init__(self, dimension: int) -> None:
        self._element = hdiv_element("raviart-thomas", dimension, 1)

    def tables(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, divergences = self._element.tables(points)
        return values / self._element.outflows, divergences / self._element.outflows


outflow_element = functools.cache(OutflowElement)


class HdivSpace(MeshSpace):
    element: HdivElement

    def __init__(self, grid: Grid, element: HdivElement, backend: Backend) -> None:
        self._given, width = grid, grid.dimension + 1
        cells, twins, moved = (np.empty_like(grid.cells) for _ in range(3))
        _sort_corners(grid.cells, grid.twins, moved.reshape(-1), cells, twins)
        slots = moved.ravel()[grid.boundary_slots]
        facets, self.facet_count = number_facets(twins)
        first = self.facet_count * (1 + element.higher)  # of those inside the cells
        if max(first, len(cells) * element.size) >= 2**31:
            raise MemoryError("the space has outgrown 32-bit indices")
        higher = facets[:, :, None] * element.higher + np.arange(element.higher, dtype=np.int32)
        inside = np.arange(first, first + len(cells) * element.inside, dtype=np.int32)
        dofs = np.hstack(
            [
                facets,
                self.facet_count + higher.reshape(len(cells), width * element.higher),
                inside.reshape(len(cells), element.inside),
            ]
        )
        ordered = replace(grid, cells=cells, twins=twins, boundary_slots=slots)
        super().__init__(ordered, element, backend, dofs, first + len(inside))

    @property
    def mesh_grid(self) -> Grid:
        return self._given


@compiled
def _sort_corners(
    cells: np.ndarray, twins: np.ndarray, moved: np.ndarray, sorted_cells: np.ndarray,
    sorted_twins: np.ndarray,
) -> None:  # fmt: skip
    """`moved` gets the new slot of each old one."""
    width = cells.shape[1]
    for cell in range(len(cells)):
        for i in range(width):
            rank = 0
            for j in range(width):
                rank += cells[cell, j] < cells[cell, i]
            sorted_cells[cell, u32(rank)] = cells[cell, i]
            moved[cell * width + i] = cell * width + rank
    for cell in range(len(cells)):
        for i in range(width):
            twin, rank = twins[cell, i], moved[cell * width + i] - cell * width
            sorted_twins[cell, u32(rank)] = twin if twin < 0 else moved[u32(twin)]
