"""The adaptive loop with an inexact solver and nested iteration (Dadic 2025, Algorithm B)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Unpack

from gpu_afem.errors import InputError, SolverError
from gpu_afem.mesh.refinement import PrecisionLimit
from gpu_afem.problem import Problem
from gpu_afem.result import Result
from gpu_afem.run import Run
from gpu_afem.settings import Options, Settings

_DEFAULT_MAX_DOFS = 100_000


def adapt(problem: Problem, **options: Unpack[Options]) -> Iterator[Result]:
    """Solve, estimate, mark and refine, and yield a `Result` for each level.

    degree      of the polynomials; 1 by default
    element     "lagrange"
    estimator   "residual", "zz", "equilibrated", "h-h/2", "hierarchical", "local-problems", or an
                `estimators.Estimator`
    record      more estimators to evaluate on each level, as names or a dict by label; each adds
                the column estimate_LABEL to the history
    solver      "auto", "pcg", "multigrid", "zarantonello", "gmres", "direct", or a `solvers.Solver`
    marking     "doerfler", "binning", "maximum", "equidistribution", "modified-equidistribution",
                "uniform", or a `marking.Marker`
    theta       the marking's parameter, in (0, 1]; 0.5 by default
    lam         the solver stops at an update of at most lam × η; by default 0.1, divided by
                the degree for "residual" and by its square for "zz", and by 5 with convection
    refinement  "auto", "bisec1", "bisec3", "facet-nodes", "bisec5"
    backend     "auto", "cupy", "cupy:1", "native", "numpy"; by default $GPU_AFEM_BACKEND or "auto"
    tol, max_dofs, max_levels
                stop at the first level with η ≤ tol, with at least max_dofs unknowns, or after
                max_levels levels. With none of them, go on until the caller leaves the loop.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not a {type(problem).__name__}; use Problem(mesh, …)"
        )
    return _guarded(Run(problem, Settings.of(options, problem)))


def solve(problem: Problem, **options: Unpack[Options]) -> Result:
    """The last level of `adapt`. With no stop given, it stops at 100,000 unknowns."""
    for result in adapt(problem, **with_a_stop(options)):  # noqa: B007
        pass
    return result


def with_a_stop(options: Options) -> Options:
    if all(options.get(stop) is None for stop in ("tol", "max_dofs", "max_levels")):
        return options | {"max_dofs": _DEFAULT_MAX_DOFS}
    return options


def _levels(run: Run) -> Iterator[Result]:
    space, u = run.initial_space(), None
    while True:
        system, u = run.assemble(space, u)
        estimator, test = run.estimator(system), run.stopping_test(system)
        for u, update in run.solver_steps(system, u, estimator):  # noqa: B020
            if test.may_pass(update):
                estimate = estimator(u)
                if test.passes(estimate.total):
                    break
        result = run.result(system, u, estimate)
        del system, estimator  # the next level needs the memory
        yield result
        if result.stop_reason:
            return
        marked = run.mark(estimate)
        if not marked.any():
            result.stop_reason = "nothing_marked"
            return
        space, u = run.refine(space, marked, u)


def _guarded(run: Run) -> Iterator[Result]:
    """The levels, computed in the backend's context. A limit ends the run with the last one."""
    levels, last = _levels(run), None
    while True:
        run.history.resume()
        try:
            with run.settings.backend.active():
                result = next(levels, None)
        except (PrecisionLimit, MemoryError) as limit:
            if last is None:
                raise
            last.stop_reason = (
                "out_of_memory" if isinstance(limit, MemoryError) else "float64_limit"
            )
            return
        except SolverError as error:
            error.result = last
            raise
        if result is None:
            return
        yield (last := result)
