"""Loops over index arrays for which NumPy has no fast call."""

import cython
import numpy as np
from cython import (
    Py_ssize_t,
    address,
    double,
    doublecomplex,
    longlong,
    p_double,
    p_float,
    ulonglong,
)

# Cython defines its complex type only in a module that has a variable of it.
_UNUSED = cython.declare(doublecomplex, 0)
#: Odd multipliers that scatter the bits of a number.
SPREAD = cython.declare(ulonglong, 2654435761)
MIX = cython.declare(ulonglong, 0x2545F4914F6CDD1D)


def number_by_appearance(ids: cython.const[longlong][::1]) -> tuple:
    """Number the distinct values of an array in the order in which they first appear.

    Returns:
        The number of each entry, or −1 for a negative one; and the position of the first entry
        with each number.
    """
    # The numbers are kept in a hash table with linear probing, which is at most half full.
    size: Py_ssize_t = 16
    while size < 2 * len(ids):
        size *= 2
    table: cython.int[::1] = np.full(size, -1, np.int32)
    number: cython.int[::1] = np.empty(len(ids), np.int32)
    first: cython.int[::1] = np.empty(len(ids), np.int32)
    count: Py_ssize_t = 0
    for i in range(len(ids)):
        if ids[i] < 0:
            number[i] = -1
            continue
        slot: Py_ssize_t = (cython.cast(ulonglong, ids[i]) * SPREAD >> 12) & (size - 1)
        while table[slot] >= 0 and ids[first[table[slot]]] != ids[i]:
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot] = count
            first[count] = i
            count += 1
        number[i] = table[slot]
    return np.asarray(number), np.asarray(first)[:count]


def checksum(data: cython.const[cython.uchar][::1]) -> int:
    """Return 64 bits that change with any change of the bytes, at the speed of memory."""
    words = cython.cast(cython.p_ulonglong, address(data[0]))
    total: ulonglong = len(data)
    word: ulonglong
    for i in range(len(data) // 8):
        # Mixed with its position, so that neither a swap nor two sign changes cancel.
        word = (words[i] ^ (words[i] >> 32)) + cython.cast(ulonglong, i) * SPREAD
        word *= MIX
        total += word ^ (word >> 29)
    for i in range(len(data) // 8 * 8, len(data)):
        total = total * 257 + data[i]
    return total


def lowest_around(
    dofs: cython.const[cython.int][:, ::1],
    labels: cython.const[cython.int][::1],
    lowest: cython.int[::1],
) -> None:
    """Lower `lowest[dof]` to the label of each element that holds the degree of freedom."""
    for e in range(len(labels)):
        for i in range(dofs.shape[1]):
            lowest[dofs[e, i]] = min(lowest[dofs[e, i]], labels[e])


def add_submatrix(
    target: np.ndarray,
    rows: cython.const[cython.int][::1],
    columns: cython.const[cython.int][::1],
    addend: np.ndarray,
    upper: cython.bint = False,
) -> None:
    """Add `addend[i, j]` to `target[rows[i], columns[j]]`, where neither is negative.

    Both have one precision and contiguous rows, and `target` is complex if `addend` is. With
    `upper`, what would lie below the diagonal of `target` is left out.
    """
    is_single: cython.bint = target.dtype.char in "fF"
    step: Py_ssize_t = target.itemsize // (4 if is_single else 8)
    parts: Py_ssize_t = addend.itemsize // (4 if is_single else 8)
    into: cython.size_t = target.ctypes.data
    terms: cython.size_t = addend.ctypes.data
    down: Py_ssize_t = target.strides[0]
    stride: Py_ssize_t = addend.strides[0]
    # For each column that is added, this lists its offsets in a row of both arrays.
    kept: cython.int[:, ::1] = np.empty((len(columns), 2), np.int32)
    count: Py_ssize_t = 0
    order: Py_ssize_t[::1]
    skipped: Py_ssize_t[::1]
    if upper:
        order = np.argsort(columns, kind="stable")
    for k in range(len(columns)):
        j: Py_ssize_t = order[k] if upper else k
        if columns[j] >= 0:
            kept[count, 0] = step * columns[j]
            kept[count, 1] = parts * j
            count += 1
    if upper:
        skipped = np.searchsorted(kept[:count, 0], step * np.asarray(rows))
    for i in range(len(rows)):
        row: cython.size_t = into + rows[i] * down
        given: cython.size_t = terms + i * stride
        first: Py_ssize_t = skipped[i] if upper else 0
        pairs = address(kept[first, 0])
        left: Py_ssize_t = count - first
        if rows[i] >= 0 and is_single:
            _add_row(cython.cast(p_float, row), cython.cast(p_float, given), pairs, left, parts)
        elif rows[i] >= 0:
            _add_row(cython.cast(p_double, row), cython.cast(p_double, given), pairs, left, parts)


@cython.cfunc
@cython.exceptval(check=False)
def _add_row(
    row: cython.pointer[cython.floating],
    given: cython.pointer[cython.floating],
    pairs: cython.p_int,
    count: Py_ssize_t,
    parts: Py_ssize_t,
) -> cython.void:
    if parts == 1:
        for c in range(count):
            row[pairs[2 * c]] += given[pairs[2 * c + 1]]
    else:
        for c in range(count):
            row[pairs[2 * c]] += given[pairs[2 * c + 1]]
            row[pairs[2 * c] + 1] += given[pairs[2 * c + 1] + 1]


def add_to_csr(
    indptr: cython.const[longlong][::1],
    indices: cython.const[cython.int][::1],
    values: doublecomplex[::1],
    where: cython.const[cython.int][::1],
    block: cython.const[doublecomplex][:, ::1],
    position: longlong[::1],
) -> None:
    """Add a dense block in the ascending rows and columns `where`.

    What lies before the first column of a row is left out. `position` has room for one row.
    """
    for i in range(len(where)):
        row = where[i]
        first: Py_ssize_t = 0
        while where[first] < indices[indptr[row]]:
            first += 1
        before = where[max(i - 1, 0)]
        size = indptr[row + 1] - indptr[row]
        # The functions of one patch follow each other, and have the same columns.
        same: cython.bint = i > 0 and size == indptr[before + 1] - indptr[before]
        if same:
            for j in range(first, len(where)):
                same &= position[where[j]] < size
                same = same and indices[indptr[row] + position[where[j]]] == where[j]
        if not same:
            for k in range(size):
                position[indices[indptr[row] + k]] = k
        for j in range(first, len(where)):
            entry = indptr[row] + position[where[j]]
            values[entry] = values[entry] + block[i, j]


def csr_product(
    indptr: cython.const[cython.int][::1],
    indices: cython.const[cython.int][::1],
    values: cython.const[double][:, ::1],
    x: cython.const[doublecomplex][:, ::1],
) -> np.ndarray:
    """Return `A @ x` for a CSR matrix, whose values have one part or two."""
    width: Py_ssize_t = 2 * x.shape[1]
    out: double[:, ::1] = np.empty((len(indptr) - 1, width))
    given: p_double = cython.cast(p_double, address(x[0, 0]))
    for i in range(len(indptr) - 1):
        for j in range(0, width, 2):
            real: double = 0
            imaginary: double = 0
            for k in range(indptr[i], indptr[i + 1]):
                real += values[k, 0] * given[indices[k] * width + j]
                imaginary += values[k, 0] * given[indices[k] * width + j + 1]
            if values.shape[1] == 2:
                for k in range(indptr[i], indptr[i + 1]):
                    real -= values[k, 1] * given[indices[k] * width + j + 1]
                    imaginary += values[k, 1] * given[indices[k] * width + j]
            out[i, j] = real
            out[i, j + 1] = imaginary
    return np.asarray(out).view(complex)


def sampled_product(
    indptr: cython.const[cython.int][::1],
    indices: cython.const[cython.int][::1],
    left: cython.const[doublecomplex][:, ::1],
    right: cython.const[doublecomplex][:, ::1],
) -> np.ndarray:
    """Return the entries of `left @ right.T` on a CSR pattern."""
    values: double[:, ::1] = np.zeros((len(indices), 2))
    for i in range(len(indptr) - 1):
        a = cython.cast(p_double, address(left[i, 0]))
        for k in range(indptr[i], indptr[i + 1]):
            b = cython.cast(p_double, address(right[indices[k], 0]))
            rr, ii, ri, ir = 0.0, 0.0, 0.0, 0.0
            for j in range(left.shape[1]):
                rr += a[2 * j] * b[2 * j]
                ii += a[2 * j + 1] * b[2 * j + 1]
                ri += a[2 * j] * b[2 * j + 1]
                ir += a[2 * j + 1] * b[2 * j]
            values[k, 0] = rr - ii
            values[k, 1] = ri + ir
    return np.asarray(values).view(complex).ravel()


def measure_cells(
    x: cython.const[double][:, ::1],
    nodes: cython.const[cython.int][:, ::1],
    gradients: cython.const[double][:, ::1],
) -> tuple:
    """Return midpoints, |det J| and bounding boxes, given the (dim, vertices) shape gradients."""
    dim = gradients.shape[0]
    corners = gradients.shape[1]
    n = nodes.shape[0]
    midpoints: double[:, ::1] = np.empty((n, dim))
    lower: double[:, ::1] = np.empty((n, dim))
    upper: double[:, ::1] = np.empty((n, dim))
    determinants: double[::1] = np.empty(n)
    J: double[:, ::1] = np.eye(3)
    for c in range(n):
        for d in range(dim):
            low: double = x[nodes[c, 0], d]
            high: double = low
            total: double = 0
            for v in range(nodes.shape[1]):
                low = min(low, x[nodes[c, v], d])
                high = max(high, x[nodes[c, v], d])
            for v in range(corners):
                total += x[nodes[c, v], d]
            lower[c, d] = low
            upper[c, d] = high
            midpoints[c, d] = total / corners
            for e in range(dim):
                total = 0.0
                for v in range(corners):
                    total += gradients[e, v] * x[nodes[c, v], d]
                J[d, e] = total
        determinants[c] = abs(
            J[0, 0] * (J[1, 1] * J[2, 2] - J[1, 2] * J[2, 1])
            - J[0, 1] * (J[1, 0] * J[2, 2] - J[1, 2] * J[2, 0])
            + J[0, 2] * (J[1, 0] * J[2, 1] - J[1, 1] * J[2, 0])
        )
    return np.asarray(midpoints), np.asarray(determinants), np.asarray(lower), np.asarray(upper)
