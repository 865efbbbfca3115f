"""MPI helpers: errors on all ranks, and routing of array rows between ranks."""

import functools
import math
import pickle
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import chain
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from threadpoolctl import ThreadpoolController

from slod_fenicsx.support.arrays import HoldsArrays, stable_order, total_bytes

Item = TypeVar("Item", bound=HoldsArrays)
Parcel = TypeVar("Parcel")

#: The exit status of a process that Ctrl-C has ended, by the shell's convention.
_INTERRUPTED = 130

#: The arrays that this process has sent to other ranks so far, under the key "bytes".
traffic: Counter[str] = Counter()


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank an exception that the `with` body raises on any.

    The body must not communicate, since a rank that fails leaves it early.
    """
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [item for item in comm.allgather(_portable(failure)) if item is not None]
    if failure is not None:
        raise failure
    if failures:
        raise failures[0]


def _portable(error: Exception | None) -> Exception | None:
    """Return the exception, or a stand-in if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__} on another rank: {error}")


def reduce_all(comm: MPI.Comm, array: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Reduce a contiguous array over all ranks, in place, and return it."""
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, array, op=op)
        traffic["bytes"] += array.nbytes
    return array


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Tell all ranks whether a condition holds on one of them."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def concatenate_all(comm: MPI.Comm, array: np.ndarray) -> np.ndarray:
    """Give every rank the rows of all ranks, in rank order."""
    if comm.size == 1:
        return array
    traffic["bytes"] += array.nbytes * (comm.size - 1)
    return np.concatenate(pkl5.Intracomm(comm).allgather(array))


def gather(comm: MPI.Comm, array: np.ndarray, rank: int) -> list[np.ndarray] | None:
    """Return the arrays of all ranks on one of them, and None on the others."""
    if comm.size == 1:
        return [array]
    traffic["bytes"] += array.nbytes * (comm.rank != rank)
    return pkl5.Intracomm(comm).gather(array, rank)


def swap(comm: MPI.Comm, parcels: list[Parcel], bytes_of: Callable[[Parcel], int]) -> list[Parcel]:
    """Send `parcels[r]` to rank r and return one parcel per sender. One's own is not copied.

    `bytes_of` gives the size of a parcel, for the count of the traffic.
    """
    if comm.size == 1:
        return parcels
    leaving = [None if rank == comm.rank else parcel for rank, parcel in enumerate(parcels)]
    traffic["bytes"] += sum(bytes_of(parcel) for parcel in leaving if parcel is not None)
    # Unlike the plain communicator, this one copies no large array, and takes over 2 GB.
    arrived = pkl5.Intracomm(comm).alltoall(leaving)
    arrived[comm.rank] = parcels[comm.rank]
    return arrived


def fetch(
    comm: MPI.Comm, wanted: np.ndarray, owner: np.ndarray, get: Callable[[int], Item]
) -> dict[int, Item]:
    """Return `get(i)` as evaluated on rank `owner[i]`, for each wanted i. Collective."""
    asked = [wanted[owner[wanted] == rank] for rank in range(comm.size)]
    requests = swap(comm, asked, lambda numbers: numbers.nbytes)
    with collective(comm):
        parcels = [[get(i) for i in request.tolist()] for request in requests]
    answers = swap(comm, parcels, total_bytes)
    return dict(zip(np.concatenate(asked).tolist(), chain(*answers), strict=True))


class Exchange:
    """A fixed exchange of the rows of arrays: row i travels to rank `destination[i]`."""

    def __init__(self, comm: MPI.Comm, destination: np.ndarray) -> None:
        """Tell all ranks how many rows to expect. Collective."""
        self._comm = comm
        if comm.size > 1:
            self._order = stable_order(destination, comm.size)
            self._sent = np.bincount(destination, minlength=comm.size)
            self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that arrive here, ordered by sender."""
        if self._comm.size == 1:
            return rows
        return self._move(np.take(rows, self._order, axis=0), self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Answer each row that arrived, and return the answers to the rows that left."""
        if self._comm.size == 1:
            return rows
        moved = self._move(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(moved)
        answers[self._order] = moved
        return answers

    def _move(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        row_bytes = math.prod(rows.shape[1:]) * rows.itemsize
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        # Counted in rows, since before MPI 4 a count must stay below 2³¹.
        row = MPI.BYTE.Create_contiguous(row_bytes).Commit()
        if row_bytes > 0:
            self._comm.Alltoallv([rows, sent, row], [arrived, received, row])
        row.Free()
        traffic["bytes"] += int(sent.sum() - sent[self._comm.rank]) * row_bytes
        return arrived


def owner_of(comm: MPI.Comm, num_owned: int, indices: np.ndarray) -> tuple[Exchange, np.ndarray]:
    """Send global indices to their owners, when each rank owns one contiguous range.

    Returns:
        The exchange, and the indices that arrived here, counted from the start of this rank's
        range.
    """
    ends = np.cumsum(comm.allgather(num_owned))
    exchange = Exchange(comm, np.searchsorted(ends, indices, side="right"))
    first_owned = ends[comm.rank] - num_owned
    return exchange, exchange.send(indices) - first_owned


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread: the matrices are small, and the other cores hold other ranks."""
    return _thread_pools().limit(limits=1, user_api="blas")


def abort_on_interrupt() -> None:
    """Make a Ctrl-C that nothing catches end all ranks.

    A rank that waits inside MPI never sees the signal, and the others would wait for it at exit.
    """
    earlier = sys.excepthook

    def hook(error_type: type[BaseException], *details: Any) -> None:
        earlier(error_type, *details)
        if issubclass(error_type, KeyboardInterrupt):
            sys.stderr.flush()
            MPI.COMM_WORLD.Abort(_INTERRUPTED)

    sys.excepthook = hook


if MPI.COMM_WORLD.size > 1:
    abort_on_interrupt()
