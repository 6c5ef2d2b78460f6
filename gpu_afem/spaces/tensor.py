"""Continuous Q_p elements on quadrilaterals and hexahedra with hanging nodes.

A hanging node has no unknown. Its place in the cell's row of `dofs` goes to the same node of the
cell's parent, which the coarser neighbour has too. A small matrix, one of a few, then takes that
row to the cell's own coefficients. As on simplices, the basis starts with the hats.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.box_entities import box_tables
from gpu_afem.mesh.boxes import BoxGrid
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.shapes import box
from gpu_afem.spaces.space import MeshSpace


class Tensor:
    """Use `tensor(d, p)`, which builds each element once."""

    def __init__(self, dimension: int, degree: int) -> None:
        import basix

        self.dimension, self.degree, self.shape = dimension, degree, box(dimension)
        variants = basix.LagrangeVariant
        self._nodal, even = (
            basix.create_element(basix.ElementFamily.P, self.shape.cell_type, degree, variant)
            for variant in (variants.gll_warped, variants.equispaced)
        )
        self.nodes = np.asarray(self._nodal.points)  # (size, d)
        self.indices = np.rint(degree * np.asarray(even.points)).astype(int)
        self.size, corners = len(self.nodes), 2**dimension
        # (size,): the type of the entity that each node lies inside
        self.types = (np.sign(self.indices) + self.indices // degree) @ 3 ** np.arange(dimension)
        self.from_values = np.eye(self.size)
        self.from_values[corners:, :corners] = -self.shape.hats(self.nodes[corners:])[0]

    def tables(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.array(self._nodal.tabulate(1, np.ascontiguousarray(points)))[..., 0]
        corners = 2**self.dimension
        table[0, :, :corners], table[1:, :, :corners] = self.shape.hats(points)
        return table[:1], table[1:]

    @functools.cached_property
    def embeddings(self) -> np.ndarray:
        """(2^d + 1, size, size): from a cell's coefficients to each child's, and to its own."""
        corners = self.shape.corners
        values = [self.tables((self.nodes + corner) / 2)[0][0] for corner in corners]
        matrices = np.array([*(self.from_values @ values), np.eye(self.size)])
        matrices[:, len(corners) :, : len(corners)] = 0  # hats stay exactly multilinear
        return np.where(np.abs(matrices) > 1e-13, matrices, 0.0)


tensor = functools.cache(Tensor)


class TensorSpace(MeshSpace):
    """The vertices that do not hang come first, in their order."""

    grid: BoxGrid
    element: Tensor

    def __init__(self, grid: BoxGrid, element: Tensor, backend: Backend) -> None:
        corners = 2**grid.dimension
        hanging = np.flatnonzero(functools.reduce(np.maximum, grid.coarser.T) >= 0)
        codes = (grid.coarser[hanging] >= 0) @ (corners << np.arange(corners))
        codes += grid.children[hanging]
        is_present = np.bincount(codes) > 0
        children, masks = (
            np.flatnonzero(is_present) % corners,
            np.flatnonzero(is_present) // corners,
        )
        # An entity hangs if the one of the parent that it lies in is a coarser cell's.
        tables = box_tables(grid.dimension)
        fixed = (tables.digits[tables.within] != 1) @ (1 << np.arange(grid.dimension))
        by_kind = np.vstack([masks[:, None] >> fixed[children] & 1, 0 * fixed[0]]).astype(bool)

        self.hanging = hanging  # the cells with a hanging node
        self.kinds = np.full(len(grid.cells), len(children), np.int32)  # the last is that of none
        self.kinds[hanging] = (np.cumsum(is_present) - 1)[codes]
        self.hangs = by_kind[:, element.types]  # (kinds, nodes)
        embeddings = element.embeddings[np.append(children, -1)]
        self.constraints = np.where(self.hangs[:, :, None], embeddings, np.eye(element.size))
        dofs, self.vertex_count, size = _number(
            grid, element, hanging, by_kind[self.kinds[hanging]]
        )
        super().__init__(grid, element, backend, dofs, size)
        self._on_device = [
            backend.to_device(a) for a in (hanging, self.kinds[hanging], self.constraints)
        ]

    def corner_vertices(self) -> np.ndarray:
        vertices, hanging = self.grid.cells.copy(), self.hanging
        hangs = self.hangs[self.kinds[hanging], : vertices.shape[1]]
        vertices[hanging] = np.where(hangs, self.grid.outer[hanging], vertices[hanging])
        return vertices

    def local(self, u: Array) -> Array:
        local = super().local(u)
        for cells, constraints in self._constrained():
            local[cells] = (constraints @ local[cells][:, :, None])[:, :, 0]
        return local

    def constrain(self, matrices: Array = None, loads: Array = None) -> None:
        for cells, constraints in self._constrained():
            if matrices is not None:
                matrices[cells] = constraints.transpose(0, 2, 1) @ matrices[cells] @ constraints
            if loads is not None:
                loads[cells] = (loads[cells][:, None] @ constraints)[:, 0]

    def owners(self) -> np.ndarray:
        """(size,) int32: for each unknown, a place in `dofs` where it is the cell's own node."""
        slots = np.flatnonzero(~self.hangs[self.kinds])
        owners = np.empty(self.size, np.int32)
        owners[self.dofs.ravel()[slots]] = slots
        return owners

    def _constrained(self) -> Iterator[tuple[Array, Array]]:
        cells, kinds, constraints = self._on_device
        for rows in batches(len(cells), self.element.size**2, 4 * self.backend.chunk):
            yield cells[rows], constraints.take(kinds[rows], axis=0)


def _number(
    grid: BoxGrid, element: Tensor, hanging: np.ndarray, hangs: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """The table, the number of vertices in it, and of all nodes. `hangs` is (hanging, 3^d)."""
    tables, corners, inner = box_tables(grid.dimension), grid.cells.shape[1], element.degree - 1
    if len(grid.cells) * element.size >= 2**31:
        raise MemoryError("the space has outgrown 32-bit indices")

    def chosen(own: np.ndarray, outer: np.ndarray, flags: np.ndarray) -> np.ndarray:
        own = own.copy()
        own[hanging] = np.where(flags, outer[hanging], own[hanging])
        return own

    dofs = np.empty((len(grid.cells), element.size), np.int32)
    vertices = chosen(grid.cells, grid.outer, hangs[:, element.types[:corners]])
    is_real = np.zeros(len(grid.points), bool)
    is_real[vertices] = True
    dofs[:, :corners] = (np.cumsum(is_real, dtype=np.int32) - 1)[vertices]
    count = int(np.count_nonzero(is_real))
    if inner == 0:
        return dofs, count, count

    entities = chosen(grid.entities.own, grid.entities.outer, hangs[:, tables.shared])
    sizes = np.zeros(grid.entities.size, np.int32)
    sizes[entities] = inner ** (tables.digits[tables.shared] == 1).sum(axis=1)
    starts = count + np.cumsum(sizes, dtype=np.int32) - sizes
    for column, kind in enumerate(tables.shared):
        ends = tables.corners[kind]
        rows = chosen(grid.cells[:, ends], grid.outer[:, ends], hangs[:, kind, None])
        nodes = np.flatnonzero(element.types == kind)
        steps = element.indices[nodes][:, tables.digits[kind] == 1] - 1
        dofs[:, nodes] = starts[entities[:, column], None] + _ranks(rows, steps, inner)
    inside, first = np.flatnonzero(element.types == len(tables.digits) // 2), count + sizes.sum()
    dofs[:, inside] = first + np.arange(len(dofs) * len(inside)).reshape(len(dofs), -1)
    return dofs, count, int(first) + len(dofs) * len(inside)


def _ranks(corners: np.ndarray, steps: np.ndarray, inner: int) -> np.ndarray | int:
    """The place of each node within an edge or face, in an order that all its cells share: from
    its least vertex, and first towards the lesser of that one's neighbours."""
    if inner == 1:
        return 0
    origin, axes = corners.argmin(axis=1), steps.shape[1]
    flips = box_tables(axes).bits[:, None]
    turned = np.where(flips, inner - 1 - steps, steps)  # (origins, nodes, axes)
    if axes == 1:
        return turned[origin, :, 0]
    rows = np.arange(len(corners))
    swaps = corners[rows, origin ^ 1] > corners[rows, origin ^ 2]
    return np.stack([turned @ [1, inner], turned @ [inner, 1]])[swaps.astype(int), origin]
