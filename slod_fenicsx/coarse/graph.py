"""How the coarse cells lie: neighbours, patches, and the batch of each rank."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class CoarseGraph:
    """All n coarse cells. Every rank holds this in full.

    Attributes:
        touching: (n, n), true where two cells share a vertex, and on the diagonal.
        box: (n, gdim) index of the box in which each cell lies.
        by_box: Whether patches are windows of boxes, or layers of touching cells.
        sizes: (n,) number of fine cells.
        volumes: (n,) volumes.
        centres: (n, gdim) centres of mass.
        lower: (n, gdim) lowest corners.
        upper: (n, gdim) highest corners.
    """

    touching: sp.csr_array
    box: np.ndarray
    by_box: bool
    sizes: np.ndarray
    volumes: np.ndarray
    centres: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _patches: list[sp.csr_array] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        """Give `box` one layout, so that kernels are compiled for it once."""
        object.__setattr__(self, "box", np.ascontiguousarray(self.box))

    @cached_property
    def regular(self) -> bool:
        """Whether the cells are the boxes of a full tensor grid."""
        shape = self.box.max(axis=0) + 1
        one_per_box = len(np.unique(np.ravel_multi_index(self.box.T, shape))) == len(self.box)
        boxlike = np.allclose((self.upper - self.lower).prod(axis=1), self.volumes, 1e-6, 0)
        neighbours = self.touching.nnz == np.prod(3 * shape - 2)
        return bool(one_per_box and shape.prod() == len(self.box) and boxlike and neighbours)

    def patches(self, order: int) -> sp.csr_array:
        """Return the (n, n) matrix whose row T marks the patch N^order(T)."""
        while len(self._patches) < order:
            level = len(self._patches) + 1
            if level > 1:
                grown = self._patches[-1] @ self._patches[0]
            elif self.by_box:
                # Ragged boxes that meet at a corner need not share a vertex.
                grown = self.touching @ self.touching
            else:
                grown = self.touching.copy()
            if self.by_box:
                grown = self._within(grown, level) + self.touching
            if level > max(self.box.max(), 1) and grown.nnz == self._patches[-1].nnz:
                break  # The patches have stopped growing.
            grown.sort_indices()
            self._patches.append(grown)
        return self._patches[min(order, len(self._patches)) - 1]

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

    def partition(self, num_ranks: int, work: np.ndarray) -> np.ndarray:
        """Give each cell to a rank, by recursive bisection into compact batches of equal work."""
        owner = np.zeros(len(self.box), dtype=np.int32)

        def bisect(cells: np.ndarray, first: int, count: int) -> None:
            if count == 1 or len(cells) == 0:
                owner[cells] = first
                return
            box = self.box[cells]
            cells = cells[np.argsort(box[:, np.ptp(box, axis=0).argmax()], kind="stable")]
            done, left = np.cumsum(work[cells]), count // 2
            cut = np.searchsorted(done - work[cells] / 2, done[-1] * left / count)
            bisect(np.sort(cells[:cut]), first, left)
            bisect(np.sort(cells[cut:]), first + left, count - left)

        bisect(np.arange(len(owner)), 0, num_ranks)
        return owner
