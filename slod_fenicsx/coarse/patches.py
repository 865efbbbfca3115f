"""Which coarse cells form blocks, which blocks form patches, and whose core each cell is in.

A *block* is a set of coarse cells whose interior is eliminated once. A *patch* ω is a set of
blocks. Its *core* is the set of cells that it supplies with basis functions.

The patches of `cell_patches` are those of Section 4 in Freese, Hauck and Peterseim,
"Super-localized Orthogonal Decomposition for high-frequency Helmholtz problems". Blocks and tiles
are not in that paper.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse._graphs import largest_superset
from slod_fenicsx.coarse.graph import CoarseGraph, match_ranks, partition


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

    def owners(self, graph: CoarseGraph, block_owners: np.ndarray, num_ranks: int) -> np.ndarray:
        """Cut the patches into batches, and give each to the rank that has most of its blocks."""
        fine_cells_of_block = np.bincount(self.block_of, weights=graph.sizes)
        work = np.add.reduceat(fine_cells_of_block[self.members], self.start[:-1])
        batch_of = partition(positions(graph, self.patch_of), work, num_ranks)
        held = np.zeros((num_ranks, num_ranks), dtype=int)
        np.add.at(held, (batch_of.repeat(np.diff(self.start)), block_owners[self.members]), 1)
        return match_ranks(held)[batch_of]


def positions(graph: CoarseGraph, group_of: np.ndarray) -> np.ndarray:
    """Return the mean box index of each group of cells."""
    sums = np.column_stack([np.bincount(group_of, axis) for axis in graph.box.T])
    return sums / np.bincount(group_of)[:, None]


def tiles(graph: CoarseGraph, order: int) -> Patches:
    """Return the tiles: blocks of 2ℓ boxes a side, and a patch around each of their vertices."""
    box = graph.box - graph.box.min(axis=0)
    width = 2 * order
    box += _shortfall_of_first_blocks(box.max(axis=0) + 1, order)
    # A last block of under half the width joins its neighbour.
    num_boxes = box.max(axis=0) + 1
    num_blocks = np.maximum((num_boxes + order) // width, 1)
    block_index = np.minimum(box // width, num_blocks - 1)
    # Inner vertex i lies between the blocks i and i + 1. A cell is in the core of the nearest one.
    last_vertex = np.maximum(num_blocks - 2, 0)
    vertex_index = np.clip((box - order) // width, 0, last_vertex)

    def flatten(index: np.ndarray) -> np.ndarray:
        """Give one key to each grid index. A spare layer keeps i + 1 from wrapping around."""
        return np.ravel_multi_index(tuple(index.T), num_blocks + 1)

    block_keys, block_of = np.unique(flatten(block_index), return_inverse=True)
    vertex_keys, tile_of = np.unique(flatten(vertex_index), return_inverse=True)
    offsets = np.array(list(itertools.product((0, 1), repeat=graph.dim)))
    around = vertex_keys[:, None] + flatten(offsets)

    # Where the domain is not a box, some of the blocks around a vertex do not exist.
    tile, corner = np.nonzero(np.isin(around, block_keys))
    block = np.searchsorted(block_keys, around[tile, corner])
    members = _marks(tile, block, (len(vertex_keys), len(block_keys)))
    # Among cells of very unequal sizes, those blocks may leave no room around the core.
    layers = 1 if graph.by_box else max(order - 1, 1)
    members = (members + _blocks_near_cores(graph, block_of, tile_of, layers)).sorted_indices()
    return Patches(np.full(len(box), order), block_of, tile_of, members.indptr, members.indices)


def _shortfall_of_first_blocks(num_boxes: np.ndarray, order: int) -> np.ndarray:
    """Return by how many boxes the first block along each axis is narrower than the others.

    In 3D the blocks at both ends are made as narrow as they may be. The work on a patch grows with
    the sixth power of its width, and an absorbing boundary makes it complex, and four times dearer.
    """
    width = 2 * order
    if len(num_boxes) < 3:
        return np.zeros_like(num_boxes)
    in_both_ends = width + num_boxes % width
    return np.where(num_boxes > 2 * width, width - in_both_ends // 2, 0)


def _blocks_near_cores(
    graph: CoarseGraph, block_of: np.ndarray, patch_of: np.ndarray, layers: int
) -> sp.csr_array:
    """Mark in a (patches, blocks) matrix the blocks within so many layers of cells of each core."""
    n = len(block_of)
    cells = np.arange(n)
    reached = _marks(patch_of, cells, (patch_of.max() + 1, n))
    for _ in range(layers):
        reached = reached @ graph.touching
    return reached @ _marks(cells, block_of, (n, block_of.max() + 1))


def cell_patches(graph: CoarseGraph, oversampling: np.ndarray, join: bool = True) -> Patches:
    """Return the paper's patches N^ℓ(T), for the order ℓ of each cell. Each cell is a block.

    Near the boundary a patch lies inside that of a neighbour, and the two would pick almost the
    same source. With `join`, such a cell joins the core of the largest patch that contains its own.
    That serves the paper's Assumption 5.1, that the sources form a stable basis.
    """
    n = len(oversampling)
    leader = np.arange(n)
    if join:
        for order in np.unique(oversampling):
            leader = np.where(oversampling == order, _leaders(graph, order), leader)
    # There is one patch for each distinct pair of an order and a leader, sorted by order.
    keys, patch_of = np.unique(oversampling.astype(np.int64) * n + leader, return_inverse=True)
    orders, leaders = np.divmod(keys, n)
    rows = [graph.patches(order)[leaders[orders == order]] for order in np.unique(orders)]
    return from_cells(graph, oversampling, patch_of, sp.vstack(rows, format="csr"))


def from_cells(
    graph: CoarseGraph, oversampling: np.ndarray, patch_of: np.ndarray, cells: sp.csr_array
) -> Patches:
    """Return the patches whose blocks are the single cells that an (m, n) matrix marks."""
    # NumPy sorts by the last key first, and the first axis is to come first.
    by_position = np.lexsort(graph.box.T[::-1])
    cells = cells[:, by_position].sorted_indices()
    block_of = np.arange(len(by_position))
    return Patches(oversampling, block_of, patch_of, cells.indptr, by_position[cells.indices])


def raise_oversampling(graph: CoarseGraph, levels: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Add a layer to the patches of the marked cells, and of all that then share a core."""
    raised = levels.copy()
    for level in np.unique(levels[marked]):
        leader = _leaders(graph, level + 1)
        along = np.isin(leader, leader[marked & (levels == level)])
        raised[along] = np.maximum(raised[along], level + 1)
    return raised


def _leaders(graph: CoarseGraph, order: int) -> np.ndarray:
    """Return for each cell its *leader*: the cell with the largest patch that contains its own."""
    patches = graph.patches(order)
    return largest_superset(patches.indptr.astype(np.int64), patches.indices.astype(np.int64))


def _marks(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """Return the boolean matrix that is true in the given places."""
    return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)
