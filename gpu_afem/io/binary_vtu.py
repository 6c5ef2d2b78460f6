"""VTK's XML file for an unstructured grid, with raw arrays that are written in pieces."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

POINT_DATA, CELL_DATA, POINTS, CELLS = _SECTIONS = "PointData", "CellData", "Points", "Cells"
_SIZE = np.dtype(np.uint64)  # each array starts with its number of bytes

Arrays = Mapping[tuple[str, str], np.ndarray]
"""By section and name, with a row for each of some points or cells."""


class _Place(NamedTuple):
    start: int  # from the first array on
    row_bytes: int
    rows: int


class BinaryVtu:
    """Threads may `put` rows in any order. The file is whole once all are there."""

    def __init__(
        self, file: BinaryIO, points: int, cells: int, sample: Arrays, numbered: Sequence[str]
    ) -> None:
        """`sample` has some rows of every array. The field data give the place of each of the
        names `numbered`."""
        self._file, self._lock, self._places, end = file, threading.Lock(), {}, 0
        listed = sorted(sample, key=lambda key: _SECTIONS.index(key[0]))
        # meshio renumbers the offsets in turn, and confuses them unless they fall in the text.
        for key in reversed(listed):
            rows = points if key[0] in (POINT_DATA, POINTS) else cells
            row_bytes = sample[key].itemsize * math.prod(sample[key].shape[1:])
            self._places[key] = _Place(end, row_bytes, rows)
            end += _SIZE.itemsize + rows * row_bytes
        lines = [_opening("UnstructuredGrid"), "<UnstructuredGrid>", *_field_data(numbered)]
        lines.append(f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">')
        for section in _SECTIONS:
            arrays = (
                f'<DataArray {_declared(key, sample[key])} format="appended" '
                f'offset="{self._places[key].start}"/>'
                for key in listed
                if key[0] == section
            )
            lines += [f"<{section}>", *arrays, f"</{section}>"]
        lines += ["</Piece>", "</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
        self._origin = file.write("\n".join(lines).encode("ascii", "xmlcharrefreplace"))
        for start, row_bytes, rows in self._places.values():
            self._write(start, np.array([rows * row_bytes], _SIZE))
        self._write(end, np.frombuffer(b"\n</AppendedData>\n</VTKFile>\n", np.uint8))

    def put(self, first: int, arrays: Arrays) -> None:
        """The rows from `first` on."""
        for key, array in arrays.items():
            start, row_bytes, _ = self._places[key]
            self._write(start + _SIZE.itemsize + first * row_bytes, np.ascontiguousarray(array))

    def _write(self, place: int, array: np.ndarray) -> None:
        with self._lock:
            self._file.seek(self._origin + place)
            self._file.write(array.reshape(-1).data)


def index_text(sample: Arrays, pieces: Sequence[str]) -> str:
    """The .pvtu file for these files, which have the arrays of `sample`."""
    lines = [_opening("PUnstructuredGrid"), '<PUnstructuredGrid GhostLevel="0">']
    for section in (POINT_DATA, CELL_DATA, POINTS):
        arrays = (f"<PDataArray {_declared(k, a)}/>" for k, a in sample.items() if k[0] == section)
        lines += [f"<P{section}>", *arrays, f"</P{section}>"]
    lines += [f"<Piece Source={quoteattr(name)}/>" for name in pieces]
    return "\n".join([*lines, "</PUnstructuredGrid>", "</VTKFile>", ""])


def _opening(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" '
        f'byte_order="{sys.byteorder.capitalize()}Endian" header_type="UInt64">'
    )


def _declared(key: tuple[str, str], array: np.ndarray) -> str:
    kind = array.dtype.name.capitalize().replace("Uint", "UInt")
    has_components = array.ndim > 1 and key[0] != CELLS
    components = f' NumberOfComponents="{math.prod(array.shape[1:])}"' * has_components
    return f'type="{kind}" Name={quoteattr(key[1])}{components}'


def _field_data(numbered: Sequence[str]) -> list[str]:
    arrays = [
        f'<DataArray type="Int32" Name={quoteattr(name)} NumberOfTuples="1" format="ascii">'
        f"{number}</DataArray>"
        for number, name in enumerate(numbered)
    ]
    return ["<FieldData>", *arrays, "</FieldData>"] if arrays else []
