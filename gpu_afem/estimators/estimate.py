"""What an estimator is, and what it gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.backend import Array, Backend
from gpu_afem.backend.vectors import scalar, total
from gpu_afem.errors import InputError, SolverError

Indicate = Callable[[Array], Mapping[str, Array]]


@runtime_checkable
class Estimator(Protocol):
    """Besides `prepare`, it may have:

    check(problem, degree)  raises InputError before the run, if it does not apply
    weighted                True if η has the units of the energy norm; else those of A∇u
    refinement              the rule that it needs
    """

    def prepare(self, system: Any) -> Indicate:
        """Do the work that depends on the level alone, and return the rest as a function.

        That function maps an iterate to named parts: new backend arrays with one non-negative
        number per cell, which add up to η_T². If they combine otherwise, the part "total" is η_T².
        """


@dataclass(frozen=True)
class Estimate:
    parts: Mapping[str, Array]  # squared, per cell
    total: float  # η
    summands: tuple[Array, ...]  # of η_T²

    @classmethod
    def of(cls, parts: Mapping[str, Array], system: DiscreteSystem) -> Estimate:
        backend, shape = system.backend, (system.space.cell_count,)
        if not isinstance(parts, Mapping) or not parts or any(
            not isinstance(part, backend.xp.ndarray) or part.shape != shape or part.dtype != float
            for part in parts.values()
        ):  # fmt: skip
            raise InputError(f"an estimator must give a dict of float64 arrays of shape {shape}")
        parts = {name: backend.xp.ascontiguousarray(part) for name, part in parts.items()}
        summands = take_summands(parts)
        square = scalar(backend, sum(total(backend, part) for part in summands))
        if not 0 <= square < math.inf:
            raise SolverError(f"the squared estimate is {square}; check the units of the data")
        return cls(parts, math.sqrt(square), summands)

    def squares(self) -> Array:
        """η_T². Not kept, because every result that is alive would hold a copy."""
        first, *others = self.summands
        return sum(others, start=first)

    def squares_for(self, marker: object, backend: Backend) -> Array:
        """What a marker goes by."""
        return marker.choose(self.parts, backend) if hasattr(marker, "choose") else self.squares()


def take_summands(parts: dict[str, Array]) -> tuple[Array, ...]:
    """What adds up to η_T²: the part "total", which is removed, or else all parts."""
    return (parts.pop("total"),) if "total" in parts else tuple(parts.values())
