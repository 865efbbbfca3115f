"""Nested dissection of one block: the order of its elements and unknowns, and its fronts."""

import cython
import numpy as np
from cython import Py_ssize_t, double

#: A later axis is halved only if it is longer by this factor, so that rounding breaks no tie.
LONGER = cython.declare(double, 1.001)
#: Where an axis is halved: just off its middle, on which points of a regular mesh may lie.
MIDDLE = cython.declare(double, 0.50012345)


def bisect(points: cython.const[double][:, ::1]) -> tuple:
    """Halve a set of points again and again, across its longest axis.

    The result depends on the points alone, not on their order, and not on rounding.

    Returns:
        The order of the points, and after how many halvings each parts from the next.
    """
    n = points.shape[0]
    order: cython.int[::1] = np.arange(n, dtype=np.int32)
    depth: cython.int[::1] = np.zeros(n, np.int32)
    _halve(cython.address(points[0, 0]), points.shape[1], cython.address(order[0]), n,
           cython.address(depth[0]), 0)  # fmt: skip
    return np.asarray(order), np.asarray(depth)


@cython.cfunc
@cython.exceptval(check=False)
def _halve(
    x: cython.p_const_double,
    dim: cython.long,
    order: cython.p_int,
    n: cython.long,
    depth: cython.p_int,
    level: cython.int,
) -> cython.void:
    """Sort the n points `order` into two halves, and then each of those."""
    if n < 2:
        return
    axis: Py_ssize_t = 0
    longest: double = -1.0
    middle: double = 0.0
    for d in range(dim):
        low: double = x[order[0] * dim + d]
        high: double = low
        for i in range(1, n):
            low = min(low, x[order[i] * dim + d])
            high = max(high, x[order[i] * dim + d])
        if high - low > LONGER * longest:
            axis = d
            longest = high - low
            middle = low + MIDDLE * (high - low)
    # The lower points are swapped to the front, without a branch that could be mispredicted.
    split: Py_ssize_t = 0
    for i in range(n):
        point = order[i]
        order[i], order[split] = order[split], point
        split += x[point * dim + axis] < middle
    if split == 0 or split == n:
        split = n // 2
    depth[split - 1] = level
    _halve(x, dim, order, split, depth, level + 1)
    _halve(x, dim, order + split, n - split, depth + split, level + 1)


@cython.cclass
class _Walk:
    """Walks the halvings, and gives each unknown to the smallest part that holds it.

    Attributes:
        depth: As from `bisect`.
        fewest: A part becomes a front when it can eliminate so many unknowns.
        first: The first element that holds each unknown.
        last: The last one.
        unknowns: The interior unknowns, which the walk sorts by part.
        waiting: A stack of the unknowns of parts that are too small for a front of their own.
        order: The pivots of the fronts so far.
        ends: Where each front's pivots start in `order`, and end.
        children: The number of children of each front.
    """

    depth: cython.const[cython.int][::1]
    fewest: cython.int
    first: cython.int[::1]
    last: cython.int[::1]
    unknowns: cython.int[::1]
    waiting: cython.int[::1]
    order: cython.int[::1]
    ends: cython.int[::1]
    children: cython.int[::1]
    num_waiting: cython.int
    num_ordered: cython.int
    num_fronts: cython.int

    @cython.cfunc
    @cython.final
    @cython.exceptval(check=False)
    def visit(self, low: cython.int, high: cython.int, a: cython.int, b: cython.int) -> cython.int:
        """Treat `unknowns[a:b]`, inside the elements low to high. Count its topmost fronts."""
        before: cython.int = self.num_waiting
        own: cython.int = a
        count: cython.int = 0
        if high - low > 1 and b - a > self.fewest:
            split = low
            for e in range(low, high - 1):
                if self.depth[e] < self.depth[split]:
                    split = e
            # The unknowns of the left half come first, then those of the right half. From `own`
            # on there remain those that both halves hold, which are this part's pivots.
            for i in range(a, b):
                if self.last[self.unknowns[i]] <= split:
                    self.unknowns[i], self.unknowns[own] = self.unknowns[own], self.unknowns[i]
                    own += 1
            right = own
            for i in range(right, b):
                if self.first[self.unknowns[i]] > split:
                    self.unknowns[i], self.unknowns[own] = self.unknowns[own], self.unknowns[i]
                    own += 1
            count = self.visit(low, split + 1, a, right)
            count += self.visit(split + 1, high, right, own)
        for i in range(own, b):
            self.waiting[self.num_waiting] = self.unknowns[i]
            self.num_waiting += 1
        if self.num_waiting - before < self.fewest and high - low < len(self.depth):
            return count
        for i in range(before, self.num_waiting):
            self.order[self.num_ordered] = self.waiting[i]
            self.num_ordered += 1
        self.num_waiting = before
        self.children[self.num_fronts] = count
        self.num_fronts += 1
        self.ends[self.num_fronts] = self.num_ordered
        return 1


def order_interior(
    elements: cython.const[cython.int][:, ::1],
    depth: cython.const[cython.int][::1],
    inside: np.ndarray,
    fewest: cython.int = 8,
) -> tuple:
    """Order the unknowns that are marked as inside, front by front, children first.

    Args:
        elements: (m, p) unknowns of each element, in the order of `bisect`; −1 for none.
        depth: (m,) from `bisect`.
        inside: (n,) marks.
        fewest: The fewest pivots of a front, but for the last.

    Returns:
        The order; where each front's pivots start in it, and end; and each front's children.
    """
    walk = _Walk()
    n = len(inside)
    walk.depth = depth
    walk.fewest = fewest
    walk.first = np.full(n, -1, np.int32)
    walk.last = np.empty(n, np.int32)
    for e in range(elements.shape[0]):
        for i in range(elements.shape[1]):
            if elements[e, i] >= 0:
                walk.last[elements[e, i]] = e
                if walk.first[elements[e, i]] < 0:
                    walk.first[elements[e, i]] = e
    walk.unknowns = np.flatnonzero(inside).astype(np.int32)
    walk.waiting, walk.order, walk.ends, walk.children = np.zeros((4, n + 2), np.int32)
    walk.visit(0, len(depth), 0, len(walk.unknowns))
    count = walk.num_fronts
    arrays = walk.order[: walk.num_ordered], walk.ends[: count + 1], walk.children[:count]
    return tuple([np.array(array) for array in arrays])


def compress(
    rows: cython.const[cython.int][::1], columns: cython.const[cython.int][::1], n: cython.int
) -> tuple:
    """Make a sorted CSR pattern of entries that lie symmetrically. Negative ones are left out.

    Returns:
        The row starts, the columns, the position of each given entry, and for each position that
        of the transposed entry.
    """
    # The entries of each column form a linked list.
    head: cython.int[::1] = np.full(n, -1, np.int32)
    after: cython.int[::1] = np.empty(len(rows), np.int32)
    for k in range(len(rows)):
        if rows[k] >= 0 and columns[k] >= 0:
            after[k] = head[columns[k]]
            head[columns[k]] = k

    # By symmetry, a row has as many entries as its column has distinct rows.
    seen: cython.int[::1] = np.full(n, -1, np.int32)
    indptr: cython.int[::1] = np.zeros(n + 1, np.int32)
    for column in range(n):
        link: cython.int = head[column]
        count: cython.int = 0
        while link >= 0:
            count += seen[rows[link]] != column
            seen[rows[link]] = column
            link = after[link]
        indptr[column + 1] = indptr[column] + count

    # The columns are visited in order, so each row is filled in order.
    indices: cython.int[::1] = np.empty(indptr[n], np.int32)
    positions: cython.int[::1] = np.full(len(rows), -1, np.int32)
    cursor: cython.int[::1] = np.array(indptr)
    seen[:] = -1
    for column in range(n):
        link = head[column]
        while link >= 0:
            row = rows[link]
            if seen[row] != column:
                seen[row] = column
                indices[cursor[row]] = column
                cursor[row] += 1
            positions[link] = cursor[row] - 1
            link = after[link]

    mirror: cython.int[::1] = np.empty(indptr[n], np.int32)
    cursor[:] = indptr
    for k in range(len(indices)):
        mirror[cursor[indices[k]]] = k
        cursor[indices[k]] += 1
    return np.asarray(indptr), np.asarray(indices), np.asarray(positions), np.asarray(mirror)


def find_borders(
    indptr: cython.const[cython.int][::1],
    indices: cython.const[cython.int][::1],
    pivots: cython.const[cython.int][::1],
    children: cython.const[cython.int][::1],
) -> tuple:
    """Return the later unknowns that each front couples to, and where each front's list starts.

    Each list is sorted. The last front gets all the unknowns that are not eliminated.
    """
    n: Py_ssize_t = len(indptr) - 1
    count: Py_ssize_t = len(children)
    start: cython.int[::1] = np.zeros(count + 1, np.int32)
    border: cython.int[::1] = np.empty(4 * n, np.int32)
    seen: cython.int[::1] = np.full(n, -1, np.int32)
    stack: cython.int[::1] = np.empty(count, np.int32)
    used: Py_ssize_t = 0
    top: Py_ssize_t = 0
    for front in range(count):
        if used + n > len(border):
            border = np.resize(border, 2 * len(border))
        end = pivots[front + 1]
        if front == count - 1:
            for i in range(end, n):
                seen[i] = front
                border[used] = i
                used += 1
        # A front inherits the borders of its children, and adds the neighbours of its pivots.
        top -= children[front]
        for c in range(top, top + children[front]):
            for k in range(start[stack[c]], start[stack[c] + 1]):
                if border[k] >= end and seen[border[k]] != front:
                    seen[border[k]] = front
                    border[used] = border[k]
                    used += 1
        for j in range(indptr[pivots[front]], indptr[end]):
            if indices[j] >= end and seen[indices[j]] != front:
                seen[indices[j]] = front
                border[used] = indices[j]
                used += 1
        start[front + 1] = used
        stack[top] = front
        top += 1
    # With these offsets the lists do not mix, so one call sorts them all.
    offsets = np.repeat(n * np.arange(count), np.diff(start))
    return np.asarray(start), (np.sort(offsets + border[:used]) - offsets).astype(np.int32)
