"""Ready problems. Those with a known solution or energy report their true error."""

from gpu_afem.gallery.problems import (
    fichera,
    kellogg,
    layer,
    lshape,
    lshape_convection,
    lshape_corner,
    lshape_peak,
    lshape_peak_convection,
    lshape_singular,
    lshape_smooth,
    point_singularity,
    zshape_convection,
)

__all__ = [
    "fichera",
    "kellogg",
    "layer",
    "lshape",
    "lshape_convection",
    "lshape_corner",
    "lshape_peak",
    "lshape_peak_convection",
    "lshape_singular",
    "lshape_smooth",
    "point_singularity",
    "zshape_convection",
]
