"""The unknowns of each block of the line smoother. All of this is on the host.

On thin cells, a function that is constant along their short direction has little energy, however
rough it is across. A block holds such functions: it is the stack of cells along that direction, a
few cells wide and several times as long as a cell is wide. Where cells are short in two directions
it is a sheet. Lengths are those of the diffusion's metric, so anisotropy is treated alike.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.forms.conditioning import Conditioning
from gpu_afem.forms.system import System
from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.topology import incidence
from gpu_afem.spaces.dof_map import DofMap
from gpu_afem.spaces.space import Space

_LENGTH = 8.0  # half of a block along a short direction, in cell diameters
_MOST_ENTRIES, _MOST_WORK = 400, 40_000  # the factors' size and work, per unknown
_LARGE_BODY = 300_000  # unknowns: up to here, each component may add that size again
_COLOURS = 63
_GRADED_FROM = 100.0  # a contrast between materials
u32 = np.uint32


class _Width(NamedTuple):
    """How wide a block is. Lengths are in diameters of the cell that it grows from."""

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
    colours: np.ndarray  # (blocks,): blocks of one colour share no cell


class _Cells(NamedTuple):
    points: np.ndarray  # (vertices, 3)
    sizes: np.ndarray  # (vertices,): the longest edge of the thin cells there, or 0
    corners: np.ndarray  # (cells, corners)
    star_starts: np.ndarray
    stars: np.ndarray


class _Axes(NamedTuple):
    """For each seed, the axes of its initial cell, longest first."""

    frames: np.ndarray
    """(seeds, 3, 3): from a displacement to multiples of the cell's extent along each axis, or on
    a short axis of its diameter."""
    is_long: np.ndarray  # (seeds, 3)
    shortest: np.ndarray  # (seeds,): the last axis that the mesh has


class Colour(NamedTuple):
    """Row k of the blocks' matrices is that of the unknown `members[k]`. Its entries up to the
    diagonal lie from `offsets[k]` to `offsets[k + 1]`."""

    starts: np.ndarray  # (blocks + 1,) int32: the first row of each
    members: np.ndarray  # (rows,) int32
    offsets: np.ndarray  # (rows + 1,) int64


@host_work
def list_blocks(system: System, dof_map: DofMap) -> tuple[list[Colour], np.ndarray]:
    """The blocks by colour, and a mask of the cells that they hold.

    A block has the free unknowns of `dof_map` whose basis functions vanish outside its cells.

    Bisection staggers the vertices of a stack, so simplices need wide blocks. Those are narrowed
    until their cost is a fixed multiple of the unknowns. They do best if they go on through much
    finer cells. That is too costly where materials of high contrast meet, since the mesh is steeply
    graded there.
    """
    is_hexahedral, size = system.space.grid.kind == "hexahedra", max(dof_map.size, 50_000)
    is_used, m = np.zeros(dof_map.cell_count, bool), system.space.components
    widths: tuple[_Width, ...] = _NARROW if is_hexahedral else _WIDE + _NARROW
    if not is_hexahedral and system.conditioning.material_contrast <= _GRADED_FROM:
        widths = _DEEP, *widths
    most_cells = math.inf  # in all blocks; in 3D a row has well over 25 entries
    if system.space.grid.kind == "tetrahedra":
        most_cells = _MOST_ENTRIES / 25 * dof_map.cell_count * size / dof_map.size
    most_entries = _MOST_ENTRIES * max(size, m * min(size, _LARGE_BODY))
    for width in widths:
        if (blocks := _cell_blocks(system.space, system.conditioning, width, most_cells)) is None:
            continue
        colours, entries, work = [], 0.0, 0.0
        for colour in _colours(blocks, dof_map, system.host_free):
            lengths = np.diff(colour.offsets).astype(float)
            entries, work = entries + lengths.sum(), work + lengths @ lengths
            if entries > most_entries or work > _MOST_WORK * m * m * size:
                break
            colours.append(colour)
        else:
            is_used[blocks.cells[: blocks.starts[-1]]] = True
            return colours, is_used
    return [], is_used


def _colours(blocks: _CellBlocks, dof_map: DofMap, is_free: np.ndarray) -> Iterator[Colour]:
    dofs, size = np.array(dof_map.cell_dofs), dof_map.size
    places, visits = np.full(size, -1, np.int32), np.zeros(size, np.int32)
    for colour in range(blocks.colours.max(initial=-1) + 1):
        chosen = np.flatnonzero(blocks.colours == colour)
        starts, members = np.zeros(len(chosen) + 1, np.int32), np.empty(size, np.int32)
        offsets = np.zeros(size + 1, np.int64)
        rows = _number_rows(
            chosen, blocks.starts, blocks.cells, dofs, dof_map.incidence.starts, is_free, visits,
            places, starts, members, offsets,
        )  # fmt: skip
        places[members[:rows]] = -1
        if rows:
            yield Colour(starts, members[:rows].copy(), offsets[: rows + 1].copy())


def _cell_blocks(
    space: Space, conditioning: Conditioning, width: _Width, most_cells: float
) -> _CellBlocks | None:
    """The cells of each block, or None if they are too many. The compiled loops get fresh arrays in
    three dimensions, so one compilation serves all."""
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
    root_cells = grid.inherited(np.arange(len(roots), dtype=np.int32))
    frames = np.empty((len(seeds), 3, 3))
    axes = _Axes(frames, np.empty((len(seeds), 3), bool), np.empty(len(seeds), np.int32))
    _find_axes(
        *geometry[:3], metric.choice[largest[seeds]], roots[root_cells[largest[seeds]]], axes
    )
    frames /= sizes[seeds, None, None]
    cells, capacity = _Cells(points, sizes, corners, *incidence(corners, size)), 16 * len(corners)
    while True:
        blocks = _CellBlocks(
            np.zeros(len(seeds) + 1, np.int64), np.empty(capacity, np.int32), np.empty_like(seeds)
        )
        if (count := _grow_blocks(cells, seeds, axes, width, blocks)) >= 0:
            return _CellBlocks(blocks.starts[: count + 1], blocks.cells, blocks.colours[:count])
        if capacity >= most_cells:
            return None
        capacity *= 4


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
def _find_axes(
    points: np.ndarray, edges: np.ndarray, maps: np.ndarray, kinds: np.ndarray, roots: np.ndarray,
    axes: _Axes,
) -> None:  # fmt: skip
    """Fill `axes` by Gram–Schmidt on the edges of the cells `roots`, in metrics `maps[kinds]`."""
    vectors, axis = np.empty((len(edges), 3)), np.zeros(3)
    for n in range(len(roots)):
        metric, root, longest = maps[kinds[n]], roots[n], 0.0
        for k in range(len(edges)):
            for i in range(3):
                vectors[k, i] = 0.0
                for x in range(3):
                    step = points[root[edges[k, 0]], x] - points[root[edges[k, 1]], x]
                    vectors[k, i] += metric[i, x] * step
        for a in range(3):
            extent = 0.0
            for k in range(len(edges)):
                length = np.sqrt(vectors[k, 0] ** 2 + vectors[k, 1] ** 2 + vectors[k, 2] ** 2)
                if length > extent:
                    extent = length
                    for i in range(3):
                        axis[i] = vectors[k, i] / length
            longest = max(longest, extent)
            axes.is_long[n, a], exists = extent > longest / 5.1, extent > 1e-14 * longest
            if exists:
                axes.shortest[n] = a
            scale = exists * (longest / extent if axes.is_long[n, a] else 1.0)
            for x in range(3):
                pulled = axis[0] * metric[0, x] + axis[1] * metric[1, x] + axis[2] * metric[2, x]
                axes.frames[n, a, x] = scale * pulled
            for k in range(len(edges)):
                projection = (
                    vectors[k, 0] * axis[0] + vectors[k, 1] * axis[1] + vectors[k, 2] * axis[2]
                )
                for i in range(3):
                    vectors[k, i] -= projection * axis[i]


@compiled
def _grow_blocks(
    cells: _Cells, seeds: np.ndarray, axes: _Axes, width: _Width, blocks: _CellBlocks
) -> int:
    """Grow a block around each seed whose own stack of cells no earlier block holds. Return the
    number of blocks, or -1 if `blocks.cells` is too short."""
    points, sizes, corners, star_starts, stars = cells
    per_cell, count, radius = u32(corners.shape[1]), 0, width.core + width.reach
    is_held, seen = np.zeros(len(points), np.bool_), np.full(len(points), -1, np.int32)
    taken, used = np.full(len(corners), -1, np.int32), np.zeros(len(corners), np.int64)
    queue, at = np.empty(width.most, np.int32), np.empty((width.most + 1, 3))
    low, high = np.empty(3), np.empty(3)

    def fits(k: int, is_long: np.ndarray, margin: float) -> bool:
        """Whether the k-th vertex of the queue lies this far within the block's reach."""
        across, lengthwise = 0.0, 0.0
        for a in range(3):
            across += is_long[a] * at[k, a] ** 2
            lengthwise = max(lengthwise, (not is_long[a]) * abs(at[k, a]))
        return np.sqrt(across) + margin <= radius and lengthwise + margin <= _LENGTH

    def search(seed: int, frame: np.ndarray, is_long: np.ndarray) -> int:
        """Queue the vertices within reach. The stacks that fit span the box from low to high."""
        queue[0], seen[seed], head, tail = seed, seed, 0, 1
        at[0, :], low[:], high[:] = 0.0, 0.0, 0.0
        while head < tail:
            vertex = u32(queue[head])
            reach = width.reach * min(sizes[vertex] / sizes[seed], 1.0)
            if (
                reach > 0
                and not is_held[vertex]
                and 2 * head < width.most
                and fits(head, is_long, reach)
            ):
                is_held[vertex] = True
                for a in range(3):
                    low[a] = min(low[a], at[head, a] - reach)
                    high[a] = max(high[a], at[head, a] + reach)
            head += 1
            if sizes[vertex] < width.finest * sizes[seed]:  # regular cells, or much finer ones
                continue
            for s in range(star_starts[vertex], star_starts[vertex + 1]):
                for k in range(per_cell):
                    other = u32(corners[u32(stars[u32(s)]) // per_cell, k])
                    if seen[other] != seed and tail < width.most:
                        seen[other], queue[tail] = seed, other
                        for a in range(3):
                            at[tail, a] = 0.0
                            for x in range(3):
                                at[tail, a] += frame[a, x] * (points[other, x] - points[seed, x])
                        tail += fits(tail, is_long, 0.0)
        return tail

    for n, seed in enumerate(seeds):
        if is_held[seed]:
            continue
        queued = search(seed, axes.frames[n], axes.is_long[n])
        end = blocks.starts[count]
        forbidden = 0
        for k in np.argsort(at[:queued, axes.shortest[n]], kind="mergesort"):
            is_inside = True
            for a in range(3):
                is_inside &= low[a] <= at[k, a] <= high[a]
            for s in range(star_starts[queue[k]], star_starts[queue[k] + 1] * is_inside):
                cell = u32(stars[u32(s)]) // per_cell
                if taken[cell] != seed:
                    if end == len(blocks.cells):
                        return -1
                    taken[cell], blocks.cells[end], end = seed, cell, end + 1
                    forbidden |= used[cell]
        colour = 0
        while colour < _COLOURS and forbidden >> colour & 1:
            colour += 1
        if colour < _COLOURS:
            for k in range(blocks.starts[count], end):
                used[u32(blocks.cells[k])] |= 1 << colour
            blocks.colours[count], blocks.starts[count + 1], count = colour, end, count + 1
    return count


@compiled
def _number_rows(
    chosen: np.ndarray, cell_starts: np.ndarray, cells: np.ndarray, dofs: np.ndarray,
    star_starts: np.ndarray, is_free: np.ndarray, visits: np.ndarray, places: np.ndarray,
    starts: np.ndarray, members: np.ndarray, offsets: np.ndarray,
) -> int:  # fmt: skip
    """Number the rows of the chosen blocks, and return their count. An unknown gets its row at the
    last of its cells, which keeps the rows short. `visits` is zero before and after."""
    rows = 0
    for number, block in enumerate(chosen):
        block_cells = cells[cell_starts[block] : cell_starts[block + 1]]
        for cell in block_cells:
            for i in range(dofs.shape[1]):
                dof = u32(dofs[u32(cell), i])
                visits[dof] += 1
                if visits[dof] == star_starts[dof + 1] - star_starts[dof] and is_free[dof]:
                    members[rows], places[dof], rows = dof, rows, rows + 1
        for cell in block_cells:
            least = rows
            for i in range(dofs.shape[1]):
                dof = u32(dofs[u32(cell), i])
                visits[dof] = 0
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
