"""A basis as one dense block per coarse cell, in the cell's reduced coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slod_fenicsx.coarse.groups import Groups
from slod_fenicsx.compilation import jit
from slod_fenicsx.fine.region import Region
from slod_fenicsx.support.arrays import Pool, ranges, starts, together
from slod_fenicsx.support.parallel import swap


class Entries(NamedTuple):
    """Pieces of basis functions, one per pair of a function and a coarse cell in its support.

    The values lie in a pool of real numbers, where identical patches share theirs.

    Attributes:
        cell: (e,) the coarse cell.
        function: (e,) the basis function.
        offsets: (e, 2) where its real and imaginary parts start in the pool; −1 for a zero part.
    """

    cell: np.ndarray
    function: np.ndarray
    offsets: np.ndarray

    @staticmethod
    def join(parts: Sequence["Entries"]) -> "Entries":
        """Concatenate entries that refer to one pool."""
        empty = Entries(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 2), np.int64))
        columns = zip(empty, *parts, strict=True)
        return Entries(*(np.concatenate(c, dtype=c[0].dtype) for c in columns))

    def select(self, which: np.ndarray) -> "Entries":
        """Return some of the entries."""
        return Entries(self.cell[which], self.function[which], self.offsets[which])

    def packed(self, pool: np.ndarray, sizes: np.ndarray) -> tuple["Entries", np.ndarray]:
        """Return the entries with a pool of their own, given the block width of each cell."""
        used = self.offsets >= 0
        old, first, which = np.unique(self.offsets[used], return_index=True, return_inverse=True)
        widths = sizes[self.cell[np.nonzero(used)[0][first]]]
        offsets = self.offsets.copy()
        offsets[used] = starts(widths)[which]
        return self._replace(offsets=offsets), pool[ranges(old, widths)]

    def moved_into(self, pool: Pool, values: np.ndarray) -> "Entries":
        """Append the entries' own pool to another, and return them as they refer to that."""
        shift = pool.append(values)
        return self._replace(offsets=np.where(self.offsets < 0, -1, self.offsets + shift))


@dataclass(frozen=True, slots=True)
class Stored:
    """k functions on the same nc cells, placed in a pool.

    Attributes:
        count: k.
        offset: Where the real parts start, function after function.
        is_complex: Whether the imaginary parts follow.
    """

    count: int
    offset: int
    is_complex: bool

    @classmethod
    def put(cls, pool: Pool, values: np.ndarray) -> "Stored":
        """Store functions given as rows, each the reduced coordinates of cell after cell."""
        offset, is_complex = pool.append(values.real), values.dtype == complex
        if is_complex:
            pool.append(values.imag)
        return cls(len(values), offset, is_complex)

    @classmethod
    def put_each(cls, pool: Pool, values: np.ndarray, widths: np.ndarray) -> list["Stored"]:
        """Store the first `widths` entries of each row as a set of its own."""
        return [cls.put(pool, row[None, :n]) for row, n in zip(values, widths, strict=True)]


def list_entries(
    stored: Sequence[Stored],
    first: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    sizes: np.ndarray,
) -> Entries:
    """List the entries of m sets of stored functions.

    Args:
        stored: The m sets.
        first: (m,) number of the first function of each set.
        cells: The supports of the sets, one after the other.
        counts: (m,) number of cells in each support.
        sizes: The block width of every coarse cell.
    """
    fields = [(s.count, s.offset, s.is_complex) for s in stored]
    k, offset, is_complex = np.array(fields, dtype=np.int64).reshape(-1, 3).T
    start, position = starts(counts), starts(sizes[cells])
    length = np.diff(position[start])
    # One row per function, then one per function and cell.
    owner, index = np.repeat(np.arange(len(k)), k), ranges(np.zeros_like(k), k)
    base = offset[owner] + index * length[owner] - position[start[owner]]
    where = ranges(start[owner], counts[owner])
    row = np.repeat(np.arange(len(owner)), counts[owner])
    real = base[row] + position[where]
    imaginary = np.where(is_complex[owner][row], real + (k * length)[owner][row], -1)
    return Entries(cells[where], (first[owner] + index)[row], np.column_stack([real, imaginary]))


class Blocks(NamedTuple):
    """The basis on this rank's batch of coarse cells, as kernels take it.

    Attributes:
        start: (num_cells + 1,) where each cell's entries start. They ascend by function.
        function: The function of each entry.
        offsets: Its offsets; see `Entries`.
        pool: The values.
        sizes: (num_cells,) block widths: the number of skeleton values, plus one for the bubble.
    """

    start: np.ndarray
    function: np.ndarray
    offsets: np.ndarray
    pool: np.ndarray
    sizes: np.ndarray

    def entries(self, cells: np.ndarray) -> Entries:
        """Return the entries of some cells."""
        counts = self.start[cells + 1] - self.start[cells]
        which = ranges(self.start[cells], counts)
        return Entries(np.repeat(cells, counts), self.function[which], self.offsets[which])


def make_blocks(entries: Entries, pool: np.ndarray, sizes: np.ndarray) -> Blocks:
    """Sort entries into blocks."""
    keys = entries.cell.astype(np.int64) << 32 | entries.function
    cell, function, offsets = Entries.join([entries.select(np.argsort(keys, kind="stable"))])
    return Blocks(starts(np.bincount(cell, minlength=len(sizes))), function, offsets, pool, sizes)


def distribute(region: Region, entries: Entries, pool: Pool) -> Blocks:
    """Send each entry to the owner of its coarse cell. Collective."""
    comm, sizes = region.comm, region.num_skeleton + 1
    owner = region.owner[entries.cell]
    parcels = [
        None if rank == comm.rank else entries.select(owner == rank).packed(pool.array, sizes)
        for rank in range(comm.size)
    ]
    parts = [p[0].moved_into(pool, p[1]) for p in swap(comm, parcels) if p is not None]
    mine = Entries.join([entries.select(owner == comm.rank), *parts]) if parts else entries
    return make_blocks(mine, pool.array, sizes)


@jit
def gather(blocks: Blocks, cell: int) -> np.ndarray:
    """Return a cell's block as (1 or 2, functions, width): its real part, and any imaginary."""
    first, last, width = blocks.start[cell], blocks.start[cell + 1], blocks.sizes[cell]
    num_parts = 1
    for e in range(first, last):
        if blocks.offsets[e, 1] >= 0:
            num_parts = 2
    parts = np.zeros((num_parts, last - first, width))
    for e in range(first, last):
        for part in range(num_parts):
            if blocks.offsets[e, part] >= 0:
                offset = np.uint64(blocks.offsets[e, part])
                for i in range(np.uint64(width)):
                    parts[part, e - first, i] = blocks.pool[offset + i]
    return parts


@jit
def same_block(blocks: Blocks, first: int, second: int) -> bool:
    """Tell whether two cells have the very same values, if for other functions."""
    a, b = blocks.start[first], blocks.start[second]
    same = blocks.start[first + 1] - a == blocks.start[second + 1] - b
    for e in range(blocks.start[first + 1] - a if same else 0):
        same &= blocks.offsets[a + e, 0] == blocks.offsets[b + e, 0]
    return same


def alike_together(blocks: Blocks, cells: np.ndarray) -> np.ndarray:
    """Order cells so that those with the same block follow each other, and else as they are."""
    sums = starts(blocks.offsets[:, 0] ** 2)  # It may overflow: it is only a hash.
    return cells[together(sums[blocks.start[cells + 1]] - sums[blocks.start[cells]])]


@dataclass(frozen=True)
class Basis:
    """The trial and test spaces. Functions are scaled to a V-norm of about one.

    Attributes:
        trial: The basis functions φ.
        test: The conjugates of the test functions; `trial` itself for a complex symmetric form.
        oversampling: (num_cells,) order of each cell's patch.
        home: (num_functions,) the coarse cell that each function stands for, or lies around.
        sigma: (num_functions,) indicator σ of each function; NaN for the LOD.
        patches_solved: The number of patch problems that this rank solved for it.
        groups: The groups that it was built on, if they are at hand.
    """

    trial: Blocks
    test: Blocks
    oversampling: np.ndarray
    home: np.ndarray
    sigma: np.ndarray
    patches_solved: int
    groups: Groups | None = None
