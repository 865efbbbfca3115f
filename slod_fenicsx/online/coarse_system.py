"""The coarse Petrov–Galerkin system as a PETSc matrix, factored once."""

import re
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import concatenate_all, on_any_rank
from slod_fenicsx.support.petsc import PETSc, options_for, solve_columns, solve_sparse_columns


class CoarseSystem:
    """The distributed coarse matrix with its solver. Coarse vectors are whole on every rank."""

    def __init__(
        self,
        comm: MPI.Comm,
        part: sp.coo_array,
        symmetric: bool,
        petsc_options: Mapping[str, Any],
    ) -> None:
        """Sum the parts of all ranks and factor the matrix. Collective.

        Args:
            comm: The communicator.
            part: This rank's contribution.
            symmetric: Whether the matrix is complex symmetric.
            petsc_options: Options that replace the defaults.
        """
        self._comm = comm
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes(part.shape)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(
            part.row.astype(PETSc.IntType), part.col.astype(PETSc.IntType)
        )
        self.matrix.setValuesCOO(part.data)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        defaults: dict[str, Any] = {
            "ksp_type": "preonly",
            "ksp_rtol": 1e-12,
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            # The basis is normalised, so neither scaling nor matching of the rows would pay.
            "mat_mumps_icntl_6": 0,
            "mat_mumps_icntl_8": 0,
            "mat_mumps_icntl_12": 1,
            "mat_mumps_icntl_27": 128,  # Right-hand sides per sweep through the factor.
        }
        given = {name.lstrip("-"): value for name, value in petsc_options.items()}
        if given.get("pc_type", "lu") not in ("lu", "cholesky"):
            defaults = {"ksp_type": "gmres", "ksp_rtol": 1e-12}
        # An ill-conditioned basis delays pivots, and MUMPS then outgrows the workspace it planned.
        for percent in (30, 300, 3000):
            try:
                self._factor(defaults | {"mat_mumps_icntl_14": percent} | given, given)
                break
            except ConvergenceError as error:
                self.ksp.destroy()
                if percent == 3000 or not on_any_rank(
                    comm, re.search(r"G\(1\)=-[89],", str(error))
                ):
                    raise

    def _factor(self, options: dict[str, Any], given: dict[str, Any]) -> None:
        self.ksp = PETSc.KSP().create(self._comm)
        self.ksp.setOperators(self.matrix)
        self.ksp.setErrorIfNotConverged(True)
        with options_for(self.ksp, options):
            try:
                self.ksp.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc refused petsc_options={given}: {_reason(error)}") from None
            self._run(self.ksp.setUp, "factorisation")
        # An error raised inside a block solve would leave PETSc's matrices locked.
        self.ksp.setErrorIfNotConverged(False)
        direct = self.ksp.getType() == "preonly" and self.ksp.pc.getType() in ("lu", "cholesky")
        serial = self._comm.size == 1
        self._prunes = serial and direct and self.ksp.pc.getFactorSolverType() == "mumps"
        # Such solves bypass the KSP, so its status would otherwise say that none has succeeded.
        self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def _run(self, action: Any, name: str) -> Any:
        reason, result = "", None
        try:
            result = action()
            if self.ksp.getConvergedReason() < 0:
                reason = f"the KSP stopped with reason {self.ksp.getConvergedReason()}"
        except PETSc.Error as error:
            reason = _reason(error)
        if on_any_rank(
            self._comm, reason or (result is not None and not np.isfinite(result).all())
        ):
            raise ConvergenceError(
                f"The {name} of the coarse system failed: {reason or 'the result is not finite'}. "
                "Check petsc_options, and that the problem has a unique solution."
            )
        return result

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve for (n, k) right-hand sides. Collective."""
        rows = slice(*self.matrix.getOwnershipRange())
        compact = self._prunes and 0 < 20 * np.count_nonzero(loads.view(float)) < 2 * loads.size
        solve = solve_sparse_columns if compact else solve_columns
        mine = self._run(lambda: solve(self.ksp, loads[rows]), "solution")
        return np.ascontiguousarray(
            mine if self._comm.size == 1 else concatenate_all(self._comm, mine)
        )

    def rows(self) -> sp.coo_array:
        """Return this rank's rows of the matrix, as `part` takes them."""
        indptr, indices, values = self.matrix.getValuesCSR()
        row = np.repeat(
            np.arange(*self.matrix.getOwnershipRange(), dtype=np.int32), np.diff(indptr)
        )
        return sp.coo_array((values, (row, indices)), shape=self.matrix.getSize())

    def destroy(self) -> None:
        """Free the factorisation now. Collective."""
        self.ksp.destroy()
        self.matrix.destroy()


def _reason(error: Exception) -> str:
    """Return PETSc's own words, without its call stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line]
    return " ".join(filter(None, lines)) or str(error)
