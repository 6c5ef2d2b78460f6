"""Linear constraints that tie free entries to each other, each as a projector Π.

A correction z is replaced by Πz, which meets the constraint, and a residual r by Πᵀr. The Krylov
solvers then run on the constrained space without knowing of it. The multigrid works on a *relaxed*
system that has no ties; see `solvers/multigrid/relaxation.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.backend.host import host_work
from gpu_afem.backend.vectors import SparseRows, dot, total
from gpu_afem.errors import InputError, place
from gpu_afem.forms.boundary import BoundaryFacets
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.expression import symbols
from gpu_afem.forms.form import terms_of
from gpu_afem.forms.operator import Operator
from gpu_afem.spaces.dof_map import entries_of
from gpu_afem.spaces.share import Halo
from gpu_afem.spaces.space import Space

_KINK = np.tan(np.radians(20) / 2) ** 2
"""Facets of one wall that meet at a smaller angle than 20° are taken for a smooth surface."""
_PARALLEL = np.tan(np.radians(2) / 2) ** 2  # the same for two walls, which may be tangent


class Tie:
    backend: Backend
    halo: Halo | None = None

    def project(self, z: Array) -> None:
        """Replace z by Πz."""
        raise NotImplementedError

    def restrict(self, r: Array) -> None:
        """Replace r by Πᵀr."""
        raise NotImplementedError

    def rows(self, size: int) -> Any:
        """A SciPy matrix of full rank whose null space is the constrained space."""
        raise NotImplementedError

    def on_own_entries(self, halo: Halo) -> Self:
        """Under MPI: the tie for the vectors of all ranks."""
        other = copy.copy(self)
        other.backend, other.halo = halo.backend, halo
        return other


class Sliding(Tie):
    """u·n is given at each node of some walls, for the mean normal n of the facets there."""

    @host_work
    def __init__(self, space: Space, parts: Sequence[BoundaryFacets], is_free: np.ndarray) -> None:
        from scipy.sparse import bsr_array, coo_array, eye_array, kron

        self.backend, self._parts, d = space.backend, parts, space.components
        points, from_values = space.element.facet_interpolation()
        dofs = np.unique(np.concatenate([part.dofs.ravel() for part in parts]))
        self._numbers = [np.searchsorted(dofs, part.dofs) for part in parts]
        self._normals = [part.normals_at(points) for part in parts]
        self._entries = self.backend.to_device(entries := entries_of(dofs, d))
        self._host_entries, free = entries, 1.0 * is_free[entries].reshape(-1, d)
        if space.turned and any(
            space.turned.is_turned[part.cells[:, None], part.nodes].any() for part in parts
        ):
            raise InputError(
                f"{parts[0].condition.name} is slanted or curved, and meets a turned periodic "
                "side; mesh the whole body, or cut it at planes of symmetry"
            )

        # A wall holds one direction at a node, and at a sharp edge more.
        walls: dict[str, np.ndarray] = {}
        for part, numbers, n in zip(parts, self._numbers, self._normals, strict=True):
            products = walls.setdefault(part.condition.name, np.zeros((len(dofs), d, d)))
            np.add.at(products, numbers, n[..., :, None] * n[..., None, :])
        held = sum(_leading(products, _KINK) for products in walls.values())
        self._held = _leading(free[:, :, None] * held * free[:, None], _PARALLEL, least=_PARALLEL)

        # The coefficient of a node inside an edge or face is its value less that of the vertices.
        numbers, vertices = np.concatenate(self._numbers), space.grid.reference.facets.shape[1]
        rows, first = np.unique(numbers[:, vertices:], return_index=True)
        facets, nodes = np.divmod(first, max(numbers.shape[1] - vertices, 1))
        shares = -from_values[vertices + nodes, :vertices]
        lists = rows.repeat(vertices), numbers[facets, :vertices].ravel()
        linear = kron(coo_array((shares.ravel(), lists), (len(dofs),) * 2), eye_array(d), "csr")
        identity, order = eye_array(len(entries)), np.arange(len(dofs) + 1)
        self._to_values, self._from_values = identity + linear, identity - linear
        normal_part = bsr_array((self._held, order[:-1], order), shape=identity.shape)
        projector = identity - self._from_values @ normal_part @ self._to_values
        self._projector = SparseRows.of(self.backend, projector)
        self._transposed = SparseRows.of(self.backend, projector.T)
        self._free = free

    def project(self, z: Array) -> None:
        z[self._entries] = self._projector.times(self.backend, z.take(self._entries))

    def restrict(self, r: Array) -> None:
        if self.halo:
            self.halo.update(r)
        r[self._entries] = self._transposed.times(self.backend, r.take(self._entries))

    def impose(self, u: Array) -> None:
        """Give u its normal components, by the least change in the directions that are held."""
        backend, (count, d) = self.backend, self._free.shape
        values = (self._to_values @ backend.to_host(u.take(self._entries))).reshape(count, d)
        products, gaps = np.zeros((count, d, d)), np.zeros((count, d))
        for part, numbers, n in zip(self._parts, self._numbers, self._normals, strict=True):
            misfits = -values[numbers]
            if offset := part.condition.offset:
                points = part.space.element.facet_interpolation()[0]
                misfits += backend.to_host(part.sample_whole(offset, points)[0]).transpose(1, 2, 0)
            np.add.at(products, numbers, n[..., :, None] * n[..., None, :])
            np.add.at(gaps, numbers, n * (n * misfits).sum(axis=2, keepdims=True))
        stiffness = self._held @ products @ self._held + np.eye(d) - self._held
        steps = np.linalg.solve(stiffness, self._held @ gaps[:, :, None])
        u[self._entries] += backend.to_device(self._from_values @ steps.ravel())

    def rows(self, size: int) -> Any:
        from scipy.sparse import coo_array

        values, vectors = np.linalg.eigh(self._held)
        (nodes, which), d = np.nonzero(values > 0.5), values.shape[1]
        lists = np.arange(len(nodes)).repeat(d), entries_of(nodes, d)
        normals = coo_array((vectors[nodes, :, which].ravel(), lists), (len(nodes), values.size))
        rows = (normals @ self._to_values).tocoo()
        return coo_array((rows.data, (rows.row, self._host_entries[rows.col])), (len(nodes), size))


def _leading(products: np.ndarray, share: float, least: float = 0.0) -> np.ndarray:
    """The projectors onto the eigenvectors whose eigenvalues exceed a share of the largest."""
    values, vectors = np.linalg.eigh(products)
    is_kept = values > np.maximum(share * values[:, -1:], least)
    return (vectors * is_kept[:, None]) @ vectors.swapaxes(1, 2)


class Terminals(Tie):
    """The vertices of each floating terminal have one value. Its other nodes are fixed, since their
    coefficients vanish for a constant."""

    def __init__(self, space: Space, parts: Sequence[BoundaryFacets], is_free: np.ndarray) -> None:
        self.backend, by_name = space.backend, dict[str, list[np.ndarray]]()
        for part in parts:
            dofs = part.dofs[part.dofs < space.lowest_count]
            by_name.setdefault(part.condition.name, []).append(dofs)
        self.host_vertices = [np.unique(np.concatenate(dofs)) for dofs in by_name.values()]
        counts = np.bincount(np.concatenate(self.host_vertices))
        for name, part in ((part.condition.name, part) for part in parts):
            dofs = part.dofs[:, : part.corners.shape[1]]
            if (touches := ~is_free[dofs] | (counts[dofs] > 1)).any():
                raise InputError(
                    f"{name} touches another terminal or a fixed boundary at "
                    f"{place(part.corners[touches][0])}; leave a gap, or name them as one"
                )
        dofs = np.concatenate([part.dofs.ravel() for part in parts])
        self._others = self.backend.to_device(np.unique(dofs[dofs >= space.lowest_count]))
        self.vertices = list(map(self.backend.to_device, self.host_vertices))
        self._shares = [self.backend.xp.full(len(own), 1 / len(own)) for own in self.vertices]

    def on_own_entries(self, halo: Halo) -> Self:
        other = super().on_own_entries(halo)
        owned = [1.0 * halo.own.take(own) for own in self.vertices]
        other._shares = [is_own / total(halo.backend, is_own) for is_own in owned]
        return other

    def impose(self, u: Array) -> None:
        """Make u constant on each terminal."""
        u[self._others] = 0.0
        self.project(u)

    def project(self, z: Array) -> None:
        for own, shares in zip(self.vertices, self._shares, strict=True):
            z[own] = dot(self.backend, shares, z.take(own)) + 0.0 * shares

    def restrict(self, r: Array) -> None:
        for own, shares in zip(self.vertices, self._shares, strict=True):
            r[own] = shares * total(self.backend, r.take(own))

    def rows(self, size: int) -> Any:
        from scipy.sparse import coo_array

        pairs = np.concatenate([np.c_[own[:-1], own[1:]] for own in self.host_vertices])
        lists = np.arange(len(pairs)).repeat(2), pairs.ravel()
        return coo_array((np.tile([1.0, -1.0], len(pairs)), lists), (len(pairs), size))


class RigidMotions(Tie):
    """∫ u·m = 0 for each rigid motion m that no support resists. Πᵀ adds to a load the inertial
    forces of a uniform density that balance it."""

    def __init__(self, data: CellData, is_free: Array, sliding: Sliding | None) -> None:
        space, form = data.space, data.form
        self.backend, d = space.backend, space.components
        everywhere = Operator(space, np.ones(space.size, bool))
        terms = terms_of(form.circumference * symbols("(motion)", (d,)), np.zeros((d, d)))
        self._motions, self._masses = list[Array](), list[Array]()
        for motion in form.free_motions:
            vector = self.backend.to_device(_interpolated(space, motion)) * is_free
            loads = data.replaced({"(motion)": data.sample(motion)}).loads(terms)
            mass = everywhere.gather(space.constrained(loads)) * is_free
            if sliding:
                sliding.project(vector)
                sliding.restrict(mass)
            self._motions.append(vector)
            self._masses.append(mass)
        self._inverse = self._inverse_gram()

    def on_own_entries(self, halo: Halo) -> Self:
        other = super().on_own_entries(halo)
        other._masses = [mass * halo.own for mass in self._masses]
        other._inverse = other._inverse_gram()
        return other

    def _inverse_gram(self) -> Array:
        columns = [self._tested(self._masses, motion) for motion in self._motions]
        gram = self.backend.to_host(self.backend.xp.stack(columns)).T
        return self.backend.to_device(np.linalg.inv(gram))

    def accelerations(self, r: Array) -> np.ndarray:
        """The multiples of the motions whose inertial forces have the resultants of the load r."""
        return self.backend.to_host(self._tested(self._motions, r) @ self._inverse)

    def project(self, z: Array) -> None:
        amounts = self._inverse @ self._tested(self._masses, z)
        for k, motion in enumerate(self._motions):
            z -= amounts[k : k + 1] * motion

    def restrict(self, r: Array) -> None:
        amounts = self._tested(self._motions, r) @ self._inverse
        for k, mass in enumerate(self._masses):
            r -= amounts[k : k + 1] * mass

    def rows(self, size: int) -> Any:
        from scipy.sparse import coo_array

        rows = np.array([self.backend.to_host(mass) for mass in self._masses])
        rows = np.pad(rows, ((0, 0), (0, size - rows.shape[1])))
        return coo_array(rows / np.abs(rows).sum(axis=1, keepdims=True))

    def _tested(self, vectors: Sequence[Array], v: Array) -> Array:
        return self.backend.xp.concatenate([dot(self.backend, vector, v) for vector in vectors])


@host_work
def _interpolated(space: Space, motion: Any) -> np.ndarray:
    """The vector of a rigid motion, which is a `Coefficient` with the fields 0 and the motion."""
    grid, element = space.grid, space.element
    cells = np.flatnonzero(grid.inherited(motion.choice))
    nodes = element.size if grid.curvature else element.unity_size
    weights = grid.reference.vertex_functions(element.points[:nodes])[0]
    x = grid.placed(cells, weights @ grid.points[grid.cells[cells]])
    values = np.stack(motion.fields[1].components(x.transpose(2, 0, 1)), axis=2)
    is_plain = np.ones((len(cells), nodes), bool)
    if hanging := space.hanging:
        is_plain &= ~hanging.hangs[hanging.kinds[cells], :nodes]
    if turned := space.turned:
        is_plain &= ~turned.is_turned[cells, :nodes]
    vector = np.zeros((space.dof_count, space.components))
    coefficients = element.from_values[:nodes, :nodes] @ values
    vector[space.cell_dofs[cells, :nodes][is_plain]] = coefficients[is_plain]
    return vector.ravel()


class Ties:
    """All the ties of a system. It is false if there are none."""

    def __init__(
        self, data: CellData, parts: Sequence[BoundaryFacets], is_free: np.ndarray
    ) -> None:
        space, walls = data.space, [part for part in parts if part.condition.slides]
        floating = [part for part in parts if part.condition.floats]
        self.sliding = Sliding(space, walls, is_free) if walls else None
        self.terminals = Terminals(space, floating, is_free) if floating else None
        self.motions = None
        if data.form.free_motions:
            self.motions = RigidMotions(data, space.backend.to_device(is_free), self.sliding)

    @classmethod
    def none(cls) -> Ties:
        ties = cls.__new__(cls)
        ties.sliding = ties.terminals = ties.motions = None
        return ties

    def __bool__(self) -> bool:
        return bool(self._each)

    @property
    def _each(self) -> list[Tie]:
        return [tie for tie in vars(self).values() if tie]

    def on_own_entries(self, halo: Halo) -> Ties:
        other = copy.copy(self)
        vars(other).update({k: tie.on_own_entries(halo) for k, tie in vars(self).items() if tie})
        return other

    def reloaded(self, parts: Sequence[BoundaryFacets], is_free: np.ndarray) -> Ties:
        """The same ties, for conditions with other data."""
        other = copy.copy(self)
        if self.sliding:
            walls = [part for part in parts if part.condition.slides]
            other.sliding = Sliding(walls[0].space, walls, is_free)
        return other

    def project(self, z: Array) -> None:
        for tie in self._each:
            tie.project(z)

    def restrict(self, r: Array) -> None:
        if self.sliding:
            self.sliding.restrict(r)
            if halo := self.sliding.halo:
                r *= halo.own
        for tie in filter(None, (self.terminals, self.motions)):
            tie.restrict(r)

    def rows(self, size: int) -> Any:
        from scipy.sparse import vstack

        return vstack([tie.rows(size) for tie in self._each], format="csr")
