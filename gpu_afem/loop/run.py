"""The plan of one run: the parts that it chooses for the adaptive loop, and its records."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gpu_afem.backend import select_backend
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.goals.higher_degree import Equation
from gpu_afem.goals.kinds import Conductances
from gpu_afem.loop.across_ranks import AcrossRanks
from gpu_afem.loop.algorithm import solve
from gpu_afem.loop.checkpoint import Checkpoint, Findings, Lineage
from gpu_afem.loop.degree import Prospect, should_raise
from gpu_afem.loop.iterations.eigen import EigenIteration
from gpu_afem.loop.iterations.inertia import InertiaIteration
from gpu_afem.loop.iterations.linear import LinearEquations, LinearIteration
from gpu_afem.loop.iterations.nonlinear import NonlinearIteration
from gpu_afem.loop.layout import Layout
from gpu_afem.loop.level import Level, Marks, State
from gpu_afem.loop.monitor import Monitor
from gpu_afem.loop.parts import Error, Expected, Iteration, Solved, Target
from gpu_afem.loop.placement import is_worth_a_gpu
from gpu_afem.loop.plug_ins import prepared
from gpu_afem.loop.result import Result
from gpu_afem.loop.settings import Settings
from gpu_afem.loop.snapshot import snapshot
from gpu_afem.loop.targets.conductances import ConductanceTarget
from gpu_afem.loop.targets.eigenvalues import EigenvalueTarget
from gpu_afem.loop.targets.energy import EnergyTarget
from gpu_afem.loop.targets.goals import GoalTarget
from gpu_afem.mesh.matching import ready_to_match
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.eigen import EigenProblem

_FILLS_A_POOL = 3e7  # the cells' nodes. The next level would only split the blocks that were freed


class Run:
    """A `Plan`."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        checkpoint: Checkpoint | None,
        identity: Callable[[], dict[str, np.ndarray]],
    ) -> None:
        self.problem, self.settings, self._checkpoint = problem, settings, checkpoint
        self.monitor, self.findings = Monitor(settings, problem._form.warnings), Findings()
        self.lineage = Lineage(settings.summary(), identity, (), {}, findings=Findings())
        self._units = 1.0  # of the last estimate
        self._method = settings.method  # of the newest level's degree
        self.backends, self._contexts = [settings.backend], contextlib.ExitStack()  # so far
        self._choose_parts()

    def _choose_parts(self) -> None:
        problem, settings = self.problem, self.settings
        self.layout = (AcrossRanks if settings.ranks else Layout)(settings)
        parts = settings, self.layout, self.monitor
        self.iteration: Iteration
        self.target: Target
        if isinstance(problem, EigenProblem):
            self.iteration = EigenIteration(problem, *parts)
            self.target = EigenvalueTarget(problem, settings, self.findings)
            return
        if (laws := problem._linearisations) is None:
            self.iteration = LinearIteration(*parts)
        else:
            self.iteration = (InertiaIteration if laws.is_inertia else NonlinearIteration)(
                problem, *parts
            )
        if settings.goals:
            grid, errors = problem.mesh._grid, problem._earlier_errors
            equation = Equation(
                settings.method,
                laws,
                grid,
                max(errors, default=None),
                self.layout.collective_errors,
                problem,
            )
            is_matrix = len(settings.goals) == 1 and isinstance(settings.goals[0], Conductances)
            kind = ConductanceTarget if is_matrix else GoalTarget
            self.target = kind(equation, settings, self.findings, self.monitor)
        else:
            self.target = EnergyTarget(settings, self.findings)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context of the backend, and of the one that the run may move to."""
        with self._contexts:
            self._contexts.enter_context(self.settings.backend.active())
            yield

    def moves_for(self, cells: int) -> bool:
        """Take the GPU, if the run awaits it and a level of so many cells is worth it."""
        settings, grid = self.settings, self.problem.mesh._grid
        has_error_bars = not isinstance(self.target, EnergyTarget)
        if not (settings.awaits_gpu and is_worth_a_gpu(self._method, grid, cells, has_error_bars)):
            return False
        backend = select_backend("auto")
        self.settings = replace(settings, backend=backend, awaits_gpu=False)
        if backend is settings.backend:  # no GPU works
            return False
        self._contexts.enter_context(backend.active())
        self.backends.append(backend)
        self.monitor.backend = backend
        summary = self.lineage.settings | {"backend": backend.name}
        self.lineage = self.lineage._replace(settings=summary)
        self._choose_parts()
        return True

    def placed(self, level: Level, state: State) -> tuple[Level, State]:
        if not self.moves_for(level.space.cell_count):
            return level, state
        upload = self.settings.backend.to_device
        return self.replay(level.marks)[0], {name: upload(v) for name, v in state.items()}

    def first_level(self) -> Level:
        grid, rule = self.problem.mesh._grid, self.settings.refinement
        self.moves_for(len(grid.cells))
        seams = self.problem._form.boundary.matched
        grid = ready_to_match(grid, seams, rule) if seams else grid.ready_for(rule)
        level = Level(self._method, self._method.space(grid, self.settings.backend))
        self.monitor.lap("refine")
        return level

    @property
    def expected(self) -> Expected:
        history, left = self.monitor.history, self.lineage.algebraic_error
        estimates = history.last("estimate", math.inf), history.expected_estimate()
        return Expected(*estimates, self._units, math.inf if left is None else left)

    def limit_reached(self, solved: Solved) -> str | None:
        levels = len(self.monitor.history) + (solved.saved is None)
        return self.settings.limits.reached(solved.system.dofs, levels, self.monitor.seconds())

    def record(self, level: Level, solved: Solved, error: Error, reason: str | None) -> Result:
        """Give the level's warnings, add it to the history, and write its checkpoint."""
        system, monitor, true_error = solved.system, self.monitor, self.problem._true_error
        own = [*system.warnings, *error.warnings(reason), reason and solved.final_warning()]
        said = system.space.share.gathered([message for message in own if message])
        for message in max(said, key=len):  # the ranks' messages differ in their places
            monitor.warn(message)
        lineage = self.lineage._replace(
            settings=self.lineage.settings | {"degree": level.method.degree},
            marks=level.marks,
            state=getattr(self.settings.solver, "state", {}),
            algebraic_error=solved.algebraic_error,
        )
        self.lineage = lineage._replace(findings=replace(self.findings))  # for the next level
        self._units = error.estimate.units
        result = Result(
            mesh=system.mesh,
            dofs=system.dofs,
            energy=error.energy,
            error=true_error(system, solved.u, error.energy) if true_error else None,
            stop_reason=reason,
            _iterate=solved.u,
            _solution=error.solution,
            _estimate=error.estimate,
            _backend=self.settings.backend,
            _lineage=lineage,
            _record=monitor.history.record(),
            relative_estimate=error.relative_estimate,
            warnings=tuple(monitor.warnings),
            _goals=error.goals,
            _method=None if error.spectrum else solved.method,
            _spectrum=error.spectrum,
            _unchecked=error.unchecked,
            _awaits_gpu=self.settings.awaits_gpu,
        )
        for field in error.solution.fields.values():
            field._relative_error = error.relative_estimate
        if solved.saved is None:
            self._add_to_history(solved, error, result)
            saved = snapshot(result, gathers=bool(reason)) if self._checkpoint else None
            with self.layout.collective_errors():
                if self._checkpoint and saved and monitor.speaks:
                    self._checkpoint.write(saved)
        return result

    def _add_to_history(self, solved: Solved, error: Error, result: Result) -> None:
        system, history = solved.system, self.monitor.history
        columns = {
            f"estimate_{name}": Estimate.of(prepared(other, system)(solved.u), system).total
            for name, other in self.settings.recorded.items()
        }
        self.monitor.lap("report")
        columns |= {"degree": result._degree} if self.settings.chooses_degree else {}
        for measured in (error.goals, error.spectrum):
            columns |= measured.columns() if measured else {}
        sizes = self.layout.cell_count(system.space), system.dofs, solved.steps
        history.close_level(*sizes, result.estimate, result.error, columns, error.steps)
        result._record = history.record()

    def mark(self, indicators: Estimate, forced: np.ndarray | None = None) -> Marks:
        marks = self.layout.mark(indicators, forced)
        self.monitor.history.lap("mark")
        return marks

    def refine(self, level: Level, state: State, marks: Marks) -> tuple[Level, State]:
        if level.space.lists.dofs.size > _FILLS_A_POOL:
            self.settings.backend.release()
        level, state, marks = self.layout.rebalanced(level, state, marks)
        refinement = self.layout.refinement(level.space, marks, self.lineage.in_parts)
        with self.layout.collective_errors():
            self.monitor.memory.check(len(refinement.fine.cells) * level.space.node_count)
            level, state = level.refined(marks, refinement, state)
        self.monitor.lap("refine")
        return level, state

    def choose_degree(self, level: Level, state: State, prospect: Prospect) -> tuple[Level, State]:
        """The errors of the new degree are calibrated at once."""
        cells, most = self.layout.cell_count(level.space), self.settings.limits.max_dofs
        if should_raise(level.method, self.problem.mesh._grid, cells, prospect, most):
            with self.layout.collective_errors():
                level, state = level.raised(state)
                self.monitor.memory.check(level.space.lists.dofs.size)
            self._method, self.findings.calibrated = level.method, 0
            self.lineage = self.lineage._replace(findings=replace(self.findings))
            self.monitor.lap("refine")
        return level, state

    def replay(self, marks: tuple[Marks, ...]) -> tuple[Level, State]:
        """Go from the initial mesh through these refinements, which rebuilds the multigrid. That
        depends on the iterates unless the problem is linear, so each level is then solved again."""
        level, state = self.first_level(), State()
        for bits in marks:
            if isinstance(self.iteration, LinearIteration):
                state = self.pass_through(level, state).state
            else:
                state = solve(self.iteration.discretise(level, state, self.expected)).state
            level, state = self.refine(level, state, bits)
        return level, state

    def pass_through(self, level: Level, state: State) -> LinearEquations:
        """Assemble a linear problem's level that was solved before. Whatever keeps a multigrid
        hierarchy has a method `skip(system)` to extend it by."""
        assert isinstance(self.iteration, LinearIteration)
        equations, settings = self.iteration.discretise(level, state, self.expected), self.settings
        for part in (settings.solver, self.target, settings.estimator, *settings.recorded.values()):
            if hasattr(part, "skip"):
                part.skip(equations.system)
        return equations
