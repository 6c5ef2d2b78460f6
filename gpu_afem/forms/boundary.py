"""Boundary conditions on one space. Boundaries are small, so this is plain array code.

A field on the boundary has the shape (components, facets, points).
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.backend.host import host_work
from gpu_afem.forms.cell_data import assumed_degree
from gpu_afem.forms.coefficients import Field
from gpu_afem.forms.conditions import Condition, Conditions
from gpu_afem.forms.facets import Facets
from gpu_afem.forms.matrices import FacetMatrices
from gpu_afem.spaces.space import Space


class BoundaryFacets(Facets):
    """The facets under one condition. Its rule integrates the squares of terms of `degree`.

    If it has `inner` slots, each facet occurs twice, and each side takes half of the flux data.
    """

    def __init__(
        self, space: Space, condition: Condition, numbers: np.ndarray, degree: int,
        inner: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.condition, self.is_inner = condition, inner is not None
        self.numbers = numbers  # (facets,): places in the grid's list of boundary facets, or beyond
        slots = space.grid.boundary_slots[numbers] if inner is None else inner.astype(np.int32)
        p, alpha = space.element.degree, condition.alpha
        loads = (assumed_degree(g, p + 2) for g in (condition.value, condition.pressure) if g)
        degree = max(degree, p + (assumed_degree(alpha) if alpha else 0), *loads)
        super().__init__(space, slots, degree)

    @cached_property
    def device_numbers(self) -> Array:
        return self._to_device(self.numbers)

    @cached_property
    def values(self) -> Array:
        """g, with the pressure's share in the components that are not fixed."""
        values = self.sample(self.condition.value)[0]
        if (pressure := self.condition.pressure) is not None:
            values -= self.is_free * self.normals * self.sample(pressure)[0]
        return values

    @cached_property
    def alpha(self) -> tuple[Array, float, float]:
        """alpha of a Robin condition, and its extremes."""
        assert self.condition.alpha is not None
        return self.sample(self.condition.alpha)

    @cached_property
    def coupling(self) -> Array:
        """(components, components, facets, points)."""
        assert self.condition.coupling is not None
        values = self.sample_whole(self.condition.coupling)[0] * (0.5 if self.is_inner else 1.0)
        return values.reshape(*self.condition.coupling.shape, *values.shape[1:])

    def robin_term(self, u: Array) -> Array:
        """alpha u, with the coupling. u is as `Space.cellwise` gives."""
        own = self.alpha[0] * (trace := self.trace(u))
        return own + (self.coupling * trace).sum(axis=1) if self.condition.coupling else own

    def sample(
        self, field: Field, points: np.ndarray | None = None, corners: np.ndarray | None = None
    ) -> tuple[Array, float, float]:
        """As `sample_whole`, but the two sides of an inner facet share the flux data."""
        values, least, most = self.sample_whole(field, points, corners)
        if self.is_inner and not self.condition.fixed:
            shares = np.where(self.condition.fixes, 1.0, 0.5)[:, None, None]
            values *= self._to_device(shares) if field.shape else 0.5
        return values, least, most

    @cached_property
    def is_free(self) -> Array:
        """(components, 1, 1): 1 for those that the condition does not fix, and else 0."""
        return self._to_device(1.0 - np.array(self.condition.fixes))[:, None, None]

    def given_flux(self, u: Array) -> Array:
        """g − alpha u, and 0 in the fixed components. The g of a linearised law already holds the
        other unknowns, so the coupling has no part in this."""
        has_alpha = self.condition.alpha is not None
        return self.is_free * (self.values - (self.alpha[0] * self.trace(u) if has_alpha else 0.0))

    def robin_matrices(self, absolute: bool = False) -> FacetMatrices:
        """∫ alpha φ_i φ_j, or the same with |alpha|."""
        alpha = abs(self.alpha[0]) if absolute else self.alpha[0]
        return FacetMatrices(self.cells, self.device_nodes, self._mass_matrices(alpha))

    def coupling_matrices(self) -> FacetMatrices:
        """Each component of a node counts as a node of its own."""
        m = self.space.components
        entries = (self.nodes[:, :, None] * m + np.arange(m)).reshape(len(self.cells), -1)
        by_column = self._mass_matrices(self.coupling).transpose(2, 3, 1, 4, 0)
        values = by_column.reshape(1, *entries.shape, entries.shape[1])
        return FacetMatrices(self.cells, self._to_device(entries.astype(np.int32)), values)

    def interpolant(self) -> Array:
        """The coefficients (components, facets, nodes) of the function that equals g at the nodes.
        For a hanging node it is taken on the cell's parent, whose node stands in its place."""
        (points, matrix), hanging = self.space.element.facet_interpolation(), self.space.hanging
        from_values, value = self._to_device(matrix.T), self.condition.value
        own = self.sample(value, points)[0] @ from_values
        if hanging is None:
            return own
        grid, hangs = self.space.grid, hanging.hangs[hanging.kinds[self.cells, None], self.nodes]
        if not hangs.any():
            return own
        outer = hanging.parents[
            self.cells[:, None], grid.reference.facets[self.slots % (2 * grid.dimension)]
        ]
        corners = np.where(hangs.any(axis=1)[:, None, None], grid.points[outer], self.corners)
        parents = self.sample(value, points, corners)[0] @ from_values
        return self.space.backend.xp.where(self._to_device(hangs), parents, own)


@host_work
def boundary_facets(boundary: Conditions, space: Space, degree: int) -> list[BoundaryFacets]:
    """One for each condition that holds on the boundary, and then one for each inside."""
    which, conditions = boundary.condition_at[space.grid.boundary_roots], boundary.conditions
    parts = [
        BoundaryFacets(space, conditions[number], np.flatnonzero(which == number), degree)
        for number in np.flatnonzero(np.bincount(which))
    ]
    which = boundary.condition_at[boundary.inner]
    for number in np.flatnonzero(np.bincount(which)):
        slots = space.mesh_grid.slots_within(boundary.inner[which == number])
        numbers = facet_count(parts) + np.arange(len(slots))
        parts.append(BoundaryFacets(space, conditions[number], numbers, degree, slots))
    return parts


def facet_count(parts: Iterable[BoundaryFacets]) -> int:
    """How many `numbers` they have."""
    return sum(len(part.slots) for part in parts)


def cut_neighbours(space: Space, parts: Iterable[BoundaryFacets]) -> Array:
    """Those of the space, but with these parts' inner facets as facets of the boundary."""
    inner = [part for part in parts if part.is_inner]
    neighbours = space.neighbours.copy() if inner else space.neighbours
    for part in inner:
        neighbours.reshape(-1)[part.device_slots] = (-1 - part.device_numbers).astype(np.int32)
    return neighbours
