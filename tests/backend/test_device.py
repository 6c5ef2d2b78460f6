"""The CuPy backend's conduct, as the emulated GPU counts it."""

import itertools
import math
import time
from unittest import mock

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import emulated, fixed_mesh, unit_cube

import gpu_afem as afem
from cpu_fallback import Unavailable
from cpu_fallback.device import EmulatedGPU
from gpu_afem import gallery
from gpu_afem.backend.cuda import CupyBackend
from gpu_afem.loop.plug_ins import ESTIMATORS
from gpu_afem.mesh.simplex import bisection
from gpu_afem.solvers.multigrid import aggregation, hierarchy, levels

pytestmark = pytest.mark.usefixtures("compiler")


def general(mesh):
    data = {
        "dirichlet": {"left": "sin(3*y)"},
        "neumann": {"rest": "x"},
        "robin": {"right": (2, "y")},
    }
    return afem.Problem(mesh, diffusion="1 + x", source="y", **data)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_device_matches_numpy_on_a_fixed_mesh(degree):
    device = emulated()[1]
    mesh = afem.solve(gallery.lshape(), degree=degree, max_levels=8, backend=device).mesh
    options = {"degree": degree, "max_levels": 1, "lam": 1e-10}
    found, expected = (
        afem.solve(afem.Problem(mesh, source=1), backend=b, **options) for b in (device, "numpy")
    )
    assert found.energy == pytest.approx(expected.energy, rel=1e-10)
    assert found.indicators == pytest.approx(expected.indicators, abs=1e-10 * expected.estimate)
    assert found.u.vertex_values == pytest.approx(expected.u.vertex_values, rel=1e-10)


@pytest.mark.parametrize(
    ("d", "degree", "levels", "estimator"),
    [
        (2, 1, 25, "residual"),
        (2, 3, 25, "residual"),
        (3, 2, 4, "residual"),
        *((2, 1, 6, name) for name in sorted(set(ESTIMATORS) - {"residual", "h-h/2"})),
    ],
)
def test_steps_and_levels_keep_their_budgets(d, degree, levels, estimator):
    """h-h/2 has a solver of its own inside, so it is left out."""
    gpu, backend = emulated()
    steps = []

    class Metered(afem.solvers.PCG):
        def steps(self, system, u):
            for number, step in enumerate(super().steps(system, u)):
                if number:  # from one iterate to the next, with the estimate between them
                    steps.append(gpu.counts - before)  # noqa: F821
                before = gpu.counts.copy()  # noqa: F841
                yield step

    problem = general(fixed_mesh(d)[0].refined())
    options = {"solver": Metered(), "theta": 0.1, "lam": 1e-3, "max_levels": levels}
    options |= {"degree": degree, "estimator": estimator, "backend": backend}
    afem.solve(problem, **options | {"max_levels": 1})  # reference tables are uploaded once
    steps.clear()
    totals = [(gpu.counts.copy(), result) for result in afem.adapt(problem, **options)]
    assert len(steps) >= levels
    assert max(step["synchronisations"] for step in steps) <= 2
    assert max(step["bytes_to_host"] + step["bytes_to_device"] for step in steps) <= 4 * 8
    for (earlier, coarse), (later, fine) in itertools.pairwise(totals):
        marks, scalars = len(coarse.mesh.cells), 4 * fine.history["steps"][-1] + 30
        facet_dofs = len(fine.mesh._grid.boundary_slots) * math.comb(degree + d - 1, degree)
        facet_dofs *= degree > 1  # at degree 1 the host has them already
        assert (later - earlier)["bytes_to_host"] <= marks + 8 * scalars + 4 * facet_dofs


def test_a_step_of_a_free_body_keeps_the_budget_too():
    gpu, backend = emulated()
    waits = []

    class Metered(afem.solvers.PCG):
        def steps(self, system, u):
            for step in super().steps(system, u):
                waits.append(gpu.counts["synchronisations"])
                yield step

    body = {"young": 1, "poisson": 0.3, "plane": "stress", "pressure": {"left": "y", "right": "y"}}
    problem = afem.ElasticityProblem(unit_cube(2, 4), **body)
    afem.solve(problem, degree=2, max_levels=1, lam=1e-6, solver=Metered(), backend=backend)
    assert len(waits) > 5
    assert np.diff(waits).max() <= 2


def test_a_gmres_step_keeps_the_budget_too():
    gpu, backend = emulated()
    counts = []

    class Metered(afem.solvers.GMRES):
        def steps(self, system, u):
            for step in super().steps(system, u):
                counts.append(gpu.counts.copy())
                yield step

    options = {"degree": 2, "max_levels": 1, "lam": 1e-8, "backend": backend}
    afem.solve(gallery.zshape_convection(), **options)  # reference tables are uploaded once
    afem.solve(gallery.zshape_convection(), solver=Metered(), **options)
    steps = [later - earlier for earlier, later in itertools.pairwise(counts)]
    assert len(steps) > 5
    assert max(step["synchronisations"] for step in steps) <= 2
    assert max(step["bytes_to_host"] + step["bytes_to_device"] for step in steps) <= 3 * 8


@pytest.mark.parametrize(
    ("problem", "element", "degree"),
    [
        (gallery.lshape, "raviart-thomas", 1),
        (gallery.lshape_quads, None, 2),
        (gallery.lshape_hdiv, None, 2),
        (gallery.lshape_stokes, None, 2),
    ],
)
@pytest.mark.thorough
def test_the_other_methods_send_only_marks_scalars_and_boundary_dofs_to_the_host(
    problem, element, degree
):
    gpu, backend = emulated()
    options = {"element": element, "degree": degree, "theta": 0.8, "max_dofs": 4000}
    totals = [(gpu.counts.copy(), r) for r in afem.adapt(problem(), backend=backend, **options)]
    (earlier, coarse), (later, fine) = totals[-2:]
    spent, steps = later - earlier, fine.history["steps"][-1]
    marks, facet_dofs = len(coarse.mesh.cells), 3 * len(fine.mesh._grid.boundary_slots)
    facet_dofs *= 2 if problem is gallery.lshape_stokes else 1  # for u, and for one component
    table = 6 * len(fine.mesh.cells) * (problem is gallery.lshape_stokes)  # of the velocity's dofs
    assert spent["bytes_to_host"] <= marks + 4 * (facet_dofs + table) + 8 * (3 * steps + 60)
    assert spent["synchronisations"] <= 2 * steps + 40


def test_launches_follow_memory_chunks_and_not_cells():
    def launches(mesh, chunk):
        gpu, backend = emulated()
        backend.chunk = chunk
        result = afem.solve(general(mesh), degree=2, max_levels=1, lam=1e9, backend=backend)
        return gpu.counts["launches"], result.energy

    small = fixed_mesh(2)[0]
    large = small.refined().refined()
    (few, _), (more, energy), (many, chunked) = (
        launches(small, 2**24),
        launches(large, 2**24),
        launches(large, 500),
    )
    assert more <= few + 8 < many  # sums take one more stage
    assert chunked == energy


@pytest.mark.parametrize("limit", np.geomspace(1e5, 2e6, 7).round())
def test_running_out_of_device_memory_keeps_the_last_level(limit):
    gpu, backend = emulated(memory_limit=limit)
    result = afem.solve(gallery.lshape(), degree=2, tol=1e-12, backend=backend)
    gpu.memory_limit = 0  # reading a result needs no more of it
    same = afem.solve(
        gallery.lshape(), degree=2, max_levels=len(result.history["level"]), backend=emulated()[1]
    )
    assert result.stop_reason == "out_of_memory"
    assert np.array_equal(result.indicators, same.indicators)
    assert np.array_equal(result.u.vertex_values, same.u.vertex_values)


def test_a_result_holds_only_its_solution_and_indicators_on_the_device():
    gpu, backend = emulated()
    afem.solve(gallery.lshape(), max_levels=2, backend=backend)  # tables stay for later runs
    tables = gpu.memory
    result = afem.solve(gallery.lshape(), max_levels=9, backend=backend)
    assert gpu.memory - tables == 8 * (len(result.mesh.points) + 2 * len(result.mesh.cells))


@pytest.mark.parametrize(
    ("kernel", "phase"),
    [("cell_factors", "assemble"), ("mark_spans", "mark"), ("prolong_vertices", "refine")],
)
def test_queued_work_is_charged_to_the_phase_that_launched_it(kernel, phase):
    """A lower bound on a sleep, so it holds on a machine of any speed."""
    gpu, backend = emulated()
    afem.solve(gallery.lshape(), max_levels=2, backend=backend)
    gpu.durations[f"launch_{kernel}"] = 0.2
    history = afem.solve(gallery.lshape(), max_levels=2, backend=backend).history
    assert history[f"{phase}_seconds"][1] >= 0.2


def test_a_run_stays_on_its_device_and_leaves_the_callers_selected():
    gpu, backend = emulated(device=1, devices=2)
    afem.solve(gallery.lshape(), max_levels=2, backend=backend).u([-0.5, 0])
    assert gpu.contexts == {1}
    gpu.cupy.cuda.Device(0).use()
    for result in afem.adapt(gallery.lshape(), degree=2, max_levels=3, backend=backend):
        assert gpu.current == 0
        assert result.indicators.sum() > result.estimate
    with pytest.raises(Unavailable, match="no GPU number 2"):
        emulated(device=2, devices=2)
    with pytest.raises(Unavailable, match="driver"):
        emulated(devices=0)


@pytest.mark.parametrize(
    ("name", "function", "formula"),
    [
        ("convection", lambda x: np.array([x[1], -x[0]]), ["y", "-x"]),
        ("convection", lambda x: np.array([[0, 1], [-1, 0]]) @ x, ["y", "-x"]),
        ("source", lambda x: np.interp(x[0], [-1, 1], [0, 2]), "x + 1"),
        ("dirichlet", lambda x: CubicSpline([-1, 0, 1], [1, 0, 1])(x[1]), "y^2"),
    ],
)
def test_a_function_that_needs_numpy_runs_on_the_host_and_says_so_once(
    caplog, name, function, formula
):
    def energy(value, backend):
        problem = afem.Problem(gallery.lshape().mesh, **{"source": 1, name: value})
        options = {"marking": "uniform", "max_levels": 3, "solver": "direct", "backend": backend}
        return afem.solve(problem, degree=2, **options).energy

    assert energy(function, emulated()[1]) == pytest.approx(energy(formula, "numpy"), rel=1e-10)
    assert caplog.text.count("evaluated on the host") == 1


def test_a_function_that_fails_on_the_host_too_is_named():
    problem = afem.Problem(gallery.lshape().mesh, source=lambda x: x[0].reshape(5))
    with pytest.raises(afem.InputError, match="source: the function failed"):
        afem.solve(problem, backend=emulated()[1])


def test_a_compiler_that_does_not_work_makes_the_gpu_unavailable():
    class CompileException(Exception):
        pass

    gpu = EmulatedGPU()
    gpu.cupy.linalg.inv = mock.Mock(side_effect=CompileException("no cuda_fp16.h"))
    with gpu.installed(), pytest.raises(Unavailable, match=r"no cuda_fp16\.h"):
        CupyBackend()


@pytest.mark.parametrize("text", ["CUBLAS_STATUS_ALLOC_FAILED", "CUDA_ERROR_OUT_OF_MEMORY"])
def test_running_out_of_memory_outside_the_pool_keeps_the_last_level(text):
    gpu, backend = emulated()
    for result in afem.adapt(gallery.lshape(), backend=backend):  # noqa: B007
        gpu.cupy.empty = mock.Mock(side_effect=RuntimeError(text))
    assert result.stop_reason == "out_of_memory"


def test_the_pool_is_emptied_when_a_run_ends_or_is_left():
    gpu, backend = emulated()
    afem.solve(gallery.lshape(), max_levels=8, backend=backend)
    assert gpu.pooled < gpu.peak_memory / 2
    for _ in afem.adapt(gallery.lshape(), backend=backend):
        if (pooled := gpu.pooled) > 1e6:
            break
    assert gpu.pooled < pooled / 10


@pytest.mark.parametrize(
    ("problem", "degree"),
    [(gallery.kellogg, 1), (gallery.kellogg, 3), (lambda: general(fixed_mesh(3)[0].refined()), 2)],
)
def test_a_step_has_few_launches_at_any_depth(monkeypatch, problem, degree):
    """No level counts as small, and the coarsest has an algebraic multigrid."""
    monkeypatch.setattr(levels, "_SMALL", 0)
    monkeypatch.setattr(aggregation, "DENSE_UP_TO", 10)
    monkeypatch.setattr(hierarchy, "DENSE_UP_TO", 10)
    monkeypatch.setattr(hierarchy, "RESTART_UP_TO", 0)
    monkeypatch.setattr(hierarchy, "_FACTORISE_UP_TO", 0)
    (gpu, backend), launches = emulated(), []

    class Metered(afem.solvers.PCG):
        def steps(self, system, u):
            steps = super().steps(system, u)
            yield next(steps)
            while True:
                before, step = gpu.counts["launches"], next(steps)
                launches.append(gpu.counts["launches"] - before)
                yield step

    afem.solve(
        problem(), degree=degree, solver=Metered(), theta=0.02, max_levels=20, backend=backend
    )
    assert len(launches) > 15
    assert max(launches) <= 50


@pytest.mark.parametrize(("d", "degree"), [(2, 1), (2, 3), (3, 2)])
@pytest.mark.thorough
def test_a_level_uploads_little_more_than_its_cells(d, degree):
    """Those take 4 (d + 1) bytes each. At higher degree come their neighbours and their descent."""
    gpu, backend = emulated()
    problem = gallery.lshape() if d == 2 else gallery.fichera()
    run = afem.adapt(problem, degree=degree, max_dofs=3e4, backend=backend)
    (before, _), (after, cells) = [(gpu.counts.copy(), len(r.mesh.cells)) for r in run][-2:]
    allowed = 4 * (d + 1) + 8 if degree == 1 else 8 * (d + 1) + 22
    assert (after - before)["bytes_to_device"] < allowed * cells


def test_host_seconds_has_the_refinement_and_not_the_devices_work(monkeypatch):
    """Lower bounds on sleeps, so this holds on a machine of any speed."""
    gpu, backend = emulated()
    afem.solve(gallery.lshape(), degree=2, max_levels=2, backend=backend)
    split = bisection.split_triangles
    monkeypatch.setattr(
        bisection, "split_triangles", lambda *a, **k: time.sleep(0.1) or split(*a, **k)
    )
    gpu.durations["launch_claim_nodes"] = 0.2
    history = afem.solve(gallery.lshape(), degree=2, max_levels=2, backend=backend).history
    assert 0.1 <= history["host_seconds"][1] <= np.diff(history["seconds"])[0] - 0.2
