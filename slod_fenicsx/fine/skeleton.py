"""The coordinates of the blocks that a rank works with: its own, and the halo of its patches."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.support._loops import number_by_appearance
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import starts
from slod_fenicsx.support.parallel import Router, fetch, reduce_all


@dataclass(frozen=True, eq=False)
class _Overlap:
    """The rows that other ranks have too. Their copies meet in a *slot* on one rank."""

    comm: MPI.Comm
    rows: np.ndarray
    rank: np.ndarray
    router: Router
    slot: np.ndarray


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The n distinct coordinates on this rank, each a row of its *skeleton vectors*.

    Attributes:
        kind: (blocks,) the kind of every block.
        start: (blocks + 1,) where each block starts in `rows`. Blocks that are not here are empty.
        rows: The row of each coordinate of each block.
        sizes: With each, the block's share d of a weight with which Σ |r|²/d is about the squared
            dual norm of a flux r; for a source, its scale.
        mine: With each, whether this rank owns the block.
        ids: (n,) global degrees of freedom, and higher numbers for the sources.
        sharing: (n,) the number of blocks that hold each; zero for a source.
        cell: (n,) the coarse cell that each belongs to.
    """

    kind: np.ndarray
    start: np.ndarray
    rows: np.ndarray
    sizes: np.ndarray
    mine: np.ndarray
    ids: np.ndarray
    sharing: np.ndarray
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
        return self.sharing[:, None] == 0

    def whole(self, x: Rows) -> np.ndarray:
        """Return the `sum` as an (n, k) array. Collective."""
        return self.sum(x).take(np.arange(len(self.ids), dtype=np.int32))

    def sum(self, x: Rows) -> Rows:
        """Turn each rank's part of some skeleton vectors into their sum, in place. Collective."""
        if shared := self._overlap:
            written = shared.router.send(x.present()[shared.rows])
            live = (np.bincount(shared.slot, written) > 0)[shared.slot]
            mine = shared.router.reply(live)
            router, rows = Router(shared.comm, shared.rank[mine]), shared.rows[mine]
            part, total = x.take(rows), Rows(shared.slot.max(initial=0) + 1, x.k)
            total.add(shared.slot[live], router.send(part))
            x.add(rows, router.reply(total.take(shared.slot[live])) - part)
        return x


def make_skeleton(blocks: Blocks, halo: np.ndarray) -> Skeleton:
    """Number the coordinates of this rank's blocks and of some others. Collective."""
    comm, own, count = blocks.comm, blocks.own, len(blocks.owner)
    facts = np.zeros((2, count), dtype=np.int64)
    for number, block in own.items():
        facts[:, number] = block.matrix.kind, len(block.matrix.scale)
    kind, num_sources = reduce_all(comm, facts)
    first_source = blocks.problem.unknowns + starts(num_sources)

    ids = {
        number: np.append(
            block.dofs[block.matrix.structure.num_interior :],
            np.arange(*first_source[number : number + 2]),
        )
        for number, block in own.items()
    }
    flat = np.concatenate([np.zeros(0, dtype=np.int64), *ids.values()])
    sharing = _holders(comm, flat)[0] * (flat < blocks.problem.unknowns)
    shares = dict(zip(ids, np.split(sharing, starts([*map(len, ids.values())])[1:]), strict=False))

    def describe(number: int) -> tuple[np.ndarray, ...]:
        matrix = own[number].matrix
        sizes = np.append(
            matrix.sizes[matrix.structure.num_interior :] / matrix.width, matrix.scale
        )
        return ids[number], shares[number], own[number].cells, sizes

    here = np.union1d(list(own), halo).astype(int)
    faces = fetch(comm, here, blocks.owner, describe)
    nothing = np.zeros(0, dtype=np.int64)
    flat, sharing, cell, sizes = (
        np.concatenate([nothing, *(faces[number][i] for number in here)]) for i in range(4)
    )
    lengths = np.zeros(count, dtype=np.int64)
    lengths[here] = [len(faces[number][0]) for number in here]
    rows, first = number_by_appearance(flat)
    mine = np.repeat(blocks.owner == comm.rank, lengths)
    overlap = _overlap(comm, flat[first]) if comm.size > 1 else None
    return Skeleton(
        kind, starts(lengths), rows, sizes, mine, flat[first], sharing[first], cell[first], overlap
    )


def _holders(comm: MPI.Comm, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count how often each id occurs on all ranks, and give it a slot on rank `id % size`."""
    router = Router(comm, ids % comm.size)
    slot = number_by_appearance(router.send(ids))[0]
    return router.reply(np.bincount(slot)[slot]), router.reply(slot)


def _overlap(comm: MPI.Comm, ids: np.ndarray) -> _Overlap:
    count, slot = _holders(comm, ids)
    rows = np.flatnonzero(count > 1).astype(np.int32)
    router = Router(comm, ids[rows] % comm.size)
    return _Overlap(comm, rows, ids[rows] % comm.size, router, router.send(slot[rows]))
