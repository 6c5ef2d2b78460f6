"""Single measurements. `run.py` starts each in a process of its own, and reads one line of JSON.

Each first does a small run, so that imports and compilation are not timed.
"""

import functools
import json
import resource
import sys
import tempfile
import time
import timeit
from pathlib import Path
from unittest import mock

import bandwidth
import eigenvalue_peer
import hard_problems
import heat_flow
import numpy as np
import peers
import real_meshes

import gpu_afem as afem
from gpu_afem.backend import select_backend
from gpu_afem.io import read_case
from gpu_afem.solvers import choice

PLATE = Path(__file__).parents[1] / "tests/data/plate41.msh"
EXAMPLES = Path(__file__).parents[1] / "examples"
ENERGY = {"lshape": 0.21407580268653, "fichera": 0.3979688, "fichera-gmsh": 0.3979688}
PEERS = {
    "NGSolve multigrid": functools.partial(peers.ngsolve_levels, multigrid=True),
    "NGSolve Cholesky": functools.partial(peers.ngsolve_levels, multigrid=False),
    "scikit-fem": peers.skfem_levels,
}


def problem_named(name):
    data = {
        "constant": {"source": 1},
        "variable": {"diffusion": "1 + x*y/2 + sin(3*x)/2", "source": "exp(-x^2)"},
    }
    if name in data:
        return afem.Problem(afem.read_mesh(PLATE), **data[name])
    if name.startswith("diffusion "):
        mesh = afem.gallery.lshape().mesh
        return afem.Problem(mesh, diffusion=name.removeprefix("diffusion "), source=8)
    if name in real_meshes.PROBLEMS:
        return real_meshes.PROBLEMS[name]()
    if name == "smooth_hdiv":
        return afem.HdivProblem(afem.read_mesh(PLATE), source=["sin(3*y)", "exp(-x^2)"])
    return getattr(afem.gallery, name)()


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def at(target, x, y):
    """y where the increasing x passes the target, so that overshooting it costs nobody."""
    return float(np.exp(np.interp(np.log(target), np.log(np.maximum(x, 1e-9)), np.log(y))))


def race(runner, name, degree, target):
    """The wall time of the whole loop until the true error is `target`."""
    problem = problem_named(name)

    def errors():
        if runner in PEERS:
            found = PEERS[runner](problem.mesh, degree)
            return ((dofs, max(ENERGY[name] - e, 1e-30) ** 0.5) for dofs, e in found)
        return ((r.dofs, r.error) for r in afem.adapt(problem, degree=degree, backend=runner))

    next(dofs for dofs, _ in errors() if dofs > 10_000)
    start, curve = time.perf_counter(), []
    for dofs, error in errors():
        curve.append((time.perf_counter() - start, error, dofs))
        if error <= target:
            break
    seconds, reached, _ = np.transpose(curve)
    return {"seconds": at(1 / target, 1 / reached, seconds), "bytes": peak_bytes(), "curve": curve}


def graded(degree, target):
    """NGSolve's time for the one graded mesh with the fewest layers that reach this error."""
    for layers in range(5, 16):
        dofs, energy = peers.ngsolve_graded(degree, layers)
        if ENERGY["lshape"] - energy <= target**2:
            times = timeit.repeat(lambda n=layers: peers.ngsolve_graded(degree, n), number=1)
            return {"seconds": float(np.median(times)), "dofs": dofs}
    return {"seconds": np.inf, "dofs": 0}


def example(backend, name, degree, share, limit):
    """The least of a few times of an example, at this share of its tolerance."""
    case = read_case(EXAMPLES / name / "case.toml")
    tolerances = {key: share * case.options[key] for key in ("tol", "rtol") if key in case.options}
    options = case.options | tolerances | {"backend": backend, "max_seconds": limit}
    options |= {"degree": degree} if degree else {}
    times = []
    while len(times) < 2 or (len(times) < 5 and sum(times[1:]) < 2):
        start = time.perf_counter()
        is_met = "tol" in afem.solve(case.problem, **options).stop_reason
        times.append(time.perf_counter() - start if is_met else np.inf)
        if not is_met and limit > 5:  # too long to blame on loading
            break
    return min(times)


def thin_body(backend, size):
    """The race's bracket of sheet metal, with the default options."""
    import part_race

    problem, _ = part_race.problem_of(part_race.PARTS["bracket"]())
    history = afem.solve(problem, max_dofs=size, backend=backend).history
    last = {name: history[name][-1].item() for name in ("dofs", "seconds")}
    return last | {"steps": history["steps"].max().item(), "bytes": peak_bytes()}


def elasticity(setting, target):
    """NGSolve's time to that error, in one of the settings of elasticity_peer.py."""
    import elasticity_peer as peer

    found = peer.race(afem.gallery.fichera().mesh, peer.SETTINGS[setting], target)
    return found | {"bytes": peak_bytes()}


def estimates(backend, name, degree, size, refinement):
    """The unknowns, the estimate and the seconds of each level."""
    problem, options = problem_named(name), {"degree": degree, "backend": backend}
    afem.solve(problem, max_levels=2, refinement=refinement, **options)
    history = afem.solve(problem, max_dofs=size, refinement=refinement, **options).history
    return {column: history[column].tolist() for column in ("dofs", "estimate", "seconds")}


def cost(backend, name, degree, sizes, options):
    """Seconds and peak bytes per unknown, at each of these numbers of unknowns."""
    problem, options = problem_named(name), {"degree": degree, "backend": backend, **options}
    afem.solve(problem, max_dofs=10_000, **options)
    found = afem.adapt(problem, max_dofs=max(sizes), **options)
    dofs, seconds, peak = np.transpose(
        [(r.dofs, r.history["seconds"][-1], peak_bytes()) for r in found]
    )
    return [{"seconds": at(n, dofs, seconds) / n, "bytes": at(n, dofs, peak) / n} for n in sizes]


def method(backend, name, degree, element, size):
    """Seconds and peak bytes at that size, and the steps from a hundredth of it on."""
    problem = problem_named(name)
    options = {"degree": degree, "element": element, "backend": backend}
    afem.solve(problem, max_dofs=10_000, **options)
    found = afem.adapt(problem, max_dofs=size, **options)
    dofs, seconds, steps, peak = np.transpose(
        [(r.dofs, r.history["seconds"][-1], r.history["steps"][-1], peak_bytes()) for r in found]
    )
    if dofs[-1] < size:
        raise RuntimeError(f"{name} ended early, at {dofs[-1]:,.0f} unknowns")
    steps = steps[dofs >= size / 100]
    return {
        "seconds": at(size, dofs, seconds),
        "bytes": at(size, dofs, peak),
        "steps": f"{steps.min():.0f}–{steps.max():.0f}",
    }


def hard(backend, name, degree, size):
    """A default run that may not fall back on the direct solver."""
    problem, options = hard_problems.JOBS[name].problem(), {"degree": degree, "backend": backend}
    afem.solve(problem, max_dofs=50_000, **options)
    with mock.patch.object(choice, "Direct", side_effect=AssertionError("a direct solve")):
        history = afem.solve(problem, max_dofs=size, **options).history
    if history["dofs"][-1] < size:
        raise RuntimeError(f"{name} ended early, at {history['dofs'][-1]:,} unknowns")
    found = {"dofs": history["dofs"][-1], "levels": len(history["dofs"])}
    found |= {"steps": history["steps"].max(), "bytes": peak_bytes()}
    return {"seconds": history["seconds"][-1], **{key: int(n) for key, n in found.items()}}


def hard_for_ngsolve(backend, name, degree, size, budget):
    """Its seconds on the meshes of that run, and its distance from us on the last one that it
    solves. An alarm ends the process when the budget is spent, and the last line counts."""
    job, total, gap = hard_problems.JOBS[name], 0.0, None
    for level in afem.adapt(job.problem(), degree=degree, backend=backend, max_dofs=size):
        print(json.dumps({"seconds": budget, "stopped": level.dofs, "gap": gap}), flush=True)
        seconds, gap = hard_problems.ngsolve_level(job, level, degree, budget - total)
        total += seconds
    return {"seconds": total, "stopped": None, "gap": gap}


def convection(degree, size):
    """NGSolve's seconds per unknown on the L-shape convection problem."""
    mesh = problem_named("lshape").mesh
    next(dofs for dofs in peers.ngsolve_convection(mesh, degree) if dofs > 10_000)
    start, curve = time.perf_counter(), []
    for dofs in peers.ngsolve_convection(mesh, degree):
        curve.append((dofs, time.perf_counter() - start))
        if dofs >= size:
            return at(size, *np.transpose(curve)) / size
    return None


def host(backend, name, degree, size):
    """Seconds of the work that stays on the host, and of the whole run."""
    problem = problem_named(name)
    afem.solve(problem, degree=degree, backend=backend, max_dofs=3e5)
    history = afem.solve(problem, degree=degree, backend=backend, max_dofs=size).history
    sums = history["host_seconds"].sum(), history["seconds"][-1], history["dofs"][-1].item()
    return dict(zip(("host", "seconds", "dofs"), sums, strict=True))


def files(backend, name, degree, size):
    problem, found = problem_named(name), {}
    with tempfile.TemporaryDirectory() as folder:
        for max_dofs in (1e5, size):  # the first run loads the kernels and the libraries
            result = afem.solve(problem, degree=degree, backend=backend, max_dofs=max_dofs)
            for ending in ("vtu", "png", "npz"):
                start = time.perf_counter()
                result.write(f"{folder}/result.{ending}")
                found[ending] = time.perf_counter() - start
    host, seconds = result.history["host_seconds"].sum(), result.history["seconds"][-1]
    return found | {"host": host, "seconds": seconds, "dofs": result.dofs}


def kernels(backend, name, degree, size):
    return bandwidth.measure(select_backend(backend), name, degree, size)


def part(runner, name):
    import part_race  # which needs NGSolve, for Netgen's meshes

    return part_race.ngsolve(name) if runner == "NGSolve" else part_race.ours(name, runner)


if __name__ == "__main__":
    kinds = race, elasticity, estimates, cost, method, hard, hard_for_ngsolve, convection
    kinds += host, files, kernels, heat_flow.guaranteed_flow, heat_flow.ngsolve_flow
    kinds += eigenvalue_peer.eigenvalue_race, part, graded, example, thin_body
    measurement = {f.__name__: f for f in kinds}[sys.argv[1]]
    print(json.dumps(measurement(*json.loads(sys.argv[2]))))
