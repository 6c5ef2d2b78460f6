"""A backend that holds another one to the array forms, launch by launch."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.backend.kernel import Kernel
from gpu_afem.backend.protocol import Backend

TOLERANCE = 1e-11
_JOLT = 1e-13
_JOLTS = 3  # one may by chance leave a sum as it was, and so hide the size of its terms


class KernelMismatch(AssertionError):
    """A kernel and its array form disagree."""


class CheckedBackend:
    """`deviations` has the largest relative difference seen for each kernel that ran."""

    shares_memory = False

    def __init__(self, inner: Backend) -> None:
        self._inner, self._random = inner, np.random.default_rng(0)
        self.deviations: dict[Kernel, float] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def run(self, kernel: Kernel, count: int, *arguments: Any, **constants: int) -> None:
        if count == 0:
            return
        before = [
            self._inner.to_host(value).copy() if parameter.is_array else value
            for parameter, value in zip(kernel.parameters, arguments, strict=True)
        ]
        jolted = [self._jolted(value) for value in before]
        expected, shaken = (_array_form(kernel, count, a, constants) for a in (before, jolted))
        self._inner.run(kernel, count, *arguments, **constants)
        self.deviations.setdefault(kernel, 0.0)  # mere work space is checked by its readers
        for k, parameter in enumerate(kernel.parameters):
            if parameter.is_output:
                found = self._inner.to_host(arguments[k])
                for _ in range(_JOLTS):
                    deviation = _deviation(before[k], jolted[k], expected[k], shaken[k], found)
                    if deviation <= TOLERANCE / 10:
                        break
                    jolted = [self._jolted(value) for value in before]
                    shaken = _array_form(kernel, count, jolted, constants)
                self.deviations[kernel] = max(self.deviations[kernel], deviation)
                if not deviation <= TOLERANCE:
                    raise KernelMismatch(
                        f"{parameter.name} of {kernel.name} {constants} is off by {deviation:.1e}"
                    )

    def _jolted(self, value: Any) -> Any:
        """An argument whose numbers are moved by a relative `_JOLT`."""
        if not (isinstance(value, np.ndarray) and value.dtype == float):
            return value
        with np.errstate(all="ignore"):  # outputs may start as any bits at all
            return np.asarray(value * (1 + _JOLT * self._random.uniform(-1, 1, value.shape)))


def _array_form(kernel: Kernel, count: int, arguments: list[Any], constants: Any) -> list[Any]:
    """The arguments after a run on copies."""
    copies = [np.copy(value) if isinstance(value, np.ndarray) else value for value in arguments]
    kernel.on_arrays(count, copies, constants)
    return copies


def _deviation(
    before: np.ndarray,
    jolted: np.ndarray,
    expected: np.ndarray,
    shaken: np.ndarray,
    found: np.ndarray,
) -> float:
    """Over the entries that either form wrote; the others may be uninitialised.

    A sum that cancels is measured by the size of its terms, which the shaken run reveals.
    """
    if expected.dtype.kind != "f":
        return float((expected != found).any())
    old = before.view(np.int64)
    written = (expected.view(np.int64) != old) | (found.view(np.int64) != old)
    written |= shaken.view(np.int64) != jolted.view(np.int64)  # new memory may hold the result
    expected, shaken, found = expected[written], shaken[written], found[written]
    scale = (np.abs(expected) + np.abs(shaken - expected) / _JOLT).max(initial=1e-300)
    return float(np.abs(expected - found).max(initial=0.0) / scale)
