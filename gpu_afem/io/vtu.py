"""The solution for ParaView, on VTK's Lagrange cells of its own degree."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gpu_afem.assembly.cells import gradients_at
from gpu_afem.io.vtk_order import box_nodes, cell_name, simplex_nodes
from gpu_afem.mesh.boxes import BoxGrid
from gpu_afem.mesh.grid import signed_volumes
from gpu_afem.result import Result
from gpu_afem.spaces.function import Function
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.shapes import shape_of

_Nodes = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]  # points, cells, and point data


def write_vtu(result: Result, path: Path) -> None:
    """The solution's fields at the nodes; cell data `indicator` and `material`.

    After the equilibrated estimator, also the `flux` at the centroids.
    """
    import meshio

    grid, d = result.mesh._grid, result.mesh.dimension
    points, cells, values = (_shared if isinstance(result.u, Function) else _separate)(result)
    cell_data = {"indicator": result.indicators, "material": grid.material_numbers()}
    if "flux" in result._estimate.parts and result._solution.derived:
        middles = np.full(grid.cells.shape, 1 / grid.cells.shape[1])
        cell_data["flux"] = result.flux._values(np.arange(len(cells)), middles)

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, ((0, 0), (0, 3 - d))) if array.ndim == 2 else array

    found = meshio.Mesh(
        padded(points),
        [(cell_name(grid.kind, result._degree), cells)],
        {name: padded(array) for name, array in values.items()},
        {name: [padded(array)] for name, array in cell_data.items()},
    )
    meshio.vtu.write(path, found)


def _shared(result: Result) -> _Nodes:
    """For Lagrange elements on simplices. The gradient is averaged at each node."""
    u, grid = result.u, result.mesh._grid
    element, dofs, d = u._element, u._dofs, grid.dimension
    lattice = element.indices / element.degree  # VTK's nodes are equally spaced
    basis, along = element.tabulate(lattice)
    slopes = np.empty((*dofs.shape, d))
    points, values = np.empty((len(u._coefficients), d)), np.empty(len(u._coefficients))
    for rows in batches(len(dofs), element.size):
        points[dofs[rows]] = lattice @ grid.points[grid.cells[rows]]
        values[dofs[rows]] = u._local(rows) @ basis.T
        slopes[rows] = gradients_at(
            simplices(grid.points, grid.cells[rows])[1], along, u._local(rows)
        )
    gradient, counts = np.zeros_like(points), np.bincount(dofs.ravel())
    for x in range(d):
        gradient[:, x] = np.bincount(dofs.ravel(), slopes[..., x].ravel()) / counts

    indices = np.array(simplex_nodes(d, element.degree))
    mirrored = signed_volumes(grid.points, grid.cells)[:, None] < 0
    straight, swapped = (
        element.number(indices),
        element.number(indices[:, [1, 0, *range(2, d + 1)]]),
    )
    cells = np.where(mirrored, dofs[:, swapped], dofs[:, straight])
    return points, cells, {"u": values, "gradient": gradient}


def _separate(result: Result) -> _Nodes:
    """Each cell has nodes of its own, so that a field may jump."""
    grid, degree, d = result.mesh._grid, result._degree, result.mesh.dimension
    shape, corners = shape_of(grid), grid.points[grid.cells]
    nodes = box_nodes if isinstance(grid, BoxGrid) else simplex_nodes
    indices = np.array(nodes(d, degree))[:, -d:]
    lattice, mirror = indices / degree, indices[:, [1, 0, *range(2, d)]]
    swapped = (mirror[:, None] == indices).all(axis=2).argmax(axis=1)
    mirrored = np.linalg.det(shape.hats(lattice[:1])[1][:, 0] @ (corners - corners[:, :1])) < 0
    cells = np.arange(len(corners) * len(lattice)).reshape(len(corners), -1)
    cells[mirrored] = cells[mirrored][:, swapped]
    values = {
        name: field._on_every_cell(lattice) for name, field in result._solution.fields.items()
    }
    if not result.u.is_vector and result.u.degree:
        values["gradient"] = result.u._slopes_on_every_cell(lattice)
    return (shape.hats(lattice)[0] @ corners).reshape(-1, d), cells, values
