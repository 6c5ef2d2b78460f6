"""A Lagrange space on a mesh: its numbering on the host, and the copies that kernels read."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.grid import Grid, facet_corners
from gpu_afem.mesh.topology import incidence
from gpu_afem.spaces.geometry import cell_volumes
from gpu_afem.spaces.lagrange import Lagrange
from gpu_afem.spaces.numbering import number_nodes
from gpu_afem.spaces.reference import order_code

_BLOCK = 128  # as in sweep.cuh


class DeviceSpace(NamedTuple):
    points: Array
    cells: Array
    dofs: Array
    starts: Array
    slots: Array
    sweep: Array


class Space:
    """A vector of this space has `size` coefficients, those of Dirichlet nodes included."""

    def __init__(self, grid: Grid, element: Lagrange, backend: Backend) -> None:
        self.grid, self.element, self.backend = grid, element, backend
        self.token = object()  # names this space without keeping it alive
        self.dofs, self.size = number_nodes(grid, element)  # (cells, element.size) int32, host
        # Where each number stands in `dofs`. For a vertex, that is the star of cells around it.
        self.incidence = incidence(self.dofs, self.size)
        points, cells = backend.to_device(grid.points), backend.to_device(grid.cells)
        dofs = cells if self.dofs is grid.cells else backend.to_device(self.dofs)
        starts, slots = map(backend.to_device, self.incidence)
        self.device = DeviceSpace(points, cells, dofs, starts, slots, self.sweep(range(self.size)))

    @property
    def cell_count(self) -> int:
        return len(self.grid.cells)

    @property
    def vertex_count(self) -> int:
        return len(self.grid.points)

    @cached_property
    def volumes(self) -> Array:
        out = self.backend.xp.empty(self.cell_count)
        self.backend.run(cell_volumes, len(out), *self.device[:2], out, D=self.grid.dimension)
        return out

    def sweep(self, nodes: np.ndarray | range) -> Array:
        """An order for the blocks of a list of nodes in which they pass over the cells once.

        The vertices of each level run through the whole mesh. Taken by number, they would fetch
        the cells' data from memory once per level. A partial last block stays last.
        """
        return self.backend.to_device(self._block_order(nodes))

    def swept_vertices(self) -> np.ndarray:
        """The vertices in that order."""
        blocks = self._block_order(range(self.vertex_count))
        return (blocks[:, None] * _BLOCK + np.arange(_BLOCK, dtype=np.int32)).ravel()[
            : self.vertex_count
        ]

    def _block_order(self, nodes: np.ndarray | range) -> np.ndarray:
        leaders = np.asarray(nodes[: len(nodes) // _BLOCK * _BLOCK : _BLOCK], dtype=np.int32)
        order = np.argsort(self.incidence.slots[self.incidence.starts[leaders]])
        return np.append(order, len(order)).astype(np.int32)

    def facet_nodes(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of some facets, and their local nodes (facets, nodes) in the shared order."""
        d = self.grid.dimension
        cells, facets = np.divmod(slots, d + 1)
        codes = order_code(self.grid.cells[cells[:, None], facet_corners(d)[facets]])
        return cells, self.element.facet_nodes[facets, codes]
