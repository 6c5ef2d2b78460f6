"""Plain Python loops, compiled when they are first called."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.backend.loops.function import specialised, types_of
from gpu_afem.deadline import check_deadline


def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """The loop as machine code, which releases the interpreter's lock and checks no index.
    `backend/loops/translation.py` says how much of Python it may use.

    Three habits keep these loops fast. Large arrays are allocated by the caller, because NumPy
    asks the system for huge pages and a loop does not. A small size such as d + 1 is passed as a
    tuple of that length, which makes it a compile-time constant. And indices are cast to
    unsigned where it matters, which spares the test for negative ones.
    """

    @functools.wraps(loop)
    @host_work
    def call(*arguments: Any) -> Any:
        check_deadline()
        passed: list[Any] = []
        return specialised(loop, types_of(arguments, passed))(passed)

    return call


def constant(size: int) -> tuple[int, ...]:
    """A tuple whose length a compiled loop knows at compile time."""
    return (0,) * size


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that cannot be written. A loop that tries is refused."""
    view = array.view()
    view.flags.writeable = False
    return view
