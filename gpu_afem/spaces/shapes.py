"""Simplices and boxes behind one interface. Points here are Cartesian, of shape (points, d).

In a simplex those are the barycentric coordinates 1 … d. The degree of a polynomial on a box is
that along each axis.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from gpu_afem.mesh.box_entities import box_tables
from gpu_afem.mesh.boxes import BoxGrid, corner_weights
from gpu_afem.mesh.grid import Grid, facet_corners
from gpu_afem.spaces.reference import Rule, from_cartesian, orthonormal, quadrature


class Shape:
    """A reference cell. The weights of its rules sum to 1, and its modes have the mean square 1."""

    dimension: int
    measure = 1.0
    corners: np.ndarray  # (corners, d)
    sides: np.ndarray  # (sides, corners of a side): their local numbers
    normals: np.ndarray  # (sides, d): outward; `volume × ∇ξ` takes them to area × normal

    @property
    def side(self) -> Shape:
        return (box if isinstance(self, Box) else simplex)(self.dimension - 1)

    def rule(self, degree: int) -> Rule:
        raise NotImplementedError

    def hats(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights (points, corners) of the corners, and their derivatives (d, points, …)."""
        raise NotImplementedError

    def modes(self, degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same of an orthonormal basis."""
        raise NotImplementedError

    def projector(self, degree: int, rule: Rule) -> np.ndarray:
        """(modes, points): from values at the points to the coefficients of their projection."""
        return self.modes(degree, rule.points)[0].T * rule.weights

    def on_side(self, side: int, points: np.ndarray) -> np.ndarray:
        """Points of the shape `self.side`, placed on a side of this one."""
        return self.side.hats(points)[0] @ self.corners[self.sides[side]]


class Simplex(Shape):
    def __init__(self, dimension: int) -> None:
        self.dimension, self.corners = dimension, np.eye(dimension + 1)[:, 1:]
        self.sides, self.measure = facet_corners(dimension), 1 / math.factorial(dimension)
        self.normals = dimension * np.vstack([np.ones(dimension), -np.eye(dimension)])

    def rule(self, degree: int) -> Rule:
        points, weights = quadrature(self.dimension, degree)
        return Rule(points[:, 1:], weights)

    def hats(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = -self.normals.T[:, None] / max(self.dimension, 1)
        return from_cartesian(points), np.repeat(slopes, len(points), axis=1)

    def modes(self, degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, along = orthonormal(degree, from_cartesian(points))
        return values, along.transpose(1, 0, 2)


class Box(Shape):
    def __init__(self, dimension: int) -> None:
        import basix

        tables, kinds = box_tables(dimension), basix.CellType
        self.dimension, self.corners = dimension, tables.bits.astype(float)
        self.sides = np.array([tables.corners[side] for side in tables.sides])
        self.normals = tables.digits[tables.sides] - 1.0
        self.cell_type: Any = (kinds.interval, kinds.quadrilateral, kinds.hexahedron)[dimension - 1]

    def rule(self, degree: int) -> Rule:
        import basix

        gauss = basix.QuadratureType.gauss_jacobi
        return Rule._make(map(np.asarray, basix.make_quadrature(self.cell_type, degree, gauss)))

    def hats(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, along = corner_weights(points)
        return values, along.transpose(1, 0, 2)

    def modes(self, degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import basix

        table = basix.polynomials.tabulate_polynomial_set(
            self.cell_type, basix.PolysetType.standard, degree, 1, np.ascontiguousarray(points)
        ).transpose(0, 2, 1)
        return table[0], table[1:]


simplex, box = functools.cache(Simplex), functools.cache(Box)


def shape_of(grid: Grid) -> Shape:
    return (box if isinstance(grid, BoxGrid) else simplex)(grid.dimension)
