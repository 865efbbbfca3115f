"""The coordinates of the blocks that a rank works with: its own, and the halo of its patches."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.support._loops import number_by_appearance
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import segments, starts, total_bytes
from slod_fenicsx.support.parallel import Exchange, fetch


@dataclass(frozen=True, eq=False)
class _Overlap:
    """The rows that other ranks have too. Their copies meet in a *slot* on one rank.

    Attributes:
        comm: The communicator.
        rows: Those rows of this rank.
        rank: For each, the rank on which its copies meet.
        exchange: Sends each row there.
        slot: The slot of each row that arrives here.
    """

    comm: MPI.Comm
    rows: np.ndarray
    rank: np.ndarray
    exchange: Exchange
    slot: np.ndarray

    def sum(self, x: Rows) -> None:
        """Replace each copy of a row by the sum of all. Collective."""
        # A row travels only if some rank has written to a copy of it.
        is_written = self.exchange.send(x.present()[self.rows])
        slot_is_written = np.bincount(self.slot, weights=is_written) > 0
        arrives = slot_is_written[self.slot]
        leaves = self.exchange.reply(arrives)

        exchange = Exchange(self.comm, self.rank[leaves])
        rows = self.rows[leaves]
        slots = self.slot[arrives]
        own_part = x.take(rows)
        totals = Rows(self.slot.max(initial=0) + 1, x.k)
        totals.add(slots, exchange.send(own_part))
        x.add(rows, exchange.reply(totals.take(slots)) - own_part)


class _Coordinates(NamedTuple):
    """The coordinates of one block. `Skeleton` describes the arrays."""

    ids: np.ndarray
    num_holders: np.ndarray
    cell: np.ndarray
    sizes: np.ndarray

    @property
    def nbytes(self) -> int:
        """The memory of the arrays."""
        return total_bytes(self)


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The n distinct coordinates on this rank, each a row of its *skeleton vectors*.

    Attributes:
        kind: (blocks,) the kind of every block.
        start: (blocks + 1,) where each block starts in `rows`. Blocks that are not here are empty.
        rows: The row of each coordinate of each block.
        sizes: For each entry of `rows`, the block's share of a weight d with which Σ |r|²/d is
            about the squared dual norm of a flux r; for a source, its scale.
        is_owned: For each entry of `rows`, whether this rank owns the block.
        ids: (n,) global degrees of freedom, and higher numbers for the sources.
        num_holders: (n,) the number of blocks that hold each; zero for a source.
        cell: (n,) the coarse cell that each belongs to.
    """

    kind: np.ndarray
    start: np.ndarray
    rows: np.ndarray
    sizes: np.ndarray
    is_owned: np.ndarray
    ids: np.ndarray
    num_holders: np.ndarray
    cell: np.ndarray
    _overlap: _Overlap | None

    def of(self, block: int) -> np.ndarray:
        """Return the rows of one block: its skeleton values, then its sources."""
        return self.rows[self.start[block] : self.start[block + 1]]

    def zeros(self, k: int) -> Rows:
        """Return k skeleton vectors."""
        return Rows(len(self.ids), k)

    @property
    def is_source(self) -> np.ndarray:
        """(n, 1) marks of the sources."""
        return self.num_holders[:, None] == 0

    def marks_of(self, blocks: Iterable[int]) -> np.ndarray:
        """Return a byte for each row, set in the blocks that any rank gives. Collective."""
        marks = self.zeros(1)
        for block in blocks:
            rows = self.of(block)
            marks.add(rows, np.ones((len(rows), 1), dtype=complex))
        return self.sum(marks).present().view(np.uint8)

    def dense_sum(self, x: Rows) -> np.ndarray:
        """Return the `sum` as an (n, k) array. Collective."""
        return self.sum(x).take(np.arange(len(self.ids), dtype=np.int32))

    def sum(self, x: Rows) -> Rows:
        """Turn each rank's part of some skeleton vectors into their sum, in place. Collective."""
        if self._overlap is not None:
            self._overlap.sum(x)
        return x


def make_skeleton(blocks: Blocks, halo: np.ndarray) -> Skeleton:
    """Number the coordinates of this rank's blocks and of some others. Collective."""
    comm = blocks.comm
    own = _own_coordinates(blocks, blocks.of_each(lambda matrix: len(matrix.scale)))
    numbers = np.union1d(list(blocks.own), halo).astype(int)
    fetched = fetch(comm, numbers, blocks.owner, own.__getitem__)
    here = [fetched[number] for number in numbers]

    lengths = np.zeros(len(blocks.owner), dtype=np.int64)
    lengths[numbers] = [len(block.ids) for block in here]
    ids = _concatenate([block.ids for block in here])
    rows, first = number_by_appearance(ids)
    return Skeleton(
        kind=blocks.kinds(),
        start=starts(lengths),
        rows=rows,
        sizes=_concatenate([block.sizes for block in here]),
        is_owned=np.repeat(blocks.owner == comm.rank, lengths),
        ids=ids[first],
        num_holders=_concatenate([block.num_holders for block in here])[first],
        cell=_concatenate([block.cell for block in here])[first],
        _overlap=_find_overlap(comm, ids[first]) if comm.size > 1 else None,
    )


def _own_coordinates(blocks: Blocks, num_sources: np.ndarray) -> dict[int, _Coordinates]:
    """Describe the coordinates of each block of this rank. Collective."""
    num_unknowns = blocks.problem.unknowns
    first_source = num_unknowns + starts(num_sources)
    ids = []
    for number, block in blocks.own.items():
        structure = block.matrix.structure
        sources = np.arange(first_source[number], first_source[number + 1])
        ids.append(np.append(block.dofs[structure.num_interior :], sources))

    all_ids = _concatenate(ids)
    num_holders, _ = _count_copies(blocks.comm, all_ids)
    is_source = all_ids >= num_unknowns
    sharing = segments(np.where(is_source, 0, num_holders), [len(each) for each in ids])

    coordinates = {}
    for i, (number, block) in enumerate(blocks.own.items()):
        matrix = block.matrix
        on_skeleton = matrix.sizes[matrix.structure.num_interior :]
        sizes = np.append(on_skeleton / matrix.width, matrix.scale)
        coordinates[number] = _Coordinates(ids[i], sharing[i], block.cells, sizes)
    return coordinates


def _concatenate(arrays: list[np.ndarray]) -> np.ndarray:
    """Join arrays, of which a rank without blocks has none. Integers get 64 bits."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def _count_copies(comm: MPI.Comm, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count how often each id occurs on all ranks, and give it a slot on rank `id % size`."""
    exchange = Exchange(comm, ids % comm.size)
    slot, _ = number_by_appearance(exchange.send(ids))
    copies = np.bincount(slot)[slot]
    return exchange.reply(copies), exchange.reply(slot)


def _find_overlap(comm: MPI.Comm, ids: np.ndarray) -> _Overlap:
    """Find those of this rank's distinct ids that other ranks have too. Collective."""
    copies, slot = _count_copies(comm, ids)
    rows = np.flatnonzero(copies > 1).astype(np.int32)
    rank = ids[rows] % comm.size
    exchange = Exchange(comm, rank)
    return _Overlap(comm, rows, rank, exchange, exchange.send(slot[rows]))
