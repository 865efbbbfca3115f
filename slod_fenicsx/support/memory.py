"""How much memory this process can still take, and the refusal of work that needs more."""

import resource
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import psutil

from slod_fenicsx.support.parallel import collective

#: For versions 2 and 1 of control groups: the folder, the file of the limit, and the name of the
#: memory that cannot be reclaimed.
_CGROUPS = {
    "": ("", "memory.max", "anon"),
    "memory": ("memory", "memory.limit_in_bytes", "total_rss"),
}

ADVICE = (
    "A smaller H shrinks the patches, a larger H the coarse system, and less oversampling both. "
    "Or use more machines, or overrule the estimate with memory_limit."
)


def machine_room(system: Path = Path("/")) -> float:
    """Return the bytes that the machine can still give, and every control group of this process.

    A batch system puts its limit on a group somewhere above that of the process.
    """
    room = float(psutil.virtual_memory().available)
    try:
        lines = (system / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return room
    for _, controllers, name in (line.split(":", 2) for line in lines):
        for folder, file, held in (_CGROUPS[c] for c in controllers.split(",") if c in _CGROUPS):
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                path = system / "sys/fs/cgroup" / folder / group
                try:
                    used = dict(map(str.split, (path / "memory.stat").read_text().splitlines()))
                    room = min(room, float((path / file).read_text()) - float(used[held]))
                except (OSError, ValueError, KeyError):  # Not visible from here, or no limit.
                    continue
    return room


def process_room() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to this process."""
    info = psutil.Process().memory_info()
    limits = (resource.RLIMIT_AS, info.vms), (resource.RLIMIT_DATA, getattr(info, "data", 0))
    soft = [(resource.getrlimit(name)[0], used) for name, used in limits]
    return min((limit - used for limit, used in soft if limit >= 0), default=float("inf"))


def require(comm: MPI.Comm, limit: float | None, parts: Mapping[str, float]) -> None:
    """Raise a MemoryError unless each rank can add so many bytes. Collective.

    Args:
        comm: The communicator.
        limit: The bytes that each rank may add, or None for what is available.
        parts: What this rank needs, by name.
    """
    mine = sum(parts.values())
    needs = comm.allgather((MPI.Get_processor_name(), mine))
    together = sum(size for name, size in needs if name == needs[comm.rank][0])
    rooms = [("this rank", mine, limit or process_room())]
    if limit is None:
        rooms.append(("this machine", together, machine_room()))
    with collective(comm):
        for where, need, room in rooms:
            if need > room:
                detail = ", ".join(f"{name} {size / 1e9:.3g}" for name, size in parts.items())
                raise MemoryError(
                    f"The offline phase needs an estimated {need / 1e9:.3g} GB more on {where}, "
                    f"where {room / 1e9:.3g} GB are available (GB per rank: {detail}). {ADVICE}"
                )
