"""PETSc and SLEPc behind NumPy arrays, with their objects freed on time."""

import copy
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc as _PETSc

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.parallel import swap

# petsc4py's type stubs lack most of its classes.
PETSc: Any = _PETSc

#: The values of MUMPS's INFOG(1) that more workspace, ICNTL(14), cures. Delayed pivots cause them.
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
#: Those that say that an allocation failed.
_ALLOCATION = {-5, -7, -13, -19}
#: Those that say that the matrix is singular.
_SINGULAR = {-6, -10}
#: PETSc's error codes for the same two.
_PETSC_MEMORY = 55
_PETSC_ZERO_PIVOT = {71, 81}
#: The workspace that MUMPS gets at first, in percent above its own estimate.
_EXTRA_WORKSPACE = 30
#: If that is too little, these multiples of it are tried in turn.
_WORKSPACE_GROWTH = (10, 100)

_prefixes = itertools.count()


class SolverFailure(RuntimeError):
    """PETSc could not factor or solve.

    Attributes:
        singular: Whether a zero pivot was the cause.
    """

    singular = False


@contextmanager
def destroying(*objects: Any) -> Iterator[tuple[Any, ...]]:
    """Free PETSc objects at the end, but not after a Ctrl-C, which leaves ranks out of step."""
    try:
        yield objects
    except KeyboardInterrupt:
        objects = ()
        raise
    finally:
        for item in objects:
            item.destroy()


def shared(matrix: Any) -> Any:
    """Return a further reference to a matrix, which is destroyed on its own."""
    return copy.copy(matrix)


def reason_of(error: Exception) -> str:
    """Return PETSc's own words, without its call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
    return " ".join(filter(None, lines)) or " ".join(str(error).split())


def is_iterative(options: Mapping[str, Any]) -> bool:
    """Tell whether the options of a KSP replace the factorisation by an iteration."""
    return options.get("pc_type", "lu") not in ("lu", "cholesky")


def make_ksp(matrix: Any, options: Mapping[str, Any]) -> Any:
    """Set up a KSP with options of its own, and with the workspace that MUMPS turns out to need.

    Raises:
        ValueError: If PETSc refuses an option.
        MemoryError: If PETSc or MUMPS runs out of memory.
        SolverFailure: If the factorisation fails otherwise.
    """
    given = int(options.get("mat_mumps_icntl_14", _EXTRA_WORKSPACE))
    larger = [factor * max(given, _EXTRA_WORKSPACE) for factor in _WORKSPACE_GROWTH]
    for percent in (given, *larger):
        ksp = PETSc.KSP().create(matrix.comm)
        try:
            _set_up(ksp, matrix, {**options, "mat_mumps_icntl_14": percent})
        except ValueError:
            ksp.destroy()
            raise
        except PETSc.Error as error:
            ksp.destroy()
            cause = error
            status = mumps_status(error)
            if status not in _WORKSPACE:
                break
        else:
            return ksp
    # Workspace that is still too small has met the limit on memory, ICNTL(23).
    if status in _ALLOCATION | _WORKSPACE or cause.ierr == _PETSC_MEMORY:
        raise MemoryError(
            f"PETSc ran out of memory in a factorisation: {reason_of(cause)}"
        ) from cause
    failure = SolverFailure(reason_of(cause))
    failure.singular = status in _SINGULAR or cause.ierr in _PETSC_ZERO_PIVOT
    raise failure from cause


def mumps_status(error: Exception) -> int:
    """Return the INFOG(1) that an error of PETSc reports, which is alike on all ranks; or 0."""
    found = re.search(r"INFOG\(1\)=(-\d+)", str(error))
    return int(found[1]) if found else 0


@contextmanager
def options_set(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for the `with` body."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


def _set_up(ksp: Any, matrix: Any, options: Mapping[str, Any]) -> None:
    prefix = f"slod_{next(_prefixes)}_"
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    with options_set(prefix, options):
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options: {reason_of(error)}") from error
        ksp.setErrorIfNotConverged(True)
        ksp.setUp()
        # An error raised inside a block solve would leave PETSc's matrices locked.
        ksp.setErrorIfNotConverged(False)


def indices(array: np.ndarray) -> np.ndarray:
    """Return integers as PETSc's, of 32 or 64 bits, or raise if they do not fit."""
    if array.max(initial=0) > np.iinfo(PETSc.IntType).max:
        raise MemoryError(
            "A matrix has more entries on one rank than this PETSc can number. Use more ranks, a "
            "larger H, or a PETSc with 64-bit indices."
        )
    return array.astype(PETSc.IntType, copy=False)


def distribute(comm: MPI.Comm, part: sp.csr_array, upper: bool = False) -> Any:
    """Sum the square sparse matrices of all ranks into one PETSc matrix. Collective.

    With `upper` it is symmetric, and only its upper triangle is read and stored.
    """
    n = part.shape[0]
    if comm.size > 1:
        ends = np.linspace(0, n, comm.size + 1).astype(int)
        parts = swap(comm, [part[ends[r] : ends[r + 1]] for r in range(comm.size)])
        part = sum(parts[1:], parts[0])
    return from_rows(comm, part, upper)


def from_rows(comm: MPI.Comm, rows: sp.csr_array, upper: bool = False) -> Any:
    """Return the square PETSc matrix of which each rank gives its rows, in order. Collective."""
    rows.sort_indices()
    csr = indices(rows.indptr), indices(rows.indices), rows.data
    local_and_global = rows.shape
    sizes = (local_and_global, local_and_global)
    if upper:
        return PETSc.Mat().createSBAIJ(sizes, 1, csr=csr, comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def wrap(matrix: sp.csr_array) -> Any:
    """Return a serial PETSc matrix that shares its entries with a sorted, complex one."""
    csr = indices(matrix.indptr), indices(matrix.indices), matrix.data
    return PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=PETSc.COMM_SELF)


def owned_rows(matrix: Any) -> sp.csr_array:
    """Return a copy of this rank's rows of a PETSc matrix, as far as they are stored."""
    if "sbaij" in matrix.getType():
        matrix.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
    indptr, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def _dense(matrix: Any, columns: np.ndarray) -> Any:
    """Wrap this rank's rows of a Fortran-ordered array as right-hand sides for a matrix."""
    sizes = (matrix.getSizes()[0], (None, columns.shape[1]))
    return PETSc.Mat().createDense(sizes, array=columns.ravel("F"), comm=matrix.comm)


def _sparse(A: sp.csr_array) -> Any:
    A.sort_indices()
    csr = indices(A.indptr), indices(A.indices), A.data
    return PETSc.Mat().createAIJ(A.shape, csr=csr, comm=PETSc.COMM_SELF)


def times_columns(matrix: Any, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Multiply a square matrix, or its transpose, into this rank's (n, k) rows of k vectors."""
    products = np.empty(columns.shape, dtype=complex, order="F")
    multiply = matrix.multTranspose if transposed else matrix.mult
    with destroying(*matrix.createVecs()) as (x, y):
        for column, product in zip(columns.T, products.T, strict=True):
            x.array[:] = column
            multiply(x, y)
            product[:] = y.array_r
    return products


def solve_columns(ksp: Any, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Solve for this rank's (n, k) rows of k right-hand sides at once."""
    solve = ksp.matSolveTranspose if transposed else ksp.matSolve
    matrix = ksp.getOperators()[0]
    b = np.asfortranarray(columns, dtype=complex)
    x = np.zeros(b.shape, dtype=complex, order="F")
    with destroying(_dense(matrix, b), _dense(matrix, x), matrix) as (B, X, _):
        solve(B, X)
    return x


def solve_sparse_rows(ksp: Any, rows: sp.csr_array) -> np.ndarray:
    """Solve for (k, n) sparse right-hand sides. A serial MUMPS skips what they do not reach."""
    k, n = rows.shape
    factor = ksp.pc.getFactorMatrix()
    given = _sparse(rows)
    x = np.zeros((n, k), dtype=complex, order="F")
    with destroying(PETSc.Mat().createTranspose(given), _dense(factor, x), given) as (B, X, _):
        factor.matSolve(B, X)
    return x


@contextmanager
def factored(A: sp.csr_array) -> Iterator[Callable[[np.ndarray, bool], np.ndarray]]:
    """Factor a matrix on this rank, and yield a solver for columns and a flag `transposed`.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is singular.
    """
    if A.shape[0] == 0:
        yield lambda columns, _: columns
        return
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    with destroying(_sparse(A)) as (matrix,):
        try:
            ksp = make_ksp(matrix, options)
        except SolverFailure as failure:
            if failure.singular:
                raise np.linalg.LinAlgError(str(failure)) from failure
            raise
        with destroying(ksp):
            yield lambda b, transposed: solve_columns(ksp, b, transposed) if b.size else b


def load_slepc() -> Any:
    """Import SLEPc, which starts it. Collective over all ranks."""
    try:
        import slepc4py.SLEPc
    except ImportError as error:
        raise ImportError(
            "Resonances and the submesh route need slepc4py. Install the one that matches your "
            "PETSc. For patch problems, local_solver='condensed' does without it."
        ) from error
    return slepc4py.SLEPc


def singular_triplets(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the left vectors, the descending values and the right vectors of a square matrix."""
    SLEPc = load_slepc()
    n = len(matrix)
    entries = np.asfortranarray(matrix, dtype=complex).ravel("F")
    operator = PETSc.Mat().createDense(matrix.shape, array=entries, comm=PETSc.COMM_SELF)
    svd = SLEPc.SVD().create(PETSc.COMM_SELF)
    sigma = np.empty(n)
    left = np.empty((n, n), dtype=complex)
    right = np.empty((n, n), dtype=complex)
    with destroying(*operator.createVecs(), svd, operator) as (v, u, *_):
        svd.setOperators(operator)
        # Krylov methods would resolve the largest values, and the smallest are wanted.
        svd.setType(SLEPc.SVD.Type.LAPACK)
        svd.solve()
        for i in range(n):
            sigma[i] = svd.getSingularTriplet(i, u, v)
            left[:, i] = u.array_r
            right[:, i] = v.array_r
    return left, sigma, right
