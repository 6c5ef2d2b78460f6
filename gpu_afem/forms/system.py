"""A form on a space: the linear system of one level."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.backend.host import host_work
from gpu_afem.backend.vectors import dot, scalar, total
from gpu_afem.forms.boundary import BoundaryFacets, boundary_facets
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.coefficients import Coefficient
from gpu_afem.forms.conditioning import Conditioning, conditioning
from gpu_afem.forms.expression import GRADIENT, VALUE, Expression, flattened_terms, symbols
from gpu_afem.forms.form import CIRCUMFERENCE, Form, Terms
from gpu_afem.forms.matrices import Constant, ElementMatrices, element_matrices
from gpu_afem.forms.operator import Operator, basis_integrals
from gpu_afem.forms.point_sources import PlacedSources
from gpu_afem.forms.pointwise import coefficient_names
from gpu_afem.forms.protocol import Part
from gpu_afem.mesh import Mesh
from gpu_afem.spaces.prolongation import Prolongation
from gpu_afem.spaces.space import Space


class System(Operator):
    """The `DiscreteSystem` of a form. A method that departs from Galerkin's overrides parts of it.

    It is `definite` if it is symmetric with no negative term. It `has_null_space` if nothing
    holds the constant, so that u + 1 solves it too.
    """

    is_saddle = False
    is_weighted = False  # whether its residual estimator always has the units of the energy norm
    multigrid: Any = None  # the class of its preconditioner, if that is not the usual one
    estimator: Any = None  # the same for its residual estimator
    defect: Expression | None = None  # of a constraint, for the estimator
    exact_names = GRADIENT, VALUE  # what `distance` may be given
    _keeps_zeros = True  # whether prolongation leaves zero boundary values as they are

    def __init__(
        self, form: Form, space: Space, prolongation: Prolongation | None, least_rule: int = 0
    ) -> None:
        self.form, self.space, self.prolongation = form, space, prolongation
        self.mesh, self.data = Mesh._of(space.mesh_grid), self._cell_data().exact_to(least_rule)
        self.warnings: list[str] = []  # for the run to pass on
        self.boundary = boundary_facets(form.boundary, space, self.data.flux_degree)
        free = np.ones((space.dof_count, space.components), bool)
        with host_work:
            for part, k in itertools.product(self.boundary, range(space.components)):
                if part.condition.fixes[k]:
                    free[:, k][part.dofs[:, space.element.fixed_nodes]] = False
        super().__init__(space, free.ravel())

        self._robin = [part for part in self.boundary if part.condition.alpha is not None]
        bounds = [(self.data["reaction"].least, self.data["reaction"].most)]
        bounds += [part.alpha[1:] for part in self._robin]
        self._coupled = [part for part in self._robin if part.condition.coupling]
        self.symmetric = form.is_symmetric and not self._coupled
        self.has_negative_term = form.is_indefinite or min(least for least, _ in bounds) < 0
        self.definite = self.symmetric and not self.has_negative_term
        others = set(coefficient_names(form.on_constants)) - {"reaction"}
        is_held = self.dofs < space.size or np.any(bounds) or others
        self.has_null_space = space.components == 1 and not is_held

        self.point_sources = form.point_sources and PlacedSources(form.point_sources, space)
        self.matrices, loads = self._assemble()
        self._set_load(loads)

    def reloaded(self, form: Form) -> Self:
        """The system of a form with the same operator and other data. It shares the matrices."""
        other = copy.copy(self)
        other.form, other.point_sources = form, None
        other.data = other._cell_data()
        other.boundary = boundary_facets(form.boundary, self.space, other.data.flux_degree)
        other._set_load(other.data.loads(form.load))
        return other

    def loaded_with(self, load: Array) -> Self:
        other = copy.copy(self)
        other.load, other.warnings = load, []
        return other

    def _set_load(self, loads: Array) -> None:
        if self.point_sources:
            self.point_sources.add_to_loads(loads)
        self._add_boundary_loads(loads)
        self.load = self.gather(self.space.constrained(loads))
        if self.has_null_space:  # what quadrature leaves of the data's mean comes off the source
            self.load -= self.means * total(self.backend, self.load[: self.space.lowest_count])

    @property
    def terms(self) -> Terms:
        """S and F, for what `at` gives."""
        return self.form.terms

    def in_own_terms(self, terms: Terms) -> Terms:
        """Expressions in u and ∇u, rewritten for what `at` gives."""
        return terms

    def at(self, u: Array, data: CellData) -> tuple[CellData, Array]:
        """What `data.run` needs to evaluate expressions for an iterate."""
        return data, self.space.cellwise(u)

    def cell_residuals(self, data: CellData, u: Array) -> Array:
        """(cells, entries): a(u, φ) − F(φ) without the boundary's terms, for what `at` gives."""
        residuals = data.loads(self.terms, u)
        if self.point_sources:
            self.point_sources.add_to_loads(residuals, -1.0)
        return residuals

    @property
    def pinned_dof(self) -> int | None:
        return 0 if self.has_null_space else None

    @property
    def largest_modulus(self) -> float:
        return 1.0 if self.is_weighted else self.data[self.form.moduli[0]].most

    def cell_moduli(self) -> Array:
        return 1.0 if self.is_weighted else self.data.modulus

    @cached_property
    def conditioning(self) -> Conditioning:
        return conditioning(self)

    def residual_margin(self) -> float:
        return 1.0

    @cached_property
    def means(self) -> Array:
        """The vector of ∫φ / |Ω|, for a scalar form. Fixed entries have theirs too."""
        means = basis_integrals(self.data, symbols(CIRCUMFERENCE) if self.form.section else 1)
        return means / total(self.backend, means[: self.space.lowest_count])

    def part(self, which: Part) -> System:
        data, reaction = self.data, self.data["reaction"]
        is_fixed = self.dofs < self.space.size and self.space.components == 1
        drops_reaction = which == "diffusion" and is_fixed and bool(reaction.varies)
        if self.definite and not drops_reaction:
            return self
        other = copy.copy(self)
        other.symmetric, other.definite = True, which != "symmetric"
        terms = (
            self.form.definite_terms(not drops_reaction)
            if other.definite
            else self.form.symmetrised
        )
        if other.definite and reaction.least < 0:
            data = data.replaced({"reaction": replace(reaction, values=abs(reaction.values))})
        robin = [part.robin_matrices(absolute=other.definite) for part in self._robin]
        other.matrices = element_matrices(data, terms, robin)
        return other

    def impose(self, u: Array) -> None:
        fixed = [part for part in self.boundary if any(part.condition.fixes)]
        if all(part.condition.value.is_zero for part in fixed) and self._keeps_zeros:
            return
        to_device, m = self.backend.to_device, self.space.components
        # The rest of the boundary comes last, so that a wall stays tight.
        for part in sorted(fixed, key=lambda p: p.condition is self.form.boundary.conditions[0]):
            dofs, first = np.unique(part.dofs[:, self.space.element.fixed_nodes], return_index=True)
            values = self._fixed_values(part).reshape(m, -1).take(to_device(first), axis=1)
            for k in np.flatnonzero(part.condition.fixes).tolist():
                u[to_device(dofs * m + k)] = values[k]

    def start(self, u: Array) -> None:
        """Each component becomes the mean of its fixed values, or the constant of least energy."""
        if self.has_null_space or self.has_negative_term:
            return
        for entries, ones in self._constants():
            if fixed := int(np.count_nonzero(~self.host_free[entries])):
                u[entries] += self.free[entries] * (dot(self.backend, u, ones) / fixed)
            elif (hold := scalar(self.backend, dot(self.backend, self.apply(ones), ones))) > 0:
                u[entries] = dot(self.backend, self.load, ones) / hold

    def admits_constant(self, u: Array) -> bool:
        """Whether the mean of u, as a function, solves the equations."""
        backend, constant = self.backend, self.backend.xp.zeros(len(u))
        for _, ones in self._constants():
            constant += ones * (dot(backend, u, ones) / self.space.lowest_count)
        misfit, load = (
            scalar(backend, dot(backend, v, v)) for v in (self.residual(constant), self.load)
        )
        return misfit <= 1e-16 * load

    def project(self, r: Array) -> None:
        if self.has_null_space:
            leading = r[: self.space.lowest_count]
            leading -= total(self.backend, leading) / len(leading)

    def normalise(self, u: Array) -> None:
        if self.has_null_space:
            u[: self.space.lowest_count] -= dot(self.backend, self.means, u)

    def measure(self, u: Array) -> tuple[float, float]:
        data, v = self.at(u, self.data)
        by_cell, sums = self.scratch(2, self.space.cell_count), self.backend.xp.empty(2)
        left, right = map(self.in_own_terms, self.energy_factors)
        data.energies(left, right, v, by_cell, noise=True)
        if self.point_sources:
            by_cell *= self.point_sources.weights
        by_cell = self.space.share.own(by_cell)
        for k in range(2):
            total(self.backend, by_cell[k], out=sums[k : k + 1])
        energy, square = self.backend.to_host(sums).tolist()
        return energy, math.ulp(1.0) * self.space.element.degree**2 * math.sqrt(square)

    def rounding_by_rows(self, u: Array) -> float:
        """The second figure of `measure`, for a basis whose coefficients are no values of u."""
        square = scalar(self.backend, dot(self.backend, self.row_sums() * u, u))
        return math.ulp(1.0) * self.space.element.degree**2 * math.sqrt(square)

    @property
    def energy_factors(self) -> tuple[Terms, Terms]:
        """Two lists whose products add up to the energy density."""
        return self.form.principal, self.form.unknowns

    def distance(self, u: Array, exact: Sequence[Coefficient] = ()) -> float:
        """The energy norm of u, or of its difference from the fields of `exact_names`."""
        return energy_distance(self, u, self.energy_factors, exact)

    def _cell_data(self) -> CellData:
        return CellData(self.form, self.space)

    def _assemble(self) -> tuple[ElementMatrices, Array]:
        """The element matrices, and the cells' loads in their own bases."""
        robin = [part.robin_matrices() for part in self._robin]
        robin += [part.coupling_matrices() for part in self._coupled]
        matrices, image = element_matrices(self.data, self.form.operator, robin), None
        if (
            self.space.components == 1
            and self.space.element.unity_size
            and (robin or any(self.form.on_constants))
        ):
            image = self.data.loads(self.form.on_constants)
        loads = self.data.loads(self.form.load, out=self.scratch(*self.space.local_shape))
        return replace(matrices, constant=self._constant(image)), loads

    def _constant(self, image: Array) -> Constant:
        """From what the cells' own terms make of the function 1, or None."""
        for part in self._robin if image is not None else ():
            part.add_integrals(image, part.alpha[0])
        image = None if image is None else self.space.constrained(image)
        return Constant(self.space.element.unity_size, image, self.symmetric)

    def _add_boundary_loads(self, loads: Array) -> None:
        for part in self.boundary:
            condition = part.condition
            if not condition.fixed and (condition.pressure or not condition.value.is_zero):
                part.add_integrals(loads, part.values)

    def _fixed_values(self, part: BoundaryFacets) -> Array:
        """The coefficients (components, facets, fixed nodes) that a condition gives."""
        return part.interpolant()

    def _constants(self) -> Iterator[tuple[slice, Array]]:
        """For each component: the entries that are 1 for the function 1, and that function."""
        m = self.space.components
        for k in range(m if self.space.element.unity_size else 0):
            entries = slice(k, self.space.lowest_count * m, m)
            ones = self.backend.xp.zeros(self.space.size)
            ones[entries] = 1.0
            yield entries, ones


class WeightedSystem(System):
    """One whose residual estimator always has the units of the energy norm."""

    is_weighted = True


def energy_distance(
    system: Any, u: Array, factors: tuple[Terms, Terms], exact: Sequence[Coefficient]
) -> float:
    """(∫ Σ left × right)^½ for u, with the fields of `system.exact_names` less these."""
    backend, data = system.backend, system.data
    if exact:
        data = CellData(
            system.form,
            system.space,
            max(2 * system.space.element.degree + 3, 2 * data.flux_degree + 2),
        )
    for name, coefficient in zip(system.exact_names, exact, strict=False):
        data = data.replaced({f"exact {name}": data.sample(coefficient)})
        size = (math.prod(coefficient.shape),)
        gaps = flattened_terms(symbols(name, size) - symbols(f"exact {name}", size))
        factors = substituted(factors[0], name, gaps), substituted(factors[1], name, gaps)
    data, v = system.at(u, data)
    factors = system.in_own_terms(factors[0]), system.in_own_terms(factors[1])
    data.energies(
        *factors, v, by_cell := backend.xp.empty((2, system.space.cell_count)), noise=False
    )
    if system.point_sources:
        by_cell[0] *= system.point_sources.weights
    return math.sqrt(abs(scalar(backend, total(backend, system.space.share.own(by_cell[0])))))


@functools.lru_cache(maxsize=256)
def substituted(terms: Terms, name: str, values: Terms) -> Terms:
    return tuple(term.substituted(name, values) for term in terms)
