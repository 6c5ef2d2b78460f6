"""Pictures show true shapes and true values."""

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx
from support import product_mesh, true_shape, unit_cube

import gpu_afem as afem
from gpu_afem.plot.planes import chosen_plane, direction
from gpu_afem.plot.raster import rasterise
from gpu_afem.plot.surface import outer_triangles, seen_from

LINEAR = "x + 2 * y + 4 * z"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def area(raster):
    return (raster.cells >= 0).mean() * np.prod(np.diff(raster.extent)[::2])


def panel(figure, title):
    return next(axes for axes in figure.axes if title in axes.get_title())


def linear_on_a_cube(boxes=False):
    problem = afem.Problem(unit_cube(3, boxes=boxes), dirichlet=LINEAR)
    return afem.solve(problem, max_levels=1, solver="direct")


@pytest.mark.parametrize(("z", "expected"), [(0.5, 3), (-0.5, 4)])
def test_a_slice_shows_just_the_domain(z, expected):
    mesh = afem.gallery.fichera().mesh.refined()
    assert area(rasterise(mesh, chosen_plane(mesh, z))) == approx(expected)


@pytest.mark.parametrize("boxes", [False, True])
def test_a_cube_is_a_hexagon_along_its_diagonal(boxes):
    mesh, diagonal = unit_cube(3, boxes=boxes), [1, 1, 1]
    middle = chosen_plane(mesh, normal=diagonal, point=[0.5, 0.5, 0.5])
    assert area(rasterise(mesh, middle)) == approx(0.75 * 3**0.5, rel=5e-3)
    assert area(seen_from(mesh, direction("eye", diagonal))) == approx(3**0.5, rel=5e-3)


def test_the_surface_hides_what_lies_behind_it():
    """From this side, the notch of the Fichera domain lies behind the face z = −1."""
    mesh = afem.gallery.fichera().mesh
    for eye in ([1, 0.5, 0.7], [-0.3, -0.2, -1]):
        raster = seen_from(mesh, unit := direction("eye", eye))
        shows = raster.cells[::9, ::9] >= 0
        corners = mesh._grid.points[mesh._grid.cells[raster.cells[::9, ::9][shows]]]
        x = np.einsum("ni,nix->nx", raster.coordinates[::9, ::9][shows], corners)
        rays = x + np.linspace(1e-3, 3, 60)[:, None, None] * unit
        assert not ((np.abs(rays).max(axis=2) < 1) & (rays.min(axis=2) < 0)).any()


def test_the_triangles_of_a_ball_face_outward_and_follow_the_sphere():
    places = outer_triangles(true_shape("ball")).places
    assert np.linalg.norm(places, axis=2) == approx(1, abs=1e-6)
    assert np.linalg.det(places).sum() / 6 == approx(4 * np.pi / 3, rel=0.01)


@pytest.mark.parametrize("boxes", [False, True])
def test_a_slice_along_any_plane_has_the_values_there(boxes):
    """u is 3.5 on the plane through the centre that is normal to its gradient."""
    figure = linear_on_a_cube(boxes).plot(normal=[1, 2, 4], point=[0.5, 0.5, 0.5])
    image = panel(figure, "solution of degree 1, at").images[0]
    assert image.get_array().compressed() == approx(3.5)
    assert image.get_clim() == approx((0, 7))


def test_the_colour_bar_reaches_a_peak_that_no_pixel_shows():
    result = afem.solve(afem.gallery.cooks_membrane(), max_levels=13)
    image = panel(result.plot(), "von Mises").images[0]
    beside_the_corner = result.von_mises([[1e-9, 44 - 1e-8], [1e-8, 44 + 2e-9]]).max()
    assert image.get_array().max() < beside_the_corner <= image.get_clim()[1] * (1 + 1e-6)
    assert image.to_rgba(image.get_array())[-1, 0, 3] == 0  # outside the domain


@pytest.mark.parametrize(("length", "is_true"), [(10.5, True), (1000, False), (0.01, False)])
def test_a_picture_has_the_true_aspect_or_says_that_it_has_not(length, is_true):
    problem = afem.Problem(product_mesh([length, 1], [4, 4]), source=1)
    axes = panel(afem.solve(problem, max_levels=1).plot(), "solution")
    factor = max(axes.get_aspect(), 1 / axes.get_aspect())
    assert (factor == 1) == is_true
    assert (f"stretched {factor:g} times" in axes.get_xlabel()) != is_true


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normal": [0, 0, 0]}, "normal must be a direction"),
        ({"normal": "up"}, "three finite numbers"),
        ({"eye": [1, np.nan, 0]}, "three finite numbers"),
        ({"z": "top"}, "z must be a finite number"),
        ({"z": 0.5, "normal": "x"}, "give z for a horizontal plane, or"),
        ({"normal": "x", "point": [2, 0, 0]}, "shows no cell, at x = 2"),
    ],
)
def test_a_wrong_plane_is_named(options, message):
    with pytest.raises(afem.InputError, match=message):
        linear_on_a_cube().plot(**options)


def test_the_view_has_the_values_on_the_surface(missing, tmp_path):
    try:
        [surface] = (result := linear_on_a_cube()).view().data
    except afem.InputError as error:
        missing(str(error))
    assert surface.intensity == approx(surface.x + 2 * surface.y + 4 * surface.z)
    assert (surface.cmin, surface.cmax) == approx((0, 7), abs=1e-12)
    result.write(tmp_path / "cube.html")
    assert "mesh3d" in (tmp_path / "cube.html").read_text("utf-8")
    with pytest.raises(afem.InputError, match='unknown field "stress"'):
        result.view("stress")
