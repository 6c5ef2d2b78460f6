"""`max_seconds` acts within a level. The tests set the clock themselves."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import unit_cube

import gpu_afem as afem
from gpu_afem import deadline
from gpu_afem.backend.host import side_by_side
from gpu_afem.backend.kernel import Kernel
from gpu_afem.loop import monitor


@pytest.fixture
def clock(monkeypatch):
    """Each kernel takes one second."""
    clock, check = SimpleNamespace(now=0), Kernel.check_deadline
    clock.monotonic = lambda: clock.now

    def counted(kernel):
        check()
        clock.now += 1

    monkeypatch.setattr(Kernel, "check_deadline", counted)
    monkeypatch.setattr(deadline, "time", clock)
    monkeypatch.setattr(monitor, "time", clock)
    return clock


@pytest.mark.parametrize("limit", [600, 987])
def test_no_kernel_starts_after_the_limit_and_the_last_bar_holds(clock, backend, limit):
    goal = afem.goals.Integral()
    result = afem.solve(afem.gallery.lshape(), goal=goal, max_seconds=limit, backend=backend)
    assert (result.stop_reason, clock.now) == ("max_seconds", limit + 1)
    assert result.goal.guaranteed
    assert abs(result.goal.value - 0.21407580268653) <= result.goal.error < 0.05


@pytest.mark.parametrize("limit", [500, 800, 1100])
def test_the_eigenvalues_of_a_run_that_is_cut_off_have_bars_that_hold(clock, limit):
    problem = afem.EigenProblem(unit_cube(2, 4), count=3)
    result = afem.solve(problem, degree=2, rtol=1e-12, max_seconds=limit)
    assert result.stop_reason == "max_seconds"
    errors = abs(result.eigenvalues - np.pi**2 * np.array([2, 5, 5]))
    assert (errors <= result.eigenvalue_errors).all()
    assert (result.eigenvalue_errors >= result.history["eigenvalue1_error"][-1]).all()


def test_a_run_that_is_cut_off_resumes_as_if_it_had_not_been(clock, tmp_path):
    problem, options = afem.gallery.lshape(), {"checkpoint": tmp_path / "run.npz", "degree": 2}
    assert afem.solve(problem, max_seconds=300, max_dofs=3000, **options).dofs < 1000
    resumed = afem.solve(problem, max_dofs=3000, resume=True, **options)
    assert resumed.energy == afem.solve(problem, degree=2, max_dofs=3000).energy


def test_host_threads_take_no_further_task_after_the_limit(clock, monkeypatch):
    monkeypatch.setattr("gpu_afem.backend.host.thread_count", lambda: 1)

    def task():
        clock.now += 1

    with pytest.raises(deadline.TimeLimit), deadline.within(3.5):
        side_by_side(task, [()] * 100)
    assert clock.now == 4


def test_a_bar_that_was_not_computed_on_its_level_is_called_rough(tmp_path):
    problem, path = afem.gallery.lshape(), tmp_path / "run.npz"
    options = {"goal": afem.goals.Integral(), "rtol": 1e-9, "degree": 2, "checkpoint": path}
    for result in afem.adapt(problem, **options):
        if len(result.history["level"]) == 2:
            break
    assert str(afem.load(path).goal).endswith("(rough estimate)")
    assert result.goal.guaranteed
    resumed = afem.solve(problem, resume=True, max_levels=1, **options)
    assert (resumed.dofs, resumed.goal.guaranteed) == (result.dofs, True)


def test_the_files_of_a_run_that_ran_out_of_time_have_its_accurate_bar(clock, tmp_path):
    result = afem.solve(afem.gallery.lshape(), goal=afem.goals.Integral(), max_seconds=600)
    assert not result.history["goal_guaranteed"][-1]
    result.write(tmp_path / "run.npz")
    stored = afem.load(tmp_path / "run.npz").goal
    assert (stored.guaranteed, stored.error) == (True, result.goal.error)
