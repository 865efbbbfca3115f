"""The symbolic analysis of a block: the order of its unknowns, its pattern, and its fronts.

The matrix is [[A, −B], [−Bᵀ, 0]], as `matrix` describes. Nothing here depends on its entries.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slod_fenicsx.slod.fine._dissection import compress, find_borders, order_interior
from slod_fenicsx.slod.fine._entries import gather
from slod_fenicsx.slod.fine.split import Split, split
from slod_fenicsx.support._loops import csr_product
from slod_fenicsx.support.arrays import attribute_bytes, real_parts


@dataclass(frozen=True, eq=False)
class Structure:
    """Where a block of m elements has entries, and the fronts that eliminate its interior.

    Attributes:
        key: Equal for equal structures.
        num_interior: The number of interior unknowns.
        num_dofs: That of all unknowns but the sources.
        order: (num_dofs,) the number that each unknown was given with.
        element_rows: (m, p) the unknowns in the rows of each element; −1 for fixed ones.
        sources: (m, 1 or p) the indicator function that each element, or each of its rows, is in.
        indptr: The row starts of the CSR pattern.
        indices: Its columns.
        mirror: For each entry, the position of the transposed one.
        positions: (m p p,) where the entries of the element matrices go; −1 for fixed ones.
        load_positions: (m p components,) where their loads go, in the rows of the sources.
        pivots: Where the pivots of each front start, and end.
        children: The number of children of each front. They come before it.
        border_start: Where each front starts in `border`.
        border: The later unknowns that each front couples to.
    """

    key: bytes
    num_interior: int
    num_dofs: int
    order: np.ndarray
    element_rows: np.ndarray
    sources: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    mirror: np.ndarray
    positions: np.ndarray
    load_positions: np.ndarray
    pivots: np.ndarray
    children: np.ndarray
    border_start: np.ndarray
    border: np.ndarray

    @property
    def size(self) -> int:
        """The number of unknowns and sources."""
        return len(self.indptr) - 1

    @property
    def nbytes(self) -> int:
        """The memory of its arrays, without the `split`."""
        return attribute_bytes(self)

    @cached_property
    def split(self) -> Split:
        """The interior on its own, and what couples it to the rest."""
        return split(self.indptr, self.indices, self.mirror, self.pivots, self.children)

    def gather(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Sum the element matrices `matrices[rows]` into CSR values."""
        values = np.zeros((len(self.indices), 2))
        gather(self.positions, as_real_pairs(matrices), rows, values)
        return values.view(complex).ravel()

    def times(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Multiply the matrix with these CSR values into contiguous complex columns."""
        return csr_product(self.indptr, self.indices, real_parts(values), columns)


def as_real_pairs(array: np.ndarray) -> np.ndarray:
    """View each row of a complex array as twice as many real numbers."""
    return array.view(float).reshape(len(array), 2 * math.prod(array.shape[1:]))


def analyse(
    key: bytes,
    unknowns: np.ndarray,
    shared: np.ndarray,
    sources: np.ndarray,
    depth: np.ndarray,
    shape: tuple[int, int],
) -> Structure:
    """Order the unknowns by nested dissection. `Register.structure` describes the arguments."""
    p, components = shape
    num_dofs = len(shared)
    interior, pivots, children = order_interior(unknowns, depth, ~shared)
    order = np.append(interior, np.flatnonzero(shared))

    # The extra last entry maps the −1 of a fixed unknown to itself.
    new_number = np.full(num_dofs + 1, -1, dtype=np.int32)
    new_number[order] = np.arange(num_dofs)
    unknowns = new_number[unknowns]
    element_rows = unknowns[:, :p]
    element_columns = unknowns[:, -p:]

    # Each indicator function gives one source for each component.
    source_rows = (
        num_dofs + components * sources[:, :, None] + np.arange(components, dtype=np.int32)
    )
    source_rows[sources < 0] = -1
    size = num_dofs + components * (sources.max() + 1)

    rows, columns, in_A, in_B_transposed = _list_entries(element_rows, element_columns, source_rows)
    indptr, indices, positions, mirror = compress(rows, columns, size)
    border_start, border = find_borders(indptr, indices, pivots, children)
    return Structure(
        key=key,
        num_interior=len(interior),
        num_dofs=num_dofs,
        order=order,
        element_rows=element_rows,
        sources=sources,
        indptr=indptr,
        indices=indices,
        mirror=mirror,
        positions=positions[in_A].copy(),
        load_positions=positions[in_B_transposed].copy(),
        pivots=pivots,
        children=children,
        border_start=border_start,
        border=border,
    )


def _list_entries(
    element_rows: np.ndarray, element_columns: np.ndarray, source_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, slice, slice]:
    """List what all elements add to A, then to Bᵀ, and then to B.

    Returns:
        The rows and the columns of the entries, and the ranges of A and of Bᵀ among them.
    """
    m, p = element_rows.shape
    components = source_rows.shape[2]
    in_A = slice(0, m * p * p)
    in_B_transposed = slice(in_A.stop, in_A.stop + m * p * components)
    in_B = slice(in_B_transposed.stop, in_B_transposed.stop + m * p * components)

    rows, columns = np.empty((2, in_B.stop), dtype=np.int32)
    rows[in_A].reshape(m, p, p)[:] = element_rows[:, :, None]
    columns[in_A].reshape(m, p, p)[:] = element_columns[:, None, :]
    rows[in_B_transposed].reshape(m, p, components)[:] = source_rows
    columns[in_B_transposed].reshape(m, p, components)[:] = element_rows[:, :, None]
    rows[in_B] = columns[in_B_transposed]
    columns[in_B] = rows[in_B_transposed]
    return rows, columns, in_A, in_B_transposed
