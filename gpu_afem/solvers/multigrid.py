"""Local hp-multigrid (Innerberger, Miraçi, Praetorius and Streitberger 2022), as a V-cycle.

    degree p, finest mesh     vertex patches                           vertex patches
    degree 1, each mesh          Jacobi where it changed        Jacobi where it changed
    degree 1, coarse mesh                           coarse solve

Fixed damping stands in for the line search on each level. The cycle is then linear, symmetric and
positive definite, so plain CG can use it, and it needs no reduction.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from gpu_afem.assembly.system import System
from gpu_afem.backend import Array
from gpu_afem.solvers.aggregation import AlgebraicMultigrid
from gpu_afem.solvers.coarse import DENSE_UP_TO, DenseSolver
from gpu_afem.solvers.levels import Level
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.solvers.rows import linear_rows

_RESTART_UP_TO = 200  # vertices: a dense inverse costs less than the launches of the levels below

CoarseSolver = DenseSolver | AlgebraicMultigrid
Cycle = Callable[[Array, Array], None]
"""(r, z): write into z an approximation of A⁻¹r."""


class Hierarchy:
    """The P1 levels of one adaptive run. It starts anew if a system does not follow the last."""

    _coarse: CoarseSolver

    def __init__(self) -> None:
        self._levels: list[Level] = []
        self._last: object = None

    def add(self, system: System) -> None:
        transfer, is_small = system.transfer, system.space.vertex_count <= _RESTART_UP_TO
        if transfer and transfer.coarse is self._last and not is_small:
            self._levels = [*self._levels, Level(system, transfer)]
        else:
            self._coarse, self._levels = _coarse_solver(system), []
        self._last = system.space.token

    def branch(self) -> Hierarchy:
        """One that shares these levels, and may go on differently."""
        return copy.copy(self)

    def cycle(self, system: System) -> Cycle:
        """Add the system's level, and return the cycle for it."""
        self.add(system)
        linear = _linear_cycle(system, self._coarse, self._levels)
        return linear if system.space.element.degree == 1 else _high_order_cycle(system, linear)


def _coarse_solver(system: System) -> CoarseSolver:
    size = system.space.vertex_count
    rows = linear_rows(system, np.arange(size, dtype=np.int32))[1]
    if system.floating:
        rows.values[:1] *= 2  # a spring at one vertex, which a balanced load leaves slack
    if size <= DENSE_UP_TO:
        return DenseSolver(system.backend, rows, system.free[:size])
    return AlgebraicMultigrid(system.backend, rows, system.host_free[:size])


def _linear_cycle(system: System, coarse: CoarseSolver, levels: list[Level]) -> Cycle:
    """All levels work in place on one residual and one correction, so the cost is O(vertices)."""
    residual = system.backend.xp.empty(system.space.vertex_count)

    def cycle(r: Array, z: Array) -> None:
        residual[:] = r
        z.fill(0.0)
        for level in reversed(levels):
            level.descend(residual, z)  # z is free until the way up
        z[: coarse.size] = coarse.solve(residual[: coarse.size])
        for level in levels:
            level.ascend(z)

    return cycle


def _high_order_cycle(system: System, linear: Cycle) -> Cycle:
    xp, vertices = system.backend.xp, system.space.vertex_count
    patches = PatchSmoother(system)
    residual, correction = xp.empty(system.space.size), xp.empty(vertices)

    def cycle(r: Array, z: Array) -> None:
        z.fill(0.0)
        patches.smooth(r, z)
        linear(system.residual(z, r, out=residual)[:vertices], correction)
        z[:vertices] += correction
        patches.smooth(system.residual(z, r, out=residual), z)

    return cycle
