"""Moving the cells of a level to new owners.

Each rank gets a new mesh: the coarsest that has the cells it is to keep. The vectors follow cell by
cell. The multigrid's earlier levels stay where they are, and `handover.py` joins them to the later.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.distributed.parcels import Deal
from gpu_afem.distributed.partition import LAYERS, Families, Partition
from gpu_afem.distributed.ranks import Ranks
from gpu_afem.distributed.trees import Branches, Trees, grown
from gpu_afem.mesh.grid import Grid, Refinement
from gpu_afem.mesh.seams import nearest
from gpu_afem.spaces.space import Space


class _Cargo(NamedTuple):
    """The cells that one rank sends to another, with a row for each."""

    numbers: np.ndarray  # global
    owners: np.ndarray
    layers: np.ndarray


class Migration:
    """`grid` and `partition` are the new ones. By other rank, `sent` has cells of the old mesh, and
    `received` the same cells in that rank's new one. All ranks must call each method together."""

    def __init__(
        self, old: Partition, trees: Trees, corners: np.ndarray, deal: Deal, base: Grid,
        bisect: Callable[[Grid, np.ndarray], Refinement],
    ) -> None:  # fmt: skip
        """`corners` are the old cells' vertices, with one number for both sides of a contact."""
        self.old, self._base, ranks, owners = old, base, old.ranks, deal.owners
        numbers = np.empty(len(owners), np.int64)
        numbers[old.is_own] = old.own_numbers
        self.sent, outgoing = {}, {}
        for rank, cells, layers in _kept_by_each(corners, deal, old.is_own):
            cargo = _Cargo(numbers.take(cells), owners.take(cells), layers)
            self.sent[rank], outgoing[rank] = cells, (Branches.to(cells, trees), cargo)
        arrived = ranks.dealt(outgoing)
        with ranks.collective_errors():
            self.grid, starts, found = grown(base, [own[0] for own in arrived.values()], bisect)
        self.received, count = dict(zip(arrived, found, strict=True)), len(self.grid.cells)

        known = _Cargo(
            np.full(count, -1), np.full(count, -1, np.int32), np.full(count, LAYERS + 1, np.int8)
        )
        for rank, cells in self.received.items():
            for column, values in zip(known, arrived[rank][1], strict=True):
                column[cells] = values
        families = _families(ranks, known, starts)
        self.partition = Partition(families, np.arange(count + 1, dtype=np.int32))

    def rows(self, rows_of: Callable[[np.ndarray], np.ndarray]) -> Iterator[tuple[np.ndarray, ...]]:
        """From a function that gives the rows of old cells, yield new cells with their rows."""
        sent = {rank: rows_of(cells) for rank, cells in self.sent.items()}
        for rank, rows in self.old.ranks.dealt(sent).items():
            yield self.received[rank], rows

    def vector(self, old: Space, new: Space, v: Array) -> Array:
        """The same function on the kept cells of the new space."""
        source, target = old.backend.to_host(v), np.zeros(new.vector_size)
        for blocks in zip(old.blocks(source), new.blocks(target), strict=True):
            self._move_field(*blocks[0], *blocks[1])
        return new.backend.to_device(target)

    def _move_field(self, old: Space, source: np.ndarray, new: Space, target: np.ndarray) -> None:
        """Laws are evaluated beyond the kept cells too, so the field needs likely values there. A
        vertex takes the value at the nearest one of the base mesh, or of the kept cells."""
        source, target = source.reshape(-1, old.components), target.reshape(-1, old.components)
        is_known, width = np.zeros(len(target), bool), self.grid.cells.shape[1]
        for cells, rows in self.rows(lambda sent: source.take(old.cell_dofs[sent], axis=0)):
            dofs = new.cell_dofs.take(cells, axis=0)
            target[dofs], is_known[dofs[:, :width]] = rows, True

        outside = self.partition.outside_cells
        vertices, dofs = self.grid.cells[outside].ravel(), new.cell_dofs[outside, :width].ravel()
        dofs, first = np.unique(dofs, return_index=True)
        points, is_known = self.grid.points[vertices[first]], is_known[dofs]
        values = np.vstack([self._on_base(old, source), target[dofs[is_known]]])
        donors = nearest(points[~is_known], np.vstack([self._base.points, points[is_known]]))[1]
        target[dofs[~is_known]] = values[donors]

    def _on_base(self, space: Space, values: np.ndarray) -> np.ndarray:
        """A field at the vertices of the base mesh, which come first in every rank's mesh."""
        cells, count = space.grid.cells, len(self._base.points)
        rows, corners = np.nonzero((cells < count) & self.old.is_own[:, None])
        found = np.full((count, space.components), np.inf)
        found[cells[rows, corners]] = values[space.cell_dofs[rows, corners]]
        return self.old.ranks.least(found)


def _kept_by_each(
    corners: np.ndarray, deal: Deal, is_own: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each new owner: those of this rank's cells that it is to keep, and their layers."""
    (owners, units), count = deal, int(corners.max()) + 1

    def touching(vertices: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A mask of the cells whose unit has one of these vertices."""
        is_reached = np.zeros(count, bool)
        is_reached[vertices] = True
        touches = np.einsum("ci->c", is_reached.take(corners[cells]))
        return touches if units is None else np.isin(units[cells], units[cells][touches])

    labels = np.empty(count, np.int32)
    labels[corners] = owners[:, None]
    is_near = touching(corners[labels.take(corners) != owners[:, None]])
    for _ in range(LAYERS - 1):
        is_near = touching(corners[is_near])
    band = np.flatnonzero(is_near)  # the layers lie here, along the borders between the owners
    for rank in np.flatnonzero(np.bincount(owners + 1)[1:]).tolist():
        layers = np.where(owners == rank, np.int8(0), np.int8(LAYERS + 1))
        for layer in range(1, LAYERS + 1):
            is_reached = layers[band] < layer
            layers[band[touching(corners[band[is_reached]], band) & ~is_reached]] = layer
        if len(cells := np.flatnonzero(is_own & (layers <= LAYERS))):
            yield rank, cells, layers.take(cells)


def _families(ranks: Ranks, cells: _Cargo, base_starts: np.ndarray) -> Families:
    """From the facts about each cell of the new mesh."""
    numbers, owners, layers = cells
    own, ghosts = np.flatnonzero(layers == 0), np.flatnonzero((layers > 0) & (layers <= LAYERS))
    received = {k: ghosts[owners[ghosts] == k] for k in np.unique(owners[ghosts]).tolist()}
    asked, own_numbers = ranks.dealt({k: numbers[a] for k, a in received.items()}), numbers[own]
    sent = {rank: own[np.searchsorted(own_numbers, wanted)] for rank, wanted in asked.items()}
    firsts = np.flatnonzero(np.diff(own_numbers, prepend=-2) != 1)
    runs = own[firsts] + [[0], [1]] * np.diff(firsts, append=len(own))
    return Families(ranks, layers, base_starts, runs, own_numbers[firsts], sent, received)
