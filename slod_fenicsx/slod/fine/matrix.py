"""The sparse matrix of one block, with its sources, in a numbering that its geometry decides.

The sources g count as further unknowns, in the matrix [[A, −B], [−Bᵀ, 0]]. Column j of B is the
load of an indicator function, scaled to a dual norm of about one. The unknowns are ordered as the
*interior* ones, then those on the *skeleton*, which other blocks share, then the sources.

Blocks that are translates of each other get equal matrices, and are stored and eliminated once.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from slod_fenicsx.slod.fine._entries import agree, gather, inspect, scale_sources
from slod_fenicsx.slod.fine.structure import Structure, analyse, as_real_pairs
from slod_fenicsx.support.arrays import digest

#: Marks are rounded to so many times the rounding error, so that equal matrices rarely part.
_MARK_STEP = 1e4
#: An arbitrary shift, which keeps round numbers away from the ties of that rounding.
_MARK_SHIFT = 0.123
#: A matrix is compared with at most so many of the latest with its mark, which bounds the work.
_MAX_CANDIDATES = 8
#: The scales of equal matrices may differ by so many rounding errors, since they are long sums.
_SCALE_SLACK = 10

_serial_numbers = itertools.count()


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
        width: The number of unknowns across a source, about H/h.
        symmetric: Whether it equals its transpose.
        is_lossy: Whether its entries are complex.
    """

    kind: int
    mark: int
    structure: Structure
    sizes: np.ndarray
    scale: np.ndarray
    width: float
    symmetric: bool
    is_lossy: bool


def new_kind(comm: MPI.Comm) -> int:
    """Return a number that no kind has had yet, on any rank. Local."""
    return next(_serial_numbers) * comm.size + comm.rank


class Register:
    """Hands out one object for all equal structures, and one for all equal matrices.

    Attributes:
        values: The entries of each kind of matrix; real if the medium is lossless.
        nbytes: The memory of the entries and the structures that it has added.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rounding: float,
        known: Iterable[BlockMatrix],
        values: Mapping[int, np.ndarray],
    ) -> None:
        """Count entries as equal if they differ by `rounding` times the size of their row."""
        self._comm = comm
        self._rounding = rounding
        self.values = dict(values)
        self.nbytes = 0
        self._structures: dict[bytes, Structure] = {}
        self._by_mark: dict[tuple[bytes, int], list[BlockMatrix]] = {}
        for matrix in dict.fromkeys(known):
            self._structures[matrix.structure.key] = matrix.structure
            if matrix.kind in values:
                self._candidates(matrix.structure, matrix.mark).append(matrix)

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
            self._structures[key] = analyse(key, unknowns, shared, sources, depth, shape)
            self.nbytes += self._structures[key].nbytes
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
        values = structure.gather(matrices, rows)
        gather(structure.load_positions, as_real_pairs(loads), rows, as_real_pairs(values))
        sizes, lossy, symmetric, exact_mark = inspect(structure, as_real_pairs(values))
        scale = scale_sources(structure, as_real_pairs(values), sizes, width)
        if not lossy:
            values = values.real.copy()

        # The mark only finds candidates. The entries decide.
        tol = self._rounding
        mark = round(exact_mark / (_MARK_STEP * tol) + _MARK_SHIFT)
        candidates = self._candidates(structure, mark)
        for other in reversed(candidates[-_MAX_CANDIDATES:]):
            other_values = self.values[other.kind]
            if not agree(structure, sizes, values.view(float), other_values.view(float), tol):
                continue
            if abs(scale / other.scale - 1).max() < _SCALE_SLACK * tol:
                return other

        kind = new_kind(self._comm)
        matrix = BlockMatrix(kind, mark, structure, sizes, scale, width, symmetric, lossy)
        candidates.append(matrix)
        self.values[kind] = values
        self.nbytes += values.nbytes
        return matrix

    def _candidates(self, structure: Structure, mark: int) -> list[BlockMatrix]:
        """Return the list of the matrices with this structure and mark, which may be added to."""
        return self._by_mark.setdefault((structure.key, mark), [])
