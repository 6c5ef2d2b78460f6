"""The order in which VTK's Lagrange cells list their equally spaced nodes."""

from __future__ import annotations

import itertools

import numpy as np

from gpu_afem.mesh.box.reference import AROUND, box_tables

_EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
_FACES = ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1))
# The edges, faces and inside of a box: on each axis the low end, all between, or the high end.
_ENTITIES = {
    2: "10 21 12 01 11",
    3: "100 210 120 010 102 212 122 012 001 201 021 221 011 211 101 121 110 112 111",
}
_TYPES = {  # of degree 1, and of any higher one
    "intervals": (3, 68),
    "triangles": (5, 69),
    "tetrahedra": (10, 71),
    "quadrilaterals": (9, 70),
    "hexahedra": (12, 72),
}


def cell_type(kind: str, degree: int) -> int:
    return _TYPES[kind][degree > 1]


def simplex_nodes(dimension: int, degree: int) -> list[np.ndarray]:
    """Barycentric indices: vertices, edges, faces, and the same again inside."""
    if degree <= 0:
        return [np.zeros(dimension + 1, int)] * (degree == 0)
    unit = np.eye(dimension + 1, dtype=int)
    nodes = list(degree * unit)
    edges = _EDGES[: dimension * (dimension + 1) // 2]
    for (a, b), step in itertools.product(edges, range(1, degree)):
        nodes.append((degree - step) * unit[a] + step * unit[b])
    if dimension == 3:
        nodes += [(n + 1) @ unit[list(f)] for f in _FACES for n in simplex_nodes(2, degree - 3)]
    if dimension > 1:
        nodes += [n + 1 for n in simplex_nodes(dimension, degree - dimension - 1)]
    return nodes


def box_nodes(dimension: int, degree: int) -> list[np.ndarray]:
    """Indices along the axes, in the order of files before version 2.1."""
    nodes = list(degree * box_tables(dimension).bits[AROUND[: 2**dimension]])
    spans = {"0": range(1), "1": range(1, degree), "2": range(degree, degree + 1)}
    for entity in _ENTITIES[dimension].split():
        nodes += [
            np.array(n[::-1]) for n in itertools.product(*map(spans.__getitem__, entity[::-1]))
        ]
    return nodes
