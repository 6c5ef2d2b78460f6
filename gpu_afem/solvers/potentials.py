"""The coarse correction in H(div) for a large initial mesh, after Hiptmair and Xu.

A field is a rough part, plus a smooth field, plus the curl of a smooth potential. The last two are
sought among linear functions, component by component, by algebraic multigrid on a Laplacian. Like
that, it is set up on the host once per run, and applied on the backend.
"""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.assembly.operator import assembled
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.mesh.grid import signed_volumes
from gpu_afem.solvers.interpolation import Interpolation
from gpu_afem.solvers.multigrid import CoarseSolver, Cycle, algebraic_solver
from gpu_afem.spaces.facets import facet_vertices_of, first_places
from gpu_afem.spaces.geometry import simplices


def potential_correction(system: HdivSystem) -> Cycle:
    backend, space, grid = system.backend, system.space, system.space.grid
    d, size, data = grid.dimension, len(grid.points), system.data
    volumes, slopes = simplices(grid.points, grid.cells)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    vertices, is_free = facet_vertices_of(space, space.facet_count), np.ones(size, bool)
    is_free[vertices[~system.host_free[: space.facet_count]]] = False

    def solver(diffusion: np.ndarray, reaction: np.ndarray) -> CoarseSolver:
        blocks = diffusion[:, None, None] * (slopes @ slopes.transpose(0, 2, 1))
        blocks += reaction[:, None, None] * np.eye(d + 1) / (d + 1)
        matrix = assembled(volumes[:, None, None] * blocks, grid.cells, grid.cells, (size, size))
        return algebraic_solver(backend, SparseRows.of(backend, matrix), is_free)

    alpha, beta = (backend.to_host(data.largest(term)) for term in (data.reaction, data.diffusion))
    fields = solver(beta, alpha)
    potentials = solver(alpha, alpha / np.ptp(grid.points, axis=0).max() ** 2)

    # A facet's unknown is `normals` times the mean of a field there.
    cells, sides = first_places(space, space.facet_count)
    scales = -d * signed_volumes(grid.points, grid.cells)[cells] / space.element.outflows[sides]
    normals = (scales[:, None] * slopes[cells, sides])[:, None]
    hats = slopes[cells[:, None], grid.facet_corners[sides]]
    if d == 2:
        curls = [normals[..., 0] * hats[..., 1] - normals[..., 1] * hats[..., 0]]
    else:
        curls = list(np.cross(normals, hats).transpose(2, 0, 1))
    parts = [(fields, np.repeat(normals[..., x] / d, d, axis=1)) for x in range(d)]
    parts += [(potentials, curl) for curl in curls]
    maps = [(inner, Interpolation(backend, vertices, weights, size)) for inner, weights in parts]

    def correct(r: Array, z: Array) -> None:
        for inner, interpolation in maps:
            z[:] = interpolation.times(inner.solve(interpolation.transposed(r)), z)

    return correct
