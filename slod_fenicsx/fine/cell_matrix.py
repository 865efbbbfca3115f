"""The sparse matrix of one coarse cell, in a numbering that depends on its geometry alone.

Two coarse cells that are translates of each other so get equal matrices, on any rank.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.compilation import jit
from slod_fenicsx.support.arrays import mix, number_by_appearance

#: The role of a degree of freedom: in one coarse cell only, in several, or fixed by a condition.
INTERIOR, SKELETON, FIXED = 0, 1, 2


class CellMatrix(NamedTuple):
    """The form on one coarse cell, on its n free degrees of freedom, interior ones first.

    Attributes:
        num_interior: The number of interior degrees of freedom.
        pattern: The CSR row starts (n + 1) followed by the column indices.
        values: The CSR entries; real where the medium is lossless.
        load: (n,) load of the cell's L²-normalised indicator function.
    """

    num_interior: int
    pattern: np.ndarray
    values: np.ndarray
    load: np.ndarray


def assemble_cells(
    bounds: np.ndarray,
    dofs: np.ndarray,
    roles: np.ndarray,
    points: np.ndarray,
    matrices: np.ndarray,
    loads: np.ndarray,
) -> tuple[list[CellMatrix], np.ndarray, np.ndarray]:
    """Sum the element data of some coarse cells.

    Args:
        bounds: Where each coarse cell starts among the m fine cells, and m.
        dofs: (m, p) global degrees of freedom of the fine cells.
        roles: (m, p) their roles.
        points: (m, p, gdim) their positions.
        matrices: (m, p, p) element matrices.
        loads: (m, p) integrals of the basis functions.

    Returns:
        The cells' matrices, and for their rows, cell after cell, the global numbers and the loads.
    """
    table, patterns, values, load, free = _assemble(bounds, dofs, roles, points, matrices, loads)
    by_type, cells = (values, np.ascontiguousarray(values.real)), []
    row = entry = 0
    for cell, (num_interior, n, nnz, real) in enumerate(table.tolist()):
        pattern = patterns[row + entry + cell :][: n + 1 + nnz]
        entries = by_type[real][entry : entry + nnz]
        cells.append(CellMatrix(num_interior, pattern, entries, load[row : row + n]))
        row, entry = row + n, entry + nnz
    return cells, free, load


@jit
def _assemble(
    bounds: np.ndarray,
    dofs: np.ndarray,
    roles: np.ndarray,
    points: np.ndarray,
    matrices: np.ndarray,
    loads: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return a table of each cell's sizes and whether it is real, then all cells' arrays."""
    table = np.empty((len(bounds) - 1, 4), np.int64)
    patterns = np.empty(dofs.size + matrices.size + len(table), np.int32)
    values = np.empty(matrices.size, np.complex128)
    load, free = np.zeros(dofs.size), np.empty(dofs.size, np.int64)
    row = entry = 0
    for cell in range(len(table)):
        a, b = bounds[cell], bounds[cell + 1]
        number, first, keys = _sort_keys(dofs[a:b], roles[a:b], points[a:b])
        order = keys.argsort()
        if _has_ties(keys, order):
            _add_sides(keys, points[a:b], number)
            order = keys.argsort()
        rows, n, num_interior = _renumber(dofs[a:b], roles[a:b], number, first, order, free[row:])
        pattern = patterns[row + entry + cell :]
        real = _sum_elements(
            rows, matrices[a:b], loads[a:b], pattern, values[entry:], load[row : row + n]
        )
        table[cell, 0], table[cell, 1], table[cell, 2] = num_interior, n, pattern[n]
        table[cell, 3] = real
        row, entry = row + n, entry + pattern[n]
    return table, patterns, values[:entry], load[:row], free[:row]


@jit
def _sort_keys(
    dofs: np.ndarray, roles: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rank by role, then by x, y and z, which also keeps the interior block narrowly banded."""
    number, first = number_by_appearance(dofs.ravel())
    x, role = points.reshape(-1, points.shape[2]), roles.ravel()
    keys = np.empty(len(first))
    for k, i in enumerate(first):
        keys[k] = 2 * role[i]
    for d in range(x.shape[1]):
        low = high = x[0, d]
        for i in first:
            low, high = min(low, x[i, d]), max(high, x[i, d])
        weight = 1.234567e-3**d / (high - low)
        for k, i in enumerate(first):
            keys[k] += (x[i, d] - low) * weight
    return number, first, keys


@jit
def _has_ties(keys: np.ndarray, order: np.ndarray) -> bool:
    gap = np.inf
    for k in range(1, len(order)):
        gap = min(gap, keys[order[k]] - keys[order[k - 1]])
    return gap < 1e-10


@jit
def _add_sides(keys: np.ndarray, points: np.ndarray, number: np.ndarray) -> None:
    """Tell apart the two sides of a slit, which coincide, by where their fine cells lie."""
    m, p, dim = points.shape
    sums, counts = np.zeros(len(keys)), np.zeros(len(keys))
    for c in range(m):
        along, scale = np.zeros(p), 0.0
        for d in range(dim):
            scale += abs(points[c, 1, d] - points[c, 0, d])
            for i in range(p):
                along[i] += points[c, i, d] * 0.7071**d
        for i in range(p):
            sums[number[c * p + i]] += (along.sum() / p - along[i]) / scale
            counts[number[c * p + i]] += 1
    for k in range(len(keys)):
        keys[k] += 1e-9 * (sums[k] / counts[k])


@jit
def _renumber(
    dofs: np.ndarray,
    roles: np.ndarray,
    number: np.ndarray,
    first: np.ndarray,
    order: np.ndarray,
    free: np.ndarray,
) -> tuple[np.ndarray, int, int]:
    """Fill in `free`. Returns the elements' rows, and how many rows there are and are interior."""
    row_of = np.full(len(order), -1, np.int32)
    dof, role = dofs.ravel(), roles.ravel()
    num_free = num_interior = 0
    for k in range(len(order)):
        i = first[order[k]]
        if role[i] != FIXED:
            row_of[order[k]], free[k] = k, dof[i]
            num_free += 1
            num_interior += role[i] == INTERIOR
    rows = np.empty(len(number), np.int32)
    for k in range(len(number)):
        rows[k] = row_of[number[k]]
    return rows.reshape(dofs.shape), num_free, num_interior


@jit
def _sum_elements(
    rows: np.ndarray,
    matrices: np.ndarray,
    loads: np.ndarray,
    pattern: np.ndarray,
    values: np.ndarray,
    load: np.ndarray,
) -> bool:
    """Fill in the last three, as in `CellMatrix`. Returns whether the values are real."""
    (m, p), n = rows.shape, len(load)
    # A linked list of the element rows that fall on each row, each as 2¹⁶ × cell + local row.
    head, after = np.full(n, -1, np.int64), np.empty((m, p), np.int64)
    volume = 0.0
    for c in range(m):
        for i in range(p):
            volume += loads[c, i]
            if rows[c, i] >= 0:
                after[c, i], head[rows[c, i]] = head[rows[c, i]], (c << 16) + i
                load[rows[c, i]] += loads[c, i]

    seen, sums = np.full(n, -1, np.int32), np.empty(n, np.complex128)
    columns = np.empty(n, np.uint32)
    pattern[0] = end = 0
    real, scale = True, 1 / np.sqrt(volume)
    for row in range(n):
        link, count = head[row], 0
        while link >= 0:
            c, i = np.uint32(link >> 16), np.uint32(link & 0xFFFF)  # type: ignore[assignment]
            for j in range(p):
                if rows[c, j] < 0:
                    continue
                column = np.uint32(rows[c, j])
                if seen[column] != row:
                    seen[column], sums[column] = row, 0
                    k = count
                    while k > 0 and columns[k - 1] > column:
                        columns[k] = columns[k - 1]
                        k -= 1
                    columns[k] = column
                    count += 1
                sums[column] += matrices[c, i, j]
            link = after[c, i]
        for k in range(count):
            pattern[n + 1 + end + k], values[end + k] = columns[k], sums[columns[k]]
            real &= abs(sums[columns[k]].imag) <= 1e-17 * abs(sums[row].real)
        end += count
        pattern[row + 1] = end
        load[row] *= scale
    return real


@jit
def row_sizes(pattern: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Return half the absolute sum of each row: its diagonal, but never zero by cancellation."""
    sizes = np.zeros(n)
    for row in range(n):
        for k in range(pattern[row], pattern[row + 1]):
            sizes[row] += (abs(values[k].real) + abs(values[k].imag)) / 2
    return sizes


@jit
def signature(pattern: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> float:
    """Project the matrix onto one number that rounding hardly moves and any real change does.

    Stored bases hold this number and rely on the order of the rows, so neither may change.
    """
    total = size = 0.0
    for row in range(len(sizes)):
        part = 0.0
        for k in range(pattern[row], pattern[row + 1]):
            weight = ((k * k * 40503 + k * 2654435761) & 0xFFFF) / 65536 + 0.5
            part += weight * (values[k].real + 0.618 * values[k].imag)
        total += part / max(sizes[row], 1e-300)
        size += sizes[row]
    return total / max(len(sizes), 1) + np.log(size + 1e-300)


@jit
def summarise(
    pattern: np.ndarray, values: np.ndarray, load: np.ndarray
) -> tuple[tuple[int, int], np.ndarray, float, float]:
    """Return a hash of the pattern, the row sizes, the signature, and Σ load² / size."""
    sizes, weight = row_sizes(pattern, values, len(load)), 0.0
    for row in range(len(load)):
        weight += load[row] ** 2 / max(sizes[row], 1e-300)
    name = mix((np.int64(1), np.int64(2)), pattern)
    return name, sizes, signature(pattern, values, sizes), weight


@jit
def agree(
    pattern: np.ndarray,
    values: np.ndarray,
    load: np.ndarray,
    other_values: np.ndarray,
    other_load: np.ndarray,
    sizes: np.ndarray,
    tol: float,
) -> bool:
    """Compare two cells with the same pattern entry by entry, relative to their rows."""
    largest = gap = 0.0
    for row in range(len(sizes)):
        largest, gap = max(largest, abs(load[row])), max(gap, abs(load[row] - other_load[row]))
        for k in range(pattern[row], pattern[row + 1]):
            difference = values[k] - other_values[k]
            if abs(difference.real) + abs(difference.imag) > tol * sizes[row]:
                return False
    return gap <= tol * largest


@jit
def transposed(pattern: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Return the entries of the transposed matrix, which has the same pattern."""
    result, cursor = np.empty_like(values), pattern[:n].copy()
    for k in range(len(values)):
        column = pattern[n + 1 + k]
        result[cursor[column]] = values[k]
        cursor[column] += 1
    return result
