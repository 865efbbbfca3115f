"""The coarse Petrov–Galerkin system as a PETSc matrix, factored once."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support import petsc
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import by_rows
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import concatenate_all, on_any_rank, reduce_all, swap
from slod_fenicsx.support.petsc import PETSc


def is_iterative(petsc_options: Mapping[str, Any]) -> bool:
    """Tell whether options replace the factorisation by an iteration."""
    return petsc_options.get("pc_type", petsc_options.get("-pc_type", "lu")) not in (
        "lu",
        "cholesky",
    )


def distribute(comm: MPI.Comm, part: sp.csr_array) -> Any:
    """Sum the parts of all ranks into a PETSc matrix. Collective."""
    n = part.shape[0]
    if comm.size > 1:
        ends = np.linspace(0, n, comm.size + 1).astype(int)
        parts = swap(comm, [part[ends[r] : ends[r + 1]] for r in range(comm.size)])
        part = sum(parts[1:], parts[0])
    part.sort_indices()
    csr = petsc.indices(part.indptr), petsc.indices(part.indices), part.data
    return PETSc.Mat().createAIJ(((part.shape[0], n),) * 2, csr=csr, comm=comm)


class CoarseSystem:
    """The distributed coarse matrix with its solver. Coarse vectors are whole on every rank.

    Attributes:
        ksp: The solver.
        close: Gives it up, as dropping this object does.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: Any, symmetric: bool, petsc_options: Mapping[str, Any]
    ) -> None:
        """Factor the matrix. Collective.

        Args:
            comm: The communicator.
            matrix: What `distribute` made. This object takes it over.
            symmetric: Whether the matrix is complex symmetric.
            petsc_options: Options that replace the defaults.
        """
        self._comm, self._size, self._symmetric = comm, matrix.getSize()[0], symmetric
        self._rows = slice(*matrix.getOwnershipRange())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        defaults: dict[str, Any] = {
            "ksp_type": "preonly",
            "ksp_rtol": 1e-12,
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            # The basis is normalised, so neither scaling nor matching of the rows would pay.
            "mat_mumps_icntl_6": 0,
            "mat_mumps_icntl_8": 0,
            "mat_mumps_icntl_12": 1,
            # A combination of functions of size ε has a pivot of ε² beside entries of ε. That is
            # harmless, but the usual threshold would delay thousands of them into one dense front.
            "mat_mumps_cntl_1": 1e-8,
            "mat_mumps_icntl_27": 128,  # Right-hand sides per sweep through the factor.
        }
        given = {name.lstrip("-"): value for name, value in petsc_options.items()}
        if is_iterative(given):
            defaults = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_gmres_restart": 100}
        with petsc.destroying(matrix):
            try:
                self.ksp = petsc.make_ksp(matrix, defaults | given)
            except petsc.SolverFailure as failure:
                raise _failed("factorisation", str(failure)) from failure.__cause__
        self.close = free_with(self, self.ksp, comm)
        pc = self.ksp.getPC()
        self._direct = self.ksp.getType() == "preonly" and pc.getType() in ("lu", "cholesky")
        self._prunes = comm.size == 1 and self._direct and pc.getFactorSolverType() == "mumps"
        pc.destroy()
        # Such solves bypass the KSP, so its status would otherwise say that none has succeeded.
        self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def solve(self, loads: Rows, transposed: bool = False) -> np.ndarray:
        """Solve for the sum of all ranks' (n, k) right-hand sides. Collective."""
        transposed = transposed and not self._symmetric
        used = np.flatnonzero(loads.present()).astype(np.int32)
        if self._prunes and not transposed and 0 < 4 * len(used) < self._size:
            rows = sp.csr_array(loads.take(used).T)
            rows = sp.csr_array((rows.data, used[rows.indices], rows.indptr), (loads.k, self._size))
            if rows.nnz:
                return by_rows(self._checked(petsc.solve_sparse_rows, rows))
        b = reduce_all(self._comm, loads.take(np.arange(self._size, dtype=np.int32)))[self._rows]
        # After a block solve, an iterative KSP tells only how its last column went.
        columns = [b] if self._direct else np.hsplit(b, loads.k)
        x = [self._checked(petsc.solve_columns, column, transposed) for column in columns]
        return concatenate_all(self._comm, by_rows(x[0] if self._direct else np.hstack(x)))

    def _checked(self, solve: Any, *arguments: object) -> np.ndarray:
        try:
            result = solve(self.ksp, *arguments)
        except PETSc.Error as error:
            raise _failed("solution", petsc.reason_of(error)) from error
        if self.ksp.getConvergedReason() < 0:
            raise _failed(
                "solution", f"the KSP stopped with reason {self.ksp.getConvergedReason()}"
            )
        if on_any_rank(self._comm, not np.isfinite(result.sum())):
            raise _failed("solution", "the result is not finite")
        return result


def _failed(step: str, reason: str) -> ConvergenceError:
    return ConvergenceError(
        f"The {step} of the coarse system failed: {reason}. Check petsc_options, and that the "
        "problem has a unique solution."
    )
