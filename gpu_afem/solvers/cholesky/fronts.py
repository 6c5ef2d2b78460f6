"""The dense blocks of a Cholesky factor, for a matrix that is a sum over elements.

A *front* eliminates k unknowns, its pivots. They are coupled to l later ones, its border. Its
*panel* is the (k + l) × k block of the factor, and its *update* the l × l Schur complement that it
hands to its parent. An element is added to the first front that eliminates one of its unknowns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.topology import incidence
from gpu_afem.solvers.cholesky.dissection import Tree


class Fronts(NamedTuple):
    """All arrays are on the host. An unknown's *rank* is its place in the order of elimination."""

    entries: np.ndarray  # (unknowns,): the entry of a vector that has each rank
    children: np.ndarray  # (fronts, 2): -1 where there is none
    depths: np.ndarray  # (fronts,): 0 for the root
    pivots: np.ndarray  # (fronts,): k
    starts: np.ndarray  # (fronts + 1,): in `rows` and `in_parent`
    rows: np.ndarray  # the ranks of each front's pivots and border, increasing
    in_parent: np.ndarray  # for those of the border: the row that each is in the parent
    offsets: np.ndarray  # (fronts + 1,): of the panels in the factor
    ranks: np.ndarray  # (elements, n): of their entries, or -1 for a fixed one
    element_starts: np.ndarray  # in `elements`, by front; the last group has no free entry
    elements: np.ndarray  # those of each front

    @classmethod
    def of(cls, tree: Tree, element_entries: np.ndarray, is_free: np.ndarray) -> Fronts:
        """Each node of the tree stands for as many entries in a row as `is_free` has for it."""
        count, free = len(tree.parents), np.flatnonzero(is_free)
        owners = np.repeat(tree.owners, len(is_free) // len(tree.owners))
        entries = free[np.argsort(owners[free], kind="stable")]
        ranks = np.full(len(is_free), -1, np.int32)
        ranks[entries] = np.arange(len(entries))
        ranks, pivots = ranks[element_entries], np.bincount(owners[free], minlength=count)
        homes = np.where(is_free, owners, count)[element_entries.T.copy()].min(
            axis=0, initial=count
        )
        element_starts, elements = incidence(homes.astype(np.int32)[:, None], count + 1)
        children, depths, starts, rows, in_parent = _borders(
            tree.parents, pivots, ranks, element_starts, elements
        )
        offsets = np.append(0, np.cumsum(np.diff(starts) * pivots))
        lists = starts, rows, in_parent, offsets, ranks, element_starts, elements
        return cls(entries, children, depths, pivots, *lists)

    @property
    def factor_size(self) -> int:
        """How many numbers the factor has."""
        return int(self.offsets[-1])

    @property
    def operations(self) -> float:
        """How many floating-point operations the elimination takes."""
        k, border = self.pivots.astype(float), np.diff(self.starts) - self.pivots
        return float((k * (2 / 3 * k * k + k * border + border * border)).sum())


def _borders(
    parents: np.ndarray, pivots: np.ndarray, ranks: np.ndarray, element_starts: np.ndarray,
    elements: np.ndarray,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """The children, depths, starts, rows and `in_parent` of the fronts."""
    count, size = len(parents), int(pivots.sum())
    children, depths = np.full((count, 2), -1), np.zeros(count, np.int64)
    _link(parents, children, depths)
    starts, rows = np.zeros(count + 1, np.int64), np.empty(8 * size, np.int32)
    seen_by, done = np.full(size, -1, np.int32), 0
    lists = np.append(0, np.cumsum(pivots)), children, ranks, element_starts, elements
    while (done := _list_rows(done, *lists, seen_by, starts, rows)) < count:
        rows = np.concatenate([rows, np.empty_like(rows)])
    shifts = np.repeat(np.arange(count) * size, np.diff(starts))  # one sort serves all fronts
    rows = (np.sort(rows[: starts[-1]] + shifts) - shifts).astype(np.int32)
    in_parent = np.zeros_like(rows)
    _find_in_parents(parents, pivots, starts, rows, in_parent)
    return children, depths, starts, rows, in_parent


@compiled
def _link(parents: np.ndarray, children: np.ndarray, depths: np.ndarray) -> None:
    for front in range(len(parents) - 2, -1, -1):
        parent = parents[front]
        children[parent, int(children[parent, 0] >= 0)] = front
        depths[front] = depths[parent] + 1


@compiled
def _list_rows(
    done: int, first_ranks: np.ndarray, children: np.ndarray, ranks: np.ndarray,
    element_starts: np.ndarray, elements: np.ndarray, seen_by: np.ndarray, starts: np.ndarray,
    rows: np.ndarray,
) -> int:  # fmt: skip
    """A front's border has the later unknowns of its elements and of its children's borders. Go on
    after the fronts that are `done`, while `rows` has room, and return how many are done then."""
    for front in range(done, len(children)):
        end, last = starts[front], first_ranks[front + 1]
        if len(rows) < end + len(seen_by):
            return front
        for rank in range(first_ranks[front], last):
            rows[end], end = rank, end + 1
        for element in elements[element_starts[front] : element_starts[front + 1]]:
            for rank in ranks[element]:
                if rank >= last and seen_by[rank] != front:
                    seen_by[rank], rows[end], end = front, rank, end + 1
        for child in children[front]:
            for k in range(starts[child], starts[child + 1] if child >= 0 else 0):
                if rows[k] >= last and seen_by[rows[k]] != front:
                    seen_by[rows[k]], rows[end], end = front, rows[k], end + 1
        starts[front + 1] = end
    return len(children)


@compiled
def _find_in_parents(
    parents: np.ndarray, pivots: np.ndarray, starts: np.ndarray, rows: np.ndarray,
    in_parent: np.ndarray,
) -> None:  # fmt: skip
    for front in range(len(parents) - 1):
        row = origin = starts[parents[front]]
        for k in range(starts[front] + pivots[front], starts[front + 1]):
            while rows[row] != rows[k]:
                row += 1
            in_parent[k] = row - origin
