"""A memory pool for the arrays of `native`, like the one that CuPy has on a GPU.

Each level frees its arrays, and the next one asks for larger ones. With NumPy's own allocator those
are fresh pages, which the system must map and clear one by one. The pool joins freed blocks and
hands them out again, and it asks for huge pages. It plugs into NumPy as NEP 49 describes, so it
serves only the code that runs in its context.
"""

from __future__ import annotations

import contextlib
import ctypes
import sys
from collections.abc import Callable, Iterator
from ctypes import PYFUNCTYPE, c_char_p, c_void_p, py_object
from pathlib import Path

_SET_HANDLER = 304  # the place of PyDataMem_SetHandler in the table of NumPy's C interface


def pool_source() -> str:
    """The allocator's C++ text. Outside Linux there is none."""
    return Path(__file__).with_suffix(".cpp").read_text("utf-8") * (sys.platform == "linux")


class Pool:
    """`library` is compiled from `pool_source`. If that is empty, the pool does nothing."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library if hasattr(library, "pool_handler") else None
        if self._library:
            self._handler, self._install = _handler_of(library), _installer()

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context in which new arrays come from the pool. They may outlive it."""
        before = self._library and self._install(self._handler)
        try:
            yield
        finally:
            if before:
                self._install(before)

    def release(self) -> None:
        """Give the pages that no array uses back to the system, but for 32 MB."""
        if self._library:
            self._library.release_pool()


def _handler_of(library: ctypes.CDLL) -> object:
    """The allocator, in the capsule that NumPy takes."""
    new = PYFUNCTYPE(py_object, *[c_void_p] * 3)(("PyCapsule_New", ctypes.pythonapi))
    return new(library.pool_handler, library.pool_capsule_name, None)


def _installer() -> Callable[[object], object]:
    """The function that gives NumPy an allocator, and returns the one before."""
    from numpy._core._multiarray_umath import _ARRAY_API

    opener = PYFUNCTYPE(ctypes.POINTER(c_void_p), py_object, c_char_p)
    table = opener(("PyCapsule_GetPointer", ctypes.pythonapi))(_ARRAY_API, None)
    return PYFUNCTYPE(py_object, py_object)(table[_SET_HANDLER])
