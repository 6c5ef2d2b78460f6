"""Ill-conditioned problems, and the time that NGSolve's sparse Cholesky takes on our meshes."""

import signal
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import peers

import gpu_afem as afem

SIDES = ("left", "right", "bottom", "top")


class Job(NamedTuple):
    """Each material has a diagonal diffusion and a source. The sides `fixed` have u = 0."""

    axes: list[np.ndarray]
    materials: dict[str, tuple[tuple[float, ...], float]]
    fixed: tuple[str, ...]
    robin: dict[str, tuple[float, float]]
    layout: tuple[str, ...] = ()  # the material of each rectangle, row by row from the bottom

    def problem(self) -> afem.Problem:
        mesh = _product_mesh(self.axes)
        for name, (axis, end) in zip(SIDES, np.ndindex(2, 2), strict=True):
            at = self.axes[axis][-end]
            mesh = mesh.with_boundary(name, lambda x, axis=axis, at=at: np.isclose(x[axis], at))
        for name in self.materials:
            mesh = mesh.with_material(name, lambda x, name=name: self._material(x) == name)
        return afem.Problem(
            mesh,
            diffusion={name: np.diag(a) for name, (a, _) in self.materials.items()},
            source={name: f for name, (_, f) in self.materials.items()},
            dirichlet=dict.fromkeys(self.fixed, 0.0) or None,
            robin=self.robin or None,
        )

    def _material(self, x: np.ndarray) -> np.ndarray | str:
        if not self.layout:
            return "1"
        column, row = (np.searchsorted(self.axes[k], x[k]) - 1 for k in (0, 1))
        return np.array([list(letters) for letters in self.layout])[row, column]


def _steps(*axes: tuple[float, int]) -> list[np.ndarray]:
    return [np.linspace(0, length, cells + 1) for length, cells in axes]


JOBS = {
    # Problem 5 of Mitchell, A collection of 2D elliptic problems, NISTIR 7668.
    "battery": Job(
        [np.array([0, 6.1, 6.5, 8, 8.4]), np.array([0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24])],
        {
            "1": ((25, 25), 0),
            "2": ((7, 0.8), 1),
            "3": ((5, 1e-4), 1),
            "4": ((0.2, 0.2), 0),
            "5": ((0.05, 0.05), 0),
        },
        (),
        {"top": (1, 3), "right": (2, 2), "bottom": (3, 1)},
        ("1111", "5451", "2451", "3451", "2451", "5551", "1111"),
    ),
    "anisotropy 10⁴": Job(_steps((1, 4), (1, 4)), {"1": ((1, 1e-4), 1)}, SIDES, {}),
    "strip 1:1000": Job(_steps((1000, 4), (1, 4)), {"1": ((1, 1), 8e-6)}, SIDES[:2], {}),
    "thin hexahedra": Job(
        _steps((1e4, 20), (4e3, 8), (5, 10)), {"1": ((1, 1, 1), 1e-6)}, SIDES, {}
    ),
}
RUNS = [(name, p) for name in JOBS for p in (1, 2) if (name, p) != ("strip 1:1000", 2)]
"""Problems and degrees. The strip's solution is quadratic, so degree 2 ends on the first level."""


def _product_mesh(axes: list[np.ndarray]) -> afem.Mesh:
    """Triangles in 2D, and hexahedra in 3D."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    ring = [numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]]
    if len(axes) == 2:
        cells = np.stack([ring[k] for k in (0, 1, 2, 0, 2, 3)], axis=-1).reshape(-1, 3)
    else:
        layers = [c[..., :-1] for c in ring] + [c[..., 1:] for c in ring]
        cells = np.stack(layers, axis=-1).reshape(-1, 8)
    return afem.Mesh(points.reshape(-1, len(axes)), cells)


def ngsolve_level(job: Job, level: afem.Result, degree: int, budget: float) -> tuple[float, float]:
    """NGSolve's seconds on the mesh of one level, and how far our vertex values are from its own,
    over the largest. It is not charged for its mesh. Where that has hanging nodes it gets our
    matrix, and is charged only for the factorisation and the solve.

    After `budget` seconds, an alarm ends the process.
    """
    import ngsolve as ng

    ng.ngsglobals.msg_level = 0
    if level.mesh.dimension == 3:
        matrix, load, _, ours = level.linear_system()
        solve = _from_matrix(matrix.tocoo(), load)
    else:
        ours, solve = level.u.vertex_values, _from_mesh(job, level.mesh, degree)
    signal.setitimer(signal.ITIMER_REAL, max(budget, 1e-3))
    start = time.perf_counter()
    with ng.TaskManager():
        solution = solve()
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return seconds, np.abs(solution.FV().NumPy()[: len(ours)] - ours).max() / np.abs(ours).max()


def _from_mesh(job: Job, ours: afem.Mesh, degree: int) -> Callable[[], Any]:
    import ngsolve as ng

    mesh = peers.netgen_regions(ours.points, ours.materials, ours.boundaries)

    def solve() -> Any:
        space = ng.H1(mesh, order=degree, dirichlet="|".join(job.fixed))
        u, v = space.TnT()
        form, load = ng.BilinearForm(space, symmetric=True), ng.LinearForm(space)
        for name, ((a, b), f) in job.materials.items():
            form += (ng.CF((a, 0, 0, b), dims=(2, 2)) * ng.grad(u)) * ng.grad(v) * ng.dx(name)
            load += ng.CF(f) * v * ng.dx(name)
        for name, (alpha, g) in job.robin.items():
            form += alpha * u * v * ng.ds(name)
            load += g * v * ng.ds(name)
        inverse = form.Assemble().mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        return (inverse * load.Assemble().vec).Evaluate()

    return solve


def _from_matrix(ours: Any, load: np.ndarray) -> Callable[[], Any]:
    import ngsolve as ng

    matrix = ng.la.SparseMatrixd.CreateFromCOO(ours.row, ours.col, ours.data, *ours.shape)
    vector = matrix.CreateColVector()
    vector.FV().NumPy()[:] = load
    return lambda: (matrix.Inverse(inverse="sparsecholesky") * vector).Evaluate()
