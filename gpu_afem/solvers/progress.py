"""What a solver with an inner loop may ask of the adaptive loop."""

from __future__ import annotations

from collections.abc import Callable

from gpu_afem.backend import Array

MOST_STEPS = 1000


class Progress:
    """`tolerance(u)` is λη(u), as the stopping test takes it. `steps` has (k, j, update) for
    inner step j of outer step k."""

    def __init__(self, tolerance: Callable[[Array], float]) -> None:
        self.tolerance = tolerance
        self.steps: list[tuple[int, int, float]] = []
        self._k, self._j = 1, 0

    def inner_step(self, update: float) -> None:
        self._j += 1
        self.steps.append((self._k, self._j, float(update)))

    def outer_step(self, update: float) -> None:
        """Without inner steps, it counts as one itself."""
        if self._j == 0:
            self.inner_step(update)
        self._k, self._j = self._k + 1, 0
