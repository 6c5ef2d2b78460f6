"""The block G of −(q, div v), between a vector of Lagrange velocities and a Lagrange pressure.

On a cell it is Σ_a slopes[x, a] · reference[:, a], for component x of the velocity.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.data import Data
from gpu_afem.assembly.operator import assembled
from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.shapes import simplex
from gpu_afem.spaces.space import Space


class Divergence:
    def __init__(self, data: Data, velocity: Space, pressure: Space) -> None:
        d, self._backend = velocity.grid.dimension, velocity.backend
        self._velocity, self._pressure = velocity, pressure
        self._slopes = self._backend.xp.empty((velocity.cell_count, d, d))  # −|T| ∂ξ_a/∂x
        for cells in data.batches(1):
            self._slopes[cells.rows] = (cells.inverse * -cells.volumes)[:, :, 0].transpose(2, 1, 0)
        points, weights = simplex(d).rule(2 * pressure.element.degree)
        tests, along = pressure.element.tables(points)[0][0], velocity.element.tables(points)[1]
        reference = np.einsum("q,qm,aqn->man", weights, tests, along)
        self._arguments = self._slopes, self._backend.to_device(reference)
        self._constants = {"D": d, "N": velocity.element.size, "M": pressure.element.size}

    def apply(self, u: Array, out: Array) -> Array:
        """G u, into `out` (cells, pressure nodes), for u (d, velocity nodes)."""
        self._backend.run(
            cell_divergences, len(out), self._velocity.size, *self._arguments,
            self._velocity.device.dofs, u, out, **self._constants,
        )  # fmt: skip
        return out

    def add_transposed(self, x: int, p: Array, local: Array) -> None:
        """Add component x of Gᵀp to `local` (cells, velocity nodes)."""
        self._backend.run(
            add_forces, len(local), x, *self._arguments, self._pressure.device.dofs, p, local,
            **self._constants,
        )  # fmt: skip

    def host_blocks(self) -> list[Any]:
        """The matrix for each component, in SciPy's compressed rows."""
        slopes, reference = map(self._backend.to_host, self._arguments)
        tables = (
            self._pressure.dofs,
            self._velocity.dofs,
            (self._pressure.size, self._velocity.size),
        )
        return [
            assembled(np.einsum("ca,man->cnm", slopes[:, x], reference), *tables)
            for x in range(slopes.shape[1])
        ]


@heavy_kernel(grain=2048)
def cell_divergences(
    count: int, size: int, slopes: Array, reference: Array, dofs: Array, u: Array, out: Array,
    *, D: int, N: int, M: int,
) -> None:  # fmt: skip
    for rows in batches(count, D * N):
        along = slopes[rows].transpose(0, 2, 1) @ u[:, dofs[rows]].transpose(1, 0, 2)
        out[rows] = along.reshape(-1, D * N) @ reference.reshape(M, -1).T


@heavy_kernel(grain=2048)
def add_forces(
    count: int, x: int, slopes: Array, reference: Array, dofs: Array, p: Array, local: Array,
    *, D: int, N: int, M: int,
) -> None:  # fmt: skip
    for rows in batches(count, D * N):
        along = (p[dofs[rows]] @ reference.reshape(M, -1)).reshape(-1, D, N)
        local[rows] += np.einsum("ca,can->cn", slopes[rows, x], along)
