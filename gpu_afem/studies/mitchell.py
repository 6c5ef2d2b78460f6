"""The twelve test problems of Mitchell (2013), at degree 2 with the default settings."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_afem import gallery
from gpu_afem.estimators import Residual
from gpu_afem.forms.derivative import gradient
from gpu_afem.forms.formula import parse_formula
from gpu_afem.gallery.domains import tensor_mesh
from gpu_afem.loop.adapt import adapt, solve
from gpu_afem.loop.result import Result
from gpu_afem.mesh import Mesh
from gpu_afem.physics.diffusion import Problem
from gpu_afem.studies.comparison import Row, drawn_rate

_DEGREE = 2


class Case(NamedTuple):
    problem: Problem
    error: Callable[[Result], float]  # in the energy norm, over that of the solution
    best_rate: float = _DEGREE / 2  # of meshes whose cells keep their shapes


def all_problems(axes: Any, size: float) -> Iterator[Row]:
    """Mitchell's twelve problems at degree 2: the true error, its rate, and the estimate."""
    dofs = 3e5 * size**0.7
    for name, make in cases(dofs).items():
        problem, error, best = make()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are counted below
            found = []
            for level in adapt(
                problem, degree=_DEGREE, estimator=Residual(weighted=True), max_dofs=dofs
            ):
                if level.dofs > dofs / 30 or level.stop_reason:
                    found.append((level.dofs, error(level), level.relative_estimate))
        unknowns, errors, estimates = np.array(found, float).T
        drawn_rate(axes[0], {"dofs": unknowns, "error": errors}, "error", "_", "dofs")
        axes[1].loglog(unknowns, estimates / errors, label=name)
        late = unknowns >= unknowns[-1] / 10
        rate = (
            -np.polyfit(np.log(unknowns[late]), np.log(errors[late]), 1)[0]
            if late.sum() > 1
            else math.nan
        )
        said = ", with a warning" * bool(level.warnings)
        yield Row(f"{name}: relative error at {level.dofs:,} unknowns{said}", errors[-1], digits=2)
        yield Row(f"{name}: rate", rate, f"{best:g} in the limit", (0.85 * best, math.inf))
        if level.stop_reason == "max_dofs":
            yield Row(f"{name}: η / error", estimates[-1] / errors[-1], "at least 1", (1, math.inf))
        else:
            yield Row(
                f"{name}: η / error, stopped by {level.stop_reason}", estimates[-1] / errors[-1]
            )
    axes[0].set(ylabel="relative error")
    axes[1].set(xlabel="unknowns", ylabel="η / error")


def cases(dofs: float) -> dict[str, Callable[[], Case]]:
    """By number and name. The battery's reference has several times those unknowns."""
    unit, centred = _square(0), _square(-1)
    return {
        "1 analytic": partial(_known, unit, "(16 * x * (1 - x) * y * (1 - y))^10"),
        **{f"2 corner of {45 * k}°": partial(_corner, k) for k in (5, 6, 7, 8)},
        "3 elasticity": partial(_from_gallery, gallery.slit_elasticity),
        "4 peak, mild": partial(_known, unit, _peak(1e3, 0.5, 0.5)),
        "4 peak, sharp": partial(_known, unit, _peak(1e5, 0.51, 0.117)),
        "5 battery": partial(_battery, 3 * dofs),
        "6 boundary layer, mild": partial(_layer, 0.1),
        "6 boundary layer, strong": partial(_layer, 1e-3),
        "7 boundary line": partial(_known, unit, "x^0.6", _on_axis, best_rate=0.1),
        "8 oscillatory, mild": partial(_oscillatory, 1 / (10 * math.pi)),
        "8 oscillatory, strong": partial(_oscillatory, 1 / (50 * math.pi)),
        "9 front, mild": partial(_known, unit, _front(20, -0.05, -0.05, 0.7)),
        "9 front, steep": partial(_known, unit, _front(1e3, -0.05, -0.05, 0.7)),
        "9 front, asymmetric": partial(_known, unit, _front(1e3, 1.5, 0.25, 0.92)),
        "9 well": partial(_known, unit, _front(50, 0.5, 0.5, 0.25)),
        "10 line, 2.5": partial(_known, centred, _line(2.5, 0), _on_axis),
        "10 line, 1.1": partial(_known, centred, _line(1.1, 0), _on_axis, best_rate=0.6),
        "10 line, slanted": partial(_known, centred, _line(1.5, 0.6)),
        "11 interfaces": partial(_from_gallery, gallery.kellogg),
        "12 multiple": _multiple,
    }


def _square(low: float) -> Mesh:
    return tensor_mesh(*[np.linspace(low, 1, 5)] * 2)


def _sector(eighths: int) -> Mesh:
    """Of (−1, 1)², from the positive x-axis. With eight, that axis is a slit."""
    angles = math.pi / 4 * np.arange(eighths + 1)
    outline = np.rint(1.2 * np.column_stack([np.cos(angles), np.sin(angles)])) + 0.0
    return Mesh([(0, 0), *outline], [(0, k, k + 1) for k in range(1, eighths + 1)])


def _peak(alpha: float, x: float, y: float) -> str:
    return f"exp(-{alpha} * ((x - {x})^2 + (y - {y})^2))"


def _front(alpha: float, x: float, y: float, radius: float) -> str:
    return f"atan({alpha} * (hypot(x - {x}, y - {y}) - {radius}))"


def _line(alpha: float, beta: float) -> str:
    distance = f"x - {beta} * (y + 1)"
    return f"cos(pi * y / 2) + where({distance} > 0, ({distance})^{alpha}, 0)"


def _harmonic(eighths: int) -> str:
    """r^α sin(αφ), with φ measured from the middle of the sector so that its cut lies outside."""
    half = eighths * math.pi / 8
    c, s, alpha = math.cos(half), math.sin(half), 4 / eighths
    return f"r^{alpha} * cos({alpha} * atan2({c} * y - {s} * x, {c} * x + {s} * y))"


def _minus_laplacian(u: str) -> str:
    return " ".join(f"- {gradient(own, 2)[k]}" for k, own in enumerate(gradient(u, 2)))


def _on_axis(x: np.ndarray) -> np.ndarray:
    return x[..., 0] == 0


def _at_origin(x: np.ndarray) -> np.ndarray:
    return (x[..., 0] == 0) & (x[..., 1] == 0)


def _known(
    mesh: Mesh, u: str, singular: Any = None, best_rate: float = _DEGREE / 2, **data: Any
) -> Case:
    """Poisson's equation, unless `data` gives another one with its source."""
    problem = Problem(mesh, dirichlet=u, **data or {"source": _minus_laplacian(u)})
    return Case(problem, partial(_relative_error, u, singular), best_rate)


def _corner(eighths: int) -> Case:
    return _known(_sector(eighths), _harmonic(eighths), _at_origin, source=0)


def _layer(diffusion: float) -> Case:
    u = f"(1 - exp((x - 1) / {diffusion})) * (1 - exp((y - 1) / {diffusion})) * cos(pi * (x + y))"
    by_x, by_y = gradient(u, 2)
    source = f"{diffusion} * ({_minus_laplacian(u)}) + 2 * {by_x} + {by_y}"
    return _known(_square(-1), u, diffusion=diffusion, convection=[2, 1], source=source)


def _oscillatory(alpha: float) -> Case:
    u, reaction = f"sin(1 / ({alpha} + r))", f"-({alpha} + r)^-4"
    source = f"{_minus_laplacian(u)} + {reaction} * {u}"
    return _known(_square(0), u, _at_origin, reaction=reaction, source=source)


def _multiple() -> Case:
    rest = f"{_front(200, 0, -0.75, 0.75)} + {_peak(1000, -(5**0.5) / 4, -0.25)}"
    rest += " + exp(-100 * (1 + y))"
    return _known(_sector(6), f"{_harmonic(6)} + {rest}", _at_origin, source=_minus_laplacian(rest))


def _from_gallery(make: Callable[[], Problem]) -> Case:
    return Case(make(), lambda level: level.history["error"][-1] / math.sqrt(level.energy))


def _battery(reference_dofs: float) -> Case:
    """Its solution is unknown, so a run of degree 4 stands in. That makes the error too small."""
    across, up = [0, 6.1, 6.5, 8, 8.4], [0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24]
    layout = np.array([*map(list, ("1111", "5451", "2451", "3451", "2451", "5551", "1111"))])
    diagonals = {"1": (25, 25), "2": (7, 0.8), "3": (5, 1e-4), "4": (0.2, 0.2), "5": (0.05, 0.05)}

    def lies_in(name: str, x: np.ndarray) -> np.ndarray:
        return layout[np.digitize(x[1], up) - 1, np.digitize(x[0], across) - 1] == name

    mesh = tensor_mesh(across, up).with_boundary("bottom", lambda x: x[1] == 0)
    mesh = mesh.with_boundary("top", lambda x: x[1] == 24)
    mesh = mesh.with_boundary("right", lambda x: x[0] == 8.4)
    for name in diagonals:
        mesh = mesh.with_material(name, partial(lies_in, name))
    problem = Problem(
        mesh,
        diffusion={name: np.diag(own) for name, own in diagonals.items()},
        source={name: int(name in "23") for name in diagonals},
        robin={"top": (1, 3), "right": (2, 2), "bottom": (3, 1)},
    )

    def gain(level: Result) -> float:
        """2F(v) − a(v, v), which is ‖u‖² − ‖u − v‖²."""
        matrix, load, _, v = level.linear_system()
        return float(v @ (2 * load - matrix @ v))

    best = gain(solve(problem, degree=4, max_dofs=reference_dofs))
    return Case(problem, lambda level: math.sqrt(abs(best - gain(level)) / level.energy))


def _relative_error(u: str, singular: Any, level: Result) -> float:
    """‖∇(u − v)‖ / ‖∇v‖. A cell with a `singular` vertex takes a rule that allows for that."""
    grid, exact = level.mesh._grid, [parse_formula(text, 2) for text in gradient(u, 2)]
    corners, sums = grid.points[grid.cells], np.zeros(2)
    is_rough = singular(corners).any(axis=1) if singular else np.zeros(len(corners), bool)
    # The gradient of degree 1 is fixed by its values at the corners.
    cells = np.arange(len(grid.cells))
    slopes = level.u._on_cells(cells, grid.reference.corners, gradient=True).reshape(-1, 3, 2)
    nodes, factors = np.polynomial.legendre.leggauss(8)
    for cells, (points, weights) in (
        (np.flatnonzero(~is_rough), _collapsed((1 + nodes) / 2, (1 - nodes) / 2, factors / 2)),
        (np.flatnonzero(is_rough), _collapsed(*_tanh_sinh())),
    ):
        for some in np.array_split(cells, 1 + len(cells) * len(weights) // 200_000):
            x, ours = np.moveaxis(points @ corners[some], 2, 0), points @ slopes[some]
            with np.errstate(all="ignore"):
                gaps = ours - np.stack([own.evaluate(x) + 0 * x[0] for own in exact], axis=2)
            sums += [grid.volumes(some) @ (v**2).sum(axis=2) @ weights for v in (gaps, ours)]
    return math.sqrt(sums[0] / sums[1])


def _tanh_sinh() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points t of (0, 1), 1 − t, and weights. They integrate powers that blow up at either end."""
    steps = np.linspace(-3.5, 3.5, 29)
    t, rest = (1 / (1 + np.exp(sign * math.pi * np.sinh(steps))) for sign in (-1, 1))
    return t, rest, 0.25 * math.pi * np.cosh(steps) * t * rest


def _collapsed(
    t: np.ndarray, rest: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The product rule on a triangle: barycentric points, and weights that add up to 1."""
    points = [np.outer(rest, np.ones(len(t))), np.outer(t, rest), np.outer(t, t)]
    return np.reshape(points, (3, -1)).T, 2 * np.outer(t * weights, weights).ravel()
