"""How a slowly varying pressure drives a flow through a narrow domain.

A unit force drives the speed w, where −div(ν∇w) + cw = 1 and w = 0 on the walls. So the Schur
complement acts on such a pressure like −div(w∇p), which in a channel of length L and width W is
(W/L)² times what the mass matrix says. Without this, GMRES would be slow there, and a small
residual would hide a large error.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.system import System, mean_functional
from gpu_afem.coefficients import Coefficient, Field
from gpu_afem.problem import Equation
from gpu_afem.solvers.multigrid import Cycle
from gpu_afem.spaces.lagrange import lagrange
from gpu_afem.spaces.reference import quadrature
from gpu_afem.spaces.space import Space

_NARROWEST = 50  # w is at least h²/(50 ν), where a cell has too few free nodes to tell


def darcy_equation(system: FlowSystem, multigrid: Cycle) -> Equation:
    """−div(w∇p), with p = 0 at the outflows. One cycle gives w, which is then taken as a power of
    two on each cell of the initial mesh, so that all levels have the same operator."""
    backend, space, data, grid = system.backend, system.space, system.data, system.space.grid
    volumes = backend.to_host(space.volumes)
    load = mean_functional(space) * system.velocity.free * float(volumes.sum())
    multigrid(load, w := backend.xp.empty(space.size))
    rule = quadrature(grid.dimension, space.element.degree)
    means = backend.to_host(w)[space.dofs] @ (rule.weights @ space.element.tabulate(rule.points)[0])
    viscosity = backend.to_host(data.largest(data.diffusion))
    areas = grid.areas(np.arange(grid.twins.size)).reshape(grid.twins.shape).max(axis=1)
    widths = np.minimum(volumes ** (1 / grid.dimension), grid.dimension * volumes / areas)
    drag = _NARROWEST * viscosity / widths**2 + abs(data.reaction.most)
    flows, sizes = np.add.reduceat(
        [volumes * np.maximum(means, 1 / drag), volumes], grid.root_starts[:-1], axis=1
    )
    exponents, choice = np.unique(np.rint(np.log2(flows / sizes)), return_inverse=True)
    permeability = Coefficient(tuple(map(_constant, 2**exponents)), choice.astype(np.int32))
    scalar = system.equation.homogeneous()
    conditions = tuple(replace(c, fixed=not c.fixed, clashes=False) for c in scalar.conditions)
    return Equation(permeability, None, None, None, None, conditions, scalar.condition_at)


def darcy_system(equation: Equation, system: FlowSystem) -> System:
    """With linear elements, which are the leading part of the pressure's."""
    space, grid = system.space.pressure, system.space.grid
    if space.element.degree > 1:
        space = Space(grid, lagrange(grid.dimension, 1), system.backend)
    space.token = system.space.token  # which the next level's transfer will name
    return System(equation, space, system.transfer)


def _constant(value: float) -> Field:
    return Field("the mesh's size squared over the viscosity", (), 0, lambda x: [float(value)])
