"""The product on the real CuPy, above the runtime of benchmarks/stubbed_cupy.py."""

import importlib.util

import pytest
from support import ROOT, python

START = """
import stubbed_cupy as stub, cupy, numpy as np, gpu_afem as afem
from cpu_fallback import NumpyBackend
from gpu_afem.studies import selfcheck
stub.skip_compilation()
backend = stub.PairedBackend(NumpyBackend())
"""


@pytest.fixture
def run(missing):
    if importlib.util.find_spec("cupy") is None:
        missing('CuPy is not installed: pip install ".[cuda-checks]"')

    def words(script):
        done = python("-c", START + script, PYTHONPATH=str(ROOT / "benchmarks"))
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
