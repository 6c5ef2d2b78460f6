"""Meshes, spies and measurements that several test files use."""

import atexit
import functools
import itertools
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay

import gpu_afem as afem
from cpu_fallback.device import EmulatedGPU
from gpu_afem.backend import Kernel
from gpu_afem.backend.cuda import CupyBackend
from gpu_afem.mesh.simplex import geometry

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests/data"
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]


def emulated(device=None, **options):
    """An emulated GPU, and the real CuPy backend on it."""
    gpu = EmulatedGPU(**options)
    with gpu.installed():
        return gpu, CupyBackend(device)


def public_mesh(name):
    """The path of another project's mesh. Those are kept beside the checkout, not in it."""
    path = ROOT.parent / "shared/meshes" / name
    if not path.exists():
        pytest.skip("the public meshes are not in ../shared/meshes")
    return path


@functools.cache
def curved_files():
    """The folder of the round meshes that data/curved.py made, such as ring2.msh of order 2."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(DATA / "curved.tar.xz") as archive:
        for member in archive:
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


def round_mesh(name, **options):
    return afem.read_mesh(curved_files() / f"{name}.msh", **options)


def to_radius(radius, axes=3):
    """The projection on a circle, a sphere, or with two `axes` in 3D a cylinder."""
    return lambda x: np.vstack([radius * x[:axes] / np.linalg.norm(x[:axes], axis=0), x[axes:]])


@functools.cache
def true_shape(name):
    """That mesh of order 1, with its boundaries on their circles, spheres or cylinders."""
    mesh = round_mesh(f"{name}1")
    radii = {"inner": 1, "outer": 2} if "inner" in mesh.boundaries else {"outer": 1}
    for boundary, radius in radii.items():
        mesh = mesh.with_curved_boundary(boundary, to_radius(radius, 2 if name == "pipe" else 3))
    return mesh


def python(*arguments, cwd=None, **environment):
    """Run a new interpreter."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)


def with_sides(mesh):
    """Name the sides of a unit cube, and its halves."""
    mesh = mesh.with_boundary("left", lambda x: x[0] < 1e-12)
    mesh = mesh.with_boundary("right", lambda x: x[0] > 1 - 1e-12)
    if mesh.dimension > 1:
        mesh = mesh.with_boundary("rest", lambda x: abs(x[0] - 0.5) < 0.5 - 1e-12)
    return mesh


def fixed_mesh(dimension):
    """The reference mesh, and its entry in the file."""
    entry = json.loads((DATA / "fixed-meshes.json").read_text())[dimension - 2]
    return with_sides(afem.Mesh(entry["points"], entry["cells"])), entry


def random_mesh(dimension, seed, inner=6):
    """An unstructured unit cube, with shuffled numbers and both orientations."""
    random = np.random.default_rng(seed)
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=dimension)))
    points = random.permutation(np.vstack([corners, random.uniform(0.1, 0.9, (inner, dimension))]))
    if dimension == 1:
        cells = np.array(list(itertools.pairwise(np.argsort(points[:, 0]))))
    else:
        cells = Delaunay(points).simplices
    return with_sides(afem.Mesh(points, random.permuted(random.permutation(cells), axis=1)))


def box_arrays(dimension, seed, cells=2, jitter=0.2):
    """The points and cells of a unit cube of boxes. Its inner points are moved by so much of a
    cell, its numbers shuffled, and each cell turned and mirrored at random."""
    random, size = np.random.default_rng(seed), (cells + 1,) * dimension
    lattice = np.indices(size).reshape(dimension, -1).T
    is_inner = (lattice > 0) & (lattice < cells)
    points = (lattice + jitter * is_inner * random.uniform(-1, 1, lattice.shape)) / cells
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    around = np.array(square if dimension == 2 else [(*c, z) for z in (0, 1) for c in square])
    rows = [
        origin + (around ^ random.integers(0, 2, dimension))[:, random.permutation(dimension)]
        for origin in lattice[(lattice < cells).all(axis=1)]
    ]
    order = random.permutation(len(points))
    return points[order], np.argsort(order)[np.ravel_multi_index(np.transpose(rows), size).T]


def box_mesh(dimension, seed, rounds=0, **options):
    """That mesh with its sides named, and refined at random so many times."""
    mesh, random = (
        with_sides(afem.Mesh(*box_arrays(dimension, seed, **options))),
        np.random.default_rng(seed),
    )
    for _ in range(rounds):
        mesh = mesh.refined(random.integers(0, len(mesh.cells), 2))
    return mesh


def vtk_cells(path, dimension, missing):
    """A point in each of the first cells of a file, and what VTK interpolates there, by name."""
    try:
        from vtkmodules.vtkCommonCore import reference
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader
    except ImportError:
        missing('VTK is not installed: pip install ".[oracles]"')
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    data, local = reader.GetOutput().GetPointData(), [0.17, 0.29, 0.41][:dimension] + [0.0] * 2
    arrays = [data.GetArray(k) for k in range(data.GetNumberOfArrays())]
    for number in range(5):
        cell, x = reader.GetOutput().GetCell(number), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), local[:3], x, weights)
        nodes = list(map(cell.GetPointId, range(len(weights))))
        found = {a.GetName(): np.dot(weights, list(map(a.GetTuple, nodes))) for a in arrays}
        yield x[:dimension], found


def measures(mesh, rows):
    return geometry.measures(mesh.points, rows)


def rate(history, column, against="cost", growth=20):
    """The slope over the last levels, in which `against` grew by that factor."""
    late = history[against] >= history[against][-1] / growth
    return -np.polyfit(np.log(history[against][late]), np.log(history[column][late]), 1)[0]


def shortfall(history, column, rate, against, start):
    """The largest factor by which the column lags behind that rate, between any two levels with at
    least `start` unknowns. Unlike a fitted slope, it does not depend on a window."""
    scaled = (history[column] * history[against] ** rate)[history["dofs"] >= start]
    return (scaled / np.minimum.accumulate(scaled)).max()


class Spy:
    """A solver that keeps each level's system and the updates of its steps."""

    def __init__(self, solver):
        self.solver, self.systems, self.updates = solver, [], []

    def steps(self, system, u):
        self.systems.append(system)
        self.updates.append([])
        for iterate, update in self.solver.steps(system, u):
            self.updates[-1].append(update)
            yield iterate, update


class Idle:
    """A solver that leaves the first guess as it is."""

    def steps(self, system, u):
        yield u, 0.0


class Zero:
    """A solver whose iterate vanishes at all free nodes."""

    def steps(self, system, u):
        yield u - u * system.free, 0.0


def planted(body):
    """A kernel with this body, from x to out."""

    def fault(count, x, out):
        raise AssertionError("only the text is meant to run")

    kernel = Kernel(fault)
    kernel.text = f"KERNEL fault(Index i, In<double> x, Out<double> out) {{ {body} }}"
    return kernel


def launch(body, size=300):
    """Run it on the emulated GPU, on x = 0, 1, … and out = 0."""
    backend = emulated(scrutiny=True)[1]
    out = backend.xp.zeros(size)
    backend.run(planted(body), size, backend.to_device(np.arange(size, dtype=float)), out)
    return backend.to_host(out)


def product_mesh(lengths, counts, boxes=False):
    """A block with so many equal cells along each axis, and the sides "left" and "right" at the
    ends of the first. Unless they stay boxes, the cells are cut into Kuhn simplices."""
    d, size = len(lengths), np.add(counts, 1)
    lattice = np.indices(size).reshape(d, -1).T
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    if boxes:
        shapes = [square if d == 2 else [(*corner, z) for z in (0, 1) for corner in square]]
    else:
        shapes = [np.cumsum([[0] * d, *p], axis=0) for p in itertools.permutations(np.eye(d))]
    corners = lattice[(lattice < counts).all(axis=1), None, None] + np.array(shapes, int)
    cells = np.ravel_multi_index(corners.reshape(-1, *corners.shape[2:]).T, size).T
    mesh = afem.Mesh(lattice / counts * lengths, cells)
    mesh = mesh.with_boundary("left", lambda x: x[0] < 1e-9 * lengths[0])
    return mesh.with_boundary("right", lambda x: x[0] > (1 - 1e-9) * lengths[0])


SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def unit_cube(dimension, cells=2, boxes=False):
    """With so many cells along each axis, and its `SIDES` named."""
    mesh = product_mesh([1.0] * dimension, [cells] * dimension, boxes)
    for k, (low, high) in enumerate(SIDES[:dimension]):
        mesh = mesh.with_boundary(low, lambda x, k=k: x[k] < 1e-9)
        mesh = mesh.with_boundary(high, lambda x, k=k: x[k] > 1 - 1e-9)
    return mesh
