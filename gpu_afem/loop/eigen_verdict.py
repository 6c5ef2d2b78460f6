"""Whether a run for eigenvalues ends on a level. `tol` and `rtol` refer to each eigenvalue."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.loop import cautions
from gpu_afem.loop.checkpoint import Spectrum
from gpu_afem.loop.verdict import Verdict

ROUNDING = 1e-7  # a residual, of which an eigenvalue feels the square


class Accuracy(NamedTuple):
    """The largest errors among the eigenvalues of a level."""

    absolute: float
    relative: float
    reducible: float  # the relative one, among those that a finer mesh can still improve
    unresolved: str | None  # a warning, if most of the error comes from data that quadrature missed

    @classmethod
    def of(
        cls, spectrum: Spectrum, shift: float, is_free: bool, is_at_rounding: np.ndarray,
        unresolved: str | None,
    ) -> Accuracy:  # fmt: skip
        """An eigenvalue of zero is held against the shift. Unless the body `is_free` of all that
        holds it, a small one counts as zero only when rounding is all that is left of its error."""
        values, errors = spectrum
        is_zero = (values <= 10 * errors) & (is_free | is_at_rounding)
        relative = errors / np.maximum(values, np.where(is_zero & (shift > 0), shift, errors))
        reducible = relative[~is_at_rounding].max(initial=0.0)
        return cls(float(errors.max()), float(relative.max()), float(reducible), unresolved)


class EigenVerdict(Verdict):
    _is_guaranteed = True  # which spares the check by a correction; thin cells are allowed for

    def __init__(self, accuracy: Accuracy, *arguments: Any) -> None:
        self._accuracy = accuracy
        super().__init__(*arguments)

    @property
    def relative_estimate(self) -> float:
        return self._accuracy.relative

    def _tolerance_met(self) -> str | None:
        if self._accuracy.absolute <= self._settings.tol:
            return "tol"
        return "rtol" if self._accuracy.relative <= self._settings.rtol else None

    def _is_at_rounding(self) -> bool:
        return self.estimate.weighted <= 3 * ROUNDING

    def _rounding_reason(self) -> str | None:
        rtol = self._settings.rtol
        if rtol > 0 and (self._is_at_rounding() or self._accuracy.reducible <= rtol):
            return "float64_limit"
        return "zero_estimate" if self._is_at_rounding() else None

    def _tolerance_cautions(self) -> Iterator[str]:
        if self.reason == "float64_limit":
            yield cautions.EIGENVALUE_AT_ROUNDING.format(relative=self._accuracy.relative)
        elif self.reason not in ("tol", "rtol") and not self._is_mostly_unseen:
            yield from filter(None, [self._accuracy.unresolved])
