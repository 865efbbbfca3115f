"""Products and inverses of row-major matrices, for the other compiled modules.

A complex matrix is passed as the real numbers that it consists of, with a flag.
"""

import cython
from cython import address, bint, double, doublecomplex, p_double, p_doublecomplex, p_int
from cython.cimports.libc.math import fabs
from cython.cimports.libc.stdlib import free, malloc
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.scipy.linalg.cython_blas import dgemm, zgemm, zgemv
from cython.cimports.scipy.linalg.cython_lapack import dgesv, zgesv

Scalar = cython.fused_type(cython.double, cython.doublecomplex)
#: Up to this condition number, the square of it times the rounding error is negligible.
CONDITION = 1e4
_CONDITION = cython.declare(double, CONDITION)
#: A matrix of up to so many rows is inverted as one panel, since BLAS gains nothing on it.
_ONE_PANEL = cython.declare(cython.int, 20)
#: Up to so many rows the panels are narrow, since the work inside them does not use BLAS.
_SMALL = cython.declare(cython.int, 256)
#: The columns of a narrow panel, and of a wide one, whose products are faster.
_NARROW_PANEL = cython.declare(cython.int, 12)
_WIDE_PANEL = cython.declare(cython.int, 32)


def product(is_complex, transposed, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
    """Set the (m, k) matrix c to α op(a) b + β c, where op(a) is (m, n). See the .pxd for types."""
    if m == 0 or k == 0:
        return
    plain: cython.char = ord("N")
    how: cython.char = ord("T") if transposed else plain
    lda = max(lda, 1)
    # Seen column by column, as BLAS does, this is cᵀ = bᵀ op(a)ᵀ.
    N: cython.p_char = address(plain)
    T: cython.p_char = address(how)
    pm: p_int = address(m)
    pn: p_int = address(n)
    pk: p_int = address(k)
    pa: p_int = address(lda)
    pb: p_int = address(ldb)
    pc: p_int = address(ldc)
    if not is_complex:
        dgemm(N, T, pk, pm, pn, address(alpha), b, pb, a, pa, address(beta), c, pc)
        return
    scale: doublecomplex = alpha
    keep: doublecomplex = beta
    za = cython.cast(p_doublecomplex, a)
    zb = cython.cast(p_doublecomplex, b)
    zc = cython.cast(p_doublecomplex, c)
    if k == 1 and n > 0:
        how = plain if transposed else ord("T")
        if transposed:
            pm, pn = pn, pm
        zgemv(T, pn, pm, address(scale), za, pa, zb, pb, address(keep), zc, pc)
    else:
        zgemm(N, T, pk, pm, pn, address(scale), zb, pb, za, pa, address(keep), zc, pc)


def apply(is_complex, transposed, m, n, k, alpha, a, lda, x, beta, y):
    """Like `product`, for k complex columns x and y. A real matrix sees 2k real ones."""
    width: cython.int = k if is_complex else 2 * k
    product(is_complex, transposed, m, n, width, alpha, a, lda, x, width, beta, y, width)


def invert(is_complex, n, a, lda, pivots):
    """Invert an (n, n) matrix in place, given room for n pivots. Tells whether that worked.

    This is Gauss–Jordan elimination with row pivoting, a panel of columns at a time. On matrices
    of up to a few hundred rows it is several times faster than LAPACK.
    """
    z: cython.long = 1 + is_complex
    stride: cython.long = z * lda
    width: cython.int
    if n <= _ONE_PANEL:
        width = n
    elif n <= _SMALL:
        width = _NARROW_PANEL
    else:
        width = _WIDE_PANEL
    rows = cython.cast(p_double, malloc(8 * z * width * n + 8))
    regular: bint = rows != cython.NULL
    first: cython.int = 0
    while regular and first < n:
        end: cython.int = min(first + width, n)
        if is_complex:
            regular = _eliminate(n, cython.cast(p_doublecomplex, a), lda, first, end, pivots)
        else:
            regular = _eliminate(n, a, lda, first, end, pivots)
        # The panel now holds the columns of the elimination, which the others have yet to undergo.
        if width < n:
            for i in range(first, end):
                memcpy(rows + z * (i - first) * n, a + i * stride, 8 * z * n)
                memset(a + i * stride, 0, 8 * z * first)
                memset(a + i * stride + z * end, 0, 8 * z * (n - end))
        panel = a + z * first
        count = end - first
        product(is_complex, False, n, count, first, 1, panel, lda, rows, n, 1, a, lda)
        rest = rows + z * end
        right = a + z * end
        product(is_complex, False, n, count, n - end, 1, panel, lda, rest, n, 1, right, lda)
        first = end
    free(rows)
    if not regular:
        return False
    # The swaps of rows are undone, in reverse, as swaps of the columns of the inverse.
    for k in range(n - 1, -1, -1):
        if pivots[k] == k:
            continue
        for i in range(n):
            for j in range(z):
                one = a + i * stride + z * k + j
                other = a + i * stride + z * pivots[k] + j
                one[0], other[0] = other[0], one[0]
    return True


@cython.cfunc
@cython.exceptval(check=False)
def _eliminate(
    n: cython.int,
    a: cython.pointer[Scalar],
    lda: cython.long,
    first: cython.int,
    end: cython.int,
    pivots: p_int,
) -> bint:
    """Do the steps `first` to `end` on those columns alone, but swap whole rows."""
    size: double
    entry: Scalar
    for k in range(first, end):
        best = k
        largest: double = 0.0
        for i in range(k, n):
            if Scalar is double:
                size = fabs(a[i * lda + k])
            else:
                size = fabs(a[i * lda + k].real) + fabs(a[i * lda + k].imag)
            if size > largest:
                best = i
                largest = size
        if not largest > 0:
            return False
        pivots[k] = best
        row = a + k * lda
        other = a + best * lda
        if best != k:
            for j in range(n):
                row[j], other[j] = other[j], row[j]
        entry = 1 / row[k]
        row[k] = 1
        for j in range(first, end):
            row[j] = row[j] * entry
        for i in range(n):
            if i != k:
                other = a + i * lda
                factor: Scalar = other[k]
                for j in range(first, end):
                    other[j] = other[j] - factor * row[j]
                other[k] = -factor * entry
    return True


def is_well_conditioned(is_complex, n, a, inverse, lda):
    """Tell whether products with the inverse of an (n, n) matrix can stand for solves with it.

    Their error grows like the square of the condition number. That is judged by the diagonals,
    which do not depend on the scales of the rows and columns.
    """
    z: cython.long = 1 + is_complex
    for i in range(n):
        at: cython.long = z * i * (lda + 1)
        size: double = fabs(a[at])
        inverse_size: double = fabs(inverse[at])
        if is_complex:
            size += fabs(a[at + 1])
            inverse_size += fabs(inverse[at + 1])
        if size * inverse_size > _CONDITION:
            return False
    return True


def solve_negated(is_complex, transposed, n, k, a, lda, b, ldb, x, ldx):
    """Set the (n, k) matrix x to −op(a)⁻¹ b by LAPACK's LU. Tells whether that worked."""
    z: cython.long = 1 + is_complex
    matrix = cython.cast(p_double, malloc(8 * z * n * (n + k) + 4 * n))
    if matrix == cython.NULL:
        return False
    columns = matrix + z * n * n
    pivots = cython.cast(p_int, columns + z * n * k)
    # LAPACK reads column by column.
    for i in range(n):
        for part in range(z):
            for j in range(n):
                entry = a[z * (j * lda + i if transposed else i * lda + j) + part]
                matrix[z * (j * n + i) + part] = entry
            for j in range(k):
                columns[z * (j * n + i) + part] = -b[z * (i * ldb + j) + part]
    info: cython.int = 0
    pn: p_int = address(n)
    if is_complex:
        factors = cython.cast(p_doublecomplex, matrix)
        solutions = cython.cast(p_doublecomplex, columns)
        zgesv(pn, address(k), factors, pn, pivots, solutions, pn, address(info))
    else:
        dgesv(pn, address(k), matrix, pn, pivots, columns, pn, address(info))
    for i in range(n):
        for j in range(k):
            for part in range(z):
                x[z * (i * ldx + j) + part] = columns[z * (j * n + i) + part]
    free(matrix)
    return info == 0


def invert_in_place(matrix) -> bint:
    """Invert a real or complex array with contiguous rows. Tells whether that worked."""
    n: cython.int = len(matrix)
    pivots = cython.cast(p_int, malloc(4 * n + 4))
    start: cython.size_t = matrix.ctypes.data
    lda: cython.int = matrix.strides[0] // matrix.itemsize
    regular = invert(matrix.itemsize == 16, n, cython.cast(p_double, start), lda, pivots)
    free(pivots)
    return regular
