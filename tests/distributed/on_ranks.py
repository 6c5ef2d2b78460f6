"""Run by mpiexec: each job on all ranks, and then on rank 0 alone, to compare.

    on_ranks.py BACKEND JOB …

Meshes are dealt out far sooner than usual, so that small runs refine apart and rebalance.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import combinations
import hard_problems
import jobs
import numpy as np
import support
from mpi4py import MPI
from pytest import approx, raises

import gpu_afem as afem
from cpu_fallback.device import EmulatedGPU
from gpu_afem.distributed.ranks import ranks_of
from gpu_afem.goals import Flux, Force, Integral, Point
from gpu_afem.loop import across_ranks
from gpu_afem.physics.features import MPI as MPI_FEATURE
from gpu_afem.solvers.cholesky import worth
from gpu_afem.solvers.multigrid import convective

WORLD = MPI.COMM_WORLD
across_ranks.BASE_CELLS.update({2: 300, 3: 600})
across_ranks._OVERHEAD = 1
worth._LARGEST_FACTOR = 0  # the ranks' steps are compared with those of the serial multigrid
if sys.argv[1] == "emulated-direct":  # any MPI can read the emulated GPU
    ranks_of(WORLD).reads_gpus = True
BACKEND = support.emulated()[1] if sys.argv[1].startswith("emulated") else sys.argv[1]


def solve(problem, **options):
    return afem.solve(problem, backend=BACKEND, **options)


def shared_folder():
    return Path(WORLD.bcast(tempfile.mkdtemp(dir=".") if WORLD.rank == 0 else None))


def compare(problem, numbers=lambda result: [], rel=1e-3, **options):
    """`numbers` must be equal on all ranks, and close to the serial ones."""
    result = solve(problem, comm=WORLD, **options)
    found = [result.dofs, result.estimate, result.energy, *np.ravel(numbers(result))]
    assert all(own == found for own in WORLD.allgather(found))
    if WORLD.rank == 0:
        serial = solve(problem, **options)
        assert found[:2] == approx([serial.dofs, serial.estimate], rel=0.01)
        assert found[2:] == approx([serial.energy, *np.ravel(numbers(serial))], rel=rel)
        assert (result.history["steps"] <= serial.history["steps"] + 1).all()
    return result


def own_centres(result):
    centres = result.mesh.points[result.mesh.cells].mean(axis=1)
    return np.concatenate(WORLD.allgather(centres[result.u._share.is_own]))


def same_marks():
    """A serial checkpoint has the marks. With them, the mesh and the energy are the serial ones."""
    gmsh = afem.Problem(afem.read_mesh(support.DATA / "fichera_gmsh.msh"), source=1)
    for problem, dofs in ((afem.gallery.lshape(), 2e4), (afem.gallery.fichera(), 1e4), (gmsh, 2e4)):
        options = {"degree": 2, "lam": 1e-9, "checkpoint": shared_folder() / "run.npz"}
        serial = solve(problem, max_dofs=dofs, **options) if WORLD.rank == 0 else None
        WORLD.barrier()
        result = solve(problem, max_dofs=dofs, resume=True, comm=WORLD, **options)
        centres = own_centres(result)
        assert not result.u._share.partition.families.is_whole
        if serial:
            assert result.dofs == serial.dofs and result.energy == approx(serial.energy, rel=1e-10)
            wanted = serial.mesh.points[serial.mesh.cells].mean(axis=1)
            assert np.array_equal(np.unique(centres, axis=0), np.unique(wanted, axis=0))


def stored():
    """The checkpoint of a finished run opens, draws and resumes. The slit keeps its two sides."""
    ring = afem.Problem(support.round_mesh("ring2"), dirichlet={"inner": 1, "outer": 0})
    for problem, points, options in (
        (afem.gallery.slit_elasticity(), [[0.5, 1e-6], [0.5, -1e-6]], {}),
        (afem.gallery.fichera(), [[-0.5, 0.1, 0.2]], {"degree": 2}),
        (ring, [[0, 1.01], [1.99, 0]], {"degree": 2, "goal": Flux("outer")}),
    ):
        options |= {"checkpoint": (path := shared_folder() / "run.npz"), "max_dofs": 6e3}
        result = solve(problem, comm=WORLD, **options)
        assert not result.u._share.partition.families.is_whole
        loaded, whole = afem.load(path), result.history["cells"][-1]
        assert loaded.u(points) == approx(result.u(points), rel=1e-9, abs=1e-13)
        assert loaded.u.integral() == approx(result.u.integral(), abs=1e-12)
        assert (len(loaded.mesh.cells), loaded.estimate) == (whole, result.estimate)
        assert np.linalg.norm(loaded.indicators) == approx(result.estimate)
        outline = (m._grid.areas(m._grid.boundary_slots).sum() for m in (loaded.mesh, problem.mesh))
        assert next(outline) == approx(next(outline))
        for name in problem.mesh.boundaries:
            areas = (m._grid.areas(m._grid.facet_group(name)) for m in (loaded.mesh, problem.mesh))
            assert next(areas).sum() == approx(next(areas).sum())
        with raises(afem.InputError, match="cut off"):
            afem.load(f"{path}.previous")
        result.write(path.with_suffix(".png"))
        assert path.with_suffix(".png").read_bytes()[1:4] == b"PNG"
        if WORLD.rank == 0:
            loaded.write(path)
            assert solve(problem, resume=True, **options).dofs == result.dofs


def few_cells():
    """With more than two ranks, some own no cell."""
    problem = afem.Problem(afem.Mesh(*support.SQUARE), source="1 + x")
    result = compare(problem, lambda r: [r.u([0.3, 0.4])], 1e-10, degree=4, max_levels=1, lam=1e-10)
    result.write((folder := shared_folder()) / "u.pvtu")
    pair = WORLD.Split(WORLD.rank // 2)
    if WORLD.rank < 2:
        solve(problem, max_levels=1, comm=pair).write(folder / "u.pvtu")
        assert {path.name for path in folder.iterdir()} == {"u.pvtu", "u-0.vtu", "u-1.vtu"}


def scalar():
    def numbers(result):
        return [*result.u([[-0.5, 0.5], [0, 0.25]]), result.u.integral(), result.error]

    result = compare(afem.gallery.lshape(), numbers, 0.01, degree=2, max_dofs=1.5e4)
    loads = result.u._share.partition.loads
    assert np.abs(loads / loads.mean() - 1).max() < 0.15
    assert len(result.mesh.cells) < (0.45 + 1 / WORLD.size) * loads.sum()
    lower, upper = result.bounds
    assert 0.8 * result.error < lower < result.error < upper < 1.2 * result.error


def drifting_load():
    """The source is too small to matter on the mesh that is first dealt out."""
    problem = afem.Problem(
        support.unit_cube(2, 40), source="exp(-400 * ((x - 0.2)^2 + (y - 0.3)^2))"
    )
    loads = compare(problem, max_dofs=2e4).u._share.partition.loads
    assert np.abs(loads / loads.mean() - 1).max() < 0.15


def nothing_grows_with_the_ranks():
    """Each rank has the same base mesh at any number of ranks, and its own marks alone."""
    with mock.patch.dict(across_ranks.BASE_CELLS, {2: 100}):
        result = compare(afem.gallery.lshape(), degree=1, max_dofs=4e3 * WORLD.size)
    partition = result.u._share.partition
    assert len(partition.base_starts) < 400
    assert len(result.mesh.cells) < 1.5 * partition.loads.mean()
    assert len(result._lineage.marks[-1].mask()) < partition.loads.mean()


def ill_conditioned():
    """A coarse solve magnifies any smoothing that the ranks disagree on, if a body is weakly held.
    No partition of the battery spares all its lines."""
    data = {"source": "exp(-400 * ((x - 0.2)^2 + (y - 0.3)^2))", "neumann": 0, "reaction": 1e-6}
    mesh, anisotropic = support.unit_cube(2, 16), [[1e3, 0], [0, 1]]
    for problem, degree, rel in (
        (afem.Problem(mesh, **data), 2, 1e-7),
        (afem.Problem(mesh, diffusion=anisotropic, **data), 2, 1e-7),
        (hard_problems.JOBS["battery"].problem(), 1, 1e-4),
    ):
        options = {"degree": degree, "max_dofs": 2e4, "solver": "pcg"}
        result = solve(problem, comm=WORLD, **options)
        assert result.history["steps"].max() < 40 and not result.warnings
        if WORLD.rank == 0:
            serial = solve(problem, **options)
            assert result.energy == approx(serial.energy, rel=rel)
            assert result.estimate < 1.3 * serial.estimate


def other_equations():
    compare(afem.gallery.lshape_convection(), degree=2, max_dofs=8e3, estimator="zz")
    compare(
        afem.Problem(support.unit_cube(2), source="x - 0.5", neumann=0),
        lambda r: r.u([0.1, 0.2]),
        max_dofs=4e3,
    )
    for diffusion in ([[1e4, 0], [0, 1]], [[1, 0], [0, 1e4]]):
        compare(afem.Problem(support.unit_cube(2, 8), diffusion=diffusion, source=1), max_dofs=2e4)
    ring = afem.Problem(support.true_shape("ring"), dirichlet={"inner": 1, "outer": 0})
    compare(
        ring, lambda r: r.flux.through("outer"), degree=2, max_dofs=6e3, estimator="equilibrated"
    )
    body = afem.ElasticityProblem(
        support.unit_cube(2), young=1, poisson=0.3, plane="stress",
        displacement={"left": 0}, traction={"right": [1, 2]},
    )  # fmt: skip

    def numbers(result):
        forces = result.stress.through("left")
        return [result.von_mises([0.5, 0.5]), *forces, result.evaluate(Force("left", [0, 1]))]

    compare(body, numbers, max_dofs=1e4)


def goals():
    """u = x (1 − x) + x³ + 1."""
    data = {"source": "2 - 6 * x", "dirichlet": {"left": 1}, "robin": {"right": (1, 4)}}
    wanted = [Integral(weight="y"), Flux("left", weight="y"), Point([0.5, 0.5])]
    result = compare(afem.Problem(support.unit_cube(2), **data), degree=1, goal=wanted, rtol=1e-4)
    for outcome, true in zip(result.goals, (17 / 24, 0.5, 1.375), strict=True):
        assert abs(outcome.value - true) <= outcome.error <= 1e-4 * true
    assert result.goal.bounds and result.evaluate(Integral(mean=True)) == approx(17 / 12, rel=1e-3)


def conditions():
    """The cells are dealt out from the first levels on."""
    with mock.patch.dict(across_ranks.BASE_CELLS, {2: 4, 3: 16}):
        for name, job in jobs.JOBS.items():
            problem, goal, truth, options = job()
            if problem.mesh.cells.shape[1] > problem.mesh.dimension + 1:
                continue  # boxes run on one process
            result = solve(problem, comm=WORLD, goal=goal, max_dofs=1e5, **options)
            assert result.stop_reason in ("rtol", "zero_estimate"), name
            assert np.all(abs(result.goal.value - truth) <= result.goal.error + 1e-12), name


def chosen_degree():
    problem = afem.Problem(support.unit_cube(2, 16), source="2 * pi^2 * sin(pi * x) * sin(pi * y)")
    result = compare(problem, lambda r: [r.goal.value, r.u.degree], goal=Integral(), rtol=1e-11)
    assert result.u.degree > 3 and not result.u._share.partition.families.is_whole
    assert abs(result.goal.value - 4 / np.pi**2) <= result.goal.error


def nonlinear():
    problem = afem.Problem(support.unit_cube(2), diffusion="1 + u^2", source="1000 * exp(-20 * x)")
    compare(problem, lambda r: r.u([0.5, 0.5]), degree=2, max_dofs=8e3)
    compare(problem, lambda r: r.goal.value, degree=2, goal=Point([0.3, 0.4]), rtol=1e-5)
    system = afem.SystemProblem(
        problem.mesh,
        unknowns=["a", "b"],
        flux={"a": "(1 + b^2) * grad(a)", "b": "grad(b)"},
        source={"a": "100 * exp(-20 * x)", "b": "10 + a * b"},
    )
    compare(system, lambda r: r.u([0.5, 0.5]), degree=2, max_dofs=8e3)
    wall = afem.SystemProblem(
        problem.mesh,
        unknowns=["a", "b"],
        flux={"a": "grad(a)", "b": "grad(b)"},
        dirichlet={"left": {"a": 1, "b": "1 + y"}},
        neumann={"right": {"a": "-50 * a * b / (0.1 + a)", "b": "-20 * a * b / (0.1 + a)"}},
    )
    compare(wall, lambda r: r.u([0.5, 0.5]), degree=2, max_dofs=8e3)
    linear = afem.SystemProblem(
        problem.mesh,
        unknowns=["a", "b"],
        flux={"a": "grad(a)", "b": "1e-3 * grad(b)"},
        source={"a": "exp(-20 * x) - a", "b": "1e-3 * (a - 3 * b_x)"},
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = compare(linear, lambda r: r.flux.through("left"), degree=2, rtol=2e-3)
    assert all(own == result.warnings for own in WORLD.allgather(result.warnings))
    assert bool(said) == (WORLD.rank == 0 and bool(result.warnings))


def eigenvalues():
    drum = afem.EigenProblem(afem.gallery.lshape().mesh, count=3, density="1 + exp(x) / 9")
    result = compare(drum, lambda r: r.eigenvalues, 1e-6, degree=2, max_dofs=1.5e4)
    assert not result.u._share.partition.families.is_whole
    mesh, data = support.unit_cube(2), {"young": 1, "poisson": 0.3, "plane": "stress"}
    for held in ({"left": 0}, {}):
        body = afem.EigenProblem(mesh, count=4, displacement=held, **data)
        compare(body, lambda r: 1 + r.eigenvalues, 1e-5, max_dofs=8e3)


def flows():
    """Only whole meshes may be factorised, so that size is lowered with `BASE_CELLS`."""
    convective.SMALL[2] = 1200

    def numbers(result):
        return [*result.u([-0.5, 0.4]), result.pressure([-0.5, 0.4])]

    compare(afem.gallery.lshape_stokes(), numbers, max_dofs=1.5e4)
    lid = {"top": ["16 * x^2 * (1 - x)^2", 0]}
    cavity = afem.FlowProblem(support.unit_cube(2, 4), density=100, velocity=lid)
    options = {"goal": Force("bottom", [1, 0]), "max_dofs": 1e4}
    result = compare(cavity, lambda r: [r.goal.value, r.pressure([0.5, 0.5])], **options)
    assert not result.u._share.partition.families.is_whole


def rubber():
    mesh = support.unit_cube(2).with_material("soft", lambda x: x[0] < 0.5)
    mesh = mesh.with_material("hard", lambda x: x[0] > 0.5)
    data = {"young": {"soft": 1, "hard": 9}, "poisson": 0.4999, "plane": "strain"}
    body = afem.ElasticityProblem(mesh, displacement={"left": 0}, traction={"top": [1, 2]}, **data)
    compare(body, lambda r: [*r.u([1, 1]), *r.stress.through("left")], max_dofs=1.5e4)


def triples():
    """Of MPI and two more features."""
    for seed in range(64):
        features = combinations.draw(seed, {MPI_FEATURE})
        combinations.check(features, shared_folder(), comm=WORLD, backend=BACKEND)


def refusals():
    for problem, options, cause in (
        (afem.gallery.lshape_quads(), {}, "quadrilaterals"),
        (afem.gallery.lshape(), {"solver": "direct"}, "direct"),
        (afem.gallery.lshape(), {"estimator": "h-h/2"}, "h-h/2"),
    ):
        with raises(afem.InputError, match=f"{cause}.* not available under MPI"):
            solve(problem, comm=WORLD, **options)


def float64_limit():
    mesh = afem.gallery.lshape().mesh
    problem = afem.Problem(afem.Mesh(mesh.points + 1e10, mesh.cells), source=1)
    with warnings.catch_warnings(action="ignore"):
        assert solve(problem, max_dofs=2e4, comm=WORLD).stop_reason == "float64_limit"


def own_gpus():
    """Each rank opens its own GPU and no other, and none takes the CPU if its GPU is busy."""
    gpu = EmulatedGPU(devices=WORLD.size)
    with gpu.installed():
        busy = mock.patch.object(gpu.cupy.linalg, "inv", side_effect=RuntimeError("busy"))
        with busy, raises(afem.InputError, match="busy"):
            ranks_of(WORLD).backend("auto")
        result = afem.solve(afem.gallery.lshape(), max_levels=2, comm=WORLD, backend="auto")
    assert result.backend == "cupy" and gpu.contexts == {WORLD.rank}


def no_cuda_in_mpi():
    """The extra's MPI has none, whatever the environment says."""
    for name in ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA", "GPU_AFEM_CUDA_AWARE_MPI"):
        os.environ[name] = "1"
    assert not ranks_of(WORLD).reads_gpus


def large_messages():
    large = np.zeros(2**31 + 9, np.uint8)
    large[-1] = 7
    received = ranks_of(WORLD).dealt({0: large} if WORLD.rank else {})
    assert WORLD.rank or (len(received[1]), received[1][-1]) == (len(large), 7)


def one_rank_fails():
    class Faulty(afem.solvers.PCG):
        def steps(self, system, u):
            if WORLD.rank == 1 and system.dofs > 500:
                raise MemoryError
            return super().steps(system, u)

    solve(afem.gallery.lshape(), comm=WORLD, solver=Faulty(), max_dofs=1e4)


for job in sys.argv[2:]:
    globals()[job]()
