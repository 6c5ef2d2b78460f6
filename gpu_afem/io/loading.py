"""Opening a saved result."""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np

from gpu_afem import checkpoint
from gpu_afem.backend import select_backend
from gpu_afem.estimators.estimate import Estimate, take_summands
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.grid import Grid, Roots
from gpu_afem.mesh.topology import find_twins
from gpu_afem.methods.protocol import Solution
from gpu_afem.result import Result
from gpu_afem.spaces.function import Function
from gpu_afem.spaces.lagrange import lagrange


def load(path: str | os.PathLike[str]) -> Result:
    """A checkpoint, or what `Result.write` wrote to a .npz file.

    The file does not hold the equation. For bounds, fluxes or the matrix, resume the run instead.
    """
    saved, backend = checkpoint.read(Path(path)), select_backend("numpy")
    points, cells, generations, nodes = (
        saved.arrays[n] for n in ("points", "cells", "generations", "nodes")
    )
    groups = saved.group("boundaries"), saved.group("materials")
    grid = Grid.unrefined(points, Roots(cells, find_twins(points, cells), generations, *groups))
    element = lagrange(grid.dimension, saved.meta["degree"])
    u = Function(grid, element, np.hstack([cells, nodes]), backend, saved.arrays["u"])
    history, parts = saved.group("history"), saved.group("parts")
    summands = take_summands(parts)
    dofs, estimate, error = (history[column][-1].item() for column in ("dofs", "estimate", "error"))
    return Result(
        Mesh._of(grid), dofs, saved.meta["energy"], None if math.isnan(error) else error,
        saved.meta["stop_reason"], saved.arrays["u"], Solution({"u": u}, None),
        Estimate(parts, estimate, summands), backend, saved.lineage, history,
        saved.group("iterations"),
    )  # fmt: skip
