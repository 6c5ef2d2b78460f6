"""The geometry map of curved cells at quadrature points, on the device. See `mesh/curvature.py`."""

from __future__ import annotations

import math
import weakref

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel
from gpu_afem.backend.host import host_work
from gpu_afem.backend.kernel import team_for
from gpu_afem.mesh.curvature import Curvature
from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.geometry import batches, inverted_maps, reference_cell

_UPLOADED: weakref.WeakKeyDictionary[Curvature, dict[Backend, list[Array]]]
_UPLOADED = weakref.WeakKeyDictionary()


class CurvedCells:
    """Those of one grid, whose `points` and `cells` are on the device."""

    @host_work
    def __init__(self, grid: Grid, backend: Backend, points: Array, cells: Array) -> None:
        curvature = grid.curvature
        assert curvature is not None
        self._backend, self._reference, self._maps = backend, grid.reference, dict[int, Array]()
        self.cells = np.flatnonzero(grid.patches >= 0).astype(np.int32)  # host
        places = np.full(len(grid.cells), -1, np.int32)
        places[self.cells] = np.arange(len(self.cells))
        self.places = backend.to_device(places)  # (all cells,) int32: in `cells`, or -1
        self.device_cells = backend.to_device(self.cells)
        uploads = _UPLOADED.setdefault(curvature, {})
        if backend not in uploads:
            uploads[backend] = [*map(backend.to_device, (curvature.frames, curvature.coefficients))]
        self._arguments = points, cells, backend.to_device(grid.patches), *uploads[backend]
        self._constants = {"D": grid.dimension, "V": grid.cells.shape[1], "ORDER": curvature.order}

    def maps(self, degree: int) -> Array:
        """(curved cells, Q, d² + 1): at the points of a rule, the gradients of the reference
        coordinates, and what the cell would measure if it were everywhere like this."""
        if degree not in self._maps:
            count, (q, d) = len(self.cells), (rule := self._reference.rule(degree).points).shape
            self._maps[degree] = out = self._backend.xp.empty((count, q, d * d + 1))
            self._backend.run(
                curved_maps, count, self.device_cells, *self._arguments,
                self._backend.to_device(rule), out, Q=q, TEAM=_team(q), **self._constants,
            )  # fmt: skip
        return self._maps[degree]

    def displace(self, chosen: Array, degree: int, x: Array) -> None:
        """Take x (d, chosen cells, Q) from the points of a rule in straight cells to true ones."""
        rule = self._backend.to_device(self._reference.rule(degree).points)
        self._backend.run(
            displace_points, len(chosen), len(chosen), chosen, *self._arguments, rule, x,
            Q=len(rule), TEAM=_team(len(rule)), **self._constants,
        )  # fmt: skip


def _team(points: int) -> int:
    return team_for(points / 2, most=128) if points > 16 else 1


def _curvature(frames: Array, coefficients: Array, d: int, corners: int, order: int) -> Curvature:
    """From a kernel's arguments, for array forms."""
    shape = reference_cell(d, corners)
    bits = np.arange(2**d)[:, None] >> np.arange(d) & 1
    products = np.where(bits, shape.corners[:, None], 1).prod(axis=2)
    return Curvature(shape, order, products @ frames[:, : 2**d, :d], coefficients, np.zeros(0))


@heavy_kernel(grain=256)
def curved_maps(
    count: int, chosen: Array, points: Array, cells: Array, patches: Array, frames: Array,
    coefficients: Array, rule: Array, out: Array, *, D: int, V: int, ORDER: int, Q: int,
) -> None:  # fmt: skip
    curvature = _curvature(frames, coefficients, D, V, ORDER)
    shape = curvature.reference
    for rows in batches(count, Q * D * D):
        corners = points[cells[chosen[rows]]]
        x = shape.vertex_functions(rule)[0] @ corners
        edges = shape.jacobians(corners, rule) @ curvature.deform(patches[chosen[rows]], x)[1]
        determinants, gradients = inverted_maps(edges)
        out[rows, :, :-1] = gradients.reshape(-1, Q, D * D)
        out[rows, :, -1] = np.abs(determinants) / (math.factorial(D) if shape.is_simplex else 1)


@heavy_kernel(grain=256)
def displace_points(
    count: int, items: int, chosen: Array, points: Array, cells: Array, patches: Array,
    frames: Array, coefficients: Array, rule: Array, x: Array,
    *, D: int, V: int, ORDER: int, Q: int,
) -> None:  # fmt: skip
    curvature = _curvature(frames, coefficients, D, V, ORDER)
    x[:] = curvature.deform(patches[chosen], x.transpose(1, 2, 0))[0].transpose(2, 0, 1)
