"""Products and inverses of row-major matrices, for the other compiled modules.

A complex matrix is passed as the real numbers that it consists of, with a flag. Those may have
single or double precision, which Cython calls `floating`.
"""

import cython
from cython import (
    address,
    bint,
    double,
    doublecomplex,
    floatcomplex,
    p_double,
    p_doublecomplex,
    p_float,
    p_floatcomplex,
    p_int,
)
from cython.cimports.libc.math import fabs
from cython.cimports.libc.stdlib import free, malloc
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.scipy.linalg.cython_blas import cgemm, dgemm, sgemm, zgemm, zgemv
from cython.cimports.scipy.linalg.cython_lapack import cgesv, dgesv, sgesv, zgesv

Scalar = cython.fused_type(cython.float, cython.double, cython.floatcomplex, cython.doublecomplex)
#: Up to this condition number, the square of it times the rounding error is negligible.
_CONDITION = cython.declare(double, 1e4)
#: The same in single precision.
_SINGLE_CONDITION = cython.declare(double, 30)
#: A matrix of up to so many rows is inverted as one panel, since BLAS gains nothing on it.
_ONE_PANEL = cython.declare(cython.int, 20)
#: Up to so many rows the panels are narrow, since the work inside them does not use BLAS.
_SMALL = cython.declare(cython.int, 256)
#: The columns of a narrow panel, and of a wide one, whose products are faster.
_NARROW_PANEL = cython.declare(cython.int, 12)
_WIDE_PANEL = cython.declare(cython.int, 32)
#: A triangle of up to so many rows is updated as a square, since BLAS is slow on smaller ones.
_SMALLEST_TRIANGLE = cython.declare(cython.int, 48)
#: A larger one is halved at a multiple of so many rows, which suits the kernels of BLAS.
_KERNEL_ROWS = cython.declare(cython.int, 8)
#: A triangle is mirrored in squares with so many rows, which stay in the cache.
_SQUARE = cython.declare(cython.int, 32)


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
    if cython.floating is double:
        z_alpha: doublecomplex = alpha
        z_beta: doublecomplex = beta
        za = cython.cast(p_doublecomplex, a)
        zb = cython.cast(p_doublecomplex, b)
        zc = cython.cast(p_doublecomplex, c)
        if not is_complex:
            dgemm(N, T, pk, pm, pn, address(alpha), b, pb, a, pa, address(beta), c, pc)
        elif k == 1 and n > 0:
            how = plain if transposed else ord("T")
            if transposed:
                pm, pn = pn, pm
            zgemv(T, pn, pm, address(z_alpha), za, pa, zb, pb, address(z_beta), zc, pc)
        else:
            zgemm(N, T, pk, pm, pn, address(z_alpha), zb, pb, za, pa, address(z_beta), zc, pc)
    else:
        s_alpha: cython.float = alpha
        s_beta: cython.float = beta
        c_alpha: floatcomplex = s_alpha
        c_beta: floatcomplex = s_beta
        ca = cython.cast(p_floatcomplex, a)
        cb = cython.cast(p_floatcomplex, b)
        cc = cython.cast(p_floatcomplex, c)
        if is_complex:
            cgemm(N, T, pk, pm, pn, address(c_alpha), cb, pb, ca, pa, address(c_beta), cc, pc)
        else:
            sgemm(N, T, pk, pm, pn, address(s_alpha), b, pb, a, pa, address(s_beta), c, pc)


def apply(is_complex, transposed, m, n, k, alpha, a, lda, x, beta, y):
    """Like `product`, for k complex columns x and y. A real matrix sees 2k real ones."""
    width: cython.int = k if is_complex else 2 * k
    product(is_complex, transposed, m, n, width, alpha, a, lda, x, width, beta, y, width)


def add_upper_triangle(is_complex, p, q, alpha, a, lda, b, ldb, c, ldc):
    """Add α aᵀb, of two (p, q) matrices, to the upper triangle of c, half by half."""
    if q <= _SMALLEST_TRIANGLE:
        product(is_complex, True, q, p, q, alpha, a, lda, b, ldb, 1, c, ldc)
        return
    half: cython.int = (q // _KERNEL_ROWS + 1) // 2 * _KERNEL_ROWS
    at: cython.long = (1 + is_complex) * half
    corner = c + at * (ldc + 1)
    add_upper_triangle(is_complex, p, half, alpha, a, lda, b, ldb, c, ldc)
    product(is_complex, True, half, p, q - half, alpha, a, lda, b + at, ldb, 1, c + at, ldc)
    add_upper_triangle(is_complex, p, q - half, alpha, a + at, lda, b + at, ldb, corner, ldc)


def mirror(is_complex, n, a, lda):
    """Copy the upper triangle of an (n, n) matrix to the lower one."""
    stride: cython.long = lda
    squares: cython.int = (n + _SQUARE - 1) // _SQUARE
    for down in range(squares):
        for across in range(down + 1):
            for i in range(down * _SQUARE, min((down + 1) * _SQUARE, n)):
                for j in range(across * _SQUARE, min((across + 1) * _SQUARE, i)):
                    if is_complex:
                        a[2 * (i * stride + j)] = a[2 * (j * stride + i)]
                        a[2 * (i * stride + j) + 1] = a[2 * (j * stride + i) + 1]
                    else:
                        a[i * stride + j] = a[j * stride + i]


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
    entry_bytes: cython.long = z * cython.sizeof(a[0])
    rows = _allocate(a, entry_bytes * (width * n + 1))
    regular: bint = rows != cython.NULL
    first: cython.int = 0
    while regular and first < n:
        end: cython.int = min(first + width, n)
        if not is_complex:
            regular = _eliminate(n, a, lda, first, end, pivots)
        elif cython.floating is double:
            regular = _eliminate(n, cython.cast(p_doublecomplex, a), lda, first, end, pivots)
        else:
            regular = _eliminate(n, cython.cast(p_floatcomplex, a), lda, first, end, pivots)
        # The panel now holds the columns of the elimination, which the others have yet to undergo.
        if width < n:
            for i in range(first, end):
                memcpy(rows + z * (i - first) * n, a + i * stride, entry_bytes * n)
                memset(a + i * stride, 0, entry_bytes * first)
                memset(a + i * stride + z * end, 0, entry_bytes * (n - end))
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
def _allocate(
    like: cython.pointer[cython.floating], nbytes: cython.long
) -> cython.pointer[cython.floating]:
    """Return new memory for numbers of the precision of some others."""
    if cython.floating is double:
        return cython.cast(p_double, malloc(nbytes))
    else:  # noqa: RET505  Cython compiles only the branch of each precision.
        return cython.cast(p_float, malloc(nbytes))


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
            if Scalar is double or Scalar is cython.float:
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
    limit: double = _SINGLE_CONDITION
    if cython.floating is double:
        limit = _CONDITION
    for i in range(n):
        at: cython.long = z * i * (lda + 1)
        size: double = fabs(a[at])
        inverse_size: double = fabs(inverse[at])
        if is_complex:
            size += fabs(a[at + 1])
            inverse_size += fabs(inverse[at + 1])
        if size * inverse_size > limit:
            return False
    return True


def solve_negated(is_complex, transposed, n, k, a, lda, b, ldb, x, ldx):
    """Set the (n, k) matrix x to −op(a)⁻¹ b by LAPACK's LU. Tells whether that worked."""
    z: cython.long = 1 + is_complex
    nbytes: cython.long = cython.sizeof(a[0]) * z * n * (n + k) + 4 * n
    matrix = _allocate(a, nbytes)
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
    if cython.floating is double:
        z_matrix = cython.cast(p_doublecomplex, matrix)
        z_columns = cython.cast(p_doublecomplex, columns)
        if is_complex:
            zgesv(pn, address(k), z_matrix, pn, pivots, z_columns, pn, address(info))
        else:
            dgesv(pn, address(k), matrix, pn, pivots, columns, pn, address(info))
    else:
        c_matrix = cython.cast(p_floatcomplex, matrix)
        c_columns = cython.cast(p_floatcomplex, columns)
        if is_complex:
            cgesv(pn, address(k), c_matrix, pn, pivots, c_columns, pn, address(info))
        else:
            sgesv(pn, address(k), matrix, pn, pivots, columns, pn, address(info))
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
    is_complex: bint = matrix.dtype.kind == "c"
    if matrix.dtype.char in "fF":
        regular = invert(is_complex, n, cython.cast(p_float, start), lda, pivots)
    else:
        regular = invert(is_complex, n, cython.cast(p_double, start), lda, pivots)
    free(pivots)
    return regular


def is_safe_inverse(matrix, inverse) -> bint:
    """Apply `is_well_conditioned` to two contiguous arrays."""
    n: cython.int = len(matrix)
    is_complex: bint = matrix.dtype.kind == "c"
    a: cython.size_t = matrix.ctypes.data
    b: cython.size_t = inverse.ctypes.data
    if matrix.dtype.char in "fF":
        return is_well_conditioned(
            is_complex, n, cython.cast(p_float, a), cython.cast(p_float, b), n
        )
    return is_well_conditioned(is_complex, n, cython.cast(p_double, a), cython.cast(p_double, b), n)


def mirror_in_place(matrix) -> None:
    """Copy the upper triangle of an array with contiguous rows to the lower one."""
    start: cython.size_t = matrix.ctypes.data
    lda: cython.int = matrix.strides[0] // matrix.itemsize
    is_complex: bint = matrix.dtype.kind == "c"
    if matrix.dtype.char in "fF":
        mirror(is_complex, len(matrix), cython.cast(p_float, start), lda)
    else:
        mirror(is_complex, len(matrix), cython.cast(p_double, start), lda)


def subtract_product(target, left, right, transposed: bint = False, upper: bint = False) -> None:
    """Subtract left right, or leftᵀ right, from an array; or only from its `upper` triangle.

    All three have one precision, and contiguous rows. `left` may be real beside complex others.
    The triangle is for the transposed product only, and entries just below it may change too.
    """
    if target.size == 0 or len(right) == 0:
        return
    if left.dtype != right.dtype:
        # The real and imaginary parts are taken as columns of their own.
        target = target.view(left.dtype)
        right = right.view(left.dtype)
    m: cython.int = target.shape[0]
    k: cython.int = target.shape[1]
    n: cython.int = len(right)
    is_complex: bint = target.dtype.kind == "c"
    a: cython.size_t = left.ctypes.data
    b: cython.size_t = right.ctypes.data
    c: cython.size_t = target.ctypes.data
    lda: cython.int = _row_stride(left)
    ldb: cython.int = _row_stride(right)
    ldc: cython.int = _row_stride(target)
    if target.dtype.char in "fF":
        sa = cython.cast(p_float, a)
        sb = cython.cast(p_float, b)
        sc = cython.cast(p_float, c)
        if upper:
            add_upper_triangle(is_complex, n, m, -1, sa, lda, sb, ldb, sc, ldc)
        else:
            product(is_complex, transposed, m, n, k, -1, sa, lda, sb, ldb, 1, sc, ldc)
    else:
        da = cython.cast(p_double, a)
        db = cython.cast(p_double, b)
        dc = cython.cast(p_double, c)
        if upper:
            add_upper_triangle(is_complex, n, m, -1, da, lda, db, ldb, dc, ldc)
        else:
            product(is_complex, transposed, m, n, k, -1, da, lda, db, ldb, 1, dc, ldc)


def _row_stride(array) -> int:
    """Return the entries from one row to the next. NumPy may give any number for a single row."""
    return max(array.strides[0] // array.itemsize, array.shape[1])
