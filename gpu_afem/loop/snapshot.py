"""What a checkpoint holds of a result. docs/files.md has the format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_afem.distributed.marks import OwnMarks
from gpu_afem.distributed.share import RankShare
from gpu_afem.loop.checkpoint import Saved, finite, transposed_field
from gpu_afem.loop.result import Result
from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.function import Coefficients
from gpu_afem.version import __version__

MOST_GATHERED = 20_000_000  # cells. One process must hold them, to write them and to read them

_Level = tuple[dict[str, Any], dict[str, Any], dict[str, Any]]
"""The entries of `meta`, the arrays and the groups that hold the mesh and the solution."""


def snapshot(result: Result, gathers: bool = True) -> Saved:
    """Under MPI, every rank must ask for it, and that of rank 0 counts. It has the mesh and the
    solution only if it `gathers` them, and if they are not too large for that."""
    grid, lineage, estimate = result.mesh._grid, result._lineage, result._estimate
    own: dict[str, Any] = {
        "format": 4,
        **({"order": grid.curvature.order} if grid.curvature else {}),
    }
    arrays: dict[str, Any] = {}
    groups: dict[str, Mapping[str, np.ndarray]] = {}
    if not isinstance(share := result.u._share, RankShare):
        own, arrays, groups = _level(result)
        groups |= _geometry(grid, has_level=True) | (result._initial or {})
    elif gathers and share.partition.cell_count <= MOST_GATHERED:
        own, arrays, groups = _gathered_level(result, share)
    else:
        groups = _geometry(grid, has_level=False)
    marks = (own.whole if isinstance(own, OwnMarks) else own for own in lineage.marks)
    groups |= {
        "history": result.history,
        "iterations": result.iterations,
        "identity": lineage.identity(),
        "marks": {str(level): bits for level, bits in enumerate(marks)},
    }
    own |= result._spectrum.summary() if result._spectrum else {}
    if result._goals:
        own["goals"] = [outcome._summary() for outcome in result._goals.known]
    meta = {
        **own, "version": __version__, "settings": lineage.settings, "state": lineage.state,
        "degree": result._degree, "energy": result.energy, "stop_reason": result.stop_reason,
        "weighted_estimate": finite(estimate.weighted), "warnings": result.warnings,
        "relative_estimate": finite(result.relative_estimate),
        "algebraic_error": finite(lineage.algebraic_error),
        "findings": lineage.findings and vars(lineage.findings),
        "mended": bool(grid.curvature and grid.curvature.unmended) or "shape" in groups,
        "by_length": getattr(grid, "by_length", False), "in_parts": lineage.in_parts,
        "names": {prefix: list(group) for prefix, group in groups.items()},
    }  # fmt: skip
    arrays |= {f"{p}/{k}": a for p, group in groups.items() for k, a in enumerate(group.values())}
    return Saved(meta, arrays)


def _level(result: Result, has_vectors: bool = True) -> _Level:
    """A rank's own vectors mean nothing to others, so a gathered level has only its fields."""
    has_vectors &= result._iterate.size > 0
    grid, estimate, to_host = result.mesh._grid, result._estimate, result._backend.to_host
    is_combined = all(estimate.summands[0] is not part for part in estimate.parts.values())
    parts = {**estimate.parts, **({"total": estimate.summands[0]} if is_combined else {})}
    groups: dict[str, Mapping[str, np.ndarray]] = {
        "parts": {name: to_host(part) for name, part in parts.items()},
        "boundaries": {name: grid.facet_group(name) for name in grid.roots.facet_groups},
        "materials": {name: grid.cell_group(name) for name in grid.roots.cell_groups},
    }
    arrays: dict[str, Any] = {"points": grid.points, "cells": grid.cells}
    arrays["generations"] = grid.generations
    arrays |= {"u": to_host(result._iterate)} if has_vectors else {}
    fields, vector = result._solution.fields, result.u._local
    if has_vectors and isinstance(vector, Coefficients) and vector.components > 1:
        size = len(vector.on_device)
        arrays["u"] = transposed_field(arrays["u"], size, size // vector.components)
    if has_vectors and result._solution.is_nodal:
        own: dict[str, Any] = {"format": 1}
        arrays["nodes"] = vector.cell_dofs[:, grid.dimension + 1 :]
    else:
        own = {"format": 2, "degrees": [field.degree for field in fields.values()]}
        own["shapes"] = [field._shape for field in fields.values()]
        groups["fields"] = {name: field._modes() for name, field in fields.items()}
    if result.u._is_revolved:
        own["axisymmetric"] = True
    if goals := result._goals:
        own["steering"] = goals.state
        adjoints = goals.adjoints if has_vectors else ()
        groups["adjoints"] = {str(k): to_host(z) for k, z in enumerate(adjoints)}
    if grid.tree:
        groups["tree"] = grid.tree
    if grid.curvature:
        own |= {"format": 3, "order": grid.curvature.order}
    return own if has_vectors else own | {"format": 5}, arrays, groups


def _gathered_level(result: Result, share: RankShare) -> _Level:
    """With the cells in the order of a serial run."""
    grid, (own, arrays, groups) = result.mesh._grid, _level(result, has_vectors=False)
    groups |= _geometry(grid, has_level=True)
    arrays["points"], arrays["cells"] = share.gathered_mesh(grid)
    arrays["generations"] = share.gathered_rows(grid.generations)
    for name in ("parts", "fields"):
        groups[name] = {key: share.gathered_rows(rows) for key, rows in groups[name].items()}
    for name, width in (("materials", 1), ("boundaries", grid.neighbours.shape[1])):
        groups[name] = {key: share.gathered_numbers(a, width) for key, a in groups[name].items()}
    if grid.curvature:
        groups["curvature"]["patches"] = share.gathered_rows(grid.patches)
    if "shape" in groups:
        counts = np.add.reduceat(share.is_own, grid.root_starts[:-1], dtype=np.int64)
        groups["shape"]["starts"] = np.append(0, share.sum(counts).cumsum())
    return own, arrays, groups


def _geometry(grid: Grid, has_level: bool) -> dict[str, Mapping[str, np.ndarray]]:
    """The groups that hold the geometry map, and what a resumed run must not make anew."""
    groups: dict[str, Any] = {}
    curvature, errors = grid.curvature, grid.roots.shape_errors
    if curvature and (has_level or errors is not None):
        groups["curvature"] = {"patches": grid.patches} if has_level else {}
        groups["curvature"] |= {
            "corners": curvature.corners,
            "coefficients": curvature.coefficients,
        }
    if errors is not None:
        groups["shape"] = {"errors": errors, "starts": grid.root_starts}
        groups["shape"] |= {"patches": curvature.of_root} if curvature else {}
    if grid.roots.initial and grid.roots.initial.cad:
        groups["cad"] = grid.roots.initial.cad
    return groups
