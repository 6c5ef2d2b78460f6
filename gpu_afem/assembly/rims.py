"""The boundary of a mesh of any shape, in batches with one condition and one side of the cells."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpu_afem.assembly.cells import assumed_degree
from gpu_afem.assembly.sampling import evaluate
from gpu_afem.backend import Array
from gpu_afem.coefficients import Field
from gpu_afem.conditions import Condition
from gpu_afem.problem import Equation
from gpu_afem.spaces.batch import Batch
from gpu_afem.spaces.space import MeshSpace


class Rim(Batch):
    """No cell comes twice in it. Its rule integrates the squares of terms of `degree`, or more."""

    def __init__(
        self, space: MeshSpace, condition: Condition, cells: np.ndarray, side: int, degree: int
    ) -> None:
        p, alpha = space.element.degree, condition.alpha
        robin = 0 if alpha is None else p + assumed_degree(alpha, 2)
        degree = max(degree, robin, assumed_degree(condition.value, p + 2))
        super().__init__(space, space.backend.to_device(cells), 2 * degree, side)
        self.condition, self.cells, self.side = condition, cells, side

    @cached_property
    def values(self) -> Array:
        """g (components, points, cells)."""
        return self.sample(self.condition.value)[0]

    @cached_property
    def alpha(self) -> tuple[Array, float, float]:
        """alpha (1, points, cells) of a Robin condition, and its extremes."""
        assert self.condition.alpha is not None
        return self.sample(self.condition.alpha)

    def sample(
        self, field: Field, points: np.ndarray | None = None, cells: np.ndarray | None = None
    ) -> tuple[Array, float, float]:
        """A field and its extremes; at other `points` of the side, or on other `cells`."""
        grid, shape = self.space.grid, self.points.shape
        cells = grid.cells[self.cells] if cells is None else cells
        corners = grid.points[cells[:, shape.sides[self.side]]].T
        x = shape.side.hats(self.points.rule.points if points is None else points)[0] @ corners
        # Rounding must not move a point off a straight side, where sqrt(1 - x) would be NaN.
        x = x.clip(corners.min(axis=1, keepdims=True), corners.max(axis=1, keepdims=True))
        backend = self.space.backend
        values, least, most = evaluate(backend, field, backend.to_device(x.reshape(len(x), -1)))
        return self.xp.ascontiguousarray(values.T).reshape(-1, *x.shape[1:]), least, most


def rims(equation: Equation, space: MeshSpace, degree: int) -> list[Rim]:
    grid = space.grid
    sides = grid.twins.shape[1]
    cells, side = np.divmod(grid.boundary_slots, sides)
    groups = equation.condition_at[grid.boundary_roots] * sides + side
    return [
        Rim(space, equation.conditions[k // sides], cells[groups == k], k % sides, degree)
        for k in np.flatnonzero(np.bincount(groups)).tolist()
    ]
