"""The boundary value problem: coefficients and boundary conditions on a mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_afem.coefficients import Coefficient, Field, Shape, make_coefficient
from gpu_afem.conditions import Condition, make_conditions, statements
from gpu_afem.errors import InputError
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.grid import Grid

TrueError = Callable[[Any, Any, float], float | None]
"""(system, u, ‖A^½∇u‖²) → the energy error of u, or None where it is too small to tell."""


@dataclass(frozen=True)
class Equation:
    """A problem's data, checked. A coefficient that is zero everywhere is None."""

    diffusion: Coefficient
    convection: Coefficient | None
    reaction: Coefficient | None
    source: Coefficient | None
    flux_source: Coefficient | None
    conditions: tuple[Condition, ...]
    condition_at: np.ndarray  # (root slots,): which condition holds on that boundary facet
    kind: str = "scalar"  # or one of vector_problems.py, which says what the terms mean there

    def homogeneous(self) -> Equation:
        """The scalar equation with this operator, and no data."""
        zero = Field("g", (), 0, lambda x: [0.0])
        conditions = tuple(replace(condition, value=zero) for condition in self.conditions)
        return replace(self, source=None, flux_source=None, conditions=conditions, kind="scalar")


class Problem:
    """−div(A∇u) + b·∇u + cu = f − div F on `mesh`.

    A is `diffusion` (a scalar or a symmetric matrix), b `convection`, c `reaction`, f `source` and
    F `flux_source`. Each is a number, a formula in x, y, z, a nested list of those, a function of
    the coordinates x of shape (d, n), or a dict of those by material.

    Boundary conditions are dicts by boundary name, or one value for the whole boundary:

        dirichlet   g           u = g
        neumann     g           (A∇u − F)·n = g
        robin       (alpha, g)  (A∇u − F)·n + alpha u = g

    With none given, u = 0 on the whole boundary. Otherwise the rest of it has zero flux.
    """

    _true_error: TrueError | None = None

    def __init__(
        self,
        mesh: Mesh,
        *,
        diffusion: Any = 1.0,
        convection: Any = None,
        reaction: Any = None,
        source: Any = None,
        flux_source: Any = None,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
    ) -> None:
        grid, d = checked_grid(mesh), mesh.dimension
        stated = [
            *statements(grid, "dirichlet", dirichlet, fixed=True),
            *statements(grid, "neumann", neumann),
            *statements(grid, "robin", robin),
        ]
        self._mesh = mesh
        self._equation = Equation(
            make_coefficient("diffusion", diffusion, [(), (d, d)], grid),
            optional("convection", convection, (d,), grid),
            optional("reaction", reaction, (), grid),
            optional("source", source, (), grid),
            optional("flux_source", flux_source, (d,), grid),
            *make_conditions(grid, stated, rest_is_fixed=not stated),
        )

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    def __repr__(self) -> str:
        e = self._equation
        left = "-div(A∇u)" + " + b·∇u" * bool(e.convection) + " + cu" * bool(e.reaction)
        right = ("f" if e.source else "0") + " - div F" * bool(e.flux_source)
        return f"<Problem: {left} = {right} on {self._mesh!r}>"


def checked_grid(mesh: object) -> Grid:
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"mesh must be a Mesh, not a {type(mesh).__name__}; "
            "use read_mesh(path) or Mesh(points, cells)"
        )
    return mesh._grid


def optional(name: str, value: Any, shape: Shape, grid: Grid) -> Coefficient | None:
    if value is None:
        return None
    coefficient = make_coefficient(name, value, [shape], grid)
    return None if all(field.is_zero for field in coefficient.fields) else coefficient
