"""Local hp-multigrid (Innerberger, Miraçi, Praetorius and Streitberger 2022), as a V-cycle.

    degree p, finest mesh     vertex patches                           vertex patches
    degree 1, each mesh          Jacobi where it changed        Jacobi where it changed
    degree 1, coarse mesh                           coarse solve

Fixed damping stands in for the line search on each level. The cycle is then linear, symmetric and
positive definite, so plain CG can use it, and it needs no reduction.
"""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np

from gpu_afem.assembly.operator import Operator
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, Backend
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.solvers.aggregation import AlgebraicMultigrid
from gpu_afem.solvers.coarse import DENSE_UP_TO, CoarseSolver, DenseSolver
from gpu_afem.solvers.dissection import Dissection
from gpu_afem.solvers.levels import Level
from gpu_afem.solvers.lines import Cycle, LineLevel, lines_below, lines_due, with_lines
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.solvers.rows import linear_rows

_RESTART_UP_TO = 200  # vertices: a dense inverse costs less than the launches of the levels below
_FACTORISE_UP_TO = 5000  # vertices: an ill-conditioned problem restarts at each doubling up to here


class Smoother(Protocol):
    def smooth(self, residual: Array, z: Array) -> None:
        """Add to z a correction for this residual, by a symmetric map."""


class Hierarchy:
    """The P1 levels of one adaptive run. It starts anew if a system does not follow the last."""

    _coarse: CoarseSolver

    def __init__(self) -> None:
        self._levels: list[Level] = []
        self._lines: dict[int, LineLevel] = {}  # by the number of levels below each
        self._last: object = None

    def add(self, system: System) -> None:
        transfer, size = system.transfer, system.space.vertex_count
        follows = transfer is not None and transfer.coarse is self._last
        if transfer and follows and not restarts(system, size, self._coarse, _RESTART_UP_TO):
            self._levels = [*self._levels, Level(system, transfer)]
        else:
            self._coarse, self._levels, self._lines = _coarse_solver(system), [], {}
        if lines_due(system, size, self._lines, self._coarse):
            self._lines = self._lines | {len(self._levels): LineLevel(system, size, slice(size))}
        self._last = system.space.token

    def branch(self) -> Hierarchy:
        """One that shares these levels, and may go on differently."""
        return copy.copy(self)

    def cycle(self, system: System) -> Cycle:
        """Add the system's level, and return the cycle for it."""
        self.add(system)
        size = system.space.vertex_count
        cycle = _linear_cycle(system, self._coarse, self._levels, lines_below(self._lines, size))
        if system.space.element.degree > 1:
            cycle = smoothed(system, PatchSmoother.of(system), leading(system.backend, size, cycle))
        return with_lines(system, cycle, self._lines.get(len(self._levels)))


def restarts(system: Any, size: int, coarse: CoarseSolver, small: int) -> bool:
    """Whether a level of this many unknowns of the lowest degree becomes the coarsest."""
    is_worth_it = 2 * coarse.size <= size <= _FACTORISE_UP_TO
    return size <= small or (is_worth_it and not system.conditioning.is_tidy)


def _coarse_solver(system: System) -> CoarseSolver:
    size = system.space.vertex_count
    rows = linear_rows(system, np.arange(size, dtype=np.int32))[1]
    if system.floating:
        rows.values[:1] *= 2  # a spring at one vertex, which a balanced load leaves slack
    is_tidy = system.conditioning.is_tidy
    return algebraic_solver(system.backend, rows, system.host_free[:size], is_tidy)


def algebraic_solver(
    backend: Backend, rows: SparseRows, is_free: np.ndarray, is_tidy: bool = True
) -> CoarseSolver:
    """For a matrix like the Laplacian's."""
    if not is_tidy and (exact := Dissection.of(backend, rows.on_host(backend), is_free)):
        return exact
    if len(is_free) <= DENSE_UP_TO:
        return DenseSolver(backend, rows, backend.to_device(is_free))
    return AlgebraicMultigrid(backend, rows, is_free)


def _linear_cycle(
    system: System, coarse: CoarseSolver, levels: list[Level], lines: dict[int, LineLevel]
) -> Cycle:
    """All levels work in place on one residual and one correction, so the cost is O(vertices)."""
    residual = system.backend.xp.empty(system.space.vertex_count)

    def cycle(r: Array, z: Array) -> None:
        residual[:] = r
        z.fill(0.0)
        for k in range(len(levels), -1, -1):
            if k in lines:
                lines[k].descend(residual)
            if k:
                levels[k - 1].descend(residual, z)  # z is free until the way up
        z[: coarse.size] = coarse.solve(residual[: coarse.size])
        for k in range(len(levels) + 1):
            if k:
                levels[k - 1].ascend(z)
            if k in lines:
                lines[k].ascend(z)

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
