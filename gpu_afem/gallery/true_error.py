"""Ways to the energy error of any iterate v, from what is known of the solution u."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_afem.assembly.cells import gradients_at, tables
from gpu_afem.assembly.cellwise import CellwiseSystem
from gpu_afem.assembly.nonconforming import FacetSystem
from gpu_afem.assembly.sampling import diffuse, part, sample
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.backend.vectors import dot, scalar, total
from gpu_afem.coefficients import Field, make_coefficient
from gpu_afem.problem import TrueError
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.reference import quadrature


def from_energy(exact: float, accuracy: float) -> TrueError:
    """For pure diffusion with u = 0 on the boundary: ‖u − v‖² = ‖u‖² − 2F(v) + ‖v‖²."""

    def error(system: System, v: Array, energy: float) -> float | None:
        if isinstance(system, FacetSystem):  # v is not continuous
            return None
        square = exact - 2 * scalar(system.backend, dot(system.backend, system.load, v)) + energy
        return math.sqrt(square) if square > 2 * accuracy else None

    return error


def from_boundary_flux(outflow: Callable[[Array], Array]) -> TrueError:
    """For div(A∇u) = 0 with Dirichlet data: ‖u − v‖² = ‖v‖² + ∫ (A∇u·n)(u − 2v) on the boundary.

    This integrates nothing near an interior singularity, where quadrature would fail.
    """
    flux = Field("the exact flux", (), None, lambda x: [outflow(x)])

    def error(system: System, v: Array, energy: float) -> float | None:
        if not isinstance(system, System):
            return None
        backend, [rim] = system.backend, system.boundary
        rule = quadrature(system.mesh.dimension - 1, 2 * rim.degree + 14)
        basis = backend.to_device(system.space.element.tabulate_facet(rule.points)[0].T)
        gap = rim.sample(rim.condition.value, rule.points)[0]
        gap -= 2 * v[backend.to_device(rim.dofs)] @ basis
        terms = rim.areas * backend.to_device(rule.weights) * rim.sample(flux, rule.points)[0] * gap
        square = energy + scalar(backend, total(backend, terms.reshape(-1)))
        return math.sqrt(square) if square > 1e-11 * energy else None

    return error


def from_strains(*strains: Any) -> TrueError:
    """By quadrature, from the exact fields that a `CellwiseSystem`'s energy norm measures."""

    def error(system: CellwiseSystem, v: Array, energy: float) -> float:
        grid, d = system.space.grid, system.mesh.dimension
        shapes = [(), (d,), (d, d)]
        exact = [make_coefficient("the exact solution", field, shapes, grid) for field in strains]
        return system.distance(v, exact)

    return error


def from_gradient(gradient: Callable[[Array], Array] | list[str]) -> TrueError:
    """‖A^½(∇u − ∇v)‖ by quadrature."""

    def error(system: System, v: Array, energy: float) -> float | None:
        if not isinstance(system, System):
            return from_strains(gradient)(system, v, energy)
        backend, space, d = system.backend, system.space, system.mesh.dimension
        degree = 2 * space.element.degree + 3
        weights, _, along = tables(backend, space.element, degree)
        exact = make_coefficient("the exact gradient", gradient, [(d,)], space.grid)
        samples = sample(space, exact, quadrature(d, degree), definite=False)
        a = sample(space, system.equation.diffusion, quadrature(d, degree), definite=True)
        squares = backend.xp.empty(space.cell_count)
        backend.run(
            cell_errors, len(squares), *space.device[:3], weights, along, a.values, samples.values,
            v, squares, D=d, N=space.element.size, Q=len(weights), DIFFUSION=a.varies,
            SIZE=a.values.shape[2],
        )  # fmt: skip
        return math.sqrt(scalar(backend, total(backend, squares)))

    return error


@heavy_kernel(grain=512)
def cell_errors(
    count: int, points: Array, cells: Array, dofs: Array, weights: Array, along: Array,
    diffusion: Array, exact: Array, u: Array, out: Array, *, D: int, N: int, Q: int, **_: int,
) -> None:  # fmt: skip
    for rows in batches(count, Q * D + N):
        volumes, to_space = simplices(points, cells[rows])
        gaps = gradients_at(to_space, along, u[dofs[rows]]) - exact[rows]
        out[rows] = volumes * np.einsum(
            "cqx,cqx,q->c", diffuse(part(diffusion, rows), gaps), gaps, weights
        )
