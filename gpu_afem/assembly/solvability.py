"""Whether a problem has one solution, decided once on the initial mesh."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from gpu_afem.assembly.data import Data
from gpu_afem.assembly.rims import rims
from gpu_afem.errors import InputError, place
from gpu_afem.mesh.topology import joined_cells
from gpu_afem.problem import Equation
from gpu_afem.spaces.lagrange import lagrange
from gpu_afem.spaces.space import MeshSpace

_CELLS_FOR_INTEGRALS = 5000


def check_solvable(system: Any) -> None:
    """Each piece of the mesh needs something that fixes the constant, or else balanced data."""
    if all(part.condition.fixed for part in system.boundary):
        return
    space, grid, to_host = system.space, system.space.grid, system.backend.to_host
    piece = joined_cells(grid.twins)
    held = np.broadcast_to(
        to_host((system.data.reaction.values != 0).any(axis=(1, 2))), piece.shape
    )
    held = held.copy()
    for part in rims(system.equation, space, space.element.degree):
        if part.condition.fixed:
            held[part.cells] = True
        elif part.condition.alpha is not None:
            held[part.cells[to_host((part.alpha[0] != 0).any(axis=(0, 1)))]] = True
    loose = ~np.isin(piece, piece[held])
    if not loose.any():
        return
    if piece.max() > 0:
        where = place(grid.points[grid.cells[loose.argmax()]].mean(axis=0))
        raise InputError(
            f"the mesh falls into {piece.max() + 1} pieces, and the one at {where} has no "
            "Dirichlet, Robin or reaction term to fix u; give it one, or merge the points where "
            "pieces touch. Only a shared facet joins them: a vertex or an edge holds nothing"
        )
    if not system.symmetric:
        raise InputError(
            "a pure Neumann problem with convection is not supported; "
            "add a Dirichlet or Robin condition, or a reaction"
        )
    _check_balance(system)


def _check_balance(system: Any) -> None:
    """∫f + ∫g must vanish, up to the error of quadrature, which several rules reveal."""
    equation, mesh = system.equation, system.mesh
    data = [condition.value for condition in equation.conditions]
    data += equation.source.fields if equation.source else ()
    while any(field.degree is None for field in data) and len(mesh.cells) < _CELLS_FOR_INTEGRALS:
        mesh = mesh.refined()
    grid, linear = mesh._grid, lagrange(mesh.dimension, 1)
    space = MeshSpace(grid, linear, system.backend, grid.cells, len(grid.points))
    degrees = (6, 7, 8) if len(mesh.cells) < 20 * _CELLS_FOR_INTEGRALS else (2, 4, 5)
    sums, sizes = np.array([_integrals(equation, space, degree) for degree in degrees]).T
    if abs(sums[-1]) > 1e-9 * sizes[-1] + 4 * np.ptp(sums):
        raise InputError(
            "the data of this pure Neumann problem are not compatible: the source and the boundary "
            f"flux add up to {sums[-1]:.6g}, not 0; balance them, or add a Dirichlet or Robin "
            "condition"
        )


def _integrals(equation: Equation, space: MeshSpace, degree: int) -> tuple[float, float]:
    """∫f + ∫g, and ∫|f| + ∫|g|."""
    batches = Data(equation, space, degree).batches(1) if equation.source else ()
    terms = itertools.chain(
        (cells.weights * cells.source for cells in batches),
        (rim.weights * rim.values for rim in rims(equation, space, degree - 2)),
    )
    sums = [(term.sum(), np.abs(term).sum()) for term in map(space.backend.to_host, terms)]
    net, gross = np.sum(sums, axis=0)
    return net, gross
