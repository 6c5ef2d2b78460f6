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
from typing import Protocol

import numpy as np

from gpu_afem.assembly.operator import Operator
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, Backend
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.solvers.aggregation import AlgebraicMultigrid
from gpu_afem.solvers.coarse import DENSE_UP_TO, DenseSolver
from gpu_afem.solvers.levels import Level
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.solvers.rows import linear_rows

_RESTART_UP_TO = 200  # vertices: a dense inverse costs less than the launches of the levels below

CoarseSolver = DenseSolver | AlgebraicMultigrid
Cycle = Callable[[Array, Array], None]
"""(r, z): write into z an approximation of A⁻¹r."""


class Smoother(Protocol):
    def smooth(self, residual: Array, z: Array) -> None:
        """Add to z a correction for this residual, by a symmetric map."""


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
        if system.space.element.degree == 1:
            return linear
        correct = leading(system.backend, system.space.vertex_count, linear)
        return smoothed(system, PatchSmoother.of(system), correct)


def _coarse_solver(system: System) -> CoarseSolver:
    size = system.space.vertex_count
    rows = linear_rows(system, np.arange(size, dtype=np.int32))[1]
    if system.floating:
        rows.values[:1] *= 2  # a spring at one vertex, which a balanced load leaves slack
    return algebraic_solver(system.backend, rows, system.host_free[:size])


def algebraic_solver(backend: Backend, rows: SparseRows, is_free: np.ndarray) -> CoarseSolver:
    """For a matrix like the Laplacian's."""
    if len(is_free) <= DENSE_UP_TO:
        return DenseSolver(backend, rows, backend.to_device(is_free))
    return AlgebraicMultigrid(backend, rows, is_free)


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


def smoothed(operator: Operator, smoother: Smoother, correct: Cycle) -> Cycle:
    """Smooth, let `correct` add to z for the residual that is left, and smooth again."""
    residual = operator.backend.xp.empty(operator.table.size)

    def cycle(r: Array, z: Array) -> None:
        z.fill(0.0)
        smoother.smooth(r, z)
        correct(operator.residual(z, r, out=residual), z)
        smoother.smooth(operator.residual(z, r, out=residual), z)

    return cycle


def leading(backend: Backend, size: int, cycle: Cycle) -> Cycle:
    """The correction by a cycle for the first `size` unknowns, which span the lowest degree."""
    correction = backend.xp.empty(size)

    def correct(r: Array, z: Array) -> None:
        cycle(r[:size], correction)
        z[:size] += correction

    return correct
