"""The linearisation steps that solve the nonlinear equations of one level.

They enclose the solver's steps, and both end against the estimate (Haberl, Praetorius, Schimanko
and Vohralík, Numer. Math. 147, 2021). The error that they leave is measured by the residual r in
the norm (r·Br)^½ of the multigrid B. A step is halved until that falls.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.backend.vectors import dot, scalar
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.iterate import Linearisation
from gpu_afem.forms.system import System
from gpu_afem.solvers.choice import Companion
from gpu_afem.spaces.space import Space

_MOST_LINEARISATIONS = {"newton": 100, "kacanov": 300, "zarantonello": 1000}
_MOST_HALVINGS = 40
_CREEP = 10  # Newton's method gives up if so many steps add up to less than 0.1 of a full one
_FIRST_LEVEL = 0.01  # of the tolerance: that level is cheap, and must find the right branch
_SETTLED = {True: 1e-4, False: 3e-2}
"""The largest last step, over the unknown itself, on the first level and on later ones. Far from
the solution the estimate is mostly the iteration's own error, so it cannot be the only test."""
_VANISHED = 1e-18  # of the largest norm that an unknown has had: it then counts as zero
_NEAR_ROUNDING = 1e4  # times that of u: a residual below this is final once it stops falling
_COUPLED_SHARE = 1e-6
"""Of an update: the error that its solver may leave on a system's first level. Beside a fast
reaction, the residual hardly shows an error in what that reaction conserves."""


class Stuck(Exception):
    """No step reduces the residual."""


class Trial(NamedTuple):
    u: Array
    linearisation: Linearisation
    system: System  # the frozen one
    residual: Array


class Equations(Protocol):
    """The discrete equations of the current level. Each method may raise `Stuck`."""

    def trial(self, space: Space, u: Array) -> Trial: ...

    def jacobian(self, trial: Trial) -> System: ...

    def correction(self, operator: System, load: Array, share: float) -> Array:
        """The solution of a linear system, to this share of its size."""

    def estimator(self, system: System) -> Callable[[Array], Estimate]: ...


class DampedSteps:
    """Of one `kind` of linearisation, for all levels of a run."""

    def __init__(self, equations: Equations, solver: Companion, kind: str, lam: float) -> None:
        self._equations, self._solver, self._kind, self._lam = equations, solver, kind, lam
        self._damping = 1.0  # the length of the last step
        self._obstacle: str | None = None  # that shortened it, such as the end of a table
        self._is_first, self._last_estimate = True, 0.0

    def begin_level(self, is_first: bool, last_estimate: float) -> None:
        self._is_first, self._last_estimate = is_first, last_estimate

    def solve(self, trial: Trial, least_stride: float) -> tuple[Trial, Estimate, float]:
        """Solve R(u) = (1 − t) R(first iterate) for growing t, in one stride if that works."""
        first, reached, stride = trial.residual, 0.0, 1.0
        while True:
            t = min(reached + stride, 1.0)
            try:
                found = self._converge(trial, (1 - t) * first if t < 1 else None)
            except Stuck as stuck:
                if (stride := stride / 4) < least_stride:
                    raise Stuck(f"{stuck}, at {reached:.0%} of the way from the guess") from None
                continue
            if t == 1:
                return found
            trial, reached, stride = found[0], t, 2 * stride

    def _converge(self, trial: Trial, offset: Array = None) -> tuple[Trial, Estimate, float]:
        """Until the residual less the `offset` is small beside the estimate."""
        is_first, operator, estimate = self._is_first, None, None
        share = self._lam * (_FIRST_LEVEL if is_first else 1.0)
        wanted = share * self._last_estimate
        largest, size = _norms(trial.system, trial.u), math.inf
        lengths, jacobian = list[float](), self._equations.jacobian
        for _ in range(_MOST_LINEARISATIONS[self._kind]):
            before, last_size = trial.u, size
            if operator is None or self._kind != "zarantonello" or is_first:
                if is_first:  # the laws change much, and a new multigrid costs little
                    self._solver.release()
                operator = jacobian(trial) if self._kind == "newton" else trial.system
            try:
                trial, size, was_rounding = self._step(trial, operator, offset, wanted)
            except Stuck:
                if self._kind == "newton":
                    raise
                # Only the derivative is sure to give a direction in which the residual falls.
                trial, size, was_rounding = self._step(trial, jacobian(trial), offset, wanted)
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
                estimate = self._equations.estimator(trial.system)(trial.u)
                wanted = share * estimate.weighted
                if size <= max(wanted * is_settled, rounding):
                    return trial, estimate, size
            lengths.append(self._damping)
            if self._kind == "newton" and len(lengths) >= _CREEP and sum(lengths[-_CREEP:]) < 0.1:
                raise Stuck(self._obstacle or "the steps become ever shorter")
        raise Stuck(
            self._obstacle or f"{_MOST_LINEARISATIONS[self._kind]} linearisations are not enough"
        )

    def _step(
        self, trial: Trial, operator: System, offset: Array, wanted: float
    ) -> tuple[Trial, float, bool]:
        """One damped linearisation step, the norm of the residual after it, and whether the one
        before it was near rounding."""
        backend, space, cycle = operator.backend, operator.space, self._solver.cycle(operator)

        def misfit(own: Trial) -> tuple[Array, float]:
            r = own.residual if offset is None else own.residual - offset
            cycle(r, z := backend.xp.empty(len(r)))
            return r, math.sqrt(abs(scalar(backend, dot(backend, r, z))))

        load, size = misfit(trial)
        if not math.isfinite(size):
            raise Stuck("its numbers overflow")
        share = min(max(0.3 * wanted / (size or 1), 1e-4), 0.1)
        if space.components > 1 and self._is_first:
            share = _COUPLED_SHARE
        update = self._equations.correction(operator, load, share)
        length, cause = min(2 * self._damping, 1.0) if self._kind == "zarantonello" else 1.0, None
        is_rounding = size <= _NEAR_ROUNDING * trial.system.measure(trial.u)[1]
        for _ in range(_MOST_HALVINGS):
            try:
                found = self._equations.trial(space, trial.u + length * update)
                if (new := misfit(found)[1]) <= (1 - length / 4 * self._gain) * size or is_rounding:
                    self._damping, self._obstacle = length, cause
                    if self._is_first and (length, self._kind) == (1, "newton") and not is_rounding:
                        found, new = self._stretched(trial.u, update, misfit, size, (found, new))
                    return found, new, is_rounding
            except Stuck as stuck:
                cause = str(stuck)
            length /= 2
            if length < 1e-3 and cause is None and new < 2 * size:
                break
        raise Stuck(cause or "no step reduces the residual")

    def _stretched(
        self, u: Array, update: Array, misfit: Callable[[Trial], tuple[Array, float]],
        size: float, best: tuple[Trial, float],
    ) -> tuple[Trial, float]:  # fmt: skip
        """Far up an exponential, as that of an electrode, a step only divides the residual by e.
        It is then doubled for as long as each of its lengths does the same."""
        length = 1
        with contextlib.suppress(Stuck):
            while abs(math.log(size / (best[1] or size)) / length - 1) < 0.05:
                length *= 2
                found = self._equations.trial(best[0].system.space, u + length * update)
                if (new := misfit(found)[1]) < best[1]:
                    best = found, new
        return best

    @property
    def _gain(self) -> float:
        """What a full step should take off the residual, about."""
        return 1.0 if self._kind == "newton" else 0.1


def _norms(system: System, u: Array) -> np.ndarray:
    """Of each component's coefficients."""
    backend, m = system.backend, system.space.components
    parts = (backend.xp.ascontiguousarray(u[k::m]) for k in range(m))
    return np.sqrt([scalar(backend, dot(backend, own, own)) for own in parts])
