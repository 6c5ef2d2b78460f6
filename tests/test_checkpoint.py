import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse.linalg
from support import DATA, fixed_mesh, product_mesh, round_mesh

import gpu_afem as afem
from gpu_afem import gallery
from gpu_afem.loop import checkpoint, memory


def wall(inside="20 + y^2"):
    mesh = afem.read_mesh(DATA / "plate41.msh")
    return afem.Problem(
        mesh, diffusion={"brick": 0.8, "foam": "1 + x"}, source=1, dirichlet={"inside": inside}
    )


def assert_same(one, other):
    assert np.array_equal(one.u._nodal.vector, other.u._nodal.vector)
    assert np.array_equal(one.indicators, other.indicators)
    assert np.array_equal(one.mesh.points[one.mesh.cells], other.mesh.points[other.mesh.cells])
    for column in ("dofs", "steps", "estimate", "cost"):
        assert np.array_equal(one.history[column], other.history[column])
    assert np.array_equal(one.iterations["update"], other.iterations["update"])


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (wall, {"degree": 2}),
        (gallery.zshape_convection, {"solver": "zarantonello"}),
        (gallery.lshape, {"estimator": "h-h/2"}),
        (gallery.lshape, {"estimator": "equilibrated"}),
        (lambda: afem.Problem(fixed_mesh(3)[0], source="x - 0.5", neumann=0), {}),
        (lambda: afem.Problem(product_mesh([300, 1], [4, 4]), source=1), {"rtol": 1e-3}),
        (gallery.kellogg, {"theta": 0.8}),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(backend, tmp_path, problem, options):
    options, path = {**options, "backend": backend}, tmp_path / "run.npz"
    unbroken = afem.solve(problem(), max_dofs=900, **options)
    stopped = afem.solve(
        problem(), max_levels=len(unbroken.history["level"]) - 2, checkpoint=path, **options
    )
    assert_same(afem.load(path), stopped)
    assert_same(
        afem.solve(problem(), max_dofs=900, checkpoint=path, resume=True, **options), unbroken
    )


def test_a_file_of_format_1_opens_and_resumes(backend, tmp_path):
    path = shutil.copy(DATA / "format1.npz", tmp_path)
    saved = afem.load(path)
    galerkin = afem.Problem(
        saved.mesh,
        diffusion={"brick": 0.8, "foam": "1 + x"},
        source=1,
        dirichlet={"inside": "20 + y^2"},
    )
    exact = afem.solve(galerkin, degree=3, solver="direct", max_levels=1, backend=backend)
    x = np.random.default_rng(0).random((30, 2)) * [3, 1]
    assert saved.u(x) == pytest.approx(exact.u(x), rel=1e-9)
    assert (saved.energy, saved.dofs) == (pytest.approx(exact.energy), exact.dofs)
    assert saved.indicators == pytest.approx(exact.indicators, abs=1e-8)
    assert (list(saved.mesh.materials), len(saved.mesh.boundaries)) == (
        ["brick", "whole plate", "foam"],
        4,
    )
    options = {"degree": 3, "lam": 1e-9, "max_levels": 4, "backend": backend}
    assert afem.solve(wall(), checkpoint=path, resume=True, **options).history[
        "level"
    ].tolist() == [0, 1, 2, 3]
    with pytest.raises(afem.InputError, match="resume"):
        saved.flux.through("inside")


def test_a_checkpoint_is_neither_overwritten_nor_resumed_by_another_run(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "max_levels": 2}
    afem.solve(wall(), **options)
    for problem, more, cause in [
        (wall(), {}, "exists; pass resume"),
        (gallery.lshape(), {"resume": True}, "another problem.*mesh"),
        (wall("20 + y^2 + 1e-6"), {"resume": True}, "another problem.*condition"),
        (wall(), {"resume": True, "degree": 2}, "degree = 1, not 2"),
        (wall(), {"resume": True, "estimator": "zz"}, "estimator = Residual"),
    ]:
        with pytest.raises(afem.InputError, match=cause):
            afem.adapt(problem, **options, **more)


@pytest.mark.parametrize("where", [0.0, 0.3, 0.6, 0.999])
def test_a_damaged_checkpoint_loses_nothing_earlier(tmp_path, where):
    path = tmp_path / "run.npz"
    unbroken = afem.solve(wall(), max_levels=4, checkpoint=path)
    content = path.read_bytes()
    at = int(where * len(content))
    path.write_bytes(content[:at] + b"\xa5" * 300 + content[at + 300 :])
    with pytest.raises(afem.InputError, match="damaged"):
        afem.load(path)
    with pytest.warns(UserWarning, match="level before"):
        assert_same(afem.solve(wall(), max_levels=4, checkpoint=path, resume=True), unbroken)
    assert len(afem.load(f"{path}.previous").history["level"]) == 3


def test_a_full_disk_loses_nothing_earlier(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    levels = afem.adapt(wall(), checkpoint=tmp_path / "run.npz")
    first = next(levels)
    monkeypatch.setattr(checkpoint.os, "fsync", full)
    with pytest.raises(afem.InputError, match="No space left"):
        next(levels)
    assert_same(afem.load(tmp_path / "run.npz"), first)
    assert os.listdir(tmp_path) == ["run.npz"]


def started(out):
    """A run of the command that has shown its first level."""
    arguments = f"-u -m gpu_afem run lshape --degree 2 --max-dofs 1e5 --resume --out {out}".split()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
    next(line for line in process.stdout if line.startswith("level"))
    return process


@pytest.mark.thorough
def test_a_run_killed_at_twenty_moments_ends_as_an_unbroken_one(tmp_path):
    """Each start is killed at a random time after a random level, so most die between writes."""
    unbroken, random, killed = (
        afem.solve(gallery.lshape(), degree=2, max_dofs=1e5),
        np.random.default_rng(0),
        0,
    )
    for number in range(20):
        with started(tmp_path / str(number // 5)) as process:
            time.sleep(random.uniform(0, 0.08))
            process.kill()
            killed += process.wait() == -signal.SIGKILL
    assert killed == 20
    for out in tmp_path.iterdir():
        options = {
            "degree": 2,
            "max_dofs": 1e5,
            "checkpoint": out / "checkpoint.npz",
            "resume": True,
        }
        assert_same(afem.solve(gallery.lshape(), **options), unbroken)


@pytest.mark.thorough
def test_sigterm_keeps_the_last_level(tmp_path):
    with started(tmp_path) as process:
        process.terminate()
        process.communicate()
    rows = (tmp_path / "history.csv").read_text().splitlines()[1:]
    assert process.returncode == 130
    assert 1 <= len(rows) <= len(afem.load(tmp_path / "checkpoint.npz").history["level"])


def test_time_and_memory_are_stops_like_the_others(monkeypatch):
    assert afem.solve(gallery.lshape(), max_seconds=1e-9).stop_reason == "max_seconds"
    monkeypatch.setattr(memory, "_resident_bytes", lambda: 2000)
    assert afem.solve(gallery.lshape(), max_memory=1000).stop_reason == "max_memory"


def test_scipy_can_solve_the_exported_system_with_our_multigrid(backend):
    result = afem.solve(wall(), degree=2, lam=1e-9, max_dofs=3000, backend=backend)
    matrix, load, multigrid, solution = result.linear_system()
    found, failed = scipy.sparse.linalg.cg(matrix, load, M=multigrid, rtol=1e-11, maxiter=40)
    assert not failed
    assert found == pytest.approx(solution, abs=1e-7)


def test_a_loaded_run_on_a_true_shape_can_be_written_again_and_resumed(tmp_path):
    problem = afem.Problem(round_mesh("ring2"), dirichlet={"inner": 1, "outer": 0})
    options = {"goal": afem.goals.Flux("outer"), "checkpoint": tmp_path / "run.npz", "degree": 2}
    afem.solve(problem, max_levels=2, **options)
    afem.load(tmp_path / "run.npz").write(tmp_path / "run.npz")
    goal = afem.solve(problem, max_levels=3, resume=True, **options).goal
    assert abs(goal.value - 2 * np.pi / np.log(2)) <= goal.error
