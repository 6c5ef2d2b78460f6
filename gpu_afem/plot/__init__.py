"""Figures. This package imports Matplotlib, so nothing else imports it early."""

from gpu_afem.plot.figure import as_png, draw, draw_mesh

__all__ = ["as_png", "draw", "draw_mesh"]
