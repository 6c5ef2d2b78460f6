"""The discrete problem on quadrilaterals or hexahedra."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_afem.assembly.data import field_degrees
from gpu_afem.assembly.rims import Rim
from gpu_afem.assembly.scalar import ScalarSystem
from gpu_afem.backend import Array
from gpu_afem.problem import Equation
from gpu_afem.spaces.tensor import TensorSpace


class TensorSystem(ScalarSystem):
    space: TensorSpace

    def __init__(self, equation: Equation, space: TensorSpace, transfer: Any) -> None:
        # The gradient is a rational function on a cell that is not affine.
        p = space.element.degree
        degrees = field_degrees(equation, p, p + (not space.grid.is_affine))
        super().__init__(equation, space, transfer, degrees, space.vertex_count)
        del self.loads

    def _fixed_values(self, rim: Rim) -> tuple[np.ndarray, Array]:
        """g is interpolated; for a hanging node on the parent, whose node stands in its place."""
        space, element, to_device = self.space, self.space.element, self.backend.to_device
        axis, end = divmod(rim.side, 2)
        nodes = np.flatnonzero(element.indices[:, axis] == end * element.degree)
        points = np.delete(element.nodes[nodes], axis, axis=1).clip(0, 1)
        from_values = to_device(element.from_values[np.ix_(nodes, nodes)])
        hangs = space.hangs[space.kinds[rim.cells]][:, nodes]
        own = space.grid.cells[rim.cells]
        outer = np.where(hangs.any(axis=1)[:, None], space.grid.outer[rim.cells], own)
        mine, parents = (
            (from_values @ rim.sample(rim.condition.value, points, cells)[0][0]).T
            for cells in (own, outer)
        )
        return nodes, self.backend.xp.where(to_device(hangs), parents, mine)
