"""The exact solve of a small system, by a dense inverse on the backend."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.errors import SolverError

DENSE_UP_TO = 600
_TILE = 128  # rows for a team


class CoarseSolver(Protocol):
    size: int
    is_exact: bool

    def solve(self, residual: Array) -> Array: ...


class DenseSolver:
    is_exact = True

    def __init__(self, backend: Backend, rows: SparseRows, is_free: Array) -> None:
        self._backend, self._is_free, self.size = backend, is_free, len(is_free)
        dense = backend.xp.empty((self.size, self.size))
        backend.run(densify_rows, self.size, self.size, *rows.arrays, is_free, dense)
        try:
            self.inverse = backend.xp.ascontiguousarray(backend.xp.linalg.inv(dense))
        except np.linalg.LinAlgError:  # CuPy gives NaN instead, which the first step reports
            raise SolverError('the coarse matrix is singular; try solver="direct"') from None

    def solve(self, residual: Array) -> Array:
        out = self._backend.xp.empty(self.size)
        arguments = self.size, self.inverse, self._is_free, residual, out
        self._backend.run(multiply_dense, -(-self.size // _TILE), *arguments, TILE=_TILE)
        return out


@heavy_kernel(grain=1024)
def densify_rows(
    count: int,
    size: int,
    starts: Array,
    columns: Array,
    values: Array,
    is_free: Array,
    dense: Array,
) -> None:
    rows = np.repeat(np.arange(size), np.diff(starts))
    terms = values.ravel() * (is_free[rows] & is_free[columns])
    dense[:] = np.bincount(rows * size + columns, terms, size * size).reshape(size, size)
    dense += np.diag(~is_free)


@heavy_kernel(grain=8)
def multiply_dense(
    count: int, size: int, dense: Array, is_free: Array, x: Array, out: Array, *, TILE: int
) -> None:
    out[:] = np.where(is_free, x @ dense, 0.0)
