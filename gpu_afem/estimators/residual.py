"""The residual estimator (Dadic 2025, (2.14)). With σ = A∇u − F and h = |T|^(1/d),

    η_T² = h² ‖f + div σ − b·∇u − cu‖²_T                  part "volume"
         + h ‖[σ·n]‖² on the inner facets of T            part "facets", with the next two
         + h ‖g − σ·n − alpha u‖² on Neumann and Robin facets
         + h |A|² ‖∇_Γ (g − u)‖² on Dirichlet facets.

σ is projected onto polynomials on each cell, and the projection is differentiated and restricted
to the facets. That is exact for polynomial data, needs no derivative from the user, and takes the
right one-sided limit of a coefficient that jumps between cells.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_afem.assembly.boundary import BoundaryPart
from gpu_afem.assembly.cells import gradients_at, pulled_back
from gpu_afem.assembly.sampling import Varies, diffuse, part
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array, Backend, heavy_kernel, kernel
from gpu_afem.estimators.estimate import Indicate
from gpu_afem.mesh.grid import facet_corners
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.reference import code_count, order_code, orders, orthonormal, quadrature


@dataclass(frozen=True)
class Residual:
    """`estimator="residual"`: reliable and efficient up to constants, for every problem."""

    def prepare(self, system: System) -> Indicate:
        backend, xp, space, data = system.backend, system.backend.xp, system.space, system.data
        d, count = space.grid.dimension, space.cell_count
        tables = _tables(backend, d, data.degree, data.flux_degree)
        modes, facet_modes = tables[2].shape[-2:]
        samples = data.diffusion, data.convection, data.reaction, data.source, data.flux
        constants = data.constants("D N Q DIFFUSION SIZE CONVECTION REACTION SOURCE FLUX")
        twins = backend.to_device(space.grid.twins)
        boundary = xp.zeros(len(space.grid.boundary_slots))  # a squared misfit per facet
        misfits = [
            (backend.to_device(piece.numbers), _misfit(piece, system))
            for piece in system.boundary
            if not (piece.condition.fixed and (d == 1 or piece.condition.value.degree in (0, 1)))
        ]

        def indicate(u: Array) -> dict[str, Array]:
            volume, facets = xp.empty(count), xp.empty(count)
            # σ·n |E|^½ on each facet E, in a basis that is orthonormal and shared by both sides
            traces = system.scratch(count * (d + 1), facet_modes)
            backend.run(
                cell_residuals, count, *space.device[:3], *data.tables, *tables,
                *(sample.values for sample in samples), u, facets, volume, traces,
                M=modes, F=facet_modes, **constants,
            )  # fmt: skip
            for numbers, misfit in misfits:
                boundary[numbers] = misfit(u, traces)
            backend.run(facet_residuals, count, twins, traces, boundary, facets, D=d, F=facet_modes)
            return {"volume": volume, "facets": facets}

        return indicate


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


def _misfit(piece: BoundaryPart, system: System) -> Callable[[Array, Array], Array]:
    """(u, traces) → the squared norm of the boundary condition's defect on each facet."""
    to_device = system.backend.to_device
    dofs = to_device(piece.dofs)
    if piece.condition.fixed:
        return _dirichlet_misfit(piece, system, dofs)
    slots = to_device(piece.slots)
    rule = quadrature(system.mesh.dimension - 1, 2 * max(piece.degree, system.data.flux_degree))
    modes = to_device(orthonormal(system.data.flux_degree, rule.points)[0].T)
    basis = to_device(system.space.element.tabulate_facet(rule.points)[0].T)
    scale, weights = system.backend.xp.sqrt(piece.areas), to_device(rule.weights)
    g = scale * piece.sample(piece.condition.value, rule.points)[0]
    robin = piece.condition.alpha
    alpha = None if robin is None else scale * piece.sample(robin, rule.points)[0]

    def misfit(u: Array, traces: Array) -> Array:
        defect = g - traces[slots] @ modes
        if alpha is not None:
            defect -= alpha * (u[dofs] @ basis)
        return (defect * defect) @ weights

    return misfit


def _dirichlet_misfit(
    piece: BoundaryPart, system: System, dofs: Array
) -> Callable[[Array, Array], Array]:
    """The factor |A|² gives this term the units of the others."""
    backend, diffusion, rule = system.backend, system.data.diffusion, piece.rule
    values, derivatives = orthonormal(piece.degree, rule.points)
    # From values at the points to the derivatives of their projection there: (D−1, Q, Q).
    differentiate = backend.to_device(
        (rule.weights[:, None] * values) @ derivatives.transpose(1, 2, 0)
    )
    inverse_metric = backend.to_device(np.linalg.inv(piece.metric))
    a = diffusion.values
    a = a if diffusion.varies == Varies.NOWHERE else a[backend.to_device(piece.cells)]
    weights = a.max(axis=(1, 2))[:, None] ** 2 * piece.weights
    g, basis = piece.values, piece.basis.T

    def misfit(u: Array, traces: Array) -> Array:
        slopes = (g - u[dofs] @ basis) @ differentiate
        slopes = slopes.transpose(1, 0, 2)  # (facets, D−1, Q)
        return ((slopes * (inverse_metric @ slopes)).sum(axis=1) * weights).sum(axis=1)

    return misfit


@heavy_kernel(grain=512)
def cell_residuals(
    count: int, points: Array, cells: Array, dofs: Array, weights: Array, values: Array,
    along: Array, project: Array, differentiate: Array, to_facets: Array, diffusion: Array,
    convection: Array, reaction: Array, source: Array, flux_source: Array, u: Array, sizes: Array,
    volume: Array, traces: Array, *, D: int, N: int, Q: int, M: int, F: int, **_: int,
) -> None:  # fmt: skip
    for rows in batches(count, Q * D + N + M * F):
        volumes, to_space = simplices(points, cells[rows])
        local = u[dofs[rows]]
        gradients = gradients_at(to_space, along, local)
        flux = diffuse(part(diffusion, rows), gradients) - part(flux_source, rows)
        modes = np.tensordot(pulled_back(to_space, flux), project, axes=(1, 0))  # (cells, D, M)
        residual = (
            part(source, rows)[..., 0] + modes.reshape(-1, D * M) @ differentiate.reshape(Q, -1).T
        )
        residual -= np.einsum("cqx,cqx->cq", part(convection, rows), gradients)
        residual -= part(reaction, rows)[..., 0] * (local @ values.T)
        sizes[rows] = volumes ** (1 / D)
        volume[rows] = volumes * ((sizes[rows, None] * residual) ** 2 @ weights)
        for facet, corners in enumerate(facet_corners(D)):
            normal = -to_space[:, facet - 1] if facet else np.einsum("cax->cx", to_space)
            outflow = -modes[:, facet - 1] if facet else np.einsum("cam->cm", modes)
            scale = np.sqrt(D * volumes / np.sqrt(np.einsum("cx,cx->c", normal, normal)))
            table = to_facets[facet, order_code(cells[rows][:, corners])]
            trace = np.einsum("cm,cmf->cf", outflow, table)
            traces.reshape(-1, D + 1, F)[rows, facet] = scale[:, None] * trace


@kernel
def facet_residuals(
    count: int, twins: Array, traces: Array, boundary: Array, out: Array,
    *, D: int, F: int,
) -> None:  # fmt: skip
    for rows in batches(count, (D + 1) * F):
        twin = twins[rows]
        jumps = traces.reshape(-1, D + 1, F)[rows] + traces.take(np.maximum(twin, 0), axis=0)
        squares = np.einsum("cif,cif->ci", jumps, jumps)
        squares[twin < 0] = boundary[-1 - twin[twin < 0]]
        out[rows] *= np.einsum("ci->c", squares)
