"""The time until the L-shape's first eigenvalue has a relative error of 1e-8."""

import time
from statistics import median

import numpy as np
import peers

import gpu_afem as afem

FIRST, SHARE = 9.6397238440219, 1e-8  # Trefethen and Betcke (2006)
MESH = afem.EigenProblem(afem.gallery.lshape().mesh).mesh


def ours(backend, degree):
    for level in afem.adapt(afem.EigenProblem(MESH), degree=degree, backend=backend):
        yield level.eigenvalues[0]


def ngsolve(degree):
    """Inverse iteration with sparse Cholesky, from the last level's mode."""
    import ngsolve as ng

    ng.ngsglobals.msg_level = 0
    mesh = peers.netgen_mesh(MESH)
    space = ng.H1(mesh, order=degree, dirichlet="outer", autoupdate=True)
    w, v = space.TnT()
    stiffness = ng.BilinearForm(ng.grad(w) * ng.grad(v) * ng.dx, symmetric=True)
    mass = ng.BilinearForm(w * v * ng.dx, symmetric=True)
    mode = ng.GridFunction(space, autoupdate=True, nested=True)
    mode.Set(1)
    refine = peers.ngsolve_refiner(mesh, mode, degree)
    with ng.TaskManager():
        while True:
            k, m, u, value = stiffness.Assemble().mat, mass.Assemble().mat, mode.vec, np.inf
            inverse = k.Inverse(space.FreeDofs(), inverse="sparsecholesky")
            while True:
                u.data = inverse * (m * u).Evaluate()
                u.data /= u.InnerProduct((m * u).Evaluate()) ** 0.5
                last, value = value, u.InnerProduct((k * u).Evaluate())
                if last - value <= SHARE / 10 * value:
                    break
            yield value
            refine()


def eigenvalue_race(runner, degree):
    """The median of five runs, after one that compiles."""
    times = []
    for _ in range(6):
        start = time.perf_counter()
        levels = ngsolve(degree) if runner == "NGSolve" else ours(runner, degree)
        next(value for value in levels if value <= FIRST * (1 + SHARE))
        times.append(time.perf_counter() - start)
        levels.close()
    return median(times[1:])
