"""What the systems share that are written as array code on batches of cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpu_afem.assembly.conditioning import Conditioning, conditioning
from gpu_afem.assembly.data import Cells, Data
from gpu_afem.assembly.operator import Operator
from gpu_afem.assembly.protocol import Part
from gpu_afem.assembly.rims import Rim, rims
from gpu_afem.assembly.sampling import sample
from gpu_afem.backend import Array, Backend
from gpu_afem.backend.vectors import dot, scalar, total
from gpu_afem.coefficients import Coefficient
from gpu_afem.mesh import Mesh
from gpu_afem.problem import Equation
from gpu_afem.spaces.space import MeshSpace


class CellwiseSystem:
    """A `DiscreteSystem` but for its operator. `degrees` are those of its flux and of any term."""

    backend: Backend
    symmetric = definite = True
    has_negative_term = is_saddle = False
    anchor: int | None = None

    def __init__(
        self, equation: Equation, space: MeshSpace, transfer: Any, degrees: tuple[int, int]
    ) -> None:
        self.equation, self.space, self.backend = equation, space, space.backend
        self.transfer, self.mesh, self.flux_degree = transfer, Mesh._of(space.mesh_grid), degrees[0]
        self.data = Data(equation, space, 2 * degrees[1])
        self.boundary = rims(equation, space, degrees[1])

    @property
    def stiffness(self) -> float:
        return self.data.diffusion.most

    @cached_property
    def conditioning(self) -> Conditioning:
        return conditioning(self)

    def part(self, which: Part) -> Any:
        return self

    def cell_stiffness(self) -> Array:
        return self.stiffness

    def start(self, u: Array) -> None:
        """Nothing, if no constant can be added to the solution."""

    def admits_constant(self, u: Array) -> bool:
        return True

    def balance(self, r: Array) -> None:
        """Nothing, if the matrix is regular."""

    def normalise(self, u: Array) -> None:
        """Nothing, if the solution is unique."""

    def state(self, u: Array) -> Any:
        """What the cells need of u to evaluate it."""
        return self.space.local(u)

    def strains(self, cells: Cells, state: Any) -> list[Array]:
        """The fields that the energy norm measures."""
        raise NotImplementedError

    def energies(self, cells: Cells, strains: list[Array]) -> Array:
        """(cells,): the squared energy norm of such fields."""
        raise NotImplementedError

    def distance(self, u: Array, exact: Sequence[Coefficient] = ()) -> float:
        """The energy norm of u, or of its difference from these strains."""
        data = Data(self.equation, self.space, self.data.degree + 2) if exact else self.data
        known = [sample(self.space, strain, data.rule, definite=False) for strain in exact]
        state, squares = self.state(u), self.backend.xp.empty(self.space.cell_count)
        for cells in data.batches(self.mesh.dimension**2):
            strains = self.strains(cells, state)
            for k, samples in enumerate(known):
                field = cells.field(samples)
                strains[k] = strains[k] - field.reshape(*strains[k].shape[:-2], *field.shape[1:])
            squares[cells.rows] = self.energies(cells, strains)
        return math.sqrt(abs(scalar(self.backend, total(self.backend, squares))))


class StoredSystem(CellwiseSystem, Operator):
    """One whose element matrices are stored. The last axis of those is the test function's."""

    def __init__(
        self, equation: Equation, space: MeshSpace, transfer: Any, degrees: tuple[int, int]
    ) -> None:
        CellwiseSystem.__init__(self, equation, space, transfer, degrees)
        free, self._fixed = np.ones(space.size, bool), []
        for rim in self.boundary:
            if rim.condition.fixed:
                nodes, values = self._fixed_values(rim)
                dofs, first = np.unique(space.dofs[rim.cells[:, None], nodes], return_index=True)
                free[dofs] = False
                values = values.reshape(-1).take(self.backend.to_device(first))
                self._fixed.append((self.backend.to_device(dofs), values))
        Operator.__init__(self, space, free)

    def impose(self, u: Array) -> None:
        for dofs, values in self._fixed:
            u[dofs] = values

    def measure(self, u: Array) -> tuple[float, float]:
        noise = scalar(self.backend, dot(self.backend, self._sums * u, u))
        rounding = math.ulp(1.0) * self.space.element.degree**2 * math.sqrt(noise)
        return self.distance(u) ** 2, rounding

    @cached_property
    def _sums(self) -> Array:
        return self.row_sums()

    def _fixed_values(self, rim: Rim) -> tuple[np.ndarray, Array]:
        """The local nodes that a condition fixes, and their coefficients (cells, nodes)."""
        raise NotImplementedError
