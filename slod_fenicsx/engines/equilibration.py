"""Scaling of the fine matrix, so that neither units nor cell sizes matter to its factorisation."""

from typing import Any, NamedTuple

import numpy as np

from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import PETSc, destroying, times_columns

#: Each sweep takes about the square root of what imbalance is left. They end once every row and
#: column sums to within this factor of one.
_BALANCED, _MAX_SWEEPS = 4.0, 12
#: A matrix is symmetric if its transpose differs by less than this share of the size of each row.
_SYMMETRY = 1e-13


class Scales(NamedTuple):
    """The owned diagonals of the matrices R and C that turn A into R A C. Indexed by `Side`."""

    rows: np.ndarray
    columns: np.ndarray


def equilibrate(matrix: Any) -> tuple[Scales, bool]:
    """Scale a PETSc matrix in place, so that its rows and columns have absolute sums near one.

    Returns:
        The scales, which are powers of two, and whether the matrix is symmetric. If it is, it
        stays so.
    """
    comm = matrix.comm.tompi4py()
    indptr, indices, values = matrix.getValuesCSR()
    values[:] = np.abs(values)
    magnitudes = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(indptr, indices, values), comm=comm)
    del indptr, indices, values
    with destroying(magnitudes, matrix.getDiagonal()) as (_, diagonal):
        # The diagonal follows any change of units exactly, so it is the best start.
        rows = _inverse_root(np.abs(diagonal.array_r))
        symmetric = _is_symmetric(matrix, magnitudes, rows)
        columns = rows.copy()
        for _ in range(_MAX_SWEEPS):
            row_sums = rows * _times(magnitudes, columns).real
            column_sums = row_sums
            if not symmetric:
                column_sums = columns * _times(magnitudes, rows, transposed=True).real
            rows *= _inverse_root(row_sums)
            columns *= _inverse_root(column_sums)
            if not on_any_rank(comm, _is_unbalanced(row_sums) or _is_unbalanced(column_sums)):
                break
    scales = Scales(_power_of_two(rows), _power_of_two(columns))
    with destroying(*matrix.createVecs()) as (right, left):
        left.array[:] = scales.rows
        right.array[:] = scales.columns
        matrix.diagonalScale(left, right)
    return scales, symmetric


def _times(matrix: Any, x: np.ndarray, transposed: bool = False) -> np.ndarray:
    return times_columns(matrix, x[:, None], transposed)[:, 0]


def _is_symmetric(matrix: Any, magnitudes: Any, scales: np.ndarray) -> bool:
    """Compare the products of the matrix and of its transpose with one random vector."""
    comm = matrix.comm.tompi4py()
    x = scales * np.random.default_rng(comm.rank).uniform(1, 2, len(scales))
    gap = np.abs(_times(matrix, x) - _times(matrix, x, transposed=True))
    return not on_any_rank(comm, (gap > _SYMMETRY * _times(magnitudes, x).real).any())


def _inverse_root(sizes: np.ndarray) -> np.ndarray:
    """Return 1/√size, and one for a row that is empty."""
    return np.where(sizes > 0, sizes, 1) ** -0.5


def _is_unbalanced(sums: np.ndarray) -> bool:
    return bool(((sums > _BALANCED) | ((sums > 0) & (sums < 1 / _BALANCED))).any())


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(values)[1])
