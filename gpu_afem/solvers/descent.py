"""Descent in the energy norm along multigrid corrections: steepest, or conjugate."""

from __future__ import annotations

import math
from collections.abc import Iterator

from gpu_afem.assembly.protocol import DiscreteSystem
from gpu_afem.backend import Array, kernel
from gpu_afem.backend.vectors import dot, scalar
from gpu_afem.errors import InputError, SolverError
from gpu_afem.solvers.multigrid import Cycle
from gpu_afem.solvers.preconditioner import Preconditioner


class Multigrid:
    """`solver="multigrid"`: each step is one local hp-multigrid cycle and a line search."""

    _memory = 0.0  # the weight of the previous direction

    def __init__(self) -> None:
        self._hierarchy = Preconditioner()

    def skip(self, system: DiscreteSystem) -> None:
        self._hierarchy.add(system)

    def steps(self, system: DiscreteSystem, u: Array) -> Iterator[tuple[Array, float]]:
        if not system.symmetric:
            raise InputError(
                'multigrid and pcg need a problem without convection; use solver="auto"'
            )
        for update in descend(system, self._hierarchy.cycle(system), None, u, self._memory):
            yield u, update


class PCG(Multigrid):
    """`solver="pcg"`: conjugate gradients, preconditioned by that cycle."""

    _memory = 1.0


def descend(
    system: DiscreteSystem, cycle: Cycle, load: Array, u: Array, memory: float
) -> Iterator[float]:
    """Step u in place towards the solution for `load`, or for the system's own if that is None."""
    backend, xp, size = system.backend, system.backend.xp, len(u)
    r, p, z, scalars = system.residual(u, load), xp.zeros(size), xp.empty(size), xp.zeros(3)
    rho, curvature, last_rho = scalars[0:1], scalars[1:2], scalars[2:3]
    while True:
        system.balance(r)
        cycle(r, z)
        dot(backend, r, z, out=rho)
        backend.run(turn_direction, size, rho, last_rho, z, p)
        dot(backend, p, system.apply(p, out=z), out=curvature)
        backend.run(advance, size, rho, curvature, p, z, u, r)
        last_rho[:] = memory * rho
        yield _step_length(system, *backend.to_host(scalars[:2]).tolist())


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
