"""The (h − h/2) estimators of Erath, Gantner and Praetorius (2019), table (26) and Algorithm 4.

û solves the problem on the uniformly refined mesh. With π and Π the projections onto degrees
p − 1 and p − 2 on a coarse cell, and I the interpolation at its nodes, η_T² is the sum of

    part "difference"   λ² = ‖A^½ (1 − π)∇û‖²   or   μ² = ‖A^½ ∇(1 − I)û‖²
    part "data"         h² ‖f + div A∇û‖² (res),   h² ‖(1 − π)f‖² (osc)   or   h² ‖(1 − Π)f‖² (apx),

the second divided by |A|. It estimates the error of the coarse solution, which is the one that the
loop returns and that the fine solve starts from.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpu_afem.backend import Array, heavy_kernel
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.estimators.diffusion_terms import diffuse, gradients_at, term_constants
from gpu_afem.estimators.estimate import Indicate
from gpu_afem.estimators.strong_form import pointwise_residuals
from gpu_afem.forms.pullback import on_straight_cells
from gpu_afem.forms.sampling import Varies, part
from gpu_afem.forms.system import System
from gpu_afem.mesh.simplex.descent import descents
from gpu_afem.mesh.simplex.reference import orthonormal, quadrature
from gpu_afem.solvers.choice import Automatic, converge
from gpu_afem.solvers.multigrid.hierarchy import Hierarchy
from gpu_afem.spaces.geometry import batches, simplices
from gpu_afem.spaces.lagrange import Lagrange


@dataclass(frozen=True)
class HH2:
    """`estimator="h-h/2"`: what a solution on the uniformly refined mesh adds.

    difference  "lambda" compares the fine gradient with its projection onto the coarse cells, and
                "mu" with the gradient of the fine solution's interpolant
    data        the term for the source: "res" for the residual, "osc" for its oscillation, which
                refines by "bisec5", or "apx" for p ≥ 2. On curved meshes it is always "res"
    accuracy    the fine solve stops at this share of its first update
    """

    difference: str = "lambda"
    data: str = "res"
    accuracy: float = 0.05
    _hierarchy: Hierarchy = field(default_factory=Hierarchy, init=False, repr=False, compare=False)
    weighted = True

    @property
    def refinement(self) -> str:
        return "bisec5" if self.data == "osc" else "facet-nodes"

    def check(self, problem: Any, degree: int) -> None:
        for name, known in (("difference", ("lambda", "mu")), ("data", ("res", "osc", "apx"))):
            if getattr(self, name) not in known:
                raise unknown_name(name, getattr(self, name), known)
        if not (isinstance(self.accuracy, float) and 0 < self.accuracy < 1):
            raise InputError(f"accuracy must lie between 0 and 1, not {self.accuracy!r}")
        if self.data == "apx" and degree < 2:
            raise InputError('h-h/2 with data="apx" needs degree 2 or more')
        given = problem._form.coefficients
        if self.data != "res" and (
            given["diffusion"].degree != 0 or given.keys() - {"diffusion", "source"}
        ):
            raise InputError(
                f'h-h/2 with data="{self.data}" needs a constant diffusion in each material, and '
                'no other term but the source; use data="res"'
            )

    def skip(self, system: System) -> None:
        self._hierarchy.add(system.part("definite"))

    def prepare(self, system: System) -> Indicate:
        backend, space, element = system.backend, system.space, system.space.element
        refinement = space.refinement(np.ones(space.cell_count, bool), self.refinement)
        finer: Any = space.on(refinement.fine)
        fine = System(system.form, finer, finer.of_vertices(space, refinement))
        self.skip(system)
        straight, term = on_straight_cells(fine), "res" if space.curved else self.data
        _, kinds, corners = descents(space.grid, refinement)
        family = [backend.to_device(a) for a in (refinement.child_starts, kinds)]
        modes, to_parent, to_child = map(
            backend.to_device, _tables(element, fine.data.degree, corners)
        )
        removed = {"res": -1, "osc": element.degree - 1, "apx": element.degree - 2}[term]
        parts: dict[str, Array] = {}

        def indicate(u: Array) -> dict[str, Array]:
            if parts:  # û does not depend on the iterate
                return parts
            better = fine.space.prolong(space, refinement, u)[1]
            fine.impose(better)
            better = converge(Automatic(self._hierarchy.branch()), fine, better, self.accuracy)
            data, varies = fine.data["source"].values, fine.data["source"].varies
            if term == "res":
                data, varies = pointwise_residuals(straight, better).volume, Varies.BY_POINT
            difference, missed = (backend.xp.empty(space.cell_count) for _ in range(2))
            weights, _, derivatives = fine.data.tables
            inputs = weights, derivatives, straight.data["diffusion"].values, data, better
            constants = term_constants(straight.data, "D N Q DIFFUSION SIZE") | {"DATA": varies}
            backend.run(
                compare_with_children, space.cell_count, *family, *fine.space.device[:3], *inputs,
                modes, to_parent, to_child, difference, missed, M=modes.shape[2],
                L=math.comb(removed + element.dimension, element.dimension),
                INTERPOLATE=self.difference == "mu", **constants,
            )  # fmt: skip
            parts.update(difference=difference, data=missed / system.data.modulus)
            return parts

        return indicate


def _tables(element: Lagrange, degree: int, corners: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each kind of child: the parent's modes (Q, M) at its points, its share (N, N) of the
    parent's interpolant, and the embedding back."""
    d, to_child = element.dimension, np.linalg.inv(corners)
    points = quadrature(d, degree).points @ corners
    modes = orthonormal(element.degree - 1, points.reshape(-1, d + 1))[0]
    # A node on a cut belongs to the child that it enters on its way to a point on no cut.
    goal = np.sqrt([2, 3, 5, 7][: d + 1])
    inside = ((element.nodes + 1e-7 * goal) @ to_child).min(axis=2, keepdims=True) > 0
    values = inside * element.basis_at(element.nodes @ to_child)
    return (
        modes.reshape(*points.shape[:2], -1),
        element.from_values @ values,
        element.embeddings(corners),
    )


@heavy_kernel(grain=128)
def compare_with_children(
    count: int, child_starts: Array, kinds: Array, points: Array, cells: Array, dofs: Array,
    weights: Array, derivatives: Array, diffusion: Array, data: Array, u: Array, modes: Array,
    to_parent: Array, to_child: Array, differences: Array, data_terms: Array,
    *, D: int, N: int, Q: int, L: int, INTERPOLATE: int, **_: int,
) -> None:  # fmt: skip
    for parents in batches(count, 2**D * N * max(N, Q)):
        starts = child_starts[parents.start : parents.stop + 1]
        rows, first = slice(starts[0], starts[-1]), starts[:-1] - starts[0]
        parent, kind = np.repeat(np.arange(len(first)), np.diff(starts)), kinds[rows]
        volumes, to_space = simplices(points, cells[rows])
        whole, weight = np.add.reduceat(volumes, first), volumes[:, None] * weights
        basis = modes[kind]
        tests = (basis * (weight / whole[parent, None])[..., None]).transpose(0, 2, 1)
        local = u[dofs[rows]][..., None]
        if INTERPOLATE:
            local = local - to_child[kind] @ np.add.reduceat(to_parent[kind] @ local, first)[parent]
        gap = gradients_at(to_space, derivatives, local[..., 0])
        if not INTERPOLATE:
            gap -= basis @ np.add.reduceat(tests @ gap, first)[parent]
        energy = np.einsum("cqx,cqx,cq->c", diffuse(part(diffusion, rows), gap), gap, weight)
        differences[parents] = np.add.reduceat(energy, first)
        values = np.broadcast_to(part(data.reshape(len(data), -1), rows), weight.shape)[..., None]
        values = values - basis[..., :L] @ np.add.reduceat(tests[:, :L] @ values, first)[parent]
        missed = np.add.reduceat((weight * values[..., 0] ** 2).sum(axis=1), first)
        data_terms[parents] = whole ** (2 / D) * missed
