"""Figures. This package imports Matplotlib, so nothing else imports it early."""

from gpu_afem.plot.figure import draw

__all__ = ["draw"]
