"""NumPy's arrays within a loop: entries, views and work space. No index is checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_afem.backend.loops.arithmetic import (
    chosen,
    from_stored,
    greater,
    integer,
    lesser,
    operate,
    stored_kind,
    to_stored,
)
from gpu_afem.backend.loops.listing import (
    BOOL,
    INT,
    POINTER,
    ZERO,
    Listing,
    Scalar,
    Untranslatable,
    literal,
)

CONTIGUOUS, WRITABLE = 0x1, 0x400  # NumPy's flags
OUT_OF_MEMORY = "failed"  # the label at which a function gives up
# NumPy's C interface has, after the object's header: data, ndim, shape and strides.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ + 8 * word for word in (0, 2, 3))


@dataclass(frozen=True)
class View:
    dtype: np.dtype
    is_writable: bool
    data: Scalar
    shape: tuple[Scalar, ...]
    strides: tuple[Scalar, ...]  # in bytes


def received(code: Listing, array: Scalar, dtype: np.dtype, ndim: int, flags: int) -> View:
    """The view of the NumPy array whose object lies at this address."""

    def field(kind: str, address: Scalar, offset: int) -> Scalar:
        return code.load(kind, code.offset(address, literal(offset)))

    def numbers(offset: int) -> tuple[Scalar, ...]:
        address = field(POINTER, array, offset)
        return tuple(field(INT, address, 8 * axis) for axis in range(ndim))

    shape = numbers(_SHAPE)
    strides = _packed(code, dtype, shape)[1:] if flags & CONTIGUOUS else numbers(_STRIDES)
    return View(dtype, bool(flags & WRITABLE), field(POINTER, array, _DATA), shape, strides)


def allocated(code: Listing, shape: Any, dtype: Any = float) -> View:
    """`np.empty`. The memory is freed when the function ends."""
    if code.loops:
        raise Untranslatable("allocate arrays outside of `for` and `while`")
    dtype, shape = np.dtype(dtype), shape if isinstance(shape, tuple) else (shape,)
    size, *strides = _packed(code, dtype, shape)
    data = code.compute(POINTER, f"call ptr @malloc({greater(code, size, literal(1))})")
    code.allocations.append(code.place(POINTER))
    code.store(data, code.allocations[-1])
    code.leave_unless(code.compute(BOOL, f"icmp ne {data}, null"), OUT_OF_MEMORY)
    return View(dtype, True, data, shape, tuple(strides))


def filled(code: Listing, shape: Any, value: Scalar, dtype: Any) -> View:
    """`np.full`."""
    fill(code, view := allocated(code, shape, dtype), value)
    return view


def _packed(code: Listing, dtype: np.dtype, shape: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
    """The bytes of a contiguous array, and its strides."""
    sizes = [literal(dtype.itemsize)]
    for length in reversed(shape):
        sizes.insert(0, operate(code, "Mult", sizes[0], integer(code, length)))
    return tuple(sizes)


def part(code: Listing, view: View, key: tuple[Scalar | slice, ...]) -> View:
    """`view[key]`, with no axes for a single entry."""
    if len(key) > len(view.shape):
        raise Untranslatable(f"{len(key)} indices are too many for {len(view.shape)} axes")
    offset, shape, strides = ZERO, [], []
    for index, length, stride in zip(key, view.shape, view.strides, strict=False):
        if isinstance(index, slice):
            first = _bound(code, index.start or ZERO, length)
            last = _bound(code, index.stop or length, length)
            shape.append(greater(code, operate(code, "Sub", last, first), ZERO))
            strides.append(stride)
        else:
            first = _from_the_start(code, index, length)
        offset = operate(code, "Add", offset, operate(code, "Mult", first, stride))
    return replace(
        view,
        data=code.offset(view.data, offset),
        shape=(*shape, *view.shape[len(key) :]),
        strides=(*strides, *view.strides[len(key) :]),
    )


def _from_the_start(code: Listing, index: Scalar, length: Scalar) -> Scalar:
    if (index := integer(code, index)).is_unsigned:
        return index
    return chosen(
        code, operate(code, "Lt", index, ZERO), operate(code, "Add", index, length), index
    )


def _bound(code: Listing, index: Scalar, length: Scalar) -> Scalar:
    return greater(code, lesser(code, _from_the_start(code, index, length), length), ZERO)


def read(code: Listing, view: View) -> View | Scalar:
    """The entry, if there are no axes."""
    if view.shape:
        return view
    return from_stored(code, code.load(stored_kind(view.dtype), view.data), view.dtype)


def fill(code: Listing, view: View, value: Scalar) -> None:
    if not view.is_writable:
        raise Untranslatable("this array is read-only")
    if not view.shape:
        code.store(to_stored(code, value, view.dtype), view.data)
        return
    with code.counting(view.shape[0]) as row:
        fill(code, part(code, view, (row,)), value)
