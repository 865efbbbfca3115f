"""Dense nested dissection of a matrix that is a sum of the matrices of some blocks."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from slod_fenicsx.support._dense import CONDITION, invert_in_place
from slod_fenicsx.support._loops import add_submatrix
from slod_fenicsx.support.arrays import rounded, times


def is_single(array: np.ndarray) -> bool:
    """Tell whether a real or complex array is in single precision."""
    return array.dtype.char in "fF"


class Inverse:
    """The inverse of a dense matrix: as a matrix, or as LU factors if that would lose digits."""

    def __init__(self, matrix: np.ndarray) -> None:
        """Invert the matrix, or raise `numpy.linalg.LinAlgError` if it is singular."""
        self._inverse = matrix.copy()
        if not invert_in_place(self._inverse):
            raise np.linalg.LinAlgError("singular matrix")
        condition = np.abs(matrix.diagonal() * self._inverse.diagonal()).max(initial=0)
        self._factors = None
        if condition > CONDITION:
            self._factors = scipy.linalg.lu_factor(matrix, check_finite=False)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Multiply some columns, and keep their precision."""
        single = is_single(columns)
        if self._factors is None:
            return times(rounded(self._inverse, single), columns)
        solved = scipy.linalg.lu_solve(self._factors, columns, check_finite=False)
        return rounded(np.ascontiguousarray(solved), single)

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Return some columns of the inverse."""
        if self._factors is None:
            return self._inverse.take(which, axis=1)
        return self.times(np.eye(len(self._inverse))[:, which])


class Term(NamedTuple):
    """A dense term of the matrix, with the unknown in each of its rows, or −1 for none."""

    unknowns: np.ndarray
    matrix: np.ndarray


class _Front(NamedTuple):
    """An eliminated front [[P, Q], [R, S]].

    Attributes:
        pivots: The unknowns of P, which are eliminated here.
        border: Those of S, which are left.
        inverse: P⁻¹.
        upper: P⁻¹Q.
        lower: R.
    """

    pivots: np.ndarray
    border: np.ndarray
    inverse: Inverse
    upper: np.ndarray
    lower: np.ndarray


class Dissection:
    """The factors of a sum of terms, from a recursive bisection of their blocks."""

    def __init__(self, terms: list[Term], positions: np.ndarray, max_dense: int) -> None:
        """Eliminate all unknowns.

        Args:
            terms: The term of each block.
            positions: (blocks, gdim) where the blocks lie.
            max_dense: A set of blocks with more unknowns than this is halved.
        """
        self._max_dense = max_dense
        # For each unknown, this is the number of blocks that hold it.
        self._holders = _count_holders(terms, 0)
        # Each front comes after its children.
        self._fronts: list[_Front] = []
        self._dissect(terms, positions)

    def solve_in_place(self, u: np.ndarray) -> None:
        """Overwrite loads with their responses, in the precision that they have."""
        single = is_single(u)
        for pivots, border, inverse, _, lower in self._fronts:
            # Most columns are loaded in other parts of the patch.
            loads = u[pivots]
            columns = np.flatnonzero(loads.any(axis=0)).astype(np.int32)
            solved = inverse.times(loads.take(columns, axis=1))
            u[pivots] = 0
            add_submatrix(u, pivots, columns, solved)
            add_submatrix(u, border, columns, times(rounded(lower, single), -solved))
        # The last front has no border, so its values are final.
        for front in reversed(self._fronts[:-1]):
            u[front.pivots] -= times(rounded(front.upper, single), u[front.border])

    def _dissect(self, terms: list[Term], positions: np.ndarray) -> Term:
        """Eliminate the unknowns that no other blocks hold, and return the Schur complement."""
        count = _count_holders(terms, len(self._holders))
        if len(terms) > 2 and np.count_nonzero(count) > self._max_dense:
            terms = [
                self._dissect([terms[i] for i in half], positions[half])
                for half in _halves(positions)
            ]
            remains = np.zeros(len(count), dtype=bool)
            for term in terms:
                remains[term.unknowns] = True
            count[~remains] = 0
        pivots = np.flatnonzero(count == self._holders).astype(np.int32)
        border = np.flatnonzero((count > 0) & (count < self._holders)).astype(np.int32)
        return self._eliminate(terms, pivots, border)

    def _eliminate(self, terms: list[Term], pivots: np.ndarray, border: np.ndarray) -> Term:
        """Sum some terms into a front, eliminate its pivots, and return what is left."""
        p = len(pivots)
        size = p + len(border)
        # One spare entry at the end maps −1 to −1.
        place = np.full(len(self._holders) + 1, -1, dtype=np.int32)
        place[pivots] = np.arange(p)
        place[border] = np.arange(p, size)
        front = np.zeros((size, size), np.result_type(*{term.matrix.dtype for term in terms}))
        for unknowns, matrix in terms:
            add_submatrix(front, place[unknowns], place[unknowns], matrix)
        inverse = Inverse(front[:p, :p])
        lower = front[p:, :p].copy()
        upper = inverse.times(front[:p, p:])
        self._fronts.append(_Front(pivots, border, inverse, upper, lower))
        front[p:, p:] -= lower @ upper
        return Term(border, front[p:, p:])


def _count_holders(terms: list[Term], min_unknowns: int) -> np.ndarray:
    """Return how many of the terms hold each unknown."""
    unknowns = np.concatenate([term.unknowns for term in terms])
    # The shift puts the rows without an unknown into the first bin, which is dropped.
    return np.bincount(unknowns + 1, minlength=min_unknowns + 1)[1:]


def _halves(positions: np.ndarray) -> list[np.ndarray]:
    """Split some blocks at the middle of their longest extent."""
    along = positions[:, np.ptp(positions, axis=0).argmax()]
    below = int(np.count_nonzero(along < (along.min() + along.max()) / 2))
    if below == 0:
        # All blocks have the same position.
        below = len(positions) // 2
    return np.split(np.argsort(along, kind="stable"), [below])
