"""The linear forms that stand for a user's system near an iterate w.

Each is a matrix (terms, trials + 1) of factors: those of u and ∇u, and last the part without them.
The factors are expressions, in which an unknown stands for its value in w.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.forms.coefficients import Field, Shape
from gpu_afem.forms.conditions import Condition
from gpu_afem.forms.expression import GRADIENT, VALUE, Expression, Monomial, Symbol, unknowns
from gpu_afem.forms.form import Terms, terms_of
from gpu_afem.forms.iterate import UNBOUND, is_state
from gpu_afem.forms.system_formulas import SystemFormulas


def jacobian_factors(reader: SystemFormulas, terms: Terms, components: int) -> np.ndarray:
    trials = _trials(terms, components)
    rows = [[*(reader.derivative(term, u) for u in trials), Expression()] for term in terms]
    return np.array(rows, object)


def frozen_factors(reader: SystemFormulas, terms: Terms, components: int) -> np.ndarray:
    """A linear term stays as it is. A product with a gradient in a flux keeps that gradient. The
    rest of a flux gets its tangent in the gradients, and the rest of a sink its tangent in the
    equation's own unknown, if it grows with that."""
    trials, width = _trials(terms, components), len(terms) // components
    matrix = np.full((len(terms), len(trials) + 1), Expression(), object)
    for row, term in enumerate(terms):
        rest, is_flux = Expression(), row % width > 0
        for monomial, factor in term.terms:
            own = Expression([(monomial, factor)])
            if not reader.has_unknown(own):
                matrix[row, -1] += own
            elif kept := _kept(reader, monomial, trials[row], is_flux):
                matrix[row, trials.index(kept)] += own.derivative(kept) * (1 / monomial.count(kept))
            else:
                rest += own
        matrix[row, -1] += rest
        for column in [k for k in range(len(trials)) if k % width] if is_flux else [row]:
            if slope := reader.derivative(rest, trials[column]):
                slope = slope if is_flux else reader.call("max(p0, 0)", slope)
                matrix[row, column] += slope
                matrix[row, -1] -= slope * Expression([((trials[column],), 1.0)])
    return matrix


def linearised_condition(
    reader: SystemFormulas, condition: Condition, outflows: Mapping[int, Expression], d: int,
    is_frozen: bool,
) -> Condition:  # fmt: skip
    """`outflows` has alpha u − g for the components where that is a law. A frozen one gets its
    tangent in its own unknown, if it grows with that. Otherwise it gets its whole derivative."""
    m = len(condition.fixes)
    alphas, values, coupling = {}, {}, np.full((m, m), Expression(), object)

    def field(factors: Any, shape: Shape = ()) -> Field:
        return reader.coefficient(condition.name, list(factors), shape).fields[0]

    for k, outflow in outflows.items():
        slopes = [reader.derivative(outflow, Symbol(VALUE, own)) for own in range(m)]
        slope = reader.call("max(p0, 0)", slopes[k]) if is_frozen else slopes[k]
        alphas[k], values[k] = field([slope]), field([slope * unknowns(m, d)[0][k] - outflow])
        coupling[k] = [Expression() if own == k else slopes[own] for own in range(m)]

    def merged(given: Field | None, laws: Mapping[int, Field]) -> Field:
        def components(x: Any) -> list[Any]:
            plain = x[:d] if is_state(x, d, False) else x
            found = given.components(plain) if given else [0.0] * m
            return [laws[k].components(x)[0] if k in laws else v for k, v in enumerate(found)]

        return Field(condition.name, (m,), None, components, state=UNBOUND)

    if any(coupling.flat) and not is_frozen:
        condition = replace(condition, coupling=field(coupling.flat, (m, m)))
    alpha, value = merged(condition.alpha, alphas), merged(condition.value, values)
    return replace(condition, alpha=alpha, value=value)


def _trials(terms: Terms, components: int) -> list[Symbol]:
    listed = terms_of(*unknowns(components, len(terms) // components - 1))
    return [symbol for own in listed for symbol in own.symbols]


def _kept(reader: SystemFormulas, monomial: Monomial, own: Symbol, is_flux: bool) -> Symbol | None:
    """The symbol of a product that stays unknown. `own` is the one that the term is tested with."""
    varying = [s for s in monomial if reader.has_unknown(Expression([((s,), 1.0)]))]
    if len(varying) == 1 and varying[0].name in (VALUE, GRADIENT):
        return varying[0]
    gradients = [s for s in varying if s.name == GRADIENT and is_flux]
    return min(gradients, key=lambda s: abs(s.component - own.component), default=None)
