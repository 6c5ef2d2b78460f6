"""The phases of the adaptive loop for an eigenvalue problem.

A mode of energy 1 has the residual estimate η of the problem whose source is λρu. The relative
error of λ is about the square of the mode's error. Cells are marked for the sum over all wanted
modes and those that cluster with them, which does not depend on the basis of an eigenspace
(Gallistl, Numer. Math. 130, 2015). A few more modes are carried along, to keep the next ones apart.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.errors import InputError, SolverError, refuse_unavailable
from gpu_afem.estimators import Residual
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.coefficients import constant_field, uniform
from gpu_afem.forms.expression import symbols
from gpu_afem.forms.matrices import element_matrices
from gpu_afem.forms.sampling import Samples, Varies
from gpu_afem.loop.checkpoint import Checkpoint, Spectrum
from gpu_afem.loop.result import Result
from gpu_afem.loop.run import Run
from gpu_afem.loop.settings import Settings
from gpu_afem.loop.verdict import Verdict
from gpu_afem.mesh.grid import Refinement
from gpu_afem.physics.eigen import DENSITY, EigenProblem, mass_terms
from gpu_afem.physics.method import MODE, Solution
from gpu_afem.solvers.choice import Automatic
from gpu_afem.solvers.lobpcg import Ritz, ritz_steps
from gpu_afem.solvers.multigrid.preconditioner import Preconditioner
from gpu_afem.solvers.progress import MOST_STEPS
from gpu_afem.spaces.space import Space

_EIGENVALUE = "(eigenvalue)"
_CLUSTER = 1.05  # a later eigenvalue up to this times the last wanted one counts as wanted
_FIRST_LEVEL = 0.01  # of the tolerance: the random start must not leave a mode out
_ROUNDING = 1e-7  # a residual, of which an eigenvalue feels the square


class EigenRun(Run):
    resumes_from_solution = False

    def __init__(
        self, problem: EigenProblem, settings: Settings, checkpoint: Checkpoint | None
    ) -> None:
        _check_scope(settings)
        super().__init__(problem, settings, checkpoint)
        self._count, self._shift, form = problem._count, problem._shift, problem._form
        one = uniform(constant_field("λ", 1), problem.mesh._grid)
        source = mass_terms(form, symbols(_EIGENVALUE) * symbols(DENSITY))
        self._eigen_form = replace(
            form,
            terms=tuple(a - b for a, b in zip(form.terms, source, strict=True)),
            coefficients={**form.coefficients, DENSITY: problem._density, _EIGENVALUE: one},
            positive=(*form.positive, DENSITY),
        )
        self._multigrid = Preconditioner()
        self._block: Array = None

    def solve(self, space: Space, guess: Array | None) -> tuple[Any, Array, Estimate, float]:
        """The system, the first mode, the estimate of all, and the solver's error."""
        system: Any = self.assemble(space, guess)[0]
        if not system.definite:
            raise InputError("an eigenvalue problem needs a reaction and alpha of at least 0")
        data, mass = CellData(self._eigen_form, space), copy.copy(system)
        mass.matrices = element_matrices(data, mass_terms(system.form, symbols(DENSITY)))
        share = self.settings.lam * (_FIRST_LEVEL if guess is None else 1.0)
        share /= math.sqrt(system.conditioning.largest_aspect)
        allowed = share * min(self.history.expected_estimate(), 1.0)
        steps = ritz_steps(
            system, mass, self._multigrid.cycle(system), self._first_block(system), self._wanted
        )
        self._steps = []
        for k, ritz in enumerate(itertools.islice(steps, MOST_STEPS)):
            self._steps.append((k + 1, 0, left := self._algebraic_error(ritz)))
            self._lap("solve")
            if k and left <= max(allowed, _ROUNDING):
                estimate, squares = self._estimates(system, data, ritz)
                if left <= max(allowed := share * estimate.weighted, _ROUNDING):
                    self._finish(system, ritz, squares, left)
                    return system, self._block[0] * math.sqrt(ritz.values[0]), estimate, left
        raise SolverError(f"the eigensolver stalled after {MOST_STEPS} steps")

    def pass_through(self, space: Space, guess: Array | None) -> tuple[Any, Array]:
        """A checkpoint lacks the modes that are carried along, so each level is solved again."""
        return self.solve(space, guess)[:2]

    def _first_block(self, system: Any) -> Array:
        if self._block is not None:
            return self._block
        shape = self._count + 2 + self._count // 5, len(system.host_free)
        return system.backend.to_device(
            np.random.default_rng(0).normal(size=shape) * system.host_free
        )

    def _wanted(self, values: np.ndarray) -> int:
        """How many modes count. The last one never does."""
        return int(np.count_nonzero(values[:-1] <= _CLUSTER * values[self._count - 1]))

    def _algebraic_error(self, ritz: Ritz) -> float:
        """A residual understates the error by the gap to the modes beyond the block."""
        wanted = slice(len(ritz.residuals))
        gaps = np.maximum(1 - ritz.values[wanted] / ritz.values[-1], 0.05)
        return float(np.linalg.norm(ritz.residuals / np.sqrt(gaps)))

    def _estimates(self, system: Any, data: CellData, ritz: Ritz) -> tuple[Estimate, np.ndarray]:
        """That of all modes together, and each one's η²."""
        other = copy.copy(system)
        other.form, other.data = self._eigen_form, data
        indicate, squares = Residual(weighted=True).prepare(other), []
        parts: dict[str, Array] = {}
        for k in range(len(ritz.residuals)):
            value = Samples(
                system.backend.to_device(ritz.values[k].reshape(1, 1, 1)), Varies.NOWHERE
            )
            other.data = data.replaced({_EIGENVALUE: value})
            own = Estimate.of(indicate(ritz.vectors[k]), system)
            parts = {name: part + parts.get(name, 0.0) for name, part in own.parts.items()}
            squares.append(own.total**2)
        self._lap("estimate")
        return Estimate.of(parts, system), np.array(squares)

    def _finish(self, system: Any, ritz: Ritz, squares: np.ndarray, left: float) -> None:
        """On regular cells η is at least p + 1 times the error; on thin ones it may be below it."""
        aspect, wanted = system.conditioning.largest_aspect, slice(self._count)
        shares = squares * (aspect if aspect > 1 else (self.settings.method.degree + 1.0) ** -2)
        values, self._block = ritz.values[wanted], ritz.vectors.copy()
        errors = values * (
            shares[wanted] + 2 * left**2 + 10 * math.ulp(1.0) + system.conditioning.rounding
        )
        self._spectrum = Spectrum(np.maximum(values - self._shift, 0.0), errors)
        self._scales = np.sqrt(values)  # which give the modes ∫ρu² = 1

    def describe(self, system: Any, u: Array, estimate: Estimate, levels: int) -> Result:
        result = super().describe(system, u, estimate, levels)
        modes = (
            system.space.function(self._block[k] * float(own)) for k, own in enumerate(self._scales)
        )
        fields = {f"{MODE}{number}": mode for number, mode in enumerate(modes, start=1)}
        result._solution = Solution({"u": fields[f"{MODE}1"], **fields}, None)
        result._spectrum, result._method = self._spectrum, None
        result.relative_estimate = float(self._relative_errors.max())
        return result

    @property
    def _relative_errors(self) -> np.ndarray:
        """An eigenvalue of zero counts as the shift."""
        return self._spectrum.errors / np.maximum(self._spectrum.values, self._shift)

    def verdict(self, *arguments: Any) -> Verdict:
        return _EigenVerdict(self._spectrum.errors.max(), self._relative_errors.max(), *arguments)

    def _move_to(
        self, refinement: Refinement, coarse: Space, bits: np.ndarray, u: Array
    ) -> tuple[Space, Array]:
        fine, u = super()._move_to(refinement, coarse, bits, u)
        self._block = fine.backend.xp.stack(
            [fine.prolong(coarse, refinement, v)[1] for v in self._block]
        )
        return fine, u


class _EigenVerdict(Verdict):
    """`tol` and `rtol` refer to the largest error of an eigenvalue."""

    _is_guaranteed = True  # which spares the check by a correction; thin cells are allowed for

    def __init__(self, error: float, relative: float, *arguments: Any) -> None:
        self._error, self._relative = error, relative
        super().__init__(*arguments)

    def _tolerance_met(self) -> str | None:
        if self._error <= self._settings.tol:
            return "tol"
        return "rtol" if self._relative <= self._settings.rtol else None

    def _is_at_rounding(self) -> bool:
        return self.estimate.weighted <= 3 * _ROUNDING

    def _rounding_reason(self) -> str | None:
        return "zero_estimate" if self._is_at_rounding() else None

    def _tolerance_cautions(self) -> Iterator[str]:
        return iter(())


def _check_scope(settings: Settings) -> None:
    is_residual = isinstance(settings.estimator, Residual) and not settings.recorded
    refuse_unavailable(
        "for an eigenvalue problem",
        (settings.goals, "a goal"),
        (settings.ranks, "MPI"),
        (not is_residual, 'an estimator but "residual"'),
        (not isinstance(settings.solver, Automatic), 'a solver but "auto"'),
    )
