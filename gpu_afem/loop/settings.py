"""The options of a run: checked, and turned from names into objects."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from gpu_afem import estimators
from gpu_afem.backend import Backend, select_backend
from gpu_afem.distributed.ranks import Ranks, ranks_of
from gpu_afem.errors import InputError, unknown_name
from gpu_afem.estimators import Estimator
from gpu_afem.goals.kinds import Goal, listed
from gpu_afem.loop import marking
from gpu_afem.loop.marking import Marker, Separate
from gpu_afem.mesh.grid import LONGEST_EDGE, RULES
from gpu_afem.mesh.simplex.labelling import cuts_longest_edges
from gpu_afem.mesh.simplex.rules import demands
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.kinds import choose_method
from gpu_afem.physics.method import Method
from gpu_afem.physics.streamline import Streamline, stabilised
from gpu_afem.solvers import GMRES, PCG, Direct, Multigrid, Solver, Zarantonello
from gpu_afem.solvers.choice import Automatic

ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "residual": estimators.Residual,
    "zz": estimators.ZZ,
    "equilibrated": estimators.Equilibrated,
    "h-h/2": estimators.HH2,
    "hierarchical": estimators.Hierarchical,
    "local-problems": estimators.LocalProblems,
}
SOLVERS: dict[str, Callable[[], Solver]] = {
    "auto": Automatic,
    "pcg": PCG,
    "multigrid": Multigrid,
    "zarantonello": Zarantonello,
    "gmres": GMRES,
    "direct": Direct,
}
MARKERS: dict[str, Callable[[float, Any], Marker]] = {  # from theta and tol
    "doerfler": lambda theta, tol: marking.Doerfler(theta),
    "binning": lambda theta, tol: marking.Binning(theta),
    "maximum": lambda theta, tol: marking.Maximum(theta),
    "equidistribution": marking.Equidistribution,
    "modified-equidistribution": lambda theta, tol: marking.ModifiedEquidistribution(theta),
    "separate": lambda theta, tol: Separate(theta),
    "uniform": lambda theta, tol: marking.Uniform(),
}
# These exceed the error by about this power of the degree, which the default λ makes up for.
_OVERESTIMATES: dict[type, int] = {estimators.Residual: 1, estimators.ZZ: 2}
LINEARISATIONS = ("newton", "kacanov", "zarantonello")
STOPPINGS = ("error", "update")
STOPS = ("tol", "rtol", "max_dofs", "max_levels", "max_seconds", "max_memory")
METHOD = (
    "element",
    "degree",
    "stabilisation",
    "goal",
    "linearisation",
    "estimator",
    "record",
    "solver",
    "marking",
    "theta",
    "kappa",
    "lam",
    "refinement",
)


class Options(TypedDict, total=False):
    """The keyword arguments of `adapt` and `solve`. None always means the default."""

    degree: int | None
    element: str | None
    stabilisation: str | None
    goal: Goal | Sequence[Goal] | Mapping[str, Goal] | None
    linearisation: str | None
    estimator: str | Estimator | None
    record: str | Sequence[str] | Mapping[str, str | Estimator] | None
    solver: str | Solver | None
    marking: str | Marker | None
    theta: float | None
    lam: float | None
    stopping: str | None
    refinement: str | None
    backend: str | Backend | None
    tol: float | None
    rtol: float | None
    max_dofs: float | None
    max_levels: int | None
    max_seconds: float | None
    max_memory: float | None
    comm: Any
    checkpoint: str | os.PathLike[str] | None
    resume: bool | None


@dataclass(frozen=True)
class Settings:
    method: Method
    estimator: Estimator
    recorded: Mapping[str, Estimator]
    solver: Solver
    marker: Marker
    lam: float
    default_lam: float
    stopping: str
    refinement: str
    tol: float
    rtol: float
    max_dofs: float
    max_levels: float
    max_seconds: float
    max_memory: float
    backend: Backend
    goals: tuple[Goal, ...] = ()
    ranks: Ranks | None = None
    linearisation: str | None = None  # of a nonlinear problem

    @classmethod
    def of(cls, options: Mapping[str, Any], problem: Problem) -> Settings:
        for name in options:
            if name not in Options.__annotations__:
                raise unknown_name("option", name, Options.__annotations__)
        given = {name: value for name, value in options.items() if value is not None}

        def positive(name: str, default: float, whole: bool = False) -> float:
            return _positive(name, given[name], whole) if name in given else default

        def estimator(choice: Any) -> Estimator:
            found = _pick("estimator", choice, ESTIMATORS, Estimator)
            method.admit(found)
            if hasattr(found, "check"):
                found.check(problem, degree)
            return found

        method = choose_method(problem, given.get("element"), int(positive("degree", 0, True)))
        method = stabilised(method, given.get("stabilisation"))
        degree = method.degree
        theta, tol = marking.Doerfler(given.get("theta", 0.5)).theta, positive("tol", -math.inf)
        if (rtol := positive("rtol", -math.inf)) >= 1:
            raise InputError(
                f"rtol is a share of the solution, as 0.01 for 1%; {rtol:g} is too large"
            )
        if (stopping := given.get("stopping", STOPPINGS[0])) not in STOPPINGS:
            raise unknown_name("stopping", stopping, STOPPINGS)
        if (linearisation := given.get("linearisation", "newton")) not in LINEARISATIONS:
            raise unknown_name("linearisation", linearisation, LINEARISATIONS)
        choice = given.get("estimator", "residual")
        goals, ranks = listed(given.get("goal")), ranks_of(given.get("comm"))
        is_relative = (
            ("rtol" in given or goals) and isinstance(choice, str) and choice == "residual"
        )
        steering = estimator(estimators.Residual(weighted=True) if is_relative else choice)
        lam = 0.1 / degree ** _OVERESTIMATES.get(type(steering), 0)
        # What such a solve leaves is smooth, and would show in point values.
        if not problem._form.is_symmetric or problem._linearisations:
            lam /= 5
        solver = _pick("solver", given.get("solver"), SOLVERS, Solver)
        method.admit(solver)
        labelled = _labelled(given.get("record", ()))
        recorded = {label: estimator(choice) for label, choice in labelled.items()}
        marker = _pick("marking", given.get("marking"), MARKERS, Callable, theta, given.get("tol"))
        if goals:
            _check_for_goals(method, steering, marker)
        return cls(
            method,
            steering,
            recorded,
            solver,
            marker,
            positive("lam", lam),
            lam,
            stopping,
            _rule(given.get("refinement", "auto"), steering, recorded.values(), problem),
            tol,
            rtol,
            positive("max_dofs", math.inf),
            positive("max_levels", math.inf, whole=True),
            positive("max_seconds", math.inf),
            positive("max_memory", math.inf),
            (ranks.backend if ranks else select_backend)(given.get("backend")),
            goals,
            ranks,
            linearisation if problem._linearisations else None,
        )

    @property
    def weighted(self) -> bool:
        return getattr(self.estimator, "weighted", False)

    @property
    def has_limit(self) -> bool:
        """Whether the run ends even if it never meets a tolerance."""
        return min(self.max_dofs, self.max_levels, self.max_seconds, self.max_memory) < math.inf

    @property
    def guaranteed(self) -> bool:
        """Whether `tol` and `rtol` are meant for the upper bound."""
        return isinstance(self.estimator, estimators.Equilibrated)

    def summary(self) -> dict[str, Any]:
        """For JSON. Checkpoints compare the entries of METHOD, so their wording must not change."""

        def name(part: Any) -> str:
            is_ours = type(part).__module__.startswith("gpu_afem.") and " at 0x" not in repr(part)
            return repr(part) if is_ours else getattr(part, "__name__", type(part).__name__)

        return {
            "element": self.method.name,
            "degree": self.method.degree,
            **({"stabilisation": "supg"} if isinstance(self.method, Streamline) else {}),
            **({"goal": [goal._identity() for goal in self.goals]} if self.goals else {}),
            **({"linearisation": self.linearisation} if self.linearisation else {}),
            "estimator": name(self.estimator),
            "record": {str(label): name(other) for label, other in self.recorded.items()},
            "solver": name(self.solver),
            "marking": name(self.marker).partition("(")[0],
            "theta": float(getattr(self.marker, "theta", 1)),
            **({"kappa": float(self.marker.kappa)} if isinstance(self.marker, Separate) else {}),
            "lam": self.lam,
            "stopping": self.stopping,
            "refinement": self.refinement,
            "backend": self.backend.name,
            **{stop: getattr(self, stop) for stop in STOPS if math.isfinite(getattr(self, stop))},
        }

    def limit_reached(self, levels: int, dofs: int, seconds: float) -> str | None:
        reasons = {
            "max_dofs": dofs >= self.max_dofs,
            "max_levels": levels >= self.max_levels,
            "max_seconds": seconds >= self.max_seconds,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)


def _pick(name: str, choice: Any, table: Mapping[str, Any], plugs_in: Any, *arguments: Any) -> Any:
    """The table's first entry by default, the named one, or the user's own object."""
    choice = next(iter(table)) if choice is None else choice
    if isinstance(choice, str) and choice in table:
        return table[choice](*arguments)
    if isinstance(choice, plugs_in) and not isinstance(choice, type):
        return choice
    raise unknown_name(name, choice, table)


def _check_for_goals(method: Method, estimator: Any, marker: Marker) -> None:
    if not method.is_conforming:
        raise InputError(
            f'element "{method.name}" cannot be steered by a goal; use result.evaluate'
        )
    is_residual = isinstance(estimator, estimators.Residual) and estimator.weighted
    if not is_residual and not isinstance(estimator, estimators.Equilibrated):
        raise InputError('a goal needs the estimator "residual" or "equilibrated"')
    if hasattr(marker, "choose") or isinstance(marker, marking.Equidistribution):
        raise InputError('this marking does not work with a goal; use "doerfler"')


def _labelled(record: Any) -> Mapping[str, Any]:
    if isinstance(record, Mapping):
        return record
    names = [record] if isinstance(record, str) else record
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError("record must be a list of estimators' names, or a dict of estimators")
    return {name: name for name in names}


def _positive(name: str, value: Any, whole: bool) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value < 1e300 and (not whole or value == int(value))):
        raise InputError(f"{name} must be a positive {'whole ' * whole}number, not {value!r}")
    return float(value)


def _rule(choice: Any, steering: Estimator, recorded: Iterable[Estimator], problem: Problem) -> str:
    """`auto` is fastest to a given error. In 3D, halving all edges wastes more than it saves."""
    if not isinstance(choice, str) or choice not in ("auto", *RULES):
        raise unknown_name("refinement", choice, ("auto", *RULES))
    needed = getattr(steering, "refinement", None)
    needs_maubach = any(isinstance(other, estimators.HH2) for other in (steering, *recorded))
    grid, seams = problem.mesh._grid, problem._form.boundary.seams
    if seams and grid.kind == "tetrahedra" and not needs_maubach and not needed:
        if choice == LONGEST_EDGE and not seams.is_exact:
            raise InputError(f'refinement="{choice}" needs periodic sides that lie across the axes')
        if choice == "auto":
            return LONGEST_EDGE if seams.is_exact else "bisec1"
    if choice == "auto":
        if needed or grid.kind != "tetrahedra":
            return needed or ("bisec1" if grid.kind == "intervals" else "bisec3")
        is_kuhn = not getattr(grid, "by_length", False) and cuts_longest_edges(grid)
        return "bisec1" if needs_maubach or is_kuhn else LONGEST_EDGE
    grid.check_rule(choice)
    if choice == LONGEST_EDGE and needs_maubach:
        raise InputError(f'the estimator "h-h/2" does not work with refinement="{choice}"')
    if needed is not None and not _are_alike(choice, needed, grid.dimension):
        raise InputError(f'this estimator needs refinement="{needed}", not "{choice}"')
    return choice


def _are_alike(one: str, other: str, dimension: int) -> bool:
    if LONGEST_EDGE in (one, other):
        return one == other
    return np.array_equal(demands(one, dimension).children, demands(other, dimension).children)
