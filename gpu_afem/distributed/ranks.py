"""The MPI processes of a run: their communication, and their collective error handling."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from gpu_afem.backend import Backend, select_backend
from gpu_afem.backend.cuda import gpu_count
from gpu_afem.backend.selection import chosen
from gpu_afem.errors import InputError, SolverError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_KNOWN: dict[int, tuple[Any, Ranks]] = {}  # by communicator, since MPI has only so many
_PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too


class Ranks:
    """A communicator of our own, so that our messages never meet the user's. `traffic` counts what
    this rank has sent."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self._mpi, self._comm, self._failures = MPI, comm.Dup(), comm.Dup()
        self._large = pkl5.Intracomm(self._comm)  # for objects of 2 GiB and more
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.rank_on_node, self.size_of_node = node.Get_rank(), node.Get_size()
        node.Free()
        self.traffic: Counter[str] = Counter()

    def add(self, array: Any) -> Any:
        """Sum an array that MPI can read over the ranks, in place."""
        self.traffic.update({"sums": 1, "summed bytes": array.nbytes})
        self._comm.Allreduce(self._mpi.IN_PLACE, array)
        return array

    def least(self, array: np.ndarray) -> np.ndarray:
        """Take the least of each entry over the ranks, in place."""
        self._comm.Allreduce(self._mpi.IN_PLACE, array, self._mpi.MIN)
        return array

    def gathered(self, value: Any) -> list[Any]:
        return self._comm.allgather(value)

    def to_first(self, value: Any) -> list[Any]:
        """On rank 0, the value of each rank. The others get an empty list."""
        return self._large.gather(value) or []

    def on_first(self, array: np.ndarray) -> np.ndarray:
        """On rank 0, the arrays of all ranks end to end. The others get an empty one."""
        return np.concatenate(self.to_first(array) or [array[:0]])

    def through_first(self, value: Any, answer: Callable[[list[Any]], list[Any]]) -> Any:
        """Rank 0 turns the values of all ranks into an answer for each."""
        values = self.to_first(value)
        return self._large.scatter(answer(values) if values else None)

    def dealt(self, values: Mapping[int, Any]) -> dict[int, Any]:
        """Send `values[k]` to rank k, and return the values received, by rank."""
        sent = [None if k == self.rank else values.get(k) for k in range(self.size)]
        received = self._large.alltoall(sent)
        received[self.rank] = values.get(self.rank)
        return {rank: value for rank, value in enumerate(received) if value is not None}

    def exchange(
        self, sent: Mapping[int, np.ndarray], received: Mapping[int, np.ndarray],
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:  # fmt: skip
        """Send the arrays `sent` and fill the arrays `received`. Both are keyed by rank."""
        self.traffic.update({"messages": len(sent), "bytes": sum(a.nbytes for a in sent.values())})
        requests = [self._comm.Irecv(array, rank) for rank, array in received.items()]
        requests += [self._comm.Isend(array, rank) for rank, array in sent.items()]
        meanwhile()
        self._mpi.Request.Waitall(requests)

    @contextlib.contextmanager
    def collective_errors(self) -> Iterator[None]:
        """Run work that sends no messages. An error on any rank is then raised on all."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        errors = [error for error in self.gathered(failure) if error is not None]
        if errors:
            raise failure if type(failure) is type(errors[0]) else errors[0]  # type: ignore[misc]

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error that every rank has is raised as usual. Any other ends all the processes, since
        the other ranks would wait for this one for ever."""
        try:
            yield
        except GeneratorExit:
            raise
        except BaseException as error:
            if not getattr(error, "_is_on_all_ranks", False):
                self._wait_or_abort(error)
                error._is_on_all_ranks = True  # type: ignore[attr-defined]
            raise

    def _wait_or_abort(self, error: BaseException) -> None:
        """Wait for all ranks to fail, or abort. Lower ranks give up sooner, so only one prints."""
        others = self._failures.Ibarrier()
        end = time.monotonic() + _PATIENCE * (1 + self.rank / self.size)
        while time.monotonic() < end:
            if others.Test():
                return
            time.sleep(0.01)
        if isinstance(error, InputError | SolverError | OSError | MemoryError | KeyboardInterrupt):
            names = {MemoryError: "out of memory", KeyboardInterrupt: "interrupted"}
            cause = next((name for kind, name in names.items() if isinstance(error, kind)), error)
        else:
            cause = "".join(traceback.format_exception(error))
        print(f"error on rank {self.rank}: {cause}", file=sys.stderr, flush=True)
        time.sleep(0.1)  # for the launcher to pass that on
        self._comm.Abort(1)

    def backend(self, choice: Any) -> Backend:
        """Each rank takes a GPU by its place on the node, and by default its part of the cores."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
        threads = max(1, min(cores, (os.cpu_count() or 1) // self.size_of_node))
        os.environ.setdefault("OMP_NUM_THREADS", str(threads))
        if chosen(choice) in ("auto", "cupy") and (count := gpu_count()):
            return select_backend(f"cupy:{self.rank_on_node % count}")  # which never falls back
        return select_backend(choice)

    @functools.cached_property
    def reads_gpus(self) -> bool:
        """Whether the MPI library takes arrays on a GPU. The user has the last word, unless the
        library itself says no."""
        setting = os.environ.get("GPU_AFEM_CUDA_AWARE_MPI", "").lower()
        try:
            answer = bool(ctypes.CDLL(self._mpi.__file__).MPIX_Query_cuda_support())
        except (AttributeError, OSError):
            answer = None
        if not setting:
            return bool(answer)
        return answer is not False and setting in ("1", "true", "yes")


def ranks_of(comm: Any) -> Ranks | None:
    """The `Ranks` for the option `comm`. None stands for one process."""
    if comm is None or isinstance(comm, Ranks):
        return comm
    if not all(hasattr(comm, name) for name in ("Get_size", "Dup", "py2f")):
        raise InputError(f"comm must be a communicator of mpi4py, not {comm!r:.40}")
    if comm.Get_size() == 1:
        return None
    if id(comm) not in _KNOWN:
        _KNOWN[id(comm)] = comm, Ranks(comm)
    return _KNOWN[id(comm)][1]


def launched_rank() -> int:
    """This process's number, as its launcher gave it."""
    return _launched(_RANKS, 0) if _launched_size() != 1 else 0


def is_alone() -> bool:
    """Whether this process has joined no others, so that none reports its errors for it."""
    return not _KNOWN and _launched_size() == 0


def _launched_size() -> int:
    """0 if the launcher does not tell, as one that sets only PMIx's variables."""
    return _launched(_SIZES, int("PMIX_RANK" not in os.environ))


def _launched(names: tuple[str, ...], default: int) -> int:
    texts = (os.environ.get(name, "") for name in names)
    return next((int(text) for text in texts if text.isdigit()), default)


def launched_ranks() -> Ranks | None:
    """For the command line: the ranks that mpiexec or srun has started, if there are several."""
    if (size := _launched_size()) == 1:
        return None
    has_others, where = size or launched_rank(), f"this is one of {size or 'several'} processes"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if not has_others:
            return None
        raise InputError(
            f"{where}, but mpi4py does not load, so each would do the whole job; "
            'pip install "gpu-afem[mpi]"'
        ) from None
    if has_others and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"{where}, but mpi4py sees no other; it must use the MPI library that the launcher "
            "belongs to"
        )
    return ranks_of(MPI.COMM_WORLD)
