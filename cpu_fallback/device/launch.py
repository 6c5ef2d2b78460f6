"""The emulated `cupy.RawModule`: CUDA text, compiled for the host and run thread by thread.

A kernel works on private copies of its arguments, between guard bands. Threads run in shuffled
order; those of a kernel with barriers take turns between them. Under scrutiny each
launch is repeated to expose races.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from cpu_fallback.compiler import Compiler
from cpu_fallback.device.array import ndarray, unwrapped
from cpu_fallback.device.fibers import scheduler
from cpu_fallback.device.state import DeviceFault, State

MULTIPROCESSORS, BLOCKS_AT_ONCE = 2, 1  # the latter on each of them
LARGEST_TEAM = 32  # threads. Each costs time at every barrier, and no result may depend on them
POISON = 0xFF  # NaN as a float, -1 as an integer
# Most of the emulator's time is compilation, so it optimises little. Nor does it link the C
# library or the sanitizers', which the process has already: that would take a third of the time.
_UNLINKED = ["-nostdlib"] * (sys.platform == "linux")
_PLAIN = ("-Og", *_UNLINKED)
_SANITIZED = ("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", *_UNLINKED)

_CUDA = """
#define __CUDACC__
#define __global__
#define __launch_bounds__(threads)
#define __device__
#define __forceinline__ inline
#define __ffs __builtin_ffs
#define __shared__ static
static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
static void (*wait_as)(int);
static inline void __syncthreads() { wait_as(1); }
static inline void __nanosleep(unsigned) { wait_as(0); }
static inline void __threadfence() {}
static inline unsigned atomicAdd(unsigned* sum, unsigned term) { return (*sum += term) - term; }
extern "C" { double sqrt(double); double cbrt(double); double fabs(double); }
"""
# The compiler itself reports the signature: a NumPy type code for each argument, after
# "v" for a value, "r" for a pointer to const, or "w" for another pointer.
_DRIVER = """
template <class T> constexpr char code = '?';
template <> constexpr char code<double> = 'd';
template <> constexpr char code<int> = 'i';
template <> constexpr char code<long long> = 'q';
template <> constexpr char code<bool> = '?';
template <class T> struct Kind { char access = 'v', type = code<T>; };
template <class T> struct Kind<const T*> { char access = 'r', type = code<T>; };
template <class T> struct Kind<T*> { char access = 'w', type = code<T>; };
template <class... A> static void describe(void (*)(A...), char* out) {
  ((*out++ = Kind<A>().access, *out++ = Kind<A>().type), ...);
}
template <class... A> static void call(void (*kernel)(A...), void** next) {
  struct InOrder { InOrder(void (*f)(A...), A... values) { f(values...); } };
  InOrder{kernel, *static_cast<A*>(*next++)...};
}
extern "C" void signature(char* out) { describe(KERNEL_NAME, out); }
extern "C" void prepare(unsigned blocks, void (*wait)(int)) { gridDim.x = blocks, wait_as = wait; }
extern "C" void select_thread(long long thread, unsigned block) {
  blockDim.x = block, blockIdx.x = thread / block, threadIdx.x = thread % block;
}
extern "C" void run_thread(void** arguments) { call(KERNEL_NAME, arguments); }
extern "C" void run(const long long* threads, long long count, unsigned block, void** arguments) {
  for (long long k = 0; k < count; ++k) select_thread(threads[k], block), run_thread(arguments);
}
"""


def is_sanitized() -> bool:
    """Whether this process was started with AddressSanitizer. Kernels are then built for it and
    for UBSan, whose library must be preloaded too."""
    return "libasan" in os.environ.get("LD_PRELOAD", "")


def host_text(code: str, name: str) -> str:
    """CUDA text, with what the host needs to run the threads of one of its kernels."""
    return _CUDA + code + _DRIVER.replace("KERNEL_NAME", name)


@functools.cache
def _compiled(code: str, name: str) -> tuple[Any, list[tuple[str, np.dtype]]]:
    flags = _SANITIZED if is_sanitized() else _PLAIN
    library = Compiler().load(host_text(code, name), flags, f"emulated-{name}")
    text = ctypes.create_string_buffer(1024)
    library.signature(text)
    kinds = text.value.decode()
    library.run.argtypes = [ctypes.c_void_p, ctypes.c_longlong, ctypes.c_uint, ctypes.c_void_p]
    library.prepare.argtypes = [ctypes.c_uint, ctypes.c_void_p]
    return library, list(zip(kinds[::2], map(np.dtype, kinds[1::2]), strict=True))


class RawKernel:
    """It stands for CuPy's `RawKernel`, and for the function within that."""

    ptr = 0

    def __init__(self, state: State, code: str, name: str, scrutiny: bool) -> None:
        self._state, self._name, self._scrutiny = state, name, scrutiny
        self._library, self._signature = _compiled(code, name)
        self._has_barriers = "#define TEAMWORK" in code
        self._random = np.random.default_rng(0)
        self._guard = 0 if is_sanitized() else 256  # the sanitizer has better ones of its own
        self._blocks = self._together = 1

    @property
    def kernel(self) -> RawKernel:
        return self

    def __call__(
        self, grid: tuple[int], block: tuple[int], args: Sequence[Any],
        enable_cooperative_groups: bool = False,
    ) -> None:  # fmt: skip
        [blocks], [size] = grid, block
        most = MULTIPROCESSORS * BLOCKS_AT_ONCE if enable_cooperative_groups else 2**31 - 1
        if not (0 < blocks <= most and 0 < size <= 1024):
            raise self._fault(f"is launched with the invalid shape {grid}, {block}")
        data = self._checked(args)
        self._state.counts["launches"] += 1
        self._state.pending += self._state.durations.get(self._name, 0.0)
        # A row of `threads` has those that can wait for each other.
        self._blocks = blocks
        self._together = blocks * size if enable_cooperative_groups else size**self._has_barriers
        threads = self._random.permutation(np.arange(blocks * size).reshape(-1, self._together))
        if self._together > 1:
            threads = self._random.permuted(threads, axis=1)
        results = self._execute(threads, size, data)
        if self._scrutiny:
            self._seek_races(threads, size, data, results)
        for k, result in results.items():
            data[k].reshape(-1)[:] = result

    def _checked(self, args: Sequence[Any]) -> list[np.ndarray]:
        """CuPy passes the bytes of whatever it is given, with Python numbers as 64 bits."""
        if len(args) != len(self._signature):
            raise self._fault(f"takes {len(self._signature)} arguments, not {len(args)}")
        data = [np.asarray(unwrapped(arg)) for arg in args]
        for k, (access, dtype) in enumerate(self._signature):
            if isinstance(args[k], ndarray) == (access == "v") or data[k].dtype != dtype:
                wanted = f"{dtype} {'value' if access == 'v' else 'array'}"
                raise self._fault(f"takes a {wanted} as argument {k}, not {args[k]!r}")
            if not data[k].flags.c_contiguous:
                raise self._fault(f"gets a strided array as argument {k}")
        outputs = [k for k, (access, _) in enumerate(self._signature) if access == "w"]
        for k, other in itertools.product(outputs, range(len(data))):
            if k != other and np.may_share_memory(data[k], data[other]):
                raise self._fault(f"writes to argument {k}, which overlaps argument {other}")
        return data

    def _execute(
        self, threads: np.ndarray, block: int, data: list[np.ndarray]
    ) -> dict[int, np.ndarray]:
        """Run these threads in this order on copies of the data; the outputs, by argument."""
        guard, buffers, values = self._guard, {}, np.zeros(len(data), np.uint64)
        fence = np.full(guard, POISON, np.uint8)
        for k, ((access, _), array) in enumerate(zip(self._signature, data, strict=True)):
            if access == "v":
                values[k] = int.from_bytes(array.tobytes().ljust(8, b"\0"), sys.byteorder)
                continue
            shift = array.ctypes.data % 16  # a view stays as badly aligned as it is
            parts = np.zeros(shift, np.uint8), fence, array.reshape(-1).view(np.uint8), fence
            buffers[k] = np.concatenate(parts)[shift:]
            values[k] = buffers[k].ctypes.data + guard
        pointers = values.ctypes.data + 8 * np.arange(len(data))
        self._run(np.ascontiguousarray(threads), block, pointers.ctypes.data)
        results = {}
        for k, buffer in buffers.items():
            if self._signature[k][0] == "w":
                end = len(buffer) - guard
                if not buffer[:guard].tobytes() == buffer[end:].tobytes() == fence.tobytes():
                    raise self._fault(f"writes outside argument {k}")
                results[k] = buffer[guard:end].view(data[k].dtype)
        return results

    def _run(self, threads: np.ndarray, block: int, arguments: int) -> None:
        library, order = self._library, (threads.ctypes.data, threads.size, block)
        if not self._has_barriers:
            library.run(*order, arguments)
            return
        library.prepare(self._blocks, scheduler().wait_as)
        own = library.select_thread, library.run_thread, arguments
        if trouble := scheduler().run_in_turns(*order, self._together, *own):
            raise self._fault("hangs" if trouble < 0 else "has a barrier that some threads skip")

    def _seek_races(
        self,
        threads: np.ndarray,
        block: int,
        data: list[np.ndarray],
        results: dict[int, np.ndarray],
    ) -> None:
        """Any order must give the same bits. So must two halves that do not see each other's
        writes, which exposes an update such as `+= 1` that every serial order gets right."""

        def bits(array: np.ndarray) -> np.ndarray:
            return array.reshape(-1).view(f"u{array.itemsize}")

        ordered = np.sort(threads, axis=None).reshape(threads.shape)
        forward, backward, one, other = (
            self._execute(some, block, data)
            for some in (ordered, ordered[::-1, ::-1], threads[::2], threads[1::2])
        )
        for k, result in results.items():
            merged = np.where(bits(one[k]) != bits(data[k]), bits(one[k]), bits(other[k]))
            if any(
                (bits(result) != b).any() for b in (bits(forward[k]), bits(backward[k]), merged)
            ):
                raise self._fault(f"has a race on argument {k}")

    def _fault(self, what: str) -> DeviceFault:
        return DeviceFault(f"{self._name} {what}")
