"""Prolongation: the same function, written in the space of a refined mesh."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from gpu_afem.backend import Array, kernel
from gpu_afem.mesh.compiled import compiled, constant
from gpu_afem.mesh.grid import Grid
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.mesh.rules import Path, descendant
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.lagrange import Lagrange
from gpu_afem.spaces.space import MeshSpace, Space

Descent = tuple[int, Path]  # the coarse cell's generation modulo d, and the way down
u32 = np.uint32


@dataclass(frozen=True)
class VertexTransfer:
    """Each new vertex as a mean of up to d+1 old ones, padded with zero weights.

    A new vertex may halve an edge that is new itself. Resolving that here lets one launch serve
    all generations.
    """

    coarse: object  # the coarse space's token
    old: int  # the number of old vertices
    host_sources: np.ndarray  # (new, d+1) int32
    sources: Array
    weights: Array

    @classmethod
    def of(cls, coarse: MeshSpace, refinement: Refinement) -> VertexTransfer:
        new, width = len(refinement.parents), refinement.fine.dimension + 1
        old, to_device = len(coarse.grid.points), coarse.backend.to_device
        sources, weights = np.empty((new, width), np.int32), np.empty((new, width))
        _resolve_parents(constant(width), old, refinement.parents, sources, weights)
        return cls(coarse.token, old, sources, to_device(sources), to_device(weights))


def prolong(
    coarse: Space, fine: Space, refinement: Refinement, vertices: VertexTransfer, u: Array
) -> Array:
    """The coefficients in `fine` of the function u of `coarse`."""
    backend, element, old = fine.backend, fine.element, vertices.old
    out = backend.xp.empty(fine.size)
    out[:old] = u[:old]
    if element.degree == 1:
        new, width = vertices.sources.shape
        backend.run(prolong_vertices, new, old, vertices.sources, vertices.weights, out, W=width)
        return out
    parents, kinds, present = descents(coarse.grid, refinement)
    matrices = np.array([embedding(element, descent) for descent in present])
    fill_nodes(fine, old, parents, kinds, matrices, coarse.device.dofs, u, out)
    return out


def raise_degree(element: Lagrange, dofs: np.ndarray, u: Array, higher: Space) -> Array:
    """The coefficients in `higher` of a function of a lower degree on the same mesh."""
    matrix = higher.element.from_values @ element.tabulate(higher.element.nodes)[0]
    matrix[element.dimension + 1 :, : element.dimension + 1] = 0
    cells, out = np.arange(higher.cell_count, dtype=np.int32), higher.backend.xp.empty(higher.size)
    fill_nodes(higher, 0, cells, 0 * cells, matrix[None], higher.backend.to_device(dofs), u, out)
    return out


def fill_nodes(
    space: MeshSpace, first: int, parents: np.ndarray, kinds: np.ndarray, matrices: np.ndarray,
    dofs: Array, u: Array, out: Array,
) -> None:  # fmt: skip
    """From `first` on, each node takes a row of its cell's matrix times u on that cell's parent."""
    space.backend.run(
        prolong_nodes, space.size - first, first, space.device.starts, space.device.slots,
        *map(space.backend.to_device, (parents, kinds, matrices)), dofs, u, out,
        N=matrices.shape[1], C=matrices.shape[2],
    )  # fmt: skip


def descents(coarse: Grid, refinement: Refinement) -> tuple[np.ndarray, np.ndarray, list[Descent]]:
    """For each fine cell its coarse cell and its kind, and what each kind stands for."""
    d, fine = coarse.dimension, refinement.fine
    parents, codes = (np.empty(len(fine.cells), np.int32) for _ in range(2))
    _trace_descent(d, refinement.child_starts, coarse.generations, fine.generations, parents, codes)
    present = np.bincount(codes) > 0  # a refinement goes only a few generations deep
    kinds = [
        (code % d, tuple(map(int, f"{code // d:b}"[1:])))
        for code in np.flatnonzero(present).tolist()
    ]
    return parents, (np.cumsum(present, dtype=np.int32) - 1)[codes], kinds


@functools.lru_cache(maxsize=4096)
def embedding(element: Lagrange, descent: Descent) -> np.ndarray:
    """From a cell's coefficients to those of a descendant."""
    generation, path = descent
    if not path:
        return np.eye(element.size)
    nodes = element.nodes @ descendant(element.dimension, generation, path)
    matrix = element.from_values @ element.tabulate(nodes)[0]
    matrix[element.dimension + 1 :, : element.dimension + 1] = 0  # hats stay exactly linear
    return matrix


@compiled
def _resolve_parents(
    corners: tuple[int, ...],
    old: int,
    parents: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
) -> None:
    width = len(corners)
    for new in range(len(parents)):
        for j in range(width):
            sources[new, j], weights[new, j] = parents[new, min(j, 1)], 0.5 * (j < 2)
        if max(parents[new, 0], parents[new, 1]) < old:
            continue
        weights[new, :], size = 0.0, 0
        for parent in parents[new]:
            for j in range(1 if parent < old else width):
                source, weight = parent, 1.0
                if parent >= old:
                    source, weight = sources[parent - old, j], weights[parent - old, j]
                k = 0
                while k < size and sources[new, k] != source:
                    k += 1
                sources[new, k] = source
                weights[new, k] += 0.5 * weight
                size = max(size, k + 1)
        sources[new, size:] = sources[new, 0]


@compiled
def _trace_descent(
    dimension: int, child_starts: np.ndarray, coarse_generations: np.ndarray,
    generations: np.ndarray, parents: np.ndarray, codes: np.ndarray,
) -> None:  # fmt: skip
    """Each fine cell's coarse cell, and d × (1, then the path in binary) + its generation mod d."""
    for parent in range(len(coarse_generations)):
        descent, generation = 1, np.int64(coarse_generations[parent])
        phase = u32(generation) % u32(dimension)
        for cell in range(child_starts[parent], child_starts[parent + 1]):
            descent <<= generations[u32(cell)] - generation
            generation = generations[u32(cell)]
            parents[u32(cell)], codes[u32(cell)] = parent, descent * dimension + phase
            descent += 1  # on to the next branch of the tree
            while descent % 2 == 0:
                descent, generation = descent >> 1, generation - 1


@kernel
def prolong_vertices(
    count: int, old: int, sources: Array, weights: Array, x: Array, *, W: int
) -> None:
    x[old : old + count] = np.einsum("kj,kj->k", weights, x[sources])


@kernel
def prolong_nodes(
    count: int, old: int, starts: Array, slots: Array, parents: Array, kinds: Array,
    matrices: Array, coarse_dofs: Array, coarse: Array, fine: Array, *, N: int, C: int,
) -> None:  # fmt: skip
    for rows in batches(count, N):
        cells, nodes = np.divmod(slots[starts[old:][rows]], N)
        local = coarse[coarse_dofs[parents[cells]]]
        fine[old:][rows] = np.einsum("kj,kj->k", matrices[kinds[cells], nodes], local)
