"""The residuals of the strong form, which most estimators are made of. With σ = A∇u − F,

    in a cell     R = f + div σ − b·∇u − cu
    on a facet    the jump of σ·n, or the defect of the boundary condition.

σ is projected onto polynomials on each cell, and the projection is differentiated and restricted
to the facets. That is exact for polynomial data, needs no derivative from the user, and takes the
right one-sided limit of a coefficient that jumps between cells.
"""

from __future__ import annotations

import copy
import functools
from typing import NamedTuple

import numpy as np

from gpu_afem.assembly.cells import flux_and_rest, pulled_back
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.estimators.boundary_terms import misfits
from gpu_afem.mesh.grid import facet_corners
from gpu_afem.spaces.geometry import batches, diameters, simplices
from gpu_afem.spaces.reference import code_count, order_code, orders, orthonormal, quadrature


class Residuals(NamedTuple):
    sizes: Array  # (cells,): h
    volume: Array  # (cells,): h² ‖R‖²; or (cells, Q): R at the points of the system's rule
    traces: Array
    """(slots, F): σ·n |E|^½ on each facet E, in an orthonormal basis that both sides share and
    that starts with 1. It lies in the system's scratch space."""


def cell_terms(
    system: System, u: Array, pointwise: bool = False, diameter: bool = False
) -> Residuals:
    """h is |T|^(1/d), or else the diameter."""
    backend, space, data = system.backend, system.space, system.data
    d, count = space.grid.dimension, space.cell_count
    tables = _tables(backend, d, data.degree, data.flux_degree)
    modes, facet_modes = tables[2].shape[-2:]
    volume = backend.xp.empty((count, len(data.tables.weights)) if pointwise else count)
    found = Residuals(backend.xp.empty(count), volume, system.scratch(count * (d + 1), facet_modes))
    backend.run(
        cell_residuals, count, *space.device[:3], *data.tables, *tables, *data.samples, u, *found,
        M=modes, F=facet_modes, POINTWISE=pointwise, DIAMETER=diameter, **data.all_constants,
    )  # fmt: skip
    return found


class FacetTerms:
    """h Σ_E ‖facet residual‖²_E for each cell.

    If `weighted`, each is divided by the larger diffusion beside E. With `regions`, a number for
    each cell, facets inside a region are left out.
    """

    def __init__(self, system: System, weighted: bool, regions: Array = None) -> None:
        backend, xp, grid = system.backend, system.backend.xp, system.space.grid
        self._backend, self._misfits = backend, misfits(system)
        self._twins, self._boundary = (
            backend.to_device(grid.twins),
            xp.zeros(len(grid.boundary_slots)),
        )
        self._stiffness = system.data.stiffness if weighted else xp.empty(0)
        self._regions = xp.empty(0, dtype=np.int32) if regions is None else regions
        self._constants = {
            "D": grid.dimension,
            "WEIGHTED": weighted,
            "REGIONS": regions is not None,
        }

    def weighted(self, system: System) -> FacetTerms:
        """The weighted form of these terms. It shares their lists."""
        other = copy.copy(self)
        other._stiffness = system.data.stiffness
        other._constants = self._constants | {"WEIGHTED": True}
        return other

    def __call__(self, u: Array, residuals: Residuals) -> Array:
        """The result takes the place of `residuals.sizes`."""
        out, _, traces = residuals
        for numbers, misfit in self._misfits:
            self._boundary[numbers] = misfit(u, traces)
        self._backend.run(
            facet_residuals, len(out), self._twins, traces, self._boundary, self._stiffness,
            self._regions, out, F=traces.shape[1], **self._constants,
        )  # fmt: skip
        return out


@functools.cache
def _tables(backend: Backend, d: int, rule_degree: int, degree: int) -> tuple[Array, ...]:
    """For the M orthonormal polynomials of `degree` on a cell, and the F on a facet:

    project (Q, M), differentiate (Q, D, M), and to_facets (D+1, order codes, M, F).
    """
    rule, facet_rule = quadrature(d, rule_degree), quadrature(d - 1, 2 * degree)
    values, derivatives = orthonormal(degree, rule.points)
    on_facet = facet_rule.weights[:, None] * orthonormal(degree, facet_rule.points)[0]
    to_facets = np.zeros((d + 1, code_count(d), values.shape[1], on_facet.shape[1]))
    for facet, corners in enumerate(facet_corners(d)):
        for code, order in orders(d).items():
            points = facet_rule.points @ np.eye(d + 1)[corners[order]]
            to_facets[facet, code] = orthonormal(degree, points)[0].T @ on_facet
    return tuple(map(backend.to_device, (rule.weights[:, None] * values, derivatives, to_facets)))


@heavy_kernel(grain=512)
def cell_residuals(
    count: int, points: Array, cells: Array, dofs: Array, weights: Array, values: Array,
    along: Array, project: Array, differentiate: Array, to_facets: Array, diffusion: Array,
    convection: Array, reaction: Array, source: Array, flux_source: Array, u: Array, sizes: Array,
    volume: Array, traces: Array, *, D: int, N: int, Q: int, M: int, F: int, POINTWISE: int,
    DIAMETER: int, **_: int,
) -> None:  # fmt: skip
    samples = diffusion, convection, reaction, source, flux_source
    for rows in batches(count, Q * D + N + M * F):
        volumes, to_space = simplices(points, cells[rows])
        flux, rest = flux_and_rest(to_space, values, along, samples, rows, u[dofs[rows]])
        modes = np.tensordot(pulled_back(to_space, flux), project, axes=(1, 0))  # (cells, D, M)
        residual = rest + modes.reshape(-1, D * M) @ differentiate.reshape(Q, -1).T
        sizes[rows] = diameters(points, cells[rows]) if DIAMETER else volumes ** (1 / D)
        squares = volumes * ((sizes[rows, None] * residual) ** 2 @ weights)
        volume[rows] = residual if POINTWISE else squares
        for facet, corners in enumerate(facet_corners(D)):
            normal = -to_space[:, facet - 1] if facet else np.einsum("cax->cx", to_space)
            outflow = -modes[:, facet - 1] if facet else np.einsum("cam->cm", modes)
            scale = np.sqrt(D * volumes / np.sqrt(np.einsum("cx,cx->c", normal, normal)))
            table = to_facets[facet, order_code(cells[rows][:, corners])]
            trace = np.einsum("cm,cmf->cf", outflow, table)
            traces.reshape(-1, D + 1, F)[rows, facet] = scale[:, None] * trace


@kernel
def facet_residuals(
    count: int, twins: Array, traces: Array, boundary: Array, stiffness: Array, regions: Array,
    out: Array, *, D: int, F: int, WEIGHTED: int, REGIONS: int,
) -> None:  # fmt: skip
    for rows in batches(count, (D + 1) * F):
        twin, own = twins[rows], np.arange(rows.start, rows.stop)[:, None]
        jumps = traces.reshape(-1, D + 1, F)[rows] + traces.take(np.maximum(twin, 0), axis=0)
        squares = np.einsum("cif,cif->ci", jumps, jumps)
        other = np.where(twin < 0, own, twin // (D + 1))
        if REGIONS:
            squares *= regions[own] != regions[other]
        squares[twin < 0] = boundary[-1 - twin[twin < 0]]
        if WEIGHTED:
            squares /= np.maximum(stiffness[own], stiffness[other])
        out[rows] *= np.einsum("ci->c", squares)
