"""Times and memory, as the largest over the ranks."""

import ctypes
import gc
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import psutil

COMM = MPI.COMM_WORLD
#: Anything quicker than so many seconds is repeated.
SHORT = 1.0


class Timing(NamedTuple):
    result: Any
    best: float
    first: float


@dataclass(frozen=True)
class Clock:
    """Times an action, and takes the best of `repeats` calls if it is short."""

    repeats: int = 3

    def __call__(self, action: Callable, at_least: int = 1) -> Timing:
        times: list[float] = []
        while len(times) < at_least or (len(times) < self.repeats and min(times) < SHORT):
            result = None  # Two results at once would raise the peak memory.
            COMM.barrier()
            began = time.perf_counter()
            result = action()
            times.append(COMM.allreduce(time.perf_counter() - began, op=MPI.MAX))
        return Timing(result, min(times), times[0])


def return_free_memory() -> None:
    """Give freed memory back to the system, so that its reuse shows as a gain. Needs glibc."""
    gc.collect()
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)


def resident_bytes() -> int:
    return COMM.allreduce(psutil.Process().memory_info().rss, op=MPI.MAX)


def peak_bytes() -> int:
    return COMM.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, op=MPI.MAX)
