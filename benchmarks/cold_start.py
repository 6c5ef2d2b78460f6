"""The first run: python benchmarks/cold_start.py [--backend NAME] [CASE …]

It times whole commands with empty caches, and counts their compilations. `cupy` is the real CuPy
and NVRTC above a stubbed runtime, so no GPU is timed. `--record` instead writes the kernels and
loops of the usual runs, from which `gpu_afem/backend/forecast.py` guesses. Do that when they have
changed.
"""

import argparse
import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numba
from tables import HERE, has, table

from cpu_fallback import NativeBackend
from gpu_afem.backend import forecast, selection
from gpu_afem.cli import app
from gpu_afem.mesh import compiled, loop_names, loop_prefetch

EXAMPLES = {path.parent.name: [path] for path in sorted(HERE.parent.glob("examples/*/case.toml"))}
_DEGREES = {
    "lshape": (1, 2, 3, 4),
    "fichera": (1, 2, 3),
    "cooks_membrane": (2,),
    "fichera_elasticity": (2,),
    "lshape_stokes": (2,),
    "lshape_quads": (1, 2),
}
RUNS = EXAMPLES | {
    f"{problem}-{degree}": [problem, "--degree", degree, "--max-dofs", 10_000]
    for problem, degrees in _DEGREES.items()
    for degree in degrees
}
TIMED = "iron-bar", "heat-sink"
_COMMANDS = {"native": ("-m", "gpu_afem"), "cupy": (HERE / "stubbed_cupy.py",)}


class Listing(NativeBackend):
    """A backend that lists its specialisations, in the order of their first use."""

    def __init__(self):
        super().__init__()
        self.needed = []

    def _load(self, key, kernel, constants):
        if (name := kernel.specialisation(constants)) and name not in self.needed:
            self.needed.append(name)
        return super()._load(key, kernel, constants)


def needed_by(run):
    """The specialisations of its kernels, and those of its loops."""
    backend, loops, dispatcher = Listing(), {}, compiled._dispatcher

    def listing(loop):
        def call(*arguments):
            loops[loop_names.name_of(loop, [*map(numba.typeof, arguments)])] = None
            return dispatcher(loop)(*arguments)

        return call

    with (
        mock.patch.dict(selection.BACKENDS, native=lambda: backend),
        mock.patch.object(selection, "_named", selection._named.__wrapped__),
        mock.patch.object(compiled, "_dispatcher", listing),
        tempfile.TemporaryDirectory() as out,
        contextlib.redirect_stdout(io.StringIO()),
    ):
        app(_arguments(run, "native", out), standalone_mode=False)
    return backend.needed, [name for name in loops if "?" not in name]


def record():
    kernels, loops = zip(*map(needed_by, RUNS), strict=True)
    for path, lists in ((forecast.USUAL_RUNS, kernels), (loop_prefetch.USUAL_LOOPS, loops)):
        pairs = zip(RUNS, lists, strict=True)
        lines = [f"{json.dumps(run)}: {json.dumps(names)}" for run, names in pairs]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def foreseen(needed, runs):
    """Those of a run's specialisations that are forecast at least three places ahead."""
    ahead = (forecast.likely_after(needed[: max(k - 2, 0)], runs) for k in range(len(needed)))
    return [name for name, likely in zip(needed, ahead, strict=True) if name in likely]


def _arguments(run, backend, out):
    return [
        str(word) for word in ("run", *RUNS[run], "--backend", backend, "--out", out, "--force")
    ]


def _row(run, backend):
    with tempfile.TemporaryDirectory() as folder:
        ours, cupys, loops, out = (Path(folder, name) for name in ("ours", "cupy", "numba", "out"))
        caches = {"GPU_AFEM_CACHE": ours, "CUPY_CACHE_DIR": cupys, "NUMBA_CACHE_DIR": loops}
        caches["CUDA_CACHE_DISABLE"] = "1"

        def seconds(on):
            start, command = time.perf_counter(), [*_COMMANDS[on], *_arguments(run, on, out)]
            subprocess.run(
                [sys.executable, *command], env=os.environ | caches, check=True, capture_output=True
            )
            return time.perf_counter() - start

        if backend == "cupy":  # the stub gets its values from the host's kernels
            seconds("cupy")
            shutil.rmtree(cupys)
            shutil.rmtree(loops)
        cold = seconds(backend)
        kernels = cupys.glob("*.cubin") if backend == "cupy" else ours.glob("*.so")
        counts = len(list(kernels)), len(list(loops.rglob("*.nbc")))
        warm = seconds(backend)
    others = dict(forecast.usual_runs())
    needed = others.pop(run)
    share = len(foreseen(needed, others.values())) / len(needed)
    return [run, f"`{backend}`", f"{cold:.1f}", f"{warm:.1f}", *counts, f"{share:.0%}"]


def cold_start(options, runs=TIMED, backends=tuple(_COMMANDS)):
    rows = [_row(run, b) for run in runs for b in backends if b == "native" or has("cupy")]
    header = "seconds with empty caches", "warm", "kernels compiled", "loops compiled"
    return table(["case", "backend", *header, "foreseen from the other runs alone"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=TIMED, help=", ".join(RUNS))
    parser.add_argument("--backend", choices=_COMMANDS, action="append")
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    if options.record:
        record()
    else:
        print(cold_start(options, options.cases, options.backend or _COMMANDS))
