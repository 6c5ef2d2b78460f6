"""The residual estimator (Dadic 2025, (2.14)). With σ = A∇u − F and h = |T|^(1/d),

η_T² = h² ‖f + div σ − b·∇u − cu‖²_T                  part "volume"
     + h ‖[σ·n]‖² on the inner facets of T            part "facets", with the next two
     + h ‖g − σ·n − alpha u‖² on Neumann and Robin facets
     + h |A|² ‖∇_Γ (g − u)‖² on Dirichlet facets.

`flux_balance.py` and `hdiv.py` have it for the other methods.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.assembly.sampling import Varies
from gpu_afem.assembly.system import System
from gpu_afem.backend import Array
from gpu_afem.estimators.estimate import Indicate, Parts
from gpu_afem.estimators.flux_balance import FluxBalance
from gpu_afem.estimators.hdiv import hdiv_residual
from gpu_afem.estimators.strong_form import FacetTerms, cell_terms


@dataclass(frozen=True)
class Residual:
    """`estimator="residual"`: reliable and efficient up to constants, for every problem.

    diameter  take h = diam(T), as in (2.16)
    weighted  divide each term by the largest diffusion beside it. The estimate then has the units
              of the energy norm, and its constants do not grow with a monotone jump in A. They
              do grow with anisotropy, thin cells and strong reaction.
              For a flow or an H(div) problem that is always done.
    """

    diameter: bool = False
    weighted: bool = False

    def prepare(self, system: Any) -> Indicate:
        if isinstance(system, HdivSystem):
            return hdiv_residual(system, self.diameter)
        if not isinstance(system, System):
            return FluxBalance(system, self.diameter, self.weighted)
        facet_terms = FacetTerms(system, self.weighted)
        has_both = not self.weighted and system.data.diffusion.varies > Varies.NOWHERE
        weighted_terms = facet_terms.weighted(system) if has_both else None

        def indicate(u: Array) -> dict[str, Array]:
            residuals = cell_terms(system, u, diameter=self.diameter)
            volume = residuals.volume / system.data.stiffness if self.weighted else residuals.volume
            weighted = None
            if weighted_terms:
                facets = weighted_terms(u, residuals._replace(sizes=residuals.sizes.copy()))
                weighted = facets + volume / system.data.stiffness
            return Parts({"volume": volume, "facets": facet_terms(u, residuals)}, weighted)

        return indicate
