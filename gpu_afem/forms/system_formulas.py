"""The formulas of a user's system, such as "k * grad(a) - v * a".

A formula becomes an `Expression`, or a vector of them. Its symbols are the unknowns, their
derivatives, *atoms* and *calls*. Atoms are coefficients, and the parts of the formula that hold no
unknown. A call is any other function of expressions, such as exp(-1 / a).
"""

from __future__ import annotations

import ast
import copy
import keyword
import math
import operator
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.errors import InputError
from gpu_afem.forms.coefficients import (
    Coefficient,
    Field,
    Shape,
    combined,
    constant_field,
    make_coefficient,
    uniform,
)
from gpu_afem.forms.derivative import derivative
from gpu_afem.forms.expression import (
    GRADIENT,
    VALUE,
    Expression,
    Symbol,
    flattened_terms,
    symbols,
    unknowns,
)
from gpu_afem.forms.formula import Formula, names_in, parsed, syntax_tree, translate, variables
from gpu_afem.forms.iterate import UNBOUND, is_state
from gpu_afem.forms.laws import Table, as_slope, denominators, interpolated
from gpu_afem.forms.tabulated import leaves
from gpu_afem.mesh.grid import Grid

_MOST_CALLS = 2000


class _Call(NamedTuple):
    function: Callable[[list[Any]], Any]
    arguments: tuple[Expression, ...]
    differential: Callable[[list[Expression]], Expression]  # from those of the arguments


class SystemFormulas:
    """A reader for the formulas of one system. `coefficient` then evaluates their factors."""

    def __init__(self, grid: Grid, names: Sequence[str], coefficients: Mapping[str, Any]) -> None:
        self._grid, self._d, self._m = grid, grid.dimension, len(names)
        self._uniform = uniform(constant_field("1", 1), grid)
        values, gradients = unknowns(len(names), self._d)
        self._gradients = dict(zip(names, gradients, strict=True))
        self._symbols = dict(zip(names, values, strict=True))
        for name, gradient in self._gradients.items():
            self._symbols |= {
                f"{name}_{axis}": entry for axis, entry in zip("xyz", gradient, strict=False)
            }
        self._check_names(names, list(coefficients))
        self._atoms: dict[str, ast.expr] = {}
        self._calls: dict[str, _Call] = {}
        self._call_names: dict[Hashable, str] = {}
        self._variables = set(self._symbols)  # the names that depend on the solution
        self._given: dict[str, Coefficient] = {}
        self.texts: list[str] = []  # of all that was read
        self.starts: list[float] = []  # the middles of its tables
        self.signs: list[Expression] = []  # of its `denominators`, or 0 where they do not count
        shapes = [(), (self._d,), (self._d, self._d)] if self._d > 1 else [()]
        laws = {}
        for name, value in coefficients.items():
            if any(map(self.is_law, leaves(value))):
                laws[name] = value
                self._variables.add(name)
            else:
                self._given[name] = make_coefficient(name, value, shapes, grid)
        self._symbols |= {n: symbols(n, c.shape) for n, c in self._given.items() if c.shape}
        for name, value in laws.items():
            self._symbols[name] = self._law_by_material(name, value)

    def is_law(self, value: object) -> bool:
        """Whether it is a table, or a formula that depends on the solution."""
        words = re.findall(r"(?<![\w.])\w+\b(?! *\()", value) if isinstance(value, str) else ()
        return isinstance(value, Table) or bool(self._variables.intersection(words))

    def read(self, value: str | Table) -> Any:
        """An expression, or an array of them."""
        self.texts.append(str(value))
        if isinstance(value, Table):
            return self._table(value)
        with parsed(value) as tree:
            found, below = self._read(tree), denominators(tree, self._variables)
            self.signs += [self.call("sign(p0)", self._scalar(node)) for node in below]
            return found

    def reached(self, *expressions: Expression) -> set[str]:
        """The names of their symbols, and of those within their calls."""
        found, todo = set(), {symbol.name for own in expressions for symbol in own.symbols}
        while todo:
            found.add(name := todo.pop())
            for argument in self._calls[name].arguments if name in self._calls else ():
                todo |= {symbol.name for symbol in argument.symbols} - found
        return found

    def has_unknown(self, *expressions: Expression) -> bool:
        return not self.reached(*expressions).isdisjoint((VALUE, GRADIENT))

    def derivative(self, expression: Expression, by: Symbol) -> Expression:
        """By an unknown or a component of its gradient, with the chain rule."""
        found = expression.derivative(by)
        for symbol in sorted(s for s in expression.symbols if s.name in self._calls):
            call = self._calls[symbol.name]
            if any(inner := [self.derivative(argument, by) for argument in call.arguments]):
                found += expression.derivative(symbol) * call.differential(inner)
        return found

    def call(self, text: str, *arguments: Expression, is_slope: bool = False) -> Expression:
        """For a formula in p0, p1, …, which stand for the arguments."""

        def differential(inner: list[Expression]) -> Expression:
            texts = ((derivative(text, f"p{k}"), own) for k, own in enumerate(inner) if own)
            terms = (self.call(s, *arguments, is_slope=True) * own for s, own in texts if s != "0")
            return sum(terms, Expression())

        names = {f"p{k}": Formula(operator.itemgetter(k), None) for k in range(len(arguments))}
        function = translate(syntax_tree(text), names).evaluate
        call = _Call(as_slope(function) if is_slope else function, arguments, differential)
        return self._named((text, is_slope), call)

    def coefficient(
        self, name: str, factors: Sequence[Expression], shape: Shape = ()
    ) -> Coefficient:
        """The coefficient with these components. An unknown in them stands for the iterate."""
        reached, d = self.reached(*factors), self._d
        atoms = {atom: self._atoms[atom] for atom in reached & self._atoms.keys()}
        used = sorted(self._given.keys() & reached.union(*map(names_in, atoms.values())))
        has_state, is_polynomial = self.has_unknown(*factors), reached.isdisjoint(self._calls)

        def field(_: Field, *own: Field) -> Field:
            entries = {
                n: [_entry(f, k, d) for k in range(math.prod(f.shape))]
                for n, f in zip(used, own, strict=True)
            }
            names = variables(d) | {n: entry[0] for n, entry in entries.items()}
            entries |= {atom: [translate(tree, names)] for atom, tree in atoms.items()}
            by_cell = any(f.by_cell for f in own)

            def components(x: Any) -> list[Any]:
                known: dict[Symbol, Any] = {}
                return [self._value(factor, x, by_cell, entries, known) for factor in factors]

            if has_state or not is_polynomial:
                return Field(name, shape, None, components, state=UNBOUND if has_state else None)
            degrees = {s: entries[s.name][s.component].degree for f in factors for s in f.symbols}
            degree = max(f.degree(lambda s: degrees[s] or 0) for f in factors)
            return Field(name, shape, None if None in degrees.values() else degree, components)

        return combined(field, self._uniform, *(self._given[n] for n in used))

    def _value(
        self, expression: Expression, x: Any, by_cell: bool, entries: Mapping[str, list[Formula]],
        known: dict[Symbol, Any],
    ) -> Any:  # fmt: skip
        """Where x is no state, 1 stands in for the unknowns and for the calls on them."""
        for symbol in expression.symbols - known.keys():
            name, component = symbol
            if name in entries:
                known[symbol] = entries[name][component].evaluate(x)
            elif not is_state(x, self._d, by_cell) and self.has_unknown(symbols(name)):
                known[symbol] = 1.0
            elif name in self._calls:
                function, arguments, _ = self._calls[name]
                values = (self._value(own, x, by_cell, entries, known) for own in arguments)
                known[symbol] = function([np.float64(v) if type(v) is float else v for v in values])
            else:
                known[symbol] = x[self._d + (self._m + 1) * (name == GRADIENT) + component]
        return expression.evaluate(known.__getitem__)

    def _check_names(self, names: Sequence[str], given: Sequence[str]) -> None:
        for name in (*names, *given):
            is_taken = name in (*variables(3), "grad", "dot") or [*names, *given].count(name) > 1
            if is_taken or (
                name in self._symbols
                and (name in given or (name[:-2] in names and name[-2:] in ("_x", "_y", "_z")))
            ):
                raise InputError(
                    f'the name "{name}" has two meanings; x, y, z, r, e and pi are taken too'
                )
            if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or keyword.iskeyword(name):
                raise InputError(
                    f'"{name}" cannot stand in a formula; use a–z, 0–9 and _, and no Python keyword'
                )

    def _law_by_material(self, name: str, value: Any) -> Expression:
        """A scalar. Each material's law counts only there, even if it is NaN elsewhere."""
        pieces = value if isinstance(value, Mapping) else {None: value}
        laws = {material: own for material, own in pieces.items() if self.is_law(own)}
        found, signs = {}, {}
        try:
            for material, own in laws.items():
                start, found[material] = len(self.signs), self.read(own)
                signs[material] = slice(start, len(self.signs))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        rest = {material: 0 if material in laws else own for material, own in pieces.items()}
        if any(map(np.ndim, found.values())) or any(map(self.is_law, leaves(rest))):
            raise InputError(f"{name} may depend on the unknowns only if it is a scalar")
        if None in found:
            return found[None]
        self._given[key := f"(rest of {name})"] = make_coefficient(name, rest, [()], self._grid)
        whole = symbols(key)
        for number, (material, law) in enumerate(found.items()):
            indicator, key = {own: int(own == material) for own in pieces}, f"({name} {number})"
            self._given[key] = make_coefficient(name, indicator, [()], self._grid)
            whole += self._within(symbols(key), law)
            within = signs[material]
            self.signs[within] = [self._within(symbols(key), own) for own in self.signs[within]]
        return whole

    def _within(self, indicator: Expression, law: Expression) -> Expression:
        def function(values: list[Any]) -> Any:
            if np.ndim(values[0]):
                return np.where(values[0], values[1], 0.0)
            return values[1] if values[0] else 0.0

        call = _Call(function, (indicator, law), lambda inner: self._within(indicator, inner[1]))
        return self._named("within", call)

    def _table(self, table: Table) -> Expression:
        if table.of not in self._variables & self._symbols.keys():
            listed = ", ".join(self._gradients)
            raise InputError(f'a table must be "of" one of the unknowns {listed}, not "{table.of}"')
        self.starts.append(table.middle)
        (curve, slope), arguments = interpolated(table), (self._symbols[table.of],)
        outer = _Call(lambda x: slope(x[0]), arguments, lambda _: Expression())
        factor = self._named((table, "slope"), outer)
        return self._named(table, _Call(lambda x: curve(x[0]), arguments, lambda d: factor * d[0]))

    def _named(self, function: Hashable, call: _Call) -> Expression:
        """Equal calls get one symbol."""
        if len(self._calls) > _MOST_CALLS:
            raise InputError("the formulas and their derivatives have too many functions")
        name = self._call_names.setdefault((function, call.arguments), f"(call {len(self._calls)})")
        self._calls.setdefault(name, call)
        return symbols(name)

    def _read(self, node: ast.expr) -> Any:
        is_plain = not (self._symbols.keys() | {"grad", "dot"}) & names_in(node)
        match node:
            case ast.Name(id=name) if name in self._symbols:
                return self._symbols[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return self._read(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left, ast.Mult(), right):
                return _product(self._read(left), self._read(right))
            case _ if is_plain:
                return self._atom(node)
            case ast.BinOp(left, ast.Div(), right) if self._symbols.keys() & names_in(right):
                return self._read(left) * self.call("1 / p0", self._scalar(right))
            case ast.BinOp(left, ast.Div(), right):
                return self._read(left) * self._atom(ast.BinOp(ast.Constant(1), ast.Div(), right))
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                a, b = self._read(left), self._read(right)
                if np.shape(a) != np.shape(b):
                    raise InputError("it adds a scalar and a vector")
                return a - b if isinstance(op, ast.Sub) else a + b
            case ast.Call(ast.Name(id="grad"), [ast.Name(id=name)], []) if name in self._gradients:
                return self._gradients[name][0] if self._d == 1 else self._gradients[name]
            case ast.Call(ast.Name(id="dot"), [left, right], []):
                a, b = (np.atleast_1d(self._read(side)) for side in (left, right))
                if not a.shape == b.shape == (self._d,):
                    raise InputError("dot takes two vectors")
                return sum(map(_product, a, b), Expression())
            case ast.Call(ast.Name(id="grad" | "dot")):
                raise InputError("grad takes the name of an unknown, and dot two vectors")
        return self._function(node)

    def _function(self, node: ast.expr) -> Expression:
        """A power, a comparison or a function, of operands that are read first."""
        pattern, operands = copy.copy(node), list[ast.expr]()

        def placeholder(operand: ast.expr) -> ast.expr:
            operands.append(operand)
            return ast.Name(f"p{len(operands) - 1}", ast.Load())

        match pattern:
            case ast.Call(ast.Name(), arguments, []):
                pattern.args = list(map(placeholder, arguments))
            case ast.BinOp(left, _, right):
                pattern.left, pattern.right = placeholder(left), placeholder(right)
            case ast.Compare(left, _, rights):
                pattern.left, *pattern.comparators = map(placeholder, (left, *rights))
            case _:
                return self._atom(node)  # which refuses it
        return self.call(ast.unparse(pattern), *map(self._scalar, operands))

    def _scalar(self, node: ast.expr) -> Expression:
        if np.ndim(found := self._read(node)):
            raise InputError("a vector may only be added, multiplied, and passed to dot")
        return found

    def _atom(self, node: ast.expr) -> Expression:
        unset = Formula(lambda x: 0.0, None)
        formula = translate(
            node, variables(self._d) | dict.fromkeys((*self._given, *self._symbols), unset)
        )
        if formula.degree == 0:
            return Expression.of(formula.evaluate(None))
        self._atoms[key := f"({ast.unparse(node)})"] = node
        return symbols(key)


def _entry(field: Field, k: int, d: int) -> Formula:
    """A field that varies by cell must not pass for a constant."""
    degree = 1 if field.by_cell and field.degree == 0 else field.degree
    return Formula(
        lambda x: field.components(x if x is None or field.by_cell else x[:d])[k], degree
    )


def _product(a: Any, b: Any) -> Any:
    if np.ndim(a) and np.ndim(b) and (np.ndim(a), np.ndim(b)) != (2, 1):
        raise InputError("it multiplies two vectors; write dot(v, w), or a matrix before a vector")
    if math.prod(sum(len(e.terms) for e in flattened_terms(side)) for side in (a, b)) > 10_000:
        raise InputError("it has too many terms")
    return a @ b if np.ndim(a) and np.ndim(b) else a * b
