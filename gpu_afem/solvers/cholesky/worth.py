"""Whether to factorise a whole level, in place of running multigrid cycles on it.

Both costs are predicted from sizes, in microseconds on two cores, so that no choice depends on a
clock. The rates were measured on the parts of the benchmark's race. A GPU speeds up the multigrid,
but leaves the factorisation to the host.
"""

from __future__ import annotations

from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.forms.system import System
from gpu_afem.solvers.cholesky.dissection import run_length
from gpu_afem.solvers.cholesky.factor import fronts_of
from gpu_afem.solvers.cholesky.fronts import Fronts

_PER_RUN, _PER_CELL, _PER_UNKNOWN = 7.0, 0.7, 1.0  # METIS, the fronts' lists, the smallest fronts
_PER_OPERATION, _PER_ENTRY = 1 / 35e3, 0.008  # elimination, solves
_OF_ANY_LEVEL = 30_000  # the multigrid's launches, which no speed of a GPU shortens
_LARGEST_FACTOR = 300_000_000  # numbers
_ON_THIN_CELLS = {(2, False): 8.0, (2, True): 30.0, (3, False): 13.0, (3, True): 150.0}
"""The multigrid's cost for each unknown, by the dimension and whether components are coupled."""
_OF_A_BODY = 0.15  # on other cells, if they are coupled: that cost over a cell's unknowns
_OF_A_CURVED_BODY = 0.3  # the same in 3D, where the cells' stored matrices are slow to read
_FIRST_LEVEL = 0.45  # the same for a level without a good first guess, and in 3D for a scalar too


def cheap_fronts(system: DiscreteSystem) -> Fronts | None:
    """The fronts of a system's factor, if that is cheaper than the multigrid."""
    if not (isinstance(system, System) and system.definite and system.local is system):
        return None
    space, conditioning = system.space, system.conditioning
    if system.matrices.constants["M"] != space.components:
        return None
    is_solid, rate = system.mesh.dimension == 3, 0.0
    if system.prolongation is None and (conditioning.is_coupled or is_solid):
        rate = _FIRST_LEVEL
    elif conditioning.is_coupled:
        rate = _OF_A_CURVED_BODY if is_solid and space.curved else _OF_A_BODY
    rate *= space.local_shape[1]
    if conditioning.has_layers:
        rate = max(rate, _ON_THIN_CELLS.get((system.mesh.dimension, conditioning.is_coupled), 0.0))
    ordering = (_PER_CELL + _PER_RUN / run_length(space)) * space.cell_count
    cycles = rate * system.dofs
    if not conditioning.has_layers:  # line smoothers have too few blocks to fill a GPU
        cycles = min(cycles, _OF_ANY_LEVEL + cycles / system.backend.speed)
    if (allowed := cycles - _PER_UNKNOWN * system.dofs - ordering) <= 0:
        return None
    fronts = fronts_of(system)
    cost = _PER_OPERATION * fronts.operations + _PER_ENTRY * fronts.factor_size
    return fronts if cost <= allowed and fronts.factor_size <= _LARGEST_FACTOR else None
