"""The boundary value problem: coefficients and boundary conditions on a mesh."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_afem.coefficients import Coefficient, Field, Shape, make_coefficient, make_field
from gpu_afem.errors import InputError, place
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.grid import Grid, facet_vertices, outer_facets

TrueError = Callable[[Any, Any, float], float | None]
"""(system, u, ‖A^½∇u‖²) → the energy error of u, or None where it is too small to tell."""


@dataclass(frozen=True)
class Condition:
    """u = value if `fixed`, else (A∇u − F)·n + alpha u = value."""

    name: str
    fixed: bool
    value: Field
    alpha: Field | None = None
    clashes: bool = False  # it meets other Dirichlet data, so no continuous function holds both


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
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"mesh must be a Mesh, not a {type(mesh).__name__}; "
                "use read_mesh(path) or Mesh(points, cells)"
            )
        grid, d = mesh._grid, mesh.dimension

        def optional(name: str, value: Any, shape: Shape) -> Coefficient | None:
            if value is None:
                return None
            coefficient = make_coefficient(name, value, [shape], grid)
            return None if all(field.is_zero for field in coefficient.fields) else coefficient

        self._mesh = mesh
        self._true_error: TrueError | None = None
        self._equation = Equation(
            make_coefficient("diffusion", diffusion, [(), (d, d)], grid),
            optional("convection", convection, (d,)),
            optional("reaction", reaction, ()),
            optional("source", source, ()),
            optional("flux_source", flux_source, (d,)),
            *_conditions(grid, {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}),
        )

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    def __repr__(self) -> str:
        e = self._equation
        left = "-div(A∇u)" + " + b·∇u" * bool(e.convection) + " + cu" * bool(e.reaction)
        right = ("f" if e.source else "0") + " - div F" * bool(e.flux_source)
        return f"<Problem: {left} = {right} on {self._mesh!r}>"


def _conditions(grid: Grid, given: dict[str, Any]) -> tuple[tuple[Condition, ...], np.ndarray]:
    """The conditions, of which the first is the default, and the one of each root facet."""
    roots = grid.roots
    outer = np.flatnonzero(roots.twins < 0)
    stated: list[tuple[str, str, Any, np.ndarray]] = []
    for kind, values in given.items():
        if isinstance(values, Mapping):
            stated += [
                (kind, f'{kind} on "{name}"', value, outer_facets(grid, kind, str(name)))
                for name, value in values.items()
            ]
        elif values is not None:
            stated.append((kind, kind, values, outer))

    def middle(slots: np.ndarray) -> np.ndarray:
        return grid.points[facet_vertices(roots.cells, slots[:1])].mean(axis=1)

    conditions = [Condition("the default", not stated, make_field("g", 0.0, [()], middle(outer)))]
    condition_at = np.zeros(roots.twins.size, np.int32)
    for number, (kind, name, value, slots) in enumerate(stated, start=1):
        for other in np.unique(condition_at[slots]):
            other_kind, other_name, other_value, _ = stated[other - 1]
            if other and (kind, repr(value)) != (other_kind, repr(other_value)):
                where = place(middle(slots[condition_at[slots] == other])[0])
                raise InputError(f"{other_name} and {name} overlap at {where}; give one of them")
        condition_at[slots] = number
        alpha = None
        if kind == "robin":
            if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
                raise InputError(f"{name} must be a pair (alpha, g)")
            alpha, value = make_field(f"alpha of {name}", value[0], [()], middle(slots)), value[1]
        field = make_field(name, value, [()], middle(slots))
        conditions.append(Condition(name, kind == "dirichlet", field, alpha))
    return _with_clashes(grid, conditions, condition_at), condition_at


def _with_clashes(
    grid: Grid, conditions: list[Condition], condition_at: np.ndarray
) -> tuple[Condition, ...]:
    """Flag the Dirichlet conditions that disagree at a common vertex, and warn of them."""
    fixed = {}
    for number, condition in enumerate(conditions):
        if number and condition.fixed:
            vertices = np.unique(
                facet_vertices(grid.roots.cells, np.flatnonzero(condition_at == number))
            )
            with np.errstate(all="ignore"):  # values that are not finite are refused later
                [values] = condition.value.components(grid.points[vertices].T)
            fixed[number] = (
                vertices,
                np.broadcast_to(np.nan_to_num(values + 0.0, posinf=0, neginf=0), vertices.shape),
            )
    scale = max((np.abs(values).max(initial=0) for _, values in fixed.values()), default=0)
    for one, other in itertools.combinations(fixed, 2):
        common, here, there = np.intersect1d(fixed[one][0], fixed[other][0], return_indices=True)
        gaps = np.abs(fixed[one][1][here] - fixed[other][1][there])
        if gaps.max(initial=0) > 1e-8 * scale + 1e-15:
            warnings.warn(
                f"{conditions[one].name} meets another Dirichlet value at "
                f"{place(grid.points[common[gaps.argmax()]])}. Such a jump has infinite energy, so "
                "the estimate will not fall; use a Robin condition, or leave a gap",
                stacklevel=4,
            )
            for number in (one, other):
                conditions[number] = replace(conditions[number], clashes=True)
    return tuple(conditions)
