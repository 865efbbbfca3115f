"""Dense nested dissection of a matrix that is a sum of the matrices of some blocks."""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.slod.local.front import Front
from slod_fenicsx.support._loops import add_submatrix

#: An axis may be halved in place of the longest if it has at least this share of its length.
_AS_LONG = 0.9


class Term(NamedTuple):
    """A dense term of the matrix, with the unknown in each of its rows, or −1 for none."""

    unknowns: np.ndarray
    matrix: np.ndarray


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
        # Each front comes after its children, and with its unknowns: the pivots, then the border.
        self._fronts: list[tuple[Front, np.ndarray]] = []
        self._dissect(terms, positions, border=np.zeros(0, np.int32))

    def solve_in_place(self, u: np.ndarray) -> None:
        """Overwrite loads with their responses, in the precision that they have."""
        *lower_fronts, (last, last_unknowns) = self._fronts
        for front, unknowns in lower_fronts:
            _sweep_up(front, unknowns, u)
        # The last front has no border, so its values are final.
        values = u[last_unknowns]
        last.forward(values)
        last.backward(values)
        u[last_unknowns] = values
        for front, unknowns in reversed(lower_fronts):
            values = u[unknowns]
            front.backward(values)
            u[unknowns[: front.num_pivots]] = values[: front.num_pivots]

    def _dissect(self, terms: list[Term], positions: np.ndarray, border: np.ndarray) -> Term:
        """Eliminate the unknowns that no other blocks hold, and return the Schur complement.

        The other unknowns of the terms are the `border`. It comes in the order of the parent's
        front, so the upper triangle of the result falls into the upper triangle of that.
        """
        count = _count_holders(terms, len(self._holders))
        is_pivot = count == self._holders
        halves = []
        if len(terms) > 2 and np.count_nonzero(count) > self._max_dense:
            is_real = np.array([term.matrix.dtype.kind == "f" for term in terms])
            for half in _halves(positions, is_real):
                of_half = [terms[i] for i in half]
                in_half = _count_holders(of_half, len(count))
                is_pivot &= in_half < count
                halves.append((of_half, positions[half], in_half > 0))
        pivots = np.flatnonzero(is_pivot).astype(np.int32)
        unknowns = np.concatenate([pivots, border])
        if halves:
            terms = [
                self._dissect(of_half, where, unknowns[is_held[unknowns]])
                for of_half, where, is_held in halves
            ]
        matrix = self._sum(terms, unknowns)
        p = len(pivots)
        self._fronts.append((Front(matrix, p, self._symmetric), unknowns))
        return Term(border, matrix[p:, p:])

    def _sum(self, terms: list[Term], unknowns: np.ndarray) -> np.ndarray:
        """Sum some terms into a matrix on given unknowns; if symmetric, only the upper triangle."""
        size = len(unknowns)
        # One spare entry at the end maps −1 to −1.
        place = np.full(len(self._holders) + 1, -1, dtype=np.int32)
        place[unknowns] = np.arange(size)
        total = np.zeros((size, size), np.result_type(*{term.matrix.dtype for term in terms}))
        for term in terms:
            rows = place[term.unknowns]
            add_submatrix(total, rows, rows, term.matrix, upper=self._symmetric)
        return total


def _sweep_up(front: Front, unknowns: np.ndarray, u: np.ndarray) -> None:
    """Pass the loads on the pivots of a front on to its border."""
    pivots = unknowns[: front.num_pivots]
    loads = u[pivots]
    # Most columns are loaded in other parts of the patch.
    columns = np.flatnonzero(loads.any(axis=0)).astype(np.int32)
    loads = loads.take(columns, axis=1)
    if front.is_real and not loads.imag.any():
        loads = loads.real
    values = np.zeros((len(unknowns), len(columns)), loads.dtype)
    values[: len(pivots)] = loads
    front.forward(values)
    u[pivots] = 0
    add_submatrix(u, unknowns, columns, values)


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
