"""Compiled loops give what Python and Numba give, and refuse what they cannot do."""

import importlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, python

import gpu_afem as afem
from gpu_afem.backend import select_backend
from gpu_afem.backend.loops.listing import Untranslatable
from gpu_afem.gallery.domains import kuhn_cubes, orthants
from gpu_afem.io import read_case
from gpu_afem.mesh.compiled import compiled, read_only
from gpu_afem.studies import selfcheck

REFINE = """
import logging, gpu_afem as afem
logging.basicConfig(level=logging.INFO)
print(len(afem.gallery.lshape().mesh.refined().cells))
"""
_SCALE = 0.1
small = st.integers(-9, 9)


@compiled
def _integers(a, b):
    quotient, rest = divmod(a, b)
    shifted = a >> 1, a << 2, a & b, a | b, a ^ b, (a < b) + (a <= 0 < b)
    return a // b, a % b, quotient, rest, abs(a), -a, min(a, b, 3), max(a, b), a / b, shifted


@compiled
def _floats(x, y):
    total = 0
    for k in range(3):
        total += x * y - k * _SCALE + (x - y) ** 2
    return total, int(x), np.ceil(x), np.floor(y), np.sqrt(abs(x)), x if x > y else 1, not x


@compiled
def _walk(first, last, step):
    code = 0
    for k in range(first, last, step):
        if k == 2:
            continue
        if k == -7 or (k > 0 and 12 // k == 2):
            break
        code = (31 * code + k) % 1_000_003
    return code


@compiled
def _views(table, first, last, row):
    def weighed(line):
        total = 0
        for k, entry in enumerate(line):
            if entry == 13:
                return -1
            total += (k + 1) * int(entry)
        return total

    before = weighed(table[row, first:last]), weighed(table[first:, row]), table[:last].size
    table[first:last, 1:] = row
    table[row, 0] += 7
    return before, table[row].max()


@given(st.integers(-(2**40), 2**40) | small, small.filter(bool))
def test_integers_behave_as_in_python(a, b):
    assert _integers(a, b) == _integers.__wrapped__(a, b)


@given(st.floats(-1e9, 1e9), st.floats(-1e9, 1e9))
def test_floats_round_as_in_python(x, y):
    assert _floats(x, y) == _floats.__wrapped__(x, y)


def test_ranges_and_jumps_are_those_of_python():
    for first in range(-9, 9):
        for last in range(-9, 9):
            for step in (-3, -1, 1, 2):
                assert _walk(first, last, step) == _walk.__wrapped__(first, last, step)


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.int32, np.int64, float])
@pytest.mark.parametrize("layout", [lambda a: a[:6], lambda a: a[::-2], lambda a: a[3:9].T])
@given(small, small, st.integers(-6, 5))
def test_indices_and_slices_are_those_of_numpy(dtype, layout, first, last, row):
    ours, expected = (np.arange(-36, 36, dtype=dtype).reshape(12, 6) for _ in range(2))
    found = _views(layout(ours), first, last, row)
    assert found == _views.__wrapped__(layout(expected), first, last, row)
    assert np.array_equal(ours, expected)


def test_casts_wrap_around():
    @compiled
    def cast(x, bytes_):
        return np.uint32(x), np.int32(4 * x), np.uint16(x), bytes_[0] + 1

    assert cast(-(2**29) - 1, np.array([255], np.uint8)) == (
        2**32 - 2**29 - 1, 2**31 - 4, 2**16 - 1, 256,
    )  # fmt: skip


def test_work_space_that_cannot_be_had_is_a_memory_error():
    @compiled
    def last(size, place):
        work = np.full(size, 3, np.int32)
        return work[place]

    assert last(5, -1) == 3
    with pytest.raises(MemoryError):
        last(2**58, 7)


def _with_a_list(a):
    return [a[0]]


def _with_a_new_form(a):
    a = a[0]


def _allocating_often(a):
    for k in range(3):
        np.empty(k)


def _adding_arrays(a):
    a[0] = a + a


def _writing(a):
    a[0] = 1


def _returning_a_view(a):
    return a[1:]


@pytest.mark.parametrize(
    ("loop", "array", "cause"),
    [
        (_with_a_list, np.ones(2), r"_with_a_list \(.*test_loops.py:\d+\).*List is not"),
        (_with_a_new_form, np.ones(2), "changes its form"),
        (_allocating_often, np.ones(2), "outside of `for`"),
        (_adding_arrays, np.ones(2), "operators take numbers"),
        (_returning_a_view, np.ones(2), "let the caller allocate"),
        (_writing, read_only(np.ones(2)), "read-only"),
        (_writing, np.ones(2, np.float32), "not float32"),
        (_writing, np.ones(2, ">i4"), "not >i4"),
        (_writing, [1.0], "is a list"),
    ],
)
def test_what_cannot_be_compiled_is_refused(loop, array, cause):
    with pytest.raises(Untranslatable, match=cause):
        compiled(loop)(array)


def test_loops_are_compiled_once_unless_the_cache_is_damaged_or_absent(tmp_path):
    def compilations(folder):
        done = python("-c", REFINE, GPU_AFEM_CACHE=str(folder))
        assert int(done.stdout) == 4 * len(afem.gallery.lshape().mesh.cells)
        return done.stderr.count("compiling loop")

    assert (first := compilations(tmp_path)) == len(list(tmp_path.iterdir())) > 1
    assert compilations(tmp_path) == 0
    damaged = next(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert compilations(tmp_path) == 1
    assert compilations(damaged / "no folder") == first


def _writable(value):
    if isinstance(value, tuple):
        return [array for item in value for array in _writable(item)]
    return [value] if isinstance(value, np.ndarray) and value.flags.writeable else []


@pytest.mark.thorough
def test_the_products_loops_give_the_bits_that_numba_gives(compiler, monkeypatch, tmp_path):
    import numba

    def compared(name, loop):
        oracle = numba.njit(error_model="numpy")(loop.__wrapped__)

        def call(*arguments):
            arrays = [(array, array.copy()) for array in _writable(arguments)]
            expected = oracle(*arguments), [array.tobytes() for array, _ in arrays]
            for array, before in arrays:
                array[...] = before
            found = loop(*arguments)
            assert (found, [array.tobytes() for array, _ in arrays]) == expected, name
            unseen.discard(name)
            return found

        return call

    unseen = set()
    for path in (ROOT / "gpu_afem").rglob("*.py"):
        for name in re.findall(r"^@compiled\ndef (\w+)", path.read_text("utf-8"), re.MULTILINE):
            module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            if name != "_eliminate" and "distributed" not in path.parts:  # these need BLAS or MPI
                unseen.add(label := f"{path.stem}.{name}")
                monkeypatch.setattr(module, name, compared(label, getattr(module, name)))
    backend = select_backend("native")
    list(selfcheck.exercise(backend, 2, 2))
    for example in ("heat-sink", "iron-bar"):
        case = read_case(ROOT / "examples" / example / "case.toml")
        result = afem.solve(case.problem, **case.options, backend=backend, max_levels=2)
        result.write(tmp_path / "solution.vtu")
        result.write(tmp_path / "figure.png")
    afem.solve(afem.gallery.fichera_hexes(), degree=2, backend=backend, max_levels=3)
    afem.solve(afem.gallery.fichera(), degree=3, backend="numpy", max_levels=2)
    cubes = kuhn_cubes(orthants(3))
    cubes.refined([0]).overlay(cubes.refined([5]))
    grid = cubes.refined()._grid
    grid.slots_within(np.flatnonzero(grid.roots.neighbours >= 0)[:5])
    assert not unseen
