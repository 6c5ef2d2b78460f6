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
from cpu_fallback.launcher import Launcher, shortcut_in, shortcut_source
from cpu_fallback.pool import Pool, pool_source
from cpu_fallback.prefetch import Prefetcher

_PROBE = """
extern "C" int threads() {
  int count = 0;
  #pragma omp parallel reduction(+ : count)
  count += 1;
  return count;
}
"""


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
            self._flags, runtime = _best_flags(self._compiler)
        self.threads = runtime.threads()
        self.prefetcher = Prefetcher(self._library, self._is_built, self.threads - 1)
        self._launchers: dict[tuple[Any, ...], Launcher] = {}
        self._libraries: Any = None
        self._pool, self._shortcut = Pool(runtime), shortcut_in(runtime)
        threads = f"{self.threads} thread" + "s" * (self.threads > 1)
        without = "" if "-fopenmp" in self._flags else " (it has no OpenMP)"
        self.description = f"kernels compiled by {self._compiler.name}, {threads}{without}"
        if hasattr(os, "register_at_fork"):  # GNU OpenMP hangs in the child of a fork
            os.register_at_fork(after_in_child=lambda: setattr(self, "threads", 1))

    def run(self, kernel: Any, count: int, *arguments: Any, **constants: int) -> None:
        if count == 0:
            kernel.check(arguments, np.ndarray)
            return
        key = (kernel, *constants.items())
        launcher = self._launchers.get(key) or self._load(key, kernel, constants)
        launcher.launch(count, arguments, self.threads)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Hold BLAS to one thread: its idle threads spin on the cores that the kernels need."""
        if self._libraries is None:
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        before = [(library, library.num_threads) for library in self._libraries]
        try:
            for library in self._libraries:
                library.set_num_threads(1)
            with self._pool.active():
                yield
        finally:
            for library, threads in before:
                library.set_num_threads(threads)

    def release(self) -> None:
        self.prefetcher.stop()
        self._pool.release()

    def _library(self, kernel: Any, constants: Mapping[str, int]) -> ctypes.CDLL:
        return self._compiler.load(kernel.source(constants), self._flags, kernel.name)

    def _is_built(self, kernel: Any, constants: Mapping[str, int]) -> bool:
        return self._compiler.has(kernel.source(constants), self._flags, kernel.name)

    def _load(self, key: tuple[Any, ...], kernel: Any, constants: dict[str, int]) -> Any:
        self.prefetcher.need(kernel, constants)
        entry = getattr(self._library(kernel, constants), kernel.entry)
        self._launchers[key] = Launcher(kernel, constants, entry, self._shortcut)
        return self._launchers[key]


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


def _best_flags(compiler: Compiler) -> tuple[list[str], ctypes.CDLL]:
    """The fastest flags that this compiler takes, and the library of what all kernels share."""
    source = _PROBE + pool_source() + shortcut_source()
    # Code for this very CPU may be cached only if the cache key can tell CPUs apart.
    tunings = [["-march=native"], []] if processor_features() else [[]]
    for flags in (["-O3", *omp, *tuning] for omp in (["-fopenmp"], []) for tuning in tunings):
        try:
            return flags, compiler.load(source, flags, "runtime")
        except (CompileError, OSError) as error:
            failure = str(error).splitlines()[0]
    raise Unavailable(f"{compiler.name} builds no C++17 library ({failure}); {GET_A_COMPILER}")
