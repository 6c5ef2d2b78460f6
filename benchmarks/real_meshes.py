"""Problems on meshes from Gmsh: unstructured ones, and round ones with and without curved cells."""

import functools
import lzma
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import gpu_afem as afem
from gpu_afem.gallery.true_error import from_energy

DATA = Path(__file__).parents[1] / "tests/data"


def _read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mesh.msh")).write_bytes(content)
        return afem.read_mesh(path, **options)


def race_problem(mesh, data, kind, wanted):
    """The problem of a part of the race, and its goal or None. `kind` names the class of `wanted`.

    This needs no Netgen, which a machine with a GPU may lack.
    """
    if kind == "Modes":
        return afem.EigenProblem(mesh, count=wanted[0], **data), None
    problem = (afem.ElasticityProblem if "young" in data else afem.Problem)(mesh, **data)
    if kind == "Mean":
        return problem, afem.goals.Integral(*wanted, mean=True)
    return problem, afem.goals.Point(*wanted, of="stress")


def fichera():
    problem = afem.Problem(afem.read_mesh(DATA / "fichera_gmsh.msh"), source=1)
    problem._true_error = from_energy(0.3979688, 1e-7)
    return problem


def housing():
    """A die-cast part with walls of 2 mm. 30 W enter its pad, and air at 25 °C cools the rest."""
    content = lzma.decompress((Path(__file__).parent / "meshes/housing.msh.xz").read_bytes())
    conditions = {"neumann": {"pad": 30 / (0.03 * 0.024)}, "robin": {"air": (15, 375)}}
    return afem.Problem(_read(content, curved=False), diffusion=150, **conditions)


def round_body(name, geometry):
    """−Δu = 1 on a ring or a ball."""
    with tarfile.open(DATA / "curved.tar.xz") as archive:
        mesh = _read(archive.extractfile(f"{name}2.msh").read(), curved=geometry != "straight")
    radii = {"inner": 1, "outer": 2} if name == "ring" else {"outer": 1}
    for boundary, radius in radii.items() if geometry == "true shape" else ():
        mesh = mesh.with_curved_boundary(
            boundary, lambda x, r=radius: r * x / np.linalg.norm(x, axis=0)
        )
    return afem.Problem(mesh, source=1)


GEOMETRIES = ("straight", "order 2", "true shape")
PROBLEMS = {"fichera-gmsh": fichera, "housing": housing} | {
    f"{name}, {geometry}": functools.partial(round_body, name, geometry)
    for name in ("ring", "ball")
    for geometry in GEOMETRIES
}
