"""A distributed PETSc matrix with its solver, behind NumPy arrays."""

import functools
from collections.abc import Callable, Mapping
from math import inf
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support import libpetsc, petsc
from slod_fenicsx.support.arrays import sparse_bytes, starts
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import on_any_rank, reduce_all, swap
from slod_fenicsx.support.petsc import PETSc, destroying
from slod_fenicsx.support.refinement import SmallCorrection, largest_entries, refine
from slod_fenicsx.support.sides import Side

#: Values of MUMPS's ICNTL(7). One without METIS chooses for itself.
AMD, METIS = 0, 5
#: MUMPS's INFO(22) holds the megabytes that the factorisation used on this rank.
_MEGABYTES_USED = 22
#: Its RINFOG(3) holds the operations of a factorisation without compression, and its INFOG(29) the
#: entries of such factors, in millions if negative.
_OPERATIONS, _ENTRIES = 3, 29
#: If its ICNTL(26) is zero, a solve ignores the unknowns of a Schur complement.
_WITH_SCHUR = 26
#: A larger error than this in one division shows single precision.
_DOUBLE_ROUNDING = 1e-12


def mumps_options(symmetric: bool) -> dict[str, Any]:
    """Return the options for a factorisation by MUMPS: LDLᵀ of a symmetric matrix, or else LU."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        # All our matrices come scaled.
        "mat_mumps_icntl_8": 0,
        # The number of right-hand sides in each sweep through the factors.
        "mat_mumps_icntl_27": 128,
    }


def compression_options(threshold: float) -> dict[str, Any]:
    """Return the further options for block low-rank factors, in single precision if on offer."""
    options = {"mat_mumps_icntl_35": 2, "mat_mumps_icntl_36": 1, "mat_mumps_cntl_7": threshold}
    return options | ({"pc_precision": "single"} if offers_single_precision() else {})


@functools.cache
def offers_single_precision() -> bool:
    """Tell whether this PETSc lets MUMPS factor in single precision. Some ignore the option."""
    third = sp.csr_array(np.full((1, 1), 1 / 3 + 0j))
    options = mumps_options(symmetric=True) | {"pc_precision": "single"}
    with destroying(petsc.wrap(third)) as (matrix,):
        try:
            ksp = petsc.make_ksp(matrix, options)
        except (ValueError, petsc.SolverFailure):
            return False
        with destroying(ksp):
            solution = petsc.solve_columns(ksp, np.full((1, 1), 1 / 7)).item()
    return bool(abs(solution - 3 / 7) > _DOUBLE_ROUNDING)


class System:
    """A linear system that is ready to be solved. All methods are collective.

    Attributes:
        comm: The communicator.
        ksp: The solver.
        rows: The rows that this rank owns.
        nbytes: About the memory that the matrix and its factors take on this rank.
        accuracy: If this is set, each solution is refined to that relative error.
        last_error: The relative error that the last refinement has left, if it fell short.
        close: Gives the solver up, as dropping this object does.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: Any,
        symmetric: bool,
        options: Mapping[str, Any],
        name: str,
        room: float = inf,
        num_kept: int = 0,
    ) -> None:
        """Set the solver up, which is where a direct one factors.

        Args:
            comm: The communicator.
            matrix: The matrix. This object takes it over.
            symmetric: Whether the matrix equals its transpose.
            options: The options of the KSP.
            name: What messages call the system.
            room: The bytes that MUMPS may take on each rank.
            num_kept: As for `make_ksp`.

        Raises:
            ConvergenceError: If the factorisation fails. Its cause is the `SolverFailure`.
            MemoryError: If the factors do not fit.
        """
        self.comm = comm
        self._symmetric = symmetric
        self._name = name
        self._is_single = options.get("pc_precision") == "single"
        self.accuracy: float | None = None
        self.last_error = 0.0
        self.rows = slice(*matrix.getOwnershipRange())
        entries = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        with destroying(matrix):
            try:
                self.ksp = petsc.make_ksp(matrix, options, room, num_kept)
            except petsc.SolverFailure as failure:
                raise self._failed("factorisation", str(failure)) from failure
        self.close = free_with(self, self.ksp, comm)
        with destroying(self.ksp.getPC()) as (pc,):
            is_factored = pc.getType() in ("lu", "cholesky")
            self._is_direct = is_factored and self.ksp.getType() == "preonly"
            self._is_mumps = self._is_direct and pc.getFactorSolverType() == "mumps"
            # PETSc holds a value and a column for each entry, and hands MUMPS a copy.
            self.nbytes = int(40 * entries)
            if self._is_mumps:
                with destroying(pc.getFactorMatrix()) as (factors,):
                    self.nbytes += 10**6 * factors.getMumpsInfo(_MEGABYTES_USED)
        # Sparse solves bypass the KSP, whose status would otherwise say that none has succeeded.
        self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def refactor(self) -> bool:
        """Factor again after the entries of the matrix have changed. Tells whether that worked."""
        with destroying(*self.ksp.getOperators(), self.ksp.getPC()) as (matrix, _, pc):
            matrix.stateIncrease()
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
            try:
                # The KSP itself would wait for the next solve, and a sparse one bypasses it.
                pc.setUp()
            except PETSc.Error:
                return False
            return not on_any_rank(self.comm, pc.getFailedReason())

    def count_factors(self) -> tuple[float, float]:
        """Return MUMPS's count of the products and the entries of exact symmetric factors."""
        with destroying(self.ksp.getPC()) as (pc,), destroying(pc.getFactorMatrix()) as (factors,):
            products = factors.getMumpsRinfog(_OPERATIONS) / 2
            entries = factors.getMumpsInfog(_ENTRIES)
        entries = entries if entries >= 0 else -1e6 * entries
        triangles = 1 if self._symmetric else 2
        return self.comm.bcast((products / triangles, entries / triangles))

    def schur_complement(self, num_kept: int) -> np.ndarray:
        """Return that on the unknowns that were kept. From now on, solves ignore those."""
        if num_kept == 0:
            return np.zeros((0, 0), dtype=complex)
        with destroying(self.ksp.getPC()) as (pc,), destroying(pc.getFactorMatrix()) as (factors,):
            complement = libpetsc.schur_complement(factors, num_kept)
            factors.setMumpsIcntl(_WITH_SCHUR, 0)
        return np.tril(complement) + np.tril(complement, -1).T if self._symmetric else complement

    def takes_sparse(self, side: Side) -> bool:
        """Tell whether sparse right-hand sides are solved faster than dense ones."""
        return self._is_mumps and self.comm.size == 1 and not self._is_transposed(side)

    def solve(self, loads: np.ndarray | sp.csc_array, side: Side = Side.FORM) -> np.ndarray:
        """Return this rank's (rows, k) solutions for its rows of k right-hand sides."""
        solutions = self._solve_once(loads, side)
        if self.accuracy is None:
            return solutions
        refined = refine(
            functools.partial(self.times, side=side),
            functools.partial(self._solve_once, side=side),
            loads if isinstance(loads, np.ndarray) else loads.toarray(order="F"),
            solutions,
            SmallCorrection(self.comm, self.accuracy),
        )
        fell_short = ~(refined.errors <= self.accuracy)
        self.last_error = float(refined.sizes[fell_short].max(initial=0))
        return refined.solutions

    def _solve_once(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        if not self._is_single:
            return self._substitute(loads, side)
        # Single precision has a small range, so it gets each column at size one.
        sizes = self._sizes(loads)
        sizes[sizes == 0] = 1
        if isinstance(loads, np.ndarray):
            solutions = self._substitute(loads / sizes, side)
        else:
            solutions = self._substitute(sp.csc_array(loads @ sp.diags_array(1 / sizes)), side)
        solutions *= sizes
        return solutions

    def _sizes(self, columns: np.ndarray | sp.csc_array) -> np.ndarray:
        """Return about the largest entry of each column."""
        if isinstance(columns, np.ndarray):
            return largest_entries(self.comm, columns)
        largest = np.zeros(columns.shape[1])
        entries = columns.tocoo()
        np.maximum.at(largest, entries.col, np.abs(entries.data))
        return reduce_all(self.comm, largest, MPI.MAX)

    def _substitute(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        if not isinstance(loads, np.ndarray):
            if self.takes_sparse(side) and loads.nnz:
                return self._checked(petsc.solve_sparse_rows, sp.csr_array(loads.T, dtype=complex))
            loads = loads.toarray(order="F")
        transposed = self._is_transposed(side)
        if self._is_direct:
            return self._checked(petsc.solve_columns, loads, transposed)
        # After a block solve, an iterative KSP tells only how its last column went.
        columns = np.hsplit(loads, loads.shape[1])
        return np.hstack([self._checked(petsc.solve_columns, b, transposed) for b in columns])

    def times(self, columns: np.ndarray, side: Side = Side.FORM) -> np.ndarray:
        """Multiply the matrix of one side into this rank's rows of some columns."""
        with destroying(*self.ksp.getOperators()) as (matrix, _):
            return petsc.times_columns(matrix, columns, self._is_transposed(side))

    def own_rows(self) -> sp.csr_array:
        """Return this rank's rows of the matrix; only their upper triangle if it is symmetric."""
        with destroying(*self.ksp.getOperators()) as (matrix, _):
            rows = petsc.owned_rows(matrix)
        if not self._symmetric:
            return rows
        numbers = np.arange(self.rows.start, self.rows.stop, dtype=rows.indices.dtype)
        is_upper = rows.indices >= numbers.repeat(np.diff(rows.indptr))
        if is_upper.all():
            return rows
        indptr = starts(is_upper)[rows.indptr].astype(rows.indptr.dtype)
        return sp.csr_array((rows.data[is_upper], rows.indices[is_upper], indptr), rows.shape)

    def whole_matrix(self) -> sp.csr_array:
        """Return the `own_rows` of all ranks, on every rank."""
        rows = self.own_rows()
        if self.comm.size == 1:
            return rows
        return sp.vstack(swap(self.comm, [rows] * self.comm.size, sparse_bytes), format="csr")

    def _is_transposed(self, side: Side) -> bool:
        return side == Side.TRANSPOSE and not self._symmetric

    def _checked(self, solve: Callable[..., np.ndarray], *arguments: object) -> np.ndarray:
        try:
            result = solve(self.ksp, *arguments)
        except PETSc.Error as error:
            failure = self._failed("solution", petsc.reason_of(error))
            if self._is_mumps:
                petsc.check_memory(self.ksp)
            raise failure from error
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise self._failed("solution", f"the KSP stopped with reason {reason}")
        if on_any_rank(self.comm, not np.isfinite(result.sum())):
            raise self._failed("solution", "the result is not finite")
        return result

    def _failed(self, step: str, reason: str) -> ConvergenceError:
        return ConvergenceError(
            f"The {step} of the {self._name} failed: {reason}. Check petsc_options, and that the "
            "problem has a unique solution."
        )
