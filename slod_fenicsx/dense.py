"""Dense linear algebra for kernels: SciPy's BLAS and LAPACK on views, without copies."""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from slod_fenicsx.compilation import jit

#: Up to this size a plain loop inverts faster than LAPACK.
_SMALL = 64


def _routine(library: str, name: str, num_arguments: int) -> Any:
    """Declare a Fortran routine by name, so that the kernels that call it can still be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"slod_{name}", address)
    return types.ExternalFunction(f"slod_{name}", types.void(*[types.intp] * num_arguments))


_dgemm, _zgemm = (_routine("blas", name, 13) for name in ("dgemm", "zgemm"))
_dgetrf, _zgetrf = (_routine("lapack", name, 6) for name in ("dgetrf", "zgetrf"))
_dgetri, _zgetri = (_routine("lapack", name, 7) for name in ("dgetri", "zgetri"))
_dgeqrf, _zgeqrf = (_routine("lapack", name, 8) for name in ("dgeqrf", "zgeqrf"))


@jit
def _address(array: np.ndarray) -> int:
    return np.intp(array.ctypes.data)  # type: ignore[return-value]


@jit
def _gemm(size: int, alpha: float, a: tuple, b: tuple, beta: float, c: tuple) -> int:
    """Take each matrix as (address, rows, columns, row stride, column stride), of `size` bytes."""
    numbers, scalars = np.empty(8, np.int32), np.zeros(4)
    scalars[0], scalars[2] = alpha, beta
    # Fortran sees each matrix transposed, so it is asked for Cᵀ = Bᵀ Aᵀ.
    for i, (_, rows, columns, down, across) in enumerate((b, a, c)):
        plain = across == size or i == 2
        numbers[i] = max(down // size, columns, 1) if plain else max(across // size, rows, 1)
        if i < 2:
            numbers[6 + i] = (ord("N") if plain else ord("T")) * 0x01010101
    numbers[3], numbers[4], numbers[5] = c[2], c[1], a[2]
    n, s = _address(numbers), _address(scalars)
    arguments = (
        n + 24,
        n + 28,
        n + 12,
        n + 16,
        n + 20,
        s,
        b[0],
        n,
        a[0],
        n + 4,
        s + 16,
        c[0],
        n + 8,
    )
    if size == 8:
        _dgemm(*arguments)
    else:
        _zgemm(*arguments)
    return numbers[0] + int(scalars[0])  # Keeps both arrays alive until here.


@jit
def gemm(alpha: float, a: np.ndarray, b: np.ndarray, beta: float, c: np.ndarray) -> None:
    """Set c to alpha a b + beta c. All have one type; a and b may be transposed views."""
    _gemm(
        c.itemsize,
        alpha,
        (np.intp(a.ctypes.data), *a.shape, *a.strides),
        (np.intp(b.ctypes.data), *b.shape, *b.strides),
        beta,
        (np.intp(c.ctypes.data), *c.shape, *c.strides),
    )


@jit
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a b, for two matrices of one type."""
    c = np.empty((a.shape[0], b.shape[1]), a.dtype)
    gemm(1.0, a, b, 0.0, c)
    return c


@jit
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a matrix. Numba's own slice assignment is slower, and far slower to compile."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@jit
def take_rows(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `x[rows]`."""
    taken = np.empty((len(rows), x.shape[1]), x.dtype)
    for i in range(len(rows)):
        row = np.uint32(rows[i])
        for j in range(x.shape[1]):
            taken[i, j] = x[row, j]
    return taken


@jit
def clear(vector: np.ndarray) -> None:
    """Set a vector to zero."""
    for i in range(len(vector)):
        vector[i] = 0


@jit
def invert(a: np.ndarray) -> bool:
    """Invert a contiguous matrix in place. Returns whether that worked."""
    n = len(a)
    if n <= _SMALL:
        return _gauss_jordan(a)
    numbers, work = np.empty(n + 3, np.int32), np.empty(64 * n, a.dtype)
    numbers[0], numbers[1] = n, len(work)
    p, matrix = _address(numbers), _address(a)
    if a.itemsize == 8:
        _dgetrf(p, p, matrix, p, p + 12, p + 8)
        _dgetri(p, matrix, p, p + 12, _address(work), p + 4, p + 8)
    else:
        _zgetrf(p, p, matrix, p, p + 12, p + 8)
        _zgetri(p, matrix, p, p + 12, _address(work), p + 4, p + 8)
    return bool(numbers[2] == 0 and work[0].real > 0)


@jit
def _gauss_jordan(a: np.ndarray) -> bool:
    n = len(a)
    pivots, row = np.empty(n, np.int64), np.empty(n, a.dtype)
    for k in range(n):
        pivot, best = k, abs(a[k, k].real) + abs(a[k, k].imag)
        for i in range(k + 1, n):
            if abs(a[i, k].real) + abs(a[i, k].imag) > best:
                pivot, best = i, abs(a[i, k].real) + abs(a[i, k].imag)
        if not best > 0:
            return False
        pivots[k], inverse = pivot, 1 / a[pivot, k]
        a[pivot, k] = 1
        for j in range(n):
            row[j] = a[pivot, j] * inverse
        for j in range(n if pivot != k else 0):
            a[pivot, j] = a[k, j]
        for i in range(n):
            multiplier = a[i, k]
            for j in range(n):
                a[i, j] -= multiplier * row[j]
            a[i, k] = -multiplier * inverse
        for j in range(n):
            a[k, j] = row[j]
    for k in range(n - 1, -1, -1):
        for i in range(n if pivots[k] != k else 0):
            a[i, k], a[i, pivots[k]] = a[i, pivots[k]], a[i, k]
    return True


@jit
def triangulate(columns: np.ndarray) -> None:
    """Overwrite the contiguous transpose of a tall matrix by that of its QR factorisation."""
    n, m = columns.shape
    numbers, work = np.empty(4, np.int32), np.empty(33 * n, columns.dtype)
    numbers[0], numbers[1], numbers[2] = m, n, 32 * n
    p, w = _address(numbers), _address(work)
    arguments = (p, p + 4, _address(columns), p, w, w + n * work.itemsize, p + 8, p + 12)
    if work.itemsize == 8:
        _dgeqrf(*arguments)
    else:
        _zgeqrf(*arguments)
    columns[0, 0] += 0 * numbers[3] * work[0]  # Keeps both arrays alive until here.


@jit
def smallest_singular_pair(triangle: np.ndarray) -> tuple[float, np.ndarray, float, float]:
    """Find the smallest singular value of the upper triangle of a tall matrix by inverse iteration.

    Returns:
        That value, its right vector, a lower bound of the next value, and an upper bound of the
        largest. The vector has converged if the bound is three times the value.
    """
    n = triangle.shape[1]
    W, largest = np.zeros((n, n), triangle.dtype), 0.0
    for i in range(n - 1, -1, -1):
        W[i, i] = 1
        for k in range(i, n):
            largest += (triangle[i, k] * np.conj(triangle[i, k])).real
            for j in range(k, n if k > i else 0):
                W[i, j] -= triangle[i, k] * W[k, j]
        scale = 1 / triangle[i, i] if triangle[i, i] != 0 else np.nan
        for j in range(i, n):
            W[i, j] *= scale

    x, y = W[:, n - 1].copy(), np.empty(n, W.dtype)
    previous = np.zeros(n, W.dtype)
    for step in range(20):
        size = change = 0.0
        for i in range(n):
            size += (x[i] * np.conj(x[i])).real
            y[i] = 0
        for i in range(n):
            x[i] *= 1 / np.sqrt(size)
            change += abs((x[i] - previous[i]).real) + abs((x[i] - previous[i]).imag)
            previous[i] = x[i]
            for j in range(i, n):
                y[j] += np.conj(W[i, j]) * x[i]
        if change < 1e-14 or step == 19:
            break
        for i in range(n):
            x[i] = 0
            for j in range(i, n):
                x[i] += W[i, j] * y[j]
    size = rest = 0.0
    for i in range(n):
        size += (y[i] * np.conj(y[i])).real
        for j in range(n):
            left = W[i, j] - x[i] * np.conj(y[j])
            rest += (left * np.conj(left)).real
    return 1 / np.sqrt(size), x, 1 / np.sqrt(rest), np.sqrt(largest)
