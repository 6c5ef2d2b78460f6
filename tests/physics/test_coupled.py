import warnings

import meshio
import numpy as np
import pytest
from support import box_mesh, product_mesh, random_mesh, rate, with_sides

import gpu_afem as afem

TWO = {"unknowns": ["a", "b"], "flux": {"a": "grad(a)", "b": "2 * grad(b)"}}


@pytest.mark.parametrize(
    "mesh",
    [lambda: with_sides(random_mesh(2, 3)), lambda: box_mesh(2, 3, rounds=1)],
    ids=["triangles", "quadrilaterals"],
)
def test_a_quadratic_solution_is_reproduced_under_every_kind_of_condition(backend, mesh):
    """a = x² and b = 1 + x, with the fluxes (2x + k, 0) and (2 − x², 0)."""
    problem = afem.SystemProblem(
        mesh(),
        unknowns=["a", "b"],
        coefficients={"k": 0.25, "v": [1, 0], "K": [[2, 0], [0, 3]]},
        flux={"a": ["a_x + k * b_x", "a_y"], "b": "K * grad(b) - v * a"},
        source={"a": "-2 + (b - 1 - x) / 2", "b": "dot(v, grad(a)) - 3 * (b - 1 - x)"},
        dirichlet={"left": {"a": 0}, "right": {"b": 2}},
        neumann={"right": {"a": 2.25}},
        robin={"left": {"b": (5, 3)}},
    )
    result = afem.solve(problem, degree=2, backend=backend, max_levels=1, lam=1e-12)
    x = np.array([0.2, 0.7])
    assert result.u(np.column_stack([x, x[::-1]])) == pytest.approx(np.column_stack([x**2, 1 + x]))
    assert result.relative_estimate < 1e-9
    assert result.flux.through("right") == pytest.approx([-2.25, -1])


@pytest.mark.parametrize("d", [1, 2])
def test_one_unknown_gives_what_the_scalar_problem_does(d):
    mesh = with_sides(random_mesh(d, 0))
    scalar = afem.Problem(mesh, diffusion="1 + x", reaction=3, source="sin(x)", neumann={"left": 1})
    own = afem.SystemProblem(
        mesh,
        unknowns=["t"],
        coefficients={"k": "1 + x"},
        flux={"t": "k * grad(t)"},
        source={"t": "sin(x) - 3 * t"},
        neumann={"left": {"t": 1}},
    )
    one, other = (
        afem.solve(p, rtol=1e-9, max_levels=1, solver="direct", backend="numpy")
        for p in (scalar, own)
    )
    assert (other.energy, other.estimate) == pytest.approx((one.energy, one.estimate), rel=1e-9)


def test_elasticity_written_by_hand_is_symmetric_and_knows_its_rotations():
    mesh, shear = product_mesh([2, 1], [4, 2]), "mu * (u_y + v_x)"
    laws = {
        "unknowns": ["u", "v"],
        "coefficients": {"mu": 1 / 2.5, "lam": 0.4},
        "flux": {
            "u": ["2*mu*u_x + lam*(u_x + v_y)", shear],
            "v": [shear, "(u_x + v_y)*lam + v_y*mu*2"],
        },
        "source": {"v": -1},
    }
    own = afem.SystemProblem(mesh, **laws, dirichlet={"left": {"u": 0, "v": 0}})
    built_in = afem.ElasticityProblem(
        mesh, young=1, poisson=0.25, plane="strain", body_force=[0, -1], displacement={"left": 0}
    )
    one, other = (
        afem.solve(p, degree=2, max_levels=1, solver="pcg", lam=1e-9, backend="numpy")
        for p in (own, built_in)
    )
    assert one.energy == pytest.approx(other.energy, rel=1e-9)
    mesh = mesh.with_boundary("floor", lambda x: x[1] == 0)
    with pytest.raises(afem.InputError, match="nothing fixes"):
        afem.solve(
            afem.SystemProblem(mesh, **laws, dirichlet={"left": {"v": 0}, "floor": {"u": 0}}),
            backend="numpy",
        )


@pytest.mark.large
@pytest.mark.parametrize("back", [50, 5], ids=["symmetric", "nonsymmetric"])
def test_two_species_converge_at_the_optimal_rate_in_bounded_steps(backend, monkeypatch, back):
    monkeypatch.setattr("gpu_afem.solvers.choice.Direct", None)
    source = {"a": f"1 - 50*a + {back}*b", "b": f"50*a - {back}*b"}
    with warnings.catch_warnings(action="error"):
        history = afem.solve(
            afem.SystemProblem(afem.gallery.lshape().mesh, **TWO, source=source),
            degree=2,
            backend=backend,
            max_dofs=4e4,
        ).history
    assert rate(history, "estimate", "dofs", 10) > 0.93
    assert history["steps"][-5:].max() <= 10


def test_a_growing_term_is_warned_of():
    problem = afem.SystemProblem(
        product_mesh([1, 1], [3, 3]), **TWO, source={"a": "1 + 9*b", "b": "9*a"}
    )
    with pytest.warns(UserWarning, match="coercive"):
        afem.solve(problem, max_levels=1, backend="numpy")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"source": {"a": "sin(grad(a))"}}, "the source of a.*a vector may only"),
        ({"source": {"a": "sine(a)"}}, 'unknown function "sine"'),
        ({"source": {"a": "a % b"}}, "only numbers"),
        ({"source": {"a": "b.real"}}, "only numbers"),
        ({"source": {"a": afem.table([0, 1], [0, 1])}}, '"of" one of the unknowns a, b'),
        ({"coefficients": {"k": ["a", 1]}}, "only if it is a scalar"),
        ({"dirichlet": {"left": {"a": "b"}}}, "only a flux may use the unknowns"),
        ({"neumann": {"left": {"a": "b_x"}}}, "no gradient"),
        ({"guess": {"c": 1}}, 'unknown name "c"'),
        ({"source": {"a": "grad(a)"}}, "must be a scalar"),
        ({"source": {"a": "q * b"}}, 'unknown name "q"'),
        ({"source": {"c": 1}}, 'unknown name "c"'),
        ({"source": {"a": "__import__('os')"}}, "unknown function"),
        ({"source": {"a": lambda x: x[0]}}, "give functions and materials as coefficients"),
        ({"flux": {"a": "grad(a)"}}, "the flux of b is missing"),
        ({"flux": {"a": "a", "b": "grad(b)"}}, "must be a vector of length 2"),
        ({"flux": {"a": "grad(a) + a", "b": "grad(b)"}}, "adds a scalar and a vector"),
        ({"flux": {"a": "-grad(a)", "b": "grad(b)"}}, r"grad\(a\) in the flux of a is -1"),
        ({"flux": {"a": ["a_x", 0], "b": "grad(b)"}}, "not symmetric positive definite"),
        ({"flux": dict.fromkeys("ab", "grad(a) + grad(b)")}, "not elliptic"),
        ({"dirichlet": {"a": {"left": 0}}}, "names the boundary first"),
        ({"unknowns": ["a", "x"]}, '"x" has two meanings'),
        ({"unknowns": ["a", "a_x"]}, "two meanings"),
        ({"unknowns": ["a", "b c"]}, "cannot stand in a formula"),
        ({"unknowns": "ab"}, "must be a list"),
        ({"coefficients": {"a": 1}}, "two meanings"),
        ({"dirichlet": {"left": 0}}, "must be a dict"),
        ({"dirichlet": {"left": {"a": 0}}}, "nothing fixes b"),
        (
            {"dirichlet": {"left": {"a": 0}}, "neumann": {"left": {"a": 0}}},
            "has a dirichlet condition",
        ),
        (
            {"neumann": {"left": {"a": 1}}, "source": {"a": "b - 2*a", "b": "2*a - b"}},
            "nothing fixes a and b",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, message):
    with pytest.raises(afem.InputError, match=message):
        afem.solve(
            afem.SystemProblem(product_mesh([1, 1], [2, 2]), **TWO | data),
            max_levels=1,
            backend="numpy",
        )


def test_no_name_or_number_of_a_user_enters_a_kernel():
    mesh, flux = product_mesh([1, 1], [2, 2]), {"secret": "0.123456 * hidden * grad(secret)"}
    problem = afem.SystemProblem(mesh, unknowns=["secret"], coefficients={"hidden": 2}, flux=flux)
    assert not any(
        word in repr([t.terms for t in problem._form.terms])
        for word in ("secret", "hidden", "123456")
    )


def test_files_and_figures_show_each_unknown_and_a_run_resumes(tmp_path):
    problem = afem.SystemProblem(
        product_mesh([1, 1], [3, 3]), **TWO, source={"a": "1 - b", "b": "a"}
    )
    options = {"backend": "numpy", "checkpoint": tmp_path / "run.npz"}
    afem.solve(problem, max_levels=2, **options)
    result = afem.solve(problem, max_levels=3, resume=True, **options)
    assert result.energy == pytest.approx(afem.solve(problem, max_levels=3, backend="numpy").energy)
    afem.load(tmp_path / "run.npz").write(tmp_path / "u.vtu")
    found = meshio.read(tmp_path / "u.vtu")
    assert found.point_data["b"] == pytest.approx(result.u(found.points[:, :2])[:, 1], abs=1e-12)
    assert {"unknown a", "unknown b"} <= {axes.get_title() for axes in result.plot().axes}


def test_a_narrow_source_is_found_whatever_the_order_of_the_unknowns():
    laws = {
        "flux": {"a": "1e6 * grad(a)", "b": "grad(b)"},
        "source": {"b": "1 + 1e4 * exp(-((x - 0.53)^2 + (y - 0.41)^2) / 0.004^2)"},
    }
    problems = (
        afem.SystemProblem(product_mesh([1, 1], [4, 4]), unknowns=list(names), **laws)
        for names in ("ab", "ba")
    )
    one, other = (afem.solve(problem, degree=2, rtol=0.3, backend="numpy") for problem in problems)
    assert one.energy == pytest.approx(other.energy, rel=1e-3)


def test_an_unknown_of_small_energy_is_warned_of_with_a_factor_that_cures_it():
    def run(factor):
        laws = {
            "flux": {"T": "50 * grad(T)", "c": f"{factor} * 1e-9 * grad(c)"},
            "source": {"c": f"-{factor} * 1e-5 * c"},
        }
        held = {"left": {"T": 300, "c": 1}, "right": {"T": 400}}
        problem = afem.SystemProblem(
            product_mesh([1, 1], [3, 3]), unknowns=["T", "c"], dirichlet=held, **laws
        )
        return afem.solve(problem, degree=2, rtol=0.05, backend="numpy")

    with pytest.warns(UserWarning, match="the estimate for c is") as caught:
        run(1)
    cured = run(float(str(caught[0].message).split()[-1]))
    assert cured.u([0.02, 0.5])[1] == pytest.approx(np.exp(-2), rel=0.02)


def test_a_system_in_1d_is_written_and_drawn(tmp_path):
    line = afem.Mesh([0.0, 0.5, 1.0], [[0, 1], [2, 1]])
    result = afem.solve(
        afem.SystemProblem(line, **TWO, source={"a": 2, "b": 2}),
        degree=3,
        max_levels=1,
        backend="numpy",
    )
    result.write(tmp_path / "u.vtu")
    found = meshio.read(tmp_path / "u.vtu")
    assert found.point_data["a"] == pytest.approx(
        found.points[:, 0] * (1 - found.points[:, 0]), abs=1e-3
    )
    assert [text.get_text() for text in result.plot().axes[1].get_legend().texts] == ["a", "b"]
