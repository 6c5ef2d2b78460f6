"""Messages that carry a backend's arrays.

A GPU's arrays go straight to an MPI that can read them, and otherwise through pinned host memory.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.distributed.ranks import Ranks


class Collective:
    """A backend that can also send its float64 arrays to other ranks. On it, `dot` and `total` add
    up the results of all ranks."""

    def __init__(self, backend: Backend, ranks: Ranks) -> None:
        self._backend, self._ranks = backend, ranks
        self._is_direct = backend.xp is np or ranks.reads_gpus

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def __hash__(self) -> int:  # tables that are cached by backend serve both
        return hash(self._backend)

    def __eq__(self, other: object) -> bool:
        return self._backend == getattr(other, "_backend", other)

    def add_across_ranks(self, array: Array) -> None:
        """In place. The array must be contiguous."""
        [buffer] = self._outgoing([array])
        self._ranks.add(buffer)
        self._arrived([(buffer, array)])

    def exchange(self, sent: Mapping[int, Array], sizes: Mapping[int, int]) -> dict[int, Array]:
        """Send arrays to some ranks, and receive arrays of these sizes from some."""
        arrays = {rank: self._backend.xp.empty(size) for rank, size in sizes.items()}
        buffers = {rank: a if self._is_direct else self._pinned(a) for rank, a in arrays.items()}
        self._ranks.exchange(
            dict(zip(sent, self._outgoing([*sent.values()]), strict=True)), buffers
        )
        self._arrived([(buffers[rank], arrays[rank]) for rank in arrays])
        return arrays

    def _outgoing(self, arrays: list[Array]) -> list[Any]:
        """MPI does not wait for the kernels that fill them."""
        self._backend.synchronize()
        return arrays if self._is_direct else [own.get(out=self._pinned(own)) for own in arrays]

    def _arrived(self, pairs: list[tuple[Any, Array]]) -> None:
        if not self._is_direct:
            for buffer, array in pairs:
                array.set(buffer)
            self._backend.synchronize()  # before the pool hands those buffers out again

    def _pinned(self, like: Array) -> np.ndarray:
        memory = self._backend.xp.cuda.alloc_pinned_memory(8 * max(like.size, 1))
        return np.frombuffer(memory, float, like.size).reshape(like.shape)
