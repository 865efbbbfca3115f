"""The sparse matrix of one coarse cell, in a numbering that depends on its geometry alone.

Two coarse cells that are translates of each other so get equal matrices, on any rank.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.arrays import jit, mix, number_by_appearance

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
    order = keys.argsort()
    if _has_ties(keys, order):
        order = (keys + 1e-9 * _sides(points, number)).argsort()
    rows, free, num_interior = _renumber(dofs, roles, number, first, order)
    pattern, values, load, real = _sum_elements(rows, len(free), matrices, loads)
    return CellMatrix(num_interior, pattern, values.real.copy() if real else values, load), free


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


def _sides(points: np.ndarray, number: np.ndarray) -> np.ndarray:
    """Tell apart the two sides of a slit, which coincide, by where their fine cells lie."""
    along = points @ 0.7071 ** np.arange(points.shape[2])
    scale = np.abs(points[:, 1] - points[:, 0]).sum(axis=1, keepdims=True)
    towards = (along.mean(axis=1, keepdims=True) - along) / scale
    return np.bincount(number, towards.ravel()) / np.bincount(number)


@jit
def _renumber(
    dofs: np.ndarray, roles: np.ndarray, number: np.ndarray, first: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    row_of, free = np.full(len(order), -1, np.int32), np.empty(len(order), np.int64)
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
    return rows.reshape(dofs.shape), free[:num_free], num_interior


@jit
def _sum_elements(
    rows: np.ndarray, n: int, matrices: np.ndarray, loads: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    m, p = rows.shape
    # A linked list of the element rows that fall on each row, each as 2¹⁶ × cell + local row.
    head, after = np.full(n, -1, np.int64), np.empty((m, p), np.int64)
    load, volume = np.zeros(n), 0.0
    for c in range(m):
        for i in range(p):
            volume += loads[c, i]
            if rows[c, i] >= 0:
                after[c, i], head[rows[c, i]] = head[rows[c, i]], (c << 16) + i
                load[rows[c, i]] += loads[c, i]

    pattern, values = np.empty(n + 1 + m * p * p, np.int32), np.empty(m * p * p, np.complex128)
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
