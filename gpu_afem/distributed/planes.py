"""Dealing out parcels of thin cells, by recursive bisection with planes.

Line smoothers need whole lines. A border from METIS wanders across them, since a graph does not
tell which way they run. Of the axes and diagonals, each plane takes the direction that costs least.
The cost is the weight near the plane, which both sides will keep, and a thin cell costs more if it
is cut where it couples strongly.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from gpu_afem.distributed.partition import LAYERS
from gpu_afem.forms.conditioning import Metric
from gpu_afem.mesh.grid import Grid

_STRONG = 20  # a coupling of so many times a cell's weakest one starts to cost


class Extents(NamedTuple):
    """One rank's parcels. All but the weights have a row for each direction."""

    weights: np.ndarray
    heights: np.ndarray  # of their middles
    widths: np.ndarray
    costs: np.ndarray

    @classmethod
    def of(
        cls, grid: Grid, cells: np.ndarray, firsts: np.ndarray, weights: np.ndarray,
        metric: Metric | None,
    ) -> Extents:  # fmt: skip
        """Parcel k has the `cells` from `firsts[k]` on."""
        d, corners = grid.dimension, grid.cells[cells].ravel()
        normals = np.array([n for n in itertools.product((1, 0, -1), repeat=d) if n > (0,) * d])
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        lows, highs = np.empty((2, len(normals), len(firsts)))
        for k, normal in enumerate(normals):
            along = (grid.points @ normal).take(corners)
            lows[k], highs[k] = (f.reduceat(along, firsts * (d + 1)) for f in (np.fmin, np.fmax))
        widths, costs = highs - lows, np.tile(1.0 * weights, (len(normals), 1))
        if metric is not None:
            maps = np.linalg.inv(metric.maps[metric.choice[cells[firsts]]])
            couplings = ((maps @ normals.T) ** 2).sum(axis=1).T / widths**2
            costs *= np.maximum(couplings / (_STRONG * couplings.min(axis=0)), 1)
        return cls(weights, (lows + highs) / 2, widths, costs)


def parts_by_planes(extents: Extents, count: int) -> np.ndarray:
    """The part of each parcel, among `count` of about equal weight."""
    weights, heights, widths, costs = extents
    parts = np.zeros(len(weights), np.int32)

    def cut(parcels: np.ndarray, k: int, share: float) -> tuple[float, np.ndarray, np.ndarray]:
        order = parcels[np.argsort(heights[k, parcels], kind="stable")]
        running = weights[order].cumsum() - weights[order] / 2
        first = np.searchsorted(running, share * weights[parcels].sum())
        distances = np.abs(heights[k, parcels] - heights[k, order[min(first, len(order) - 1)]])
        near = parcels[distances < LAYERS * widths[k, parcels]]
        return costs[k, near].sum(), order[:first], order[first:]

    def split(parcels: np.ndarray, count: int) -> None:
        if count > 1 and len(parcels):
            cuts = (cut(parcels, k, count // 2 / count) for k in range(len(heights)))
            _, low, high = min(cuts, key=lambda own: own[0])
            parts[high] += count // 2
            split(low, count // 2)
            split(high, count - count // 2)

    split(np.arange(len(weights)), count)
    return parts
