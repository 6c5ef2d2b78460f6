"""The emulated GPU refuses what a real one would refuse, or get wrong in silence."""

import numba
import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure
from support import emulated, launch, planted

from cpu_fallback.device import DeviceFault

pytestmark = pytest.mark.usefixtures("compiler")


@pytest.fixture
def xp():
    return emulated()[0].cupy


@pytest.mark.parametrize(
    "misuse",
    [
        lambda xp, a: np.asarray(a),
        lambda xp, a: a + np.ones(3),
        lambda xp, a: np.ones(3) @ a,
        lambda xp, a: a * [1, 2, 3],
        lambda xp, a: a[np.array([0])],
        lambda xp, a: a.__setitem__(slice(None), np.ones(3)),
        lambda xp, a: np.ones(3).__setitem__(slice(None), a),
        lambda xp, a: a.max(initial=0),  # keywords that only NumPy has
        lambda xp, a: np.add(a, a, where=True),
        lambda xp, a: xp.zeros(3, like=a),
        lambda xp, a: np.insert(a, 0, 1),
        lambda xp, a: xp.sqrt(np.ones(3)),
        lambda xp, a: scipy.linalg.norm(a),
        lambda xp, a: Figure().subplots().plot(a),
    ],
)
def test_host_and_device_arrays_do_not_mix(xp, misuse):
    with pytest.raises(TypeError):
        misuse(xp, xp.ones(3))


def test_numba_refuses_a_device_array(xp):
    with pytest.raises(numba.TypingError):
        numba.njit(lambda a: a[0])(xp.ones(3))


def test_what_cupy_leaves_undefined_fails(xp):
    a = xp.zeros(3)
    with pytest.raises(DeviceFault, match="repeated"):
        a[xp.asarray([0, 0])] += 1
    with pytest.raises(IndexError):
        a[xp.asarray([3])]


def test_results_behave_as_on_a_device(xp):
    assert np.isnan(xp.asnumpy(xp.empty(4))).all()
    assert np.isnan(xp.asnumpy(xp.linalg.inv(xp.ones((3, 2, 2))))).all()
    for scalar in (xp.ones(4).sum(), xp.ones(4)[2]):
        assert (type(scalar), scalar.shape) == (xp.ndarray, ())


def test_memory_and_traffic_are_counted():
    gpu, backend = emulated(memory_limit=10_000)
    gpu.counts.clear()
    a = backend.to_device(np.ones(1000))
    view = a[:10]
    del a
    assert (gpu.memory, bool(view.sum() > 0)) == (8000, True)
    assert gpu.counts == {
        "bytes_to_device": 8000, "launches": 2, "synchronisations": 1, "bytes_to_host": 1
    }  # fmt: skip
    with pytest.raises(MemoryError):
        backend.xp.empty(1000)
    del view
    assert (gpu.memory, gpu.peak_memory) == (0, 8009)


def test_a_sound_kernel_runs():
    assert launch("out[i] = 2 * x[i];").tolist() == list(range(0, 600, 2))


@pytest.mark.parametrize(
    ("body", "finding"),
    [
        ("out[i + 1] = x[i];", "writes outside"),
        ("out[i - 1] = x[i];", "writes outside"),
        ("out[i / 2] = x[i];", "race"),
        ("out[i / 2] += 1;", "race"),
        ("out[i] = i ? out[i - 1] + 1 : 0;", "race"),
    ],
)
def test_a_planted_fault_in_a_kernel_is_caught(body, finding):
    with pytest.raises(DeviceFault, match=finding):
        launch(body)


def test_the_raw_launch_checks_what_cupy_does_not(xp):
    kernel = planted("out[i] = x[i];")
    function = xp.RawModule(code=kernel.source({})).get_function(kernel.entry)
    a, b, count = xp.ones(4), xp.ones(4), np.int64(2)
    for grid, arguments, finding in [
        (1, (count, xp.ones(4, dtype=np.int64), b), "float64 array"),
        (1, (np.int32(2), a, b), "int64 value"),
        (1, (count, a[::2], b), "strided"),
        (1, (count, a, a[1:]), "overlaps"),
        (1, (count, a), "3 arguments"),
        (0, (count, a, b), "invalid shape"),
    ]:
        with pytest.raises(DeviceFault, match=finding):
            function((grid,), (32,), arguments)
