"""The emulated `cupy` module."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from cpu_fallback import prefetch
from cpu_fallback.device import array
from cpu_fallback.device.array import allocate, compute, ndarray
from cpu_fallback.device.launch import (
    BLOCKS_AT_ONCE,
    LARGEST_TEAM,
    MULTIPROCESSORS,
    POISON,
    RawKernel,
)
from cpu_fallback.device.sparse import sparse_modules
from cpu_fallback.device.state import State


class EmulatedGPU(State):
    """`devices` GPUs with one set of counters. `scrutiny` repeats every launch to find races."""

    def __init__(
        self, memory_limit: float = float("inf"), devices: int = 1, scrutiny: bool = False
    ) -> None:
        super().__init__(memory_limit)
        self.cupy = SimpleNamespace(**_arrays(self), **_runtime(self, devices, scrutiny))

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Within this, `import cupy` finds the emulation, and so do the sparse modules of cupyx."""
        modules: dict[str, Any] = sys.modules
        own = {"cupy": self.cupy, **sparse_modules(self.cupy)}
        real = {name: modules[name] for name in own if name in modules}
        modules.update(own)
        helpers, prefetch.MOST_HELPERS = prefetch.MOST_HELPERS, 0  # their launches would be counted
        try:
            yield
        finally:
            prefetch.MOST_HELPERS = helpers
            for name in own:
                del modules[name]
            modules.update(real)


def _arrays(state: State) -> dict[str, Any]:
    def empty(shape: Any, dtype: Any = float) -> ndarray:
        data = np.empty(shape, dtype)
        data.reshape(-1).view(np.uint8).fill(1 if data.dtype == bool else POISON)
        return allocate(state, data)

    def zeros(shape: Any, dtype: Any = float) -> ndarray:
        state.counts["launches"] += 1
        return allocate(state, np.zeros(shape, dtype))

    def ones(shape: Any, dtype: Any = float) -> ndarray:
        state.counts["launches"] += 1
        return allocate(state, np.ones(shape, dtype))

    def asarray(a: Any) -> ndarray:
        if isinstance(a, ndarray):
            return a
        data = np.array(a)
        state.counts["bytes_to_device"] += data.nbytes
        return allocate(state, data)

    def ascontiguousarray(a: ndarray) -> ndarray:
        if not isinstance(a, ndarray):
            raise TypeError("this function needs a device array")
        return a if a.flags.c_contiguous else a.copy()

    def asnumpy(a: ndarray) -> np.ndarray:
        return array.download(a)

    def inv(a: ndarray) -> ndarray:
        try:
            return compute(np.linalg.inv, a)
        except np.linalg.LinAlgError:  # CuPy does not wait for the device to find out
            return a * np.nan

    def elementwise(name: str) -> Any:
        return lambda *operands: compute(getattr(np, name), *operands)

    def full(shape: Any, fill_value: float, dtype: Any = None) -> ndarray:
        state.counts["launches"] += 1
        return allocate(state, np.full(shape, fill_value, dtype))

    def arange(start: int, stop: int | None = None, dtype: Any = None) -> ndarray:
        state.counts["launches"] += 1
        return allocate(state, np.arange(start, stop, dtype=dtype))

    def concatenate(tup: Any) -> ndarray:
        return compute(lambda *parts: np.concatenate(parts), *tup)

    def cumsum(a: ndarray, out: ndarray | None = None) -> ndarray:
        if out is None:
            return compute(np.cumsum, a)
        out[...] = compute(np.cumsum, a)
        return out

    def argsort(a: ndarray, axis: int = -1, kind: str | None = None) -> ndarray:
        return compute(np.argsort, a, axis=axis, kind="stable")

    def searchsorted(a: ndarray, v: ndarray, side: str = "left") -> ndarray:
        return compute(np.searchsorted, a, v, side=side)

    def flatnonzero(a: ndarray) -> ndarray:
        state.synchronize()  # the size of the result depends on the data
        return compute(np.flatnonzero, a)

    functions: tuple[Any, ...] = (
        empty,
        zeros,
        ones,
        full,
        arange,
        asarray,
        ascontiguousarray,
        asnumpy,
    )
    functions += concatenate, cumsum, argsort, searchsorted, flatnonzero, array.where, array.stack
    named = {function.__name__: function for function in functions}
    named |= {name: elementwise(name) for name in ("abs", *array.UFUNCS)}
    return {"ndarray": ndarray, "linalg": SimpleNamespace(inv=inv), **named}


def _runtime(state: State, devices: int, scrutiny: bool) -> dict[str, Any]:
    class RawModule:
        def __init__(self, code: str, *, options: tuple[str, ...] = ()) -> None:
            if not isinstance(options, tuple):
                raise TypeError("options must be a tuple")
            self._code = code

        def get_function(self, name: str) -> RawKernel:
            return RawKernel(state, self._code, name, scrutiny)

    class Device:
        def __init__(self, device: int | None = None) -> None:
            self.id = state.current if device is None else device
            self._outer: list[int] = []

        def __eq__(self, other: Any) -> bool:
            return type(other) is Device and other.id == self.id

        def __enter__(self) -> Device:
            self._outer.append(state.current)
            self.use()
            return self

        def __exit__(self, *_: Any) -> None:
            Device(self._outer.pop()).use()

        def use(self) -> None:
            state.current = self.id
            state.contexts.add(self.id)

        def synchronize(self) -> None:
            state.synchronize()

    def getDeviceCount() -> int:
        if devices == 0:
            raise RuntimeError("cudaErrorNoDevice")
        return devices

    def getDeviceProperties(device: int) -> dict[str, Any]:
        sizes = {"multiProcessorCount": MULTIPROCESSORS, "maxThreadsPerBlock": LARGEST_TEAM}
        return {"name": b"emulated on the CPU", **sizes}

    state.device_type = Device
    runtime = SimpleNamespace(
        getDeviceCount=getDeviceCount, getDeviceProperties=getDeviceProperties
    )
    driver = SimpleNamespace(
        ctxGetCurrent=lambda: int(state.current in state.contexts),
        occupancyMaxActiveBlocksPerMultiprocessor=lambda *_: BLOCKS_AT_ONCE,
    )
    pool = SimpleNamespace(free_all_blocks=lambda: setattr(state, "pooled", 0))
    return {
        "RawModule": RawModule,
        "_core": SimpleNamespace(get_reduction_accelerators=list, set_reduction_accelerators=list),
        "cuda": SimpleNamespace(
            Device=Device,
            alloc_pinned_memory=bytearray,
            runtime=runtime,
            driver=driver,
            get_current_stream=lambda: SimpleNamespace(ptr=0),
        ),
        "get_default_memory_pool": lambda: pool,
        "get_default_pinned_memory_pool": lambda: SimpleNamespace(free_all_blocks=lambda: None),
    }
