"""The facet terms of an estimator: h Σ_E weight ‖facet residual‖²_E for each cell.

Each cell gives the trace of a flux times its own outward normal, so a jump is a sum of two traces.
On boxes a small matrix, one of a few, first takes the neighbour's trace to this side's basis. At a
hanging facet the fine cells measure the jump, and the coarse one gets their sum.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.estimators.strong_form import Residuals
from gpu_afem.forms.boundary import BoundaryFacets
from gpu_afem.mesh.box.reference import box
from gpu_afem.mesh.reference import ReferenceCell
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.space import Space

Misfits = Iterable[tuple[BoundaryFacets, Array]]
"""For some of the boundary's parts: the squared norm of the residual on each of its facets."""


class Jumps:
    """With `regions`, a number for each simplex, facets inside a region are left out."""

    def __init__(self, space: Space, regions: Array = None) -> None:
        self._space, self._regions, to_device = space, regions, space.backend.to_device
        grid: Any = space.grid
        self._neighbours = space.neighbours
        if not grid.reference.is_simplex:
            lineage = grid.generations.astype(np.int32) * grid.cells.shape[1] + grid.children
            self._tree = to_device(space.ids_of(grid.outer)), to_device(lineage)

    def __call__(self, residuals: Residuals, misfits: Misfits, weights: Array = None) -> Array:
        """A facet takes the smaller of the `weights` (cells,) beside it."""
        misfits = list(misfits)
        boundary = self._space.backend.xp.zeros(len(self._space.grid.boundary_slots))
        for part, squares in (pair for pair in misfits if not pair[0].is_inner):
            boundary[part.device_numbers] += squares
        out = self._sums(residuals, boundary, weights)
        for part, squares in (pair for pair in misfits if pair[0].is_inner):
            factors = residuals.sizes.take(part.device_cells)
            if weights is not None:
                factors *= weights.take(part.device_cells)
            part.add_to_cells(out, factors * squares)
        return out

    def _sums(self, residuals: Residuals, boundary: Array, weights: Array) -> Array:
        space, backend, grid = self._space, self._space.backend, self._space.grid
        out = backend.xp.empty(space.cell_count)
        _, equations, modes = residuals.traces.shape
        shared = (
            self._neighbours,
            residuals.traces,
            boundary,
            boundary if weights is None else weights,
        )
        constants = {"D": grid.dimension, "WEIGHTED": weights is not None}
        if grid.reference.is_simplex:
            regions = self._neighbours if self._regions is None else self._regions
            constants |= {"F": equations * modes, "REGIONS": self._regions is not None}
            arguments = len(out), *shared, residuals.sizes, regions, out
            backend.run(simplex_jumps, len(out), *arguments, **constants)
            return out
        turns = _turns(backend, grid.reference.facet, residuals.degree)
        squares = backend.xp.empty(grid.neighbours.shape)
        lists = residuals.areas, space.corner_ids, *self._tree, turns
        backend.run(
            box_jumps, len(out), *shared, *lists, squares, E=equations, F=modes, **constants
        )
        arrays = self._neighbours, self._tree[1], squares, residuals.sizes, out
        backend.run(sum_box_jumps, len(out), *arrays, D=grid.dimension)
        return out


@functools.cache
def _turns(backend: Backend, facet: ReferenceCell, degree: int) -> Array:
    """(1 + corners, corners, corners, F, F): from a neighbour's trace to this side's basis.

    The first index is 0, or for a part of the neighbour's facet 1 + the corner that it is at. The
    next two say where the first two corners of the whole facet are in the neighbour's.
    """
    count, rule = len(facet.corners), facet.rule(2 * degree)
    project = facet.projector(degree, rule)
    turns = np.zeros((1 + count, count, count, len(project), len(project)))
    for part, first, axis in np.ndindex(1 + count, count, facet.dimension):
        second, third = first ^ 1 << axis, first ^ 2 >> axis
        corners = facet.corners[[first, second, third, first ^ 3][:count]]
        points = (rule.points + facet.corners[part - 1]) / 2 if part else rule.points
        theirs = facet.modes(degree, facet.vertex_functions(points)[0] @ corners)[0]
        turns[part, first, second] = project @ theirs / (count if part else 1)
    return backend.to_device(turns)


def _weighted(
    squares: Array, neighbours: Array, rows: slice, boundary: Array, weights: Array | None
) -> Array:
    """`squares` (cells, facets) with the boundary's values, and times the facets' weights."""
    squares[neighbours < 0] = boundary[-1 - neighbours[neighbours < 0]]
    if weights is None:
        return squares
    return squares * np.minimum(weights[rows, None], weights[_beside(neighbours, rows)])


def _beside(neighbours: Array, rows: slice) -> Array:
    """The cell beyond each facet, and on the boundary the cell itself."""
    return np.where(
        neighbours < 0, np.arange(rows.start, rows.stop)[:, None], neighbours // neighbours.shape[1]
    )


@kernel
def simplex_jumps(
    count: int, cells: int, neighbours: Array, traces: Array, boundary: Array, weights: Array,
    sizes: Array, regions: Array, out: Array, *, D: int, F: int, WEIGHTED: int, REGIONS: int,
) -> None:  # fmt: skip
    for rows in batches(count, (D + 1) * F):
        others = traces.reshape(-1, F).take(np.maximum(neighbours[rows], 0), axis=0)
        jumps = traces.reshape(-1, D + 1, F)[rows] + others
        squares = np.einsum("cif,cif->ci", jumps, jumps)
        if REGIONS:
            squares *= regions[rows, None] != regions[_beside(neighbours[rows], rows)]
        squares = _weighted(
            squares, neighbours[rows], rows, boundary, weights if WEIGHTED else None
        )
        out[rows] = sizes[rows] * np.einsum("ci->c", squares)


@heavy_kernel(grain=1024)
def box_jumps(
    count: int, neighbours: Array, traces: Array, boundary: Array, weights: Array, areas: Array,
    cells: Array, parents: Array, lineage: Array, turns: Array, squares: Array,
    *, D: int, E: int, F: int, WEIGHTED: int,
) -> None:  # fmt: skip
    facets, places = box(D).facets, np.arange(2 ** (D - 1))
    for rows in batches(count, 2 * D * F * (F + E)):
        slots, others = np.maximum(neighbours[rows], 0), _beside(neighbours[rows], rows)
        finer = (lineage[rows, None] >> D) - (lineage[others] >> D)
        own = np.where(finer[..., None] > 0, parents[rows][:, facets], cells[rows][:, facets])
        theirs = cells[others[..., None], facets[slots % (2 * D)]]
        first, second = ((theirs == own[..., k, None]).argmax(axis=2) for k in range(2))
        part = (finer > 0) * ((facets == lineage[rows, None, None] % 2**D) @ (places + 1))
        turned = traces[slots] @ turns[part, first, second].swapaxes(2, 3)
        jumps = traces.reshape(-1, 2 * D, E, F)[rows] + turned
        found = (
            np.einsum("cief,cief->ci", jumps, jumps) * (finer >= 0) / areas[rows].repeat(2, axis=1)
        )
        squares[rows] = _weighted(
            found, neighbours[rows], rows, boundary, weights if WEIGHTED else None
        )


@kernel
def sum_box_jumps(
    count: int,
    neighbours: Array,
    lineage: Array,
    squares: Array,
    sizes: Array,
    out: Array,
    *,
    D: int,
) -> None:
    others = _beside(neighbours, slice(0, count))
    is_fine = lineage[:, None] >> D > lineage[others] >> D
    out[:] = sizes * (
        np.einsum("ci->c", squares) + np.bincount(others[is_fine], squares[is_fine], count)
    )
