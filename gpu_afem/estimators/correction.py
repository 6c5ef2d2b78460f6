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


class Corrector:
    """For the functions of a system. Symmetry can hide one degree, so it has two more where that
    is cheap. `higher` is the system of that degree."""

    def __init__(self, method: Any, system: Any, u: Array) -> None:
        self._space = system.space
        self._by = 1 if is_costly(system, method.degree, 2) or method.degree > 4 else 2
        space, self.first = self._space.raised(u, self._by)
        self.higher = self._space.share.system(method.system(space, None))
        self._form = self.higher.part("definite")
        self._cycle = Preconditioner().cycle(self._form)

    def raised(self, u: Array) -> Array:
        """In the space of `higher`. `first` is that of the function that it was made for."""
        return self._space.raised(u, self._by)[1]

    def energies(self, residual: Array, most_steps: int) -> Array:
        """(cells,): the correction's squared norms. Steps beyond the first few are taken only while
        they still gain."""
        form, delta, gained = self._form, self.higher.backend.xp.zeros(len(residual)), 0.0
        steps = descend(form, self._cycle, residual, delta, memory=1.0)
        for count, step in enumerate(itertools.islice(steps, most_steps), start=1):
            gained += step**2
            if count >= _STEPS and step.error**2 <= _SLIGHT * gained:
                break
        local = delta.reshape(-1, form.space.components).take(form.space.device.dofs, axis=0)
        energies = (form.products(delta) * local.reshape(len(local), -1)).sum(axis=1)
        return self._space.share.own(self.higher.backend.xp.abs(energies))


def correction_energies(method: Any, system: Any, u: Array, most_steps: int = _STEPS) -> Array:
    """(cells,): the squared norms of the correction to an iterate of a linear system."""
    corrector = Corrector(method, system, u)
    return corrector.energies(corrector.higher.residual(corrector.first), most_steps)
