"""Choosing the cells' owners.

Each rank gathers its cells into *parcels*, which are whole subtrees of about equal weight. Rank 0
partitions the graph of those with METIS. An edge weighs as much as the facets between two parcels,
since both sides will keep the cells along a cut. Layers of thin cells go to `planes.py` instead.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpu_afem.distributed.partition import Partition
from gpu_afem.distributed.planes import Extents, parts_by_planes
from gpu_afem.distributed.trees import Trees
from gpu_afem.forms.conditioning import Conditioning
from gpu_afem.mesh.grid import Grid

_PARCELS = 1000  # a parcel has at most a rank's load over this
_THIN_PARCELS = {2: 12_500, 3: 30_000}  # the same with layers of thin cells, by dimension
_IMBALANCE = 5  # per thousand


class Deal(NamedTuple):
    """Both arrays have an entry for each cell of this rank's mesh."""

    owners: np.ndarray  # int32: the new ones; -1 for a cell that is not kept
    units: np.ndarray | None  # labels of the groups of cells that a layer takes whole


class _Graph(NamedTuple):
    """One rank's rows. A parcel is named by the global number of its first cell."""

    weights: np.ndarray
    names: np.ndarray
    ends: np.ndarray  # (2, edges): names
    facets: np.ndarray  # (edges,)


def deal(
    partition: Partition, grid: Grid, trees: Trees, weights: np.ndarray, conditioning: Conditioning
) -> Deal:
    """Give all ranks about equal `weights`. Among thin cells the layers are those of parcels, so
    that a rank keeps the lines that run along the ragged border of its part."""
    ranks, is_own, own = partition.ranks, partition.is_own, partition.own_cells
    is_thin = any(ranks.gathered(conditioning.has_layers))
    count = ranks.size * (_THIN_PARCELS[grid.dimension] if is_thin else _PARCELS)
    limit = sum(ranks.gathered(float(weights[own].sum()))) / count
    firsts = trees.merged(np.where(is_own, weights, np.inf), limit)[1]
    firsts = np.searchsorted(own, firsts[is_own[firsts]])  # among the own cells
    sizes, weights = np.diff(firsts, append=len(own)), np.add.reduceat(weights[own], firsts)
    names = partition.own_numbers[firsts]
    by_cell = partition.kept_values(np.repeat(names, sizes), -1)
    is_first = (np.diff(by_cell, prepend=-1) != 0) | (by_cell < 0)
    labels = np.cumsum(is_first, dtype=np.int32) - 1
    parcels: Extents | _Graph
    if is_thin:
        parcels = Extents.of(grid, own, firsts, weights, conditioning.metric)
    else:
        ends, facets = _edges(grid, own, labels)
        parcels = _Graph(weights, names, by_cell[is_first][ends], facets)
    owners = np.repeat(ranks.through_first(parcels, _parts), sizes)
    return Deal(partition.kept_values(owners, -1), labels if is_thin else None)


def _edges(grid: Grid, cells: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (2, edges) of labels that meet at facets of these cells, and at how many."""
    from scipy.sparse import coo_array

    beyond = grid.neighbours.take(cells, axis=0) // grid.neighbours.shape[1]
    inner, outer = np.broadcast_arrays(labels[cells, None], labels.take(beyond, mode="clip"))
    is_between = (beyond >= 0) & (inner != outer)
    ends = inner[is_between], outer[is_between]
    edges = coo_array((np.ones_like(ends[0]), ends), (labels[-1] + 1,) * 2).tocsr().tocoo()
    return np.stack([edges.row, edges.col]), edges.data


def _parts(by_rank: list[Any]) -> list[np.ndarray]:
    """For each rank, the new owners of its parcels."""
    parcels = by_rank[0]._make(np.concatenate(a, axis=-1) for a in zip(*by_rank, strict=True))
    parts_of: Any = parts_by_planes if isinstance(parcels, Extents) else _parts_by_metis
    parts = np.array(parts_of(parcels, len(by_rank)), np.int32)
    return np.split(parts, np.cumsum([len(own.weights) for own in by_rank])[:-1])


def _parts_by_metis(graph: _Graph, count: int) -> Any:
    import pymetis
    from scipy.sparse import csr_array

    (weights, names, ends, facets), index = graph, pymetis.zero_copy_dtype()
    order = np.argsort(names)
    if len(names) < 8 * count:  # METIS fails on so few
        return np.argsort(order) * count // len(names)
    rows, columns = order[np.searchsorted(names[order], ends)]
    matrix = csr_array((facets, (rows, columns)), (len(names),) * 2)
    return pymetis.part_graph(
        count,
        pymetis.CSRAdjacency(matrix.indptr.astype(index), matrix.indices.astype(index)),
        vweights=weights.astype(index),
        eweights=matrix.data.astype(index),
        options=pymetis.Options(ufactor=_IMBALANCE, seed=0),
    ).vertex_part
