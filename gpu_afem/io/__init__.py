"""Mesh files in, results out."""

from gpu_afem.io.reading import read_mesh

__all__ = ["read_mesh"]
