"""The values of a sparse matrix at the nodes of a band, on one pattern."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import zaxpy


class SparseSamples:
    """Forms combinations of some sparse matrices of one shape."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        """Share the entries of the matrices if they have the same pattern, and else copy them."""
        first = matrices[0]
        if all(_have_one_pattern(first, other) for other in matrices):
            self._pattern = first
            self._values = [matrix.data.astype(complex, copy=False) for matrix in matrices]
            for matrix in matrices:
                matrix.indices = first.indices
            return
        places = [_places(matrix) for matrix in matrices]
        union = np.unique(np.concatenate(places))
        rows, columns = (part.astype(np.int32) for part in np.divmod(union, first.shape[1]))
        self._pattern = sp.csr_array((np.ones(len(union), bool), (rows, columns)), first.shape)
        self._values = [np.zeros(len(union), dtype=complex) for _ in matrices]
        for values, matrix, where in zip(self._values, matrices, places, strict=True):
            values[np.searchsorted(union, where)] = matrix.data

    def combination(self, weights: np.ndarray) -> sp.csr_array:
        """Return the sum of the matrices, each times its weight."""
        total = np.zeros(self._pattern.nnz, dtype=complex)
        if len(total):
            for values, weight in zip(self._values, weights, strict=True):
                total = zaxpy(values, total, a=weight)
        pattern = self._pattern
        return sp.csr_array((total, pattern.indices, pattern.indptr), shape=pattern.shape)


def _have_one_pattern(first: sp.csr_array, second: sp.csr_array) -> bool:
    same_rows = np.array_equal(first.indptr, second.indptr)
    return same_rows and np.array_equal(first.indices, second.indices)


def _places(matrix: sp.csr_array) -> np.ndarray:
    """Return the position of each entry in the flattened matrix."""
    return _rows(matrix) * matrix.shape[1] + matrix.indices


def _rows(matrix: sp.csr_array) -> np.ndarray:
    return np.arange(matrix.shape[0], dtype=np.int64).repeat(np.diff(matrix.indptr))
