"""The line smoother for thin cells and anisotropy: block Gauss–Seidel on stacks of cells.

Each block is solved exactly, by a Cholesky factor within the envelope of its matrix. Blocks of one
colour are independent. The colours are taken in turn on the way down a cycle, and backwards on the
way up, so the cycle stays symmetric and needs no damping.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_afem.backend import Array, heavy_kernel, kernel
from gpu_afem.backend.vectors import ranges, row_products
from gpu_afem.errors import SolverError
from gpu_afem.forms.matrices import ElementMatrices
from gpu_afem.forms.system import System
from gpu_afem.solvers.multigrid.assembled import assemble_matrix
from gpu_afem.solvers.multigrid.block_lists import Colour, list_blocks
from gpu_afem.spaces.dof_map import DofMap
from gpu_afem.spaces.share import Overlap

_SHIFT = 2.0**-49  # of the diagonal, so that rounding cannot make a factor too soft
_TEAM = 256


class BlockSmoother:
    """Block Gauss–Seidel for a system on the unknowns of `dof_map`: all, or the lowest degree's.

    Under MPI the ranks' blocks differ where they overlap, so each sweep ends with the owners'
    values. The residual would otherwise belong to no one correction, and a weakly held problem's
    coarse solve would magnify the difference.
    """

    def __init__(
        self, system: System, dof_map: DofMap, matrices: ElementMatrices, overlap: Overlap | None
    ) -> None:
        self._halo, dof_map = overlap and overlap.halo(dof_map), dof_map.by_entry()
        self._backend, self._free = (backend := dof_map.backend), system.free[: dof_map.size]
        colours, is_used = list_blocks(system, dof_map)
        if overlap:
            is_used[overlap.shared] = True
        self._matrix = assemble_matrix(dof_map, matrices, is_used)
        rows = backend.xp.empty(dof_map.size, np.int32)
        self._colours: list[tuple[Colour, Array]] = []
        for lists in colours:
            colour, count = Colour._make(map(backend.to_device, lists)), len(lists.members)
            packed = backend.xp.empty(int(lists.offsets[-1]))
            rows.fill(-1)
            rows[colour.members] = backend.to_device(np.arange(count, dtype=np.int32))
            arguments = colour.members, colour.offsets, rows, *self._matrix.arrays, packed
            backend.run(assemble_blocks, count, *arguments)
            blocks = len(lists.starts) - 1
            backend.run(factorise_blocks, blocks, colour.starts, colour.offsets, packed, TEAM=_TEAM)
            self._colours.append((colour, packed))

    def sweep(self, r: Array, z: Array, backwards: bool = False) -> None:
        """Improve z as a solution for the load r."""
        backend = self._backend
        for colour, packed in reversed(self._colours) if backwards else self._colours:
            x = backend.xp.empty(len(colour.members))
            backend.run(block_residuals, len(x), colour.members, *self._matrix.arrays, r, z, x)
            backend.run(solve_blocks, len(colour.starts) - 1, *colour, packed, x, z, TEAM=_TEAM)
        if self._halo:
            self._halo.update(z)

    def descend(self, r: Array) -> tuple[Array, Array]:
        """The correction of a sweep from zero, and the residual that it leaves."""
        self.sweep(r, z := self._backend.xp.zeros(len(r)))
        residual = self._matrix.times(self._backend, z, -1.0, r)
        if self._halo:
            self._halo.update(residual)
        residual *= self._free
        return z, residual


def _bands(starts: Array, offsets: Array, packed: Array) -> Iterator[tuple[Any, ...]]:
    """For each group of blocks of similar bandwidth, end to end, yield their rows, their matrix in
    LAPACK's upper band storage, and the places of its entries in `packed` and in that band."""
    lengths, sizes = np.diff(offsets), np.diff(starts)
    widths = np.maximum.reduceat(lengths, starts[:-1][sizes > 0])
    classes = np.repeat(np.frexp(widths)[1], sizes[sizes > 0])
    for rows in (np.flatnonzero(classes == k) for k in np.unique(classes)):
        row_lengths = lengths[rows]
        entries = ranges(offsets[rows], row_lengths)
        band = np.zeros((row_lengths.max(), len(rows)), order="F")
        columns = np.repeat(np.arange(len(rows)), row_lengths)
        places = ranges(len(band) - row_lengths, row_lengths), columns
        band[places] = packed[entries]
        yield rows, band, entries, places


@kernel
def assemble_blocks(
    count: int, members: Array, offsets: Array, rows: Array, starts: Array, columns: Array,
    values: Array, packed: Array,
) -> None:  # fmt: skip
    sizes = starts[members + 1] - starts[members]
    entries, row = ranges(starts[members], sizes), np.repeat(np.arange(count), sizes)
    column = rows[columns[entries]]
    is_kept = (column >= 0) & (column <= row)
    packed[:] = 0.0
    packed[(offsets[row + 1] - 1 - row + column)[is_kept]] = values[entries[is_kept]]


@heavy_kernel(grain=2)
def factorise_blocks(count: int, starts: Array, offsets: Array, packed: Array) -> None:
    from scipy.linalg import lapack

    for _rows, band, entries, places in _bands(starts, offsets, packed):
        diagonal = band[-1].copy()
        band[-1] += _SHIFT * diagonal
        while failed := (cholesky := lapack.dpbtrf(band))[1]:  # a pivot was lost in rounding
            if not 0 < band[-1, failed - 1] < 100 * diagonal[failed - 1]:
                raise SolverError('the matrix is not positive definite; try solver="direct"')
            band[-1, failed - 1] += diagonal[failed - 1]
        root = cholesky[0]
        root[-1] = 1 / root[-1]
        packed[entries] = root[places]


@kernel
def block_residuals(
    count: int, members: Array, starts: Array, columns: Array, values: Array, r: Array, z: Array,
    out: Array,
) -> None:  # fmt: skip
    out[:] = (r - row_products(len(r), starts, columns, values, z))[members]


@heavy_kernel(grain=2)
def solve_blocks(
    count: int, starts: Array, members: Array, offsets: Array, packed: Array, x: Array, z: Array
) -> None:
    from scipy.linalg import lapack

    for rows, band, *_unused in _bands(starts, offsets, packed):
        band[-1] = 1 / band[-1]
        x[rows] = lapack.dpbtrs(band, x[rows])[0].ravel()
    z[members] += x
