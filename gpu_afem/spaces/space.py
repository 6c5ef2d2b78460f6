"""A finite element space: an element on a grid, with its dof map and its constraints."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.backend.host import host_work
from gpu_afem.mesh.grid import Grid, Refinement
from gpu_afem.mesh.simplex.reference import facet_orders
from gpu_afem.spaces.cell_map import CellMap, HangingNodes, TurnedNodes
from gpu_afem.spaces.curved import CurvedCells
from gpu_afem.spaces.dof_map import DofMap
from gpu_afem.spaces.function import Coefficients, Function
from gpu_afem.spaces.geometry import cell_volumes
from gpu_afem.spaces.lagrange import Lagrange, lagrange
from gpu_afem.spaces.lists import find_neighbours, resident, shares_memory
from gpu_afem.spaces.numbering import number_nodes, number_on_backend
from gpu_afem.spaces.prolongation import CellMatrices, Prolongation, embeddings, prolong_nodes
from gpu_afem.spaces.share import WHOLE, Share


class DeviceSpace(NamedTuple):
    points: Array
    cells: Array
    dofs: Array
    starts: Array
    slots: Array
    sweep: Array


class Space(DofMap):
    """A finite element space. The first `lowest_count` dofs span the lowest degree, and each cell
    lists those first."""

    lowest_count: int
    share: Share = WHOLE

    def __init__(self, grid: Grid, element: Any, backend: Backend, components: int = 1) -> None:
        self.grid, self.element = grid, element
        self.backend = backend
        super().__init__(backend, *self._number_anywhere(), components)
        self.token = object()  # names this space without keeping it alive

    def _number(self) -> tuple[np.ndarray, int]:
        """The table (cells, nodes) of dofs, and how many there are. It sets `lowest_count`."""
        raise NotImplementedError

    def _number_anywhere(self) -> tuple[Array, int]:
        """Like `_number`, but the table may lie on the backend."""
        with host_work:
            return self._number()

    @cached_property
    def device(self) -> DeviceSpace:
        return DeviceSpace(self._points, self._cells, *self.lists)

    @cached_property
    def _points(self) -> Array:
        return self.backend.to_device(self.grid.points)

    @cached_property
    def _cells(self) -> Array:
        is_same = vars(self).get("cell_dofs") is self.grid.cells
        return self.lists.dofs if is_same else self.backend.to_device(self.grid.cells)

    @cached_property
    def neighbours(self) -> Array:
        """`grid.neighbours`, on the backend."""
        return self.backend.to_device(self.grid.neighbours)

    @cached_property
    def curved(self) -> CurvedCells | None:
        grid = self.grid
        return CurvedCells(grid, self.backend, *self.device[:2]) if grid.curvature else None

    def scalar(self) -> Self:
        """The space of one component. It shares this one's arrays."""
        other = copy.copy(self)
        other.components, other.size = 1, self.dof_count
        return other

    def on(self, grid: Grid) -> Self:
        """A space of this kind on another grid."""
        return self.like(grid, self.element)

    def like(self, grid: Grid, element: Any) -> Self:
        return type(self)(grid, element, self.backend, self.components)

    def refinement(self, marked: np.ndarray, rule: str, in_parts: bool = False) -> Refinement:
        """Refine the mesh as `Grid.refine` does, so that it suits a space of this kind."""
        return self.mesh_grid.refine(marked, rule, in_parts)

    def ids_of(self, vertices: np.ndarray) -> np.ndarray:
        """Numbers that these vertices of `grid` share with their twins on periodic sides."""
        return vertices

    @cached_property
    def corner_ids(self) -> Array:
        """`ids_of` the cells' corners, on the backend. On simplices they are the corners' dofs."""
        ids = self.ids_of(self.grid.cells)
        return self._cells if ids is self.grid.cells else self.backend.to_device(ids)

    def prolong(self, coarse: Any, refinement: Refinement, u: Array) -> tuple[Prolongation, Array]:
        """The multigrid's prolongation from the coarse space, and the coarse u in this space."""
        raise NotImplementedError

    def from_coarse(self, coarse: Any, refinement: Refinement, u: Array) -> Array:
        """The coarse function u in this space. Unlike `prolong`, it relies on no order of dofs."""
        raise NotImplementedError

    def raised(self, by: int) -> Space:
        """The space on the same mesh with the degree raised by `by`."""
        raise NotImplementedError

    def from_lower(self, lower: Space, u: Array) -> Array:
        """A function of a space of lower degree on the same mesh, in this space."""
        cells = CellMatrices.same(self.cell_count, self.element.interpolating(lower.element))
        return self._from_cells(lower, cells, u)

    def _from_cells(self, other: Space, cells: CellMatrices, u: Array) -> Array:
        """Write a function of another space in this one, cell by cell."""
        dofs = other.device.dofs
        if (local := other.cellwise(u)).ndim > 1:
            dofs = self.backend.xp.arange(0, dofs.size, dtype=np.int32).reshape(dofs.shape)
        return self.fill_from_cells(
            self.backend.xp.empty(self.size), 0, cells, dofs, local.reshape(-1)
        )

    @property
    def vector_size(self) -> int:
        """The length of a vector, with all its `blocks`."""
        return self.size

    def blocks(self, v: Array) -> list[tuple[Space, Array]]:
        """Views of the fields in a vector, each with its space."""
        return [(self, v)]

    @property
    def mesh_grid(self) -> Grid:
        """The grid that users see and refinement takes. `grid` may list its vertices otherwise."""
        return self.grid

    @property
    def lowest_width(self) -> int:
        """How many dofs of the lowest degree a cell has."""
        return self.grid.cells.shape[1]

    @property
    def lowest_size(self) -> int:
        """How many entries of a vector belong to the lowest degree."""
        return self.lowest_count * self.components

    def lowest_points(self) -> np.ndarray:
        """(lowest_count, d), host: where the lowest-degree dofs lie, if they are vertex values."""
        return self.grid.points

    def corner_vertices(self) -> np.ndarray:
        """(cells, corners), host: the vertices whose basis functions do not vanish on each cell."""
        return self.grid.cells

    def facet_corners(self, slots: np.ndarray) -> np.ndarray:
        """(facets, corners): each facet's vertices, in the order of `element.facet_basis`."""
        return self.grid.facet_vertices(slots)

    def facet_nodes(self, slots: np.ndarray) -> np.ndarray:
        """(facets, nodes): the local basis functions that have a trace on each facet."""
        _, codes, size = (table := self.element.facet_nodes).shape
        return table.reshape(-1, size).take(facet_orders(self.grid.cells, slots, codes), axis=0)

    @cached_property
    def volumes(self) -> Array:
        """(cells,): the volumes of the straight simplices."""
        out = self.backend.xp.empty(self.cell_count)
        self.backend.run(cell_volumes, len(out), *self.device[:2], out, D=self.grid.dimension)
        return out

    @property
    def hanging(self) -> HangingNodes | None:
        return None

    @property
    def turned(self) -> TurnedNodes | None:
        return None

    @property
    def cell_map(self) -> CellMap | None:
        return None if self.hanging is None else self.hanging.cell_map

    def cellwise(self, u: Array) -> Array:
        """u as kernels read it: itself, or with a `cell_map` the coefficients cell by cell."""
        return u if u.ndim > 1 or self.cell_map is None else self.local(u)

    def local(self, u: Array) -> Array:
        """(cells, nodes × components): the coefficients of each cell's basis."""
        by_dof = u.reshape(-1, self.components) if self.components > 1 else u
        local = by_dof.take(self.device.dofs, axis=0).reshape(self.local_shape)
        if (cell_map := self.cell_map) is not None:
            cell_map.apply(self.backend, local)
        return local

    def constrained(self, loads: Array) -> Array:
        """Rewrite loads (cells, entries) in place, from the cells' bases to their dofs."""
        if (cell_map := self.cell_map) is not None:
            cell_map.constrain(self.backend, loads)
        return loads

    def function(self, u: Array) -> Function:
        """Wrap u as a `Function`, which does not keep the space or its device arrays alive."""
        local = Coefficients(self.backend, u, self._table(), self.components, self.cell_map)
        shape = (self.components,) * (self.components > 1)
        function = Function(self.grid, self.element, shape, local)
        function._share = self.share
        return function

    def _table(self) -> Callable[[], np.ndarray]:
        """A function that returns `cell_dofs` without keeping the space alive."""
        return self.cell_dofs.view

    def fill_from_cells(
        self, out: Array, first: int, cells: CellMatrices, dofs: Array, u: Array
    ) -> Array:
        """Set the dofs of `out` from `first` on. Each takes a row of the matrix of its first cell,
        times u on that cell's parent. `dofs` is the table of the parents."""
        self.backend.run(
            prolong_nodes, self.dof_count - first, first, *self._owners(),
            *(resident(self.backend, a) for a in cells), dofs, u, out,
            N=cells.matrices.shape[1], C=cells.matrices.shape[2], M=self.components,
        )  # fmt: skip
        return out

    def _owners(self) -> tuple[Array, Array]:
        """`starts` and `slots`, such that the first slot of each dof is where it does not hang."""
        return self.device.starts, self.device.slots


class LagrangeSpace(Space):
    """Continuous piecewise polynomials on simplices. The first dofs are the vertices."""

    element: Lagrange

    def _number(self) -> tuple[np.ndarray, int]:
        self.lowest_count = len(self.grid.points)
        return number_nodes(self.grid, self.element)

    def _number_anywhere(self) -> tuple[Array, int]:
        if self.element.degree == 1:
            return self._number()
        count = self.lowest_count = len(self.grid.points)
        return number_on_backend(self.backend, self._cells, self.neighbours, count, self.element)

    @cached_property
    def neighbours(self) -> Array:
        """`grid.neighbours`, on the backend. At degree 1 they would be a large part of the uploads,
        so a GPU finds them itself."""
        backend, grid = self.backend, self.grid
        if self.element.degree > 1 or shares_memory(backend):
            return backend.to_device(grid.neighbours)
        table = backend.xp.empty(grid.cells.shape, dtype=np.int32)
        backend.run(find_neighbours, table.size, *self.lists[:3], table, W=table.shape[1])
        numbers = backend.xp.arange(0, len(grid.boundary_slots), dtype=np.int32)
        table.reshape(-1)[backend.to_device(grid.boundary_slots)] = -1 - numbers
        return table

    def _table(self) -> Callable[[], np.ndarray]:
        if "cell_dofs" in vars(self):
            return super()._table()
        grid, element, space = self.grid, self.element, weakref.ref(self)
        return lambda: alive.cell_dofs if (alive := space()) else number_nodes(grid, element)[0]

    def prolong(self, coarse: Any, refinement: Refinement, u: Array) -> tuple[Prolongation, Array]:
        vertices, element = self.of_vertices(coarse, refinement), self.element
        self._keep_points(coarse)
        out, kept = self.backend.xp.empty(self.size), vertices.old * self.components
        out[:kept] = u[:kept]
        if element.degree == 1:
            vertices.apply(out, self.components)
            return vertices, out
        cells = embeddings(coarse.grid, refinement, element)
        return vertices, self.fill_from_cells(out, vertices.old, cells, coarse.device.dofs, u)

    def of_vertices(self, coarse: Any, refinement: Refinement) -> Prolongation:
        return Prolongation.of_vertices(coarse, refinement)

    def _keep_points(self, coarse: Any) -> None:
        """Upload only the new points, since the old ones are on the device already."""
        if not shares_memory(self.backend):
            new = self.backend.to_device(self.grid.points[len(coarse.grid.points) :])
            self._points = self.backend.xp.concatenate([coarse.device.points, new])

    def from_coarse(self, coarse: Any, refinement: Refinement, u: Array) -> Array:
        return self._from_cells(coarse, embeddings(coarse.grid, refinement, self.element), u)

    def raised(self, by: int) -> Space:
        return self.like(self.mesh_grid, lagrange(self.grid.dimension, self.element.degree + by))
