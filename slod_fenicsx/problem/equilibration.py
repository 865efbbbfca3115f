"""Scaling of the fine matrix, so that neither units nor cell sizes matter to its factorisation."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import destroying, times_columns
from slod_fenicsx.support.sides import Side

#: Each sweep takes about the square root of what imbalance is left. They end once the norm of every
#: row and column is within this factor of one.
_BALANCED, _MAX_SWEEPS = 8.0, 10
#: A matrix is symmetric if its transpose differs by less than this share of the norm of each row.
_SYMMETRY = 1e-12


class Scales(NamedTuple):
    """The owned diagonals of the matrices R and C that turn A into R A C. Indexed by `Side`."""

    rows: np.ndarray
    columns: np.ndarray

    def of_loads(self, loads: Any, side: Side, is_free: np.ndarray | None = None) -> Any:
        """Return dense or sparse loads as the scaled matrix takes them, and zero in fixed rows."""
        if isinstance(loads, np.ndarray):
            scaled = self[side][:, None] * loads
            if is_free is not None:
                scaled[~is_free] = 0
            return scaled
        scaled = sp.csc_array(loads, dtype=complex, copy=True)
        scaled.data *= self[side][scaled.indices]
        if is_free is not None:
            scaled.data *= is_free[scaled.indices]
        return scaled


def equilibrate(matrix: Any) -> tuple[Scales, bool]:
    """Scale a PETSc matrix in place, so that its rows and columns have norms near one.

    The norms are estimated from products with random vectors, which take no copy of the matrix.

    Returns:
        The scales, which are powers of two, and whether the matrix is symmetric. If it is, it
        stays so.
    """
    comm = matrix.comm.tompi4py()
    symmetric = is_symmetric(matrix)
    diagonal, noise = _diagonal_and_noise(matrix)
    # The diagonal follows any change of units exactly, so it is the best start.
    rows = _inverse_root(diagonal)
    columns = rows.copy()
    for _ in range(_MAX_SWEEPS):
        products = times_columns(matrix, columns[:, None] * noise)
        row_norms = rows * _norms(products, diagonal * columns)
        column_norms = row_norms
        if not symmetric:
            transposed = times_columns(matrix, rows[:, None] * noise, transposed=True)
            column_norms = columns * _norms(transposed, diagonal * rows)
        if not on_any_rank(comm, _is_unbalanced(row_norms) or _is_unbalanced(column_norms)):
            break
        rows *= _inverse_root(row_norms)
        columns *= _inverse_root(column_norms)
    scales = Scales(_power_of_two(rows), _power_of_two(columns))
    scale(matrix, scales)
    return scales, symmetric


def is_symmetric(matrix: Any) -> bool:
    """Tell whether a PETSc matrix equals its transpose, whatever the units of its unknowns."""
    diagonal, noise = _diagonal_and_noise(matrix)
    scales = _inverse_root(diagonal)
    products = times_columns(matrix, scales[:, None] * noise)
    transposed = times_columns(matrix, scales[:, None] * noise[:, :1], transposed=True)
    gaps = np.abs(products[:, 0] - transposed[:, 0])
    differs = gaps > _SYMMETRY * _norms(products, diagonal * scales)
    return not on_any_rank(matrix.comm.tompi4py(), differs.any())


def _diagonal_and_noise(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's rows of the absolute diagonal, and of two vectors of random phases."""
    with destroying(matrix.getDiagonal()) as (vector,):
        diagonal = np.abs(vector.array_r)
    angles = np.random.default_rng(matrix.comm.rank).random((len(diagonal), 2))
    return diagonal, np.asfortranarray(np.exp(2j * np.pi * angles))


def scale(matrix: Any, scales: Scales) -> None:
    """Turn a PETSc matrix A into R A C."""
    with destroying(*matrix.createVecs()) as (right, left):
        left.array[:] = scales.rows
        right.array[:] = scales.columns
        matrix.diagonalScale(left, right)


def _norms(products: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Estimate the norms of rows from their products with two vectors, and their diagonal entry."""
    sizes = np.abs(products)
    return np.maximum(np.maximum(sizes[:, 0], sizes[:, 1]), diagonal)


def _inverse_root(sizes: np.ndarray) -> np.ndarray:
    """Return 1/√size, and one for a row that is empty."""
    return np.where(sizes > 0, sizes, 1) ** -0.5


def _is_unbalanced(norms: np.ndarray) -> bool:
    return bool(((norms > _BALANCED) | ((norms > 0) & (norms < 1 / _BALANCED))).any())


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(values)[1])
