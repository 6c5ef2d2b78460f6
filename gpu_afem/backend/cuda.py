"""The CuPy backend: device arrays, and kernels launched through `cupy.RawModule`."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import logging
import os
import re
import shutil
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cpu_fallback import Unavailable
from cpu_fallback.prefetch import Job, Prefetcher
from gpu_afem.backend.host import thread_count
from gpu_afem.backend.kernel import THREADS_PER_BLOCK, Kernel
from gpu_afem.backend.protocol import Array
from gpu_afem.backend.usual_operations import usual_operations

NVRTC_OPTIONS = ("--std=c++17",)
_INSTALL = 'in the checkout, run: pip install ".[cuda12]" (or cuda13, to match the driver)'
_NO_DRIVER = "no NVIDIA driver answers; install or update it until `nvidia-smi` lists a GPU"

_log = logging.getLogger("gpu_afem.compile")


class _Loaded(NamedTuple):
    launch: Callable[..., None]
    casts: list[tuple[int, Any]]  # CuPy would pass every Python int as 64 bits
    most_blocks: int


class CupyBackend:
    """Runs on GPU number `device`, or on CuPy's current one."""

    name = "cupy"
    chunk = 1 << 24
    speed = 10.0  # modest, for the sake of cards that are slow in float64
    instances: ClassVar[weakref.WeakSet[CupyBackend]] = weakref.WeakSet()

    def __init__(self, device: int | None = None) -> None:
        self.xp = cupy = _import_cupy()
        try:
            count = cupy.cuda.runtime.getDeviceCount()
        except RuntimeError as error:
            raise Unavailable(f"{_NO_DRIVER} ({error})") from None
        if (device or 0) >= count:
            raise Unavailable(f"there is no GPU number {device or 0}; this machine shows {count}")
        self.device = cupy.cuda.Device(device)
        self._functions: dict[tuple[Any, ...], _Loaded] = {}
        self._counters: dict[tuple[int, int], Array] = {}
        try:
            with self.active():  # NVRTC, cuBLAS and cuSOLVER are loaded on first use
                matrix = cupy.asarray(np.eye(2))
                float((cupy.linalg.inv(matrix) @ matrix).sum())
        except MemoryError:
            raise Unavailable("the GPU has no free memory; see `nvidia-smi`") from None
        except Exception as error:  # CuPy's `CompileException` has no narrower base
            cause = " ".join(str(error).split())[:200]
            raise Unavailable(f"the CUDA libraries do not work ({cause}); {_INSTALL}") from None
        self._properties = cupy.cuda.runtime.getDeviceProperties(self.device.id)
        self.teams = 64 * self._properties["multiProcessorCount"]
        self.description = f"GPU {self.device.id}, {self._properties['name'].decode()}"
        self.prefetcher = Prefetcher(
            self._function, self._is_built, thread_count() - 1, self._chores
        )
        self.instances.add(self)

    def run(self, kernel: Kernel, count: int, *arguments: Any, **constants: int) -> None:
        kernel.check(arguments, self.xp.ndarray)
        if count == 0:  # CUDA refuses an empty grid
            return
        key = (kernel, *constants.items())
        launch, casts, most = self._functions.get(key) or self._load(key, kernel, constants)
        typed = [int(count), *arguments]
        if kernel.scope == "Device":
            typed.append(self._counter())
        for place, cast in casts:
            typed[place] = cast(typed[place])
        blocks, threads = kernel.shape(count, constants)
        if kernel.scope == "Team" and kernel.has_barriers(constants):
            threads = min(threads, self._properties["maxThreadsPerBlock"])
        launch((min(blocks, most),), (threads,), tuple(typed))

    def _counter(self) -> Array:
        """For the barriers of a whole device. Launches that may overlap must not share one."""
        key = threading.get_ident(), self.xp.cuda.get_current_stream().ptr
        if (counter := self._counters.get(key)) is None:
            counter = self._counters[key] = self.xp.zeros(1, dtype=np.int32)
        return counter

    def _function(self, kernel: Kernel, constants: Mapping[str, int]) -> Any:
        """The function within a RawKernel takes a launch without looking up the module again."""
        _log.info("compiling kernel %s, unless CuPy has it cached", kernel.name)
        with self._selected():
            module = self.xp.RawModule(code=kernel.source(constants), options=NVRTC_OPTIONS)
            function = module.get_function(kernel.entry).kernel
        if self.prefetcher.helpers and not self._is_built(kernel, constants):
            with contextlib.suppress(OSError):
                (note := self._note(kernel, constants)).parent.mkdir(parents=True, exist_ok=True)
                note.touch()
        return function

    def _is_built(self, kernel: Kernel, constants: Mapping[str, int]) -> bool:
        return os.path.exists(self._note(kernel, constants))

    def _note(self, kernel: Kernel, constants: Mapping[str, int]) -> Path:
        """CuPy does not tell what its cache has, so an empty file in there says so."""
        folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
        key = repr((kernel.source(constants), self.xp.__version__, self._properties["name"]))
        return Path(folder, "gpu-afem", hashlib.sha256(key.encode()).hexdigest()[:24])

    def _chores(self) -> dict[str, list[Job]]:
        def on_the_device(operation: Job) -> None:
            with self._selected():
                operation()
                self.synchronize()  # before the operands return to another stream's pool

        usual = usual_operations(self.xp).items()
        return {name: [functools.partial(on_the_device, o) for o in own] for name, own in usual}

    def _load(self, key: tuple[Any, ...], kernel: Kernel, constants: dict[str, int]) -> _Loaded:
        self.prefetcher.need(kernel, constants)
        launch, most = self._function(kernel, constants), 2**31 - 1
        if kernel.scope == "Device":  # its blocks wait for each other, so all must run at once
            occupancy = self.xp.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
            most = occupancy(launch.ptr, THREADS_PER_BLOCK, 0)
            most *= self._properties["multiProcessorCount"]
            launch = functools.partial(launch, enable_cooperative_groups=True)
        numbers = [(k, p) for k, p in enumerate(kernel.parameters, 1) if not p.is_array]
        casts = [(k, p.dtype.type) for k, p in numbers if p.dtype == np.int32]
        self._functions[key] = _Loaded(launch, casts, most)
        return self._functions[key]

    def to_device(self, array: np.ndarray) -> Array:
        """`cupy.asarray` would first copy the array into pinned memory, which is slow to get, and
        which it keeps."""
        array = np.ascontiguousarray(array)
        (copy := self.xp.empty(array.shape, array.dtype)).set(array)
        return copy

    def to_host(self, array: Array) -> np.ndarray:
        with self.active():
            return self.xp.asnumpy(array)

    def synchronize(self) -> None:
        self.device.synchronize()

    def release(self) -> None:
        self.prefetcher.stop()
        self._counters.clear()
        with self.active():
            self.xp.get_default_memory_pool().free_all_blocks()
            self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def _selected(self) -> contextlib.AbstractContextManager[Any]:
        """Selecting a GPU makes a context on it. So the thread's GPU is selected again afterwards
        only if it has one already."""
        if not self.xp.cuda.driver.ctxGetCurrent():
            self.device.use()
        return self.xp.cuda.Device(self.device.id)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        try:
            with self._selected(), _plain_reductions(self.xp):
                yield
        except RuntimeError as error:  # memory that CuPy's pools do not hand out
            if re.search("ALLOC_FAILED|OUT_OF_MEMORY|cudaErrorMemoryAllocation", str(error)):
                raise MemoryError(str(error)) from error
            raise


@contextlib.contextmanager
def _plain_reductions(cupy: Any) -> Iterator[None]:
    """CuPy would compile some reductions with CUB's headers, which takes seconds for each. Sums and
    extremes of whole arrays keep the CUB code that comes compiled."""
    before = cupy._core.get_reduction_accelerators()
    cupy._core.set_reduction_accelerators([])
    try:
        yield
    finally:
        cupy._core.set_reduction_accelerators(before)


def may_have_gpu() -> bool:
    """Without loading CuPy, which takes most of a second."""
    return "cupy" in sys.modules or (bool(importlib.util.find_spec("cupy")) and _driver_may_exist())


def gpu_count() -> int:
    """How many GPUs this process sees. None of them is opened."""
    try:
        return _import_cupy().cuda.runtime.getDeviceCount()
    except RuntimeError:  # `Unavailable` is one too
        return 0


def _import_cupy() -> Any:
    if not may_have_gpu():
        is_installed = importlib.util.find_spec("cupy") is not None
        raise Unavailable(_NO_DRIVER if is_installed else f"CuPy is not installed; {_INSTALL}")
    try:
        import cupy
    except ImportError as error:
        raise Unavailable(f"CuPy does not load ({error}); {_INSTALL}") from None
    return cupy


def _driver_may_exist() -> bool:
    devices = ("/dev/nvidiactl", "/dev/dxg")  # Linux, and Linux under Windows
    return (
        sys.platform != "linux"
        or any(Path(device).exists() for device in devices)
        or shutil.which("nvidia-smi") is not None
    )
