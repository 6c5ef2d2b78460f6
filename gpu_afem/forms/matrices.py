"""A bilinear form as element matrices. No global matrix is formed on the default path.

On affine cells with constant coefficients, an element matrix is Σ_k factor_k · reference_k with a
few reference matrices, and only the factors are kept: K of them for each pair of components.
Otherwise whole matrices are stored. Curved cells, turned nodes and Robin terms need them in any
case. Each kind of hanging nodes has its reference matrices. All matrices lie column by column.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.backend.host import host_work
from gpu_afem.backend.kernel import LANES, SHARED_NUMBERS, team_for
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.expression import GRADIENT, VALUE, Symbol
from gpu_afem.forms.facet_terms import add_to_cells
from gpu_afem.forms.form import Terms
from gpu_afem.forms.pointwise import HostCells, coefficient_names
from gpu_afem.forms.sampling import Varies
from gpu_afem.spaces.element import Element

NONE, SOME, ALL = range(3)  # which cells have a stored matrix, as in matrices.cuh


@dataclass(frozen=True)
class FacetMatrices:
    """Terms on boundary facets, to be added to the matrices of their cells."""

    cells: np.ndarray  # (facets,), host
    nodes: Array  # (facets, n) int32: local nodes
    values: Array  # (components, facets, n, n)


@dataclass(frozen=True)
class Constant:
    """The element matrices times the function 1, more accurate than their rounded entries give it.

    Diffusion maps constants to 0, but its rounded matrix does not. On thin cells, at high contrast
    or with a weak reaction, that error acts as a source which can outweigh the true one. So a
    product is taken as M (x − x₀ 1) + x₀ M 1. For a symmetric M, its first entry is then what
    makes the first entries add up to x·M 1, unless M 1 is so large that this would cost digits.
    """

    unity_size: int = 0  # how many leading basis functions add up to 1; 0 turns the correction off
    image: Array = None  # (cells, N): M 1, from the reaction and Robin terms; None for zero
    is_symmetric: bool = False


class ModeTables(NamedTuple):
    """The scalars and vectors of the basis in orthonormal polynomials, padded to whole lanes."""

    by_mode: Array  # (kinds, modes, D+1, N)
    by_node: Array  # (kinds, modes / LANES, D+1, N, LANES)

    @classmethod
    def of(cls, backend: Backend, modes: Array) -> ModeTables:
        kinds, count, width, n = modes.shape
        by_mode = backend.xp.zeros((kinds, count + -count % LANES, width, n + -n % LANES))
        by_mode[:, :count, :, :n] = modes
        by_node = by_mode.reshape(kinds, -1, LANES, *by_mode.shape[2:])[..., :n].transpose(
            0, 1, 3, 4, 2
        )
        return cls(by_mode, backend.xp.ascontiguousarray(by_node))


@dataclass(frozen=True)
class ElementMatrices:
    """The element matrices of all cells, for N basis functions and M coupled components."""

    factors: Array  # (cells, K, M trial, M test)
    reference: Array  # (kinds, N columns, K, N rows and zeros up to a multiple of LANES)
    places: Array  # (cells, 2) int32, if SOME: the cell's place in `stored` or -1, and its kind
    stored: Array  # (no, some or all cells, N M columns, N M rows)
    storage: int
    pairs: int = 0  # the K pairs that the factors belong to; see matrices.cu
    modes: ModeTables | None = None  # if M > 1
    constant: Constant = Constant()

    @classmethod
    def of(cls, backend: Backend, stored: Array, components: int = 1) -> ElementMatrices:
        """Element matrices that store the whole matrix of each cell."""
        xp, count, size = backend.xp, len(stored), stored.shape[1] // components
        factors, places = xp.empty((count, 0, components, components)), xp.empty(0, dtype=np.int32)
        return cls(factors, xp.empty((1, size, 0, size)), places, stored, ALL)

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The arrays from which a kernel builds an `ElementMatrix`."""
        return self.factors, self.reference, self.places, self.stored

    @property
    def constants(self) -> dict[str, int]:
        _, count, components, _ = self.factors.shape
        return {"N": self.reference.shape[1], "M": components, "K": count, "STORED": self.storage}

    @property
    def team(self) -> int:
        """The threads for a product with one matrix. A small one needs no team, and the modes of a
        very large one do not fit in a team's memory."""
        size = self.reference.shape[1] * (components := self.factors.shape[2])
        modes = math.prod(self.modes.by_mode.shape[1:3]) * components if self.modes else 0
        return team_for(size) if 30 < size <= SHARED_NUMBERS - modes else 1

    def leading(self, backend: Backend, size: int, cells: Array = None) -> ElementMatrices:
        """The matrices of the first basis functions alone, on these cells or on all."""
        xp, (kinds, nodes, count, _) = backend.xp, self.reference.shape
        if size == nodes and cells is None:
            return self
        reference = xp.zeros((kinds, size, count, size + -size % LANES))
        if count:
            reference[..., :size] = self.reference[:, :size, :, :size]
        entries = size * self.factors.shape[2]
        by_cell = {"factors": self.factors, "stored": self.stored[:, :entries, :entries]}
        by_cell["places"] = self.places
        for name in ("factors", ("factors", "places", "stored")[self.storage]):
            by_cell[name] = (
                by_cell[name] if cells is None else getattr(self, name).take(cells, axis=0)
            )
        by_cell["stored"] = xp.ascontiguousarray(by_cell["stored"][:, :entries, :entries])
        modes = self.modes and ModeTables.of(backend, self.modes.by_mode[..., :size])
        return replace(self, reference=reference, modes=modes, constant=Constant(), **by_cell)


def element_matrices(
    data: CellData, terms: Terms, extras: Sequence[FacetMatrices] = ()
) -> ElementMatrices:
    """The element matrices of the terms of a bilinear form, in the basis of the space's dofs."""
    space, backend = data.space, data.space.backend
    m, owners = space.components, None
    is_pointwise = any(data[name].varies == Varies.BY_POINT for name in coefficient_names(terms))
    if is_pointwise or not space.grid.is_affine:
        matrices = ElementMatrices.of(backend, whole_matrices(data, terms), m)
    else:
        with host_work:
            is_stored = np.zeros(space.cell_count * bool(extras or _has_whole_matrices(data)), bool)
            if data.curved:
                is_stored |= space.grid.patches >= 0
            for cells in [extra.cells for extra in extras] + (
                [space.turned.cells] if space.turned else []
            ):
                is_stored[cells] = True
            owners = np.flatnonzero(is_stored).astype(np.int32)
        matrices = _factored(data, terms, owners)
    add_facet_matrices(backend, matrices, extras, owners)
    if (cell_map := space.cell_map) is not None:
        cell_map.constrain(backend, matrices.stored, owners)
    return matrices


def _has_whole_matrices(data: CellData) -> bool:
    """Whether the factors cannot describe some cells: curved ones, or those with turned nodes."""
    return bool(data.curved or data.space.turned)


def add_facet_matrices(
    backend: Backend,
    matrices: ElementMatrices,
    extras: Sequence[FacetMatrices],
    owners: np.ndarray | None = None,
) -> None:
    """Add facet terms to the stored matrices, which belong to the cells `owners`, or to all."""
    for extra in extras:
        places = extra.cells if owners is None else np.searchsorted(owners, extra.cells)
        rows = backend.to_device(places.astype(np.int32))
        add_to_cells(backend, matrices.stored, rows, extra.nodes, extra.values)


def whole_matrices(data: CellData, terms: Terms, chosen: Array = None) -> Array:
    """The matrices of the `chosen` cells, or of all."""
    space, size = data.space, data.element.size * data.space.components
    cells = space.device.cells if chosen is None else chosen
    uses = [any(term.containing(name) for term in terms) for name in (VALUE, GRADIENT)]
    data.run(
        cell_matrices, terms, None, cells, out := space.backend.xp.empty((len(cells), size, size)),
        count=len(cells), CHOSEN=chosen is not None, TEAM=team_for(size**2 / 10) if size > 6 else 1,
        TRIALS=uses[0] + uses[1] * (2 ** (space.grid.dimension + 1) - 2),
    )  # fmt: skip
    return out


def _factored(data: CellData, terms: Terms, owners: np.ndarray) -> ElementMatrices:
    """Element matrices as factors. The cells `owners` also get stored matrices: zeros, to which
    facet terms are added, or else their whole matrices, with zeros for their factors."""
    space, backend, xp = data.space, data.space.backend, data.space.backend.xp
    count, m, n, hanging = space.cell_count, space.components, data.element.size, space.hanging
    pairs, is_folded = _pairs(terms, m)
    reference, modes = _reference_matrices(backend, data.element, pairs, is_folded, m > 1)
    factors = xp.empty((count, reference.shape[2], m, m))
    data.straight().run(cell_factors, terms, None, factors, PAIRS=pairs, K=reference.shape[2])
    storage = SOME if len(owners) or hanging is not None else NONE
    places = xp.zeros((count * storage, 2), dtype=np.int32)
    chosen = backend.to_device(owners)
    if storage:
        places[:, 0] = -1
        places[:, 0][chosen] = xp.arange(0, len(owners), dtype=np.int32)
    if hanging is not None:
        places[:, 1] = backend.to_device(hanging.kinds)
        constraints = backend.to_device(hanging.matrices)[:, None]
        plain = reference[..., :n].transpose(0, 2, 1, 3)
        reference = xp.zeros((len(constraints), *reference.shape[1:]))
        by_kind = constraints.transpose(0, 1, 3, 2) @ plain @ constraints
        reference[..., :n] = by_kind.transpose(0, 2, 1, 3)
        modes = modes and ModeTables.of(backend, modes.by_mode[..., :n] @ constraints)
    if _has_whole_matrices(data):
        factors[chosen] = 0.0
        stored = whole_matrices(data, terms, chosen)
    else:
        stored = xp.zeros((len(owners), n * m, n * m))
    return ElementMatrices(factors, reference, places, stored, storage, pairs, modes)


@functools.lru_cache(maxsize=1024)
def _pairs(terms: Terms, components: int) -> tuple[int, bool]:
    """The coupled pairs of trial and test function entries, as bits; and whether the gradients'
    pairs are folded onto one triangle, because they are symmetric."""
    width = len(terms) // components
    is_coupled = np.zeros((width, width), bool)
    for k, term in enumerate(terms):
        test = slice(1, None) if k % width else slice(1)
        is_coupled[:1, test] |= bool(term.containing(VALUE))
        is_coupled[1:, test] |= bool(term.containing(GRADIENT))
    is_folded = components == 1 and all(
        terms[1 + x].derivative(Symbol(GRADIENT, y)) == terms[1 + y].derivative(Symbol(GRADIENT, x))
        for x, y in itertools.combinations(range(width - 1), 2)
    )
    if is_folded:
        is_coupled[1:, 1:] = np.triu(is_coupled[1:, 1:])
    return sum(1 << k for k in np.flatnonzero(is_coupled).tolist()), is_folded


@functools.cache
def _reference_matrices(
    backend: Backend, element: Element, pairs: int, is_folded: bool, with_modes: bool
) -> tuple[Array, ModeTables | None]:
    """`ElementMatrices.reference` and `modes`, for one kind of cell."""
    width, rule = element.dimension + 1, element.reference.rule(2 * element.degree)
    values, derivatives = element.tables(rule.points)
    table, matrices = np.concatenate([values[:, None], derivatives], axis=1), []
    listed = [divmod(k, width) for k in range(width * width) if pairs >> k & 1]
    for a, b in listed:
        matrix = (rule.weights[:, None] * table[:, a]).T @ table[:, b]
        matrices.append(matrix + matrix.T if is_folded and 0 < a < b else matrix)
    padding = ((0, 0), (0, 0), (0, -element.size % LANES))
    reference = backend.to_device(np.pad(np.stack(matrices, axis=1), padding)[None])
    if not with_modes:
        return reference, None
    degree = element.degrees(is_affine=True)[all(a and b for a, b in listed)]
    modes = np.tensordot(element.reference.projector(degree, rule), table, axes=1)
    return reference, ModeTables.of(backend, backend.to_device(modes[None]))


def expanded(rows: Any, matrices: Sequence[np.ndarray], storage: int, nodes: int) -> np.ndarray:
    """Some cells' matrices (cells, columns, rows) for their first nodes, for array forms.
    `matrices` is `ElementMatrices.arguments`."""
    factors, reference, places, stored = matrices
    size = nodes * factors.shape[2]
    if storage == ALL:
        return stored[rows, :size, :size]
    factors, reference = factors[rows], reference[:, :nodes, :, :nodes]
    blocks = np.tensordot(factors, reference[0], axes=(1, 1))
    stored_at, kinds = places[rows].T if storage == SOME else np.zeros((2, 0), int)
    for kind in np.unique(kinds[kinds > 0]):
        blocks[kinds == kind] = np.tensordot(factors[kinds == kind], reference[kind], axes=(1, 1))
    result = blocks.transpose(0, 3, 1, 4, 2).reshape(-1, size, size)
    result[np.flatnonzero(stored_at >= 0)] += stored[stored_at[stored_at >= 0], :size, :size]
    return result


def _linearised(cells: HostCells) -> np.ndarray:
    """(M trial, D+1, M test, cells, Q, D+1): the form for each unit trial function, weighted."""
    m, width = cells.layout.M, cells.layout.D + 1
    by_trial = [
        cells.pulled_back(cells.evaluate(unit.reshape(m, width))) for unit in np.eye(m * width)
    ]
    return np.reshape(by_trial, (m, width, *by_trial[0].shape))


@kernel
def cell_factors(count: int, cells: HostCells, factors: Array, *, PAIRS: int, K: int) -> None:
    width = cells.layout.D + 1
    chosen = [k for k in range(width * width) if PAIRS >> k & 1]
    cells.layout, cells.weights = cells.layout._replace(Q=1), np.ones(1)
    for rows in cells.batches(len(cells.outputs) ** 2):
        blocks = _linearised(cells)[..., 0, :].transpose(3, 1, 4, 0, 2)
        factors[rows] = blocks.reshape(len(blocks), -1, *blocks.shape[3:])[:, chosen]


@heavy_kernel(grain=256)
def cell_matrices(
    count: int, cells: HostCells, chosen: Array, out: Array, *, CHOSEN: int, TRIALS: int
) -> None:
    n, m, table = cells.layout.N, cells.layout.M, cells.table
    for rows in cells.batches(
        len(cells.outputs) * m * (n + cells.layout.D), chosen if CHOSEN else None
    ):
        tested = _linearised(cells).transpose(3, 0, 2, 4, 1, 5) @ table
        blocks = table.reshape(-1, n).T @ tested.reshape(-1, m, m, table.size // n, n)
        out[rows] = blocks.transpose(0, 3, 1, 4, 2).reshape(-1, n * m, n * m)
