"""Under `auto`, a run starts on the CPU, and moves to the GPU with its first large level.

Opening a GPU takes most of a second, and a small level waits for its launches. The choice is made
from sizes alone, so that a run repeats.
"""

from __future__ import annotations

import math

from gpu_afem.mesh.grid import Grid
from gpu_afem.physics.method import Method

_LARGE = 1e8  # entries of the element matrices: such a level takes two cores about a second
_WITH_ERROR_BARS = 2  # times the work, for the adjoints. Not every level computes its bounds


def is_worth_a_gpu(method: Method, grid: Grid, cells: int, has_error_bars: bool) -> bool:
    """For a level with so many cells, of the kind of this grid's."""
    d, degree = grid.dimension, method.degree
    nodes = math.comb(degree + d, d) if grid.reference.is_simplex else (degree + 1) ** d
    # Up to degree 2 the blocks that couple components cost about as much as their diagonals.
    entries = cells * nodes**2 * method.form.components ** (1 if degree <= 2 else 2)
    return entries * _WITH_ERROR_BARS**has_error_bars >= _LARGE
