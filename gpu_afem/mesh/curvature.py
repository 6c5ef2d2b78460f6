"""The geometry map Φ, from the straight mesh that is refined to the curved one that users see.

A *patch* is a curved initial cell. On it Φ(x) = x + P(ξ − centre), for a polynomial P in the
reference coordinates ξ of that cell. Elsewhere Φ is the identity. The map never changes under
refinement, so the spaces stay nested.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpu_afem.backend.host import side_by_side
from gpu_afem.mesh.compiled import compiled, read_only
from gpu_afem.mesh.reference import ReferenceCell

_AT_ONCE = 8192  # points, for one thread


@dataclass(frozen=True, eq=False)
class Curvature:
    reference: ReferenceCell
    order: int  # of the polynomials
    corners: np.ndarray  # (patches, corners, d)
    coefficients: np.ndarray  # (patches, terms, d): of the `exponents`
    of_root: np.ndarray  # (root cells,) int32: the patch that each lies in, or -1
    is_from_file: bool = False  # and so was not asked for
    unmended: Curvature | None = None
    """With its tangled cells made straight instead. Runs that were stored so go on with that."""

    def inherited(self, by_children: Callable[[np.ndarray], np.ndarray]) -> Curvature:
        """The same map for finer root cells. The function hands values down to those."""
        unmended = self.unmended and self.unmended.inherited(by_children)
        return replace(self, of_root=by_children(self.of_root), unmended=unmended)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.ptp(self.corners, axis=1).max(axis=1)

    @cached_property
    def frames(self) -> np.ndarray:
        """(patches, 8, 3): the straight map is Σ_m frames[m] Π ξ_a, over the bits a of m. In 2D it
        is the identity along z."""
        (count, corners, d), reference = self.corners.shape, self.reference
        masks = np.append(0, 1 << np.arange(d)) if reference.is_simplex else np.arange(corners)
        products = np.where(masks[:, None] >> np.arange(d) & 1, reference.corners[:, None], 1)
        frames = np.zeros((count, 8, 3))
        frames[:, 4, 2] = 1
        frames[:, masks, :d] = np.linalg.inv(products.prod(axis=2)) @ (
            self.corners - self.corners[:, :1]
        )
        frames[:, 0, :d] = self.corners[:, 0]
        return frames

    def displacements(self, patches: np.ndarray, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P (n, d) and ∂P/∂ξ_a (n, a, d), at reference points (n, d) of these patches (n,)."""
        count, d = xi.shape
        centred, found = np.zeros((count, 3)), np.empty((count, 4, d))
        centred[:, :d] = xi - self.reference.corners.mean(axis=0)
        coefficients, is_simplex = read_only(self.coefficients), int(self.reference.is_simplex)
        _horner(coefficients, self.order, is_simplex, patches.astype(np.int32), centred, found)
        values = found[:, 0]
        # Rounding must not move a point off a straight side.
        values[np.abs(values) < 1e-13 * self.sizes[patches, None]] = 0
        return values, found[:, 1 : 1 + d]

    def deform(self, patches: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ(x) and ∂Φ/∂x_a (…, a, d), for points (n, …, d) in these patches (n,), or in none."""
        d, curved = x.shape[-1], np.flatnonzero(patches >= 0)
        moved, jacobians = np.array(x), np.empty((*x.shape, d))
        jacobians[:] = np.eye(d)
        frames, per_patch = read_only(self.frames), math.prod(x.shape[1:-1])

        def move(rows: np.ndarray) -> None:
            shape, own = (len(rows), *x.shape[1:]), np.repeat(patches[rows], per_patch)
            xi, inverses = np.zeros((len(own), 3)), np.empty((len(own), 3, 3))
            xi[:, :d] = x[rows].reshape(-1, d)
            _unmap(
                frames, 1 if self.reference.is_simplex else 20, own.astype(np.int32), xi, inverses
            )
            values, derivatives = self.displacements(own, xi[:, :d])
            moved[rows] += values.reshape(shape)
            jacobians[rows] += (inverses[:, :d, :d] @ derivatives).reshape(*shape, d)

        step = max(_AT_ONCE // max(per_patch, 1), 1)
        side_by_side(move, [(curved[k : k + step],) for k in range(0, len(curved), step)])
        return moved, jacobians

    def on_lattice(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`deform` at the same reference points (points, d) in every patch."""
        straight = self.reference.vertex_functions(xi)[0] @ self.corners
        return self.deform(np.arange(len(straight)), straight)


@functools.cache
def exponents(dimension: int, order: int, is_simplex: bool) -> np.ndarray:
    """(terms, d): of the monomials, in the order in which Horner's scheme takes them."""
    found = np.array(list(itertools.product(range(order, -1, -1), repeat=dimension)))[:, ::-1]
    return found[found.sum(axis=1) <= order] if is_simplex else found


@compiled
def _horner(
    coefficients: np.ndarray, order: int, is_simplex: int, patches: np.ndarray, xi: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """`out` gets the value and the three derivatives."""
    d = out.shape[2]
    for n in range(len(patches)):
        own, x, y, z = coefficients[patches[n]], xi[n, 0], xi[n, 1], xi[n, 2]
        for c in range(d):
            term, solid, solid_x, solid_y, solid_z = 0, 0.0, 0.0, 0.0, 0.0
            for k in range(order * (d - 2), -1, -1):
                plane = plane_x = plane_y = 0.0
                for j in range(order - k * is_simplex, -1, -1):
                    line = line_x = 0.0
                    for _ in range(order + 1 - (k + j) * is_simplex):
                        line, line_x = line * x + own[np.uint32(term), c], line_x * x + line
                        term += 1
                    plane_x, plane_y = plane_x * y + line_x, plane_y * y + plane
                    plane = plane * y + line
                solid_x, solid_y = solid_x * z + plane_x, solid_y * z + plane_y
                solid, solid_z = solid * z + plane, solid_z * z + solid
            out[n, 0, c], out[n, 1, c], out[n, 2, c] = solid, solid_x, solid_y
            out[n, 3, c] = solid_z


@compiled
def _unmap(
    frames: np.ndarray, steps: int, patches: np.ndarray, points: np.ndarray, inverses: np.ndarray
) -> None:
    """Turn points into reference coordinates by Newton's method. `inverses` gets ∂ξ_a/∂x (x, a)."""
    edges, gap = np.empty((3, 3)), np.empty(3)
    for n in range(len(patches)):
        f, x, y, z = frames[patches[n]], 0.5, 0.5, 0.5
        for _ in range(steps):
            for c in range(3):
                edges[0, c] = f[1, c] + f[3, c] * y + (f[5, c] + f[7, c] * y) * z
                edges[1, c] = f[2, c] + f[3, c] * x + (f[6, c] + f[7, c] * x) * z
                edges[2, c] = f[4, c] + f[5, c] * x + (f[6, c] + f[7, c] * x) * y
                rest = (f[2, c] + f[6, c] * z) * y + f[4, c] * z
                gap[c] = (points[n, c] - f[0, c]) - (edges[0, c] * x + rest)
            for a in range(3):
                for c in range(3):
                    b, e, g, h = (a + 1) % 3, (a + 2) % 3, (c + 1) % 3, (c + 2) % 3
                    inverses[n, c, a] = edges[b, g] * edges[e, h] - edges[b, h] * edges[e, g]
            determinant = dx = dy = dz = 0.0
            for c in range(3):
                determinant += edges[0, c] * inverses[n, c, 0]
            for c in range(3):
                for a in range(3):
                    inverses[n, c, a] *= 1 / determinant
                dx += gap[c] * inverses[n, c, 0]
                dy += gap[c] * inverses[n, c, 1]
                dz += gap[c] * inverses[n, c, 2]
            x, y, z = x + dx, y + dy, z + dz
            if abs(dx) + abs(dy) + abs(dz) < 1e-13:
                break
        points[n, 0], points[n, 1], points[n, 2] = x, y, z
