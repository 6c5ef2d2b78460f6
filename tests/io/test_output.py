import csv

import meshio
import numpy as np
import pytest
from matplotlib import pyplot
from support import DATA, random_mesh, vtk_cells

import gpu_afem as afem
from gpu_afem.io import output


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
