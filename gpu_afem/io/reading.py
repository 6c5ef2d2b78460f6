"""From a mesh file to a `Mesh`."""

from __future__ import annotations

import codecs
import os
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from gpu_afem.errors import InputError
from gpu_afem.io.gmsh import Block, parse_gmsh
from gpu_afem.mesh import Mesh
from gpu_afem.mesh.topology import row_keys


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh file of format 2.2 or 4.1, text or binary.

    Physical groups of cells become materials, and those of facets boundaries. A group without a
    name is named by its number. Curved cells are read as straight ones, with a warning.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_mesh needs a path, not a {type(path).__name__}")
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise InputError("this is not a regular file")
        points, blocks = parse_gmsh(_unmarked(Path(path).read_bytes()))
        mesh = _assembled(points, blocks)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if any(block.nodes.shape[1] > block.dimension + 1 for block in blocks):
        warnings.warn(f"{path}: cells of higher order are read as straight ones", stacklevel=2)
    return mesh


def _unmarked(content: bytes) -> bytes:
    """Undo what a text editor may have added: a byte-order mark, or UTF-16."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _assembled(points: np.ndarray, blocks: list[Block]) -> Mesh:
    """Cells are the elements of the highest dimension."""
    d = max((block.dimension for block in blocks), default=0)
    if d == 0:
        raise InputError("it has no cells; in Gmsh, mesh the domain and put it in a physical group")
    facets, members = defaultdict(list), defaultdict(list)
    listed, count = [], 0
    for block in blocks:
        corners = block.nodes[:, : block.dimension + 1]
        for name in block.groups:
            if block.dimension == d:
                members[name].append(np.arange(count, count + len(corners)))
            elif block.dimension == d - 1:
                facets[name].append(corners)
        if block.dimension == d:
            listed.append(corners)
            count += len(corners)
    cells = np.concatenate(listed)
    # Format 2.2 lists a cell once for each of its groups.
    _, first, which = np.unique(
        row_keys(np.sort(cells, axis=1)), return_index=True, return_inverse=True
    )
    number = np.argsort(np.argsort(first))[which]
    return Mesh(
        points,
        cells[np.sort(first)],
        {name: np.concatenate(rows) for name, rows in facets.items()},
        {name: number[np.concatenate(rows)] for name, rows in members.items()},
    )
