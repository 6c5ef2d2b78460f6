"""Where the cells of a run lie. Here all are on one process; `across_ranks.py` deals them out."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from gpu_afem.backend.host import host_work
from gpu_afem.errors import InputError
from gpu_afem.estimators.estimate import Estimate
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.loop.level import Level, Marks, State
from gpu_afem.loop.settings import Settings
from gpu_afem.mesh.grid import Grid, Refinement
from gpu_afem.mesh.matching import refine_matched
from gpu_afem.spaces.share import WHOLE, Share
from gpu_afem.spaces.space import Space


class Layout:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def collective_errors(self) -> AbstractContextManager[None]:
        """A context for work that may fail on some ranks only. Its errors are raised on all."""
        return nullcontext()

    def share(self, level: Level, system: DiscreteSystem) -> Share:
        """This process's share of a level, for a system that was assembled on it."""
        return WHOLE

    def cell_count(self, space: Space) -> int:
        """The number of cells of the whole mesh."""
        return space.cell_count

    def mark(self, indicators: Estimate, forced: np.ndarray | None) -> Marks:
        """A bit for each cell of the whole mesh."""
        backend, marker = self._settings.backend, self._settings.marker
        marked = marker(squares := indicators.squares_for(marker, backend), backend)
        is_mask = isinstance(marked, backend.xp.ndarray) and marked.dtype == bool
        if not is_mask or marked.shape != squares.shape:
            raise InputError(f"a marker must give a boolean backend array of shape {squares.shape}")
        return np.packbits(backend.to_host(marked) | (False if forced is None else forced))

    @host_work
    def refinement(self, space: Space, marks: Marks, in_parts: bool) -> Refinement:
        assert isinstance(marks, np.ndarray)
        marked = np.unpackbits(marks, count=space.cell_count).view(bool)
        return self._refine(space.mesh_grid, marked, self._settings.refinement, in_parts)

    def _refine(
        self, grid: Grid, marked: np.ndarray, rule: str, in_parts: bool = False
    ) -> Refinement:
        if seams := self._settings.method.form.boundary.matched:
            return refine_matched(grid, seams, marked, rule, in_parts)
        return grid.refine(marked, rule, in_parts)

    def rebalanced(self, level: Level, state: State, marks: Marks) -> tuple[Level, State, Marks]:
        """The same three, dealt out anew if that pays on the next levels."""
        return level, state, marks
