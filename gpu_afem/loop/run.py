"""The phases of the adaptive loop, each timed, and each holding its plug-in to the protocol."""

from __future__ import annotations

import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.backend.host import host_work
from gpu_afem.errors import InputError, SolverError
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.protocol import DiscreteSystem
from gpu_afem.loop.checkpoint import Checkpoint, Findings, Lineage
from gpu_afem.loop.goal_verdict import GoalVerdict
from gpu_afem.loop.history import History
from gpu_afem.loop.identity import identify
from gpu_afem.loop.memory import MemoryWatch
from gpu_afem.loop.plug_ins import prepared
from gpu_afem.loop.result import Result
from gpu_afem.loop.settings import Settings
from gpu_afem.loop.steering import Steering
from gpu_afem.loop.stopping import ErrorTest, Expected, ResidualJudge, UpdateTest
from gpu_afem.loop.verdict import Verdict
from gpu_afem.mesh.grid import Refinement
from gpu_afem.mesh.matching import ready_to_match
from gpu_afem.physics.diffusion import Problem
from gpu_afem.solvers.krylov.gmres import NOT_COERCIVE
from gpu_afem.solvers.progress import MOST_STEPS, Progress
from gpu_afem.spaces.prolongation import Prolongation
from gpu_afem.spaces.share import WHOLE, Share
from gpu_afem.spaces.space import Space


class Run:
    resumes_from_solution = True  # or else it solves a checkpoint's last level again

    def __init__(self, problem: Problem, settings: Settings, checkpoint: Checkpoint | None) -> None:
        self.problem, self.settings, self.history = problem, settings, History()
        identity = functools.cache(functools.partial(identify, problem))
        self.checkpoint, self.lineage = checkpoint, Lineage(settings.summary(), identity, (), {})
        self._memory, self._start = MemoryWatch(settings.max_memory), time.monotonic()
        self._steps: list[tuple[int, int, float]] = []  # of the current level
        self._prolongation: Prolongation | None = None
        self._marking_estimate: Estimate | None = None  # of the goals
        self._judge, self._units = ResidualJudge(), 1.0
        self.findings = Findings()
        self.steering = Steering(settings, problem.mesh._grid) if settings.goals else None
        self.warnings = list(problem._form.warnings)

    def warn(self, message: str) -> None:
        """Give a warning, but only once in a run. Results and their summaries keep it."""
        if message not in self.warnings:
            self.warnings.append(message)
            if self.speaks:
                warnings.warn(message, stacklevel=2)

    @property
    def speaks(self) -> bool:
        return True

    def seconds(self) -> float:
        return time.monotonic() - self._start

    def cell_count(self, system: DiscreteSystem) -> int:
        return system.space.cell_count

    def write_checkpoint(self, result: Result) -> None:
        if self.checkpoint:
            self.checkpoint.write(result)

    def initial_space(self) -> Space:
        grid, rule = self.problem.mesh._grid, self.settings.refinement
        seams = self.problem._form.boundary.seams
        grid = ready_to_match(grid, seams, rule) if seams else grid.ready_for(rule)
        space = self.settings.method.space(grid, self.settings.backend)
        self._lap("refine")
        return space

    def solve(self, space: Space, guess: Array | None) -> tuple[Any, Array, Estimate, float]:
        """The system, the last iterate, its estimate, and a bound on its algebraic error."""
        system, u = self.assemble(space, guess)
        estimator, test = self.estimator(system), self.stopping_test(system)
        steps = self.solver_steps(system, u, lambda v: test.tolerance(estimator(v)))
        for u, update in steps:
            if test.may_pass(update) and test.passes(u, estimate := estimator(u)):
                break
        else:
            self.warn(test.shortfall(estimate := estimator(u)))
        return system, u, estimate, test.algebraic_error

    def assemble(self, space: Space, guess: Array | None) -> tuple[DiscreteSystem, Array]:
        """The system, and the first guess with its Dirichlet values."""
        system = self.settings.method.system(space, self._prolongation)
        u = space.backend.xp.zeros(len(system.host_free)) if guess is None else guess
        system.impose(u)
        if guess is None:
            self.settings.method.check(system)
            system.start(u)
            for message in self.settings.method.warnings:
                self.warn(message)
            if system.has_negative_term:
                self.warn(NOT_COERCIVE.format("has a negative term, and may not be"))
            if cause := system.conditioning.beyond_float64:
                self.warn(cause)
        self._lap("assemble")
        return system, u

    def pass_through(self, space: Space, guess: Array | None) -> tuple[Any, Array]:
        """Assemble a level that was solved before. Whatever keeps a multigrid hierarchy has a
        method `skip(system)` to extend it by."""
        (system, u), settings = self.assemble(space, guess), self.settings
        for keeper in (
            settings.solver,
            self.steering,
            settings.estimator,
            *settings.recorded.values(),
        ):
            if keeper is not None and hasattr(keeper, "skip"):
                keeper.skip(system)
        return system, u

    def alike(self) -> AbstractContextManager[None]:
        """For work that may fail on some ranks only."""
        return nullcontext()

    def share_level(self, system: Any) -> Share:
        """For the first system that is assembled on a level."""
        return WHOLE

    def stopping_test(self, system: DiscreteSystem) -> UpdateTest:
        settings, history, left = self.settings, self.history, self.lineage.algebraic_error
        estimates = history.last("estimate", math.inf), history.expected_estimate()
        expected = Expected(*estimates, self._units, math.inf if left is None else left)
        if settings.stopping == "update":
            return UpdateTest(settings.lam, expected)
        strictness = settings.lam / settings.default_lam
        return ErrorTest(system, settings.lam, strictness, expected, self._judge)

    def solver_steps(
        self, system: DiscreteSystem, u: Array, tolerance: Callable[[Array], float]
    ) -> Iterator[tuple[Array, float]]:
        solver, progress = self.settings.solver, Progress(tolerance)
        self._steps, is_nested = progress.steps, getattr(solver, "nested", False)
        steps = solver.steps(system, u, *[progress] * bool(is_nested))
        for iterate, update in itertools.islice(steps, MOST_STEPS):
            if not isinstance(update, float):
                update = float(update)  # known on the host, so the device has caught up
            progress.outer_step(update)
            self.history.lap("solve")
            yield iterate, update

    def estimator(self, system: DiscreteSystem) -> Callable[[Array], Estimate]:
        indicate = prepared(self.settings.estimator, system)
        self._lap("estimate")

        def estimate(u: Array) -> Estimate:
            self.history.lap("solve")
            found = Estimate.of(indicate(u), system, self.settings.weighted)
            self._memory.observe(system.space.lists.dofs.size)
            self.history.lap("estimate")
            return found

        return estimate

    def result(self, system: DiscreteSystem, u: Array, estimate: Estimate, left: float) -> Result:
        """Close the level, whose algebraic error is at most `left`."""
        self.lineage = self.lineage._replace(algebraic_error=left)
        system.normalise(u)
        if self.steering:
            self.steering.solve(system, u, estimate)
            self._lap("solve")
        result = self.describe(system, u, estimate, len(self.history) + 1)
        recorded = {
            f"estimate_{name}": Estimate.of(prepared(other, system)(u), system).total
            for name, other in self.settings.recorded.items()
        }
        self._lap("report")
        sizes = self.cell_count(system), system.dofs, self._steps
        recorded |= result._goals.columns() if result._goals else {}
        recorded |= result._spectrum.columns() if result._spectrum else {}
        adjoint_steps = self.steering.steps if self.steering else 0
        self.history.close_level(*sizes, result.estimate, result.error, recorded, adjoint_steps)
        result._record = self.history.record()
        self.write_checkpoint(result)
        return result

    def describe(self, system: DiscreteSystem, u: Array, estimate: Estimate, levels: int) -> Result:
        """The result of a level. Its record ends with the last level that was closed."""
        settings, true_error = self.settings, self.problem._true_error
        energy, rounding = system.measure(u)
        if not math.isfinite(energy + rounding):
            raise SolverError("the solution overflows float64; check the units of the data")
        error = None if true_error is None else true_error(system, u, energy)
        solution = settings.method.solution(system, u, settings.estimator)
        limit = settings.limit_reached(levels, system.dofs, self.seconds())
        findings = replace(self.findings)  # as a resumed run needs them, to judge this level again
        verdict = self.verdict(
            settings, system, u, solution, estimate, (energy, rounding), limit, self.findings
        )
        estimate = verdict.estimate
        self._units = estimate.units
        solver = settings.solver
        said = system.space.share.gathered([*system.warnings, *verdict.warnings])
        for message in max(said, key=len):  # the ranks' messages differ in their places
            self.warn(message)
        lineage = self.lineage._replace(state=getattr(solver, "state", {}), findings=findings)
        goals = self.steering.goals(estimate) if self.steering else None
        if self.steering:
            self._marking_estimate = self.steering.marking_estimate(estimate)
            self.steering.release()
        return Result(
            system.mesh, system.dofs, energy, error, verdict.reason, u, solution, estimate,
            settings.backend, lineage, self.history.record(), verdict.relative_estimate,
            tuple(self.warnings), goals, settings.method,
        )  # fmt: skip

    def verdict(self, *arguments: Any) -> Verdict:
        return GoalVerdict(self.steering, *arguments) if self.steering else Verdict(*arguments)

    def mark(self, estimate: Estimate) -> np.ndarray:
        backend, marker = self.settings.backend, self.settings.marker
        squares = (self._marking_estimate or estimate).squares_for(marker, backend)
        marked = marker(squares, backend)
        is_mask = isinstance(marked, backend.xp.ndarray) and marked.dtype == bool
        if not is_mask or marked.shape != squares.shape:
            raise InputError(f"a marker must give a boolean backend array of shape {squares.shape}")
        marked = backend.to_host(marked)
        self.history.lap("mark")
        return marked

    def refine(self, coarse: Space, marked: np.ndarray, u: Array) -> tuple[Space, Array]:
        """The space on the refined mesh, and u in it."""
        with host_work:
            refinement = coarse.refinement(marked, self.settings.refinement, self.lineage.in_parts)
        return self._move_to(refinement, coarse, np.packbits(marked), u)

    def unpacked(self, bits: np.ndarray, space: Space) -> np.ndarray:
        """What `refine` takes, from the marks of a checkpoint."""
        return np.unpackbits(bits, count=space.cell_count).astype(bool)

    def _move_to(
        self, refinement: Refinement, coarse: Space, bits: np.ndarray, u: Array
    ) -> tuple[Space, Array]:
        self._memory.check(len(refinement.fine.cells) * coarse.node_count)
        fine = coarse.on(refinement.fine)
        self._prolongation, u = fine.prolong(coarse, refinement, u)
        if self.steering:
            self.steering.prolong(coarse, fine, refinement)
        self.lineage = self.lineage._replace(marks=(*self.lineage.marks, bits))
        self._lap("refine")
        return fine, u

    def _lap(self, phase: str) -> None:
        self.settings.backend.synchronize()
        self.history.lap(phase)
