"""Messages that carry a backend's arrays.

A GPU's arrays go straight to an MPI that can read them, and otherwise through pinned host memory.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpu_afem.backend import Array, Backend
from gpu_afem.backend.vectors import move_entries
from gpu_afem.distributed.ranks import Ranks
from gpu_afem.spaces.dof_map import entries_of


class Collective:
    """A backend that can also send its float64 arrays to other ranks. On it, `dot` and `total` add
    up the results of all ranks."""

    def __init__(self, backend: Backend, ranks: Ranks) -> None:
        self._backend, self._ranks, self.rank = backend, ranks, ranks.rank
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

    def exchange(
        self, sent: Mapping[int, Array], sizes: Mapping[int, int], meanwhile: Callable[[], None]
    ) -> dict[int, Array]:
        """Send arrays to some ranks, and receive arrays of these sizes from some."""
        arrays = {rank: self._backend.xp.empty(size) for rank, size in sizes.items()}
        buffers = {rank: a if self._is_direct else self._pinned(a) for rank, a in arrays.items()}
        outgoing = dict(zip(sent, self._outgoing([*sent.values()]), strict=True))
        self._ranks.exchange(outgoing, buffers, meanwhile)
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


class Route:
    """Carries the values of some dofs to other ranks, and perhaps to other dofs of this one."""

    def __init__(
        self, backend: Collective, sent: Mapping[int, np.ndarray],
        received: Mapping[int, np.ndarray], components: int,
    ) -> None:  # fmt: skip
        """Both lists are keyed by the other rank, which has its dofs in the same order."""

        def entries(lists: Mapping[int, np.ndarray]) -> dict[int, Array]:
            filled = {rank: dofs.astype(np.int32) for rank, dofs in lists.items() if len(dofs)}
            return {k: backend.to_device(entries_of(a, components)) for k, a in filled.items()}

        self._backend, self._sent, self.received = backend, entries(sent), entries(received)
        self._staying = [lists.pop(backend.rank, None) for lists in (self._sent, self.received)]

    def carry(self, source: Array, target: Array) -> None:
        """The values that stay on this rank are copied while the others travel."""

        def copy() -> None:
            if (entries := self._staying)[0] is not None:
                self._put(target, entries[1], self._taken(source, entries[0]))

        sent = {rank: self._taken(source, entries) for rank, entries in self._sent.items()}
        sizes = {rank: len(entries) for rank, entries in self.received.items()}
        for rank, values in self._backend.exchange(sent, sizes, copy).items():
            self._put(target, self.received[rank], values)

    def _taken(self, v: Array, entries: Array) -> Array:
        values = self._backend.xp.empty(len(entries))
        self._backend.run(move_entries, len(entries), entries, v, values, SCATTER=False)
        return values

    def _put(self, v: Array, entries: Array, values: Array) -> None:
        self._backend.run(move_entries, len(entries), entries, values, v, SCATTER=True)
