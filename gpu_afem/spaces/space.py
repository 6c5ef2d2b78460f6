"""A space on a mesh: its numbering on the host, and the copies that kernels read."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.grid import Grid, facet_corners
from gpu_afem.spaces.geometry import cell_volumes
from gpu_afem.spaces.lagrange import Lagrange, lagrange
from gpu_afem.spaces.numbering import number_nodes
from gpu_afem.spaces.reference import order_code
from gpu_afem.spaces.table import BLOCK, Table


class DeviceSpace(NamedTuple):
    points: Array
    cells: Array
    dofs: Array
    starts: Array
    slots: Array
    sweep: Array


class MeshSpace(Table):
    """What the spaces of all elements share."""

    def __init__(
        self, grid: Grid, element: Any, backend: Backend, dofs: np.ndarray, size: int
    ) -> None:
        super().__init__(backend, dofs, size)
        self.grid, self.element = grid, element
        self.token = object()  # names this space without keeping it alive
        cells = self.lists.dofs if dofs is grid.cells else backend.to_device(grid.cells)
        self.device = DeviceSpace(backend.to_device(grid.points), cells, *self.lists)

    @property
    def mesh_grid(self) -> Grid:
        """The grid that users see and refinement takes. `grid` may list its vertices otherwise."""
        return self.grid

    def corner_vertices(self) -> np.ndarray:
        """(cells, corners), host: the vertices whose hat functions do not vanish on each cell."""
        return self.grid.cells

    def local(self, u: Array) -> Array:
        """(cells, nodes): the coefficients of each cell's own basis."""
        return u.take(self.device.dofs)

    def constrain(self, matrices: Array = None, loads: Array = None) -> None:
        """Rewrite in place, from each cell's own basis to its `dofs`. Without hanging nodes the
        two are the same."""


class Space(MeshSpace):
    """Continuous piecewise polynomials on simplices."""

    element: Lagrange

    def __init__(self, grid: Grid, element: Lagrange, backend: Backend) -> None:
        super().__init__(grid, element, backend, *number_nodes(grid, element))

    @property
    def vertex_count(self) -> int:
        return len(self.grid.points)

    @cached_property
    def volumes(self) -> Array:
        out = self.backend.xp.empty(self.cell_count)
        self.backend.run(cell_volumes, len(out), *self.device[:2], out, D=self.grid.dimension)
        return out

    def swept_vertices(self) -> np.ndarray:
        """The vertices in the order of `sweep`."""
        blocks = self._block_order(range(self.vertex_count))
        vertices = blocks[:, None] * BLOCK + np.arange(BLOCK, dtype=np.int32)
        return vertices.ravel()[: self.vertex_count]

    def facet_nodes(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of some facets, and their local nodes (facets, nodes) in the shared order."""
        d = self.grid.dimension
        cells, facets = np.divmod(slots, d + 1)
        codes = order_code(self.grid.cells[cells[:, None], facet_corners(d)[facets]])
        return cells, self.element.facet_nodes[facets, codes]


class TaylorHood(Space):
    """The space of one component of a velocity, with the `pressure`'s of one degree less."""

    def __init__(self, grid: Grid, degree: int, backend: Backend) -> None:
        super().__init__(grid, lagrange(grid.dimension, degree), backend)
        self.pressure = Space(grid, lagrange(grid.dimension, degree - 1), backend)

    def split(self, v: Array) -> tuple[Array, Array]:
        """Views of the velocity (d, nodes) and the pressure in a vector of both."""
        return v[: -self.pressure.size].reshape(-1, self.size), v[-self.pressure.size :]
