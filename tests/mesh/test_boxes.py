import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import box_arrays, box_mesh

import gpu_afem as afem

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def extents(mesh):
    corners = mesh.points[mesh.cells]
    return corners.min(axis=1), corners.max(axis=1)


def neighbours(mesh):
    """By coordinates alone: which straight boxes share a piece of an edge."""
    low, high = extents(mesh)
    overlaps = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    return (overlaps > -1e-12).all(axis=2) & (overlaps > 1e-12).any(axis=2)


@settings(max_examples=12)
@given(st.sampled_from([2, 3]), st.integers(0, 1000))
def test_refinement_is_the_coarsest_with_one_hanging_node_to_an_edge(d, seed):
    mesh, random = box_mesh(d, seed, jitter=0), np.random.default_rng(seed)
    target = random.random(d)
    for _ in range(6 - d):
        (low, high), touch = extents(mesh), neighbours(mesh)
        marked = ((low <= target) & (target < high)).all(axis=1)
        marked[random.integers(len(marked))] = True
        needed, is_coarser = marked, mesh.volumes > 1.5 * mesh.volumes[:, None]
        for _ in range(6):
            needed = needed | (touch & is_coarser)[needed].any(axis=0)
        fine = mesh.refined(marked)
        assert len(fine.cells) == len(mesh.cells) + (2**d - 1) * needed.sum()
        assert np.array_equal(fine.points[: len(mesh.points)], mesh.points)
        assert len(np.unique(fine.points.round(12), axis=0)) == len(fine.points)
        assert (fine.volumes / fine.volumes[:, None])[neighbours(fine)].max() < 2**d + 0.5
        mesh = fine


@settings(max_examples=12)
@given(st.sampled_from([2, 3]), st.integers(0, 1000))
def test_skew_boxes_keep_their_volume_and_groups(d, seed):
    coarse = box_mesh(d, seed).with_material("near", lambda x: x[0] < 0.5)
    mesh = coarse.refined([seed % 4]).refined([seed % 7, 1])
    assert mesh.volumes.sum() == pytest.approx(1)
    sizes = [m._grid.volumes(m._grid.cell_group("near")).sum() for m in (coarse, mesh)]
    assert sizes[1] == pytest.approx(sizes[0])
    assert (mesh.points[mesh.boundaries["left"], 0] == 0).all()
    areas = [mesh._grid.areas(mesh._grid.facet_group(name)).sum() for name in ("left", "rest")]
    assert areas == pytest.approx([1, 2 * d - 2])


@pytest.mark.parametrize(("d", "p"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_hanging_nodes_are_no_unknowns(d, p):
    """Splitting a corner cell frees just the nodes strictly inside it."""
    mesh = afem.Mesh(*box_arrays(d, seed=0)).refined([0])
    result = afem.solve(afem.Problem(mesh, source=1), degree=p, max_levels=1, backend="numpy")
    assert result.dofs == 2 * (2 * p - 1) ** d - (p - 1) ** d


def test_refinement_towards_a_point_ends_at_the_resolution_of_float64():
    mesh = afem.Mesh(np.add(SQUARE, 1), [[0, 1, 2, 3]])
    with pytest.raises(afem.InputError, match="cannot refine"):
        for _ in range(60):
            mesh = mesh.refined((mesh.cells == 0).any(axis=1))
    assert mesh.volumes.min() < 1e-20


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, [[0, 1, 3, 2]], "twisted or not convex; its vertices must go around it"),
        ([[0, 0], [1, 0], [0.3, 0.3], [0, 1]], [[0, 1, 2, 3]], "not convex"),
        (SQUARE, [[0, 1, 2, 2]], "degenerate"),
        (SQUARE, [[0, 1, 2, 3], [1, 2, 3, 0]], "cells 0 and 1"),
        ([*SQUARE, [0.5, 0.2], [0.5, 0.8]], [[0, 1, 2, 3], [0, 4, 5, 3]], "overlap"),
        (
            [*SQUARE, [2, 0], [2, 0.5], [1, 0.5], [2, 1]],
            [[0, 1, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]],
            "not conforming",
        ),
        (list(itertools.product((0, 1), repeat=3)), [range(8)], "around its bottom"),
    ],
)
def test_a_faulty_grid_is_refused_with_its_cause(points, cells, cause):
    with pytest.raises(afem.InputError, match=cause):
        afem.Mesh(points, cells)


def test_what_needs_simplices_says_so():
    mesh = afem.Mesh(SQUARE, [[0, 1, 2, 3]])
    with pytest.raises(afem.InputError, match="halving every edge"):
        mesh.refined(refinement="bisec1")
    with pytest.raises(afem.InputError, match="overlay needs"):
        mesh.overlay(mesh)
