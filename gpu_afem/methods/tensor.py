"""Q_p elements on quadrilaterals and hexahedra."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.tensor import TensorSystem
from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.boxes import BoxGrid
from gpu_afem.mesh.grid import Grid
from gpu_afem.methods.common import CellwiseMethod, Unproved, from_local
from gpu_afem.methods.protocol import Solution
from gpu_afem.problem import Equation
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.inheritance import prolong_tensor, raise_tensor
from gpu_afem.spaces.piecewise import Piecewise
from gpu_afem.spaces.tensor import TensorSpace, tensor


class TensorProduct(CellwiseMethod):
    name, title = "lagrange", "quadrilaterals or hexahedra"
    prolong = staticmethod(prolong_tensor)

    def space(self, grid: Grid, backend: Backend) -> TensorSpace:
        assert isinstance(grid, BoxGrid)
        return TensorSpace(grid, tensor(grid.dimension, self.degree), backend)

    def system(self, equation: Equation, space: TensorSpace, transfer: Any) -> TensorSystem:
        return TensorSystem(equation, space, transfer)

    def raised(self, system: TensorSystem, u: Array, by: int = 1) -> tuple[TensorSystem, Array]:
        space = TensorProduct(self.degree + by).space(system.space.grid, system.backend)
        return TensorSystem(system.equation, space, None), raise_tensor(system.space, space, u)

    def solution(self, system: TensorSystem, u: Array, estimator: object) -> Solution:
        space, to_host = system.space, system.backend.to_host
        dofs, hanging = space.dofs, space.hanging  # so that `local` does not keep the space alive
        kinds, constraints = space.kinds, space.constraints

        def local() -> np.ndarray:
            found = to_host(u)[dofs]
            for rows in batches(len(hanging), constraints[0].size):
                cells = hanging[rows]
                found[cells] = np.einsum("cij,cj->ci", constraints[kinds[cells]], found[cells])
            return found[:, None]

        function = from_local(space.grid, space.element, local)
        return Solution({"u": function}, Unproved(self, system, u))

    def flux(self, system: TensorSystem, u: Array) -> Piecewise:
        """The projection of F − A∇u on each cell."""
        backend, state, degree = system.backend, system.state(u), system.flux_degree
        pieces = []
        for cells in system.data.batches(system.mesh.dimension):
            project = backend.to_device(-cells.points.shape.projector(degree, cells.points.rule))
            pieces.append(backend.to_host(project @ system.fields(cells, state).flux[0]))
        coefficients = np.concatenate(pieces, axis=2).transpose(2, 0, 1)
        return Piecewise(system.space.grid, degree, True, lambda: coefficients)
