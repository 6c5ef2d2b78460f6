"""What a solver is, and the one that `auto` picks."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.backend import Array
from gpu_afem.errors import SolverError
from gpu_afem.solvers.descent import PCG
from gpu_afem.solvers.direct import Direct
from gpu_afem.solvers.gmres import GMRES
from gpu_afem.solvers.multigrid import Hierarchy
from gpu_afem.solvers.preconditioner import Preconditioner
from gpu_afem.solvers.progress import MOST_STEPS

_PATIENCE = 150  # steps of GMRES


@runtime_checkable
class Solver(Protocol):
    """One with `nested = True` gets a `Progress` as a third argument, for its inner steps."""

    def steps(self, system: DiscreteSystem, u: Array) -> Iterator[tuple[Array, float]]:
        """From the first guess u, which it may overwrite, yield each iterate and the energy norm
        of the step to it. Yield 0 for an exact solution. Levels arrive in order, coarse to fine."""


class Automatic:
    """`solver="auto"`: `pcg` for a symmetric definite problem, else `gmres`; and `direct` on any
    level where that is slow."""

    def __init__(self, hierarchy: Hierarchy | None = None) -> None:
        self._pcg, self._gmres = PCG(), GMRES()
        self._pcg._hierarchy = self._gmres._hierarchy = Preconditioner(hierarchy)
        self.skip = self._gmres.skip

    def steps(self, system: DiscreteSystem, u: Array) -> Iterator[tuple[Array, float]]:
        if system.definite:
            yield from self._pcg.steps(system, u)
        yield from itertools.islice(self._gmres.steps(system, u), _PATIENCE)
        yield from Direct().steps(system, u)


def converge(solver: Solver, system: DiscreteSystem, u: Array, share: float) -> Array:
    """Step until an update is at most this share of the largest."""
    largest = 0.0
    for iterate, update in itertools.islice(solver.steps(system, u), MOST_STEPS):
        largest = max(largest, update)
        if update <= share * largest:
            return iterate
    raise SolverError(f"the solver stalled after {MOST_STEPS} steps")
