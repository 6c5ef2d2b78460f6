"""Plain Python loops, compiled by Numba when they are first called."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.deadline import check_deadline

_log = logging.getLogger("gpu_afem.compile")
_ALLOCATIONS = {"empty", "zeros", "full", "append"}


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

    @functools.cache
    def dispatcher() -> Any:
        allocates = not _ALLOCATIONS.isdisjoint(loop.__code__.co_names)
        jit = functools.partial(
            _numba().njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates
        )
        try:
            return jit(cache=True)(loop)
        except RuntimeError:  # there is no writable folder for the cache
            return jit()(loop)

    @functools.wraps(loop)
    @host_work
    def call(*arguments: Any) -> Any:
        check_deadline()
        return dispatcher()(*arguments)

    return call


@functools.cache
def _numba() -> Any:
    """Numba, set up to log each compilation that its cache does not spare."""
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            loop = started.data["dispatcher"].py_func
            if loop.__module__.startswith("gpu_afem."):
                _log.info("compiling loop %s", loop.__name__.strip("_"))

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
