"""The inverse of a dense matrix: as a matrix, or as LU factors."""

from typing import TypeAlias

import numpy as np
import scipy.linalg

from slod_fenicsx.support._dense import invert_in_place, is_safe_inverse
from slod_fenicsx.support.arrays import is_single, rounded, times

#: Beyond so many rows, solves with LU factors are as fast as products, and the factors cheaper.
_LARGE = 256


class _Explicit:
    """The inverse itself, for a small and well conditioned matrix."""

    def __init__(self, inverse: np.ndarray) -> None:
        self._inverse = inverse

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Multiply some columns, and keep their precision."""
        return times(rounded(self._inverse, is_single(columns)), columns)

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Return some columns of the inverse."""
        return self._inverse.take(which, axis=1)


class _Factored:
    """LU factors. LAPACK stores by columns, so it sees all matrices transposed."""

    def __init__(self, matrix: np.ndarray) -> None:
        factor = scipy.linalg.get_lapack_funcs("getrf", (matrix,))
        self._factors, swaps, info = factor(matrix.copy().T, overwrite_a=True)
        if info != 0:
            raise np.linalg.LinAlgError("singular matrix")
        order = list(range(len(matrix)))
        for row, other in enumerate(swaps.tolist()):
            order[row], order[other] = order[other], order[row]
        self._rows = np.argsort(order)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Multiply some columns, and keep their precision."""
        factors = self._factors
        work = np.array(columns, np.result_type(columns, factors), order="C")
        if work.size:
            solve = scipy.linalg.get_blas_funcs("trsm", (factors,))
            # Real factors take the real and imaginary parts as columns of their own.
            transposed = work.view(factors.dtype).T
            transposed = solve(1, factors, transposed, side=1, overwrite_b=True)
            transposed = solve(1, factors, transposed, side=1, lower=1, diag=1, overwrite_b=True)
            work = transposed.T.take(self._rows, axis=0).view(work.dtype)
        return rounded(work, is_single(columns))

    def columns(self, which: np.ndarray) -> np.ndarray:
        """Return some columns of the inverse."""
        return self.times(np.eye(len(self._factors), dtype=self._factors.dtype)[:, which])


Inverse: TypeAlias = _Explicit | _Factored


def inverse_of(matrix: np.ndarray) -> Inverse:
    """Return the inverse as a matrix, unless that is slower or would lose digits.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular.
    """
    if len(matrix) > _LARGE:
        return _Factored(matrix)
    matrix = np.ascontiguousarray(matrix)
    inverse = matrix.copy()
    if not invert_in_place(inverse):
        raise np.linalg.LinAlgError("singular matrix")
    return _Explicit(inverse) if is_safe_inverse(matrix, inverse) else _Factored(matrix)
