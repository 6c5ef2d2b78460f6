"""Raviart–Thomas and Brezzi–Douglas–Marini elements for an `HdivProblem`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.grid import Grid
from gpu_afem.methods.common import CellwiseMethod, Unproved, piola
from gpu_afem.methods.protocol import Solution
from gpu_afem.problem import Equation
from gpu_afem.spaces.hdiv import HdivSpace, hdiv_element
from gpu_afem.spaces.inheritance import prolong_hdiv
from gpu_afem.spaces.piecewise import Piecewise
from gpu_afem.spaces.reference import order_code, orders
from gpu_afem.spaces.shapes import shape_of


@dataclass(frozen=True)
class Hdiv(CellwiseMethod):
    name: str
    title = "an H(div) problem"
    prolong = staticmethod(prolong_hdiv)

    def check(self, system: HdivSystem) -> None:
        """Positive coefficients make the form definite."""

    def space(self, grid: Grid, backend: Backend) -> HdivSpace:
        return HdivSpace(grid, hdiv_element(self.name, grid.dimension, self.degree), backend)

    def system(self, equation: Equation, space: HdivSpace, transfer: Any) -> HdivSystem:
        return HdivSystem(equation, space, transfer)

    def solution(self, system: HdivSystem, u: Array, estimator: object) -> Solution:
        space, to_host = system.space, system.backend.to_host
        grid, ordered, dofs, element = space.mesh_grid, space.grid.cells, space.dofs, space.element

        def make() -> np.ndarray:
            """In the modes of each cell with its vertices in the mesh's order, not the space's."""
            shape, codes, local = shape_of(grid), order_code(grid.cells), to_host(u)[dofs]
            rule = shape.rule(2 * element.degree)
            project, hats = shape.projector(element.degree, rule), shape.hats(rule.points)[0]
            along = np.empty((len(dofs), grid.dimension, len(project)))
            for code, order in orders(grid.dimension + 1).items():
                modes, cells = project @ element.tables(hats[:, order[1:]])[0], codes == code
                along[cells] = np.tensordot(local[cells], modes, axes=(1, 2))
            return piola(grid, ordered, along, signed=True)

        return Solution({"u": Piecewise(grid, self.degree, True, make)}, Unproved(self, system, u))
