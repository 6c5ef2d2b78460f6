"""The product uses only what the emulation has, and the emulation has only what CuPy has."""

import functools
import inspect
import re
from types import SimpleNamespace

import pytest
from support import ROOT

from cpu_fallback.device import EmulatedGPU

EMULATED = EmulatedGPU().cupy


@pytest.fixture(scope="module")
def cupy(missing):
    try:
        import cupy
    except ImportError:
        missing('CuPy is not installed: pip install ".[cuda-checks]"')
    return cupy


def members(owner, path=()):
    for name, member in vars(owner).items():
        if not name.startswith("_") or name in ("__enter__", "__exit__"):
            yield (*path, name), member
            if isinstance(member, SimpleNamespace | type):
                yield from members(member, (*path, name))


def keywords(function):
    """Cython keeps a signature only in the docstring."""
    try:
        return set(inspect.signature(function).parameters)
    except ValueError:
        return set(re.findall(r"\w+", function.__doc__.strip().splitlines()[0]))


def test_every_name_that_the_product_uses_is_in_cupy_and_the_emulation(cupy):
    text = "\n".join(path.read_text() for path in (ROOT / "gpu_afem").rglob("*.py"))
    names = set(re.findall(r"\b(?:xp|cupy)\.([A-Za-z_.]*\w)", text))
    assert {"RawModule", "linalg.inv", "cuda.Device"} <= names
    assert "cupyx" not in text
    for name in names:
        for module in (cupy, EMULATED):
            assert functools.reduce(getattr, name.split("."), module) is not None


def test_every_emulated_name_and_keyword_is_in_cupy(cupy):
    checked = set()
    for path, member in members(EMULATED):
        real = functools.reduce(getattr, path, cupy)
        if callable(member) and path != ("ndarray",):
            parameters = inspect.signature(member).parameters.values()
            named = {p.name for p in parameters if p.default is not p.empty}
            assert not named or named <= keywords(real), path
            checked |= named
    assert {"dtype", "axis", "options"} <= checked


def test_cupys_errors_are_of_the_kinds_that_the_product_catches(cupy):
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)
    assert "code" in keywords(cupy.RawModule)
