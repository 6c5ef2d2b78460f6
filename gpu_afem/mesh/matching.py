"""Refinement that keeps periodic sides matched.

The two sides of a seam are refined as any boundary is, and then the coarser cells catch up. That
ends, provided that a facet is cut in the same way on both sides. An edge always is. A triangle is
if its longest edge is the same on both sides, or under Maubach's rule if its vertices have the same
colours there.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.errors import InputError, place
from gpu_afem.mesh.grid import LONGEST_EDGE, Grid, Refinement, single_cut
from gpu_afem.mesh.seams import Seams, nearest
from gpu_afem.mesh.simplex.descent import chained
from gpu_afem.mesh.simplex.halving import with_halved_edges
from gpu_afem.mesh.simplex.labelling import bisection_order

_MOST_ROUNDS, _MOST_GROWTH = 200, 100


@host_work
def refine_matched(
    grid: Grid, seams: Seams, marked: np.ndarray, rule: str, in_parts: bool = False
) -> Refinement:
    refinement = grid.refine(marked, rule, in_parts)
    for _ in range(_MOST_ROUNDS):
        if not (lagging := _lagging(refinement.fine, seams)).any():
            return refinement
        if grid.reference.is_simplex:
            more = refinement.fine.refine(lagging, single_cut(rule), in_parts)
            refinement = chained(grid, refinement, more)
        else:  # a box is split at most once
            marked = marked | lagging[refinement.child_starts[:-1]]
            refinement = grid.refine(marked, rule)
    raise RuntimeError("the refinements of two periodic sides do not meet")


def matching_rule(grid: Grid, seams: Seams) -> str:
    """The fastest rule that cuts the facets of both sides alike."""
    if grid.kind == "tetrahedra":
        return LONGEST_EDGE if seams.is_exact else "bisec1"
    return "bisec1" if grid.kind == "intervals" else "bisec3"


def ready_to_match(grid: Any, seams: Seams, rule: str) -> Grid:
    """`Grid.ready_for`, with the colours of the glued grid where Maubach's rule needs those."""
    if grid.kind != "tetrahedra" or rule == LONGEST_EDGE:
        return grid.ready_for(rule)
    gluing = seams.glue(grid)
    cells, neighbours = gluing.masters[grid.cells], gluing.applied(grid).neighbours
    return grid.relabelled(bisection_order(grid.points, cells, neighbours))


def wide_enough(grid: Grid, seams: Seams) -> Grid:
    """Refine the grid until no cell contains both a vertex and its periodic image."""
    _check_contacts(grid, seams)
    is_turned = grid.reference.is_simplex and any(seam.is_turned for seam in seams.pairs)
    if is_turned and len(edges := _edges_between_twins(grid, seams)):
        grid = with_halved_edges(grid, edges)  # bisection might never cut the angle at the axis
    rule, most = LONGEST_EDGE if grid.kind == "tetrahedra" else "bisec3", len(grid.cells)
    while True:
        corners = np.sort(seams.glue(grid).masters[grid.cells], axis=1)
        if not (spans := (corners[:, 1:] == corners[:, :-1]).any(axis=1)).any():
            return grid
        is_stuck = rule == LONGEST_EDGE and not seams.is_exact
        if is_stuck or len(grid.cells) > _MOST_GROWTH * most:
            where = place(grid.points[grid.cells[spans.argmax()]].mean(axis=0))
            raise InputError(
                f"periodic: the cell at {where} reaches from one side to the other; "
                "the mesh needs at least two cells across"
            )
        grid = refine_matched(grid.ready_for(rule), seams, spans, rule).fine


def _edges_between_twins(grid: Grid, seams: Seams) -> np.ndarray:
    pairs = list(itertools.combinations(range(grid.dimension + 1), 2))
    edges = grid.cells[:, pairs].reshape(-1, 2)
    masters = seams.glue(grid).masters[edges]
    return np.unique(np.sort(edges[masters[:, 0] == masters[:, 1]], axis=1), axis=0)


def _lagging(grid: Grid, seams: Seams) -> np.ndarray:
    """A mask of the cells with a facet whose edge is halved on the other side alone."""
    lagging = np.zeros(len(grid.cells), bool)
    for seam in (*seams.pairs, *(pair.reversed() for pair in seams.pairs)):
        slots, others = map(grid.slots_within, seam[:2])
        corners = seam.moved(grid.points[grid.facet_vertices(slots)])
        ends, vertices = np.roll(corners, 1, axis=1), np.unique(grid.facet_vertices(others))
        gaps = nearest((corners + ends) / 2, grid.points[vertices])[0]
        lengths = np.linalg.norm(corners - ends, axis=2)
        # A vertex of a thin facet can lie near the middle of its long edge, so its height counts.
        heights = lengths.min(axis=1)
        if grid.dimension == 3:
            heights = np.minimum(heights, grid.areas(slots) / lengths.max(axis=1))
        is_halved = (gaps < 0.05 * heights[:, None]).any(axis=1)
        lagging[slots[is_halved] // grid.neighbours.shape[1]] = True
    return lagging


def _check_contacts(grid: Grid, seams: Seams) -> None:
    """Reject hexahedra that touch a side along an edge alone, which could hang on one side."""
    for slots in itertools.chain(*(seam[:2] for seam in seams.pairs if grid.kind == "hexahedra")):
        touches = np.isin(grid.cells, grid.facet_vertices(slots)).sum(axis=1) > 1
        touches[slots // 6] = False
        if touches.any():
            where = place(grid.points[grid.cells[touches.argmax()]].mean(axis=0))
            raise InputError(
                f"periodic: the hexahedron at {where} touches a side along an edge alone, which "
                "is not supported; use tetrahedra"
            )
