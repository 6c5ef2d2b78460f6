"""The line smoother under MPI.

Two ranks' blocks differ where they overlap. Pasting their corrections together would leave jumps
across the strong couplings, and leaving them apart would give a residual that belongs to no one
correction. Either can stall the solver, and hide that from its error bound. So each rank first
smooths the unknowns that it owns. Then it smooths those around its borders, and these corrections
are halved and added up. Both steps are stable, and the backward sweep is their transpose.
"""

from __future__ import annotations

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.forms.matrices import ElementMatrices
from gpu_afem.forms.system import System
from gpu_afem.solvers.multigrid.blocks import BlockSmoother
from gpu_afem.spaces.dof_map import DofMap
from gpu_afem.spaces.share import Overlap


class SharedLines:
    """It has the methods of a `BlockSmoother`. Scattered slivers get only the first step."""

    def __init__(
        self, system: System, dof_map: DofMap, matrices: ElementMatrices, overlap: Overlap
    ) -> None:
        self._halo = overlap.halo(dof_map)
        own = system.with_fixed(np.flatnonzero(~self._halo.is_own))
        self._inner, self._border = BlockSmoother(own, dof_map, matrices, overlap.shared), None
        if any(overlap.gathered(system.conditioning.has_layers)):
            is_far = np.ones(dof_map.cell_count, bool)
            is_far[overlap.shared] = False
            near = system.without_cells(np.flatnonzero(is_far))
            self._border = BlockSmoother(near, dof_map, matrices, matrix=self._inner.matrix)

    def sweep(self, r: Array, z: Array, backwards: bool = False) -> None:
        if backwards:
            self._halo.update(z)
            self._sweep_border(r, z, backwards)
        self._inner.sweep(r, z, backwards)
        self._halo.update(z)
        if not backwards:
            self._sweep_border(r, z, backwards)

    def descend(self, r: Array) -> tuple[Array, Array]:
        self._halo.update(r)
        self.sweep(r, z := self._halo.backend.xp.zeros(len(r)))
        residual = self._inner.residual(r, z)
        self._halo.update(residual)
        return z, residual

    def _sweep_border(self, r: Array, z: Array, backwards: bool) -> None:
        if self._border:
            self._border.sweep(r, change := z.copy(), backwards)
            change -= z
            self._halo.add(change)
            z += 0.5 * change
