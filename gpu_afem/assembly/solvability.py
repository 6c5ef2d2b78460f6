"""Whether a problem has one solution, decided once on the initial mesh."""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.boundary import boundary_parts
from gpu_afem.assembly.sampling import sample
from gpu_afem.assembly.system import System
from gpu_afem.errors import InputError, place
from gpu_afem.mesh.topology import connected_pieces
from gpu_afem.problem import Equation
from gpu_afem.spaces.geometry import simplices
from gpu_afem.spaces.lagrange import lagrange
from gpu_afem.spaces.reference import quadrature
from gpu_afem.spaces.space import Space

_CELLS_FOR_INTEGRALS = 5000


def check_solvable(system: System) -> None:
    """Each piece of the mesh needs something that fixes the constant, or else balanced data."""
    if all(part.condition.fixed for part in system.boundary):
        return
    grid, to_host = system.space.grid, system.backend.to_host
    piece = connected_pieces(grid.cells, len(grid.points))[grid.cells[:, 0]]
    held = np.broadcast_to(
        to_host((system.data.reaction.values != 0).any(axis=(1, 2))), piece.shape
    )
    held = held.copy()
    for part in system.boundary:
        if part.condition.fixed:
            held[part.cells] = True
        elif part.condition.alpha is not None:
            held[part.cells[to_host((part.alpha[0] != 0).any(axis=1))]] = True
    loose = ~np.isin(piece, piece[held])
    if not loose.any():
        return
    if piece.max() > 0:
        where = place(grid.points[grid.cells[loose.argmax()]].mean(axis=0))
        raise InputError(
            f"the mesh falls into {piece.max() + 1} pieces, and the one at {where} has no "
            "Dirichlet, Robin or reaction term to fix u; give it one, or merge the points where "
            "pieces touch"
        )
    if not system.symmetric:
        raise InputError(
            "a pure Neumann problem with convection is not supported; "
            "add a Dirichlet or Robin condition, or a reaction"
        )
    _check_balance(system)


def _check_balance(system: System) -> None:
    """∫f + ∫g must vanish, up to the error of quadrature, which several rules reveal."""
    equation, mesh = system.equation, system.mesh
    data = [condition.value for condition in equation.conditions]
    data += equation.source.fields if equation.source else ()
    while any(field.degree is None for field in data) and len(mesh.cells) < _CELLS_FOR_INTEGRALS:
        mesh = mesh.refined()
    space = Space(mesh._grid, lagrange(mesh.dimension, 1), system.backend)
    degrees = (6, 7, 8) if len(mesh.cells) < 20 * _CELLS_FOR_INTEGRALS else (2, 4, 5)
    sums, sizes = np.array([_integrals(equation, space, degree) for degree in degrees]).T
    if abs(sums[-1]) > 1e-9 * sizes[-1] + 4 * np.ptp(sums):
        raise InputError(
            "the data of this pure Neumann problem are not compatible: the source and the boundary "
            f"flux add up to {sums[-1]:.6g}, not 0; balance them, or add a Dirichlet or Robin "
            "condition"
        )


def _integrals(equation: Equation, space: Space, degree: int) -> tuple[float, float]:
    """∫f + ∫g, and ∫|f| + ∫|g|."""
    to_host, d = space.backend.to_host, space.grid.dimension
    rule = quadrature(d, degree)
    source = to_host(sample(space, equation.source, rule, definite=False).values)[..., 0]
    terms = [simplices(space.grid.points, space.grid.cells)[0][:, None] * rule.weights * source]
    rule = quadrature(d - 1, degree)
    for part in boundary_parts(equation, space):
        flux = part.sample(part.condition.value, rule.points)[0]
        terms.append(to_host(part.areas * flux) * rule.weights)
    return sum(term.sum() for term in terms), sum(np.abs(term).sum() for term in terms)
