"""Simplicial meshes on the host: validation, topology, named groups and bisection."""

from gpu_afem.mesh.mesh import Mesh

__all__ = ["Mesh"]
