"""Which nodes each vertex patch has, and where they lie in memory.

Patches of like size are bundled, `LANES` at a time, with their entries interleaved. On the host
its lanes fill a SIMD register. On the device they fill a memory sector, and share a team.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.backend.kernel import LANES
from gpu_afem.backend.vectors import ranges
from gpu_afem.forms.operator import Operator
from gpu_afem.spaces.lists import grouped, running_sums

LARGEST_PATCH = 256
"""A larger patch is cut into pieces that share its weight. That bounds the memory per unknown."""
_WINDOW = 512  # patches are sorted by size only this far, so that neighbours stay together
_PADDING = 2**15 - 1  # above every size


class PatchLists(NamedTuple):
    """Row i of lane l of bundle b has the *place* `starts[b] + i * LANES + l`."""

    starts: Array  # (bundles + 1,) int32
    offsets: Array  # (bundles + 1,) int64: the same for the packed triangular matrices
    members: Array  # (places,) int32: the node at each place, or -1 for padding
    places: Array  # (nodes, width) int32: each node's places, padded with the number of places
    centres: Array  # (bundles × LANES,) int32: each patch's vertex
    shares: Array  # (bundles × LANES,): 1 over the number of pieces of that vertex's patch


def list_patches(
    operator: Operator, star_nodes: np.ndarray, corners: Array, stars: tuple[Array, Array],
    is_chosen: Array, largest: int,
) -> PatchLists:  # fmt: skip
    """A free entry belongs to the patches of those chosen vertices among the `corners` of its first
    cell in whose `star_nodes` it is. A patch above `largest` is cut."""
    backend, xp, dof_map = operator.backend, operator.backend.xp, operator.dof_map
    by_corner, vertices = tuple(map(tuple, star_nodes.tolist())), len(is_chosen)
    supports = _node_supports(by_corner, dof_map.node_count)
    sizes = {"N": dof_map.node_count, "V": len(star_nodes)}
    if dof_map.size * supports.shape[1] >= 2**30:
        raise MemoryError("the patches have outgrown 32-bit indices")
    places = xp.empty((dof_map.size, supports.shape[1]), dtype=np.int32)  # at first, the vertices
    backend.run(
        find_patches, dof_map.dof_count, vertices, *dof_map.lists[1:3], corners,
        backend.to_device(supports), is_chosen, operator.free, places,
        M=dof_map.components, W=places.shape[1], **sizes,
    )  # fmt: skip
    firsts, slots = grouped(backend, places, vertices + 1)

    is_first = xp.zeros(corners.size, dtype=bool)
    backend.run(flag_first_corners, vertices, firsts, *stars, is_first, **sizes)
    met = corners.take(xp.flatnonzero(is_first))  # the vertices with a patch, as cells meet them
    counts = (firsts[1:] - firsts[:-1]).take(met)
    first_pieces, count = running_sums(backend, (counts + (largest - 1)) // largest)
    pieces = xp.empty((count, 4), dtype=np.int32)
    backend.run(cut_patches, len(met), largest, met, firsts, first_pieces, pieces)

    order = windowed_order(backend, pieces[:, 2])
    pieces = pieces.take(xp.concatenate([order, *[order[-1:]] * (-count % LANES)]), axis=0)
    heights = pieces[LANES - 1 :: LANES, 2].astype(np.int64)
    starts, total = running_sums(backend, LANES * heights)
    offsets = running_sums(backend, LANES * heights * (heights + 1) // 2, np.int64)[0]
    members = xp.empty(total, dtype=np.int32)
    places.fill(total)
    backend.run(
        place_members, len(pieces), count, pieces, starts, slots, places, members, W=places.shape[1]
    )
    return PatchLists(starts, offsets, members, places, pieces[:, 0].copy(), 1 / pieces[:, 3])


@functools.cache
def _node_supports(star_nodes: tuple[tuple[int, ...], ...], size: int) -> np.ndarray:
    """(nodes, width): the local vertices whose patches hold each node, padded with -1."""
    inside = (np.array(star_nodes)[:, :, None] == np.arange(size)).any(axis=1).T
    vertices = np.argsort(~inside, axis=1, kind="stable")[:, : inside.sum(axis=1).max()]
    return np.where(np.take_along_axis(inside, vertices, axis=1), vertices, -1).astype(np.int32)


def windowed_order(backend: Backend, sizes: Array) -> Array:
    """A stable sort within each window. Keys of 16 bits are sorted by radix, in linear time."""
    xp = backend.xp
    keys = xp.full(-(-len(sizes) // _WINDOW) * _WINDOW, _PADDING, dtype=np.int16)
    keys[: len(sizes)] = sizes
    order = xp.argsort(keys.reshape(-1, _WINDOW), axis=1, kind="stable")
    order += _WINDOW * xp.arange(0, len(order))[:, None]
    return order.reshape(-1)[: len(sizes)]


@kernel
def find_patches(
    count: int, vertices: int, starts: Array, slots: Array, corners: Array, supports: Array,
    is_chosen: Array, is_free: Array, centres: Array, *, N: int, V: int, M: int, W: int,
) -> None:  # fmt: skip
    cell, node = np.divmod(slots[starts[:-1]], N)
    found = corners.take(cell[:, None] * V + np.maximum(supports, 0)[node])
    found[(supports[node] < 0) | ~is_chosen[found]] = vertices
    centres[:] = np.where(is_free[: count * M, None], found.repeat(M, axis=0), vertices)


@kernel
def flag_first_corners(
    count: int, firsts: Array, starts: Array, stars: Array, is_first: Array, *, N: int, V: int
) -> None:
    cell, corner = np.divmod(stars[starts[:count][np.diff(firsts[: count + 1]) > 0]], N)
    is_first[cell * V + corner] = True


@kernel
def cut_patches(
    count: int, largest: int, met: Array, firsts: Array, first_pieces: Array, pieces: Array
) -> None:
    counts = np.diff(first_pieces)
    centres = np.repeat(met, counts)
    first = firsts[centres] + ranges(np.zeros_like(counts), counts) * largest
    sizes = np.minimum(firsts[centres + 1] - first, largest)
    pieces[:] = np.column_stack([centres, first, sizes, np.repeat(counts, counts)])


@heavy_kernel(grain=1024)
def place_members(
    count: int, used: int, pieces: Array, starts: Array, slots: Array, places: Array,
    members: Array, *, W: int,
) -> None:  # fmt: skip
    first, sizes = pieces[:used, 1:3].T
    tops = (starts[:-1, None] + np.arange(LANES)).ravel()[:used]
    own, at = slots[ranges(first, sizes)], np.repeat(tops, sizes) + LANES * ranges(0 * sizes, sizes)
    members[:] = -1
    members[at], places.reshape(-1)[own] = own // W, at
