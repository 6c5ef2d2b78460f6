"""Oseen's equations on Taylor–Hood elements. The matrix is [[K, Gᵀ], [G, 0]].

A vector has the components of the velocity, one after the other, and then the pressure. K is the
scalar Lagrange operator, once for each component.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_afem.assembly.boundary import boundary_parts
from gpu_afem.assembly.cellwise import CellwiseSystem
from gpu_afem.assembly.data import Cells, field_degrees
from gpu_afem.assembly.divergence import Divergence
from gpu_afem.assembly.operator import Operator
from gpu_afem.assembly.rims import Rim
from gpu_afem.assembly.scalar import Fields
from gpu_afem.assembly.system import System, mean_functional
from gpu_afem.backend import Array
from gpu_afem.backend.vectors import dot, scalar, total
from gpu_afem.problem import Equation
from gpu_afem.spaces.batch import inner
from gpu_afem.spaces.space import TaylorHood


class FlowSystem(CellwiseSystem):
    space: TaylorHood
    symmetric = definite = False
    is_saddle = True

    def __init__(self, equation: Equation, space: TaylorHood, transfer: Any) -> None:
        p, d = space.element.degree, space.grid.dimension
        super().__init__(equation, space, transfer, field_degrees(equation, p, p - 1))
        self.velocity = System(equation.homogeneous(), space, transfer)
        self.has_negative_term = self.velocity.has_negative_term
        # In a corner of a 3D mesh, a pressure may meet no free velocity. It then stays as it is.
        is_felt = np.zeros(space.pressure.size, bool)
        is_felt[space.pressure.dofs[self.velocity.host_free[space.dofs].any(axis=1)]] = True
        self.pressure = Operator(space.pressure, is_felt)
        self.divergence = Divergence(self.data, space, space.pressure)
        self.host_free = np.concatenate([*[self.velocity.host_free] * d, is_felt])
        self.dofs = int(np.count_nonzero(self.host_free))
        if all(rim.condition.fixed for rim in self.boundary):
            self.anchor = d * space.size + int(is_felt.argmax())
        self.load = self._loads()

    @property
    def stiffness(self) -> float:
        return 1.0  # the estimator is always weighted

    def apply(self, v: Array, out: Array = None) -> Array:
        return self._apply(v, out, None)

    def residual(self, u: Array, load: Array = None, out: Array = None) -> Array:
        return self._apply(u, out, self.load if load is None else load)

    def constraint(self, u: Array, out: Array = None, base: Array = None) -> Array:
        """G u for a velocity (d, nodes), or `base` less that."""
        local = self.pressure.scratch(*self.space.pressure.dofs.shape)
        return self.pressure.gather(self.divergence.apply(u, local), out, base)

    def host_matrix(self) -> Any:
        from scipy.sparse import block_array, block_diag, hstack

        blocks = self.divergence.host_blocks()
        diagonal, lower = block_diag([self.velocity.host_matrix()] * len(blocks)), hstack(blocks)
        return block_array([[diagonal, lower.T], [lower, None]], format="csr")

    def impose(self, u: Array) -> None:
        velocity, pressure = self.space.split(u)
        for x, component in enumerate(velocity):
            conditions = [replace(c, value=c.value.component(x)) for c in self.equation.conditions]
            parts = boundary_parts(replace(self.equation, conditions=tuple(conditions)), self.space)
            for part in reversed(parts):  # the walls come last, and so stay tight
                if part.condition.fixed:
                    part.impose(component)
        if self.anchor is not None:  # what interpolation leaves of the net inflow is spread evenly
            means = mean_functional(self.space.pressure) * self.pressure.free
            vertices = self.space.vertex_count
            net = total(self.backend, self.constraint(velocity)[:vertices])
            self.load[-len(pressure) :] = means * (net / total(self.backend, means[:vertices]))

    def balance(self, r: Array) -> None:
        if self.anchor is not None:
            count = self.space.vertex_count
            vertices, free = self.space.split(r)[1][:count], self.pressure.host_free[:count]
            share = total(self.backend, vertices) / int(np.count_nonzero(free))
            vertices -= share * self.pressure.free[:count]

    def normalise(self, u: Array) -> None:
        if self.anchor is not None:
            pressure, means = self.space.split(u)[1], mean_functional(self.space.pressure)
            pressure[: self.space.vertex_count] -= dot(self.backend, means, pressure)

    def measure(self, u: Array) -> tuple[float, float]:
        velocity, pressure = self.space.split(u)
        energies, noises = zip(*map(self.velocity.measure, velocity), strict=True)
        squares = dot(self.backend, mean_functional(self.space.pressure) * pressure, pressure)
        viscosity, volume = self.data.diffusion, total(self.backend, self.space.pressure.volumes)
        size = math.sqrt(abs(scalar(self.backend, squares * volume)))  # about ‖p‖
        noise = math.ulp(1.0) * self.space.element.degree**2 * size / math.sqrt(viscosity.least)
        return sum(energies), math.hypot(*noises) + noise

    def state(self, u: Array) -> tuple[Array, Array]:
        velocity, pressure = self.space.split(u)
        return velocity.take(self.space.device.dofs, axis=1), self.space.pressure.local(pressure)

    def strains(self, cells: Cells, state: Any) -> list[Array]:
        """The velocity's gradient, and the pressure."""
        along = cells.points.tables(self.space.element)[1]
        values = cells.points.tables(self.space.pressure.element)[0]
        local = state[0][:, cells.rows].transpose(0, 2, 1)[:, None]
        return [cells.gradient(along @ local), values @ state[1][cells.rows].T]

    def energies(self, cells: Cells, strains: list[Array]) -> Array:
        gradient, viscosity = strains[0].reshape(-1, *strains[0].shape[2:]), cells.diffusion[0]
        return cells.integral(
            viscosity * inner(gradient, gradient) + strains[1][0] ** 2 / viscosity
        )

    def fields(self, cells: Cells, state: Any) -> Fields:
        """The flux is the stress ν∇u − pI."""
        gradient, [pressure] = self.strains(cells, state)
        stress = cells.diffusion * gradient
        for x in range(len(stress)):
            stress[x, x] -= pressure
        return Fields(self.boundary_values(cells, None, state), gradient, stress)

    def boundary_values(self, rim: Rim | Cells, u: Array, state: Any) -> Array:
        values = rim.points.tables(self.space.element)[0]
        return values @ state[0][:, rim.rows].transpose(0, 2, 1)

    def _apply(self, v: Array, out: Array, base: Array) -> Array:
        out = self.backend.xp.empty(len(v)) if out is None else out
        (u, p), (forces, defects) = self.space.split(v), self.space.split(out)
        bases, last = ([None] * len(u), None) if base is None else self.space.split(base)
        for x in range(len(u)):
            local = self.velocity.products(u[x])
            self.divergence.add_transposed(x, p, local)
            self.velocity.gather(local, forces[x], bases[x])
        self.constraint(u, defects, last)
        return out

    def _loads(self) -> Array:
        load, space = self.backend.xp.zeros(len(self.host_free)), self.space
        for x, component in enumerate(self.space.split(load)[0]):
            local = self.backend.xp.zeros(space.dofs.shape)
            for cells in self.data.batches(1) if self.equation.source else ():
                values = cells.points.tables(space.element)[0]
                local[cells.rows] = cells.loads(cells.source[x], values)
            for rim in self.boundary:
                if not rim.condition.fixed:
                    local[rim.rows] += rim.loads(rim.values[x], rim.points.tables(space.element)[0])
            self.velocity.gather(local, component)
        return load
