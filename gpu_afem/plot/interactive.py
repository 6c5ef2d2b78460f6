"""A 3D result that can be turned with the mouse, drawn by Plotly."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from gpu_afem.errors import InputError, unknown_name
from gpu_afem.loop.result import Result
from gpu_afem.mesh import Mesh
from gpu_afem.plot.planes import EYE
from gpu_afem.plot.quantities import Shown, for_the_surface, quantities
from gpu_afem.plot.surface import outer_triangles

# With Plotly's own thresholds, the small triangles of a part in metres would get no light.
_LIGHTING = {"ambient": 0.65, "diffuse": 0.5, "facenormalsepsilon": 0, "vertexnormalsepsilon": 0}


def plotly_for(mesh: Mesh) -> Any:
    """Plotly's `graph_objects`, if results on this mesh can be viewed."""
    if mesh.dimension != 3:
        raise InputError("only a 3D result has a surface to turn; draw the figure, as with plot()")
    try:
        from plotly import graph_objects
    except ImportError:
        raise InputError('view needs Plotly; install the extra "view", or plotly itself') from None
    return graph_objects


def surface_figure(result: Result, field: str | None) -> Any:
    graph_objects = plotly_for(result.mesh)
    shown = _named(quantities(result._solution.fields), field)
    cells, weights, places = outer_triangles(result.mesh, halvings=min(result.u.degree - 1, 2))
    values = shown.at(np.repeat(cells, 3), weights.reshape(3 * len(cells), -1))
    knots, shares = shown.scale(values)
    # Plotly's colour bar is linear, so the colours crowd where the bulk of the values is.
    steps = np.union1d(np.linspace(0, 1, 33), shares)
    stops = (np.interp(steps, shares, knots) - knots[0]) / (knots[-1] - knots[0])
    colours = map(to_hex, colormaps[shown.colours](steps))
    (x, y, z), (i, j, k) = (
        places.reshape(-1, 3).T,
        np.arange(3 * len(cells), dtype=np.int32).reshape(-1, 3).T,
    )
    surface = graph_objects.Mesh3d(
        x=x, y=y, z=z, i=i, j=j, k=k, intensity=values, cmin=knots[0], cmax=knots[-1],
        colorscale=list(zip(stops.tolist(), colours, strict=True)),
        colorbar={"title": html.escape(shown.label)},
        lighting=_LIGHTING,
        hovertemplate="%{intensity:.5g} at (%{x:.4g}, %{y:.4g}, %{z:.4g})<extra></extra>",
    )  # fmt: skip
    sides = np.ptp(result.mesh.points, axis=0)
    scene = {
        "aspectratio": dict(zip("xyz", sides / sides.max(), strict=True)),
        "camera": {"eye": dict(zip("xyz", 1.45 * np.array(EYE), strict=True))},
    }
    margin = {"l": 0, "r": 0, "t": 40, "b": 0}
    layout = {"title": html.escape(shown.title), "scene": scene, "height": 550, "margin": margin}
    return graph_objects.Figure(surface, layout)


def _named(listed: list[Shown], field: str | None) -> Shown:
    if field is None:
        return for_the_surface(listed)
    names = {
        own.title if own.title.startswith("mode") else own.label.strip("|"): own for own in listed
    }
    if field not in names:
        raise unknown_name("field", field, names)
    return names[field]
