"""PETSc and SLEPc behind NumPy arrays, with their objects freed on time.

The global options database is the user's. Whatever may read options runs under `own_options`, so
that neither the options in that database nor a prefix that is pushed on it reach our objects.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc as _PETSc

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support import libpetsc
from slod_fenicsx.support.arrays import sparse_bytes
from slod_fenicsx.support.parallel import swap

# petsc4py's type stubs lack most of its classes.
PETSc: Any = _PETSc

#: The values of MUMPS's INFOG(1) that more workspace, ICNTL(14), cures. Delayed pivots cause them.
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
#: Those that say that an allocation failed.
_ALLOCATION = {-5, -7, -13, -19}
#: Those that say that the matrix is singular.
_SINGULAR = {-6, -10}
#: PETSc's error code for an allocation that failed.
_PETSC_MEMORY = 55
#: MUMPS's INFOG(1) holds its status, and INFOG(16) the megabytes that the analysis expects on the
#: fullest rank, with the extra workspace and without compression. All ranks have the same values.
_STATUS, _MEGABYTES_EXPECTED = 1, 16
#: Its ICNTL(23) holds the most megabytes that a rank may take.
_MEGABYTES_ALLOWED = 23
#: Without a limit it may take more than it expects, since it allocates compressed factors, and
#: contribution blocks that do not fit, on the side. This multiple leaves room for those.
_OVERSHOOT = 2
#: The workspace that MUMPS gets at first, in percent above its own estimate.
_EXTRA_WORKSPACE = 30
#: If that is too little, these multiples of it are tried in turn.
_WORKSPACE_GROWTH = (10, 100)
#: The options prefix of our objects. It keeps global options from them outside `own_options`.
PREFIX = "slod_fenicsx_"

_OUT_OF_MEMORY = "PETSc ran out of memory in a factorisation"
_FOR_SOLVES = "Use more machines or a coarser mesh."


class _TooLittleWorkspace(MemoryError):
    """MUMPS needs more workspace than its analysis has foreseen."""


class SolverFailure(RuntimeError):
    """PETSc could not factor or solve.

    Attributes:
        singular: Whether a zero pivot was the cause.
    """

    def __init__(self, message: str, singular: bool = False) -> None:
        super().__init__(message)
        self.singular = singular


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


def shared(item: Any) -> Any:
    """Return a further reference to a PETSc object, which is destroyed on its own."""
    return copy.copy(item)


def reason_of(error: Any) -> str:
    """Return PETSc's own words for the error that it has just raised, without its call stack."""
    words = ": ".join(libpetsc.error_messages(error.ierr))
    return " ".join(words.split()) or f"error code {error.ierr}"


@contextmanager
def own_options(options: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Let PETSc see only these options, under `PREFIX`, in a `with` body or decorated function.

    PETSc's own lack of memory becomes a MemoryError.
    """
    with libpetsc.empty_database():
        database = PETSc.Options(PREFIX)
        for name, value in (options or {}).items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            if error.ierr != _PETSC_MEMORY:
                raise
            raise MemoryError(f"PETSc ran out of memory: {reason_of(error)}") from error


def is_iterative(options: Mapping[str, Any]) -> bool:
    """Tell whether the options of a KSP replace the factorisation by an iteration."""
    return options.get("pc_type", "lu") not in ("lu", "cholesky")


def make_ksp(matrix: Any, options: Mapping[str, Any], room: float = inf, num_kept: int = 0) -> Any:
    """Set up a KSP with options of its own, and with the workspace that MUMPS turns out to need.

    Args:
        matrix: The matrix.
        options: The options of the KSP.
        room: The bytes that MUMPS may take on each rank. All ranks give the same.
        num_kept: A serial MUMPS leaves so many last unknowns in a Schur complement.

    Raises:
        ValueError: If PETSc refuses an option.
        MemoryError: If PETSc or MUMPS runs out of memory.
        SolverFailure: If the factorisation fails otherwise.
    """
    given = int(options.get("mat_mumps_icntl_14", _EXTRA_WORKSPACE))
    larger = [factor * max(given, _EXTRA_WORKSPACE) for factor in _WORKSPACE_GROWTH]
    # After a failure PETSc does not call MUMPS again, so each attempt takes a new KSP.
    for percent in (given, *larger):
        try:
            return _new_ksp(matrix, {**options, "mat_mumps_icntl_14": percent}, room, num_kept)
        except _TooLittleWorkspace as error:
            message = str(error)
    raise MemoryError(message)


def _new_ksp(matrix: Any, options: Mapping[str, Any], room: float, num_kept: int) -> Any:
    """Make one attempt of `make_ksp`."""
    with own_options(options), destroying(PETSc.KSP().create(matrix.comm)) as (ksp,):
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused petsc_options: {reason_of(error)}") from error
        _check_solver(ksp, options)
        # Failures are read off the objects. An error would go through the user's handler, and one
        # inside a block solve would leave PETSc's matrices locked.
        ksp.setErrorIfNotConverged(False)
        with destroying(ksp.getPC()) as (pc,):
            try:
                if num_kept:
                    _keep_last(pc, matrix.getSize()[0], num_kept)
                if room < inf and "mat_mumps_icntl_23" not in options:
                    _limit_memory(pc, matrix, room)
                ksp.setUp()
            except PETSc.Error as error:
                if error.ierr == _PETSC_MEMORY:
                    raise MemoryError(f"{_OUT_OF_MEMORY}: {reason_of(error)}") from error
                raise SolverFailure(reason_of(error)) from error
            _check_factors(pc)
        return shared(ksp)


def _check_solver(ksp: Any, options: Mapping[str, Any]) -> None:
    """Raise a ValueError unless a KSP has the method and the factorisation that options ask for."""
    with destroying(ksp.getPC()) as (pc,):
        found = {"ksp_type": ksp.getType(), "pc_type": pc.getType()}
        if not is_iterative(found):
            found["pc_factor_mat_solver_type"] = pc.getFactorSolverType()
    for name, kind in found.items():
        asked = options.get(name)
        if asked and str(asked).lower() != str(kind).lower():
            raise ValueError(
                f"PETSc was asked for {name} = {asked}, but set up {kind}. Remove from "
                "petsc_options whatever overrules that option."
            )


def _keep_last(pc: Any, size: int, count: int) -> None:
    pc.setFactorSetUpSolverType()
    unknowns = PETSc.IS().createStride(count, size - count, 1, comm=PETSc.COMM_SELF)
    with destroying(pc.getFactorMatrix(), unknowns) as (factors, _):
        factors.setOptionsPrefix(PREFIX)
        libpetsc.set_schur_unknowns(factors, unknowns)


def _limit_memory(pc: Any, matrix: Any, room: float) -> None:
    """Run MUMPS's analysis, which the set-up then keeps, and hold the factorisation to `room`.

    MUMPS allocates a large part of any limit that it is given. So it gets one only if it might
    take more without. It then keeps within the limit, or refuses before it factors.
    """
    pc.setFactorSetUpSolverType()
    with destroying(pc.getFactorMatrix()) as (factors,):
        factors.setOptionsPrefix(PREFIX)
        libpetsc.factor_symbolically(factors, matrix, cholesky=pc.getType() == "cholesky")
        megabytes = max(int(room / 1e6), 1)
        if _OVERSHOOT * factors.getMumpsInfog(_MEGABYTES_EXPECTED) > megabytes:
            factors.setMumpsIcntl(_MEGABYTES_ALLOWED, megabytes)


def _check_factors(pc: Any) -> None:
    """Raise on all ranks if the set-up of a preconditioner has failed on any."""
    if pc.getFactorSolverType() == "mumps":
        with destroying(pc.getFactorMatrix()) as (factors,):
            _check_status(factors.getMumpsInfog(_STATUS))
    reasons = PETSc.PC.FailedReason
    failed = set(pc.comm.tompi4py().allgather(pc.getFailedReason())) - {reasons.NOERROR}
    if reasons.FACTOR_OUTMEMORY in failed:
        raise MemoryError(_OUT_OF_MEMORY)
    if failed & {reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT}:
        raise SolverFailure("PETSc met a zero pivot", singular=True)
    if failed:
        raise SolverFailure(f"the preconditioner stopped with reason {max(failed)}")


def check_memory(ksp: Any) -> None:
    """Raise a MemoryError if the last solve by MUMPS has failed for a lack of it."""
    with destroying(ksp.getPC()) as (pc,), destroying(pc.getFactorMatrix()) as (factors,):
        status = factors.getMumpsInfog(_STATUS)
    if status in _ALLOCATION:
        raise MemoryError(
            f"MUMPS ran out of memory in a solve, with INFOG(1)={status}. {_FOR_SOLVES}"
        )


def _check_status(status: int) -> None:
    """Raise what a value of MUMPS's INFOG(1) stands for, unless that is success or a warning."""
    message = f"MUMPS stopped with INFOG(1)={status}"
    if status in _WORKSPACE:
        raise _TooLittleWorkspace(f"{_OUT_OF_MEMORY}: {message}")
    if status in _ALLOCATION:
        raise MemoryError(f"{_OUT_OF_MEMORY}: {message}")
    if status in _SINGULAR:
        raise SolverFailure(f"{message}, at a zero pivot", singular=True)
    if status < 0:
        raise SolverFailure(message)


@own_options()
def assemble(form: Any, matrix: Any = None) -> Any:
    """Return the AIJ matrix of a compiled form. An earlier one may be given, to be overwritten."""
    if matrix is None:
        matrix = dolfinx.fem.petsc.create_matrix(form)
        matrix.setOptionsPrefix(PREFIX)
    else:
        matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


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
        parcels = [part[ends[r] : ends[r + 1]] for r in range(comm.size)]
        parts = swap(comm, parcels, sparse_bytes)
        part = sum(parts[1:], parts[0])
    return from_rows(comm, part, upper)


@own_options()
def from_rows(comm: MPI.Comm, rows: sp.csr_array, upper: bool = False) -> Any:
    """Return the square PETSc matrix of which each rank gives its rows, in order. Collective."""
    rows.sort_indices()
    csr = indices(rows.indptr), indices(rows.indices), rows.data
    local_and_global = rows.shape
    sizes = (local_and_global, local_and_global)
    if upper:
        matrix = PETSc.Mat().createSBAIJ(sizes, 1, csr=csr, comm=comm)
    else:
        matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    matrix.setOptionsPrefix(PREFIX)
    return matrix


@own_options()
def from_csr(
    comm: MPI.Comm, indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, matrix: Any = None
) -> Any:
    """As `from_rows`, for columns in any order. One of the same pattern may be overwritten."""
    csr = indices(indptr), indices(columns), values
    if matrix is None:
        local_and_global = len(indptr) - 1, None
        matrix = PETSc.Mat().createAIJ((local_and_global,) * 2, csr=csr, comm=comm)
        matrix.setOptionsPrefix(PREFIX)
    else:
        matrix.setValuesCSR(*csr)
        matrix.assemble()
    return matrix


@own_options()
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


@own_options()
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


@own_options()
def solve_columns(ksp: Any, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Solve for this rank's (n, k) rows of k right-hand sides at once."""
    solve = ksp.matSolveTranspose if transposed else ksp.matSolve
    matrix = ksp.getOperators()[0]
    b = np.asfortranarray(columns, dtype=complex)
    x = np.zeros(b.shape, dtype=complex, order="F")
    with destroying(_dense(matrix, b), _dense(matrix, x), matrix) as (B, X, _):
        solve(B, X)
    return x


@own_options()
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
            "The submesh solver needs slepc4py. Install the one that matches your PETSc, or pass "
            "local_solver='condensed', which does without it."
        ) from error
    return slepc4py.SLEPc


@own_options()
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
