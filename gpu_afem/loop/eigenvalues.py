"""The phases of the adaptive loop for an eigenvalue problem.

A mode of energy 1 has the residual estimate η of the problem whose source is λρu. The relative
error of λ is about the square of the mode's error. Cells are marked for the sum over all wanted
modes and those that cluster with them, which does not depend on the basis of an eigenspace
(Gallistl, Numer. Math. 130, 2015). A few more modes are carried along, to keep the next ones apart.
One of those counts as wanted too, until its estimate shows that it is not among the lowest.
"""

from __future__ import annotations

import copy
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.errors import InputError, SolverError, place, refuse_unavailable
from gpu_afem.estimators import Residual
from gpu_afem.estimators.correction import Corrector
from gpu_afem.estimators.eigen_quadrature import Pencil, missed_by_quadrature
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.coefficients import constant_field, uniform
from gpu_afem.forms.expression import symbols
from gpu_afem.forms.matrices import element_matrices
from gpu_afem.forms.sampling import Samples, Varies
from gpu_afem.loop import cautions
from gpu_afem.loop.checkpoint import Checkpoint, Spectrum
from gpu_afem.loop.eigen_verdict import ROUNDING, Accuracy, EigenVerdict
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
_CORRECTION_STEPS, _SATURATION = 50, 4  # the error is taken as so many times a correction's
_PATIENCE, _HIGHEST_FLOOR = 10, 1e-2  # steps with no gain; the most that counts as rounding
_FIRST_LEVEL = 0.01  # of the tolerance: the random start must not leave a mode out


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
        self._mass_terms, self._unshifted = mass_terms(form, symbols(DENSITY)), problem._base._form
        self._multigrid = Preconditioner()
        self._is_free = "reaction" not in self._unshifted.coefficients and all(
            own.alpha is None for own in form.boundary.conditions
        )
        self._block: Array = None
        self._carried = self._count + 2 + self._count // 5  # the modes of the block
        self._candidates = self._carried - 1  # the leading ones, which may be among the lowest
        self._measured = np.zeros(self._carried)  # each mode's measured error over its safe one

    def solve(self, space: Space, guess: Array | None) -> tuple[Any, Array, Estimate, float]:
        """The system, the first mode, the estimate of all, and the solver's error."""
        system: Any = self.assemble(space, guess)[0]
        if not system.definite:
            raise InputError("an eigenvalue problem needs a reaction and alpha of at least 0")
        data, mass = self._mass(system)
        share = self.settings.lam * (_FIRST_LEVEL if guess is None else 1.0)
        share /= math.sqrt(system.conditioning.largest_aspect)
        allowed = share * min(self.history.expected_estimate(), 1.0)
        steps = ritz_steps(
            system, mass, self._multigrid.cycle(system), self._first_block(system), self._wanted
        )
        self._steps = []
        for k, ritz in enumerate(itertools.islice(steps, MOST_STEPS)):
            left = float(np.linalg.norm(_algebraic_errors(ritz)))
            self._steps.append((k + 1, 0, left))
            self._lap("solve")
            is_noise = _has_stopped_falling([size for _, _, size in self._steps])
            if is_noise or (k and left <= max(allowed, ROUNDING)):
                estimate, squares = self._estimates(system, data, ritz)
                self._candidates = len(squares)
                ritz = ritz._replace(residuals=ritz.residuals[: len(squares)])
                left = float(np.linalg.norm(_algebraic_errors(ritz)))
                if left <= max(allowed := share * estimate.weighted, ROUNDING) or is_noise:
                    estimate = self._finish(system, data, ritz, estimate, squares, is_noise)
                    return system, self._block[0] * math.sqrt(ritz.values[0]), estimate, left
        raise SolverError(
            f"the eigensolver stalled after {MOST_STEPS} steps. If the part is slender, try to "
            "start from cells that are about as long as it is thick"
        )

    def pass_through(self, space: Space, guess: Array | None) -> tuple[Any, Array]:
        """A checkpoint lacks the modes that are carried along, so each level is solved again."""
        return self.solve(space, guess)[:2]

    def _mass(self, system: Any) -> tuple[CellData, Any]:
        """The data with the density, and the operator of ∫ρ u·v."""
        data, mass = CellData(self._eigen_form, system.space), copy.copy(system)
        mass.matrices = element_matrices(data, self._mass_terms)
        return data, mass

    def _first_block(self, system: Any) -> Array:
        if self._block is not None:
            return self._block
        shape = self._carried, len(system.host_free)
        return system.backend.to_device(
            np.random.default_rng(0).normal(size=shape) * system.host_free
        )

    def _wanted(self, values: np.ndarray) -> int:
        """How many modes count. The last one never does."""
        return max(self._clustered(values), self._candidates)

    def _clustered(self, values: np.ndarray) -> int:
        return int(np.count_nonzero(values[:-1] <= _CLUSTER * values[self._count - 1]))

    def _estimates(self, system: Any, data: CellData, ritz: Ritz) -> tuple[Estimate, np.ndarray]:
        """That of all modes that still count, and each one's η²."""
        other = copy.copy(system)
        other.form, other.data = self._eigen_form, data
        indicate, values = Residual(weighted=True).prepare(other), ritz.values
        parts: dict[str, Array] = {}
        squares: list[float] = []
        for k in reversed(range(len(ritz.residuals))):
            value = Samples(system.backend.to_device(values[k].reshape(1, 1, 1)), Varies.NOWHERE)
            other.data = data.replaced({_EIGENVALUE: value})
            own = Estimate.of(indicate(ritz.vectors[k]), system)
            lowest = values[k] / (1 + self._scale(system) * own.total**2)
            if not squares and k >= self._clustered(values) and lowest > values[self._count - 1]:
                continue
            parts = {name: part + parts.get(name, 0.0) for name, part in own.parts.items()}
            squares.insert(0, own.total**2)
        self._lap("estimate")
        return Estimate.of(parts, system), np.array(squares)

    def _scale(self, system: Any) -> float:
        """An eigenvalue's relative error over η². On regular cells η is at least p + 1 times the
        error of the mode; on thin ones it may be below it."""
        aspect = system.conditioning.largest_aspect
        return aspect if aspect > 1 else (self.settings.method.degree + 1.0) ** -2

    def _discretisation_errors(self, system: Any, ritz: Ritz, squares: np.ndarray) -> np.ndarray:
        """Relative ones. On thin cells the safe scale is mostly far too large. So where the last
        corrections suggest that the tolerance is met, the errors are measured by new ones."""
        safe, settings = self._scale(system) * squares, self.settings
        values, wanted = ritz.values[: len(squares)], slice(self._count)
        allowed = np.maximum(settings.tol, settings.rtol * (values - self._shift).clip(self._shift))
        is_met = values * safe <= allowed
        is_likely = values * safe * self._measured[: len(safe)] <= allowed
        is_thin = system.conditioning.largest_aspect > 1
        if not (is_thin and allowed.any() and is_likely[wanted].all()) or is_met[wanted].all():
            return safe
        corrector = Corrector(settings.method, system, ritz.vectors[0])
        mass, measured = self._mass(corrector.higher)[1], np.empty(len(safe))
        for k, value in enumerate(values.tolist()):
            u = corrector.raised(ritz.vectors[k])
            residual = value * mass.apply(u) - corrector.higher.apply(u)
            energies = corrector.energies(residual, _CORRECTION_STEPS)
            measured[k] = _SATURATION * system.space.share.total(system.backend, energies)
        self._measured[: len(safe)] = measured / np.maximum(safe, measured.clip(1e-300))
        return np.minimum(safe, measured)

    def _finish(
        self, system: Any, data: CellData, ritz: Ritz, estimate: Estimate, squares: np.ndarray,
        is_noise: bool,
    ) -> Estimate:  # fmt: skip
        """Keep the modes and the eigenvalues' errors. The estimate gains quadrature's error."""
        scale, wanted = self._scale(system), slice(self._count)
        values, self._block = ritz.values[wanted], ritz.vectors.copy()
        rounding = _rounding(system, self._block[wanted], values)
        # A Ritz value feels the residuals of the modes below it and near it.
        is_felt = ritz.values[: len(ritz.residuals)] <= 2 * values[:, None]
        errors = self._discretisation_errors(system, ritz, squares)
        # A later mode with a large error may belong before an earlier one.
        lowest = (ritz.values[: len(squares)] / (1 + errors))[self._count :]
        shares = np.maximum(errors[wanted], 1 - lowest.min(initial=math.inf) / values)
        algebraic = is_felt @ (2 * _algebraic_errors(ritz) ** 2)
        shares += algebraic + rounding
        rounding += algebraic * is_noise
        pencil = Pencil(system, data, self._mass_terms, self._unshifted, self._shift)
        missed = missed_by_quadrature(pencil, self._block[wanted], values, shares.max())
        unresolved = None
        if missed and missed.by_cell.any():
            if missed.cause and missed.shares.max() > shares.max():
                name, where = missed.cause
                unresolved = cautions.UNRESOLVED_DATA.format(name=name, where=place(where))
            shares += missed.shares
            part = system.backend.to_device(missed.by_cell / missed.by_cell.sum())
            part *= float(missed.shares.sum() / scale)
            estimate = estimate.with_part("quadrature", part, system, True)
        self._spectrum = Spectrum(np.maximum(values - self._shift, 0.0), values * shares)
        self._accuracy = Accuracy.of(
            self._spectrum, self._shift, self._is_free, shares <= 3 * rounding, unresolved
        )
        self._scales = np.sqrt(values)  # which give the modes ∫ρu² = 1
        self._lap("estimate")
        return estimate

    def describe(self, system: Any, u: Array, estimate: Estimate, levels: int) -> Result:
        result = super().describe(system, u, estimate, levels)
        modes = (
            system.space.function(self._block[k] * float(own)) for k, own in enumerate(self._scales)
        )
        fields = {f"{MODE}{number}": mode for number, mode in enumerate(modes, start=1)}
        result._solution = Solution({"u": fields[f"{MODE}1"], **fields}, None)
        result._spectrum, result._method = self._spectrum, None
        return result

    def verdict(self, *arguments: Any) -> Verdict:
        return EigenVerdict(self._accuracy, *arguments)

    def _move_to(
        self, refinement: Refinement, coarse: Space, bits: np.ndarray, u: Array
    ) -> tuple[Space, Array]:
        fine, u = super()._move_to(refinement, coarse, bits, u)
        self._block = fine.backend.xp.stack(
            [fine.prolong(coarse, refinement, v)[1] for v in self._block]
        )
        return fine, u


def _algebraic_errors(ritz: Ritz) -> np.ndarray:
    """A residual understates a mode's error by the gap to the modes beyond the block."""
    gaps = np.maximum(1 - ritz.values[: len(ritz.residuals)] / ritz.values[-1], 0.05)
    return ritz.residuals / np.sqrt(gaps)


def _has_stopped_falling(errors: list[float]) -> bool:
    """Rounding sets a floor to the residuals, which is high for a slender body that is free."""
    earlier, recent = errors[:-_PATIENCE], errors[-_PATIENCE:]
    return min(earlier, default=math.inf) <= min(recent) and errors[-1] <= _HIGHEST_FLOOR


def _rounding(system: Any, modes: Array, values: np.ndarray) -> np.ndarray:
    """The share of each eigenvalue that float64 leaves uncertain. A mode of a body moves its cells
    almost rigidly, which their rounded matrices do not see as free of strain. Those errors add up
    like noise."""
    ulps = 100 + values / values[0]
    if system.space.components > 1:
        ulps += system.backend.to_host((modes * modes) @ system.row_sums()) / math.sqrt(system.dofs)
    return math.ulp(1.0) * ulps + system.conditioning.rounding


def _check_scope(settings: Settings) -> None:
    is_residual = isinstance(settings.estimator, Residual) and not settings.recorded
    refuse_unavailable(
        "for an eigenvalue problem",
        (settings.goals, "a goal"),
        (settings.ranks, "MPI"),
        (not is_residual, 'an estimator but "residual"'),
        (not isinstance(settings.solver, Automatic), 'a solver but "auto"'),
    )
