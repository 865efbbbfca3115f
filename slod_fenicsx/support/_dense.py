"""BLAS and LAPACK on row-major matrices, for the other compiled modules.

A complex matrix is passed as the real numbers that it consists of, with a flag.
"""

import cython
from cython import address, bint, double, doublecomplex, p_double, p_doublecomplex, p_int
from cython.cimports.libc.math import fabs
from cython.cimports.libc.stdlib import free, malloc
from cython.cimports.scipy.linalg.cython_blas import dgemm, zgemm, zgemv
from cython.cimports.scipy.linalg.cython_lapack import dgetrf, dgetri, zgetrf, zgetri

#: Up to this size a plain loop inverts faster than LAPACK.
SMALL = cython.declare(cython.int, 40)

Scalar = cython.fused_type(cython.double, cython.doublecomplex)


def product(is_complex, transposed, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    """Set the (m, k) matrix c to α op(a) b + β c, where op(a) is (m, n). See the .pxd for types."""
    if m == 0 or k == 0:
        return
    plain: cython.char = 78
    how: cython.char = 84 if transposed else 78
    lda = max(lda, 1)
    if not is_complex:
        dgemm(
            address(plain), address(how), address(k), address(m), address(n), address(alpha), b, address(ldb), a, address(lda),
            address(beta), c, address(ldc),
        )  # fmt: skip
        return
    scale: doublecomplex = alpha
    keep: doublecomplex = beta
    za, zb = cython.cast(p_doublecomplex, a), cython.cast(p_doublecomplex, b)
    zc = cython.cast(p_doublecomplex, c)
    if k == 1 and n > 0:
        how = 78 if transposed else 84
        rows: cython.int = m if transposed else n
        columns: cython.int = n if transposed else m
        zgemv(
            address(how), address(rows), address(columns), address(scale), za, address(lda), zb, address(ldb), address(keep), zc,
            address(ldc),
        )  # fmt: skip
    else:
        zgemm(
            address(plain), address(how), address(k), address(m), address(n), address(scale), zb, address(ldb), za, address(lda),
            address(keep), zc, address(ldc),
        )  # fmt: skip


def apply(is_complex, transposed, m, n, k, alpha, a, lda, x, beta, y):
    """Like `product`, for k complex columns x and y. A real matrix sees 2k real ones."""
    width: cython.int = k if is_complex else 2 * k
    product(is_complex, transposed, m, n, width, alpha, a, lda, x, width, beta, y, width)


def invert(is_complex, n, a, lda, pivots):
    """Invert an (n, n) matrix in place, given room for n pivots. Tells whether that worked."""
    za = cython.cast(p_doublecomplex, a)
    if n <= SMALL:
        if is_complex:
            return _gauss_jordan(n, za, lda, pivots)
        return _gauss_jordan(n, a, lda, pivots)
    info: cython.int = 0
    size: cython.int = 64 * n
    work = cython.cast(p_double, malloc(16 * size))
    if work == cython.NULL:
        return False
    if is_complex:
        zgetrf(address(n), address(n), za, address(lda), pivots, address(info))
        zgetri(
            address(n),
            za,
            address(lda),
            pivots,
            cython.cast(p_doublecomplex, work),
            address(size),
            address(info),
        )
    else:
        dgetrf(address(n), address(n), a, address(lda), pivots, address(info))
        dgetri(address(n), a, address(lda), pivots, work, address(size), address(info))
    free(work)
    return info == 0


@cython.cfunc
@cython.exceptval(check=False)
def _gauss_jordan(n: cython.int, a: cython.pointer[Scalar], lda: cython.int, pivots: p_int) -> bint:
    size: double
    entry: Scalar
    for k in range(n):
        best, largest = k, 0.0
        for i in range(k, n):
            if Scalar is double:
                size = fabs(a[i * lda + k])
            else:
                size = fabs(a[i * lda + k].real) + fabs(a[i * lda + k].imag)
            if size > largest:
                best, largest = i, size
        if not largest > 0:
            return False
        pivots[k] = best
        row, other = a + k * lda, a + best * lda
        for j in range(n if best != k else 0):
            row[j], other[j] = other[j], row[j]
        entry, row[k] = 1 / row[k], 1
        for j in range(n):
            row[j] = row[j] * entry
        for i in range(n):
            if i != k:
                other = a + i * lda
                entry, other[k] = other[k], 0
                for j in range(n):
                    other[j] = other[j] - entry * row[j]
    for k in range(n - 1, -1, -1):
        for i in range(n if pivots[k] != k else 0):
            row = a + i * lda
            row[k], row[pivots[k]] = row[pivots[k]], row[k]
    return True
