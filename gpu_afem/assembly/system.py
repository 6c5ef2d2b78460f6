"""The discrete problem of one level."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_afem.assembly.boundary import boundary_parts
from gpu_afem.assembly.cells import CellData
from gpu_afem.assembly.conditioning import Conditioning, conditioning
from gpu_afem.assembly.matrices import Constant, element_matrices
from gpu_afem.assembly.operator import Operator
from gpu_afem.assembly.protocol import Part
from gpu_afem.assembly.sampling import Samples, Varies
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import dot, total
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.topology import row_keys
from gpu_afem.problem import Equation
from gpu_afem.spaces.reference import quadrature
from gpu_afem.spaces.space import Space
from gpu_afem.spaces.transfer import VertexTransfer


class System(Operator):
    """The `DiscreteSystem` of Lagrange elements on simplices."""

    is_saddle = False

    def __init__(self, equation: Equation, space: Space, transfer: VertexTransfer | None) -> None:
        backend = space.backend
        self.equation, self.space, self.transfer = equation, space, transfer
        self.mesh = Mesh._of(space.grid)
        self.data = CellData(equation, space)
        self.boundary = boundary_parts(equation, space)
        free = np.ones(space.size, bool)
        for part in self.boundary:
            free[part.dofs] &= not part.condition.fixed
        super().__init__(space, free)

        robin = [part for part in self.boundary if part.condition.alpha is not None]
        self._robin = robin
        matrices = element_matrices(self.data, [part.robin_matrices() for part in robin])
        self.matrices = replace(matrices, constant=self._constant())
        bounds = [(self.data.reaction.least, self.data.reaction.most)]
        bounds += [part.alpha[1:] for part in robin]
        self.symmetric = equation.convection is None
        self.has_negative_term = min(least for least, _ in bounds) < 0
        self.definite = self.symmetric and not self.has_negative_term
        self.floating = self.dofs == space.size and not np.any(bounds)  # u + 1 solves it too

        loads = self.scratch(*space.dofs.shape)
        self.data.loads(loads)
        for part in self.boundary:
            part.add_load(loads)
        self.load = self.gather(loads)
        if self.floating:  # what quadrature leaves of the data's mean comes off the source
            self._means = mean_functional(space)
            self.load -= self._means * total(backend, self.load[: space.vertex_count])

    @property
    def anchor(self) -> int | None:
        return 0 if self.floating else None

    @property
    def stiffness(self) -> float:
        return self.data.diffusion.most

    def cell_stiffness(self) -> Array:
        return self.data.stiffness

    @cached_property
    def conditioning(self) -> Conditioning:
        return conditioning(self)

    def part(self, which: Part) -> System:
        other, data, xp = copy.copy(self), copy.copy(self.data), self.backend.xp
        other.symmetric, other.definite = True, which != "symmetric"
        drops_reaction = which == "diffusion" and self.dofs < self.space.size
        if self.definite and not (drops_reaction and data.reaction.varies):
            return self
        if which == "symmetric":
            other.matrices = self.matrices.symmetrised(self.backend)
            return other
        data.convection = absent = Samples(xp.zeros((1, 1, 1)), Varies.ABSENT)
        if drops_reaction or self.has_negative_term:
            positive = Samples(xp.abs(data.reaction.values), data.reaction.varies)
            data.reaction = absent if drops_reaction else positive
        other.matrices = element_matrices(data, [p.robin_matrices(xp.abs) for p in self._robin])
        return other

    def data_exact_to(self, degree: int) -> CellData:
        """The coefficients on a rule of at least this degree."""
        return (
            self.data if degree <= self.data.degree else CellData(self.equation, self.space, degree)
        )

    @cached_property
    def regions(self) -> np.ndarray | None:
        """(cells,) int32, host: equal where all coefficients are given alike; None if that is so
        everywhere."""
        e = self.equation
        given = e.diffusion, e.convection, e.reaction, e.source, e.flux_source
        choices = [term.choice for term in given if term is not None and len(term.fields) > 1]
        if not choices:
            return None
        labels = np.unique(row_keys(np.column_stack(choices)), return_inverse=True)[1]
        return self.space.grid.inherited(labels.astype(np.int32))

    def impose(self, u: Array) -> None:
        fixed = [part for part in self.boundary if part.condition.fixed]
        if not all(part.condition.value.is_zero for part in fixed):  # prolongation keeps zeros
            for part in fixed:
                part.impose(u)

    def start(self, u: Array) -> None:
        if not (self.floating or self.has_negative_term):
            self.fill_with_constant(u, self.space.vertex_count)

    def admits_constant(self, u: Array) -> bool:
        return self.fits_constant(u, self.space.vertex_count)

    def balance(self, r: Array) -> None:
        if self.floating:
            vertices = r[: self.space.vertex_count]
            vertices -= total(self.backend, vertices) / len(vertices)

    def normalise(self, u: Array) -> None:
        if self.floating:
            u[: self.space.vertex_count] -= dot(self.backend, self._means, u)

    def measure(self, u: Array) -> tuple[float, float]:
        backend, sums = self.backend, self.backend.xp.empty(2)
        energies, noise = self.scratch(2, self.space.cell_count)
        self.data.energies(u, energies, noise)
        total(backend, energies, out=sums[:1])
        total(backend, noise, out=sums[1:])
        energy, square = backend.to_host(sums).tolist()
        return energy, math.ulp(1.0) * self.space.element.degree**2 * math.sqrt(square)

    def _constant(self) -> Constant:
        image = None
        if self.data.reaction.varies or self._robin:
            image = self.backend.xp.zeros(self.space.dofs.shape)
            if self.data.reaction.varies:
                self.data.reaction_loads(image)
            for part in self._robin:
                part.add_integrals(image, part.alpha[0])
        return Constant(self.mesh.dimension + 1, image, self.equation.convection is None)


def mean_functional(space: Space) -> Array:
    """The vector of ∫φ / |Ω|."""
    backend, element, volumes = space.backend, space.element, space.volumes
    rule = quadrature(element.dimension, element.degree)
    means = backend.to_device(rule.weights @ element.tabulate(rule.points)[0])
    local = (volumes / total(backend, volumes))[:, None] * means
    return Operator(space, np.ones(space.size, bool)).gather(local)
