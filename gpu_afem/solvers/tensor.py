"""Multigrid on quadrilaterals and hexahedra: Q1 on each level, and Chebyshev steps above that."""

from __future__ import annotations

import functools

import numpy as np

from gpu_afem.assembly.operator import Operator
from gpu_afem.assembly.tensor import TensorSystem
from gpu_afem.backend.vectors import SparseRows
from gpu_afem.solvers.jacobi import Chebyshev
from gpu_afem.solvers.multigrid import CoarseSolver, Smoother, algebraic_solver
from gpu_afem.solvers.nested import NestedHierarchy, lowest_part


class TensorHierarchy(NestedHierarchy):
    def _lowest_size(self, system: TensorSystem) -> int:
        return system.space.vertex_count

    def _coarse_solver(self, system: TensorSystem) -> CoarseSolver:
        space = system.space
        operator = lowest_part(system, np.arange(space.cell_count), space.vertex_count)[0]
        matrix = operator.host_matrix()
        if system.anchor is not None:
            matrix[0, 0] *= 2  # a spring at one vertex, which a balanced load leaves slack
        rows = SparseRows.of(system.backend, matrix)
        return algebraic_solver(
            system.backend, rows, operator.host_free, system.conditioning.is_tidy
        )

    def _changes(self, system: TensorSystem) -> tuple[Operator, np.ndarray, Smoother]:
        space, is_fresh = system.space, np.zeros(system.space.vertex_count, bool)
        is_fresh[system.transfer.fresh] = True
        columns = is_fresh[space.dofs[:, : space.grid.cells.shape[1]]].T
        cells = np.flatnonzero(functools.reduce(np.logical_or, columns))
        operator, dofs = lowest_part(system, cells, space.vertex_count)
        chosen = system.backend.to_device(is_fresh[dofs])
        return operator, dofs, Chebyshev(operator, sweeps=1, lowest=0.25, chosen=chosen)

    def _smoother(self, system: TensorSystem) -> Smoother:
        """The sums of magnitudes overstate the matrix more as the degree grows."""
        sweeps = system.space.element.degree + system.mesh.dimension - 2
        return Chebyshev(system, sweeps, lowest=0.6 / sweeps**2)
