"""The smoother for degree p > 1: exact solves on all vertex patches, damped and summed.

A cell lies in d+1 patches, so the sum overshoots by at most d+1, and any damping below 2/(d+1)
converges. That holds for every degree, mesh and coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpu_afem.backend import Array, heavy_kernel, kernel
from gpu_afem.backend.kernel import LANES, team_for
from gpu_afem.backend.vectors import empty_lanes, ranges
from gpu_afem.forms.matrices import expanded
from gpu_afem.forms.operator import Operator
from gpu_afem.forms.system import System
from gpu_afem.solvers.multigrid.patch_lists import LARGEST_PATCH, PatchLists, list_patches
from gpu_afem.spaces.dof_map import entries_of
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.lists import grouped, resident

_DAMPING = 1.6


class PatchSmoother:
    def __init__(
        self, operator: Operator, lists: PatchLists, stars: tuple[Array, Array],
        star_nodes: np.ndarray,
    ) -> None:  # fmt: skip
        """`stars` lists cell × nodes + corner around each vertex, and `star_nodes` the local nodes
        that may be in the patch of each corner."""
        self._backend = backend = operator.backend
        starts, offsets, members, self._places, centres, shares = lists
        self._bundles = starts, offsets, members
        self._packed = empty_lanes(backend, backend.to_host(offsets[-1:]).item())
        self._solutions = empty_lanes(backend, len(members) + 1)
        self._solutions[-1:] = 0.0  # for padding
        self._team = team_for(len(members) / max(len(starts) - 1, 1) / 2)  # two rows for a thread
        backend.run(
            factorise_patches, len(starts) - 1, starts, offsets, self._places, centres,
            shares * (_DAMPING / len(star_nodes)), *stars, backend.to_device(star_nodes),
            operator.dof_map.lists.dofs, *operator.matrices.arguments, self._packed,
            S=star_nodes.shape[1], W=self._places.shape[1], TEAM=self._team,
            **operator.matrices.constants,
        )  # fmt: skip

    def smooth(self, residual: Array, z: Array) -> None:
        """Add the patch solutions for this residual to z."""
        run, count = self._backend.run, len(self._bundles[0]) - 1
        arguments = *self._bundles, self._packed, residual, self._solutions
        run(solve_patches, count, *arguments, TEAM=self._team)
        run(add_patches, len(z), self._places, self._solutions, z, W=self._places.shape[1])


def vertex_patches(system: System) -> PatchSmoother:
    """For Lagrange elements on simplices."""
    space, star_nodes = system.space, system.space.element.star_nodes
    stars, is_chosen = space.lists[1:3], system.backend.xp.ones(space.lowest_count, dtype=bool)
    largest = LARGEST_PATCH * space.components
    lists = list_patches(system, star_nodes, space.corner_ids, stars, is_chosen, largest)
    return PatchSmoother(system, lists, stars, star_nodes)


def patches_around(
    operator: Operator, star_nodes: np.ndarray, corners: np.ndarray,
    is_chosen: np.ndarray | None = None, largest: int = LARGEST_PATCH,
) -> PatchSmoother:  # fmt: skip
    """For any numbering of the dofs, around the chosen vertices among `corners` (cells, d+1)."""
    backend, width, dof_map = operator.backend, corners.shape[1], operator.dof_map
    if is_chosen is None:
        is_chosen = backend.xp.ones(int(corners.max()) + 1, dtype=bool)
    corners, is_chosen = backend.to_device(corners), resident(backend, is_chosen)
    starts, slots = grouped(backend, corners, len(is_chosen))
    if dof_map.node_count > width:
        slots += slots // width * (dof_map.node_count - width)
    largest *= dof_map.components
    lists = list_patches(operator, star_nodes, corners, (starts, slots), is_chosen, largest)
    return PatchSmoother(operator, lists, (starts, slots), star_nodes)


def _by_height(starts: np.ndarray, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of patches of one height n, with the places (n, patches) of their rows, and those
    of their packed entries."""
    heights = np.repeat(np.diff(starts) // LANES, LANES)
    for n in np.flatnonzero(np.bincount(heights)).tolist():
        chosen = np.flatnonzero(heights == n)
        for rows in batches(len(chosen), n * n, budget=1 << 20):
            bundle, lane = np.divmod(chosen[rows], LANES)
            steps = LANES * np.arange(n * (n + 1) // 2)[:, None]
            yield chosen[rows], starts[bundle] + lane + steps[:n], offsets[bundle] + lane + steps


@heavy_kernel(grain=8)
def factorise_patches(
    count: int, starts: Array, offsets: Array, node_places: Array, centres: Array, scales: Array,
    star_starts: Array, stars: Array, star_nodes: Array, dofs: Array, factors: Array,
    reference: Array, places: Array, stored: Array, packed: Array,
    *, N: int, M: int, STORED: int, **_: int,
) -> None:  # fmt: skip
    for patches, rows, entries in _by_height(starts, offsets):
        n, first = len(rows), star_starts[centres[patches]]
        sizes = star_starts[centres[patches] + 1] - first
        cell, corner = np.divmod(stars[ranges(first, sizes)], N)
        patch, local = np.repeat(np.arange(len(patches)), sizes), entries_of(star_nodes[corner], M)
        row, lane = np.divmod(
            node_places[dofs[cell[:, None], local // M] * M + local % M]
            - rows[0, patch, None, None],
            LANES,
        )
        # Row n collects what lies outside the patch.
        at = np.where((lane == 0) & (row >= 0) & (row < n), row, n).min(axis=2)
        terms = expanded(cell, (factors, reference, places, stored), STORED, N)
        terms = terms[np.arange(len(cell))[:, None, None], local[:, :, None], local[:, None]]
        targets = (at[:, :, None] * (n + 1) + at[:, None]) * len(patches) + patch[:, None, None]
        a = np.bincount(targets.ravel(), terms.ravel(), (n + 1) ** 2 * len(patches))
        a = a.reshape(n + 1, n + 1, -1)[:n, :n]  # column, row, patch
        for j in range(n):
            inverse = (a[j, j] != 0) / (a[j, j] + (a[j, j] == 0))
            multipliers = a[j, j + 1 :] * inverse
            a[j + 1 :, j + 1 :] -= multipliers[:, None] * a[j, j + 1 :]
            a[j, j + 1 :], a[j, j] = multipliers, scales[patches] * inverse
        packed[entries] = a[np.triu_indices(n)]


@heavy_kernel(grain=32)
def solve_patches(
    count: int, starts: Array, offsets: Array, members: Array, packed: Array, residual: Array,
    solutions: Array,
) -> None:  # fmt: skip
    for _, rows, entries in _by_height(starts, offsets):
        x = residual[members[rows]]
        columns = np.split(packed[entries], np.cumsum(np.arange(len(rows), 1, -1)))
        for j, column in enumerate(columns):
            x[j + 1 :] -= column[1:] * x[j]
        for j, column in reversed(list(enumerate(columns))):
            x[j] = x[j] * column[0] - np.einsum("ip,ip->p", column[1:], x[j + 1 :])
        solutions[rows] = x


@kernel
def add_patches(count: int, node_places: Array, solutions: Array, z: Array, *, W: int) -> None:
    z += np.einsum("dk->d", solutions[node_places])
