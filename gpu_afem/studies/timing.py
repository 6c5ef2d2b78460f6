"""A short benchmark that needs nothing but the installed package."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpu_afem import gallery
from gpu_afem.backend import Backend
from gpu_afem.backend.vectors import dot, look_up
from gpu_afem.loop.adapt import solve
from gpu_afem.physics.diffusion import Problem

RUNS = (("lshape", 1), ("lshape", 3), ("fichera", 2))
_SECONDS = 20  # after which a run starts no further level


class Timing(NamedTuple):
    name: str
    unknowns: int
    seconds: float
    host_seconds: float
    stop_reason: str


def read_rate(backend: Backend, size: int) -> float:
    """Bytes per second in a dot product of vectors of this size, at best."""
    with backend.active():
        x, y, times = backend.xp.ones(size), backend.xp.ones(size), []
        for _ in range(6):
            backend.synchronize()
            start = time.perf_counter()
            dot(backend, x, y)
            backend.synchronize()
            times.append(time.perf_counter() - start)
    return 16 * size / min(times)


def launch_seconds(backend: Backend, repeats: int = 2000) -> float:
    """Of a kernel with one item."""
    with backend.active():
        table, numbers = (backend.xp.zeros(1, dtype=np.int32) for _ in range(2))
        backend.run(look_up, 1, table, numbers)
        start = time.perf_counter()
        for _ in range(repeats):
            backend.run(look_up, 1, table, numbers)
        backend.synchronize()
    return (time.perf_counter() - start) / repeats


def timed_runs(backend: Backend, unknowns: int) -> Iterator[Timing]:
    """The adaptive loop for −Δu = 1."""
    for name, degree in RUNS:
        problem, options = getattr(gallery, name)(), {"degree": degree}
        yield timed_run(f"{name}, p = {degree}", problem, options, backend, unknowns)


def timed_run(
    name: str, problem: Problem, options: dict[str, Any], backend: Backend, unknowns: int,
    begin: Callable[[], None] = lambda: None,
) -> Timing:  # fmt: skip
    """After a smaller run that compiles the kernels. `begin` is called between the two."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the sample problems, which nobody has asked about
        solve(problem, backend=backend, max_dofs=min(unknowns, 20_000), **options)
        begin()
        start = time.perf_counter()
        result = solve(problem, backend=backend, max_dofs=unknowns, max_seconds=_SECONDS, **options)
    is_whole, history = result.stop_reason != "max_seconds", result.history
    seconds = time.perf_counter() - start if is_whole else float(history["seconds"][-1])
    on_host = float(history["host_seconds"].sum())
    return Timing(name, result.dofs, seconds, on_host, str(result.stop_reason))
