"""Small runs that between them launch every kernel, on problems whose solution is known.

`gpu-afem doctor`, the kernel tests, the sanitizers and the NVRTC check all use these. A test fails
if a kernel is missed, so a new feature adds a run here and is then covered by all of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_afem import estimators, gallery
from gpu_afem.backend import Backend
from gpu_afem.gallery.domains import kuhn_cubes, orthants, unit_boxes
from gpu_afem.goals import Integral, Point
from gpu_afem.loop.adapt import solve
from gpu_afem.loop.marking import Doerfler
from gpu_afem.loop.result import Result
from gpu_afem.mesh import Mesh
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.elasticity import ElasticityProblem
from gpu_afem.physics.flow import FlowProblem
from gpu_afem.physics.hdiv import HdivProblem
from gpu_afem.solvers import Zarantonello
from gpu_afem.solvers.multigrid.coarse import DENSE_UP_TO
from gpu_afem.solvers.multigrid.hierarchy import RESTART_UP_TO

SPACES = ((2, 1), (2, 2))
"""Dimensions and degrees that between them need every kernel."""


def exercise(backend: Backend, dimension: int, degree: int) -> Iterator[Result]:
    """Three adaptive levels of each sample problem, and every estimator on the most general."""
    with backend.active():  # more cells than the problems have
        Doerfler()(backend.to_device(np.linspace(0, 1, 5000)), backend)
    problems = list(_problems(dimension))
    for problem in problems:
        yield solve(problem, degree=degree, backend=backend, max_levels=3, theta=0.2)
    if dimension == 2:  # some of its new vertices halve edges that are new too
        yield solve(problems[-1], degree=degree, backend=backend, max_levels=2, refinement="bisec5")
    yield solve(
        problems[-2], degree=degree, backend=backend, max_levels=1, solver=Zarantonello(None, 2)
    )
    others: dict[str, Any] = {
        "robust": estimators.Residual(diameter=True, weighted=True),
        "zz": "zz",
        "lambda": "h-h/2",
        "mu": estimators.HH2("mu"),
    }
    others |= {"hierarchical": "hierarchical"} if degree == 1 else {}
    others |= {"stars": "local-problems"} if (dimension, degree) == (2, 1) else {}
    others |= {"flux": "equilibrated"}
    yield solve(problems[-1], degree=degree, backend=backend, max_levels=1, record=others)
    goal = Integral(weight="x"), Point([0.3] * dimension)
    yield solve(problems[-1], degree=degree, backend=backend, max_levels=1, goal=goal)
    if dimension > 1 and degree <= 3:
        for problem, options in _other_methods(dimension, degree):
            options = {"degree": degree, "theta": 0.2, "max_levels": 2} | options
            yield (last := solve(problem, backend=backend, **options))
            if isinstance(problem, ElasticityProblem):
                last.stress.integral()
            if problem.mesh._grid.curvature:
                x = np.linspace(0.3, 1.03, 3 * dimension).reshape(3, dimension)[:, ::-1] ** 3
                last.u._on_backend(backend, backend.to_device(x * [1, 0.1, 0.2][:dimension] / 1.02))


def patch_test(backend: Backend, dimension: int) -> float:
    """How far quadratic elements miss the solution u = |x|², which they should reproduce."""
    mesh = kuhn_cubes(orthants(dimension)).refined()
    problem = Problem(mesh, source=-2.0 * dimension, dirichlet=lambda x: (x * x).sum(axis=0))
    result = solve(problem, degree=2, backend=backend, max_levels=1, lam=1e-6)
    x = np.linspace(-0.9, 0.8, 4 * dimension).reshape(4, dimension)
    return float(np.abs(result.u(x) - (x * x).sum(axis=1)).max())


def _problems(d: int) -> Iterator[Problem]:
    """Coefficients that vary nowhere, by cell and by point; matrices; each condition."""
    yield gallery.point_singularity() if d == 3 else gallery.layer()  # with a true error
    large = kuhn_cubes(orthants(d))
    while len(large.points) <= DENSE_UP_TO:  # for multigrid levels, above an algebraic one
        large = large.refined()
    yield Problem(large, source="1 + x")
    yield Problem(kuhn_cubes(orthants(d)), reaction=1e4, source=1.0, robin=(1e4, 0.0))
    if d > 1:  # lines, above a factorised coarse level
        yield Problem(kuhn_cubes(orthants(d)), diffusion=np.diag([1e4, 1, 1][:d]), source=1.0)
    mesh = kuhn_cubes(orthants(d)).with_material("a", lambda x: x[0] < 0)
    mesh = mesh.with_material("b", lambda x: x[0] > 0)
    mesh = mesh.with_boundary("left", lambda x: x[0] == -1).with_boundary(
        "right", lambda x: x[0] == 1
    )
    matrix = (np.eye(d) + 0.25).tolist()
    by_cell: dict[str, Any] = {
        "diffusion": {"a": matrix, "b": 3.0},
        "reaction": {"a": 1.0, "b": 2.0},
        "source": {"a": 1.0, "b": -2.0},
        "flux_source": {"a": [1.0] * d, "b": [0.5] * d},
        "dirichlet": {"left": 1.0},
        "robin": {"right": (2.0, "x")},
    }
    by_point: dict[str, Any] = {
        "diffusion": [[f"{entry} * (2 + sin(x))" for entry in row] for row in matrix],
        "reaction": "1 + x^2",
        "source": {"a": "exp(x)", "b": 1.0},
        "flux_source": ["x^2"] * d,
        "dirichlet": {"left": "cos(r)"},
        "neumann": {"right": "r"},
    }
    yield Problem(mesh, point_sources=[([0.3] * d, 1.0)], periodic={"left": "right"}, reaction=1.0)
    yield Problem(mesh, diffusion="2 + x", source="x^3 + x", neumann=0.0)
    for data, convection in ((by_cell, [1.0] * d), (by_point, ["x"] * d)):
        yield Problem(mesh, **data, convection=convection)
        yield Problem(mesh, **data)


def bulged(mesh: Mesh) -> Mesh:
    """With the side x = 1 of the cube [−1, 1]^d bent into a parabola."""

    def project(x: np.ndarray) -> np.ndarray:
        return np.vstack([1 + (1 - x[1] ** 2) / 10, x[1:]])

    return mesh.with_boundary("side", lambda x: x[0] == 1).with_curved_boundary("side", project)


def _other_methods(d: int, degree: int) -> Iterator[tuple[Problem, dict[str, Any]]]:
    simplices, boxes = kuhn_cubes(orthants(d)), unit_boxes(orthants(d))
    data: dict[str, Any] = {"source": "1 + x", "flux_source": [1.0] * d, "robin": (1.0, "y")}
    yield Problem(bulged(simplices), **data), {"record": "zz"}
    if degree == 1:
        yield Problem(bulged(boxes), **data), {}
        yield Problem(simplices, source="x"), {"element": "crouzeix-raviart"}
        yield Problem(simplices, source="x"), {"element": "raviart-thomas"}
        while len(boxes.points) <= RESTART_UP_TO:  # for multigrid levels
            boxes, simplices = boxes.refined(), simplices.refined(refinement="bisec1")
    else:
        yield FlowProblem(simplices, source=["y", *[0] * (d - 1)]), {"lam": 1.0}
        yield FlowProblem(bulged(simplices), source=["y", *[0] * (d - 1)]), {"lam": 1.0}
    if (d, degree) == (2, 2):
        section = Mesh(simplices.points + 1, simplices.cells)
        yield FlowProblem(section, axisymmetric=True, density=1.0, source=["y", 0]), {"lam": 1.0}
    yield Problem(boxes, source="1 + x"), {}
    if degree + d < 6:
        body: dict[str, Any] = {
            "young": 1.0,
            "poisson": 0.3,
            "body_force": ["x"] * d,
            "displacement": 0,
        }
        yield ElasticityProblem(simplices, plane="strain" if d == 2 else None, **body), {}
    if (d, degree) == (2, 2):  # of a degree whose cells, patches and fronts need teams
        for solver in ("pcg", "auto"):
            problem = ElasticityProblem(bulged(simplices), plane="strain", **body)
            yield problem, {"degree": 5, "solver": solver}
        yield Problem(simplices, source="x^5"), {"degree": 5, "estimator": "zz", "max_levels": 1}
    if degree + d < 6:
        yield HdivProblem(simplices, source=["y"] * d), {}
