import numpy as np
import pytest
from support import product_mesh

import gpu_afem as afem
from gpu_afem import gallery

LSHAPE = 0.21407580268653  # the energy of the exact solution
OPTIONS = [
    {"degree": 2},
    {"degree": 2, "estimator": "equilibrated"},
    {"estimator": "zz"},
    {"element": "crouzeix-raviart"},
    {"element": "raviart-thomas"},
]


def course(result):
    return result.history["dofs"].tolist(), result.history["steps"].tolist(), result.stop_reason


def wall(a=1.0, length=1.0, size=1.0, shift=0.0, boxes=False):
    """One problem, in any units of the diffusion, of length and of u, and with any zero of u."""
    mesh = product_mesh(length * np.array([1.0, 0.7]), [3, 2], boxes)
    mesh = mesh.with_material("a", lambda x: x[0] * x[1] < 0.2 * length**2)
    mesh = mesh.with_material("b", lambda x: x[0] * x[1] >= 0.2 * length**2)
    alpha = 3 * a / length
    return afem.Problem(
        mesh,
        diffusion={"a": a, "b": 7 * a},
        source=f"{a * size / length**2} * (1 + (y / {length})^2)",
        dirichlet={"left": shift},
        robin={"right": (alpha, alpha * (shift + size))},
    )


@pytest.mark.parametrize("options", [*OPTIONS, {"boxes": True}], ids=str)
def test_units_and_a_constant_in_u_change_nothing(options):
    options = {"rtol": 0.05, **options}
    boxes = options.pop("boxes", False)
    first = afem.solve(wall(boxes=boxes), **options)
    assert first.stop_reason == "rtol"
    for units in ((2.0**-36, 2.0**-20, 2.0**10), (2.0**26, 2.0**10, 2.0**-30), (1, 1, 1, 273.15)):
        other = afem.solve(wall(*units, boxes=boxes), **options)
        assert course(other) == course(first)
        assert other.relative_estimate == pytest.approx(first.relative_estimate, rel=1e-6)


def test_units_change_nothing_in_a_flow():
    def cavity(viscosity, length):
        mesh = product_mesh([length, length], [2, 2])
        force = [f"{viscosity / length**3} * y", 0]
        return afem.solve(afem.FlowProblem(mesh, viscosity=viscosity, source=force), rtol=0.1)

    assert course(cavity(2.0**-20, 2.0**-10)) == course(cavity(1.0, 1.0))


@pytest.mark.parametrize("rtol", [0.3, 0.1, 0.03])
def test_with_the_equilibrated_estimator_it_is_a_sharp_guarantee(backend, rtol):
    result = afem.solve(gallery.lshape(), estimator="equilibrated", rtol=rtol, backend=backend)
    assert rtol / 2 <= result.error / LSHAPE**0.5 <= rtol
    assert result.relative_estimate == pytest.approx(result.estimate / result.energy**0.5)


def test_tol_in_small_units_gets_a_warning():
    problem = afem.Problem(gallery.lshape().mesh, diffusion=8.85e-12, source=8.85e-12)
    with pytest.warns(UserWarning, match="use rtol"):
        assert afem.solve(problem, tol=1e-2).stop_reason == "tol"


@pytest.mark.parametrize("alpha", [1e-3, 25, 1e8])
@pytest.mark.parametrize("boxes", [False, True])
def test_a_constant_solution_ends_the_run_at_once(alpha, boxes):
    mesh = product_mesh([0.3, 0.2], [3, 2], boxes)
    problem = afem.Problem(mesh, diffusion=0.03, robin=(alpha, alpha * 293.15))
    result = afem.solve(problem, rtol=0.01, max_levels=3)
    assert (result.stop_reason, len(result.history["level"])) == ("zero_estimate", 1)
    assert result.relative_estimate == 0


@pytest.mark.parametrize("rtol", [0, -0.1, 1, 5, float("nan"), "1%"])
def test_it_must_be_a_share(rtol):
    with pytest.raises(afem.InputError, match="rtol"):
        afem.solve(gallery.lshape(), rtol=rtol)


@pytest.mark.parametrize(("first", "second"), [("tol", "rtol"), ("rtol", "tol")])
def test_a_run_may_be_resumed_with_the_other_tolerance(tmp_path, first, second):
    path = tmp_path / "run.npz"
    stopped = afem.solve(wall(), checkpoint=path, **{first: 0.5})
    assert afem.load(path).relative_estimate == stopped.relative_estimate
    assert afem.solve(wall(), checkpoint=path, resume=True, **{second: 0.1}).stop_reason == second
