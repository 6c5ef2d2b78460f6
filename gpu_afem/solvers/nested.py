"""Local multigrid on nested spaces whose unknowns are numbered anew on each level.

An unknown keeps its *slot* in two long vectors until one of its cells is refined, and then gets a
new one at the end. So each level works in place, on the cells around those that it made, and a
cycle costs O(cells) for any number of levels.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.matrices import ElementMatrices
from gpu_afem.assembly.operator import Operator
from gpu_afem.backend import Array
from gpu_afem.solvers.interpolation import Interpolation
from gpu_afem.solvers.lines import Cycle, LineLevel, lines_below, lines_due, with_lines
from gpu_afem.solvers.multigrid import CoarseSolver, Smoother, leading, restarts, smoothed
from gpu_afem.spaces.table import Table

RESTART_UP_TO = 300  # unknowns: a dense inverse costs less than the launches of the levels below


class NestedHierarchy:
    """The levels of one run, in the lowest degree. It starts anew if a system does not follow."""

    _coarse: CoarseSolver

    def __init__(self) -> None:
        self._levels: list[_Level] = []
        self._lines: dict[int, LineLevel] = {}  # by the number of levels below each
        self._last: object = None
        self._slots, self._total = np.zeros(0, np.int32), 0

    def add(self, system: Any) -> None:
        size, inheritance = self._lowest_size(system), system.transfer
        follows = inheritance and inheritance.coarse is self._last
        if follows and not restarts(system, size, self._coarse, RESTART_UP_TO):
            first, self._total = self._total, self._total + len(inheritance.fresh)
            sources, self._slots = self._slots[inheritance.sources], self._slots[inheritance.kept]
            self._slots[inheritance.fresh] = np.arange(first, self._total)
            operator, dofs, smoother = self._changes(system)
            prolongation = Interpolation(system.backend, sources, inheritance.weights, first)
            slots = system.backend.to_device(self._slots[dofs].astype(np.int64))
            self._levels.append(_Level(operator, smoother, slots, prolongation, self._total))
        else:
            self._coarse, self._levels, self._lines = self._coarse_solver(system), [], {}
            self._slots, self._total = np.arange(size, dtype=np.int32), size
        if lines_due(system, size, self._lines, self._coarse):
            slots = system.backend.to_device(self._slots.astype(np.int64))
            self._lines[len(self._levels)] = LineLevel(system, size, slots)
        self._last = system.space.token

    def cycle(self, system: Any) -> Cycle:
        self.add(system)
        backend, levels, coarse = system.backend, list(self._levels), self._coarse
        slots = backend.to_device(self._slots.astype(np.int64))
        residual, correction = (backend.xp.empty(self._total) for _ in range(2))
        lines = lines_below(self._lines, len(slots))

        def lowest(r: Array, z: Array) -> None:
            residual.fill(0.0)
            residual[slots] = r
            kept = []
            for k in range(len(levels), -1, -1):
                if k in lines:
                    lines[k].descend(residual)
                if k:
                    kept.append(levels[k - 1].descend(residual))
            correction[: coarse.size] = coarse.solve(residual[: coarse.size])
            for k in range(len(levels) + 1):
                if k:
                    levels[k - 1].ascend(correction, *kept.pop())
                if k in lines:
                    lines[k].ascend(correction)
            z[:] = correction.take(slots)

        cycle: Cycle = lowest
        if len(slots) < system.space.size:
            cycle = smoothed(system, self._smoother(system), leading(backend, len(slots), lowest))
        return with_lines(system, cycle, self._lines.get(len(levels)))

    def _lowest_size(self, system: Any) -> int:
        raise NotImplementedError

    def _coarse_solver(self, system: Any) -> CoarseSolver:
        """For the lowest degree on the whole mesh."""
        raise NotImplementedError

    def _changes(self, system: Any) -> tuple[Operator, np.ndarray, Smoother]:
        """`lowest_part` for the cells around the new ones, and a smoother for it."""
        raise NotImplementedError

    def _smoother(self, system: Any) -> Smoother:
        """For the whole space, if it has a higher degree."""
        raise NotImplementedError


def lowest_part(system: Any, cells: np.ndarray, size: int) -> tuple[Operator, np.ndarray]:
    """The operator of the lowest degree on some cells, and the system's numbers of its nodes."""
    backend, width = system.backend, system.space.grid.cells.shape[1]
    table, is_used = system.space.dofs.take(cells, axis=0)[:, :width], np.zeros(size, bool)
    is_used[table] = True
    dofs, numbers = np.flatnonzero(is_used), np.cumsum(is_used, dtype=np.int32) - 1
    operator = Operator(Table(backend, numbers[table], len(dofs)), system.host_free[dofs])
    blocks = system.matrices.stored[:, :width, :width][backend.to_device(cells)]
    operator.matrices = ElementMatrices.of(backend, backend.xp.ascontiguousarray(blocks))
    return operator, dofs


class _Level:
    """It made the slots from `first` to `last`."""

    def __init__(
        self, operator: Operator, smoother: Smoother, slots: Array, prolongation: Interpolation,
        last: int,
    ) -> None:  # fmt: skip
        self._operator, self._smoother, self._slots = operator, smoother, slots
        self._prolongation, self.first, self._last = prolongation, prolongation.size, last

    def descend(self, residual: Array) -> tuple[Array, Array]:
        local = residual.take(self._slots)
        self._smoother.smooth(local, correction := self._operator.backend.xp.zeros(len(local)))
        residual[self._slots] = left = self._operator.residual(correction, local)
        self._prolongation.add_transposed(residual[self.first : self._last], residual[: self.first])
        return correction, left

    def ascend(self, z: Array, correction: Array, left: Array) -> None:
        z[self.first : self._last] = self._prolongation.times(z[: self.first])
        local = z.take(self._slots)
        self._smoother.smooth(self._operator.residual(local, left), correction)
        correction += local
        z[self._slots] = correction
