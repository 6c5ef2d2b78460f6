"""Plain Python loops, compiled by Numba when they are first called."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from typing import Any

_log = logging.getLogger("gpu_afem.compile")


def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """`numba.njit(cache=True)` that imports Numba late, so that `--help` need not wait for it.

    Three habits keep these loops fast. Large arrays are allocated by the caller, because NumPy
    asks the system for huge pages and Numba does not. A small size such as d + 1 is passed as a
    tuple of that length, which makes it a compile-time constant. And indices are cast to
    unsigned where it matters, which spares Numba's test for negative ones.
    """

    @functools.cache
    def dispatcher() -> Any:
        import numba

        try:
            function = numba.njit(cache=True, nogil=True, error_model="numpy")(loop)
        except RuntimeError:  # there is no writable folder for the cache
            function = numba.njit(nogil=True, error_model="numpy")(loop)
        return function

    announced = False

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        nonlocal announced
        if not announced:
            announced = True
            _log.info("compiling or loading %s", loop.__name__.strip("_"))
        return dispatcher()(*arguments)

    return call


def constant(size: int) -> tuple[int, ...]:
    """A tuple whose length a compiled loop knows at compile time."""
    return (0,) * size
