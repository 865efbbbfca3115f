"""Where the free degrees of freedom live: in DOLFINx's vectors, and in the coarse cells.

A *slot* is one row of one coarse cell. A skeleton degree of freedom has a slot in each cell that
shares it, and its *home* is the slot in the lowest of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.compilation import jit
from slod_fenicsx.fine.cell_matrix import FIXED, SKELETON
from slod_fenicsx.support.arrays import ranges, starts
from slod_fenicsx.support.parallel import Router, owner_of


def dof_roles(
    V: fem.FunctionSpace, labels: np.ndarray, bcs: Sequence[fem.DirichletBC[Any]]
) -> np.ndarray:
    """Return the role of each owned and ghost degree of freedom. Collective."""
    index_map = V.dofmap.index_map
    owned = index_map.size_local
    # The highest label around, the highest negated label, and whether a condition fixes it.
    marks = np.full((3, owned + index_map.num_ghosts), -(2**31) + 1, dtype=np.int32)
    _mark_labels(V.dofmap.list, labels, marks)
    for bc in bcs:
        marks[2, bc.dof_indices()[0]] = 1
    router, at_owner = owner_of(V.mesh.comm, owned, index_map.ghosts)
    for mark in marks:
        np.maximum.at(mark, at_owner, router.send(mark[owned:]))
        mark[owned:] = router.reply(mark[at_owner])
    return np.where(marks[2] == 1, FIXED, SKELETON * (marks[0] != -marks[1])).astype(np.int8)


@jit
def _mark_labels(dofmap: np.ndarray, labels: np.ndarray, marks: np.ndarray) -> None:
    for c in range(len(labels)):
        for i in range(dofmap.shape[1]):
            dof = np.uint32(dofmap[c, i])
            marks[0, dof], marks[1, dof] = (
                max(marks[0, dof], labels[c]),
                max(marks[1, dof], -labels[c]),
            )


class Layout:
    """Maps between DOLFINx's owned degrees of freedom and the slots of the owned coarse cells.

    Attributes:
        start: First slot of each coarse cell, (num_cells + 1,). Cells of other ranks have none.
        sharing: Per slot, the number of coarse cells that share its degree of freedom.
        home_cell: Per owned degree of freedom, the coarse cell of its home; −1 if it is fixed.
        home_row: Its row in that cell.
        interior: Per owned degree of freedom, whether it lies in one coarse cell only.
        sources: B, the loads of the normalised indicator functions, (owned dofs, num_cells).
        target: Per slot, its owned degree of freedom; −1 unless it is a home. Homes of degrees of
            freedom that other ranks own are numbered after the owned ones, for `deliver`.
        num_away: The number of those.
    """

    def __init__(
        self, V: fem.FunctionSpace, sizes: np.ndarray, dofs: np.ndarray, loads: np.ndarray
    ) -> None:
        """Introduce the slots to the owners of their degrees of freedom. Collective.

        Args:
            V: The fine space.
            sizes: The number of slots of each coarse cell on this rank.
            dofs: The global degree of freedom of each slot.
            loads: The load of the cell's indicator function at each slot.
        """
        self._comm, self._owned = V.mesh.comm, V.dofmap.index_map.size_local
        self.start = starts(sizes)
        router, dof = owner_of(self._comm, self._owned, dofs)
        cell = router.send(np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))
        row = router.send(ranges(np.zeros_like(sizes), sizes).astype(np.int32))
        shape = (self._owned, len(sizes))
        self.sources = sp.csc_array((router.send(loads), (dof.astype(np.int32), cell)), shape=shape)

        count = np.bincount(dof, minlength=self._owned).astype(np.int16)
        self.sharing = router.reply(count[dof])
        self.interior = count == 1
        self.home_cell = np.full(self._owned, len(sizes), dtype=np.int32)
        np.minimum.at(self.home_cell, dof, cell)
        self.home_cell[count == 0] = -1
        at_home = self.home_cell[dof] == cell
        self.home_row = np.zeros(self._owned, dtype=np.int32)
        self.home_row[dof[at_home]] = row[at_home]

        home = router.reply(at_home)
        local = dofs - V.dofmap.index_map.local_range[0]
        away = home & ((local < 0) | (local >= self._owned))
        self.num_away = int(away.sum())
        self.target = np.where(home, local, -1).astype(np.int32)
        self.target[away] = self._owned + np.arange(self.num_away)
        self._to_owner: tuple[Router, np.ndarray] = owner_of(self._comm, self._owned, dofs[away])

    def deliver(self, away: np.ndarray, arrays: list[np.ndarray]) -> None:
        """Put (num_away, k) values into the k arrays of the ranks that own them. Collective."""
        router, dof = self._to_owner
        for array, values in zip(arrays, router.send(away).T, strict=True):
            array[dof] = values
