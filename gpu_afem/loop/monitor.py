"""What watches over a run: its clock and history, its memory, and its warnings."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterable

from gpu_afem.backend import Array
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.loop.history import History
from gpu_afem.loop.memory import MemoryWatch
from gpu_afem.loop.plug_ins import prepared
from gpu_afem.loop.settings import Settings


class Monitor:
    def __init__(self, settings: Settings, given: Iterable[str]) -> None:
        """`given` are the warnings that stating the problem has given already."""
        self._settings, self._start = settings, time.monotonic()
        self.history, self.memory = History(), MemoryWatch(settings.limits.max_memory)
        self.warnings, self.backend = list(given), settings.backend
        self.speaks = not settings.ranks or settings.ranks.rank == 0

    def warn(self, message: str) -> None:
        """Give a warning, but only once in a run. Results and their summaries keep it."""
        if message not in self.warnings:
            self.warnings.append(message)
            if self.speaks:
                warnings.warn(message, stacklevel=2)

    def seconds(self) -> float:
        """The time since the run began. All ranks get the same."""
        seconds, ranks = time.monotonic() - self._start, self._settings.ranks
        return max(ranks.gathered(seconds)) if ranks else seconds

    def seconds_left(self) -> float:
        """How long the next level may take. Ranks cannot leave a level alone, so they finish it."""
        return (
            math.inf if self._settings.ranks else self._settings.limits.max_seconds - self.seconds()
        )

    def lap(self, phase: str) -> None:
        """Wait for the device, and charge the time since the last lap to a phase."""
        self.backend.synchronize()
        self.history.lap(phase)

    def estimator(self, system: DiscreteSystem) -> Callable[[Array], Estimate]:
        """The run's estimator for the iterates of a system, timed."""
        indicate = prepared(self._settings.estimator, system)
        self.lap("estimate")

        def evaluate(u: Array) -> Estimate:
            self.history.lap("solve")
            estimate = Estimate.of(indicate(u), system, self._settings.weighted)
            self.memory.observe(system.space.lists.dofs.size)
            self.history.lap("estimate")
            return estimate

        return evaluate
