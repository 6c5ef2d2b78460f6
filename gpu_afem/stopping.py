"""When the algebraic solver has done enough on a level."""

from __future__ import annotations

import math

from gpu_afem.errors import SolverError
from gpu_afem.solvers.progress import MOST_STEPS

_EXHAUSTED = 1e-15  # of the largest update: further steps move only rounding errors


class StoppingTest:
    """‖u_k − u_{k−1}‖ ≤ λ η(u_k) (Dadic 2025, (2.46)), made stricter for a slow solver.

    If the updates shrink by q, the steps still to come add up to q / (1 − q²)^½ times the last.
    That takes the update's place when it is larger.
    """

    def __init__(self, lam: float, expected_estimate: float) -> None:
        self._lam, self._estimate = lam, expected_estimate
        self._update, self._largest = math.inf, 0.0
        self._distance = math.inf
        self._steps = 0

    def may_pass(self, update: float) -> bool:
        """Count a step. One that fails on the last or the expected estimate needs no new one."""
        self._steps += 1
        if not 0 <= update < math.inf:
            raise SolverError(f"the solver diverged: its update at step {self._steps} is {update}")
        if self._steps > MOST_STEPS:
            raise SolverError(f'the solver stalled after {MOST_STEPS} steps; try solver="direct"')
        q = min(update / self._update, 0.995) if update else 0.0
        self._update, self._largest = update, max(update, self._largest)
        exhausted = update <= _EXHAUSTED * self._largest
        self._distance = 0.0 if exhausted else update * max(1.0, q / math.sqrt(1 - q * q))
        return self.passes(self._estimate)

    def passes(self, estimate: float) -> bool:
        self._estimate = estimate
        return self._distance <= self._lam * estimate
