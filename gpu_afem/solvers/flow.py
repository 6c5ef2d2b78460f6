"""The block-triangular preconditioner for flows.

With B the velocity's multigrid and M the pressure's mass matrix over the viscosity, which stands in
for the Schur complement G B Gᵀ:

    z_u = B r_u,    s = G z_u − r_p,    z_p = M⁻¹ s.

It puts s in the place of r_p. Then r·z = r_u·B r_u + s·M⁻¹s is a norm for GMRES to minimise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.matrices import ElementMatrices
from gpu_afem.assembly.operator import Operator
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import LANES
from gpu_afem.solvers.multigrid import Cycle, Hierarchy
from gpu_afem.spaces.reference import quadrature


class FlowBlocks:
    def __init__(self) -> None:
        self._velocity = Hierarchy()

    def add(self, system: FlowSystem) -> None:
        self._velocity.add(system.velocity.part("definite"))

    def cycle(self, system: FlowSystem) -> Cycle:
        multigrid = self._velocity.cycle(system.velocity.part("definite"))
        invert_mass = _inverse_mass(system)

        def cycle(r: Array, z: Array) -> None:
            (forces, defects), (u, p) = system.space.split(r), system.space.split(z)
            for x in range(len(u)):
                multigrid(forces[x], u[x])
            defects[:] = system.constraint(u) - defects
            p[:] = invert_mass(defects)

        return cycle


def _inverse_mass(system: FlowSystem) -> Callable[[Array], Array]:
    """The cells share out a load by their masses, invert those, and average. That is exact for a
    constant, and within a fixed factor of M⁻¹ on any mesh."""
    backend, xp, space = system.backend, system.backend.xp, system.space.pressure
    rule = quadrature(space.grid.dimension, 2 * space.element.degree)
    values = space.element.tabulate(rule.points)[0]
    inverse = np.linalg.inv(values.T @ (rule.weights[:, None] * values))
    reference = np.pad(inverse[:, None], ((0, 0), (0, 0), (0, -len(inverse) % LANES)))
    masses = (space.volumes / system.data.largest(system.data.diffusion))[:, None]
    cells = Operator(space, np.ones(space.size, bool))
    cells.matrices = ElementMatrices.scaled(backend, masses, backend.to_device(reference))
    shares = system.pressure.free / cells.gather(masses * xp.ones(len(inverse)))
    return lambda load: shares * cells.apply(shares * load)
