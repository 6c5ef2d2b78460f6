"""The serial steps of the longest thread of a launch, counted by running it on the host.

A step is one pass through the body of a loop, inner loops included. A loop that is wholly unrolled
is straight code on a GPU, whose operations overlap, so its passes are no steps. A second count has
them too, and is about that of the multiplications. At a barrier, a thread takes on the counts of
the slowest thread of its block. The kernel's CUDA branch is compiled with counters in its loops.
"""

import functools
import re
from typing import NamedTuple

import numpy as np

from cpu_fallback.compiler import Compiler
from cpu_fallback.device import launch
from cpu_fallback.device.fibers import MOST_THREADS, scheduler

_COUNTING = """
typedef long long Counts __attribute__((vector_size(16)));  // the steps, and all passes
static Counts counts_so_far, counts_at_barrier[2], longest_counts;
static bool barrier_turns[MOST_THREADS];
static constexpr bool count_pass(bool is_step) {
  if (!__builtin_is_constant_evaluated()) counts_so_far += Counts{is_step, 1};
  return false;
}
static void raise_to_mine(Counts& most) { most = counts_so_far > most ? counts_so_far : most; }
// Two records take turns, since a thread reaches the next barrier before others leave this one.
static void counted_barrier() {
  Counts& slowest = counts_at_barrier[barrier_turns[threadIdx.x] ^= true];
  raise_to_mine(slowest);
  wait_as(1);
  counts_so_far = slowest;
}
#define __syncthreads counted_barrier
#define __nanosleep(time) break  // each block runs alone, so it must not wait for the others
#define COUNTED_FOR(is_step, ...) for (__VA_ARGS__) if (count_pass(is_step)) {} else
#define COUNTED_WHILE(...) while ((__VA_ARGS__) && !count_pass(true))
""".replace("MOST_THREADS", str(MOST_THREADS))
_BLOCKS = """
static void counted_thread(void** arguments) {
  counts_so_far = Counts{};
  run_thread(arguments);
  raise_to_mine(longest_counts);
}
using InTurns = int(const long long*, long long, unsigned, int, void(long long, unsigned),
                    void(void**), void**);
extern "C" void longest(unsigned size, InTurns* in_turns, void** arguments, long long* out) {
  long long threads[size];
  longest_counts = Counts{};
  for (long long block = 0; block < gridDim.x; ++block) {
    counts_at_barrier[0] = counts_at_barrier[1] = Counts{};
    for (unsigned k = 0; k < size; ++k) threads[k] = block * size + k, barrier_turns[k] = false;
    if (!in_turns) for (auto k : threads) select_thread(k, size), counted_thread(arguments);
    else in_turns(threads, size, size, size, select_thread, counted_thread, arguments);
  }
  out[0] = longest_counts[0], out[1] = longest_counts[1];
}
"""


class Length(NamedTuple):
    steps: int
    passes: int  # with those of unrolled loops


@functools.cache
def _compiled(kernel, *constants):
    source = kernel.source(dict(constants))
    source = re.sub(r"\bUNROLL for \(", "COUNTED_FOR(false, ", source)
    source = re.sub(r"\bUNROLL\w*_IF(\([^()]*\)) for \(", r"COUNTED_FOR(!\1, ", source)
    source = re.sub(r"\bfor \(", "COUNTED_FOR(true, ", source)
    source = re.sub(r"\bwhile \(", "COUNTED_WHILE(", source)
    text = launch.host_text(_COUNTING + source, kernel.entry) + _BLOCKS
    return Compiler().load(text, ("-O2",), f"counted-{kernel.name}")


def longest_thread(kernel, count, arguments, constants, shape=None):
    """For a launch with NumPy's arrays, which stay as they are, and with (blocks, threads)."""
    library = _compiled(kernel, *constants.items())
    blocks, size = shape or kernel.shape(count, constants)
    values, arrays = [np.array(count, np.int64)], []
    for parameter, value in zip(kernel.parameters, arguments, strict=True):
        if parameter.is_array:
            is_safe = parameter.declaration.startswith("In<") and value.ctypes.data % 16 == 0
            arrays.append(value if is_safe else value.copy())
            values.append(np.array(arrays[-1].ctypes.data))
        else:
            values.append(np.array(value, parameter.dtype))
    arrivals = np.zeros(1, np.int32)
    values += [np.array(arrivals.ctypes.data)] * (kernel.scope == "Device")
    pointers = np.array([value.ctypes.data for value in values])
    library.prepare(blocks, scheduler().wait_as)
    in_turns = scheduler().run_in_turns if kernel.has_barriers(constants) else None
    library.longest(size, in_turns, pointers.ctypes, (counts := np.zeros(2, np.int64)).ctypes)
    return Length(*counts.tolist())
