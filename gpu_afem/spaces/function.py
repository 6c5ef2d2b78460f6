"""Finite element functions that users can evaluate."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gpu_afem.backend import Array, Backend
from gpu_afem.errors import unknown_name
from gpu_afem.mesh.grid import Grid, outer_facets
from gpu_afem.mesh.locate import Locator
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.lagrange import Lagrange
from gpu_afem.spaces.raviart_thomas import RaviartThomas
from gpu_afem.spaces.reference import quadrature
from gpu_afem.spaces.space import Space


class Function:
    """A continuous piecewise polynomial. Its coefficients leave the device on first use."""

    is_vector = False

    def __init__(
        self, grid: Grid, element: Lagrange, dofs: np.ndarray, backend: Backend, coefficients: Array
    ) -> None:
        self._grid, self._element, self._dofs = grid, element, dofs
        self._backend, self._on_device = backend, coefficients

    @classmethod
    def _of(cls, space: Space, coefficients: Array) -> Function:
        """It does not keep the space, whose device arrays can then go."""
        return cls(space.grid, space.element, space.dofs, space.backend, coefficients)

    @property
    def degree(self) -> int:
        return self._element.degree

    @property
    def vertex_values(self) -> np.ndarray:
        """The values at `mesh.points`."""
        return self._coefficients[: len(self._grid.points)].copy()

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The values at points of shape (n, d), or more generally (…, d)."""
        shape, cells, coordinates = self._locate(points)
        return self._values(cells, coordinates).reshape(shape)[()]

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """The gradients (…, d) at points (…, d). On a facet, one side's is given."""
        shape, cells, coordinates = self._locate(points)
        return self._gradients(cells, coordinates).reshape(*shape, self._grid.dimension)

    def integral(self, material: str | None = None) -> float:
        """∫u over a material, or over the whole mesh."""
        grid, rule = self._grid, quadrature(self._grid.dimension, self.degree)
        if material is not None and material not in grid.roots.cell_groups:
            raise unknown_name("material", material, grid.roots.cell_groups)
        cells = np.arange(len(grid.cells)) if material is None else grid.cell_group(material)
        means = rule.weights @ self._element.tabulate(rule.points)[0]
        chunks = (cells[rows] for rows in batches(len(cells), self._element.size))
        return float(
            sum(simplices(grid.points, grid.cells[c])[0] @ (self._local(c) @ means) for c in chunks)
        )

    def __repr__(self) -> str:
        return f"<Function of degree {self.degree} on {len(self._grid.cells):,} cells>"

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._backend.to_host(self._on_device)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._grid)

    def _local(self, cells: np.ndarray | slice) -> np.ndarray:
        """(cells, element.size): the coefficients, cell by cell."""
        return self._coefficients[self._dofs[cells]]

    def _values(self, cells: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        values = np.empty(len(cells))
        for rows in batches(len(cells), self._element.size):
            basis = self._element.tabulate(coordinates[rows])[0]
            values[rows] = (basis * self._local(cells[rows])).sum(axis=1)
        return values

    def _gradients(self, cells: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        gradients = np.empty((len(cells), self._grid.dimension))
        for rows in batches(len(cells), self._element.size):
            along = self._element.tabulate(coordinates[rows])[1]
            to_space = simplices(self._grid.points, self._grid.cells[cells[rows]])[1]
            gradients[rows] = np.einsum("cai,ci,cax->cx", along, self._local(cells[rows]), to_space)
        return gradients

    def _locate(self, points: ArrayLike) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        return self._locator.checked(points)


class Flux:
    """A Raviart–Thomas field on the mesh of a solution, callable like it."""

    def __init__(self, u: Function, element: RaviartThomas, coefficients: np.ndarray) -> None:
        self._u, self._element, self._coefficients = u, element, coefficients

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The vectors (…, d) at points (…, d)."""
        shape, cells, coordinates = self._u._locate(points)
        return self._values(cells, coordinates).reshape(*shape, self._element.dimension)

    def through(self, boundary: str) -> float:
        """∫σ·n over a named boundary: what flows out there."""
        grid, outflows = self._u._grid, self._element.outflows
        outer_facets(grid, "the flux", boundary)
        cells, facets = np.divmod(grid.facet_group(boundary), grid.dimension + 1)
        own = facets[:, None] * len(outflows) + np.arange(len(outflows))
        return float((self._coefficients[cells[:, None], own] @ outflows).sum())

    def _values(self, cells: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        grid, vectors = self._u._grid, np.empty((len(cells), self._element.dimension))
        for rows in batches(len(cells), self._coefficients.shape[1]):
            corners = grid.cells[cells[rows]]
            along = (
                self._element.tabulate(coordinates[rows]) @ self._coefficients[cells[rows], :, None]
            )
            edges = grid.points[corners[:, 1:]] - grid.points[corners[:, :1]]
            vectors[rows] = (along * edges).sum(axis=1) / simplices(grid.points, corners)[0][
                :, None
            ]
        return vectors
