"""A rank's share of one level. It holds nothing of the level's systems, so a result can keep it."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.distributed.halo import Halo, Overlap
from gpu_afem.distributed.partition import Partition
from gpu_afem.errors import InputError
from gpu_afem.estimators.flux.drainage import drained_norm, least_diffusion
from gpu_afem.forms.discrete_system import DiscreteSystem
from gpu_afem.forms.pullback import on_straight_cells
from gpu_afem.forms.system import System
from gpu_afem.mesh.grid import Grid
from gpu_afem.spaces.geometry import diameters
from gpu_afem.spaces.share import WHOLE, Share
from gpu_afem.spaces.space import Space


class RankShare(Share):
    is_own: np.ndarray

    def __init__(self, partition: Partition, multigrid: Any, base: DiscreteSystem) -> None:
        """`base` is the plain system of the base mesh."""
        self.partition, self.ranks = partition, partition.ranks
        self.is_own, self.rank = partition.is_own, self.ranks.rank
        self.multigrid, self._base, self._backend = multigrid, base, base.backend
        self._halos: dict[tuple[int, int], Halo] = {}  # by degree and components

    def halo(self, space: Space) -> Halo:
        if (key := (space.element.degree, space.components)) not in self._halos:
            self._halos[key] = Overlap(self.partition).halo(space)
        return self._halos[key]

    @cached_property
    def _is_own_on_backend(self) -> Array:
        return self._backend.to_device(self.is_own)

    def own(self, by_cell: Array) -> Array:
        return self._backend.xp.where(self._is_own_on_backend, by_cell, 0.0)

    def sum(self, value: Any) -> Any:
        sums = self.ranks.add(np.array(value, ndmin=1))
        return sums if np.ndim(value) else sums.item()

    def gathered(self, value: Any) -> list[Any]:
        return self.ranks.gathered(value)

    @cached_property
    def _order(self) -> np.ndarray:
        """On rank 0: from the own cells of all ranks, end to end, to the serial order."""
        return np.argsort(self.ranks.on_first(self.partition.own_numbers), kind="stable")

    def gathered_rows(self, by_cell: np.ndarray) -> np.ndarray:
        """On rank 0, a row for each cell of the whole mesh."""
        return self.ranks.on_first(by_cell[self.is_own])[self._order]

    def gathered_numbers(self, numbers: np.ndarray, width: int) -> np.ndarray:
        """On rank 0, these cells of all ranks by their global numbers; or these slots in a table of
        that width."""
        cells, places = np.divmod(self.own_of(numbers, width), width)
        own, renumbered = self.partition.own_cells, self.partition.own_numbers
        found = renumbered[np.searchsorted(own, cells)] * width + places
        return np.sort(self.ranks.on_first(found)).astype(np.int32)

    def gathered_mesh(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """On rank 0, the points and cells of the whole mesh. A vertex is known by the first corner
        that it is, in the global order, and not by its place, which the sides of a slit share."""
        partition, width = self.partition, grid.cells.shape[1]
        numbers = partition.kept_values(partition.own_numbers, partition.cell_count)
        names = np.full(len(grid.points), np.iinfo(np.int64).max)
        np.minimum.at(names, grid.cells, numbers[:, None] * width + np.arange(width))
        used = np.unique(grid.cells[self.is_own])
        known, first = np.unique(self.ranks.on_first(names[used]), return_index=True)
        corners = np.searchsorted(known, self.gathered_rows(names[grid.cells]))
        return self.ranks.on_first(grid.points[used])[first], corners.astype(np.int32)

    def settled(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Average point values over the ranks that know the solution there. At a point between
        two ranks, each may have located the other's cell, but both know the solution on it."""
        families = np.searchsorted(self.partition.starts, cells, side="right") - 1
        is_known = self.partition.families.layers[families] <= 1
        if len(set(self.gathered(len(cells)))) > 1:
            raise InputError("under MPI, every rank must ask for the same points")
        shape = -1, *[1] * (values.ndim - 1)
        sums = self.sum(np.where(is_known.reshape(shape), values, 0.0))
        return sums / self.sum(1.0 * is_known).reshape(shape)

    def drained_norm(self, system: System, integrals: np.ndarray) -> float:
        """The bound of `drainage.py`. The sum over each base cell drains through the base mesh. The
        rest has mean zero on a simplex, where Poincaré's constant is its diameter over π."""
        assert isinstance(self._base, System)
        coarse, partition = copy.copy(on_straight_cells(self._base)), self.partition
        coarse.space = copy.copy(coarse.space)
        coarse.space.share, grid, firsts = WHOLE, coarse.space.grid, partition.base_starts[:-1]
        integrals, volumes = np.where(self.is_own, integrals, 0.0), system.space.grid.volumes()
        least = np.where(self.is_own, least_diffusion(system), np.inf)
        least = self.ranks.least(np.minimum.reduceat(least, firsts))
        squares = np.add.reduceat(integrals**2 / volumes, firsts)
        within = self.sum(float(squares @ (diameters(grid.points, grid.cells) ** 2 / least)))
        sums = self.sum(np.add.reduceat(integrals, firsts))
        return math.sqrt(within) / math.pi + self.gathered(drained_norm(coarse, sums))[0]
