"""The time from one coarse, curved mesh of a part to its number, for us and for NGSolve.

    python benchmarks/part_race.py PART     prints NGSolve's values on a graded mesh, for its truth

We run with the defaults, and must stop with an error bar that holds the true value. NGSolve raises
its degree, with sparse Cholesky, until two values agree within the tolerance and are right.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.occ import OCCGeometry
from parts import PARTS, Modes, Part, Stress
from real_meshes import race_problem
from scipy.sparse.linalg import LinearOperator, eigs

import gpu_afem as afem

ng.ngsglobals.msg_level = 0


def save_mesh(part: Part, path: Path) -> None:
    (mesh := _meshed(part)).Curve(4)
    mesh.ngmesh.Save(str(path))


def problem_of(part: Part) -> tuple[afem.Problem, Any]:
    """Our problem on the part's mesh, and its goal or None."""
    with tempfile.TemporaryDirectory() as folder:
        save_mesh(part, path := Path(folder) / "part.vol")
        mesh = afem.read_mesh(path)
    return race_problem(mesh, part.data, type(part.wanted).__name__, part.wanted)


def ours(name: str, backend: str) -> dict[str, Any]:
    """The second of two runs, since the first may compile."""
    problem, goal = problem_of(part := PARTS[name]())
    for _ in range(2):
        start = time.perf_counter()
        result = afem.solve(problem, goal=goal, rtol=part.rtol, backend=backend, max_seconds=120)
        seconds = time.perf_counter() - start
    value = result.goal.value if goal else result.eigenvalues
    bar = result.goal.error if goal else result.eigenvalue_errors
    holds = abs(value - np.array(part.truth)) <= bar + 0.1 * part.rtol * np.abs(part.truth)
    if result.stop_reason != "rtol" or not holds.all():
        raise RuntimeError(f"{name}: {value} ± {bar} after {result.stop_reason}")
    sizes = {"dofs": result.dofs, "degree": int(result.history["degree"][-1])}
    return sizes | {"seconds": seconds, "rtol": part.rtol}


def ngsolve(name: str) -> dict[str, float]:
    """`hindsight` is the one solve of the lowest degree that was right."""
    part, times, last = PARTS[name](), [], np.inf
    mesh, hindsight = _meshed(part), None
    for degree in range(2, 9):
        mesh.Curve(degree)  # a higher order would lock
        start = time.perf_counter()
        value = _value(part, mesh, degree)
        times.append(time.perf_counter() - start)
        if np.allclose(value, part.truth, rtol=part.rtol, atol=0):
            hindsight = hindsight or times[-1]
            if np.allclose(last, value, rtol=part.rtol, atol=0):
                return {"seconds": sum(times), "hindsight": hindsight}
        last = value
    raise RuntimeError(f"{name}: NGSolve has not converged by degree {degree}")


def _meshed(part: Part) -> Any:
    return ng.Mesh(OCCGeometry(part.shape).GenerateMesh(grading=0.5, **part.sizes))


def _coefficient(mesh: Any, given: Any) -> Any:
    match given:
        case dict():
            return mesh.MaterialCF(given)
        case list():
            return ng.CF(tuple(_coefficient(mesh, entry) for entry in given))
        case str():  # such as "10 * x"
            factor, _, axis = given.split()
            return float(factor) * {"x": ng.x, "y": ng.y, "z": ng.z}[axis]
    return ng.CF(given)


def _stress(data: dict[str, Any], u: Any) -> Any:
    shear, ratio = data["young"] / (1 + data["poisson"]), data["poisson"]
    return shear * (ng.Sym(ng.Grad(u)) + ratio / (1 - 2 * ratio) * ng.div(u) * ng.Id(3))


def _stiffness(data: dict[str, Any], mesh: Any, degree: int) -> Any:
    if "young" in data:
        space = ng.VectorH1(mesh, order=degree, dirichlet="|".join(data["displacement"]))
        (u, v), ratio = space.TnT(), data["poisson"]
        energy = ng.InnerProduct(ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v)))
        energy += ratio / (1 - 2 * ratio) * ng.div(u) * ng.div(v)
        terms = (data["young"] / (1 + ratio) * energy).Compile() * ng.dx
    else:
        u, v = ng.H1(mesh, order=degree).TnT()
        terms = _coefficient(mesh, data["diffusion"]) * ng.grad(u) * ng.grad(v) * ng.dx
        for side, (alpha, _) in data["robin"].items():
            terms += alpha * u * v * ng.ds(side)
    return ng.BilinearForm(terms, symmetric=True).Assemble()


def _value(part: Part, mesh: Any, degree: int) -> np.ndarray:
    data, wanted = part.data, part.wanted
    with ng.TaskManager():
        form = _stiffness(data, mesh, degree)
        space, (trial, test) = form.space, form.space.TnT()
        inverse = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        u = ng.GridFunction(space)
        if isinstance(wanted, Modes):
            inertia = data["density"] * trial * test * ng.dx
            mass = ng.BilinearForm(inertia, symmetric=True).Assemble().mat

            def inverted(x: np.ndarray) -> np.ndarray:
                u.vec.FV().NumPy()[:] = x
                return np.array((inverse * (mass * u.vec).Evaluate()).Evaluate().FV().NumPy())

            operator = LinearOperator((space.ndof, space.ndof), inverted, dtype=float)
            largest = eigs(operator, wanted.count, ncv=2 * wanted.count + 4, tol=1e-6)[0]
            return np.sort(1 / largest.real)
        load = ng.LinearForm(space)
        for side, given in (data.get("traction", {}) | data.get("neumann", {})).items():
            load += _coefficient(mesh, given) * test * ng.ds(side)
        if "source" in data:
            load += _coefficient(mesh, data["source"]) * test * ng.dx
        u.vec.data = inverse * load.Assemble().vec
        if isinstance(wanted, Stress):
            return np.array([_stress(data, u)[wanted.component](mesh(*wanted.point))])
        over = (ng.dx if wanted.over in mesh.GetMaterials() else ng.ds)(wanted.over)
        total = ng.Integrate(u * _coefficient(mesh, wanted.weight) * over, mesh)
        return np.array([total / ng.Integrate(ng.CF(1) * over, mesh)])


def print_truth(part: Part) -> None:
    for face in part.shape.faces:
        if face.name in part.data.get("displacement", ()):
            face.edges.hpref = 1
    (mesh := _meshed(part)).RefineHP(3, 0.2)
    for degree in range(3, 7):
        mesh.Curve(degree)
        print(degree, _value(part, mesh, degree).tolist(), flush=True)


if __name__ == "__main__":
    print_truth(PARTS[sys.argv[1]]())
