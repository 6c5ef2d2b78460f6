"""A run with goals: its adjoint problems, and the marking for them and the primal one together
(Becker, Gantner, Innerberger and Praetorius, Numer. Math. 153, 2023)."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpu_afem.backend import Array
from gpu_afem.backend.vectors import scalar, total
from gpu_afem.errors import InputError, SolverError
from gpu_afem.estimators import Equilibrated, Residual
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.goals.adjoint import Adjoint
from gpu_afem.goals.appraisal import Pair, final_outcomes, has_fluxes
from gpu_afem.goals.outcome import Outcome, Outcomes
from gpu_afem.loop.checkpoint import Goals, Saved, finite
from gpu_afem.loop.plug_ins import prepared
from gpu_afem.loop.settings import Settings
from gpu_afem.loop.stopping import ErrorTest, Expected, ResidualJudge
from gpu_afem.mesh.grid import Grid, Refinement
from gpu_afem.physics.method import Method
from gpu_afem.solvers.choice import Companion
from gpu_afem.solvers.progress import MOST_STEPS
from gpu_afem.spaces.share import Share
from gpu_afem.spaces.space import Space

_RECALIBRATION = 5  # the growth of the unknowns after which a level gets the final word again
_FAR = 8  # times the tolerance. Any nearer, the next final word is soon due anyway
_NEAR = 1.05  # times the tolerance: a quick estimate that is worth checking
_ZERO = 1e-3  # times rtol and its scale: an error at which a goal that may be zero is given up


@dataclass
class _Track:
    """What one goal carries from level to level. A checkpoint keeps the numbers."""

    adjoint: Adjoint
    z: Array = None
    estimate: float = math.inf  # of z
    algebraic_error: float = math.inf
    ratio: float = 1.0  # of the last final error to the quick estimate on that level
    shift: float = 0.0  # the same for what the final word added to the value


class Steering:
    def __init__(self, settings: Settings, grid: Grid) -> None:
        self._settings, self._grid, self.solver = settings, grid, Companion(settings.solver)
        self._tracks = [_Track(Adjoint(goal, settings.method, grid)) for goal in settings.goals]
        for track in self._tracks:
            if obstacle := track.adjoint.obstacle:
                raise InputError(f"the goal {track.adjoint.goal._label} {obstacle}")
        self._pairs: list[Pair] = []
        self._calibrated = 0.0  # the unknowns of the last level with a final word
        self._final: list[Outcome] | None = None
        self._quick: tuple[Estimate, list[Outcome]] | None = None  # for that estimate of u
        self._softening: Array = 1.0
        self._before: dict[str, Any] = {}
        self.steps = 0  # of the adjoint solves on this level

    def solve(self, system: Any, u: Array, estimate: Estimate) -> None:
        """Solve each adjoint problem on this level, as far as its estimate asks for."""
        self._pairs, self.steps = [], 0
        squares = self._squares(system, estimate)
        for track in self._tracks:
            dual, is_first = track.adjoint.system(system), track.z is None
            if relation := track.adjoint.relation:
                track.z, found = track.adjoint.related(dual, u), relation[0] ** 2 * squares
            else:
                track.z = system.backend.xp.zeros(len(u)) if is_first else track.z
                dual.impose(track.z)
                if is_first:
                    dual.start(track.z)
                found = self._iterate(track, dual, squares)
                dual.normalise(track.z)
            self._pairs.append(Pair(track.adjoint, system, dual, u, track.z, found))

    def linearise(self, jacobian: Method, softening: Array) -> None:
        """A nonlinear problem has other adjoint problems on each level. Where its law softens, the
        term of second order that they leave out grows, and the ζ_T² are raised to allow for it."""
        self._softening = softening
        for track in self._tracks:
            track.adjoint = Adjoint(track.adjoint.goal, jacobian, self._grid)

    def restore(self, saved: Saved, system: Any, u: Array, estimate: Estimate) -> None:
        """Take up the level of a checkpoint, as `solve` left it."""
        state, self._pairs = saved.meta["steering"], []
        self._calibrated = state["calibrated"]
        for track, z, own in zip(
            self._tracks, saved.group("adjoints").values(), state["goals"], strict=True
        ):
            track.z, dual = system.backend.to_device(z), track.adjoint.system(system)
            vars(track).update({k: math.inf if v is None else v for k, v in own.items()})
            dual.impose(track.z.copy())
            if relation := track.adjoint.relation:
                squares = relation[0] ** 2 * self._squares(system, estimate)
            else:
                squares = self._indicators(dual)(track.z)
            self._pairs.append(Pair(track.adjoint, system, dual, u, track.z, squares))

    def skip(self, system: Any) -> None:
        """For a level that is replayed. The first one makes the adjoint problems compatible."""
        self.solver.skip(system)
        for track in self._tracks if system.prolongation is None else ():
            track.adjoint.system(system)

    def prolong(self, coarse: Space, fine: Space, refinement: Refinement) -> None:
        for track in self._tracks:
            if track.z is not None and not track.adjoint.relation:
                track.z = fine.prolong(coarse, refinement, track.z)[1]

    @property
    def iterates(self) -> list[Array]:
        """Those that the next level starts from, or None."""
        return [None if track.adjoint.relation else track.z for track in self._tracks]

    @iterates.setter
    def iterates(self, iterates: list[Array]) -> None:
        for track, z in zip(self._tracks, iterates, strict=True):
            track.z = z

    def release(self) -> None:
        """Let the level's systems go."""
        self._pairs, self._quick = [], None
        self.solver.release()

    def begin_verdict(self) -> None:
        """A resumed run judges its level again, from the numbers as they are now."""
        names = "estimate", "algebraic_error", "ratio", "shift"
        goals = [{name: finite(getattr(track, name)) for name in names} for track in self._tracks]
        self._before, self._final = {"calibrated": self._calibrated, "goals": goals}, None

    def excess(self, estimate: Estimate) -> float:
        """The largest ratio of a goal's error to its tolerance."""
        return max(map(self._excess, self._pairs, self._outcomes(estimate)))

    def seems_met(self, estimate: Estimate) -> bool:
        return self.excess(estimate) <= _NEAR

    @property
    def is_guaranteed(self) -> bool:
        is_regular = not any(track.adjoint.is_singular for track in self._tracks)
        return is_regular and has_fluxes(self._pairs[0].primal)

    def is_at_rounding(self, margin: float) -> bool:
        """Whether a final word shows that for each goal that misses its tolerance."""
        if self._final is None:
            return False
        pairs = zip(self._pairs, self._final, strict=True)
        missing = [(pair, own) for pair, own in pairs if self._excess(pair, own) > 1]
        return all(own.error <= margin * pair.factor * pair.measures[2] for pair, own in missing)

    def is_due(self, estimate: Estimate) -> bool:
        """Whether the quick estimates should be calibrated on this level."""
        has_grown = self._pairs[0].primal.dofs >= _RECALIBRATION * self._calibrated
        return has_grown and (self.excess(estimate) > _FAR or not self._calibrated)

    def finalise(self, estimate: Estimate, unseen: float) -> None:
        """Have the final word on this level, once."""
        if self._final is not None:
            return
        system = self._pairs[0].primal
        squares, self._calibrated = self._squares(system, estimate), system.dofs
        quick_errors = [pair.shares(squares)[0] for pair in self._pairs]
        self._final = final_outcomes(self._pairs, squares, unseen, self.solver)
        found = self._tracks, self._pairs, self._final, quick_errors
        for track, pair, outcome, quick in zip(*found, strict=True):
            if not math.isfinite(outcome.value):
                raise SolverError("the goal overflows float64; check the units of the data")
            if 0 < quick < math.inf:
                track.ratio = min(outcome.error / quick, 10.0)  # more is rounding or missed data
                track.shift = min(
                    max((outcome.value - pair.value) / quick, -track.ratio), track.ratio
                )

    def zeros(self, estimate: Estimate) -> list[Outcome]:
        """The goals that may be zero, and so have not met `rtol` itself."""
        settings = self._settings
        found = self._outcomes(estimate)
        return [o for o in found if abs(o.value) <= o.error > max(settings.tol, 0) < settings.rtol]

    def marking_estimate(self, estimate: Estimate) -> Estimate:
        """Each goal counts by how far it is from its tolerance, or else by its relative error."""
        system, outcomes = self._pairs[0].primal, self._outcomes(estimate)
        weights = list(map(self._excess, self._pairs, outcomes))
        if max(self._settings.tol, self._settings.rtol) <= 0:
            weights = [own.error / max(abs(own.value), own.error, 1e-300) for own in outcomes]
        weights = [min(own, 1e30) * (own > 1 or max(weights) <= 1) or 1e-30 for own in weights]
        squares = self._squares(system, estimate)
        shares = (w * pair.shares(squares)[1] for w, pair in zip(weights, self._pairs, strict=True))
        return Estimate.of({"goals": sum(shares) / max(weights)}, system)

    def goals(self, estimate: Estimate) -> Goals:
        """What a result keeps. It can have the final word later, without this level's systems."""
        known, first = Outcomes(self._outcomes(estimate)), self._pairs[0]
        iterates = tuple(pair.z for pair in self._pairs)
        if self._final is not None:
            return Goals(known, lambda: known, iterates, self._before)
        space = first.primal.space
        own = [(pair.adjoint, pair.z, pair.squares) for pair in self._pairs]
        method = replace(self._settings.method, form=first.primal.form)
        level = (
            method,
            space.mesh_grid,
            space.backend,
            space.share,
            first.u,
            self._squares(first.primal, estimate),
        )
        later = functools.cache(functools.partial(_final_later, *level, own))
        return Goals(known, later, iterates, self._before)

    def _outcomes(self, estimate: Estimate) -> list[Outcome]:
        if self._final is not None:
            return self._final
        if self._quick is None or self._quick[0] is not estimate:
            squares = self._squares(self._pairs[0].primal, estimate)
            self._quick = estimate, []
            for track, pair in zip(self._tracks, self._pairs, strict=True):
                quick = pair.shares(squares)[0]
                value = pair.value + (track.shift * quick if track.shift else 0.0)
                self._quick[1].append(pair.outcome(value, track.ratio * quick))
        return self._quick[1]

    def _excess(self, pair: Pair, outcome: Outcome) -> float:
        """`rtol` refers to the least size that the true value may have."""
        tol, rtol, size = self._settings.tol, self._settings.rtol, abs(outcome.value)
        wanted = max(tol, rtol * size / (1 + rtol) if rtol > 0 else 0.0)
        if rtol > 0 and size <= outcome.error:
            wanted = max(wanted, _ZERO * rtol * pair.scale, 10 * pair.factor * pair.measures[2])
        return outcome.error / wanted if wanted > 0 else math.inf if outcome.error else 0.0

    def _iterate(self, track: _Track, dual: Any, primal_squares: Array) -> Array:
        """The squared indicators of the last iterate. Where errors multiply cell by cell, the
        algebraic one is held against those of z that matter."""
        settings, backend, indicators = self._settings, dual.backend, self._indicators(dual)
        expected = Expected(track.estimate, track.estimate, 1.0, track.algebraic_error)
        lam = settings.lam * _least_effectivity(self._estimator(dual), settings.method.degree)
        test = ErrorTest(dual, lam, settings.lam / settings.default_lam, expected, ResidualJudge())
        norm = math.sqrt(scalar(backend, total(backend, primal_squares)))
        for z, update in itertools.islice(self.solver.steps(dual, track.z), MOST_STEPS):
            self.steps += 1
            if not test.may_pass(update):
                continue
            size = math.sqrt(scalar(backend, total(backend, squares := indicators(z))))
            if track.adjoint.is_singular and norm:
                products = backend.xp.sqrt(squares) * backend.xp.sqrt(primal_squares)
                size = scalar(backend, total(backend, products)) / norm
            if test.passes(z, Estimate({}, size, (), size)):
                track.z, track.estimate, track.algebraic_error = z, size, test.algebraic_error
                return squares
        raise SolverError('the solver stalled on the adjoint problem; try solver="direct"')

    def _estimator(self, dual: Any) -> Any:
        own = self._settings.estimator
        return (
            own if isinstance(own, Equilibrated) and has_fluxes(dual) else Residual(weighted=True)
        )

    def _indicators(self, dual: Any) -> Callable[[Array], Array]:
        indicate = prepared(estimator := self._estimator(dual), dual)
        scale = self._softening / _least_effectivity(estimator, self._settings.method.degree) ** 2
        return lambda z: scale * Estimate.of(indicate(z), dual).squares()

    def _squares(self, system: Any, estimate: Estimate) -> Array:
        """The η_T², as `Pair` has them, and without the weights of point sources."""
        scale = _least_effectivity(self._settings.estimator, self._settings.method.degree) ** -2
        squares = scale * estimate.squares()
        return squares / system.point_sources.weights if system.point_sources else squares


def _least_effectivity(estimator: object, degree: int) -> float:
    """The residual estimate exceeds the error at least by this, in all that we have measured."""
    return 1.0 if isinstance(estimator, Equilibrated) else degree + 1.0


def _final_later(
    method: Method, grid: Grid, backend: Any, share: Share, u: Array, squares: Array,
    goals: Sequence[tuple[Adjoint, Array, Array]],
) -> Outcomes:  # fmt: skip
    with backend.active():
        system = share.system(method.system(method.space(grid, backend), None))
        pairs = [Pair(a, system, a.system(system), u, z, own) for a, z, own in goals]
        return Outcomes(final_outcomes(pairs, squares, 0.0, Companion()))
