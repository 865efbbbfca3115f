"""Block elimination on dense matrices: the kernels of the condensed route.

Eliminating the leading block P of [[P, Q], [C, D]] leaves [[P⁻¹, P⁻¹Q], [C, D − C P⁻¹Q]] in its
place. Products with P⁻¹ run several times faster than triangular solves of this size.
"""

import numpy as np

from slod_fenicsx.arrays import jit
from slod_fenicsx.dense import assign, gemm, invert, product

#: Blocks are pivoted only within themselves. An inverse this large means that a part of the patch
#: is near a resonance of its own, and then the patch must be solved as one block.
SAFE_GROWTH = 1e6


@jit
def add_block(
    matrix: np.ndarray, block: np.ndarray, skip: int, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Add `block[skip:, skip:]` to the given rows and columns, but for columns numbered −1."""
    source, target = np.empty(len(columns), np.uint32), np.empty(len(columns), np.uint32)
    count = 0
    for j in range(len(columns)):
        source[count], target[count] = skip + j, columns[j]
        count += columns[j] >= 0
    for i in range(len(rows)):
        here, there = np.uint32(skip + i), np.uint32(rows[i])
        for k in range(count):
            matrix[there, target[k]] += block[here, source[k]]


@jit
def eliminate(
    matrix: np.ndarray, begin: int, end: int, rows: int, columns: int, sizes: np.ndarray
) -> float:
    """Eliminate the block `begin:end` from the later rows and columns up to the given ends.

    Returns:
        The growth: the diagonal of P⁻¹ times the `sizes` of the rows, at its largest.
    """
    inverse = np.empty((end - begin, end - begin), matrix.dtype)
    assign(inverse, matrix[begin:end, begin:end])
    if not invert(inverse):
        return np.inf
    growth = 0.0
    for i in range(end - begin):
        growth = max(growth, abs(inverse[i, i]) * sizes[begin + i])
    extension = product(inverse, matrix[begin:end, end:columns])
    gemm(-1.0, matrix[end:rows, begin:end], extension, 1.0, matrix[end:rows, end:columns])
    assign(matrix[begin:end, begin:end], inverse)
    assign(matrix[begin:end, end:columns], extension)
    return growth


@jit
def factor_chain(matrix: np.ndarray, stages: np.ndarray, sizes: np.ndarray) -> float:
    """Eliminate stage after stage (see `Plan`), and return the largest growth."""
    growth = 0.0
    for s in range(len(stages)):
        begin, end, reach = stages[s, 0], stages[s, 1], stages[s, 2]
        growth = max(growth, eliminate(matrix, begin, end, reach, reach, sizes))
    return growth


@jit
def solve_chain(matrix: np.ndarray, stages: np.ndarray, x: np.ndarray) -> None:
    """Overwrite loads on the chain and on Γ by the solutions and their fluxes."""
    for s in range(len(stages)):
        begin, end, reach = stages[s, 0], stages[s, 1], stages[s, 2]
        solved = product(matrix[begin:end, begin:end], x[begin:end])
        gemm(-1.0, matrix[end:reach, begin:end], solved, 1.0, x[end:reach])
        assign(x[begin:end], solved)
    for i in range(stages[-1, 1] if len(stages) else 0, len(x)):
        for j in range(x.shape[1]):
            x[i, j] = -x[i, j]
    for s in range(len(stages) - 1, -1, -1):
        begin, end, reach, first, last = stages[s]
        gemm(-1.0, matrix[begin:end, end:reach], x[end:reach], 1.0, x[begin:end])
        gemm(1.0, matrix[first:last, begin:end], x[begin:end], 1.0, x[first:last])


@jit
def extend(strip: np.ndarray, own: np.ndarray, kept: np.ndarray, x: np.ndarray) -> None:
    """Do x[own] −= P⁻¹Q x[kept] for an eliminated strip."""
    known = np.empty((len(kept), x.shape[1]), x.dtype)
    for i in range(len(kept)):
        for j in range(x.shape[1]):
            known[i, j] = x[kept[i], j]
    induced = product(strip[: len(own), len(own) :], known)
    for i in range(len(own)):
        for j in range(x.shape[1]):
            x[own[i], j] -= induced[i, j]
