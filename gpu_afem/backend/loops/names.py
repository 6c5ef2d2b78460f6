"""A loop's specialisation as a text, so that a later process can compile it ahead of its call."""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_afem.backend.loops.function import specialised

_NUMBERS = {"bool": bool, "int": int, "float": float}


def name_of(loop: Callable[..., Any], types: tuple[Any, ...]) -> str | None:
    """Such as "package.module.loop int int*3 d2/1025", for an integer, three in a tuple, and an
    array with its type code, axes and flags. A loop with other arguments has no name."""
    words = [f"{loop.__module__}.{loop.__name__}"]
    for kind in types:
        if kind in _NUMBERS.values():
            words.append(kind.__name__)
        elif isinstance(kind, tuple) and isinstance(kind[0], np.dtype):
            words.append(f"{kind[0].char}{kind[1]}/{kind[2]}")
        elif isinstance(kind, tuple) and kind[0] is tuple and set(kind[1]) == {int}:
            words.append(f"int*{len(kind[1])}")
        else:
            return None
    return " ".join(words)


def is_a_loop(name: str) -> bool:
    """A kernel's name has no package."""
    return "." in name


def compile_named(name: str) -> None:
    """Unless its module is not imported."""
    path, *words = name.split()
    module, _, loop = path.rpartition(".")
    if wrapped := getattr(sys.modules.get(module), loop, None):
        specialised(inspect.unwrap(wrapped), tuple(map(_type, words)))


def _type(word: str) -> Any:
    if array := re.fullmatch(r"(.)(\d+)/(\d+)", word):
        return np.dtype(array[1]), int(array[2]), int(array[3])
    return _NUMBERS.get(word) or (tuple, (int,) * int(word.removeprefix("int*")))
