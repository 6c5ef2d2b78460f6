"""Multigrid in H(div), after Arnold, Falk and Winther: every level is smoothed on vertex patches.

A field without divergence has little energy however rough it is. It is a sum of such fields on
vertex patches, so these damp it, where single unknowns would not.
"""

from __future__ import annotations

import functools

import numpy as np

from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.assembly.operator import Operator
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.solvers.coarse import DENSE_UP_TO, DenseSolver
from gpu_afem.solvers.facet_patches import facet_patches, one_per_facet
from gpu_afem.solvers.multigrid import Cycle, Smoother, smoothed
from gpu_afem.solvers.nested import NestedHierarchy, as_cycle, lowest_part
from gpu_afem.solvers.potentials import potential_correction


class HdivHierarchy(NestedHierarchy):
    def _lowest_size(self, system: HdivSystem) -> int:
        return system.space.facet_count

    def _coarse_solver(self, system: HdivSystem) -> Cycle:
        space, backend = system.space, system.backend
        operator = lowest_part(system, np.arange(space.cell_count), space.facet_count)[0]
        if space.facet_count <= DENSE_UP_TO:
            rows = SparseRows.of(backend, operator.host_matrix())
            return as_cycle(DenseSolver(backend, rows, operator.free).solve)
        lowest = one_per_facet(space.grid.dimension)
        patches = facet_patches(operator, lowest, space.grid.cells)
        return smoothed(operator, patches, potential_correction(system))

    def _changes(self, system: HdivSystem) -> tuple[Operator, np.ndarray, Smoother]:
        grid, is_chosen = system.space.grid, np.zeros(len(system.space.grid.points), bool)
        is_chosen[grid.cells.take(system.transfer.changed, axis=0)] = True
        cells = np.flatnonzero(functools.reduce(np.logical_or, is_chosen[grid.cells].T))
        operator, dofs = lowest_part(system, cells, system.space.facet_count)
        lowest, corners = one_per_facet(grid.dimension), grid.cells.take(cells, axis=0)
        return operator, dofs, facet_patches(operator, lowest, corners, is_chosen)

    def _smoother(self, system: HdivSystem) -> Smoother:
        return facet_patches(system, system.space.element, system.space.grid.cells)
