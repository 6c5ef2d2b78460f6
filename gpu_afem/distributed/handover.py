"""The multigrid across a migration.

The levels up to the migration stay on the ranks that built them. Their cycle is the coarse solver
of the later levels: each vertex's residual goes from its new owner to its old one, and the
correction comes back to all that keep the vertex now.
"""

from __future__ import annotations

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.distributed.halo import Halo, Owners
from gpu_afem.distributed.migration import Migration
from gpu_afem.distributed.transport import Collective, Route
from gpu_afem.mesh.grid import Grid
from gpu_afem.solvers.multigrid.lines import Cycle


class Handover:
    """The lists for the vertices. A vertex's old owner is the lowest rank that has sent it."""

    def __init__(self, backend: Collective, migration: Migration, old: Grid) -> None:
        new, self.backend = migration.grid, backend
        self.owners = Owners(migration.old, old.cells, len(old.points))
        is_own = Owners(migration.partition, new.cells, len(new.points)).is_own
        self.count = len(is_own)
        senders, places = np.full(self.count, -1, np.int32), np.empty(self.count, np.int64)
        for rank in sorted(migration.received, reverse=True):
            vertices = new.cells.take(migration.received[rank], axis=0).ravel()
            senders[vertices], places[vertices] = rank, np.arange(len(vertices))
        kept = {rank: np.flatnonzero(senders == rank) for rank in migration.received}
        asked = migration.old.ranks.dealt({k: (places[a], is_own[a]) for k, a in kept.items()})
        width, given = old.cells.shape[1], {}
        for rank, (wanted, _) in asked.items():
            given[rank] = old.cells[migration.sent[rank][wanted // width], wanted % width]
        owned = {rank: vertices[is_own[vertices]] for rank, vertices in kept.items()}
        self.down = owned, {rank: given[rank][chosen] for rank, (_, chosen) in asked.items()}
        self.up = given, kept

    def solver(self, cycle: Cycle, components: int) -> EarlierLevels:
        return EarlierLevels(self, cycle, components)


class EarlierLevels:
    """A `CoarseSolver` on the new mesh, from a cycle on the old one."""

    is_exact = False

    def __init__(self, lists: Handover, cycle: Cycle, components: int) -> None:
        backend, self._cycle, self.size = lists.backend, cycle, lists.count * components
        self._down, self._up = (Route(backend, a, b, components) for a, b in (lists.down, lists.up))
        self._halo = Halo(backend, lists.owners, components)

    def solve(self, residual: Array) -> Array:
        xp, size = self._halo.backend.xp, len(self._halo.own)
        self._down.carry(residual, r := xp.zeros(size))
        self._halo.update(r)
        self._cycle(r, z := xp.empty(size))
        self._up.carry(z, correction := xp.zeros(self.size))
        return correction
