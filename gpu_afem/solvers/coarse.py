"""The solve in P1 on the initial mesh: exact if that is small, else algebraic multigrid.

Both are set up on the host, once per run, and applied on the backend as sparse products.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpu_afem.assembly.system import System
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.errors import SolverError
from gpu_afem.solvers.rows import linear_rows

_DENSE_UP_TO = 600
_SWEEPS = (1.15, 3.0)  # Chebyshev steps for the upper part, 0.22 to 1, of the scaled spectrum


class _Aggregation(NamedTuple):
    matrix: SparseRows
    weights: Array  # 1 / Σ_j |a_ij|
    restriction: SparseRows
    prolongation: SparseRows


class CoarseSolver:
    def __init__(self, system: System) -> None:
        from scipy.sparse import csr_array, eye_array

        self._backend = backend = system.backend
        self.size = size = system.space.vertex_count
        rows = linear_rows(system, np.arange(size, dtype=np.int32))[1]
        matrix = csr_array(tuple(map(backend.to_host, rows.arrays[::-1])), shape=(size, size))
        matrix.sum_duplicates()
        if system.floating:
            matrix[0, 0] *= 2  # a spring at one vertex, which a balanced load leaves slack
        free = eye_array(size, format="csr")[system.host_free[:size]]
        matrix = (free @ matrix @ free.T).tocsr()
        self._select, self._extend = self._upload(free), self._upload(free.T)
        self._levels = []
        while matrix.shape[0] > _DENSE_UP_TO:
            prolongation = _smoothed_aggregation(matrix)
            weights = backend.to_device(1 / abs(matrix).sum(axis=1))
            transfers = map(self._upload, (prolongation.T, prolongation))
            self._levels.append(_Aggregation(self._upload(matrix), weights, *transfers))
            matrix = (prolongation.T @ (matrix @ prolongation)).tocsr()
        try:
            inverse = np.linalg.inv(matrix.toarray())
        except np.linalg.LinAlgError:
            raise SolverError('the coarse matrix is singular; try solver="direct"') from None
        self._inverse = self._upload(csr_array((inverse + inverse.T) / 2))

    def solve(self, residual: Array) -> Array:
        backend = self._backend
        return self._extend.times(backend, self._cycle(0, self._select.times(backend, residual)))

    def _cycle(self, depth: int, load: Array) -> Array:
        """A W-cycle. Each level is several times smaller than the last, so the cost is linear."""
        backend = self._backend
        if depth == len(self._levels):
            return self._inverse.times(backend, load)
        matrix, weights, restriction, prolongation = self._levels[depth]
        x = _SWEEPS[0] * weights * load
        for sweep in _SWEEPS[1:]:
            x += sweep * weights * matrix.times(backend, x, -1.0, load)
        coarse_load = restriction.times(backend, matrix.times(backend, x, -1.0, load))
        coarse = self._cycle(depth + 1, coarse_load)
        if depth + 1 < len(self._levels) and 3 * len(coarse) < len(load):
            left = self._levels[depth + 1].matrix.times(backend, coarse, -1.0, coarse_load)
            coarse += self._cycle(depth + 1, left)
        x = prolongation.times(backend, coarse, 1.0, x)
        for sweep in _SWEEPS:
            x += sweep * weights * matrix.times(backend, x, -1.0, load)
        return x

    def _upload(self, matrix: Any) -> SparseRows:
        rows = matrix.tocsr()
        return SparseRows.upload(self._backend, rows.indptr, rows.indices, rows.data)


def _smoothed_aggregation(matrix: Any) -> Any:
    """The prolongation from aggregates of strongly coupled unknowns (Vaněk, Mandel, Brezina 1996).

    It has at most half as many columns as rows. Unknowns with no strong coupling are left to the
    smoother.
    """
    from pyamg.aggregation.aggregate import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection
    from scipy.sparse import csr_array, diags_array

    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    strong = symmetric_strength_of_connection(csr_array((matrix.data, *indices)), theta=0.02)
    aggregates = csr_array(standard_aggregation(strong)[0], dtype=float)
    if aggregates.nnz == 0:
        return aggregates[:, :0]
    jacobi = diags_array(4 / 3 / abs(matrix).sum(axis=1))
    return aggregates - jacobi @ (matrix @ aggregates)
