"""Matrices between the shapes of both sides, with an entry for each two that share a block.

Their rows are the shapes of the receivers, and their columns those of the shots. The rows of a
*group* lie on the same blocks, as the functions of one patch do, so its entries form a dense
matrix. Those of all groups stand one after the other in a flat array. Nothing here communicates.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.arrays import groups_of, segments
from slod_fenicsx.support.sides import Side


class _Group(NamedTuple):
    """Some rows, the columns that they meet, and the place of their entries."""

    rows: np.ndarray
    columns: np.ndarray
    entries: slice


class Pairs:
    """The pattern of such matrices.

    Attributes:
        size: The number of its entries.
    """

    def __init__(self, reach: Sequence[sp.csr_array]) -> None:
        """Take for each `Side` the (shapes, blocks) marks of where each shape lives."""
        of_rows = reach[Side.TRANSPOSE].sorted_indices()
        self._shape = of_rows.shape[0], reach[Side.FORM].shape[0]
        labels: dict[bytes, int] = {}
        blocks_of_rows = segments(of_rows.indices, np.diff(of_rows.indptr))
        of_each = [labels.setdefault(blocks.tobytes(), len(labels)) for blocks in blocks_of_rows]
        self._group_of = np.array(of_each)
        members = groups_of(self._group_of)
        met = (of_rows[[rows[0] for rows in members]] @ reach[Side.FORM].T).sorted_indices()
        self._groups = []
        self.size = 0
        for rows, columns in zip(members, segments(met.indices, np.diff(met.indptr)), strict=True):
            end = self.size + len(rows) * len(columns)
            self._groups.append(_Group(rows, columns, slice(self.size, end)))
            self.size = end

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where the entries between the shapes of one block lie, as a matrix."""
        places = np.empty((len(rows), len(columns)), dtype=np.int64)
        for some in groups_of(self._group_of[rows]):
            group = self._groups[self._group_of[rows[some[0]]]]
            starts = group.entries.start + len(group.columns) * group.rows.searchsorted(rows[some])
            places[some] = starts[:, None] + group.columns.searchsorted(columns)
        return places

    def add_products(
        self, matrices: np.ndarray, weights: np.ndarray, pairs: Sequence[Sequence[np.ndarray]]
    ) -> None:
        """Add Σ weights[j, i] Yᵢ Xᵢᵀ to matrix j, for some pairs (Xᵢ, Yᵢ) of columns."""
        for rows, columns, entries in self._groups:
            products = np.empty((len(pairs), len(rows), len(columns)), dtype=complex)
            for product, (X, Y) in zip(products, pairs, strict=True):
                np.matmul(Y.take(rows, axis=0), X.take(columns, axis=0).T, out=product)
            as_real = products.reshape(len(pairs), -1).view(float)
            matrices[:, entries] += (weights @ as_real).view(complex)

    def times(self, matrix: np.ndarray, columns: np.ndarray, side: Side) -> np.ndarray:
        """Multiply a matrix into the coefficients of one side."""
        products = np.zeros((self._shape[side], columns.shape[1]), dtype=complex)
        for group, block in self._dense(matrix):
            if side == Side.FORM:
                products[group.rows] = block @ columns.take(group.columns, axis=0)
            else:
                products[group.columns] += block.T @ columns.take(group.rows, axis=0)
        return products

    def _dense(self, matrix: np.ndarray) -> Iterator[tuple[_Group, np.ndarray]]:
        for group in self._groups:
            yield group, matrix[group.entries].reshape(len(group.rows), len(group.columns))
