"""Banded LU with threshold pivoting, for use inside kernels.

LAPACK's banded solver treats one right-hand side at a time. Here the right-hand sides lie along
the rows, where the innermost loop runs in vector registers.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.compilation import jit


class BandLU(NamedTuple):
    """Factors of an n × n matrix whose entry (i, j) is stored at `i * stride + j`.

    Attributes:
        entries: The multipliers, the inverted diagonal and the upper factor.
        stride: See above.
        band: The number of diagonals below the main one.
        pivots: (n,) row that each step swapped in.
        ends: (n,) end of each row of the upper factor.
    """

    entries: np.ndarray
    stride: int
    band: int
    pivots: np.ndarray
    ends: np.ndarray


@jit
def factor(a: np.ndarray, n: int, band: int, stride: int) -> BandLU:
    """Factor in place. `stride` is n for a dense matrix, or 3 `band` with room for fill-in."""
    pivots, ends = np.empty(n, np.int64), np.empty(n, np.int64)
    end = 0
    for k in range(n):
        pivot, last = k, min(n, k + band + 1)
        # Keep the diagonal unless it is much smaller, since every swap widens the band.
        best = 4 * (abs(a[k * stride + k].real) + abs(a[k * stride + k].imag))
        for i in range(k + 1, last):
            size = abs(a[i * stride + k].real) + abs(a[i * stride + k].imag)
            if size > best:
                pivot, best = i, size
        end = max(end, min(n, pivot + band + 1))
        pivots[k], ends[k] = pivot, end
        if pivot != k:
            for j in range(k, end):
                a[k * stride + j], a[pivot * stride + j] = a[pivot * stride + j], a[k * stride + j]
        inverse = 1 / a[k * stride + k] if best > 0 else np.nan
        a[k * stride + k] = inverse
        for i in range(k + 1, last):
            multiplier = a[i * stride + k] * inverse
            a[i * stride + k] = multiplier
            if multiplier != 0:
                source, target = np.uint64(k * stride + k + 1), np.uint64(i * stride + k + 1)
                for j in range(np.uint64(end - k - 1)):
                    a[target + j] -= multiplier * a[source + j]
    return BandLU(a, stride, band, pivots, ends)


@jit
def _subtract_rows(
    x: np.ndarray, row: int, a: np.ndarray, offset: int, begin: int, end: int
) -> None:
    """Do x[row] −= Σ a[offset + j] x[j] over `begin:end`. Four at a time save stores."""
    i, j = np.uint64(row), np.uint64(begin)
    for _ in range((end - begin) // 4):
        j1, j2, j3, at = j + np.uint64(1), j + np.uint64(2), j + np.uint64(3), np.uint64(offset)
        a0, a1, a2, a3 = a[at + j], a[at + j1], a[at + j2], a[at + j3]
        for r in range(x.shape[1]):
            x[i, r] -= a0 * x[j, r] + a1 * x[j1, r] + a2 * x[j2, r] + a3 * x[j3, r]
        j += np.uint64(4)
    for k in range(j, np.uint64(end)):
        entry = a[np.uint64(offset) + k]
        for r in range(x.shape[1]):
            x[i, r] -= entry * x[k, r]


@jit
def solve(lu: BandLU, x: np.ndarray) -> None:
    """Overwrite the first n rows of `x` by the solution."""
    a, stride, band, pivots, ends = lu
    n, width = len(pivots), x.shape[1]
    swapped = False
    for k in range(n):
        swapped |= pivots[k] != k
    for k in range(n):
        if not swapped:
            _subtract_rows(x, k, a, k * stride, max(k - band, 0), k)
            continue
        for r in range(width):
            x[k, r], x[pivots[k], r] = x[pivots[k], r], x[k, r]
        for i in range(k + 1, min(n, k + band + 1)):
            _subtract_rows(x, i, a, i * stride, k, k + 1)
    for k in range(n - 1, -1, -1):
        _subtract_rows(x, k, a, k * stride, k + 1, ends[k])
        inverse = a[k * stride + k]
        for r in range(width):
            x[k, r] *= inverse


@jit
def factor_interior(pattern: np.ndarray, values: np.ndarray, n: int, ni: int) -> BandLU:
    """Factor the leading ni × ni block of an n × n cell matrix."""
    columns = pattern[n + 1 :]
    band = 1
    for row in range(ni):
        band = max(band, row - columns[pattern[row]])
    stride = min(3 * band, ni)
    a = np.zeros(ni * (stride + 1), values.dtype)
    for row in range(ni):
        for k in range(pattern[row], pattern[row + 1]):
            if columns[k] < ni:
                a[row * stride + columns[k]] = values[k]
    return factor(a, ni, band, stride)


@jit
def subtract_coupling(
    pattern: np.ndarray, values: np.ndarray, ni: int, into_interior: bool, x: np.ndarray
) -> None:
    """Do x_I −= A_IB x_B, or else x_B −= A_BI x_I, on the (n, r) array `x`."""
    n = len(x)
    for row in range(0 if into_interior else ni, ni if into_interior else n):
        for k in range(pattern[row], pattern[row + 1]):
            column, entry = pattern[n + 1 + k], values[k]
            if (column >= ni) == into_interior:
                for r in range(x.shape[1]):
                    x[row, r] -= entry * x[column, r]
