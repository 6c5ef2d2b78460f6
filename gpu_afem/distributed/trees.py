"""The trees of bisections below the cells of the base mesh.

A mesh lists the leaves of each tree in order, so their depths tell its whole shape. Ranks send each
other pruned trees in that form. The receiver unites them, and refines the base mesh to match.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.grid import Grid, Refinement

_FIRST_ROOT = 2  # nodes 0 and 1 stand for all that lies below a leaf


class Trees(NamedTuple):
    starts: np.ndarray  # (trees + 1,) int32: the first leaf of each
    depths: np.ndarray  # (leaves,) int16

    @classmethod
    def below(cls, coarse: Grid, fine: Grid, starts: np.ndarray) -> Trees:
        """A tree for each coarse cell, whose descendants begin at `starts`."""
        depths = fine.generations - np.repeat(coarse.generations, np.diff(starts))
        return cls(starts.astype(np.int32), depths)

    def merged(self, weights: np.ndarray, limit: float) -> tuple[Trees, np.ndarray]:
        """Make a leaf of each largest subtree that weighs at most `limit`. Also return the first of
        the old leaves in each new one."""
        firsts, depths = np.empty(len(weights), np.int32), np.empty_like(self.depths)
        count = _merge(*self, weights.astype(float), float(limit), firsts, depths)
        starts = np.searchsorted(firsts[:count], self.starts).astype(np.int32)
        return Trees(starts, depths[:count].copy()), firsts[:count]


class Branches(NamedTuple):
    """Some cells of a mesh, as leaves of the least trees that have them."""

    roots: np.ndarray  # (trees,): their cells in the base mesh
    trees: Trees
    is_chosen: np.ndarray  # (leaves,)

    @classmethod
    def to(cls, cells: np.ndarray, whole: Trees) -> Branches:
        is_chosen = np.zeros(len(whole.depths), bool)
        is_chosen[cells] = True
        (starts, depths), firsts = whole.merged(is_chosen, 0)
        is_used = np.logical_or.reduceat(is_chosen := is_chosen[firsts], starts[:-1])
        is_below = np.repeat(is_used, sizes := np.diff(starts))
        starts = np.append(0, sizes[is_used].cumsum()).astype(np.int32)
        return cls(np.flatnonzero(is_used), Trees(starts, depths[is_below]), is_chosen[is_below])


def grown(
    base: Grid, wanted: Sequence[Branches], bisect: Callable[[Grid, np.ndarray], Refinement]
) -> tuple[Grid, np.ndarray, list[np.ndarray]]:
    """The coarsest refinement of `base` that has the chosen cells of all `wanted`. Also return the
    first descendant of each base cell, and the numbers that the chosen cells have there.

    The deepest branches grow first, while the mesh is small, so the passes cost O(cells) together.
    """
    count = _FIRST_ROOT + len(base.cells) + len(base.cells) % 2  # siblings begin at even numbers
    children = np.zeros(count + 2 * sum(len(own.is_chosen) for own in wanted), np.int32)
    chosen = []
    for roots, trees, is_chosen in wanted:
        leaves, roots = np.empty(len(is_chosen), np.int32), (_FIRST_ROOT + roots).astype(np.int32)
        count = _walk(roots, *trees, children, count, leaves)
        chosen.append(leaves[is_chosen])
    _measure_heights(children, heights := np.zeros(count, np.int16))

    grid, starts = base, np.arange(len(base.cells) + 1, dtype=np.int32)
    nodes = _FIRST_ROOT + starts[:-1]
    for height in range(heights.max(), 0, -1):
        if (marked := heights.take(nodes) >= height).any():
            step = bisect(grid, marked)
            leaves = np.empty(len(step.fine.cells), np.int32)
            _walk(nodes, *Trees.below(grid, step.fine, step.child_starts), children, 0, leaves)
            grid, starts, nodes = step.fine, step.child_starts[starts], leaves
    cells = np.full(count, -1, np.int32)
    cells[nodes] = np.arange(len(nodes), dtype=np.int32)
    found = [cells.take(leaves) for leaves in chosen]
    if any(own.min(initial=0) < 0 for own in found):
        raise RuntimeError("two ranks have bisected a cell differently")
    return grid, starts, found


@compiled
def _merge(
    starts: np.ndarray, depths: np.ndarray, weights: np.ndarray, limit: float, firsts: np.ndarray,
    new_depths: np.ndarray,
) -> int:  # fmt: skip
    """The finished subtrees lie on a stack. Two of one depth on its top are siblings."""
    count, most = 0, depths.max() + 2
    stack, sums = np.empty(most, np.int64), np.empty(most)
    for tree in range(len(starts) - 1):
        top = 0
        for leaf in range(starts[tree], starts[tree + 1]):
            depth, weight = depths[leaf], weights[leaf]
            firsts[count], new_depths[count] = leaf, depth
            count += 1
            while top and stack[top - 1] == depth:
                top -= 1
                depth, weight = depth - 1, weight + sums[top]
                if weight <= limit:  # so each of the two is one leaf already
                    count -= 1
                    new_depths[count - 1] = depth
            stack[top], sums[top] = depth, weight
            top += 1
    return count


@compiled
def _walk(
    roots: np.ndarray, starts: np.ndarray, depths: np.ndarray, children: np.ndarray, count: int,
    leaves: np.ndarray,
) -> int:  # fmt: skip
    """Find the node of each leaf. `children` has each node's first child, or 0, and the second is
    the next node. Missing nodes are numbered from `count` on, unless that is 0."""
    path = np.empty(depths.max() + 1, np.int32)
    for tree in range(len(roots)):
        depth, path[0] = 0, roots[tree]
        for leaf in range(starts[tree], starts[tree + 1]):
            while depth < depths[leaf]:
                if count and not children[path[depth]]:
                    children[path[depth]] = count
                    count += 2
                path[depth + 1] = children[path[depth]]
                depth += 1
            leaves[leaf] = path[depth]
            while depth and path[depth] % 2:
                depth -= 1
            path[depth] += 1
    return count


@compiled
def _measure_heights(children: np.ndarray, heights: np.ndarray) -> None:
    """The most bisections that lie below each node. Children have higher numbers than it."""
    for node in range(len(heights) - 1, -1, -1):
        child = children[node]
        if child:
            heights[node] = 1 + max(heights[child], heights[child + 1])
