"""Compiling on the idle cores what a run will probably need.

A run meets its kernels one by one, so it would compile them one by one. From its first miss of the
cache on, helpers work through a forecast. They only fill the cache: a wrong forecast costs their
time, and changes no result.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

MOST_HELPERS = 8  # more would only wait for the run's own thread

Job = Callable[[], object]


class Prefetcher:
    """`build` puts a specialisation of a kernel into the cache, and `is_built` looks for it there.
    `chores` lists further jobs by the name of a kernel whose runs have use for them."""

    def __init__(
        self,
        build: Callable[[Any, Mapping[str, int]], object],
        is_built: Callable[[Any, Mapping[str, int]], bool],
        helpers: int,
        chores: Callable[[], Mapping[str, Sequence[Job]]] = dict,
    ) -> None:
        self._build, self._is_built, self._list_chores = build, is_built, chores
        self.helpers = min(helpers, MOST_HELPERS)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._process, self._changed = os.getpid(), threading.Condition()
        self._needed: list[str] = []
        self._chores: Mapping[str, Sequence[Job]] | None = None  # until the first miss
        self._waiting: dict[Hashable, Job] = {}
        self._running: set[Hashable] = set()
        self._taken: set[Hashable] = set()
        self._threads = 0

    def need(self, kernel: Any, constants: Mapping[str, int]) -> None:
        """Call before a kernel is loaded. On return, no helper is at work on it, or will be."""
        if self._process != os.getpid():  # threads do not survive a fork
            self._start_afresh()
        if self.helpers < 1 or not (name := kernel.specialisation(constants)):
            return
        with self._changed:
            self._needed.append(name)
            self._taken.add(name)
            if self._chores is None:
                if self._is_built(kernel, constants):
                    return
                self._chores = self._list_chores()
            likely, jobs = kernel.forecast(self._needed, self._build), dict[Hashable, Job]()
            for other in (*self._needed, *likely):
                family = other.split()[0]
                jobs |= {(family, k): job for k, job in enumerate(self._chores.get(family, ()))}
                jobs |= {other: likely[other]} if other in likely else {}
            self._waiting = {key: job for key, job in jobs.items() if key not in self._taken}
            for _ in range(min(self.helpers - self._threads, len(self._waiting))):
                with contextlib.suppress(RuntimeError):  # the system grants no more threads
                    threading.Thread(target=self._help, name="gpu-afem-compile").start()
                    self._threads += 1
        while name in self._running:
            if not self._do_next():
                with self._changed:
                    self._changed.wait_for(lambda: name not in self._running)

    def stop(self) -> None:
        """Begin no more jobs, until the next miss."""
        if self._process != os.getpid():
            self._start_afresh()
        with self._changed:
            self._needed, self._waiting, self._chores = [], {}, None

    def _help(self) -> None:
        while True:
            with self._changed:
                # Python waits for this thread before it exits, so no compiler is left behind.
                if not (self._waiting and threading.main_thread().is_alive()):
                    self._threads -= 1
                    return
            self._do_next()

    def _do_next(self) -> bool:
        """Whether there was a job."""
        with self._changed:
            if not self._waiting:
                return False
            job = self._waiting.pop(name := next(iter(self._waiting)))
            self._taken.add(name)
            self._running.add(name)
        try:
            with contextlib.suppress(Exception):  # the run meets the error itself, if it matters
                job()
        finally:
            with self._changed:
                self._running.discard(name)
                self._changed.notify_all()
        return True
