"""A test that takes `backend` runs on numpy, and in tests/backend also on the emulated GPU.

`--thorough` runs all of them on numpy, native and the emulated GPU, adds the slow checks, and turns
every skip for a missing tool into a failure. `--backend NAME` picks the backends of all such tests;
`--backend cupy` is a real GPU. Without either, the default backend is numpy.
"""

import functools
import os

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import HealthCheck, settings
from support import emulated

from gpu_afem import InputError
from gpu_afem.backend import select_backend

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--backend", action="append", help="numpy, native, emulated or cupy[:N]")
    parser.addoption("--thorough", action="store_true", help="run the slow checks; skip no tool")


def pytest_configure(config):
    config.addinivalue_line("markers", "thorough: runs only with --thorough")
    config.addinivalue_line("markers", "large: runs on native alone, unless --backend is given")
    if not (config.getoption("thorough") or config.getoption("backend")):
        os.environ.setdefault("GPU_AFEM_BACKEND", "numpy")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("thorough"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("thorough")])
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


def pytest_generate_tests(metafunc):
    option, marked = metafunc.config.getoption, metafunc.definition.get_closest_marker
    if option("backend"):
        names = option("backend")
    elif marked("large"):
        names = ["native"]
    elif option("thorough"):
        names = ["numpy", "native", "emulated"]
    else:
        names = ["numpy"] + ["emulated"] * (metafunc.definition.path.parent.name == "backend")
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", names, indirect=True, scope="session")


@pytest.fixture(scope="session")
def missing(request):
    """Call with the reason if a tool is absent: a skip, unless the run insists on everything."""
    insists = request.config.getoption("thorough") or request.config.getoption("backend")
    return pytest.fail if insists else pytest.skip


@pytest.fixture(scope="session")
def compiler(missing):
    try:
        select_backend("native")
    except InputError as error:
        missing(str(error))


@pytest.fixture(scope="session")
def backend(request):
    if request.param in ("native", "emulated"):
        request.getfixturevalue("compiler")
    return _backend(request.param)


@functools.cache
def _backend(name):
    if name != "emulated":
        return select_backend(name)
    backend = emulated()[1]
    backend.chunk = 1 << 16  # so that small problems take several chunks
    return backend
