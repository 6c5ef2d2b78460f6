"""A sum of element matrices, applied without assembling it."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.backend.host import host_work
from gpu_afem.backend.kernel import LANES
from gpu_afem.backend.vectors import gathered_sums
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.form import terms_of
from gpu_afem.forms.matrices import ALL, SOME, ElementMatrices, expanded
from gpu_afem.spaces.dof_map import DofMap, entries_of
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.share import Halo

_SLIGHT = 0.0123  # not a round number, so that round data never land on this threshold


class Operator:
    """A matrix-free operator. Vectors live on the backend and include the fixed entries, where
    results are zero. Scalar matrices act on each component of a vector."""

    matrices: ElementMatrices
    load: Array

    def __init__(self, dof_map: DofMap, host_free: np.ndarray) -> None:
        self.dof_map, self.backend = dof_map, dof_map.backend
        self.host_free, self.free = host_free, dof_map.backend.to_device(host_free)
        self.dofs = int(np.count_nonzero(host_free))  # the number of unknowns
        self._scratch = dof_map.backend.xp.empty(0)
        self._tested = dof_map.dof_count, dof_map.node_count  # the dofs and local nodes of the rows

    def on_own_entries(self, halo: Halo) -> Self:
        """Under MPI: the rows that this rank owns. An iterate holds copies of the neighbours'
        entries, so a product needs no message."""
        other = copy.copy(self)
        other.backend, other.host_free = halo.backend, self.host_free & halo.is_own
        other.free, other.dofs = self.free & halo.own, int(np.count_nonzero(other.host_free))
        return other

    def without_cells(self, cells: np.ndarray) -> Self:
        """A copy in which the dofs of these cells are fixed too."""
        other, dof_map = copy.copy(self), self.dof_map
        entries = entries_of(dof_map.cell_dofs.take(cells, axis=0), dof_map.components)
        other.host_free = self.host_free.copy()
        other.host_free[entries] = False
        other.free = self.backend.to_device(other.host_free)
        return other

    def first_rows(self, dofs: int, nodes: int) -> Self:
        """A copy that computes only the entries of the first dofs, and leaves the others undefined.
        Each cell must have those dofs among its first `nodes`."""
        other = copy.copy(self)
        other._tested = dofs, nodes
        other.scratch = self.scratch  # type: ignore[method-assign]  # which may yet grow
        return other

    def scratch(self, rows: int, columns: int) -> Array:
        """Work space that the phases share. Any other method may overwrite it."""
        if rows * columns > len(self._scratch):
            del self._scratch
            self._scratch = self.backend.xp.empty(rows * columns)
        return self._scratch[: rows * columns].reshape(rows, columns)

    def apply(self, v: Array, out: Array = None) -> Array:
        """The vector of a(v, φ)."""
        return self.gather(self.products(v), out)

    def residual(self, u: Array, load: Array = None, out: Array = None) -> Array:
        """The vector of F(φ) − a(u, φ), or the same with another `load`."""
        return self.gather(self.products(u), out, self.load if load is None else load)

    def products(self, v: Array) -> Array:
        """(cells, entries), in the work space: each cell's share of a(v, φ)."""
        local, matrices = self.scratch(*self.dof_map.local_shape), self.matrices
        constant, sizes, dofs = matrices.constant, matrices.constants, self.dof_map.lists.dofs
        if sizes["M"] > 1:
            modes = matrices.modes or (self.backend.xp.empty((0, 0, 1, 0)),) * 2
            self.backend.run(
                apply_coupled, len(local), *matrices.arguments, *modes, int(constant.is_symmetric),
                dofs, v, local, **sizes, V=constant.unity_size, T=modes[0].shape[2],
                Q=modes[0].shape[1], PAIRS=matrices.pairs, TEAM=matrices.team,
            )  # fmt: skip
            return local
        repeats = self.dof_map.components
        image = (0, v) if constant.image is None else (1, constant.image)
        self.backend.run(
            apply_cells, len(local) * repeats, *matrices.arguments, *image,
            int(constant.is_symmetric), max(self._tested[1], constant.unity_size), dofs, v, local,
            V=constant.unity_size, R=repeats, **sizes,
        )  # fmt: skip
        return local

    def row_sums(self) -> Array:
        """The vector of Σ |a_ij| over j and the cells, with 0 where an entry is not free."""
        local, matrices = self.scratch(*self.dof_map.local_shape), self.matrices
        self.backend.run(
            add_magnitudes, len(local), *matrices.arguments, local, TEAM=matrices.team,
            **matrices.constants,
        )  # fmt: skip
        return Operator.gather(self, local)

    def gather(self, local: Array, out: Array = None, base: Array = None) -> Array:
        """The sum of the cells' shares in each entry, or `base` minus that sum."""
        dof_map, lists = self.dof_map, self.dof_map.lists
        out = self.backend.xp.empty(dof_map.size) if out is None else out
        self.backend.run(
            gather_nodes, len(lists.sweep), self._tested[0], len(lists.slots), lists.sweep,
            lists.starts, lists.slots, local, self.free, local if base is None else base, out,
            SUBTRACT=base is not None, M=dof_map.components,
        )  # fmt: skip
        return out

    @host_work
    def host_matrix(self) -> Any:
        """The assembled matrix, fixed entries included, in SciPy's compressed rows."""
        from scipy.sparse import eye_array, kron

        arrays = list(map(self.backend.to_host, self.matrices.arguments))
        sizes = self.matrices.constants
        entries = entries_of(self.dof_map.cell_dofs, sizes["M"])
        size = self.dof_map.dof_count * sizes["M"]
        blocks = expanded(slice(None), arrays, sizes["STORED"], sizes["N"])
        matrix = assembled(blocks, entries, entries, (size, size))
        if size == self.dof_map.size:
            return matrix
        return kron(matrix, eye_array(self.dof_map.components), format="csr")


def basis_integrals(data: CellData, weight: Any = 1) -> Array:
    """The vector of ∫ weight φ, in each component."""
    space, m = data.space, data.space.components
    local = data.loads(terms_of([weight] * m, [[0] * data.form.dimension] * m))
    return Operator(space, np.ones(space.size, bool)).gather(space.constrained(local))


def assembled(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    """The sum of host blocks (cells, columns, rows), in SciPy's compressed rows."""
    from scipy.sparse import coo_array

    i, j = np.broadcast_arrays(rows[:, None, :], columns[:, :, None])
    return coo_array((blocks.ravel(), (i.ravel(), j.ravel())), shape=shape).tocsr()


def _products(rows: slice, matrices: Sequence[Array], storage: int, local: Array) -> Array:
    """The cells' scalar matrices times `local` (cells, N)."""
    factors, reference, places, stored = matrices
    if storage == ALL:
        return np.einsum("cj,cji->ci", local, stored[rows])
    _, n, count, _ = reference.shape
    products = (local @ reference[0, :, :, :n].reshape(n, count * n)).reshape(-1, count, n)
    y = np.einsum("ck,cki->ci", factors[rows, :, 0, 0], products)
    if storage == SOME:
        special = np.flatnonzero((places[rows, 0] >= 0) | (places[rows, 1] > 0))
        blocks = expanded(rows.start + special, matrices, storage, n)
        y[special] = np.einsum("cj,cji->ci", local[special], blocks)
    return y


@heavy_kernel(grain=2048)
def apply_cells(
    count: int, factors: Array, reference: Array, places: Array, stored: Array, has_image: int,
    image: Array, is_symmetric: int, tested: int, dofs: Array, x: Array, out: Array,
    *, N: int, M: int, K: int, STORED: int, V: int, R: int,
) -> None:  # fmt: skip
    matrices, width = (factors, reference, places, stored), tested + -tested % LANES
    for rows, c in itertools.product(batches(count // R, N * (K or N)), range(R)):
        local = x[c::R][dofs[rows]]
        offset = local[:, :1].copy()
        total = np.einsum("cj,cj->c", image[rows], local) if has_image else 0.0
        local[:, :V] -= offset
        y = _products(rows, matrices, STORED, local)
        is_image_small: Any = True
        if V and has_image:
            y += offset * image[rows]
            corner = expanded(rows, matrices, STORED, 1)[:, 0, 0]
            is_image_small = np.einsum("cj->c", np.abs(image[rows])) < _SLIGHT * corner
        if V and is_symmetric:
            y[:, 0] = np.where(is_image_small, total - np.einsum("ci->c", y[:, 1:V]), y[:, 0])
        out[rows, c : width * R : R] = y[:, :width]


@heavy_kernel(grain=512)
def apply_coupled(
    count: int, factors: Array, reference: Array, places: Array, stored: Array, by_mode: Array,
    by_node: Array, is_symmetric: int, dofs: Array, x: Array, out: Array,
    *, N: int, M: int, K: int, STORED: int, V: int, T: int, Q: int, PAIRS: int,
) -> None:  # fmt: skip
    pairs = [divmod(k, T) for k in range(T * T) if PAIRS >> k & 1]
    for rows in batches(count, M * (N + Q * T)):
        local = x.reshape(-1, M).take(dofs[rows], axis=0)
        y = np.zeros((rows.stop - rows.start, N * M))
        if K:
            table = by_mode[places[rows, 1] if len(by_mode) > 1 else slice(None), ..., :N]
            differences = local - local[:, :1] * (np.arange(N) < V)[:, None]
            trial = {a: table[:, :, a] @ (differences if a else local) for a, _ in pairs}
            for b in sorted({b for _, b in pairs}):
                fluxes = (trial[a] @ factors[rows, k] for k, (a, c) in enumerate(pairs) if c == b)
                y += (table[:, :, b].swapaxes(1, 2) @ sum(fluxes)).reshape(y.shape)
        if STORED:
            at = places[rows, 0] if STORED == SOME else np.arange(rows.start, rows.stop)
            y[at >= 0] += np.einsum(
                "cj,cji->ci", local.reshape(y.shape)[at >= 0], stored[at[at >= 0]]
            )
        out[rows] = y


@heavy_kernel(grain=2048)
def add_magnitudes(
    count: int, factors: Array, reference: Array, places: Array, stored: Array, out: Array,
    *, N: int, M: int, K: int, STORED: int,
) -> None:  # fmt: skip
    for rows in batches(count, (N * M) ** 2):
        matrices = expanded(rows, (factors, reference, places, stored), STORED, N)
        out[rows] = np.einsum("cji->ci", np.abs(matrices))


@heavy_kernel(grain=32)
def gather_nodes(
    count: int, dofs: int, size: int, sweep: Array, starts: Array, slots: Array, local: Array,
    is_free: Array, base: Array, out: Array, *, SUBTRACT: int, M: int,
) -> None:  # fmt: skip
    sums, entries = gathered_sums(dofs, starts, slots, local, M), slice(dofs * M)
    out[entries] = np.where(is_free[entries], base[entries] - sums if SUBTRACT else sums, 0.0)
