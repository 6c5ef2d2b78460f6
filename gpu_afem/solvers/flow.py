"""The block-triangular preconditioner for flows.

With B the velocity's multigrid and M the pressure's mass matrix over the viscosity, which stands in
for the Schur complement G B Gᵀ:

    z_u = B r_u,    s = G z_u − r_p,    z_p = M⁻¹ s.

It puts s in the place of r_p. Then r·z = r_u·B r_u + s·M⁻¹s is a norm for GMRES to minimise.
"""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.matrices import ElementMatrices
from gpu_afem.assembly.operator import Operator
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import LANES
from gpu_afem.solvers.multigrid import Cycle, Hierarchy
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.spaces.reference import quadrature


class FlowBlocks:
    def __init__(self) -> None:
        self._velocity = Hierarchy()

    def add(self, system: FlowSystem) -> None:
        self._velocity.add(system.velocity.part("definite"))

    def cycle(self, system: FlowSystem) -> Cycle:
        multigrid = self._velocity.cycle(system.velocity.part("definite"))
        patches = PatchSmoother.of(_pressure_mass(system))

        def cycle(r: Array, z: Array) -> None:
            (forces, defects), (u, p) = system.space.split(r), system.space.split(z)
            for x in range(len(u)):
                multigrid(forces[x], u[x])
            defects[:] = system.constraint(u) - defects
            p.fill(0.0)
            patches.smooth(defects, p)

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
