"""The phases of the adaptive loop for a nonlinear problem.

Linearisation steps enclose the solver's, and both end against the estimate (Haberl, Praetorius,
Schimanko and Vohralík, Numer. Math. 147, 2021). The error that they leave is measured by the
residual r in the norm (r·Br)^½ of the multigrid B. A step is halved until that falls.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_afem import estimators
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import dot, scalar
from gpu_afem.errors import InputError, SolverError, refuse_unavailable
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.estimators.softening import scaled, softening
from gpu_afem.forms.form import Form
from gpu_afem.forms.iterate import Linearisation
from gpu_afem.forms.system import System
from gpu_afem.loop.across_ranks import RunAcrossRanks
from gpu_afem.loop.checkpoint import Checkpoint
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

_MOST_LINEARISATIONS = {"newton": 100, "kacanov": 300, "zarantonello": 1000}
_MOST_HALVINGS = 40
_LEAST_STRIDE = 1e-4  # of the continuation
_FIRST_LEVEL = 0.01  # of the tolerance: that level is cheap, and must find the right branch
_SETTLED = {True: 1e-4, False: 3e-2}
"""The largest last step, over the unknown itself, on the first level and on later ones. Far from
the solution the estimate is mostly the iteration's own error, so it cannot be the only test."""
_VANISHED = 1e-18  # of the largest norm that an unknown has had: it then counts as zero
_NEAR_ROUNDING = 1e4  # times that of u: a residual below this is final once it stops falling
_COUPLED_SHARE = 1e-6
"""Of an update: the error that its solver may leave on a system's first level. Beside a fast
reaction, the residual hardly shows an error in what that reaction conserves."""
_POLE = "a denominator changes its sign"
_TABLES = ". A table has values only up to 5% beyond its arguments; check their range and units"
_OVERSHOOT = (
    ". A solution that comes near the edge of a law's domain can cross it on a coarse mesh; "
    "extend the law beyond, as by max(u, 0)^1.5 for u^1.5"
)
_NO_SOLUTION = (
    "the nonlinear iteration fails on level {level}: {cause}. The problem may have no solution; "
    "else give a guess that is closer, or a finer initial mesh"
)


class _Stuck(Exception):
    """No step reduces the residual."""


class _Trial(NamedTuple):
    u: Array
    linearisation: Linearisation
    system: System  # the frozen one
    residual: Array


class NonlinearRun(Run):
    resumes_from_solution = False

    def __init__(self, problem: Problem, settings: Settings, checkpoint: Checkpoint | None) -> None:
        _check_scope(settings)
        super().__init__(problem, settings, checkpoint)
        self._form, self._solver = problem._form, Companion(settings.solver)
        assert problem._linearisations
        self._linearisations = problem._linearisations
        self._kind, self._damping, self._level = settings.linearisation or "newton", 1.0, 0
        self._signs: set[tuple[str, float]] | None = None  # of the first iterate's denominators
        self._unheld = 0.0  # what an unknown with no guess and no fixed value starts from
        self._share: Share | None = None  # of the level, once its first system is assembled

    def solve(self, space: Space, guess: Array | None) -> tuple[Any, Array, Estimate, float]:
        """The frozen system, the iterate, its estimate, and the error that the steps have left."""
        self._steps, self._level = [], len(self.lineage.marks)
        self._solver.release()
        self._share = None
        try:
            if guess is None:
                trial, estimate, left = self._first_level(space)
            else:
                trial, estimate, left = self._continued(self._inherited_trial(space, guess))
        except _Stuck as stuck:
            hint = _TABLES if "table(" in self._linearisations.text else _OVERSHOOT
            hint *= "NaN" in str(stuck)
            raise SolverError(_NO_SOLUTION.format(level=self._level, cause=stuck) + hint) from None
        ratios: Array = 1.0
        if self._linearisations.may_soften:
            with self.alike():
                ratios = softening(trial.system, trial.linearisation.jacobian, trial.u)
            estimate = scaled(estimate, ratios, trial.system, self.settings.weighted)
        if self.steering:
            jacobian = replace(self.settings.method, form=trial.linearisation.jacobian)
            self.steering.linearise(jacobian, ratios)
        method = replace(self.settings.method, form=trial.system.form)
        self.settings = replace(self.settings, method=method)  # for the verdict and the result
        if not self._steps:
            self._steps.append((1, 0, 0.0))
        return trial.system, trial.u, estimate, left

    def pass_through(self, space: Space, guess: Array | None) -> tuple[Any, Array]:
        """The multigrid depends on the iterates, so each level is solved again."""
        return self.solve(space, guess)[:2]

    def _trial(self, space: Space, u: Array) -> _Trial:
        try:
            linearisation = self._linearisations.near(space, u)
            system = self._system(linearisation.frozen, space)
            self._check_signs(linearisation, system)
        except InputError as error:
            raise _Stuck(f"a law leaves its domain, since {error}") from None
        self._lap("assemble")
        if system.has_null_space:
            raise _Stuck("nothing fixes the level of u; it needs a condition or a sink that does")
        return _Trial(u, linearisation, system, system.residual(u))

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

    def _inherited_trial(self, space: Space, u: Array) -> _Trial:
        """At the new quadrature points, the last level's solution may lie just outside a law's
        domain. It is then moved towards the first iterate."""
        (fixed := FixedValues(self._form, space)).impose(u)
        try:
            return self._trial(space, u)
        except _Stuck:
            if self.settings.ranks:  # each would find another first iterate
                raise
        first = fixed.first_iterate(self.problem._guess, self._unheld)
        for share in (1e-3, 1e-2, 0.1):
            with contextlib.suppress(_Stuck):
                return self._trial(space, u + share * (first - u))
        return self._trial(space, first)

    def _first_level(self, space: Space) -> tuple[_Trial, Estimate, float]:
        """A power of the gradient is 0 or infinite for a flat iterate, so a sloped one is next."""
        try:
            return self._continued(self._first_trial(space))
        except _Stuck:
            if self.problem._guess or not self._linearisations.may_soften:
                raise
        return self._continued(self._first_trial(space, bulges=True))

    def _first_trial(self, space: Space, bulges: bool = False) -> _Trial:
        """Each component starts from the user's guess, or else from its fixed values.
        One with neither starts from 0, or else from the middle of a table, or else from 1."""
        fixed, guess = FixedValues(self._form, space), self.problem._guess

        def checked(otherwise: float) -> _Trial:
            self._signs, self._unheld = None, otherwise
            trial = self._trial(space, fixed.first_iterate(guess, otherwise, bulges))
            self.settings.method.check(getattr(trial.system, "local", trial.system))
            return trial

        for otherwise in dict.fromkeys((0.0, *self._linearisations.starts)):
            with contextlib.suppress(_Stuck, InputError):
                return checked(otherwise)
        return checked(1.0)

    def _continued(self, trial: _Trial) -> tuple[_Trial, Estimate, float]:
        """Solve R(u) = (1 − t) R(first iterate) for growing t, in one stride if that works."""
        first, reached, stride = trial.residual, 0.0, 1.0
        while True:
            t = min(reached + stride, 1.0)
            try:
                found = self._converge(trial, (1 - t) * first if t < 1 else None)
            except _Stuck as stuck:
                if (stride := stride / 4) < _LEAST_STRIDE:
                    raise _Stuck(f"{stuck}, at {reached:.0%} of the way from the guess") from None
                continue
            if t == 1:
                return found
            trial, reached, stride = found[0], t, 2 * stride

    def _converge(self, trial: _Trial, offset: Array = None) -> tuple[_Trial, Estimate, float]:
        """Until the residual less the `offset` is small beside the estimate."""
        is_first, operator, estimate = self._level == 0, None, None
        share = self.settings.lam * (_FIRST_LEVEL if is_first else 1.0)
        wanted = share * self.history.last("estimate", 0.0) * self._units
        largest, size = _norms(trial.system, trial.u), math.inf
        for _ in range(_MOST_LINEARISATIONS[self._kind]):
            before, last_size = trial.u, size
            if operator is None or self._kind != "zarantonello" or is_first:
                if is_first:  # the laws change much, and a new multigrid costs little
                    self._solver.release()
                operator = self._jacobian(trial) if self._kind == "newton" else trial.system
            try:
                trial, size, was_rounding = self._step(trial, operator, offset, wanted)
            except _Stuck:
                if self._kind == "newton":
                    raise
                # Only the derivative is sure to give a direction in which the residual falls.
                trial, size, was_rounding = self._step(trial, self._jacobian(trial), offset, wanted)
            norms, change = (_norms(trial.system, own) for own in (trial.u, trial.u - before))
            change /= 1 if self._kind == "zarantonello" else self._damping  # that of a full step
            largest, rounding = np.maximum(largest, norms), trial.system.measure(trial.u)[1]
            rounding *= _NEAR_ROUNDING if size >= last_size else 5
            is_settled = (
                change <= _SETTLED[is_first] * np.maximum(norms, _VANISHED * largest)
            ).all()
            # The size is in the norm of the step's start, which a long step can leave far behind.
            rounding *= is_settled or was_rounding
            if estimate is None or size <= max(wanted * is_settled, rounding):
                estimate = self.estimator(trial.system)(trial.u)
                wanted = share * estimate.weighted
                if size <= max(wanted * is_settled, rounding):
                    return trial, estimate, size
        raise _Stuck(f"{_MOST_LINEARISATIONS[self._kind]} linearisations are not enough")

    def _jacobian(self, trial: _Trial) -> System:
        try:
            return self._system(trial.linearisation.jacobian, trial.system.space)
        except InputError:  # a law has no finite derivative here
            return trial.system
        finally:
            self._lap("assemble")

    def _step(
        self, trial: _Trial, operator: System, offset: Array, wanted: float
    ) -> tuple[_Trial, float, bool]:
        """One damped linearisation step, the norm of the residual after it, and whether the one
        before it was near rounding."""
        backend, space, cycle = operator.backend, operator.space, self._solver.cycle(operator)

        def misfit(own: _Trial) -> tuple[Array, float]:
            r = own.residual if offset is None else own.residual - offset
            cycle(r, z := backend.xp.empty(len(r)))
            return r, math.sqrt(abs(scalar(backend, dot(backend, r, z))))

        load, size = misfit(trial)
        if not math.isfinite(size):
            raise _Stuck("its numbers overflow")
        share = min(max(0.3 * wanted / (size or 1), 1e-4), 0.1)
        if space.components > 1 and self._level == 0:
            share = _COUPLED_SHARE
        update = self._correction(operator, load, share)
        length, cause = min(2 * self._damping, 1.0) if self._kind == "zarantonello" else 1.0, None
        is_rounding = size <= _NEAR_ROUNDING * trial.system.measure(trial.u)[1]
        for _ in range(_MOST_HALVINGS):
            try:
                found = self._trial(space, trial.u + length * update)
                if (new := misfit(found)[1]) <= (1 - length / 4 * self._gain) * size or is_rounding:
                    self._damping = length
                    if (length, self._level, self._kind) == (1, 0, "newton") and not is_rounding:
                        found, new = self._stretched(trial.u, update, misfit, size, (found, new))
                    return found, new, is_rounding
            except _Stuck as stuck:
                cause = stuck
            length /= 2
            if length < 1e-3 and cause is None and new < 2 * size:
                break
        raise cause or _Stuck("no step reduces the residual")

    def _stretched(
        self, u: Array, update: Array, misfit: Callable[[_Trial], tuple[Array, float]],
        size: float, best: tuple[_Trial, float],
    ) -> tuple[_Trial, float]:  # fmt: skip
        """Far up an exponential, as that of an electrode, a step only divides the residual by e.
        It is then doubled for as long as each of its lengths does the same."""
        length = 1
        with contextlib.suppress(_Stuck):
            while abs(math.log(size / (best[1] or size)) / length - 1) < 0.05:
                length *= 2
                found = self._trial(best[0].system.space, u + length * update)
                if (new := misfit(found)[1]) < best[1]:
                    best = found, new
        return best

    @property
    def _gain(self) -> float:
        """What a full step should take off the residual, about."""
        return 1.0 if self._kind == "newton" else 0.1

    def _correction(self, operator: System, load: Array, share: float) -> Array:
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
            raise _Stuck(str(error)) from None
        self._lap("solve")
        return update


class NonlinearRunAcrossRanks(NonlinearRun, RunAcrossRanks):
    """The two change different phases."""


def _norms(system: System, u: Array) -> np.ndarray:
    """Of each component's coefficients."""
    backend, m = system.backend, system.space.components
    parts = (backend.xp.ascontiguousarray(u[k::m]) for k in range(m))
    return np.sqrt([scalar(backend, dot(backend, own, own)) for own in parts])


def _check_scope(settings: Settings) -> None:
    plain = estimators.Residual, estimators.ZZ, estimators.Equilibrated
    chosen = (settings.estimator, *settings.recorded.values())
    refuse_unavailable(
        "for a nonlinear problem",
        (isinstance(settings.method, Streamline), 'stabilisation="supg"'),
        *((type(own) not in plain, f"the estimator {type(own).__name__}") for own in chosen),
        (not isinstance(settings.solver, Automatic | Direct), 'a solver but "auto" or "direct"'),
    )
