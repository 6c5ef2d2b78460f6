"""Vertex patches for spaces whose unknowns lie on facets and inside cells."""

from __future__ import annotations

import numpy as np

from gpu_afem.assembly.operator import Operator
from gpu_afem.mesh.topology import incidence
from gpu_afem.solvers.patch_lists import LARGEST_PATCH, list_owned
from gpu_afem.solvers.patches import PatchSmoother
from gpu_afem.spaces.hdiv import HdivElement, hdiv_element

_LARGEST_IN_HDIV = 8 * LARGEST_PATCH  # a cut patch loses its fields without divergence


def one_per_facet(dimension: int) -> HdivElement:
    return hdiv_element("raviart-thomas", dimension, 1)


def facet_patches(
    operator: Operator,
    element: HdivElement,
    corners: np.ndarray,
    is_chosen: np.ndarray | None = None,
    largest: int = _LARGEST_IN_HDIV,
) -> PatchSmoother:
    """An unknown belongs to the patches of the chosen vertices of its facet or cell."""
    backend, width, table = operator.backend, corners.shape[1], operator.table
    around = [[*(i for i in range(width) if i != facet), -1][:width] for facet in element.facets]
    supports = np.array(around)[:, : width - (element.inside == 0)]
    cells, nodes = np.divmod(table.incidence.slots[table.incidence.starts[:-1]], element.size)
    owners = corners.ravel()[cells[:, None] * width + supports[nodes]]
    is_member = (supports >= 0)[nodes] & operator.host_free[:, None]
    owners[~(is_member if is_chosen is None else is_member & is_chosen[owners])] = -1

    starts, slots = incidence(corners, int(corners.max()) + 1)
    is_first, is_unused = np.zeros(corners.size, bool), starts[1:] == starts[:-1]
    is_first[slots[starts[:-1][~is_unused]]] = True
    order = np.append(corners.ravel()[is_first], np.flatnonzero(is_unused)).astype(np.int32)
    slots += slots // width * (element.size - width)
    stars = backend.to_device(starts), backend.to_device(slots)
    return PatchSmoother(operator, list_owned(owners, order, largest), stars, element.star_nodes)
