"""−div(A∇u) + b·∇u + cu = f − div F, cell by cell, for any scalar element."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.assembly.cellwise import StoredSystem
from gpu_afem.assembly.data import Cells
from gpu_afem.assembly.matrices import Constant, ElementMatrices
from gpu_afem.assembly.protocol import Part
from gpu_afem.assembly.rims import Rim
from gpu_afem.assembly.sampling import Samples, Varies
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import total
from gpu_afem.problem import Equation
from gpu_afem.spaces.batch import inner, times
from gpu_afem.spaces.space import MeshSpace


class Fields(NamedTuple):
    """Of a discrete solution, with a first axis for its components."""

    value: Array
    gradient: Array
    flux: Array  # A∇u − F


class ScalarSystem(StoredSystem):
    """The first `constants` coefficients of the function 1 are 1, and the others 0."""

    def __init__(
        self, equation: Equation, space: MeshSpace, transfer: Any, degrees: tuple[int, int],
        constants: int,
    ) -> None:  # fmt: skip
        super().__init__(equation, space, transfer, degrees)
        self._constants = constants
        bounds = [(self.data.reaction.least, self.data.reaction.most)]
        bounds += [rim.alpha[1:] for rim in self.boundary if rim.condition.alpha is not None]
        self.symmetric = equation.convection is None
        self.has_negative_term = min(least for least, _ in bounds) < 0
        self.definite = self.symmetric and not self.has_negative_term
        self.anchor = 0 if self.dofs == space.size and not np.any(bounds) else None
        self.matrices, self.loads = self._assemble()
        self.load = self.gather(self.loads)
        if self.anchor is not None:  # what quadrature leaves of the data's mean comes off f
            self.load -= self._means() * total(self.backend, self.load[:constants])

    def part(self, which: Part) -> ScalarSystem:
        drops_reaction = which == "diffusion" and self.dofs < self.space.size
        if self.definite and not (drops_reaction and self.data.reaction.varies):
            return self
        other, xp = copy.copy(self), self.backend.xp
        other.symmetric, other.definite = True, which != "symmetric"
        if which == "symmetric":
            other.matrices = self.matrices.symmetrised(self.backend)
            return other
        other.data = data = copy.copy(self.data)
        data.convection = data.source = data.flux = absent = Samples(None, Varies.ABSENT)
        positive = Samples(xp.abs(data.reaction.values), data.reaction.varies)
        data.reaction = absent if drops_reaction else positive
        other.matrices = other._assemble(xp.abs)[0]
        return other

    def start(self, u: Array) -> None:
        if self.anchor is None and not self.has_negative_term:
            self.fill_with_constant(u, self._constants)

    def admits_constant(self, u: Array) -> bool:
        return self.fits_constant(u, self._constants)

    def cell_stiffness(self) -> Array:
        return self.data.largest(self.data.diffusion)

    def balance(self, r: Array) -> None:
        if self.anchor is not None:
            r[: self._constants] -= total(self.backend, r[: self._constants]) / self._constants

    def normalise(self, u: Array) -> None:
        if self.anchor is None:
            return
        state, sums = self.state(u), self.backend.xp.empty((2, self.space.cell_count))
        for cells in self.data.batches(self.mesh.dimension):
            sums[0, cells.rows] = cells.integral(self.fields(cells, state).value[0])
            sums[1, cells.rows] = cells.weights.sum(axis=0)
        u[: self._constants] -= total(self.backend, sums[0]) / total(self.backend, sums[1])

    def fields(self, cells: Cells, state: Any) -> Fields:
        [gradient], values = self.strains(cells, state), cells.points.tables(self.space.element)[0]
        flux = cells.diffuse(gradient)
        if cells.flux_source is not None:
            flux = flux - cells.flux_source
        return Fields(values @ state[cells.rows].T, gradient[None], flux[None])

    def boundary_values(self, rim: Rim, u: Array, state: Any) -> Array:
        return self._rim_basis(rim) @ state[rim.rows].T

    def strains(self, cells: Cells, state: Any) -> list[Array]:
        return [cells.gradient(cells.points.tables(self.space.element)[1] @ state[cells.rows].T)]

    def energies(self, cells: Cells, strains: list[Array]) -> Array:
        return cells.integral(inner(cells.diffuse(strains[0]), strains[0]))

    def _assemble(self, adjust: Any = lambda alpha: alpha) -> tuple[Any, Array]:
        xp, (count, size) = self.backend.xp, self.space.dofs.shape
        matrices, loads = xp.empty((count, size, size)), xp.zeros((count, size))
        has_robin = any(rim.condition.alpha is not None for rim in self.boundary)
        image = xp.zeros((count, size)) if self.data.reaction.varies or has_robin else None
        for cells in self.data.batches(size):
            matrices[cells.rows], loads[cells.rows] = self._cell_terms(cells)
            if image is not None and cells.reaction is not None:
                image[cells.rows] = self._reaction_loads(cells)
        for rim in self.boundary:
            if not rim.condition.fixed:
                basis = self._rim_basis(rim)
                loads[rim.rows] += rim.loads(rim.values, basis)
                if image is not None and rim.condition.alpha is not None:
                    alpha = adjust(rim.alpha[0])
                    matrices[rim.rows] += rim.matrices(alpha[None], basis, basis)
                    image[rim.rows] += rim.loads(alpha, basis)
        self.space.constrain(matrices, loads)
        self.space.constrain(loads=image)
        constant = Constant(self.space.grid.cells.shape[1], image, self.symmetric)
        return replace(ElementMatrices.of(self.backend, matrices), constant=constant), loads

    def _reaction_loads(self, cells: Cells) -> Array:
        """What the cells' matrices make of the function 1."""
        return cells.loads(cells.reaction, cells.points.tables(self.space.element)[0])

    def _cell_terms(self, cells: Cells) -> tuple[Array, Array]:
        values, along = cells.points.tables(self.space.element)
        inverse, loads = cells.inverse, 0.0
        matrices = cells.matrices(times(inverse, cells.diffuse(inverse)), along, along)
        if cells.convection is not None:
            matrices += cells.matrices(times(inverse, cells.convection)[None], values, along)
        if cells.reaction is not None:
            matrices += cells.matrices(cells.reaction[None], values, values)
        if cells.source is not None:
            loads += cells.loads(cells.source, values)
        if cells.flux_source is not None:
            loads += cells.loads(times(inverse, cells.flux_source), along)
        return matrices, loads

    def _rim_basis(self, rim: Rim) -> Array:
        return rim.points.tables(self.space.element)[0]

    def _means(self) -> Array:
        """The vector of ∫φ / |Ω|."""
        local = self.backend.xp.empty(self.space.dofs.shape)
        for cells in self.data.batches(1):
            local[cells.rows] = cells.loads(1.0, cells.points.tables(self.space.element)[0])
        self.space.constrain(loads=local)
        means = self.gather(local)
        return means / total(self.backend, means[: self._constants])
