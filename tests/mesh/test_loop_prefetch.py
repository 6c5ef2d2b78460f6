"""Child processes compile a first run's loops, and a later run starts none."""

import importlib
import inspect
import json
import threading

import numba
import numpy as np
import pytest
from support import python

from gpu_afem.mesh import loop_prefetch
from gpu_afem.mesh.compiled import constant, read_only
from gpu_afem.mesh.loop_names import name_of, signature_in
from gpu_afem.solvers.cholesky.elimination import _routines

PATIENCE = 60  # seconds, after which a test that would hang fails
LOOPS = """
from gpu_afem.mesh.compiled import compiled
@compiled
def first(a): return a[0]
@compiled
def second(a): return a[1]
@compiled
def third(a): return a[2]
"""
RUN = """
import inspect, json, sys, threading, numpy as np
from numba.core import caching
from gpu_afem.mesh import compiled, loop_prefetch
sys.path.append(sys.argv[1])
import loops
if "unwritable" in sys.argv:
    caching.CacheImpl._locator_classes = []
usual = [f"loops.{name} float64/1C" for name in ("first", "second", "gone", "third")]
loop_prefetch.usual_loops = lambda: {"usual": usual}
children, a = [], np.arange(3.0)
sys.addaudithook(lambda event, args: event == "subprocess.Popen" and "-P" in args[1]
    and children.append(1))
found = [loops.first(a), loops.second(a)]
for thread in threading.enumerate():
    if thread.name == "gpu-afem-compile":
        thread.join()
found.append(loops.third(a))
hits = compiled._dispatcher(inspect.unwrap(loops.third)).stats.cache_hits
print(json.dumps([found, bool(children), sum(hits.values())]))
"""


@pytest.fixture
def run(tmp_path):
    """The loops' results, whether a child was started, and whether `third` came from the cache."""
    (tmp_path / "loops.py").write_text(LOOPS)

    def run(threads, *words):
        cache = str(tmp_path / "cache")
        done = python("-c", RUN, tmp_path, *words, NUMBA_CACHE_DIR=cache, OMP_NUM_THREADS=threads)
        return json.loads(done.stdout)

    return run


def test_a_child_fills_an_empty_cache_past_a_stale_name_and_a_full_one_needs_none(run):
    assert run("2") == [[0, 1, 2], True, 1]
    assert run("2") == [[0, 1, 2], False, 1]


@pytest.mark.parametrize("arguments", [("1",), ("2", "unwritable")])
def test_no_child_starts_without_a_second_thread_or_a_cache(run, arguments):
    assert run(*arguments) == [[0, 1, 2], False, 0]


def test_a_loop_has_one_writer_and_a_dead_child_holds_up_nothing(tmp_path, monkeypatch):
    child = f"""
import os, time
for _ in range(2):
    print("ready", flush=True)
    name = input()
    with open({str(tmp_path / "given")!r}, "a") as given:
        print(name, file=given)
while not os.path.exists({str(tmp_path / "die")!r}):
    time.sleep(0.01)
"""
    monkeypatch.setattr(loop_prefetch, "_CHILD", child)
    usual = ["a", "b", "c bool", "d bool", "d int64", "e bool"]
    monkeypatch.setattr(loop_prefetch, "usual_loops", lambda: {"usual": usual})
    prefetcher = loop_prefetch.LoopPrefetcher(1)
    prefetcher.claim("c")
    prefetcher.foresee(["a", "b"])
    try:
        with prefetcher._changed:
            assert prefetcher._changed.wait_for(lambda: "e" in prefetcher._running, PATIENCE)
        (claim := threading.Thread(target=prefetcher.claim, args=("e",), daemon=True)).start()
        claim.join(0.1)
        assert claim.is_alive()
    finally:
        (tmp_path / "die").touch()
    claim.join(PATIENCE)
    assert not claim.is_alive()
    assert (tmp_path / "given").read_text().splitlines() == ["d bool", "e bool"]


def test_a_name_gives_back_the_types_of_the_arguments():
    table = np.zeros((2, 3), np.int32)
    arrays = table, table.T, read_only(table), np.zeros(4, bool)[::2]
    arguments = 1, 0.5, True, constant(3), *arrays, *_routines()
    signature = tuple(map(numba.typeof, arguments))
    assert signature_in(name_of(constant, signature)) == signature


def test_every_recorded_name_fits_a_loop():
    """If not, run `python benchmarks/cold_start.py --record`."""
    names = {name for run in loop_prefetch.usual_loops().values() for name in run}
    assert names
    for name in names:
        module, _, loop = name.split()[0].rpartition(".")
        inspect.signature(getattr(importlib.import_module(module), loop)).bind(*signature_in(name))
