"""What the mathematics may ask of a backend."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias

import numpy as np

from gpu_afem.backend.kernel import Kernel

Array: TypeAlias = Any
"""An array of the backend's `xp`. Host arrays are annotated `np.ndarray`."""


class Backend(Hashable, Protocol):
    name: str
    description: str
    """The hardware and compiler in use, for people."""
    xp: Any
    """The array module: NumPy or CuPy."""
    chunk: int
    """How many values array code should handle at a time, to bound its temporaries."""
    teams: int
    """How many teams a launch should have, to keep the hardware busy."""
    speed: float
    """That of large kernels, as a multiple of that on two CPU cores."""

    def run(self, kernel: Kernel, count: int, *arguments: Any, **constants: int) -> None:
        """Run `kernel` for the items 0 … count − 1."""

    def to_device(self, array: np.ndarray) -> Array:
        """A contiguous array with these values. It may share memory: do not write to it."""

    def to_host(self, array: Array) -> np.ndarray:
        """The values, after all queued work is done. They may share memory too."""

    def synchronize(self) -> None:
        """Wait for all queued work."""

    def release(self) -> None:
        """Give memory that no array uses back to the system."""

    def active(self) -> AbstractContextManager[Any]:
        """The context in which to compute: it selects the device, or arranges the threads."""
