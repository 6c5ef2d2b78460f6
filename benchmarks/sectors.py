"""How much of the memory that a GPU fetches its threads use, from the addresses that they touch.

The CUDA branch of a kernel is compiled for the host with the thread sanitizer's hooks, which here
only record. The threads of a warp run one after the other. Their accesses are then replayed in
step: the first of all threads, then the second, and so on. Memory comes in sectors of 32 bytes,
into a cache that keeps the latest 256 of them. That is 8 KB, about a warp's share of an L1 cache.
Nothing is credited for what neighbouring warps share there, or in the L2 cache.
"""

import collections
import ctypes

import numpy as np

from cpu_fallback.compiler import Compiler
from cpu_fallback.device import launch
from cpu_fallback.device.fibers import scheduler

WARP, SECTOR, CACHED = 32, 32, 256
SAMPLES = 400  # warps of a launch

_HOOKS = """
extern "C" {
long long recorded[1 << 26], count;
const unsigned* thread;
static void note(void* address, long size) {
  if (thread && count + 3 <= 1 << 26)
    recorded[count++] = *thread, recorded[count++] = (long long)address, recorded[count++] = size;
}
void __tsan_init() {}
void __tsan_func_entry(void*) {}
void __tsan_func_exit() {}
void __tsan_read_range(void* address, long size) { note(address, size); }
void __tsan_write_range(void* address, long size) { note(address, size); }
""" + "".join(
    f"void __tsan_{kind}{size}(void* address) {{ note(address, {size}); }}\n"
    for kind in ("read", "write", "unaligned_read", "unaligned_write")
    for size in (1, 2, 4, 8, 16)
)
_WHO = 'extern "C" const unsigned* current_thread() { return &threadIdx.x; }'


def traced(kernel, count, arguments, constants):
    """For some warps: (thread, address, size) of each access to the kernel's arrays, in order."""
    hooks = Compiler().load(_HOOKS + "}", ("-O2",), "hooks")
    ctypes.CDLL(hooks._name, ctypes.RTLD_GLOBAL)
    # A block of the whole device runs alone here, so it must not wait for the others.
    source = kernel.source(constants).replace("& FLIP)) PAUSE", "& FLIP)) break")
    text = launch.host_text(source, kernel.entry) + _WHO
    library = Compiler().load(text, ("-O1", "-fsanitize=thread", "-nostdlib"), "traced")
    library.current_thread.restype = ctypes.c_void_p
    thread, length = (
        ctypes.c_void_p.in_dll(hooks, "thread"),
        ctypes.c_longlong.in_dll(hooks, "count"),
    )
    record = np.ctypeslib.as_array((ctypes.c_longlong * (1 << 26)).in_dll(hooks, "recorded"))

    values, spans = [np.array([count], np.int64)], []
    counter = [np.zeros(1, np.int32)] * (kernel.scope == "Device")
    copies = [_aligned(a) if isinstance(a, np.ndarray) else a for a in arguments]
    for parameter, value in zip(kernel.parameters, copies, strict=True):
        if parameter.is_array:
            spans += [value.ctypes.data, value.ctypes.data + value.nbytes] * (value.size > 0)
        own = (value.ctypes.data, np.int64) if parameter.is_array else (value, parameter.dtype)
        values.append(np.array([own[0]], own[1]))
    values += [np.array([own.ctypes.data]) for own in counter]
    pointers, spans = np.array([value.ctypes.data for value in values]), np.sort(spans)

    blocks, size = kernel.shape(count, constants)
    has_barriers = kernel.has_barriers(constants)
    for block in np.random.default_rng(0).permutation(blocks)[: SAMPLES * WARP // size].tolist():
        library.prepare(blocks, scheduler().wait_as)
        order = (threads := block * size + np.arange(size)).ctypes, ctypes.c_longlong(size), size
        thread.value, length.value = library.current_thread(), 0
        if has_barriers:
            own = library.select_thread, library.run_thread, pointers.ctypes
            scheduler().run_in_turns(*order, size, *own)
        else:
            library.run(*order, pointers.ctypes)
        thread.value = None
        found = record[: length.value].reshape(-1, 3)
        found = found[np.searchsorted(spans, found[:, 1], side="right") % 2 == 1]
        yield from (found[found[:, 0] // WARP == warp] for warp in range(len(threads) // WARP))


def _aligned(array):
    """A copy that starts at a sector, as CuPy's arrays do."""
    room = np.empty(array.nbytes + 2 * SECTOR, np.uint8)
    copy = room[-room.ctypes.data % SECTOR :][: array.nbytes].view(array.dtype)
    copy[:] = array.ravel()
    return copy


def replayed(accesses):
    """(bytes used, bytes fetched) of one warp. A fetch is used as far as its bytes are touched
    before the sector leaves the cache."""
    by_thread = accesses[np.argsort(accesses[:, 0], kind="stable")]
    turns = np.arange(len(by_thread)) - np.searchsorted(by_thread[:, 0], by_thread[:, 0])
    cache, gone = collections.OrderedDict(), []
    for _, address, size in by_thread[np.argsort(turns, kind="stable")].tolist():
        sector, mask = address // SECTOR, (1 << size) - 1 << address % SECTOR
        while mask:
            cache[sector] = cache.pop(sector, 0) | mask % (1 << SECTOR)
            if len(cache) > CACHED:
                gone.append(cache.popitem(last=False)[1])
            sector, mask = sector + 1, mask >> SECTOR
    masks = *gone, *cache.values()
    return sum(mask.bit_count() for mask in masks), SECTOR * len(masks)


def traffic(kernel, count, arguments, constants):
    """(bytes used, bytes fetched) of a whole launch, from a sample of its warps."""
    found = np.array([replayed(own) for own in traced(kernel, count, arguments, constants)])
    return (found.mean(axis=0) * np.prod(kernel.shape(count, constants)) / WARP).tolist()
