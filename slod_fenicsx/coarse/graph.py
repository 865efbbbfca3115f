"""How the coarse cells lie: neighbours, patches, and the batch of each rank."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment


@dataclass(frozen=True, eq=False)
class CoarseGraph:
    """All n coarse cells. Every rank holds this in full.

    Attributes:
        contacts: (n, n) the number of vertices that two cells share; positive on the diagonal.
        box: (n, gdim) index of the box in which each cell lies.
        H: (gdim,) the size of a box; of the smallest, if they are graded.
        widths: (n,) the longest side of the box of each cell.
        by_box: Whether patches are windows of boxes, or layers of touching cells.
        sizes: (n,) number of fine cells.
        volumes: (n,) volumes.
        centres: (n, gdim) centres of mass.
        lower: (n, gdim) lowest corners.
        upper: (n, gdim) highest corners.
    """

    contacts: sp.csr_array
    box: np.ndarray
    H: np.ndarray
    widths: np.ndarray
    by_box: bool
    sizes: np.ndarray
    volumes: np.ndarray
    centres: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _patches: list[sp.csr_array] = field(default_factory=list, repr=False)

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return int(self.box.shape[1])

    @cached_property
    def touching(self) -> sp.csr_array:
        """(n, n), true where two cells share a vertex, and on the diagonal."""
        return sp.csr_array(self.contacts, dtype=bool)

    @cached_property
    def faces(self) -> sp.coo_array:
        """(n, n) the `contacts` of the pairs that have a face in common."""
        pairs = self.contacts.tocoo()
        axes = np.count_nonzero(self.box[pairs.row] != self.box[pairs.col], axis=1)
        kept = (pairs.row != pairs.col) & (axes <= 1)
        return sp.coo_array((pairs.data[kept], (pairs.row[kept], pairs.col[kept])), pairs.shape)

    def patches(self, order: int) -> sp.csr_array:
        """Return the (n, n) matrix whose row T marks the patch N^order(T)."""
        while len(self._patches) < order:
            next_order = len(self._patches) + 1
            grown = self._next_patches(next_order)
            exceeds_mesh = next_order > max(self.box.max(), 1)
            if exceeds_mesh and grown.nnz == self._patches[-1].nnz:
                break  # The patches have stopped growing.
            grown.sort_indices()
            self._patches.append(grown)
        return self._patches[min(order, len(self._patches)) - 1]

    def _next_patches(self, order: int) -> sp.csr_array:
        """Return the patches of one order, when those of all lower orders are known."""
        if order > 1:
            grown = self._patches[-1] @ self._patches[0]
        elif self.by_box:
            # Ragged boxes that meet at a corner need not share a vertex.
            grown = self.touching @ self.touching
        else:
            grown = self.touching.copy()
        if self.by_box:
            return self._within(grown, order) + self.touching
        return grown

    def _within(self, reached: sp.csr_array, boxes: int) -> sp.csr_array:
        """Keep the pairs of cells that are at most so many boxes apart along every axis."""
        counts = np.diff(reached.indptr)
        for index in self.box.T.astype(np.int32):
            reached.data &= np.abs(index[reached.indices] - np.repeat(index, counts)) <= boxes
        reached.eliminate_zeros()
        return reached

    def place(self, cell: int) -> str:
        """Name a cell for a message."""
        return f"coarse cell {cell} at ({', '.join(f'{x:.4g}' for x in self.centres[cell])})"


def partition(points: np.ndarray, work: np.ndarray, num_ranks: int) -> np.ndarray:
    """Give each of (n, gdim) points to a rank, by bisection into compact batches of equal work."""
    owner = np.zeros(len(points), dtype=np.int32)

    def bisect(batch: np.ndarray, first_rank: int, count: int) -> None:
        """Share some points among `count` consecutive ranks."""
        if count == 1 or len(batch) == 0:
            owner[batch] = first_rank
            return
        x = points[batch]
        longest_axis = np.ptp(x, axis=0).argmax()
        batch = batch[np.argsort(x[:, longest_axis], kind="stable")]
        num_left = count // 2
        cumulative = np.cumsum(work[batch])
        work_left = cumulative[-1] * num_left / count
        # A point goes to the left if at least half of its work fits there.
        split = np.searchsorted(cumulative - work[batch] / 2, work_left)
        bisect(np.sort(batch[:split]), first_rank, num_left)
        bisect(np.sort(batch[split:]), first_rank + num_left, count - num_left)

    bisect(np.arange(len(owner)), 0, num_ranks)
    return owner


def match_ranks(held: np.ndarray) -> np.ndarray:
    """Return a rank for each batch, given how much of batch b rank r holds in `held[b, r]`."""
    _, rank_of_batch = linear_sum_assignment(held, maximize=True)
    return rank_of_batch
