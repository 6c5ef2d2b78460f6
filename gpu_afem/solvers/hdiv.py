"""Multigrid in H(div), after Arnold, Falk and Winther: every level is smoothed on vertex patches.

A field without divergence has little energy however rough it is. It is a sum of such fields on
vertex patches, so these damp it, where single unknowns would not.
"""

from __future__ import annotations

import functools

import numpy as np

from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.assembly.operator import Operator
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.solvers.coarse import DENSE_UP_TO, DenseSolver
from gpu_afem.solvers.dissection import Dissection
from gpu_afem.solvers.facet_patches import facet_patches, one_per_facet
from gpu_afem.solvers.multigrid import CoarseSolver, Cycle, Smoother, smoothed
from gpu_afem.solvers.nested import NestedHierarchy, lowest_part
from gpu_afem.solvers.potentials import potential_correction


class _OneCycle:
    is_exact = False

    def __init__(self, operator: Operator, cycle: Cycle) -> None:
        self.size, self._xp, self._cycle = operator.table.size, operator.backend.xp, cycle

    def solve(self, residual: Array) -> Array:
        self._cycle(residual, z := self._xp.empty(self.size))
        return z


class HdivHierarchy(NestedHierarchy):
    def _lowest_size(self, system: HdivSystem) -> int:
        return system.space.facet_count

    def _coarse_solver(self, system: HdivSystem) -> CoarseSolver:
        space, backend = system.space, system.backend
        operator = lowest_part(system, np.arange(space.cell_count), space.facet_count)[0]
        if not system.conditioning.is_tidy:
            exact = Dissection.of(backend, operator.host_matrix(), operator.host_free)
            if exact is not None:
                return exact
        if space.facet_count <= DENSE_UP_TO:
            rows = SparseRows.of(backend, operator.host_matrix())
            return DenseSolver(backend, rows, operator.free)
        lowest = one_per_facet(space.grid.dimension)
        patches = facet_patches(operator, lowest, space.grid.cells)
        return _OneCycle(operator, smoothed(operator, patches, potential_correction(system)))

    def _changes(self, system: HdivSystem) -> tuple[Operator, np.ndarray, Smoother]:
        grid, is_chosen = system.space.grid, np.zeros(len(system.space.grid.points), bool)
        is_chosen[grid.cells.take(system.transfer.changed, axis=0)] = True
        cells = np.flatnonzero(functools.reduce(np.logical_or, is_chosen[grid.cells].T))
        operator, dofs = lowest_part(system, cells, system.space.facet_count)
        lowest, corners = one_per_facet(grid.dimension), grid.cells.take(cells, axis=0)
        return operator, dofs, facet_patches(operator, lowest, corners, is_chosen)

    def _smoother(self, system: HdivSystem) -> Smoother:
        return facet_patches(system, system.space.element, system.space.grid.cells)
