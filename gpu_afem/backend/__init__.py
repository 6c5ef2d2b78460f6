"""The three backends behind one protocol, and the choice among them."""

from gpu_afem.backend.kernel import Kernel, heavy_kernel, kernel
from gpu_afem.backend.protocol import Array, Backend
from gpu_afem.backend.selection import select_backend

__all__ = ["Array", "Backend", "Kernel", "heavy_kernel", "kernel", "select_backend"]
