"""Opening a saved result."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from gpu_afem import checkpoint
from gpu_afem.backend import select_backend
from gpu_afem.estimators.estimate import Estimate, take_summands
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.boxes import BoxGrid
from gpu_afem.mesh.grid import Grid, Roots
from gpu_afem.mesh.topology import find_twins
from gpu_afem.methods.protocol import Solution
from gpu_afem.result import Result
from gpu_afem.spaces.function import Function
from gpu_afem.spaces.lagrange import lagrange
from gpu_afem.spaces.piecewise import Piecewise


def load(path: str | os.PathLike[str]) -> Result:
    """A checkpoint, or what `Result.write` wrote to a .npz file.

    The file does not hold the equation. For bounds, fluxes or the matrix, resume the run instead.
    """
    saved, backend = checkpoint.read(Path(path)), select_backend("numpy")
    grid = _grid(saved)
    history, parts = saved.group("history"), saved.group("parts")
    summands = take_summands(parts)
    dofs, estimate, error = (history[column][-1].item() for column in ("dofs", "estimate", "error"))
    weighted = saved.meta.get("weighted_estimate")
    return Result(
        Mesh._of(grid), dofs, saved.meta["energy"], None if math.isnan(error) else error,
        saved.meta["stop_reason"], saved.arrays["u"], Solution(_fields(saved, grid), None),
        Estimate(parts, estimate, summands, math.nan if weighted is None else weighted),
        backend, saved.lineage, history, saved.group("iterations"),
        saved.meta.get("relative_estimate"), tuple(saved.meta.get("warnings", ())),
    )  # fmt: skip


def _grid(saved: checkpoint.Saved) -> Grid:
    points, cells, generations = (saved.arrays[n] for n in ("points", "cells", "generations"))
    grid: Grid
    if "tree" in saved.meta["names"]:
        grid = BoxGrid.of(points, cells, generations, **saved.group("tree"))
    else:
        grid = Grid.unrefined(points, Roots(cells, find_twins(points, cells), generations, {}, {}))
    groups = saved.group("boundaries"), saved.group("materials")
    return grid.with_groups(facet_groups=groups[0], cell_groups=groups[1])


def _fields(saved: checkpoint.Saved, grid: Grid) -> dict[str, Any]:
    if saved.meta["format"] == 1:
        element, dofs = lagrange(grid.dimension, saved.meta["degree"]), saved.arrays["nodes"]
        dofs = np.hstack([grid.cells, dofs])
        return {"u": Function(grid, element, dofs, select_backend("numpy"), saved.arrays["u"])}
    return {
        name: Piecewise(grid, degree, modes.shape[1] > 1, modes.view)
        for (name, modes), degree in zip(
            saved.group("fields").items(), saved.meta["degrees"], strict=True
        )
    }
