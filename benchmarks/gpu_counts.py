"""What a run asks of a GPU, counted without one: python benchmarks/gpu_counts.py [SECTION …]

The runs go through the real CuPy, on the stub of stubbed_cupy.py. Needs the extra `cuda-checks`.

Launches include fills and copies. Those inside CUB, Thrust and cuBLAS, and the work space of a
sort, are estimates. `commands` starts each with an empty cache of CuPy. `race_steps` needs Netgen.
"""

import collections
import contextlib
import io
import json
import math
import multiprocessing
import os
import sys
import tempfile
import time
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import sectors
import stubbed_cupy as stub
from thread_steps import longest_thread

import gpu_afem as afem
from cpu_fallback import NativeBackend
from gpu_afem.loop.plug_ins import ESTIMATORS

RUNS = [("lshape", 1), ("lshape", 3), ("fichera", 2)]
UNKNOWNS = 1e6
EXAMPLES = Path(__file__).parents[1] / "examples"
COMMANDS = {
    "lshape, p = 1": ["lshape", "--degree", 1, "--max-dofs", UNKNOWNS],
    "fichera, p = 2": ["fichera", "--degree", 2, "--max-dofs", UNKNOWNS],
    **{name: [EXAMPLES / name / "case.toml"] for name in ("iron-bar", "heat-sink")},
}
MANY_THREADS = 10_000
MAIN_KERNELS = (
    "apply_cells", "gather_nodes", "descend_levels", "ascend_levels", "solve_patches",
    "add_patches", "partial_sums", "advance", "assemble_rows", "factorise_patches",
    "cell_factors", "cell_residuals", "simplex_jumps", "span_histograms",
)  # fmt: skip


class Kernels(NativeBackend):
    """Notes each largest launch, and the work of all: the time of their compiled code on one
    thread. Its memory chunks are those of a GPU."""

    chunk = stub.PairedBackend.chunk

    def __init__(self):
        super().__init__()
        self.threads = 1
        self.clear()

    def clear(self, keeps=()):
        self.seconds, self.items = collections.Counter(), collections.Counter()
        self.keeps, self.largest = keeps, {}

    def run(self, kernel, count, *arguments, **constants):
        self.items[kernel.name] += count
        if kernel.name in self.keeps and count >= self.largest.get(kernel.name, (0, 0))[1]:
            self.largest[kernel.name] = kernel, count, arguments, constants
        self._is_large = math.prod(kernel.shape(count, constants)) >= MANY_THREADS
        super().run(kernel, count, *arguments, **constants)

    def _load(self, *arguments):
        launcher = super()._load(*arguments)
        launch = launcher.launch

        def timed(*given):
            start = time.perf_counter()
            launch(*given)
            self.seconds[self._is_large] += time.perf_counter() - start

        launcher.launch = timed
        return launcher


class Stepping(stub.PairedBackend):
    """Notes the longest thread of each kernel. It counts a launch once if that comes again with the
    same integers, as in each step of a solver."""

    def __init__(self):
        super().__init__()
        self._steps, self._passes, self._seen = collections.Counter(), collections.Counter(), set()

    def run_on_host(self, kernel, count, arguments, constants):
        pairs = zip(kernel.parameters, arguments, strict=True)
        integers = [np.asarray(a) for p, a in pairs if p.dtype.kind != "f" and not p.is_output]
        key = kernel, count, *constants.items(), *map(zlib.crc32, integers)
        if count and key not in self._seen:
            self._seen.add(key)
            steps, passes = longest_thread(kernel, count, arguments, constants, stub.shapes[-1])
            self._steps |= {kernel.name: steps}
            self._passes |= {kernel.name: passes}
        super().run_on_host(kernel, count, arguments, constants)

    def take_longest(self):
        """The steps and the passes by kernel, with CuPy's own operations, since the last call."""
        longest = self._steps | stub.array_steps, self._passes | stub.array_steps
        for counts in (self._steps, self._passes, stub.array_steps, self._seen):
            counts.clear()
        return longest


class CountedSteps(afem.solvers.PCG):
    most = 0

    def steps(self, system, u):
        steps = super().steps(system, u)
        yield next(steps)  # with the set-up of the multigrid
        while True:
            before, step = stub.launches(), next(steps)
            self.most = max(self.most, stub.launches() - before)
            yield step


def transfers():
    sizes = "uploaded bytes per unknown", "device bytes per unknown"
    yield "run", "unknowns", *sizes, "most launches in a step", "launches"
    for name, degree in RUNS:
        backend, solver = stub.PairedBackend(), CountedSteps()
        problem = getattr(afem.gallery, name)()
        stub.start_counting()
        dofs = afem.solve(
            problem, degree=degree, max_dofs=UNKNOWNS, solver=solver, backend=backend
        ).dofs
        uploaded, used = stub.traffic["uploaded"] // dofs, stub.used.peak // dofs
        counts = dofs, uploaded, used, solver.most, stub.launches()
        yield f"{name}, p = {degree}", *(f"{count:,}" for count in counts)


def run_case(arguments, backend):
    """`gpu-afem run`, in silence. It gives the run's summary."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        stub.run_command(["run", *arguments, "--backend", "cupy", "--out", folder], backend)
        return json.loads(Path(folder, "summary.json").read_text("utf-8"))


def _counts_of(arguments):
    """For a process that has run nothing yet."""
    with tempfile.TemporaryDirectory() as cache:
        stub.use_cache(cache)
        summary = run_case(arguments, stub.PairedBackend())
    sizes = {
        "uploaded": stub.traffic["uploaded"],
        "downloaded": stub.traffic["downloaded"],
        "pinned pool, held": stub.pinned.peak,
        "device pool, used": stub.used.peak,
        "device pool, held": stub.pooled.peak,
    }
    counts = {
        "unknowns": summary["dofs"],
        "compilations": len(stub.compilations),
        "launches": stub.launches(),
        "synchronisations": stub.synchronisations(),
        "uploads": stub.traffic["uploads"],
        "allocations by the driver": stub.calls["malloc"],
        "largest stack frame, bytes": max(max(m.values(), default=0) for m in stub.modules),
    }
    row = {name: f"{count:,}" for name, count in counts.items()}
    return row | {f"{name}, MB": f"{size / 1e6:,.1f}" for name, size in sizes.items()}


def commands():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        columns = fresh.map(_counts_of, COMMANDS.values(), chunksize=1)
    yield "`gpu-afem run`", *COMMANDS
    yield from ((name, *(column[name] for column in columns)) for name in columns[0])


def _longest_threads(jobs):
    yield "job", "steps of the longest thread", "in", "with unrolled loops", "in"
    stub.skip_compilation()
    backend = Stepping()
    for name, job in jobs.items():
        job(backend=backend)
        longest = [counts.most_common(1)[0] for counts in backend.take_longest()]
        yield name, *(text for kernel, steps in longest for text in (f"{steps:,}", f"`{kernel}`"))


def example_steps():
    cases = sorted(EXAMPLES.glob("*/case.toml"))
    return _longest_threads({case.parent.name: partial(run_case, [case]) for case in cases})


def race_steps():
    from part_race import problem_of
    from parts import PARTS

    def solve(part, backend):
        problem, goal = problem_of(part := part())
        afem.solve(problem, goal=goal, rtol=part.rtol, backend=backend)

    return _longest_threads({name: partial(solve, part) for name, part in PARTS.items()})


def threads():
    yield (
        f"share of the work in launches of {MANY_THREADS:,} threads",
        *(f"{n}, p = {p}" for n, p in RUNS),
    )
    backend = Kernels()
    for estimator in ESTIMATORS:
        row = [estimator]
        for name, degree in RUNS:
            options = {"degree": degree, "estimator": estimator, "backend": backend}
            try:
                afem.solve(getattr(afem.gallery, name)(), max_dofs=2e4, **options)  # to compile
            except afem.InputError:  # not for this degree
                row.append("")
                continue
            backend.clear()
            afem.solve(getattr(afem.gallery, name)(), max_dofs=UNKNOWNS, **options)
            row.append(f"{backend.seconds[True] / backend.seconds.total():.1%}")
        yield row


def memory():
    """Each kernel's traffic is that of its largest launch, scaled to all the items of the run."""
    yield "share of the fetched sectors that is used", *(f"{n}, p = {p}" for n, p in RUNS)
    backend, columns, sizes = Kernels(), [], []
    for name, degree in RUNS:
        backend.clear(MAIN_KERNELS)
        problem = getattr(afem.gallery, name)()
        sizes.append(afem.solve(problem, degree=degree, max_dofs=UNKNOWNS, backend=backend).dofs)
        found = {
            kernel: np.multiply(sectors.traffic(*launch), backend.items[kernel] / launch[1])
            for kernel, launch in backend.largest.items()
        }
        columns.append(found | {"all": sum(found.values())})
    for kernel in (*MAIN_KERNELS, "all"):
        yield kernel, *(f"{np.divide(*c[kernel]):.2f}" if kernel in c else "" for c in columns)
    fetched = (column["all"][1] / size for column, size in zip(columns, sizes, strict=True))
    yield "fetched bytes per unknown", *(f"{size:,.0f}" for size in fetched)


if __name__ == "__main__":
    tables = commands, transfers, example_steps, race_steps, threads, memory
    sections = {section.__name__: section for section in tables}
    for chosen in sys.argv[1:] or sections:
        for number, row in enumerate(sections[chosen]()):
            print(
                f"| {' | '.join(row)} |" + f"\n|{' --- |' * len(row)}" * (number == 0), flush=True
            )
        print()
    sys.stdout.flush()
    os._exit(0)  # at a normal exit, CuPy would call the stub after Python has gone
