"""Boundary conditions: from what the user states to one condition on each boundary facet."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.coefficients import Field, Shape, make_field
from gpu_afem.errors import InputError, place
from gpu_afem.mesh.grid import Grid, outer_facets


@dataclass(frozen=True)
class Condition:
    """u = value if `fixed`, else (A∇u − F)·n + alpha u = value; or a vector problem's own."""

    name: str
    fixed: bool
    value: Field
    alpha: Field | None = None
    clashes: bool = False  # it meets other Dirichlet data, so no continuous function holds both
    warning: str = ""  # what the user was told of that


class Statement(NamedTuple):
    kind: str  # the argument that it came by
    name: str
    value: Any
    slots: np.ndarray  # of the root facets
    fixed: bool
    shapes: Sequence[Shape]  # that the value may have


def statements(
    grid: Grid, kind: str, values: Any, fixed: bool = False, shapes: Sequence[Shape] = ((),)
) -> list[Statement]:
    """From None, a dict by boundary name, or one value for the whole boundary."""
    if values is None:
        return []
    if not isinstance(values, Mapping):
        return [Statement(kind, kind, values, np.flatnonzero(grid.roots.twins < 0), fixed, shapes)]
    return [
        Statement(kind, f'{kind} on "{n}"', value, outer_facets(grid, kind, str(n)), fixed, shapes)
        for n, value in values.items()
    ]


def make_conditions(
    grid: Grid, stated: list[Statement], rest_is_fixed: bool, shape: Shape = (),
    is_continuous: bool = True,
) -> tuple[tuple[Condition, ...], np.ndarray]:  # fmt: skip
    """The conditions, and the one of each root facet. The first is a zero of this shape, and holds
    on the rest of the boundary."""

    def middle(slots: np.ndarray) -> np.ndarray:
        return grid.points[grid.facet_vertices(slots[:1], of_roots=True)].mean(axis=1)

    zero = make_field("g", np.zeros(shape), [shape], grid.points[:1])
    conditions = [Condition("the rest of the boundary", rest_is_fixed, zero)]
    condition_at = np.zeros(grid.roots.twins.size, np.int32)
    for number, (kind, name, value, slots, fixed, shapes) in enumerate(stated, start=1):
        for taken in np.unique(condition_at[slots]):
            other = stated[taken - 1]
            if taken and (kind, repr(value)) != (other.kind, repr(other.value)):
                where = place(middle(slots[condition_at[slots] == taken])[0])
                raise InputError(f"{other.name} and {name} overlap at {where}; give one of them")
        condition_at[slots] = number
        alpha = None
        if kind == "robin":
            if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
                raise InputError(f"{name} must be a pair (alpha, g)")
            alpha, value = make_field(f"alpha of {name}", value[0], [()], middle(slots)), value[1]
        field = make_field(name, value, shapes, middle(slots))
        conditions.append(Condition(name, fixed, field, alpha))
    if is_continuous:
        _flag_clashes(grid, conditions, condition_at)
    return tuple(conditions), condition_at


def _flag_clashes(grid: Grid, conditions: list[Condition], condition_at: np.ndarray) -> None:
    """Flag the Dirichlet conditions that disagree at a common vertex, and warn of them."""
    fixed, outer = {}, np.flatnonzero(grid.roots.twins < 0)
    for number, condition in enumerate(conditions):
        if condition.fixed:
            slots = outer[condition_at[outer] == number]
            vertices = np.unique(grid.facet_vertices(slots, of_roots=True))
            with np.errstate(all="ignore"):  # values that are not finite are refused later
                components = condition.value.components(grid.points[vertices].T)
            values = np.column_stack([value + 0.0 * vertices for value in components])
            fixed[number] = vertices, np.nan_to_num(values, posinf=0, neginf=0)
    scale = max((np.abs(values).max(initial=0) for _, values in fixed.values()), default=0)
    numbers = sorted(fixed, key=lambda k: k == 0)  # so that the warning names a stated one
    for one, other in itertools.combinations(numbers, 2):
        common, here, there = np.intersect1d(fixed[one][0], fixed[other][0], return_indices=True)
        gaps = np.abs(fixed[one][1][here] - fixed[other][1][there]).max(axis=1)
        if gaps.max(initial=0) > 1e-8 * scale + 1e-15:
            is_vector = bool(conditions[one].value.shape)
            advice = "taper it" if is_vector else "use a Robin condition, or leave a gap"
            message = (
                f"{conditions[one].name} meets another Dirichlet value at "
                f"{place(grid.points[common[gaps.argmax()]])}. Such a jump has infinite energy, so "
                f"the estimate will not fall; {advice}"
            )
            warnings.warn(message, stacklevel=4)
            for number in (one, other):
                conditions[number] = replace(conditions[number], clashes=True, warning=message)
