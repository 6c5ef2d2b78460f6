"""A loop as a C function, for arguments of given types.

It takes the scalars of its arguments, the addresses of its arrays' objects, and room for the
scalars of its result. It returns whether it had enough memory.
"""

from __future__ import annotations

import ast
import ctypes
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_afem.backend.loops import arrays, values
from gpu_afem.backend.loops.arithmetic import FLOAT_FUNCTIONS, converted
from gpu_afem.backend.loops.listing import (
    BOOL,
    FLOAT,
    INT,
    POINTER,
    Listing,
    Scalar,
    Untranslatable,
    literal,
)
from gpu_afem.backend.loops.translation import Translator

_C_TYPES: dict[str, Any] = {INT: ctypes.c_int64, FLOAT: ctypes.c_double, POINTER: ctypes.c_void_p}
_DECLARATIONS = [
    "declare noalias ptr @malloc(i64)",
    "declare void @free(ptr)",
    *(f"declare double @llvm.{name}.f64(double)" for name in FLOAT_FUNCTIONS),
]
_ENTRY = "loop"
_FLAGS = arrays.CONTIGUOUS | arrays.WRITABLE


def types_of(arguments: tuple[Any, ...], passed: list[Any]) -> tuple[Any, ...]:
    """What a loop is specialised for. `passed` gets the arguments of its C function."""
    found: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            passed.append(id(argument))
            found.append((argument.dtype, argument.ndim, argument.flags.num & _FLAGS))
        elif isinstance(argument, tuple):
            found.append((type(argument), types_of(argument, passed)))
        else:
            passed.append(
                argument := argument.item() if isinstance(argument, np.generic) else argument
            )
            found.append(type(argument))
    return tuple(found)


@functools.cache
def specialised(loop: Callable[..., Any], types: tuple[Any, ...]) -> Callable[..., Any]:
    """A function of the arguments that `types_of` has listed."""
    from gpu_afem.backend.loops.machine import address_of  # `--help` need not wait for LLVM

    text, parameters, result = _translated(loop, types)
    prototype = ctypes.CFUNCTYPE(ctypes.c_int, *(_C_TYPES[p.kind] for p in parameters))
    function = prototype(address_of(text, _ENTRY, loop.__name__.strip("_")))
    kinds = [scalar.kind for scalar in values.scalars(result)]
    fields = [(f"_{k}", _C_TYPES[FLOAT if kind == FLOAT else INT]) for k, kind in enumerate(kinds)]
    room = type("Results", (ctypes.Structure,), {"_fields_": fields})

    def call(passed: list[Any]) -> Any:
        if not function(*passed, ctypes.byref(results := room())):
            raise MemoryError(f"{loop.__name__} has no memory for its work space")
        numbers = (getattr(results, name) for name, _ in fields)
        return values.mapped(
            lambda s: bool(next(numbers)) if s.kind == BOOL else next(numbers), result
        )

    return call


def _translated(loop: Callable[..., Any], types: tuple[Any, ...]) -> tuple[str, list[Scalar], Any]:
    """LLVM's text, the C function's parameters, and the loop's result."""
    kinds: list[str] = []
    while True:
        code, parameters = Listing(), list[Scalar]()
        translator = Translator(code, loop.__globals__, kinds)
        try:
            arguments = [_received(code, kind, parameters) for kind in types]
            result = translator.call(_definition(loop), arguments)
            if any(scalar.kind == POINTER for scalar in values.scalars(result)):
                raise Untranslatable("an array cannot be returned; let the caller allocate it")
        except Untranslatable as error:
            line = loop.__code__.co_firstlineno + max(translator.line - 1, 0)
            where = f"{loop.__name__} ({loop.__code__.co_filename}:{line})"
            raise Untranslatable(f"{where} cannot be compiled: {error}") from None
        if not translator.widened:
            break
    parameters.append(Scalar(POINTER, "%results"))
    for k, scalar in enumerate(values.scalars(result)):
        stored = converted(code, scalar, INT) if scalar.kind == BOOL else scalar
        code.store(stored, code.offset(parameters[-1], literal(8 * k)))
    _leave(code, 1)
    code.add(f"{arrays.OUT_OF_MEMORY}:")
    _leave(code, 0)
    head = f"define i32 @{_ENTRY}({', '.join(map(str, parameters))}) nounwind {{"
    return "\n".join([*_DECLARATIONS, head, *code.places, *code.lines, "}"]), parameters, result


@functools.cache
def _definition(loop: Callable[..., Any]) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(loop))).body[0]


def _received(code: Listing, kind: Any, parameters: list[Scalar]) -> Any:
    """The value of an argument. `parameters` gets those that carry it."""

    def parameter(of_kind: str) -> Scalar:
        parameters.append(Scalar(of_kind, f"%a{len(parameters)}"))
        return parameters[-1]

    if isinstance(kind, tuple) and isinstance(kind[0], np.dtype):
        return arrays.read(code, arrays.received(code, parameter(POINTER), *kind))
    if isinstance(kind, tuple):
        return tuple.__new__(kind[0], [_received(code, item, parameters) for item in kind[1]])
    if kind is bool:
        return converted(code, parameter(INT), BOOL)
    if kind in (int, float):
        return parameter(INT if kind is int else FLOAT)
    if hasattr(kind, "argtypes"):  # a C function
        return parameter(POINTER)
    raise Untranslatable(f"an argument is a {kind.__name__}, not a number, tuple or host array")


def _leave(code: Listing, status: int) -> None:
    for place in code.allocations:
        code.add(f"call void @free({code.load(POINTER, place)})")
    code.add(f"ret i32 {status}")
