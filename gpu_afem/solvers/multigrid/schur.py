"""The block-triangular preconditioner for a saddle point [[K, Gᵀ], [G, −C]].

B is the multigrid for K. The inverse of the Schur complement G B Gᵀ + C is about S⁻¹ = M⁻¹ + D⁻¹,
with M the pressure's mass matrix over the modulus plus C, and D the operator of darcy.py:

    z_u = B r_u,    s = G z_u − r_p,    z_p = S⁻¹ s.

It puts s in the place of r_p. Then r·z = r_u·B r_u + s·S⁻¹s is a norm for GMRES to minimise.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.forms.form import CIRCUMFERENCE, Form
from gpu_afem.forms.saddle import SaddleSystem, pressure_mass
from gpu_afem.forms.sampling import Samples, Varies
from gpu_afem.forms.system import System
from gpu_afem.solvers.multigrid.chebyshev import Chebyshev
from gpu_afem.solvers.multigrid.darcy import darcy_form, darcy_system
from gpu_afem.solvers.multigrid.hierarchy import Hierarchy, Smoother, leading
from gpu_afem.solvers.multigrid.interpolation import Interpolation
from gpu_afem.solvers.multigrid.lines import Cycle
from gpu_afem.solvers.multigrid.patches import patches_around
from gpu_afem.spaces.facets import first_places
from gpu_afem.spaces.share import Overlap
from gpu_afem.spaces.taylor_hood import TaylorHood


class SchurBlocks:
    """The saddle point preconditioner, with the methods of a `Hierarchy`. K and D each have one."""

    def __init__(self) -> None:
        self._primal, self._pressure = Hierarchy(), Hierarchy()
        self._darcy_form: Form | None = None

    def add(self, system: SaddleSystem) -> None:
        self._add(system)

    def cycle(self, system: SaddleSystem) -> Cycle:
        return self._cycle(system, *self._add(system))

    def last_cycle(self, system: SaddleSystem) -> Cycle:
        assert self._darcy_form is not None
        local = system.local
        return self._cycle(system, local.definite_block(), darcy_system(self._darcy_form, local))

    def branch(self) -> SchurBlocks:
        other = copy.copy(self)
        other._primal, other._pressure = self._primal.branch(), self._pressure.branch()
        return other

    def hand_over(self, handover: Any, token: object) -> None:
        self._primal.hand_over(handover, token)
        self._pressure.hand_over(handover, token)

    def confine(self, overlap: Overlap) -> None:
        self._primal.confine(overlap)
        self._pressure.confine(overlap)

    def _add(self, system: SaddleSystem) -> tuple[System, System]:
        """Add a level to both hierarchies, and return its two systems."""
        self._primal.add(definite := system.definite_block())
        if self._darcy_form is None or system.prolongation is None:
            self._darcy_form = darcy_form(system, self._primal_cycle(system, definite))
        self._pressure.add(darcy := darcy_system(self._darcy_form, system))
        return definite, darcy

    def _cycle(self, system: SaddleSystem, definite: System, darcy: System) -> Cycle:
        local = system.local
        add_darcy = _on_vertices(system.space, self._pressure.last_cycle(darcy))
        mass = _inverse_mass(local)

        def invert_schur(defects: Array, p: Array) -> None:
            p.fill(0.0)
            add_darcy(defects, p)
            mass.smooth(defects, p)
            p *= local.pressure.free

        multigrid = system.primal.constraints.across_ranks(self._primal_cycle(system, definite))
        schur = system.pressure_constraints.across_ranks(invert_schur)

        def cycle(r: Array, z: Array) -> None:
            (forces, defects), (u, p) = system.space.split(r), system.space.split(z)
            multigrid(forces, u)
            defects[:] = system.constraint(u) - defects
            schur(defects, p)

        return cycle

    def _primal_cycle(self, system: SaddleSystem, definite: System) -> Cycle:
        """B on this rank's mesh. A scalar cycle is applied to each component."""
        space, multigrid = system.space, self._primal.last_cycle(definite)
        if definite.space.components > 1:
            return multigrid
        component, m = space.backend.xp.empty(space.dof_count), space.components

        def cycle(r: Array, z: Array) -> None:
            for k in range(m):
                multigrid(r[k::m].copy(), component)
                z[k::m] = component

        return cycle


def _on_vertices(space: TaylorHood, cycle: Cycle) -> Cycle:
    """The correction by a cycle for the continuous linear functions."""
    backend, size, pressure = space.backend, space.lowest_count, space.pressure
    if pressure.lowest_count == size:
        return leading(backend, size, cycle)
    cells, corners = first_places(pressure, count := pressure.lowest_count)
    copies = Interpolation(
        backend, space.cell_dofs[cells, corners][:, None], np.ones((count, 1)), size
    )

    def correct(r: Array, z: Array) -> None:
        cycle(copies.transposed(r[:count]), correction := backend.xp.empty(size))
        z[:count] += copies.times(correction)

    return correct


def _inverse_mass(system: SaddleSystem) -> Smoother:
    """M⁻¹ within a fixed factor, on any mesh."""
    space = system.space.pressure
    data = system.data
    is_simplex = system.space.grid.reference.is_simplex
    weights = 1 / data.modulus
    if system.form.section:
        weights *= data.largest(CIRCUMFERENCE) ** 2  # since the modulus has that factor too
    weights += data.largest("compliance")
    if is_simplex:
        weights *= 2 / (space.grid.dimension + 1)  # makes up for the patches' damping
    operator = pressure_mass(system.pressure, data, Samples(weights[:, None, None], Varies.BY_CELL))
    if is_simplex:
        return patches_around(operator, space.element.star_nodes, space.ids_of(space.grid.cells))
    sweeps = space.grid.dimension * (space.element.degree + 1) - 1
    return Chebyshev(operator, sweeps, lowest=1 / sweeps**2)
