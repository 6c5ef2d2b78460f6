"""Lagrange elements on simplices."""

from __future__ import annotations

from dataclasses import dataclass

from gpu_afem.assembly.solvability import check_solvable
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, Backend
from gpu_afem.bounds import Certificate
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.methods.protocol import Solution
from gpu_afem.problem import Equation
from gpu_afem.spaces.function import Function
from gpu_afem.spaces.lagrange import lagrange
from gpu_afem.spaces.space import Space
from gpu_afem.spaces.transfer import VertexTransfer, prolong, raise_degree


@dataclass(frozen=True)
class Conforming:
    degree: int
    name = "lagrange"

    def admit(self, part: object) -> None:
        """Every estimator and solver applies."""

    def space(self, grid: Grid, backend: Backend) -> Space:
        return Space(grid, lagrange(grid.dimension, self.degree), backend)

    def system(self, equation: Equation, space: Space, transfer: VertexTransfer | None) -> System:
        return System(equation, space, transfer)

    def check(self, system: System) -> None:
        check_solvable(system)

    def prolong(
        self, coarse: Space, fine: Space, refinement: Refinement, u: Array
    ) -> tuple[VertexTransfer, Array]:
        transfer = VertexTransfer.of(coarse, refinement)
        return transfer, prolong(coarse, fine, refinement, transfer, u)

    def raised(self, system: System, u: Array, by: int = 1) -> tuple[System, Array]:
        space = Conforming(self.degree + by).space(system.space.grid, system.backend)
        v = raise_degree(system.space.element, system.space.dofs, u, space)
        return System(system.equation, space, None), v

    def solution(self, system: System, u: Array, estimator: object) -> Solution:
        function = Function._of(system.space, u)
        order = getattr(estimator, "order", None)
        return Solution({"u": function}, Certificate(system, function, order))
