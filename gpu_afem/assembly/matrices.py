"""The operator as element matrices. No global matrix is formed on the default path.

Where coefficients are constant on each cell, an element matrix is Σ_k factor_k · reference_k with
a few reference matrices, and only the factors are kept. Otherwise whole matrices are stored. Robin
terms are stored matrices of the boundary cells alone. All matrices lie column by column.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_afem.assembly.cells import CellData, pulled_back
from gpu_afem.assembly.sampling import Varies, diffuse, part
from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.backend.vectors import LANES, Scatter, gathered_sums
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.lagrange import Lagrange
from gpu_afem.spaces.reference import quadrature

_NONE, _SOME, _ALL = range(3)  # which cells have a stored matrix, as in matrices.cuh
_SLIGHT = 0.0123  # no round number, so that no tidy problem sits on the threshold


@dataclass(frozen=True)
class FacetMatrices:
    """Terms on boundary facets, to be added to the matrices of their cells."""

    cells: np.ndarray  # (facets,), host
    nodes: np.ndarray  # (facets, n), host: local nodes
    values: Array  # (facets, n, n)


@dataclass(frozen=True)
class Constant:
    """What the element matrices do to the function 1, known more accurately than they show it.

    Diffusion does not see a constant, but its rounded matrix does. On thin cells, at high contrast
    or with a weak reaction, that error acts as a source which can outweigh the true one. So a
    product is taken as M (x − x₀ 1) + x₀ M 1. For a symmetric M, its first entry is then what
    makes the hats' entries add up to x·M 1, unless M 1 is so large that this would cost digits.
    """

    hats: int = 0  # how many leading basis functions add up to 1; with 0, none of this is done
    image: Array = None  # (cells, N): M 1, from the reaction and Robin terms; None for zero
    is_symmetric: bool = False


@dataclass(frozen=True)
class ElementMatrices:
    factors: Array  # (cells, K)
    reference: Array  # (N columns, K, N rows and zeros up to a multiple of LANES)
    places: (
        Array  # (cells,) int32: the cell's place in `stored` or -1; read only if some are stored
    )
    stored: Array  # (some or all cells, N columns, N rows)
    kind: int
    constant: Constant = Constant()

    @classmethod
    def of(cls, backend: Backend, stored: Array) -> ElementMatrices:
        """From the whole matrix of each cell."""
        xp, (count, size, _) = backend.xp, stored.shape
        places = xp.empty(0, dtype=np.int32)
        return cls(xp.empty((count, 0)), xp.empty((size, 0, size)), places, stored, _ALL)

    @classmethod
    def scaled(cls, backend: Backend, factors: Array, reference: Array) -> ElementMatrices:
        """With no stored matrix."""
        xp, size = backend.xp, len(reference)
        return cls(
            factors, reference, xp.empty(0, dtype=np.int32), xp.empty((0, size, size)), _NONE
        )

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What a kernel needs to build an `ElementMatrix`."""
        return self.factors, self.reference, self.places, self.stored

    @property
    def constants(self) -> dict[str, int]:
        return {"N": len(self.reference), "K": self.factors.shape[1], "STORED": self.kind}

    def symmetrised(self, backend: Backend) -> ElementMatrices:
        size, reference = len(self.reference), self.reference.copy()
        square = self.reference[:, :, :size]
        reference[:, :, :size] = (square + square.transpose(2, 1, 0)) / 2
        stored = backend.xp.ascontiguousarray((self.stored + self.stored.transpose(0, 2, 1)) / 2)
        return replace(self, reference=reference, stored=stored, constant=Constant())

    def leading(self, backend: Backend, size: int) -> ElementMatrices:
        """The matrices of the first basis functions alone."""
        if size == len(self.reference):
            return self
        xp = backend.xp
        reference = xp.zeros((size, self.factors.shape[1], size + -size % LANES))
        if self.factors.shape[1]:
            reference[:, :, :size] = self.reference[:size, :, :size]
        stored = xp.ascontiguousarray(self.stored[:, :size, :size])
        return replace(self, reference=reference, stored=stored, constant=Constant())


def element_matrices(data: CellData, extras: list[FacetMatrices]) -> ElementMatrices:
    space, backend, xp = data.space, data.space.backend, data.space.backend.xp
    count, size = space.cell_count, space.element.size
    terms = data.diffusion, data.convection, data.reaction
    geometry, samples = space.device[:2], [term.values for term in terms]
    if any(term.varies == Varies.BY_POINT for term in terms):
        factors, reference = xp.empty((count, 0)), xp.empty((size, 0, size))
        stored, kind, places = xp.empty((count, size, size)), _ALL, np.zeros(0, np.int32)
        constants = data.constants("D N Q DIFFUSION SIZE CONVECTION REACTION")
        backend.run(cell_matrices, count, *geometry, *data.tables, *samples, stored, **constants)
    else:
        present = bool(data.convection.varies), bool(data.reaction.varies)
        reference = _reference_matrices(backend, space.element, *present)
        factors = xp.empty((count, reference.shape[1]))
        constants = data.constants("D DIFFUSION SIZE CONVECTION REACTION")
        backend.run(cell_factors, count, *geometry, *samples, factors, **constants)
        owners = np.unique(np.concatenate([np.zeros(0, int), *(extra.cells for extra in extras)]))
        stored, kind = xp.zeros((len(owners), size, size)), _SOME if extras else _NONE
        places = np.full(count if extras else 0, -1, np.int32)
        places[owners] = np.arange(len(owners))
    for extra in extras:
        first = (extra.cells if kind == _ALL else places[extra.cells]).astype(np.int64) * size
        columns = (first[:, None] + extra.nodes) * size
        Scatter(backend, columns[:, :, None] + extra.nodes[:, None]).add(stored, extra.values)
    return ElementMatrices(factors, reference, backend.to_device(places), stored, kind)


@functools.cache
def _reference_matrices(
    backend: Backend, element: Lagrange, convection: bool, reaction: bool
) -> Array:
    """In the order of `cell_factors`: ∂_a ∂_b for a ≤ b, then ∂_a, then the mass matrix."""
    d = element.dimension
    rule = quadrature(d, 2 * element.degree)
    values, along = element.tabulate(rule.points)

    def product(trial: np.ndarray, test: np.ndarray) -> np.ndarray:
        return (rule.weights[:, None] * trial).T @ test

    matrices = []
    for a, b in itertools.combinations_with_replacement(range(d), 2):
        mixed = product(along[:, a], along[:, b])
        matrices.append(mixed if a == b else mixed + mixed.T)
    matrices += [product(along[:, a], values) for a in range(d) if convection]
    matrices += [product(values, values)] if reaction else []
    padding = ((0, 0), (0, 0), (0, -element.size % LANES))
    return backend.to_device(np.pad(np.stack(matrices, axis=1), padding))


def expanded(
    rows: Any, factors: Array, reference: Array, places: Array, stored: Array, kind: int, size: int
) -> np.ndarray:
    """The leading size × size blocks (cells, columns, rows) of some cells, for array forms."""
    matrices = np.tensordot(factors[rows], reference[:size, :, :size], axes=(1, 1))
    if kind == _ALL:
        matrices += stored[rows, :size, :size]
    elif kind == _SOME:
        own = places[rows]
        matrices[own >= 0] += stored[own[own >= 0], :size, :size]
    return matrices


@kernel
def cell_factors(
    count: int, points: Array, cells: Array, diffusion: Array, convection: Array,
    reaction: Array, factors: Array, *, D: int, CONVECTION: int, REACTION: int, **_: int,
) -> None:  # fmt: skip
    for rows in batches(count, D * D):
        volumes, to_space = simplices(points, cells[rows])
        products = pulled_back(to_space, diffuse(part(diffusion, rows), to_space))
        terms = [products[:, a, b] for a, b in zip(*np.triu_indices(D), strict=True)]
        if CONVECTION:
            terms += list(pulled_back(to_space, part(convection, rows))[:, 0].T)
        if REACTION:
            terms.append(part(reaction, rows)[:, 0, 0])
        for k, term in enumerate(terms):
            factors[rows, k] = volumes * term


@heavy_kernel(grain=256)
def cell_matrices(
    count: int, points: Array, cells: Array, weights: Array, values: Array, along: Array,
    diffusion: Array, convection: Array, reaction: Array, out: Array,
    *, D: int, N: int, Q: int, SIZE: int, CONVECTION: int, REACTION: int, **_: int,
) -> None:  # fmt: skip
    for rows in batches(count, Q * D * N):
        volumes, to_space = simplices(points, cells[rows])
        gradients = to_space.transpose(0, 2, 1)[:, None] @ along  # (cells, Q, D, N)
        a = part(diffusion, rows)
        flux = a[..., None] * gradients if SIZE == 1 else a.reshape(*a.shape[:2], D, D) @ gradients
        flux = (weights[:, None, None] * flux).reshape(-1, Q * D, N)
        matrices = flux.transpose(0, 2, 1) @ gradients.reshape(-1, Q * D, N)
        rest = part(reaction, rows) * values
        if CONVECTION:
            rest = rest + (part(convection, rows)[..., None] * gradients).sum(axis=2)
        matrices += (weights[:, None] * rest).transpose(0, 2, 1) @ values
        out[rows] = volumes[:, None, None] * matrices


@heavy_kernel(grain=2048)
def apply_cells(
    count: int, factors: Array, reference: Array, places: Array, stored: Array, has_image: int,
    image: Array, is_symmetric: int, dofs: Array, x: Array, out: Array,
    *, N: int, K: int, STORED: int, V: int,
) -> None:  # fmt: skip
    for rows in batches(count, N * (K or N)):
        local = x[dofs[rows]]
        level = local[:, :1].copy()
        total = np.einsum("cj,cj->c", image[rows], local) if has_image else 0.0
        local[:, :V] -= level
        if STORED == _ALL:
            y = np.einsum("cj,cji->ci", local, stored[rows])
        else:
            products = (local @ reference[:, :, :N].reshape(N, K * N)).reshape(-1, K, N)
            y = np.einsum("ck,cki->ci", factors[rows], products)
        if STORED == _SOME:
            own = places[rows]
            y[own >= 0] += np.einsum("cj,cji->ci", local[own >= 0], stored[own[own >= 0]])
        is_slight: Any = True
        if V and has_image:
            y += level * image[rows]
            corner = expanded(rows, factors, reference, places, stored, STORED, 1)[:, 0, 0]
            is_slight = np.einsum("cj->c", np.abs(image[rows])) < _SLIGHT * corner
        if V and is_symmetric:
            y[:, 0] = np.where(is_slight, total - np.einsum("ci->c", y[:, 1:V]), y[:, 0])
        out[rows] = y


@heavy_kernel(grain=2048)
def add_magnitudes(
    count: int, factors: Array, reference: Array, places: Array, stored: Array, out: Array,
    *, N: int, K: int, STORED: int,
) -> None:  # fmt: skip
    for rows in batches(count, N * N):
        matrices = expanded(rows, factors, reference, places, stored, STORED, N)
        out[rows] = np.einsum("cji->ci", np.abs(matrices))


@kernel
def gather_nodes(
    count: int, size: int, sweep: Array, starts: Array, slots: Array, local: Array, is_free: Array,
    base: Array, out: Array, *, SUBTRACT: int,
) -> None:  # fmt: skip
    sums = gathered_sums(count, starts, slots, local)
    out[:count] = np.where(is_free[:count], base[:count] - sums if SUBTRACT else sums, 0.0)
