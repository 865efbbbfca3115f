"""The pattern of a block, split into that of its interior and those that couple it to the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slod_fenicsx.slod.fine._dissection import find_borders


class Pattern(NamedTuple):
    """The CSR pattern of a part of a block's matrix, and where its entries lie in the whole."""

    indptr: np.ndarray
    indices: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True, eq=False)
class Split:
    """The interior of a block on its own. The attributes that `Structure` has too mean the same.

    Attributes:
        entries: Where the entries among the interior unknowns lie in the whole matrix.
        to_interior: The interior rows, in the columns of the coordinates, counted from zero.
        to_coordinates: The rows of the coordinates, in all columns.
    """

    indptr: np.ndarray
    indices: np.ndarray
    mirror: np.ndarray
    pivots: np.ndarray
    children: np.ndarray
    border_start: np.ndarray
    border: np.ndarray
    entries: np.ndarray
    to_interior: Pattern
    to_coordinates: Pattern


def split(
    indptr: np.ndarray,
    indices: np.ndarray,
    mirror: np.ndarray,
    pivots: np.ndarray,
    children: np.ndarray,
) -> Split:
    """Split the pattern of a `Structure`, whose fronts eliminate its interior."""
    n = pivots[-1]

    def in_interior_rows(marks: np.ndarray, first_column: int) -> Pattern:
        entries = np.flatnonzero(marks).astype(np.int32)
        start = np.searchsorted(entries, indptr[: n + 1]).astype(np.int32)
        return Pattern(start, indices[entries] - first_column, entries)

    is_interior = indices[: indptr[n]] < n
    interior = in_interior_rows(is_interior, 0)
    position = np.cumsum(is_interior, dtype=np.int32) - 1
    border_start, border = find_borders(interior.indptr, interior.indices, pivots, children)
    later_entries = np.arange(indptr[n], indptr[-1], dtype=np.int32)
    return Split(
        indptr=interior.indptr,
        indices=interior.indices,
        mirror=position[mirror[interior.entries]],
        pivots=pivots,
        children=children,
        border_start=border_start,
        border=border,
        entries=interior.entries,
        to_interior=in_interior_rows(~is_interior, n),
        to_coordinates=Pattern(indptr[n:] - indptr[n], indices[indptr[n] :], later_entries),
    )
