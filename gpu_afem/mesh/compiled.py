"""Plain Python loops, compiled by Numba when they are first called."""

from __future__ import annotations

import contextlib
import functools
import gc
import importlib
import inspect
import logging
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_afem.backend.host import host_work, thread_count
from gpu_afem.deadline import check_deadline
from gpu_afem.mesh.loop_names import name_of, path_of, signature_in
from gpu_afem.mesh.loop_prefetch import LoopPrefetcher

_log = logging.getLogger("gpu_afem.compile")
_ALLOCATIONS = {"empty", "zeros", "full", "append"}
_cached: list[Any] = []  # the dispatchers that have a cache on disk, in the order of first use


def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """`numba.njit(cache=True)` that imports Numba late, so that `--help` need not wait for it.

    Three habits keep these loops fast. Large arrays are allocated by the caller, because NumPy
    asks the system for huge pages and Numba does not. A small size such as d + 1 is passed as a
    tuple of that length, which makes it a compile-time constant. And indices are cast to
    unsigned where it matters, which spares Numba's test for negative ones.

    A first run waits for the compilation, and NumPy's sorts and array expressions take seconds, so
    leave those to the caller. A loop that calls none of `_ALLOCATIONS` is compiled without
    reference counts, which is faster. Numba refuses it if it makes or returns an array.
    """

    @functools.wraps(loop)
    @host_work
    def call(*arguments: Any) -> Any:
        check_deadline()
        return _dispatcher(loop)(*arguments)

    return call


def fill_cache() -> None:
    """The work of a child of `LoopPrefetcher`: compile the loop that each line of input names."""
    gc.set_threshold(200_000)  # Numba makes many objects and little garbage
    _numba()
    print("ready", flush=True)
    while name := sys.stdin.readline().strip():
        with contextlib.suppress(Exception):  # the record may be stale
            module, _, loop = name.split()[0].rpartition(".")
            wrapped = getattr(importlib.import_module(module), loop)
            _dispatcher(inspect.unwrap(wrapped)).compile(signature_in(name))
        print("ready", flush=True)
    os._exit(0)  # the run may be waiting, and freeing Numba's objects is slow


@functools.cache
def _dispatcher(loop: Callable[..., Any]) -> Any:
    allocates = not _ALLOCATIONS.isdisjoint(loop.__code__.co_names)
    jit = functools.partial(
        _numba().njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates
    )
    try:
        _cached.append(dispatcher := jit(cache=True)(loop))
    except RuntimeError:  # there is no writable folder for the cache
        return jit()(loop)
    _prefetcher(os.getpid()).claim(path_of(loop))
    return dispatcher


@functools.cache
def _prefetcher(process: int) -> LoopPrefetcher:
    """One for each process, as threads do not survive a fork."""
    return LoopPrefetcher(thread_count() - 1)


@functools.cache
def _numba() -> Any:
    """Numba, set up to log each compilation that its cache does not spare, and to look ahead."""
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            loop = started.data["dispatcher"].py_func
            if loop.__module__.startswith("gpu_afem."):
                _log.info("compiling loop %s", loop.__name__.strip("_"))
            if started.data["dispatcher"] in _cached:
                used = [name_of(d.py_func, types) for d in _cached for types in d.signatures]
                _prefetcher(os.getpid()).foresee([*used, name_of(loop, started.data["args"])])

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
    return numba


def constant(size: int) -> tuple[int, ...]:
    """A tuple whose length a compiled loop knows at compile time."""
    return (0,) * size


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written. Numba compiles a loop anew for each kind of array."""
    view = array.view()
    view.flags.writeable = False
    return view
