"""Under `auto`, small levels stay on the CPU, and a run moves to the GPU when it pays."""

import numpy as np
import pytest
from support import emulated, unit_cube

import gpu_afem as afem
from gpu_afem.backend import selection
from gpu_afem.loop import placement
from gpu_afem.solvers.cholesky import worth


@pytest.fixture
def gpu(compiler, monkeypatch):
    found, backend = emulated()
    monkeypatch.delenv("GPU_AFEM_BACKEND", raising=False)
    monkeypatch.setattr(selection, "may_have_gpu", lambda: True)
    monkeypatch.setattr(selection, "_fastest", lambda: backend)
    monkeypatch.setattr(placement, "_LARGE", 3e4)
    found.counts.clear()
    return found


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (afem.gallery.lshape, {"degree": 2, "max_dofs": 5000}),
        slow(afem.gallery.lshape, {"goal": afem.goals.Integral(), "rtol": 1e-7}),
        slow(afem.gallery.lshape_stokes, {"max_dofs": 4000}),
        slow(afem.gallery.step_flow, {"max_dofs": 4000}),
        slow(lambda: afem.Problem(unit_cube(2), diffusion="1 + u^2", source=9), {"max_dofs": 6000}),
        slow(lambda: afem.EigenProblem(unit_cube(2), count=2), {"degree": 2, "rtol": 1e-5}),
    ],
)
def test_a_run_that_moves_has_the_levels_of_one_that_stays(gpu, monkeypatch, problem, options):
    monkeypatch.setattr(worth, "_OF_ANY_LEVEL", np.inf)  # so that both choose the same solver
    levels = [(r.backend, gpu.counts["launches"], r) for r in afem.adapt(problem(), **options)]
    names, launches, (*_, last) = zip(*levels, strict=True)
    assert names[0] == "native" and names[-1] == "cupy" and list(names) == sorted(names)[::-1]
    assert [count > 0 for count in launches] == [name == "cupy" for name in names]
    stayed = afem.solve(problem(), backend="native", **options)
    assert last.history["dofs"] == pytest.approx(stayed.history["dofs"], rel=0.05)
    assert last.energy == pytest.approx(stayed.energy, rel=1e-4)
    assert last.history["steps"].sum() <= 1.1 * stayed.history["steps"].sum()


def test_a_large_start_and_a_users_plug_in_take_the_gpu_at_once(gpu, tmp_path):
    def first(problem, **options):
        return next(afem.adapt(problem, degree=2, **options)).backend

    problem, path = afem.gallery.lshape(), tmp_path / "run.npz"
    assert first(problem) == first(problem, max_dofs=1e7, rtol=0.1) == "native"
    assert first(problem, max_dofs=1e7) == "cupy"
    assert first(problem, marking=lambda squares, backend: squares > 0) == "cupy"
    assert first(afem.Problem(unit_cube(2, 24), source=1)) == "cupy"
    afem.solve(problem, degree=2, max_dofs=3000, checkpoint=path, backend="native")
    assert first(problem, checkpoint=path, resume=True) == "cupy"


def test_the_probe_of_the_axioms_keeps_to_one_backend(gpu):
    assert not afem.probe(afem.gallery.lshape(), max_dofs=1500).flags


def test_a_gpu_that_does_not_work_leaves_the_run_on_the_cpu(gpu, monkeypatch):
    monkeypatch.setattr(selection, "_fastest", lambda: selection.select_backend("native"))
    assert afem.solve(afem.gallery.lshape(), degree=2, max_dofs=5000).backend == "native"


def test_a_small_run_still_gives_its_linear_system_on_the_gpu(gpu):
    result = afem.solve(afem.gallery.lshape(), max_levels=4)
    with gpu.installed():
        _, load, multigrid, _ = result.linear_system(device=True)
    on_host = result.linear_system()
    assert result.backend == "native"
    assert gpu.cupy.asnumpy(multigrid @ load) == pytest.approx(on_host.multigrid @ on_host.load)
