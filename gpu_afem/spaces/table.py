"""Which unknowns each cell has, and the inverse of that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.topology import incidence

BLOCK = 128  # as in sweep.cuh


class DeviceTable(NamedTuple):
    dofs: Array
    starts: Array
    slots: Array
    sweep: Array


class Table:
    """A vector has `size` coefficients, fixed ones included, and each belongs to some cell."""

    def __init__(self, backend: Backend, dofs: np.ndarray, size: int) -> None:
        self.backend, self.dofs, self.size = backend, dofs, size  # (cells, nodes) int32, host
        # Where each number stands in `dofs`. For a vertex, that is the star of cells around it.
        self.incidence = incidence(dofs, size)
        lists = map(backend.to_device, (dofs, *self.incidence))
        self.lists = DeviceTable._make((*lists, self.sweep(range(size))))

    @property
    def cell_count(self) -> int:
        return len(self.dofs)

    def sweep(self, nodes: np.ndarray | range) -> Array:
        """An order for the blocks of a list of nodes in which they pass over the cells once.

        The vertices of each level run through the whole mesh. Taken by number, they would fetch
        the cells' data from memory once per level. A partial last block stays last.
        """
        return self.backend.to_device(self._block_order(nodes))

    def _block_order(self, nodes: np.ndarray | range) -> np.ndarray:
        leaders = np.asarray(nodes[: len(nodes) // BLOCK * BLOCK : BLOCK], dtype=np.int32)
        order = np.argsort(self.incidence.slots[self.incidence.starts[leaders]])
        return np.append(order, len(order)).astype(np.int32)
