"""What the parts of the adaptive loop hand to each other.

An *iteration* says how a level is solved, and a *target* what its error is. Any iteration works
with any target, on any number of ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.loop.checkpoint import Goals, Saved, Spectrum
from gpu_afem.loop.degree import Prospect
from gpu_afem.loop.level import Level, Marks, State
from gpu_afem.loop.result import Result
from gpu_afem.loop.verdict import Accuracy
from gpu_afem.physics.method import Method, Solution


class Expected(NamedTuple):
    """A forecast for a level from the earlier ones. The estimates are infinite on the first."""

    last: float = math.inf  # η of the level before
    estimate: float = math.inf  # η of this level
    units: float = 1.0  # η in the units of the energy norm, over η
    algebraic_error: float = math.inf  # of the level before, at most


@dataclass(eq=False)
class Step:
    """An iterate. Its estimate costs as much as several steps, so it is computed on demand."""

    u: Array
    update: float  # the size of the step to u; an `Update` also bounds the error that is left
    estimator: Callable[[Array], Estimate]
    is_final: bool = False  # only rounding is left, so further steps would gain nothing

    @cached_property
    def estimate(self) -> Estimate:
        return self.estimator(self.u)

    @property
    def algebraic_error(self) -> float:
        return getattr(self.update, "error", self.update)


class StoppingTest(Protocol):
    def passes(self, step: Step) -> bool:
        """Whether the step is accurate enough. It must be asked of each step in turn."""


@dataclass(frozen=True, eq=False)
class Solved:
    """A level with its last iterate."""

    method: Method  # of the system; for a nonlinear problem, that is frozen at the iterate
    system: DiscreteSystem
    state: State
    estimate: Estimate
    algebraic_error: float | None
    steps: list[tuple[int, int, float]]  # (k, j, update), for the history
    derivative: Method | None = None  # of a nonlinear problem at the iterate
    softening: Array = 1.0  # see `estimators/softening.py`
    modes: Any = None  # the `Modes` of an eigenvalue problem
    is_provisional: bool = False  # the mesh is too coarse to solve on; `estimate` says where
    saved: Saved | None = None  # the checkpoint that it was read from
    final_warning: Callable[[], str | None] = lambda: None  # for a run that ends on this level

    @property
    def u(self) -> Array:
        return self.state["u"]


class Equations(Protocol):
    """The discrete equations of one level."""

    @property
    def stopping_test(self) -> StoppingTest: ...

    def steps(self) -> Iterator[Step]:
        """Yield ever better iterates, or raise SolverError."""

    def accept(self, step: Any, has_passed: bool) -> Solved:
        """End the iteration with one of its steps."""


class Iteration(Protocol):
    def discretise(self, level: Level, state: State, expected: Expected) -> Equations: ...


@dataclass(frozen=True, eq=False)
class Error:
    """What a target has measured on a level."""

    accuracy: Accuracy
    estimate: Estimate  # with any parts that the checks have added
    relative_estimate: float
    indicators: Estimate  # to mark by
    energy: float
    solution: Solution
    warnings: Callable[[str | None], Iterable[str]]  # for a reason to stop there, or for None
    state: State = field(default_factory=dict)  # more vectors for the next level to start from
    goals: Goals | None = None
    spectrum: Spectrum | None = None
    unchecked: float = 1.0  # the margin that the spectrum's errors need if the run is cut off
    steps: int = 0  # of the solves that the target needed
    forced: np.ndarray | None = None  # (cells,), host: a mask of cells to refine besides
    prospect: Prospect | None = None  # if the run chooses its degree, and has compared two


class Target(Protocol):
    def measure(self, solved: Solved, is_last: bool) -> Error:
        """`is_last` says that the run has reached a limit on its size or time."""


class Plan(Protocol):
    """The parts that a run has chosen, and its records."""

    iteration: Iteration
    target: Target

    @property
    def expected(self) -> Expected: ...

    def limit_reached(self, solved: Solved) -> str | None: ...

    def record(self, level: Level, solved: Solved, error: Error, reason: str | None) -> Result: ...

    def mark(self, indicators: Estimate, forced: np.ndarray | None = None) -> Marks:
        """Choose the cells that are to be refined."""

    def refine(self, level: Level, state: State, marks: Marks) -> tuple[Level, State]: ...

    def choose_degree(self, level: Level, state: State, prospect: Prospect) -> tuple[Level, State]:
        """The level as it is, or with one degree more."""

    def placed(self, level: Level, state: State) -> tuple[Level, State]:
        """The level as it is, or on the backend that the run has moved to."""
