"""The solution for ParaView, on VTK's Lagrange cells of its own degree."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from gpu_afem.assembly.cells import gradients_at
from gpu_afem.mesh.grid import signed_volumes
from gpu_afem.result import Result
from gpu_afem.spaces.geometry import batches, simplices

_LINEAR = ("line", "triangle", "tetra")
_HIGHER = ("VTK_LAGRANGE_CURVE", "VTK_LAGRANGE_TRIANGLE", "VTK_LAGRANGE_TETRAHEDRON")
_EDGES = ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3))
_FACES = ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1))


def write_vtu(result: Result, path: Path) -> None:
    """Point data `u` and its `gradient`, averaged at each node; cell data `indicator`
    and `material`.

    After the equilibrated estimator, also the `flux` at the centroids.
    """
    import meshio

    u, grid = result.u, result.mesh._grid
    element, dofs, d = u._element, u._dofs, grid.dimension
    lattice = element.indices / element.degree  # VTK's nodes are equally spaced
    basis, along = element.tabulate(lattice)
    slopes = np.empty((*dofs.shape, d))
    points, values = np.zeros((len(u._coefficients), 3)), np.empty(len(u._coefficients))
    for rows in batches(len(dofs), element.size):
        points[dofs[rows], :d] = lattice @ grid.points[grid.cells[rows]]
        values[dofs[rows]] = u._local(rows) @ basis.T
        slopes[rows] = gradients_at(
            simplices(grid.points, grid.cells[rows])[1], along, u._local(rows)
        )
    gradient, counts = np.zeros_like(points), np.bincount(dofs.ravel())
    for x in range(d):
        gradient[:, x] = np.bincount(dofs.ravel(), slopes[..., x].ravel()) / counts

    indices = np.array(_vtk_nodes(d, element.degree))
    mirrored = signed_volumes(grid.points, grid.cells)[:, None] < 0
    straight, swapped = (
        element.number(indices),
        element.number(indices[:, [1, 0, *range(2, d + 1)]]),
    )
    cells = np.where(mirrored, dofs[:, swapped], dofs[:, straight])

    kind = (_LINEAR if element.degree == 1 else _HIGHER)[d - 1]
    cell_data = {"indicator": [result.indicators], "material": [grid.material_numbers()]}
    if "flux" in result._estimate.parts and result._solution.derived:
        middles = np.full((len(dofs), d + 1), 1 / (d + 1))
        vectors = result.flux._values(np.arange(len(dofs)), middles)
        cell_data["flux"] = [np.pad(vectors, ((0, 0), (0, 3 - d)))]
    meshio.vtu.write(
        path, meshio.Mesh(points, [(kind, cells)], {"u": values, "gradient": gradient}, cell_data)
    )


def _vtk_nodes(dimension: int, degree: int) -> list[np.ndarray]:
    """Barycentric indices in VTK's order: vertices, edges, faces, and the same again inside."""
    if degree <= 0:
        return [np.zeros(dimension + 1, int)] * (degree == 0)
    unit = np.eye(dimension + 1, dtype=int)
    nodes = list(degree * unit)
    edges = _EDGES[: dimension * (dimension + 1) // 2]
    for (a, b), step in itertools.product(edges, range(1, degree)):
        nodes.append((degree - step) * unit[a] + step * unit[b])
    if dimension == 3:
        nodes += [(n + 1) @ unit[list(face)] for face in _FACES for n in _vtk_nodes(2, degree - 3)]
    if dimension > 1:
        nodes += [n + 1 for n in _vtk_nodes(dimension, degree - dimension - 1)]
    return nodes
