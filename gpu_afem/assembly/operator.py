"""A sum of element matrices, applied without assembling it."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.matrices import (
    ElementMatrices,
    add_magnitudes,
    apply_cells,
    expanded,
    gather_nodes,
)
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import dot, scalar
from gpu_afem.spaces.table import Table


class Operator:
    """Vectors live on the backend and have an entry for every node. Those that this class makes
    are zero at the nodes that are not free."""

    matrices: ElementMatrices
    load: Array

    def __init__(self, table: Table, host_free: np.ndarray) -> None:
        self.table, self.backend = table, table.backend
        self.host_free, self.free = host_free, table.backend.to_device(host_free)
        self.dofs = int(np.count_nonzero(host_free))
        self._scratch = table.backend.xp.empty(0)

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
        """(cells, nodes), in the work space: each cell's share of a(v, φ)."""
        local, constant = self.scratch(*self.table.dofs.shape), self.matrices.constant
        image = (0, v) if constant.image is None else (1, constant.image)
        self.backend.run(
            apply_cells, len(local), *self.matrices.arguments, *image, int(constant.is_symmetric),
            self.table.lists.dofs, v, local, V=constant.hats, **self.matrices.constants,
        )  # fmt: skip
        return local

    def row_sums(self) -> Array:
        """Σ |a_ij| over j and the cells. It is 0 where a node is not free."""
        local, matrices = self.scratch(*self.table.dofs.shape), self.matrices
        self.backend.run(
            add_magnitudes, len(local), *matrices.arguments, local, **matrices.constants
        )
        return self.gather(local)

    def gather(self, local: Array, out: Array = None, base: Array = None) -> Array:
        """The sum of the cells' shares at each node, or `base` less that sum."""
        lists = self.table.lists
        out = self.backend.xp.empty(self.table.size) if out is None else out
        self.backend.run(
            gather_nodes, self.table.size, local.size, lists.sweep, lists.starts, lists.slots,
            local, self.free, local if base is None else base, out, SUBTRACT=base is not None,
        )  # fmt: skip
        return out

    def fill_with_constant(self, u: Array, count: int) -> None:
        """Set the free ones of the first `count` coefficients, which are 1 for the function 1, to
        the mean of the fixed ones. If none is fixed, take the constant of least energy."""
        backend, free, ones = self.backend, self.free[:count], self.backend.xp.zeros(len(u))
        ones[:count] = 1.0
        if fixed := count - int(np.count_nonzero(self.host_free[:count])):
            u[:count] += free * (dot(backend, u, ones) / fixed)
        elif (hold := scalar(backend, dot(backend, self.apply(ones), ones))) > 0:
            u[:count] = dot(backend, self.load, ones) / hold

    def fits_constant(self, u: Array, count: int) -> bool:
        """Whether the mean of those `count` coefficients, as a function, solves the equations."""
        backend, constant = self.backend, self.backend.xp.zeros(len(u))
        constant[:count] = 1.0
        constant *= dot(backend, u, constant) / count
        misfit, load = (
            scalar(backend, dot(backend, v, v)) for v in (self.residual(constant), self.load)
        )
        return misfit <= 1e-16 * load

    def host_matrix(self) -> Any:
        """The assembled matrix over all nodes, in SciPy's compressed rows."""
        factors, reference, places, stored = map(self.backend.to_host, self.matrices.arguments)
        dofs, size = self.table.dofs, self.table.size
        kind, nodes = self.matrices.kind, dofs.shape[1]
        blocks = expanded(slice(None), factors, reference, places, stored, kind, nodes)
        return assembled(blocks, dofs, dofs, (size, size))


def assembled(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    """The sum of host blocks (cells, columns, rows), in SciPy's compressed rows."""
    from scipy.sparse import coo_array

    i, j = np.broadcast_arrays(rows[:, None, :], columns[:, :, None])
    return coo_array((blocks.ravel(), (i.ravel(), j.ravel())), shape=shape).tocsr()
