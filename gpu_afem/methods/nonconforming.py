"""Crouzeix–Raviart elements and the lowest-order mixed method, for diffusion."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.nonconforming import FacetSystem, MixedSystem
from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.methods.common import CellwiseMethod, Unproved, from_local, piola
from gpu_afem.methods.protocol import Solution
from gpu_afem.problem import Equation
from gpu_afem.spaces.facets import FacetSpace
from gpu_afem.spaces.hdiv import outflow_element
from gpu_afem.spaces.inheritance import prolong_facets
from gpu_afem.spaces.piecewise import Piecewise, in_modes
from gpu_afem.spaces.shapes import shape_of
from gpu_afem.spaces.transfer import VertexTransfer


class Nonconforming(CellwiseMethod):
    name, title = "crouzeix-raviart", "Crouzeix–Raviart elements"

    def space(self, grid: Grid, backend: Backend) -> FacetSpace:
        return FacetSpace(grid, backend)

    def system(self, equation: Equation, space: FacetSpace, transfer: Any) -> FacetSystem:
        return FacetSystem(equation, space, transfer)

    def prolong(
        self, coarse: FacetSpace, fine: FacetSpace, refinement: Refinement, u: Array
    ) -> tuple[VertexTransfer, Array]:
        return VertexTransfer.of(coarse, refinement), prolong_facets(coarse, fine, refinement, u)

    def solution(self, system: FacetSystem, u: Array, estimator: object) -> Solution:
        space, dofs, to_host = system.space, system.space.dofs, system.backend.to_host
        function = from_local(space.grid, space.element, lambda: to_host(u)[dofs][:, None])
        flux = _flux(space.grid, system.backend, system.outflows(u))
        return Solution({"u": function, "flux": flux}, Unproved(self, system, u))


class Mixed(Nonconforming):
    name, title = "raviart-thomas", "the mixed method"

    def system(self, equation: Equation, space: FacetSpace, transfer: Any) -> MixedSystem:
        return MixedSystem(equation, space, transfer)

    def solution(self, system: FacetSystem, u: Array, estimator: object) -> Solution:
        (outflows, means), grid, backend = system.state(u), system.space.grid, system.backend
        function = Piecewise(grid, 0, False, lambda: backend.to_host(means)[:, None, None])
        fields = {"u": function, "flux": _flux(grid, backend, outflows)}
        return Solution(fields, Unproved(self, system, u))


def _flux(grid: Grid, backend: Backend, outflows: Array) -> Piecewise:
    def make() -> np.ndarray:
        modes = in_modes(shape_of(grid), outflow_element(grid.dimension), 1)
        along = np.tensordot(backend.to_host(outflows), modes, axes=(1, 1))
        return piola(grid, grid.cells, along, signed=False)

    return Piecewise(grid, 1, True, make)
