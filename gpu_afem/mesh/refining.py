"""Refining a grid of any shape of cells."""

from __future__ import annotations

import numpy as np

from gpu_afem.mesh.bisection import bisect
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement


def refine(grid: Grid, marked: np.ndarray, rule: str) -> Refinement:
    return bisect(grid, marked, rule)
