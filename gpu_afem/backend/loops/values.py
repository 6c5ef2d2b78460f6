"""What an expression in a loop can be, and the built-in functions.

A value is a `Scalar`, a `View`, a `Sequence`, a tuple of values, or an object that is known when
the loop is compiled, such as a dtype.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from gpu_afem.backend.loops import arithmetic, arrays
from gpu_afem.backend.loops.arithmetic import chosen, integer, operate
from gpu_afem.backend.loops.arrays import View
from gpu_afem.backend.loops.listing import (
    FLOAT,
    INT,
    ONE,
    ZERO,
    Listing,
    Scalar,
    Untranslatable,
    literal,
)


@dataclass(frozen=True)
class Sequence:
    """What a `for` goes through."""

    length: Scalar
    item: Callable[[Scalar], Any]


def known(thing: Any) -> Any:
    """The value of a Python object."""
    thing = thing.item() if isinstance(thing, np.generic) else thing
    return literal(thing) if isinstance(thing, int | float) else thing


def mapped(change: Callable[[Scalar], Any], value: Any) -> Any:
    """The value with each of its scalars changed, in a fixed order."""
    if isinstance(value, Scalar):
        return change(value)
    if isinstance(value, View):
        data, shape, strides = mapped(change, (value.data, value.shape, value.strides))
        return replace(value, data=data, shape=shape, strides=strides)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [mapped(change, item) for item in value])
    return value


def scalars(value: Any) -> list[Scalar]:
    found: list[Scalar] = []
    mapped(found.append, value)
    return found


def attribute(code: Listing, value: Any, name: str) -> Any:
    if isinstance(value, View) and name == "size":
        return reduce(partial(operate, code, "Mult"), value.shape, ONE)
    if isinstance(value, View) and name == "ctypes":
        return value.data
    if isinstance(value, View) and name == "max" and len(value.shape) == 1:
        return partial(_greatest, code, value)
    if isinstance(value, View | Scalar) and name not in ("shape", "dtype"):
        raise Untranslatable(f"there is no attribute {name}")
    return known(getattr(value, name))


def _greatest(code: Listing, view: View) -> Scalar:
    """Of the entries, or 0 if there are none."""
    kind = FLOAT if view.dtype.kind == "f" else INT
    entries, best = sequence(code, view), code.place(kind)
    with code.counting(entries.length) as k:
        entry = arithmetic.converted(code, entries.item(k), kind)
        so_far = chosen(code, operate(code, "Eq", k, ZERO), entry, code.load(kind, best))
        code.store(arithmetic.greater(code, so_far, entry), best)
    return code.load(kind, best)


def sequence(code: Listing, value: Any) -> Sequence:
    if isinstance(value, View):
        return Sequence(value.shape[0], lambda k: arrays.read(code, arrays.part(code, value, (k,))))
    if isinstance(value, tuple):
        return Sequence(literal(len(value)), partial(item_of, code, value))
    if not isinstance(value, Sequence):
        raise Untranslatable("an array, a tuple or a range is needed here")
    return value


def item_of(code: Listing, items: tuple[Any, ...], index: Scalar) -> Any:
    if not index.text.startswith("%"):
        return items[int(index.text)]
    found = items[-1]
    for k in range(-len(items), len(items) - 1):
        found = chosen(code, operate(code, "Eq", index, literal(k)), items[k], found)
    return found


def _range(code: Listing, *bounds: Scalar) -> Sequence:
    first, last, step = (ZERO, *bounds, ONE) if len(bounds) == 1 else (*bounds, ONE)[:3]
    length = operate(code, "Sub", integer(code, last), integer(code, first))
    if step != ONE:  # rounded up
        fewer = operate(code, "FloorDiv", arithmetic.negated(code, length), step)
        length = arithmetic.negated(code, fewer)
    return Sequence(length, lambda k: operate(code, "Add", first, operate(code, "Mult", k, step)))


def _enumerate(code: Listing, value: Any) -> Sequence:
    items = sequence(code, value)
    return Sequence(items.length, lambda k: (k, items.item(k)))


def _cast(code: Listing, x: Scalar, *, dtype: np.dtype) -> Scalar:
    return arithmetic.from_stored(code, arithmetic.to_stored(code, x, dtype), dtype)


_TYPES = bool, int, float, np.int16, np.uint16, np.int32, np.uint32, np.int64, np.uint64
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    range: _range,
    enumerate: _enumerate,
    len: lambda code, value: sequence(code, value).length,
    min: lambda code, x, y, *more: reduce(partial(arithmetic.lesser, code), (x, y, *more)),
    max: lambda code, x, y, *more: reduce(partial(arithmetic.greater, code), (x, y, *more)),
    abs: arithmetic.absolute,
    divmod: arithmetic.divided,
    np.empty: arrays.allocated,
    np.full: arrays.filled,
    np.zeros: lambda code, shape, dtype=float: arrays.filled(code, shape, ZERO, dtype),
    **{kind: partial(_cast, dtype=np.dtype(kind)) for kind in _TYPES},
    **{
        getattr(np, name): partial(arithmetic.float_function, name=name)
        for name in arithmetic.FLOAT_FUNCTIONS
    },
}
"""Those that a loop may call. Each takes the listing first."""
