"""Between DOLFINx's vectors and the unknowns of the blocks.

A degree of freedom on the skeleton has its *home* in the lowest block that holds it. That block
takes its load, and writes its value.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.support._maps import Columns
from slod_fenicsx.support.arrays import groups_of, segments
from slod_fenicsx.support.parallel import Exchange, owner_of

#: k fine vectors: for some blocks an array with a row per unknown and source, and k columns.
Pieces: TypeAlias = dict[int, np.ndarray]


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
    problem = blocks.problem
    entries = columns.tocoo()
    is_free = ~problem.fixed[entries.row]
    local_dofs = entries.row[is_free]
    homes = blocks.home[local_dofs // problem.V.dofmap.bs]

    exchange = Exchange(blocks.comm, blocks.owner[homes])
    homes = exchange.send(homes)
    dofs = exchange.send(local_dofs.astype(np.int64) + _first_owned_dof(problem))
    column_numbers = exchange.send(entries.col[is_free].astype(np.int64))
    values = exchange.send(entries.data[is_free] + 0j)

    located = {}
    for group in groups_of(homes):
        number = int(homes[group[0]])
        block_dofs = blocks.own[number].dofs
        order = np.argsort(block_dofs)
        rows = order[np.searchsorted(block_dofs, dofs[group], sorter=order)]
        located[number] = Entries(rows, column_numbers[group], values[group])
    return located


def cut_sparse(blocks: Blocks, columns: sp.csc_array) -> Pieces:
    """Cut (owned dofs, k) columns into pieces. Collective."""
    k = columns.shape[1]
    pieces = {}
    for number, entries in locate(blocks, columns).items():
        structure = blocks.own[number].matrix.structure
        pieces[number] = entries.dense(structure.size, k)
    return pieces


class Layout:
    """Moves whole vectors to and from the blocks of this rank. All methods are collective.

    An unknown is *remote* if its home is here, but DOLFINx gave it to another rank. The values of
    those travel in a buffer, whose rows are numbered after the owned entries of the vectors.
    """

    def __init__(self, blocks: Blocks) -> None:
        """Find the entry of a vector, or of the buffer, for each unknown of each block."""
        problem = blocks.problem
        num_owned = problem.num_owned
        self._blocks = blocks
        self._num_owned = num_owned

        block_dofs = [block.dofs for block in blocks.own.values()]
        sizes = [len(dofs) for dofs in block_dofs]
        dofs = np.concatenate([np.zeros(0, dtype=int), *block_dofs])
        rows = dofs - _first_owned_dof(problem)
        is_owned = (rows >= 0) & (rows < num_owned)

        # Only the owner of a degree of freedom knows its home.
        bs = problem.V.dofmap.bs
        exchange, requested = owner_of(blocks.comm, num_owned, dofs[~is_owned])
        home = np.empty(len(rows), dtype=np.int32)
        home[is_owned] = blocks.home[rows[is_owned] // bs]
        home[~is_owned] = exchange.reply(blocks.home[requested // bs])
        at_home = home == np.repeat(np.fromiter(blocks.own, np.int32), sizes)

        is_remote = at_home & ~is_owned
        self._num_remote = int(is_remote.sum())
        self._exchange, self._requested = owner_of(blocks.comm, num_owned, dofs[is_remote])
        rows[is_remote] = num_owned + np.arange(self._num_remote)
        rows = np.where(at_home, rows, -1).astype(np.int32)
        self._rows = dict(zip(blocks.own, segments(rows, sizes), strict=True))

    def cut(self, vectors: list[np.ndarray]) -> Pieces:
        """Cut contiguous complex vectors into pieces. Blocks where all vanish get none."""
        requested = np.column_stack([vector[self._requested] for vector in vectors])
        remote = self._exchange.reply(requested)
        columns = Columns(vectors, self._num_owned, remote)
        pieces = {}
        for number, rows in self._rows.items():
            structure = self._blocks.own[number].matrix.structure
            piece = np.empty((structure.size, len(vectors)), dtype=complex)
            piece[len(rows) :] = 0
            is_nonzero = columns.read(rows, piece)
            if is_nonzero:
                pieces[number] = piece
        return pieces

    def write(self, pieces: Iterable[tuple[int, np.ndarray]], vectors: list[np.ndarray]) -> None:
        """Write the pieces of all blocks to the free owned entries of contiguous vectors."""
        remote = np.empty((self._num_remote, len(vectors)), dtype=complex)
        columns = Columns(vectors, self._num_owned, remote)
        for number, piece in pieces:
            columns.write(self._rows[number], piece)
        for vector, values in zip(vectors, self._exchange.send(remote).T, strict=True):
            vector[self._requested] = values


def _first_owned_dof(problem: Problem) -> int:
    """Return the global number of the first degree of freedom that this rank owns."""
    dofmap = problem.V.dofmap
    return dofmap.index_map.local_range[0] * dofmap.bs
