"""Whether a run ends on a level, and why. A claim of accuracy is checked before it is made.

A check that finds an error which the estimator missed adds that to the estimate, as one more part.
The run then goes on, and the marking refines where that part is large.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_afem import estimators
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import scalar, total
from gpu_afem.errors import place
from gpu_afem.estimators.correction import correction_energies
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.estimators.unseen_data import Unseen, unseen_data
from gpu_afem.methods.protocol import Solution
from gpu_afem.settings import Settings

_ROUNDING_MARGIN = 20
_ZERO = 1e-5  # of the solution's norm: an estimate above this is not zero, whatever its cause
_SIGNIFICANT = 0.3  # of the estimate
_SATURATION = 1.5  # the squared error over the correction's, about
_LARGE = 200_000  # unknowns of the correction
_DATA_CHECKS = 50_000, 500_000, 5_000_000  # unknowns; so that a hopeless run does not go on
_HOPELESS_CELLS, _HOPELESS_HALVINGS = 50, 16


@dataclass
class Findings:
    """What the verdicts of one run pass on."""

    is_ample: bool | None = None  # the estimate was well above the error on a large level
    dofs: int = 0  # of the level before


class Verdict:
    """Of one level. `limit` is the stop on size or time that it has reached, if any."""

    def __init__(
        self, settings: Settings, system: Any, u: Array, solution: Solution, estimate: Estimate,
        measures: tuple[float, float], limit: str | None, findings: Findings,
    ) -> None:  # fmt: skip
        self._settings, self._system, self._u, self._solution = settings, system, u, solution
        self._norm, self._rounding = math.sqrt(abs(measures[0])), measures[1]
        self._noise = _ROUNDING_MARGIN * self._rounding  # an estimate below it says nothing
        self._is_constant = self._norm <= self._noise
        if self._is_constant:  # a Robin term magnifies the rounding of u
            self._noise *= 1 + system.conditioning.biot_number
        self._unseen: Unseen | None = None
        self.estimate, self.warnings, self._findings = estimate, list[str](), findings
        self._has_tolerance = max(settings.tol, settings.rtol) > 0
        if self._is_at_rounding():
            self._confirm_zero()
        self._check_by_correction()
        is_due = any(0 < findings.dofs < size <= system.dofs for size in _DATA_CHECKS)
        findings.dofs = system.dofs
        may_end = limit or self._tolerance_met() or self._is_at_rounding()
        if may_end or (is_due and self._has_tolerance):
            self._check_data()
        self.reason = (
            self._tolerance_proved() or self._rounding_reason() or self._hopeless() or limit
        )
        if self.reason:
            self._warn()

    @property
    def relative_estimate(self) -> float:
        """0 if both the estimate and the solution's energy are rounding errors."""
        if self._is_constant and self.reason == "zero_estimate":
            return 0.0
        return self.estimate.weighted / self._norm if self._norm else math.inf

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
        equation = self._system.equation
        is_driven = equation.reaction is None and equation.source is not None
        if (self._is_constant and not is_driven) or self.estimate.weighted <= _ZERO * self._norm:
            return "zero_estimate"
        return "float64_limit" if self.estimate.weighted <= self._rounding else None

    def _confirm_zero(self) -> None:
        """Only the residual estimator cannot vanish by accident."""
        if not isinstance(self._settings.estimator, estimators.Residual):
            indicate = estimators.Residual(weighted=True).prepare(self._system)
            residual = Estimate.of(indicate(self._u), self._system)
            if residual.total > self._noise:
                self._add("residual", residual.squares())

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
        if not is_doubted or (settings.guaranteed and system.definite):
            return
        if "correction" in self.estimate.parts or self._is_at_rounding():
            return
        is_large = system.dofs * (1 + 1 / method.degree) ** system.mesh.dimension > _LARGE
        is_first = is_large and self._findings.is_ample is None and self._has_tolerance
        raised = getattr(method, "raised", None)
        if raised and (is_first or (is_met and not self._findings.is_ample)):
            squares = _SATURATION * correction_energies(*raised(system, self._u))
            size = math.sqrt(scalar(system.backend, total(system.backend, squares)))
            if is_large:
                self._findings.is_ample = self.estimate.weighted > 2 * size
            if is_met and size > self.estimate.weighted:
                self._add("correction", squares)

    def _check_data(self) -> None:
        least = max(_SIGNIFICANT * self.estimate.weighted, self._noise)
        found = unseen_data(self._system, self._solution.fields["u"], self._norm**2, least / 30)
        if found and (size := math.sqrt(found.squares.sum())) > least:
            self._unseen = found
            self._solution.allow_for(size)
            self._add("unresolved", self._system.backend.to_device(found.squares))

    def _add(self, name: str, squares: Array) -> None:
        if name not in self.estimate.parts:  # a resumed level may have it already
            weighted = self._settings.weighted
            self.estimate = self.estimate.with_part(name, squares, self._system, weighted)

    def _hopeless(self) -> str | None:
        """Data that are singular along a line or surface, and hardly better on halved cells."""
        if self._unseen is None or not self._unseen.rate > 0:
            return None
        squares, settings, estimate = self._unseen.squares, self._settings, self.estimate
        wanted = max(settings.tol * estimate.weighted / estimate.total, settings.rtol * self._norm)
        reachable = math.sqrt(squares.sum()) * min(self._unseen.rate, 1) ** _HOPELESS_HALVINGS
        is_spread = np.count_nonzero(squares > 0.01 * squares.max()) >= _HOPELESS_CELLS
        return "unresolved_data" if is_spread and reachable > wanted > 0 else None

    def _warn(self) -> None:
        settings, estimate, relative = self._settings, self.estimate, self.relative_estimate
        if self._unseen and self.reason not in ("tol", "rtol"):
            squares, name, where, _ = self._unseen
            if self.reason == "unresolved_data":
                self.warnings.append(
                    f"{name} is too singular near {place(where)} for quadrature on any mesh, so "
                    "the tolerance cannot be met; smooth it, or give a source as flux_source"
                )
            elif squares.sum() > 0.5 * estimate.weighted**2:
                self.warnings.append(
                    f"the mesh does not resolve {name} near {place(where)}, and most of the error "
                    "comes from that; a run that goes on until rtol is met refines there"
                )
        if self.reason == "float64_limit":
            self.warnings.append(
                f"rounding in float64 keeps the estimate at {relative:.1e} of the solution, since "
                "u is large beside its variation; subtract a constant from it, or hold it firmer"
            )
        conditioning = self._system.conditioning
        is_below = conditioning.has_layers and 0 < relative < 0.1 * conditioning.rounding
        if self.reason in ("tol", "rtol") and is_below:
            self.warnings.append(
                f"the tolerance is met, but on cells with aspect ratios up to "
                f"{conditioning.largest_aspect:.0e}, anisotropy included, rounding in float64 can "
                f"cause a relative error of {conditioning.rounding:.0e}, which the estimate misses"
            )
        is_small = estimate.weighted > 10 * estimate.total or (
            self._system.stiffness < 0.01 and settings.tol > self._norm
        )
        if self.reason == "tol" and is_small and relative > 0.05 and not self._is_constant:
            self.warnings.append(
                f"tol is met, but the estimate is {relative:.0%} of the solution: the units of tol "
                "depend on the diffusion, which is small; use rtol"
            )
