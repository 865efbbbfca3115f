"""Between DOLFINx's vectors and the unknowns of the blocks.

A degree of freedom on the skeleton has its *home* in the lowest block that holds it. That block
takes its load, and writes its value.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.support._maps import Columns
from slod_fenicsx.support.arrays import groups_of, starts
from slod_fenicsx.support.parallel import Router, owner_of

#: k fine vectors: for some blocks an array with a row per unknown and source, and k columns.
type Pieces = dict[int, np.ndarray]


class Entries(NamedTuple):
    """The entries that sparse columns have in one block."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def dense(self, size: int, k: int) -> np.ndarray:
        """Return them as a (size, k) array."""
        piece = np.zeros((size, k), dtype=complex)
        piece[self.rows, self.columns] = self.values
        return piece


def locate(blocks: Blocks, columns: sp.csc_array) -> dict[int, Entries]:
    """Send the free entries of (owned dofs, k) columns to their homes. Collective."""
    found, dofmap = columns.tocoo(), blocks.problem.V.dofmap
    free, first = ~blocks.problem.fixed[found.row], dofmap.index_map.local_range[0] * dofmap.bs
    home = blocks.home[found.row[free] // dofmap.bs]
    send = Router(blocks.comm, blocks.owner[home]).send
    home, dofs = send(home), send(found.row[free].astype(np.int64) + first)
    column, values = send(found.col[free].astype(np.int64)), send(found.data[free] + 0j)
    located = {}
    for which in groups_of(home):
        held = blocks.own[int(home[which[0]])].dofs
        order = np.argsort(held)
        rows = order[np.searchsorted(held, dofs[which], sorter=order)]
        located[int(home[which[0]])] = Entries(rows, column[which], values[which])
    return located


def cut_sparse(blocks: Blocks, columns: sp.csc_array) -> Pieces:
    """Cut (owned dofs, k) columns into pieces. Collective."""
    own, k, located = blocks.own, columns.shape[1], locate(blocks, columns)
    return {b: entries.dense(own[b].matrix.structure.size, k) for b, entries in located.items()}


class Layout:
    """Moves whole vectors to and from the blocks of this rank. All methods are collective."""

    def __init__(self, blocks: Blocks) -> None:
        """Introduce the unknowns of the blocks to the owners of their degrees of freedom."""
        self._blocks, problem = blocks, blocks.problem
        self._bs, owned = problem.V.dofmap.bs, problem.num_owned
        self._first = problem.V.dofmap.index_map.local_range[0] * self._bs
        sizes = [len(block.dofs) for block in blocks.own.values()]
        dofs = np.concatenate([np.zeros(0, dtype=int), *(b.dofs for b in blocks.own.values())])
        rows = dofs - self._first
        away = (rows < 0) | (rows >= owned)
        router, asked = owner_of(blocks.comm, owned, dofs[away])
        home = np.empty(len(rows), dtype=np.int32)
        home[~away] = blocks.home[rows[~away] // self._bs]
        home[away] = router.reply(blocks.home[asked // self._bs])
        at_home = home == np.repeat(np.fromiter(blocks.own, np.int32), sizes)
        away &= at_home
        self._num_away = int(away.sum())
        self._router, self._asked = owner_of(blocks.comm, owned, dofs[away])
        rows[away] = owned + np.arange(self._num_away)
        rows = np.where(at_home, rows, -1).astype(np.int32)
        self._rows = dict(
            zip(blocks.own, np.split(rows, starts(np.array(sizes))[1:]), strict=False)
        )

    def cut(self, vectors: list[np.ndarray]) -> Pieces:
        """Cut contiguous complex vectors into pieces. Blocks where all vanish get none."""
        spill = self._router.reply(np.column_stack([vector[self._asked] for vector in vectors]))
        columns, pieces = Columns(vectors, self._blocks.problem.num_owned, spill), {}
        for number, rows in self._rows.items():
            size = self._blocks.own[number].matrix.structure.size
            piece = np.empty((size, len(vectors)), dtype=complex)
            piece[len(rows) :] = 0
            if columns.read(rows, piece):
                pieces[number] = piece
        return pieces

    def write(self, pieces: Iterable[tuple[int, np.ndarray]], vectors: list[np.ndarray]) -> None:
        """Write the pieces of all blocks to the free owned entries of contiguous vectors."""
        spill = np.empty((self._num_away, len(vectors)), dtype=complex)
        columns = Columns(vectors, self._blocks.problem.num_owned, spill)
        for number, piece in pieces:
            columns.write(self._rows[number], piece)
        for vector, values in zip(vectors, self._router.send(spill).T, strict=True):
            vector[self._asked] = values
