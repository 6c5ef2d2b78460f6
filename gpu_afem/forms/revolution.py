"""A body of revolution: x is the radius, and in 2D y runs along the axis.

Its equation is that of the section, with 2πx as a factor in all coefficients and flux conditions.
So its energy, fluxes and integrals are those of the whole body.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.errors import InputError, place
from gpu_afem.forms.coefficients import Field, make_coefficient
from gpu_afem.forms.conditions import Condition
from gpu_afem.forms.form import CIRCUMFERENCE, Form
from gpu_afem.forms.tabulated import leaves
from gpu_afem.mesh.grid import Grid

_ON_AXIS = 1e-9  # of the largest radius
_NOT_THE_RADIUS = (
    "r in a formula is the distance from the origin, and not the radius; in an axisymmetric "
    "problem the radius is x. Write hypot(x, y) if you mean that distance"
)


def axis_slots(grid: Grid) -> np.ndarray:
    """The root slots on the axis, of a mesh that must be a section."""
    if grid.dimension == 3:
        raise InputError("axisymmetric needs the mesh of a section, in 2D, with x as the radius")
    radii = grid.true_points[:, 0]
    if radii.min() < -(slack := _ON_AXIS * np.abs(radii).max()):
        raise InputError(
            f"axisymmetric takes x as the radius, but the mesh has the point "
            f"{place(grid.true_points[radii.argmin()])}; mesh only the half with x ≥ 0"
        )
    outer = np.flatnonzero(grid.roots.neighbours < 0)
    return outer[(radii[grid.facet_vertices(outer, of_roots=True)] <= slack).all(axis=1)]


def radius_warnings(dimension: int, *values: Any) -> tuple[str, ...]:
    """For a user's data, if a formula in them uses r."""
    is_used = any(isinstance(v, str) and re.search(r"\br\b", v) for v in leaves(values))
    return (_NOT_THE_RADIUS,) * (is_used and dimension > 1)


def revolved(form: Form, grid: Grid) -> Form:
    coefficients = {
        name: replace(own, fields=tuple(map(swept, own.fields)))
        for name, own in form.coefficients.items()
    }
    coefficients[CIRCUMFERENCE] = make_coefficient("2πx", "2 * pi * x", [()], grid)
    conditions = tuple(c if c.fixed else _weighted_flux(c) for c in form.boundary.conditions)
    boundary = form.boundary._replace(conditions=conditions)
    return replace(form, coefficients=coefficients, boundary=boundary, section=form)


def _weighted_flux(condition: Condition) -> Condition:
    alpha = condition.alpha and swept(condition.alpha)
    return replace(condition, value=swept(condition.value), alpha=alpha)


def swept(field: Field) -> Field:
    """Times 2πx."""

    def components(x: Any) -> list[Any]:
        return [2 * math.pi * x[0] * value for value in field.components(x)]

    degree = None if field.degree is None else field.degree + 1
    changes: Any = {"degree": degree, "components": components, "is_of_gradient": False}
    return field if field.is_zero else replace(field, **changes)
