"""Taylor–Hood elements for a `FlowProblem`."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.rims import rims
from gpu_afem.backend import Array, Backend
from gpu_afem.errors import InputError
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.mesh.topology import joined_cells
from gpu_afem.methods.common import CellwiseMethod, Unproved, from_local
from gpu_afem.methods.protocol import Solution
from gpu_afem.problem import Equation
from gpu_afem.solvers import Multigrid, Zarantonello
from gpu_afem.spaces.batch import inner
from gpu_afem.spaces.space import TaylorHood
from gpu_afem.spaces.transfer import VertexTransfer, prolong

_RANK_UP_TO = 300  # pressures: a dense test of stability, which only very coarse meshes fail


class Flow(CellwiseMethod):
    name, title = "taylor-hood", "a flow"

    def admit(self, part: object) -> None:
        super().admit(part)
        if isinstance(part, Multigrid | Zarantonello):
            raise InputError('a flow is a saddle point; its solvers are "auto", "gmres", "direct"')

    def space(self, grid: Grid, backend: Backend) -> TaylorHood:
        return TaylorHood(grid, self.degree, backend)

    def system(self, equation: Equation, space: TaylorHood, transfer: Any) -> FlowSystem:
        return FlowSystem(equation, space, transfer)

    def check(self, system: FlowSystem) -> None:
        grid = system.space.grid
        if (pieces := joined_cells(grid.twins).max() + 1) > 1:
            raise InputError(f"the mesh falls into {pieces} pieces; a flow needs one")
        if system.velocity.floating:
            raise InputError("the whole boundary is an outflow; give a wall, or a reaction")
        if system.anchor is not None:
            _check_net_inflow(system)
        if system.space.pressure.size <= _RANK_UP_TO:
            _check_stable(system)

    def prolong(
        self, coarse: TaylorHood, fine: TaylorHood, refinement: Refinement, u: Array
    ) -> tuple[VertexTransfer, Array]:
        transfer = VertexTransfer.of(coarse, refinement)
        out = fine.backend.xp.empty(fine.grid.dimension * fine.size + fine.pressure.size)
        (velocity, pressure), (components, last) = coarse.split(u), fine.split(out)
        for x, component in enumerate(velocity):
            components[x] = prolong(coarse, fine, refinement, transfer, component)
        last[:] = prolong(coarse.pressure, fine.pressure, refinement, transfer, pressure)
        return transfer, out

    def solution(self, system: FlowSystem, u: Array, estimator: object) -> Solution:
        space, to_host = system.space, system.backend.to_host
        (v, p), dofs, others = space.split(u), space.dofs, space.pressure.dofs
        fields = {
            "u": from_local(
                space.grid, space.element, lambda: to_host(v).T[dofs].swapaxes(1, 2), True
            ),
            "pressure": from_local(
                space.grid, space.pressure.element, lambda: to_host(p)[others][:, None]
            ),
        }
        return Solution(fields, Unproved(self, system, u))


def _check_net_inflow(system: FlowSystem) -> None:
    """∫g·n must vanish, up to the error of quadrature, which several rules reveal."""

    def integrals(degree: int) -> tuple[float, float]:
        parts = rims(system.equation, system.space, degree)
        to_host = system.backend.to_host
        net = sum(to_host(rim.integral(inner(rim.values, rim.normals[0]))).sum() for rim in parts)
        return net, sum(np.abs(to_host(rim.weights * rim.values)).sum() for rim in parts)

    nets, sizes = np.array([integrals(degree) for degree in (5, 7, 10)]).T
    if abs(nets[-1]) > 1e-8 * sizes[-1] + 4 * np.ptp(nets):
        raise InputError(
            f"the velocities on the boundary let {-nets[-1]:.6g} more in than out; balance them, "
            "or name an outflow"
        )


def _check_stable(system: FlowSystem) -> None:
    from scipy.sparse import hstack

    free, felt = system.velocity.host_free, system.pressure.host_free
    lower = hstack([block[felt][:, free] for block in system.divergence.host_blocks()]).toarray()
    for axis in (0, 1):  # so that cells of every size count alike
        lengths = np.linalg.norm(lower, axis=axis, keepdims=True)
        lower /= np.maximum(lengths, 1e-8 * lengths.max(initial=1e-290))
    rank = np.linalg.matrix_rank(lower, 1e-7) if lower.size else 0
    if not lower.size or rank < len(lower) - (system.anchor is not None):
        raise InputError(
            "the mesh is too coarse for Taylor–Hood elements to determine the pressure; refine it"
        )
