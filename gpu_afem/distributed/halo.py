"""The entries of a vector that a rank owns, and the copies that it has of its neighbours'."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.backend.host import host_work
from gpu_afem.distributed.partition import Partition
from gpu_afem.distributed.transport import Collective, Route
from gpu_afem.spaces.dof_map import DofMap


class Owners:
    """A dof belongs to the lowest rank that owns a cell with it. `sent` and `received` list, by
    other rank, the dofs of which one side has copies. All ranks must make this together."""

    @host_work
    def __init__(self, partition: Partition, dofs: np.ndarray, count: int) -> None:
        """`dofs` is a table with a row for each cell."""
        ranks, self.is_whole = partition.ranks, partition.families.is_whole
        self.is_own = is_own = np.ones(count, bool)
        sent, received = (
            {rank: dofs.take(cells, axis=0).ravel() for rank, cells in lists.items()}
            for lists in (partition.sent_cells, partition.received_cells)
        )
        # The cells that are sent to nobody touch no other rank's.
        for listed in (dofs.take(partition.outside_cells, axis=0), *received.values()):
            is_own[listed] = False
        for listed in sent.values():
            is_own[listed] = True
        for listed in (listed for rank, listed in received.items() if rank < ranks.rank):
            is_own[listed] = False

        places, is_sent = np.empty(count, np.int32), {}
        for rank, listed in sent.items():
            places[listed] = numbers = np.arange(len(listed), dtype=np.int32)
            is_sent[rank] = is_own.take(listed) & (places.take(listed) == numbers)
        is_received = {rank: np.empty(len(listed), bool) for rank, listed in received.items()}
        ranks.exchange(is_sent, is_received)
        self.sent = {rank: listed[is_sent[rank]] for rank, listed in sent.items()}
        self.received = {rank: listed[is_received[rank]] for rank, listed in received.items()}


class Halo:
    """The ghost exchange of a space."""

    def __init__(self, backend: Collective, owners: Owners, components: int) -> None:
        self.backend: Any = backend
        self.is_own = np.repeat(owners.is_own, components)  # (entries,), host
        self.own = backend.to_device(self.is_own)
        lists = owners.sent, owners.received
        self._route = None if owners.is_whole else Route(backend, *lists, components)

    def update(self, v: Array) -> None:
        """Overwrite the copies with their owners' values."""
        if self._route:
            self._route.carry(v, v)
        else:
            v *= self.own
            self.backend.add_across_ranks(v)

    def add(self, v: Array) -> None:
        """Give each entry and its copies the sum of their values, on a mesh that is dealt out."""
        assert self._route
        self._route.add_back(v)
        self._route.carry(v, v)

    def clear(self, v: Array) -> None:
        """Set the copies to zero again."""
        if self._route:
            for entries in self._route.received.values():
                v[entries] = 0.0
        else:
            v *= self.own


class Overlap:
    """The `Overlap` of `spaces/share.py`."""

    def __init__(self, partition: Partition) -> None:
        self._partition, self.gathered = partition, partition.ranks.gathered
        self.outside = partition.outside_cells

    @property
    def shared(self) -> np.ndarray:
        lists = *self._partition.sent_cells.values(), *self._partition.received_cells.values()
        return np.concatenate([self.outside[:0], *lists])

    def halo(self, dof_map: DofMap) -> Halo:
        owners = Owners(self._partition, dof_map.cell_dofs, dof_map.dof_count)
        backend = Collective(dof_map.backend, self._partition.ranks)
        return Halo(backend, owners, dof_map.components)
