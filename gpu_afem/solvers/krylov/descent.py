"""Descent in the energy norm along multigrid corrections: steepest, or conjugate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from gpu_afem.backend import Array, kernel
from gpu_afem.backend.vectors import dot, scalar
from gpu_afem.errors import InputError, SolverError
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.forms.system import System
from gpu_afem.solvers.cholesky.factor import Cholesky
from gpu_afem.solvers.krylov.error_bound import GaussRadau, Update
from gpu_afem.solvers.multigrid.lines import Cycle
from gpu_afem.solvers.multigrid.preconditioner import Preconditioner

USUAL_LEAST = 0.5
"""The least eigenvalue of BA is taken to be this if the multigrid is known to contract well,
until a step reveals a smaller one."""
_PROBED_UP_TO = 200_000  # unknowns; on finer levels only the solver's own steps correct it
_PROBE_STEPS = 40


class Preconditioned:
    """The base of the iterative solvers. It keeps a run's multigrid and its least eigenvalue."""

    def __init__(self) -> None:
        self._hierarchy = Preconditioner()
        self._known = {"least": USUAL_LEAST, "probed": 0.0}

    @property
    def state(self) -> dict[str, float]:
        """The numbers that a checkpoint must keep for the run to go on as it would have."""
        return dict(self._known)

    @state.setter
    def state(self, state: dict[str, float]) -> None:
        self._known.update(state)

    def _cycle_for(self, form: DiscreteSystem) -> Cycle:
        """The cycle for the next level. Its least eigenvalue changes slowly from level to level,
        so it is probed only when the unknowns have tripled."""
        cycle, known = self._hierarchy.cycle(form), self._known
        if self._hierarchy.is_borrowed:  # the eigenvalue hardly depends on the degree
            return cycle
        if form.prolongation is None:  # a new run
            known.update(least=USUAL_LEAST, probed=0.0)
        if isinstance(cycle, Cholesky):
            return cycle
        most_dofs = _PROBED_UP_TO if form.conditioning.is_hard else _PROBED_UP_TO // 10
        is_due = 3 * known["probed"] < form.dofs <= most_dofs or not known["probed"]
        if is_due and form.definite and not form.conditioning.multigrid_contracts_well:
            drift = 2 if form.conditioning.is_hard else 1.4  # allowed for, until the next probe
            known.update(least=least_eigenvalue(form, cycle) / drift, probed=form.dofs)
        return cycle


class Multigrid(Preconditioned):
    """`solver="multigrid"`: each step is one local hp-multigrid cycle and a line search."""

    _memory = 0.0  # the weight of the previous direction

    def skip(self, system: DiscreteSystem) -> None:
        self._hierarchy.add(system)

    def steps(self, system: DiscreteSystem, u: Array) -> Iterator[tuple[Array, float]]:
        if not system.symmetric:
            raise InputError(
                'multigrid and pcg need a problem without convection; use solver="auto"'
            )
        cycle = self._cycle_for(system)
        bound = GaussRadau(self._known["least"])
        for step in descend(system, cycle, None, u, self._memory, bound):
            self._known["least"] = bound.least
            yield u, step


class PCG(Multigrid):
    """`solver="pcg"`: conjugate gradients, preconditioned by one cycle of `Multigrid`."""

    _memory = 1.0


def descend(
    system: DiscreteSystem, cycle: Cycle, load: Array, u: Array, memory: float,
    bound: GaussRadau | None = None,
) -> Iterator[Update]:  # fmt: skip
    """Step u in place towards the solution for `load`. None stands for the system's load.

    Under MPI each rank smooths alone, so the cycle is not quite symmetric. Where that can matter,
    each direction is made conjugate to the last one explicitly (Notay, SIAM J. Sci. Comput. 22,
    2000).
    """
    backend, xp, size = system.backend, system.backend.xp, len(u)
    r, p, z, scalars = system.residual(u, load), xp.empty(size), xp.empty(size), xp.zeros(3)
    rho, curvature, last_rho = scalars[0:1], scalars[1:2], scalars[2:3]
    bound = bound or GaussRadau(USUAL_LEAST)
    is_flexible = system.local is not system and not system.conditioning.multigrid_contracts_well
    product = xp.zeros(size) if is_flexible else z
    while True:
        system.project(r)
        cycle(r, z)
        dot(backend, r, z, out=rho)
        turn = (-dot(backend, z, product), memory * curvature) if is_flexible else (rho, last_rho)
        backend.run(turn_direction, size, *turn, z, p)
        dot(backend, p, system.apply(p, out=product), out=curvature)
        backend.run(advance, size, rho, curvature, p, product, u, r)
        last_rho[:] = memory * rho
        r_br, p_ap = backend.to_host(scalars[:2]).tolist()
        length = _step_length(system, r_br, p_ap)
        yield Update(length, length and bound.after(r_br, r_br / p_ap, memory > 0))


def least_eigenvalue(system: DiscreteSystem, cycle: Cycle) -> float:
    """Approach the least eigenvalue of BA from a little below, by conjugate gradients on a
    random load.

    A slow component can hide in a problem's own residual. In this load, scaled by the root of the
    diagonal, every eigenvector has a weight of about 1 or more in r·Br. So none is left unseen
    once r·Br is far below 1.
    """
    assert isinstance(system, System)
    backend, bound = system.backend, GaussRadau(2 * USUAL_LEAST)
    noise = backend.to_device(np.random.default_rng(0).standard_normal(len(system.host_free)))
    load = noise * backend.xp.sqrt(system.row_sums())
    steps = descend(system, cycle, load, backend.xp.zeros(len(load)), 1.0, bound)
    for step in itertools.islice(steps, _PROBE_STEPS):
        if step.error * math.sqrt(bound.least) < 0.1:
            break
    return bound.least


def energy_norm(system: DiscreteSystem, v: Array) -> float:
    """a(v, v)^½, for a v that is zero at the fixed nodes."""
    return math.sqrt(abs(scalar(system.backend, dot(system.backend, v, system.apply(v)))))


def _step_length(system: DiscreteSystem, rho: float, curvature: float) -> float:
    """‖(ρ / a(p, p)) p‖ in the energy norm."""
    if rho > 0 and curvature > 0 and math.isfinite(rho + curvature):
        return rho / math.sqrt(curvature)
    if rho == 0 or (system.definite and math.isfinite(rho + curvature)):
        return 0.0  # nothing but rounding is left
    cause = "the numbers overflow" if system.definite else "the problem is not positive definite"
    raise SolverError(f'the iteration broke down: {cause}; try solver="direct"')


@kernel
def turn_direction(count: int, rho: Array, last_rho: Array, z: Array, p: Array) -> None:
    p[:] = z + (rho / last_rho * p if last_rho[0] > 0 else 0)


@kernel
def advance(
    count: int, rho: Array, curvature: Array, p: Array, q: Array, u: Array, r: Array
) -> None:
    step = rho / curvature if curvature[0] > 0 else 0
    u += step * p
    r -= step * q
