"""The `Linearisations` of a scalar form with laws.

Near an iterate w, the frozen form has A(w). A sink or outflow q(u) that grows with u becomes
q(w) + q′(w) (u − w), and any other q(w). So that form is definite.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.forms.coefficients import Coefficient, Field, combined, constant_field
from gpu_afem.forms.conditions import Condition
from gpu_afem.forms.expression import flattened_terms, symbols, unknowns
from gpu_afem.forms.form import Form, scalar_form, terms_of
from gpu_afem.forms.iterate import UNBOUND, Linearisations, is_state
from gpu_afem.forms.revolution import revolved
from gpu_afem.mesh.grid import Grid

_ZERO = constant_field("0", 0)
_BY_U, _BY_GRADIENT = range(2)  # the places in `Law.slopes`


def linearisations(form: Form, grid: Grid) -> Linearisations | None:
    """None for a linear form."""
    fields = [own for coefficient in form.coefficients.values() for own in coefficient.fields]
    fields += [own for c in form.boundary.conditions for own in (c.value, c.alpha) if own]
    if not (texts := [own.law.text for own in fields if own.law]):
        return None
    laws = _Laws(form.section or form)
    forms = laws.frozen(), laws.jacobian()
    frozen, jacobian = (revolved(own, grid) if form.section else own for own in forms)
    may_soften = _depend(_BY_GRADIENT, (form.section or form).coefficients["diffusion"])
    starts = tuple(start for own in fields if own.law for start in own.law.starts)
    signs = tuple(laws.signs())
    return Linearisations(frozen, jacobian, "; ".join(texts), signs, may_soften, starts)


class _Laws:
    def __init__(self, form: Form) -> None:
        self._form, self._d, self._a = form, form.dimension, form.coefficients["diffusion"]
        none = Coefficient((_ZERO,), 0 * self._a.choice)
        self._sinks = tuple(form.coefficients.get(n, none) for n in ("reaction", "source"))
        self._has_sink_law = any(field.law for own in self._sinks for field in own.fields)
        self._diffusion = _mapped(self._frozen_field, self._a)

    def frozen(self) -> Form:
        given = {**self._form.coefficients, "diffusion": self._diffusion}
        if self._has_sink_law:
            given["reaction"] = combined(lambda c, f: self._balance(c, f, True)[0], *self._sinks)
            given["source"] = combined(lambda c, f: self._balance(c, f, True)[1], *self._sinks)
        return self._finished(given, is_frozen=True)

    def jacobian(self) -> Form:
        d, all_given = self._d, self._form.coefficients
        given = {n: all_given[n] for n in ("convection", "reaction") if n in all_given}
        given["diffusion"] = self._diffusion
        if self._has_sink_law:
            given["reaction"] = combined(lambda c, f: self._balance(c, f, False)[0], *self._sinks)
        u, gradient = unknowns(1, d)
        sink, flux = 0 * u, 0 * gradient
        if _depend(_BY_U, self._a):
            given["(drift)"] = _mapped(self._drift, self._a)
            flux = flux + symbols("(drift)", (d,)) * u[0]
        if _depend(_BY_GRADIENT, self._a):
            given["(stiffening)"], matrix = (
                _mapped(self._stiffening, self._a),
                np.zeros((d, d), object),
            )
            for (i, j), entry in zip(
                _triangle(d), symbols("(stiffening)", (len(_triangle(d)),)), strict=True
            ):
                matrix[i, j] = matrix[j, i] = entry
            flux = flux + gradient @ matrix
        if _depend(_BY_GRADIENT, *self._sinks):
            given["(transport)"] = combined(self._transport, *self._sinks)
            sink = sink + gradient @ symbols("(transport)", (d,))
        form = self._finished(given, is_frozen=False)
        terms = np.array(form.terms, object) + np.array(terms_of(sink, flux), object)
        return replace(form, terms=flattened_terms(terms))

    def signs(self) -> Iterator[Coefficient]:
        for given in (self._a, *self._sinks):
            for number, field in enumerate(given.fields):
                for sign in self._signs_of(field):
                    yield Coefficient((_ZERO, sign), (given.choice == number).astype(np.int32))

    def _signs_of(self, field: Field) -> list[Field]:
        denominators = field.law.denominators if field.law else ()
        return [self._field(field, functools.partial(_sign, below)) for below in denominators]

    def _finished(self, given: dict[str, Coefficient], is_frozen: bool) -> Form:
        boundary = self._form.boundary
        conditions = tuple(self._condition(own, is_frozen) for own in boundary.conditions)
        form = scalar_form(self._d, given, boundary._replace(conditions=conditions))
        return replace(form, point_sources=self._form.point_sources)

    def _condition(self, condition: Condition, is_frozen: bool) -> Condition:
        alpha, value = condition.alpha or _ZERO, condition.value
        if not (alpha.law or value.law):
            return condition
        signs = (*self._signs_of(alpha), *self._signs_of(value))
        alpha, value = self._balance(alpha, value, is_frozen)
        return replace(condition, alpha=alpha, value=value, signs=signs)

    def _balance(self, c: Field, f: Field, is_frozen: bool) -> tuple[Field, Field]:
        """The factor of u and the load that stand for c u − f."""
        if not (c.law or f.law):
            return c, f
        d = self._d

        def factor(x: Any) -> Any:
            rest = _slope(c, _BY_U, x) * x[d] - _slope(f, _BY_U, x)
            if not is_frozen:
                return self._value(c, x) + rest
            return np.maximum(self._value(c, x) + np.maximum(rest, 0.0), 0.0)

        def load(x: Any) -> Any:
            return self._value(f, x) + (factor(x) - self._value(c, x)) * x[d]

        by_cell, own = c.by_cell or f.by_cell, f if f.law else c
        return (
            self._field(own, lambda x: [factor(x)], by_cell=by_cell),
            self._field(own, lambda x: [load(x)], like=f, by_cell=by_cell),
        )

    def _frozen_field(self, a: Field) -> Field:
        if not a.law:
            return a
        field = self._field(a, lambda x: [self._value(a, x)], like=a)
        return replace(field, is_of_gradient=a.law.is_of_gradient)

    def _drift(self, a: Field) -> Field:
        """∂A/∂u ∇w."""
        return self._along_gradient(a, lambda x: _slope(a, _BY_U, x))

    def _transport(self, c: Field, f: Field) -> Field:
        """The derivative of c w − f by ∇w."""
        d = self._d

        def factor(x: Any) -> Any:
            return (_slope(c, _BY_GRADIENT, x) * x[d] - _slope(f, _BY_GRADIENT, x)) / x[d + 1]

        return self._along_gradient(f, factor, c.by_cell or f.by_cell)

    def _along_gradient(
        self, named: Field, factor: Callable[[Any], Any], by_cell: bool = False
    ) -> Field:
        d = self._d
        return self._field(
            named, lambda x: list(factor(x) * x[d + 2 : 2 * d + 2]), (d,), by_cell=by_cell
        )

    def _stiffening(self, a: Field) -> Field:
        """The upper triangle of ∂A/∂|∇w| ∇w ∇wᵀ / |∇w|."""
        d = self._d

        def entries(x: Any) -> list[Any]:
            gradient = x[d + 2 : 2 * d + 2]
            scaled = gradient / x[d + 1] * _slope(a, _BY_GRADIENT, x)
            return [scaled[i] * gradient[j] for i, j in _triangle(d)]

        field = self._field(a, entries, (len(_triangle(d)),))
        return replace(field, is_of_gradient=not a.law or a.law.is_of_gradient)

    def _field(
        self, named: Field, of_state: Callable[[Any], list[Any]], shape: tuple[int, ...] = (),
        like: Field = _ZERO, by_cell: bool = False,
    ) -> Field:  # fmt: skip
        """Where x is no state, it is `like` that one."""

        def components(x: Any) -> list[Any]:
            if is_state(x, self._d, by_cell):
                return of_state(x)
            return like.components(x) * int(np.prod(shape))

        return Field(named.name, shape, None, components, by_cell, state=UNBOUND)

    def _value(self, field: Field, x: Any) -> Any:
        if field.law:
            return field.law.value(x)
        return field.components(x if field.by_cell else x[: self._d])[0]


def _slope(field: Field, by: int, x: Any) -> Any:
    slope = field.law and field.law.slopes[by]
    return slope(x) if slope else 0.0


def _sign(function: Callable[[Any], Any], x: Any) -> list[Any]:
    return [np.sign(function(x))]


def _triangle(d: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(d), 2))


def _mapped(function: Callable[[Field], Field], given: Coefficient) -> Coefficient:
    return Coefficient(tuple(map(function, given.fields)), given.choice)


def _depend(by: int, *given: Coefficient) -> bool:
    return any(field.law and field.law.slopes[by] for own in given for field in own.fields)
