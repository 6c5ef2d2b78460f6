"""The text of one function in LLVM's assembly language, while it is written."""

from __future__ import annotations

import contextlib
import itertools
import struct
from collections.abc import Iterator
from dataclasses import dataclass

BOOL, INT, FLOAT, POINTER = "i1", "i64", "double", "ptr"
WIDENING = [BOOL, INT, FLOAT]


class Untranslatable(TypeError):
    """A loop uses more of Python than can be compiled."""


@dataclass(frozen=True)
class Scalar:
    """A register or a literal."""

    kind: str
    text: str
    is_unsigned: bool = False  # known not to be negative

    def __str__(self) -> str:
        return f"{self.kind} {self.text}"


def literal(number: float) -> Scalar:
    if isinstance(number, bool):
        return Scalar(BOOL, str(number).lower())
    if isinstance(number, int):
        return Scalar(INT, str(number), number >= 0)
    return Scalar(FLOAT, "0x" + struct.pack(">d", number).hex())


ZERO, ONE = literal(0), literal(1)


class Listing:
    """Variables are places on the stack, which LLVM moves to registers."""

    def __init__(self) -> None:
        self.places: list[str] = []
        self.lines: list[str] = []
        self.loops: list[tuple[str, str]] = []  # where `continue` and `break` lead
        self.allocations: list[Scalar] = []  # places of the pointers to free at the end
        self._numbers = itertools.count()

    def add(self, line: str) -> None:
        self.lines.append(line)

    def compute(self, kind: str, instruction: str) -> Scalar:
        result = Scalar(kind, f"%v{next(self._numbers)}")
        self.add(f"{result.text} = {instruction}")
        return result

    def place(self, kind: str) -> Scalar:
        """Room for one scalar, which starts as zero."""
        place = Scalar(POINTER, f"%v{next(self._numbers)}")
        self.places += [f"{place.text} = alloca {kind}", f"store {kind} zeroinitializer, {place}"]
        return place

    def load(self, kind: str, address: Scalar) -> Scalar:
        return self.compute(kind, f"load {kind}, {address}")

    def store(self, value: Scalar, address: Scalar) -> None:
        self.add(f"store {value}, {address}")

    def offset(self, address: Scalar, by: Scalar) -> Scalar:
        """The address so many bytes further."""
        return self.compute(POINTER, f"getelementptr i8, {address}, {by}")

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def jump(self, target: str, then: str | None = None) -> None:
        """End a block, and begin the block `then`."""
        self.lines += [f"br label %{target}", f"{then or self.label()}:"]

    def leave_unless(self, condition: Scalar, target: str) -> None:
        onwards = self.label()
        self.lines += [f"br {condition}, label %{onwards}, label %{target}", f"{onwards}:"]

    def branches(self, condition: Scalar) -> Iterator[bool]:
        """Yield True while the one branch is written, and False for the other."""
        otherwise, end = self.label(), self.label()
        self.leave_unless(condition, otherwise)
        yield True
        self.jump(end, otherwise)
        yield False
        self.jump(end, end)

    @contextlib.contextmanager
    def repeating(self) -> Iterator[str]:
        """An endless loop. Yield the label after it."""
        start, end = self.label(), self.label()
        self.jump(start, start)
        self.loops.append((start, end))
        yield end
        self.loops.pop()
        self.jump(start, end)

    @contextlib.contextmanager
    def counting(self, count: Scalar) -> Iterator[Scalar]:
        """A loop over 0 … count − 1."""
        counter = self.place(INT)
        self.store(ZERO, counter)
        with self.repeating() as end:
            turn = self.load(INT, counter)
            self.leave_unless(self.compute(BOOL, f"icmp slt {turn}, {count.text}"), end)
            self.store(self.compute(INT, f"add nsw nuw {turn}, 1"), counter)
            yield Scalar(INT, turn.text, is_unsigned=True)
