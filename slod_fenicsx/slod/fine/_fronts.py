"""Multifrontal elimination in a block or in a coarse matrix, and the two sweeps of a solve.

A *front* is a dense matrix [[P, Q], [R, S]] on some pivots and their border. It keeps P⁻¹ and
−P⁻¹Q, and −(RP⁻¹)ᵀ too unless the matrix is symmetric, and hands S − RP⁻¹Q to its parent. A front
is real unless one of its entries, or of its children's, is complex. Of a symmetric front only the
upper triangle is valid.

Throughout, front f has p pivots and a border of q unknowns, and n = p + q. Matrices are stored by
rows as real numbers, z to an entry: one in a real front, and two in a complex one.
"""

import cython
import numpy as np
from cython import Py_ssize_t, address, bint, double, doublecomplex, p_double, p_float
from cython.cimports.libc.string import memcpy, memmove, memset
from cython.cimports.slod_fenicsx.support._dense import (
    add_upper_triangle,
    apply,
    invert,
    is_well_conditioned,
    mirror,
    product,
    solve_negated,
)

# Cython defines its complex type only in a module that has a variable of it.
_UNUSED = cython.declare(doublecomplex, 0)


class SingularFront(ArithmeticError):
    """The pivots of a front are singular. The argument is the first of them."""


@cython.cclass
class Factor:
    """The eliminated pivots of some fronts, which are the *interior* of a block.

    Attributes:
        array_bytes: The memory that it holds.
    """

    pivots: cython.const[cython.int][::1]
    start: cython.const[cython.int][::1]
    border: cython.const[cython.int][::1]
    children: cython.const[cython.int][::1]
    is_complex: cython.int[::1]
    offsets: Py_ssize_t[::1]
    entries: double[::1]
    symmetric: bint
    widest: Py_ssize_t
    array_bytes = cython.declare(Py_ssize_t, visibility="readonly")

    def eliminate(
        self, structure: object, values: np.ndarray, symmetric: bint, single: bint = False
    ) -> np.ndarray:
        """Factor the matrix with these CSR values, and return the Schur complement.

        That is a view of the workspace, so copy what is to be kept. If it is asked for in `single`
        precision, the factor is of no further use. The pattern needs only its upper triangle, since
        the other entries are found by its `mirror`.
        """
        self.pivots = structure.pivots
        self.children = structure.children
        self.start = structure.border_start
        self.border = structure.border
        self.symmetric = symmetric
        count: Py_ssize_t = len(self.children)
        a: cython.const[double][::1] = values.view(float)
        parts: Py_ssize_t = values.itemsize // 8
        stack: cython.int[::1] = np.empty(count, np.int32)
        place: Py_ssize_t[::1] = np.zeros(count + 1, np.intp)
        size = self._plan(structure.indptr, structure.mirror, a, parts, stack, place)
        workspace = np.empty(size, np.float32 if single else float)
        if not single and self.array_bytes == 8 * (self.offsets[count] + 1):
            entries = np.asarray(self.entries)
        else:
            entries = np.empty(self.offsets[count] + 1, workspace.dtype)
        work: cython.size_t = workspace.ctypes.data
        kept: cython.size_t = entries.ctypes.data
        if single:
            first = _eliminate(
                self, structure, a, parts, cython.cast(p_float, work), cython.cast(p_float, kept)
            )
        else:
            first = _eliminate(
                self, structure, a, parts, cython.cast(p_double, work), cython.cast(p_double, kept)
            )
            self.entries = entries
            self.array_bytes = entries.nbytes
        p: Py_ssize_t = self.pivots[count] - self.pivots[count - 1]
        n: Py_ssize_t = p + self.start[count] - self.start[count - 1]
        root = workspace[first : first + (1 + self.is_complex[count - 1]) * n * n]
        if self.is_complex[count - 1]:
            root = root.view(np.complex64 if single else complex)
        return root.reshape(n, n)[p:, p:]

    @cython.cfunc
    def _plan(
        self,
        indptr: cython.const[cython.int][::1],
        transposed: cython.const[cython.int][::1],
        a: cython.const[double][::1],
        parts: Py_ssize_t,
        stack: cython.int[::1],
        place: Py_ssize_t[::1],
    ) -> Py_ssize_t:
        """Find the complex fronts and their places in the factor. Returns the size of the work."""
        count: Py_ssize_t = len(self.children)
        self.is_complex = np.zeros(count, np.int32)
        self.offsets = np.zeros(count + 1, np.intp)
        top: Py_ssize_t = 0
        most: Py_ssize_t = 1
        for f in range(count):
            p: Py_ssize_t = self.pivots[f + 1] - self.pivots[f]
            q: Py_ssize_t = self.start[f + 1] - self.start[f]
            end = len(a) // parts if f == count - 1 else indptr[self.pivots[f + 1]]
            if parts == 2:
                for k in range(indptr[self.pivots[f]], end):
                    if a[2 * k + 1] != 0 or not (self.symmetric or a[2 * transposed[k] + 1] == 0):
                        self.is_complex[f] = True
                        break
            for c in range(top - self.children[f], top):
                self.is_complex[f] |= self.is_complex[stack[c]]
            z = 1 + self.is_complex[f]
            most = max(most, place[top] + z * (p + q) * (p + q))
            top -= self.children[f]
            stack[top] = f
            place[top + 1] = place[top] + z * q * q
            top += 1
            self.offsets[f + 1] = self.offsets[f] + z * p * (p + (q if self.symmetric else 2 * q))
            self.widest = max(self.widest, p + q)
        return most

    def condense(self, work: doublecomplex[:, ::1], transposed: bint) -> None:
        """Sweep k loads, the columns of an array with one row per unknown, up to the border."""
        k: Py_ssize_t = work.shape[1]
        buffer: double[::1] = np.empty(2 * k * self.widest + 1)
        found = address(buffer[0])
        x = cython.cast(p_double, address(work[0, 0]))
        for f in range(len(self.children)):
            p: Py_ssize_t = self.pivots[f + 1] - self.pivots[f]
            q: Py_ssize_t = self.start[f + 1] - self.start[f]
            load = x + 2 * k * self.pivots[f]
            # A front without a load is skipped, so a point load visits only a few.
            i: Py_ssize_t = 0
            while i < 2 * k * p and load[i] == 0:
                i += 1
            if i == 2 * k * p:
                continue
            is_complex = self.is_complex[f]
            z = 1 + is_complex
            inverse = address(self.entries[self.offsets[f]])
            upper = inverse + z * p
            lower = inverse + z * p * (p + q)
            if self.symmetric or transposed:
                apply(is_complex, True, q, p, k, 1, upper, p + q, load, 0, found)
            else:
                apply(is_complex, True, q, p, k, 1, lower, q, load, 0, found)
            for i in range(q):
                row = x + 2 * k * self.border[self.start[f] + i]
                for j in range(2 * k):
                    row[j] += found[2 * k * i + j]

    def extend(self, work: doublecomplex[:, ::1], transposed: bint, loaded: bint) -> None:
        """Fill in the interior from the other rows, and from its swept loads if it is `loaded`."""
        k: Py_ssize_t = work.shape[1]
        buffer: double[::1] = np.empty(2 * k * self.widest + 1)
        given = address(buffer[0])
        x = cython.cast(p_double, address(work[0, 0]))
        for f in range(len(self.children) - 1, -1, -1):
            p: Py_ssize_t = self.pivots[f + 1] - self.pivots[f]
            q: Py_ssize_t = self.start[f + 1] - self.start[f]
            own = x + 2 * k * self.pivots[f]
            around = given + 2 * k * p
            for i in range(q):
                row = x + 2 * k * self.border[self.start[f] + i]
                if k == 1:
                    around[2 * i] = row[0]
                    around[2 * i + 1] = row[1]
                else:
                    memcpy(around + 2 * k * i, row, 16 * k)
            is_complex = self.is_complex[f]
            z = 1 + is_complex
            inverse = address(self.entries[self.offsets[f]])
            upper = inverse + z * p
            lower = inverse + z * p * (p + q)
            if loaded:
                memcpy(given, own, 16 * k * p)
            if transposed and not self.symmetric:
                apply(is_complex, False, p, q, k, 1, lower, q, around, 0, own)
                if loaded:
                    apply(is_complex, True, p, p, k, 1, inverse, p + q, given, 1, own)
            elif loaded:
                apply(is_complex, False, p, p + q, k, 1, inverse, p + q, given, 0, own)
            else:
                apply(is_complex, False, p, q, k, 1, upper, p + q, around, 0, own)


@cython.cfunc
@cython.exceptval(-1)
def _eliminate(
    factor: Factor,
    structure: object,
    a: cython.const[double][::1],
    parts: Py_ssize_t,
    workspace: cython.pointer[cython.floating],
    entries: cython.pointer[cython.floating],
) -> Py_ssize_t:
    """Eliminate all fronts, given CSR values of so many parts. Returns where the last one lies."""
    indptr: cython.const[cython.int][::1] = structure.indptr
    indices: cython.const[cython.int][::1] = structure.indices
    transposed: cython.const[cython.int][::1] = structure.mirror
    start: cython.const[cython.int][::1] = factor.start
    border: cython.const[cython.int][::1] = factor.border
    symmetric: bint = factor.symmetric
    count: Py_ssize_t = len(factor.children)
    stack: cython.int[::1] = np.empty(count, np.int32)
    place: Py_ssize_t[::1] = np.zeros(count + 1, np.intp)
    where: cython.int[::1] = np.empty(len(indptr), np.int32)
    scratch: cython.int[::1] = np.empty(len(indptr), np.int32)

    # The Schur complements that wait for their parents lie packed at the start of the workspace,
    # and the current front after them.
    top: Py_ssize_t = 0
    for f in range(count):
        first = factor.pivots[f]
        is_complex: bint = factor.is_complex[f]
        z: Py_ssize_t = 1 + factor.is_complex[f]
        p: Py_ssize_t = factor.pivots[f + 1] - first
        q: Py_ssize_t = start[f + 1] - start[f]
        n: Py_ssize_t = p + q
        offset: Py_ssize_t = place[top]
        front = workspace + offset
        memset(front, 0, cython.sizeof(front[0]) * z * n * n)

        # `where` gives the row in this front of each of its unknowns.
        for i in range(p):
            where[first + i] = i
        for i in range(q):
            where[border[start[f] + i]] = p + i

        # Copy the rows and columns of the pivots. The last front takes all other entries too.
        for i in range(n if f == count - 1 else p):
            for k in range(indptr[first + i], indptr[first + i + 1]):
                if indices[k] < first + i:
                    continue
                j = where[indices[k]]
                for part in range(z):
                    front[z * (i * n + j) + part] = a[parts * k + part]
                    if i < j and not symmetric:
                        front[z * (j * n + i) + part] = a[parts * transposed[k] + part]

        # Add the Schur complements of the children, which are the top of the stack.
        top -= factor.children[f]
        for c in range(top, top + factor.children[f]):
            size = start[stack[c] + 1] - start[stack[c]]
            for i in range(size):
                scratch[i] = z * where[border[start[stack[c]] + i]]
            child = workspace + place[c]
            has_two_parts: bint = factor.is_complex[stack[c]]
            _extend_add(front, n, child, size, has_two_parts, symmetric, address(scratch[0]))

        inverse = entries + factor.offsets[f]
        if not _factor(front, inverse, p, q, is_complex, symmetric, address(scratch[0])):
            raise SingularFront(first)
        if f == count - 1:
            if symmetric:
                mirror(is_complex, q, front + z * p * (n + 1), n)
            return offset

        # Push the Schur complement in the children's place.
        packed = workspace + place[top]
        for i in range(q):
            row = front + z * ((p + i) * n + p)
            skipped: Py_ssize_t = z * i if symmetric else 0
            nbytes: Py_ssize_t = cython.sizeof(front[0]) * (z * q - skipped)
            memmove(packed + z * q * i + skipped, row + skipped, nbytes)
        stack[top] = f
        place[top + 1] = place[top] + z * q * q
        top += 1
    return 0


@cython.cfunc
@cython.exceptval(check=False)
def _factor(
    front: cython.pointer[cython.floating],
    inverse: cython.pointer[cython.floating],
    p: Py_ssize_t,
    q: Py_ssize_t,
    is_complex: bint,
    symmetric: bint,
    scratch: cython.p_int,
) -> bint:
    """Eliminate the pivots of an assembled front, and tell whether they were regular."""
    z: Py_ssize_t = 2 if is_complex else 1
    n = p + q
    if p == 0:
        return True
    # These point to Q, R and S in the front, and to −P⁻¹Q and −(RP⁻¹)ᵀ after P⁻¹ in the factor.
    Q = front + z * p
    R = front + z * p * n
    S = R + z * p
    upper = inverse + z * p
    lower = inverse + z * p * n
    if symmetric:
        mirror(is_complex, p, front, n)
    for i in range(p):
        memcpy(inverse + z * i * n, front + z * i * n, cython.sizeof(front[0]) * z * p)
    if not invert(is_complex, p, inverse, n, scratch):
        return False
    # Curl-curl matrices on small cells, or at low frequencies, need a backward stable solve.
    by_inverse: bint = is_well_conditioned(is_complex, p, front, inverse, n)
    if by_inverse:
        product(is_complex, False, p, p, q, -1, inverse, n, Q, n, 0, upper, n)
    elif not solve_negated(is_complex, False, p, q, front, n, Q, n, upper, n):
        return False
    if symmetric:
        add_upper_triangle(is_complex, p, q, 1, Q, n, upper, n, S, n)
        return True
    product(is_complex, False, q, p, q, 1, R, n, upper, n, 1, S, n)
    # Q has served, and makes room for the transpose of R.
    for i in range(p):
        for j in range(q):
            for part in range(z):
                Q[z * (i * n + j) + part] = R[z * (j * n + i) + part]
    if not by_inverse:
        return solve_negated(is_complex, True, p, q, front, n, Q, n, lower, q)
    product(is_complex, True, p, p, q, -1, inverse, n, Q, n, 0, lower, q)
    return True


@cython.cfunc
@cython.exceptval(check=False)
def _extend_add(
    front: cython.pointer[cython.floating],
    n: Py_ssize_t,
    child: cython.pointer[cython.floating],
    size: Py_ssize_t,
    is_complex: bint,
    symmetric: bint,
    where: cython.p_int,
) -> cython.void:
    """Add a child's Schur complement to a front. `where` counts in real numbers."""
    for i in range(size):
        row = front + where[i] * n
        first: Py_ssize_t = i if symmetric else 0
        if is_complex:
            for j in range(first, size):
                row[where[j]] += child[2 * (i * size + j)]
                row[where[j] + 1] += child[2 * (i * size + j) + 1]
        else:
            for j in range(first, size):
                row[where[j]] += child[i * size + j]
