"""The edges and faces of quadrilaterals and hexahedra, and which of them hang.

Corner c of a box has bit a of c as its coordinate a. Side 2a + s is where that coordinate is s.
An *entity* is a corner, edge, face or the inside. Its *type* has a digit in base 3 for each axis:
0 or 2 for the low or high end, and 1 if it spans the axis.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.topology import incidence

u32 = np.uint32


class BoxTables(NamedTuple):
    bits: np.ndarray  # (2^d, d): the coordinates of the corners
    digits: np.ndarray  # (3^d, d): of the types
    corners: list[np.ndarray]  # of each type, in increasing order
    sides: np.ndarray  # (2d,): their types
    shared: np.ndarray  # the types of the edges and faces, which have a column in `Entities`
    column: np.ndarray  # (3^d,): each type's place in `shared`, or -1
    within: np.ndarray  # (2^d children, 3^d): the type of the parent's entity that each lies in


@functools.cache
def box_tables(dimension: int) -> BoxTables:
    axes, thirds = np.arange(dimension), 3 ** np.arange(dimension)
    bits = np.arange(2**dimension)[:, None] >> axes & 1
    digits = np.arange(3**dimension)[:, None] // thirds % 3
    corners = [np.flatnonzero(((t == 1) | (t == 2 * bits)).all(axis=1)) for t in digits]
    sides = (3**dimension // 2 + thirds[:, None] * [-1, 1]).ravel()
    shared = np.flatnonzero([1 < len(c) < 2**dimension for c in corners])
    column = np.full(3**dimension, -1)
    column[shared] = np.arange(len(shared))
    within = np.where(digits == 2 * bits[:, None], digits, 1) @ thirds
    return BoxTables(bits, digits, corners, sides, shared, column, within)


class Entities(NamedTuple):
    """The edges and faces of the cells, numbered as they are met."""

    own: np.ndarray  # (cells, shared) int32
    outer: np.ndarray  # the same of each cell's parent; -1 for one that no cell has any longer
    size: int


def number_entities(cells: np.ndarray, outer: np.ndarray, vertices: int) -> Entities:
    """`outer` has the corners of each cell's parent. An entity is told by its least vertex and
    the one opposite, which takes linear time."""
    tables = box_tables(cells.shape[1].bit_length() - 1)
    squares = np.array([np.resize(tables.corners[t], 4) for t in tables.shared], np.int32)
    low, high = (np.empty((2, len(cells), len(squares)), np.int32) for _ in range(2))
    for k, rows in enumerate((cells, outer)):
        _diagonals(rows.copy(), squares, low[k], high[k])
    first, seen = np.empty(low.size, np.int32), np.full((vertices, 2), -1, np.int32)
    count = _match(*incidence(low, vertices), high.reshape(-1), seen, first)
    return Entities(*first.reshape(low.shape), count)  # type: ignore[call-arg]


@compiled
def _diagonals(rows: np.ndarray, squares: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """An edge (a, b) comes as the square (a, b, a, b)."""
    for cell in range(len(rows)):
        for e in range(len(squares)):
            least = 0
            for j in range(1, 4):
                if rows[cell, u32(squares[e, j])] < rows[cell, u32(squares[e, least])]:
                    least = j
            low[cell, e] = rows[cell, u32(squares[e, least])]
            high[cell, e] = rows[cell, u32(squares[e, least ^ 3])]


@compiled
def _match(
    starts: np.ndarray, slots: np.ndarray, high: np.ndarray, seen: np.ndarray, first: np.ndarray
) -> int:
    """Find the first slot with the same diagonal, and then number those of the first half."""
    for vertex in range(len(starts) - 1):
        for k in range(starts[vertex], starts[vertex + 1]):
            slot = u32(slots[u32(k)])
            other = u32(high[slot])
            if seen[other, 0] != vertex:
                seen[other, 0], seen[other, 1] = vertex, slot
            first[slot] = seen[other, 1]
    count, half = 0, len(first) // 2
    for place in range(len(first)):
        if first[place] >= half:
            first[place] = -1
        elif first[place] == place:
            first[place] = count
            count += 1
        else:
            first[place] = first[u32(first[place])]
    return count
