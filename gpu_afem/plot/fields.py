"""One panel: a field or the cells of a mesh, on a raster."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from gpu_afem.mesh import Mesh
from gpu_afem.plot.convergence import label_logarithmic
from gpu_afem.plot.quantities import TAIL, Shown
from gpu_afem.plot.raster import Raster
from gpu_afem.plot.sample import telling_cells

_LINES_FROM = 4  # pixels, each way, to one point of the grid that streamlines follow
_FLATTEST, _TALLEST = 25, 8  # beyond such a ratio of its sides, a picture is stretched


def stretch(raster: Raster) -> float:
    """The scale of the upward axis over that of the other. It is 1 unless the domain would shrink
    to a line."""
    width, height = np.diff(raster.extent)[::2]
    if 1 / _TALLEST <= width / height <= _FLATTEST:
        return 1.0
    factor = float(f"{max(width / height / 8, height / width / 3):.1g}")
    return factor if width > height else 1 / factor


def shape_of(raster: Raster) -> float:
    """The width of the picture over its height."""
    width, height = np.diff(raster.extent)[::2]
    return width / height / stretch(raster)


def draw_field(shown: Shown, *panels: tuple[Axes, Raster]) -> None:
    """In the same colours on each."""
    images = [_image(shown.at, raster) for _, raster in panels]
    values, places = shown.scale(np.concatenate([image.compressed() for image in images]))
    norm, ticks = Normalize(values[0], values[-1]), None
    if len(values) > 2:
        maps = partial(_interpolated, values, places), partial(_interpolated, places, values)
        norm = FuncNorm(maps, values[0], values[-1])
        inner = np.asarray(MaxNLocator(4).tick_values(*maps[1]([TAIL, 1 - TAIL])))
        ticks = [values[0], *inner[abs(maps[0](inner) - 0.5) < 0.36], values[-1]]
    for (axes, raster), image in zip(panels, images, strict=True):
        painted = paint(axes, image, raster, cmap=shown.colours, norm=norm)
        bar = _colour_bar(axes, painted, raster, shown.label, ticks=ticks or MaxNLocator(5))
        if ticks:
            bar.set_ticks(
                ticks,
                labels=[f"{own:.3g}".replace("e+0", "e").replace("e-0", "e-") for own in ticks],
            )
        else:
            bar.formatter.set_powerlimits((-2, 5))
        if shown.stream and raster.light is None:
            _streamlines(axes, _image(shown.stream._values, raster), raster)


def _interpolated(arguments: np.ndarray, values: np.ndarray, x: Any) -> Any:
    """Linearly, with the mask of x."""
    return np.ma.array(np.interp(x, arguments, values), mask=np.ma.getmask(x))


def draw_sizes(axes: Axes, mesh: Mesh, raster: Raster) -> None:
    image = np.ma.masked_where(raster.cells < 0, seen := _sizes(mesh, raster))
    others = mesh._grid.volumes(telling_cells(mesh._grid)) ** (1 / mesh.dimension)
    norm = LogNorm(min(others.min(), seen.min()) / 1.2, max(others.max(), image.max()) * 1.2)
    bar = _colour_bar(
        axes, paint(axes, image, raster, cmap="YlGnBu_r", norm=norm), raster, "cell size"
    )
    label_logarithmic(bar.ax.yaxis if bar.orientation == "vertical" else bar.ax.xaxis)
    draw_edges(axes, mesh, raster)


def draw_edges(axes: Axes, mesh: Mesh, raster: Raster, strength: float = 0.9) -> None:
    """Where cells are large enough to see."""
    cells = raster.cells
    is_edge = (np.diff(cells, axis=0, prepend=-1) != 0) | (np.diff(cells, axis=1, prepend=-1) != 0)
    pixels = np.where(cells < 0, np.inf, _sizes(mesh, raster)) / raster.pixel
    _tint(axes, strength * is_edge * np.clip(pixels / 8 - 0.3, 0, 1), raster)


def _sizes(mesh: Mesh, raster: Raster) -> np.ndarray:
    """That of the cell at each pixel; or where there is none, of the last cell."""
    seen, which = np.unique(raster.cells, return_inverse=True)
    return (mesh._grid.volumes(seen) ** (1 / mesh.dimension))[which].reshape(raster.cells.shape)


def paint(axes: Axes, image: Any, raster: Raster, **style: Any) -> Any:
    """With labelled axes; or for a surface, with its shading."""
    factor = stretch(raster)
    painted = axes.imshow(image, origin="lower", extent=raster.extent, aspect=factor, **style)
    shape = shape_of(raster)
    axes.locator_params("x", nbins=5 if shape > 0.6 else 1)
    axes.locator_params("y", nbins=5 if shape < 3 else 2 if shape < 13 else 1, min_n_ticks=1)
    axes.ticklabel_format(scilimits=(-2, 5))
    across, up = raster.plane.labels if raster.plane else "xy"
    if raster.light is not None:
        lit = (raster.light - 0.6) * (raster.cells >= 0)
        _tint(axes, 0.55 * np.abs(lit), raster, white=lit > 0)
        axes.set(xticks=[], yticks=[], frame_on=False)
        across = up = ""
    if factor != 1:
        across += "\n" * bool(across) + (
            f"not to scale: stretched {factor:g} times upward"
            if factor > 1
            else f"not to scale: stretched {1 / factor:g} times across"
        )
    axes.set(xlabel=across, ylabel=up)
    return painted


def _tint(axes: Axes, amounts: np.ndarray, raster: Raster, white: Any = False) -> None:
    """Towards black, except where it is `white`."""
    ink = np.zeros((*amounts.shape, 4), np.uint8)
    ink[..., :3], ink[..., 3] = 255 * np.expand_dims(white, -1), 255 * amounts.clip(0, 1)
    axes.imshow(ink, origin="lower", extent=raster.extent, aspect=axes.get_aspect())


def _colour_bar(axes: Axes, painted: Any, raster: Raster, label: str, **style: Any) -> Any:
    side: Any = "bottom" if shape_of(raster) > 1.6 else "right"
    length: Any = {"shrink": 0.8, "aspect": 45 if shape_of(raster) > 2.5 else 22}
    return axes.figure.colorbar(painted, ax=axes, label=label, location=side, **length | style)


def _image(evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray], raster: Raster) -> Any:
    inside = raster.cells >= 0
    values = evaluate(raster.cells[inside], raster.coordinates[inside])
    image = np.ma.masked_all(inside.shape + values.shape[1:])
    image.data[:] = 0
    image[inside] = values
    return image


def _streamlines(axes: Axes, vectors: Any, raster: Raster) -> None:
    """Of the part within the picture's plane."""
    left, right, bottom, top = raster.extent
    (rows, columns), some = raster.cells.shape, slice(None, None, _LINES_FROM)
    x = left + (np.arange(columns) + 0.5) * (right - left) / columns
    y = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    directions = raster.plane.frame[:2] if raster.plane else np.eye(2)
    across, up = ((vectors[some, some] * own).sum(axis=2) for own in directions)
    if size := max(abs(across.filled(0)).max(), abs(up.filled(0)).max()):
        style: dict[str, Any] = {"color": "white", "linewidth": 0.6, "arrowsize": 0.7}
        axes.streamplot(x[some], y[some], across / size, up / size, density=0.9, **style)
        axes.set(xlim=(left, right), ylim=(bottom, top))
