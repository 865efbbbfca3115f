"""What a pass tells the user of the time and the memory that it expects to take."""

import time

from mpi4py import MPI

import numpy as np

from slod_fenicsx.slod.offline.rooms import Rooms

#: The speed of this machine is measured on a product of two matrices with so many rows.
_ROWS = 500
#: From so many seconds on, the time is given in minutes.
_MINUTES_FROM = 120


def forecast(comm: MPI.Comm, operations: float, rooms: Rooms) -> str:
    """Return one line, given the operations of each rank. Nothing is decided by it. Collective."""
    seconds = operations / _operations_per_second()
    duration = f"{seconds / 60:.0f} min" if seconds >= _MINUTES_FROM else f"{seconds:.2g} s"
    peak = comm.allreduce(rooms.peak, op=MPI.MAX)
    line = f"this pass expects to take about {duration}, and {peak / 1e9:.2g} GB more on each rank"
    if not rooms.keeps_correctors:
        line += "; the correctors do not fit, so loads will solve the patches that they reach again"
    return line


def _operations_per_second() -> float:
    matrix = np.ones((_ROWS, _ROWS))
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - began)
    return 2 * _ROWS**3 / min(seconds)
