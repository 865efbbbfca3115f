"""PETSc and SLEPc behind NumPy arrays, with their objects freed on time."""

import itertools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc as _PETSc

import numpy as np
import scipy.sparse as sp

# petsc4py's type stubs lack most of its classes.
PETSc: Any = _PETSc

_prefixes = itertools.count()


@contextmanager
def options_for(ksp: Any, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for one solver only, while the block runs."""
    prefix = f"slod_{next(_prefixes)}_"
    ksp.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


def _dense(matrix: Any, columns: np.ndarray) -> Any:
    """Wrap this rank's rows of a Fortran-ordered array as right-hand sides for a matrix."""
    sizes = (matrix.getSizes()[0], (None, columns.shape[1]))
    return PETSc.Mat().createDense(sizes, array=columns.ravel("F"), comm=matrix.comm)


def _sparse(A: sp.csr_array) -> Any:
    A.sort_indices()
    csr = (A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data)
    return PETSc.Mat().createAIJ(A.shape, csr=csr, comm=PETSc.COMM_SELF)


@contextmanager
def _destroying(*objects: Any) -> Iterator[tuple[Any, ...]]:
    try:
        yield objects
    finally:
        for item in objects:
            item.destroy()


def solve_columns(ksp: Any, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Solve for this rank's (n, k) rows of k right-hand sides at once."""
    matrix, b = ksp.getOperators()[0], np.asfortranarray(columns, dtype=complex)
    x = np.zeros(b.shape, dtype=complex, order="F")
    with _destroying(_dense(matrix, b), _dense(matrix, x), matrix) as (B, X, _):
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(B, X)
    return x


def _rows_of(columns: np.ndarray) -> sp.csr_array:
    used = np.flatnonzero(columns.view(float).any(axis=1))
    rows = sp.coo_array(columns[used].T)
    return sp.csr_array((rows.data, (rows.row, used[rows.col])), shape=columns.shape[::-1])


def solve_sparse_columns(ksp: Any, columns: np.ndarray) -> np.ndarray:
    """Solve with a serial MUMPS factor, which skips what mostly zero columns do not reach."""
    factor, rows = ksp.pc.getFactorMatrix(), _sparse(_rows_of(columns))
    x = np.zeros(columns.shape, dtype=complex, order="F")
    with _destroying(PETSc.Mat().createTranspose(rows), _dense(factor, x), rows) as (B, X, _):
        factor.matSolve(B, X)
    return x


class DirectSolver:
    """A MUMPS factorisation of a sparse matrix on one rank."""

    def __init__(self, A: sp.csr_array) -> None:
        """Factor the matrix, or raise PETSc's error."""
        self.nbytes = 0
        if A.shape[0] == 0:
            return
        matrix = _sparse(A)
        self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        weakref.finalize(self, self._ksp.destroy)
        self._ksp.setOperators(matrix)
        self._ksp.setErrorIfNotConverged(True)
        options = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 100,
        }
        with options_for(self._ksp, options):
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self.nbytes = 2**20 * self._ksp.pc.getFactorMatrix().getMumpsInfog(22)

    def solve(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for the (n, k) right-hand sides."""
        return solve_columns(self._ksp, columns, transposed) if columns.size else columns


def right_singular_vectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values of a square matrix, descending, and its right vectors."""
    try:
        import slepc4py.SLEPc
    except ImportError as error:
        raise ImportError(
            "The submesh route needs slepc4py. Install the one that matches your PETSc, or use "
            "local_solver='condensed'."
        ) from error
    SLEPc: Any = slepc4py.SLEPc
    entries = np.asfortranarray(matrix, dtype=complex).ravel("F")
    operator = PETSc.Mat().createDense(matrix.shape, array=entries, comm=PETSc.COMM_SELF)
    svd = SLEPc.SVD().create(PETSc.COMM_SELF)
    vector = operator.createVecRight()
    with _destroying(vector, svd, operator):
        svd.setOperators(operator)
        # Krylov methods would resolve the largest values, and the smallest are wanted.
        svd.setType(SLEPc.SVD.Type.LAPACK)
        svd.solve()
        n = matrix.shape[1]
        sigma, vectors = np.empty(n), np.empty((n, n), dtype=complex)
        for i in range(n):
            sigma[i] = svd.getSingularTriplet(i, None, vector)
            vectors[:, i] = vector.array_r
    return sigma, vectors
