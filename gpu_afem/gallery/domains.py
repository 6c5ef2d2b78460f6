"""Initial meshes built from unit squares and cubes that meet at the origin."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from gpu_afem.mesh import Mesh

Signs = Sequence[tuple[int, ...]]


def orthants(dimension: int, without: tuple[int, ...] = ()) -> Signs:
    return [signs for signs in itertools.product((-1, 1), repeat=dimension) if signs != without]


def crossed_squares(quadrants: Signs) -> Mesh:
    """A unit square in each quadrant, cut by both diagonals."""
    around = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    square = [[a, b, (0.5, 0.5)] for a, b in itertools.pairwise(around)]
    return _glued(np.concatenate([np.array(square) * signs for signs in quadrants]))


def kuhn_cubes(octants: Signs) -> Mesh:
    """A unit cube in each octant, cut into the d! simplices around its diagonal."""
    d = len(octants[0])
    steps = np.array(list(itertools.permutations(np.eye(d))))
    cube = np.concatenate([np.zeros((len(steps), 1, d)), steps.cumsum(axis=1)], axis=1)
    return _glued(np.concatenate([cube * signs for signs in octants]))


def fan(rim: Sequence[tuple[int, int]]) -> Mesh:
    """Triangles from the origin to each side of a chain of points."""
    return _glued(np.array([[(0, 0), a, b] for a, b in itertools.pairwise(rim)], float))


def _glued(corners: np.ndarray) -> Mesh:
    """From the corners (cells, d+1, d) of each cell."""
    flat = corners.reshape(-1, corners.shape[2]) + 0.0  # no negative zeros
    points, cells = np.unique(flat, axis=0, return_inverse=True)
    return Mesh(points, cells.reshape(corners.shape[:2]))
