"""What the methods other than Lagrange's on simplices share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpu_afem.assembly.solvability import check_solvable
from gpu_afem.backend import Array, Backend
from gpu_afem.errors import InputError
from gpu_afem.estimators import Estimator, Residual
from gpu_afem.mesh.grid import Grid
from gpu_afem.problem import Equation
from gpu_afem.spaces.piecewise import Piecewise, in_modes
from gpu_afem.spaces.shapes import shape_of
from gpu_afem.spaces.space import MeshSpace


@dataclass(frozen=True)
class CellwiseMethod:
    degree: int
    title: ClassVar[str]  # for messages

    def admit(self, part: object) -> None:
        is_ours = type(part).__module__.startswith("gpu_afem.")
        if is_ours and isinstance(part, Estimator) and not isinstance(part, Residual):
            raise InputError(f'with {self.title}, the only estimator is "residual"')

    def check(self, system: Any) -> None:
        check_solvable(system)

    def space(self, grid: Grid, backend: Backend) -> MeshSpace:
        raise NotImplementedError

    def system(self, equation: Equation, space: Any, transfer: Any) -> Any:
        raise NotImplementedError

    def flux(self, system: Any, u: Array) -> Piecewise:
        raise InputError(f"with {self.title} there is no flux besides u; see result.u.through")


class Unproved:
    """A `Derived` with no guaranteed bounds."""

    applies, upper, bounds, unseen = False, np.inf, None, 0.0

    def __init__(self, method: CellwiseMethod, system: Any, u: Array) -> None:
        self._method, self._u, self._backend = method, u, system.backend
        self._equation, self._grid = system.equation, system.mesh._grid

    def system(self) -> Any:
        space = self._method.space(self._grid, self._backend)
        system = self._method.system(self._equation, space, None)
        system.impose(self._u.copy())  # which may adjust the load
        return system

    @functools.cached_property
    def flux(self) -> Piecewise:
        with self._backend.active():
            return self._method.flux(self.system(), self._u)


def from_local(
    grid: Grid, element: Any, local: Callable[[], np.ndarray], is_vector: bool = False
) -> Piecewise:
    """From the host coefficients (cells, components, nodes) of a scalar element."""

    def make() -> np.ndarray:
        found = local()
        modes = in_modes(shape_of(grid), element, element.degree)[0]
        return (found.reshape(-1, len(modes)) @ modes).reshape(*found.shape[:2], -1)

    return Piecewise(grid, element.degree, is_vector, make)


def piola(grid: Grid, cells: np.ndarray, along: np.ndarray, signed: bool) -> np.ndarray:
    """Σ_a along[:, a] ∂x/∂ξ_a over the volume, for host arrays (cells, d, modes)."""
    corners = grid.points.take(cells, axis=0)
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.linalg.det(edges) * shape_of(grid).measure
    return edges.transpose(0, 2, 1) @ along / (volumes if signed else abs(volumes))[:, None, None]
