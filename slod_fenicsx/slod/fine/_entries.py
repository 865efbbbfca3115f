"""Passes over the entries of one block's matrix."""

import cython
import numpy as np
from cython import Py_ssize_t, double
from cython.cimports.libc.math import fabs, log, sqrt

#: Entries that differ from their mirror images by more than this, relative to their row, make a
#: matrix unsymmetric.
SYMMETRY = cython.declare(double, 1e-14)
#: An imaginary part below this, relative to its row, is rounding error.
LOSSLESS = cython.declare(double, 1e-17)
#: The size of a row of zeros, which can still be divided by.
EMPTY_ROW = cython.declare(double, 1e-200)


def gather(
    positions: cython.const[cython.int][::1],
    tensors: cython.const[double][:, ::1],
    rows: cython.const[cython.longlong][::1],
    values: double[:, ::1],
) -> None:
    """Add some rows of complex tensors, as pairs of reals, at their positions; −1 is skipped."""
    size: Py_ssize_t = tensors.shape[1] // 2
    for e in range(len(rows)):
        for k in range(size):
            position = positions[e * size + k]
            if position >= 0:
                values[position, 0] += tensors[rows[e], 2 * k]
                values[position, 1] += tensors[rows[e], 2 * k + 1]


def inspect(structure: object, values: cython.const[double][:, ::1]) -> tuple:
    """Look at a sum of element matrices.

    Returns:
        The `BlockMatrix.sizes`, whether it is lossy and whether symmetric, and a number that
        rounding hardly moves and most real changes do.
    """
    indptr: cython.const[cython.int][::1] = structure.indptr
    indices: cython.const[cython.int][::1] = structure.indices
    mirror: cython.const[cython.int][::1] = structure.mirror
    n: Py_ssize_t = structure.num_dofs
    sizes: double[::1] = np.empty(n)
    lossy: cython.bint = False
    symmetric: cython.bint = True
    mark: double = 0
    size: double
    for i in range(n):
        size = 0
        for k in range(indptr[i], indptr[i + 1]):
            size += (fabs(values[k, 0]) + fabs(values[k, 1])) / 2
        size = max(size, EMPTY_ROW)
        sizes[i] = size
        # Later rows weigh more, so that the mark tells a medium from its mirror image.
        mark += log(size) * (0.5 * n + i) / n / n
        for k in range(indptr[i], indptr[i + 1]):
            skew: double = fabs(values[k, 0] - values[mirror[k], 0])
            skew += fabs(values[k, 1] - values[mirror[k], 1])
            # The columns of the sources are still empty, and do not count.
            symmetric &= (indices[k] >= n) | (skew <= SYMMETRY * size)
            if fabs(values[k, 1]) > LOSSLESS * size:
                lossy = True
    return np.asarray(sizes), lossy, symmetric, mark


def scale_sources(
    structure: object, values: double[:, ::1], sizes: cython.const[double][::1], width: double
) -> np.ndarray:
    """Turn the sums of the loads into −Bᵀ and −B, in place. Returns the `BlockMatrix.scale`."""
    indptr: cython.const[cython.int][::1] = structure.indptr
    indices: cython.const[cython.int][::1] = structure.indices
    mirror: cython.const[cython.int][::1] = structure.mirror
    n: Py_ssize_t = structure.num_dofs
    scale: double[::1] = np.empty(len(indptr) - 1 - n)
    size: double
    # Dividing squared entries by 4 sizes / width² gives the dual norm of a source, up to a factor
    # that depends on neither h nor units.
    for i in range(n, len(indptr) - 1):
        size = 0
        for k in range(indptr[i], indptr[i + 1]):
            size += values[k, 0] * values[k, 0] / sizes[indices[k]]
        scale[i - n] = 2 / (width * sqrt(size)) if size > 0 else 1
        for k in range(indptr[i], indptr[i + 1]):
            entry: double = -scale[i - n] * values[k, 0]
            values[k, 0] = entry
            values[mirror[k], 0] = entry
    return np.asarray(scale)


def agree(
    structure: object,
    sizes: cython.const[double][::1],
    values: cython.const[double][::1],
    others: cython.const[double][::1],
    tol: double,
) -> cython.bint:
    """Compare two matrices of one structure entry by entry, relative to their rows."""
    indptr: cython.const[cython.int][::1] = structure.indptr
    indices: cython.const[cython.int][::1] = structure.indices
    n: Py_ssize_t = len(sizes)
    # An entry has one part if it is real, and two if it is complex.
    parts: Py_ssize_t = len(values) // max(len(indices), 1)
    if len(values) != len(others):
        return False
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            gap: double = fabs(values[parts * k] - others[parts * k])
            if parts == 2:
                gap += fabs(values[2 * k + 1] - others[2 * k + 1])
            if indices[k] < n:
                if gap > tol * sizes[i]:
                    return False
            # The scaled loads of the sources go with the square root of their row.
            elif gap * gap > tol * tol * sizes[i]:
                return False
    return True
