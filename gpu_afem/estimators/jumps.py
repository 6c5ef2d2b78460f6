"""Jumps across the facets of cells of any shape, hanging ones included.

Each cell gives the trace of a field times its own outward normal, so a jump is a sum of two traces.
A small matrix, one of a few, takes the neighbour's values to this side's points. At a hanging facet
the fine cells measure the jump, and the coarse one gets their sum.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_afem.assembly.rims import Rim
from gpu_afem.backend import Array, Backend, heavy_kernel
from gpu_afem.mesh.boxes import BoxGrid
from gpu_afem.mesh.compiled import compiled
from gpu_afem.mesh.topology import incidence
from gpu_afem.spaces.batch import Batch
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.shapes import Shape, shape_of
from gpu_afem.spaces.space import MeshSpace

_WHOLE = 256  # codes below this are those of a facet that is its neighbour's whole facet
u32 = np.uint32


class Side(NamedTuple):
    number: int
    normal: Array
    trace: Array  # (the side's points, the cell's): a field's projection there


class Jumps:
    """Fields are projected to `degree`. Traces lie in arrays (sides, components, points, cells)."""

    def __init__(self, space: MeshSpace, degree: int) -> None:
        grid, backend, self._degree = space.grid, space.backend, degree
        self._space, self._shape = space, shape_of(grid)
        self._rule = self._shape.side.rule(2 * degree)
        sides, partners = grid.twins.shape[1], grid.twins.ravel().copy()
        outer, children, fine = grid.cells, np.zeros(0, np.int8), np.zeros(0, int)
        if isinstance(grid, BoxGrid):
            outer, children, fine = grid.outer, grid.children, grid.fine_slots()
        is_fine = np.zeros(len(partners), bool)
        is_fine[fine] = True
        order = incidence(partners[fine], len(partners)).slots if len(fine) else fine
        fine = fine[order].reshape(-1, self._shape.sides.shape[1])
        coarse = partners[fine[:, 0]]
        partners[coarse] = -1
        codes = np.zeros(len(partners), np.int32)
        _orient(
            grid.cells.copy(),
            outer.copy(),
            children.copy(),
            self._shape.sides,
            partners,
            is_fine,
            codes,
        )
        is_present = np.bincount(codes) > 0
        matrices = [
            _turn(self._shape.side, degree, code) for code in np.flatnonzero(is_present).tolist()
        ]
        kinds = (np.cumsum(is_present, dtype=np.int32) - 1)[codes]
        lists = partners, kinds, np.array(matrices), self._rule.weights
        self._lists = [backend.to_device(a) for a in lists]
        self._hanging = [
            backend.to_device(s % sides * len(grid.cells) + s // sides) for s in (coarse, fine)
        ]
        self._areas = backend.xp.empty((sides, len(grid.cells)))

    def new_traces(self, components: int) -> Array:
        sides, cells = self._areas.shape
        return self._space.backend.xp.empty((sides, components, len(self._rule.weights), cells))

    def sides(self, cells: Batch) -> Iterator[Side]:
        """A pass over all cells with this must come before `squares`."""
        tables = _traces(self._space.backend, self._shape, self._degree, cells.points.degree)
        for number in range(len(self._areas)):
            side = cells.on_side(number, 2 * self._degree)
            normal, areas = side.normals
            self._areas[number, cells.rows] = (
                areas[0] if len(areas) == 1 else side.weights.sum(axis=0)
            )
            yield Side(number, normal, tables[number])

    def squares(self, traces: Array, weights: Array = 1.0) -> Array:
        """(cells,): ∫ weights |jump|² over the inner facets of each."""
        backend, (sides, components, points, count) = self._space.backend, traces.shape
        out = backend.xp.empty((sides, count))
        backend.run(facet_jumps, count, count, sides, components, points, *self._lists, traces, out)
        out *= self._areas
        out *= weights
        if len(coarse := self._hanging[0]):
            out.reshape(-1)[coarse] = out.take(self._hanging[1]).sum(axis=1)
        return out.sum(axis=0)

    def beside(self, values: Array) -> Array:
        """(sides, cells): the neighbours' values, and on the boundary those of any cell."""
        sides = len(self._areas)
        partners = self._space.backend.xp.maximum(self._lists[0], 0) // sides
        return values.take(partners).reshape(-1, sides).T

    def on_rim(self, traces: Array, rim: Rim) -> Array:
        """(components, points, cells): traces at the rim's own points."""
        facet = self._shape.side
        lift = facet.modes(self._degree, rim.points.rule.points)[0]
        lift = self._space.backend.to_device(lift @ facet.projector(self._degree, self._rule))
        return lift @ traces[rim.side].take(rim.rows, axis=2)


@functools.cache
def _traces(backend: Backend, shape: Shape, degree: int, rule: int) -> Array:
    points, project = shape.side.rule(2 * degree).points, shape.projector(degree, shape.rule(rule))
    modes = [shape.modes(degree, shape.on_side(k, points))[0] for k in range(len(shape.sides))]
    return backend.to_device(np.array(modes) @ project)


@functools.cache
def _turn(facet: Shape, degree: int, code: int) -> np.ndarray:
    """From the values at a neighbour's points of a facet to those at this side's. See `_orient`."""
    rule, (part, places) = facet.rule(2 * degree), divmod(code, _WHOLE)
    points = (rule.points + facet.corners[part - 1]) / 2 if part else rule.points
    corners = facet.corners[[places >> 2 * k & 3 for k in range(len(facet.corners))]]
    return facet.modes(degree, facet.hats(points)[0] @ corners)[0] @ facet.projector(degree, rule)


@compiled
def _orient(
    cells: np.ndarray, outer: np.ndarray, children: np.ndarray, sides: np.ndarray,
    partners: np.ndarray, is_fine: np.ndarray, codes: np.ndarray,
) -> None:  # fmt: skip
    """A code has two bits for each corner of a facet: its place in the neighbour's. For a fine
    facet those are its parent's corners, and above them stands 1 + the corner that it is at."""
    count, corners = sides.shape
    for cell in range(len(cells)):
        for side in range(count):
            slot = cell * count + side
            if partners[slot] < 0:
                continue
            other, its = divmod(u32(partners[slot]), u32(count))
            code = 0
            for k in range(corners):
                corner = u32(sides[side, k])
                vertex = cells[cell, corner]
                if is_fine[slot]:
                    vertex = outer[cell, corner]
                    code += (corner == children[cell]) * (k + 1) * _WHOLE
                for j in range(1, corners):
                    code += (cells[other, u32(sides[its, j])] == vertex) * j << 2 * k
            codes[slot] = code


@heavy_kernel(grain=1024)
def facet_jumps(
    count: int, cells: int, sides: int, components: int, points: int, partners: Array, kinds: Array,
    matrices: Array, weights: Array, traces: Array, out: Array,
) -> None:  # fmt: skip
    for rows in batches(count, points * (points + components)):
        for side in range(sides):
            partner, kind = (a[side::sides][rows] for a in (partners, kinds))
            others = traces[partner % sides, :, :, np.maximum(partner, 0) // sides]
            turned = np.einsum("cqr,ckr->kqc", matrices[kind], others)
            squares = weights @ ((traces[side, :, :, rows] + turned) ** 2).sum(axis=0)
            out[side, rows] = np.where(partner >= 0, squares, 0.0)
