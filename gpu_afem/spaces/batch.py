"""Some cells of any shape at the points of a rule, as array code on the backend.

A *field* has the shape (…, points, cells). With the cells last, every operation streams through
long rows, and a table of basis functions applies as one matrix product. Where a field does not
vary from point to point, or from cell to cell, that axis may have length 1.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.spaces.reference import Rule
from gpu_afem.spaces.shapes import Shape, shape_of
from gpu_afem.spaces.space import MeshSpace


class Points:
    """A rule on a cell or on one of its sides, with tables on the backend. Use `points_of`."""

    def __init__(self, backend: Backend, shape: Shape, degree: int, side: int | None) -> None:
        self.backend, self.shape, self.degree, self.side = backend, shape, degree, side
        self.own = shape if side is None else shape.side  # the shape that the rule is for
        self.rule: Rule = self.own.rule(degree)
        self.x = self.rule.points if side is None else shape.on_side(side, self.rule.points)
        self.weights = backend.to_device(self.rule.weights[:, None])
        self.hats, self.slopes = map(backend.to_device, shape.hats(self.x))
        self._tables: dict[Any, tuple[Array, Array]] = {}

    def tables(self, element: Any) -> tuple[Array, Array]:
        """The basis and its derivatives, each (components, points, nodes)."""
        if element not in self._tables:
            values, derivatives = map(self.backend.to_device, element.tables(self.x))
            self._tables[element] = values, derivatives
        return self._tables[element]

    @cached_property
    def differentiate(self) -> Array:
        """(d, points, points): from values to the derivatives of their projection, to half the
        rule's degree. On a side they are those of some extension into the cell."""
        degree = self.degree // 2
        along = self.own.modes(degree, self.rule.points)[1] @ self.own.projector(degree, self.rule)
        if self.side is not None:
            corners = self.shape.corners[self.shape.sides[self.side]]
            tangents = self.own.hats(self.rule.points)[1][:, 0] @ corners
            along = np.tensordot(np.linalg.pinv(tangents), along, axes=1)
        return self.backend.to_device(along)


points_of = functools.cache(Points)


class Batch:
    """`rows` is a slice of the cells, or their numbers on the backend."""

    def __init__(self, space: MeshSpace, rows: Any, degree: int, side: int | None = None) -> None:
        self.space, self.rows, self.xp = space, rows, space.backend.xp
        self.points = points_of(space.backend, shape_of(space.grid), degree, side)
        self.dimension = space.grid.dimension

    @cached_property
    def corners(self) -> Array:
        """(d, corners, cells)."""
        corners = self.space.device.points.take(self.space.device.cells[self.rows], axis=0)
        return self.xp.ascontiguousarray(corners.transpose(2, 1, 0))

    @cached_property
    def jacobian(self) -> Array:
        """(a, x, points or 1, cells): ∂x/∂ξ_a."""
        slopes = self.points.slopes
        if self.space.grid.is_affine:
            slopes = slopes[:, :1]
        return slopes[:, None] @ (self.corners - self.corners[:, :1])

    @cached_property
    def _cofactors(self) -> Array:
        j, stack = self.jacobian, self.xp.stack
        if self.dimension == 3:
            return stack([cross(self.xp, j[(a + 1) % 3], j[(a + 2) % 3]) for a in range(3)])
        if self.dimension == 2:
            return stack([j[1, 1], -j[1, 0], -j[0, 1], j[0, 0]]).reshape(j.shape)
        return self.xp.ones(j.shape)

    @cached_property
    def _determinant(self) -> Array:
        return inner(self.jacobian[0], self._cofactors[0])

    @cached_property
    def inverse(self) -> Array:
        """(a, x, points or 1, cells): ∇ξ_a."""
        return self._cofactors * (1 / self._determinant)

    @cached_property
    def signed_volumes(self) -> Array:
        """(points or 1, cells): what the cell would measure if it were everywhere like this."""
        return self._determinant * self.points.shape.measure

    @cached_property
    def volumes(self) -> Array:
        return self.xp.abs(self.signed_volumes)

    @cached_property
    def weights(self) -> Array:
        """(points, cells): integrals over the cell or its side are sums with these."""
        side = self.points.side
        return self.points.weights * (self.volumes if side is None else self.normals[1])

    @cached_property
    def normals(self) -> tuple[Array, Array]:
        """Of the rule's side: the outward unit normal, and the area as in `volumes`."""
        assert self.points.side is not None
        reference = self.points.shape.normals[self.points.side].tolist()
        normal = added(size * self.inverse[a] for a, size in enumerate(reference) if size)
        length = self.xp.sqrt(inner(normal, normal))
        return normal / length, length * self.volumes

    def on_side(self, side: int, degree: int) -> Batch:
        """The same cells at a rule on one of their sides."""
        other = Batch(self.space, self.rows, degree, side)
        other.corners = self.corners
        if self.space.grid.is_affine:
            other.inverse, other.volumes = self.inverse, self.volumes
        return other

    def sizes(self, diameter: bool = False) -> Array:
        """(cells,): |T|^(1/d), or the largest distance between corners."""
        if not diameter:
            return (self.points.weights.T @ self._spread(self.volumes))[0] ** (1 / self.dimension)
        x = self.corners
        gaps = (x[:, i + 1 :] - x[:, i : i + 1] for i in range(x.shape[1] - 1))
        squares = self.xp.stack([inner(gap, gap).max(axis=0) for gap in gaps])
        return self.xp.sqrt(squares.max(axis=0))

    def integral(self, density: Array) -> Array:
        """(cells,), of a scalar field."""
        return (self.weights * density).sum(axis=0)

    def squared_norm(self, field: Array) -> Array:
        """(cells,), of a field with any components."""
        field = field.reshape(-1, *field.shape[-2:])
        return self.integral(inner(field, field))

    def gradient(self, along: Array) -> Array:
        """(…, d, points, cells), from the derivatives along the reference cell."""
        return times(self.inverse.transpose(1, 0, 2, 3), along)

    def slopes(self, field: Array) -> Array:
        """(…, d, points, cells): the gradient of a field's projection."""
        return self.gradient(self.points.differentiate @ self._spread(field)[..., None, :, :])

    def divergence(self, field: Array) -> Array:
        """Of the projection of a field (…, d, points, cells)."""
        along = self.points.differentiate @ self._spread(field)[..., None, :, :]
        pairs = [(a, x) for a in range(self.dimension) for x in range(self.dimension)]
        return added(self.inverse[a, x] * along[..., x, a, :, :] for a, x in pairs)

    def curl(self, field: Array) -> Array:
        """Of the projection of a field (d, points, cells). In 2D it has one component."""
        slopes = self.slopes(field)
        pairs = [(1, 0)] if self.dimension == 2 else [(2, 1), (0, 2), (1, 0)]
        return self.xp.stack([slopes[i, j] - slopes[j, i] for i, j in pairs])

    def loads(self, field: Array, test: Array) -> Array:
        """(cells, nodes): ∫ field · test, for a table (components, points, nodes)."""
        terms = field * self.weights
        return terms.reshape(-1, terms.shape[-1]).T @ test.reshape(-1, test.shape[2])

    def matrices(self, factors: Array, test: Array, trial: Array) -> Array:
        """(cells, trial nodes, test nodes): ∫ Σ factors[a, b] test[a] trial[b]."""
        shape = -1, trial.shape[2], test.shape[2]
        if self.points.side is None and factors.shape[2] == len(self.volumes) == 1:
            reference = trial.transpose(0, 2, 1) @ (self.points.weights * test)[:, None]
            terms = (factors * self.volumes).reshape(len(test) * len(trial), -1)
            return (terms.T @ reference.reshape(len(terms), -1)).reshape(shape)
        terms = (factors * self.weights)[:, :, :, None]
        pushed = added(terms[a] * test[a][:, :, None] for a in range(len(test)))
        flat = trial.reshape(-1, shape[1])
        return (flat.T @ pushed.reshape(len(flat), -1)).reshape(*shape[1:], -1).transpose(2, 0, 1)

    def _spread(self, field: Array) -> Array:
        """With a value at every point."""
        count = len(self.points.weights)
        return field if field.shape[-2] == count else field * self.xp.ones((count, 1))


def added(terms: Iterable[Array]) -> Array:
    """The sum of new arrays of one shape, made in the first."""
    terms = iter(terms)
    total = next(terms)
    for term in terms:
        total += term
    return total


def inner(v: Array, w: Array) -> Array:
    """Over the first axis."""
    return added(v[x] * w[x] for x in range(len(v)))


def times(matrix: Array, field: Array) -> Array:
    """(…, rows, points, cells), from a matrix field and a field (…, columns, points, cells)."""
    return added(matrix[:, k] * field[..., k : k + 1, :, :] for k in range(matrix.shape[1]))


def cross(xp: Any, v: Array, w: Array) -> Array:
    """Over the first axis. In 2D it has one component."""
    pairs = [(0, 1)] if len(v) == 2 else [(1, 2), (2, 0), (0, 1)]
    return xp.stack([v[i] * w[j] - v[j] * w[i] for i, j in pairs])


def inverted(a: Array) -> Array:
    """Positive definite matrices (n, n, cells), in place, by Gauss and Jordan. For a small n that
    is several times faster than LAPACK on each."""
    for k in range(len(a)):
        column, scale = a[:, k].copy(), 1 / a[k, k]
        a[:, k] = 0.0
        row = a[k] * scale
        row[k] = scale
        a -= column[:, None] * row
        a[k] = row
    return a
