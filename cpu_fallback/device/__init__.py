"""An emulated GPU: a stand-in for `cupy`, on which the real CuPy backend runs unchanged.

    gpu = EmulatedGPU()
    with gpu.installed():
        backend = CupyBackend()

It has only what the product uses, and is as strict as CuPy or stricter. See docs/gpu.md.
"""

from cpu_fallback.device.gpu import EmulatedGPU
from cpu_fallback.device.state import DeviceFault

__all__ = ["DeviceFault", "EmulatedGPU"]
