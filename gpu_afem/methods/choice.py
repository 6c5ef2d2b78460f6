"""The method for a problem, an element and a degree."""

from __future__ import annotations

from gpu_afem.errors import InputError, unknown_name
from gpu_afem.methods.conforming import Conforming
from gpu_afem.methods.hdiv import Hdiv
from gpu_afem.methods.nonconforming import Mixed, Nonconforming
from gpu_afem.methods.protocol import Method
from gpu_afem.methods.taylor_hood import Flow
from gpu_afem.methods.tensor import TensorProduct
from gpu_afem.problem import Problem
from gpu_afem.spaces.hdiv import FAMILIES

_BY_KIND = {  # each with its default first
    "scalar": ("lagrange", "crouzeix-raviart", "raviart-thomas"),
    "hdiv": tuple(FAMILIES),
    "flow": ("taylor-hood",),
}
ELEMENTS = tuple(dict.fromkeys(name for names in _BY_KIND.values() for name in names))
_HIGHEST_DEGREE = {1: 30, 2: 15, 3: 8}  # beyond, one element matrix takes minutes or megabytes


def choose_method(problem: Problem, element: object, degree: int | None) -> Method:
    """None is the default, of either."""
    kind, grid = problem._equation.kind, problem.mesh._grid
    names = _BY_KIND[kind]
    name = names[0] if element is None else element
    if not isinstance(name, str) or name not in ELEMENTS:
        raise unknown_name("element", name, names)
    if name not in names:
        raise InputError(
            f'a {type(problem).__name__} takes the element {" or ".join(names)}, not "{name}"'
        )
    degree = degree or (2 if kind == "flow" else 1)
    if degree > (highest := _HIGHEST_DEGREE[grid.dimension]):
        raise InputError(f"degree must be at most {highest} in {grid.dimension}D")
    if kind == "flow":
        if degree < 2:
            raise InputError("Taylor–Hood elements need a degree of at least 2")
        return Flow(degree)
    if kind == "hdiv":
        return Hdiv(degree, name)
    if name == "lagrange":
        is_simplicial = grid.cells.shape[1] == grid.dimension + 1
        return Conforming(degree) if is_simplicial else TensorProduct(degree)
    if grid.kind not in ("triangles", "tetrahedra"):
        raise InputError(f'element "{name}" needs triangles or tetrahedra, not {grid.kind}')
    if degree > 1:
        raise InputError(f'for a scalar problem, element "{name}" has only degree 1')
    if problem._equation.convection:
        raise InputError(f'element "{name}" is for diffusion; convection needs "lagrange"')
    return Nonconforming(1) if name == "crouzeix-raviart" else Mixed(1)
