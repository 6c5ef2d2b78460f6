"""The work that stays on the host under every backend: its threads, and its stopwatch."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from gpu_afem.deadline import check_deadline

_LEAST_PART = 1 << 16  # items; fewer do not pay for waking a thread


class _Stopwatch(threading.local):
    seconds, since = 0.0, 0.0

    def __init__(self) -> None:
        self.states = [False]  # whether it runs, in each of the nested contexts

    def update(self) -> None:
        now = time.perf_counter()
        self.seconds, self.since = self.seconds + self.states[-1] * (now - self.since), now


_stopwatch = _Stopwatch()


class _Timing(contextlib.ContextDecorator):
    def __init__(self, runs: bool) -> None:
        self._runs = runs

    def __enter__(self) -> None:
        _stopwatch.update()
        _stopwatch.states.append(self._runs and False not in _stopwatch.states[1:])

    def __exit__(self, *_: object) -> None:
        _stopwatch.update()
        _stopwatch.states.pop()


host_work = _Timing(True)
"""A context or decorator for work that a GPU would not take over."""
device_work = _Timing(False)
"""The same for host code that stands in for a GPU. Nothing within it counts as host work."""


def host_seconds() -> float:
    """How long this thread has spent in `host_work`."""
    return _stopwatch.seconds


@functools.cache
def thread_count() -> int:
    """`OMP_NUM_THREADS`, or the cores that this process may use."""
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parts_of(count: int, most: int = 64) -> list[tuple[int, int]]:
    """Ranges that share `count` items among the threads."""
    if (parts := min(thread_count(), most, count // _LEAST_PART)) < 2:
        return [(0, count)]
    return list(itertools.pairwise(count * k // parts for k in range(parts + 1)))


def side_by_side(loop: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
    """`loop(*arguments)` for each of the calls. The loop must release the interpreter's lock."""
    check_deadline()
    if len(calls) <= 1:
        return [loop(*arguments) for arguments in calls]
    found: list[Any] = [None] * len(calls)
    turns = itertools.count()

    def work() -> None:
        while (turn := next(turns)) < len(calls):
            found[turn] = loop(*calls[turn])
            check_deadline()

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(thread_count(), len(calls)) - 1)]
    try:
        work()
    finally:
        turns = itertools.count(len(calls))  # after an error or Ctrl-C, no further call begins
        wait(helpers)
    for helper in helpers:
        helper.result()
    return found


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="gpu-afem")
