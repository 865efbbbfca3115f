"""Vectors that are mostly zero, and sums of small dense matrices that act on them."""

import cython
import numpy as np
from cython import Py_ssize_t, address, bint, doublecomplex, p_double
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.slod_fenicsx.support._dense import apply

#: How the entries of a matrix are stored.
TYPES = (np.float64, np.complex128, np.float32, np.complex64)


@cython.cclass
class Rows:
    """An (n, k) complex array that gives room to a row only when it is first written.

    A point load so costs what it touches, in time and in memory.
    """

    slot: cython.int[::1]
    data: doublecomplex[:, ::1]
    used: cython.int
    k = cython.declare(cython.int, visibility="readonly")

    def __init__(self, n: int, k: int, values: object = None) -> None:
        """Start as zero, or as the given contiguous array."""
        self.k = k
        if values is None:
            self.slot = np.full(n, -1, np.int32)
            self.data = np.empty((n, k), complex)
        else:
            self.slot = np.arange(n, dtype=np.int32)
            self.data = values
            self.used = n

    @cython.cfunc
    @cython.final
    @cython.exceptval(check=False)
    def _read(self, rows: cython.p_const_int, n: Py_ssize_t, out: p_double) -> cython.void:
        for i in range(n):
            if self.slot[rows[i]] < 0:
                memset(out + 2 * i * self.k, 0, 16 * self.k)
            else:
                memcpy(out + 2 * i * self.k, address(self.data[self.slot[rows[i]], 0]), 16 * self.k)

    @cython.cfunc
    @cython.final
    @cython.exceptval(check=False)
    def _add(self, row: cython.int, values: p_double) -> cython.void:
        if self.slot[row] < 0:
            self.slot[row] = self.used
            memcpy(address(self.data[self.used, 0]), values, 16 * self.k)
            self.used += 1
        else:
            target = cython.cast(p_double, address(self.data[self.slot[row], 0]))
            for j in range(2 * self.k):
                target[j] += values[j]

    def present(self) -> np.ndarray:
        """Return the (n,) mask of the rows that have been written."""
        return np.asarray(self.slot) >= 0

    def take(self, rows: cython.const[cython.int][::1]) -> np.ndarray:
        """Return a copy of some rows."""
        out = np.empty((len(rows), self.k), complex)
        view: doublecomplex[:, ::1] = out
        self._read(address(rows[0]), len(rows), cython.cast(p_double, address(view[0, 0])))
        return out

    def add_to(self, rows: cython.const[cython.int][::1], out: doublecomplex[:, ::1]) -> None:
        """Add some rows to an array."""
        for i in range(len(rows)):
            if self.slot[rows[i]] < 0:
                continue
            for j in range(self.k):
                out[i, j] = out[i, j] + self.data[self.slot[rows[i]], j]

    def add(self, rows: cython.const[cython.int][::1], values: doublecomplex[:, ::1]) -> None:
        """Add to some rows."""
        for i in range(len(rows)):
            self._add(rows[i], cython.cast(p_double, address(values[i, 0])))


@cython.cclass
class Maps:
    """A matrix that is a sum of dense terms, each with a list of rows and one of columns.

    Terms may share their entries. They may be real or complex, in single or double precision.
    """

    terms: list
    addresses: cython.size_t[::1]
    types: cython.int[::1]
    starts: cython.longlong[:, ::1]
    indices: cython.int[::1]
    widest: Py_ssize_t
    largest_single: Py_ssize_t

    def __init__(self, entries: object) -> None:
        """Take triples of a C-contiguous (m, n) term, its m rows and its n columns."""
        entries = [entry for entry in entries if entry[0].size]
        self.terms = [np.ascontiguousarray(entry[0]) for entry in entries]
        self.addresses = np.array([term.ctypes.data for term in self.terms], np.uintp)
        self.types = np.array([TYPES.index(term.dtype) for term in self.terms], np.int32)
        lists = [indices for entry in entries for indices in entry[1:]]
        ends = np.cumsum([0, *map(len, lists)], dtype=np.int64)
        self.starts = np.column_stack([ends[: len(lists) : 2], ends[1::2], ends[2::2]])
        self.indices = np.concatenate([np.zeros(0, np.int32), *lists], dtype=np.int32)
        self.widest = np.diff(ends).max(initial=1)
        single = [term.size for term in self.terms if term.dtype in TYPES[2:]]
        self.largest_single = max(single, default=1)

    def add_product(
        self,
        x: Rows,
        y: Rows,
        sign: cython.double = 1,
        transposed: bint = False,
        wanted: cython.const[cython.uchar][::1] = None,
    ) -> None:
        """Add ± the matrix, or its transpose, times x to y; or only to the `wanted` rows of y."""
        k: cython.int = x.k
        buffers: cython.double[:, ::1] = np.empty((2, 2 * k * self.widest))
        widened: cython.double[::1] = np.empty(2 * self.largest_single)
        used: cython.int[::1] = np.empty(k + 1, np.int32)
        given: p_double = address(buffers[0, 0])
        found: p_double = address(buffers[1, 0])
        for b in range(len(self.types)):
            rows: cython.p_int = address(self.indices[self.starts[b, 0]])
            columns: cython.p_int = address(self.indices[self.starts[b, 1]])
            m: cython.int = self.starts[b, 1] - self.starts[b, 0]
            n: cython.int = self.starts[b, 2] - self.starts[b, 1]
            stride: cython.int = n
            if transposed:
                rows, columns, m, n = columns, rows, n, m
            # A term is skipped if x is zero in all its columns, or if none of its rows is wanted.
            i: Py_ssize_t = 0
            while i < n and x.slot[columns[i]] < 0:
                i += 1
            j: Py_ssize_t = 0
            while wanted is not None and j < m and not wanted[rows[j]]:
                j += 1
            if i == n or j == m:
                continue
            # In `TYPES`, the odd ones are complex, and the last two have single precision.
            is_complex: bint = self.types[b] % 2
            term = cython.cast(p_double, self.addresses[b])
            if self.types[b] >= 2:
                single = cython.cast(cython.p_float, term)
                term = address(widened[0])
                for i in range(cython.cast(Py_ssize_t, m) * n * (1 + is_complex)):
                    term[i] = single[i]
            x._read(columns, n, given)
            count = _drop_zero_columns(given, n, k, address(used[0]))
            apply(is_complex, transposed, m, n, count, sign, term, stride, given, 0, found)
            if count == 0:
                continue
            memset(given, 0, 16 * k)
            for j in range(m):
                if wanted is not None and not wanted[rows[j]]:
                    continue
                row = found + 2 * j * count
                if count < k:
                    # Put the zero columns back, with `given` as the buffer.
                    for i in range(count):
                        given[2 * used[i]] = row[2 * i]
                        given[2 * used[i] + 1] = row[2 * i + 1]
                    row = given
                y._add(rows[j], row)


@cython.cfunc
@cython.exceptval(check=False)
def _drop_zero_columns(x: p_double, n: cython.int, k: cython.int, used: cython.p_int) -> cython.int:
    """Pack the columns of a complex (n, k) array that are not zero, list them, and count them."""
    count: cython.int = 0
    for j in range(k):
        i: Py_ssize_t = 0
        while i < n and x[2 * (i * k + j)] == 0 and x[2 * (i * k + j) + 1] == 0:
            i += 1
        if i < n:
            used[count] = j
            count += 1
    if count < k:
        for i in range(n):
            for j in range(count):
                packed = x + 2 * (i * count + j)
                entry = x + 2 * (i * k + used[j])
                packed[0] = entry[0]
                packed[1] = entry[1]
    return count


def add_grouped_product(
    first: cython.const[cython.longlong][::1],
    indptr: cython.const[cython.int][::1],
    indices: cython.const[cython.int][::1],
    values: doublecomplex[::1],
    x: doublecomplex[:, ::1],
    y: doublecomplex[:, ::1],
    transposed: bint,
) -> None:
    """Add a CSR matrix, or its transpose, times x to y.

    The rows from `first[g]` to before `first[g + 1]` must have the same columns.
    """
    k: cython.int = x.shape[1]
    buffer: cython.double[::1] = np.empty(2 * k * np.diff(indptr).max(initial=0) + 1)
    of_columns: p_double = address(buffer[0])
    given = cython.cast(p_double, address(x[0, 0]))
    found = cython.cast(p_double, address(y[0, 0]))
    for g in range(len(first) - 1):
        m: cython.int = first[g + 1] - first[g]
        if m == 0:
            continue
        start: Py_ssize_t = indptr[first[g]]
        n: cython.int = indptr[first[g] + 1] - start
        term = cython.cast(p_double, address(values[start]))
        if transposed:
            apply(True, True, n, m, k, 1, term, n, given + 2 * k * first[g], 0, of_columns)
            for i in range(n):
                row = found + 2 * k * cython.cast(Py_ssize_t, indices[start + i])
                for j in range(2 * k):
                    row[j] += of_columns[2 * k * i + j]
        else:
            for i in range(n):
                row = given + 2 * k * cython.cast(Py_ssize_t, indices[start + i])
                memcpy(of_columns + 2 * k * i, row, 16 * k)
            apply(True, False, m, n, k, 1, term, n, of_columns, 1, found + 2 * k * first[g])


@cython.cclass
class Columns:
    """k separate complex vectors, seen as the columns of one array.

    Rows beyond their common length n lie in `spill`, an (any, k) array.
    """

    arrays: list
    addresses: cython.size_t[::1]
    n: cython.int
    spill: doublecomplex[:, ::1]

    def __init__(self, arrays: list, n: int, spill: np.ndarray) -> None:
        """Take contiguous vectors of at least n entries."""
        self.arrays = arrays
        self.n = n
        self.spill = spill
        self.addresses = np.array([array.ctypes.data for array in arrays], np.uintp)

    def read(self, rows: cython.const[cython.int][::1], out: doublecomplex[:, ::1]) -> bint:
        """Copy rows to the start of `out`, and tell whether any entry is not zero. −1 reads 0."""
        nonzero: bint = False
        value: doublecomplex
        for j in range(len(self.addresses)):
            column = cython.cast(cython.p_doublecomplex, self.addresses[j])
            for i in range(len(rows)):
                row = rows[i]
                if row < 0:
                    value = 0
                else:
                    value = column[row] if row < self.n else self.spill[row - self.n, j]
                out[i, j] = value
                nonzero |= (value.real != 0) | (value.imag != 0)
        return nonzero

    def write(self, rows: cython.const[cython.int][::1], values: doublecomplex[:, ::1]) -> None:
        """Copy the start of `values` to rows. Row −1 is skipped."""
        for j in range(len(self.addresses)):
            column = cython.cast(cython.p_doublecomplex, self.addresses[j])
            for i in range(len(rows)):
                row = rows[i]
                if row >= self.n:
                    self.spill[row - self.n, j] = values[i, j]
                elif row >= 0:
                    column[row] = values[i, j]
