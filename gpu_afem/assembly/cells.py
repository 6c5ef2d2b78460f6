"""One quadrature rule for the cells of a level, the coefficients at its points, loads and energies.

Kernels share these names. Constants: `D` dimension, `N` basis functions, `Q` points, `SIZE`
components of A, and a `Varies` for each of `DIFFUSION`, `CONVECTION`, `REACTION`, `SOURCE` and
`FLUX`. Tables: `weights` (Q,), `values` (Q, N) of the basis, and its derivatives `along`
(Q, D, N) the barycentric coordinates.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_afem.assembly.sampling import Varies, diffuse, part, sample
from gpu_afem.backend import Array, Backend, heavy_kernel
from gpu_afem.coefficients import Coefficient, Field
from gpu_afem.problem import Equation
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.lagrange import Lagrange
from gpu_afem.spaces.reference import quadrature
from gpu_afem.spaces.space import Space

EXACT_UP_TO = 6


def assumed_degree(data: Coefficient | Field, otherwise: int) -> int:
    """The degree that quadrature allows for: exact for a polynomial formula of modest degree."""
    if data.degree is None:
        return otherwise
    return min(data.degree, max(EXACT_UP_TO, otherwise))


class Tables(NamedTuple):
    weights: Array
    values: Array
    along: Array


@functools.cache
def tables(backend: Backend, element: Lagrange, degree: int) -> Tables:
    rule = quadrature(element.dimension, degree)
    return Tables(*map(backend.to_device, (rule.weights, *element.tabulate(rule.points))))


class CellData:
    """The rule integrates the forms and the squares in the estimator, so both use one sampling."""

    def __init__(self, equation: Equation, space: Space, at_least: int = 0) -> None:
        p = space.element.degree

        def term(coefficient: Coefficient | None, otherwise: int, factor: int = 0) -> int:
            return 0 if coefficient is None else assumed_degree(coefficient, otherwise) + factor

        self.space = space
        # The degrees of A∇u − F, and of f − b·∇u − cu.
        self.flux_degree = max(
            term(equation.diffusion, 2, p - 1), term(equation.flux_source, p + 1)
        )
        rest = max(
            term(equation.source, p + 1),
            term(equation.convection, 2, p - 1),
            term(equation.reaction, 2, p),
        )
        self.degree = max(2 * self.flux_degree, 2 * rest, rest + p, at_least)
        rule = quadrature(space.grid.dimension, self.degree)
        self.tables = tables(space.backend, space.element, self.degree)
        self.diffusion = sample(space, equation.diffusion, rule, definite=True)
        self.convection = sample(space, equation.convection, rule, definite=False)
        self.reaction = sample(space, equation.reaction, rule, definite=False)
        self.source = sample(space, equation.source, rule, definite=False)
        self.flux = sample(space, equation.flux_source, rule, definite=False)

    @property
    def all_constants(self) -> dict[str, int]:
        return {
            "D": self.space.grid.dimension,
            "N": self.space.element.size,
            "Q": len(self.tables.weights),
            "SIZE": self.diffusion.values.shape[2],
            "DIFFUSION": self.diffusion.varies,
            "CONVECTION": self.convection.varies,
            "REACTION": self.reaction.varies,
            "SOURCE": self.source.varies,
            "FLUX": self.flux.varies,
        }

    @property
    def samples(self) -> list[Array]:
        terms = self.diffusion, self.convection, self.reaction, self.source, self.flux
        return [term.values for term in terms]

    @functools.cached_property
    def stiffness(self) -> Array:
        """(cells,): |A|, the largest entry on each cell."""
        return self.diffusion.values.max(axis=(1, 2)) * self.space.backend.xp.ones(
            self.space.cell_count
        )

    def constants(self, names: str) -> dict[str, int]:
        known = self.all_constants
        return {name: known[name] for name in names.split()}

    def loads(self, out: Array) -> None:
        """∫ f φ + F·∇φ on each cell, into `out` (cells, N)."""
        device = self.space.device
        self.space.backend.run(
            cell_loads, len(out), device.points, device.cells, *self.tables, self.source.values,
            self.flux.values, out, **self.constants("D N Q SOURCE FLUX"),
        )  # fmt: skip

    def reaction_loads(self, out: Array) -> None:
        """∫ c φ on each cell, into `out` (cells, N)."""
        device, values = self.space.device, self.reaction.values
        self.space.backend.run(
            cell_loads, len(out), device.points, device.cells, *self.tables, values, values, out,
            SOURCE=self.reaction.varies, FLUX=Varies.ABSENT, **self.constants("D N Q"),
        )  # fmt: skip

    def energies(self, u: Array, energies: Array, noise: Array) -> None:
        """On each cell ‖A^½∇u‖², and the squared weighted estimate that an error of |u| causes."""
        device = self.space.device
        self.space.backend.run(
            cell_energies, len(energies), device.points, device.cells, device.dofs,
            self.tables.weights, self.tables.along, self.diffusion.values, self.reaction.values, u,
            energies, noise, **self.constants("D N Q DIFFUSION SIZE REACTION"),
        )  # fmt: skip


def gradients_at(to_space: np.ndarray, along: np.ndarray, local: np.ndarray) -> np.ndarray:
    """∇u (cells, Q, D) from the coefficients `local` (cells, N), for array forms."""
    points, d, size = along.shape
    local = local.copy()
    local[:, : d + 1] -= local[:, :1].copy()
    derivatives = (local @ along.reshape(-1, size).T).reshape(-1, points, d)
    return sum(derivatives[:, :, a, None] * to_space[:, None, a] for a in range(d))  # type: ignore[return-value]


def flux_and_rest(
    to_space: np.ndarray, values: np.ndarray, along: np.ndarray, samples: Sequence[np.ndarray],
    rows: slice, local: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """A∇u − F (cells, Q, D) and f − b·∇u − cu (cells, Q), for array forms."""
    a, b, c, f, flux = (part(term, rows) for term in samples)
    gradients = gradients_at(to_space, along, local)
    rest = f[..., 0] - np.einsum("cqx,cqx->cq", b, gradients) - c[..., 0] * (local @ values.T)
    return diffuse(a, gradients) - flux, rest


def pulled_back(to_space: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The products of vectors (cells, Q, D) with the barycentric gradients, for array forms."""
    return sum(vectors[:, :, x, None] * to_space[:, None, :, x] for x in range(vectors.shape[2]))  # type: ignore[return-value]


@heavy_kernel(grain=1024)
def cell_loads(
    count: int, points: Array, cells: Array, weights: Array, values: Array, along: Array,
    source: Array, flux: Array, out: Array, *, D: int, N: int, Q: int, SOURCE: int, FLUX: int,
) -> None:  # fmt: skip
    for rows in batches(count, Q * D + N):
        volumes, to_space = simplices(points, cells[rows])
        loads = (weights * part(source, rows)[..., 0]) @ values
        if FLUX:
            pulled = weights[:, None] * pulled_back(to_space, part(flux, rows))
            loads = loads + pulled.reshape(-1, Q * D) @ along.reshape(Q * D, N)
        out[rows] = volumes[:, None] * loads


@heavy_kernel(grain=1024)
def cell_energies(
    count: int, points: Array, cells: Array, dofs: Array, weights: Array, along: Array,
    diffusion: Array, reaction: Array, u: Array, energies: Array, noise: Array,
    *, D: int, N: int, Q: int, **_: int,
) -> None:  # fmt: skip
    for rows in batches(count, Q * D + N):
        volumes, to_space = simplices(points, cells[rows])
        local, a, c = u[dofs[rows]], part(diffusion, rows), part(reaction, rows)[:, 0, 0]
        gradients = gradients_at(to_space, along, local)
        energies[rows] = volumes * np.einsum(
            "cqx,cqx,q->c", diffuse(a, gradients), gradients, weights
        )
        steepness = np.einsum("cax,cax->c", to_space, to_space)
        size = np.einsum("ci,ci->c", local[:, : D + 1], local[:, : D + 1])
        diagonal = np.sqrt((a[:, 0] ** 2).sum(axis=1)) * steepness
        noise[rows] = size * volumes * (diagonal + c * c / diagonal)
