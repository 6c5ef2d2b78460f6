"""The smoother for degree p > 1: exact solves on all vertex patches, damped and summed.

A cell lies in d+1 patches, so the sum overshoots by at most d+1, and any damping below 2/(d+1)
converges. That holds for every degree, mesh and coefficient.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpu_afem.assembly.matrices import expanded
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, heavy_kernel, kernel
from gpu_afem.backend.vectors import gathered_sums, ranges
from gpu_afem.mesh.compiled import compiled, constant
from gpu_afem.mesh.topology import incidence
from gpu_afem.spaces.geometry import batches

_DAMPING = 1.6
LARGEST_PATCH = 256
"""A larger patch is cut into pieces that share its weight. That bounds the memory per unknown."""
u32 = np.uint32


class PatchSmoother:
    def __init__(self, system: System) -> None:
        self._backend = backend = system.backend
        space, element = system.space, system.space.element
        centres, starts, members, shares = _patches(system)
        sizes = np.diff(starts).astype(np.int64)
        offsets = np.append(0, np.cumsum(sizes * (sizes + 1) // 2))
        self._patches = tuple(map(backend.to_device, (starts, members, offsets)))
        self._incidence = tuple(map(backend.to_device, incidence(members, space.size)))
        self._packed = backend.xp.empty(int(offsets[-1]))
        self._solutions = backend.xp.empty(len(members))
        backend.run(
            factorise_patches, len(centres), backend.to_device(centres), *self._patches,
            space.device.starts, space.device.slots, backend.to_device(element.star_nodes),
            space.device.dofs, *system.matrices.arguments,
            backend.to_device(shares * _DAMPING / (element.dimension + 1)), self._packed,
            S=element.star_nodes.shape[1], **system.matrices.constants,
        )  # fmt: skip

    def smooth(self, residual: Array, z: Array) -> None:
        """Add the patch solutions for this residual to z."""
        run, count = self._backend.run, len(self._patches[0]) - 1
        run(solve_patches, count, *self._patches, self._packed, residual, self._solutions)
        run(add_patches, len(z), *self._incidence, self._solutions, z)


def _patches(system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each patch's vertex, the start of its nodes, all those nodes, and its share of the weight."""
    space, element = system.space, system.space.element
    centres = np.empty(space.vertex_count, np.int32)
    starts = np.zeros(space.vertex_count + 1, np.int32)
    members = np.empty(space.size * (element.dimension + 1) + 1, np.int32)
    if len(members) >= 2**31:
        raise MemoryError("the patches have outgrown 32-bit indices")
    _list_patches(
        constant(element.size), space.grid.cells, space.dofs.ravel(), *space.incidence,
        element.star_nodes, system.host_free, np.full(space.size, -1, np.int32), centres, starts,
        members,
    )  # fmt: skip
    sizes = np.diff(starts)
    pieces = -(-sizes // LARGEST_PATCH)  # none, if the patch has no free node
    whole = np.repeat(np.arange(len(sizes)), pieces)
    first = starts[whole] + ranges(np.zeros_like(pieces), pieces) * sizes[whole] // pieces[whole]
    first = np.append(first, starts[-1]).astype(np.int32)
    return centres[whole], first, members[: starts[-1]], 1 / pieces[whole]


@compiled
def _list_patches(
    nodes: tuple[int, ...], cells: np.ndarray, dofs: np.ndarray, star_starts: np.ndarray,
    stars: np.ndarray, star_nodes: np.ndarray, is_free: np.ndarray, listed_by: np.ndarray,
    centres: np.ndarray, starts: np.ndarray, members: np.ndarray,
) -> None:  # fmt: skip
    """Patches follow the cells, not the vertex numbers, so that neighbours share cached data."""
    size = len(nodes)
    patch = count = 0
    for cell in range(len(cells)):
        for centre in cells[cell]:
            if listed_by[u32(centre)] >= 0:
                continue
            for s in range(star_starts[u32(centre)], star_starts[u32(centre + 1)]):
                slot = u32(stars[u32(s)])
                corner = slot % u32(size)
                for k in range(star_nodes.shape[1]):
                    dof = u32(dofs[u32(slot - corner + star_nodes[corner, k])])
                    members[u32(count)] = dof
                    count += (listed_by[dof] != centre) & is_free[dof]
                    listed_by[dof] = centre
            centres[patch], starts[patch + 1] = centre, count
            patch += 1


def _by_size(starts: np.ndarray, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of equal patches, with the places (n, patches) of their nodes and entries."""
    sizes = np.diff(starts)
    for n in np.flatnonzero(np.bincount(sizes)):
        chosen = np.flatnonzero(sizes == n)
        for rows in batches(len(chosen), n * n, budget=1 << 20):
            patches = chosen[rows]
            entries = offsets[patches] + np.arange(n * (n + 1) // 2)[:, None]
            yield patches, starts[patches] + np.arange(n)[:, None], entries


@heavy_kernel(grain=32)
def factorise_patches(
    count: int, centres: Array, starts: Array, members: Array, offsets: Array, star_starts: Array,
    stars: Array, star_nodes: Array, dofs: Array, cells: int, factors: Array, reference: Array,
    places: Array, stored: Array, scales: Array, packed: Array,
    *, N: int, S: int, K: int, STORED: int,
) -> None:  # fmt: skip
    for patches, nodes, entries in _by_size(starts, offsets):
        n, first = len(nodes), star_starts[centres[patches]]
        sizes = star_starts[centres[patches] + 1] - first
        cell, corner = np.divmod(stars[ranges(first, sizes)], N)
        patch, local = np.repeat(np.arange(len(patches)), sizes), star_nodes[corner]
        found = dofs[cell[:, None], local][:, :, None] == members[nodes].T[patch][:, None]
        at = np.where(found.any(axis=2), found.argmax(axis=2), n)  # place n collects the rest
        terms = expanded(cell, factors, reference, places, stored, STORED, N)
        terms = terms[np.arange(len(cell))[:, None, None], local[:, :, None], local[:, None]]
        targets = (at[:, :, None] * (n + 1) + at[:, None]) * len(patches) + patch[:, None, None]
        a = np.bincount(targets.ravel(), terms.ravel(), (n + 1) ** 2 * len(patches))
        a = a.reshape(n + 1, n + 1, -1)[:n, :n]  # column, row, patch
        for j in range(n):
            multipliers = a[j, j + 1 :] / a[j, j]
            a[j + 1 :, j + 1 :] -= multipliers[:, None] * a[j, j + 1 :]
            a[j, j + 1 :], a[j, j] = multipliers, scales[patches] / a[j, j]
        packed[entries] = a[np.triu_indices(n)]


@heavy_kernel(grain=128)
def solve_patches(
    count: int, starts: Array, members: Array, offsets: Array, packed: Array, residual: Array,
    solutions: Array,
) -> None:  # fmt: skip
    for _, nodes, entries in _by_size(starts, offsets):
        x, n = residual[members[nodes]], len(nodes)
        columns = np.split(packed[entries], np.cumsum(np.arange(n, 1, -1)))
        for j, column in enumerate(columns):
            x[j + 1 :] -= column[1:] * x[j]
        for j, column in reversed(list(enumerate(columns))):
            x[j] = x[j] * column[0] - np.einsum("ip,ip->p", column[1:], x[j + 1 :])
        solutions[nodes] = x


@kernel
def add_patches(count: int, starts: Array, slots: Array, solutions: Array, z: Array) -> None:
    z += gathered_sums(count, starts, slots, solutions)
