"""Splitting boxes into 2^d children, in time linear in the number of cells."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpu_afem.mesh.box.entities import child_labels, connections, renumbered
from gpu_afem.mesh.box.reference import box_tables
from gpu_afem.mesh.compiled import compiled, constant, read_only
from gpu_afem.mesh.grid import Refinement
from gpu_afem.mesh.precision import SHORTEST, SHORTEST_RELATIVE, PrecisionLimit

u32 = np.uint32


class _Rows(NamedTuple):
    """The arrays of a `BoxGrid` that a child takes from its parent."""

    cells: np.ndarray
    outer: np.ndarray
    children: np.ndarray
    on_root: np.ndarray
    generations: np.ndarray
    entities: np.ndarray
    outer_entities: np.ndarray


def split_boxes(grid: Any, marked: np.ndarray) -> Refinement:
    """The coarsest 1-irregular refinement that splits the cells of the mask `marked`."""
    d, count = grid.dimension, grid.cells.shape[1]
    tables, is_split, is_near = box_tables(d), marked.copy(), np.zeros(len(marked), bool)
    _balance(grid.entities.own, read_only(grid.coarser), grid.entities.size, is_split, is_near)
    split, sizes = np.flatnonzero(is_split), 1 + (count - 1) * is_split.view(np.int8)
    if (len(marked) + (count - 1) * len(split)) * 2 * len(tables.shared) >= 2**31:
        raise MemoryError("the mesh has outgrown 32-bit indices")
    starts = np.zeros(len(marked) + 1, np.int32)
    np.cumsum(sizes, dtype=np.int32, out=starts[1:])
    points, lattice = _lattices(grid, split)

    old = _Rows(
        grid.cells, grid.outer, grid.children, grid.on_root, grid.generations, *grid.entities[:2]
    )
    rows = _Rows._make(np.empty((starts[-1], *a.shape[1:]), a.dtype) for a in old)
    corners = (tables.bits[:, None] + tables.bits) @ 3 ** np.arange(d)
    _make_children(constant(d), is_split, lattice, corners, old, rows)
    cells, outer, children, on_root, generations, own, outer_entities = rows
    new = (starts[split, None] + np.arange(count)).ravel()
    near, bound = np.flatnonzero(is_near), grid.entities.size
    beside = grid.cells.take(near, axis=0), grid.entities.own.take(near, axis=0)
    own[new] = child_labels(cells.take(new, axis=0), *beside, len(points), bound)
    entities = renumbered(own, outer_entities, bound + len(new) * own.shape[1])

    coarser, neighbours, slots = connections(entities, children)
    root_starts, (cell, side) = starts[grid.root_starts], np.divmod(slots, 2 * d)
    roots = np.searchsorted(root_starts, cell, side="right").astype(np.int32) - 1
    fine = type(grid)(
        points,
        cells,
        neighbours,
        generations,
        slots,
        roots * 2 * d + side,
        root_starts,
        grid.roots,
        outer,
        children,
        on_root,
        entities,
        coarser,
        grid.has_parallel_sides,
    )
    return Refinement(fine, starts, np.zeros((0, 2), np.int32))


@compiled
def _balance(
    own: np.ndarray, coarser: np.ndarray, entities: int, is_split: np.ndarray, is_near: np.ndarray
) -> None:
    """A cell that is split takes along the coarser ones at its edges and faces. `is_near` gets the
    cells that hang on one that is split."""
    heads, width = np.full(entities + 1, -2, np.int32), own.shape[1]  # -2 unless a cell hangs on it
    for entity in coarser.ravel():
        heads[u32(entity + 1)] = -1
    links, stack, size = np.empty(own.size, np.int32), np.empty(len(own) + 1, np.int32), 0
    for cell in range(len(own)):
        stack[size] = cell
        size += is_split[cell]
        for k in range(width):
            if heads[u32(own[cell, k] + 1)] > -2:  # a list of the slots that have this entity
                links[cell * width + k] = heads[u32(own[cell, k] + 1)]
                heads[u32(own[cell, k] + 1)] = cell * width + k
    while size:
        size -= 1
        for entity in coarser[stack[size]]:
            slot = heads[entity + 1]
            while slot >= 0:
                if not is_split[slot // width]:
                    is_split[slot // width], stack[size], size = True, slot // width, size + 1
                slot = links[slot]
    for cell in range(len(own)):
        for k in range(coarser.shape[1]):
            slot = heads[u32(coarser[cell, k] + 1)]
            while slot >= 0:
                is_near[cell] |= is_split[slot // width]
                slot = links[slot]


@compiled
def _make_children(
    axes: tuple[int, ...],
    is_split: np.ndarray,
    lattice: np.ndarray,
    corners: np.ndarray,
    old: _Rows,
    new: _Rows,
) -> None:
    """Fill the new rows, but for the children's entities. `lattice` has a row for each split."""
    d, cell, k = len(axes), 0, 0
    for parent in range(len(is_split)):
        splits = is_split[parent]
        for child in range(1 << d if splits else 1):
            at = u32(cell + child)
            new.children[at] = child if splits else old.children[parent]
            new.generations[at] = old.generations[parent] + splits
            for c in range(1 << d):
                new.outer[at, c] = old.cells[parent, c] if splits else old.outer[parent, c]
                new.cells[at, c] = (
                    lattice[k, u32(corners[child, c])] if splits else old.cells[parent, c]
                )
            for facet in range(2 * d):
                is_inside = splits and (child >> facet // 2 & 1) != facet % 2
                new.on_root[at, facet] = old.on_root[parent, facet] and not is_inside
            for e in range(4 if d == 2 else 18):
                new.entities[at, e] = old.entities[parent, e]
                new.outer_entities[at, e] = (
                    old.entities[parent, e] if splits else old.outer_entities[parent, e]
                )
        cell, k = cell + (1 << d if splits else 1), k + splits


def _lattices(grid: Any, split: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All points, and for each split cell the vertex at the centre of each of its entities."""
    tables, count = box_tables(grid.dimension), grid.cells.shape[1]
    corners = grid.cells.take(split, axis=0)
    _check_sizes(grid.points, corners)
    # A hanging vertex is a centre already. The last numbers stand for the insides of the cells.
    centres = np.full(grid.entities.size + len(split), -1, np.int32)
    cell, fixed = np.divmod(np.flatnonzero(grid.coarser >= 0), count)
    centres[grid.coarser[cell, fixed]] = grid.cells[cell, grid.children[cell] ^ (count - 1 - fixed)]
    entities = np.column_stack(
        [grid.entities.own.take(split, axis=0), grid.entities.size + np.arange(len(split))]
    )
    types = [*tables.shared, len(tables.digits) // 2]

    slots, one = np.arange(entities.size).reshape(entities.shape), np.empty(len(centres), int)
    one[entities] = slots
    makes = (one[entities] == slots) & (centres[entities] < 0)
    total = len(grid.points) + np.count_nonzero(makes)
    centres[entities[makes]] = np.arange(len(grid.points), total)
    points = np.concatenate([grid.points, np.empty((total - len(grid.points), grid.dimension))])
    lattice = np.empty((len(split), len(tables.digits)), np.int32)
    lattice[:, 2 * tables.bits @ 3 ** np.arange(grid.dimension)] = corners
    lattice[:, types] = centres[entities]
    for column, kind in enumerate(types):
        rows = np.flatnonzero(makes[:, column])
        ends = [grid.points.take(corners[rows, c], axis=0) for c in tables.corners[kind]]
        while len(ends) > 1:  # by halves, so that a constant coordinate stays exact
            ends = [(a + b) / 2 for a, b in zip(ends[::2], ends[1::2], strict=True)]
        points[lattice[rows, kind]] = ends[0]
    return points, lattice


def _check_sizes(points: np.ndarray, corners: np.ndarray) -> None:
    origins = points.take(corners[:, 0], axis=0).T
    least = np.maximum(SHORTEST_RELATIVE * np.maximum.reduce(list(np.abs(origins))), SHORTEST)
    for axis in range(points.shape[1]):
        edges = points.take(corners[:, 1 << axis], axis=0).T - origins
        if (np.maximum.reduce(list(np.abs(edges))) < least).any():
            raise PrecisionLimit
