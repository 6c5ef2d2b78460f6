"""Compiling in child processes the loops that a first run will probably need.

Numba compiles under one lock, so threads would not help. The children only fill its cache on disk:
a wrong guess costs time, and changes no result. Two writers could mix up the entries of one loop,
so a loop goes to a child at most once, and only before the run has asked for it.

`usual_loops.json` is to loops what `backend/usual_runs.json` is to kernels.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from gpu_afem.backend.forecast import likely_after

USUAL_LOOPS = Path(__file__).with_name("usual_loops.json")
MOST_CHILDREN = 3  # each imports Numba, and the two longest loops bound the gain
_DOUBT, _LIKELY = 0.2, 0.7  # stricter than for kernels, since a loop gets only one guess
_CHILD = "from gpu_afem.mesh.compiled import fill_cache; fill_cache()"


@functools.cache
def usual_loops() -> dict[str, list[str]]:
    return json.loads(USUAL_LOOPS.read_text(encoding="utf-8"))


class LoopPrefetcher:
    """Keeps up to so many `children` at work. Names and paths are those of `loop_names.py`."""

    def __init__(self, children: int) -> None:
        is_python = Path(sys.executable or "").name.lower().startswith("python")  # not embedded
        self._unstarted = min(children, MOST_CHILDREN) * is_python
        self._changed = threading.Condition()
        self._likely: list[str] = []
        self._taken: set[str] = set()
        self._running: set[str] = set()

    def claim(self, path: str) -> None:
        """On return, no child is at work on this loop, or will be."""
        with self._changed:
            self._taken.add(path)
            self._changed.wait_for(lambda: path not in self._running)

    def foresee(self, needed: Sequence[str]) -> None:
        """Have the loops compiled that are likely to follow these."""
        with self._changed:
            self._likely = likely_after(needed, usual_loops().values(), _DOUBT, _LIKELY)
            for _ in range(min(self._unstarted, len(self._waiting()))):
                with contextlib.suppress(RuntimeError):  # the system grants no more threads
                    threading.Thread(target=self._feed_a_child, name="gpu-afem-compile").start()
                    self._unstarted -= 1

    def _waiting(self) -> list[str]:
        return [name for name in self._likely if name.split()[0] not in self._taken]

    def _feed_a_child(self) -> None:
        """The child prints a line whenever it is ready, and ends at an empty or missing one. Python
        waits for this thread before it exits, so no child is left behind."""
        settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
        path = ""
        try:
            with contextlib.suppress(OSError), subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD], env=os.environ | settings, bufsize=0,
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
            ) as child:  # fmt: skip
                assert child.stdin and child.stdout
                for line in child.stdout:
                    if line.strip() == b"ready":  # Numba's debugging prints there too
                        name = self._next_after(path)
                        path = name.partition(" ")[0]
                        child.stdin.write(f"{name}\n".encode())
        finally:
            with self._changed:
                self._running.discard(path)
                self._changed.notify_all()

    def _next_after(self, finished: str) -> str:
        with self._changed:
            self._running.discard(finished)
            self._changed.notify_all()
            if not (threading.main_thread().is_alive() and (waiting := self._waiting())):
                self._unstarted += 1
                return ""
            self._taken.add(path := waiting[0].split()[0])
            self._running.add(path)
            return waiting[0]
