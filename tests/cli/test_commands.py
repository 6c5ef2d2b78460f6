import json
import re
import sys
import tomllib

import meshio
import numpy as np
import pytest
from support import DATA, ROOT, box_arrays, product_mesh, python

import gpu_afem as afem
from gpu_afem import cli
from gpu_afem.cli.report import Report


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run gpu-afem in an empty folder: (exit status or message, output)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gpu-afem", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, capsys.readouterr().out

    return run


def test_run_shows_levels_and_rate_and_writes_its_files(command, tmp_path):
    arguments = "run", DATA / "plate22.msh", "--degree", 2, "--max-dofs", "5e3", "--out", "a/b"
    status, shown = command(*arguments)
    assert status == 0
    assert "stopped (max_dofs)" in shown
    assert float(shown.split("observed rate in the unknowns: estimate")[1][:5]) == pytest.approx(
        1, abs=0.1
    )
    names = sorted(path.name for path in (tmp_path / "a/b").iterdir())
    assert names[::2] == ["checkpoint.npz", "figure.png", "solution.vtu"]
    assert names[1::2] == ["checkpoint.npz.previous", "history.csv", "summary.json"]
    assert "--force" in command(*arguments)[0]
    assert command(*arguments, "--force")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["lshap"], 'did you mean "lshape"'),
        (["wall.msh"], "cannot read wall.msh"),
        (["lshape", "--theta", "2"], "theta must lie in"),
        (["lshape", "--solver", "[bold]"], 'unknown solver "[bold]"'),
        (["lshape", "--max-dofs", "nan"], "max_dofs must be"),
        (["lshape", "--out", DATA / "plate.geo" / "x"], "not a writable folder"),
        (["lshape-convection", "--solver", "pcg"], "convection"),
    ],
)
def test_bad_input_gets_one_plain_line(command, arguments, cause):
    message = command("run", *arguments)[0]
    assert message.startswith("error: ")
    assert cause in message
    assert "\n" not in message


def test_the_equilibrated_estimator_ends_with_bounds(command):
    shown = command(
        "run", "lshape", "--estimator", "equilibrated", "--tol", 0.05, "--record", "zz"
    )[1]
    lower, upper = map(float, shown.split("lies between")[1].split("and"))
    assert lower < float(shown.split("\nstopped")[0].split()[-2]) < upper <= 0.05


def test_init_writes_a_case_that_runs_and_can_be_resumed(command, tmp_path):
    assert command("init", DATA / "plate22.msh")[0] == 0
    assert "--force" in command("init", DATA / "plate22.msh")[0]
    case = tmp_path / "case.toml"
    text = case.read_text("utf-8")
    for start in ('"außen" = 0.0', "source = ", "folder = ", "fluxes = ", "integrals = "):
        text = text.replace(f"# {start}", start, 1)
    case.write_text(text, "utf-8")
    assert command("run", case, "--degree", 1, "--max-levels", 2)[0] == 0
    assert "--resume" in command("run", case)[0]
    assert command("run", case, "--degree", 1, "--max-levels", 6, "--lam", 0.1, "--resume")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["level"], summary["settings"]["degree"]) == (5, 1)
    assert summary["fluxes"]["außen"] == pytest.approx(3, rel=1e-2)  # u = (9 − x²) / 2
    assert summary["integrals"]["brick"] == pytest.approx(13 / 3, rel=1e-2)


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        (
            "elasticity",
            [
                "plane =",
                "young =",
                "poisson =",
                "inside = 0\n",
                '"außen" = [',
                "deflection =",
                "forces =",
            ],
        ),
        ("flow", ["viscosity =", "inside = [1", '"außen" = [0', "drag =", "fluxes ="]),
        ("eigen", ["count =", "density =", "plane =", "young =", "poisson =", "inside = 0\n"]),
        ("hdiv", ["source =", "reaction.brick =", "reaction.foam =", "inside = 0.0"]),
        ("system", ["unknowns =", "flux =", "source =", "inside = {", "value ="]),
    ],
)
@pytest.mark.filterwarnings("ignore:velocity on .* meets another")
def test_init_writes_a_case_for_every_kind(command, tmp_path, kind, lines):
    assert command("init", DATA / "plate41.msh", "--kind", kind, "--scale", 2)[0] == 0
    text = (tmp_path / "case.toml").read_text("utf-8")
    for start in [*lines, "NAME = { at", "points =", "extremes ="]:
        assert f"# {start}" in text
        text = text.replace(f"# {start}", start, 1)
    (tmp_path / "case.toml").write_text(text, "utf-8")
    assert afem.read_case("case.toml").problem.mesh.volumes.sum() == pytest.approx(12)
    assert command("run", "case.toml", "--max-levels", 1)[0] == 0


def test_init_chooses_no_value_and_keeps_those_of_the_user(command, tmp_path):
    def chosen(*flags):
        assert command("init", DATA / "formats/plate.vtk", "--force", *flags)[0] == 0
        data = tomllib.loads((tmp_path / "case.toml").read_text("utf-8"))
        return {key: value for key, value in data.items() if value != {} and key != "mesh"}

    assert chosen() == {"format": 1}
    assert chosen("--merge", "--materials", "k") == {"format": 1, "merge": True, "materials": "k"}


def test_a_template_that_is_not_edited_says_so(command):
    assert command("init", DATA / "plate22.msh")[0] == 0
    with pytest.warns(UserWarning, match="no source and no condition"):
        afem.read_case("case.toml")


def test_run_takes_the_materials_of_a_mesh_from_the_array_that_is_named(command):
    shown = command("run", DATA / "formats/plate.vtk", "--materials", "k", "--max-levels", 1)[1]
    assert "materials: 0.04, 0.8" in shown


RING = "*Node\n1,1,0\n2,2,0\n3,1,1\n*Element, type=CAX3\n1,1,2,3\n"
STRIP = """\
$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 1 "left"\n1 2 "right"\n1 3 "joint"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes
$Elements\n5\n1 1 1 1 1 4\n2 1 1 2 3 6\n3 1 1 3 2 5\n4 3 0 1 2 5 4\n5 3 0 2 3 6 5\n$EndElements
$Periodic\n1\n1 2 1\n2\n3 1\n6 4\n$EndPeriodic
$ElementData\n1\n"k"\n1\n0\n3\n0\n1\n2\n4 2.0\n5 8.0\n$EndElementData
"""


@pytest.mark.parametrize(
    ("text", "listed", "lines"),
    [
        (RING, ["its elements are axisymmetric"], ["axisymmetric = true"]),
        (
            STRIP,
            ['periodic: 2 pairs of points; "left" with "right"', 'cell data "k": from 2 to 8'],
            ['periodic = { left = "right" }', 'diffusion = { per_cell = "k" }', "joint = 0.0"],
        ),
    ],
    ids=["ring", "strip"],
)
def test_mesh_and_init_offer_what_the_file_has(command, tmp_path, text, listed, lines):
    (tmp_path / "a.txt").write_text(text)
    assert set(listed) <= set(command("mesh", "a.txt")[1].splitlines())
    assert command("init", "a.txt")[0] == 0
    case = (tmp_path / "case.toml").read_text("utf-8")
    for line in [*lines, "source = 1.0"]:
        assert f"\n# {line}" in case
        case = case.replace(f"# {line}", line, 1)
    (tmp_path / "case.toml").write_text(case, "utf-8")
    status, shown = command("run", "case.toml", "--degree", 3, "--max-levels", 1)
    assert (status, "warning" in shown) == (0, False)


def test_mesh_shows_groups_and_quality(command, tmp_path):
    shown = command("mesh", DATA / "plate41.msh")[1]
    assert "measure 2" in next(line for line in shown.splitlines() if '"foam"' in line)
    assert "of them inside" in next(line for line in shown.splitlines() if '"joint"' in line)
    (tmp_path / "coordinates.dat").write_text(f"0 0\n2 0\n1 {3**0.5}\n5 0\n6 0\n5.5 1e-3")
    (tmp_path / "elements.dat").write_text("1 2 3\n4 5 6")
    shown = command("mesh", ".")[1]
    assert all(part in shown for part in ("median 0.50", "in cell 1", "nearly flat", "2 pieces"))


def test_an_interrupted_run_keeps_its_finished_levels(command, monkeypatch, tmp_path):
    def interrupt(self, result):
        if result.dofs > 100:
            raise KeyboardInterrupt

    monkeypatch.setattr(Report, "row", interrupt)
    assert command("run", "lshape", "--out", ".")[0] == 130
    assert len((tmp_path / "history.csv").read_text().splitlines()) > 4


def test_help_loads_nothing_heavy():
    done = python("-X", "importtime", "-m", "gpu_afem", "--help")
    assert "doctor" in done.stdout
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib", "cupy", "basix", "meshio", "pyamg"}


def test_doctor_explains_each_missing_backend():
    done = python("-m", "gpu_afem", "doctor", CXX="no-such-compiler", CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 0
    cupy, native, numpy = done.stdout.replace("\n  ", " ").splitlines()
    assert "pip install" in cupy or "nvidia-smi" in cupy
    assert "apt install g++" in native
    assert "ok: reproduces" in numpy


@pytest.mark.thorough
def test_doctor_times_each_family_and_writes_a_report(command, tmp_path):
    status, shown = command("doctor", "--backend", "numpy", "--benchmark", "--max-dofs", "2e3")
    rows = [line.split()[4:] for line in shown.splitlines() if ", p = " in line]
    assert (status, len(rows), "GB/s" in shown) == (0, 3, True)
    for unknowns, seconds, on_host, _ in rows:
        assert 2000 <= int(unknowns.replace(",", "")) < 5000
        assert float(on_host) <= float(seconds)
    written = (tmp_path / "gpu-afem-report.txt").read_text("utf-8")
    assert shown.partition("wrote")[0].partition("  ok")[2] in written
    for family, kernel in (("guaranteed goal", "solve_flux_patches"), ("Stokes", "add_forces")):
        assert kernel in written.split(f"numpy, {family}")[1].split("\n\n")[0]


def test_a_case_or_a_flag_chooses_the_files(command, tmp_path):
    text = f"mesh = '{DATA / 'plate41.msh'}'\nequation.source = 1\nmethod.max_levels = 2\n"
    (tmp_path / "case.toml").write_text(text + "output.files = ['u.vtu', 'levels.csv']", "utf-8")
    assert command("run", "case.toml", "--out", "a")[0] == 0
    assert command("run", "case.toml", "--out", "b", "--file", "checkpoint.npz")[0] == 0
    found = [{path.name for path in (tmp_path / folder).iterdir()} for folder in "ab"]
    assert found[0] == {"u.vtu", "levels.csv", "summary.json"}
    assert found[1] == {"checkpoint.npz", "checkpoint.npz.previous", "summary.json"}
    assert command("run", "case.toml", "--out", "b", "--file", "u.pvtu", "--force")[0] == 0
    assert {path.name for path in (tmp_path / "b").iterdir()} == found[1] | {"u.vtu"}
    refused = command("run", "case.toml", "--out", "a", "--file", "checkpoint.npz", "--resume")
    assert "no checkpoint to resume" in str(refused)
    assert "need a folder" in str(command("run", "case.toml"))
    for flags, cause in (
        (("--resume",), "needs checkpoint.npz"),
        (("--file", "../u.vtu"), "plain names"),
        (("--file", "u.xyz"), "unknown ending"),
        (("--file", "u.html"), "only a 3D result"),
    ):
        status, shown = command("run", "case.toml", "--out", "c", *flags)
        assert cause in f"{status}{shown}" and not (tmp_path / "c").exists()


@pytest.mark.thorough
def test_doctor_checks_every_kernel_and_reports_a_broken_one(command, compiler, monkeypatch):
    from gpu_afem.solvers.multigrid.levels import ascend_levels

    status, shown = command("doctor", "--backend", "native")
    texts = (path.read_text("utf-8") for path in (ROOT / "gpu_afem").rglob("*.cu"))
    count = sum(len(re.findall(r"KERNEL \w+", text)) for text in texts)
    assert (status, f"; {count} of " in shown) == (0, True)
    monkeypatch.setattr(ascend_levels, "array_form", lambda *_, **__: None)
    status, shown = command("doctor", "--backend", "native")
    assert (status, "FAILED" in shown, "ascend_levels" in shown) == (1, True, True)


@pytest.mark.thorough
def test_doctors_benchmark_names_a_feature_whose_array_code_fails(command, compiler, monkeypatch):
    from gpu_afem.forms.ties import Sliding

    def only_on_numpy(method):
        return lambda tie, vector: tie.backend.name == "numpy" and method(tie, vector)

    monkeypatch.setattr(sys.modules["gpu_afem.cli.doctor"], "_check", lambda *_, **__: "skipped")
    for name in ("project", "restrict"):
        monkeypatch.setattr(Sliding, name, only_on_numpy(getattr(Sliding, name)))
    status, shown = command("doctor", "--backend", "native", "--benchmark", "--max-dofs", "2e3")
    assert (status, 'FAILED: AssertionError: the run "sliding wall"' in shown) == (1, True)


def test_a_flow_reports_its_velocity_pressure_and_outflow(command, tmp_path):
    text = f"""kind = "flow"
        mesh = '{DATA / "plate41.msh"}'
        velocity.inside = ["y * (1 - y)", 0]
        outflow."außen" = 0
        output = {{ points = [[1, 0.5]], fluxes = ["außen"], integrals = ["brick"] }}"""
    (tmp_path / "case.toml").write_text(text, "utf-8")
    status, shown = command("run", "case.toml", "--lam", 1e-6, "--out", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert (status, "p at (1, 0.5): 4" in shown) == (0, True)
    assert summary["points"]["(1, 0.5)"] == pytest.approx([0.25, 0], abs=1e-9)
    assert summary["integrals"]["brick"] == pytest.approx([1 / 6, 0], abs=1e-9)
    assert summary["fluxes"]["außen"] == pytest.approx(1 / 6)


@pytest.mark.thorough
def test_a_grid_of_hexahedra_is_described_and_gets_a_case_that_runs(command, tmp_path):
    points, cells = box_arrays(3, seed=0)
    meshio.write("a.vtu", meshio.Mesh(points, [("hexahedron", cells)]))
    assert "8 hexahedra, 27 points, measure 1" in command("mesh", "a.vtu")[1]
    assert command("init", "a.vtu")[0] == 0
    case = tmp_path / "case.toml"
    case.write_text(case.read_text("utf-8").replace("# source", "source"), "utf-8")
    assert "stopped (max_levels)" in command("run", "case.toml", "--max-levels", 2)[1]


@pytest.mark.thorough
def test_a_thin_aquifer_gets_the_right_head_with_rtol(command, tmp_path):
    """u = 10⁻⁶ x (10⁴ − x) / 2, on cells of 100 m by 12.5 mm."""
    mesh = product_mesh([1e4, 0.1], [100, 8], boxes=True)
    ends = np.vstack([mesh.boundaries["left"], mesh.boundaries["right"]])
    tags = [np.ones(len(rows), int) for rows in (mesh.cells, ends)]
    blocks, points = [("quad", mesh.cells), ("line", ends)], np.pad(mesh.points, ((0, 0), (0, 1)))
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write_points_cells("aquifer.msh", points, blocks, cell_data=data, file_format="gmsh22")
    (tmp_path / "case.toml").write_text(
        'mesh = "aquifer.msh"\n[equation]\nsource = 1e-6\n[dirichlet]\n1 = 0\n'
        '[method]\nrtol = 0.01\n[output]\nfolder = "out"\npoints = [[5000, 0.05]]\n'
    )
    status, shown = command("run", "case.toml")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (status, summary["stop_reason"], summary["warnings"]) == (0, "rtol", [])
    assert list(summary["points"].values()) == pytest.approx([12.5], rel=1e-3)
    assert f"the estimate is {100 * summary['relative_estimate']:.3g}% of" in shown


@pytest.mark.filterwarnings("always::UserWarning")
def test_the_summary_keeps_the_warnings(command, tmp_path):
    (tmp_path / "case.toml").write_text(
        f"mesh = {json.dumps(str(DATA / 'plate41.msh'))}\n[equation]\nreaction = -0.1\nsource = 1\n"
    )
    assert (
        command("run", "case.toml", "--rtol", 0.3, "--stopping", "update", "--out", "out")[0] == 0
    )
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert ["negative term" in warning for warning in summary["warnings"]] == [True]
    assert (summary["settings"]["rtol"], summary["settings"]["stopping"]) == (0.3, "update")


def summary_of(command, tmp_path, text):
    """For a case on the unit square, with its sides named."""
    square = product_mesh([1, 1], [2, 2])
    lines = np.vstack(list(square.boundaries.values()))
    tags = {"tags": [np.ones(8, int), np.repeat([1, 2], 2)]}
    points = np.pad(square.points, ((0, 0), (0, 1)))
    meshio.write_points_cells(
        "square.vtu", points, [("triangle", square.cells), ("line", lines)], cell_data=tags
    )
    (tmp_path / "case.toml").write_text(f'mesh = "square.vtu"\n{text}')
    status, shown = command("run", "case.toml", "--out", "out", "--force")
    assert status == 0, status
    return json.loads((tmp_path / "out/summary.json").read_text()), shown


def test_a_case_reports_its_goal_with_an_interval_and_the_balance(command, tmp_path):
    """u = 1 + x − x²."""
    summary, shown = summary_of(command, tmp_path, """
        equation.source = 2
        dirichlet = { 1 = 1, 2 = 1 }
        goals = { "heat flow" = { flux = "2" }, average = { mean = true } }
        method.rtol = 1e-2
        output = { means = ["2"], fluxes = ["1"], extremes = true }
    """)  # fmt: skip
    assert "heat flow through 2: 1.0" in shown and shown.count("(guaranteed)") == 2
    for goal, true in zip(summary["goals"], (1, 7 / 6), strict=True):
        assert goal["guaranteed"] and goal["bounds"][0] <= true <= goal["bounds"][1]
    assert summary["balance"] == pytest.approx({"sources": 2, "inflow": 0, "outflow": 2}, rel=1e-4)
    assert [summary["means"]["2"], summary["fluxes"]["1"]] == pytest.approx([1, 1], rel=1e-3)
    peak = summary["extremes"]["greatest u"]
    assert [peak["value"], peak["place"][0]] == pytest.approx([1.25, 0.5], rel=0.02)


@pytest.mark.parametrize("poisson", [0, 0.3])
def test_a_peak_stress_that_does_not_converge_is_said_to_be_so(command, tmp_path, poisson):
    """A clamp hinders the contraction, unless there is none."""
    summary, _ = summary_of(command, tmp_path, f"""
        kind = "elasticity"
        equation = {{ young = 1, poisson = {poisson}, plane = "stress" }}
        displacement.1 = 0
        traction.2 = [3, 0]
        method.max_dofs = 1000
        output = {{ forces = ["1"], extremes = true }}
    """)  # fmt: skip
    assert summary["forces"]["1"] == pytest.approx([-3, 0], abs=1e-4)
    peak = summary["extremes"]["greatest von Mises stress"]
    if poisson:
        assert "does not converge" in peak["note"] and peak["place"] in ([0, 0], [0, 1])
    else:
        assert peak["note"] is None and peak["value"] == pytest.approx(3)


def test_the_iron_bar_has_the_heat_flow_of_iso_10211(command, compiler):
    case = ROOT / "examples/iron-bar/case.toml"
    status, shown = command("run", case, "--out", "out", "--backend", "native")
    found = re.search(r"heat flow through outside: ([\d.]+) ± .*guaranteed", shown)
    assert status == 0 and float(found[1]) == pytest.approx(0.540, abs=5e-4)


@pytest.mark.parametrize(
    "goal, cause",
    [
        ("flux=wall", 'boundary "wall"'),
        ("point=a", "with numbers"),
        ("force=a,1,0", "has forces"),
        ("drag", "unknown goal"),
    ],
)
def test_a_bad_goal_flag_gets_its_cause(command, goal, cause):
    assert cause in command("run", "lshape", "--goal", goal)[0]
