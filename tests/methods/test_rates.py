"""Convergence against known solutions, and the work that it takes."""

import numpy as np
import pytest
from support import DATA, ROOT, box_mesh, rate, shortfall

import gpu_afem as afem
from gpu_afem import gallery
from gpu_afem.gallery.domains import crossed_cells, kuhn_cubes
from gpu_afem.gallery.problems import knowing
from gpu_afem.physics.exact import from_fields

pytestmark = pytest.mark.large
CR, RT, BDM = "crouzeix-raviart", "raviart-thomas", "brezzi-douglas-marini"


def cube(d):
    return kuhn_cubes([(1,) * d]).refined()


def smooth_scalar(mesh):
    u, slope = "sin(2*x + y)", ["2 * cos(2*x + y)", "cos(2*x + y)", "0"][: mesh.dimension]
    return knowing(afem.Problem(mesh, source=f"5 * {u}", dirichlet=u), from_fields(slope))


def smooth_hdiv(mesh):
    u, divergence = ["sin(2*x + y)", "cos(x)", "0"][: mesh.dimension], "2 * cos(2*x + y)"
    source = ["5 * sin(2*x + y)", "cos(x) + 2 * sin(2*x + y)", 0][: mesh.dimension]
    return knowing(afem.HdivProblem(mesh, source=source, normal=u), from_fields(u, divergence))


def smooth_flow(mesh):
    d, s, c = mesh.dimension, "sin(2*x + y)", "cos(2*x + y)"
    source = [f"5 * {s} + 2 * {c} - pi * sin(pi*x)", f"-10 * {s} - 4 * {c}", 0][:d]
    slopes = [[f"{a * b} * {c}" for b in (2, 1, 0)[:d]] for a in (1, -2, 0)[:d]]
    data = {"convection": [1, 0, 0][:d], "source": source, "velocity": [s, f"-2 * {s}", 0][:d]}
    return knowing(afem.FlowProblem(mesh, **data), from_fields(slopes, "cos(pi*x)"))


def radial_hdiv():
    """u = x/r, whose divergence is unbounded. Uniform refinement has the rate 1/6."""
    u, mesh = ["x/r", "y/r", "z/r"], gallery.point_singularity().mesh
    problem = afem.HdivProblem(mesh, source=u, potential="-2/r", normal={"far": u})
    return knowing(problem, from_fields(u, "2/r"))


def vortex():
    """u = (y, −x, 0) r^(−1/4) and p = 0. Uniform refinement has the rate 5/12."""
    turn, turn_slopes = ("y", "-x", "0"), ((0, 1, 0), (-1, 0, 0), (0, 0, 0))
    slopes = [
        [f"({k} - {t} * {x} / (4 * r^2)) / r^0.25" for k, x in zip(row, "xyz", strict=True)]
        for t, row in zip(turn, turn_slopes, strict=True)
    ]
    u = [f"{t} / max(r, 1e-30)^0.25" for t in turn]
    problem = afem.FlowProblem(cube(3), source=[f"11/16 * {t} / r^2.25" for t in turn], velocity=u)
    return knowing(problem, from_fields(slopes, 0.0))


def named(value):
    return getattr(value, "__name__", None)


@pytest.mark.parametrize(
    ("make", "element", "d", "degree"),
    [
        *((smooth_scalar, element, d, 1) for element in (CR, RT) for d in (2, 3)),
        *((smooth_scalar, "lagrange", d, p) for d, p in ((2, 1), (2, 3), (3, 1), (3, 2))),
        *((smooth_hdiv, e, d, p) for e in (RT, BDM) for d, p in ((2, 1), (2, 3), (3, 1), (3, 2))),
        *((smooth_flow, None, d, p) for d, p in ((2, 2), (2, 3), (3, 2))),
    ],
    ids=named,
)
@pytest.mark.thorough
def test_halving_h_divides_a_smooth_error_by_two_to_the_degree(backend, make, element, d, degree):
    mesh = box_mesh(d, seed=1, rounds=1) if element == "lagrange" else cube(d)
    options = {"element": element, "degree": degree, "max_levels": 1, "backend": backend}
    mesh = mesh.refined().refined() if d == 2 else mesh if degree > 1 else mesh.refined()
    if d == 3 and element != "lagrange":  # three bisections halve h
        fine = mesh.refined(None, "bisec1").refined(None, "bisec1").refined(None, "bisec1")
    else:
        fine = mesh.refined()
    one, two = (afem.solve(make(m), lam=1e-4, **options) for m in (mesh, fine))
    assert np.log2(one.error / two.error) == pytest.approx(degree, rel=0.12)
    assert np.log2(one.estimate / two.estimate) == pytest.approx(degree, rel=0.12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("make", "element", "degree", "dofs"),
    [
        (gallery.lshape_corner, CR, 1, 1e4),
        (gallery.lshape_corner, RT, 1, 1e4),
        (gallery.point_singularity, CR, 1, 3e4),
        (gallery.point_singularity, RT, 1, 3e4),
        (gallery.lshape_quads, None, 1, 1e4),
        (gallery.lshape_quads, None, 3, 2e4),
        (gallery.lshape_hdiv, RT, 1, 2e4),
        (gallery.lshape_hdiv, RT, 2, 4e4),
        (gallery.lshape_hdiv, BDM, 1, 4e4),
        (radial_hdiv, RT, 2, 1.5e4),
        (radial_hdiv, BDM, 1, 1.5e4),
        (gallery.lshape_stokes, None, 2, 2e4),
        (gallery.lshape_stokes, None, 3, 8e4),
        (vortex, None, 2, 1.5e4),
    ],
    ids=named,
)
def test_adaptivity_recovers_the_rate_with_a_steady_estimate(backend, make, element, degree, dofs):
    result = afem.solve(make(), element=element, degree=degree, max_dofs=dofs, backend=backend)
    # Where div u = 0, the error is that of u itself, for which BDM has one order more.
    order = degree + (element == BDM and make is gallery.lshape_hdiv)
    history, optimal = result.history, order / result.mesh.dimension
    for column in ("estimate", "error"):
        assert rate(history, column, "dofs", growth=8) == pytest.approx(optimal, rel=0.12)
    ratios = (history["estimate"] / history["error"])[history["dofs"] > result.dofs / 10]
    assert 1 < ratios.min() < ratios.max() < 1.3 * ratios.min()


@pytest.mark.thorough
def test_hexahedra_keep_up_with_the_optimal_rate(backend):
    """Whole regions split at once, so the error falls in steps, and a fitted slope varies. The
    corner's rate of 2/9 would lag by 1.7 over these levels."""
    history = afem.solve(gallery.fichera_hexes(), max_dofs=1.5e5, backend=backend).history
    assert shortfall(history, "error", 1 / 3, "dofs", start=1000) < 1.25
    ratios = (history["estimate"] / history["error"])[history["dofs"] >= 1000]
    assert 1 < ratios.min() < ratios.max() < 1.3 * ratios.min()


@pytest.mark.thorough
def test_separate_marking_converges_at_a_half_on_rough_data(backend):
    options = {"element": RT, "max_dofs": 2e4, "backend": backend}
    result = afem.solve(gallery.lshape_spot(), marking="separate", **options)
    assert rate(result.history, "estimate", "dofs") == pytest.approx(0.5, rel=0.12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("make", "element", "degree", "most"),
    [
        (gallery.lshape, CR, 1, 14),
        (gallery.fichera, RT, 1, 14),
        (gallery.lshape_quads, None, 1, 12),
        (gallery.lshape_quads, None, 3, 12),
        (gallery.fichera_hexes, None, 2, 20),
        (gallery.lshape_hdiv, RT, 1, 14),
        (gallery.lshape_hdiv, BDM, 2, 14),
        (lambda: smooth_hdiv(cube(3)), RT, 1, 18),
        (gallery.lshape_stokes, None, 2, 28),
        (gallery.lshape_stokes, None, 3, 32),
        (gallery.step_flow, None, 2, 55),
    ],
    ids=named,
)
def test_steps_stay_bounded_as_the_mesh_grows_a_hundredfold(backend, make, element, degree, most):
    """The solver gains five digits on each level, where the default would ask for one."""
    options = {"element": element, "degree": degree, "lam": 1e-5, "backend": backend}
    history = afem.solve(make(), max_dofs=3e4, **options).history
    steps, dofs = history["steps"], history["dofs"]
    assert dofs[-1] > 100 * dofs[0]
    assert steps.max() <= most
    assert steps[-1] <= 1.25 * steps[dofs < dofs[-1] / 10].max() + 1


def sink():
    return afem.read_mesh(ROOT / "examples/heat-sink/sink.msh")


def channel():
    mesh = crossed_cells([(x, 0) for x in range(200)]).with_boundary("in", lambda x: x[0] == 0)
    mesh = mesh.with_boundary("out", lambda x: x[0] == 200)
    return afem.FlowProblem(mesh, velocity={"in": ["sin(pi*y)^2", 0]}, outflow="out")


def porous():
    return afem.FlowProblem(gallery.lshape().mesh, reaction=1e5, source=["y", 0])


def large_hdiv():
    mesh = afem.read_mesh(DATA / "plate41.msh").refined().refined()
    return afem.HdivProblem(mesh, diffusion={"brick": 1, "foam": 100}, source=["y", "x^2"])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (channel, {}),
        (porous, {"max_levels": 9}),
        (lambda: afem.FlowProblem(sink(), source=["y", 0, 0]), {}),
        (lambda: afem.Problem(sink(), source=1), {"element": CR, "max_levels": 4}),
        (large_hdiv, {}),
        (lambda: afem.Problem(box_mesh(2, seed=0, cells=30), source=1), {"degree": 2}),
    ],
    ids=named,
)
@pytest.mark.thorough
def test_hard_meshes_leave_little_algebraic_error_after_few_steps(backend, make, options):
    result = afem.solve(make(), **{"max_levels": 3, "backend": backend} | options)
    with backend.active():
        system = result._with_equation().system()
        [(exact, _)] = afem.solvers.Direct().steps(system, result._iterate.copy())
        system.normalise(exact)
        assert system.distance(exact - result._iterate) < 0.15 * result.estimate
    assert result.history["steps"].max() <= 12


def test_a_long_channel_has_poiseuilles_pressure_drop(backend):
    """A flow of ½ through a width of 1 loses 12 ν × ½ per length."""
    result = afem.solve(channel(), max_levels=6, backend=backend)
    assert result.u.through("out") == pytest.approx(0.5, rel=1e-3)
    assert result.pressure([[50, 0.5], [150, 0.2]]) == pytest.approx([900, 300], rel=1e-3)
