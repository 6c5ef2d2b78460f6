"""What a run asks of a GPU, counted without one: python benchmarks/gpu_counts.py [SECTION …]

The runs go through the real CuPy, on the stub of stubbed_cupy.py. Needs the extra `cuda-checks`.
"""

import collections
import math
import os
import sys
import time

import numpy as np
import sectors
import stubbed_cupy as stub

import gpu_afem as afem
from cpu_fallback import NativeBackend
from gpu_afem.loop.plug_ins import ESTIMATORS

RUNS = [("lshape", 1), ("lshape", 3), ("fichera", 2)]
UNKNOWNS = 1e6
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


class Counting(stub.PairedBackend):
    uploaded = peak = 0

    def run(self, *arguments, **constants):
        self.peak = max(self.peak, stub.cupy.get_default_memory_pool().used_bytes())
        super().run(*arguments, **constants)

    def to_device(self, array):
        self.uploaded += array.nbytes
        return super().to_device(array)


def launches():
    names = "launchKernel", "launchCooperativeKernel", "memcpyAsync", "memsetAsync"
    return sum(stub.calls[name] for name in names)


class CountedSteps(afem.solvers.PCG):
    most = 0

    def steps(self, system, u):
        steps = super().steps(system, u)
        yield next(steps)  # with the set-up of the multigrid
        while True:
            before, step = launches(), next(steps)
            self.most = max(self.most, launches() - before)
            yield step


def transfers():
    sizes = "uploaded bytes per unknown", "device bytes per unknown"
    yield "run", "unknowns", *sizes, "most launches in a step", "launches"
    for name, degree in RUNS:
        backend, solver, problem = Counting(), CountedSteps(), getattr(afem.gallery, name)()
        stub.calls.clear()
        dofs = afem.solve(
            problem, degree=degree, max_dofs=UNKNOWNS, solver=solver, backend=backend
        ).dofs
        counts = dofs, backend.uploaded // dofs, backend.peak // dofs, solver.most, launches()
        yield f"{name}, p = {degree}", *(f"{count:,}" for count in counts)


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
    sections = {section.__name__: section for section in (transfers, threads, memory)}
    for chosen in sys.argv[1:] or sections:
        for number, row in enumerate(sections[chosen]()):
            print(
                f"| {' | '.join(row)} |" + f"\n|{' --- |' * len(row)}" * (number == 0), flush=True
            )
        print()
    sys.stdout.flush()
    os._exit(0)  # at a normal exit, CuPy would call the stub after Python has gone
