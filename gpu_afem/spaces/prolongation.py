"""Prolongation: the same function, written in the space of a refined mesh."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend, kernel
from gpu_afem.backend.host import host_work
from gpu_afem.mesh.grid import Grid, Refinement
from gpu_afem.mesh.simplex.descent import descents
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.lagrange import Lagrange
from gpu_afem.spaces.lists import resident


@dataclass(frozen=True)
class Prolongation:
    """From the lowest degree of a space to that of the next. Old dofs keep their coefficients, and
    each new one is a weighted sum of a few old ones."""

    backend: Backend
    coarse: object  # the coarse space's token
    old: int  # the number of its dofs
    sources: Array  # (new, width) int32; on the host if there are `origins`
    weights: Array  # (new, width), in the same place; padded with zeros. Empty for width 2: all ½
    origins: np.ndarray | None = None
    """(fine dofs,) int32, host: the coarse number of each, or `old` + k for the k-th new one. It is
    None if that is every dof's own number."""

    @classmethod
    def of_vertices(cls, coarse: Any, refinement: Refinement) -> Prolongation:
        """For linear functions on simplices."""
        return cls.of_edges(coarse, len(coarse.grid.points), refinement.parents)

    @classmethod
    def of_edges(cls, coarse: Any, old: int, parents: np.ndarray) -> Prolongation:
        """Each new dof halves an edge, which may be new itself. Resolving that here lets one launch
        serve all generations."""
        backend = coarse.backend
        xp, new, width = backend.xp, len(parents), max(coarse.grid.dimension + 1, 3)
        if width == 3 and parents.max(initial=0) < old:
            return cls(backend, coarse.token, old, backend.to_device(parents), xp.empty((0, 2)))
        rows = xp.empty((new, width), dtype=np.int32), xp.empty((new, width))
        backend.run(resolve_parents, new, old, backend.to_device(parents), *rows, W=width)
        return cls(backend, coarse.token, old, *rows)

    @cached_property
    def on_device(self) -> tuple[Array, Array]:
        return resident(self.backend, self.sources), resident(self.backend, self.weights)

    def apply(self, x: Array, components: int) -> None:
        """Fill in the new dofs of x, which has them after the old ones."""
        new, width = self.sources.shape
        self.backend.run(prolong_vertices, new, self.old, *self.on_device, x, W=width, M=components)


class CellMatrices(NamedTuple):
    """How each cell's coefficients come from those of a cell of another space. All on the host."""

    parents: np.ndarray  # (cells,) int32: that cell
    kinds: np.ndarray  # (cells,) int32
    matrices: np.ndarray  # (kinds, nodes, the other space's nodes)

    @classmethod
    def same(cls, count: int, matrix: np.ndarray) -> CellMatrices:
        """For two spaces on one mesh."""
        return cls(np.arange(count, dtype=np.int32), np.zeros(count, np.int32), matrix[None])


@host_work
def embeddings(coarse: Grid, refinement: Refinement, element: Lagrange) -> CellMatrices:
    """From the coefficients of each fine cell's coarse cell to its own."""
    parents, kinds, corners = descents(coarse, refinement)
    return CellMatrices(parents, kinds, _embeddings(element, corners.tobytes()))


@functools.lru_cache(maxsize=2)  # the next level often has the same kinds
def _embeddings(element: Lagrange, corners: bytes) -> np.ndarray:
    width = element.dimension + 1
    return element.embeddings(np.frombuffer(corners).reshape(-1, width, width))


def all_weights(sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`Prolongation.weights` with the halves written out, for array forms."""
    return np.full(sources.shape, 0.5) if sources.shape[1] == 2 else weights


@kernel
def resolve_parents(
    count: int, old: int, parents: Array, sources: Array, weights: Array, *, W: int
) -> None:
    sources[:, :2], sources[:, 2:], weights[:] = parents, -1, 0.5 * (np.arange(W) < 2)
    rows = np.arange(count)
    while len(rows := rows[sources[rows].max(axis=1) >= old]):
        newest = rows, sources[rows].argmax(axis=1)
        ends, half = parents[sources[newest] - old], weights[newest] / 2
        sources[newest], weights[newest] = -1, 0.0
        for end in ends.T:
            own = sources[rows]
            at = rows, (2 * (own == end[:, None]) + (own < 0)).argmax(axis=1)
            sources[at] = end
            weights[at] += half
    sources[:] = np.where(sources < 0, sources.max(axis=1, keepdims=True), sources)


@kernel
def prolong_vertices(
    count: int, old: int, sources: Array, weights: Array, x: Array, *, W: int, M: int
) -> None:
    x, weights = x.reshape(-1, M), all_weights(sources, weights)
    x[old : old + count] = np.einsum("kj,kjc->kc", weights, x.take(sources, axis=0))


@kernel
def prolong_nodes(
    count: int, old: int, starts: Array, slots: Array, parents: Array, kinds: Array,
    matrices: Array, coarse_dofs: Array, coarse: Array, fine: Array, *, N: int, C: int, M: int,
) -> None:  # fmt: skip
    for rows in batches(count, N * M):
        cells, nodes = np.divmod(slots[starts[old:][rows]], N)
        local = coarse.reshape(-1, M).take(coarse_dofs[parents[cells]], axis=0)
        fine.reshape(-1, M)[old:][rows] = np.einsum(
            "kj,kjc->kc", matrices[kinds[cells], nodes], local
        )
