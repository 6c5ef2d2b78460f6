"""The options of a run: checked, and turned from names into objects."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

from gpu_afem.backend import Backend, select_backend
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.estimators import Estimator, Residual
from gpu_afem.marking import Doerfler, Marker, Uniform
from gpu_afem.mesh.rules import RULES
from gpu_afem.solvers import PCG, Direct, Multigrid, Solver
from gpu_afem.solvers.choice import Automatic
from gpu_afem.spaces.lagrange import Lagrange, lagrange

ELEMENTS = {"lagrange": lagrange}
ESTIMATORS: dict[str, Callable[[], Estimator]] = {"residual": Residual}
SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Automatic,
    "pcg": PCG,
    "multigrid": Multigrid,
    "direct": Direct,
}
MARKERS: dict[str, Callable[[float], Marker]] = {
    "doerfler": Doerfler,
    "uniform": lambda theta: Uniform(),
}
_HIGHEST_DEGREE = {1: 30, 2: 15, 3: 8}  # beyond, one element matrix takes minutes or megabytes


class Options(TypedDict, total=False):
    """The keyword arguments of `adapt` and `solve`. None always means the default."""

    degree: int | None
    element: str | None
    estimator: str | Estimator | None
    solver: str | Solver | None
    marking: str | Marker | None
    theta: float | None
    lam: float | None
    refinement: str | None
    backend: str | Backend | None
    tol: float | None
    max_dofs: float | None
    max_levels: int | None


@dataclass(frozen=True)
class Settings:
    element: Lagrange
    estimator: Estimator
    solver: Solver
    marker: Marker
    lam: float
    refinement: str
    tol: float
    max_dofs: float
    max_levels: float
    backend: Backend

    @classmethod
    def of(cls, options: Mapping[str, Any], dimension: int) -> Settings:
        for name in options:
            if name not in Options.__annotations__:
                raise unknown_name("option", name, Options.__annotations__)
        given = {name: value for name, value in options.items() if value is not None}

        def positive(name: str, default: float, whole: bool = False) -> float:
            return _positive(name, given[name], whole) if name in given else default

        def pick(name: str, table: Mapping[str, Any], plugs_in: Any, *arguments: Any) -> Any:
            choice = given.get(name, next(iter(table)))
            if isinstance(choice, str) and choice in table:
                return table[choice](*arguments)
            if isinstance(choice, plugs_in) and not isinstance(choice, type):
                return choice
            raise unknown_name(name, choice, table)

        degree = int(positive("degree", 1, whole=True))
        if degree > _HIGHEST_DEGREE[dimension]:
            raise InputError(f"degree must be at most {_HIGHEST_DEGREE[dimension]} in {dimension}D")
        theta = Doerfler(given.get("theta", 0.5)).theta
        rules = {"auto": lambda: _fastest_rule(dimension)}
        rules |= {rule: rule.__str__ for rule in RULES}
        return cls(
            pick("element", ELEMENTS, (), dimension, degree),
            pick("estimator", ESTIMATORS, Estimator),
            pick("solver", SOLVERS, Solver),
            pick("marking", MARKERS, Callable, theta),
            positive("lam", _default_lam(degree)),
            pick("refinement", rules, ()),
            positive("tol", -math.inf),
            positive("max_dofs", math.inf),
            positive("max_levels", math.inf, whole=True),
            select_backend(given.get("backend")),
        )

    def stop_reason(self, levels: int, dofs: int, estimate: float, rounding: float) -> str | None:
        reasons = {
            "tol": estimate <= self.tol,
            "zero_estimate": estimate <= rounding,
            "max_dofs": dofs >= self.max_dofs,
            "max_levels": levels >= self.max_levels,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)


def _positive(name: str, value: Any, whole: bool) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < 1e300 and (not whole or value == int(value))):
        raise InputError(f"{name} must be a positive {'whole ' * whole}number, not {value!r}")
    return float(value)


def _default_lam(degree: int) -> float:
    """The residual estimate exceeds the error by a factor that grows with the degree."""
    return 0.1 / degree


def _fastest_rule(dimension: int) -> str:
    """In 3D, halving all edges makes levels so large that they waste more than they save."""
    return "bisec3" if dimension == 2 else "bisec1"
