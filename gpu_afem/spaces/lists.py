"""The steps from which index lists are built on the backend."""

from __future__ import annotations

import numpy as np

from gpu_afem.backend import Array, Backend, kernel
from gpu_afem.backend.host import device_work
from gpu_afem.mesh.topology import incidence, row_keys


def shares_memory(backend: Backend) -> bool:
    """Whether the backend's arrays are those of the host. One that checks the kernels says no, so
    that it meets all that a GPU would."""
    return getattr(backend, "shares_memory", backend.xp is np)


def resident(backend: Backend, array: Array) -> Array:
    """On the backend, wherever it was."""
    return backend.to_device(array) if isinstance(array, np.ndarray) else array


def grouped(backend: Backend, table: Array, count: int) -> tuple[Array, Array]:
    """`incidence` for a table on the backend."""
    if shares_memory(backend):
        with device_work:
            return incidence(table, count)
    if table.size >= 2**31:
        raise MemoryError("the mesh has outgrown 32-bit indices")
    xp, numbers = backend.xp, table.reshape(-1)
    slots = xp.argsort(numbers, kind="stable")
    starts = xp.searchsorted(numbers.take(slots), xp.arange(0, count + 1, dtype=np.int32))
    return starts.astype(np.int32), slots.astype(np.int32)


def running_sums(backend: Backend, sizes: Array, dtype: type = np.int32) -> tuple[Array, int]:
    """Where lists of these sizes start if they lie end to end, and last their end; and that end."""
    xp = backend.xp
    starts = xp.empty(len(sizes) + 1, dtype=np.int64)
    starts[:1], starts[1:] = 0, sizes
    starts = xp.cumsum(starts, out=starts)
    end = backend.to_host(starts[-1:]).item()
    if end > np.iinfo(dtype).max:
        raise MemoryError("a list has outgrown 32-bit indices")
    return starts.astype(dtype, copy=False), end


@kernel
def find_neighbours(
    count: int, cells: Array, starts: Array, stars: Array, neighbours: Array, *, W: int
) -> None:
    facets = cells[:, (np.arange(W)[:, None] + np.arange(1, W)) % W].reshape(count, W - 1)
    order = np.argsort(keys := row_keys(np.sort(facets, axis=1)))
    first = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other = order[first], order[first + 1]
    neighbours[:] = -1
    neighbours.flat[one], neighbours.flat[other] = other, one
