"""The block-triangular preconditioner for flows.

B is the velocity's multigrid. The inverse of the Schur complement G B Gᵀ is about S⁻¹ = M⁻¹ + D⁻¹,
with M the pressure's mass matrix over the viscosity, and D the operator of darcy.py:

    z_u = B r_u,    s = G z_u − r_p,    z_p = S⁻¹ s.

It puts s in the place of r_p. Then r·z = r_u·B r_u + s·S⁻¹s is a norm for GMRES to minimise.
"""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.matrices import ElementMatrices
from gpu_afem.assembly.operator import Operator
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import LANES
from gpu_afem.problem import Equation
from gpu_afem.solvers.darcy import darcy_equation, darcy_system
from gpu_afem.solvers.multigrid import Cycle, Hierarchy, leading
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.spaces.reference import quadrature


class FlowBlocks:
    def __init__(self) -> None:
        self._velocity, self._pressure = Hierarchy(), Hierarchy()
        self._equations: tuple[Equation, Equation] | None = None  # the flow's, and its D

    def add(self, system: FlowSystem) -> None:
        self.cycle(system)

    def cycle(self, system: FlowSystem) -> Cycle:
        multigrid = self._velocity.cycle(system.velocity.part("definite"))
        if self._equations is None or self._equations[0] is not system.equation:
            self._equations = system.equation, darcy_equation(system, multigrid)
        darcy = self._pressure.cycle(darcy_system(self._equations[1], system))
        add_darcy = leading(system.backend, system.space.vertex_count, darcy)
        patches = PatchSmoother.of(_pressure_mass(system))

        def cycle(r: Array, z: Array) -> None:
            (forces, defects), (u, p) = system.space.split(r), system.space.split(z)
            for x in range(len(u)):
                multigrid(forces[x], u[x])
            defects[:] = system.constraint(u) - defects
            p.fill(0.0)
            add_darcy(defects, p)
            patches.smooth(defects, p)
            p *= system.pressure.free

        return cycle


def _pressure_mass(system: FlowSystem) -> Operator:
    """Its patch solutions add up to M⁻¹ within a fixed factor, for any mesh and degree."""
    backend, space = system.backend, system.space.pressure
    rule = quadrature(space.grid.dimension, 2 * space.element.degree)
    values = space.element.tabulate(rule.points)[0]
    mass = values.T @ (rule.weights[:, None] * values)
    mass *= 2 / (space.grid.dimension + 1)  # makes up for the smoother's damping
    reference = np.pad(mass[:, None], ((0, 0), (0, 0), (0, -len(mass) % LANES)))
    factors = (space.volumes / system.data.largest(system.data.diffusion))[:, None]
    operator = Operator(space, system.pressure.host_free)
    operator.matrices = ElementMatrices.scaled(backend, factors, backend.to_device(reference))
    return operator
