"""The elimination of the pivots of one dense front, a panel of them at a time.

A *panel* is a run of pivots. With them first, what is left of the front is [[P, Q], [R, S]], and
S − RP⁻¹Q takes the place of S. Narrow panels turn nearly all work into matrix products, and of a
symmetric front they need only the upper triangle. But they exchange no rows with each other, which
may cost digits. So they serve only in single precision, whose rounding is checked on each patch.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.local.inverses import Inverse, inverse_of
from slod_fenicsx.support._dense import mirror_in_place, subtract_product
from slod_fenicsx.support.arrays import is_single, rounded

#: The most pivots in a panel of single precision.
PANEL = 96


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
        count = -(-num_pivots // width)
        for number in range(count):
            pivots = slice(num_pivots * number // count, num_pivots * (number + 1) // count)
            rest = slice(pivots.stop, None)
            if symmetric:
                mirror_in_place(matrix[pivots, pivots])
            inverse = inverse_of(matrix[pivots, pivots])
            upper = inverse.times(matrix[pivots, rest])
            lower = (matrix[pivots, rest] if symmetric else matrix[rest, pivots].T).copy()
            subtract_product(matrix[rest, rest], lower, upper, transposed=True, upper=symmetric)
            self._panels.append(_Panel(pivots, inverse, upper, lower))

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
