"""Python's operations on scalars. Integers have 64 bits, whatever the array that they came from.
Floating-point operations are neither reordered nor fused, so they round as in Python."""

from __future__ import annotations

import numpy as np

from gpu_afem.backend.loops.listing import (
    BOOL,
    FLOAT,
    INT,
    ONE,
    WIDENING,
    ZERO,
    Listing,
    Scalar,
    Untranslatable,
    literal,
)

# By the names of Python's syntax tree: the instruction for integers, and that for floats.
_INSTRUCTIONS = {
    "Add": ("add nsw", "fadd"),
    "Sub": ("sub nsw", "fsub"),
    "Mult": ("mul nsw", "fmul"),
    "Div": (None, "fdiv"),
    "LShift": ("shl", None),
    "RShift": ("ashr", None),
    "BitAnd": ("and", None),
    "BitOr": ("or", None),
    "BitXor": ("xor", None),
    "Eq": ("icmp eq", "fcmp oeq"),
    "NotEq": ("icmp ne", "fcmp une"),
    "Lt": ("icmp slt", "fcmp olt"),
    "LtE": ("icmp sle", "fcmp ole"),
    "Gt": ("icmp sgt", "fcmp ogt"),
    "GtE": ("icmp sge", "fcmp oge"),
}
_CONVERSIONS = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp"}
FLOAT_FUNCTIONS = ("sqrt", "ceil", "floor", "fabs")


def widest(*kinds: str) -> str:
    return max(kinds, key=WIDENING.index)


def converted(code: Listing, x: Scalar, kind: str) -> Scalar:
    if not isinstance(x, Scalar):
        raise Untranslatable("a number is needed here")
    if x.kind == kind:
        return x
    if kind == BOOL:
        return operate(code, "NotEq", x, ZERO)
    return code.compute(kind, f"{_CONVERSIONS.get((x.kind, kind), 'fptosi')} {x} to {kind}")


def stored_kind(dtype: np.dtype) -> str:
    """That of an array's entries in memory."""
    if not (dtype.isnative and (dtype.kind in "biu" or dtype == np.float64)):
        raise Untranslatable(f"loops take booleans, integers and float64, not {dtype}")
    return FLOAT if dtype.kind == "f" else f"i{8 * dtype.itemsize}"


def to_stored(code: Listing, x: Scalar, dtype: np.dtype) -> Scalar:
    x, kind = converted(code, x, {"b": BOOL, "f": FLOAT}.get(dtype.kind, INT)), stored_kind(dtype)
    if x.kind == kind:
        return x
    return code.compute(kind, f"{'zext' if x.kind == BOOL else 'trunc'} {x} to {kind}")


def from_stored(code: Listing, x: Scalar, dtype: np.dtype) -> Scalar:
    if dtype.kind == "b":
        return code.compute(BOOL, f"icmp ne {x}, 0")
    if x.kind not in WIDENING:
        x = code.compute(INT, f"{'zext' if dtype.kind == 'u' else 'sext'} {x} to {INT}")
    return Scalar(x.kind, x.text, dtype.kind == "u")


def operate(code: Listing, name: str, x: Scalar, y: Scalar) -> Scalar:
    """A binary operator or a comparison."""
    if not (isinstance(x, Scalar) and isinstance(y, Scalar)):
        raise Untranslatable("operators take numbers, not arrays or tuples")
    if name == "Pow" and y == literal(2):
        return operate(code, "Mult", x, x)
    if name in ("FloorDiv", "Mod"):
        return divided(code, x, y)[name == "Mod"]
    least = FLOAT if name == "Div" else BOOL if name.startswith("Bit") else INT
    kind = widest(x.kind, y.kind, least)
    if (instruction := _INSTRUCTIONS.get(name, (None, None))[kind == FLOAT]) is None:
        raise Untranslatable(f"there is no operator {name} for {kind}")
    x, y = converted(code, x, kind), converted(code, y, kind)
    return code.compute(BOOL if "cmp" in instruction else kind, f"{instruction} {x}, {y.text}")


def divided(code: Listing, x: Scalar, y: Scalar) -> tuple[Scalar, Scalar]:
    """`divmod` of integers, which rounds down. A zero divisor, which would end the process, counts
    as one."""
    x, y = integer(code, x), integer(code, y)
    y = chosen(code, converted(code, y, BOOL), y, ONE)
    quotient, rest = (code.compute(INT, f"{name} {x}, {y.text}") for name in ("sdiv", "srem"))
    signs_differ = operate(code, "Lt", operate(code, "BitXor", rest, y), ZERO)
    is_above = operate(code, "BitAnd", converted(code, rest, BOOL), signs_differ)
    rest = operate(code, "Add", rest, chosen(code, is_above, y, ZERO))
    return operate(code, "Sub", quotient, is_above), rest


def integer(code: Listing, x: Scalar) -> Scalar:
    if getattr(x, "kind", None) not in (BOOL, INT):
        raise Untranslatable("an integer is needed here")
    return converted(code, x, INT)


def chosen(code: Listing, condition: Scalar, x: Scalar, y: Scalar) -> Scalar:
    kind = widest(x.kind, y.kind)
    x, y = converted(code, x, kind), converted(code, y, kind)
    return code.compute(kind, f"select {condition}, {x}, {y}")


def lesser(code: Listing, x: Scalar, y: Scalar) -> Scalar:
    return chosen(code, operate(code, "Lt", y, x), y, x)


def greater(code: Listing, x: Scalar, y: Scalar) -> Scalar:
    return chosen(code, operate(code, "Gt", y, x), y, x)


def negated(code: Listing, x: Scalar) -> Scalar:
    if x.kind == FLOAT:
        return code.compute(FLOAT, f"fneg {x}")
    return literal(-int(x.text)) if x.text.isdecimal() else operate(code, "Sub", ZERO, x)


def absolute(code: Listing, x: Scalar) -> Scalar:
    if x.kind == FLOAT:
        return float_function(code, x, name="fabs")
    return greater(code, x, negated(code, x))


def float_function(code: Listing, x: Scalar, *, name: str) -> Scalar:
    return code.compute(FLOAT, f"call double @llvm.{name}.f64({converted(code, x, FLOAT)})")
