"""The real CuPy above a CUDA runtime that does nothing. Import this first, in a process of its own.

Every array is a pair. CuPy's half goes through its own dispatch, type rules, checks and memory
pools, and NumPy's half has the values. An operation fails if CuPy refuses it, or if the halves
differ in shape, type or layout. Kernels are compiled and launched through CuPy, and then run on
the host. As a script, this is the `gpu-afem` command with the stub as its backend `cupy`:

    CUPY_CACHE_DIR=$(mktemp -d) python benchmarks/stubbed_cupy.py run CASE --backend cupy
"""

import collections
import ctypes
import itertools
import math
import operator
import os
import re
import sys
import time

import numpy as np
from cubins import stack_frames
from cupy_backends.cuda import libs
from cupy_backends.cuda.api import driver, runtime

calls = collections.Counter()
traffic = collections.Counter()  # "uploads", "uploaded", "downloaded" and "library launches"
compilations = []  # (kernel, seconds of its thread) for each miss of CuPy's cache
modules = []  # the bytes of stack of each kernel, by name, for each module that was loaded
array_steps = collections.Counter()  # the longest thread of each of CuPy's own operations
shapes = []  # (blocks, threads) of the launches of the latest operation
_kept, _buffers, _addresses = [], {}, itertools.count(1 << 40, 1 << 36)
_ATTRIBUTES = {10: 32, 16: 108, 75: 8, 76: 0}  # the warp, the multiprocessors, and sm_80
_PROPERTIES = {"name": b"stub", "multiProcessorCount": 108, "maxThreadsPerBlock": 1024}
_PROPERTIES["warpSize"] = 32
_WORD = 0xFFFFFFFF  # the upper half of a register with a 32-bit argument is arbitrary


class Memory:
    """The bytes of some blocks, now and at the most."""

    def __init__(self):
        self._sizes, self.now, self.peak = {}, 0, 0

    def take(self, address, size):
        self._sizes[address] = size
        self.now += size
        self.peak = max(self.peak, self.now)
        return address

    def give_back(self, address):
        self.now -= self._sizes.pop(address, 0)


pooled, pinned = Memory(), Memory()  # what CuPy's two pools hold, in use or not
used = Memory()  # of the device's pool, by arrays


def _pin(size, *_):
    buffer = np.zeros(size, np.uint8)
    _buffers[buffer.ctypes.data] = buffer
    return pinned.take(buffer.ctypes.data, size)


def _unpin(address, *_):
    pinned.give_back(address)
    del _buffers[address]


def _launch(_, *sizes):
    sizes = [size & _WORD for size in sizes]
    shapes.append((math.prod(sizes[:3]), math.prod(sizes[3:5])))


def _load(image, *_):
    modules.append(stack_frames(ctypes.cast(image, ctypes.py_object).value))
    return 1


def _copy(target, source, size, kind, *_):
    if kind & _WORD == runtime.memcpyHostToDevice:
        traffic.update(uploads=1, uploaded=size)
    if kind & _WORD == runtime.memcpyDeviceToHost:  # numbers read as 1.0, so that solvers go on
        traffic.update(downloaded=size)
        ctypes.memmove(target, np.ones(size // 8).tobytes().ljust(size, b"\0"), size)


_ANSWERS = {
    "malloc": lambda size, *_: pooled.take(next(_addresses), size),
    "free": lambda address, *_: pooled.give_back(address),
    "hostAlloc": _pin,
    "freeHost": _unpin,
    "pointerGetMemoryType": lambda address, *_: int(address in _buffers),  # whether it is pinned
    "moduleLoadData": _load,
    **dict.fromkeys(["launchKernel", "launchCooperativeKernel"], _launch),
    "memcpy": _copy,
    "memcpyAsync": _copy,
    "deviceGetAttribute": lambda which, *_: _ATTRIBUTES.get(which & 0xFFFF, 1024),
    **dict.fromkeys(["getDevice", "eventQuery", "streamQuery", "streamIsCapturing"], lambda *_: 0),
    **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], lambda *_: 12090),
    "getDeviceProperties": lambda *_: _PROPERTIES,
    "_getCUDAMajorVersion": lambda *_: 12,
}


def _answer(name, default):
    def call(*arguments, **_):
        calls[name] += 1
        answer = _ANSWERS[name](*arguments) if name in _ANSWERS else None
        return default if answer is None else answer

    return call


def _replace_functions(module):
    """CuPy's other modules fetch these functions from capsules when they are imported."""
    api, word = ctypes.pythonapi, ctypes.c_ssize_t
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    point = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)
    point = point(("PyCapsule_SetPointer", api))
    for name, capsule in module.__pyx_capi__.items():
        signature = name_of(capsule).decode()
        if "(" not in signature or name in ("check_status", "get_build_version", "_is_cuda_python"):
            continue
        is_object = signature.startswith("PyObject *")
        answer = _answer(name, None if is_object else 1)
        _kept.append(ctypes.CFUNCTYPE(ctypes.py_object if is_object else word, *[word] * 6)(answer))
        point(capsule, ctypes.cast(_kept[-1], ctypes.c_void_p))
        setattr(module, name, answer)


class _Library:
    """cuBLAS and its kin: every function gives 1, and every constant is 0."""

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        if re.search("gemm|gemv|dot|getr[fis](Batched)?$", name):
            return lambda *_: traffic.update(["library launches"])
        return 0 if name.startswith("CU") else _answer(name, 120900 if "ersion" in name else 1)


for _module in (driver, runtime):
    _replace_functions(_module)
for _name in ("cublas", "cusolver", "cusparse", "curand"):
    sys.modules[f"{libs.__name__}.{_name}"] = vars(libs)[_name] = _Library()

import cupy  # noqa: E402

from cpu_fallback import NativeBackend  # noqa: E402
from gpu_afem.backend import selection  # noqa: E402
from gpu_afem.backend.cuda import CupyBackend  # noqa: E402


class _Use(cupy.cuda.MemoryHook):
    def malloc_postprocess(self, *, mem_ptr, mem_size, **_):
        used.take(mem_ptr, mem_size)

    def free_postprocess(self, *, mem_ptr, **_):
        used.give_back(mem_ptr)


_Use().__enter__()


def start_counting():
    calls.clear()
    traffic.clear()
    for memory in (pooled, pinned, used):
        memory.peak = memory.now


def launches():
    """Of kernels, fills and copies, so far."""
    names = "launchKernel", "launchCooperativeKernel", "memcpyAsync", "memsetAsync", "memcpy"
    return sum(calls[name] for name in names) + traffic["library launches"]


def synchronisations():
    return sum(calls[f"{what}Synchronize"] for what in ("device", "stream", "event"))


def _reduce(x, operation, reduced, kept, out, keepdims, *_):
    traffic["library launches"] += 2
    shape = [n if k in kept else 1 for k, n in enumerate(x.shape) if keepdims or k in kept]
    is_place = operation in (cupy.cuda.cub.CUPY_CUB_ARGMIN, cupy.cuda.cub.CUPY_CUB_ARGMAX)
    return cupy.empty(shape, np.int64 if is_place else x.dtype) if out is None else out


def _scan(x, operation):
    traffic["library launches"] += 2
    return x


def _argsort(dtype, order, data, keys, shape, *_):
    """A radix sort has a pass for each byte, and a second copy of the keys and their order."""
    traffic["library launches"] += 3 + dtype.itemsize
    cupy.cuda.alloc(math.prod(shape) * (dtype.itemsize + 8))


# These come compiled, with a CUDA runtime of their own. CuPy still decides when to call them.
cupy.cuda.cub.device_reduce = cupy.cuda.cub.device_segmented_reduce = _reduce
cupy.cuda.cub.device_scan, cupy.cuda.thrust.argsort = _scan, _argsort
_nvrtc = cupy.cuda.compiler._compile_using_nvrtc_no_warning


def _counted_nvrtc(source, *arguments, **keywords):
    start, compiled = time.thread_time(), _nvrtc(source, *arguments, **keywords)
    names = re.findall(r"(?:^ENTRY\(|__global__ void )(\w+)", source, flags=re.MULTILINE)
    compilations.append((names[-1], time.thread_time() - start))
    return compiled


cupy.cuda.compiler._compile_using_nvrtc_no_warning = _counted_nvrtc


def use_cache(folder):
    compiler = cupy.cuda.compiler
    compiler._set_kernel_cache_backend(compiler._DiskKernelCacheBackend(folder))


def skip_compilation():
    """For quick checks of the arrays alone."""
    cupy.cuda.compiler._compile_module_with_cache = lambda *_, **__: cupy.cuda.function.Module()


def _half(value, which):
    if isinstance(value, dict):
        return {name: _half(item, which) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(_half(item, which) for item in value)
    return getattr(value, which) if isinstance(value, Pair) else value


def _note_array_steps(function, arguments, result):
    """A thread of CuPy's own kernels takes a step for each of its entries. Indexing visits the
    entries of the result, or those that are assigned."""
    name = function.__name__
    operands = [result, *arguments[name in ("_index", "setitem", "take", "searchsorted") :]]
    entries = max((a.size for a in operands if isinstance(a, Pair | cupy.ndarray)), default=0)
    steps = -(-entries // max(map(math.prod, shapes)))
    array_steps[name] = max(array_steps[name], steps)


def _on_both(on_host, on_device=None, is_view=False):
    def call(*arguments, **keywords):
        shapes.clear()
        found = (on_device or on_host)(*_half(arguments, "real"), **_half(keywords, "real"))
        if shapes:
            _note_array_steps(on_host, arguments, found)
        with np.errstate(all="ignore"):
            values = on_host(*_half(arguments, "values"), **_half(keywords, "values"))
        if values is None:
            return None
        return Pair(np.asarray(values, order=None if is_view else "C"), found)

    return call


def _method(name):
    def call(array, *arguments, **keywords):
        return getattr(array, name)(*arguments, **keywords)

    call.__name__ = name
    return _on_both(call, is_view=name in ("reshape", "transpose", "view"))


def _index(array, key):
    """With dots, NumPy gives an array even where it has no dimension."""
    key = key if isinstance(key, tuple) else (key,)
    found = array[key if any(part is Ellipsis for part in key) else (*key, ...)]
    is_copy = any(isinstance(part, np.ndarray) for part in key)
    return np.asarray(found, order="C") if is_copy else found


class Pair:
    def __init__(self, values, real):
        layouts = [(a.shape, a.dtype, a.flags.c_contiguous) for a in (values, real)]
        assert layouts[0] == layouts[1], f"NumPy gives {layouts[0]}, and CuPy {layouts[1]}"
        self.values, self.real = values, real

    def __getattr__(self, name):
        if name in ("shape", "size", "ndim", "dtype", "flags", "device"):
            return getattr(self.real, name)
        if name.startswith("_"):
            raise AttributeError(name)
        return self.transpose() if name == "T" else _method(name).__get__(self)

    def __len__(self):
        return len(self.real)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __bool__(self):
        self.real.get()
        return bool(self.values)

    def __float__(self):
        self.real.get()
        return float(self.values)

    def __array__(self, *_, **__):
        return np.asarray(self.real)  # which CuPy refuses

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        return _on_both(getattr(ufunc, method))(*inputs, **keywords)

    def __array_function__(self, function, types, arguments, keywords):
        return self.ndim if function is np.ndim else _on_both(function)(*arguments, **keywords)

    __getitem__ = _on_both(_index, operator.getitem, is_view=True)
    __setitem__ = _on_both(operator.setitem)


for _name in ["neg", "invert", "abs", "lt", "le", "gt", "ge", "eq", "ne"]:
    setattr(Pair, f"__{_name}__", _on_both(getattr(operator, _name)))
for _name in ["add", "sub", "mul", "truediv", "floordiv", "pow", "matmul", "and", "or"]:
    _forward = _on_both(getattr(operator, f"__{_name}__"))
    setattr(Pair, f"__{_name}__", _forward)
    setattr(Pair, f"__r{_name}__", lambda self, other, forward=_forward: forward(other, self))
    setattr(Pair, f"__i{_name}__", _on_both(getattr(operator, f"__i{_name}__"), is_view=True))


class _Arrays:
    ndarray = Pair

    def __init__(self, host=np, device=cupy):
        self._modules = host, device

    def __getattr__(self, name):
        both = [getattr(module, name) for module in self._modules]
        return _Arrays(*both) if name == "linalg" else _on_both(*both)

    def flatnonzero(self, mask):
        """CuPy would read the size of its result from the device."""
        places = np.flatnonzero(mask.values)
        return Pair(places, cupy.empty(places.shape, cupy.flatnonzero(mask.real).dtype))


class PairedBackend:
    name, description, xp = "cupy", "a stub", _Arrays()
    chunk, speed = CupyBackend.chunk, CupyBackend.speed

    def __init__(self, on_host=None, prefetches=False):
        self.real, self._on_host = CupyBackend(), on_host or NativeBackend()
        self.real.prefetcher.helpers *= prefetches  # the helpers' launches would be counted
        self.active, self.release = self.real.active, self.real.release
        self.synchronize, self.teams = self.real.synchronize, self.real.teams
        self.device = self.real.device
        CupyBackend.instances.clear()  # so that this is found as the holder of an array
        CupyBackend.instances.add(self)

    def run(self, kernel, count, *arguments, **constants):
        shapes.clear()
        self.real.run(kernel, count, *_half(arguments, "real"), **constants)
        self.run_on_host(kernel, count, _half(arguments, "values"), constants)

    def run_on_host(self, kernel, count, arguments, constants):
        self._on_host.run(kernel, count, *arguments, **constants)

    def to_device(self, array):
        return Pair(np.array(array, order="C", ndmin=1), self.real.to_device(array))

    def to_host(self, array):
        assert self.real.to_host(array.real).shape == array.shape
        return array.values.copy()


def run_command(arguments, backend):
    """`gpu-afem` in this process, with `backend` in the place of the GPU's."""
    from gpu_afem.cli import app

    selection.BACKENDS["cupy"] = lambda: backend
    selection._named.cache_clear()
    selection._fastest.cache_clear()
    app([str(argument) for argument in arguments], standalone_mode=False)


if __name__ == "__main__":
    run_command(sys.argv[1:], PairedBackend(prefetches=True))
    for _name, _seconds in sorted(compilations, key=lambda compiled: compiled[1])[-10:]:
        print(f"{_seconds:5.2f} s  {_name}")
    _total = sum(seconds for _, seconds in compilations)
    print(f"{len(compilations)} compilations, {_total:.1f} s of CPU time", flush=True)
    os._exit(0)  # at a normal exit, CuPy would call the stub after Python has gone
