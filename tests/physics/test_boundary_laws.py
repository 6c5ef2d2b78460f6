"""Boundary fluxes that depend on the solution: with poles, and coupling several unknowns."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import unit_cube

import gpu_afem as afem
from gpu_afem.backend.selection import select_backend
from gpu_afem.goals.adjoint import Adjoint
from gpu_afem.solvers.choice import converge

DIFFUSION, THICKNESS = 1e-9, 1e-3
TRANSFER = DIFFUSION / THICKNESS
FLUXES = {name: f"{DIFFUSION} * grad({name})" for name in "ab"}


def film(dimension=2, boxes=False):
    """Of a liquid, between the bulk on the left and a wall on the right."""
    cube = unit_cube(dimension, boxes=boxes)
    return afem.Mesh(THICKNESS * cube.points, cube.cells, cube.boundaries)


def at_the_wall(problem, **options):
    d = problem.mesh.dimension
    result = afem.solve(problem, degree=2, rtol=1e-3, max_levels=3, **options)
    return result, result.u([[THICKNESS, *[THICKNESS / 3] * (d - 1)]])[0]


@pytest.mark.parametrize("is_system", [False, True])
@pytest.mark.parametrize(("most", "half"), [(1e-5, 0.1), (1e-4, 1e-3), (1e-2, 1e-3)])
def test_a_saturating_uptake_leaves_a_positive_concentration(most, half, is_system, backend):
    """TRANSFER (1 − u) = most u / (half + u) has a second root, beyond the pole."""
    law = f"-{most} * u / ({half} + u)"
    if is_system:
        problem = afem.SystemProblem(
            film(),
            unknowns=["u"],
            flux={"u": f"{DIFFUSION} * grad(u)"},
            dirichlet={"left": {"u": 1}},
            neumann={"right": {"u": law}},
        )
    else:
        conditions = {"dirichlet": {"left": 1}, "neumann": {"right": law}}
        problem = afem.Problem(film(), diffusion=DIFFUSION, **conditions)
    exact = np.roots([1, most / TRANSFER + half - 1, -half]).max()
    assert at_the_wall(problem, backend=backend)[1] == approx(exact, rel=1e-4, abs=0)


@pytest.mark.parametrize(("dimension", "boxes"), [(1, False), (2, False), (2, True), (3, False)])
@pytest.mark.parametrize("rate", [1e-5, 1.0])
def test_newton_converges_on_a_wall_reaction_of_any_speed(rate, dimension, boxes, backend):
    """b − a is 0.1 everywhere, and TRANSFER (1 − a) = rate a b at the wall."""
    problem = afem.SystemProblem(
        film(dimension, boxes),
        unknowns=["a", "b"],
        flux=FLUXES,
        dirichlet={"left": {"a": 1, "b": 1.1}},
        neumann={"right": dict.fromkeys("ab", f"-{rate} * a * b")},
    )
    result, found = at_the_wall(problem, backend=backend)
    a = np.roots([rate, 0.1 * rate + TRANSFER, -TRANSFER]).max()
    assert found == approx([a, a + 0.1], rel=1e-4, abs=0)
    assert result.iterations["k"].max() <= 12


def exchange(where, **more):
    """a turns into b on that boundary, with a yield of 3."""
    mesh = unit_cube(2, cells=4).with_boundary("middle", lambda x: x[0] == 0.5, inner=True)
    return afem.SystemProblem(
        mesh,
        unknowns=["a", "b"],
        flux={"a": "grad(a)", "b": "grad(b)"},
        neumann={where: {"a": "-50 * (a - b)", "b": "150 * (a - b)"}},
        **more,
    )


def test_an_exchange_on_inner_facets_counts_once(backend):
    """With the gap g = a − b there, a = 1 − 25 g and b = 75 g."""
    problem = exchange("middle", dirichlet={"left": {"a": 1, "b": 0}})
    result = afem.solve(problem, rtol=1e-6, backend=backend)
    assert result.u([0.8, 0.3]) == approx([76 / 101, 75 / 101])
    assert result.iterations["k"].max() <= 3


def test_a_goal_across_an_exchange_is_within_its_estimate(backend):
    """a = (cosh πx + A sinh πx) cos πy, and b = B sinh πx cos πy."""
    c, s = np.cosh(np.pi), np.sinh(np.pi)
    matrix = np.pi * c * np.eye(2) + s * np.array([[50, -50], [-150, 150]])
    _, factor = np.linalg.solve(matrix, [-np.pi * s - 50 * c, 150 * c])
    problem = exchange("right", dirichlet={"left": {"a": "cos(pi * y)", "b": 0}})
    goal = afem.goals.Flux("right", weight=[0, "cos(pi * y)"])
    found = afem.solve(problem, degree=2, goal=goal, rtol=1e-2, backend=backend).goal
    assert abs(found.value + factor * np.pi * c / 2) <= found.error


@pytest.mark.parametrize("where", ["right", "middle"])
@pytest.mark.parametrize("is_flux", [False, True])
def test_the_adjoint_takes_the_transposed_coupling(where, is_flux):
    """The problem is linear, so a goal equals the load at the adjoint solution."""
    problem = exchange(where, source={"a": "1 + y"}, dirichlet={"left": {"a": 0, "b": 0}})
    goal = (afem.goals.Flux if is_flux else afem.goals.Integral)(where, weight=[1, "2 - y"])
    result = afem.solve(problem, degree=2, max_levels=1, lam=1e-9)

    method = problem._method(None, 2)
    space = method.space(problem.mesh._grid, select_backend("numpy"))
    near = problem._linearisations.near(space, np.zeros(space.size))
    primal = replace(method, form=near.frozen).system(space, None)
    dual = Adjoint(goal, replace(method, form=near.jacobian), problem.mesh._grid).system(primal)
    z = converge(afem.solvers.Direct(), dual, np.zeros(space.size), 1e-10)
    assert primal.load @ z == approx(result.evaluate(goal), rel=1e-8)


@pytest.mark.parametrize("volts", [0.3, 4, 9])
def test_an_electrode_is_reached_from_far_up_its_exponential(volts, backend):
    """Butler and Volmer's law, behind an electrolyte of 5 S/m."""
    conditions = {"dirichlet": {"left": volts}, "neumann": {"right": "-2 * sinh(19.5 * u)"}}
    problem = afem.Problem(film(1), diffusion=5, **conditions)
    exact = brentq(lambda u: 5 * (volts - u) / THICKNESS - 2 * np.sinh(19.5 * u), 0, 1)
    result = afem.solve(problem, goal=afem.goals.Flux("right"), rtol=1e-3, backend=backend)
    assert result.goal.value == approx(5 * (volts - exact) / THICKNESS, rel=1e-6)
    assert result.iterations["k"].max() <= 25


def test_a_problem_with_no_fixed_value_starts_within_its_table():
    """A boiling curve takes away a given heat flux."""
    boiling = afem.table([373, 383, 393, 403], [0, -1e5, -6e5, -1e6])
    problem = afem.Problem(film(), diffusion=400, neumann={"left": 1e5, "right": boiling})
    assert at_the_wall(problem)[1] == approx(383)
