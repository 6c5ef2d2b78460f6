"""Quadrature and orthonormal polynomials on the reference simplex, from Basix.

Points are barycentric, of shape (points, d+1). Derivatives are taken along λ₁ … λ_d. Weights sum
to 1, so an integral is a volume times a weighted sum. The simplex of dimension 0 is a point.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np


class Rule(NamedTuple):
    points: np.ndarray
    weights: np.ndarray


def cell_type(dimension: int) -> Any:
    from basix import CellType

    return (CellType.interval, CellType.triangle, CellType.tetrahedron)[dimension - 1]


def from_cartesian(points: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - points.sum(axis=1), points])


@functools.cache
def quadrature(dimension: int, degree: int) -> Rule:
    """Exact to `degree`. Weights are positive and points interior, so that a positive coefficient
    gives a positive matrix, and data may jump or blow up on the cell's boundary."""
    import basix

    if dimension == 0:
        return Rule(np.ones((1, 1)), np.ones(1))
    tabulated = degree <= (0, 0, 30, 14)[dimension] and dimension > 1
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = map(
        np.asarray, basix.make_quadrature(cell_type(dimension), max(degree, 1), kind)
    )
    return Rule(from_cartesian(points), weights / weights.sum())


def orthonormal(degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (points, modes) and derivatives (points, d, modes) of an orthonormal basis."""
    import basix

    dimension = points.shape[1] - 1
    if dimension == 0:
        return np.ones((len(points), 1)), np.zeros((len(points), 0, 1))
    table = basix.polynomials.tabulate_polynomial_set(
        cell_type(dimension), basix.PolysetType.standard, degree, 1, points[:, 1:].copy()
    ) / math.sqrt(math.factorial(dimension))
    return table[0].T.copy(), table[1:].transpose(2, 0, 1).copy()


def order_code(vertices: np.ndarray) -> np.ndarray:
    """One bit for each pair i < j along the last axis, set if vertex i has the larger number.

    Two cells agree on a shared edge or face by sorting its vertices. The code selects the table
    that does so; `geometry.cuh` and the dof numbering compute the same one.
    """
    code = np.zeros(vertices.shape[:-1], int)
    for bit, (i, j) in enumerate(itertools.combinations(range(vertices.shape[-1]), 2)):
        code |= (vertices[..., i] > vertices[..., j]) << bit
    return code


def orders(size: int) -> dict[int, np.ndarray]:
    """For each code that occurs, the permutation that sorts such vertices."""
    return {
        int(order_code(np.array(numbers))): np.argsort(numbers)
        for numbers in itertools.permutations(range(size))
    }


def code_count(size: int) -> int:
    return 1 << math.comb(size, 2)
