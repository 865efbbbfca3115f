"""The sparse matrix of one coarse cell, in a numbering that depends on its geometry alone.

Two coarse cells that are translates of each other so get equal matrices, on any rank.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.arrays import jit, number_by_appearance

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


def assemble_cell(
    dofs: np.ndarray, roles: np.ndarray, points: np.ndarray, matrices: np.ndarray, loads: np.ndarray
) -> tuple[CellMatrix, np.ndarray]:
    """Sum the element data of one coarse cell.

    Args:
        dofs: (m, p) global degrees of freedom of its fine cells.
        roles: (m, p) their roles.
        points: (m, p, gdim) their positions.
        matrices: (m, p, p) element matrices.
        loads: (m, p) integrals of the basis functions.

    Returns:
        The cell's matrix, and the global number of each of its rows.
    """
    number, first, keys = _sort_keys(dofs, roles, points)
    rows, free, num_interior = _renumber(dofs, roles, number, first, keys.argsort())
    pattern, values, load, real = _sum_elements(rows, len(free), matrices, loads)
    return CellMatrix(num_interior, pattern, values.real.copy() if real else values, load), free


@jit
def _sort_keys(
    dofs: np.ndarray, roles: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rank by role, then by x, y and z, which also keeps the interior block narrowly banded."""
    m, p, dim = points.shape
    number, first = number_by_appearance(dofs.ravel())
    x = points.reshape(m * p, dim)
    position = np.zeros(m * p)
    for d in range(dim):
        low = high = x[0, d]
        for i in range(m * p):
            low, high = min(low, x[i, d]), max(high, x[i, d])
        weight = 1.234567e-3**d / (high - low)
        for i in range(m * p):
            position[i] += (x[i, d] - low) * weight

    # The two sides of a slit coincide, and differ only by where their fine cells lie.
    side, count = np.zeros(len(first)), np.zeros(len(first))
    for c in range(m):
        middle = 0.0
        for i in range(p):
            for d in range(dim):
                middle += (x[c * p + i, d] - x[c * p, d]) * 0.7071**d / p
        scale = 0.0
        for d in range(dim):
            scale += abs(x[c * p + 1, d] - x[c * p, d])
        for i in range(p):
            here = 0.0
            for d in range(dim):
                here += (x[c * p + i, d] - x[c * p, d]) * 0.7071**d
            side[number[c * p + i]] += (middle - here) / scale
            count[number[c * p + i]] += 1
    keys = np.empty(len(first))
    for i in range(len(first)):
        role = roles[first[i] // p, first[i] % p]
        keys[i] = 2 * role + position[first[i]] + 1e-9 * side[i] / count[i]
    return number, first, keys


@jit
def _renumber(
    dofs: np.ndarray, roles: np.ndarray, number: np.ndarray, first: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    p = dofs.shape[1]
    row_of, free = np.full(len(order), -1, np.int32), np.empty(len(order), np.int64)
    num_free = num_interior = 0
    for k in range(len(order)):
        c, i = divmod(first[order[k]], p)
        if roles[c, i] != FIXED:
            row_of[order[k]], free[k] = k, dofs[c, i]
            num_free += 1
            num_interior += roles[c, i] == INTERIOR
    rows = np.empty(len(number), np.int32)
    for k in range(len(number)):
        rows[k] = row_of[number[k]]
    return rows.reshape(dofs.shape), free[:num_free], num_interior


@jit
def _sum_elements(
    rows: np.ndarray, n: int, matrices: np.ndarray, loads: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    m, p = rows.shape
    # A linked list of the element rows that fall on each row.
    head, after = np.full(n, -1, np.int32), np.empty(m * p, np.int32)
    load, volume = np.zeros(n), 0.0
    for c in range(m):
        for i in range(p):
            volume += loads[c, i]
            if rows[c, i] >= 0:
                after[c * p + i], head[rows[c, i]] = head[rows[c, i]], c * p + i
                load[rows[c, i]] += loads[c, i]

    pattern, values = np.empty(n + 1 + m * p * p, np.int32), np.empty(m * p * p, np.complex128)
    columns = pattern[n + 1 :]
    seen, sums = np.full(n, -1, np.int32), np.empty(n, np.complex128)
    pattern[0] = end = 0
    real = True
    for row in range(n):
        link = head[row]
        while link >= 0:
            c, i = divmod(link, p)
            for j in range(p):
                column = rows[c, j]
                if column < 0:
                    continue
                if seen[column] != row:
                    seen[column], sums[column] = row, 0
                    k = end
                    while k > pattern[row] and columns[k - 1] > column:
                        columns[k] = columns[k - 1]
                        k -= 1
                    columns[k] = column
                    end += 1
                sums[column] += matrices[c, i, j]
            link = after[link]
        for k in range(pattern[row], end):
            values[k] = sums[columns[k]]
            real &= abs(values[k].imag) <= 1e-17 * abs(sums[row].real)
        pattern[row + 1] = end
        load[row] /= np.sqrt(volume)
    return pattern[: n + 1 + end], values[:end], load, real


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
def rows_agree(
    pattern: np.ndarray, values: np.ndarray, others: np.ndarray, sizes: np.ndarray, tol: float
) -> bool:
    """Compare two matrices with the same pattern entry by entry, relative to their rows."""
    for row in range(len(sizes)):
        for k in range(pattern[row], pattern[row + 1]):
            difference = values[k] - others[k]
            if abs(difference.real) + abs(difference.imag) > tol * sizes[row]:
                return False
    return True


@jit
def transposed(pattern: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Return the entries of the transposed matrix, which has the same pattern."""
    result, cursor = np.empty_like(values), pattern[:n].copy()
    for k in range(len(values)):
        column = pattern[n + 1 + k]
        result[cursor[column]] = values[k]
        cursor[column] += 1
    return result
