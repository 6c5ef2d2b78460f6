"""Refining a grid of any shape of cells."""

from __future__ import annotations

import numpy as np

from gpu_afem.errors import InputError
from gpu_afem.mesh.bisection import bisect
from gpu_afem.mesh.box_splitting import split_boxes
from gpu_afem.mesh.boxes import BoxGrid
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.mesh.rules import check_rule


def refine(grid: Grid, marked: np.ndarray, rule: str) -> Refinement:
    return split_boxes(grid, marked) if isinstance(grid, BoxGrid) else bisect(grid, marked, rule)


def check_applies(rule: object, grid: Grid) -> None:
    check_rule(rule)
    if isinstance(grid, BoxGrid) and rule != "bisec3":
        raise InputError(f'{grid.kind} are refined by halving every edge: "bisec3", not "{rule}"')
