"""Features that lie between the quadrature points of the initial mesh."""

import numpy as np
import pytest
from support import product_mesh

import gpu_afem as afem

SQUARED = "((x - 0.43)^2 + (y - 0.52)^2)"
WELL = f"exp(-{SQUARED} / 2.5e-5) / (2.5e-5 * pi)"  # its integral is 1


def well(x):
    return np.exp(-((x[0] - 0.43) ** 2 + (x[1] - 0.52) ** 2) / 2.5e-5) / (2.5e-5 * np.pi)


def opaque_well(x):
    """Intervals cannot pass through it, so it has to be found by sampling."""
    return well(np.stack([x[0], x[1]]))


@pytest.mark.parametrize(("source", "boxes"), [(WELL, False), (well, True), (opaque_well, False)])
def test_a_narrow_well_is_found(backend, source, boxes):
    """With insulated top and bottom, the mean of u over y has a kink under the well."""
    mesh = product_mesh([1, 1], [3, 3], boxes)
    problem = afem.Problem(mesh, source=source, dirichlet={"left": 0, "right": 0})
    result = afem.solve(problem, degree=2, rtol=0.1, backend=backend)
    assert result.stop_reason == "rtol"
    assert result.u.integral() == pytest.approx(0.43 * 0.57 / 2, rel=0.02)


@pytest.mark.thorough
def test_a_narrow_source_is_found_in_3d():
    source = f"exp(-({SQUARED} + (z - 0.3)^2) / 1e-4) / (1e-4 * pi)^1.5"
    mesh = product_mesh([1, 1, 1], [2, 2, 2])
    problem = afem.Problem(mesh, source=source, dirichlet={"left": 0, "right": 0})
    result = afem.solve(problem, degree=2, rtol=0.3)
    assert result.u.integral() == pytest.approx(0.43 * 0.57 / 2, rel=0.05)


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
def test_a_narrow_feature_on_the_boundary_is_found(kind):
    """Its integral is 1, so the mean of u over y is x in both cases."""
    data = {"dirichlet": {"left": 0}}
    data[kind] = data.get(kind, {}) | {"right": "exp(-(y - 0.37)^2 / 1e-6) / sqrt(1e-6 * pi)"}
    result = afem.solve(afem.Problem(product_mesh([1, 1], [2, 2]), **data), degree=2, rtol=0.03)
    assert result.u.integral() == pytest.approx(0.5, rel=0.02)


def test_a_thin_barrier_in_the_diffusion_is_found():
    """Its resistance, ∫ 1/A − 1, equals that of the rest."""
    diffusion = "1 / (1 + exp(-(x - 0.37)^2 / 1e-8) / sqrt(1e-8 * pi))"
    mesh = product_mesh([1], [2])
    problem = afem.Problem(mesh, diffusion=diffusion, dirichlet={"left": 0, "right": 1})
    assert afem.solve(problem, degree=2, rtol=0.01).energy == pytest.approx(0.5, rel=0.01)


def test_a_run_that_ends_on_its_size_says_what_it_has_not_resolved():
    with pytest.warns(UserWarning, match="does not resolve source near"):
        result = afem.solve(afem.Problem(product_mesh([1, 1], [3, 3]), source=WELL), max_levels=1)
    assert result.bounds[1] > 0.7  # the solution's energy norm, about, is what is missing
    assert "does not resolve" in result.bounds.caveats[-1]


def test_smooth_data_add_nothing():
    problem = afem.Problem(product_mesh([1, 1], [3, 3]), diffusion="2 + sin(x)", source="exp(x*y)")
    result = afem.solve(problem, rtol=0.1)
    assert (set(result.parts), result.warnings) == ({"volume", "facets"}, ())


@pytest.mark.thorough
def test_a_source_that_no_mesh_resolves_ends_the_run_with_a_warning():
    problem = afem.Problem(product_mesh([1, 1], [4, 4]), source="abs(x - 0.5)^-0.95")
    with pytest.warns(UserWarning, match="too singular"):
        result = afem.solve(problem, degree=2, rtol=1e-3)
    assert result.stop_reason == "unresolved_data"


@pytest.mark.filterwarnings("ignore:the mesh does not resolve")
def test_a_limit_leaves_no_trace_on_a_resumed_run(tmp_path):
    problem, path = afem.Problem(product_mesh([1, 1], [3, 3]), source=f"1 + {WELL}"), tmp_path / "a"
    assert afem.solve(problem, max_levels=2, checkpoint=path).warnings
    resumed = afem.solve(problem, max_levels=5, checkpoint=path, resume=True)
    assert resumed.indicators.tolist() == afem.solve(problem, max_levels=5).indicators.tolist()


@pytest.mark.parametrize("boxes", [False, True])
def test_a_missed_source_is_weighed_by_what_it_must_pass(backend, boxes):
    """Beside the heat that crosses this plate the well is nothing, but it alone has to leave
    through the weak Robin term, so the mean of u there is 1 / alpha."""
    mesh = product_mesh([1, 1], [2, 2], boxes).with_boundary("cool", lambda x: x[1] == 0)
    data = {"neumann": {"left": 100, "right": -100}, "robin": {"cool": (1e-3, 0)}}
    result = afem.solve(afem.Problem(mesh, source=WELL, **data), rtol=0.01, backend=backend)
    assert result.u([0.5, 0]) == pytest.approx(1e3, rel=0.03)


@pytest.mark.parametrize("boxes", [False, True])
def test_a_narrow_source_with_no_outlet_is_refused(boxes):
    source = f"exp(-{SQUARED} / 1e-8) / (1e-8 * pi)"
    problem = afem.Problem(product_mesh([1, 1], [2, 2], boxes), source=source, neumann=0)
    with pytest.raises(afem.InputError, match="not compatible"):
        afem.solve(problem, degree=2, rtol=0.2)


@pytest.mark.parametrize("d", [1, 2])
def test_a_film_that_the_mesh_does_not_follow_gets_a_warning(d):
    diffusion, ends = "where(abs(x - 0.37) < 5e-7, 1e-7, 1)", {"left": 0, "right": 1}
    problem = afem.Problem(product_mesh([1] * d, [2] * d), diffusion=diffusion, dirichlet=ends)
    with pytest.warns(UserWarning, match=r"jumps inside a cell near \(0.3(7|69)"):
        afem.solve(problem, rtol=0.05)


@pytest.mark.parametrize("diffusion", ["where(x < 0.5, 1e4, 1)", "sqrt(r)", "exp(-25 * x)"])
def test_a_jump_between_cells_or_a_steep_diffusion_gets_none(diffusion):
    ends = {"left": 0, "right": 1}
    problem = afem.Problem(product_mesh([1, 1], [2, 2]), diffusion=diffusion, dirichlet=ends)
    assert afem.solve(problem, rtol=0.2, max_dofs=3000).warnings == ()


def test_a_source_that_is_infinite_along_a_slanted_line_is_warned_of():
    """The search follows too few of the cells on the line to add up what they miss."""
    source = "where(x > 0.6 * y, -0.75 / sqrt(x - 0.6 * y), 0)"
    problem = afem.Problem(afem.gallery.lshape().mesh, source=source)
    with pytest.warns(UserWarning, match="source seems to be infinite along a line"):
        afem.solve(problem, degree=2, rtol=0.01)
