"""A rank's marks on the cells that it owns. A checkpoint has a bit for each cell of the whole mesh
instead, in the order of the global numbers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpu_afem.distributed.partition import Partition, first_numbers
from gpu_afem.mesh.compiled import compiled, read_only


class OwnMarks:
    def __init__(self, partition: Partition, marked: np.ndarray) -> None:
        """`marked` is a mask of the own cells alone. All ranks must call this together."""
        self._ranks, self._runs, self._bits = partition.ranks, partition.runs, np.packbits(marked)
        self._is_any = any(self._ranks.gathered(bool(self._bits.any())))

    @classmethod
    def within(cls, whole: np.ndarray, partition: Partition) -> OwnMarks:
        """This rank's part of the marks of a checkpoint."""
        sizes = partition.runs.sizes
        bits = np.zeros(-(-sizes.sum() // 8), np.uint8)
        _copy_bits(read_only(whole), partition.run_firsts, bits, sizes.cumsum() - sizes, sizes)
        return cls(partition, np.unpackbits(bits, count=sizes.sum()))

    def any(self) -> bool:
        """Whether any rank has marked a cell."""
        return self._is_any

    def mask(self) -> np.ndarray:
        return np.unpackbits(self._bits, count=self._runs.sizes.sum()).view(bool)

    @cached_property
    def whole(self) -> np.ndarray:
        """On rank 0, the marks of all ranks. All must ask for them together."""
        runs, pieces = self._ranks.to_first(self._runs), self._ranks.to_first(self._bits)
        if not runs:
            return np.zeros(0, np.uint8)
        whole = np.zeros(-(-sum(sizes.sum() for _, sizes in runs) // 8), np.uint8)
        for firsts, (_, sizes), bits in zip(first_numbers(runs), runs, pieces, strict=True):
            _copy_bits(read_only(bits), sizes.cumsum() - sizes, whole, firsts, sizes)
        return whole


@compiled
def _copy_bits(
    source: np.ndarray, source_firsts: np.ndarray, target: np.ndarray, target_firsts: np.ndarray,
    sizes: np.ndarray,
) -> None:  # fmt: skip
    """Copy runs of packed bits onto zeros, as many at a time as lie in one byte of each."""
    for run in range(len(sizes)):
        read, write, left = source_firsts[run], target_firsts[run], sizes[run]
        while left:
            size = min(left, 8 - read % 8, 8 - write % 8)
            piece = source[read // 8] >> (8 - read % 8 - size) & ((1 << size) - 1)
            target[write // 8] |= piece << (8 - write % 8 - size)
            read, write, left = read + size, write + size, left - size
