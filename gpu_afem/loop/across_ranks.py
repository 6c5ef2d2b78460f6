"""The layout of a run on several ranks.

While the mesh is small, every rank has all of it. The first mesh that is large enough becomes the
base mesh of `distributed/partition.py`, and its cells are dealt out. They are dealt out again when
the ranks' loads have drifted apart, or the layers around their parts have grown wide.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.distributed.halo import Overlap
from gpu_afem.distributed.handover import Handover
from gpu_afem.distributed.marks import OwnMarks
from gpu_afem.distributed.migration import Migration
from gpu_afem.distributed.parcels import deal
from gpu_afem.distributed.partition import Families, Partition
from gpu_afem.distributed.share import RankShare
from gpu_afem.distributed.transport import Collective
from gpu_afem.distributed.trees import Trees
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.loop import marking
from gpu_afem.loop.layout import Layout
from gpu_afem.loop.level import Level, Marks, State
from gpu_afem.loop.settings import Settings
from gpu_afem.mesh.grid import Grid, Refinement, single_cut
from gpu_afem.solvers.multigrid.convective import SMALL
from gpu_afem.solvers.multigrid.preconditioner import multigrid_class
from gpu_afem.spaces.share import Share
from gpu_afem.spaces.space import Space

BASE_CELLS = {2: 2000, 3: 4000}  # by dimension: a mesh is dealt out from this size on
_CHILDREN = 3  # about what a marked cell adds to the next level, with its closure
_GAIN = 0.08  # of a rank's cells: what dealing out must save the fullest rank, to repay its cost
_OVERHEAD = 8  # that cost on a tiny mesh, as so many times `BASE_CELLS`


class AcrossRanks(Layout):
    _partition: Partition  # of the current level

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        assert settings.ranks is not None
        self._ranks, self._collective = settings.ranks, Collective(settings.backend, settings.ranks)
        self._dimension = settings.method.form.dimension
        self._after_deal = 0.0, 1.0  # the `_excess` that was left

    def collective_errors(self) -> AbstractContextManager[None]:
        return self._ranks.collective_errors()

    def cell_count(self, space: Space) -> int:
        return self._partition.cell_count

    def share(self, level: Level, system: DiscreteSystem) -> Share:
        """The multigrid is extended by the first system of a level. On the first level it follows
        each one, since a nonlinear iteration changes them much there."""
        if level.is_first:
            self._multigrid: Any = multigrid_class(system)()
        elif isinstance(level.space.share, RankShare):
            return level.space.share
        if level.is_first or self._partition.families.is_whole:
            families = Families.of_whole(self._ranks, count := level.space.cell_count)
            self._partition, self._base = Partition(families, np.arange(count + 1)), system
        else:
            self._multigrid.confine(Overlap(self._partition))
        self._multigrid.add(system.part("definite").relaxed())
        self._conditioning = system.conditioning
        return RankShare(self._partition, self._multigrid.branch(), self._base)

    def mark(self, indicators: Estimate, forced: np.ndarray | None) -> Marks:
        backend, marker = self._settings.backend, self._settings.marker
        squares = indicators.squares()
        if self._partition.families.is_whole:  # small meshes have many ties, to break as usual
            self._collective.add_across_ranks(squares := squares.copy())
            marked = marker(squares, backend)
        elif isinstance(marker, marking.Doerfler):
            marked = marker._across_ranks(squares, self._collective)
        else:
            largest = max(self._ranks.gathered(backend.to_host(squares.max()).item()))
            marked = squares >= float(getattr(marker, "theta", 0)) ** 2 * largest
        marked = backend.to_host(marked) | (False if forced is None else forced)
        return OwnMarks(self._partition, marked[self._partition.is_own])

    def refinement(self, space: Space, marks: Marks, in_parts: bool) -> Refinement:
        marked = self._partition.kept_values(cast(OwnMarks, marks).mask(), False)
        refinement, self._partition = self._partition.refine(
            space.grid, marked, self._settings.refinement, self._refine
        )
        return refinement

    @host_work
    def rebalanced(self, level: Level, state: State, marks: Marks) -> tuple[Level, State, Marks]:
        """The cells move after they are marked, so that the loads of the next level are even."""
        if not isinstance(marks, OwnMarks):
            marks = OwnMarks.within(marks, self._partition)
        marked = self._partition.kept_values(marks.mask(), False)
        if not self._is_deal_due(marked):
            return level, state, marks
        migration = self._migration(level.space.grid, 1 + _CHILDREN * marked)
        self._partition, moved = migration.partition, np.zeros(len(migration.grid.cells), bool)
        for cells, rows in migration.rows(marked.take):
            moved[cells] = rows
        self._after_deal = self._excess(moved)
        with self.collective_errors():
            space = level.space.on(migration.grid)
        state = {name: migration.vector(level.space, space, v) for name, v in state.items()}
        handover = Handover(self._collective, migration, level.space.grid)
        self._multigrid.hand_over(handover, space.token)
        marks = OwnMarks(self._partition, moved[self._partition.is_own])
        return replace(level, space=space), state, marks

    def _is_deal_due(self, marked: np.ndarray) -> bool:
        """A deal leaves an excess that goes with the surface of a part."""
        least, base = BASE_CELLS[self._dimension], self._base
        if self._partition.families.is_whole:
            whole_up_to = SMALL[self._dimension] if base.is_saddle else 0  # a flow factorises those
            return len(marked) >= least and base.dofs > whole_up_to
        (excess, mean), (before, mean_before) = self._excess(marked), self._after_deal
        gain = excess - before * (mean / mean_before) ** (1 - 1 / self._dimension)
        return gain > _GAIN * (mean + base.space.cell_count + _OVERHEAD * least)

    def _excess(self, marked: np.ndarray) -> tuple[float, float]:
        """For the next level: how many more cells than the mean load the fullest rank will keep,
        and that mean."""
        partition = self._partition
        kept = len(marked) - len(partition.outside_cells) + _CHILDREN * np.count_nonzero(marked)
        growth = _CHILDREN * np.count_nonzero(marked & partition.is_own)
        kept, growth = np.transpose(self._ranks.gathered((kept, growth)))
        mean = float((partition.loads + growth).mean())
        return kept.max() - mean, mean

    def _migration(self, grid: Grid, weights: np.ndarray) -> Migration:
        partition, base, corners = self._partition, self._base.space.grid, grid.cells
        trees, rule = Trees.below(base, grid, partition.base_starts), self._settings.refinement
        if seams := self._settings.method.form.boundary.matched:
            gluing = seams.glue(grid)
            grid, corners = gluing.applied(grid), gluing.masters[corners]
        dealt = deal(partition, grid, trees, weights, self._conditioning)

        def bisect(coarse: Grid, marked: np.ndarray) -> Refinement:
            return self._refine(coarse, marked, single_cut(rule))

        return Migration(partition, trees, corners, dealt, base, bisect)
