"""Choosing the cells' owners, with METIS.

Each rank gathers its cells into *parcels*, which are whole subtrees of about equal weight. Rank 0
partitions the graph of those. An edge weighs as much as the facets between two parcels, since both
sides will keep the cells along a cut. A thin cell's facet weighs more if it couples strongly,
because line smoothers end there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpu_afem.distributed.partition import Partition
from gpu_afem.distributed.trees import Trees
from gpu_afem.forms.conditioning import Conditioning, Metric
from gpu_afem.mesh.grid import Grid

_PARCELS = 1000  # a parcel has at most a rank's load over this
_THIN_PARCELS = {2: 12_500, 3: 30_000}  # the same with layers of thin cells, by dimension
_STRONG = 20  # a coupling of so many times a cell's weakest one starts to cost
_STRONGEST = 1000  # facets that one may count for
_IMBALANCE = 5  # per thousand


class _Graph(NamedTuple):
    """One rank's rows. A parcel is named by the global number of its first cell."""

    names: np.ndarray
    weights: np.ndarray
    ends: np.ndarray  # (2, edges): names
    costs: np.ndarray


class Deal(NamedTuple):
    """Both arrays have an entry for each cell of this rank's mesh."""

    owners: np.ndarray  # int32: the new ones; -1 for a cell that is not kept
    units: np.ndarray | None  # labels of the groups of cells that a layer takes whole


def deal(
    partition: Partition, grid: Grid, trees: Trees, weights: np.ndarray, conditioning: Conditioning
) -> Deal:
    """Give all ranks about equal `weights`. Among thin cells the layers are those of parcels, so
    that a rank keeps the lines that run along the ragged border of its part."""
    from scipy.sparse import coo_array

    ranks, is_own, own = partition.ranks, partition.is_own, partition.own_cells
    is_thin = any(ranks.gathered(conditioning.has_layers))
    count = ranks.size * (_THIN_PARCELS[grid.dimension] if is_thin else _PARCELS)
    limit = sum(ranks.gathered(float(weights[own].sum()))) / count
    firsts = trees.merged(np.where(is_own, weights, np.inf), limit)[1]
    firsts = np.searchsorted(own, firsts[is_own[firsts]])  # among the own cells
    sizes, names = np.diff(firsts, append=len(own)), partition.own_numbers[firsts]
    parcels = partition.kept_values(np.repeat(names, sizes), -1)

    beyond = grid.neighbours.take(own, axis=0) // grid.neighbours.shape[1]
    is_between = (beyond >= 0) & (parcels.take(beyond, mode="clip") != parcels[own, None])
    rows, sides = np.nonzero(is_between)
    cells, others = own[rows], beyond[rows, sides]
    costs = np.ones(len(cells))
    if conditioning.metric and conditioning.aspects is not None:
        thin = np.flatnonzero(conditioning.aspects[cells] > 1)
        costs[thin] = _couplings(grid, conditioning.metric, cells[thin], sides[thin])
    labels = np.cumsum(is_first := (np.diff(parcels, prepend=-1) != 0) | (parcels < 0)) - 1
    edges = coo_array((costs, (labels[cells], labels[others])), (labels[-1] + 1,) * 2)
    edges = edges.tocsr().tocoo()  # which adds up the facets of each pair
    ends = parcels[is_first][np.stack([edges.row, edges.col])]
    graph = _Graph(names, np.add.reduceat(weights[own], firsts), ends, edges.data)
    owners = partition.kept_values(np.repeat(ranks.through_first(graph, _parts), sizes), -1)
    return Deal(owners, labels if is_thin else None)


def _couplings(grid: Grid, metric: Metric, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The cost of cutting at these facets. In the metric, a cell couples across a facet as 1 over
    its height there, squared, and most weakly as 1 over its diameter, squared."""
    corners = grid.points[grid.cells[cells]] @ metric.maps[metric.choice[cells]]
    gradients = np.linalg.inv(edges := corners[:, 1:] - corners[:, :1])
    gradients = np.concatenate([gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    strengths = (gradients[np.arange(len(cells)), :, sides] ** 2).sum(axis=1)
    return np.clip(strengths * (edges**2).sum(axis=2).max(axis=1) / _STRONG, 1, _STRONGEST)


def _parts(graphs: list[_Graph]) -> list[np.ndarray]:
    """For each rank, the new owners of its parcels."""
    import pymetis
    from scipy.sparse import csr_array

    names, weights, ends, costs = (np.concatenate(a, axis=-1) for a in zip(*graphs, strict=True))
    count, order, index = len(graphs), np.argsort(names), pymetis.zero_copy_dtype()
    if len(names) < 8 * count:  # METIS fails on so few
        parts: Any = np.argsort(order) * count // len(names)
    else:
        rows, columns = order[np.searchsorted(names[order], ends)]
        graph: Any = csr_array((costs, (rows, columns)), (len(names),) * 2)
        graph += graph.T
        parts = pymetis.part_graph(
            count,
            pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index)),
            vweights=weights.astype(index),
            eweights=graph.data.astype(index),
            options=pymetis.Options(ufactor=_IMBALANCE, seed=0),
        ).vertex_part
    return np.split(np.array(parts, np.int32), np.cumsum([len(own.names) for own in graphs])[:-1])
