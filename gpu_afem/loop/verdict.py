"""Whether a run ends on a level, and why. A claim of accuracy is checked before it is made.

A check that finds an error which the estimator missed adds that to the estimate, as one more part.
The run then goes on, and the marking refines where that part is large.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_afem import estimators
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import scalar, total
from gpu_afem.errors import place
from gpu_afem.estimators.correction import correction_energies, is_costly
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.estimators.unseen_data import Unseen, unseen_data
from gpu_afem.loop import cautions
from gpu_afem.loop.checkpoint import Findings
from gpu_afem.loop.plug_ins import prepared
from gpu_afem.loop.settings import Settings
from gpu_afem.physics.method import Solution

_ROUNDING_MARGIN = 20
_UNDERFLOW = 1e-150  # the squares of smaller indicators are lost
_ZERO = 1e-5  # of the solution's norm: an estimate above this is not zero, whatever its cause
_SIGNIFICANT = 0.3  # of the estimate
_SATURATION = 1.5  # the squared error over the correction's, about
_DATA_CHECKS = 50_000, 500_000, 5_000_000  # unknowns; so that a hopeless run does not go on
_HOPELESS_HALVINGS = 16


class Verdict:
    """The checks of one level, and the `reason` to stop there, if there is one.

    `limit` is the stop on size or time that it has reached, if any.
    """

    def __init__(
        self, settings: Settings, system: Any, u: Array, solution: Solution, estimate: Estimate,
        measures: tuple[float, float], limit: str | None, findings: Findings,
    ) -> None:  # fmt: skip
        self._settings, self._system, self._u, self._solution = settings, system, u, solution
        self._norm, self._rounding = math.sqrt(abs(measures[0])), measures[1]
        self._noise = max(_ROUNDING_MARGIN * self._rounding, _UNDERFLOW)  # of an estimate
        self._is_constant = self._norm <= self._noise and system.admits_constant(u)
        if self._is_constant:  # a Robin term magnifies the rounding of u
            self._noise *= 1 + system.conditioning.biot_number
        self._unseen: Unseen | None = None
        self._is_mostly_unseen = False
        self._on_a_line: Unseen | None = None  # data that are infinite there
        self._jump_at: np.ndarray | None = None
        self.estimate, self.warnings, self._findings = estimate, list[str](), findings
        self._has_tolerance = max(settings.tol, settings.rtol) > 0
        if self._is_at_rounding():
            self._confirm_zero()
        self._check_by_correction()
        is_due = any(0 < findings.dofs < size <= system.dofs for size in _DATA_CHECKS)
        if not findings.dofs:
            self._check_robin_data()
        findings.dofs = system.dofs
        is_claimed = bool(self._tolerance_met() or self._is_at_rounding())
        if is_claimed or (is_due and self._has_tolerance):
            self._check_data(steers=True)
        elif limit:  # the estimate is left as it is, so that a resumed run equals an unbroken one
            self._check_data(steers=False)
        hopeless = self._hopeless() if is_claimed or not settings.has_limit else None
        hopeless = max(system.space.share.gathered(hopeless), key=bool)
        self.reason = self._tolerance_proved() or self._rounding_reason() or hopeless or limit
        if self.reason:
            self.warnings += self._cautions()
        if self.reason in ("zero_estimate", "float64_limit"):  # one unknown's rounding hides others
            self.warnings += settings.method.cautions(system, u, max(settings.rtol, 1e-2))
        if self.reason and findings.has_missed_data and system.pinned_dof is not None:
            # The initial mesh may have hidden an imbalance.
            settings.method.check(getattr(system, "local", system))

    @property
    def relative_estimate(self) -> float:
        """0 if both the estimate and the solution's energy are rounding errors."""
        if self._is_constant and self.reason == "zero_estimate":
            return 0.0
        return self.estimate.weighted / self._norm if self._norm else math.inf

    @property
    def _wanted(self) -> float:
        """The tolerance, in the units of the energy norm."""
        return max(self._settings.tol * self.estimate.units, self._settings.rtol * self._norm)

    @property
    def _is_guaranteed(self) -> bool:
        system = self._system
        return self._settings.guaranteed and system.definite and not system.point_sources

    def _tolerance_met(self) -> str | None:
        if self.estimate.total <= self._settings.tol:
            return "tol"
        return "rtol" if self.estimate.weighted <= self._settings.rtol * self._norm > 0 else None

    def _tolerance_proved(self) -> str | None:
        """The exact solution's norm is at least that of u less the error."""
        settings, met = self._settings, self._tolerance_met()
        if not (met and settings.guaranteed and (upper := self._solution.upper_bound())):
            return met
        if upper <= settings.tol:
            return "tol"
        return (
            "rtol" if upper < self._norm and upper <= settings.rtol * (self._norm - upper) else None
        )

    def _is_at_rounding(self) -> bool:
        return self.estimate.weighted <= self._noise

    def _rounding_reason(self) -> str | None:
        """A large constant in u can leave too few digits for the rest of it."""
        if not self._is_at_rounding():
            return None
        if self._is_constant or self.estimate.weighted <= _ZERO * self._norm:
            return "zero_estimate"
        return "float64_limit" if self.estimate.weighted <= self._rounding else None

    def _confirm_zero(self) -> None:
        """Only the residual estimator cannot vanish by accident."""
        if not isinstance(self._settings.estimator, estimators.Residual):
            indicate = prepared(estimators.Residual(weighted=True), self._system)
            residual = Estimate.of(indicate(self._u), self._system)
            if residual.total > self._noise:
                self._add("full_residual", residual.squares())

    def _check_by_correction(self) -> None:
        """On thin cells, or without its oscillation, an estimator can fall far below the error.

        The check costs several levels. So the first large level is checked whether or not it meets
        the tolerance, and if its estimate is ample, larger ones are spared.
        """
        settings, system, method = self._settings, self._system, self._settings.method
        estimator, is_met = settings.estimator, self._tolerance_met()
        is_ours = type(estimator).__module__.startswith("gpu_afem.")
        is_partial = isinstance(estimator, estimators.ZZ) and not estimator.oscillation
        is_doubted = is_ours and (is_partial or system.conditioning.has_layers)
        if not is_doubted or self._is_guaranteed:
            return
        if "correction" in self.estimate.parts or self._is_at_rounding():
            return
        is_large = is_costly(system, method.degree)
        is_first = is_large and self._findings.is_ample is None and self._has_tolerance
        if method.has_higher_degrees and (is_first or (is_met and not self._findings.is_ample)):
            squares = _SATURATION * correction_energies(method, system, self._u)
            if system.point_sources:
                squares *= system.point_sources.weights
            size = math.sqrt(scalar(system.backend, total(system.backend, squares)))
            if is_large:
                self._findings.is_ample = bool(self.estimate.weighted > 2 * size)
            if is_met and size > self.estimate.weighted:
                self._add("correction", squares)

    def _check_data(self, steers: bool) -> None:
        least = max(_SIGNIFICANT * self.estimate.weighted, self._noise)
        found = unseen_data(self._system, self._solution.fields["u"], self._norm**2, least / 30)
        self._jump_at = found.jump_at if found else None
        self._on_a_line = found if found and found.is_unbounded and found.is_spread else None
        if found and (size := math.sqrt(self._system.space.share.sum(found.squares.sum()))) > least:
            self._unseen, self._is_mostly_unseen = found, size > self.estimate.weighted
            self._findings.has_missed_data = True
            self._solution.allow_for(size)
            if steers:
                self._add("unresolved", self._system.backend.to_device(found.squares))

    def _check_robin_data(self) -> None:
        """The flux g − alpha u is a difference, of huge terms if alpha is huge and u is not 0."""
        system, to_host = self._system, self._system.backend.to_host
        if system.conditioning.biot_number < 1e6 or self._is_constant:
            return
        parts = [part for part in system.boundary if part.condition.alpha is not None]
        gross = sum(np.abs(to_host(part.weights * part.values)).sum() for part in parts)
        if math.ulp(gross) > 0.005 * self._norm * math.sqrt(system.conditioning.conductance) > 0:
            self.warnings.append(cautions.HUGE_ROBIN_TERM)

    def _add(self, name: str, squares: Array) -> None:
        if name not in self.estimate.parts:  # a resumed level may have it already
            weighted = self._settings.weighted
            self.estimate = self.estimate.with_part(name, squares, self._system, weighted)

    def _hopeless(self) -> str | None:
        """Data that are singular along a line or surface, and hardly better on halved cells."""
        if self._unseen is None or not self._unseen.rate > 0:
            return None
        squares = self._unseen.squares
        reachable = math.sqrt(squares.sum()) * min(self._unseen.rate, 1) ** _HOPELESS_HALVINGS
        is_spread = self._unseen.is_spread
        return "unresolved_data" if is_spread and reachable > self._wanted > 0 else None

    def _cautions(self) -> Iterator[str]:
        """For the level on which the run ends."""
        reason, unseen = self.reason, self._unseen
        if unseen and reason == "unresolved_data":
            yield cautions.SINGULAR_DATA.format(name=unseen.name, where=place(unseen.where))
        elif unseen and self._is_mostly_unseen and reason not in ("tol", "rtol"):
            yield cautions.UNRESOLVED_DATA.format(name=unseen.name, where=place(unseen.where))
        elif line := self._on_a_line:
            yield cautions.INFINITE_ON_A_LINE.format(name=line.name, where=place(line.where))
        if reason in ("tol", "rtol"):
            yield from self._settings.method.cautions(
                self._system, self._u, self._wanted / (self._norm or 1)
            )
        if reason != "zero_estimate":
            yield from self._settings.method.doubts(self._system, self.estimate.squares())
        if self._jump_at is not None:
            yield cautions.JUMP_IN_A_CELL.format(where=place(self._jump_at))
        yield from self._tolerance_cautions()

    def _tolerance_cautions(self) -> Iterator[str]:
        reason, relative = self.reason, self.relative_estimate
        if reason == "float64_limit":
            yield cautions.LARGE_CONSTANT.format(relative=relative)
        cells = self._system.conditioning
        is_below_rounding = cells.has_layers and self._wanted < 0.1 * cells.rounding * self._norm
        if reason in ("tol", "rtol") and is_below_rounding:
            yield cautions.BELOW_ROUNDING.format(
                aspect=cells.largest_aspect, rounding=cells.rounding
            )
        if reason == "tol" and relative > 0.05 and not self._is_constant:
            is_unweighted = self.estimate.weighted > 10 * self.estimate.total
            if is_unweighted or self._settings.tol > 3 * self._norm:
                yield cautions.SMALL_UNITS.format(relative=relative)
