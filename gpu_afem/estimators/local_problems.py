"""The estimator by local problems on stars (Morin, Siebert and Veeser 2008, §3.1). For each vertex,

    ∫ A∇ξ·∇v φ_z = ⟨residual, v φ_z⟩

for the piecewise quadratics ξ and v on its patch that vanish on the far edges and on the Dirichlet
boundary. Unless z is on that boundary, they also have ∫ v φ_z = 0. Part "stars" shares out each
∫ A∇ξ·∇ξ φ_z among the cells of its patch, and "oscillation" is that of `zz` with q = 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.errors import InputError
from gpu_afem.estimators.boundary_terms import dirichlet_terms, prepare_misfits
from gpu_afem.estimators.estimate import Indicate
from gpu_afem.estimators.linear import MeanResiduals, require_linear
from gpu_afem.estimators.oscillation import Oscillation
from gpu_afem.forms.pullback import on_straight_cells
from gpu_afem.forms.system import System
from gpu_afem.mesh.simplex.reference import quadrature
from gpu_afem.spaces.geometry import batches
from gpu_afem.spaces.numbering import number_by_row

# In a cell with z first, the basis is λ₀, 4λ₀λ₁ and 4λ₀λ₂. The means of each times λ₀, on the cell
# and on an edge at z where it does not vanish:
_ON_CELL, _ON_EDGE = np.array([1 / 6, 2 / 15, 2 / 15]), 1 / 3


class _Stars(NamedTuple):
    """Patches with the same number of cells."""

    vertices: Array  # (patches,)
    slots: Array  # (patches, cells, 3): z first, then the two other corners
    halves: Array  # (patches, cells, 3): 1/2 opposite an inner edge, which comes up twice; else 1
    rows: Array  # (patches, 1, 3 × cells): each basis function's unknown, or -1
    unknowns: Array  # (1, unknowns, 1): 0, 1, …
    inverse: Array  # (patches, unknowns, unknowns)


@dataclass(frozen=True)
class LocalProblems:
    """`estimator="local-problems"`: quadratic corrections on vertex patches. For degree 1 in 2D."""

    weighted = True

    def check(self, problem: Any, degree: int) -> None:
        require_linear("local-problems", degree)
        if problem.mesh.dimension != 2:
            raise InputError('estimator "local-problems" is defined in 2D only; use "hierarchical"')

    def prepare(self, system: System) -> Indicate:
        prepare_misfits(system := on_straight_cells(system))
        backend, space = system.backend, system.space
        means = MeanResiduals(system)
        oscillation, groups = Oscillation(system, 0, shared=True), list(_stars(system, means))
        on_cell = backend.to_device(_ON_CELL)
        # The edge opposite corner 1 carries λ₀ and 4λ₀λ₂; the one opposite 2, λ₀ and 4λ₀λ₁.
        on_edges = backend.to_device(_ON_EDGE * np.array([[0, 0, 0], [1, 0, 1], [1, 1, 0]]))

        def indicate(u: Array) -> dict[str, Array]:
            residuals, loads, jumps = means(u)
            by_vertex = backend.xp.empty(space.lowest_count)
            for vertices, slots, halves, rows, unknowns, inverse in groups:
                local = loads[slots // 3] * on_cell + (halves * jumps[slots]) @ on_edges
                load = ((rows == unknowns) * local.reshape(len(local), 1, -1)).sum(axis=2)
                energy = (load * (inverse @ load[:, :, None])[:, :, 0]).sum(axis=1)
                by_vertex[vertices] = backend.xp.abs(energy) / slots.shape[1]
            stars = by_vertex[space.corner_ids].sum(axis=1)
            return {
                "stars": stars,
                "oscillation": oscillation(residuals),
                **dirichlet_terms(system, u),
            }

        return indicate


def _stars(system: System, means: MeanResiduals) -> Iterator[_Stars]:
    backend, xp, space = system.backend, system.backend.xp, system.space
    (starts, stars), neighbours = space.incidence, space.grid.neighbours.ravel()
    is_fixed = np.zeros(len(neighbours), bool)
    for part in system.boundary:
        is_fixed[part.slots] = part.condition.fixed
    sizes, reference = np.diff(starts), backend.to_device(_reference())
    for size in np.flatnonzero(np.bincount(sizes)).tolist():
        alike = np.flatnonzero(sizes == size)
        for batch in batches(len(alike), 3 * size * (size + 3), 16 * backend.chunk):
            vertices = alike[batch]
            cell, corner = np.divmod(stars[starts[vertices, None] + np.arange(size)], 3)
            corners = (corner[..., None] + np.arange(3)) % 3
            slots = 3 * cell[..., None] + corners
            edges = slots[..., [0, 2, 1]]  # of the basis functions; the first is a stand-in
            keys = np.where(neighbours[edges] < 0, edges, np.minimum(edges, neighbours[edges]))
            active = ~is_fixed[edges]
            keys[..., 0], active[..., 0] = -1, system.host_free[vertices, None]
            rows = number_by_row(keys.reshape(len(cell), -1), active.reshape(len(cell), -1))
            n = int(rows.max()) + 1
            # The last unknown is the multiplier of the mean.
            rows = backend.to_device(rows[:, None])
            unknowns = backend.to_device(np.arange(n + 1)[None, :, None])
            gather = 1.0 * (rows == unknowns)
            spread = gather.transpose(0, 2, 1).reshape(len(cell), size, 3, n + 1)
            products = means.element_matrices.reshape(-1)[
                backend.to_device(3 * slots[..., None] + corners[..., None, :])
            ]
            local = (products.reshape(-1, 9) @ reference).reshape(len(cell), size, 3, 3)
            matrix = gather @ (local @ spread).reshape(len(cell), 3 * size, n + 1)
            volumes = space.volumes[backend.to_device(cell)][:, :, None]
            mean = (
                volumes
                / volumes.sum(axis=1)[:, None]
                * backend.to_device(_ON_CELL * active[..., :1])
            )
            border = (gather @ mean.reshape(len(cell), -1, 1))[:, :, 0]
            matrix[:, :, n], matrix[:, n] = border, border
            matrix += (xp.abs(matrix).sum(axis=2) == 0)[:, :, None] * backend.to_device(
                np.eye(n + 1)
            )
            halves = np.where(neighbours[slots] < 0, 1.0, 0.5)
            on_device = (backend.to_device(a) for a in (vertices, slots, halves))
            yield _Stars(*on_device, rows, unknowns, xp.linalg.inv(matrix))  # type: ignore[call-arg]


def _reference() -> np.ndarray:
    """(9, 9): from |T| ∇λ_a·A∇λ_b to ∫ A∇ψ_i·∇ψ_j λ₀."""
    points, weights = quadrature(2, 3)
    gradients = np.zeros((len(weights), 3, 3))  # point, basis function, along λ_a
    gradients[:, 0, 0] = 1
    for i in (1, 2):
        gradients[:, i, 0], gradients[:, i, i] = 4 * points[:, i], 4 * points[:, 0]
    return np.einsum("q,qia,qjb->abij", weights * points[:, 0], gradients, gradients).reshape(9, 9)
