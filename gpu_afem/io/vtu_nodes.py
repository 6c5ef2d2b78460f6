"""The equally spaced nodes of a VTU file's cells, and the solution there."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from gpu_afem.backend.host import parts_of, side_by_side
from gpu_afem.io.vtk_order import box_nodes, simplex_nodes
from gpu_afem.loop.result import Result
from gpu_afem.mesh.compiled import compiled, constant, read_only
from gpu_afem.physics.coupled import UNKNOWN
from gpu_afem.physics.stress import full_stress, von_mises
from gpu_afem.spaces.function import Function
from gpu_afem.spaces.geometry import batches

_MOST_AT_ONCE = 1 << 21  # shared nodes; each batch of them goes through all cells
u32 = np.uint32

Values = dict[str, np.ndarray]


class Nodes(Protocol):
    """Those of the cells `own`, or of all."""

    count: int
    per_cell: int
    batches: list[slice]

    def batch(self, rows: slice) -> tuple[int, np.ndarray, Values]:
        """For one of the `batches`: its first node in the file, and its places and values."""

    def sample(self) -> tuple[np.ndarray, Values]:
        """Places and values of the right shape and type."""

    def of_cells(self, cells: np.ndarray, first: int) -> np.ndarray:
        """The nodes of cells that lie from `first` on in the file, in VTK's order."""


class SeparateNodes:
    """Each cell has nodes of its own, so that a field may jump."""

    def __init__(self, result: Result, own: np.ndarray | None) -> None:
        self._grid, self._fields, self._own = result.mesh._grid, result._solution.fields, own
        degree, d, shape = result._degree, self._grid.dimension, self._grid.reference
        indices = np.array((simplex_nodes if shape.is_simplex else box_nodes)(d, degree))[:, -d:]
        mirror = indices[:, [1, 0, *range(2, d)]] if d > 1 else degree - indices
        self._swapped = (mirror[:, None] == indices).all(axis=2).argmax(axis=1)
        self._lattice, cells = indices / degree, len(self._grid.cells if own is None else own)
        self.per_cell, self.count = len(indices), cells * len(indices)
        self.batches = list(batches(cells, self.per_cell, 1 << 15))

    def batch(self, rows: slice) -> tuple[int, np.ndarray, Values]:
        cells = np.arange(rows.start, rows.stop) if self._own is None else self._own[rows]
        return rows.start * self.per_cell, *self._on(cells)

    def sample(self) -> tuple[np.ndarray, Values]:
        return self._on(np.zeros(1, int))

    def of_cells(self, cells: np.ndarray, first: int) -> np.ndarray:
        corners = self._grid.points[self._grid.cells[cells]]
        edges = self._grid.reference.jacobians(corners, self._lattice[:1])[:, 0]
        is_mirrored = np.linalg.det(edges)[:, None] < 0
        starts = np.arange(first, first + len(cells))[:, None] * self.per_cell
        return starts + np.where(is_mirrored, self._swapped, np.arange(self.per_cell))

    def _on(self, cells: np.ndarray) -> tuple[np.ndarray, Values]:
        grid, weights = self._grid, self._grid.reference.vertex_functions(self._lattice)[0]
        places = grid.placed(cells, weights @ grid.points[grid.cells[cells]])
        return places.reshape(-1, grid.dimension), _point_data(self._fields, cells, self._lattice)


def _point_data(fields: Mapping[str, Function], cells: np.ndarray, lattice: np.ndarray) -> Values:
    def evaluate(field: Function) -> np.ndarray:
        return field._on_cells(cells, lattice)

    u = fields["u"]
    if "stress" in fields:
        stress = full_stress(fields, evaluate)
        return {"u": evaluate(u), "stress": stress.reshape(-1, 9), "von_mises": von_mises(stress)}
    if named := {name: field for name, field in fields.items() if name.startswith(UNKNOWN)}:
        return {name.removeprefix(UNKNOWN): evaluate(field) for name, field in named.items()}
    values = {name: evaluate(field) for name, field in fields.items()}
    if not u.is_vector and u.degree:
        values["gradient"] = u._on_cells(cells, lattice, gradient=True)
    return values


class SharedNodes:
    """For a scalar in Lagrange elements on simplices. The gradient is averaged at each node."""

    def __init__(self, result: Result, own: np.ndarray | None) -> None:
        self._u, self._grid = u, grid = result.u, result.mesh._grid
        element, d, size = u._element, grid.dimension, len(u._nodal.vector)
        self._dofs, self._lattice = u._nodal.cell_dofs, element.indices / element.degree
        indices = np.array(simplex_nodes(d, element.degree))
        mirrored = indices[:, [1, 0, *range(2, d + 1)]]
        self._orders = np.array([element.number(indices), element.number(mirrored)], np.int32)
        self._mesh = constant(d), *map(read_only, (grid.points, grid.cells, self._dofs))
        basis, derivatives = element.tables(self._lattice[:, 1:])
        self._table = np.concatenate([basis[:, None], derivatives], axis=1)
        self._numbers = None  # under MPI: how many of the nodes before each one are in the file
        if own is not None:
            is_used = np.bincount(self._dofs[own].ravel(), minlength=size) > 0
            self._numbers = np.append(0, np.cumsum(is_used))
        self.per_cell = element.size
        self.count = size if self._numbers is None else int(self._numbers[-1])
        parts = max(len(parts_of(size)), -(-size // _MOST_AT_ONCE))
        ends = itertools.pairwise(size * k // parts for k in range(parts + 1))
        self.batches = list(itertools.starmap(slice, ends))
        self._is_curved = grid.patches >= 0 if grid.curvature else np.zeros(0, bool)
        curved = np.flatnonzero(self._is_curved)
        some = [(curved[rows],) for rows in batches(len(curved), self.per_cell, 1 << 15)]
        self._curved = side_by_side(self._on_curved_cells, some)

    def batch(self, rows: slice) -> tuple[int, np.ndarray, Values]:
        size = rows.stop - rows.start
        places, gradients = np.zeros((2, size, 3))
        values, counts = np.empty(size), np.zeros(size, np.int32)
        found, vector = (places, values, gradients, counts), read_only(self._u._nodal.vector)
        _visit_nodes(
            *self._mesh, self._is_curved, vector, self._lattice, self._table, rows.start, *found
        )
        for dofs, x, u, slopes in self._curved:
            chosen = np.flatnonzero((dofs >= rows.start) & (dofs < rows.stop))
            at, d = dofs[chosen] - rows.start, x.shape[1]
            places[at, :d], values[at] = x[chosen], u[chosen]
            np.add.at(gradients[:, :d], at, slopes[chosen])
            np.add.at(counts, at, 1)
        gradients /= counts[:, None]
        if self._numbers is None:
            return rows.start, places, {"u": values, "gradient": gradients}
        used = np.flatnonzero(np.diff(numbers := self._numbers[rows.start : rows.stop + 1]))
        return int(numbers[0]), places[used], {"u": values[used], "gradient": gradients[used]}

    def sample(self) -> tuple[np.ndarray, Values]:
        return np.zeros((1, 3)), {"u": np.zeros(1), "gradient": np.zeros((1, 3))}

    def of_cells(self, cells: np.ndarray, first: int) -> np.ndarray:
        nodes = np.empty((len(cells), self.per_cell), np.int32)
        _list_nodes(*self._mesh, self._orders, cells, nodes)
        return nodes if self._numbers is None else self._numbers[nodes]

    def _on_curved_cells(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        grid, points = self._grid, self._lattice[:, 1:]
        places = grid.placed(cells, self._lattice @ grid.points[grid.cells[cells]])
        fields = (self._u._on_cells(cells, points, gradient) for gradient in (False, True))
        return self._dofs[cells].ravel(), places.reshape(-1, grid.dimension), *fields


@compiled
def _list_nodes(
    axes: tuple[int, ...], points: np.ndarray, cells: np.ndarray, dofs: np.ndarray,
    orders: np.ndarray, chosen: np.ndarray, nodes: np.ndarray,
) -> None:  # fmt: skip
    """The second of the `orders` is for the cells whose corners turn the wrong way."""
    d, e = len(axes), np.zeros((3, 3))
    e[1, 1] = e[2, 2] = 1.0  # the axes that the mesh lacks
    for row in range(len(chosen)):
        cell = u32(chosen[row])
        for a in range(d):
            for x in range(d):
                e[a, x] = points[u32(cells[cell, a + 1]), x] - points[u32(cells[cell, 0]), x]
        volume = e[2, 2] * (e[0, 0] * e[1, 1] - e[0, 1] * e[1, 0])
        volume += e[2, 0] * (e[0, 1] * e[1, 2] - e[0, 2] * e[1, 1])
        volume += e[2, 1] * (e[0, 2] * e[1, 0] - e[0, 0] * e[1, 2])
        for i in range(nodes.shape[1]):
            nodes[row, i] = dofs[cell, u32(orders[u32(volume < 0), i])]


@compiled
def _visit_nodes(
    axes: tuple[int, ...], points: np.ndarray, cells: np.ndarray, dofs: np.ndarray,
    is_curved: np.ndarray, vector: np.ndarray, lattice: np.ndarray, table: np.ndarray, first: int,
    places: np.ndarray, values: np.ndarray, gradients: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    """For the nodes from `first` on, set the places and values, and add up the gradients in their
    straight cells. `table` (nodes, 1 + d, nodes) has the basis and its derivatives."""
    d, size = len(axes), dofs.shape[1]
    edges, inverse, local = np.zeros((3, 3)), np.empty((3, 3)), np.empty(size)
    edges[1, 1] = edges[2, 2] = 1.0  # the axes that the mesh lacks
    for cell in range(len(cells)):
        has_any = False
        for i in range(size):
            has_any |= bool(u32(dofs[cell, i] - first) < len(values))
        if not has_any or (len(is_curved) and is_curved[cell]):
            continue
        origin, volume = u32(cells[cell, 0]), 0.0
        for a in range(d):
            for x in range(d):
                edges[a, x] = points[u32(cells[cell, a + 1]), x] - points[origin, x]
        for a in range(d):
            for x in range(d):
                b, c, y, z = (a + 1) % 3, (a + 2) % 3, (x + 1) % 3, (x + 2) % 3
                inverse[a, x] = edges[b, y] * edges[c, z] - edges[b, z] * edges[c, y]
            volume += edges[a, 0] * inverse[a, 0]
        for i in range(size):
            local[i] = vector[u32(dofs[cell, i])]
        for i in range(size):
            row = u32(dofs[cell, i] - first)
            if row >= len(values):
                continue
            for a in range(d):
                slope = 0.0
                for j in range(size):
                    slope += table[i, 1 + a, j] * local[j]
                for x in range(d):
                    gradients[row, x] += slope / volume * inverse[a, x]
            counts[row] += 1
            if counts[row] > 1:
                continue
            values[row] = 0.0
            for j in range(size):
                values[row] += table[i, 0, j] * local[j]
            for a in range(d + 1):
                for x in range(d):
                    places[row, x] += lattice[i, a] * points[u32(cells[cell, a]), x]
