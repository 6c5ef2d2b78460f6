"""From the statements and expressions of a loop to LLVM's text.

A loop may use numbers, arrays, slices without a step, tuples, `if`, `while`, `for`, inner
functions, its module's constants, C functions that it is given, and the `FUNCTIONS` of
`values.py`. A variable keeps its form, and has the widest type that it is ever given.
"""

from __future__ import annotations

import ast
import builtins
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gpu_afem.backend.loops import arrays, values
from gpu_afem.backend.loops.arithmetic import converted, negated, operate, widest
from gpu_afem.backend.loops.arrays import View
from gpu_afem.backend.loops.listing import BOOL, POINTER, Listing, Scalar, Untranslatable, literal


@dataclass
class _Variable:
    """`form` is a value whose scalars are the numbers of their places."""

    form: Any = None
    is_set: bool = False


@dataclass
class _Scope:
    outer: _Scope | None
    end: str = ""  # the label that `return` leads to
    result: _Variable = field(default_factory=_Variable)
    names: dict[str, _Variable] = field(default_factory=dict)


@dataclass(frozen=True)
class _Closure:
    definition: ast.FunctionDef
    scope: _Scope


class Translator(ast.NodeVisitor):
    """One pass over a loop. `kinds` has the type of each place, as far as earlier passes know it.
    The text is right only if the pass has not `widened` any."""

    def __init__(self, code: Listing, constants: dict[str, Any], kinds: list[str]) -> None:
        self._code, self._constants, self._kinds = code, constants, kinds
        self._places: list[Scalar] = []
        self._scope = _Scope(None)
        self.widened, self.line = False, 0

    def call(
        self, definition: ast.FunctionDef, arguments: Sequence[Any], outer: _Scope | None = None
    ) -> Any:
        """Write a function's body in the place of its call, and return its result."""
        caller, self._scope = self._scope, _Scope(outer, self._code.label())
        for parameter, argument in zip(definition.args.args, arguments, strict=True):
            self._assign(ast.Name(parameter.arg), argument)
        self._run(definition.body)
        finished, self._scope = self._scope, caller
        self._code.jump(finished.end, finished.end)
        return self._get(finished.result)

    def generic_visit(self, node: ast.AST) -> Any:
        raise Untranslatable(f"{type(node).__name__} is not supported")

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.line = statement.lineno
            self.visit(statement)

    def _set(self, variable: _Variable, value: Any) -> None:
        if not variable.is_set:
            variable.form, variable.is_set = values.mapped(self._new_place, value), True
        if _outline(value) != _outline(variable.form):
            raise Untranslatable("a variable changes its form; give the new value a new name")
        for place, scalar in zip(values.scalars(variable.form), values.scalars(value), strict=True):
            kind = self._kinds[number := int(place.text)]
            if scalar.kind != kind and widest(scalar.kind, kind) != kind:
                kind = self._kinds[number] = scalar.kind
                self.widened = True
            self._code.store(converted(self._code, scalar, kind), self._places[number])

    def _new_place(self, scalar: Scalar) -> Scalar:
        if (number := len(self._places)) == len(self._kinds):
            self._kinds.append(scalar.kind)
        self._places.append(self._code.place(self._kinds[number]))
        return Scalar(scalar.kind, str(number))

    def _get(self, variable: _Variable) -> Any:
        def load(place: Scalar) -> Scalar:
            return self._code.load(self._kinds[int(place.text)], self._places[int(place.text)])

        return values.mapped(load, variable.form)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._set(self._scope.names.setdefault(target.id, _Variable()), value)
        elif isinstance(target, ast.Tuple):
            if not isinstance(value, tuple):
                item = values.sequence(self._code, value).item
                value = [item(literal(k)) for k in range(len(target.elts))]
            for element, own in zip(target.elts, value, strict=True):
                self._assign(element, own)
        else:
            arrays.fill(self._code, self._part(target), value)

    def _part(self, node: ast.expr) -> View:
        if not (
            isinstance(node, ast.Subscript) and isinstance(view := self.visit(node.value), View)
        ):
            raise Untranslatable("only variables and the entries of arrays can be assigned")
        return self._indexed(view, node.slice)

    def _indexed(self, view: View, key: ast.expr) -> View:
        indices = self.visit(key)
        return arrays.part(self._code, view, indices if isinstance(indices, tuple) else (indices,))

    def _truth(self, node: ast.expr) -> Scalar:
        return converted(self._code, self.visit(node), BOOL)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> None:
        self._assign(ast.Name(node.name), _Closure(node, self._scope))

    def visit_Return(self, node: ast.Return) -> None:
        self._set(self._scope.result, node.value and self.visit(node.value))
        self._code.jump(self._scope.end)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        code, name = self._code, type(node.op).__name__
        if isinstance(node.target, ast.Name):
            value = operate(code, name, self.visit(node.target), self.visit(node.value))
            self._assign(node.target, value)
        else:
            old: Any = arrays.read(code, entry := self._part(node.target))
            arrays.fill(code, entry, operate(code, name, old, self.visit(node.value)))

    def visit_If(self, node: ast.If) -> None:
        for holds in self._code.branches(self._truth(node.test)):
            self._run(node.body if holds else node.orelse)

    def visit_While(self, node: ast.While) -> None:
        with self._code.repeating() as end:
            self._code.leave_unless(self._truth(node.test), end)
            self._repeat(node)

    def visit_For(self, node: ast.For) -> None:
        items = values.sequence(self._code, self.visit(node.iter))
        with self._code.counting(items.length) as turn:
            self._assign(node.target, items.item(turn))
            self._repeat(node)

    def _repeat(self, node: ast.For | ast.While) -> None:
        if node.orelse:
            raise Untranslatable("a loop cannot have an `else`")
        self._run(node.body)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._code.jump(self._code.loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self._code.jump(self._code.loops[-1][1])

    def visit_Constant(self, node: ast.Constant) -> Any:
        return values.known(node.value)

    def visit_Name(self, node: ast.Name) -> Any:
        scope: _Scope | None = self._scope
        while scope and node.id not in scope.names:
            scope = scope.outer
        if scope:
            return self._get(scope.names[node.id])
        for constants in (self._constants, vars(builtins)):
            if node.id in constants:
                return values.known(constants[node.id])
        raise Untranslatable(f"{node.id} has no value yet")

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return values.attribute(self._code, self.visit(node.value), node.attr)

    def visit_Tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(map(self.visit, node.elts))

    def visit_Slice(self, node: ast.Slice) -> slice:
        if node.step:
            raise Untranslatable("a slice cannot have a step")
        return slice(*(bound and self.visit(bound) for bound in (node.lower, node.upper)))

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if isinstance(whole := self.visit(node.value), View):
            return arrays.read(self._code, self._indexed(whole, node.slice))
        return values.item_of(self._code, whole, self.visit(node.slice))

    def visit_BinOp(self, node: ast.BinOp) -> Scalar:
        name = type(node.op).__name__
        return operate(self._code, name, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Scalar:
        if isinstance(node.op, ast.Not):
            return operate(self._code, "BitXor", self._truth(node.operand), literal(True))
        if isinstance(node.op, ast.USub):
            return negated(self._code, self.visit(node.operand))
        return self.generic_visit(node.op)

    def visit_Compare(self, node: ast.Compare) -> Scalar:
        """All operands of a chain are evaluated."""
        operands, holds = map(self.visit, (node.left, *node.comparators)), literal(True)
        for operator, pair in zip(node.ops, itertools.pairwise(operands), strict=True):
            link = operate(self._code, type(operator).__name__, *pair)
            holds = operate(self._code, "BitAnd", holds, link)
        return holds

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        result, end = _Variable(), self._code.label()
        for operand in node.values:
            self._set(result, value := self.visit(operand))
            truth = converted(self._code, value, BOOL)
            goes_on = operate(self._code, "BitXor", truth, literal(isinstance(node.op, ast.Or)))
            self._code.leave_unless(goes_on, end)
        self._code.jump(end, end)
        return self._get(result)

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        result = _Variable()
        for holds in self._code.branches(self._truth(node.test)):
            self._set(result, self.visit(node.body if holds else node.orelse))
        return self._get(result)

    def visit_Call(self, node: ast.Call) -> Any:
        function, arguments = self.visit(node.func), [self.visit(a) for a in node.args]
        if node.keywords:
            raise Untranslatable("arguments cannot be passed by name")
        if isinstance(function, _Closure):
            return self.call(function.definition, arguments, function.scope)
        if isinstance(function, Scalar) and function.kind == POINTER:
            return self._code.add(f"call void {function.text}({', '.join(map(str, arguments))})")
        if isinstance(function, partial):  # a method
            return function(*arguments)
        if function not in values.FUNCTIONS:
            raise Untranslatable(f"{ast.unparse(node.func)} is not supported")
        return values.FUNCTIONS[function](self._code, *arguments)


def _outline(value: Any) -> Any:
    """The form of a value, without its numbers and their types."""
    return values.mapped(lambda scalar: scalar.kind == POINTER, value)
