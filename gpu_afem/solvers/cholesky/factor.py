"""A Cholesky factor on the backend, and the solves with it.

The fronts of one depth are independent. So a solve is one launch for each depth on the way up the
tree and one on the way down, and each front gets a team of threads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel
from gpu_afem.backend.host import host_work
from gpu_afem.backend.kernel import team_for
from gpu_afem.forms.system import System
from gpu_afem.solvers.cholesky.dissection import dissect_cells, dissect_graph
from gpu_afem.solvers.cholesky.elimination import factorise
from gpu_afem.solvers.cholesky.fronts import Fronts
from gpu_afem.spaces.dof_map import entries_of

MOST_ENTRIES = 30_000_000
"""The largest factor of an assembled matrix. It fits thin or 2D problems of some 10⁵ unknowns, and
others of 6·10⁴."""


class Cholesky:
    """The inverse of a symmetric positive definite matrix on its free entries. Where rounding has
    lost a pivot, it is the inverse of a slightly stiffer matrix."""

    is_exact = True

    @host_work
    def __init__(
        self, backend: Backend, size: int, fronts: Fronts, matrices: Sequence[np.ndarray]
    ) -> None:
        self._backend, self.size = backend, size
        depths, whole = fronts.depths, np.int32
        heights, self._by_depth = np.diff(fronts.starts), list[tuple[Array, int]]()
        for depth in range(depths.max() + 1):
            chosen = np.flatnonzero(depths == depth).astype(whole)
            team = team_for(heights[chosen].max(), most=1024)
            self._by_depth.append((backend.to_device(chosen), team))
        entries, factor = fronts.entries[fronts.rows].astype(whole), factorise(fronts, matrices)
        lists = fronts.pivots.astype(whole), fronts.starts, fronts.offsets, entries, factor
        self._lists = [*map(backend.to_device, lists)]
        self._tree = [*map(backend.to_device, (fronts.children.astype(whole), fronts.in_parent))]
        self._work = backend.xp.empty((2, len(fronts.rows)))

    @classmethod
    def of_system(cls, system: System, fronts: Fronts) -> Cholesky:
        matrices = list(map(system.backend.to_host, system.matrices.arguments))
        matrices[2] = matrices[2].reshape(-1, 2)
        return cls(system.backend, system.space.size, fronts, matrices)

    @classmethod
    @host_work
    def of_matrix(cls, backend: Backend, matrix: Any, is_free: np.ndarray) -> Cholesky | None:
        """For a SciPy matrix; None if its factor would be too large. Each entry of its lower
        triangle serves as an element with two nodes."""
        from scipy.sparse import csr_array, tril

        lower = tril(matrix, format="coo")
        is_kept = is_free[lower.row] & is_free[lower.col]
        ends, values = np.c_[lower.row, lower.col][is_kept], lower.data[is_kept]
        graph = csr_array((np.ones(len(ends), bool), tuple(ends.T)), matrix.shape)
        fronts = Fronts.of(dissect_graph(graph + graph.T), ends, is_free)
        if fronts.factor_size > MOST_ENTRIES:
            return None
        stored = np.zeros((len(values), 2, 2))
        stored[:, 0, 1], stored[:, 1, 0] = values, values * (ends[:, 0] != ends[:, 1])
        unused = np.empty((len(values), 0, 1, 1)), np.empty((1, 2, 0, 2)), np.empty((0, 2), "i4")
        return cls(backend, len(is_free), fronts, (*unused, stored))

    def __call__(self, r: Array, z: Array) -> None:
        """Write A⁻¹r into z, as a multigrid cycle would."""
        z.fill(0.0)
        for chosen, team in reversed(self._by_depth):
            arguments = chosen, *self._lists, *self._tree, r, *self._work
            self._backend.run(substitute_forwards, len(chosen), *arguments, TEAM=team)
        for chosen, team in self._by_depth:
            arguments = chosen, *self._lists, *self._work, z
            self._backend.run(substitute_back, len(chosen), *arguments, TEAM=team)

    def solve(self, residual: Array) -> Array:
        self(residual, z := self._backend.xp.empty(self.size))
        return z


@host_work
def fronts_of(system: System) -> Fronts:
    """A constant null space is removed by holding one unknown at zero. For a load of zero sum, that
    still gives a solution."""
    space, is_free = system.space, system.host_free.copy()
    if system.pinned_dof is not None:
        is_free[system.pinned_dof] = False
    return Fronts.of(dissect_cells(space), entries_of(space.cell_dofs, space.components), is_free)


@heavy_kernel(grain=2)
def substitute_forwards(
    count: int, chosen: Array, pivots: Array, starts: Array, offsets: Array, entries: Array,
    factor: Array, children: Array, in_parent: Array, r: Array, loads: Array, out: Array,
) -> None:  # fmt: skip
    for front in chosen.tolist():
        k, rows = pivots[front], slice(starts[front], starts[front + 1])
        load = loads[rows]
        load[:k], load[k:] = r[entries[rows][:k]], 0.0
        for child in children[front]:
            if child >= 0:
                border = slice(starts[child] + pivots[child], starts[child + 1])
                load[in_parent[border]] += out[border]
        panel = factor[offsets[front] : offsets[front + 1]].reshape(k, len(load))
        out[rows][:k] = y = load[:k] @ panel[:, :k]
        out[rows][k:] = load[k:] - y @ panel[:, k:]


@heavy_kernel(grain=2)
def substitute_back(
    count: int, chosen: Array, pivots: Array, starts: Array, offsets: Array, entries: Array,
    factor: Array, work: Array, y: Array, z: Array,
) -> None:  # fmt: skip
    for front in chosen.tolist():
        k, rows = pivots[front], slice(starts[front], starts[front + 1])
        own = entries[rows]
        panel = factor[offsets[front] : offsets[front + 1]].reshape(k, len(own))
        z[own[:k]] = panel[:, :k] @ (y[rows][:k] - panel[:, k:] @ z[own[k:]])
