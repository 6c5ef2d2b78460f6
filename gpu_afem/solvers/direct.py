"""Sparse LU on the host: the reference solver. Its cost grows faster than the unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_afem.assembly.matrices import expanded
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array
from gpu_afem.errors import SolverError


@dataclass(frozen=True)
class Direct:
    """`solver="direct"`: one exact step, by SuperLU. On a GPU the matrix is copied to the host."""

    def steps(self, system: System, u: Array) -> Iterator[tuple[Array, float]]:
        from scipy.sparse.linalg import splu

        backend, free = system.backend, system.host_free
        if system.dofs:
            matrix = host_matrix(system)[free][:, free].tocsc()
            if system.floating:
                matrix[0, 0] *= 2  # a spring at one vertex, which a balanced load leaves slack
            try:
                factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
            except RuntimeError as error:
                if "singular" not in str(error):  # SuperLU's words for a failed allocation vary
                    raise MemoryError(str(error)) from None
                raise SolverError(
                    "the matrix is singular: the problem has no unique solution"
                ) from None
            correction = np.zeros(len(free))
            for _ in range(2):  # the second round repairs what loose pivoting lost
                correction[free] = factors.solve(backend.to_host(system.residual(u))[free])
                u += backend.to_device(correction)
        yield u, 0.0


def host_matrix(system: System) -> Any:
    """The assembled matrix over all nodes, in SciPy's compressed rows."""
    from scipy.sparse import coo_array

    space, matrices = system.space, system.matrices
    factors, reference, places, stored = map(system.backend.to_host, matrices.arguments)
    size = space.element.size
    values = expanded(slice(None), factors, reference, places, stored, matrices.kind, size)
    rows, columns = np.broadcast_arrays(space.dofs[:, None, :], space.dofs[:, :, None])
    entries = values.ravel(), (rows.ravel(), columns.ravel())
    return coo_array(entries, shape=(space.size, space.size)).tocsr()
