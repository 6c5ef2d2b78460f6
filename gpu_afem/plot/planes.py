"""The planes and directions in which a 3D mesh is seen."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gpu_afem.errors import InputError, place
from gpu_afem.mesh import Mesh
from gpu_afem.plot.sample import spread_cells

EYE = (1.0, 0.8, 0.7)  # the default direction from the body to the viewer


class Plane(NamedTuple):
    frame: np.ndarray  # (3, 3): unit vectors to the right, upward, and along the normal
    offset: float  # along the normal

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        return points @ self.frame.T - [0, 0, self.offset]

    @property
    def labels(self) -> list[str]:
        return [_axis_name(own) or f"along {_short(own)}" for own in self.frame[:2]]

    def __str__(self) -> str:
        if name := _axis_name(self.frame[2]):
            return f"at {name} = {self.offset:.3g}"
        return f"at {_short(self.frame[2])}·x = {self.offset:.3g}"


def chosen_plane(mesh: Mesh, z: Any = None, normal: Any = None, point: Any = None) -> Plane:
    """By default it is horizontal, and passes through the median cell's centroid. That is where the
    mesh is refined, and in no plane of facets."""
    if z is not None and (normal is not None or point is not None):
        raise InputError("give z for a horizontal plane, or normal and point for any other")
    normal = direction("normal", "z" if normal is None else normal)
    frame = frame_along(np.abs(normal) if np.count_nonzero(normal) == 1 else normal)
    frame[0] = np.abs(frame[0]) if np.count_nonzero(normal) == 1 else frame[0]
    if z is not None or point is not None:
        given = _vector("point", point) if z is None else _vector("z", [0, 0, z])
        return Plane(frame, float(given @ frame[2]))
    heights = (mesh.points[mesh._grid.cells[spread_cells(mesh._grid)]] @ frame[2]).mean(axis=1)
    return Plane(frame, float(np.quantile(heights, 0.5, method="lower")))


def direction(name: str, value: Any) -> np.ndarray:
    """A unit vector, from three numbers or the name of an axis."""
    if isinstance(value, str) and value in ("x", "y", "z"):
        return np.eye(3)["xyz".index(value)]
    if not (vector := _vector(name, value)).any():
        raise InputError(f"{name} must be a direction, not {place(vector)}")
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def frame_along(normal: np.ndarray) -> np.ndarray:
    """That of a `Plane`. z points up, or y if z is the normal."""
    right = np.cross([0, 0, 1] if normal[:2].any() else [0, 1, 0], normal)
    right = right / np.abs(right).max()
    right = right / np.linalg.norm(right)
    return np.array([right, np.cross(normal, right), normal]) + 0.0


def _vector(name: str, value: Any) -> np.ndarray:
    try:
        vector = np.array(value, float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        wanted = "a finite number" if name == "z" else "three finite numbers"
        raise InputError(f"{name} must be {wanted}, not {value[2] if name == 'z' else value!r:.40}")
    return vector


def _axis_name(vector: np.ndarray) -> str:
    return "xyz"[vector.argmax()] if vector.max() == 1 else ""


def _short(vector: np.ndarray) -> str:
    return f"({', '.join(f'{own:.2g}' for own in vector)})"
