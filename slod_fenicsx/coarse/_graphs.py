"""The two searches in the graph of cells that SciPy does not offer."""

import cython
import numpy as np
from cython import Py_ssize_t, longlong


@cython.cfunc
@cython.exceptval(check=False)
def _root(parent: cython.p_int, i: cython.int) -> cython.int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


def connect(
    vertices: cython.const[cython.int][:, ::1],
    labels: cython.const[longlong][::1],
    shared: cython.uchar[::1],
) -> tuple:
    """Join equally labelled cells that share a vertex, by union-find.

    Returns:
        Each cell's fragment; each fragment's first cell; and pairs of a vertex and a fragment, for
        the vertices that are `shared` or lie in several fragments.
    """
    n: cython.int = len(labels)
    parents: cython.int[::1] = np.arange(n + 1, dtype=np.int32)
    parent = cython.address(parents[0])
    # Each vertex keeps a linked list with one cell per label around it.
    head: longlong[::1] = np.full(len(shared), -1, np.int64)
    cell: cython.int[::1] = np.empty(vertices.shape[0] * vertices.shape[1], np.int32)
    after: longlong[::1] = np.empty(len(cell), np.int64)
    used: Py_ssize_t = 0
    link: longlong
    for c in range(n):
        for k in range(vertices.shape[1]):
            link = head[vertices[c, k]]
            while link >= 0 and labels[cell[link]] != labels[c]:
                link = after[link]
            if link >= 0:
                a = _root(parent, c)
                b = _root(parent, cell[link])
                parent[max(a, b)] = min(a, b)
            else:
                cell[used] = c
                after[used] = head[vertices[c, k]]
                head[vertices[c, k]] = used
                used += 1

    of_cell: longlong[::1] = np.empty(n, np.int64)
    first: longlong[::1] = np.empty(n, np.int64)
    count: Py_ssize_t = 0
    for c in range(n):
        if _root(parent, c) == c:
            of_cell[c] = count
            first[count] = c
            count += 1
        else:
            of_cell[c] = of_cell[_root(parent, c)]

    vertex: cython.int[::1] = np.empty(used, np.int32)
    fragment: longlong[::1] = np.empty(used, np.int64)
    used = 0
    for v in range(len(shared)):
        link = head[v]
        if link >= 0 and (shared[v] or after[link] >= 0):
            while link >= 0:
                vertex[used] = v
                fragment[used] = of_cell[cell[link]]
                used += 1
                link = after[link]
    arrays = of_cell, first[:count], vertex[:used], fragment[:used]
    return tuple([np.asarray(array) for array in arrays])


def largest_superset(
    start: cython.const[longlong][::1], cells: cython.const[longlong][::1]
) -> np.ndarray:
    """Return for each row of a sorted CSR pattern the largest of its rows that contains it."""
    best: longlong[::1] = np.arange(len(start) - 1)
    for cell in range(len(best)):
        for k in range(start[cell], start[cell + 1]):
            other = cells[k]
            # A longer row wins, and of two equally long ones the lower.
            gain = start[other + 1] - start[other] - (start[best[cell] + 1] - start[best[cell]])
            if gain < 0 or (gain == 0 and other >= best[cell]):
                continue
            # Both rows are sorted, so one sweep shows whether the other contains this one.
            found = start[cell]
            for j in range(start[other], start[other + 1]):
                if found < start[cell + 1] and cells[j] == cells[found]:
                    found += 1
            if found == start[cell + 1]:
                best[cell] = other
    for cell in range(len(best)):
        while best[best[cell]] != best[cell]:
            best[cell] = best[best[cell]]
    return np.asarray(best)
