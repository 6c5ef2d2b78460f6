"""Eigenvalue problems."""

import json
import re

import meshio
import numpy as np
import pytest
from pytest import approx
from support import ROOT, product_mesh, python, rate, unit_cube

import gpu_afem as afem

LSHAPE = [9.6397238440219, 15.1972519265, 2 * np.pi**2]  # Trefethen and Betcke (2006)


def check(result, true, rtol):
    assert result.stop_reason == "rtol"
    excess, errors = result.eigenvalues - true, result.eigenvalue_errors
    assert (np.abs(excess) <= errors).all() and (
        errors <= rtol * np.maximum(true, true[-1] / 1e3)
    ).all()


def test_the_lshape_has_its_published_eigenvalues(backend):
    problem = afem.EigenProblem(afem.gallery.lshape().mesh, count=3)
    result = afem.solve(problem, degree=2, rtol=1e-3, backend=backend)
    check(result, LSHAPE, 1e-3)
    assert abs(result.modes[2]([-0.5, 0.5])) == approx(2 / 3**0.5, rel=1e-2)


@pytest.mark.large
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.thorough
def test_an_eigenvalue_converges_at_twice_the_energy_rate(degree, backend):
    problem = afem.EigenProblem(afem.gallery.lshape().mesh)
    history = afem.solve(problem, degree=degree, max_dofs=2e4, backend=backend).history
    history["excess"] = history["eigenvalue1"] - LSHAPE[0]
    assert rate(history, "excess", "dofs", growth=8) == approx(degree, rel=0.12)


def test_a_count_may_cut_a_multiple_eigenvalue():
    check(
        afem.solve(afem.EigenProblem(unit_cube(2), count=2), degree=2, rtol=1e-3),
        np.pi**2 * np.array([2, 5]),
        1e-3,
    )


def test_an_insulated_square_has_the_eigenvalue_zero_and_a_double_one(backend):
    problem = afem.EigenProblem(
        unit_cube(2, 2, True), count=4, neumann=0, diffusion=1e-5, density=2
    )
    result = afem.solve(problem, degree=2, rtol=1e-3, backend=backend)
    check(result, 5e-6 * np.pi**2 * np.array([0, 1, 1, 2]), 1e-3)


@pytest.mark.parametrize("held, roots", [({"left": 0}, [1.8751, 4.6941]), (None, [0, 0, 0, 4.73])])
@pytest.mark.thorough
def test_a_steel_beam_rings_as_euler_and_bernoulli_say(held, roots):
    steel = {"density": 7800, "young": 2e11, "poisson": 0, "plane": "stress", "displacement": held}
    problem = afem.EigenProblem(product_mesh([1, 0.02], [50, 1]), count=len(roots), **steel)
    wanted = 2e11 * 0.02**2 / (12 * 7800) * np.array(roots) ** 4
    assert afem.solve(problem, rtol=1e-2).eigenvalues == approx(wanted, rel=1e-2, abs=1e-2)


def test_a_run_resumes_and_loads(tmp_path):
    problem, path = afem.EigenProblem(unit_cube(2), count=3), tmp_path / "run.npz"
    afem.solve(problem, max_levels=2, checkpoint=path)
    resumed = afem.solve(problem, max_levels=3, checkpoint=path, resume=True)
    assert resumed.eigenvalues == approx(afem.solve(problem, max_levels=3).eigenvalues, rel=1e-3)
    loaded = afem.load(path)
    assert loaded.eigenvalues.tolist() == resumed.eigenvalues.tolist()
    assert loaded.modes[2]([0.2, 0.3]) == approx(resumed.modes[2]([0.2, 0.3]))


@pytest.mark.parametrize(
    "data, cause",
    [
        ({"count": 0}, "count must be"),
        ({"density": -1}, "must be positive"),
        ({"dirichlet": 1}, "boundary values 0"),
        ({"diffusion": 1, "young": 1}, "for a body"),
        ({"reaction": -1}, "at least 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:this problem has a negative term")
def test_a_bad_problem_is_refused(data, cause):
    with pytest.raises(afem.InputError, match=cause):
        afem.solve(afem.EigenProblem(unit_cube(2), **data), max_levels=1)


@pytest.mark.thorough
def test_the_vibrating_bracket_has_ngsolves_eigenvalues(tmp_path):
    """NGSolve's are of degree 5, on our last mesh."""
    import ngsolve as ng
    from peers import netgen_regions
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import eigsh

    case = ROOT / "examples/vibrating-bracket/case.toml"
    done = python("-m", "gpu_afem", "run", case, "--out", tmp_path)
    assert done.returncode == 0 and "eigenvalue 4: " in done.stdout
    frequencies = [float(text) for text in re.findall(r"frequency: (\S+)", done.stdout)]
    assert {"mode_1", "mode_4"} <= meshio.read(tmp_path / "solution.vtu").point_data.keys()
    summary, mesh = (
        json.loads((tmp_path / "summary.json").read_text()),
        afem.load(tmp_path / "checkpoint.npz").mesh,
    )
    assert frequencies == approx(np.sqrt(summary["eigenvalues"]) / (2 * np.pi), rel=1e-4)
    space = ng.VectorH1(
        netgen_regions(mesh.points, {"all": mesh.cells}, mesh.boundaries), order=5, dirichlet="foot"
    )
    u, v = space.TnT()
    strain, other = ng.Sym(ng.grad(u)), ng.Sym(ng.grad(v))
    work = ng.InnerProduct(strain, other) / 1.3 + 0.3 / 0.91 * ng.Trace(strain) * ng.Trace(other)
    free = np.array(list(space.FreeDofs()))
    forms = (ng.BilinearForm(own * ng.dx).Assemble().mat for own in (2.1e11 * work, 7850 * u * v))
    stiffness, mass = (csr_array(tuple(map(np.array, own.CSR())))[free][:, free] for own in forms)
    true = np.sort(eigsh(stiffness, 4, mass, sigma=0)[0])
    assert (np.abs(summary["eigenvalues"] - true) <= summary["eigenvalue_errors"]).all()


@pytest.mark.thorough
def test_a_free_thin_plate_has_its_lowest_bending_mode(compiler):
    """After six rigid motions. Kirchhoff's theory gives ω a² (ρ t / D)^½ = 13.468."""
    side, thickness = 0.02, 1e-4
    mesh = product_mesh([side, side, thickness], [4, 4, 1], False)
    problem = afem.EigenProblem(mesh, count=7, young=2e11, poisson=0.3, density=7800)
    result = afem.solve(problem, degree=2, max_levels=4, backend="native")
    exact = 13.468**2 * 2e11 * thickness**2 / (12 * 0.91 * 7800 * side**4)
    assert result.eigenvalues == approx([0] * 6 + [exact], abs=0.1 * exact)
    assert (result.eigenvalues[:6] <= result.eigenvalue_errors[:6]).all()
    assert result.history["steps"][0] <= 50


def two_drums(side, cells):
    """A unit square, and apart from it a "small" square of this side and so many cells along it."""
    large, small = unit_cube(2, 8), unit_cube(2, cells)
    points = np.vstack([large.points, small.points * side + 2])
    mesh = afem.Mesh(points, np.vstack([large.cells, small.cells + len(large.points)]))
    return mesh.with_material("small", lambda x: x[0] > 1.5).with_material(
        "large", lambda x: x[0] < 1.5
    )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("lower", [0.9, 0.99])
def test_the_mode_of_a_small_heavy_part_is_not_missed(lower, degree):
    """Its eigenvalue is just below the large drum's, but far above it on the given mesh."""
    density = {"large": 1, "small": 1 / (lower * 0.02**2)}
    problem = afem.EigenProblem(two_drums(0.02, 1), density=density)
    check(afem.solve(problem, degree=degree, rtol=3e-3), np.array([lower * 2 * np.pi**2]), 3e-3)


@pytest.mark.parametrize("thickness", [1e-3, 3e-4])
@pytest.mark.thorough
def test_a_free_strip_on_long_cells_rings_as_euler_and_bernoulli_say(thickness):
    steel = {"density": 7850, "young": 2.1e11, "poisson": 0.3, "plane": "stress"}
    problem = afem.EigenProblem(product_mesh([1, thickness], [100, 1]), count=5, **steel)
    exact = np.array([0, 0, 0, 4.730041, 7.853205]) ** 4 * 2.1e11 * thickness**2 / 12 / 7850
    result = afem.solve(problem, max_levels=6)
    assert result.eigenvalues == approx(exact, rel=1e-2, abs=1e-3 * exact[3])


@pytest.mark.thorough
def test_the_warning_about_locking_gives_advice_that_works():
    """On rollers, the lowest mode of a square of rubber is a shear wave with λ = 2π² μ / ρ."""
    mesh = unit_cube(2).with_boundary("ends", lambda x: abs(x[0] - 0.5) > 0.499)
    mesh = mesh.with_boundary("sides", lambda x: abs(x[1] - 0.5) > 0.499)
    rollers = {"ends": [0, None], "sides": [None, 0]}
    rubber = afem.EigenProblem(mesh, young=3, poisson=0.499, plane="strain", displacement=rollers)
    with pytest.warns(UserWarning, match="use degree 4"):
        afem.solve(rubber, degree=1, max_levels=1)
    result = afem.solve(rubber, degree=4, max_levels=1)
    assert result.eigenvalues == approx([2 * np.pi**2 * 3 / 2.998], rel=1e-4)
