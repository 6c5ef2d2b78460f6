"""Sparse LU on the host: the reference solver. Its cost grows faster than the unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.backend import Array
from gpu_afem.errors import SolverError


@dataclass(frozen=True)
class Direct:
    """`solver="direct"`: one exact step, by SuperLU. On a GPU the matrix is copied to the host."""

    def steps(self, system: DiscreteSystem, u: Array) -> Iterator[tuple[Array, float]]:
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import splu

        backend, free = system.backend, system.host_free
        if system.dofs:
            matrix = system.host_matrix()
            if (k := system.anchor) is not None:  # a spring, which a balanced load leaves slack
                matrix = matrix + coo_array(([abs(matrix[[k]]).max()], ([k], [k])), matrix.shape)
            matrix = matrix[free][:, free].tocsc()
            try:
                if system.is_saddle:  # zeros on the diagonal would undo a symmetric ordering
                    factors = splu(matrix)
                else:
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
