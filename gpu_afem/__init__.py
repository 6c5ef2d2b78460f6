"""Adaptive finite elements at linear cost, on NVIDIA GPUs and on CPUs.

>>> import gpu_afem as afem
>>> result = afem.solve(afem.gallery.lshape(), degree=2, tol=1e-2)
>>> result.estimate <= 1e-2, result.stop_reason
(True, 'tol')

The names below are public, and so are those that `gallery`, `estimators`, `solvers` and `marking`
list in `__all__`. Everything else may change.
"""

__version__ = "0.1.0"

from gpu_afem import estimators, gallery, marking, solvers
from gpu_afem.adapt import adapt, solve
from gpu_afem.errors import InputError, SolverError
from gpu_afem.io import load, read_case, read_mesh
from gpu_afem.mesh import Mesh
from gpu_afem.problem import Problem
from gpu_afem.result import Result
from gpu_afem.studies.axioms import probe
from gpu_afem.vector_problems import FlowProblem, HdivProblem

__all__ = [
    "FlowProblem",
    "HdivProblem",
    "InputError",
    "Mesh",
    "Problem",
    "Result",
    "SolverError",
    "adapt",
    "estimators",
    "gallery",
    "load",
    "marking",
    "probe",
    "read_case",
    "read_mesh",
    "solve",
    "solvers",
]
