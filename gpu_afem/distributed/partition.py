"""Which rank refines what.

When the cells are dealt out, each gets an owner, and its later descendants are its *family*. A rank
*keeps* its own families and two layers of others around them, refined just as their owners have
them. The rest of its mesh is only as fine as conformity and the *base mesh* ask, which all ranks
have. So each rank has an ordinary mesh of the whole domain, and needs no boundary conditions of its
own. This is the full domain partition of Mitchell (Electron. Trans. Numer. Anal. 6, 1997).

The kept cells are in the same order on every rank, and in a serial run. That order names a cell in
messages, and gives it a *global number*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.backend.vectors import ranges
from gpu_afem.distributed.ranks import Ranks
from gpu_afem.mesh.grid import Grid, Refinement, single_cut
from gpu_afem.mesh.simplex.descent import chained

LAYERS = 2  # the first serves the operator and the estimators, and the second the smoothers


class Runs(NamedTuple):
    """A rank's cells, in runs of consecutive global numbers."""

    places: np.ndarray  # they sort the runs of all ranks
    sizes: np.ndarray


@dataclass(frozen=True)
class Families:
    """The cells of a rank's mesh when they were dealt out."""

    ranks: Ranks
    layers: np.ndarray  # (families,) int8: 0 if this rank owns it, above `LAYERS` if not kept
    base_starts: np.ndarray  # (base cells + 1,): the first family in each
    runs: np.ndarray  # (2, runs): where own families with consecutive global numbers begin and end
    run_places: np.ndarray  # (runs,): the global number that each first one had then
    sent: dict[int, np.ndarray]  # by other rank: the families of this rank that it keeps
    received: dict[int, np.ndarray]  # by other rank: its families that are kept here
    is_whole: bool = False  # every rank has the whole mesh

    @classmethod
    def of_whole(cls, ranks: Ranks, count: int) -> Families:
        """Each rank owns a range of the cells."""
        ends = np.arange(ranks.size + 1) * count // ranks.size
        received = {k: np.arange(ends[k], ends[k + 1]) for k in range(ranks.size)}
        own, layers = received.pop(ranks.rank), np.ones(count, np.int8)
        layers[own], run = 0, ends[ranks.rank : ranks.rank + 2, None]
        sent = dict.fromkeys(received, own)
        return cls(ranks, layers, np.arange(count + 1), run, run[0], sent, received, True)

    @cached_property
    def outside(self) -> np.ndarray:
        """The families that this rank does not keep."""
        return np.flatnonzero(self.layers > LAYERS)


@dataclass(frozen=True)
class Partition:
    """The families on this rank's mesh of one level. All ranks must ask together for what depends
    on the others: the loads, and global numbers."""

    families: Families
    starts: np.ndarray  # (families + 1,): the first cell of each

    @property
    def ranks(self) -> Ranks:
        return self.families.ranks

    @property
    def base_starts(self) -> np.ndarray:
        """(base cells + 1,): the first cell in each."""
        return self.starts[self.families.base_starts]

    @cached_property
    def is_own(self) -> np.ndarray:
        firsts, ends = self.starts[self.families.runs]
        edges = np.concatenate([[0], np.column_stack([firsts, ends]).ravel(), self.starts[-1:]])
        return np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))

    @property
    def own_cells(self) -> np.ndarray:
        return np.flatnonzero(self.is_own)

    @cached_property
    def outside_cells(self) -> np.ndarray:
        """The cells that this rank does not keep."""
        return self.cells_of(self.families.outside)

    @cached_property
    def loads(self) -> np.ndarray:
        """(ranks,): how many cells each owns."""
        return np.array(self.ranks.gathered(np.count_nonzero(self.is_own)))

    @property
    def cell_count(self) -> int:
        """The number of cells of the whole mesh."""
        return int(self.loads.sum())

    @property
    def runs(self) -> Runs:
        sizes = np.diff(self.starts[self.families.runs], axis=0)[0].astype(np.int64)
        return Runs(self.families.run_places, sizes)

    @cached_property
    def run_firsts(self) -> np.ndarray:
        """The global number of the first cell of each run."""
        return self.ranks.through_first(self.runs, first_numbers)

    @property
    def own_numbers(self) -> np.ndarray:
        """The global numbers of the own cells."""
        return ranges(self.run_firsts, self.runs.sizes)

    def cells_of(self, families: np.ndarray) -> np.ndarray:
        firsts = self.starts.take(families)
        return ranges(firsts, self.starts.take(families + 1) - firsts)

    @cached_property
    def sent_cells(self) -> dict[int, np.ndarray]:
        return {rank: self.cells_of(own) for rank, own in self.families.sent.items()}

    @cached_property
    def received_cells(self) -> dict[int, np.ndarray]:
        return {rank: self.cells_of(own) for rank, own in self.families.received.items()}

    @host_work
    def kept_values(self, own: np.ndarray, rest: Any) -> np.ndarray:
        """From a value for each own cell to one for each cell. A kept cell gets that of its owner,
        and any other `rest`."""
        values = np.full(self.starts[-1], rest, own.dtype)
        values[self.is_own] = own
        received = {k: np.empty(len(cells), own.dtype) for k, cells in self.received_cells.items()}
        self.ranks.exchange({k: values.take(a) for k, a in self.sent_cells.items()}, received)
        for rank, cells in self.received_cells.items():
            values[cells] = received[rank]
        return values

    @host_work
    def refine(
        self, grid: Grid, marked: np.ndarray, rule: str,
        refine: Callable[[Grid, np.ndarray, str], Refinement],
    ) -> tuple[Refinement, Partition]:  # fmt: skip
        """The kept part of the serial refinement, for a mask of the kept cells. A closure may enter
        from outside, so neighbours compare their families, and the coarser one catches up."""
        ranks = self.ranks
        with ranks.collective_errors():
            refinement = refine(grid, marked, rule)
        while True:
            fine = replace(self, starts=refinement.child_starts.take(self.starts))
            if self.families.is_whole:
                return refinement, fine
            lagging = self._lagging(grid, refinement, fine)
            if not any(ranks.gathered(bool(lagging.any()))):
                return refinement, fine
            with ranks.collective_errors():
                if lagging.any():
                    more = refine(refinement.fine, lagging, single_cut(rule))
                    refinement = chained(grid, refinement, more)

    def _lagging(self, grid: Grid, refinement: Refinement, fine: Partition) -> np.ndarray:
        """A mask of the fine cells that another rank has cut. The cells' depths below the last
        level tell the cuts, as the lengths of intervals that fill the line one after the other."""
        families, shared, depths = self.families, {}, {}
        for rank in families.sent.keys() | families.received.keys():
            lists = (side[rank] for side in (families.sent, families.received) if rank in side)
            common = np.sort(np.concatenate(list(lists)))
            old, shared[rank] = self.cells_of(common), fine.cells_of(common)
            counts = refinement.child_starts[old + 1] - refinement.child_starts[old]
            before = np.repeat(grid.generations[old], counts)
            depths[rank] = (refinement.fine.generations[shared[rank]] - before).astype(np.uint8)
        lagging = np.zeros(len(refinement.fine.cells), bool)
        for rank, theirs in families.ranks.dealt(depths).items():
            if not np.array_equal(ours := depths[rank], theirs):
                ends, their_ends = (np.cumsum(0.5 ** a.astype(float)) for a in (ours, theirs))
                inside = np.searchsorted(ends, their_ends)
                lagging[shared[rank][inside[ends[inside] > their_ends]]] = True
        return lagging


def first_numbers(runs: list[Runs]) -> list[np.ndarray]:
    """From the runs of all ranks to the global numbers of their first cells."""
    places, sizes = map(np.concatenate, zip(*runs, strict=True))
    order, firsts = np.argsort(places, kind="stable"), np.empty_like(sizes)
    firsts[order] = sizes[order].cumsum() - sizes[order]
    return np.split(firsts, np.cumsum([len(own) for own, _ in runs])[:-1])
