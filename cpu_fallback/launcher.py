"""Calling a compiled kernel. On a small level the call takes longer than the kernel's work.

`Launcher` checks and converts the arguments in Python, which works everywhere. On Linux for x86-64
and ARM, `launcher.cpp` does both for the usual arguments, in a fraction of the time. It can call
any kernel, since those systems pass floats and whole words apart, each kind in its order.
"""

from __future__ import annotations

import ctypes
import platform
import sys
from collections.abc import Callable, Mapping
from ctypes import c_bool, c_int, c_long, c_longlong, c_void_p, py_object
from pathlib import Path
from typing import Any

import numpy as np

# NumPy's C interface keeps an array's data pointer right after the object header. Reading it there
# is ten times faster than `array.ctypes.data`.
_HEADER, _pointer_at = object.__basicsize__, c_void_p.from_address


class Launcher:
    """One specialisation of a kernel. `entry` is its function in a loaded library."""

    def __init__(
        self, kernel: Any, constants: Mapping[str, int], entry: Any, shortcut: Callable[..., bool]
    ) -> None:
        self._kernel, self._entry, self._shortcut = kernel, entry, shortcut
        self._kinds = (*kernel.usual_kinds, np.ndarray)
        work = constants.get("N", 0) // 5 + 1  # N nodes make more of it
        self._grain = max(kernel.grain // work, 2)
        entry.restype = None
        entry.argtypes = [c_longlong, c_longlong, c_int] + [
            c_void_p if p.is_array else np.ctypeslib.as_ctypes_type(p.dtype)
            for p in kernel.parameters
        ]

    def launch(self, count: int, arguments: tuple[Any, ...], threads: int) -> None:
        self._kernel.check_deadline()
        block, is_threaded = max(self._grain // 2, count // 32), threads > 1 and count > self._grain
        if not self._shortcut(self._entry, self._kinds, arguments, count, block, is_threaded):
            self._kernel.check(arguments, np.ndarray)
            raw = [
                _pointer_at(id(a) + _HEADER) if isinstance(a, np.ndarray) else a for a in arguments
            ]
            self._entry(count, block, is_threaded, *raw)


def shortcut_source() -> str:
    """The text of launcher.cpp, where that can work."""
    is_known = platform.machine() in ("x86_64", "aarch64") and sys.maxsize > 2**32
    text = Path(__file__).with_suffix(".cpp").read_text("utf-8")
    return f"#define OBJECT_HEADER {_HEADER}\n{text}" * (is_known and sys.platform == "linux")


def shortcut_in(library: ctypes.CDLL) -> Callable[..., bool]:
    """The function of a library from `shortcut_source`, or else one that always declines."""
    prototype = ctypes.PYFUNCTYPE(c_bool, c_void_p, py_object, py_object, c_long, c_long, c_long)
    name = "launch_kernel"
    return prototype((name, library)) if hasattr(library, name) else lambda *_: False
