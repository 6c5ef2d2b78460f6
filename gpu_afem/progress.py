"""A line that says what is going on, once that has taken two seconds.

It appears on a terminal and in Jupyter, and goes away when the work ends. GPU_AFEM_PROGRESS=0 turns
it off. With 1, any other stream gets a line for each task that it would have shown.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_PATIENCE, _REFRESH = 2.0, 0.5  # seconds

Show = Callable[[str, float], None]
"""Takes a task and the seconds so far; or "" when the work has ended."""


class _State(threading.local):
    def __init__(self) -> None:
        self.tasks: list[str] = []  # one within the other
        self.listener: Callable[[str], None] | None = None


_state = _State()


@contextlib.contextmanager
def working(task: str) -> Iterator[None]:
    """Around a block, or as a decorator. The innermost task is the one that shows."""
    tasks, listener = _state.tasks, _state.listener
    show = None if tasks or listener else _display()
    tasks.append(task)
    try:
        if listener:
            listener(task)
        with _watched(tasks, show) if show else contextlib.nullcontext():
            yield
    finally:
        tasks.pop()
        if listener and tasks:
            listener(tasks[-1])


@contextlib.contextmanager
def reported_to(listener: Callable[[str], None]) -> Iterator[None]:
    """For a command with a status line of its own, which then hears of each task at once."""
    before, _state.listener = _state.listener, listener
    try:
        yield
    finally:
        _state.listener = before


@contextlib.contextmanager
def _watched(tasks: list[str], show: Show) -> Iterator[None]:
    done, start = threading.Event(), time.monotonic()

    def watch() -> None:
        if done.wait(_PATIENCE):
            return
        with contextlib.suppress(OSError, ValueError):  # the stream was closed
            show(tasks[-1], time.monotonic() - start)
            while not done.wait(_REFRESH):
                show(tasks[-1], time.monotonic() - start)
            show("", 0.0)

    (thread := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _display() -> Show | None:
    if (setting := os.environ.get("GPU_AFEM_PROGRESS")) == "0":
        return None
    if (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        return _InNotebook()
    if sys.stderr and not sys.stderr.closed and sys.stderr.isatty():
        return _on_terminal
    return _InLog() if setting == "1" else None


def _line(task: str, seconds: float) -> str:
    return task and f"{' '.join(task.split())} ({seconds:.0f} s)"


def _on_terminal(task: str, seconds: float) -> None:
    line = _line(task, seconds)[: shutil.get_terminal_size().columns - 1]
    print(f"\r\x1b[K{line}\r", end="", file=sys.stderr, flush=True)


class _InLog:
    _last = ""

    def __call__(self, task: str, seconds: float) -> None:
        if task and task != self._last:
            print(_line(task, seconds), file=sys.stderr, flush=True)
        self._last = task


class _InNotebook:
    _handle: Any = None

    def __call__(self, task: str, seconds: float) -> None:
        from IPython.display import DisplayHandle

        content = {"text/plain": _line(task, seconds)}
        if self._handle is None:
            self._handle = DisplayHandle()
            self._handle.display(content, raw=True)
        else:
            self._handle.update(content, raw=True)
