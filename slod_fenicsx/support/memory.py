"""How much memory this process can still take, and the refusal of work that needs more."""

import ctypes
import resource
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import psutil

from slod_fenicsx.support.parallel import collective

#: For versions 2 and 1 of control groups: the folder, the file of the limit, and the prefix of the
#: statistics that include the groups below.
_CGROUPS = {
    "": ("", "memory.max", ""),
    "memory": ("memory", "memory.limit_in_bytes", "total_"),
}
#: Two counts of the pages that cannot be reclaimed without swap. The first is by their type, where
#: version 1 says "rss" for "anon". The second is by the kernel's lists, and includes locked files.
_PAGES_BY_TYPE = ("anon", "rss", "shmem")
_PAGES_BY_LIST = ("active_anon", "inactive_anon", "unevictable")
#: What else version 2 charges to a group, and cannot reclaim.
_OTHER_CHARGES = (
    "hugetlb",
    "kernel_stack",
    "pagetables",
    "percpu",
    "sec_pagetables",
    "slab_unreclaimable",
    "sock",
    "vmalloc",
    "zswap",
)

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
        for folder, file, prefix in (_CGROUPS[c] for c in controllers.split(",") if c in _CGROUPS):
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                path = system / "sys/fs/cgroup" / folder / group
                try:
                    limit = float((path / file).read_text())
                    room = min(room, limit - _unreclaimable(path, prefix))
                except (OSError, ValueError):  # Not visible from here, or no limit.
                    continue
    return room


def _unreclaimable(group: Path, prefix: str) -> int:
    """Return the bytes of a control group that the kernel cannot take back to make room."""
    statistics = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))

    def total(names: tuple[str, ...]) -> int:
        return sum(int(statistics.get(prefix + name, 0)) for name in names)

    return max(total(_PAGES_BY_TYPE), total(_PAGES_BY_LIST)) + total(_OTHER_CHARGES)


def process_room() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to this process."""
    info = psutil.Process().memory_info()
    limits = (resource.RLIMIT_AS, info.vms), (resource.RLIMIT_DATA, getattr(info, "data", 0))
    soft = [(resource.getrlimit(name)[0], used) for name, used in limits]
    return min((limit - used for limit, used in soft if limit >= 0), default=float("inf"))


def room_per_rank(comm: MPI.Comm, limit: float | None) -> float:
    """Return the bytes that every rank can add, if those of one machine share it. Collective."""
    machines = comm.allgather(MPI.Get_processor_name())
    room = limit or min(process_room(), machine_room() / machines.count(machines[comm.rank]))
    return float(comm.allreduce(room, op=MPI.MIN))


def with_advice(error: Exception) -> Exception:
    """Add the cure to an allocation that failed although the estimate had allowed it."""
    if not isinstance(error, MemoryError) or ADVICE in str(error):
        return error
    advised = MemoryError(f"The offline phase ran out of memory ({error}). {ADVICE}")
    advised.__cause__ = error
    return advised


def release_freed() -> None:
    """Give the system back the memory of freed arrays, which glibc keeps for the process."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)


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
