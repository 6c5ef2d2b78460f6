"""Coefficients as numbers: evaluated on the backend, and checked."""

from __future__ import annotations

import contextlib
import logging
import math
import weakref
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.errors import InputError, place
from gpu_afem.forms.coefficients import Coefficient, Field
from gpu_afem.spaces.geometry import batches, map_points
from gpu_afem.spaces.space import Space

_LARGEST = 1e100  # products of a few values must not overflow
_ON_HOST: weakref.WeakSet[Field] = weakref.WeakSet()
_TABLES: weakref.WeakKeyDictionary[Coefficient, np.ndarray] = weakref.WeakKeyDictionary()
_CONSTANTS: weakref.WeakKeyDictionary[Coefficient, dict[bool, Any]] = weakref.WeakKeyDictionary()

_log = logging.getLogger("gpu_afem")


class Varies(IntEnum):
    """How a coefficient is stored. `samples.cuh` has the same list."""

    ABSENT = 0
    NOWHERE = 1
    BY_CELL = 2
    BY_POINT = 3


@dataclass(frozen=True)
class Samples:
    values: Array  # (cells or 1, points or 1, components)
    varies: Varies
    least: float = 0.0  # over all values; for a matrix, see `_extremes`
    most: float = 0.0
    softest: float = 0.0  # the least over the materials of their `most`; of a scalar, `least`


def sample(space: Space, coefficient: Coefficient | None, degree: int, definite: bool) -> Samples:
    """The coefficient in every cell, at the points of the rule of that degree. It must be finite,
    and if `definite`, positive or a symmetric positive definite matrix."""
    backend, grid, xp = space.backend, space.grid, space.backend.xp
    if coefficient is None:
        return Samples(xp.zeros((1, 1, 1)), Varies.ABSENT)
    if coefficient.addend:
        rest = sample(space, replace(coefficient, addend=None), degree, definite)
        return Samples(coefficient.addend(space, degree) + rest.values, Varies.BY_POINT)
    fields = coefficient.fields
    if coefficient.degree == 0 and coefficient.by_cell:
        return _by_cell(space, coefficient, definite)
    if coefficient.degree == 0:
        table, *extremes = _constants(coefficient, definite)
        values, varies = backend.to_device(table), Varies.NOWHERE
        if len(fields) > 1:
            values = values[backend.to_device(grid.inherited(coefficient.choice))]
            varies = Varies.BY_CELL
        return Samples(values, varies, *extremes)
    if state := next((field.state for field in fields if field.state), None):
        degree = 1 if coefficient.is_flat else degree
        if (key := (degree, definite, *(f.components for f in fields))) not in state.samples:
            state.samples[key] = _at_points(space, coefficient, degree, definite)
        return state.samples[key]
    return _at_points(space, coefficient, degree, definite)


def _constants(coefficient: Coefficient, definite: bool) -> tuple[np.ndarray, float, float, float]:
    """The checked values (fields, 1, components) of constant fields, and their extremes."""
    if definite not in (known := _CONSTANTS.setdefault(coefficient, {})):
        table = np.array([[field.components(None)] for field in coefficient.fields])
        low, high = np.transpose([_extremes(np, row, definite) for row in table])
        for field, least, most in zip(coefficient.fields, low, high, strict=True):
            _check(field, least, most, definite, "")
        known[definite] = table, low.min(), high.max(), high.min()
    return known[definite]


def _at_points(space: Space, coefficient: Coefficient, degree: int, definite: bool) -> Samples:
    backend, grid, xp = space.backend, space.grid, space.backend.xp
    fields, size = coefficient.fields, math.prod(coefficient.shape)
    weights = grid.reference.vertex_functions(grid.reference.rule(degree).points)[0]
    d, points = grid.dimension, len(weights)
    values, barycentric = xp.empty((space.cell_count, points, size)), backend.to_device(weights)
    choice = backend.to_device(grid.inherited(coefficient.choice)) if len(fields) > 1 else None
    if coefficient.by_cell:
        roots = backend.to_device(grid.inherited(np.arange(float(len(coefficient.choice)))))
    least, most, softest = math.inf, -math.inf, math.inf
    for number, field in enumerate(fields):
        if choice is None:
            chosen = xp.arange(0, space.cell_count, dtype=np.int32)
        else:
            chosen = xp.flatnonzero(choice == number).astype(np.int32)
        more = field.state.row_count if field.state else 0
        for rows in batches(len(chosen), points, backend.chunk):
            count = rows.stop - rows.start
            x = xp.empty((d + more + field.by_cell, count, points))
            backend.run(
                map_points, count, count, chosen[rows], space.device.points, space.device.cells,
                barycentric, x[:d], D=d, V=grid.cells.shape[1], Q=points,
            )  # fmt: skip
            if space.curved:
                space.curved.displace(chosen[rows], degree, x[:d])
            if field.state:
                field.state.fill(x[d : d + more], degree, chosen[rows])
            if field.by_cell:
                x[-1] = roots.take(chosen[rows])[:, None]
            block, low, high = evaluate(backend, field, x.reshape(len(x), -1), definite)
            values[rows if len(fields) == 1 else chosen[rows]] = block.reshape(count, points, size)
            least, most = min(least, low), max(most, high)
            softest = min(softest, high if size > 1 else low)
    return Samples(
        values, Varies.BY_CELL if coefficient.is_flat else Varies.BY_POINT, least, most, softest
    )


def _by_cell(space: Space, coefficient: Coefficient, definite: bool) -> Samples:
    """For one that is constant on each root cell."""
    if coefficient not in _TABLES:
        _TABLES[coefficient] = coefficient.at_centres(space.grid)
    low, high = _pointwise_extremes(np, table := _TABLES[coefficient], definite)
    if not (is_sound := _is_sound(low, high, definite)).all():
        at = int(is_sound.argmin())
        field = coefficient.fields[coefficient.choice[at]]
        _check(field, low[at], high[at], definite, f" in cell {at}")
    values = space.backend.to_device(space.grid.inherited(table)[:, None])
    return Samples(values, Varies.BY_CELL, low.min(), high.max(), high.min())


def evaluate(
    backend: Backend, field: Field, x: Array, definite: bool = False
) -> tuple[Array, float, float]:
    """The checked values (n, components) at x (d, n), and their extremes."""
    xp = backend.xp
    values = xp.empty((x.shape[1], math.prod(field.shape)))
    with np.errstate(all="ignore"):
        for k, component in enumerate(_components(backend, field, x)):
            values[:, k] = component
        least, most = backend.to_host(xp.stack(_extremes(xp, values, definite))).tolist()
        if not _is_sound(least, most, definite):
            low, high = map(backend.to_host, _pointwise_extremes(xp, values, definite))
            at = int(np.argmin(_is_sound(low, high, definite)))
            column = backend.to_host(x[: len(x) - field.by_cell, at])
            where = field.state.described(column) if field.state else place(column)
            _check(field, low[at], high[at], definite, f" at {where}")
    return values, least, most


def _components(backend: Backend, field: Field, x: Array) -> list[Any]:
    """Numbers, or arrays of the backend. A user's function that fails on those gets NumPy's."""

    def converted(points: Array) -> list[Any]:
        return [
            c if isinstance(c, float) else backend.xp.asarray(c) for c in field.components(points)
        ]

    if backend.xp is np or field.degree is not None:
        return converted(x)
    if field not in _ON_HOST:
        with contextlib.suppress(InputError, TypeError, ValueError):
            return converted(x)
    found = converted(backend.to_host(x))
    if field not in _ON_HOST:
        _ON_HOST.add(field)
        _log.warning(
            "%s does not work on the GPU's arrays, so it is evaluated on the host, which is "
            "slower. A formula, or a function of elementwise operations, runs on the GPU",
            field.name,
        )
    return found


def _extremes(xp: Array, values: Array, definite: bool) -> list[Array]:
    low, high = _pointwise_extremes(xp, values, definite)
    return [low.min(), high.max()]


def _pointwise_extremes(xp: Array, values: Array, definite: bool) -> tuple[Array, Array]:
    """The least and largest component at each point; NaN stays NaN.

    For a matrix that should be definite, the least is its smallest pivot, or -1 if it is not
    symmetric. That is positive just when the matrix is as it should be.
    """
    size = values.shape[1]
    if size == 1:
        return values[:, 0], values[:, 0]
    low = high = values[:, 0]
    for k in range(1, size):
        low, high = xp.minimum(low, values[:, k]), xp.maximum(high, values[:, k])
    if not definite:
        return low, high
    d, high = math.isqrt(size), xp.maximum(high, -low)
    a = [[values[:, i * d + j] for j in range(d)] for i in range(d)]
    skew = sum(xp.abs(a[i][j] - a[j][i]) for i in range(d) for j in range(i))
    low = xp.where(skew > 1e-12 * high, -1.0, a[0][0])
    for k in range(d - 1):
        pivot = xp.where(a[k][k] > 0, a[k][k], 1.0)
        for i in range(k + 1, d):
            for j in range(k + 1, d):
                a[i][j] = a[i][j] - a[i][k] / pivot * a[k][j]
        low = xp.minimum(low, a[k + 1][k + 1])
    return low, high


def _is_sound(least: Array, most: Array, definite: bool) -> Array:
    return (least > (1 / _LARGEST if definite else -_LARGEST)) & (most < _LARGEST)


def _check(field: Field, least: float, most: float, definite: bool, where: str) -> None:
    if not (math.isfinite(least) and math.isfinite(most)):
        raise InputError(f"{field.name} is NaN or infinite{where}")
    if definite and least <= 0:
        if field.shape:
            raise InputError(f"{field.name} is not symmetric positive definite{where}")
        raise InputError(f"{field.name} is {least:g}{where}; it must be positive")
    if not _is_sound(least, most, definite):
        raise InputError(f"{field.name} is too large or small for float64{where}; change its units")


def part(values: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    """The samples of some cells, for array forms."""
    return values if len(values) == 1 else values[rows]
