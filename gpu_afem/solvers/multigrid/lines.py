"""Where a multigrid cycle smooths along lines: on the finest level, and on a few below it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpu_afem.backend import Array
from gpu_afem.forms.matrices import ElementMatrices
from gpu_afem.forms.system import System
from gpu_afem.solvers.multigrid.blocks import BlockSmoother
from gpu_afem.solvers.multigrid.coarse import CoarseSolver
from gpu_afem.solvers.multigrid.shared_lines import SharedLines
from gpu_afem.spaces.dof_map import DofMap
from gpu_afem.spaces.share import Overlap

_SPACING = 2.5
"""Lines reach beyond the cells that a refinement changed, so they smooth a whole level. To keep the
cost linear, a level gets them only if it has this many times the unknowns of the last that did."""

Cycle = Callable[[Array, Array], None]
"""(r, z): write into z an approximation of A⁻¹r."""


class LineLevel:
    """The line smoother of a level's lowest degree, working in place on a cycle's long vectors.

    `entries` says where the level's unknowns lie in those vectors.
    """

    def __init__(self, system: System, entries: Any, overlap: Overlap | None = None) -> None:
        space, backend, width = system.space, system.backend, system.space.lowest_width
        dof_map: DofMap = space
        if space.lowest_size < space.size:
            dof_map = DofMap(
                backend, space.cell_dofs[:, :width].copy(), space.lowest_count, space.components
            )
        self.smoother = _smoother(system, dof_map, system.matrices.leading(backend, width), overlap)
        self.size, self._entries = space.lowest_size, entries

    def descend(self, residual: Array) -> None:
        self._correction, self._left = self.smoother.descend(residual[self._entries])
        residual[self._entries] = self._left

    def ascend(self, z: Array) -> None:
        local = z[self._entries]
        self.smoother.sweep(self._left, local, backwards=True)
        z[self._entries] = local + self._correction


def _smoother(
    system: System, dof_map: DofMap, matrices: ElementMatrices, overlap: Overlap | None
) -> BlockSmoother | SharedLines:
    if overlap:
        return SharedLines(system, dof_map, matrices, overlap)
    return BlockSmoother(system, dof_map, matrices)


def lines_due(
    system: System,
    lines: dict[int, LineLevel],
    coarse: CoarseSolver,
    overlap: Overlap | None = None,
) -> bool:
    """Whether the system's level gets a line smoother, given the ones below and `coarse`."""
    if not _has_thin_cells(system, overlap):
        return False
    exact = coarse.size if coarse.is_exact else 0
    below = max([exact, *(level.size for level in lines.values())])
    is_due = system.space.lowest_size >= _SPACING * below
    return any(overlap.gathered(is_due)) if overlap else is_due


def _has_thin_cells(system: System, overlap: Overlap | None) -> bool:
    """The line smoothers exchange values, so all ranks have them or none."""
    has_some = system.conditioning.aspects is not None
    return all(overlap.gathered(has_some)) if overlap else has_some


def lines_below(
    lines: dict[int, LineLevel], size: int, overlap: Overlap | None = None
) -> dict[int, LineLevel]:
    """The line levels that are coarse enough to add to the lines of a finest level of this size."""
    coarse = {k for k, level in lines.items() if 1.5 * level.size <= size}
    if overlap:
        coarse = coarse.intersection(*overlap.gathered(coarse))
    return {k: lines[k] for k in coarse}


def with_lines(
    system: System, cycle: Cycle, lowest: LineLevel | None = None, overlap: Overlap | None = None
) -> Cycle:
    """The cycle between two sweeps over the system's thin cells, if it has any."""
    if not _has_thin_cells(system, overlap):
        return cycle
    is_same = lowest is not None and lowest.size == system.space.size
    smoother = (
        lowest.smoother
        if lowest and is_same
        else _smoother(system, system.dof_map, system.matrices, overlap)
    )

    def smoothed(r: Array, z: Array) -> None:
        correction, residual = smoother.descend(r)
        cycle(residual, z)
        z += correction
        smoother.sweep(r, z, backwards=True)

    return smoothed
