"""The arrays behind a mesh, for cells of any shape.

A *slot* is a place in a table with a row for each cell: `cell * width + i`. In `neighbours` it
names facet i of that cell, which in a simplex lies opposite vertex i.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.mesh.curvature import Curvature
from gpu_afem.mesh.reference import ReferenceCell

OPEN_SPACE = "(open space)"  # the group of the cells that `exterior.py` adds
END = "(end of open space)"  # the group of their outermost facets
LONGEST_EDGE = "longest-edge"
RULES = ("bisec1", "bisec3", "facet-nodes", "bisec5", LONGEST_EDGE)
"""One bisection; every edge halved; also a node inside each facet; also one inside the cell.

These four follow Maubach's rule. The last two of them are (M3) and (M3′) of Erath, Gantner and
Praetorius (2019). In 2D the facets are edges, so `facet-nodes` is `bisec3`. The fifth is one
bisection of the longest edge.
"""


def single_cut(rule: str) -> str:
    """The rule that makes only the first of this rule's bisections."""
    return rule if rule == LONGEST_EDGE else "bisec1"


class Precision(NamedTuple):
    """How closely the nodes of a file lie on the true shape."""

    rounding: float = 0.0  # of the coordinates
    has_loose_nodes: bool = False  # only the vertices lie on it, as in Netgen's files


@dataclass(frozen=True, eq=False)
class Initial:
    """A mesh as it was read or curved, with all that is known of its true shape."""

    grid: Grid  # it is its own root
    given: Curvature | None = None  # the geometry map before tangled cells were mended
    faces: np.ndarray | None = None
    """(cells, facets) int32: the file's number for the face or curve that each lies on, or -1."""
    precision: Precision = field(default_factory=Precision)
    is_from_file: bool = False
    cad: Mapping[str, np.ndarray] | None = None  # see `io/cad/mesher.py`


class Ancestors(NamedTuple):
    """Where the root cells of a refined grid lie in its initial mesh."""

    cells: np.ndarray  # (roots,)
    slots: np.ndarray  # (roots, facets): -1 inside an initial cell


@dataclass(frozen=True)
class Roots:
    """The mesh that refinement started from. Groups are stored here once, for all refinements."""

    cells: np.ndarray  # (roots, corners) int32
    neighbours: np.ndarray  # (roots, facets) int32
    generations: np.ndarray  # (roots,) int16
    facet_groups: Mapping[str, np.ndarray]  # slots, one side of each facet
    cell_groups: Mapping[str, np.ndarray]  # cell numbers
    curvature: Curvature | None = None
    is_faceted: bool = False  # the user has said that the cells are the shape that is meant
    cell_data: Mapping[str, np.ndarray] = field(default_factory=dict)  # (roots, …) each
    paired_points: np.ndarray | None = None  # (pairs, 2): vertices that a file calls periodic
    is_axisymmetric: bool = False  # the file has elements of a body of revolution
    initial: Initial | None = None
    ancestors: Ancestors | None = None  # None while the roots are the initial cells
    shape_errors: np.ndarray | None = None  # (roots,): see `shape/recovery.py`
    has_loose_pieces: bool = False  # a run has found some that nearly touch
    origins: np.ndarray | None = None  # (roots,): the user's cell of each, if a problem added some
    enclosed: Grid | None = None  # of a grid with open space: its first cells, as they were given

    def cells_of(self, material: str | None = None) -> np.ndarray:
        """The root cells of a material, or all, without those of any open space."""
        cells = np.arange(len(self.cells)) if material is None else self.cell_groups[material]
        beyond = self.cell_groups.get(OPEN_SPACE)
        return cells if beyond is None or material == OPEN_SPACE else np.setdiff1d(cells, beyond)


@dataclass(frozen=True)
class Grid(ABC):
    """A mesh with its refinement history. The descendants of a cell have consecutive numbers.

    Its points and measures are those of straight cells, which `curvature` maps to the true ones.
    """

    points: np.ndarray  # (vertices, d)
    cells: np.ndarray  # (cells, corners) int32
    neighbours: np.ndarray  # (cells, facets) int32: the slot beyond; -1 - b on boundary facet b
    generations: np.ndarray  # (cells,) int16: how often the cell's ancestors were split
    boundary_slots: np.ndarray  # (boundary facets,) int32, increasing
    boundary_roots: np.ndarray  # (boundary facets,) int32: the root slot that each lies in
    root_starts: np.ndarray  # (roots + 1,) int32: the first descendant of each root cell
    roots: Roots

    def __post_init__(self) -> None:
        for member in fields(self):
            if isinstance(array := getattr(self, member.name), np.ndarray):
                array.flags.writeable = False

    @classmethod
    @abstractmethod
    def restored(
        cls, points: np.ndarray, cells: np.ndarray, generations: np.ndarray, **tree: np.ndarray
    ) -> Grid:
        """A grid that is its own root and has no groups, from its arrays and its `tree`."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    @abstractmethod
    def reference(self) -> ReferenceCell: ...

    @property
    @abstractmethod
    def kind(self) -> str:
        """What the cells are called, as "triangles"."""

    @property
    def is_affine(self) -> bool:
        """Whether every straight cell is an affine image of the reference cell."""
        return True

    @property
    def curvature(self) -> Curvature | None:
        return self.roots.curvature

    @cached_property
    def patches(self) -> np.ndarray:
        """(cells,) int32: the patch of the `curvature` that each lies in, or -1."""
        straight = np.full(len(self.roots.cells), -1, np.int32)
        return self.inherited(self.curvature.of_root if self.curvature else straight)

    @cached_property
    def true_points(self) -> np.ndarray:
        if self.curvature is None:
            return self.points
        curved, patches = np.flatnonzero(self.patches >= 0), np.full(len(self.points), -1)
        np.maximum.at(patches, self.cells[curved], self.patches[curved, None])
        points = self.curvature.deform(patches, self.points)[0]
        points.flags.writeable = False
        return points

    def placed(self, cells: np.ndarray | slice, x: np.ndarray) -> np.ndarray:
        """The true places of points (cells, …, d) in these straight cells."""
        return x if self.curvature is None else self.curvature.deform(self.patches[cells], x)[0]

    def jacobians(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The true ∂x/∂ξ (cells, points or 1, d, d), at points of the reference cell."""
        corners = self.points.take(self.cells[cells], axis=0)
        found = self.reference.jacobians(corners, points[:1] if self.is_affine else points)
        if self.curvature is None or (patches := self.patches[cells]).max(initial=-1) < 0:
            return found
        x = self.reference.vertex_functions(points)[0] @ corners
        return found @ self.curvature.deform(patches, x)[1]

    def straightened(self) -> Self:
        """With flat facets, on purpose."""
        return self.with_groups(curvature=None, is_faceted=True, shape_errors=None)

    def as_initial(self, **facts: Any) -> Self:
        """This grid, which is its own root, as the initial mesh of its refinements. `facts` are
        those fields of `Initial` that change."""
        bare = self.with_groups(initial=None, ancestors=None, shape_errors=None)
        known = self.roots.initial or Initial(bare)
        changes: dict[str, Any] = {"grid": bare, "faces": self.faces} | facts
        return bare.with_groups(initial=replace(known, **changes))

    @property
    def faces(self) -> np.ndarray | None:
        """(roots, facets): as in `Initial`."""
        initial, ancestors = self.roots.initial, self.roots.ancestors
        if initial is None or initial.faces is None:
            return None
        return np.append(initial.faces, -1)[ancestors.slots] if ancestors else initial.faces

    @property
    def listed_cells(self) -> np.ndarray:
        """The cells with their corners in the order that users see."""
        return self.cells

    @property
    def tree(self) -> dict[str, np.ndarray]:
        """What a file must keep besides the points, cells and generations."""
        return {}

    @abstractmethod
    def facet_vertices(self, slots: np.ndarray, of_roots: bool = False) -> np.ndarray:
        """(slots, corners of a facet), of this grid or of its roots."""

    @abstractmethod
    def volumes(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray: ...

    @abstractmethod
    def areas(self, slots: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slots_within(self, root_slots: np.ndarray) -> np.ndarray:
        """The slots that descend from these, on the boundary or inside, in increasing order."""

    def facet_group(self, name: str) -> np.ndarray:
        """One slot for each facet of a group."""
        return self.slots_within(self.roots.facet_groups[name])

    @abstractmethod
    def refine(self, marked: np.ndarray, rule: str, in_parts: bool = False) -> Refinement:
        """The coarsest admissible refinement that applies `rule` to the cells of a mask.

        `in_parts` allows threads where those give the new vertices other numbers.
        """

    def check_rule(self, rule: object) -> None:
        """Raise InputError unless `refine` takes this rule."""
        if rule not in RULES:
            raise unknown_name("refinement", rule, RULES)

    def ready_for(self, rule: str) -> Self:
        """The same cells, with their vertices in an order from which `refine` can apply `rule`."""
        return self

    @host_work
    def inherited(self, per_root: np.ndarray) -> np.ndarray:
        """Each cell's copy of a value that is given per root cell."""
        return np.repeat(per_root, np.diff(self.root_starts), axis=0)

    def cell_group(self, name: str) -> np.ndarray:
        """The numbers of the cells of a material."""
        return self.cells_within(self.roots.cell_groups[name])

    def cells_within(self, roots: np.ndarray) -> np.ndarray:
        """The cells that descend from these root cells, in increasing order."""
        member = np.zeros(len(self.roots.cells), bool)
        member[roots] = True
        return np.flatnonzero(self.inherited(member))

    def material_numbers(self) -> np.ndarray:
        """For each cell, the place among the materials of its smallest one, or -1."""
        numbers = np.full(len(self.roots.cells), -1, np.int32)
        groups = enumerate(self.roots.cell_groups.values())
        for number, members in sorted(groups, key=lambda group: -len(group[1])):
            numbers[members] = number
        return self.inherited(numbers)

    def rerooted(self) -> Self:
        """The same mesh as a root of its own, so that groups can be added cell by cell."""
        facets = {name: self.facet_group(name) for name in self.roots.facet_groups}
        cells = {name: self.cell_group(name) for name in self.roots.cell_groups}
        curvature = self.curvature and self.curvature.inherited(self.inherited)
        data = {name: self.inherited(values) for name, values in self.roots.cell_data.items()}
        errors = self.roots.shape_errors
        roots = replace(
            self.roots,
            ancestors=self._ancestors() if self.roots.initial else None,
            shape_errors=None if errors is None else self.inherited(errors),
            cells=self.cells,
            neighbours=self.neighbours,
            generations=self.generations,
            facet_groups=facets,
            cell_groups=cells,
            curvature=curvature,
            cell_data=data,
            origins=None,
            enclosed=None,
        )
        starts = np.arange(len(self.cells) + 1, dtype=np.int32)
        return replace(self, boundary_roots=self.boundary_slots, root_starts=starts, roots=roots)

    def _ancestors(self) -> Ancestors | None:
        """Those of this grid's cells."""
        roots, width = self.roots, self.neighbours.shape[1]
        if self.cells is roots.cells:
            return roots.ancestors
        cells = self.inherited(np.arange(len(roots.cells), dtype=np.int32))
        slots, beyond = np.full(self.neighbours.shape, -1, np.int32), self.neighbours // width
        slots.flat[self.boundary_slots] = self.boundary_roots
        rows, sides = np.nonzero((beyond >= 0) & (cells[beyond.clip(0)] != cells[:, None]))
        is_shared = roots.neighbours[cells[rows]] // width == cells[beyond[rows, sides], None]
        slots[rows, sides] = cells[rows] * width + is_shared.argmax(axis=1)
        if roots.ancestors is None:
            return Ancestors(cells, slots)
        return Ancestors(roots.ancestors.cells[cells], np.append(roots.ancestors.slots, -1)[slots])

    def with_groups(self, **groups: Any) -> Self:
        """With other groups, curvature or data of its roots."""
        return replace(self, roots=replace(self.roots, **groups))


class CutTree(NamedTuple):
    """The sequences of longest-edge cuts that a refinement has made. Node 0 is an uncut cell."""

    children: np.ndarray
    """(nodes, 12) int32: the first child, if the edge between the local vertices i < j is cut, in
    column 4 i + j; or 0. The second child is the next node."""
    nodes: np.ndarray  # (fine cells,) int32


@dataclass(frozen=True)
class Refinement:
    """A refined grid, and how it came from the coarse one. Old vertices keep their numbers."""

    fine: Grid
    child_starts: np.ndarray  # (coarse cells + 1,) int32: the first descendant of each
    parents: np.ndarray  # (new vertices, 2) int32: the edge that each halved; of simplices only
    cuts: CutTree | None = None  # after Maubach's rule, the generations tell the cuts
    descents: Any = None  # in place of `cuts`, after several refinements in a row


def named_facets(grid: Grid, kind: str, name: str, may_be_inner: bool = False) -> np.ndarray:
    """The root slots of a group, with both sides of its inner facets; `kind` says what for."""
    groups, neighbours = grid.roots.facet_groups, grid.roots.neighbours.ravel()
    if name not in groups:
        raise InputError(f"{kind}: {unknown_name('boundary', name, set(groups) - {END})}")
    if len(slots := groups[name]) == 0:
        raise InputError(f'{kind}: boundary "{name}" has no facets')
    if not len(beyond := neighbours[slots][neighbours[slots] >= 0]):
        return slots
    if not may_be_inner:
        raise InputError(
            f'{kind}: {len(beyond)} facets of "{name}" lie inside the domain; '
            "only the boundary has a side for that"
        )
    slots = np.union1d(slots, beyond)
    return np.union1d(slots, np.flatnonzero(np.isin(neighbours, slots)))  # at hanging facets
