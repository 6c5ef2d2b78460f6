"""(αu, v) + (β div u + φ, div v) = (f, v) + ∫ g v·n, the last where β div u + φ = g is given."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.cellwise import StoredSystem
from gpu_afem.assembly.data import Cells, field_degrees
from gpu_afem.assembly.matrices import ElementMatrices
from gpu_afem.assembly.rims import Rim
from gpu_afem.backend import Array
from gpu_afem.errors import InputError
from gpu_afem.mesh.refinement import PrecisionLimit
from gpu_afem.problem import Equation
from gpu_afem.spaces.batch import Batch, inner, times
from gpu_afem.spaces.hdiv import HdivSpace

_LEAST_SHARE = 1e-14
"""Of the mass term in an element matrix. It alone sees the fields without divergence, so it must
not be lost in the rounding of the other, which is β / (α h²) times as large."""


class HdivSystem(StoredSystem):
    space: HdivSpace

    def __init__(self, equation: Equation, space: HdivSpace, transfer: Any) -> None:
        p = space.element.degree
        super().__init__(equation, space, transfer, field_degrees(equation, p, p - 1))
        xp, (count, size) = self.backend.xp, space.dofs.shape
        matrices, loads = xp.empty((count, size, size)), xp.zeros((count, size))
        shares = xp.empty(count)
        for cells in self.data.batches(size):
            values, divergences = cells.points.tables(space.element)
            scale = 1 / cells.signed_volumes
            tangents = cells.jacobian * scale
            masses = cells.matrices(cells.reaction * times(tangents, tangents), values, values)
            rest = cells.matrices((cells.diffusion * scale**2)[None], divergences, divergences)
            matrices[cells.rows], shares[cells.rows] = (
                masses + rest,
                masses[:, 0, 0] / rest[:, 0, 0],
            )
            if cells.source is not None:
                loads[cells.rows] += cells.loads(times(tangents, cells.source), values)
            if cells.flux_source is not None:
                loads[cells.rows] -= cells.loads(cells.flux_source * scale, divergences)
        if float(shares.min()) < _LEAST_SHARE:
            if transfer is not None:
                raise PrecisionLimit
            raise InputError(
                "the reaction times a cell's squared size is lost in rounding beside the "
                "diffusion; check the units of the mesh and the data"
            )
        for rim in self.boundary:
            if not rim.condition.fixed:
                table = self.backend.to_device(self._normal_table(rim)[None])
                loads[rim.rows] += rim.loads(rim.values / self._signed_areas(rim), table)
        self.matrices, self.load = ElementMatrices.of(self.backend, matrices), self.gather(loads)

    @property
    def stiffness(self) -> float:
        return 1.0  # the estimator is always weighted

    def strains(self, cells: Batch, state: Any) -> list[Array]:
        """u and its divergence."""
        values, divergences = cells.points.tables(self.space.element)
        local, scale = state[cells.rows].T, 1 / cells.signed_volumes
        tangents = cells.jacobian.transpose(1, 0, 2, 3) * scale
        return [times(tangents, values @ local), (divergences @ local) * scale]

    def energies(self, cells: Cells, strains: list[Array]) -> Array:
        u, divergence = strains
        return cells.integral(
            cells.reaction[0] * inner(u, u) + (cells.diffusion * divergence**2)[0]
        )

    @staticmethod
    def normal_data(rim: Rim) -> Array:
        """(points, cells): what u·n should be."""
        return inner(rim.values, rim.normals[0]) if rim.condition.value.shape else rim.values[0]

    def _fixed_values(self, rim: Rim) -> tuple[np.ndarray, Array]:
        """The projection of g, so what flows through each facet is right."""
        nodes = np.flatnonzero(self.space.element.facets == rim.side)
        roots = np.sqrt(rim.points.rule.weights)
        fit = np.linalg.pinv(roots[:, None] * self._normal_table(rim)[:, nodes]) * roots
        flows = self.normal_data(rim) * self._signed_areas(rim)
        return nodes, self.backend.xp.ascontiguousarray((self.backend.to_device(fit) @ flows).T)

    def _normal_table(self, rim: Rim) -> np.ndarray:
        """(points, nodes): v·n times the signed area."""
        values = self.space.element.tables(rim.points.x)[0]
        return np.tensordot(rim.points.shape.normals[rim.side], values, axes=1)

    def _signed_areas(self, rim: Rim) -> Array:
        return rim.normals[1] * rim.xp.sign(rim.signed_volumes)
