"""Meshes that are sent as trees, and marks that are sent as runs of bits. No MPI is needed."""

import numpy as np
import pytest
import support

import gpu_afem as afem
from gpu_afem.distributed.marks import _copy_bits
from gpu_afem.distributed.trees import Branches, Trees, grown
from gpu_afem.mesh.grid import single_cut

CASES = {
    "bisec3": lambda: afem.gallery.lshape().mesh,
    "bisec5": lambda: afem.gallery.lshape().mesh,
    "bisec1": lambda: afem.gallery.fichera().mesh,
    "longest-edge": lambda: afem.read_mesh(support.DATA / "fichera_gmsh.msh"),
}


def refined_at_random(rule, random):
    """The base, a mesh that is also graded at one vertex, and its trees."""
    grid = base = CASES[rule]()._grid.ready_for(rule)
    starts = np.arange(len(base.cells) + 1)
    for level in range(12):
        marked = (grid.cells == 0).any(axis=1) | (
            random.random(len(grid.cells)) < 0.1 * (level < 4)
        )
        step = grid.refine(marked, rule)
        grid, starts = step.fine, step.child_starts[starts]
    return base, grid, Trees.below(base, grid, starts)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", CASES)
def test_cells_that_are_sent_as_trees_grow_again_with_the_same_corners(rule, seed):
    random = np.random.default_rng(seed)
    base, grid, trees = refined_at_random(rule, random)
    senders = random.integers(0, 40, len(grid.cells))
    sent = [np.flatnonzero(senders == k) for k in range(3)]
    sent.append(np.setdiff1d([grid.generations.argmax()], np.concatenate(sent)).astype(int))
    wanted = [Branches.to(cells, trees) for cells in sent if len(cells)]
    new, _, found = grown(base, wanted, lambda g, marked: g.refine(marked, single_cut(rule)))
    old, found = np.concatenate(sent), np.concatenate(found)
    assert np.array_equal(new.points[new.cells[found]], grid.points[grid.cells[old]])
    assert np.array_equal(np.argsort(found), np.argsort(old))
    assert len(new.cells) < len(grid.cells)


def test_a_parcel_is_a_largest_subtree_within_the_limit():
    trees = Trees(np.array([0, 5, 6], np.int32), np.array([2, 3, 3, 2, 2, 0], np.int16))
    (starts, depths), firsts = trees.merged(np.array([1, 1, 1, 1, 9, 9]), 3)
    assert (starts.tolist(), depths.tolist(), firsts.tolist()) == (
        [0, 3, 4],
        [1, 2, 2, 0],
        [0, 3, 4, 5],
    )


@pytest.mark.parametrize("seed", range(5))
def test_runs_of_bits_are_copied_at_any_offset(seed):
    random = np.random.default_rng(seed)
    bits, sizes = random.random(400) < 0.5, random.integers(0, 20, 10)
    reads, writes = (40 * random.permutation(10) + random.integers(0, 20, 10) for _ in range(2))
    wanted, found = np.zeros(400, bool), np.zeros(50, np.uint8)
    for read, write, size in zip(reads, writes, sizes, strict=True):
        wanted[write : write + size] = bits[read : read + size]
    _copy_bits(np.packbits(bits), reads, found, writes, sizes)
    assert np.array_equal(np.unpackbits(found), wanted)
