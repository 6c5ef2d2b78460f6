"""Crouzeix–Raviart elements, and the lowest-order mixed method in its hybrid form.

Both have the mean of u on each facet as unknown, and in both a cell's share of the residual is what
flows out through its facets. So the flux balances the source on each cell for every iterate, and
solving makes it continuous.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.data import Cells, field_degrees
from gpu_afem.assembly.rims import Rim
from gpu_afem.assembly.scalar import Fields, ScalarSystem
from gpu_afem.backend import Array
from gpu_afem.errors import InputError
from gpu_afem.problem import Equation
from gpu_afem.spaces.batch import inverted, times
from gpu_afem.spaces.facets import FacetSpace
from gpu_afem.spaces.hdiv import outflow_element


class FacetSystem(ScalarSystem):
    """By Crouzeix and Raviart."""

    space: FacetSpace
    _gradient_degree = 0

    def __init__(self, equation: Equation, space: FacetSpace, transfer: Any) -> None:
        degrees = field_degrees(equation, 1, self._gradient_degree)
        super().__init__(equation, space, transfer, degrees, space.size)
        if self.has_negative_term:
            raise InputError('a negative reaction or Robin term needs element="lagrange"')

    def outflows(self, u: Array) -> Array:
        """(cells, d+1): ∫ (F − A∇u)·n over each facet."""
        outflows = self.loads - self.products(u)
        for rim in self.boundary:
            if not rim.condition.fixed:  # the condition is no part of the cell's balance
                inflow = rim.values
                if rim.condition.alpha is not None:
                    local = u.take(self.space.device.dofs[rim.rows])
                    inflow = inflow - rim.alpha[0] * (self._rim_basis(rim) @ local.T)
                outflows[:, rim.side][rim.rows] -= rim.integral(inflow[0])
        return outflows

    def _fixed_values(self, rim: Rim) -> tuple[np.ndarray, Array]:
        return np.array([rim.side]), (rim.points.weights.T @ rim.values[0]).T


class MixedSystem(FacetSystem):
    """With q = F − A∇u in the Raviart–Thomas space of a cell, u constant, and λ on its facets:

        M q − u 1 + λ = g,    1·q + C u = ∫f,    for M = (A⁻¹τ, τ), g = (A⁻¹F, τ), C = ∫c.

    Each cell solves these for q and u, which leaves a definite system for λ.
    """

    _gradient_degree = 1

    def __init__(self, equation: Equation, space: FacetSpace, transfer: Any) -> None:
        xp = space.backend.xp  # u = base + shares·λ
        self._base, self._shares = xp.empty(space.cell_count), xp.empty(space.dofs.shape)
        self._element = outflow_element(space.grid.dimension)
        super().__init__(equation, space, transfer)

    def state(self, u: Array) -> tuple[Array, Array]:
        """The outflows, and u on each cell."""
        ones = self.backend.xp.ones(self.space.dofs.shape[1])
        return self.outflows(u), self._base + (self._shares * self.space.local(u)) @ ones

    def fields(self, cells: Cells, state: Any) -> Fields:
        along = cells.points.tables(self._element)[0] @ state[0][cells.rows].T
        flux = times(cells.jacobian.transpose(1, 0, 2, 3) * (-1 / cells.volumes), along)
        gradient = cells.resist(flux if cells.flux_source is None else flux + cells.flux_source)
        return Fields(state[1][cells.rows][None, None], gradient[None], flux[None])

    def boundary_values(self, rim: Rim, u: Array, state: Any) -> Array:
        return u.take(self.space.device.dofs[:, rim.side][rim.rows])[None, None]

    def strains(self, cells: Cells, state: Any) -> list[Array]:
        return [self.fields(cells, state).gradient[0]]

    def _cell_terms(self, cells: Cells) -> tuple[Array, Array]:
        xp, basis = cells.xp, cells.points.tables(self._element)[0]
        tangents = cells.jacobian / cells.volumes
        resisted = cells.resist(tangents)
        masses = cells.matrices(times(tangents, resisted), basis, basis)
        inverse = inverted(xp.ascontiguousarray(masses.transpose(1, 2, 0)))
        sums = inverse.sum(axis=0)
        pivots = sums.sum(axis=0)
        source, loads = xp.zeros(len(pivots)), 0.0
        if cells.reaction is not None:
            pivots += cells.integral(cells.reaction[0])
        if cells.source is not None:
            source += cells.integral(cells.source[0])
        if cells.flux_source is not None:
            given = cells.loads(times(resisted, cells.flux_source), basis)
            loads = (inverse * given.T).sum(axis=1)
            source -= loads.sum(axis=0)
        shares = sums / pivots
        self._base[cells.rows], self._shares[cells.rows] = source / pivots, shares.T
        return (inverse - sums[:, None] * shares).transpose(2, 0, 1), (loads + shares * source).T

    def _reaction_loads(self, cells: Cells) -> Array:
        return self._shares[cells.rows] * cells.integral(cells.reaction[0])[:, None]

    def _rim_basis(self, rim: Rim) -> Array:
        constant = np.zeros((1, len(rim.points.x), self.space.dofs.shape[1]))
        constant[:, :, rim.side] = 1
        return self.backend.to_device(constant)
