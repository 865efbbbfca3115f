"""Which coarse cells form blocks, which blocks form patches, and whose core each cell is in.

A *block* is a set of coarse cells whose interior is eliminated once. A *patch* ω is a set of
blocks. Its *core* is the set of cells that it supplies with basis functions.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse._graphs import largest_superset
from slod_fenicsx.coarse.graph import CoarseGraph, partition


@dataclass(frozen=True, eq=False)
class Patches:
    """The m patches of n coarse cells. Every rank holds this in full.

    Attributes:
        oversampling: (n,) the layers ℓ between each cell and the boundary of its patch.
        block_of: (n,) the block of each cell.
        patch_of: (n,) the patch whose core holds each cell.
        start: (m + 1,) where each patch starts in `members`.
        members: The blocks of all patches, those of each sorted by position.
    """

    oversampling: np.ndarray
    block_of: np.ndarray
    patch_of: np.ndarray
    start: np.ndarray
    members: np.ndarray

    def __len__(self) -> int:
        return len(self.start) - 1

    def blocks(self, patch: int) -> np.ndarray:
        """Return the blocks of one patch."""
        return self.members[self.start[patch] : self.start[patch + 1]]

    def membership(self) -> sp.csr_array:
        """Return the (patches, blocks) matrix with a one for each block of each patch."""
        shape = (len(self), self.block_of.max() + 1)
        return sp.csr_array((np.ones(len(self.members)), self.members, self.start), shape=shape)

    def owners(self, graph: CoarseGraph, num_ranks: int) -> np.ndarray:
        """Return the rank that solves each patch."""
        work = np.add.reduceat(
            np.bincount(self.block_of, graph.sizes)[self.members], self.start[:-1]
        )
        return partition(positions(graph, self.patch_of), work, num_ranks)


def positions(graph: CoarseGraph, group_of: np.ndarray) -> np.ndarray:
    """Return the mean box index of each group of cells."""
    sums = np.column_stack([np.bincount(group_of, axis) for axis in graph.box.T])
    return sums / np.bincount(group_of)[:, None]


def tiles(graph: CoarseGraph, order: int) -> Patches:
    """Return the tiles: blocks of 2ℓ boxes a side, and a patch around each of their vertices."""
    n, dim = graph.box.shape
    box, side = graph.box - graph.box.min(axis=0), 2 * order
    # A last block of under half the size joins its neighbour.
    counts = np.maximum((box.max(axis=0) + 1 + order) // side, 1)
    block = np.minimum(box // side, counts - 1)
    vertex = np.clip((box - order) // side, 0, np.maximum(counts - 2, 0))
    names, block_of = np.unique(np.ravel_multi_index(block.T, counts + 1), return_inverse=True)
    corners, tile_of = np.unique(np.ravel_multi_index(vertex.T, counts + 1), return_inverse=True)

    steps = np.ravel_multi_index(np.array([*itertools.product((0, 1), repeat=dim)]).T, counts + 1)
    around = corners[:, None] + steps
    tile, which = np.nonzero(np.isin(around, names))
    shape = len(corners), len(names)
    members = _marks(tile, np.searchsorted(names, around[tile, which]), shape)
    # Among cells of very unequal sizes, those blocks may leave no room around the core.
    reach = _marks(tile_of, np.arange(n), (shape[0], n))
    for _ in range(1 if graph.by_box else max(order - 1, 1)):
        reach = reach @ graph.touching
    members = (members + reach @ _marks(np.arange(n), block_of, (n, shape[1]))).sorted_indices()
    return Patches(np.full(n, order), block_of, tile_of, members.indptr, members.indices)


def cell_patches(graph: CoarseGraph, oversampling: np.ndarray, join: bool = True) -> Patches:
    """Return the paper's patches N^ℓ(T), for the order ℓ of each cell. Each cell is a block.

    Near the boundary a patch lies inside that of a neighbour, and the two would pick almost the
    same source. With `join`, such a cell joins the core of the largest patch that contains its own.
    """
    n = len(oversampling)
    leader = np.arange(n)
    for level in np.unique(oversampling) if join else ():
        leader = np.where(oversampling == level, _leaders(graph, level), leader)
    keys, patch_of = np.unique(oversampling.astype(np.int64) * n + leader, return_inverse=True)
    order, leader = np.divmod(keys, n)
    rows = [graph.patches(level)[leader[order == level]] for level in np.unique(order)]
    return from_cells(graph, oversampling, patch_of, sp.vstack(rows, format="csr"))


def from_cells(
    graph: CoarseGraph, oversampling: np.ndarray, patch_of: np.ndarray, cells: sp.csr_array
) -> Patches:
    """Return the patches whose blocks are the single cells that an (m, n) matrix marks."""
    by_box = np.lexsort(graph.box.T[::-1])
    cells = cells[:, by_box].sorted_indices()
    block_of = np.arange(len(by_box))
    return Patches(oversampling, block_of, patch_of, cells.indptr, by_box[cells.indices])


def raise_oversampling(graph: CoarseGraph, levels: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Add a layer to the patches of the marked cells, and of all that then share a core."""
    raised = levels.copy()
    for level in np.unique(levels[marked]):
        leader = _leaders(graph, level + 1)
        along = np.isin(leader, leader[marked & (levels == level)])
        raised[along] = np.maximum(raised[along], level + 1)
    return raised


def _leaders(graph: CoarseGraph, order: int) -> np.ndarray:
    """Return for each cell the cell with the largest patch that contains its own."""
    patches = graph.patches(order)
    return largest_superset(patches.indptr.astype(np.int64), patches.indices.astype(np.int64))


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)
