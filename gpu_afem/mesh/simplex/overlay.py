"""The coarsest common refinement of two refinements of one mesh."""

from __future__ import annotations

import numpy as np

from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.grid import Grid, Roots
from gpu_afem.mesh.simplex.grid import SimplexGrid
from gpu_afem.mesh.simplex.recursion import meet_demands


def overlay_by_trees(one: SimplexGrid, other: SimplexGrid) -> Grid | None:
    """None unless both lie in one forest of bisections."""
    first, second = (other, one) if other.by_length > one.by_length else (one, other)
    if not (_have_same_roots(one.roots, other.roots) and _has_trees(one) and _has_trees(other)):
        return None
    found = _by_trees(first, second)
    if first.by_length and not np.isin(_as_bytes(second.points), _as_bytes(found.points)).all():
        return None
    return found


def _has_trees(grid: Grid) -> bool:
    """`ready_for` leaves generations that are no depths."""
    return bool(np.add.reduceat(np.ldexp(1.0, -_depths(grid)), grid.root_starts[:-1]).min() > 0.9)


def _by_trees(one: SimplexGrid, other: SimplexGrid) -> Grid:
    """Refine `one` by the bisection trees of `other`, which serve as its demands."""
    bisections = len(other.cells) - len(one.roots.cells)
    children = np.zeros((bisections + 1 + len(one.roots.cells), 2), np.int32)
    _grow_trees(_depths(other), other.root_starts, children)
    states = np.empty(len(one.cells), np.int32)
    _follow_trees(_depths(one), one.root_starts, children, states)
    cuts = 1 + bisections // (int(np.count_nonzero(states)) or 1)
    return meet_demands(one, states, children, cuts, one.by_length).fine


def _have_same_roots(one: Roots, other: Roots) -> bool:
    return np.array_equal(one.cells, other.cells) and np.array_equal(
        one.generations, other.generations
    )


def _as_bytes(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}").ravel()


def _depths(grid: Grid) -> np.ndarray:
    """Leaves stand in tree order, so their depths alone spell out the trees."""
    return grid.generations - grid.inherited(grid.roots.generations)


@compiled
def _grow_trees(depths: np.ndarray, root_starts: np.ndarray, children: np.ndarray) -> None:
    """Give each bisected cell a state. The state of root r is kept in `children[-1 - r, 0]`."""
    states = 1
    for root in range(len(root_starts) - 1):
        pending = [(len(children) - 1 - root, 0, 0)]  # parent's state, side, depth
        for leaf in range(root_starts[root], root_starts[root + 1]):
            parent, side, depth = pending.pop()
            while depth < depths[leaf]:
                children[parent, side] = states
                parent, side, depth = states, 0, depth + 1
                pending.append((parent, 1, depth))
                states += 1


@compiled
def _follow_trees(
    depths: np.ndarray, root_starts: np.ndarray, children: np.ndarray, states: np.ndarray
) -> None:
    for root in range(len(root_starts) - 1):
        pending = [(children[-1 - root, 0], 0)]
        for leaf in range(root_starts[root], root_starts[root + 1]):
            state, depth = pending.pop()
            while depth < depths[leaf]:
                depth += 1
                pending.append((children[state, 1], depth))
                state = children[state, 0]
            states[leaf] = state
