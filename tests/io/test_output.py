import csv

import meshio
import numpy as np
import pytest
from matplotlib import pyplot
from support import DATA, random_mesh, true_shape, unit_cube, vtk_cells

import gpu_afem as afem
from gpu_afem.io import output, vtu, vtu_nodes
from gpu_afem.io.binary_vtu import CELLS, POINT_DATA, POINTS, BinaryVtu
from gpu_afem.plot import sample
from gpu_afem.spaces.geometry import batches


def solved(d, degree, backend="numpy"):
    problem = afem.Problem(random_mesh(d, 0), source="exp(3*x)", dirichlet={"left": 0})
    return afem.solve(problem, degree=degree, max_levels=2, backend=backend)


@pytest.mark.parametrize(("d", "degree"), [(1, 3), (2, 1), (3, 2)])
def test_the_vtu_holds_the_solution_at_all_its_nodes(backend, tmp_path, d, degree):
    result = solved(d, degree, backend)
    result.write(tmp_path / "new folder/u.vtu")
    found = meshio.read(tmp_path / "new folder/u.vtu")
    assert found.point_data["u"] == pytest.approx(result.u(found.points[:, :d]))
    assert np.array_equal(found.cell_data["indicator"][0], result.indicators)
    corners = found.points[found.cells[0].data[:, : d + 1], :d]
    assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


@pytest.mark.parametrize(
    ("d", "degree"), [(1, 3), (2, 1), (2, 2), (2, 3), (2, 6), (3, 1), (3, 2), (3, 3), (3, 5)]
)
def test_vtk_itself_interpolates_the_same_function(missing, tmp_path, d, degree):
    result = solved(d, degree)
    result.write(tmp_path / "u.vtu")
    for x, found in vtk_cells(tmp_path / "u.vtu", d, missing):
        assert found["u"] == pytest.approx(result.u([x]), rel=1e-10)


def test_the_vtu_numbers_each_cell_by_its_smallest_material(tmp_path):
    mesh = afem.read_mesh(DATA / "plate41.msh")
    afem.solve(afem.Problem(mesh, source=1), max_levels=2).write(tmp_path / "u.vtu")
    found = meshio.read(tmp_path / "u.vtu")
    names = np.array(list(mesh.materials))[found.cell_data["material"][0]]
    assert (
        names == np.where(found.points[found.cells[0].data, 0].mean(axis=1) < 1, "brick", "foam")
    ).all()


@pytest.mark.parametrize("is_solid", [False, True])
def test_a_vtu_in_many_batches_equals_one_in_a_single_batch(tmp_path, monkeypatch, is_solid):
    data = {"young": 1, "poisson": 0.3, "plane": "stress", "displacement": {"inner": ["y", 0]}}
    ring = true_shape("ring")
    problem = afem.ElasticityProblem(ring, **data) if is_solid else afem.Problem(ring, source="x")
    result = afem.solve(problem, degree=3, max_levels=2)
    result.write(tmp_path / "whole.vtu")
    monkeypatch.setattr(vtu_nodes, "_MOST_AT_ONCE", 97)
    for module in (vtu, vtu_nodes):
        monkeypatch.setattr(module, "batches", lambda count, width, _: batches(count, width, 70))
    result.write(tmp_path / "pieces.vtu")
    whole, pieces = (meshio.read(tmp_path / f"{name}.vtu") for name in ("whole", "pieces"))
    assert np.array_equal(whole.cells[0].data, pieces.cells[0].data)
    assert pieces.points == pytest.approx(whole.points, abs=1e-14)
    for name, values in whole.point_data.items():
        assert pieces.point_data[name] == pytest.approx(values, abs=1e-12)


def test_meshio_reads_arrays_of_any_sizes_under_any_names(tmp_path):
    names = ['<a b="c">', "x & ü", "Points"]
    for count in range(1, 40):
        values = {(POINT_DATA, name): np.arange(count) + k / 2 for k, name in enumerate(names)}
        values[POINTS, "Points"] = np.ones((count, 3))
        cells = {"connectivity": np.arange(count), "offsets": np.arange(1, count + 1)}
        cells = {(CELLS, k): v for k, v in (cells | {"types": np.ones(count, np.uint8)}).items()}
        with (tmp_path / "a.vtu").open("wb") as file:
            BinaryVtu(file, count, count, values | cells, []).put(0, values | cells)
        found = meshio.read(tmp_path / "a.vtu").point_data
        assert all(np.array_equal(found[name], values[POINT_DATA, name]) for name in names)


def test_a_large_result_is_drawn_with_its_whole_range(monkeypatch):
    """The sample must find the finest cell, and the peak beside it."""
    monkeypatch.setattr(sample, "_SIZE", 1500)
    problem = afem.Problem(afem.gallery.lshape().mesh, point_sources=[([-0.5, 0.5], 1)])
    result = afem.solve(problem, max_dofs=5000)
    figure = result.plot()
    sizes, values = (axes.images[0].norm for axes in figure.axes[:2])
    pyplot.close(figure)
    assert len(sample.telling_cells(result.mesh._grid)) < len(result.mesh.cells) / 3
    assert sizes.vmin <= result.mesh.volumes.min() ** 0.5
    assert values.vmax == pytest.approx(result.u.vertex_values.max(), rel=1e-9)


def test_the_sample_finds_a_narrow_peak_on_a_uniform_mesh(monkeypatch):
    monkeypatch.setattr(sample, "_SIZE", 20)
    sources = [([0.25, 0.5], 1), ([0.75, 0.5], -2)]
    result = afem.solve(afem.Problem(unit_cube(2, 64), point_sources=sources), max_levels=1)
    figure, values = result.plot(), result.u.vertex_values
    norm = figure.axes[1].images[0].norm
    pyplot.close(figure)
    assert [norm.vmin, norm.vmax] == pytest.approx([values.min(), values.max()], rel=1e-9)


def test_the_vtu_has_the_equilibrated_flux(tmp_path):
    problem = afem.Problem(random_mesh(2, 0), diffusion=3, dirichlet="x - 2*y")
    afem.solve(problem, estimator="equilibrated").write(tmp_path / "u.vtu")
    assert np.allclose(meshio.read(tmp_path / "u.vtu").cell_data["flux"][0], [-3, 6, 0])


@pytest.mark.parametrize("d", [1, 2, 3])
def test_jupyter_gets_pictures_and_the_vtu_a_gradient(tmp_path, d):
    result = afem.solve(
        afem.Problem(random_mesh(d, 0), source=-2, dirichlet="x^2"),
        degree=2,
        lam=1e-9,
        max_levels=1,
    )
    assert result.mesh._repr_png_()[1:4] == result._repr_png_()[1:4] == b"PNG"
    result.write(tmp_path / "u.vtu")
    found = meshio.read(tmp_path / "u.vtu")
    assert found.point_data["gradient"] == pytest.approx(found.points * [2, 0, 0], abs=1e-8)


def test_the_csv_holds_the_history_exactly_and_no_nan(tmp_path):
    result = solved(2, 1)
    result.write(tmp_path / "history.csv")
    rows = list(csv.DictReader((tmp_path / "history.csv").read_text().splitlines()))
    assert [float(row["estimate"]) for row in rows] == result.history["estimate"].tolist()
    assert [(row["level"], row["error"]) for row in rows] == [("0", ""), ("1", "")]


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def disk_full(result, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(output, "write_vtu", disk_full)
    (tmp_path / "u.vtu").write_text("old")
    with pytest.raises(afem.InputError, match="No space left"):
        solved(1, 1).write(tmp_path / "u.vtu")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(afem.InputError, match=r'unknown ending "\.xyz"'):
        solved(1, 1).write(tmp_path / "u.xyz")


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_figure_has_mesh_solution_and_convergence(backend, d):
    figure = solved(d, 2, backend).plot()
    titles = [axes.get_title().split()[0] for axes in figure.axes if axes.get_title()]
    assert titles == ["mesh:", "solution", *["solution"] * (d == 3), "convergence"]
    pyplot.close(figure)
