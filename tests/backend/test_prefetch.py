"""A first run compiles side by side, and a later one does not notice."""

import collections
import functools
import json
import os
import threading

import cold_start
import numpy as np
import pytest
from support import ROOT, python

from cpu_fallback.prefetch import Prefetcher
from gpu_afem.backend import forecast
from gpu_afem.backend.kernel import KERNELS
from gpu_afem.backend.usual_operations import usual_operations

PATIENCE = 60  # seconds, after which a test that would hang fails
RUN = """
import collections, json, logging, threading, gpu_afem as afem
class Counter(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("compiling kernel"):
            counts[record.threadName] += 1
counts, log = collections.Counter(), logging.getLogger("gpu_afem.compile")
log.setLevel(logging.INFO), log.addHandler(Counter())
result = afem.solve(afem.gallery.lshape(), degree=2, max_dofs=2000, backend="native")
print(json.dumps([result.estimate.hex(), counts]))
"""


class Letter(str):
    """A kernel, after which come the later ones of `abcde`."""

    def specialisation(self, constants):
        return str(self)

    def forecast(self, needed, build):
        return {name: functools.partial(build, Letter(name), {}) for name in "abcde" if name > self}


def _join_helpers():
    for thread in threading.enumerate():
        if thread.name == "gpu-afem-compile":
            thread.join(PATIENCE)


def test_helpers_compile_at_the_same_time_and_each_kernel_once():
    together, built = threading.Barrier(4, timeout=PATIENCE), []
    prefetcher = Prefetcher(lambda k, _: built.append((together.wait(), k)), lambda *_: False, 4)
    prefetcher.need(Letter("a"), {})
    _join_helpers()
    prefetcher.need(Letter("b"), {})
    _join_helpers()
    assert sorted(kernel for _, kernel in built) == list("bcde")


def test_a_run_that_waits_for_a_kernel_compiles_the_next_ones():
    begun, released, builders = threading.Event(), threading.Event(), {}

    def build(kernel, _):
        if kernel == "b":
            begun.set()
            released.wait(PATIENCE)
        if kernel == "e":
            released.set()
        builders[kernel] = threading.current_thread()

    prefetcher = Prefetcher(build, lambda *_: False, 1)
    prefetcher.need(Letter("a"), {})
    begun.wait(PATIENCE)
    prefetcher.need(Letter("b"), {})
    ours = {kernel: thread is threading.current_thread() for kernel, thread in builders.items()}
    assert ours == {"b": False, "c": True, "d": True, "e": True}


def test_a_failed_guess_stops_nothing():
    tried = []

    def build(kernel, _):
        tried.append(kernel)
        raise OSError

    Prefetcher(build, lambda *_: False, 1).need(Letter("a"), {})
    _join_helpers()
    assert tried == list("bcde")


def test_only_the_chores_of_needed_or_likely_kernels_are_done():
    done = []
    chores = {name: [functools.partial(done.append, name.upper())] for name in "abd"}
    prefetcher = Prefetcher(lambda k, _: done.append(k), lambda *_: False, 1, lambda: chores)
    prefetcher.need(Letter("b"), {})
    _join_helpers()
    assert done == list("BcDde")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_no_job_begins_after_a_stop_and_a_fork_waits_for_none():
    begun, released, built = threading.Event(), threading.Event(), []

    def build(kernel, _):
        built.append(kernel)
        begun.set()
        released.wait(PATIENCE)

    prefetcher = Prefetcher(build, lambda kernel, _: kernel != "a", 1)
    prefetcher.need(Letter("a"), {})
    begun.wait(PATIENCE)
    if (child := os.fork()) == 0:
        (thread := threading.Thread(target=prefetcher.need, args=(Letter("b"), {}))).start()
        thread.join(PATIENCE)
        os._exit(thread.is_alive())
    assert os.waitpid(child, 0)[1] == 0
    prefetcher.stop()
    released.set()
    _join_helpers()
    assert built == ["b"]


def test_the_most_similar_runs_decide_the_forecast():
    runs = ["abxcd", "abcd", "abcde", "pqrstuvbw"]
    assert forecast.likely_after("ab", runs) == list("cdxe")  # all agree on c and d
    assert forecast.likely_after("pqrstuvb", runs) == ["w"]
    assert forecast.likely_after("mn", runs) == []


def test_every_recorded_name_and_chore_belongs_to_a_kernel():
    """If not, run `python benchmarks/cold_start.py --record`."""
    recorded = {name.split()[0] for run in forecast.usual_runs().values() for name in run}
    assert set(usual_operations(np)) <= recorded <= {kernel.name for kernel in KERNELS}


@pytest.mark.parametrize("run", ["iron-bar", "lshape-2"])
def test_a_runs_kernels_are_foreseen_from_the_other_runs(compiler, run):
    """If not, run `python benchmarks/cold_start.py --record`."""
    (needed, _), others = cold_start.needed_by(run), dict(forecast.usual_runs())
    del others[run]
    assert len(cold_start.foreseen(needed, others.values())) > len(needed) / 2


def test_helpers_share_a_first_run_and_change_no_bit(compiler, tmp_path):
    def run(cache, threads):
        done = python("-c", RUN, GPU_AFEM_CACHE=str(tmp_path / cache), OMP_NUM_THREADS=threads)
        estimate, counts = json.loads(done.stdout)
        return estimate, collections.Counter(counts)

    (expected, alone), (found, shared) = run("alone", "1"), run("shared", "4")
    assert found == expected
    assert list(alone) == ["MainThread"]
    assert shared["gpu-afem-compile"] > alone.total() / 4
    assert shared.total() < 1.3 * alone.total()
    assert run("shared", "4") == (expected, {})


@pytest.mark.thorough
def test_cupys_usual_operations_are_those_of_a_run(compiler, tmp_path):
    script = """
import os, sys, stubbed_cupy as stub, cupy
from gpu_afem.backend.usual_operations import usual_operations
sources = set()
def note(source, *_, **__):
    sources.update([source] * ("ENTRY(" not in source))
    return cupy.cuda.function.Module()
cupy.cuda.compiler._compile_module_with_cache = note
stub.run_command(sys.argv[1:], stub.PairedBackend())
needed, operations = len(sources), sum(usual_operations(cupy).values(), [])
for operation in operations:
    operation()
print(needed, len(operations), len(sources) - needed, flush=True)
os._exit(0)
"""
    case = ROOT / "examples/heat-sink/case.toml"
    arguments = "run", case, "--backend", "cupy", "--out", tmp_path
    done = python("-c", script, *arguments, PYTHONPATH=f"{ROOT / 'benchmarks'}{os.pathsep}{ROOT}")
    needed, usual, in_vain = map(int, done.stdout.split()[-3:])
    assert in_vain < usual / 4
    assert usual - in_vain > needed / 2
