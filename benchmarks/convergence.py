"""The sections of the benchmark on rates, contraction and effectivity. None of these is a timing,
so they are the same on any machine."""

import numpy as np
from tables import table

import gpu_afem as afem
from gpu_afem import gallery
from gpu_afem.estimators import HH2, ZZ


def rate(history, column, against, growth):
    """Over the last levels at which the column is known, in which `against` grew by that factor."""
    known = history[column] > 0
    x, y = history[against][known], history[column][known]
    late = x >= x[-1] / growth
    return f"{-np.polyfit(np.log(x[late]), np.log(y[late]), 1)[0]:.2f}"


def rates(_):
    runs = [
        *(("lshape", p, 1e6, {}) for p in (1, 2, 3, 4)),
        ("lshape", 4, 1e5, {"refinement": "bisec1"}),
        *(("lshape", p, 3e5, {"theta": 0.1}) for p in (1, 4)),
        ("lshape", 2, 1e6, {"marking": "uniform"}),
        ("kellogg", 1, 5e5, {}),
        *(("fichera", p, 5e5, {}) for p in (1, 2)),
        ("fichera", 2, 5e5, {"marking": "uniform"}),
        *(("point_singularity", p, 2e5, {}) for p in (1, 2, 3)),
        *(("layer", p, 1e4, {}) for p in (1, 2, 3)),
    ]
    rows = []
    for name, degree, dofs, options in runs:
        result = afem.solve(getattr(gallery, name)(), degree=degree, max_dofs=dofs, **options)
        history, steps = result.history, result.history["steps"][3:]
        label = ", ".join([name, *(f"{key} {value}" for key, value in options.items())])
        slopes = rate(history, "estimate", "cost", 30), rate(history, "error", "cost", 100)
        sizes = f"{result.dofs:,}", len(history["level"]), f"{steps.min()}–{steps.max()}"
        rows.append([label, degree, *sizes, f"{degree / result.mesh.dimension:.2f}", *slopes])
    return table(["run", "p", "unknowns", "levels", "steps", "p/d", "estimate", "error"], rows)


def rates_by_bounds(_):
    """The known energy resolves errors down to 4.5e-7. Below, the guaranteed bounds stand in."""
    rows = []
    for degree in (3, 4):
        levels = list(afem.adapt(gallery.lshape(), degree=degree, max_dofs=1e6))
        costs = levels[-1].history["cost"]
        first = int(np.argmax(costs >= costs[-1] / 30))
        (low, high), (lower, upper) = levels[first].bounds, levels[-1].bounds
        slopes = np.log([low / upper, high / lower]) / np.log(costs[-1] / costs[first])
        rows.append([degree, f"{lower:.2e}–{upper:.2e}", "{:.2f}–{:.2f}".format(*slopes)])
    return table(["p", "error at 10⁶ unknowns", "its rate"], rows)


class Watched(afem.solvers.Multigrid):
    """Notes each level's mean contraction of the error over six steps."""

    def __init__(self):
        super().__init__()
        self.factors = []

    def steps(self, system, u):
        steps = super().steps(system, u)
        updates = [next(steps)[1] for _ in range(40)]
        errors = np.sqrt(np.cumsum(np.square(updates)[::-1])[::-1])  # the steps are orthogonal
        self.factors.append((errors[6] / errors[0]) ** (1 / 6) if errors[0] else 0)
        yield u, 0.0


def contraction(_):
    rows = []
    for degree in (1, 2, 3, 4):
        watched, options = Watched(), {"degree": degree, "max_dofs": 3e4}
        afem.solve(gallery.lshape(), solver=watched, theta=0.3, **options)
        result = afem.solve(gallery.lshape(), **options)
        options = {"degree": degree, "solver": "direct", "max_levels": 1}
        energy = afem.solve(afem.Problem(result.mesh, source=1), **options).energy
        excess = result.error / (0.21407580268653 - energy) ** 0.5
        factors = f"{np.mean(watched.factors[-10:]):.2f}", f"{max(watched.factors):.2f}"
        rows.append([degree, len(watched.factors), *factors, f"{excess:.3f}"])
    header = ["p", "levels", "contraction, last ten levels", "worst", "error / Galerkin error"]
    return table(header, rows)


def effectivity(_):
    estimators = {name: name for name in ("residual", "zz", "equilibrated", "h-h/2")}
    estimators |= {"zz, no oscillation": ZZ(oscillation=None), "h-h/2, mu, osc": HH2("mu", "osc")}
    linear = {name: name for name in ("hierarchical", "local-problems")}
    rows = []
    for label, estimator in (estimators | linear).items():
        degrees = [1] if label in linear else [1, 2, 3, 4]
        results = [
            afem.solve(gallery.lshape(), degree=p, estimator=estimator, max_dofs=2e4)
            for p in degrees
        ]
        rows.append([label, ", ".join(f"{r.estimate / r.error:.2f}" for r in results)])
        if label in ("residual", "equilibrated"):
            ratios = ("{:.2f}–{:.2f}".format(*np.divide(r.bounds, r.error)) for r in results)
            rows.append([f"bounds after {label}", ", ".join(ratios)])
    return table(["estimator", "estimate / error at p = 1, 2, 3, 4"], rows)
