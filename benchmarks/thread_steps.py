"""The serial steps of the longest thread of a launch, counted by running it on the host.

A step is one pass through the body of a loop, be it an inner or an unrolled one. So a product of
two 3 × 3 matrices takes 3 + 9 + 27 steps. At a barrier, a thread takes on the count of the slowest
thread of its block. The CUDA branch of the kernel is compiled with a counter in `for` and `while`.
"""

import ctypes
import functools

import numpy as np

from cpu_fallback.compiler import Compiler
from cpu_fallback.device import launch
from cpu_fallback.device.fibers import MOST_THREADS, scheduler

_COUNTING = """
static long long steps_so_far, steps_at_barrier[2], longest_so_far;
static bool barrier_turns[MOST_THREADS];
static constexpr bool count_step() {
  if (!__builtin_is_constant_evaluated()) ++steps_so_far;
  return false;
}
// Two counts take turns, since a thread reaches the next barrier before others leave this one.
static void counted_barrier() {
  long long& slowest = steps_at_barrier[barrier_turns[threadIdx.x] ^= true];
  if (steps_so_far > slowest) slowest = steps_so_far;
  wait_as(1);
  steps_so_far = slowest;
}
#define __syncthreads counted_barrier
#define __nanosleep(time) break  // each block runs alone, so it must not wait for the others
#define for(...) for (__VA_ARGS__) if (count_step()) {} else
#define while(...) while ((__VA_ARGS__) && !count_step())
""".replace("MOST_THREADS", str(MOST_THREADS))
_PLAIN_AGAIN = "\n#undef for\n#undef while\n"
_BLOCKS = """
static void counted_thread(void** arguments) {
  steps_so_far = 0;
  run_thread(arguments);
  if (steps_so_far > longest_so_far) longest_so_far = steps_so_far;
}
using InTurns = int(const long long*, long long, unsigned, int, void*, void*, void**);
extern "C" long long longest(unsigned size, InTurns* run_in_turns, void** arguments) {
  long long threads[size];
  longest_so_far = 0;
  for (long long block = 0; block < gridDim.x; ++block) {
    steps_at_barrier[0] = steps_at_barrier[1] = 0;
    for (unsigned k = 0; k < size; ++k) threads[k] = block * size + k;
    if (!run_in_turns) for (auto k : threads) select_thread(k, size), counted_thread(arguments);
    else run_in_turns(threads, size, size, size, (void*)select_thread, (void*)counted_thread, arguments);
  }
  return longest_so_far;
}
"""


@functools.cache
def _compiled(kernel, *constants):
    text = launch.host_text(_COUNTING + kernel.source(dict(constants)) + _PLAIN_AGAIN, kernel.entry)
    library = Compiler().load(text + _BLOCKS, ("-O1",), f"counted-{kernel.name}")
    library.longest.restype = ctypes.c_longlong
    return library


def longest_thread(kernel, count, arguments, constants, shape=None):
    """For a launch with NumPy's arrays, which stay as they are, and with (blocks, threads)."""
    library = _compiled(kernel, *constants.items())
    blocks, size = shape or kernel.shape(count, constants)
    values, arrays = [np.array(count, np.int64)], []
    for parameter, value in zip(kernel.parameters, arguments, strict=True):
        if parameter.is_array:
            is_misaligned = value.ctypes.data % 16 != 0
            arrays.append(value.copy() if parameter.is_output or is_misaligned else value)
            values.append(np.array(arrays[-1].ctypes.data))
        else:
            values.append(np.array(value, parameter.dtype))
    arrivals = np.zeros(1, np.int32)
    values += [np.array(arrivals.ctypes.data)] * (kernel.scope == "Device")
    pointers = np.array([value.ctypes.data for value in values])
    library.prepare(blocks, scheduler().wait_as)
    in_turns = scheduler().run_in_turns if kernel.has_barriers(constants) else None
    return library.longest(size, in_turns, pointers.ctypes)
