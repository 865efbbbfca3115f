"""Groups: coarse cells that take their basis functions from one common patch.

Near the boundary a patch lies inside that of a neighbour, and the two would pick almost the same
source. So a cell joins the group of the largest patch that contains its own, and a group of k
cells takes k sources from that patch.
"""

from dataclasses import dataclass

import numpy as np

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.compilation import jit
from slod_fenicsx.support.arrays import ranges, starts


@dataclass(frozen=True)
class Groups:
    """The m groups of n coarse cells. Every rank holds this in full.

    Attributes:
        oversampling: (n,) order ℓ of the patch of each cell.
        of_cell: (n,) group of each cell.
        leader: (m,) cell whose patch the group uses.
        order: (m,) order of that patch.
        size: (m,) number of cells in the group.
        start: (m + 1,) where each patch starts in `cells`.
        cells: The cells of all patches, each patch sorted by box.
    """

    oversampling: np.ndarray
    of_cell: np.ndarray
    leader: np.ndarray
    order: np.ndarray
    size: np.ndarray
    start: np.ndarray
    cells: np.ndarray

    def patch(self, group: int) -> np.ndarray:
        """Return the cells of one group's patch."""
        return self.cells[self.start[group] : self.start[group + 1]]

    def patches(self, groups: np.ndarray) -> np.ndarray:
        """Return the cells of the patches of several groups, one patch after the other."""
        return self.cells[ranges(self.start[groups], self.start[groups + 1] - self.start[groups])]


def form_groups(graph: CoarseGraph, oversampling: np.ndarray, join: bool = True) -> Groups:
    """Group the cells, given the order of each cell's patch. Without `join` each stays alone."""
    n = len(oversampling)
    leader = np.arange(n)
    for level in np.unique(oversampling) if join else ():
        leader = np.where(oversampling == level, leaders(graph, level), leader)
    keys, of_cell, size = np.unique(
        oversampling.astype(np.int64) * n + leader, return_inverse=True, return_counts=True
    )
    order, leader = np.divmod(keys, n)

    by_box = np.lexsort(graph.box.T[::-1])
    rows = [graph.patches(level)[leader[order == level]][:, by_box] for level in np.unique(order)]
    cells = np.concatenate([by_box[block.sorted_indices().indices] for block in rows])
    start = starts(np.concatenate([np.diff(block.indptr) for block in rows]))
    return Groups(oversampling, of_cell, leader, order, size, start, cells)


def leaders(graph: CoarseGraph, order: int) -> np.ndarray:
    """Return for each cell the cell with the largest patch that contains its own."""
    patches = graph.patches(order)
    return _largest_superset(patches.indptr.astype(np.int64), patches.indices.astype(np.int64))


def raise_oversampling(graph: CoarseGraph, levels: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Add a layer to the patches of the marked cells, and of all that then share a group."""
    raised = levels.copy()
    for level in np.unique(levels[marked]):
        leader = leaders(graph, level + 1)
        along = np.isin(leader, leader[marked & (levels == level)])
        raised[along] = np.maximum(raised[along], level + 1)
    return raised


@jit
def _largest_superset(start: np.ndarray, cells: np.ndarray) -> np.ndarray:
    best = np.arange(len(start) - 1)
    for cell in range(len(best)):
        for other in cells[start[cell] : start[cell + 1]]:
            gain = start[other + 1] - start[other] - (start[best[cell] + 1] - start[best[cell]])
            if gain < 0 or (gain == 0 and other >= best[cell]):
                continue
            found = start[cell]
            for j in range(start[other], start[other + 1]):
                if found < start[cell + 1] and cells[j] == cells[found]:
                    found += 1
            if found == start[cell + 1]:
                best[cell] = other
    for cell in range(len(best)):
        while best[best[cell]] != best[cell]:
            best[cell] = best[best[cell]]
    return best
