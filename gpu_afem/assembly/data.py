"""An equation's coefficients as fields, on batches of cells of any shape."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from gpu_afem.assembly.cells import assumed_degree
from gpu_afem.assembly.sampling import Samples, Varies, sample
from gpu_afem.backend import Array
from gpu_afem.coefficients import Coefficient
from gpu_afem.problem import Equation
from gpu_afem.spaces.batch import Batch, inverted, times
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.reference import Rule
from gpu_afem.spaces.shapes import shape_of
from gpu_afem.spaces.space import MeshSpace


def field_degrees(equation: Equation, value: int, gradient: int) -> tuple[int, int]:
    """The degrees of A∇u − F, and of any term, if u and ∇u have these. Data that are no
    polynomials count as those that keep quadrature from spoiling the rate."""

    def term(coefficient: Coefficient | None, otherwise: int, factor: int = 0) -> int:
        return 0 if coefficient is None else assumed_degree(coefficient, otherwise) + factor

    flux = max(term(equation.diffusion, 1, gradient), term(equation.flux_source, value + 1))
    others = (
        term(equation.source, value + 1),
        term(equation.convection, 1, gradient),
        term(equation.reaction, 1, value),
    )
    return flux, max(flux, value, *others)


class Data:
    """The coefficients at the points of a rule that is exact to `degree`."""

    def __init__(self, equation: Equation, space: MeshSpace, degree: int) -> None:
        shape = shape_of(space.grid)
        points, weights = shape.rule(degree)
        rule, self.space, self.degree = Rule(shape.hats(points)[0], weights), space, degree
        self._points = len(weights)
        self.diffusion = sample(space, equation.diffusion, rule, definite=True)
        self.convection = sample(space, equation.convection, rule, definite=False)
        self.reaction = sample(space, equation.reaction, rule, definite=equation.kind == "hdiv")
        self.source = sample(space, equation.source, rule, definite=False)
        self.flux = sample(space, equation.flux_source, rule, definite=False)
        self.rule = rule

    def batches(self, width: int) -> Iterator[Cells]:
        """So that fields of `width` components stay small."""
        space = self.space
        for rows in batches(space.cell_count, width * self._points, 4 * space.backend.chunk):
            yield Cells(self, rows)

    def largest(self, samples: Samples) -> Array:
        """(cells,): the largest entry on each cell."""
        return samples.values.max(axis=(1, 2)) * self.space.backend.xp.ones(self.space.cell_count)


class Cells(Batch):
    """A batch with the coefficients there, each (components, points, cells), or None if absent."""

    def __init__(self, data: Data, rows: slice) -> None:
        super().__init__(data.space, rows, data.degree)
        self._data = data

    def field(self, samples: Samples) -> Array:
        if samples.varies == Varies.ABSENT:
            return None
        values = samples.values if samples.varies == Varies.NOWHERE else samples.values[self.rows]
        return self.xp.ascontiguousarray(values.transpose(2, 1, 0))

    diffusion = cached_property(lambda self: self.field(self._data.diffusion))
    convection = cached_property(lambda self: self.field(self._data.convection))
    reaction = cached_property(lambda self: self.field(self._data.reaction))
    source = cached_property(lambda self: self.field(self._data.source))
    flux_source = cached_property(lambda self: self.field(self._data.flux))

    def diffuse(self, vectors: Array) -> Array:
        """A times a field (…, d, points, cells)."""
        return self._times(self.diffusion, vectors)

    def resist(self, vectors: Array) -> Array:
        """A⁻¹ times such a field."""
        return self._times(self._resistance, vectors)

    @cached_property
    def _resistance(self) -> Array:
        a, d = self.diffusion, self.dimension
        if len(a) == 1:
            return 1 / a
        return inverted(a.reshape(d, d, -1).copy()).reshape(a.shape)

    def _times(self, a: Array, vectors: Array) -> Array:
        d = self.dimension
        return a * vectors if len(a) == 1 else times(a.reshape(d, d, *a.shape[1:]), vectors)
