"""Where compiled kernels are kept, and what tells one machine's from another's."""

from __future__ import annotations

import atexit
import functools
import os
import platform
import shutil
import tempfile
from pathlib import Path


def cache_directory() -> Path:
    """`$GPU_AFEM_CACHE`, or `gpu-afem` in the user's cache folder. It may not be writable."""
    if chosen := os.environ.get("GPU_AFEM_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpu-afem")


@functools.cache
def private_directory() -> Path:
    """A folder for this process alone: code is never loaded from a name that others can guess."""
    path, owner = tempfile.mkdtemp(prefix="gpu-afem-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(path, ignore_errors=True)

    return Path(path)


@functools.cache
def processor_features() -> str:
    """The instruction sets of this CPU, or "" if they are unknown.

    The nodes of a cluster share a home but not a CPU, so this is part of every cache key.
    """
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return ""
    return features and f"{platform.machine()} {features}"
