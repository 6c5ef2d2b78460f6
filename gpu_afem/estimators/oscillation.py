"""What polynomials on vertex patches miss of the volume residual R (Dadic 2025, (5.6) and (6.2)):

    osc_T² = Σ_z diam(ω_z)² ‖R − Π_q(ω_z) R‖²_ω_z / |A|_T    over the inner vertices z of T.

A vertex between two regions is not inner, since R may jump there. The theory wants an inner
vertex in every cell; a cell without one gets h² ‖R‖² instead, so that it cannot go unseen.
"""

from __future__ import annotations

import itertools

import numpy as np

from gpu_afem.backend import Array, heavy_kernel, kernel
from gpu_afem.backend.kernel import team_to_hold
from gpu_afem.estimators.diffusion_terms import material_regions, term_constants
from gpu_afem.estimators.strong_form import Residuals
from gpu_afem.forms.system import System
from gpu_afem.mesh.simplex.reference import quadrature
from gpu_afem.spaces.geometry import batches, diameters

HIGHEST_DEGREE = 5  # monomials are too ill-conditioned beyond


class Oscillation:
    """If `shared`, each patch's term is divided among its cells, as in (6.2)."""

    def __init__(self, system: System, degree: int, shared: bool) -> None:
        backend, space, grid = system.backend, system.space, system.space.grid
        is_inner = np.ones(space.lowest_count, bool)
        for part in system.boundary:
            is_inner[part.dofs[:, : grid.dimension]] = False
        if (regions := material_regions(system)) is not None:
            one, corners = np.empty(space.lowest_count, regions.dtype), space.ids_of(grid.cells)
            one[corners] = regions[:, None]
            is_inner[corners[one[corners] != regions[:, None]]] = False
        if system.form.boundary.seams:  # such a patch lies in two places
            is_inner &= np.bincount(space.ids_of(np.arange(len(grid.points)))) == 1
        self._system, self._is_inner, self._shared = system, backend.to_device(is_inner), shared
        self._sweep = space.sweep(range(space.lowest_count))
        self._points = backend.to_device(quadrature(grid.dimension, system.data.degree).points)
        self._recipe = backend.to_device(_recipe(grid.dimension, degree))

    def __call__(self, residuals: Residuals) -> Array:
        """osc_T² for each cell, from the residuals at the points of the rule."""
        backend, space, data = self._system.backend, self._system.space, self._system.data
        device = space.device
        weights = data.tables.weights
        constants, size = term_constants(data, "D N Q"), len(self._recipe)
        by_vertex, out = backend.xp.empty(space.lowest_count), backend.xp.empty(space.cell_count)
        backend.run(
            patch_oscillations, len(by_vertex), self._sweep, self._is_inner, device.starts,
            device.slots, device.points, device.cells, space.volumes, self._points, weights,
            self._recipe, residuals.volume, by_vertex, M=size, TEAM=team_to_hold(size**2),
            **constants,
        )  # fmt: skip
        backend.run(
            cell_oscillations, len(out), space.corner_ids, self._is_inner, device.starts,
            by_vertex, residuals.sizes, space.volumes, weights, residuals.volume, data.modulus, out,
            DIVIDED=self._shared, **constants,
        )  # fmt: skip
        return out


def _recipe(dimension: int, degree: int) -> np.ndarray:
    """(monomials, 2) int32: each one as an earlier one and the axis to multiply it by."""
    axes = range(dimension)
    words = [w for n in range(degree + 1) for w in itertools.combinations_with_replacement(axes, n)]
    return np.array([(words.index(word[:-1]), sum(word[-1:])) for word in words], np.int32)


@heavy_kernel(grain=256)
def patch_oscillations(
    count: int, sweep: Array, is_inner: Array, starts: Array, stars: Array, points: Array,
    cells: Array, volumes: Array, barycentric: Array, weights: Array, recipe: Array,
    residuals: Array, out: Array, *, D: int, N: int, Q: int, M: int,
) -> None:  # fmt: skip
    out[:] = 0.0
    sizes = np.diff(starts[: count + 1]) * is_inner
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike = np.flatnonzero(sizes == size)
        for rows in batches(len(alike), size * Q * M):
            vertices = alike[rows]
            star = stars[starts[vertices, None] + np.arange(size)] // N
            diameter = diameters(points, cells[star].reshape(len(star), -1))
            centres = cells[star[:, 0], stars[starts[vertices]] % N]
            offsets = points[cells[star]] - points[centres, None, None]
            at = (barycentric @ offsets).reshape(len(star), -1, D) * 2 / diameter[:, None, None]
            basis = np.ones((*at.shape[:2], M))
            for m in range(1, M):
                basis[..., m] = basis[..., recipe[m, 0]] * at[..., recipe[m, 1]]
            weight = (volumes[star, None] * weights).reshape(len(star), -1, 1)
            values = (residuals[star] - residuals[star[:, :1], :1]).reshape(weight.shape)
            tests = (weight * basis).transpose(0, 2, 1)
            gram = tests @ basis
            fit = np.linalg.solve(gram + 1e-14 * gram[:, :1, :1] * np.eye(M), tests @ values)
            out[vertices] = diameter**2 * (weight * (values - basis @ fit) ** 2).sum(axis=(1, 2))


@kernel
def cell_oscillations(
    count: int, cells: Array, is_inner: Array, starts: Array, by_vertex: Array, sizes: Array,
    volumes: Array, weights: Array, residuals: Array, moduli: Array, out: Array,
    *, DIVIDED: int, **_: int,
) -> None:  # fmt: skip
    shares = by_vertex / np.diff(starts[: len(by_vertex) + 1]) if DIVIDED else by_vertex
    whole = volumes * ((sizes[:, None] * residuals) ** 2 @ weights)
    out[:] = np.where(is_inner[cells].any(axis=1), shares[cells].sum(axis=1), whole) / moduli
