"""An estimate of the offline phase's memory, made before the patch problems start."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil

from slod_fenicsx.fine.kinds import COMPLEX, NB, REDUCED
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.routes import costs_in
from slod_fenicsx.support.parallel import collective


def available_memory() -> float:
    """Return the bytes that this machine, or this container, can still give."""
    free = float(psutil.virtual_memory().available)
    try:
        group = Path("/sys/fs/cgroup")
        limit = float((group / "memory.max").read_text())
        used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return min(free, limit - float(used["anon"]))
    except (OSError, ValueError, KeyError):
        return free


def coarse_system_bytes(n: int, dim: int, oversampling: np.ndarray) -> float:
    """Model the matrix of n basis functions and its factor under nested dissection."""
    # Extra functions per cell count like wider patches.
    width = 2 * np.sqrt(np.mean(oversampling**2)) * (n / len(oversampling)) ** (1 / dim)
    blocks = max(n / width**dim, 2.0)
    row = width**dim * {1: 2, 2: 2.5 * np.log2(blocks), 3: 6 * blocks ** (1 / 3)}[dim]
    return float(n * (32 * min(row, n / 2) + 80 * min((2 * width + 1) ** dim, n)))


@dataclass(frozen=True)
class MemoryGuard:
    """Refuses an offline phase that would not fit.

    Attributes:
        limit: The bytes that each rank may add, or None for what is available.
    """

    limit: float | None

    def check(self, region: Region, route: str, oversampling: np.ndarray, values: int) -> None:
        """Raise a MemoryError if the rest of the offline phase would not fit. Collective.

        Args:
            region: The assembled cells.
            route: The name of the local route.
            oversampling: The order of each cell's patch.
            values: How many numbers this rank will add to the basis.
        """
        comm, table = region.comm, region.kinds.table
        n, dim = region.graph.box.shape
        new = table[table[:, REDUCED] < 0]
        scalar = 8 + 8 * float(table[:, COMPLEX].mean()) if len(table) else 0
        parts = {
            "condensed cells": float((new[:, NB] + 1) ** 2 @ (8 + 8 * new[:, COMPLEX])),
            "basis": 1.5 * scalar * values,
            "one patch": costs_in(region, int(oversampling.max()))[route][1],
            "coarse system": coarse_system_bytes(n, dim, oversampling) / comm.size,
        }
        self._require(comm, parts)

    def check_coarse(self, region: Region, oversampling: np.ndarray, functions: int) -> None:
        """Check again for a basis that has turned out to have extra functions. Collective."""
        size = coarse_system_bytes(functions, region.graph.box.shape[1], oversampling)
        self._require(region.comm, {"coarse system": size / region.comm.size})

    def _require(self, comm: MPI.Comm, parts: dict[str, float]) -> None:
        need = sum(parts.values())
        needs = comm.allgather((MPI.Get_processor_name(), need))
        with collective(comm):
            where, room = "this rank", self.limit
            if room is None:
                where, room = "this machine", available_memory()
                need = sum(bytes_ for name, bytes_ in needs if name == needs[comm.rank][0])
            if need > room:
                detail = ", ".join(f"{name} {size / 1e9:.3g}" for name, size in parts.items())
                raise MemoryError(
                    f"The offline phase needs an estimated {need / 1e9:.3g} GB more on {where}, "
                    f"where {room / 1e9:.3g} GB are available (GB per rank: {detail}). A smaller H "
                    "shrinks the patches, a larger H the coarse system, and less oversampling "
                    "both. Or use more machines, or overrule this estimate with memory_limit."
                )
