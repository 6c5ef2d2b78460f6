"""Ending a run before it exhausts the host's memory.

Linux grants any allocation and kills the process later, so waiting for `MemoryError` would lose
the run. On other systems, and on the device, that error does arrive.
"""

from __future__ import annotations

import os
from pathlib import Path

_MARGIN = 1.25
_SLIGHT = 2**24  # bytes, which are not worth asking the system about
_SMALL = 50_000  # cells × nodes: up to here, growth is imports and compilers, not the level


class MemoryLimit(MemoryError):
    """The next level would exceed what the user allows."""


class MemoryWatch:
    """Predicts the next level's memory from what the run uses now."""

    def __init__(self, limit: float) -> None:
        self._limit = limit  # of the process, in bytes
        self._baseline = _resident_bytes()
        self._used, self._size = 0, 1

    def observe(self, size: int) -> None:
        """Call while a level of this size has all its arrays."""
        if size < _SMALL:
            self._baseline = _resident_bytes()
        self._used, self._size = max(_resident_bytes() - self._baseline, 0), size

    def check(self, size: int) -> None:
        """Raise MemoryError if a level of this size would not fit."""
        if self._baseline + _MARGIN * self._used * size / self._size > self._limit:
            raise MemoryLimit
        if self._used > 0:
            needed = self._baseline + _MARGIN * self._used * size / self._size - _resident_bytes()
            if needed > _SLIGHT and needed > available_bytes():
                raise MemoryError(f"the next level needs about {needed / 2**30:.1f} GiB more")


def _resident_bytes() -> int:
    pages = _read(Path("/proc/self/statm")).split()
    return int(pages[1]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def available_bytes(root: Path = Path("/")) -> float:
    """What the machine has left, or less if a container or batch job sets a limit."""
    room = [1024 * _entry(root / "proc/meminfo", "MemAvailable:", float("inf"))]
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        names = ("limit_in_bytes", "usage_in_bytes") if controllers else ("max", "current")
        for ancestor in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / controllers / ancestor.relative_to("/")
            limit, usage = (_read(folder / f"memory.{name}").strip() for name in names)
            if limit.isdigit() and usage.isdigit():
                cache = _entry(
                    folder / "memory.stat", "total_" * bool(controllers) + "inactive_file", 0
                )
                room.append(int(limit) - int(usage) + cache)
    return min(room)


def _entry(path: Path, key: str, default: float) -> float:
    words = _read(path).split()
    return int(words[words.index(key) + 1]) if key in words else default


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
