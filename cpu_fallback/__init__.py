"""Everything that stands in for the GPU. Private to gpu-afem, and imports nothing from it."""

from cpu_fallback.backends import NativeBackend, NumpyBackend
from cpu_fallback.compiler import Unavailable

__all__ = ["NativeBackend", "NumpyBackend", "Unavailable"]
