"""The fine cells in which the medium changes from one step of a loop to the next.

What has been computed outside them is kept. All functions are collective unless they say otherwise.
"""

from typing import Any

import numpy as np
import numpy.typing as npt

from slod_fenicsx.problem.form import Problem, least_of_all_ranks
from slod_fenicsx.support.errors import check_unmasked
from slod_fenicsx.support.parallel import collective, on_any_rank

#: A user who names a region is taken to run at least so many steps.
_STEPS_OF_A_LOOP = 30
#: Changes count as local while they have added at most this share of the cells outside the region.
_LOCAL_SHARE = 0.5
#: The patches that a change touches cover about this multiple of its cells.
_WITH_HALO = 1.1


class Region:
    """Follows where the form changes. All marks are for the owned and the ghost cells.

    Attributes:
        given: Marks the user's region, if there is one.
        cells: Marks that, and the cells of the local changes since the last other one.
        share: Their share of the mesh.
        changed: Marks the cells of the last change if that was local, and else is None.
        version: How often the form has changed outside those `cells`.
    """

    def __init__(self, problem: Problem, given: npt.ArrayLike | None = None) -> None:
        """Check a user's indices of cells."""
        self._problem = problem
        topology = problem.mesh.topology
        self._cell_map = topology.index_map(topology.dim)
        self.given = None if given is None else self._checked(given)
        self.changed: np.ndarray | None = None
        self.version = 0
        self._start(self._of_user)

    @property
    def _of_user(self) -> np.ndarray:
        count = len(self._problem.V.dofmap.list)
        return np.zeros(count, dtype=bool) if self.given is None else self.given

    def _checked(self, given: Any) -> np.ndarray:
        comm = self._problem.comm
        marks = np.zeros(len(self._problem.V.dofmap.list), dtype=bool)
        with collective(comm):
            check_unmasked(given, "region")
            cells = np.asarray(given)
            if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
                found = f"{cells.dtype} of shape {cells.shape}" if cells.ndim else repr(given)
                raise TypeError(
                    f"region must be a list of indices of fine cells, not {found}. Pass "
                    "grid.cells, cell_tags.find(tag), or np.flatnonzero of a mask of the cells."
                )
            if cells.size and not 0 <= cells.min() <= cells.max() < len(marks):
                raise ValueError(
                    f"region has indices from {cells.min()} to {cells.max()}, but rank {comm.rank} "
                    f"has {len(marks)} cells. Give each rank the local indices of its own cells."
                )
            marks[cells.astype(int)] = True
        if not on_any_rank(comm, marks.any()):
            raise ValueError("region is empty. Name the cells that will change, or leave it out.")
        return marked_anywhere(self._cell_map, marks)

    def share_of(self, marks: np.ndarray) -> float:
        """Return the share of the mesh that some cells are."""
        count = np.count_nonzero(marks[: self._cell_map.size_local])
        return float(self._problem.comm.allreduce(count) / self._cell_map.size_global)

    def _start(self, cells: np.ndarray) -> None:
        self.cells = cells
        self.share = self.share_of(cells)
        self.version += 1
        self._steps = 1

    def note(self, changed: np.ndarray) -> None:
        """Take the marks of the cells on which the form has changed."""
        changed = marked_anywhere(self._cell_map, changed)
        self.changed = changed
        if not on_any_rank(self._problem.comm, (changed & ~self.cells).any()):
            self._steps += 1
            return
        of_user = self.share_of(self._of_user)
        if self.share_of(self.cells | changed) - of_user <= _LOCAL_SHARE * (1 - of_user):
            self._start(self.cells | changed)
        else:
            self.changed = None
            self._start(self._of_user)

    @property
    def repetitions(self) -> float:
        """The steps that work outside the `cells` is expected to serve. Local.

        A loop that has to redo that work again and again is expected to go on so.
        """
        promised = 0 if self.given is None else _STEPS_OF_A_LOOP / max(self.version - 2, 1)
        return max(self._steps, promised) if self.share else 1

    def wear(self, beside: float) -> float:
        """Return the mean cost of a basis in a step, over that of a new one. Local.

        An update takes a share of the latter `beside` what follows the changed cells.
        """
        return self.per_step(1, min(beside + _WITH_HALO * self.share, 1))

    def per_step(self, first: float, later: float) -> float:
        """Return the mean cost of a step, given that of the first and of a later one. Local."""
        return later + (first - later) / self.repetitions


def marked_anywhere(index_map: Any, marks: np.ndarray) -> np.ndarray:
    """Return the owned and ghost rows that any rank has marked."""
    return least_of_all_ranks(index_map, (~marks).astype(np.int8)) == 0


def nodes_on(space: Any, cells: np.ndarray) -> np.ndarray:
    """Mark the owned and ghost nodes of a space that lie on some cells of any rank."""
    index_map = space.dofmap.index_map
    marks = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    marks[space.dofmap.list[cells]] = True
    return marked_anywhere(index_map, marks)
