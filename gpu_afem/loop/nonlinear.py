"""The phases of the adaptive loop for a nonlinear problem: where a level's iteration starts, and
the systems that its steps solve."""

from __future__ import annotations

import contextlib
import weakref
from dataclasses import replace
from typing import Any

from gpu_afem import estimators
from gpu_afem.backend import Array
from gpu_afem.errors import InputError, SolverError, refuse_unavailable
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.estimators.softening import scaled, softening
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.form import Form
from gpu_afem.forms.iterate import Linearisation
from gpu_afem.forms.system import System
from gpu_afem.loop.across_ranks import RunAcrossRanks
from gpu_afem.loop.checkpoint import Checkpoint
from gpu_afem.loop.damped_steps import DampedSteps, Stuck, Trial
from gpu_afem.loop.fixed_values import FixedValues
from gpu_afem.loop.run import Run
from gpu_afem.loop.settings import Settings
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.streamline import Streamline
from gpu_afem.solvers import Direct
from gpu_afem.solvers.choice import Automatic, Companion
from gpu_afem.solvers.progress import MOST_STEPS
from gpu_afem.spaces.share import Share
from gpu_afem.spaces.space import Space

_FINER_RULES = {1: (0, 12, 48), 2: (0, 12, 24), 3: (0, 8)}
"""By dimension: the degrees that quadrature gains, in turn, on a level that fails. A law that
changes sharply between two points of a rule makes the residual a staircase, with local minima."""
_LEAST_STRIDES = 1e-4, 1e-2  # of the continuation, on a level's first rule and on later ones
_MOST_POINTS = 3_000_000  # of a finer rule, on all cells of the last level
_POLE = "a denominator changes its sign"
_TABLES = (
    ". A table has values only up to 5% beyond its arguments; check their range and units. "
    "The solution on a coarse mesh can overshoot, so let a table reach well beyond the true one"
)
_OVERSHOOT = (
    ". A solution that comes near the edge of a law's domain can cross it on a coarse mesh; "
    "extend the law beyond, as by max(u, 0)^1.5 for u^1.5"
)
_NO_SOLUTION = (
    "the nonlinear iteration fails on level {level}: {cause}. The problem may have no solution; "
    "else give a guess that is closer, or a finer initial mesh"
)


class NonlinearRun(Run):
    resumes_from_solution = False

    def __init__(self, problem: Problem, settings: Settings, checkpoint: Checkpoint | None) -> None:
        _check_scope(settings)
        super().__init__(problem, settings, checkpoint)
        self._form, self._solver = problem._form, Companion(settings.solver)
        assert problem._linearisations
        self._linearisations = problem._linearisations
        kind = settings.linearisation or "newton"
        # A cycle of references would keep the multigrid in memory after the run.
        self._iteration = DampedSteps(weakref.proxy(self), self._solver, kind, settings.lam)
        self._level, self._cells = 0, len(problem.mesh.cells)  # the last level's, on all ranks
        self._has_laws_by_point = False  # only then can a finer rule help
        self._finer = 0  # one of `_FINER_RULES`
        self._is_easy = False  # whether the last level took at most two linearisations
        self._signs: set[tuple[str, float]] | None = None  # of the first iterate's denominators
        self._unheld = 0.0  # what an unknown with no guess and no fixed value starts from
        self._share: Share | None = None  # of the level, once its first system is assembled

    def solve(self, space: Space, guess: Array | None) -> tuple[Any, Array, Estimate, float]:
        """The frozen system, the iterate, its estimate, and the error that the steps have left."""
        self._steps, self._level = [], len(self.lineage.marks)
        self._iteration.begin_level(guess is None, self.history.last("estimate", 0.0) * self._units)
        self._solver.release()
        self._share = None
        trial, estimate, left = self._on_some_rule(space, guess)
        self._cells = self.cell_count(trial.system)
        self._is_easy = guess is not None and all(outer <= 2 for outer, _, _ in self._steps)
        ratios: Array = 1.0
        if self._linearisations.may_soften:
            with self.alike():
                ratios = softening(trial.system, trial.linearisation.jacobian, trial.u)
            estimate = scaled(estimate, ratios, trial.system, self.settings.weighted)
        if self.steering:
            jacobian = replace(self.settings.method, form=self._jacobian_form(trial, False))
            self.steering.linearise(jacobian, ratios)
        method = replace(self.settings.method, form=trial.system.form)
        self.settings = replace(self.settings, method=method)  # for the verdict and the result
        if not self._steps:
            self._steps.append((1, 0, 0.0))
        return trial.system, trial.u, estimate, left

    def pass_through(self, space: Space, guess: Array | None) -> tuple[Any, Array]:
        """The multigrid depends on the iterates, so each level is solved again."""
        return self.solve(space, guess)[:2]

    def _on_some_rule(self, space: Space, guess: Array | None) -> tuple[Trial, Estimate, float]:
        """Solve the level. A finer rule that has helped is kept, while the mesh is small enough."""
        reference, causes = space.grid.reference, list[str]()
        rules = [
            finer
            for finer in _FINER_RULES[space.grid.dimension]
            if not finer or self._cells * len(reference.rule(finer + 4).weights) <= _MOST_POINTS
        ]
        for finer in [own for own in rules if own >= self._finer] or rules[-1:]:
            self._finer, stride = finer, _LEAST_STRIDES[bool(causes)]
            try:
                if guess is None:
                    return self._first_level(space, stride)
                return self._iteration.solve(self._inherited_trial(space, guess), stride)
            except Stuck as stuck:
                causes.append(str(stuck))
                self._is_easy = False
                if not self._has_laws_by_point:
                    break
        hint = _TABLES if "table(" in self._linearisations.text else _OVERSHOOT
        hint *= "NaN" in causes[0]
        raise SolverError(_NO_SOLUTION.format(level=self._level, cause=causes[0]) + hint)

    def trial(self, space: Space, u: Array) -> Trial:
        try:
            linearisation = self._linearisations.near(space, u)
            form = linearisation.frozen
            self._has_laws_by_point = linearisation.varies_by_point
            if self._finer:
                form = replace(form, rule=CellData(form, space).degree + self._finer)
            system = self._system(form, space)
            self._check_signs(linearisation, system)
        except InputError as error:
            raise Stuck(f"a law leaves its domain, since {error}") from None
        self._lap("assemble")
        if system.has_null_space:
            raise Stuck("nothing fixes the level of u; it needs a condition or a sink that does")
        return Trial(u, linearisation, system, system.residual(u))

    def _system(self, form: Form, space: Space) -> Any:
        with self.alike():
            system = replace(self.settings.method, form=form).system(space, self._prolongation)
        if self._share is None or self._level == 0:
            self._share = self.share_level(system)
        return self._share.system(system)

    def _check_signs(self, linearisation: Linearisation, system: System) -> None:
        """A step may not jump over a pole of a law, as at u = −K in u / (K + u). Beyond lies
        another branch of solutions, which means nothing."""
        if not self._linearisations.has_poles:
            return
        with self.alike():
            found = linearisation.signs(system.data, system.boundary)
        found = found.union(*system.space.share.gathered(found))
        if self._signs is None:
            self._signs = found
        if any((name, -sign) in self._signs for name, sign in found - self._signs):
            raise InputError(_POLE)

    def _inherited_trial(self, space: Space, u: Array) -> Trial:
        """At the new quadrature points, the last level's solution may lie just outside a law's
        domain. It is then moved towards the first iterate."""
        (fixed := FixedValues(self._form, space)).impose(u)
        try:
            return self.trial(space, u)
        except Stuck:
            if self.settings.ranks:  # each would find another first iterate
                raise
        first = fixed.first_iterate(self.problem._guess, self._unheld)
        for share in (1e-3, 1e-2, 0.1):
            with contextlib.suppress(Stuck):
                return self.trial(space, u + share * (first - u))
        return self.trial(space, first)

    def _first_level(self, space: Space, stride: float) -> tuple[Trial, Estimate, float]:
        """A power of the gradient is 0 or infinite for a flat iterate, so a sloped one is next."""
        try:
            return self._iteration.solve(self._first_trial(space), stride)
        except Stuck:
            if self.problem._guess or not self._linearisations.may_soften:
                raise
        return self._iteration.solve(self._first_trial(space, bulges=True), stride)

    def _first_trial(self, space: Space, bulges: bool = False) -> Trial:
        """Each component starts from the user's guess, or else from its fixed values.
        One with neither starts from 0, or else from the middle of a table, or else from 1."""
        fixed, guess = FixedValues(self._form, space), self.problem._guess

        def checked(otherwise: float) -> Trial:
            self._signs, self._unheld = None, otherwise
            trial = self.trial(space, fixed.first_iterate(guess, otherwise, bulges))
            self.settings.method.check(getattr(trial.system, "local", trial.system))
            return trial

        for otherwise in dict.fromkeys((0.0, *self._linearisations.starts)):
            with contextlib.suppress(Stuck, InputError):
                return checked(otherwise)
        return checked(1.0)

    def jacobian(self, trial: Trial) -> System:
        try:
            return self._system(self._jacobian_form(trial, self._is_easy), trial.system.space)
        except InputError:  # a law has no finite derivative here
            return trial.system
        finally:
            self._lap("assemble")

    def _jacobian_form(self, trial: Trial, is_near: bool) -> Form:
        """On the residual's rule it is the exact derivative, and shares the laws' samples. But far
        from the solution, its own finer rule sees more of a steep law and gives safer steps."""
        form = trial.linearisation.jacobian
        return replace(form, rule=trial.system.data.degree) if is_near or self._finer else form

    def correction(self, operator: System, load: Array, share: float) -> Array:
        """The solver's steps count in the history."""
        system, outer = operator.loaded_with(load), 1 + (self._steps[-1][0] if self._steps else 0)
        update, largest = system.backend.xp.zeros(len(load)), 0.0
        try:
            for inner, found in enumerate(self._solver.steps(system, update), start=1):
                update, step = found
                self._steps.append((outer, inner, float(step)))
                largest = max(largest, step)
                if getattr(step, "error", step) <= share * largest or inner == MOST_STEPS:
                    break
        except SolverError as error:
            raise Stuck(str(error)) from None
        self._lap("solve")
        return update


class NonlinearRunAcrossRanks(NonlinearRun, RunAcrossRanks):
    """The two change different phases."""


def _check_scope(settings: Settings) -> None:
    plain = estimators.Residual, estimators.ZZ, estimators.Equilibrated
    chosen = (settings.estimator, *settings.recorded.values())
    refuse_unavailable(
        "for a nonlinear problem",
        (isinstance(settings.method, Streamline), 'stabilisation="supg"'),
        *((type(own) not in plain, f"the estimator {type(own).__name__}") for own in chosen),
        (not isinstance(settings.solver, Automatic | Direct), 'a solver but "auto" or "direct"'),
    )
