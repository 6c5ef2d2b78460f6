"""The features that have no kernel of their own, each in a small run that is held to `numpy`.

Those features are array code around the kernels, which the comparison of launches does not see.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from cpu_fallback import NumpyBackend
from gpu_afem.backend import Backend
from gpu_afem.forms.laws import table
from gpu_afem.gallery.domains import tensor_mesh, with_sides
from gpu_afem.goals import Conductances, Flux, Integral, Maximum
from gpu_afem.loop.adapt import solve
from gpu_afem.mesh import Mesh
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.eigen import EigenProblem
from gpu_afem.physics.elasticity import ElasticityProblem

TOLERANCE = 1e-7  # relative. Rounding may end a solver a step sooner on one backend


def feature_deviations(backend: Backend) -> Iterator[tuple[str, float]]:
    """Each feature, with the relative difference of its answer from that of `numpy`."""
    for name, problem, goal in _runs():
        found, expected = (_answer(problem, goal, own) for own in (backend, NumpyBackend()))
        yield name, float(np.abs(found - expected).max() / np.abs(expected).max())


def _answer(problem: Problem, goal: Any, backend: Backend) -> np.ndarray:
    """On two uniform levels, since rounding could tip the choice between equal indicators."""
    options: dict[str, Any] = {"degree": 2, "max_levels": 2, "theta": 1.0, "lam": 1e-6}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the sample problems, which nobody has asked about
        result = solve(problem, goal=goal, backend=backend, **options)
    return np.asarray(result.goals[0].value if goal else result.eigenvalues)


def _runs() -> Iterator[tuple[str, Problem, Any]]:
    side = np.linspace(0, 1, 3)
    square = with_sides(tensor_mesh(side, side))
    cut = square.with_boundary("middle", lambda x: x[0] == 0.5, inner=True)
    held: dict[str, Any] = {"source": "1 + x * y", "dirichlet": {"left": 0}}
    moment = Integral(weight="y^2")  # a plain integral would not feel the ties along x = const
    yield "contact", Problem(cut, **held, contact={"middle": 0.5}), moment
    yield "sheet", Problem(cut, **held, sheets={"middle": 2, "top": 1}), moment
    yield "floating terminal", Problem(cut, **held, floating={"right": 1}), moment
    yield "cut", Problem(cut, **held), Flux("middle", "y")
    yield "peak", Problem(square, source="1 + x + y^2"), Maximum()
    ground = Problem(square, **held, unbounded=["right", "top"])
    yield "open space", ground, moment
    terminals = Problem(cut, diffusion="1 + x * y", dirichlet={"left": 0, "right": 1})
    yield "conductances", terminals, Conductances(["left", "right"])
    law = table([-1, 0, 0.2, 5], [1, 1.5, 2, 3])
    yield "tabulated law", Problem(square, **held, diffusion=law), moment
    yield "eigenvalues", EigenProblem(square, count=2), None

    body: dict[str, Any] = {"young": 1, "poisson": 0.3, "plane": "stress"}
    slanted = Mesh(square.points @ [[1, 0.3], [0, 1]], square.cells)
    slanted = slanted.with_boundary("left", lambda x: x[0] == 0)
    slanted = slanted.with_boundary("slope", lambda x: x[1] < 0.3 * x[0] + 1e-9)
    supports: dict[str, Any] = {"displacement": {"left": 0}, "rollers": ["slope"]}
    sliding = ElasticityProblem(slanted, **body, **supports, body_force=[1, -1])
    yield "sliding wall", sliding, Integral(weight=[1, "x"])
    free = ElasticityProblem(square, **body, pressure={"left": "y^2", "right": "y^2"})
    yield "free body", free, Integral(weight=["x", "y^2"])
