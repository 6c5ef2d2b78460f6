"""Some facets of a space: their shapes, and integrals over them. This is plain array code.

A field on them has the shape (components, facets, points).
"""

from __future__ import annotations

import functools
import itertools
from functools import cached_property
from typing import Any

import numpy as np

from cpu_fallback import NumpyBackend
from gpu_afem.backend import Array, Backend
from gpu_afem.backend.host import host_work
from gpu_afem.forms.coefficients import Field
from gpu_afem.forms.facet_terms import add_to_cells
from gpu_afem.forms.sampling import evaluate
from gpu_afem.mesh.reference import Rule
from gpu_afem.spaces.element import Element
from gpu_afem.spaces.space import Space


class Facets:
    """Those in these `slots` of the cells. The rule integrates the squares of terms of `degree`."""

    def __init__(self, space: Space, slots: np.ndarray, degree: int) -> None:
        self.space, self.slots, self._to_device = space, slots, space.backend.to_device
        self.cells = self.slots // space.grid.neighbours.shape[1]
        self.nodes = space.facet_nodes(self.slots)  # (facets, nodes): local numbers
        self.reference, self._curvature = space.grid.reference.facet, space.grid.curvature
        if self._curvature and space.grid.patches[self.cells].max() < 0:
            self._curvature = None
        self.is_curved = self._curvature is not None
        self.degree = degree + (self.is_curved and degree == space.element.degree)

    @cached_property
    def dofs(self) -> np.ndarray:
        """(facets, nodes), host."""
        return self.space.dofs_at(self.cells[:, None] * self.space.node_count + self.nodes)

    @cached_property
    def device_cells(self) -> Array:
        return self._to_device(self.cells)

    @cached_property
    def device_slots(self) -> Array:
        return self._to_device(self.slots)

    @cached_property
    def device_nodes(self) -> Array:
        return self._to_device(self.nodes.astype(np.int32))

    def add_to_cells(self, out: Array, values: Array) -> None:
        """Add a number of each facet to one of its cell."""
        add_to_cells(self.space.backend, out, self.device_cells, self.device_nodes, values[None])

    @cached_property
    def cell_sizes(self) -> Array:
        """(facets,): |T|^(1/d) of their cells."""
        return self._to_device(
            self.space.grid.volumes(self.cells) ** (1 / self.space.grid.dimension)
        )

    @cached_property
    def squared_lengths(self) -> Array:
        """(facets,): the sum of those of the edges from the first corner."""
        return self._to_device((self.tangents[:, 0] ** 2).sum(axis=(1, 2)))

    @cached_property
    def rule(self) -> Rule:
        return self.reference.rule(2 * self.degree)

    @cached_property
    @host_work
    def _vertices(self) -> np.ndarray:
        return self.space.facet_corners(self.slots)

    @cached_property
    @host_work
    def corners(self) -> np.ndarray:
        """(facets, corners, d), host."""
        return self.space.grid.points.take(self._vertices, axis=0)

    @cached_property
    def tangents(self) -> np.ndarray:
        """(facets, points or 1, d − 1, d), host."""
        return self._tangents_at(self.rule.points)

    @cached_property
    def _area_vectors(self) -> np.ndarray:
        return self._normals_to(self.tangents)

    @cached_property
    def areas(self) -> Array:
        """(facets, points or 1): what the facet would measure if it were everywhere like this."""
        return self._to_device(np.linalg.norm(self._area_vectors, axis=2))

    @cached_property
    def straight_areas(self) -> Array:
        """The same of the straight facets beneath curved ones."""
        if self._curvature is None:
            return self.areas
        return self._to_device(np.linalg.norm(self._straight_vectors, axis=2))

    @property
    def _straight_vectors(self) -> np.ndarray:
        if self._curvature is None:
            return self._area_vectors
        return self._normals_to(self._tangents_at(self.rule.points, is_true=False))

    def stretches(self, points: np.ndarray) -> Array:
        """(facets, points or 1): the true area over the straight one."""
        true, straight = (self._normals_to(self._tangents_at(points, own)) for own in (True, False))
        return self._to_device(np.linalg.norm(true, axis=2) / np.linalg.norm(straight, axis=2))

    @host_work
    def _tangents_at(self, points: np.ndarray, is_true: bool = True) -> np.ndarray:
        found = self.reference.jacobians(
            self.corners, points[:1] if self.space.grid.is_affine else points
        )
        return found @ self._deformation(points)[1] if is_true and self._curvature else found

    @host_work
    def _normals_to(self, tangents: np.ndarray) -> np.ndarray:
        """(facets, points or 1, d), host: a normal whose length is the area."""
        if (d := tangents.shape[3]) == 3:
            return np.cross(tangents[:, :, 0], tangents[:, :, 1]) * self.reference.measure
        return tangents[:, :, 0, ::-1] * [1, -1] if d == 2 else np.ones((len(tangents), 1, 1))

    @host_work
    def _deformation(
        self, points: np.ndarray, corners: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the geometry map adds to these points of each facet, and its Jacobians there."""
        assert self._curvature is not None
        x = self.reference.vertex_functions(points)[0] @ (
            self.corners if corners is None else corners
        )
        moved, jacobians = self._curvature.deform(self.space.grid.patches[self.cells], x)
        return moved - x, jacobians

    @cached_property
    def normals(self) -> Array:
        """(d, facets, points or 1): outward, of length 1."""
        return self._to_device(self._area_vectors.transpose(2, 0, 1) * self._signs) / self.areas

    def normals_at(self, points: np.ndarray) -> np.ndarray:
        """(facets, points, d), host: the same at points of the reference facet."""
        vectors = self._normals_to(self._tangents_at(points)) * self._signs[:, :, None]
        return vectors / np.linalg.norm(vectors, axis=2, keepdims=True) * np.ones((len(points), 1))

    @cached_property
    def _signs(self) -> np.ndarray:
        """(facets, 1): −1 where the vertices' order gives the inward normal. Only the straight cell
        tells its sides apart: a flat one may bend by more than its height."""
        grid = self.space.grid
        outward = self.corners.mean(axis=1) - grid.points[grid.cells[self.cells]].mean(axis=1)
        return np.sign(np.einsum("fx,fx->f", self._straight_vectors.mean(axis=1), outward))[:, None]

    @cached_property
    def weights(self) -> Array:
        """(facets, points): integrals are sums with these."""
        return self.areas * self._to_device(self.rule.weights)

    @cached_property
    def basis(self) -> Array:
        """(points, nodes)."""
        return _facet_basis(self.space.backend, self.space.element, 2 * self.degree)

    def sample_whole(
        self, field: Field, points: np.ndarray | None = None, corners: np.ndarray | None = None
    ) -> tuple[Array, float, float]:
        """A field and its extremes; by default at the rule's points, and on these facets."""
        backend, xp = self.space.backend, self.space.backend.xp
        points = self.rule.points if points is None else points
        if field.degree == 0:
            x = self.space.grid.points[self.space.facet_corners(self.slots[:1])[:, 0]]
            value, least, most = evaluate(NumpyBackend(), field, x.T)  # so that no GPU is awaited
            values = xp.empty((value.size, len(self.slots), len(points)))
            for k, component in enumerate(value.ravel().tolist()):
                values[k].fill(component)
            return values, least, most
        if corners is None:
            ends = self.space.device.points.take(self._to_device(self._vertices), axis=0)
        else:
            ends = self._to_device(corners)
        ends = xp.ascontiguousarray(ends.transpose(2, 0, 1))
        x = ends @ self._to_device(self.reference.vertex_functions(points)[0].T)
        # Rounding must not move a point off a straight side, where sqrt(1 - x) would be NaN.
        each = [ends[:, :, k : k + 1] for k in range(ends.shape[2])]
        low, high = functools.reduce(xp.minimum, each), functools.reduce(xp.maximum, each)
        x = xp.minimum(xp.maximum(x, low), high)
        if self._curvature:
            x += self._to_device(self._deformation(points, corners)[0].transpose(2, 0, 1))
        if field.state:
            x = xp.concatenate([x, field.state.on_facets(self, points)])
        values, least, most = evaluate(backend, field, x.reshape(len(x), -1))
        return xp.ascontiguousarray(values.T).reshape(-1, *x.shape[1:]), least, most

    def trace(self, u: Array, basis: Array = None) -> Array:
        """u at the rule's points, or at those of another `basis`. u is as `Space.cellwise`
        gives."""
        return self.coefficients(u) @ (self.basis if basis is None else basis).T

    def coefficients(self, u: Array) -> Array:
        """(components, facets, nodes): those of the trace of u, which is as for `trace`."""
        by_node = u.reshape(-1, self.space.components)
        local = by_node.take(self.device_dofs if u.ndim == 1 else self._node_slots, axis=0)
        return local.transpose(2, 0, 1)

    def host_coefficients(self) -> Any:
        """The SciPy matrix from a scalar vector to its `coefficients`."""
        from scipy.sparse import coo_array

        space, count = self.space, self.nodes.size
        weights, columns = np.ones((count, 1)), self.dofs.reshape(count, 1)
        if hanging := space.hanging:
            weights = hanging.matrices[hanging.kinds[self.cells, None], self.nodes]
            columns = space.cell_dofs[self.cells].repeat(self.nodes.shape[1], axis=0)
        lists = np.arange(count).repeat(columns.shape[1]), columns.ravel()
        return coo_array((weights.ravel(), lists), (count, space.size)).tocsr()

    def facing(self, slots: np.ndarray) -> Facets:
        """The facets `slots` that lie on these, with their nodes in the order of these."""
        other, points = Facets(self.space, slots, 0), self.space.element.facet_interpolation()[0]
        weights = self.reference.vertex_functions(points)[0]
        here, there = (weights @ (own.corners - self.corners[:, :1]) for own in (self, other))
        order = ((here[:, :, None] - there[:, None]) ** 2).sum(axis=3).argmin(axis=2)
        other.nodes, other.dofs = (
            np.take_along_axis(a, order, 1) for a in (other.nodes, other.dofs)
        )
        other.degree = self.degree
        return other

    def surface_gradient(self, field: Array) -> Array:
        """(components, d, facets, points): that of a field's projection onto polynomials."""
        differentiate, inverses = self.differentiation
        derivatives = field[:, None] @ differentiate
        return sum(inverses[a] * derivatives[:, a : a + 1] for a in range(len(inverses)))

    def squared_norms(self, field: Array) -> Array:
        """(facets,), of a field with any leading axes."""
        return ((field * field).reshape(-1, *self.weights.shape) * self.weights).sum(axis=(0, 2))

    def integral(self, field: Array) -> float:
        """That of the sum of a field's components, over these facets on all ranks."""
        by_facet, share = (
            self.space.backend.to_host((self.weights * field).sum(axis=-1)),
            self.space.share,
        )
        return share.sum(
            float(np.sum(by_facet * (1 if share.is_own is None else share.is_own[self.cells])))
        )

    def add_integrals(self, local: Array, field: Array) -> None:
        """Add ∫ field · φ to the cells' loads (cells, nodes × components)."""
        self.add_loads(local, (self.weights * field) @ self.basis)

    def add_loads(self, local: Array, integrals: Array) -> None:
        """Add `integrals` (components, facets, nodes) to the cells' loads."""
        out = local.reshape(self.space.local_shape)
        add_to_cells(self.space.backend, out, self.device_cells, self.device_nodes, integrals)

    def surface_divergence(self, vector: Array) -> Array:
        """(facets, points), of a tangential field (d, facets, points)."""
        gradients = self.surface_gradient(vector)
        return sum(gradients[x, x] for x in range(len(vector)))

    def _stiffness_matrices(self, field: Array) -> Array:
        """(facets, nodes, nodes): ∫ field ∇φ_i·∇φ_j, with the gradients along the facets."""
        (differentiate, inverses), (points, nodes) = self.differentiation, self.basis.shape
        slopes, sums = (self.basis.T @ differentiate).transpose(0, 2, 1), 0.0
        for a, b in itertools.product(range(len(inverses)), repeat=2):
            products = (slopes[a][:, :, None] * slopes[b][:, None, :]).reshape(points, -1)
            sums += (self.weights * field * (inverses[a] * inverses[b]).sum(axis=0)) @ products
        return self.space.backend.xp.asarray(sums).reshape(-1, nodes, nodes)

    def _mass_matrices(self, field: Array) -> Array:
        """(…, facets, nodes, nodes): ∫ field φ_i φ_j."""
        points, nodes = self.basis.shape
        products = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(points, -1)
        return ((self.weights * field) @ products).reshape(*field.shape[:-1], nodes, nodes)

    @cached_property
    def _node_slots(self) -> Array:
        return self.device_cells[:, None] * self.space.node_count + self.device_nodes

    @cached_property
    def device_dofs(self) -> Array:
        return self.space.lists.dofs.take(self._node_slots)

    @cached_property
    def differentiation(self) -> tuple[Array, Array]:
        """From values to reference derivatives (d − 1, points, points); and ∇ξ_a (d − 1, d, …)."""
        derivatives = self.reference.modes(self.degree, self.rule.points)[1]
        differentiate = derivatives @ self.reference.projector(self.degree, self.rule)
        tangents = self.tangents
        inverses = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), tangents)
        return self._to_device(differentiate.swapaxes(1, 2)), self._to_device(
            inverses.transpose(2, 3, 0, 1)
        )


@functools.cache
def _facet_basis(backend: Backend, element: Element, degree: int) -> Array:
    return backend.to_device(element.facet_basis(element.reference.facet.rule(degree).points))
