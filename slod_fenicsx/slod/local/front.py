"""The elimination of the pivots of one dense front, a panel of them at a time.

A *panel* is a run of pivots. With them first, what is left of the front is [[P, Q], [R, S]], and
S − RP⁻¹Q takes the place of S. Narrow panels turn nearly all work into matrix products, and of a
symmetric front they need only the upper triangle.

But panels exchange no rows with each other. That costs digits where the pivots so far span a region
that resonates, and then P⁻¹Q is large. Such a panel is widened to all pivots that are left. Since
that is only a guard, narrow panels serve only in single precision, whose rounding is checked.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from slod_fenicsx.slod.local.inverses import Inverse, inverse_of
from slod_fenicsx.support._dense import mirror_in_place, subtract_product
from slod_fenicsx.support.arrays import is_single, rounded

#: The most pivots in a panel of single precision.
PANEL = 96
#: A panel is widened if P⁻¹Q has an entry above this, which is the bound of partial pivoting.
_LARGEST_MULTIPLIER = 1.0


class _Panel(NamedTuple):
    """An eliminated panel.

    Attributes:
        pivots: Its rows in the front.
        inverse: P⁻¹.
        upper: P⁻¹Q.
        lower: Rᵀ.
    """

    pivots: slice
    inverse: Inverse
    upper: np.ndarray
    lower: np.ndarray


class Front:
    """The factors of the pivots of a front, which are its first rows.

    Attributes:
        num_pivots: Their number.
        is_real: Whether the factors are real.
    """

    def __init__(self, matrix: np.ndarray, num_pivots: int, symmetric: bool) -> None:
        """Eliminate in place, which leaves the Schur complement in the other rows and columns.

        If the matrix is `symmetric`, only its upper triangle counts, before and after.
        """
        self.num_pivots = num_pivots
        self.is_real = matrix.dtype.kind == "f"
        self._panels = []
        width = PANEL if is_single(matrix) else max(num_pivots, 1)
        first = 0
        while first < num_pivots:
            left = num_pivots - first
            count = ceil(left / width)
            panel = _factor(matrix, slice(first, first + left // count), symmetric)
            if count > 1 and not np.abs(panel.upper).max() <= _LARGEST_MULTIPLIER:
                panel = _factor(matrix, slice(first, num_pivots), symmetric)
            first = panel.pivots.stop
            rest = matrix[first:, first:]
            subtract_product(rest, panel.lower, panel.upper, transposed=True, upper=symmetric)
            self._panels.append(panel)

    def forward(self, x: np.ndarray) -> None:
        """Solve for the loads on the pivots with zero later values, and pass the rest on."""
        single = is_single(x)
        for pivots, inverse, _, lower in self._panels:
            x[pivots] = inverse.times(x[pivots])
            subtract_product(x[pivots.stop :], rounded(lower, single), x[pivots], transposed=True)

    def backward(self, x: np.ndarray) -> None:
        """Add to the result of `forward` on the pivots the response to the later values."""
        single = is_single(x)
        for pivots, _, upper, _ in reversed(self._panels):
            subtract_product(x[pivots], rounded(upper, single), x[pivots.stop :])


def _factor(matrix: np.ndarray, pivots: slice, symmetric: bool) -> _Panel:
    """Factor a panel, and leave the rest of the front as it is."""
    rest = slice(pivots.stop, None)
    if symmetric:
        mirror_in_place(matrix[pivots, pivots])
    inverse = inverse_of(matrix[pivots, pivots])
    upper = inverse.times(matrix[pivots, rest])
    lower = matrix[pivots, rest] if symmetric else matrix[rest, pivots].T
    return _Panel(pivots, inverse, upper, lower.copy())
