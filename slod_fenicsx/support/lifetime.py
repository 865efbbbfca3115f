"""When distributed PETSc objects are freed.

Freeing is collective, and Python drops objects at other times on each rank: a caught exception or
the garbage collector is enough. So in parallel a dropped object waits until all its ranks have
dropped it, and the next offline phase or `close` on those ranks frees it. PETSc's own list of such
objects would be lost, with their communicators, when the mesh goes.
"""

import secrets
import weakref
from typing import Any

from mpi4py import MPI

from slod_fenicsx.support.petsc import PETSc

#: What has been dropped on this rank, by its number of ranks and a name that they share.
_dropped: dict[tuple[int, str], Any] = {}


def free_with(holder: object, item: Any, comm: MPI.Comm) -> weakref.finalize:
    """Free a PETSc object when its holder is dropped, or the result is called. Collective."""
    name = comm.size, comm.bcast(secrets.token_hex(8))
    finalizer: weakref.finalize
    if comm.size == 1:
        finalizer = weakref.finalize(holder, item.destroy)
    else:
        finalizer = weakref.finalize(holder, _dropped.update, {name: item})
    finalizer.atexit = False
    return finalizer


def free_dropped(comm: MPI.Comm) -> None:
    """Free what all ranks of a communicator have dropped. Collective."""
    mine = {name for name in list(_dropped) if name[0] == comm.size}
    dropped_by_all = mine.intersection(*comm.allgather(mine))
    for name in sorted(dropped_by_all):
        _dropped.pop(name).destroy()
    PETSc.garbage_cleanup(comm)
