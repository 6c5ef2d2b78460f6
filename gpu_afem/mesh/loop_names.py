"""A compiled loop and the types of its arguments, as one line of text.

The line has the loop's path and a word for each argument: `int64`, the tuple `int64*3`, the array
`int32/2C` (`r` follows if it is read-only), or `call/5` for a routine that takes five pointers.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def path_of(loop: Callable[..., Any]) -> str:
    return f"{loop.__module__}.{loop.__qualname__}"


def name_of(loop: Callable[..., Any], signature: Sequence[Any]) -> str:
    """`signature` has Numba's types. One that has no word is written as `?`."""
    return " ".join([path_of(loop), *map(_word, signature)])


def signature_in(name: str) -> tuple[Any, ...]:
    return tuple(map(_type, name.split()[1:]))


def _word(kind: Any) -> str:
    from numba import types

    if isinstance(kind, types.Array):
        return f"{kind.dtype}/{kind.ndim}{kind.layout}{'' if kind.mutable else 'r'}"
    if isinstance(kind, types.UniTuple):
        return f"{_word(kind.dtype)}*{kind.count}"
    if isinstance(kind, types.ExternalFunctionPointer):
        return f"call/{len(kind.sig.args)}"
    return str(kind) if isinstance(kind, types.Number | types.Boolean) else "?"


def _type(word: str) -> Any:
    from numba import from_dtype, typeof, types

    if found := re.fullmatch(r"(.+)\*(\d+)", word):
        return types.UniTuple(_type(found[1]), int(found[2]))
    if found := re.fullmatch(r"call/(\d+)", word):
        return typeof(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * int(found[1]))())
    if found := re.fullmatch(r"(\w+)/(\d+)([CFA])(r?)", word):
        layout: Any = found[3]
        return types.Array(_type(found[1]), int(found[2]), layout, readonly=bool(found[4]))
    return from_dtype(np.dtype(word))
