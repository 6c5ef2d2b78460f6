"""The two host backends: `numpy` runs each kernel's array form, `native` its compiled text."""

from __future__ import annotations

import contextlib
import ctypes
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cpu_fallback.cache import processor_features
from cpu_fallback.compiler import GET_A_COMPILER, CompileError, Compiler, Unavailable
from cpu_fallback.prefetch import Prefetcher

_PROBE = """
extern "C" int threads() {
  int count = 0;
  #pragma omp parallel reduction(+ : count)
  count += 1;
  return count;
}
"""
# NumPy's C interface keeps an array's data pointer right after the object header. Reading it there
# is ten times faster than `array.ctypes.data`, which would be most of a small launch.
_DATA, _pointer_at = object.__basicsize__, ctypes.c_void_p.from_address


class NumpyBackend:
    """Array code alone. It needs no compiler, and is the reference for the other backends."""

    name = "numpy"
    description = "array code on the CPU"
    xp: Any = np
    chunk = 1 << 16  # stays in the cache
    teams, speed = 16, 1.0

    def run(self, kernel: Any, count: int, *arguments: Any, **constants: int) -> None:
        kernel.check(arguments, np.ndarray)
        if count:
            kernel.on_arrays(count, arguments, constants)

    def to_device(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array)

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def synchronize(self) -> None:
        """Host work is done when its call returns."""

    def release(self) -> None:
        """NumPy keeps no pool."""

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()


class NativeBackend(NumpyBackend):
    """The CUDA kernels' own text, compiled for this CPU, with OpenMP if the compiler has it."""

    name = "native"

    def __init__(self) -> None:
        self._compiler = Compiler()
        with _brief_spinning():
            self._flags, self.threads = _best_flags(self._compiler)
        self.prefetcher = Prefetcher(self._library, self._is_built, self.threads - 1)
        self._functions: dict[tuple[Any, ...], Any] = {}
        self._libraries: Any = None
        threads = f"{self.threads} thread" + "s" * (self.threads > 1)
        without = "" if "-fopenmp" in self._flags else " (it has no OpenMP)"
        self.description = f"kernels compiled by {self._compiler.name}, {threads}{without}"
        if hasattr(os, "register_at_fork"):  # GNU OpenMP hangs in the child of a fork
            os.register_at_fork(after_in_child=lambda: setattr(self, "threads", 1))

    def run(self, kernel: Any, count: int, *arguments: Any, **constants: int) -> None:
        kernel.check(arguments, np.ndarray)
        if count == 0:
            return
        key = (kernel, *constants.items())
        function = self._functions.get(key) or self._load(key, kernel, constants)
        raw = [_pointer_at(id(a) + _DATA) if isinstance(a, np.ndarray) else a for a in arguments]
        grain = max(kernel.grain // (constants.get("N", 0) // 5 + 1), 2)  # N nodes make more work
        function(count, max(grain // 2, count // 32), self.threads > 1 and count > grain, *raw)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Hold BLAS to one thread: its idle threads spin on the cores that the kernels need."""
        if self._libraries is None:
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas")
        with self._libraries.limit(limits=1):
            yield

    def release(self) -> None:
        self.prefetcher.stop()

    def _library(self, kernel: Any, constants: Mapping[str, int]) -> ctypes.CDLL:
        return self._compiler.load(kernel.source(constants), self._flags, kernel.name)

    def _is_built(self, kernel: Any, constants: Mapping[str, int]) -> bool:
        return self._compiler.has(kernel.source(constants), self._flags, kernel.name)

    def _load(self, key: tuple[Any, ...], kernel: Any, constants: dict[str, int]) -> Any:
        self.prefetcher.need(kernel, constants)
        function = self._functions[key] = getattr(self._library(kernel, constants), kernel.entry)
        function.restype = None
        function.argtypes = [ctypes.c_longlong, ctypes.c_longlong, ctypes.c_int] + [
            ctypes.c_void_p if p.is_array else np.ctypeslib.as_ctypes_type(p.dtype)
            for p in kernel.parameters
        ]
        return function


@contextlib.contextmanager
def _brief_spinning() -> Iterator[None]:
    """GNU OpenMP reads this variable when it is loaded. By default its idle threads spin for
    milliseconds, and on a busy machine they take the core from the thread that they wait for."""
    is_unset = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & set(os.environ)
    if is_unset:
        os.environ["GOMP_SPINCOUNT"] = "3000"
    try:
        yield
    finally:
        if is_unset:
            del os.environ["GOMP_SPINCOUNT"]


def _best_flags(compiler: Compiler) -> tuple[list[str], int]:
    """The fastest flags that this compiler takes, and the number of threads they give."""
    # Code for this very CPU may be cached only if the cache key can tell CPUs apart.
    tunings = [["-march=native"], []] if processor_features() else [[]]
    for flags in (["-O3", *omp, *tuning] for omp in (["-fopenmp"], []) for tuning in tunings):
        try:
            return flags, compiler.load(_PROBE, flags, "probe").threads()
        except (CompileError, OSError) as error:
            failure = str(error).splitlines()[0]
    raise Unavailable(f"{compiler.name} builds no C++17 library ({failure}); {GET_A_COMPILER}")
