"""A correction of higher degree to an iterate. Its energy norm is below the error, and near it.

Unlike an estimator with weights for the cell size, it needs no regular cells for that.
"""

from __future__ import annotations

import itertools
from typing import Any

from gpu_afem.backend import Array
from gpu_afem.solvers.krylov.descent import descend
from gpu_afem.solvers.multigrid.preconditioner import Preconditioner

_STEPS, _SLIGHT = 3, 1e-3
_LARGE = 200_000  # unknowns of a correction


def is_costly(system: Any, degree: int, by: int = 1) -> bool:
    """Whether a correction is large, if it has so many degrees more."""
    return system.dofs * (1 + by / degree) ** system.mesh.dimension > _LARGE


def correction_energies(method: Any, system: Any, u: Array, most_steps: int = _STEPS) -> Array:
    """(cells,): the correction's squared norms. Symmetry can hide one degree, so it has two more
    where that is cheap. Steps beyond the first few are taken only while they still gain."""
    by = 1 if is_costly(system, method.degree, 2) or method.degree > 4 else 2
    (space, v), share = system.space.raised(u, by), system.space.share
    higher = share.system(method.system(space, None))
    form, delta = higher.part("definite"), higher.backend.xp.zeros(len(v))
    steps = descend(form, Preconditioner().cycle(form), higher.residual(v), delta, memory=1.0)
    gained = 0.0
    for count, step in enumerate(itertools.islice(steps, most_steps), start=1):
        gained += step**2
        if count >= _STEPS and step.error**2 <= _SLIGHT * gained:
            break
    local = delta.reshape(-1, form.space.components).take(form.space.device.dofs, axis=0)
    energies = (form.products(delta) * local.reshape(len(local), -1)).sum(axis=1)
    return share.own(higher.backend.xp.abs(energies))
