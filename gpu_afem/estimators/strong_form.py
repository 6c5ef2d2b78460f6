"""The residuals of the strong form −div F + S = 0, which most estimators are made of:

    in a cell     R = div F − S
    on a facet    the jump of F·n, or the defect of the boundary condition.

F is projected onto polynomials on each cell, and the projection is differentiated and restricted
to the facets. That is exact for polynomial data, needs no derivative from the user, and takes the
right one-sided limit of a coefficient that jumps between cells.
"""

from __future__ import annotations

import functools
import itertools
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend import Array, Backend, heavy_kernel
from gpu_afem.backend.kernel import team_to_hold
from gpu_afem.forms.cell_data import CellData
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.forms.form import Terms, terms_of
from gpu_afem.forms.pointwise import HostCells
from gpu_afem.forms.system import System
from gpu_afem.mesh.reference import ReferenceCell
from gpu_afem.mesh.simplex.reference import order_code, orders
from gpu_afem.spaces.geometry import diameters, reference_cell


class Volume(IntEnum):
    """What is kept of the volume residual. `strong_form.cu` has the same list."""

    NORM = 0  # (cells,): h² ‖R‖²
    MEAN_AND_REST = 1  # (cells, 2): h² ‖·‖² of the mean of one equation's R, and of the rest
    POINTWISE = 2  # (cells, Q × equations): R at the points of the rule


class Residuals(NamedTuple):
    sizes: Array  # (cells,): h
    volume: Array
    traces: Array
    """(slots, equations, F): on each facet E, in its orthonormal polynomials, which start with 1.
    On simplices it is F·n |E|^½, in a basis that both sides share; on boxes it is F·n |E|. On a
    curved facet it is also multiplied by the local stretch of the area. It lies in the system's
    scratch space."""
    areas: Array  # (cells, d) on boxes: of the sections across each axis
    degree: int  # of the traces' polynomials


def strong_residuals(
    system: DiscreteSystem,
    state: tuple[CellData, Array],
    terms: Terms,
    volume: Volume = Volume.NORM,
    diameter: bool = False,
    degree: int | None = None,
) -> Residuals:
    """Compute the cell residuals and flux traces of some equations' `terms`, at a `state` from
    `system.at`. h is |T|^(1/d) or the `diameter`. F is projected to `degree`, by default the degree
    of the system's flux."""
    (data, u), xp, reference = state, system.backend.xp, system.space.grid.reference
    count, d = system.space.cell_count, reference.dimension
    degree, equations = data.flux_degree if degree is None else degree, len(terms) // (d + 1)
    tables = _tables(system.backend, reference, data.degree, degree)
    modes, facet_modes = tables[2].shape[-2:]
    traces = system.scratch(count * len(reference.facets), equations * facet_modes)
    outputs = (
        xp.empty(count),
        xp.empty([(count,), (count, 2), (count, len(data.tables.weights) * equations)][volume]),
        traces.reshape(-1, equations, facet_modes),
        xp.empty((count, d * (not reference.is_simplex))),
    )
    data.run(
        cell_residuals,
        terms,
        u,
        *tables,
        *outputs,
        MODES=modes,
        F=facet_modes,
        VOLUME=volume,
        DIAMETER=diameter,
        TEAM=_team(len(data.tables.weights), equations, equations * d * modes),
    )
    return Residuals(*outputs, degree)


def _team(points: int, equations: int, modes: int) -> int:
    """Few modes stay in a thread's registers. A team also holds the fluxes of 32 points."""
    numbers = points * (equations + 1) + modes
    return team_to_hold(numbers + 100 * (equations + 1)) if modes > 36 or numbers > 140 else 1


def pointwise_residuals(system: System, u: Array, data: CellData | None = None) -> Residuals:
    """The residuals of the system's form at its quadrature points, or at those of `data`."""
    return strong_residuals(system, (data or system.data, u), system.terms, Volume.POINTWISE)


def rotated_terms(vector: Any) -> Terms:
    """The terms whose residual is the curl of a field v, and whose normal flux is n × v."""
    rows = [[vector[1], -vector[0]]] if len(vector) == 2 else np.cross(vector, np.eye(3))
    return terms_of([0] * len(rows), rows)


@functools.cache
def _tables(
    backend: Backend, cell: ReferenceCell, rule_degree: int, degree: int
) -> tuple[Array, ...]:
    """For the M orthonormal polynomials of `degree` on a cell, and the F on a facet:

    project (Q, M), differentiate (Q, D, M), and to_facets (facets, order codes, M, F).
    """
    rule, facet_rule, d = cell.rule(rule_degree), cell.facet.rule(2 * degree), cell.dimension
    project, on_facet = cell.projector(degree, rule).T, cell.facet.projector(degree, facet_rule).T
    turns = orders(d) if cell.is_simplex else {0: np.arange(cell.facets.shape[1])}
    to_facets = np.zeros((len(cell.facets), max(turns) + 1, project.shape[1], on_facet.shape[1]))
    weights = cell.facet.vertex_functions(facet_rule.points)[0]
    for (facet, corners), (code, order) in itertools.product(enumerate(cell.facets), turns.items()):
        to_facets[facet, code] = (
            cell.modes(degree, weights @ cell.corners[corners[order]])[0].T @ on_facet
        )
    derivatives = cell.modes(degree, rule.points)[1].transpose(1, 0, 2)
    return tuple(map(backend.to_device, (project, derivatives, to_facets)))


@heavy_kernel(grain=512)
def cell_residuals(
    count: int, cells: HostCells, project: Array, differentiate: Array, to_facets: Array,
    sizes: Array, volume: Array, traces: Array, areas: Array,
    *, MODES: int, F: int, VOLUME: int, DIAMETER: int,
) -> None:  # fmt: skip
    d, weights = cells.layout.D, cells.weights
    is_affine = cells.layout.AFFINE and not cells.layout.CURVED
    reference = reference_cell(d, cells.layout.V)
    for rows in cells.batches(MODES * F // len(weights)):
        terms, volumes, gradients = cells.evaluate(), cells.volumes, cells.gradients
        terms = terms.reshape(-1, d + 1, *terms.shape[1:])
        pulled = sum(terms[:, 1 + x, :, None] * gradients[..., x].swapaxes(1, 2) for x in range(d))
        modes = np.tensordot(pulled if is_affine else pulled * volumes[:, None], project, axes=1)
        divergences = np.tensordot(modes, differentiate, axes=((2, 3), (1, 2)))
        residuals = (divergences if is_affine else divergences / volumes) - terms[:, 0]
        shares = volumes if is_affine else volumes * weights
        measures = np.einsum("cq->c", shares)
        h = sizes[rows] = (
            diameters(cells.points, cells.cells[rows]) if DIAMETER else measures ** (1 / d)
        )
        if VOLUME == Volume.NORM:
            volume[rows] = (volumes * (h[:, None] * residuals) ** 2).sum(axis=0) @ weights
        elif VOLUME == Volume.MEAN_AND_REST:
            means = residuals[0] @ weights
            rest = (residuals[0] - means[:, None]) ** 2 @ weights
            volume[rows] = (measures * h * h * [means**2, rest]).T
        else:
            volume[rows] = residuals.transpose(1, 2, 0).reshape(len(h), -1)
        if not reference.is_simplex:
            areas[rows] = np.einsum("cq,cqa->ca", shares, np.linalg.norm(gradients, axis=3))
        for facet, normal in enumerate(reference.normals):
            outflows = sum(n * modes[:, :, a] for a, n in enumerate(normal) if n)
            outflows = outflows * measures[:, None] if is_affine else outflows
            if reference.is_simplex:
                vectors = np.einsum("a,cax->cx", normal, cells.straight[1][:, 0])
                outflows /= np.sqrt(cells.straight[0] * np.linalg.norm(vectors, axis=1)[:, None])
                table = to_facets[facet, order_code(cells.cells[rows][:, reference.facets[facet]])]
                facet_traces = np.einsum("ecm,cmf->cef", outflows, table)
            else:
                facet_traces = (outflows @ to_facets[facet, 0]).swapaxes(0, 1)
            traces.reshape(count, -1, len(terms), F)[rows, facet] = facet_traces
