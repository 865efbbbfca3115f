"""Dense nested dissection of a matrix that is a sum of the matrices of some blocks."""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.local.inverses import Inverse, inverse_of
from slod_fenicsx.support._dense import subtract_symmetric_product
from slod_fenicsx.support._loops import add_submatrix
from slod_fenicsx.support.arrays import is_single, rounded, times

#: An axis may be halved in place of the longest if it has at least this share of its length.
_AS_LONG = 0.9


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
    """The factors of a sum of terms of one precision, from halving the set of their blocks."""

    def __init__(
        self, terms: list[Term], positions: np.ndarray, max_dense: int, symmetric: bool
    ) -> None:
        """Eliminate all unknowns.

        Args:
            terms: The term of each block.
            positions: (blocks, gdim) where the blocks lie.
            max_dense: A set of blocks with more unknowns than this is halved.
            symmetric: Whether all terms are symmetric.
        """
        self._max_dense = max_dense
        self._symmetric = symmetric
        # For each unknown, this is the number of blocks that hold it.
        self._holders = _count_holders(terms, 0)
        # Each front comes after its children.
        self._fronts: list[_Front] = []
        self._dissect(terms, positions)

    def solve_in_place(self, u: np.ndarray) -> None:
        """Overwrite loads with their responses, in the precision that they have."""
        single = is_single(u)
        for pivots, border, inverse, _, lower in self._fronts[:-1]:
            # Most columns are loaded in other parts of the patch.
            loads = u[pivots]
            columns = np.flatnonzero(loads.any(axis=0)).astype(np.int32)
            solved = inverse.times(loads.take(columns, axis=1))
            u[pivots] = 0
            add_submatrix(u, pivots, columns, solved)
            add_submatrix(u, border, columns, times(rounded(lower, single), -solved))
        # The last front has no border, so its values are final.
        last = self._fronts[-1]
        u[last.pivots] = last.inverse.times(u[last.pivots])
        for front in reversed(self._fronts[:-1]):
            u[front.pivots] -= times(rounded(front.upper, single), u[front.border])

    def _dissect(self, terms: list[Term], positions: np.ndarray) -> Term:
        """Eliminate the unknowns that no other blocks hold, and return the Schur complement."""
        count = _count_holders(terms, len(self._holders))
        if len(terms) > 2 and np.count_nonzero(count) > self._max_dense:
            is_real = np.array([term.matrix.dtype.kind == "f" for term in terms])
            terms = [
                self._dissect([terms[i] for i in half], positions[half])
                for half in _halves(positions, is_real)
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
        inverse = inverse_of(front[:p, :p])
        lower = front[p:, :p].copy()
        upper = inverse.times(front[:p, p:])
        self._fronts.append(_Front(pivots, border, inverse, upper, lower))
        if self._symmetric:
            subtract_symmetric_product(front[p:, p:], front[:p, p:], upper)
        else:
            front[p:, p:] -= lower @ upper
        return Term(border, front[p:, p:])


def _count_holders(terms: list[Term], min_unknowns: int) -> np.ndarray:
    """Return how many of the terms hold each unknown."""
    unknowns = np.concatenate([term.unknowns for term in terms])
    # The shift puts the rows without an unknown into the first bin, which is dropped.
    return np.bincount(unknowns + 1, minlength=min_unknowns + 1)[1:]


def _halves(positions: np.ndarray, is_real: np.ndarray) -> list[np.ndarray]:
    """Split some blocks at the middle of a long axis, with as many real ones together as may be."""
    extents = np.ptp(positions, axis=0)
    choices = []
    for along in positions.T[extents >= _AS_LONG * extents.max()]:
        # If all blocks have the same position, any halves will do.
        below = np.count_nonzero(along < (along.min() + along.max()) / 2) or len(along) // 2
        choices.append(np.split(np.argsort(along, kind="stable"), [below]))
    return max(choices, key=lambda halves: max(is_real[half].mean() for half in halves))
