"""The recovery estimator of Zienkiewicz and Zhu (Dadic 2025, §5.1 and (6.1)):

    η_T² = ‖A^½ (1 − G)∇u‖²_T        part "recovery"
         + osc_T²                     part "oscillation", see `oscillation`
         + h ‖facet residual‖² / |A|  part "facets"

G recovers a continuous gradient within each region of smooth data. It cannot see the facets
between regions or the boundary conditions, so the last term adds those alone, where there are any.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.estimators.boundary_terms import (
    flux_misfits,
    is_interpolated,
    prepare_misfits,
    value_misfits,
)
from gpu_afem.estimators.diffusion_terms import (
    diffuse,
    gradients_at,
    material_regions,
    term_constants,
)
from gpu_afem.estimators.estimate import Indicate
from gpu_afem.estimators.jumps import Jumps
from gpu_afem.estimators.oscillation import HIGHEST_DEGREE, Oscillation
from gpu_afem.estimators.strong_form import pointwise_residuals
from gpu_afem.forms.pullback import on_straight_cells
from gpu_afem.forms.sampling import part
from gpu_afem.forms.system import System
from gpu_afem.spaces.geometry import batches, simplices


@dataclass(frozen=True)
class ZZ:
    """`estimator="zz"`: the distance of ∇u from a continuous gradient that is recovered from it.

    The numbers in brackets are those of the equations in Dadic (2025).

    recovery            "average" over a node's cells by volume, (5.2); or "scott-zhang", which
                        takes one cell's value, (5.4). By default the first at degree 1 only.
    oscillation         "weighted" by 1 over the cells of a patch, (6.1); "plain", (5.6); or None
    oscillation_degree  q, from 0 to p − 1, which is the default
    """

    recovery: str | None = None
    oscillation: str | None = "weighted"
    oscillation_degree: int | None = None
    weighted = True

    def check(self, problem: Any, degree: int) -> None:
        if self.recovery not in (None, "average", "scott-zhang"):
            raise unknown_name("recovery", self.recovery, ("average", "scott-zhang"))
        if self.oscillation not in (None, "weighted", "plain"):
            raise unknown_name("oscillation", self.oscillation, ("weighted", "plain", "None"))
        highest = min(degree - 1, HIGHEST_DEGREE)
        if self.oscillation_degree not in (None, *range(highest + 1)):
            raise InputError(f"oscillation_degree must lie between 0 and {highest} at this degree")

    def prepare(self, system: System) -> Indicate:
        prepare_misfits(system := on_straight_cells(system))
        backend, space, element = system.backend, system.space, system.space.element
        count = space.cell_count
        device = space.device
        data = system.data.exact_to(2 * element.degree)
        derivatives = backend.to_device(element.tabulate(element.nodes)[1])
        nodal = data.tables.values @ backend.to_device(element.from_values)
        several = (found := material_regions(system)) is not None
        regions = backend.to_device(np.zeros(count, np.int32) if found is None else found)
        average = self.recovery == "average" if self.recovery else element.degree == 1
        degree = min(element.degree - 1, HIGHEST_DEGREE)
        degree = degree if self.oscillation_degree is None else int(self.oscillation_degree)
        oscillation = self.oscillation and Oscillation(
            system, degree, self.oscillation == "weighted"
        )
        unseen = several or any(
            not p.condition.fixed or is_interpolated(p) for p in system.boundary
        )
        jumps = Jumps(space, regions) if unseen else None
        sizes, diffusion = term_constants(data, "D N"), data["diffusion"].values

        def indicate(u: Array) -> dict[str, Array]:
            gaps = system.scratch(count * element.size, element.dimension)
            parts = {"recovery": backend.xp.empty(count)}
            backend.run(node_gradients, count, *device[:3], derivatives, u, gaps, **sizes)
            backend.run(
                subtract_recovery, space.size, device.sweep, device.starts, device.slots,
                space.volumes, regions, gaps, AVERAGE=average, REGIONS=several, **sizes,
            )  # fmt: skip
            backend.run(
                recovery_errors, count, space.volumes, data.tables.weights, nodal,
                diffusion, gaps, parts["recovery"],
                **term_constants(data, "D N Q DIFFUSION SIZE"),
            )  # fmt: skip
            if oscillation or jumps:
                residuals = pointwise_residuals(system, u)
                parts |= {"oscillation": oscillation(residuals)} if oscillation else {}
            if jumps:
                misfits = (
                    *flux_misfits(system, u, residuals, range(1)),
                    *value_misfits(system, u, range(1), lambda: system.data.modulus),
                )
                parts["facets"] = jumps(residuals, misfits, 1 / system.data.modulus)
            return parts

        return indicate


@heavy_kernel(grain=1024)
def node_gradients(
    count: int, points: Array, cells: Array, dofs: Array, derivatives: Array, u: Array, gaps: Array,
    *, D: int, N: int,
) -> None:  # fmt: skip
    for rows in batches(count, N * D):
        to_space = simplices(points, cells[rows])[1]
        gaps.reshape(count, N, D)[rows] = gradients_at(to_space, derivatives, u[dofs[rows]])


@heavy_kernel(grain=2048)
def subtract_recovery(
    count: int, sweep: Array, starts: Array, slots: Array, volumes: Array, regions: Array,
    gaps: Array, *, D: int, N: int, AVERAGE: int, REGIONS: int,
) -> None:  # fmt: skip
    group = np.repeat(np.arange(count), np.diff(starts))
    first = starts[:-1]
    weights = volumes[slots // N]
    if REGIONS:
        keys = group << 32 | regions[slots // N]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if not AVERAGE:
        gaps[slots] -= gaps[slots[first]][group]
        return
    for x in range(D):
        gaps[slots, x] -= (
            np.bincount(group, weights * gaps[slots, x]) / np.bincount(group, weights)
        )[group]


@heavy_kernel(grain=1024)
def recovery_errors(
    count: int, volumes: Array, weights: Array, nodal: Array, diffusion: Array, gaps: Array,
    out: Array, *, D: int, N: int, Q: int, **_: int,
) -> None:  # fmt: skip
    for rows in batches(count, Q * D):
        gap = nodal @ gaps.reshape(count, N, D)[rows]
        flux = diffuse(part(diffusion, rows), gap)
        out[rows] = volumes[rows] * np.einsum("cqx,cqx,q->c", gap, flux, weights)
