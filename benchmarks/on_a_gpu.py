"""A GPU beside its own host: python benchmarks/on_a_gpu.py [--only SECTION …] [--update-docs]

The parts of the race are meshed into --parts, unless they are there. So a machine without Netgen
can take that folder from one that has run `--only meshes`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import real_meshes
from tables import table, update_docs

import gpu_afem as afem
from gpu_afem.backend import select_backend

ROOT = Path(__file__).parents[1]
RUNS = ("lshape", 1), ("lshape", 3), ("fichera", 2)
FINER = {"lug": 50, "module": 10, "cold plate": 100, "shaft": 4}  # times the race's accuracy


def meshes(options):
    """Each part's mesh, with a file for its job."""
    if not options.parts.exists():
        from part_race import save_mesh
        from parts import PARTS

        options.parts.mkdir(parents=True)
        for name, make in PARTS.items():
            save_mesh(part := make(), options.parts / f"{name}.vol")
            job = part.data, type(part.wanted).__name__, part.wanted, part.rtol
            (options.parts / f"{name}.json").write_text(json.dumps(job), "utf-8")
    return ", ".join(sorted(path.stem for path in options.parts.glob("*.vol")))


def _part(options, name, finer=1):
    data, kind, wanted, rtol = json.loads((options.parts / f"{name}.json").read_text("utf-8"))
    mesh = afem.read_mesh(options.parts / f"{name}.vol")
    problem, goal = real_meshes.race_problem(mesh, data, kind, wanted)
    return problem, {"goal": goal, "rtol": rtol / finer}


def _timed(problem, settings, backend, repeat):
    """The fastest run, since the first may compile. A large one follows a small one instead."""
    times = []
    if "max_dofs" in settings:
        afem.solve(problem, backend=backend, **settings | {"max_dofs": 1e5})
    for _ in range(repeat):
        start = time.perf_counter()
        result = afem.solve(problem, backend=backend, **settings)
        times.append(time.perf_counter() - start)
    return min(times), result


def _beside_the_host(jobs, repeat):
    rows = []
    for name, problem, settings in jobs:
        seconds, result = _timed(problem, settings, "cupy", repeat)
        on_host = _timed(problem, settings, "native", repeat)[0]
        share = result.history["host_seconds"].sum() / seconds
        figures = f"{on_host:.2f}", f"{seconds:.2f}", f"{on_host / seconds:.1f}", f"{share:.0%}"
        rows.append([name, f"{result.dofs:,}", *figures])
        print(*rows[-1], file=sys.stderr, flush=True)
    return table(["job", "unknowns", "CPU, s", "GPU, s", "ratio", "host's share"], rows)


def gpu_parts(options):
    meshes(options)
    names = [(path.stem, 1) for path in sorted(options.parts.glob("*.vol"))] + [*FINER.items()]
    jobs = ((n + f", 1/{k} of the error" * (k > 1), *_part(options, n, k)) for n, k in names)
    return _beside_the_host(jobs, options.repeat)


def gpu_large(options):
    jobs = [(f"{name}, p = {p}", getattr(afem.gallery, name)(), p, 1e7) for name, p in RUNS]
    jobs.append(("housing, p = 2", real_meshes.housing(), 2, 3e6))
    jobs.append(("lug, p = 2", _part(options, "lug")[0], 2, 3e6))
    jobs = [(name, problem, {"degree": p, "max_dofs": size}) for name, problem, p, size in jobs]
    return _beside_the_host(jobs, options.repeat)


def gpu_largest(options):
    """The memory is the most that CuPy's pool has held at the end of a level."""
    backend, rows = select_backend("cupy"), []
    for name, degree in RUNS:
        problem, held, start = getattr(afem.gallery, name)(), 0, time.perf_counter()
        for result in afem.adapt(problem, degree=degree, max_dofs=8e7, backend=backend):  # noqa: B007
            held = max(held, backend.xp.get_default_memory_pool().total_bytes())
        seconds, on_host = time.perf_counter() - start, result.history["host_seconds"].sum()
        figures = f"{seconds:.1f}", f"{on_host / seconds:.0%}", f"{held / 1e9:.0f}"
        rows.append([f"{name}, p = {degree}", f"{result.dofs:,}", *figures, result.stop_reason])
        del result
    return table(["job", "unknowns", "s", "host's share", "pool, GB", "ended by"], rows)


def gpu_commands(options):
    sink, large = ROOT / "examples/heat-sink/case.toml", "fichera --degree 2 --max-dofs 1e7"
    commands = {
        "heat-sink/case.toml": [sink],
        "heat-sink/case.toml --tol 1e-4": [sink, "--tol", "1e-4"],
        large: large.split(),
        f"{large} --file history.csv": [*large.split(), "--file", "history.csv"],
    }

    def seconds(arguments, backend):
        with tempfile.TemporaryDirectory() as folder:
            command = sys.executable, "-m", "gpu_afem", "run", *arguments, "--out", folder
            environment, start = os.environ | {"GPU_AFEM_BACKEND": backend}, time.perf_counter()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            return time.perf_counter() - start

    backends, rows = ("native", "cupy", "auto"), []
    for name, arguments in commands.items():
        times = (min(seconds(arguments, b) for _ in range(options.repeat)) for b in backends)
        rows.append([f"`{name}`", *(f"{own:.1f}" for own in times)])
        print(*rows[-1], file=sys.stderr, flush=True)
    return table(["`gpu-afem run`", *(f"`{backend}`, s" for backend in backends)], rows)


def main():
    sections = {s.__name__: s for s in (meshes, gpu_parts, gpu_large, gpu_largest, gpu_commands)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--parts", type=Path, default=Path("out/parts"))
    parser.add_argument("--repeat", type=int, default=2, help="runs to take the fastest of")
    parser.add_argument("--update-docs", action="store_true", help="put the tables in the manual")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.only:
        print(section := f"\n## {name}\n\n{sections[name](options)}\n", flush=True)
        if options.update_docs:
            update_docs(section)


if __name__ == "__main__":
    main()
