"""From a mesh file to a `Mesh`."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np

from gpu_afem.errors import InputError, place
from gpu_afem.io.building import coincident, make_mesh
from gpu_afem.io.formats.detection import read_contents
from gpu_afem.io.materials import choose_materials
from gpu_afem.mesh import Mesh
from gpu_afem.progress import working


def read_mesh(
    path: str | os.PathLike[str],
    *,
    merge: bool = False,
    curved: bool = True,
    materials: str | None = None,
) -> Mesh:
    """Read a mesh with its materials, boundaries and cell data. The content tells the format.

    A group without a name is named by its number. Distinct points at one place make a slit and get
    a warning, unless `merge` is set. Cells of higher order are curved. With `curved=False`, all
    cells are straight, and no run warns that the boundary looks like a curve. `materials` names an
    array of the file's cell data whose values are to be the materials; "" asks for none.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh needs a path, not a {type(path).__name__}")
    if not isinstance(materials, str | None):
        raise InputError(f"materials must name an array of cell data, and not be {materials!r}")
    try:
        # Validation names the numbers that are out of range.
        with working(f"reading {path}"), np.errstate(all="ignore"):
            contents = read_contents(Path(path))
            choose_materials(contents, materials)
            mesh = make_mesh(contents, merge, curved)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {' '.join(str(error).splitlines())}") from None
    same = coincident(mesh.points, mesh._grid.facet_vertices(mesh._grid.boundary_slots))
    if len(doubled := np.flatnonzero(same != np.arange(len(same)))):
        warnings.warn(
            f"{path}: {len(doubled)} points coincide with others, as at "
            f"{place(mesh.points[doubled[0]])}. Nothing flows across such a slit; "
            "to join it, merge them",
            stacklevel=2,
        )
    return mesh
