"""Nested dissection: a separator cuts the unknowns in halves, and each half is cut again.

Each separator, and each part that is not cut further, becomes one front. The fronts form a binary
tree, and are numbered so that each subtree is a range that ends with its root.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.mesh.compiled import compiled, read_only
from gpu_afem.spaces.space import Space

_LEAF = 40  # unknowns that are not cut further, at least
_LEAST_RUNS = 4  # of a part, on average; with fewer, METIS may meet an empty one
_IMBALANCE = 100  # per mille, that METIS may trade for a smaller separator
_LONGEST_RUN = 192  # cells that METIS sees as one, on average
u32 = np.uint32


class Tree(NamedTuple):
    owners: np.ndarray  # (nodes,): the front that eliminates each node
    parents: np.ndarray  # (fronts,): -1 for the root


def dissect_cells(space: Space) -> Tree:
    """Put the cells in a row, and cut that repeatedly where few nodes have cells on both sides.

    Refinement keeps the descendants of any cell together. So METIS need only order short runs of
    cells, which spares nearly all its time on a large level.
    """
    runs = _runs(space, run_length(space))
    parts = _parts(runs, space.corner_vertices(), space.grid.dimension, space.size // _LEAF)
    places = np.empty(space.cell_count, np.int32)
    places[np.argsort(parts[runs], kind="stable")] = np.arange(space.cell_count)
    spans = _spans(space, places)
    cuts = np.empty((2 * len(spans) + 1, 3), int)
    count = _cut_row(spans, space.cell_count, _LEAF // space.components, cuts)
    return _tree(spans[:, 2], cuts[:count])


def run_length(space: Space) -> int:
    """About how many cells METIS sees as one."""
    return min(max(space.cell_count // (2 * len(space.grid.roots.cells)), 1), _LONGEST_RUN)


def dissect_graph(graph: Any) -> Tree:
    """For the symmetric pattern of a SciPy matrix in compressed rows."""
    size = graph.shape[0]
    order, cuts = np.arange(size, dtype=np.int32), np.empty((size + 1, 3), int)
    count = _dissect(graph.indptr.astype(np.int32), graph.indices.astype(np.int32), order, cuts)
    return _tree(order, cuts[:count])


def _tree(order: np.ndarray, cuts: np.ndarray) -> Tree:
    """A row of `cuts` has the range of `order` that a front eliminates, and its parent. The ranges
    run from the last to the first."""
    first, last, parents = cuts[::-1].T
    owners = np.empty(len(order), np.int64)
    owners[order] = np.repeat(np.arange(len(cuts)), last - first)
    return Tree(owners, np.where(parents < 0, -1, len(cuts) - 1 - parents))


def _spans(space: Space, places: np.ndarray) -> np.ndarray:
    """(nodes, 3): the first and the last of the places of each node's cells, and the node."""
    spans = np.empty((space.size // space.components, 3), np.int32)
    _fill_spans(read_only(space.cell_dofs), places, spans)
    return spans


def _runs(space: Space, length: int) -> np.ndarray:
    """Each cell's run. Among each `length` cells, one ends where the fewest nodes lie across. One
    also ends with each initial cell, since the next may lie anywhere."""
    count = space.cell_count
    first, last, _ = _spans(space, np.arange(count, dtype=np.int32)).T
    begun, ended = np.bincount(first, minlength=count), np.bincount(last, minlength=count)
    across = np.cumsum(begun - ended)[: (count - 1) // length * length].reshape(-1, length)
    ends = across.argmin(axis=1) + length * np.arange(len(across))
    begins = np.zeros(count, bool)
    begins[ends + 1] = begins[space.grid.root_starts[:-1]] = True
    return np.cumsum(begins) - 1


def _parts(runs: np.ndarray, corners: np.ndarray, dimension: int, most: int) -> np.ndarray:
    """Each run's part. The bits of its number, from the highest, name its half at each cut."""
    sizes = np.bincount(runs)
    count = 2 ** int(math.log2(max(min(most, len(sizes) / _LEAST_RUNS), 1)))
    if count == 1:
        return np.zeros(len(sizes), np.int64)
    import pymetis
    from scipy.sparse import csr_array

    starts = corners.shape[1] * np.append(0, np.cumsum(sizes))
    touches = csr_array((np.ones(corners.size, bool), corners.ravel(), starts)).tocsc()
    touches.sum_duplicates()
    graph = (touches := touches.astype(np.int32)).tocsr() @ touches.T
    graph.setdiag(0)
    graph.data = np.maximum(graph.data - dimension + 1, 0)  # about the facets between two runs
    graph.eliminate_zeros()
    index = pymetis.zero_copy_dtype()
    parts = pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index)),
        eweights=graph.data.astype(index),
        recursive=True,
        options=pymetis.Options(ufactor=_IMBALANCE, seed=0),
    )
    return np.array(parts.vertex_part, np.int64)


@compiled
def _fill_spans(cell_nodes: np.ndarray, places: np.ndarray, spans: np.ndarray) -> None:
    for node in range(len(spans)):
        spans[node, 0], spans[node, 1], spans[node, 2] = len(places) - 1, 0, node
    for cell in range(len(places)):
        for k in range(cell_nodes.shape[1]):
            row = u32(cell_nodes[cell, k])
            spans[row, 0] = min(spans[row, 0], places[cell])
            spans[row, 1] = max(spans[row, 1], places[cell])


@compiled
def _cut_row(spans: np.ndarray, cells: int, leaf: int, cuts: np.ndarray) -> int:
    """Reorder `spans` so that each part precedes its separator, and return the number of `cuts`.

    A cut minimises the separator's nodes over the product of those in the two halves.
    """
    beginning, ending = np.empty(cells, np.int32), np.empty(cells, np.int32)
    moved, ends, count = np.empty_like(spans), np.empty(3, np.uint32), 0
    parts = [(0, len(spans), 0, cells, -1)]
    while len(parts):
        first, last, low, high, parent = parts.pop()
        size, least, at, lefts, rights = last - first, np.inf, 0, 0, 0
        if size > leaf:
            beginning[low:high], ending[low:high] = 0, 0
            for k in range(first, last):
                beginning[u32(spans[k, 0])] += 1
                ending[u32(spans[k, 1])] += 1
            left, right = 0, size
            for cell in range(low, high - 1):
                left, right = left + ending[u32(cell)], right - beginning[u32(cell)]
                if size - left - right + 1 < least * (left * right):
                    least = (size - left - right + 1) / (left * right)
                    at, lefts, rights = cell + 1, left, right
        cuts[count, 0], cuts[count, 1], cuts[count, 2] = first + lefts + rights, last, parent
        if at:
            ends[0], ends[1], ends[2] = first, first + lefts, first + lefts + rights
            for k in range(first, last):
                side = 0 if spans[k, 1] < at else 1 if spans[k, 0] >= at else 2
                for column in range(3):
                    moved[ends[side], column] = spans[u32(k), column]
                ends[side] += 1
            for k in range(first, last):
                for column in range(3):
                    spans[u32(k), column] = moved[u32(k), column]
            parts.append((first, first + lefts, low, at, count))
            parts.append((first + lefts, first + lefts + rights, at, high, count))
        count += 1
    return count


@compiled
def _dissect(starts: np.ndarray, columns: np.ndarray, order: np.ndarray, cuts: np.ndarray) -> int:
    """Reorder `order` so that each part precedes its separator, and return the number of `cuts`.

    A separator is the middle level of a breadth-first search from a far end of its part.
    """
    size, count = len(order), 0
    levels, queue = np.full(size, -2, np.int32), np.empty(size, np.int32)
    parts = [(0, size, -1)]
    while len(parts):
        first, last, parent = parts.pop()
        length = last - first
        if length <= _LEAF:
            cuts[count, 0], cuts[count, 1], cuts[count, 2] = first, last, parent
            count += 1
            continue
        start = order[first]
        for _ in range(2):  # the first search finds the far end
            for k in range(first, last):
                levels[order[k]] = -1
            queue[0], levels[start], head, tail, unseen = start, 0, 0, 1, first
            while head < length:
                if head == tail:  # the part is not connected
                    while levels[order[unseen]] != -1:
                        unseen += 1
                    queue[tail], levels[order[unseen]] = order[unseen], levels[queue[tail - 1]] + 2
                    tail += 1
                node, head = queue[head], head + 1
                for k in range(starts[node], starts[node + 1]):
                    if levels[columns[k]] == -1:
                        queue[tail], levels[columns[k]] = columns[k], levels[node] + 1
                        tail += 1
            start = queue[length - 1]
        middle, at = levels[queue[length // 2]], first
        for node in queue[:length]:  # nodes of the middle level that lead nowhere go to one half
            if levels[node] == middle:
                leads_on = middle == levels[start]
                for k in range(starts[node], starts[node + 1]):
                    leads_on |= levels[columns[k]] > middle
                levels[node] -= not leads_on
        for side in (-1, 1, 0):
            begin = at
            for node in queue[:length]:
                if np.sign(levels[node] - middle) == side:
                    order[at], at = node, at + 1
            if side and at > begin:
                parts.append((begin, at, count))
        for node in queue[:length]:
            levels[node] = -2
        cuts[count, 0], cuts[count, 1], cuts[count, 2] = begin, last, parent
        count += 1
    return count
