"""The Dirichlet conditions of a form alone, which a nonlinear iteration needs before any matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.backend.vectors import dot
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.coefficients import Coefficient, Field, constant_field, uniform
from gpu_afem.forms.conditions import Condition
from gpu_afem.forms.expression import Expression, symbols
from gpu_afem.forms.form import Form, scalar_form
from gpu_afem.forms.operator import basis_integrals
from gpu_afem.forms.solvability import loose_piece
from gpu_afem.forms.system import System
from gpu_afem.solvers import PCG
from gpu_afem.solvers.choice import iterate
from gpu_afem.spaces.periodic import continuous_space
from gpu_afem.spaces.space import Space

_MOST_STEPS = 50


class FixedValues(System):
    """It can `impose` them. It samples no law, and has no matrix and no load."""

    def __init__(self, form: Form, space: Space) -> None:
        conditions = tuple(map(_fixed_part, form.boundary.conditions))
        boundary = form.boundary._replace(conditions=conditions)
        terms = (Expression(),) * len(form.terms)
        super().__init__(Form(form.kind, terms, {}, form.moduli, boundary), space, None)

    def first_iterate(
        self, guess: Mapping[int, Coefficient], otherwise: float, bulges: bool = False
    ) -> Array:
        """A component is near its `guess`. Or else it is the harmonic function with its fixed
        values, which stays between them; or without any, the constant `otherwise`.
        If it `bulges`, the harmonic one gets a source that gives it slopes of about 1."""
        self.impose(u := self.backend.xp.zeros(self.space.size))
        for k, (entries, ones) in enumerate(self._constants()):
            if k in guess:
                values = self._means_around_vertices(guess[k], entries)
            elif fixed := int(np.count_nonzero(~self.host_free[entries])):
                values = dot(self.backend, u, ones) / fixed
            else:
                values = otherwise
            u[entries] += self.free[entries] * values
            if k not in guess and not self.host_free[entries].all():
                self._make_harmonic(u, k, bulges)
        return u

    def _make_harmonic(self, u: Array, k: int, bulges: bool) -> None:
        space, boundary, zero = self.space, self.form.boundary, constant_field("0", 0)
        own = self.backend.xp.ascontiguousarray(u[k :: space.components])
        vertices = own[: space.lowest_count]
        is_flat = float(vertices.max() - vertices.min()) <= 1e-12 * float(abs(vertices).max())
        if is_flat and not bulges:
            return
        conditions = tuple(Condition(c.name, (c.fixes[k],), zero) for c in boundary.conditions)
        values = {"diffusion": 1, "source": bulges / np.ptp(space.grid.points, axis=0).max()}
        data = {n: uniform(constant_field(n, v), space.mesh_grid) for n, v in values.items() if v}
        form = scalar_form(space.grid.dimension, data, boundary._replace(conditions=conditions))
        scalars = continuous_space(
            space.mesh_grid, space.element.degree, self.backend, 1, boundary.seams
        )
        if not loose_piece(system := System(form, scalars, None)):
            u[k :: space.components] = iterate(PCG(), system, own, 1e-6, _MOST_STEPS)[0]

    def _means_around_vertices(self, function: Coefficient, entries: slice) -> Array:
        data = CellData(self.form, self.space, 4)
        data = data.replaced({"(guess)": data.sample(function)})
        return basis_integrals(data, symbols("(guess)"))[entries] / basis_integrals(data)[entries]

    def _assemble(self) -> tuple[Any, Array]:
        return None, None

    def _set_load(self, loads: Array) -> None:
        pass


def _fixed_part(condition: Condition) -> Condition:
    """The values of the other components may be laws."""
    value, fixes = condition.value, condition.fixes

    def components(x: Any) -> list[Any]:
        values = value.components(x) if any(fixes) else fixes
        return [own if is_fixed else 0.0 for own, is_fixed in zip(values, fixes, strict=True)]

    kept = Field(value.name, value.shape, value.degree if any(fixes) else 0, components)
    return replace(condition, value=kept, alpha=None)
