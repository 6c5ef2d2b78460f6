"""Local hp-multigrid (Innerberger, Miraçi, Praetorius and Streitberger 2022), as a V-cycle.

    degree p, finest mesh     vertex patches                           vertex patches
    degree 1, each mesh          Jacobi where it changed        Jacobi where it changed
    degree 1, coarse mesh                           coarse solve

On quadrilaterals and hexahedra, Chebyshev steps take the place of the patches.
Fixed damping stands in for the line search on each level. The cycle is then linear, symmetric and
positive definite, so plain CG can use it, and it needs no reduction.
"""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.backend.host import host_work
from gpu_afem.backend.vectors import SparseRows, move_entries
from gpu_afem.forms.operator import Operator
from gpu_afem.forms.system import System
from gpu_afem.solvers.cholesky.factor import Cholesky
from gpu_afem.solvers.multigrid.aggregation import AlgebraicMultigrid
from gpu_afem.solvers.multigrid.chebyshev import Chebyshev
from gpu_afem.solvers.multigrid.coarse import DENSE_UP_TO, CoarseSolver, DenseSolver
from gpu_afem.solvers.multigrid.levels import JacobiLevels, Level, Numbering, stacked, start_cycle
from gpu_afem.solvers.multigrid.lines import Cycle, LineLevel, lines_below, lines_due, with_lines
from gpu_afem.solvers.multigrid.patches import vertex_patches
from gpu_afem.solvers.multigrid.rows import lowest_rows
from gpu_afem.spaces.dof_map import entries_of
from gpu_afem.spaces.prolongation import Prolongation
from gpu_afem.spaces.share import Overlap

RESTART_UP_TO = 200  # unknowns: a dense inverse costs less than the launches of the levels below
_FACTORISE_UP_TO = 5000  # unknowns: an ill-conditioned problem restarts at each doubling up to here


class Smoother(Protocol):
    def smooth(self, residual: Array, z: Array) -> None:
        """Add to z a correction for this residual, by a symmetric map."""


class Hierarchy:
    """The levels of one adaptive run, in the lowest degree. It starts anew if a system does not
    follow the last. A space that needs other smoothers overrides the three methods that make
    them."""

    _coarse: CoarseSolver
    _numbering: Numbering
    _overlap: Overlap | None = None  # of the last level, once the ranks' meshes differ

    def __init__(self) -> None:
        self._levels: list[Level] = []
        self._lines: dict[int, LineLevel] = {}  # by how many of `_levels` lie below each
        self._last: object = None

    def add(self, system: System) -> None:
        """Add a level that will not be solved."""
        prolongation, space, system = system.prolongation, system.space, self._confined(system)
        if prolongation and prolongation.coarse is self._last and not self._restarts(system):
            self._numbering = self._numbering.after(prolongation)
            levels = [*self._levels, self._level(system, prolongation, self._numbering)]
            self._levels = stacked(system.backend, levels, max(self._lines, default=0))
        else:
            self._coarse, self._levels, self._lines = self._coarse_solver(system), [], {}
            self._numbering = Numbering(None, None, 0, space.lowest_count)
            self._components = space.components
        if lines_due(system, self._lines, self._coarse, self._overlap):
            lines = LineLevel(
                system, self._entries(space.backend, space.lowest_size), self._overlap
            )
            self._lines = self._lines | {len(self._levels): lines}
        self._last = space.token

    def hand_over(self, handover: Any, token: object) -> None:
        """Under MPI: go on from another mesh of the last level, whose space has this token. The
        levels so far become the coarse solver, through a `Handover`."""
        size = self._numbering.total * self._components
        cycle = self._lowest_cycle(handover.backend, size, self._lines)
        self._coarse, self._levels, self._lines = handover.solver(cycle, self._components), [], {}
        self._numbering, self._last = Numbering(None, None, 0, handover.count), token

    def confine(self, overlap: Overlap) -> None:
        """Under MPI: smooth the next level only on the cells that this rank keeps. Beyond them it
        knows neither the residual nor the coarse correction."""
        self._overlap = overlap

    def branch(self) -> Hierarchy:
        """A hierarchy that shares these levels, and may go on differently."""
        return copy.copy(self)

    def cycle(self, system: System) -> Cycle:
        """Add the system's level, and return the cycle for it."""
        self.add(system)
        return self.last_cycle(system)

    def last_cycle(self, system: System) -> Cycle:
        """The cycle for a system of any degree on the mesh of the last level."""
        if system.local is not system:
            return system.constraints.across_ranks(self.last_cycle(system.local))
        system, size = self._confined(system), system.space.lowest_size
        cycle = self._lowest_cycle(
            system.backend, size, lines_below(self._lines, size, self._overlap)
        )
        if size < system.space.size:
            rows = system.first_rows(system.space.lowest_count, system.space.lowest_width)
            cycle = leading(system.backend, size, cycle)
            cycle = smoothed(system, self._smoother(system), cycle, rows)
        return with_lines(system, cycle, self._lines.get(len(self._levels)), self._overlap)

    def _level(self, system: System, prolongation: Prolongation, numbering: Numbering) -> Level:
        return JacobiLevels.of(system, prolongation, numbering)

    def _coarse_solver(self, system: System) -> CoarseSolver:
        space, backend = system.space, system.backend
        rows = lowest_rows(system, backend.xp.arange(0, space.lowest_count, dtype=np.int32))[0]
        if system.has_null_space:
            # Doubling one diagonal entry removes the constant null space. For a load of zero sum
            # the solution is unchanged.
            rows.values[:1] *= 2
        modes = None
        if space.components > 1:
            rows, points = SparseRows.of(backend, rows.on_host(backend)), space.lowest_points()
            modes = system.form.rigid_modes(
                (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
            )
        is_free = system.host_free[: space.lowest_size]
        return algebraic_solver(
            backend, rows, is_free, system.conditioning.multigrid_contracts_well, modes
        )

    def _smoother(self, system: System) -> Smoother:
        """The smoother for the whole space, if it has a higher degree."""
        if system.space.grid.reference.is_simplex:
            return vertex_patches(system)
        # The sums of magnitudes overstate the matrix more as the degree grows.
        sweeps = system.space.element.degree + system.mesh.dimension - 2
        return Chebyshev(system, sweeps, lowest=0.6 / sweeps**2)

    def _restarts(self, system: System) -> bool:
        """Whether this level becomes the coarsest. The levels' prolongations cannot turn a vector,
        so across turned periodic sides each one does."""
        if self._overlap or system.space.turned:
            return not self._overlap
        size = system.space.lowest_size
        is_worth_it = 2 * self._coarse.size <= size <= _FACTORISE_UP_TO
        return size <= RESTART_UP_TO or (
            is_worth_it and not system.conditioning.multigrid_contracts_well
        )

    def _confined(self, system: System) -> System:
        return system.without_cells(self._overlap.outside) if self._overlap else system

    def _entries(self, backend: Backend, size: int) -> Any:
        """Where the newest level's entries lie in the long vectors."""
        if (positions := self._numbering.fine) is None:
            return slice(size)
        return backend.to_device(entries_of(positions, self._components))

    def _lowest_cycle(self, backend: Backend, size: int, lines: dict[int, LineLevel]) -> Cycle:
        """All levels work in place on one residual and one correction, so the cost is linear."""
        coarse, levels = self._coarse, self._levels
        residual = backend.xp.empty(self._numbering.total * self._components)

        def solve(z: Array) -> None:
            """Run the V-cycle on `residual`. z must be zero on entry."""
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

        def in_place(r: Array, z: Array) -> None:
            backend.run(start_cycle, len(r), r, residual, z)
            solve(z)

        if isinstance(entries := self._entries(backend, size), slice):
            return in_place
        correction = backend.xp.empty(len(residual))

        def renumbered(r: Array, z: Array) -> None:
            if len(residual) > len(r):  # some dofs of the coarser levels are gone
                residual.fill(0.0)
            backend.run(move_entries, len(r), entries, r, residual, SCATTER=True)
            correction.fill(0.0)
            solve(correction)
            backend.run(move_entries, len(r), entries, correction, z, SCATTER=False)

        return renumbered


@host_work
def algebraic_solver(
    backend: Backend, rows: SparseRows, is_free: np.ndarray, multigrid_contracts_well: bool = True,
    modes: np.ndarray | None = None,
) -> CoarseSolver:  # fmt: skip
    """A solver for a matrix like the Laplacian's, or for one with the near null space `modes`
    (dofs, components, k)."""
    if not multigrid_contracts_well and (
        exact := Cholesky.of_matrix(backend, rows.on_host(backend), is_free)
    ):
        return exact
    if len(is_free) <= DENSE_UP_TO:
        return DenseSolver(backend, rows, backend.to_device(is_free))
    return AlgebraicMultigrid(backend, rows, is_free, modes)


def smoothed(
    operator: Operator, smoother: Smoother, correct: Cycle, rows: Operator | None = None
) -> Cycle:
    """Smooth, let `correct` add to z for the residual that is left, and smooth again. `rows` may be
    the part of the operator whose residual `correct` reads."""
    residual = operator.backend.xp.empty(operator.dof_map.size)

    def cycle(r: Array, z: Array) -> None:
        z.fill(0.0)
        smoother.smooth(r, z)
        correct((rows or operator).residual(z, r, out=residual), z)
        smoother.smooth(operator.residual(z, r, out=residual), z)

    return cycle


def leading(backend: Backend, size: int, cycle: Cycle) -> Cycle:
    """The correction by a cycle for the first `size` unknowns, which span the lowest degree."""
    correction = backend.xp.empty(size)

    def correct(r: Array, z: Array) -> None:
        cycle(r[:size], correction)
        z[:size] += correction

    return correct
