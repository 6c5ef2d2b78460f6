"""Prolongation for the elements other than Lagrange's on simplices."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.mesh.refinement import Refinement
from gpu_afem.mesh.rules import descendant
from gpu_afem.spaces.facets import FacetSpace, first_places
from gpu_afem.spaces.hdiv import HdivElement, HdivSpace
from gpu_afem.spaces.reference import code_count, order_code, orders
from gpu_afem.spaces.space import MeshSpace
from gpu_afem.spaces.tensor import TensorSpace
from gpu_afem.spaces.transfer import Descent, descents, fill_nodes, prolong_nodes


class Inheritance(NamedTuple):
    """How the lowest degree of a space comes from that of the coarse one. All is on the host."""

    coarse: object  # the coarse space's token
    changed: np.ndarray  # the new cells
    fresh: np.ndarray  # their unknowns
    sources: np.ndarray  # (fresh, width) int32: each is a sum over these coarse ones
    weights: np.ndarray
    kept: np.ndarray  # (unknowns,) int32: for any other, its coarse number


def prolong_facets(coarse: FacetSpace, fine: FacetSpace, refinement: Refinement, u: Array) -> Array:
    """The spaces are not nested. A facet takes the value from the first of its cells."""
    d, element = fine.grid.dimension, fine.element
    parents, kinds, present = descents(coarse.grid, refinement)
    middles = (1 - np.eye(d + 1)) / d
    matrices = [element.tables(middles @ descendant(d, *way)[:, 1:])[0][0] for way in present]
    out = fine.backend.xp.empty(fine.size)
    fill_nodes(fine, 0, parents, kinds, np.array(matrices), coarse.device.dofs, u, out)
    return out


def prolong_hdiv(
    coarse: HdivSpace, fine: HdivSpace, refinement: Refinement, u: Array
) -> tuple[Inheritance, Array]:
    width, out = fine.grid.dimension + 1, fine.backend.xp.empty(fine.size)
    parents, kinds, present = descents(coarse.mesh_grid, refinement)
    count = code_count(width)
    codes = kinds * count + order_code(coarse.mesh_grid.cells)[parents]
    codes = codes * count + order_code(fine.mesh_grid.cells)
    occurs = np.bincount(codes) > 0
    kinds = (np.cumsum(occurs, dtype=np.int32) - 1)[codes]
    matrices = np.array(
        [
            _embedding(fine.element, present[code // count**2], code // count % count, code % count)
            for code in np.flatnonzero(occurs).tolist()
        ]
    )
    fill_nodes(fine, 0, parents, kinds, matrices, coarse.device.dofs, u, out)

    changed, fresh, kept = _compare(coarse, fine, refinement, parents, width, fine.facet_count)
    cells, sides = (a[fresh] for a in first_places(fine, fine.facet_count))
    rows = coarse.dofs[parents[cells], :width], matrices[kinds[cells], sides, :width]
    return Inheritance(coarse.token, changed, fresh, *rows, kept), out


def prolong_tensor(
    coarse: TensorSpace, fine: TensorSpace, refinement: Refinement, u: Array
) -> tuple[Inheritance, Array]:
    element, width = fine.element, fine.grid.cells.shape[1]
    sizes, owners = np.diff(refinement.child_starts), fine.owners()
    parents = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    kinds = np.where(sizes[parents] > 1, fine.grid.children, width).astype(np.int32)
    out = _from_cells(coarse, fine, owners, parents, kinds, element.embeddings, u)

    changed, fresh, kept = _compare(coarse, fine, refinement, parents, width, fine.vertex_count)
    cells, corners = np.divmod(owners[fresh], element.size)
    lowest = element.embeddings[:, None, :width, :width] @ coarse.constraints[:, :width, :width]
    rows = (
        coarse.dofs[parents[cells], :width],
        lowest[kinds[cells], coarse.kinds[parents[cells]], corners],
    )
    return Inheritance(coarse.token, changed, fresh, *rows, kept), out


def raise_tensor(lower: TensorSpace, higher: TensorSpace, u: Array) -> Array:
    """The coefficients in `higher` of a function of a lower degree on the same mesh."""
    matrix = higher.element.from_values @ lower.element.tables(higher.element.nodes)[0][0]
    corners, cells = lower.grid.cells.shape[1], np.arange(lower.cell_count, dtype=np.int32)
    matrix[corners:, :corners] = 0  # hats stay exactly multilinear
    return _from_cells(lower, higher, higher.owners(), cells, 0 * cells, matrix[None], u)


def _from_cells(
    old: TensorSpace, new: TensorSpace, owners: np.ndarray, parents: np.ndarray, kinds: np.ndarray,
    matrices: np.ndarray, u: Array,
) -> Array:  # fmt: skip
    """Each unknown is taken from a cell where it does not hang, and from its parent's own basis."""
    backend, places = new.backend, np.arange(max(new.size + 1, old.dofs.size), dtype=np.int32)
    tables = places[: new.size + 1], owners, parents, kinds, matrices
    own, out = places[: old.dofs.size].reshape(old.dofs.shape), backend.xp.empty(new.size)
    backend.run(
        prolong_nodes, new.size, 0, *map(backend.to_device, (*tables, own)),
        old.local(u).reshape(-1), out, N=new.element.size, C=old.element.size,
    )  # fmt: skip
    return out


def _compare(
    coarse: MeshSpace, fine: MeshSpace, refinement: Refinement, parents: np.ndarray, width: int,
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """`changed`, `fresh` and `kept`, for the `size` unknowns in the first columns of the tables."""
    is_changed = (np.diff(refinement.child_starts) > 1)[parents]
    changed, same = np.flatnonzero(is_changed), np.flatnonzero(~is_changed)
    is_fresh, kept = np.zeros(size, bool), np.zeros(size, np.int32)
    is_fresh[fine.dofs.take(changed, axis=0)[:, :width]] = True
    kept[fine.dofs.take(same, axis=0)[:, :width]] = coarse.dofs.take(parents[same], axis=0)[
        :, :width
    ]
    return changed, np.flatnonzero(is_fresh), kept


@functools.lru_cache(maxsize=1024)
def _embedding(element: HdivElement, descent: Descent, coarse: int, fine: int) -> np.ndarray:
    """For the cells' order codes."""
    if not descent[1]:
        return np.eye(element.size)
    order = _orders(element.dimension + 1)
    corners = descendant(element.dimension, *descent)[order[fine]][:, order[coarse]]
    return element.embedding(corners[:, 1:])


_orders = functools.cache(orders)
