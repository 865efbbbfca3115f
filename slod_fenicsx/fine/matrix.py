"""The sparse matrix of one block, with its sources, in a numbering that its geometry decides.

The sources g count as further unknowns, in the matrix [[A, −B], [−Bᵀ, 0]]. Column j of B is the
load of an indicator function, scaled to a dual norm of about one. The unknowns are ordered as the
*interior* ones, then those on the *skeleton*, which other blocks share, then the sources.

Blocks that are translates of each other get equal matrices, and are stored and eliminated once.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from slod_fenicsx.fine._dissection import compress, find_borders, order_interior
from slod_fenicsx.fine._entries import agree, finish, gather
from slod_fenicsx.support._loops import csr_product
from slod_fenicsx.support.arrays import digest

_serial_numbers = itertools.count()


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

    def gather(self, matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Sum the element matrices `matrices[rows]` into CSR values."""
        values = np.zeros((len(self.indices), 2))
        gather(self.positions, _pairs(matrices), rows, values)
        return values.view(complex).ravel()

    def rows_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the (m, p, k) values of columns in each element's rows; zero in fixed ones."""
        return np.vstack([columns, np.zeros(columns.shape[1])])[self.element_rows]

    def times(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Multiply the matrix with these CSR values into contiguous complex columns."""
        parts = values.view(float).reshape(len(values), values.itemsize // 8)
        return csr_product(self.indptr, self.indices, parts, columns)


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The matrix of one *kind* of block, less its entries, which are not kept for long.

    Attributes:
        kind: A number that no other kind has, on any rank.
        mark: Equal for matrices that may be equal.
        structure: Its pattern.
        sizes: (num_dofs,) half the absolute sum of each row of A: about its diagonal, but never
            zero by cancellation.
        scale: (sources,) the value of each source's indicator function.
        width: The number of unknowns along the side of a source, about H/h.
        symmetric: Whether it equals its transpose.
    """

    kind: int
    mark: int
    structure: Structure
    sizes: np.ndarray
    scale: np.ndarray
    width: float
    symmetric: bool


class Register:
    """Hands out one object for all equal structures, and one for all equal matrices.

    Attributes:
        values: The entries of each kind of matrix; real if the medium is lossless.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rounding: float,
        known: Iterable[BlockMatrix],
        values: Mapping[int, np.ndarray],
    ) -> None:
        """Count entries as equal if they differ by `rounding` times the size of their row."""
        self._comm, self._rounding, self.values = comm, rounding, dict(values)
        self._structures: dict[bytes, Structure] = {}
        self._alike: dict[tuple[bytes, int], list[BlockMatrix]] = {}
        for matrix in dict.fromkeys(known):
            self._structures[matrix.structure.key] = matrix.structure
            if matrix.kind in values:
                self._alike.setdefault((matrix.structure.key, matrix.mark), []).append(matrix)

    def structure(
        self,
        unknowns: np.ndarray,
        shared: np.ndarray,
        sources: np.ndarray,
        depth: np.ndarray,
        shape: tuple[int, int],
    ) -> Structure:
        """Return the structure of a block.

        Args:
            unknowns: (m, p) those of each element, or (m, 2p) those of its rows and its columns;
                numbered by appearance, and −1 if fixed.
            shared: Marks the unknowns on the skeleton.
            sources: As in `Structure`; −1 for none.
            depth: As in `Arrival`.
            shape: p, and the number of components of the field.
        """
        key = digest(unknowns, shared, sources)
        if key not in self._structures:
            self._structures[key] = _analyse(key, unknowns, shared, sources, depth, shape)
        return self._structures[key]

    def matrix(
        self,
        structure: Structure,
        matrices: np.ndarray,
        loads: np.ndarray,
        rows: np.ndarray,
        width: float,
    ) -> BlockMatrix:
        """Return the matrix for some rows of (·, p, p) matrices and (·, p, components) loads."""
        values, tol = structure.gather(matrices, rows), self._rounding
        gather(structure.load_positions, _pairs(loads), rows, _pairs(values))
        sizes, scale, lossy, symmetric, mark = finish(structure, _pairs(values), width)
        values = values if lossy else values.real.copy()
        # The mark only finds candidates. The entries decide.
        mark = round(mark / (1e4 * tol) + 0.123)
        alike = self._alike.setdefault((structure.key, mark), [])
        for other in alike[:-9:-1]:
            entries = values.view(float), self.values[other.kind].view(float)
            if (
                agree(structure, sizes, *entries, tol)
                and abs(scale / other.scale - 1).max() < 10 * tol
            ):
                return other
        kind = next(_serial_numbers) * self._comm.size + self._comm.rank
        alike.append(BlockMatrix(kind, mark, structure, sizes, scale, width, symmetric))
        self.values[kind] = values
        return alike[-1]


def _pairs(array: np.ndarray) -> np.ndarray:
    """View each row of a complex array as twice as many real numbers."""
    return array.view(float).reshape(len(array), 2 * math.prod(array.shape[1:]))


def _analyse(
    key: bytes,
    unknowns: np.ndarray,
    shared: np.ndarray,
    sources: np.ndarray,
    depth: np.ndarray,
    shape: tuple[int, int],
) -> Structure:
    (p, components), n, m = shape, len(shared), len(unknowns)
    interior, pivots, children = order_interior(unknowns, depth, ~shared)
    order = np.append(interior, np.flatnonzero(shared))
    place = np.full(n + 1, -1, dtype=np.int32)
    place[order] = np.arange(n)
    unknowns = place[unknowns]
    source = n + components * sources[:, :, None] + np.arange(components, dtype=np.int32)
    source[sources < 0] = -1

    rows, columns = np.empty((2, m * p * (p + 2 * components)), dtype=np.int32)
    a, b = m * p * p, m * p * (p + components)
    rows[:a].reshape(m, p, p)[:] = unknowns[:, :p, None]
    columns[:a].reshape(m, p, p)[:] = unknowns[:, None, -p:]
    rows[a:b].reshape(m, p, -1)[:] = source
    columns[a:b].reshape(m, p, -1)[:] = unknowns[:, :p, None]
    rows[b:], columns[b:] = columns[a:b], rows[a:b]
    size = n + components * (sources.max() + 1)
    indptr, indices, positions, mirror = compress(rows, columns, size)
    pattern = indptr, indices, mirror, positions[:a].copy(), positions[a:b].copy()
    fronts = pivots, children, *find_borders(indptr, indices, pivots, children)
    return Structure(key, len(interior), n, order, unknowns[:, :p], sources, *pattern, *fronts)
