"""The residual estimator in H(div) (Morin, Siebert and Veeser 2008, §3.2), in energy units.

With w = f − αu and s = β div u + φ,

η_T² = h² ‖w + ∇s‖²_T / β                           part "volume"
     + h² ‖curl w‖²_T / α                           part "curl"
     + h ‖[n × w]‖² / α on the inner facets of T    part "facets", with the next two
     + h α ‖g − u·n‖² where u·n = g is given
     + h (‖g − s‖² / β + ‖n × (w + ∇g)‖² / α) where s = g is given.
"""

from __future__ import annotations

from gpu_afem.assembly.hdiv import HdivSystem
from gpu_afem.assembly.sampling import Varies
from gpu_afem.backend import Array
from gpu_afem.estimators.estimate import Indicate
from gpu_afem.estimators.jumps import Jumps
from gpu_afem.spaces.batch import cross, inner


def hdiv_residual(system: HdivSystem, diameter: bool) -> Indicate:
    xp, data, count, d = (
        system.backend.xp,
        system.data,
        system.space.cell_count,
        system.mesh.dimension,
    )
    jumps = Jumps(system.space, data.degree // 2)
    alpha, beta = data.largest(data.reaction), data.largest(data.diffusion)
    most = (
        xp.maximum(alpha, jumps.beside(alpha)) if data.reaction.varies > Varies.NOWHERE else alpha
    )
    is_open = any(not rim.condition.fixed for rim in system.boundary)

    def indicate(u: Array) -> dict[str, Array]:
        state, (volume, curl, sizes) = system.state(u), (xp.empty(count) for _ in range(3))
        tangential, scalar = jumps.new_traces(2 * d - 3), jumps.new_traces(int(is_open))
        for cells in data.batches(d * d):
            (field, divergence), rows = system.strains(cells, state), cells.rows
            w, s = -cells.reaction * field, cells.diffusion * divergence
            if cells.source is not None:
                w += cells.source
            if cells.flux_source is not None:
                s += cells.flux_source
            sizes[rows] = cells.sizes(diameter)
            volume[rows] = cells.squared_norm(w + cells.slopes(s[0]))
            curl[rows] = cells.squared_norm(cells.curl(w))
            for side in jumps.sides(cells):
                tangential[side.number, :, :, rows] = cross(xp, side.normal, side.trace @ w)
                if is_open:
                    scalar[side.number, :, :, rows] = side.trace @ s

        facets = jumps.squares(tangential, 1 / most)
        for rim in system.boundary:
            normal, rows = rim.normals[0], rim.rows
            if not rim.condition.fixed:
                along = jumps.on_rim(tangential, rim) + cross(xp, normal, rim.slopes(rim.values[0]))
                facets[rows] += rim.squared_norm(along) / alpha[rows]
                facets[rows] += (
                    rim.squared_norm(rim.values - jumps.on_rim(scalar, rim)) / beta[rows]
                )
            elif not rim.condition.value.is_zero:
                gap = system.normal_data(rim) - inner(system.strains(rim, state)[0], normal)
                facets[rows] += alpha[rows] * rim.squared_norm(gap)
        squares = sizes * sizes
        return {
            "volume": squares * volume / beta,
            "curl": squares * curl / alpha,
            "facets": sizes * facets,
        }

    return indicate
