"""The product on the real CuPy, above the runtime of benchmarks/stubbed_cupy.py."""

import importlib.util
import os

import pytest
from support import ROOT, python

START = """
import stubbed_cupy as stub, cupy, numpy as np, gpu_afem as afem
from cpu_fallback import NumpyBackend
from gpu_afem.studies import selfcheck
"""
END = "\nimport os, sys; sys.stdout.flush(); os._exit(0)"  # CuPy would outlive the stub
BACKEND = "backend = stub.PairedBackend(NumpyBackend())\n"


@pytest.fixture
def run(missing, tmp_path):
    if importlib.util.find_spec("cupy") is None:
        missing('CuPy is not installed: pip install ".[cuda-checks]"')

    def words(script, compiles=False):
        start = START + "stub.skip_compilation()\n" * (not compiles) + BACKEND
        folders = os.pathsep.join([str(ROOT), str(ROOT / "benchmarks")])
        done = python("-c", start + script + END, PYTHONPATH=folders, CUPY_CACHE_DIR=str(tmp_path))
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout.split()

    return words


@pytest.mark.parametrize(
    "spaces", [[(2, 1), (2, 2)], pytest.param([(1, 2), (3, 1), (3, 2)], marks=pytest.mark.thorough)]
)
def test_the_self_check_passes(run, spaces):
    miss, runs, launches, cooperative = run(f"""
print(selfcheck.patch_test(backend, 2))
print(sum(len(list(selfcheck.exercise(backend, *space))) for space in {spaces}))
print(stub.calls["launchKernel"], stub.calls["launchCooperativeKernel"])
""")
    assert float(miss) < 1e-9
    assert int(runs) > 30
    assert int(launches) > 10_000 > int(cooperative) > 10


def test_what_numpy_takes_and_cupy_does_not_is_caught(run):
    found = run("""
a = backend.xp.ones(4)
for misuse in (lambda: a.max(initial=0), lambda: a + np.ones(4), lambda: np.asarray(a)):
    try:
        misuse()
    except TypeError:
        print("refused")
print(issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError))
print(issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError))
""")
    assert found == ["refused"] * 3 + ["True"] * 2


def test_cupyxs_cg_takes_the_linear_system_and_a_solution_takes_cupys_points(run):
    """CuPy's arrays go in and out. Their values would be those of a GPU, so there are none."""
    found = run("""
from gpu_afem.backend.selection import holder_of
from cupyx.scipy.sparse import csr_matrix, linalg
result = afem.solve(afem.gallery.lshape(), degree=2, max_dofs=2000, backend=backend)
def paired(real):
    return stub.Pair(np.ones(real.shape), real)
operator, products = linalg.LinearOperator, []
def unpaired(shape, matvec, rmatvec, dtype):
    return operator(shape, lambda r: products.append(r) or matvec(paired(r)).real, dtype=dtype)
linalg.LinearOperator = unpaired
matrix, load, multigrid, solution = result.linear_system(device=True)
x, _ = linalg.cg(matrix, load.real, solution.real, M=multigrid, rtol=0, maxiter=3)
print(type(matrix) is csr_matrix, type(x) is cupy.ndarray, x.shape == (result.dofs,), len(products))
print(holder_of(x) is backend)
points = backend.to_device(np.full((5, 3, 2), -0.5))
print(result.u._on_backend(backend, points).real.shape == (5, 3))
""")
    assert found == ["True", "True", "True", "3", "True", "True"]


def test_the_pools_and_the_waits_are_counted(run):
    found = run("""
backend.release()
stub.start_counting()
used, pooled = stub.used.now, stub.pooled.now
first = backend.to_device(np.ones(1 << 17))
del first
second = backend.to_device(np.ones(1 << 18))  # too large for the block that the pool has kept
print(stub.traffic["uploaded"], stub.used.peak - used, stub.pooled.peak - pooled, stub.pinned.peak)
print(stub.synchronisations(), bool(second.sum() > 0), stub.synchronisations())
cupy.asarray(np.ones(3 << 17))
print(stub.pinned.now)
backend.release()
print(stub.pinned.now)
""")
    megabytes = [int(size) / 2**20 for size in found[:4] + found[7:]]
    assert megabytes == [3, 2, 3, 0, 4, 0]
    assert found[4:7] == ["0", "True", "1"]


@pytest.mark.thorough
def test_a_case_compiles_once_with_small_stacks_and_without_cubs_headers(run, compiler):
    script = f"""
import gpu_counts
summary = gpu_counts.run_case([{str(ROOT / "examples/iron-bar/case.toml")!r}], stub.PairedBackend())
frames = {{name: size for module in stub.modules for name, size in module.items()}}
print(summary["stop_reason"], len(stub.compilations), max(frames.values()), stub.pinned.peak)
print(*frames)
"""
    reason, compilations, frame, pinned, *kernels = run(script, compiles=True)
    assert (reason, int(compilations) > 0, int(frame) <= 2048) == ("rtol", True, True)
    assert int(pinned) < 4096
    assert "launch_apply_cells" in kernels
    assert [name for name in kernels if name.startswith("cupy_cub_")] == []
    assert run(script, compiles=True)[1] == "0"


@pytest.mark.thorough
def test_a_reduction_with_cub_and_a_deep_stack_are_noticed(run):
    script = """
import registers
cupy.ones(1000, bool).any()
print(any(name.startswith("cupy_cub_") for name, _ in stub.compilations))
source = '''extern "C" __global__ void deep(int* x) {
  int own[1000];
  for (int k = 0; k < 1000; ++k) own[x[k]] = k;
  x[0] = own[x[1]];
}'''
cupy.RawModule(code=source).get_function("deep")
print(stub.modules[-1]["deep"], registers.compile_for(source, 80)[2])
"""
    assert run(script, compiles=True) == ["True", "4000", "4000"]


@pytest.mark.thorough
def test_the_features_without_kernels_run(run):
    found = run("""
from gpu_afem.studies.feature_checks import feature_deviations
print(*(deviation for _, deviation in feature_deviations(backend)))
""")
    assert len(found) > 10 and max(map(float, found)) < 1e-9


@pytest.mark.thorough
@pytest.mark.parametrize("example", ["heat-sink", "plate-with-hole"])
def test_no_thread_of_an_example_is_long(run, compiler, example):
    [steps] = run(f"""
import gpu_counts
gpu_counts.run_case([gpu_counts.EXAMPLES / "{example}/case.toml"], backend := gpu_counts.Stepping())
print(max(backend.take_longest()[0].values()))
""")
    assert 100 < int(steps) <= 100_000
