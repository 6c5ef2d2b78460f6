"""A bound for the dual norm of a function r that is constant on each cell.

Any τ with div τ = r, that crosses only the Dirichlet boundary, gives (r, w) ≤ ‖A^(−½)τ‖ ‖A^½∇w‖.
Here each cell drains into one neighbour, by a lowest-order Raviart–Thomas field. That τ is far
from the best, but it is exact, and r is tiny. This walks a tree, so it runs on the host.
"""

from __future__ import annotations

import math

import numpy as np

from gpu_afem.backend import Array
from gpu_afem.forms.boundary import BoundaryFacets, linked_neighbours
from gpu_afem.forms.system import System
from gpu_afem.mesh.compiled import compiled, read_only
from gpu_afem.spaces.geometry import batches, diameters


def drained_norm(system: System, integrals: np.ndarray, least: np.ndarray | None = None) -> float:
    """sup (r, w) / a(w, w)^½ at most, for r with these integrals over the cells. `least` is the
    `least_diffusion`, if that is known."""
    if hasattr(system.space.share, "drained_norm"):  # the tree would cross the ranks
        return system.space.share.drained_norm(system, integrals)
    grid, to_host, d = system.space.grid, system.backend.to_host, system.mesh.dimension
    volumes, width = to_host(system.space.volumes), d + 1
    # A piece with no Dirichlet boundary drains to where the reaction or a Robin term holds it best.
    hold = to_host(system.data["reaction"].values.min(axis=(1, 2))) * volumes
    for part in system.boundary:
        if part.condition.fixed:
            hold[part.cells] = math.inf
        elif part.condition.anchor:
            np.maximum.at(
                hold, part.cells, to_host(part.alpha[0][0].min(axis=1) * part.areas[:, 0])
            )
    outlets = np.argsort(-hold, kind="stable")
    carried, left = np.zeros(len(volumes)), np.zeros(len(volumes))
    neighbours = read_only(linked_neighbours(system.space, system.boundary))
    _drain(neighbours, width, outlets, int(np.isinf(hold).sum()), integrals.copy(), carried, left)

    # A unit flow through one facet is (x − corner) / (d |T|), of length at most diam / (d |T|).
    sizes = np.concatenate([diameters(grid.points, grid.cells[r]) for r in batches(len(hold), 16)])
    least = least_diffusion(system) if least is None else least
    flow = ((carried * sizes / d) ** 2 / volumes / least).sum()
    for part in (part for part in system.boundary if part.condition.contact):
        conductances = to_host(part.alpha[0][0].min(axis=1) * part.areas[:, 0])
        flow += (carried[part.cells] ** 2 / conductances).sum() / 2  # each side has all of it
    # Where nothing holds u, the data balance, and only rounding is left.
    return math.sqrt(flow + (left[hold > 0] ** 2 / hold[hold > 0]).sum())


def terminal_defects(system: System, outflows: Array) -> tuple[Array, Array]:
    """What a flux with these `outflows` (cells, facets) misses of the floating terminals' inflows.

    It is passed to the cells beside each terminal by lowest-order fields. Return each cell's share,
    and the norm of its field.
    """
    backend, grid, by_name = system.backend, system.space.grid, dict[str, list[BoundaryFacets]]()
    for part in (part for part in system.boundary if part.condition.floats):
        by_name.setdefault(part.condition.name, []).append(part)
    shares, norms = np.zeros((2, len(grid.cells)))
    least = least_diffusion(system) + norms
    for parts in by_name.values():
        missing = sum(
            part.integral(part.values + outflows.take(part.device_slots)[:, None] / part.areas)
            for part in parts
        )
        area = sum(part.integral(1.0) for part in parts)
        for part in parts:
            flows, cells = missing / area * backend.to_host(part.areas)[:, 0], part.cells
            lengths = diameters(grid.points, grid.cells[cells]) / grid.dimension
            np.add.at(shares, cells, flows)
            np.add.at(
                norms, cells, abs(flows) * lengths / np.sqrt(grid.volumes(cells) * least[cells])
            )
    return backend.to_device(shares), backend.to_device(norms)


def least_diffusion(system: System) -> np.ndarray:
    """(cells or 1,), host: the least eigenvalue of A."""
    a, d = system.backend.to_host(system.data["diffusion"].values), system.mesh.dimension
    if a.shape[2] > 1:
        a = np.linalg.eigvalsh(a.reshape(*a.shape[:2], d, d))
    return a[..., 0].min(axis=1)


@compiled
def _drain(
    neighbours: np.ndarray, width: int, outlets: np.ndarray, open_outlets: int, flows: np.ndarray,
    carried: np.ndarray, left: np.ndarray,
) -> None:  # fmt: skip
    """Sum into `carried` the flows through each cell's facets; `left` is what reaches an outlet."""
    count = len(flows)
    downstream, order = np.full(count, -2, np.int32), np.empty(count, np.int32)
    head = tail = 0
    for k, outlet in enumerate(outlets):
        if downstream[outlet] == -2:
            downstream[outlet], order[tail] = -1, outlet
            tail += 1
        while k + 1 >= open_outlets and head < tail:  # search from all open outlets at once
            cell = order[head]
            head += 1
            for neighbour in neighbours[cell]:
                if neighbour >= 0 and downstream[neighbour // width] == -2:
                    downstream[neighbour // width], order[tail] = cell, neighbour // width
                    tail += 1
    for cell in order[::-1]:
        carried[cell] += abs(flows[cell])
        if downstream[cell] < 0:
            left[cell] = flows[cell]
        else:
            flows[downstream[cell]] += flows[cell]
            carried[downstream[cell]] += abs(flows[cell])
