"""The sections of the benchmark that show where our own time goes."""

import json
import math
import os
import shutil
import sys
from pathlib import Path
from statistics import median

from bandwidth import GROUPS
from real_meshes import GEOMETRIES
from tables import HERE, has, measure, middle, printed_by, table

_FIXED = 2, 3, 4, 5  # degrees
METHODS = [
    ("lshape", 1, "lagrange"),
    ("lshape", 1, "crouzeix-raviart"),
    ("lshape", 1, "raviart-thomas"),
    ("lshape_quads", 1, "lagrange"),
    ("lshape_quads", 3, "lagrange"),
    ("lshape_hdiv", 1, "raviart-thomas"),
    ("smooth_hdiv", 3, "raviart-thomas"),
    ("smooth_hdiv", 2, "brezzi-douglas-marini"),
    ("lshape_stokes", 2, "taylor-hood"),
    ("step_flow", 2, "taylor-hood"),
]


def scaling(options):
    rows = []
    for degree in (1, 3):
        arguments = options.backend, "lshape", degree, [1e6, 1e7], {}
        small, large = zip(
            *(measure("cost", *arguments) for _ in range(options.repeat)), strict=True
        )
        before, after = 1e6 * middle(small, "seconds"), 1e6 * middle(large, "seconds")
        figures = f"{before:.2f}", f"{after:.2f}", f"{after / before:.2f}"
        rows.append([degree, *figures, round(middle(large, "bytes"))])
    return table(
        ["p", "µs per unknown at 10⁶", "at 10⁷", "growth", "peak bytes per unknown at 10⁷"], rows
    )


def costs_beside_the_first(options, variants, degrees=(1, 2), size=1e6, repeat=None):
    """A row for each degree: µs per unknown for each (problem, options), and the ratios."""
    rows = []
    for degree in degrees:
        turns = [
            [
                measure("cost", options.backend, name, degree, [size], more)[0]
                for name, more in variants.values()
            ]
            for _ in range(repeat or options.repeat)
        ]
        first, *others = (1e6 * middle(runs, "seconds") for runs in zip(*turns, strict=True))
        rows.append([degree, f"{first:.2f}", *(f"{t:.2f} ({t / first:.1f}×)" for t in others)])
    return table(["p", *variants], rows)


def coefficients(options):
    return costs_beside_the_first(options, {name: (name, {}) for name in ("constant", "variable")})


def housing(options):
    """The estimate on every second level at p = 2, with both rules of bisection."""
    rows = []
    for rule in ("longest-edge", "bisec1"):
        run = measure("estimates", options.backend, "housing", 2, 5e5, rule)
        levels = ", ".join(f"{estimate:.0f}" for estimate in run["estimate"][::2])
        rows.append([rule, levels, f"{run['dofs'][-1]:,}", f"{run['seconds'][-1]:.1f}"])
    return table(["refinement", "estimates", "unknowns", "seconds"], rows)


def curved(options):
    tables = [
        costs_beside_the_first(
            options,
            {key: (key, {}) for key in (f"{name}, {g}" for g in GEOMETRIES)},
            (1, 2, 3, 4),
            size,
            repeat=1,
        )
        for name, size in (("ring", 5e5), ("ball", 2e5))
    ]
    return "\n\n".join(tables)


def estimators(options):
    names = ("residual", "zz", "equilibrated", "h-h/2")
    return costs_beside_the_first(
        options, {name: ("lshape", {"estimator": name}) for name in names}
    )


def linear_estimators(options):
    names = ("residual", "hierarchical", "local-problems")
    return costs_beside_the_first(options, {n: ("lshape", {"estimator": n}) for n in names}, [1])


def convection(options):
    variants = {"Poisson": ("lshape", {}), "convection, auto": ("lshape_convection", {})}
    variants["zarantonello"] = "lshape_convection", {"solver": "zarantonello"}
    found = costs_beside_the_first(options, variants, degrees=[2])
    if has("ngsolve"):
        found += f"\n\nNGSolve, convection: {1e6 * measure('convection', 2, 1e6):.1f}"
    return found


def methods(options):
    rows = []
    for job in METHODS:
        runs = [measure("method", options.backend, *job, 1e6) for _ in range(options.repeat)]
        figures = f"{middle(runs, 'seconds'):.1f}", f"{middle(runs, 'bytes') / 1e9:.2f}"
        rows.append([job[0], job[2], job[1], *figures, runs[0]["steps"]])
    header = "seconds to 10⁶ unknowns", "peak GB", "steps from 10⁴ on"
    return table(["problem", "element", "p", *header], rows)


def nonlinear(options):
    laws = {
        "variable coefficient": "2 - 1 / (1 + x^2 + y^2)",
        "law of ∇u": "2 - 1 / (1 + grad_u^2)",
        "law of u": "2 - 1 / (1 + u^2)",
    }
    variants = {name: (f"diffusion {law}", {}) for name, law in laws.items()}
    return costs_beside_the_first(options, variants, size=3e5)


def equilibrated_in_3d(options):
    variants = {name: ("fichera", {"estimator": name}) for name in ("residual", "equilibrated")}
    return costs_beside_the_first(options, variants, [2], 2e5, repeat=1)


def host_work(options):
    rows = []
    for name, degree in ("lshape", 1), ("lshape", 3), ("fichera", 2), ("fichera-gmsh", 2):
        job = "host", options.backend, name, degree, 3e6
        one, two = (measure(*job, OMP_NUM_THREADS=n) for n in "12")
        host, dofs = two["host"], two["dofs"]
        figures = f"{host:.2f}", f"{host / two['seconds']:.1%}", f"{one['host'] / host:.2f}"
        rows.append([f"{name}, p = {degree}", f"{dofs:,}", *figures])
    return table(
        ["run", "unknowns", "host seconds", "share of the run", "speed-up by two threads"], rows
    )


def bandwidth(options):
    cases = [("lshape", 1, 2e6), ("lshape", 2, 2e6), ("lshape", 3, 2e6), ("fichera", 2, 1e6)]
    found = [
        [measure("kernels", options.backend, *c) for _ in range(options.repeat)] for c in cases
    ]

    def cell(runs, names):
        if not (names := [name for name in names if name in runs[0][0]]):
            return ""
        rates = [
            (sum(k[n][0] for n in names) / sum(k[n][1] for n in names), triad) for k, triad in runs
        ]
        return f"{median(r for r, _ in rates) / 1e9:.0f} ({median(r / t for r, t in rates):.2f})"

    rows = [["STREAM triad", *(f"{median(t for _, t in runs) / 1e9:.0f}" for runs in found)]]
    for group, names in GROUPS.items():
        rows.append([group, *(cell(runs, names) for runs in found)])
    return table(["GB/s (share of the triad)", *(f"{n}, p = {p}" for n, p, _ in cases)], rows)


def chosen_degree(options):
    """The examples' default against the fastest fixed degree. A run is given up after 10 s, and a
    fixed degree as soon as it is slower than the default."""
    rows = []
    for case in sorted((HERE.parent / "examples").glob("*/case.toml")):
        rows.append([name := case.parent.name])
        for share in (1, 0.01):
            default = measure("example", options.backend, name, None, share, 10)
            limit = min(1.2 * default, 10)
            fixed = {p: measure("example", options.backend, name, p, share, limit) for p in _FIXED}
            best, seconds = min(fixed.items(), key=lambda item: item[1])
            rows[-1].append("unmet" if default == math.inf else f"{default:.2f}")
            missed = "unmet" if default == math.inf else "slower"
            rows[-1].append(missed if seconds == math.inf else f"{seconds:.2f} (p = {best})")
    return table(["example", "default", "best fixed", "default at 1/100", "best fixed"], rows)


def thin_body(options):
    if not has("ngsolve"):
        return "The mesh of this section needs NGSolve."
    run = measure("thin_body", options.backend, 1e6)
    row = [f"{run['dofs']:,}", run["steps"], f"{run['seconds']:.0f}"]
    header = ["unknowns", "most steps", "seconds", "peak GB"]
    return table(header, [[*row, f"{run['bytes'] / 1e9:.1f}"]])


def files(options):
    """What the command does after its run, beside that run."""
    rows = []
    for name, degree, size in ("lshape", 1, 1e6), ("lshape", 1, 9e6), ("housing", 2, 1e6):
        runs = [
            measure("files", options.backend, name, degree, size) for _ in range(options.repeat)
        ]
        times = (f"{middle(runs, key):.2f}" for key in ("seconds", "host", "vtu", "png", "npz"))
        rows.append([f"{name}, p = {degree}", f"{runs[0]['dofs']:,}", *times])
    header = "seconds to solve", "of those on the host", "VTU", "figure", "checkpoint"
    return table(["run", "unknowns", *header], rows)


def _on_ranks(count, *arguments):
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    script = sys.executable, HERE / "ranks.py", *map(str, arguments)
    return json.loads(printed_by(launcher, "-n", str(count), *script, OMP_NUM_THREADS="1"))


def across_ranks(options):
    """Memory and traffic at 6·10⁵ unknowns a rank, on the CPU."""
    if not has("mpi4py"):
        return "MPI is not installed."
    rows = []
    for name, counts in (("lshape", (2, 4, 8, 16)), ("housing", (2, 8))):
        for count in counts:
            run = _on_ranks(count, name, 2, 6e5)
            step, share = run["step"], run["dofs"] / count
            sizes = f"{share:,.0f}", f"{run['bytes'] / share:,.0f}", f"{run['held']:.2f}"
            traffic = (f"{step[key] / 1e3:,.0f}" for key in ("bytes", "summed bytes"))
            rows.append([name, count, *sizes, run["steps"], step["messages"], *traffic])
    sizes = "unknowns a rank", "peak bytes per unknown", "most cells on a rank, over its share"
    traffic = "most steps", "messages", "their kB", "kB summed"
    return table(["problem", "ranks", *sizes, *traffic], rows)


def two_ranks(options):
    """Two ranks, beside two runs of half the size that share the machine and nothing else."""
    if not has("mpi4py"):
        return "MPI is not installed."
    rows = []
    for name, size in (("lshape", 5.7e5), ("lshape", 2.4e6), ("housing", 6e5)):
        jobs = (name, 2, size), (name, 2, size, "apart")
        turns = [[_on_ranks(2, *job) for job in jobs] for _ in range(options.repeat)]
        together, apart = zip(*turns, strict=True)
        share = together[0]["dofs"] / 2
        times = middle(together, "seconds"), middle(apart, "seconds") * share / apart[0]["dofs"]
        seconds = (f"{own:.2f}" for own in times)
        rows.append([name, f"{share:,.0f}", *seconds, f"{times[1] / times[0]:.0%}"])
    return table(["problem", "unknowns a rank", "seconds", "apart", "efficiency"], rows)


def gpu_transfers(options):
    return _gpu_counts("transfers")


def gpu_commands(options):
    return _gpu_counts("commands")


def gpu_memory(options):
    return _gpu_counts("memory")


def _gpu_counts(section):
    if not has("cupy"):
        return "CuPy is not installed."
    return printed_by(sys.executable, HERE / "gpu_counts.py", section)
