"""The phases of the adaptive loop, each timed, and each holding its plug-in to the protocol."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.backend import Array
from gpu_afem.checkpoint import Checkpoint, Lineage
from gpu_afem.errors import InputError, SolverError
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.history import History
from gpu_afem.identity import identify
from gpu_afem.memory import MemoryWatch
from gpu_afem.mesh.refining import refine
from gpu_afem.problem import Problem
from gpu_afem.result import Result
from gpu_afem.settings import Settings
from gpu_afem.solvers.gmres import NOT_COERCIVE
from gpu_afem.solvers.progress import Progress
from gpu_afem.spaces.space import MeshSpace
from gpu_afem.stopping import StoppingTest

_ROUNDING_MARGIN = 20


class Run:
    def __init__(self, problem: Problem, settings: Settings, checkpoint: Checkpoint | None) -> None:
        self.problem, self.settings, self.history = problem, settings, History()
        self.checkpoint, self.lineage = (
            checkpoint,
            Lineage(settings.summary(), identify(problem), (), {}),
        )
        self._memory, self._start = MemoryWatch(settings.max_memory), time.monotonic()
        self._steps: list[tuple[int, int, float]] = []  # of the current level
        self._transfer: object = None

    def initial_space(self) -> MeshSpace:
        space = self.settings.method.space(self.problem.mesh._grid, self.settings.backend)
        self._lap("refine")
        return space

    def assemble(self, space: MeshSpace, guess: Array | None) -> tuple[DiscreteSystem, Array]:
        """The system, and the first guess with its Dirichlet values."""
        system = self.settings.method.system(self.problem._equation, space, self._transfer)
        u = space.backend.xp.zeros(len(system.host_free)) if guess is None else guess
        system.impose(u)
        if guess is None:
            self.settings.method.check(system)
            if system.has_negative_term:
                warnings.warn(
                    NOT_COERCIVE.format("has a negative term, and may not be"), stacklevel=2
                )
        self._lap("assemble")
        return system, u

    def stopping_test(self, system: DiscreteSystem) -> StoppingTest:
        return StoppingTest(self._lam(system), self.history.expected_estimate())

    def solver_steps(
        self, system: DiscreteSystem, u: Array, estimator: Callable[[Array], Estimate]
    ) -> Iterator[tuple[Array, float]]:
        solver = self.settings.solver
        progress = Progress(lambda v: self._lam(system) * estimator(v).total)
        self._steps = progress.steps
        for iterate, update in solver.steps(system, u, *[progress] * hasattr(solver, "nested")):
            update = float(update)  # known on the host, so the device has caught up
            progress.outer_step(update)
            self.history.lap("solve")
            yield iterate, update
        raise SolverError("the solver ran out of steps before it met the stopping test")

    def estimator(self, system: DiscreteSystem) -> Callable[[Array], Estimate]:
        indicate = self.settings.estimator.prepare(system)
        self._lap("estimate")

        def estimate(u: Array) -> Estimate:
            self.history.lap("solve")
            found = Estimate.of(indicate(u), system)
            self._memory.observe(system.space.dofs.size)
            self.history.lap("estimate")
            return found

        return estimate

    def result(self, system: DiscreteSystem, u: Array, estimate: Estimate) -> Result:
        """Close the level."""
        system.normalise(u)
        result = self.describe(system, u, estimate, len(self.history) + 1)
        recorded = {
            f"estimate_{name}": Estimate.of(other.prepare(system)(u), system).total
            for name, other in self.settings.recorded.items()
        }
        self._lap("report")
        sizes = system.space.cell_count, system.dofs, self._steps
        result.history = self.history.close_level(*sizes, estimate.total, result.error, recorded)
        result.iterations = self.history.steps()
        if self.checkpoint:
            self.checkpoint.write(result)
        return result

    def describe(self, system: DiscreteSystem, u: Array, estimate: Estimate, levels: int) -> Result:
        """The result of a level, but for its history."""
        settings, true_error = self.settings, self.problem._true_error
        energy, rounding = system.measure(u)
        if not math.isfinite(energy + rounding):
            raise SolverError("the solution overflows float64; check the units of the data")
        error = None if true_error is None else true_error(system, u, energy)
        solution, proved = settings.method.solution(system, u, settings.estimator), estimate.total
        if proved <= settings.tol and settings.guaranteed:
            proved = solution.upper_bound(otherwise=proved)
        units = math.sqrt(system.stiffness) if settings.weighted else 1
        is_zero = estimate.total <= _ROUNDING_MARGIN * rounding / units
        reason = settings.stop_reason(
            levels, system.dofs, time.monotonic() - self._start, proved, is_zero
        )
        lineage = self.lineage._replace(state=getattr(settings.solver, "state", {}))
        return Result(
            system.mesh, system.dofs, energy, error, reason, u, solution, estimate, system.backend,
            lineage,
        )  # fmt: skip

    def mark(self, estimate: Estimate) -> np.ndarray:
        backend, marker = self.settings.backend, self.settings.marker
        squares = estimate.squares_for(marker, backend)
        marked = marker(squares, backend)
        is_mask = isinstance(marked, backend.xp.ndarray) and marked.dtype == bool
        if not is_mask or marked.shape != squares.shape:
            raise InputError(f"a marker must give a boolean backend array of shape {squares.shape}")
        marked = backend.to_host(marked)
        self.history.lap("mark")
        return marked

    def refine(self, coarse: MeshSpace, marked: np.ndarray, u: Array) -> tuple[MeshSpace, Array]:
        """The space on the refined mesh, and u in it."""
        method = self.settings.method
        refinement = refine(coarse.mesh_grid, marked, self.settings.refinement)
        self._memory.check(len(refinement.fine.cells) * coarse.dofs.shape[1])
        fine = method.space(refinement.fine, coarse.backend)
        self._transfer, u = method.prolong(coarse, fine, refinement, u)
        self.lineage = self.lineage._replace(marks=(*self.lineage.marks, np.packbits(marked)))
        self._lap("refine")
        return fine, u

    def _lam(self, system: DiscreteSystem) -> float:
        """An unweighted η scales like A, and the energy norm like A^½."""
        scale = 1.0 if self.settings.weighted else max(1.0, system.stiffness)
        return self.settings.lam / math.sqrt(scale)

    def _lap(self, phase: str) -> None:
        self.settings.backend.synchronize()
        self.history.lap(phase)
