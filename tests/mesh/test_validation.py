import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SQUARE, measures, random_mesh

from gpu_afem import InputError, Mesh

POINTS, CELLS = SQUARE
HANGING = [*POINTS, [0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]]
OCTAHEDRON = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]]


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (POINTS, [[1, 2, 3], [1, 3, 4]], "counted from 1"),
        (POINTS, [[0, 1, 7]], "index 7 is out of range"),
        (POINTS, [[0, 1, -1]], "index -1 is out of range"),
        (POINTS, [[0, 1, 2**40]], "out of range"),
        (POINTS, [[0, 1, 2.5]], "whole numbers"),
        (POINTS, [[0, 1, 1]], "cell 0 is degenerate"),
        ([[0, 0], [0.1, 0.1], [0.3, 0.3]], [[0, 1, 2]], "degenerate"),
        (POINTS, [[0, 1, 2], [0, 2, 3], [2, 1, 0]], "cells 0 and 2 are duplicates"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "point 1 .* NaN"),
        (POINTS, [], "no cells"),
        (POINTS, [[0, 1, 2, 3, 0]], r"shape \(m, 3\), or \(m, 4\)"),
        (POINTS, [[0, 1, 2], [0, 2]], "equal length"),
        ("square", CELLS, "real numbers"),
        (np.transpose(POINTS), CELLS, r"shape \(n, d\)"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]], "surface in 3D"),
        (POINTS, [[0, 1, 2], [0, 1, 3]], "cells 0 and 1 overlap"),
        ([*POINTS, [2, 0]], [*CELLS, [0, 2, 4]], "cells 0, 1, 2 share"),
        (*HANGING, r"not conforming.*\(0\.\d+, 0\.\d+\).*hanging"),
        (OCTAHEDRON, [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]], "not conforming"),
        (1e60 * np.array(POINTS), CELLS, "rescale"),
    ],
)
def test_a_faulty_mesh_is_refused_with_its_cause(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        Mesh(points, cells)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1, 1e6), (1e6, 0)])
def test_a_hanging_node_is_found_at_any_scale_and_despite_rounding(scale, shift):
    points = np.array([*POINTS, [0.333333, 0.333334]])
    with pytest.raises(InputError, match="hanging"):
        Mesh(points * scale + shift, HANGING[1])


@given(st.sampled_from([2, 3]), st.integers(0, 999))
def test_cutting_one_cell_alone_is_always_noticed(dimension, seed):
    mesh = random_mesh(dimension, seed)
    inner = np.abs(mesh.points - 0.5).max(axis=1) < 0.5
    cell = int(inner[mesh.cells].any(axis=1).argmax())
    corners = sorted(mesh.cells[cell], key=lambda vertex: not inner[vertex])
    halves = [[len(mesh.points), kept, *corners[2:]] for kept in corners[:2]]
    points = np.vstack([mesh.points, mesh.points[corners[:2]].mean(axis=0)])
    with pytest.raises(InputError, match="not conforming"):
        Mesh(points, np.vstack([np.delete(mesh.cells, cell, axis=0), halves]))


def test_a_hanging_node_is_found_among_many_boundary_facets():
    strip = [[x, y] for x in range(2, 300) for y in (0, 1)]
    cells = [[k, k + 1, k + 2] for k in range(5, 5 + len(strip) - 2)]
    with pytest.raises(InputError, match="3 facets are affected"):
        Mesh(HANGING[0] + strip, HANGING[1] + cells)


def test_a_slit_is_accepted_even_after_one_side_is_refined():
    rim = [[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    slit = Mesh([[0, 0], *rim], [[0, i, i + 1] for i in range(1, 5)]).refined([0]).refined([0])
    again = Mesh(slit.points, slit.cells).with_boundary("all", lambda x: True)
    assert measures(again, again.boundaries["all"]).sum() == pytest.approx(4 * 2**0.5 + 2)


def test_a_slit_in_3d_is_accepted():
    points = [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [1, 0, 0]]
    slit = Mesh(points, [[0, 1, i, i + 1] for i in range(2, 6)])
    assert len(slit.with_boundary("all", lambda x: True).boundaries["all"]) == 10


def test_a_very_thin_layer_is_not_mistaken_for_a_contact():
    assert Mesh(np.array(POINTS) * [1, 1e-7], CELLS).volumes.sum() == pytest.approx(1e-7)


def test_unused_points_and_a_constant_z_are_dropped():
    points = [[9, 9, 5], *([x, y, 2] for x, y in POINTS)]
    mesh = Mesh([*points, [7, 7, 7]], np.array(CELLS, float) + 1, boundaries={"bottom": [[2, 1]]})
    assert mesh.points.tolist() == POINTS
    assert mesh.boundaries["bottom"].tolist() == [[0, 1]]


def test_a_mesh_is_immutable_and_leaves_its_input_alone():
    points = np.array(POINTS, float)
    mesh = Mesh(points, CELLS)
    points[0] = 5
    assert mesh.points.tolist() == POINTS
    with pytest.raises(ValueError, match="read-only"):
        mesh.points[0] = 1


@pytest.mark.parametrize("members", [[1], [False, True], [[3, 2, 0]]])
def test_a_material_is_given_by_numbers_a_mask_or_rows(members):
    assert sorted(Mesh(*SQUARE, materials={4: members}).materials["4"][0]) == [0, 2, 3]


def test_faulty_groups_are_refused():
    with pytest.raises(InputError, match=r"\[1, 3\] is not a facet"):
        Mesh(*SQUARE, boundaries={"b": [[1, 3]]})
    with pytest.raises(InputError, match="out of range"):
        Mesh(*SQUARE, materials={"m": [5]})
    with pytest.raises(InputError, match="is empty"):
        Mesh(*SQUARE).with_boundary("b", lambda x: x[0] < -1)
    with pytest.raises(InputError, match="True or False"):
        Mesh(*SQUARE).with_boundary("b", lambda x: x[0])
