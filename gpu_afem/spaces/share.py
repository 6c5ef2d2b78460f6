"""The cells of a level that count on this process."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.backend.vectors import scalar, total


class Halo(Protocol):
    """Under MPI: the entries of a vector that a rank owns, and its copies of the others."""

    backend: Backend  # whose `dot` and `total` add up the results of all ranks
    is_own: np.ndarray  # (entries,), host
    own: Array  # `is_own` on the backend

    def update(self, v: Array) -> None:
        """Overwrite the copies with their owners' values."""

    def clear(self, v: Array) -> None:
        """Set the copies to zero."""


class Overlap(Protocol):
    """Under MPI: what the smoothers of a level must know of the cells that a rank keeps."""

    @property
    def outside(self) -> np.ndarray:
        """The cells that it does not keep."""

    @property
    def shared(self) -> np.ndarray:
        """The cells that another rank keeps too, and that one of the two owns."""

    def halo(self, dof_map: Any) -> Halo: ...

    def gathered(self, value: Any) -> list[Any]: ...


class Share:
    """The cells that this process owns: all, in a serial run. Under MPI, `RankShare` stands in, and
    every rank must then call the methods that combine the ranks' results."""

    is_own: np.ndarray | None = None  # (cells,), host; None for all
    rank = 0
    multigrid: Any = None  # under MPI: the hierarchy that the ranks have built up to this level

    def halo(self, space: Any) -> Halo | None:
        """The halo of a space on this level, or None on one process."""
        return None

    def own(self, by_cell: Array) -> Array:
        """Replace the values of other ranks' cells by zeros. The cells are on the last axis."""
        return by_cell

    def own_of(self, numbers: np.ndarray, width: int = 1) -> np.ndarray:
        """Keep the cells, or the slots in a table of that width, that this rank owns."""
        return numbers if self.is_own is None else numbers[self.is_own[numbers // width]]

    def sum(self, value: Any) -> Any:
        """Add up a number or a host array over the ranks."""
        return value

    def gathered(self, value: Any) -> list[Any]:
        """Gather one value from every rank."""
        return [value]

    def settled(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Take each value at a point in these cells from a rank that knows the solution there."""
        return values

    def total(self, backend: Backend, by_cell: Array) -> float:
        """Add up a value for each cell, over all ranks. The backend is that of a space."""
        return self.sum(scalar(backend, total(backend, self.own(by_cell))))


WHOLE = Share()
