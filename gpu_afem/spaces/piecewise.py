"""Scalar and vector functions that users can evaluate, whatever element they came from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_afem.errors import InputError, unknown_name
from gpu_afem.mesh.grid import Grid, outer_facets
from gpu_afem.mesh.locate import Locator
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.shapes import Shape, shape_of


class Piecewise:
    """A polynomial on each cell. Its coefficients are made on the host, on first use.

    `make` gives them as (cells, components, modes), for the orthonormal basis of the cell's shape.
    """

    def __init__(
        self, grid: Grid, degree: int, is_vector: bool, make: Callable[[], np.ndarray]
    ) -> None:
        self._grid, self._shape, self._make = grid, shape_of(grid), make
        self.degree, self.is_vector = degree, is_vector

    @property
    def vertex_values(self) -> np.ndarray:
        """The values at `mesh.points`. Where the cells around one disagree, their mean."""
        cells = self._grid.cells.ravel()
        values = self._on_every_cell(self._shape.corners).reshape(len(cells), -1)
        sums = [np.bincount(cells, component) for component in values.T]
        return self._shaped(np.column_stack(sums) / np.bincount(cells)[:, None])

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The values (…) or vectors (…, d) at points (…, d). On a facet, one side's is given."""
        shape, cells, weights = self._locator.checked(points)
        values = self._values(cells, weights)
        return values.reshape(shape + values.shape[1:])[()]

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """The gradients (…, d); of a vector field, (…, d, d), a row for each component."""
        shape, cells, weights = self._locator.checked(points)
        slopes = self._shaped(self._gradients(cells, weights @ self._shape.corners))
        return slopes.reshape(shape + slopes.shape[1:])

    def integral(self, material: str | None = None) -> float | np.ndarray:
        """Over a material, or over the whole mesh."""
        grid, rule = self._grid, self._shape.rule(self.degree + 2)
        if material is not None and material not in grid.roots.cell_groups:
            raise unknown_name("material", material, grid.roots.cell_groups)
        cells = np.arange(len(grid.cells)) if material is None else grid.cell_group(material)
        total = np.zeros(self._coefficients.shape[1])
        for values, jacobians in self._sampled(cells, rule.points):
            volumes = np.abs(np.linalg.det(jacobians)) * self._shape.measure
            total += np.einsum("ckq,cq->k", values, volumes * rule.weights)
        return total if self.is_vector else float(total[0])

    def through(self, boundary: str) -> float:
        """∫v·n over a named boundary: what flows out there."""
        if not self.is_vector:
            raise InputError("only a vector field flows through a boundary; use result.flux")
        grid, shape, total = self._grid, self._shape, 0.0
        outer_facets(grid, "the flux", boundary)
        cells, sides = np.divmod(grid.facet_group(boundary), len(shape.sides))
        rule = shape.side.rule(self.degree + 2)
        for side, normal in enumerate(shape.normals * shape.measure):
            points = shape.on_side(side, rule.points)
            for values, jacobians in self._sampled(cells[sides == side], points):
                weights = np.abs(np.linalg.det(jacobians)) * rule.weights
                total += np.einsum("cxq,cqx,cq", values, np.linalg.inv(jacobians) @ normal, weights)
        return float(total)

    def __repr__(self) -> str:
        kind = "Vector field" if self.is_vector else "Function"
        return f"<{kind} of degree {self.degree} on {len(self._grid.cells):,} cells>"

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self._make()

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._grid)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """Without the axis of the components, which is the second, if there is only one."""
        return values if self.is_vector else values[:, 0]

    def _values(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """At the points that have these weights of their cells' corners."""
        values = np.empty((len(cells), self._coefficients.shape[1]))
        for rows in batches(len(cells), self._coefficients[0].size):
            modes = self._shape.modes(self.degree, weights[rows] @ self._shape.corners)[0]
            values[rows] = np.einsum("ckm,cm->ck", self._coefficients[cells[rows]], modes)
        return self._shaped(values)

    def _on_every_cell(self, points: np.ndarray) -> np.ndarray:
        """The values (cells × points, …) at points of the reference cell."""
        values = self._coefficients @ self._shape.modes(self.degree, points)[0].T
        return self._shaped(values.transpose(0, 2, 1).reshape(-1, values.shape[1]))

    def _slopes_on_every_cell(self, points: np.ndarray) -> np.ndarray:
        """The same of the gradient of a scalar."""
        modes = self._shape.modes(self.degree, points)[1].transpose(2, 1, 0)
        slopes = [
            np.linalg.inv(jacobians) @ np.tensordot(coefficients[:, 0], modes, axes=1)[..., None]
            for coefficients, jacobians in self._batches(np.arange(len(self._grid.cells)), points)
        ]
        return np.concatenate(slopes).reshape(-1, points.shape[1])

    def _gradients(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        grid, slopes = (
            self._grid,
            np.empty((len(cells), *self._coefficients.shape[1:2], points.shape[1])),
        )
        for rows in batches(len(cells), self._coefficients[0].size):
            modes = self._shape.modes(self.degree, points[rows])[1]
            along = np.einsum("ckm,acm->cak", self._coefficients[cells[rows]], modes)
            corners = grid.points[grid.cells[cells[rows]]]
            hats = self._shape.hats(points[rows])[1].transpose(1, 0, 2)
            slopes[rows] = np.linalg.solve(hats @ (corners - corners[:, :1]), along).swapaxes(1, 2)
        return slopes

    def _sampled(
        self, cells: np.ndarray, points: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In batches: values (cells, components, points), and ∂x/∂ξ_a (cells, points, a, x)."""
        modes = self._shape.modes(self.degree, points)[0].T
        return ((found @ modes, jacobians) for found, jacobians in self._batches(cells, points))

    def _batches(
        self, cells: np.ndarray, points: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The same with the coefficients for the values."""
        hats = self._shape.hats(points)[1].transpose(1, 0, 2)
        hats = hats[:1] if self._grid.is_affine else hats
        for rows in batches(len(cells), len(points) * 9):
            corners = self._grid.points[self._grid.cells[cells[rows]]]
            yield self._coefficients[cells[rows]], hats @ (corners - corners[:, :1])[:, None]


def in_modes(shape: Shape, element: Any, degree: int) -> np.ndarray:
    """(components, nodes, modes): an element's basis on the reference cell."""
    rule = shape.rule(2 * degree)
    values = element.tables(rule.points)[0]
    return values.transpose(0, 2, 1) @ shape.projector(degree, rule).T
