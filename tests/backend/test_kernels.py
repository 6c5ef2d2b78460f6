"""Checks that hold for every kernel, present and future, through the runs of `selfcheck`."""

import re
import subprocess

import numpy as np
import pytest
import registers
from support import ROOT, emulated, python, unit_cube

import gpu_afem as afem
from cpu_fallback import NumpyBackend
from cpu_fallback.compiler import Compiler
from gpu_afem.backend.checking import CheckedBackend, KernelMismatch, _deviation
from gpu_afem.backend.kernel import KERNELS
from gpu_afem.backend.vectors import dot
from gpu_afem.physics.method import _HIGHEST_DEGREE
from gpu_afem.studies import selfcheck

SPACES = [
    (2, 1),
    (2, 2),
    *(pytest.param(d, p, marks=pytest.mark.thorough) for d, p in ((1, 2), (2, 4), (3, 1), (3, 2))),
]


def test_the_self_check_launches_every_kernel_of_the_package():
    texts = (path.read_text() for path in (ROOT / "gpu_afem").rglob("*.cu"))
    written = {name for text in texts for name in re.findall(r"KERNEL (\w+)", text)}
    launched = {name for name, *_ in registers.specialisations(selfcheck.SPACES).values()}
    assert launched == written
    assert written == {k.name for k in KERNELS if k.array_form.__module__.startswith("gpu_afem")}


@pytest.mark.parametrize(("d", "degree"), SPACES)
def test_every_kernel_equals_its_array_form(backend, d, degree):
    if backend.name == "numpy":
        assert selfcheck.patch_test(backend, d) < 1e-9  # the reference answers to mathematics
        return
    checked = CheckedBackend(backend)
    list(selfcheck.exercise(checked, d, degree))
    assert max(checked.deviations.values()) < 1e-12


def test_a_kernel_that_differs_slightly_is_caught():
    class Sloppy(NumpyBackend):
        def run(self, kernel, count, *arguments, **constants):
            super().run(kernel, count, *arguments, **constants)
            if kernel.name == "cell_loads":
                arguments[-1].flat[3] *= 1 + 1e-8

    with pytest.raises(KernelMismatch, match="cell_loads"):
        selfcheck.patch_test(CheckedBackend(Sloppy()), 2)


def test_a_sum_that_cancels_raises_no_false_alarm():
    class Backwards(NumpyBackend):
        def run(self, kernel, count, size, x, y, out, **constants):
            out[0] = sum((x * y)[::-1].tolist())

    checked, random = CheckedBackend(Backwards()), np.random.default_rng(0)
    for x in random.normal(size=(5000, 4)):
        dot(checked, x - x.mean(), np.ones(4))


def test_an_entry_that_already_held_its_result_still_sets_the_scale():
    before, jolted = np.array([1.0, 5.0]), np.array([1 + 1e-13, 5.0])
    expected, shaken = np.array([1.0, 0.0]), np.array([1 - 1e-13, 0.0])
    assert _deviation(before, jolted, expected, shaken, np.array([1.0, 1e-17])) < 1e-16


@pytest.mark.parametrize(("d", "degree"), SPACES)
def test_no_kernel_depends_on_the_order_of_its_threads(compiler, d, degree):
    """Each launch runs forward, reversed, shuffled and in halves, and must give the same bits."""
    found = selfcheck.exercise(emulated(scrutiny=True)[1], d, degree)
    assert [result.stop_reason for result in found].count("max_levels") > 5


REPEAT = """
import hashlib, gpu_afem as afem
from gpu_afem.backend import select_backend
for problem, degree in (afem.gallery.lshape(), 1), (afem.gallery.fichera(), 2):
    result = afem.solve(problem, degree=degree, max_dofs=4e4, backend="native")
    bits = result.indicators.tobytes() + result.u.vertex_values.tobytes()
    print(hashlib.sha256(bits).hexdigest())
print(select_backend("native").threads)
"""


@pytest.mark.thorough
def test_results_repeat_bit_for_bit_on_one_and_two_threads(compiler, missing):
    one, two = (
        python("-c", REPEAT, OMP_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n).stdout.split() for n in "12"
    )
    if two[2:] == ["1"]:
        missing("the compiler has no OpenMP")
    assert (one[2], two[2]) == ("1", "2")
    assert one[:2] == two[:2]


def sanitized(script, missing):
    def library(name):
        command = [*Compiler().command, f"-print-file-name={name}"]
        path = subprocess.run(command, capture_output=True, text=True).stdout.strip()
        return path if path.startswith("/") else missing(f"the compiler has no {name}")

    preload = " ".join(map(library, ("libasan.so", "libubsan.so", "libstdc++.so")))
    return python("-c", script, LD_PRELOAD=preload, ASAN_OPTIONS="detect_leaks=0")


@pytest.mark.thorough
@pytest.mark.parametrize("spaces", [[(1, 2), (2, 1), (2, 2), (2, 3)], [(3, 1), (3, 2)]], ids=str)
def test_every_kernel_is_clean_under_the_sanitizers(compiler, missing, spaces):
    script = f"""
from support import emulated
from gpu_afem.studies.selfcheck import exercise
print(sum(len(list(exercise(emulated()[1], *space))) for space in {spaces}))
"""
    done = sanitized(script, missing)
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(done.stdout) > 10


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("body", "finding"),
    [("out[i] = x[i + 1];", "heap-buffer-overflow"), ("out[i] = int(i) * 2000000000;", "overflow")],
)
def test_the_sanitizers_catch_a_planted_fault(compiler, missing, body, finding):
    done = sanitized(f"from support import launch; launch({body!r})", missing)
    assert done.returncode != 0
    assert finding in done.stderr


@pytest.fixture
def nvrtc(missing):
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()
    except (ImportError, RuntimeError):
        missing('NVRTC is not installed: pip install ".[cuda-checks]"')


@pytest.mark.thorough
def test_nvrtc_compiles_every_specialisation_without_spills_up_to_degree_2(nvrtc):
    found = registers.usages(everywhere_up_to=2)
    assert {usage.kernel for usage in found} >= {"apply_cells", "solve_patches"}
    assert [usage for usage in found if usage.degree <= 2 and usage.spilled] == []
    assert [usage for usage in found if usage.degree <= 4 and usage.frame > 2048] == []


@pytest.mark.thorough
def test_the_teams_of_the_highest_degree_fit_in_shared_memory(nvrtc):
    sources = set()

    class Recorder(NumpyBackend):
        def run(self, kernel, count, *arguments, **constants):
            if kernel.scope == "Team":
                sources.add(kernel.source(constants))
            super().run(kernel, count, *arguments, **constants)

    body = {"young": 1, "poisson": 0.3, "body_force": [0, 0, 1], "displacement": {"left": 0}}
    problem = afem.ElasticityProblem(unit_cube(3, 1, boxes=True), **body)
    afem.solve(problem, degree=_HIGHEST_DEGREE[3], max_levels=1, backend=Recorder())
    assert len([registers.compile_for(source, 80) for source in sources]) > 3


def test_nvrtc_refuses_what_only_the_host_would_take(nvrtc):
    source = next(iter(registers.specialisations([(1, 1)])))
    assert registers.compile_for(source, 80)[0] > 0
    with pytest.raises(RuntimeError, match="vector"):
        registers.compile_for("#include <vector>\n" + source, 80)
