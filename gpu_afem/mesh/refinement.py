"""What a refinement gives, and where it must stop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_afem.mesh.grid import Grid

SHORTEST = 1e-70  # of an edge to be cut: volumes and squared second derivatives still fit float64
SHORTEST_RELATIVE = 2.0**-42  # to its coordinates: ten bits are left to place the midpoint


class PrecisionLimit(ArithmeticError):
    def __init__(self) -> None:
        super().__init__("cells have reached the resolution of float64")


@dataclass(frozen=True)
class Refinement:
    """A refined grid, and how it came from the coarse one. Old vertices keep their numbers."""

    fine: Grid
    child_starts: np.ndarray  # (coarse cells + 1,) int32: the first descendant of each
    parents: np.ndarray  # (new vertices, 2) int32: the edge that each halved; of simplices only


class FineCells:
    """The arrays that a bisection fills, in the order of `Grid`."""

    def __init__(self, coarse: Grid, count: int) -> None:
        width = coarse.dimension + 1
        if count * width >= 2**31:
            raise MemoryError("the mesh has outgrown 32-bit indices")
        # Each bisection makes one more cell, and halves d − 1 of its facets.
        most_facets = len(coarse.boundary_slots) + (count - len(coarse.cells)) * (width - 2)
        self._coarse = coarse
        self.arrays = (
            np.empty((count, width), np.int32),  # cells
            np.empty((count, width), np.int32),  # twins
            np.empty(count, np.int16),  # generations
            np.empty((most_facets, 2), np.int32),  # each boundary facet's slot and coarse number
        )

    def refinement(
        self, facets: int, points: np.ndarray, child_starts: np.ndarray, parents: np.ndarray
    ) -> Refinement:
        cells, twins, generations, boundary = self.arrays
        slots, origins = boundary[:facets].T
        coarse = self._coarse
        inherited = coarse.boundary_roots[origins], child_starts[coarse.root_starts], coarse.roots
        fine = Grid(points, cells, twins, generations, slots.copy(), *inherited)
        return Refinement(fine, child_starts, parents)
