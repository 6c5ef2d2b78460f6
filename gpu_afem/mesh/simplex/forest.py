"""The cells of a recursive bisection while they are cut, and the way into and out of that form.

A first child takes its parent's place, and a second one goes to a *plot*: a range of spare cells,
points and nodes that one thread fills. So the arrays have gaps, which are closed at the end.

While parts of the mesh are cut side by side, a facet between two of them is a *seam*. It counts as
a facet of the boundary, with a number after the true ones.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_afem.backend.host import parts_of, side_by_side
from gpu_afem.mesh.compiled import compiled, constant
from gpu_afem.mesh.grid import CutTree, Grid, Refinement
from gpu_afem.mesh.simplex.fine_cells import FineCells

u32 = np.uint32


class Plot(NamedTuple):
    """The cells, points and nodes from `first` to `end`. They are in use up to `used`."""

    first: tuple[int, ...]
    used: tuple[int, ...]
    end: tuple[int, ...]

    @classmethod
    def after(cls, first: tuple[int, ...], room: int, by_length: bool) -> Plot:
        """With room for so many cells. Its first node stands for a cell that is not cut."""
        cell, point, node = first
        end = cell + room, point + room, node + 1 + 2 * room * by_length
        return cls(first, (cell, point, node + 1), end)


class Forest(NamedTuple):
    cells: np.ndarray
    neighbours: np.ndarray
    generations: np.ndarray
    demand: np.ndarray  # see `rules.Demands`
    following: np.ndarray  # links the descendants of each old cell, in the order of their tree
    longest: np.ndarray  # 4 i + j for the local ends i < j of the longest edge; 0 until needed
    nodes: np.ndarray  # in `tree`
    seams: np.ndarray  # (…, 2): the slot that each had, and the one that it has now
    points: np.ndarray
    parents: np.ndarray  # of every point, though only the new ones have any
    tree: np.ndarray  # as `CutTree.children`, but with a root in each plot

    @classmethod
    def of(
        cls, grid: Grid, states: np.ndarray, parts: list[tuple[int, int]], plots: list[Plot],
        by_length: bool,
    ) -> tuple[Forest, list[slice]]:  # fmt: skip
        """The forest, and where each part's seams lie. Its cells start at the root of its plot."""
        (cells, points, nodes), d = plots[-1].end, grid.dimension
        forest = cls(
            cells=np.empty((cells, d + 1), np.int32),
            neighbours=np.empty((cells, d + 1), np.int32),
            generations=np.empty(cells, np.int16),
            demand=np.empty(cells, np.int32),
            following=np.empty(cells, np.int32),
            longest=np.empty(cells * by_length, np.int8),
            nodes=np.empty(cells * by_length, np.int32),
            seams=np.empty((grid.cells.size, 2), np.int32),
            points=np.empty((points, d)),
            parents=np.empty((points, 2), np.int32),
            tree=np.empty((nodes, 12), np.int32),
        )
        forest.tree[[plot.first[2] for plot in plots]] = 0
        old = grid.cells, grid.neighbours, grid.generations, states, grid.points
        shared = len(grid.boundary_slots), *old, *forest[:9]
        calls = [
            (constant(d + 1), *part, plot.first[2], *shared)
            for part, plot in zip(parts, plots, strict=False)
        ]
        return forest, [slice(*ends) for ends in side_by_side(_copy_in, calls)]

    def sew(self, grid: Grid, seams: list[slice]) -> None:
        """Make neighbours of the two sides of each seam again."""
        old, now = np.concatenate([self.seams[own] for own in seams]).T
        self.neighbours.put(now, now[np.searchsorted(old, grid.neighbours.take(old))])

    def grown(self, end: tuple[int, ...]) -> Forest:
        """With so many cells, points and nodes."""
        sizes = *[end[0]] * 7, 0, end[1], end[1], end[2]
        kept = self._replace(seams=self.seams[:0])
        return Forest._make(
            np.concatenate([a, np.empty((size - len(a), *a.shape[1:]), a.dtype)]) if len(a) else a
            for a, size in zip(kept, sizes, strict=True)
        )

    def refinement(self, grid: Grid, plots: list[Plot]) -> Refinement:
        """This uses up the forest."""
        by_length, (tree, nodes) = len(self.nodes) > 0, self._joined_tree(plots)
        vertices, parents = self._close_up_points(len(grid.points), plots)
        starts, order, ranges = self._families(len(grid.cells))
        fine, leaves = FineCells(grid, len(order)), np.empty(len(order) * by_length, np.int32)
        cells, neighbours, generations, boundary = fine.arrays
        numbers = len(grid.points), order, self.demand, vertices, nodes
        arrays = *self[:3], self.nodes, cells, neighbours, generations, leaves
        calls = [
            (constant(cells.shape[1]), *own, *numbers, *arrays, np.empty_like(boundary))
            for own in ranges
        ]
        counts = side_by_side(_copy_out, calls)
        lists = [call[-1][:count] for call, count in zip(calls, counts, strict=True)]
        facets = len(np.concatenate(lists, out=boundary[: sum(map(len, lists))]))
        neighbours.put(boundary[:facets, 0], np.arange(-1, -1 - facets, -1, dtype=np.int32))
        found = fine.refinement(facets, self.points, starts, parents, by_length)
        return replace(found, cuts=CutTree(tree, leaves)) if by_length else found

    def _close_up_points(self, old: int, plots: list[Plot]) -> tuple[np.ndarray, np.ndarray]:
        """The final number of each new vertex, and the parents in those numbers."""
        vertices, end = np.empty(len(self.points), np.int32), old
        for plot in plots:
            own, start = slice(plot.first[1], plot.used[1]), end
            end += own.stop - own.start
            vertices[own] = np.arange(start, end, dtype=np.int32)
            self.points[start:end], self.parents[start:end] = self.points[own], self.parents[own]
        self.points.resize((end, self.points.shape[1]), refcheck=False)  # shrinks without a copy
        parents = self.parents[old:end].copy()
        _renumber(old, vertices, parents.reshape(-1))
        return vertices, parents

    def _joined_tree(self, plots: list[Plot]) -> tuple[np.ndarray, np.ndarray]:
        """One tree for all plots, and each node's number in it."""
        ranges = np.array([(plot.first[2], plot.used[2]) for plot in plots])
        tree = np.zeros((np.diff(ranges).sum(), 12), np.int32)
        numbers = np.empty(len(self.tree), np.int32)
        return tree[: _join_trees(ranges, self.tree, numbers, tree)], numbers

    def _families(self, old: int) -> tuple[np.ndarray, np.ndarray, list[tuple[int, int]]]:
        """Each old cell's first child; the cells in their final order; and a range of that for each
        thread. `demand` gets each cell's final number."""
        parts = parts_of(old)
        sizes = side_by_side(_count_children, [(*part, self.following) for part in parts])
        firsts = [0, *itertools.accumulate(sizes)]
        starts, order = np.full(old + 1, firsts[-1], np.int32), np.empty(firsts[-1], np.int32)
        shared = self.following, starts, order, self.demand
        side_by_side(
            _list_children, [(*p, n, *shared) for p, n in zip(parts, firsts, strict=False)]
        )
        return starts, order, list(itertools.pairwise(firsts))


@compiled
def _copy_in(
    corners: tuple[int, ...], first: int, last: int, root: int, facets: int,
    old_cells: np.ndarray, old_neighbours: np.ndarray, old_generations: np.ndarray,
    states: np.ndarray, old_points: np.ndarray, cells: np.ndarray, neighbours: np.ndarray,
    generations: np.ndarray, demand: np.ndarray, following: np.ndarray, longest: np.ndarray,
    nodes: np.ndarray, seams: np.ndarray, points: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Copy a part, and give the range of its seams."""
    width, count, seam = len(corners), len(old_points), first * len(corners)
    for k in range(count * first // len(states), count * last // len(states)):
        for x in range(width - 1):
            points[u32(k), x] = old_points[u32(k), x]
    for number in range(first, last):
        cell = u32(number)
        for i in range(width):
            cells[cell, i], slot = old_cells[cell, i], old_neighbours[cell, i]
            neighbours[cell, i] = slot
            if (slot >= last * width) | (u32(slot) < first * width):
                seams[seam, 0] = seams[seam, 1] = number * width + i
                neighbours[cell, i], seam = -1 - facets - seam, seam + 1
        generations[cell], demand[cell], following[cell] = old_generations[cell], states[cell], -1
    longest[first:last], nodes[first:last] = 0, root
    return first * width, seam


@compiled
def _renumber(old: int, vertices: np.ndarray, numbers: np.ndarray) -> None:
    for k in range(len(numbers)):
        numbers[k] = vertices[u32(numbers[k])] if numbers[k] >= old else numbers[k]


@compiled
def _join_trees(
    ranges: np.ndarray, trees: np.ndarray, numbers: np.ndarray, tree: np.ndarray
) -> int:
    """Give the same sequence of cuts the same number in all plots, and count those numbers."""
    count = 1
    for plot in range(len(ranges)):
        numbers[ranges[plot, 0]] = 0
        for node in range(ranges[plot, 0], ranges[plot, 1]):  # children follow their parents
            for edge in range(trees.shape[1]):
                child, own = trees[node, edge], numbers[node]
                if child > 0 and tree[own, edge] == 0:
                    tree[own, edge] = count
                    count += 2
                if child > 0:
                    numbers[child], numbers[child + 1] = tree[own, edge], tree[own, edge] + 1
    return count


@compiled
def _count_children(first: int, last: int, following: np.ndarray) -> int:
    count = last - first
    for family in range(first, last):
        cell = following[u32(family)]
        while cell >= 0:
            cell, count = following[u32(cell)], count + 1
    return count


@compiled
def _list_children(
    first: int, last: int, count: int, following: np.ndarray, child_starts: np.ndarray,
    order: np.ndarray, positions: np.ndarray,
) -> None:  # fmt: skip
    for family in range(first, last):
        child_starts[u32(family)], cell = count, family
        while cell >= 0:
            order[u32(count)], positions[u32(cell)] = cell, count
            cell, count = following[u32(cell)], count + 1


@compiled
def _copy_out(
    corners: tuple[int, ...], first: int, last: int, old: int, order: np.ndarray,
    positions: np.ndarray, vertices: np.ndarray, node_numbers: np.ndarray, cells: np.ndarray,
    neighbours: np.ndarray, generations: np.ndarray, nodes: np.ndarray, fine_cells: np.ndarray,
    fine_neighbours: np.ndarray, fine_generations: np.ndarray, leaves: np.ndarray,
    boundary: np.ndarray,
) -> int:  # fmt: skip
    """Copy these fine cells. List each boundary facet's slot and coarse number, and count them."""
    width, facets = len(corners), 0
    for number in range(first, last):
        new, cell = u32(number), u32(order[u32(number)])
        fine_generations[new] = generations[cell]
        if len(leaves):
            leaves[new] = node_numbers[u32(nodes[cell])]
        for i in range(width):
            vertex, neighbour = cells[cell, i], neighbours[cell, i]
            renumbered = vertices[u32(max(vertex, old - 1))]
            fine_cells[new, i] = renumbered if vertex >= old else vertex
            if neighbour >= 0:
                other = u32(neighbour) // u32(width)
                fine_neighbours[new, i] = neighbour + (positions[other] - np.int64(other)) * width
            else:
                boundary[facets, 0], boundary[facets, 1] = number * width + i, -1 - neighbour
                facets += 1
    return facets
