"""The axioms of adaptivity (Carstensen, Feischl, Page and Praetorius 2014), measured along a run.

A run samples the axioms; it cannot prove them. Every constant is therefore a lower bound of the
true one, and what counts is whether it stays level.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.errors import InputError
from gpu_afem.estimators import Residual
from gpu_afem.estimators.estimate import Estimate, Estimator
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.loop.adapt import adapt
from gpu_afem.loop.settings import Settings
from gpu_afem.mesh.simplex.bisection import bisect
from gpu_afem.physics.diffusion import OnSimplices, Problem
from gpu_afem.solvers import Direct

_DRIFT = 3.0  # a constant that grows by this factor from early to late levels is flagged
_NAMES = {
    "stability": "A1: |η_h(kept, u_h) − η_H(kept, u_H)| / ‖u_h − u_H‖",
    "reduction": "A2: η_h(new, u_H) / η_H(refined, u_H), which must be below 1",
    "discrete_reliability": "A3: ‖u_h − u_H‖ / η_H(refined and their neighbours, u_H)",
    "quasi_orthogonality": "A4: Σ ‖u_(k+1) − u_k‖² over the later levels / η²",
    "closure": "new cells / all marked cells so far",
    "equivalence": "the larger of η_T / residual(patch of T) and its reverse",
    "quasi_error": "‖u_h − u_H‖ + η_H, which must fall R-linearly",
}


@dataclass(frozen=True)
class Axioms:
    """`constants` has an array over the levels for each name; `flags` those that look violated.

    `decay` is (C, q) with quasi_error[l + n] ≤ C qⁿ quasi_error[l].
    """

    constants: dict[str, np.ndarray]
    decay: tuple[float, float]
    flags: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [
            f"{'!' if name in self.flags else ' '} {name:21}{values.max():10.3g}  {_NAMES[name]}"
            for name, values in self.constants.items()
        ]
        return "\n".join([*lines, "  decay: C = {:.2f}, q = {:.2f}".format(*self.decay)])


class _Level(NamedTuple):
    system: DiscreteSystem
    u: Array
    squares: np.ndarray
    marked: np.ndarray


def probe(problem: Problem, estimator: str | Estimator = "residual", **options: Any) -> Axioms:
    """Measure how well an estimator keeps the axioms of adaptivity on a problem.

    This runs `adapt` with the estimator, the `options` and exact solves, by default to 10,000
    unknowns. Print the result to see each constant, with a mark on those that seem to grow.
    """
    if "solver" in options:
        raise InputError("the axioms are about Galerkin solutions, so probe takes no solver")
    options = {"max_dofs": 10_000, **options, "estimator": estimator}
    settings = Settings.of(options, problem)
    options["backend"] = settings.backend  # for all levels
    if not isinstance(settings.method, OnSimplices):
        raise InputError("probe needs Lagrange elements on intervals, triangles or tetrahedra")
    rows, coarse, marks = [], None, 0
    for fine in _levels(problem, options, settings):
        if coarse is not None:
            marks += int(coarse.marked.sum())
            closure = (len(fine.squares) - len(problem.mesh.cells)) / marks
            rows.append({**_compare(coarse, fine, settings), "closure": closure})
        coarse = fine
    if len(rows) < 4:
        raise InputError("the run has too few levels to show a trend; raise max_dofs")
    constants = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    constants["quasi_orthogonality"] = (
        np.cumsum(constants["step"][::-1] ** 2)[::-1] / constants["estimate"] ** 2
    )
    constants["quasi_error"] = errors = constants["step"] + constants["estimate"]
    levels, half = np.arange(len(rows)), len(rows) // 2
    q = math.exp(np.polyfit(levels, np.log(errors), 1)[0])
    scaled = errors / q**levels
    decay = float((scaled / np.minimum.accumulate(scaled)).max()), q
    flags = [
        name
        for name in _NAMES
        if not np.isfinite(constants[name]).all()
        or constants[name][half:].max() > _DRIFT * constants[name][:half].max()
        or (name == "reduction" and constants[name][half:].max() >= 1)
        or (name == "quasi_error" and q >= 0.99)
    ]
    return Axioms({name: constants[name] for name in _NAMES}, decay, tuple(flags))


def _levels(problem: Problem, options: dict[str, Any], settings: Settings) -> Iterator[_Level]:
    class Watched:
        def steps(self, system: DiscreteSystem, u: Array) -> Iterator[tuple[Array, float]]:
            self.system = system
            return Direct().steps(system, u)

    solver, backend = Watched(), settings.backend
    for result in adapt(problem, **options, solver=solver):
        with backend.active():
            squares = result._estimate.squares_for(settings.marker, backend)
            marked = backend.to_host(settings.marker(squares, backend))
        yield _Level(solver.system, result._iterate, result.indicators**2, marked)


def _compare(coarse: _Level, fine: _Level, settings: Settings) -> dict[str, float]:
    backend, grid = settings.backend, coarse.system.space.grid

    def squares(estimator: Estimator, system: DiscreteSystem, u: Array) -> np.ndarray:
        return backend.to_host(Estimate.of(estimator.prepare(system)(u), system).squares())

    with backend.active():
        refinement = bisect(grid, coarse.marked, settings.refinement)
        before = fine.system.space.prolong(coarse.system.space, refinement, coarse.u)[1]
        step = math.sqrt(fine.system.measure(fine.u - before)[0])
        carried = squares(settings.estimator, fine.system, before)
        residual = squares(Residual(weighted=settings.weighted), coarse.system, coarse.u)
    children = np.diff(refinement.child_starts)
    refined, new = children > 1, np.repeat(children > 1, children)

    def around(values: np.ndarray) -> np.ndarray:
        """Sum values over the cells that touch each cell, once for each common vertex."""
        by_vertex = np.bincount(grid.cells.ravel(), np.repeat(values, grid.cells.shape[1]))
        return by_vertex[grid.cells].sum(axis=1)

    def ratio(top: Any, bottom: Any) -> float:
        with np.errstate(all="ignore"):
            return float(np.max(np.where(top > 0, np.sqrt(np.divide(top, bottom)), 0.0)))

    old_squares = coarse.squares
    change = math.sqrt(fine.squares[~new].sum()) - math.sqrt(old_squares[~refined].sum())
    return {
        "stability": ratio(change**2, step**2),
        "reduction": ratio(carried[new].sum(), old_squares[refined].sum()),
        "discrete_reliability": ratio(step**2, old_squares[around(1.0 * refined) > 0].sum()),
        "equivalence": max(
            ratio(old_squares, around(residual)), ratio(residual, around(old_squares))
        ),
        "step": step,
        "estimate": math.sqrt(old_squares.sum()),
    }
