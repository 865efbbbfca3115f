"""The pattern of the coarse matrix of a band, with the fronts that eliminate it.

The matrix is a sum of dense terms, one for each block. So the blocks are halved as the elements of
a block are, and the patches that both halves share are the pivots of a front.

The matrix is held as its *triangles*: a row with the entries on and above its diagonal and, unless
it is symmetric, one with those of its transpose. Nothing here communicates.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.graph import CoarseGraph
from slod_fenicsx.coarse.patches import Patches, positions
from slod_fenicsx.slod.fine._dissection import bisect, find_borders, order_interior
from slod_fenicsx.slod.offline.coarse_matrix import Entries, pattern_of
from slod_fenicsx.support._maps import add_grouped_product
from slod_fenicsx.support.arrays import ranges, starts
from slod_fenicsx.support.sides import Side


def _dissect(graph: CoarseGraph, patches: Patches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `order_interior` does, with a patch for an unknown."""
    order, depth = bisect(np.ascontiguousarray(positions(graph, patches.block_of)))
    of_blocks = sp.csr_array(patches.membership().T)[order]
    counts = np.diff(of_blocks.indptr)
    elements = np.full((len(counts), counts.max()), -1, dtype=np.int32)
    elements[np.arange(counts.max()) < counts[:, None]] = of_blocks.indices
    return order_interior(elements, depth, np.ones(len(patches), dtype=bool), fewest=1)


def in_elimination_order(graph: CoarseGraph, patches: Patches) -> Patches:
    """Return the same patches, numbered front by front."""
    order, _, _ = _dissect(graph, patches)
    sizes = np.diff(patches.start)[order]
    members = patches.members[ranges(patches.start[order], sizes)]
    patch_of = np.argsort(order)[patches.patch_of]
    return replace(patches, patch_of=patch_of, start=starts(sizes), members=members)


class CoarsePattern:
    """Where the triangles have entries. It has whole pairs of patches, also on the diagonal.

    Attributes:
        size: The number of functions.
        diagonal: The places of the diagonal entries.
        indptr: As in `Structure`, and so are `indices`, `pivots`, `children`, `border_start` and
            `border`.
    """

    def __init__(self, graph: CoarseGraph, patches: Patches, first: np.ndarray) -> None:
        """Take patches `in_elimination_order`, and the `Basis.first`."""
        self._first = first
        self.size = int(first[-1])
        marks = sp.csr_array(patches.membership().T, dtype=bool)
        indptr, self.indices = pattern_of(marks, first, upper=True)
        if 2 * indptr[-1] > np.iinfo(np.int32).max:
            raise MemoryError("The coarse matrix has too many entries for a band. Use a larger H.")
        self.indptr = indptr.astype(np.int32)
        in_patch = np.arange(self.size) - first[:-1].repeat(np.diff(first))
        self.diagonal = indptr[:-1] + in_patch
        self._below = ranges(indptr[:-1], in_patch)
        _, pivots, self.children = _dissect(graph, patches)
        self.pivots = first[pivots].astype(np.int32)
        self.border_start, self.border = find_borders(
            self.indptr, self.indices, self.pivots, self.children
        )

    @property
    def num_entries(self) -> int:
        """The length of a triangle."""
        return len(self.indices)

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each entry of the first triangle, the place of the transposed one in both."""
        return np.arange(self.num_entries, 2 * self.num_entries, dtype=np.int32)

    def new_entries(self, symmetric: bool) -> Entries:
        """Return an empty sum of parts."""
        return Entries(self._first, self.indptr, self.indices, True, with_transpose=not symmetric)

    def triangles(self, entries: Entries) -> np.ndarray:
        """Return those of such a sum."""
        entries.values[:, self._below] = 0
        return entries.values

    def matrix(self, triangles: np.ndarray, upper: bool) -> sp.csr_array:
        """Return the matrix, or only its `upper` triangle, which then shares its entries."""
        shape = self.size, self.size
        above, below = (
            sp.csr_array((values, self.indices, self.indptr), shape)
            for values in (triangles[0], triangles[-1])
        )
        if upper:
            return above
        # Unlike a sum, this keeps the entries that are zero, and so the same pattern at all values.
        parts = sp.triu(above), sp.triu(below, 1).T
        places = np.hstack([part.coords for part in parts])
        return sp.csr_array((np.concatenate([part.data for part in parts]), places), shape)

    def times(self, triangles: np.ndarray, columns: np.ndarray, side: Side) -> np.ndarray:
        """Multiply the matrix, or its transpose, into some columns."""
        columns = np.ascontiguousarray(columns, dtype=complex)
        products = -triangles[0, self.diagonal, None] * columns
        pattern = self._first, self.indptr, self.indices
        above, below = (triangles[0], triangles[-1])[:: 1 if side == Side.FORM else -1]
        add_grouped_product(*pattern, above, columns, products, False)
        add_grouped_product(*pattern, below, columns, products, True)
        return products
