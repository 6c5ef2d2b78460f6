"""The memory pool and the compiled launcher of `native`."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy._core.multiarray import get_handler_name

from cpu_fallback import NativeBackend, backends
from gpu_afem.backend import select_backend
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.loop.memory import _resident_bytes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the pool serves only Linux")
MB = 1 << 20


@pytest.fixture
def native(compiler):
    backend = select_backend("native")
    backend.release()
    return backend


def test_the_pool_serves_only_its_context(native):
    with native.active(), native.active():
        inside = np.ones(MB)
    assert get_handler_name(inside) == "gpu_afem_pool"
    assert get_handler_name(np.ones(MB)) == "default_allocator"
    native.release()
    assert inside.sum() == MB


def test_freed_arrays_are_joined_into_a_larger_one(native):
    with native.active():
        kept = np.ones(100 * MB, np.uint8)
        np.ones(200 * MB, np.uint8)
        parts = [np.ones(50 * MB, np.uint8) for _ in range(4)]
        del parts
        before = _resident_bytes()
        larger = np.ones(190 * MB, np.uint8)
        assert _resident_bytes() < before + 20 * MB
        del larger
    native.release()
    assert _resident_bytes() < before - 150 * MB
    assert kept.all()


def test_holes_that_are_too_small_hardly_raise_the_peak(native):
    with native.active():
        arrays = [np.ones(20 * MB, np.uint8) for _ in range(20)]
        peak = _resident_bytes()
        del arrays[::2]
        arrays.append(np.ones(200 * MB, np.uint8))
    assert _resident_bytes() < peak + 80 * MB


def test_the_pool_empties_itself_when_little_is_in_use(native):
    with native.active():
        array = np.ones(1000 * MB, np.uint8)
    before = _resident_bytes()
    del array
    assert _resident_bytes() < before - 900 * MB


def test_arrays_keep_their_values_while_others_come_grow_and_go(native):
    def churn(seed):
        random, live = np.random.default_rng(seed), {}
        with native.active():
            for turn in range(1, 1500):
                key, size = random.integers(40), int(2 ** random.uniform(0, 19))
                array, value = live.pop(key, (np.zeros(size), 0))
                assert (array == value).all()
                if turn % 3:
                    kept = min(size, len(array))
                    array.resize(size, refcheck=False)
                    assert (array[:kept] == value).all()
                    array[:], live[key] = turn, (array, turn)
                if turn % 200 == 0:
                    native.release()

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(churn, range(3)))


def test_an_impossible_array_is_a_memory_error(native):
    with native.active(), pytest.raises(MemoryError):
        np.empty(2**62, np.uint8)


@pytest.mark.parametrize("scale", [2.0, np.float64(2.0)], ids=["usual", "unusual"])
@pytest.mark.parametrize("is_compiled", [True, False])
def test_each_launcher_passes_integers_arrays_and_floats(compiler, monkeypatch, is_compiled, scale):
    if not is_compiled:
        monkeypatch.setattr(backends, "shortcut_in", lambda _: lambda *_: False)
    backend = NativeBackend()
    rows = SparseRows.upload(backend, np.array([0, 2, 3]), np.array([0, 1, 1]), np.arange(1.0, 4))
    assert rows.times(backend, np.array([10.0, 100.0]), scale, np.ones(2)).tolist() == [421, 601]
