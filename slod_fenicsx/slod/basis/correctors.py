"""The correctors of this rank's patches, as a cache. What it lacks is solved for again."""

from collections.abc import Callable, Mapping
from math import inf

from mpi4py import MPI

import numpy as np

from slod_fenicsx.slod.basis.build import PatchProblems, PatchSolver, Solved, by_kind
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.support._maps import Maps, Rows
from slod_fenicsx.support.arrays import attribute_bytes, times, total_bytes, widened
from slod_fenicsx.support.cache import Cache
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.sides import Side


class Correctors:
    """The sum of the correctors, which turns loads into local solutions.

    Attributes:
        patches: The patches of this rank.
        kept: The (coordinates, core values) correctors that are at hand, by the key of their patch.
        are_all_kept: Whether no rank lacks any.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        patches: list[Patch],
        kept: Mapping[bytes, Pair],
        sizes: Mapping[bytes, float],
        room: float,
        solver: PatchSolver,
        gather: Callable[[list[Patch]], PatchProblems],
    ) -> None:
        """Start with some correctors. Collective.

        Args:
            comm: The communicator.
            patches: The patches of this rank.
            kept: Those of their correctors that are known.
            sizes: The bytes that the corrector of each kind is expected to take.
            room: The bytes that all correctors may take.
            solver: What solves a patch problem again.
            gather: Prepares the problems of some patches. Collective.
        """
        self.patches = patches
        self.kept: Cache[bytes, Pair] = Cache(room, total_bytes)
        self.kept.update(kept)
        self._comm = comm
        self._sizes = sizes
        self._solver = solver
        self._gather = gather
        self._missed: set[bytes] = set()
        self._maps: dict[Side, Maps] = {}
        self._note_change()

    @property
    def nbytes(self) -> int:
        """The memory of the correctors at hand, and of the places of their patches."""
        gluings = {patch.gluing for patch in self.patches}
        rows = sum(patch.rows.nbytes + patch.blocks.nbytes for patch in self.patches)
        return self.kept.nbytes + rows + sum(map(attribute_bytes, gluings))

    def _note_change(self) -> None:
        self._maps.clear()
        lacks_some = any(patch.key not in self.kept for patch in self.patches)
        self.are_all_kept = not on_any_rank(self._comm, lacks_some)

    def add_product(self, loads: Rows, w: Rows, side: Side) -> None:
        """Add this rank's part of the local solutions for some summed loads to w. Collective."""
        if not self.are_all_kept:
            self._add_missing(loads, w, side)
        if side not in self._maps:
            self._maps[side] = Maps(
                (self.kept[patch.key][side], patch.coordinate_rows, patch.core_rows)
                for patch in self.patches
                if patch.key in self.kept
            )
        self._maps[side].add_product(loads, w)

    def _add_missing(self, loads: Rows, w: Rows, side: Side) -> None:
        """Solve the patches that have a load and no corrector. Keep what fits, and add the rest."""
        present = loads.present()
        reached = [patch for patch in self.patches if present[patch.core_rows].any()]
        kinds = by_kind([patch for patch in reached if loads.take(patch.core_rows).any()])
        missing = [of_kind[0] for key, of_kind in kinds.items() if key not in self.kept]
        if not on_any_rank(self._comm, missing):
            return
        # A whole corrector costs more than a few loads, so where room is short it must miss twice.
        is_short = self.kept.room < inf
        wanted = [patch.key for patch in missing if not is_short or patch.key in self._missed]
        self._missed.update(patch.key for patch in missing)
        admitted = self._make_room(wanted, in_use=[key for key in kinds if key in self.kept])

        def loads_of(patch: Patch) -> np.ndarray | None:
            if patch.key in admitted:
                return None
            columns = np.hstack([_core_loads(each, loads)[0] for each in kinds[patch.key]])
            # With more loads than values, the whole corrector is the cheaper.
            return columns if columns.shape[1] < len(columns) else None

        def receive(patch: Patch, solved: Solved, given: np.ndarray | None) -> None:
            if patch.key in admitted:
                self.kept[patch.key] = solved.correctors
                return
            first = 0
            for each in kinds[patch.key]:
                columns, used, sizes = _core_loads(each, loads)
                found = solved.correctors[side]
                if given is None:
                    found = times(widened(found), columns)
                else:
                    found = found[:, first : first + len(used)]
                    first += len(used)
                values = np.zeros((len(found), w.k), dtype=complex)
                values[:, used] = found * sizes
                w.add(each.coordinate_rows, values)

        try:
            self._gather(missing).solve(missing, self._solver, loads_of, receive)
        finally:
            self._maps.clear()
        self._note_change()

    def _make_room(self, wanted: list[bytes], in_use: list[bytes]) -> set[bytes]:
        """Return the wanted kinds that fit. The oldest that are not in use give way to them."""
        self._maps.clear()
        by_urgency = [*in_use, *wanted, *reversed(self.kept)]
        return self.kept.keep(by_urgency, set(in_use), self._sizes).intersection(wanted)


def _core_loads(patch: Patch, loads: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nonzero loads on a core, scaled to size one; their numbers; and their sizes."""
    columns = loads.take(patch.core_rows)
    sizes = np.abs(columns).max(axis=0, initial=0)
    used = np.flatnonzero(sizes)
    return columns[:, used] / sizes[used], used, sizes[used]
