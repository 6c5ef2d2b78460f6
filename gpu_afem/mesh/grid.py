"""The arrays behind a mesh.

A *slot* is `cell * (d + 1) + i`. It names vertex i of that cell, and also the facet opposite it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gpu_afem.errors import InputError, unknown_name


@dataclass(frozen=True)
class Roots:
    """The mesh that refinement started from. Groups are stored here once, for all refinements."""

    cells: np.ndarray  # (roots, d+1) int32
    twins: np.ndarray  # (roots, d+1) int32
    generations: np.ndarray  # (roots,) int16
    facet_groups: Mapping[str, np.ndarray]  # slots, one side of each facet
    cell_groups: Mapping[str, np.ndarray]  # cell numbers


@dataclass(frozen=True)
class Grid:
    """A conforming simplicial mesh, ready for bisection. The descendants of a cell sit together."""

    points: np.ndarray  # (vertices, d)
    cells: np.ndarray  # (cells, d+1) int32, each in Maubach's vertex order
    twins: np.ndarray  # (cells, d+1) int32: the neighbour's slot, or -1 - b on boundary facet b
    generations: np.ndarray  # (cells,) int16; Maubach's tag is d - generation % d
    boundary_slots: np.ndarray  # (boundary facets,) int32, increasing
    boundary_roots: np.ndarray  # (boundary facets,) int32: the root slot that each lies in
    root_starts: np.ndarray  # (roots + 1,) int32: the first descendant of each root cell
    roots: Roots

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(array := getattr(self, field.name), np.ndarray):
                array.flags.writeable = False

    @classmethod
    def unrefined(cls, points: np.ndarray, roots: Roots) -> Grid:
        slots = np.flatnonzero(roots.twins < 0).astype(np.int32)
        starts = np.arange(len(roots.cells) + 1, dtype=np.int32)
        return cls(points, roots.cells, roots.twins, roots.generations, slots, slots, starts, roots)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def kind(self) -> str:
        """What the cells are called."""
        return ("intervals", "triangles", "tetrahedra")[self.dimension - 1]

    @property
    def is_affine(self) -> bool:
        """Whether every cell is an affine image of the reference cell."""
        return True

    @property
    def listed_cells(self) -> np.ndarray:
        """The cells as users see them."""
        return self.cells

    @property
    def facet_corners(self) -> np.ndarray:
        """(facets of a cell, corners): their local vertices."""
        return facet_corners(self.dimension)

    def facet_vertices(self, slots: np.ndarray, of_roots: bool = False) -> np.ndarray:
        return facet_vertices(self.roots.cells if of_roots else self.cells, slots)

    def volumes(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.abs(signed_volumes(self.points, self.cells[cells]))

    def areas(self, slots: np.ndarray) -> np.ndarray:
        return measures(self.points, self.facet_vertices(slots))

    def inherited(self, per_root: np.ndarray) -> np.ndarray:
        """Each cell's copy of a value that is given per root cell."""
        return np.repeat(per_root, np.diff(self.root_starts), axis=0)

    def cell_group(self, name: str) -> np.ndarray:
        """The numbers of the cells of a material."""
        member = np.zeros(len(self.roots.cells), bool)
        member[self.roots.cell_groups[name]] = True
        return np.flatnonzero(self.inherited(member))

    def material_numbers(self) -> np.ndarray:
        """For each cell, the place among the materials of its smallest one, or -1."""
        numbers = np.full(len(self.roots.cells), -1, np.int32)
        groups = enumerate(self.roots.cell_groups.values())
        for number, members in sorted(groups, key=lambda group: -len(group[1])):
            numbers[members] = number
        return self.inherited(numbers)

    def facet_group(self, name: str) -> np.ndarray:
        """One slot for each facet of a group, be it on the boundary or inside."""
        slots = self.roots.facet_groups[name]
        twins = self.roots.twins.ravel()[slots]
        outer = self.boundary_slots[np.isin(self.boundary_roots, slots)]
        if (twins < 0).all():
            return outer
        # An inner facet lies in a root facet if its two cells descend from that facet's two.
        width, count = self.dimension + 1, len(self.roots.cells)
        root = self.inherited(np.arange(count))
        pairs = root[:, None] * count + root[np.maximum(self.twins, 0) // width]
        wanted = (slots.astype(np.int64) // width * count + twins // width)[twins >= 0]
        return np.union1d(outer, np.flatnonzero(np.isin(pairs, wanted) & (self.twins >= 0)))

    def rerooted(self) -> Grid:
        """The same mesh as a root of its own, so that groups can be added cell by cell."""
        return Grid.unrefined(self.points, self._as_roots())

    def with_groups(self, **groups: Any) -> Grid:
        """With other `facet_groups` or `cell_groups` of its roots."""
        return replace(self, roots=replace(self.roots, **groups))

    def _as_roots(self) -> Roots:
        facets = {name: self.facet_group(name) for name in self.roots.facet_groups}
        cells = {name: self.cell_group(name) for name in self.roots.cell_groups}
        return Roots(self.cells, self.twins, self.generations, facets, cells)


@functools.cache
def facet_corners(dimension: int) -> np.ndarray:
    """(d+1, d): the local vertices of the facet opposite each local vertex."""
    return np.array([np.delete(np.arange(dimension + 1), i) for i in range(dimension + 1)])


def facet_vertices(cells: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """(slots, d): the vertices of those facets, in increasing order."""
    cell, facet = np.divmod(slots, cells.shape[1])
    return np.sort(cells[cell[:, None], facet_corners(cells.shape[1] - 1)[facet]], axis=1)


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return np.linalg.det(edges) / math.factorial(points.shape[1])


def measures(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The length, area or volume of simplices of any dimension."""
    edges = points[rows[:, 1:]] - points[rows[:, :1]]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))) / math.factorial(
        edges.shape[1]
    )


def barycentric(corners: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(n, d+1): the coordinates of the points x (n, d) in the simplices `corners` (n, d+1, d)."""
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    last = np.linalg.solve(edges, (x - corners[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - last.sum(axis=1), last])


def outer_facets(grid: Grid, kind: str, name: str) -> np.ndarray:
    """The root slots of a group that must lie on the boundary; `kind` says what for."""
    groups = grid.roots.facet_groups
    if name not in groups:
        raise InputError(f"{kind}: {unknown_name('boundary', name, groups)}")
    if len(groups[name]) == 0:
        raise InputError(f'{kind}: boundary "{name}" has no facets')
    if inner := int((grid.roots.twins.ravel()[groups[name]] >= 0).sum()):
        raise InputError(
            f'{kind}: {inner} facets of "{name}" lie inside the domain; '
            "only the boundary has a side for that"
        )
    return groups[name]
