"""What a discretisation gives to the adaptive loop."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.backend import Array, Backend
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.problem import Equation
from gpu_afem.spaces.space import MeshSpace


class Derived(Protocol):
    """What takes the equation as well as the solution. Each part is computed on demand."""

    unseen: float

    @property
    def applies(self) -> bool:
        """Whether there are guaranteed bounds."""

    @property
    def upper(self) -> float: ...

    @property
    def bounds(self) -> Any: ...

    @property
    def flux(self) -> Any: ...

    def system(self) -> DiscreteSystem:
        """The level's system, assembled anew."""


class Solution(NamedTuple):
    fields: dict[str, Any]  # "u", and a "pressure" or "flux" if the method solves for one
    derived: Derived | None  # None for a result that was loaded

    def upper_bound(self) -> float | None:
        return self.derived.upper if self.derived and self.derived.applies else None

    def allow_for(self, unseen: float) -> None:
        """Widen the bounds by the error from data that quadrature has missed."""
        if self.derived:
            self.derived.unseen = unseen


class Method(Protocol):
    """One with conforming spaces of every degree also has `raised(system, u, by=1)`, which
    gives the system of a higher degree and u in its space."""

    @property
    def name(self) -> str:
        """Of its element."""

    @property
    def degree(self) -> int:
        """The error falls at best like dofs^(−degree/d)."""

    def admit(self, part: object) -> None:
        """Raise InputError for an estimator or solver of the library that does not apply."""

    def space(self, grid: Grid, backend: Backend) -> MeshSpace: ...

    def system(self, equation: Equation, space: Any, transfer: Any) -> DiscreteSystem: ...

    def check(self, system: Any) -> None:
        """On the initial mesh: raise InputError unless there is exactly one solution."""

    def prolong(
        self, coarse: Any, fine: Any, refinement: Refinement, u: Array
    ) -> tuple[Any, Array]:
        """What the fine system's multigrid needs of the coarse level, and u in the fine space."""

    def solution(self, system: Any, u: Array, estimator: object) -> Solution:
        """It must not keep the system alive."""
