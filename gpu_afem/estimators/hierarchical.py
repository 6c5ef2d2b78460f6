"""The hierarchical estimator (Morin, Siebert and Veeser 2008, §3.1):

    η_T² = Σ_φ ⟨residual, φ⟩² / ‖φ‖²      part "hats"
         + h² ‖R − mean R‖²_T / |A|       part "oscillation"

φ runs over the hat functions that a new node would have at the centroid of T, or of one of its
facets. An inner facet's term is shared by its two cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.estimators.boundary_terms import dirichlet_terms, prepare_misfits
from gpu_afem.estimators.estimate import Indicate
from gpu_afem.estimators.linear import MeanResiduals, require_linear
from gpu_afem.forms.pullback import on_straight_cells
from gpu_afem.forms.system import System


@dataclass(frozen=True)
class Hierarchical:
    """`estimator="hierarchical"`: the residual, tested with finer hat functions. For degree 1."""

    weighted = True

    def check(self, problem: Any, degree: int) -> None:
        require_linear("hierarchical", degree)

    def prepare(self, system: System) -> Indicate:
        prepare_misfits(system := on_straight_cells(system))
        backend, space, d = system.backend, system.space, system.mesh.dimension
        means, count = MeanResiduals(system), space.cell_count
        # The cell's hat is (d+1) min λ_j. Facet i's is d min λ_j over j ≠ i, on both its sides.
        diagonal = means.element_matrices.reshape(count, -1)[:, :: d + 2]
        trace = diagonal.sum(axis=1)
        shares = np.where(space.grid.neighbours.ravel() < 0, 1.0, 0.5)
        for part in system.boundary:
            shares[part.slots] *= not part.condition.fixed
        energies = means.both_sides((d * (trace[:, None] - diagonal)).reshape(-1))
        facet_weights, ones = backend.to_device(shares) / energies, backend.xp.ones(d + 1)

        def indicate(u: Array) -> dict[str, Array]:
            residuals, loads, jumps = means(u)
            on_cells = loads / (d + 1)
            on_facets = means.both_sides((on_cells[:, None] * ones).reshape(-1)) + jumps / d
            tested = (facet_weights * on_facets**2).reshape(count, -1) @ ones
            rest = residuals.sizes[:, None] * (residuals.volume - (loads / space.volumes)[:, None])
            oscillation = (
                space.volumes * (rest**2 @ system.data.tables.weights) / system.data.modulus
            )
            tested += on_cells**2 / ((d + 1) * trace)
            return {"hats": tested, "oscillation": oscillation, **dirichlet_terms(system, u)}

        return indicate
