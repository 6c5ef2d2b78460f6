"""The residual estimator on boxes, for flows, and for the methods with unknowns on facets.

All have the terms of `residual.py`, with the stress ν∇u − pI as σ in a flow (Morin, Siebert and
Veeser 2008, §3.3 and §3.4). A flow adds the part "divergence", ν ‖div u‖².

With unknowns on facets, the discrete gradient G is not a gradient. Its tangential jumps then join
the normal ones of σ, so that for A = 1 the whole flux jumps (Carstensen 2015); on a Dirichlet
facet the tangential part of G − ∇g does. The volume term is split into that of the residual's mean,
and the part "oscillation" of the rest.
"""

from __future__ import annotations

from gpu_afem.assembly.data import Cells
from gpu_afem.assembly.flow import FlowSystem
from gpu_afem.assembly.nonconforming import FacetSystem, MixedSystem
from gpu_afem.assembly.rims import Rim
from gpu_afem.assembly.sampling import Varies
from gpu_afem.assembly.scalar import Fields, ScalarSystem
from gpu_afem.backend import Array
from gpu_afem.estimators.estimate import Parts
from gpu_afem.estimators.jumps import Jumps
from gpu_afem.spaces.batch import added, cross, inner


class FluxBalance:
    def __init__(self, system: ScalarSystem | FlowSystem, diameter: bool, weighted: bool) -> None:
        self._system, self._diameter, self._xp = system, diameter, system.backend.xp
        self._is_flow, self._is_broken = system.is_saddle, isinstance(system, FacetSystem)
        self._jumps, data = Jumps(system.space, system.flux_degree), system.data
        self._stiffness = least = most = data.largest(data.diffusion)
        if data.diffusion.varies > Varies.NOWHERE:
            beside = self._jumps.beside(most)
            least, most = self._xp.minimum(most, beside), self._xp.maximum(most, beside)
        # The weights of the terms of a cell, of normal jumps, and of tangential ones.
        self._weights: list[tuple[Array, ...]] = [(1 / self._stiffness, 1 / most, least)]
        if not (weighted or self._is_flow):  # the weighted form then stands second, if it differs
            is_uniform = data.diffusion.varies == Varies.NOWHERE
            self._weights = [(1.0, 1.0, least**2), *self._weights][: 2 - is_uniform]

    def __call__(self, u: Array) -> dict[str, Array]:
        system, xp, jumps, d = self._system, self._xp, self._jumps, self._system.mesh.dimension
        state, count = system.state(u), system.space.cell_count
        names = ["volume", *["oscillation"] * self._is_broken, *["divergence"] * self._is_flow]
        parts, sizes = {name: xp.empty(count) for name in names}, xp.empty(count)
        normal = jumps.new_traces(d if self._is_flow else 1)
        tangential = jumps.new_traces(2 * d - 3 if self._is_broken else 0)
        for cells in system.data.batches(d * d):
            fields, rows = system.fields(cells, state), cells.rows
            sizes[rows] = h = cells.sizes(self._diameter)
            for name, squares in self._cell_terms(cells, fields, h).items():
                parts[name][rows] = squares
            flux = fields.flux.transpose(1, 0, 2, 3)
            for side in jumps.sides(cells):
                normal[side.number, :, :, rows] = inner(side.trace @ flux, side.normal)
                if self._is_broken:
                    gradient = side.trace @ fields.gradient[0]
                    tangential[side.number, :, :, rows] = cross(xp, side.normal, gradient)

        edges = xp.zeros(count)
        for rim in system.boundary:
            if not rim.condition.fixed:
                edges[rim.rows] += self._flux_misfit(rim, u, state, normal)
            elif (misfit := self._value_misfit(rim, u, state, tangential, sizes)) is not None:
                edges[rim.rows] += self._stiffness[rim.rows] ** 2 * misfit

        def weigh(own: Array, across: Array, along: Array) -> dict[str, Array]:
            facets = own * edges + jumps.squares(normal, across)
            if self._is_broken:
                facets += jumps.squares(tangential, along)
            return {name: own * part for name, part in parts.items()} | {"facets": sizes * facets}

        found, *weighted = (weigh(*weights) for weights in self._weights)
        return Parts(found, *(sum(other.values()) for other in weighted))

    def _cell_terms(self, cells: Cells, fields: Fields, h: Array) -> dict[str, Array]:
        residual = self._xp.zeros((len(fields.value), *cells.weights.shape))
        if self._system.flux_degree:
            residual += cells.divergence(fields.flux)
        if cells.source is not None:
            residual += cells.source
        if cells.convection is not None:
            residual -= inner(fields.gradient.transpose(1, 0, 2, 3), cells.convection)
        if cells.reaction is not None:
            residual -= cells.reaction * fields.value
        if self._is_broken:
            mean = cells.points.weights.T @ residual
            volume, rest = (h * h * cells.squared_norm(term) for term in (mean, residual - mean))
            if isinstance(self._system, MixedSystem) and self._system.flux_degree > 1:
                curl = cells.squared_norm(cells.curl(fields.gradient[0]))
                volume += (h * self._stiffness[cells.rows]) ** 2 * curl
            return {"volume": volume, "oscillation": rest}
        terms = {"volume": h * h * cells.squared_norm(residual)}
        if self._is_flow:
            trace = added(cells.diffusion[0] * row[x] for x, row in enumerate(fields.gradient))
            terms["divergence"] = cells.squared_norm(trace)
        return terms

    def _flux_misfit(self, rim: Rim, u: Array, state: object, normal: Array) -> Array:
        gap = rim.values - self._jumps.on_rim(normal, rim)
        if rim.condition.alpha is not None:
            gap -= rim.alpha[0] * self._system.boundary_values(rim, u, state)
        return rim.squared_norm(gap)

    def _value_misfit(
        self, rim: Rim, u: Array, state: object, tangential: Array, sizes: Array
    ) -> Array:
        """‖∇_Γ (g − u)‖², or None if the space holds g."""
        condition, normal = rim.condition, rim.normals[0]
        if self._is_broken:
            wanted = cross(self._xp, normal, rim.slopes(rim.values[0]))
            return rim.squared_norm(wanted - self._jumps.on_rim(tangential, rim))
        degree = condition.value.degree
        if degree is not None and degree <= rim.space.element.degree and not condition.clashes:
            return None
        gap = rim.values - self._system.boundary_values(rim, u, state)
        misfit = rim.squared_norm(cross(self._xp, normal, rim.slopes(gap).transpose(1, 0, 2, 3)))
        if condition.clashes:  # u then misses g at vertices too, and the slope alone may not tell
            misfit += rim.squared_norm(gap) / sizes[rim.rows] ** 2
        return misfit
