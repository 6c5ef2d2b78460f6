"""Laws: scalar data that depend on the solution, as formulas in u and grad_u or as tables.

A law is evaluated on the states of `iterate.py`.
"""

from __future__ import annotations

import ast
import functools
import keyword
import math
import operator
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_afem.backend.selection import holder_of
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.forms.derivative import derivative
from gpu_afem.forms.formula import Formula, names_in, parsed, syntax_tree, translate, variables

NAMES = ("u", "grad_u")
_MARGIN = 0.05  # of a table's range: so far beyond it, its end values hold

OfState = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Law:
    """`slopes` are its derivatives by each of `NAMES`, or None for zero."""

    text: str  # which a checkpoint knows it by
    value: OfState
    slopes: tuple[OfState | None, OfState | None]
    has_coordinates: bool = False
    is_of_gradient: bool = False  # it depends on nothing else
    denominators: tuple[OfState, ...] = ()  # that may pass through zero
    starts: tuple[float, ...] = ()  # the middle of a table of u


@dataclass(frozen=True, eq=False)
class Table:
    """What `table` gives."""

    arguments: np.ndarray
    values: np.ndarray
    of: str

    @property
    def middle(self) -> float:
        return float(self.arguments[0] + self.arguments[-1]) / 2

    def __repr__(self) -> str:
        return f"table({self.arguments.tolist()}, {self.values.tolist()}, of={self.of!r})"


def table(arguments: ArrayLike, values: ArrayLike, of: str = "u") -> Table:
    """A coefficient from a measured curve: its `values` at increasing `arguments`, which are those
    `of` "u", of "grad_u", or of an unknown of a system. It is interpolated smoothly, with no
    overshoot.

    >>> conductivity = table([300, 500, 900], [60, 48, 30])
    """
    if not isinstance(of, str):
        raise InputError(f'a table is "of" a name, such as "u", not of {of!r:.40}')
    try:
        x, y = np.array(arguments, float), np.array(values, float)
    except (TypeError, ValueError):
        raise InputError("a table needs two lists of numbers") from None
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2 or not np.isfinite([x, y]).all():
        raise InputError("a table needs two lists of finite numbers, of one length above 1")
    if not (np.diff(x) > 0).all():
        raise InputError("the arguments of a table must increase")
    return Table(x, y, of)


def is_law(value: object) -> bool:
    """A formula with an unknown name counts as one, so that its error offers `NAMES` too. The word
    "exact" is no formula; it stands for the data of a known solution."""
    if not isinstance(value, str) or value == "exact":
        return isinstance(value, Table)
    names = set(re.findall(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()", value, re.ASCII))
    return bool(names - set(variables(3)) - set(keyword.kwlist))


def law_of(value: str | Table, dimension: int) -> Law:
    if isinstance(value, Table):
        if value.of not in NAMES:
            raise unknown_name("argument of a table", value.of, NAMES)
        row, (curve, slope) = dimension + NAMES.index(value.of), interpolated(value)
        slopes = [(lambda x: slope(x[row])) if name == value.of else None for name in NAMES]
        return Law(
            repr(value), lambda x: curve(x[row]), (slopes[0], slopes[1]),
            is_of_gradient=value.of != "u", starts=(value.middle,) * (value.of == "u"),
        )  # fmt: skip
    names = variables(dimension)
    names |= {
        name: Formula(operator.itemgetter(dimension + k), None) for k, name in enumerate(NAMES)
    }

    def function(text: str) -> OfState:
        with parsed(text) as tree:
            return translate(tree, names).evaluate

    own, texts = function(value), (derivative(value, name) for name in NAMES)
    by_u, by_gradient = (None if text == "0" else as_slope(function(text)) for text in texts)
    has_coordinates, has_u = (bool(re.search(rf"\b[{n}]\b", value)) for n in ("xyzr", "u"))
    below = tuple(
        translate(node, names).evaluate for node in denominators(syntax_tree(value), NAMES)
    )
    return Law(
        value, own, (by_u, by_gradient), has_coordinates, not (has_coordinates or has_u), below
    )


def as_slope(derivative: OfState) -> OfState:
    """It is 0 where it does not exist, as that of sqrt(max(u, 0)) or of abs(u)^0.25 * u at 0.
    A slope there only steers the iteration, and does not change the solution."""

    def slope(x: Any) -> Any:
        found = derivative(x)
        if isinstance(found, float):
            return found if math.isfinite(found) else 0.0
        return np.where(np.isfinite(found), found, 0.0)

    return slope


def interpolated(given: Table) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """The monotone cubics of Fritsch and Carlson, which are NaN beyond the margin, and their
    derivative."""
    from scipy.interpolate import PchipInterpolator

    knots = given.arguments
    arrays = knots[1:-1], knots, *PchipInterpolator(knots, given.values).c
    low, high, margin = float(knots[0]), float(knots[-1]), float(_MARGIN * np.ptp(knots))
    on = functools.cache(
        lambda backend: list(map(backend.to_device, arrays)) if backend else arrays
    )

    def evaluate(is_slope: bool, t: Any) -> Any:
        backend = holder_of(t)
        inner, starts, *factors = on(backend)
        inside = np.minimum(np.maximum(t, low), high)
        piece = (backend.xp if backend else np).searchsorted(inner, inside)
        h, (a, b, c, d) = inside - starts.take(piece), (own.take(piece) for own in factors)
        if is_slope:
            return ((3 * a * h + 2 * b) * h + c) * (inside == t)
        return np.where(np.absolute(t - inside) <= margin, ((a * h + b) * h + c) * h + d, np.nan)

    return functools.partial(evaluate, False), functools.partial(evaluate, True)


def denominators(tree: ast.expr, variables: Collection[str]) -> list[ast.expr]:
    """Those of a formula that hold one of the variables, unless they are plainly not negative."""
    found = []
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(_, ast.Div(), ast.BinOp(below, ast.Pow(), _) | below):
                found.append(below)
            case ast.BinOp(below, ast.Pow(), ast.UnaryOp(ast.USub())):
                found.append(below)
    return [own for own in found if not names_in(own).isdisjoint(variables) and not _is_plus(own)]


def _is_plus(node: ast.expr) -> bool:
    match node:
        case (
            ast.Constant()
            | ast.Name("grad_u")
            | ast.Call(ast.Name("abs" | "exp" | "sqrt" | "hypot" | "cosh"))
        ):
            return True
        case ast.BinOp(_, ast.Pow(), ast.Constant(int() as power)) if power % 2 == 0:
            return True
        case ast.BinOp(left, ast.Add() | ast.Mult() | ast.Div() | ast.Pow(), right):
            return _is_plus(left) and _is_plus(right)
    return False
