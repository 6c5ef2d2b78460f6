"""Which unknowns the blocks of the line smoother have. All of this is on the host.

On thin cells, a function that is constant along their short direction has little energy, however
rough it is across. A block holds such functions: it is the stack of cells along that direction, a
few cells wide and several times as long as a cell is wide. Where cells are short in two directions
it is a sheet. Lengths are those of the diffusion's metric, so anisotropy is treated alike.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.assembly.conditioning import Conditioning
from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.topology import incidence
from gpu_afem.spaces.space import MeshSpace
from gpu_afem.spaces.table import Table

_LENGTH = 8.0  # half of a block along a short direction, in cell diameters
_MOST_ENTRIES, _MOST_WORK = 400, 40_000  # of the factors, and to make them, for each unknown
_COLOURS = 63
_GRADED_FROM = 100.0  # a contrast between materials
u32 = np.uint32


class _Width(NamedTuple):
    """Of a block. Lengths are in diameters of the cell that it grows from."""

    core: float  # it holds the stacks of the vertices this near its axis,
    reach: float  # and a stack extends this far from its vertex
    most: int = 40_000  # vertices
    finest: float = 0.2  # it ends at cells that are smaller than this


_DEEP = _Width(1.05, 0.95, finest=0.08)
_WIDE = _Width(1.05, 0.95), _Width(1.0, 0.6, finest=0.4)
_NARROW = _Width(0.05, 0.7), _Width(0.05, 0.5, 4000), _Width(0.05, 0.5, 400)


class _CellBlocks(NamedTuple):
    """Block b has the cells `cells[starts[b]:starts[b + 1]]`, in order along its length."""

    starts: np.ndarray
    cells: np.ndarray
    colours: np.ndarray  # (blocks,): those of one colour share no cell


class Colour(NamedTuple):
    """Row k of the blocks' matrices is that of the unknown `members[k]`. Its entries up to the
    diagonal lie from `offsets[k]` to `offsets[k + 1]`."""

    starts: np.ndarray  # (blocks + 1,) int32: the first row of each
    members: np.ndarray  # (rows,) int32
    offsets: np.ndarray  # (rows + 1,) int64


def list_blocks(system: Any, table: Table) -> tuple[list[Colour], np.ndarray]:
    """The blocks by colour, and a mask of the cells that they hold.

    A block has the free unknowns of `table` whose basis functions vanish outside its cells.

    Bisection staggers the vertices of a stack, so simplices need wide blocks. Those are narrowed
    until their cost is a fixed multiple of the unknowns. They do best if they go on through much
    finer cells. That is too costly where materials of high contrast meet, since the mesh is steeply
    graded there.
    """
    is_hexahedral, size = system.space.grid.kind == "hexahedra", max(table.size, 50_000)
    is_used = np.zeros(table.cell_count, bool)
    widths: tuple[_Width, ...] = _NARROW if is_hexahedral else _WIDE + _NARROW
    if not is_hexahedral and system.conditioning.material_contrast <= _GRADED_FROM:
        widths = _DEEP, *widths
    for width in widths:
        blocks = _cell_blocks(system.space, system.conditioning, width)
        colours = list(_colours(blocks, table, system.host_free))
        lengths = np.concatenate([[0.0], *(np.diff(colour.offsets) for colour in colours)])
        if lengths.sum() <= _MOST_ENTRIES * size and lengths @ lengths <= _MOST_WORK * size:
            is_used[blocks.cells[: blocks.starts[-1]]] = True
            return colours, is_used
    return [], is_used


def _colours(blocks: _CellBlocks, table: Table, is_free: np.ndarray) -> Iterator[Colour]:
    dofs, size = np.array(table.dofs), table.size
    places, left = np.full(size, -1, np.int32), np.zeros(size, np.int32)
    for colour in range(blocks.colours.max(initial=-1) + 1):
        chosen = np.flatnonzero(blocks.colours == colour)
        starts, members = np.zeros(len(chosen) + 1, np.int32), np.empty(size, np.int32)
        offsets = np.zeros(size + 1, np.int64)
        rows = _number_rows(
            chosen, blocks.starts, blocks.cells, dofs, table.incidence.starts, is_free, left,
            places, starts, members, offsets,
        )  # fmt: skip
        places[members[:rows]] = -1
        if rows:
            yield Colour(starts, members[:rows].copy(), offsets[: rows + 1].copy())


def _cell_blocks(space: MeshSpace, conditioning: Conditioning, width: _Width) -> _CellBlocks:
    """The compiled loops get fresh arrays in three dimensions, so one compilation serves all."""
    assert conditioning.aspects is not None and conditioning.metric is not None
    grid, corners, metric = space.grid, np.array(space.corner_vertices()), conditioning.metric
    d, size, roots = grid.dimension, len(grid.points), np.array(grid.roots.cells)
    points, maps = np.zeros((size, 3)), np.zeros((len(metric.maps), 3, 3))
    points[:, :d], maps[:, :d, :d] = grid.points, metric.maps
    pairs = itertools.combinations(range(d + 1), 2)
    edges = list(pairs) if corners.shape[1] == d + 1 else [(0, 1 << axis) for axis in range(d)]
    geometry = points, np.array(edges), maps, metric.choice
    sizes, largest, is_thin = np.zeros(size), np.zeros(size, np.int32), conditioning.aspects > 1
    _measure_vertices(*geometry, np.array(grid.cells), corners, is_thin, sizes, largest)

    # Large cells come first, since their blocks hold those of the small cells beside them.
    seeds = np.flatnonzero(sizes)
    classes = np.floor(2 * np.log2(sizes.max() / sizes[seeds]) + 0.3).astype(np.int16)
    seeds = seeds[np.argsort(classes, kind="stable")].astype(np.int32)
    lists = roots, grid.inherited(np.arange(len(roots), dtype=np.int32)), corners
    stars, room = incidence(corners, size), 16 * len(corners)
    while True:
        found = np.zeros(len(seeds) + 1, np.int64), np.empty(room, np.int32), np.empty_like(seeds)
        count = _grow_blocks(*geometry, *lists, *stars, sizes, largest, seeds, *width, *found)
        if count >= 0:
            return _CellBlocks(found[0][: count + 1], found[1], found[2][:count])
        room *= 4


@compiled
def _measure_vertices(
    points: np.ndarray, edges: np.ndarray, maps: np.ndarray, choice: np.ndarray, cells: np.ndarray,
    corners: np.ndarray, is_thin: np.ndarray, sizes: np.ndarray, largest: np.ndarray,
) -> None:  # fmt: skip
    """For each vertex, the longest edge of its thin cells, and the cell that has it."""
    for cell in range(len(cells)):
        if not is_thin[cell]:
            continue
        longest, kind = 0.0, u32(choice[cell])
        for k in range(len(edges)):
            a, b, square = u32(cells[cell, edges[k, 0]]), u32(cells[cell, edges[k, 1]]), 0.0
            for i in range(3):
                along = 0.0
                for x in range(3):
                    along += maps[kind, i, x] * (points[a, x] - points[b, x])
                square += along * along
            longest = max(longest, square)
        longest = np.sqrt(longest)
        for k in range(corners.shape[1]):
            if longest > sizes[u32(corners[cell, k])]:
                sizes[u32(corners[cell, k])], largest[u32(corners[cell, k])] = longest, cell


@compiled
def _grow_blocks(
    points: np.ndarray, edges: np.ndarray, maps: np.ndarray, choice: np.ndarray, roots: np.ndarray,
    root_of: np.ndarray, corners: np.ndarray, star_starts: np.ndarray, stars: np.ndarray,
    sizes: np.ndarray, largest: np.ndarray, seeds: np.ndarray, core: float, reach: float, most: int,
    finest: float, starts: np.ndarray, listed: np.ndarray, colours: np.ndarray,
) -> int:  # fmt: skip
    """Grow a block around each seed whose own stack of cells no earlier block holds. Return their
    number, or -1 if `listed` is too short."""
    width, count = u32(corners.shape[1]), 0
    is_held, seen = np.zeros(len(points), np.bool_), np.full(len(points), -1, np.int32)
    taken, used = np.full(len(corners), -1, np.int32), np.zeros(len(corners), np.int64)
    queue, at = np.empty(most, np.int32), np.empty((most, 3))
    vectors, axes, frame = np.empty((len(edges), 3)), np.empty(3), np.empty((3, 3))
    is_long, low, high, where = np.empty(3, np.bool_), np.empty(3), np.empty(3), np.empty(3)
    for seed in seeds:
        if is_held[seed]:
            continue

        # The axes of its initial cell, longest first, by Gram–Schmidt on its edges. `frame` takes a
        # displacement to multiples of the cell's extent, or on a short axis of its diameter.
        cell, size = largest[seed], sizes[seed]
        metric, root = maps[choice[cell]], roots[root_of[cell]]
        for k in range(len(edges)):
            for i in range(3):
                vectors[k, i] = 0.0
                for x in range(3):
                    step = points[root[edges[k, 0]], x] - points[root[edges[k, 1]], x]
                    vectors[k, i] += metric[i, x] * step
        along, longest = 0, 0.0
        for a in range(3):
            extent = 0.0
            for k in range(len(edges)):
                length = np.sqrt(vectors[k, 0] ** 2 + vectors[k, 1] ** 2 + vectors[k, 2] ** 2)
                if length > extent:
                    extent = length
                    for i in range(3):
                        axes[i] = vectors[k, i] / length
            longest = max(longest, extent)
            is_long[a], exists = extent > longest / 5.1, extent > 1e-14 * longest
            along = a if exists else along
            for x in range(3):
                pulled = axes[0] * metric[0, x] + axes[1] * metric[1, x] + axes[2] * metric[2, x]
                frame[a, x] = exists * pulled / size * (longest / extent if is_long[a] else 1.0)
            for k in range(len(edges)):
                share = vectors[k, 0] * axes[0] + vectors[k, 1] * axes[1] + vectors[k, 2] * axes[2]
                for i in range(3):
                    vectors[k, i] -= share * axes[i]

        # The vertices within reach. Those whose own stacks fit in span the box from low to high.
        queue[0], seen[seed], head, tail = seed, seed, 0, 1
        at[0, :], low[:], high[:] = 0.0, 0.0, 0.0
        while head < tail:
            vertex = u32(queue[head])
            across, lengthwise, own = 0.0, 0.0, reach * min(sizes[vertex] / size, 1.0)
            for a in range(3):
                across += is_long[a] * at[head, a] ** 2
                lengthwise = max(lengthwise, (not is_long[a]) * abs(at[head, a]))
            fits = np.sqrt(across) + own <= core + reach and lengthwise + own <= _LENGTH
            if fits and not is_held[vertex] and sizes[vertex] > 0 and 2 * head < most:
                is_held[vertex] = True
                for a in range(3):
                    low[a], high[a] = (
                        min(low[a], at[head, a] - own),
                        max(high[a], at[head, a] + own),
                    )
            head += 1
            # A block ends at regular cells, and at much finer ones.
            if sizes[vertex] < finest * size:
                continue
            for s in range(star_starts[vertex], star_starts[vertex + 1]):
                for k in range(width):
                    other = u32(corners[u32(stars[u32(s)]) // width, k])
                    if seen[other] == seed or tail == most:
                        continue
                    seen[other], across, lengthwise = seed, 0.0, 0.0
                    for a in range(3):
                        where[a] = 0.0
                        for x in range(3):
                            where[a] += frame[a, x] * (points[other, x] - points[seed, x])
                        across += is_long[a] * where[a] ** 2
                        lengthwise = max(lengthwise, (not is_long[a]) * abs(where[a]))
                    if across <= (core + reach) ** 2 and lengthwise <= _LENGTH:
                        queue[tail] = other
                        at[tail, 0], at[tail, 1], at[tail, 2] = where[0], where[1], where[2]
                        tail += 1

        first = end = starts[count]
        forbidden = 0
        for k in np.argsort(at[:tail, along], kind="mergesort"):
            is_inside = True
            for a in range(3):
                is_inside &= low[a] <= at[k, a] <= high[a]
            for s in range(star_starts[queue[k]], star_starts[queue[k] + 1] * is_inside):
                around = u32(stars[u32(s)]) // width
                if taken[around] != seed:
                    if end == len(listed):
                        return -1
                    taken[around], listed[end], end = seed, around, end + 1
                    forbidden |= used[around]
        colour = 0
        while colour < _COLOURS and forbidden >> colour & 1:
            colour += 1
        if colour < _COLOURS:
            for k in range(first, end):
                used[u32(listed[k])] |= 1 << colour
            colours[count], starts[count + 1], count = colour, end, count + 1
    return count


@compiled
def _number_rows(
    chosen: np.ndarray, cell_starts: np.ndarray, cells: np.ndarray, dofs: np.ndarray,
    star_starts: np.ndarray, is_free: np.ndarray, left: np.ndarray, places: np.ndarray,
    starts: np.ndarray, members: np.ndarray, offsets: np.ndarray,
) -> int:  # fmt: skip
    """An unknown gets its row when the last of its cells is met, which keeps the rows short.
    `left` is zero before and after."""
    rows = 0
    for number, block in enumerate(chosen):
        own = cells[cell_starts[block] : cell_starts[block + 1]]
        for cell in own:
            for i in range(dofs.shape[1]):
                dof = u32(dofs[u32(cell), i])
                left[dof] += 1
                if left[dof] == star_starts[dof + 1] - star_starts[dof] and is_free[dof]:
                    members[rows], places[dof], rows = dof, rows, rows + 1
        for cell in own:
            least = rows
            for i in range(dofs.shape[1]):
                dof = u32(dofs[u32(cell), i])
                left[dof] = 0
                if places[dof] >= 0:
                    least = min(least, places[dof])
            for i in range(dofs.shape[1]):
                row = places[u32(dofs[u32(cell), i])]
                if row >= 0:
                    offsets[row + 1] = max(offsets[row + 1], row - least + 1)
        starts[number + 1] = rows
    for row in range(rows):
        offsets[row + 1] += offsets[row]
    return rows
