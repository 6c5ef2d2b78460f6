"""Boundary conditions on one space. Boundaries are small, so this is plain array code."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gpu_afem.assembly.cells import assumed_degree
from gpu_afem.assembly.matrices import FacetMatrices
from gpu_afem.assembly.sampling import evaluate
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import Scatter
from gpu_afem.coefficients import Field
from gpu_afem.conditions import Condition
from gpu_afem.problem import Equation
from gpu_afem.spaces.reference import Rule, quadrature
from gpu_afem.spaces.space import Space


class BoundaryPart:
    """The facets under one condition. Their vertices are sorted, as `Lagrange.facet_nodes` says."""

    def __init__(self, space: Space, condition: Condition, numbers: np.ndarray) -> None:
        self.space, self.condition = space, condition
        self.numbers = numbers  # (facets,): places in the grid's list of boundary facets
        self.slots = space.grid.boundary_slots[numbers]
        self.cells, self.nodes = space.facet_nodes(self.slots)
        self.dofs = space.dofs[self.cells[:, None], self.nodes]  # (facets, nodes), host

    @cached_property
    def degree(self) -> int:
        """Of g − alpha u."""
        p, alpha = self.space.element.degree, self.condition.alpha
        robin = 0 if alpha is None else p + assumed_degree(alpha, 2)
        return max(p, robin, assumed_degree(self.condition.value, p + 2))

    @property
    def rule(self) -> Rule:
        return quadrature(self.space.grid.dimension - 1, 2 * self.degree)

    @cached_property
    def corners(self) -> np.ndarray:
        """(facets, d vertices, d coordinates), host."""
        return self.space.grid.points[self.dofs[:, : self.space.grid.dimension]]

    @cached_property
    def metric(self) -> np.ndarray:
        """(facets, d−1, d−1), host: the products of the edges from the first vertex."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        return edges @ edges.transpose(0, 2, 1)

    @cached_property
    def areas(self) -> Array:
        """(facets, 1)."""
        areas = np.sqrt(np.linalg.det(self.metric)) / math.factorial(self.metric.shape[1])
        return self.space.backend.to_device(areas[:, None])

    @cached_property
    def weights(self) -> Array:
        """(facets, points): integrals are sums with these."""
        return self.areas * self.space.backend.to_device(self.rule.weights)

    @cached_property
    def basis(self) -> Array:
        """(points, nodes)."""
        return self.space.backend.to_device(self.space.element.tabulate_facet(self.rule.points)[0])

    @cached_property
    def values(self) -> Array:
        """g (facets, points)."""
        return self.sample(self.condition.value, self.rule.points)[0]

    @cached_property
    def alpha(self) -> tuple[Array, float, float]:
        """alpha (facets, points) of a Robin condition, and its extremes."""
        assert self.condition.alpha is not None
        return self.sample(self.condition.alpha, self.rule.points)

    def sample(self, field: Field, points: np.ndarray) -> tuple[Array, float, float]:
        """A field (facets, points) at barycentric points, and its extremes."""
        backend, xp = self.space.backend, self.space.backend.xp
        corners = backend.to_device(self.corners.transpose(2, 0, 1))
        x = corners @ backend.to_device(points.T)
        # Rounding must not move a point off a straight side, where sqrt(1 - x) would be NaN.
        low, high = corners.min(axis=2)[:, :, None], corners.max(axis=2)[:, :, None]
        x = xp.minimum(xp.maximum(x, low), high)
        values, least, most = evaluate(backend, field, x.reshape(len(x), -1))
        return values.reshape(len(self.slots), -1), least, most

    def add_load(self, local: Array) -> None:
        """Add ∫ g φ to the cells' loads (cells, N)."""
        if not self.condition.fixed and not self.condition.value.is_zero:
            self.add_integrals(local, self.values)

    def add_integrals(self, local: Array, values: Array) -> None:
        """The same for any function with these values (facets, points)."""
        places = self.cells[:, None].astype(np.int64) * local.shape[1] + self.nodes
        Scatter(self.space.backend, places).add(local, (self.weights * values) @ self.basis)

    def robin_matrices(
        self, adjust: Callable[[Array], Array] = lambda alpha: alpha
    ) -> FacetMatrices:
        """∫ alpha φ_i φ_j."""
        points, nodes = self.basis.shape
        products = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(points, -1)
        values = (self.weights * adjust(self.alpha[0])) @ products
        return FacetMatrices(self.cells, self.nodes, values.reshape(-1, nodes, nodes))

    def interpolant(self) -> Array:
        """The coefficients (facets, nodes) of the function that equals g at the nodes."""
        element, d = self.space.element, self.space.grid.dimension
        nodes = element.facet_nodes[d, 0]
        values = self.sample(self.condition.value, element.nodes[nodes, :d])[0]
        return values @ self.space.backend.to_device(element.from_values[np.ix_(nodes, nodes)].T)

    def impose(self, u: Array) -> None:
        """Set the Dirichlet values in u."""
        to_device = self.space.backend.to_device
        dofs, first = np.unique(self.dofs, return_index=True)
        u[to_device(dofs)] = self.interpolant().reshape(-1)[to_device(first)]


def boundary_parts(equation: Equation, space: Space) -> list[BoundaryPart]:
    which = equation.condition_at[space.grid.boundary_roots]
    return [
        BoundaryPart(space, equation.conditions[number], np.flatnonzero(which == number))
        for number in np.flatnonzero(np.bincount(which))
    ]
