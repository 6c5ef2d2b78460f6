"""Checks that turn a user's arrays into a mesh that the solver can trust."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from gpu_afem.errors import InputError, place
from gpu_afem.mesh.grid import barycentric, facet_vertices, signed_volumes
from gpu_afem.mesh.topology import connected_pieces, row_keys

_EPSILON = float(np.finfo(float).eps)
_SIZES = (1e-50, 1e50)  # cubes of lengths and squares of curvatures must fit float64


def checked_arrays(points: Any, cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, d) as float64 and cells (m, corners) as int32."""
    points = _real_array(points, "points").astype(float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"points must have shape (n, d) with d = 1, 2 or 3, not {points.shape}")
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise InputError(f"point {bad[0]} is {place(points[bad[0]])}: NaN or infinite")
    cells = checked_indices(cells, len(points), "cells", "point")
    if cells.size == 0:
        raise InputError("the mesh has no cells")
    d = points.shape[1]
    if cells.ndim != 2 or not (2 <= cells.shape[1] <= d + 1 or cells.shape[1] == 2**d):
        boxes = f", or (m, {2**d}) for {('quadrilaterals', 'hexahedra')[d - 2]}" * (d > 1)
        raise InputError(
            f"cells must have shape (m, {d + 1}){boxes}, for points of shape {points.shape}, "
            f"not {cells.shape}"
        )
    return points, cells


def checked_simplices(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The points in the dimension of the cells, if each cell is sound by itself."""
    points = flattened(points, cells, cells.shape[1] - 1)
    _check_shapes(points, cells)
    check_distinct(cells)
    return points


def check_distinct(cells: np.ndarray) -> None:
    keys = row_keys(np.sort(cells, axis=1))
    order = np.argsort(keys, kind="stable")
    if len(twice := np.flatnonzero(np.diff(keys[order]) == 0)):
        first, second = order[twice[0] : twice[0] + 2]
        raise InputError(f"cells {first} and {second} are duplicates: {cells[first].tolist()}")


def checked_indices(values: Any, count: int, what: str, target: str) -> np.ndarray:
    """`values` as int32, if all are whole numbers from 0 to count − 1."""
    indices = _real_array(values, what)
    if indices.size == 0:
        return indices.astype(np.int32)
    if (
        indices.dtype.kind == "f"
        and not (np.isfinite(indices) & (indices == indices.round())).all()
    ):
        raise InputError(f"{what} must hold whole numbers, the indices of {target}s")
    low, high = int(indices.min()), int(indices.max())
    if low >= 1 and high == count:
        raise InputError(
            f"{what}: index {high} is out of range for {count} {target}s, and 0 is unused; "
            "the indices seem to be counted from 1, so subtract 1"
        )
    if low < 0 or high >= count:
        raise InputError(
            f"{what}: index {low if low < 0 else high} is out of range; "
            f"the {target}s are numbered 0 to {count - 1}"
        )
    return indices.astype(np.int32, order="C")


def _real_array(values: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{what} must be a host array with rows of equal length") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} must hold real numbers, not {array.dtype.name}")
    return array


def flattened(points: np.ndarray, cells: np.ndarray, dimension: int) -> np.ndarray:
    """Drop the constant z (and y) that files add to a mesh of lower dimension."""
    if dimension < points.shape[1]:
        extent = np.ptp(points[cells.ravel()], axis=0)
        if extent[dimension:].max() > 1e-12 * extent.max():
            shape = ("a curve off the x-axis", "a surface in 3D")[dimension - 1]
            raise InputError(
                f"the cells form {shape}, which is not supported; "
                f"{' and '.join('xyz'[dimension : points.shape[1]])} must be constant"
            )
    return np.ascontiguousarray(points[:, :dimension])


def check_range(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's largest coordinate and its size, if float64 can compute with them."""
    reach = np.abs(points).max(axis=1)[cells].max(axis=1)
    if reach.max() > _SIZES[1]:
        raise InputError(f"coordinates reach {reach.max():g}; rescale to below {_SIZES[1]:g}")
    size = np.abs(points[cells[:, 1:]] - points[cells[:, :1]]).max(axis=(1, 2))
    if 0 < size.max() < _SIZES[0]:
        raise InputError(f"cells measure {size.max():g}; rescale to above {_SIZES[0]:g}")
    return reach, size


def _check_shapes(points: np.ndarray, cells: np.ndarray) -> None:
    dimension, (reach, size) = points.shape[1], check_range(points, cells)
    # A height within the rounding of the coordinates is no height at all.
    least = 8 * _EPSILON * np.maximum(reach, size) * size ** (dimension - 1)
    flat = np.abs(signed_volumes(points, cells)) * math.factorial(dimension) <= least
    if flat.any():
        cell = int(flat.argmax())
        measure = ("length", "area", "volume")[dimension - 1]
        raise InputError(
            f"cell {cell} is degenerate: it has zero {measure} at "
            f"{place(points[cells[cell]].mean(axis=0))} ({flat.sum()} such in all)"
        )


def check_conformity(points: np.ndarray, cells: np.ndarray, twins: np.ndarray) -> None:
    """Refuse neighbours that overlap, and cells that touch without sharing a whole facet."""
    _check_folds(points, cells, twins)
    if points.shape[1] > 1:
        slots = np.flatnonzero(twins < 0)
        check_contacts(points, cells, slots, slots // cells.shape[1])


def _check_folds(points: np.ndarray, cells: np.ndarray, twins: np.ndarray) -> None:
    """Two neighbours must induce opposite orientations on the facet between them."""
    width = cells.shape[1]
    odd = (signed_volumes(points, cells) < 0)[:, None] ^ (np.arange(width) % 2 == 1)
    for i, j in itertools.combinations(range(width), 2):
        odd[:, np.delete(np.arange(width), [i, j])] ^= (cells[:, i] > cells[:, j])[:, None]
    inner = np.flatnonzero(twins >= 0)
    if len(folded := inner[odd.flat[inner] == odd.flat[twins.flat[inner]]]):
        where = place(points[facet_vertices(cells, folded[:1])[0]].mean(axis=0))
        raise InputError(
            f"cells {folded[0] // width} and {twins.flat[folded[0]] // width} overlap: they lie "
            f"on the same side of their facet at {where}"
        )


def check_contacts(
    points: np.ndarray, cells: np.ndarray, slots: np.ndarray, owners: np.ndarray
) -> None:
    """Boundary facets may lie on each other only along a slit. `owners` are the user's cells.

    A slit is told from hanging nodes by its doubled vertices: distinct points at one place.
    """
    cell, apex = np.divmod(slots, cells.shape[1])
    facets = facet_vertices(cells, slots)
    corners = points[facets]
    middles = corners.mean(axis=1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    host, guest = _within(middles, radii)
    host, guest = (a[owners[host] != owners[guest]] for a in (host, guest))

    def coordinates(owner: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of x in the owner's cell: the smallest, and the one that is zero on its facet."""
        weights = barycentric(points[cells[cell[owner]]], x)
        return weights.min(axis=1), weights[np.arange(len(owner)), apex[owner]]

    slack = 1e-4  # of a cell's height: files often keep only six digits
    least, height = coordinates(host, middles[guest])
    host, guest = (a[(least > -slack) & (np.abs(height) < slack)] for a in (host, guest))
    # The guest may be far smaller than the host, so a gap is measured by its height too.
    touching = np.abs(coordinates(guest, middles[host])[1]) < slack * radii[host] / radii[guest]
    host, guest = host[touching], guest[touching]
    if len(host) == 0:
        return
    piece = connected_pieces(np.hstack([facets[host], facets[guest]]), len(points))
    gaps = np.linalg.norm(corners[host][:, :, None] - corners[guest][:, None], axis=3)
    distinct = facets[host][:, :, None] != facets[guest][:, None]
    doubled = (distinct & (gaps < slack * radii[guest][:, None, None])).any(axis=(1, 2))
    faulty = np.flatnonzero(~np.isin(piece[facets[host, 0]], piece[facets[host[doubled], 0]]))
    if len(faulty):
        one, other = host[faulty[0]], guest[faulty[0]]
        raise InputError(
            f"the mesh is not conforming: cells {owners[one]} and {owners[other]} touch at "
            f"{place(middles[other])} without sharing a facet (a hanging node, or facets that do "
            f"not match); {len(np.union1d(host[faulty], guest[faulty]))} facets are affected"
        )


def _within(centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
    """All pairs of a ball and a centre inside it."""
    if len(centres) <= 500:  # quicker than importing a tree
        return np.nonzero(np.linalg.norm(centres[:, None] - centres, axis=2) <= radii[:, None])
    from scipy.spatial import KDTree

    near = KDTree(centres).query_ball_point(centres, radii)
    balls = np.repeat(np.arange(len(centres)), [len(inside) for inside in near])
    return balls, np.fromiter(itertools.chain.from_iterable(near), int, len(balls))
