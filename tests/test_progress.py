"""Work that takes long says what it is."""

import io
import sys
import threading

import pytest
from support import DATA

import gpu_afem as afem
from gpu_afem import progress


class Terminal(io.StringIO):
    def __init__(self, is_terminal=True):
        super().__init__()
        self.is_terminal, self.was_written = is_terminal, threading.Event()

    def isatty(self):
        return self.is_terminal

    def flush(self):
        self.was_written.set()


def test_reading_solving_bounding_and_writing_are_announced(tmp_path):
    with progress.reported_to((tasks := []).append):
        problem = afem.Problem(afem.read_mesh(DATA / "plate41.msh"), source=1)
        result = afem.solve(problem, max_levels=2)
        assert result.bounds
        result.write(tmp_path / "u.vtu")
    assert {"reading", "solving", "level", "bounding", "writing"} <= {t.split()[0] for t in tasks}


def test_a_terminal_shows_the_innermost_task_and_then_clears_it(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with pytest.raises(KeyError), progress.working("outer"), progress.working("inner"):
        while "inner" not in terminal.getvalue():
            assert terminal.was_written.wait(60)
        raise KeyError
    assert terminal.getvalue().endswith("\r\x1b[K\r")


def test_quick_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 600)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.working("quick"):
        pass
    assert terminal.getvalue() == ""


@pytest.mark.parametrize(
    ("setting", "is_terminal", "shows"),
    [("0", True, False), ("", False, False), ("1", False, True)],
)
def test_the_setting_and_the_stream_decide(monkeypatch, setting, is_terminal, shows):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", stream := Terminal(is_terminal))
    monkeypatch.setenv("GPU_AFEM_PROGRESS", setting)
    with progress.working("reading"):
        stream.was_written.wait(60 if shows else 0.1)
    assert stream.getvalue().startswith("reading (") == shows
