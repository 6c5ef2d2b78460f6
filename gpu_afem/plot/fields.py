"""Scalar and vector fields as pictures."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpu_afem.plot.raster import Raster

_LINES_FROM = 4  # pixels, each way, to one point of the grid that streamlines follow


def draw_solution(axes: Axes, fields: dict[str, Any], raster: Raster) -> None:
    """u, or its length; and the streamlines of u or of the flux, within the picture's plane."""
    image, lines = _image(fields["u"], raster), fields.get("flux")
    if fields["u"].is_vector:
        lengths = np.ma.sqrt((image**2).sum(axis=2))
        show(axes, lengths, raster, "|u|", cmap="viridis", **_bulk(lengths))
        _streamlines(axes, image, raster)
        return
    show(axes, image, raster, "u", cmap="viridis")
    if lines is not None:
        _streamlines(axes, _image(lines, raster), raster)


def draw_pressure(axes: Axes, pressure: Any, raster: Raster) -> None:
    image = _image(pressure, raster)
    show(axes, image, raster, "p", cmap="coolwarm", **_bulk(image))


def _image(field: Any, raster: Raster) -> Any:
    inside = raster.cells >= 0
    values = field._values(raster.cells[inside], raster.coordinates[inside])
    image = np.ma.masked_all(inside.shape + values.shape[1:])
    image.data[:] = 0
    image[inside] = values
    return image


def _bulk(image: Any) -> dict[str, float]:
    """A colour range that a singularity does not take for itself."""
    low, high = np.quantile(image.compressed(), [0.001, 0.999])
    return {"vmin": low, "vmax": high} if low < high else {}


def _streamlines(axes: Axes, vectors: Any, raster: Raster) -> None:
    left, right, bottom, top = raster.extent
    (rows, columns), some = raster.cells.shape, slice(None, None, _LINES_FROM)
    x = left + (np.arange(columns) + 0.5) * (right - left) / columns
    y = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    across, up = vectors[some, some, 0], vectors[some, some, 1]
    if size := max(abs(across.filled(0)).max(), abs(up.filled(0)).max()):
        style: dict[str, Any] = {"color": "white", "linewidth": 0.6, "arrowsize": 0.7}
        axes.streamplot(x[some], y[some], across / size, up / size, density=0.9, **style)
        axes.set(xlim=(left, right), ylim=(bottom, top))


def aspect_of(raster: Raster) -> Any:
    """True shapes, unless the domain would shrink to a line."""
    width, height = np.diff(raster.extent)[::2]
    return "equal" if 1 / 8 <= width / height <= 8 else "auto"


def show(axes: Axes, image: np.ndarray, raster: Raster, label: str, **style: Any) -> None:
    width, height = np.diff(raster.extent)[::2]
    shown = axes.imshow(
        image, origin="lower", extent=raster.extent, aspect=aspect_of(raster), **style
    )
    side: Any = "bottom" if width > 1.6 * height else "right"
    axes.figure.colorbar(shown, ax=axes, label=label, shrink=0.85, location=side)
    axes.set(xlabel="x", ylabel="y")
