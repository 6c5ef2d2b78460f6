"""The emulated `cupy.ndarray`. It wraps a NumPy array and never lets it out unasked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpu_fallback.device.state import Allocation, DeviceFault, State

# fmt: off
UFUNCS = (
    "absolute", "add", "arccos", "arcsin", "arctan", "arctan2", "bitwise_and", "bitwise_or", "cos",
    "cosh", "divide", "equal", "exp", "floor_divide", "greater", "greater_equal", "hypot", "invert",
    "less", "less_equal", "log", "log10", "matmul", "maximum", "minimum", "multiply", "negative",
    "not_equal", "power", "sign", "sin", "sinh", "sqrt", "subtract", "tan", "tanh",
)
# fmt: on


def _reduction(name: str) -> Callable[..., ndarray]:
    def method(self: ndarray, axis: Any = None) -> ndarray:
        return compute(getattr(np, name), self, axis=axis)

    return method


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, data: np.ndarray, allocation: Allocation) -> None:
        self._data, self._allocation = data, allocation

    shape = property(lambda self: self._data.shape)
    size = property(lambda self: self._data.size)
    ndim = property(lambda self: self._data.ndim)
    dtype = property(lambda self: self._data.dtype)
    nbytes = property(lambda self: self._data.nbytes)
    flags = property(lambda self: self._data.flags)
    device = property(lambda self: self._allocation.state.device_type(self._allocation.device))
    T = property(lambda self: self.transpose())
    sum, min, max, any = map(_reduction, ("sum", "min", "max", "any"))

    def __repr__(self) -> str:
        return f"<device array {self.dtype} {self.shape}>"

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[ndarray]:
        return (self[i] for i in range(len(self)))

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("a device array does not convert to NumPy implicitly; use cupy.asnumpy")

    def __bool__(self) -> bool:
        return bool(download(self))

    def __float__(self) -> float:
        if self.ndim:
            raise TypeError("only a 0-d array converts to a Python number")
        return float(download(self))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__" or ufunc.__name__ not in UFUNCS:
            return NotImplemented
        if out is None:
            return compute(ufunc, *inputs)
        [target] = out
        with np.errstate(all="ignore"):
            ufunc(*map(unwrapped, inputs), out=unwrapped(target))
        self._allocation.state.counts["launches"] += 1
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        known: dict[Any, Any] = {np.where: where, np.stack: stack, np.ndim: lambda a: a.ndim}
        return known[function](*arguments, **keywords) if function in known else NotImplemented

    def __getitem__(self, key: Any) -> ndarray:
        key, is_fancy = self._key(key)
        return compute(lambda data: data[key], self) if is_fancy else self._view(self._data[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        key, is_fancy = self._key(key)
        if is_fancy:
            places = np.arange(self.size).reshape(self.shape)[key]
            if len(np.unique(places)) < places.size:
                raise DeviceFault("assignment to repeated indices: the value kept is undefined")
        unwrapped(self)[key] = unwrapped(value)
        self._allocation.state.counts["launches"] += 1

    def reshape(self, *shape: Any) -> ndarray:
        data = self._data.reshape(*shape)
        shares = data.size == 0 or np.may_share_memory(data, self._data)
        return self._view(data) if shares else self.copy().reshape(*shape)

    def transpose(self, *axes: Any) -> ndarray:
        return self._view(self._data.transpose(*axes))

    def view(self, dtype: Any) -> ndarray:
        return self._view(self._data.view(dtype))

    def astype(self, dtype: Any, copy: bool = True) -> ndarray:
        is_kept = self.dtype == dtype and not copy
        return self if is_kept else compute(lambda data: data.astype(dtype), self)

    def copy(self) -> ndarray:
        return compute(np.copy, self)

    def take(self, indices: ndarray, axis: int | None = None) -> ndarray:
        return compute(np.take, self, indices, axis=axis)

    def fill(self, value: float) -> None:
        self[...] = value

    def get(self, out: np.ndarray) -> np.ndarray:
        if out.shape != self.shape or out.dtype != self.dtype:
            raise ValueError("the host array must have the same shape and type")
        out[...] = download(self)
        return out

    def set(self, arr: np.ndarray) -> None:
        if arr.shape != self.shape or arr.dtype != self.dtype:
            raise ValueError("the host array must have the same shape and type")
        self._allocation.state.counts["bytes_to_device"] += arr.nbytes
        unwrapped(self)[...] = arr

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        """For a library that reads device memory. Here any library can, such as an MPI for CPUs."""
        own = unwrapped(self).__array_interface__
        return {key: own[key] for key in ("shape", "typestr", "data", "strides", "version")}

    def _view(self, data: np.ndarray) -> ndarray:
        return ndarray(data, self._allocation)

    def _key(self, key: Any) -> tuple[tuple[Any, ...], bool]:
        """The key for NumPy, which refuses the indices out of range that CuPy would wrap around."""
        parts = key if isinstance(key, tuple) else (key,)
        arrays = [part for part in parts if isinstance(part, ndarray)]
        if any(isinstance(part, np.ndarray | list) for part in parts):
            raise TypeError("a host index into a device array hides a transfer")
        if any(part.dtype == bool for part in arrays):
            self._allocation.state.synchronize()  # the size of the result depends on the data
        parts = tuple(unwrapped(part) if isinstance(part, ndarray) else part for part in parts)
        has_dots = any(part is Ellipsis for part in parts)
        return parts if has_dots else (*parts, ...), bool(arrays)  # dots keep a 0-d result an array


def unwrapped(operand: Any) -> Any:
    """What NumPy may compute with: a device array's data, or a number."""
    if isinstance(operand, ndarray):
        allocation = operand._allocation
        if allocation.device != allocation.state.current:
            raise DeviceFault(f"an array of GPU {allocation.device} is used on another")
        return operand._data
    if isinstance(operand, int | float | np.number | np.bool_):
        return operand
    raise TypeError(f"unsupported operand {type(operand)}: host and device arrays do not mix")


def allocate(state: State, data: Any) -> ndarray:
    """Take ownership of `data`. Unlike NumPy's, CuPy's results are always in C order."""
    data = np.asarray(data, order="C")
    if data.dtype.kind not in "biuf":
        raise TypeError(f"unsupported dtype {data.dtype}")
    return ndarray(data, Allocation(state, data.nbytes))


def compute(function: Callable[..., Any], *operands: Any, **keywords: Any) -> ndarray:
    """One launch. As on a device, division by zero and the like pass in silence."""
    data = list(map(unwrapped, operands))
    states = [operand._allocation.state for operand in operands if isinstance(operand, ndarray)]
    if not states:
        raise TypeError("this function needs a device array")
    states[0].counts["launches"] += 1
    with np.errstate(all="ignore"):
        return allocate(states[0], function(*data, **keywords))


def download(a: ndarray) -> np.ndarray:
    state = a._allocation.state
    state.synchronize()
    state.counts["bytes_to_host"] += a._data.nbytes
    return unwrapped(a).copy()


def where(condition: ndarray, x: Any, y: Any) -> ndarray:
    if not isinstance(condition, ndarray):
        raise TypeError("the condition must be a device array")
    return compute(np.where, condition, x, y)


def stack(tup: Any, axis: int = 0) -> ndarray:
    if not all(isinstance(part, ndarray) for part in tup):
        raise TypeError("only device arrays can be stacked")
    return compute(lambda *parts: np.stack(parts, axis), *tup)
