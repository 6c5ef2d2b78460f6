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
from gpu_afem.mesh.topology import incidence
from gpu_afem.solvers.coarse import DENSE_UP_TO, DenseSolver
from gpu_afem.solvers.multigrid import Cycle, Smoother, smoothed
from gpu_afem.solvers.nested import NestedHierarchy, as_cycle, lowest_part
from gpu_afem.solvers.patch_lists import list_whole_patches
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.solvers.potentials import potential_correction
from gpu_afem.spaces.hdiv import HdivElement, hdiv_element


class HdivHierarchy(NestedHierarchy):
    def _lowest_size(self, system: HdivSystem) -> int:
        return system.space.facet_count

    def _coarse_solver(self, system: HdivSystem) -> Cycle:
        space, backend = system.space, system.backend
        operator = lowest_part(system, np.arange(space.cell_count), space.facet_count)[0]
        if space.facet_count <= DENSE_UP_TO:
            rows = SparseRows.of(backend, operator.host_matrix())
            return as_cycle(DenseSolver(backend, rows, operator.free).solve)
        patches = _patches(operator, _lowest(system), space.grid.cells)
        return smoothed(operator, patches, potential_correction(system))

    def _changes(self, system: HdivSystem) -> tuple[Operator, np.ndarray, Smoother]:
        grid, is_chosen = system.space.grid, np.zeros(len(system.space.grid.points), bool)
        is_chosen[grid.cells.take(system.transfer.changed, axis=0)] = True
        cells = np.flatnonzero(functools.reduce(np.logical_or, is_chosen[grid.cells].T))
        operator, dofs = lowest_part(system, cells, system.space.facet_count)
        corners = grid.cells.take(cells, axis=0)
        return operator, dofs, _patches(operator, _lowest(system), corners, is_chosen)

    def _smoother(self, system: HdivSystem) -> Smoother:
        return _patches(system, system.space.element, system.space.grid.cells)


def _lowest(system: HdivSystem) -> HdivElement:
    return hdiv_element("raviart-thomas", system.mesh.dimension, 1)


def _patches(
    operator: Operator,
    element: HdivElement,
    corners: np.ndarray,
    is_chosen: np.ndarray | None = None,
) -> Smoother:
    """An unknown belongs to the patches of the chosen vertices of its facet or cell."""
    backend, width, table = operator.backend, corners.shape[1], operator.table
    around = [[*(i for i in range(width) if i != facet), -1][:width] for facet in element.facets]
    supports = np.array(around)[:, : width - (element.inside == 0)]
    cells, nodes = np.divmod(table.incidence.slots[table.incidence.starts[:-1]], element.size)
    owners = corners.ravel()[cells[:, None] * width + supports[nodes]]
    is_member = (supports >= 0)[nodes] & operator.host_free[:, None]
    owners[~(is_member if is_chosen is None else is_member & is_chosen[owners])] = -1

    starts, slots = incidence(corners, int(corners.max()) + 1)
    is_first, is_unused = np.zeros(corners.size, bool), starts[1:] == starts[:-1]
    is_first[slots[starts[:-1][~is_unused]]] = True
    order = np.append(corners.ravel()[is_first], np.flatnonzero(is_unused)).astype(np.int32)
    slots += slots // width * (element.size - width)
    stars = backend.to_device(starts), backend.to_device(slots)
    return PatchSmoother(operator, list_whole_patches(owners, order), stars, element.star_nodes)
