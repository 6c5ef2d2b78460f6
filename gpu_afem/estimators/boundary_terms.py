"""How far an iterate misses the boundary conditions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpu_afem.assembly.boundary import BoundaryPart
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import Scatter
from gpu_afem.spaces.geometry import simplices
from gpu_afem.spaces.reference import Rule, orthonormal, quadrature

Misfit = Callable[[Array, Array], Array]
"""(u, traces) → the squared norm of the condition's defect on each facet of a part."""


def misfits(system: System) -> list[tuple[Array, Misfit]]:
    """For each part that can be missed: its facets' numbers on the boundary, and their misfit."""
    return [
        (
            system.backend.to_device(part.numbers),
            (_dirichlet_misfit if part.condition.fixed else _flux_misfit)(part, system),
        )
        for part in system.boundary
        if not part.condition.fixed or is_interpolated(part)
    ]


def is_interpolated(part: BoundaryPart) -> bool:
    """Whether these are Dirichlet data that the space may not hold."""
    degree, element = part.condition.value.degree, part.space.element
    held = degree is not None and degree <= element.degree
    return part.condition.fixed and element.dimension > 1 and (part.condition.clashes or not held)


def wanted_flux(part: BoundaryPart, rule: Rule) -> Callable[[Array], Array]:
    """u → g − alpha u (facets, points) on a Neumann or Robin part."""
    to_device, robin = part.space.backend.to_device, part.condition.alpha
    g = part.sample(part.condition.value, rule.points)[0]
    if robin is None:
        return lambda u: g
    alpha, dofs = part.sample(robin, rule.points)[0], to_device(part.dofs)
    basis = to_device(part.space.element.tabulate_facet(rule.points)[0].T)
    return lambda u: g - alpha * (u[dofs] @ basis)


def dirichlet_terms(system: System) -> Callable[[Array], dict[str, Array]]:
    """u → the part "boundary", h |A| ‖∇_Γ (g − u)‖² for each cell, if there are such data."""
    backend, grid, terms = system.backend, system.space.grid, []
    for part in filter(is_interpolated, system.boundary):
        sizes = simplices(grid.points, grid.cells[part.cells])[0] ** (1 / grid.dimension)
        scale = backend.to_device(sizes) / system.data.stiffness[backend.to_device(part.cells)]
        terms.append((Scatter(backend, part.cells), scale, _dirichlet_misfit(part, system)))

    def parts(u: Array) -> dict[str, Array]:
        if not terms:
            return {}
        squares = backend.xp.zeros(len(grid.cells))
        for scatter, scale, misfit in terms:
            scatter.add(squares, scale * misfit(u, None))
        return {"boundary": squares}

    return parts


def _flux_misfit(part: BoundaryPart, system: System) -> Misfit:
    to_device, flux_degree = system.backend.to_device, system.data.flux_degree
    rule = quadrature(system.mesh.dimension - 1, 2 * max(part.degree, flux_degree))
    modes = to_device(orthonormal(flux_degree, rule.points)[0].T)
    slots, weights, wanted = to_device(part.slots), to_device(rule.weights), wanted_flux(part, rule)
    scale = system.backend.xp.sqrt(part.areas)
    return lambda u, traces: (scale * wanted(u) - traces[slots] @ modes) ** 2 @ weights


def _dirichlet_misfit(part: BoundaryPart, system: System) -> Misfit:
    """The factor |A|² gives this term the units of a flux."""
    to_device, rule = system.backend.to_device, part.rule
    values, derivatives = orthonormal(part.degree, rule.points)
    # From values at the points to the derivatives of their projection there: (D−1, Q, Q).
    differentiate = to_device((rule.weights[:, None] * values) @ derivatives.transpose(1, 2, 0))
    inverse_metric = to_device(np.linalg.inv(part.metric))
    weights = system.data.stiffness[to_device(part.cells)][:, None] ** 2 * part.weights
    g, basis, dofs = part.values, part.basis.T, to_device(part.dofs)

    # Where two conditions clash, u misses g at the vertices too, and the slope alone may not tell.
    offsets = to_device(part.condition.clashes / np.trace(part.metric, axis1=1, axis2=2)[:, None])

    def misfit(u: Array, traces: Array) -> Array:
        gaps = g - u[dofs] @ basis
        slopes = (gaps @ differentiate).transpose(1, 0, 2)  # (facets, D−1, Q)
        squares = (slopes * (inverse_metric @ slopes)).sum(axis=1) + offsets * gaps**2
        return (squares * weights).sum(axis=1)

    return misfit
