"""Blocks of vectors that live on few coarse cells, or on many, stored cell by cell."""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.compilation import jit
from slod_fenicsx.fine.region import Region
from slod_fenicsx.support.arrays import groups_of, ranges, starts
from slod_fenicsx.support.parallel import swap


class Pieces(NamedTuple):
    """k vectors. A piece is one vector's part on one coarse cell.

    Attributes:
        where: (num_cells, k) offset of each piece in `values`; −1 where it is zero.
        sizes: (num_cells,) length of the pieces on each cell.
        values: The entries.
    """

    where: np.ndarray
    sizes: np.ndarray
    values: np.ndarray

    @staticmethod
    def zeros(present: np.ndarray, sizes: np.ndarray) -> "Pieces":
        """Make room for the pieces marked in a (num_cells, k) array."""
        offsets = starts(sizes[np.nonzero(present)[0]])
        where = np.full(present.shape, -1)
        where[present] = offsets[:-1]
        return Pieces(where, sizes, np.zeros(offsets[-1], dtype=complex))

    def add(self, cells: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Add consecutive values to distinct pieces that exist."""
        self.values[ranges(self.where[cells, columns], self.sizes[cells])] += values

    def take(self, cells: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the values of some pieces, one after the other."""
        return self.values[ranges(self.where[cells, columns], self.sizes[cells])]


def sum_at_owners(region: Region, terms: list[Pieces]) -> Pieces:
    """Sum the terms of all ranks on the owners of their cells. Collective."""
    if region.comm.size == 1 and len(terms) == 1:
        return terms[0]
    parcels: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(region.comm.size)]
    for term in terms:
        cells, columns = np.nonzero(term.where >= 0)
        for i in groups_of(region.owner[cells]):
            values = term.take(cells[i], columns[i])
            parcels[region.owner[cells[i[0]]]].append((cells[i], columns[i], values))
    arrived = [part for parcel in swap(region.comm, parcels) for part in parcel]
    present = np.zeros(terms[0].where.shape, dtype=bool)
    for cells, columns, _ in arrived:
        present[cells, columns] = True
    total = Pieces.zeros(present, terms[0].sizes)
    for part in arrived:
        total.add(*part)
    return total


@jit
def columns_on(pieces: Pieces, cell: int) -> np.ndarray:
    """Return the vectors that have a piece on a cell."""
    columns, count = np.empty(pieces.where.shape[1], np.int64), 0
    for column in range(len(columns)):
        if pieces.where[cell, column] >= 0:
            columns[count] = column
            count += 1
    return columns[:count]


@jit
def read_cell(pieces: Pieces, cell: int, columns: np.ndarray) -> np.ndarray:
    """Return a cell's pieces as the columns of a matrix, with zeros for those that are absent."""
    matrix = np.zeros((pieces.sizes[cell], len(columns)), np.complex128)
    for j, column in enumerate(columns):
        offset = pieces.where[cell, column]
        if offset >= 0:
            for i in range(len(matrix)):
                matrix[i, j] = pieces.values[offset + i]
    return matrix
