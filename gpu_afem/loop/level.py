"""A level of a run, and the vectors that are carried from one level to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.distributed.marks import OwnMarks
from gpu_afem.estimators.correction import embedded
from gpu_afem.mesh.grid import Refinement
from gpu_afem.physics.method import Method
from gpu_afem.spaces.prolongation import Prolongation
from gpu_afem.spaces.space import Space

Marks = np.ndarray | OwnMarks
"""The cells that are to be refined: a bit for each, or under MPI for each of this rank's."""

State = dict[str, Array]
"""Vectors of a level's space by name: the solution "u", and any adjoint solutions or further modes.
It is empty before the first level is solved."""


@dataclass(frozen=True, eq=False)
class Level:
    method: Method  # with the degree
    space: Space  # with the mesh
    prolongation: Prolongation | None = None  # from the level before
    marks: tuple[Marks, ...] = ()  # of the refinements that led here

    @property
    def is_first(self) -> bool:
        return not self.marks

    def refined(self, marks: Marks, refinement: Refinement, state: State) -> tuple[Level, State]:
        """The level that these marks lead to, and the same functions in its space."""
        fine, transferred = self.space.on(refinement.fine), State()
        for name, vector in state.items():
            prolongation, transferred[name] = fine.prolong(self.space, refinement, vector)
        return Level(self.method, fine, prolongation, (*self.marks, marks)), transferred

    def raised(self, state: State) -> tuple[Level, State]:
        """The level of one degree more, and the same functions in its space. The prolongation is
        that of the lowest degree, so it still holds."""
        method = self.method.raised()
        space = method.space(self.space.mesh_grid, self.space.backend)
        state = {name: embedded(space, self.space, vector) for name, vector in state.items()}
        return replace(self, method=method, space=space), state
