"""Problems whose unknown is a vector field. Their data fill the terms of the same `Equation`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from gpu_afem.coefficients import make_coefficient
from gpu_afem.conditions import make_conditions, statements
from gpu_afem.errors import InputError
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.grid import Grid
from gpu_afem.problem import Equation, Problem, checked_grid, optional


class FlowProblem(Problem):
    """Oseen's equations −div(ν∇u) + (b·∇)u + cu + ∇p = f and div u = 0; without b, Stokes's.

    ν is `viscosity`, b `convection`, c `reaction` and f `source`, each given as for `Problem`.
    Boundary conditions are dicts of vectors by boundary name, or one for the whole boundary:

        velocity   g   u = g, as at an inflow or a moving wall
        outflow    g   ν ∂u/∂n − pn = g. A name, or a list of names, stands for g = 0

    The rest of the boundary is a wall, with u = 0. Without an outflow, p has mean zero.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        viscosity: Any = 1.0,
        convection: Any = None,
        reaction: Any = None,
        source: Any = None,
        velocity: Any = None,
        outflow: Any = None,
    ) -> None:
        grid, d = _simplices(mesh, "a flow"), mesh.dimension
        names = [outflow] if isinstance(outflow, str) else outflow
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            outflow = dict.fromkeys(names, 0)
        elif outflow is not None and not isinstance(outflow, Mapping):
            raise InputError(
                "outflow must be a boundary's name, a list of names, or a dict by name"
            )
        stated = [
            *statements(grid, "velocity", _vectors(velocity, d), True, [(d,)]),
            *statements(grid, "outflow", _vectors(outflow, d), False, [(d,)]),
        ]
        self._mesh = mesh
        self._equation = Equation(
            make_coefficient("viscosity", viscosity, [()], grid),
            optional("convection", _vectors(convection, d), (d,), grid),
            optional("reaction", reaction, (), grid),
            optional("source", _vectors(source, d), (d,), grid),
            None,
            *make_conditions(grid, stated, rest_is_fixed=True, shape=(d,)),
            kind="flow",
        )

    def __repr__(self) -> str:
        e = self._equation
        left = "-div(ν∇u)" + " + (b·∇)u" * bool(e.convection) + " + cu" * bool(e.reaction)
        return f"<FlowProblem: {left} + ∇p = {'f' if e.source else 0}, div u = 0 on {self._mesh!r}>"


class HdivProblem(Problem):
    """αu − ∇(β div u) = f + ∇φ, for a field u in H(div).

    α is `reaction` and β `diffusion`, both positive; f is `source` and φ `potential`. Each is given
    as for `Problem`. Boundary conditions are dicts by boundary name, or one value for all of it:

        normal       g   u·n = g; for a vector g, u·n = g·n
        divergence   g   β div u + φ = g

    The rest of the boundary has u·n = 0.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        reaction: Any = 1.0,
        diffusion: Any = 1.0,
        source: Any = None,
        potential: Any = None,
        normal: Any = None,
        divergence: Any = None,
    ) -> None:
        grid, d = _simplices(mesh, "an H(div) problem"), mesh.dimension
        stated = [
            *statements(grid, "normal", normal, True, [(), (d,)]),
            *statements(grid, "divergence", divergence),
        ]
        self._mesh = mesh
        self._equation = Equation(
            make_coefficient("diffusion", diffusion, [()], grid),
            None,
            make_coefficient("reaction", reaction, [()], grid),
            optional("source", _vectors(source, d), (d,), grid),
            optional("potential", potential, (), grid),
            *make_conditions(grid, stated, rest_is_fixed=True, is_continuous=False),
            kind="hdiv",
        )

    def __repr__(self) -> str:
        e = self._equation
        right = ("f" if e.source else "0") + " + ∇φ" * bool(e.flux_source)
        return f"<HdivProblem: αu - ∇(β div u) = {right} on {self._mesh!r}>"


def _simplices(mesh: Mesh, what: str) -> Grid:
    grid = checked_grid(mesh)
    if grid.kind not in ("triangles", "tetrahedra"):
        raise InputError(f"{what} needs triangles or tetrahedra, not {grid.kind}")
    return grid


def _vectors(value: Any, dimension: int) -> Any:
    """With the zero vector for a plain 0, in a dict too."""
    if isinstance(value, Mapping):
        return {name: _vectors(entry, dimension) for name, entry in value.items()}
    return [0.0] * dimension if type(value) in (int, float) and value == 0 else value
