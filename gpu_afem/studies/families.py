"""A run for each family of methods, and the time that its kernels take."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from gpu_afem import gallery
from gpu_afem.backend import Backend, Kernel
from gpu_afem.gallery.domains import kuhn_cubes, orthants, tensor_mesh
from gpu_afem.goals import Integral
from gpu_afem.physics.diffusion import Problem
from gpu_afem.physics.eigen import EigenProblem
from gpu_afem.physics.elasticity import ElasticityProblem
from gpu_afem.physics.flow import FlowProblem
from gpu_afem.studies.selfcheck import bulged
from gpu_afem.studies.timing import Timing, timed_run


class Launches(NamedTuple):
    kernel: str
    number: int
    seconds: float
    longest: float


class _Timed:
    """A backend that waits for each launch. It leaves out the first of each kind, which may have
    to compile."""

    def __init__(self, inner: Backend) -> None:
        self._inner, self._known = inner, set[tuple[Any, ...]]()
        self.times: dict[str, list[float]] = defaultdict(list)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def run(self, kernel: Kernel, count: int, *arguments: Any, **constants: int) -> None:
        self._inner.synchronize()
        start = time.perf_counter()
        self._inner.run(kernel, count, *arguments, **constants)
        self._inner.synchronize()
        if (key := (kernel, *constants.items())) in self._known:
            self.times[kernel.name].append(time.perf_counter() - start)
        self._known.add(key)


def _curved_body() -> Problem:
    mesh = bulged(kuhn_cubes(orthants(3))).with_boundary("wall", lambda x: x[0] == -1)
    return ElasticityProblem(
        mesh, young=1, poisson=0.3, body_force=[0, 0, -1], displacement={"wall": 0}
    )


def _thin_plate() -> Problem:
    side = np.linspace(0, 1, 9)
    return Problem(tensor_mesh(side, side, np.linspace(0, 0.01, 5)), source=1, robin=(1, 0))


def _on_fichera(kind: Callable[..., Problem], **data: Any) -> Callable[[], Problem]:
    return lambda: kind(gallery.fichera().mesh, **data)


# Each has its problem, its options, and its share of the benchmark's unknowns.
FAMILIES: dict[str, tuple[Callable[[], Problem], dict[str, Any], float]] = {
    "guaranteed goal": (gallery.fichera, {"degree": 2, "goal": Integral()}, 0.2),
    "nonlinear": (_on_fichera(Problem, diffusion="1 + u^2", source=10), {"degree": 2}, 0.2),
    "convection": (gallery.lshape_convection, {"degree": 2}, 0.2),
    "thin cells": (_thin_plate, {"degree": 2}, 0.03),
    "hexahedra": (gallery.fichera_hexes, {"degree": 2}, 0.2),
    "elasticity": (gallery.fichera_elasticity, {"degree": 2}, 0.3),
    "curved elasticity": (_curved_body, {"degree": 3}, 0.05),
    "eigenvalues": (_on_fichera(EigenProblem, count=3), {"degree": 2}, 0.1),
    "Stokes": (_on_fichera(FlowProblem, source=["y", 0, 0]), {"degree": 2}, 0.1),
    "flow with inertia": (gallery.step_flow, {"degree": 2}, 0.1),
    "mixed": (gallery.lshape, {"element": "raviart-thomas"}, 0.2),
    "H(div)": (gallery.lshape_hdiv, {"degree": 2}, 0.2),
    "estimator zz": (gallery.fichera, {"degree": 2, "estimator": "zz"}, 0.1),
    "estimator h-h/2": (gallery.lshape, {"degree": 2, "estimator": "h-h/2"}, 0.1),
}


def timed_families(backend: Backend, unknowns: int) -> Iterator[tuple[Timing, list[Launches]]]:
    """Each run, with its kernels by falling time."""
    timed = _Timed(backend)
    for name, (problem, options, share) in FAMILIES.items():
        size = max(round(share * unknowns), 1)
        run = timed_run(name, problem(), options, cast(Backend, timed), size, timed.times.clear)
        found = (
            Launches(kernel, len(own), sum(own), max(own)) for kernel, own in timed.times.items()
        )
        yield run, sorted(found, key=lambda own: -own.seconds)
