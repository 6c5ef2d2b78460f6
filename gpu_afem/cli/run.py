"""`gpu-afem run`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gpu_afem import gallery
from gpu_afem.adapt import adapt, with_a_stop
from gpu_afem.backend import select_backend
from gpu_afem.cli.report import Report
from gpu_afem.errors import InputError, SolverError, unknown_name
from gpu_afem.io import read_mesh
from gpu_afem.io.output import check_folder
from gpu_afem.mesh.rules import RULES
from gpu_afem.problem import Problem
from gpu_afem.result import Result
from gpu_afem.settings import ELEMENTS, ESTIMATORS, MARKERS, SOLVERS, Options

_OUTPUTS = ("history.csv", "solution.vtu", "figure.png")
_TARGETS = f"A Gmsh file, for -Δu = 1 with u = 0; or one of: {', '.join(gallery.__all__)}."


def run(
    target: Annotated[str, Argument(help=_TARGETS)],
    degree: Annotated[int, Option(help="Polynomial degree.")] = 1,
    tol: Annotated[float | None, Option(help="Stop at this estimate.")] = None,
    max_dofs: Annotated[
        float | None, Option(help="Stop at this many unknowns; 1e5 if no stop is given.")
    ] = None,
    max_levels: Annotated[int | None, Option(help="Stop after this many levels.")] = None,
    out: Annotated[Path | None, Option(help=f"A folder for {', '.join(_OUTPUTS)}.")] = None,
    force: Annotated[bool, Option("--force", help="Overwrite those files.")] = False,
    element: Annotated[str, Option(help=", ".join(ELEMENTS))] = "lagrange",
    estimator: Annotated[str, Option(help=", ".join(ESTIMATORS))] = "residual",
    record: Annotated[
        list[str] | None, Option(help="Another estimator to record; repeatable.")
    ] = None,
    solver: Annotated[str, Option(help=", ".join(SOLVERS))] = "auto",
    marking: Annotated[str, Option(help=", ".join(MARKERS))] = "doerfler",
    theta: Annotated[float, Option(help="The marking's parameter, in (0, 1].")] = 0.5,
    lam: Annotated[float | None, Option(help="Solver tolerance, relative to the estimate.")] = None,
    refinement: Annotated[str, Option(help=", ".join(("auto", *RULES)))] = "auto",
    backend: Annotated[str | None, Option(help="auto, cupy, cupy:N, native, numpy")] = None,
) -> None:
    """Solve a problem adaptively."""
    options = Options(
        degree=degree, tol=tol, max_dofs=max_dofs, max_levels=max_levels, element=element,
        estimator=estimator, solver=solver, marking=marking, theta=theta, lam=lam,
        refinement=refinement, backend=backend, record=record,
    )  # fmt: skip
    if out is not None:
        check_folder(out, _OUTPUTS, force)
    report = Report()
    result: Result | None = None
    with report.live():
        problem = _problem(target)
        levels = adapt(problem, **with_a_stop(options))
        chosen = select_backend(backend)
        report.say(
            f"{target}: {repr(problem.mesh)[7:-1]}\nbackend {chosen.name}: {chosen.description}"
        )
        try:
            for result in levels:
                report.row(result)
        except (KeyboardInterrupt, SolverError, InputError):
            if result is not None:  # the finished levels are still worth having
                _finish(result, out, report)
            raise
        assert result is not None
        _finish(result, out, report)
    if result.stop_reason in ("out_of_memory", "float64_limit"):
        raise Exit(3)


def _problem(target: str) -> Problem:
    if (name := target.replace("-", "_")) in gallery.__all__ and not Path(target).is_file():
        return getattr(gallery, name)()
    if not Path(target).exists() and not Path(target).suffix:
        raise InputError(f"no such file, and {unknown_name('problem', target, gallery.__all__)}")
    return Problem(read_mesh(target), source=1.0)


def _finish(result: Result, out: Path | None, report: Report) -> None:
    report.summary(result)
    if "flux" in result._estimate.parts and result.stop_reason != "out_of_memory":
        report.bounds(result)
    if out is not None:
        for name in _OUTPUTS:
            report.doing(f"writing {out / name}")
            result.write(out / name)
        report.say(f"wrote {', '.join(str(out / name) for name in _OUTPUTS)}")
