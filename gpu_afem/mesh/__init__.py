"""Meshes on the host: validation, topology, named groups and refinement."""

from gpu_afem.mesh.mesh import Mesh

__all__ = ["Mesh"]
