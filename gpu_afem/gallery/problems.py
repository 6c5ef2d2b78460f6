"""Benchmark problems of the adaptivity literature."""

from __future__ import annotations

import math

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.gallery.domains import crossed_squares, fan, kuhn_cubes, orthants, unit_boxes
from gpu_afem.gallery.true_error import from_boundary_flux, from_energy
from gpu_afem.mesh import Mesh
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.exact import TrueError, from_fields

_PEAK = "exp(-hypot(x - 0.5, y + 0.5))"
# benchmarks/exact_energies.py computes these two, with NGSolve.
_LSHAPE = from_energy(0.21407580268653, accuracy=1e-13)
_FICHERA = from_energy(0.3979688, accuracy=5e-7)


def lshape() -> Problem:
    """−Δu = 1, u = 0, on (−1, 1)² less its upper right quadrant; twelve triangles."""
    problem = Problem(crossed_squares(orthants(2, without=(1, 1))), source=1.0)
    return knowing(problem, _LSHAPE)


def fichera() -> Problem:
    """−Δu = 1, u = 0, on (−1, 1)³ less an octant; 42 tetrahedra."""
    problem = Problem(kuhn_cubes(orthants(3, without=(1, 1, 1))), source=1.0)
    return knowing(problem, _FICHERA)


def lshape_quads() -> Problem:
    """`lshape` on three squares."""
    problem = Problem(unit_boxes(orthants(2, without=(1, 1))), source=1.0)
    return knowing(problem, _LSHAPE)


def fichera_hexes() -> Problem:
    """`fichera` on seven cubes."""
    return knowing(Problem(unit_boxes(orthants(3, without=(1, 1, 1))), source=1.0), _FICHERA)


def lshape_spot() -> Problem:
    """−Δu = f, u = 0, on the L-shape. f is 10 on a disc that no mesh resolves, and else 0."""
    return Problem(lshape().mesh, source="where(hypot(x + 0.4, y + 0.4) < 0.3, 10, 0)")


def lshape_convection() -> Problem:
    """−Δu + x·∇u + u = 1, u = 0, on the L-shape (Brunner et al. 2022, §6.1)."""
    return Problem(lshape().mesh, convection=["x", "y"], reaction=1.0, source=1.0)


def lshape_singular() -> Problem:
    """u = r^(2/3) sin(2φ/3) (1 − x²)(1 − y²), φ from the y-axis (Dadic 2025, (6.4))."""

    def parts(x: Array) -> tuple[Array, Array, Array, Array]:
        bump_x, bump_y = 1 - x[0] ** 2, 1 - x[1] ** 2
        of_bump = np.stack([-2 * x[0] * bump_y, -2 * x[1] * bump_x])
        return _corner(x), _corner_gradient(x), bump_x * bump_y, of_bump

    def source(x: Array) -> Array:
        corner, gradient, _, of_bump = parts(x)
        return 2 * corner * (2 - (x * x).sum(axis=0)) - 2 * (gradient * of_bump).sum(axis=0)

    def gradient(x: Array) -> Array:
        corner, gradient, bump, of_bump = parts(x)
        return gradient * bump + corner * of_bump

    return knowing(Problem(lshape().mesh, source=source), from_fields(gradient))


def lshape_corner() -> Problem:
    """The harmonic u = r^(2/3) sin(2φ/3) (Erath, Gantner and Praetorius 2019, §5.2)."""
    return knowing(Problem(lshape().mesh, dirichlet=_corner), from_fields(_corner_gradient))


def lshape_smooth() -> Problem:
    """u = (1 − 10r²) exp(−5r²) (ibid., §5.1)."""

    def gradient(x: Array) -> Array:
        square = (x * x).sum(axis=0)
        return (100 * square - 30) * np.exp(-5 * square) * x

    source, u = "(60 - 700*r^2 + 1000*r^4) * exp(-5*r^2)", "(1 - 10*r^2) * exp(-5*r^2)"
    return knowing(Problem(lshape().mesh, source=source, dirichlet=u), from_fields(gradient))


def lshape_peak() -> Problem:
    """−div(α∇u) = 1, where α peaks at 1000 (Dadic 2025, (6.9))."""
    return Problem(lshape().mesh, diffusion=f"1000 * {_PEAK}", source=1.0)


def lshape_peak_convection() -> Problem:
    """−div(α∇u) + (1 − x)·∇u + u = 1, where α peaks at 10 (ibid., (6.6))."""
    convection = ["1 - x", "1 - y"]
    return Problem(
        lshape().mesh, diffusion=f"10 * {_PEAK}", convection=convection, reaction=1.0, source=1.0
    )


def zshape_convection() -> Problem:
    """−Δu + (5, 5)·∇u = 1, u = 0, on (−1, 1)² less a wedge (Brunner et al. 2022, §6.2)."""
    outline = [(-1, -1), (0, -1), (1, -1), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0)]
    return Problem(fan(outline), convection=[5.0, 5.0], source=1.0)


def kellogg() -> Problem:
    """Kellogg's checkerboard on (−1, 1)²: diffusion 161 and 1, and u = r^0.1 μ(φ)."""
    gamma, contrast, rho, sigma = 0.1, 161.4476387975881, math.pi / 4, -14.92256510455152
    half = math.pi / 2
    # By quadrant, μ = cos(γ size) cos(γ (φ − shift)).
    sizes = half - sigma, rho, sigma, half - rho
    shifts = half - rho, 2 * half - sigma, 2 * half + rho, 3 * half + sigma

    def polar(x: Array) -> tuple[Array, Array, Array]:
        """r^γ cos(γ size), γ (φ − shift), and the diffusion."""
        phi = np.arctan2(-x[1], -x[0]) + math.pi
        inside = [(k * half <= phi) * 1.0 - (k < 3) * ((k + 1) * half <= phi) for k in range(4)]
        size = sum(math.cos(gamma * s) * here for s, here in zip(sizes, inside, strict=True))
        shift = sum(s * here for s, here in zip(shifts, inside, strict=True))
        diffusion = 1 + (contrast - 1) * (inside[0] + inside[2])
        return np.hypot(x[0], x[1]) ** gamma * size, gamma * (phi - shift), diffusion

    def solution(x: Array) -> Array:
        radial, angle, _ = polar(x)
        return radial * np.cos(angle)

    def outflow(x: Array) -> Array:
        radial, angle, diffusion = polar(x)
        scale = diffusion * gamma * radial / (x[0] ** 2 + x[1] ** 2)
        along_x = scale * (x[0] * np.cos(angle) + x[1] * np.sin(angle))
        along_y = scale * (x[1] * np.cos(angle) - x[0] * np.sin(angle))
        return np.where(abs(x[0]) > abs(x[1]), x[0] * along_x, x[1] * along_y)

    mesh = crossed_squares(orthants(2))
    mesh = mesh.with_material("stiff", lambda x: x[0] * x[1] > 0)
    mesh = mesh.with_material("soft", lambda x: x[0] * x[1] < 0)
    problem = Problem(mesh, diffusion={"stiff": contrast, "soft": 1.0}, dirichlet=solution)
    return knowing(problem, from_boundary_flux(outflow))


def point_singularity() -> Problem:
    """u = r^(2/3) in the unit cube, with zero flux through the three faces at the origin."""
    mesh = kuhn_cubes([(1, 1, 1)]).with_boundary("far", lambda x: x.max(axis=0) == 1)
    problem = Problem(mesh, source="-10/9 * r^(-4/3)", dirichlet={"far": "r^(2/3)"})
    return knowing(problem, from_fields(lambda x: 2 / 3 * (x * x).sum(axis=0) ** (-2 / 3) * x))


def layer() -> Problem:
    """−u″ + 10⁴ u = 0 on (0, 1), with u = exp(−100 x): a boundary layer."""
    problem = Problem(
        Mesh([0.0, 0.5, 1.0], [[0, 1], [1, 2]]), reaction=1e4, dirichlet="exp(-100*x)"
    )
    return knowing(problem, from_fields(lambda x: -100 * np.exp(-100 * x)))


def corner_angle(x: Array) -> Array:
    """From the y-axis, anticlockwise; its cut lies in the missing quadrant."""
    return np.arctan2(x[0] - x[1], -x[0] - x[1]) + 3 * math.pi / 4


def _corner(x: Array) -> Array:
    return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 / 3 * corner_angle(x))


def _corner_gradient(x: Array) -> Array:
    third = corner_angle(x) / 3
    return -2 / 3 * np.hypot(x[0], x[1]) ** (-1 / 3) * np.stack([np.cos(third), np.sin(third)])


def knowing(problem: Problem, true_error: TrueError) -> Problem:
    problem._true_error = true_error
    return problem
