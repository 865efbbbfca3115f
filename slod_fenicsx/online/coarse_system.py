"""The coarse Petrov–Galerkin matrix ΨᵀAΦ as a PETSc matrix, factored once."""

import re
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.arrays import jit
from slod_fenicsx.basis.blocks import Basis
from slod_fenicsx.errors import ConvergenceError
from slod_fenicsx.fine.region import Region
from slod_fenicsx.parallel import concatenate_all, on_any_rank
from slod_fenicsx.petsc import PETSc, options_for, solve_columns

#: The multiples of σ² that `damped` may add to the diagonal, in the order in which to try them.
DAMPINGS = (0.1, 0.03, 0.3)


def assemble_coarse(region: Region, basis: Basis) -> sp.coo_array:
    """Return the sum of Ψ_Tᵀ diag(S, γ) Φ_T over this rank's coarse cells T."""
    trial, test, n = basis.trial, basis.test, len(basis.home)
    shape = (len(region.owner), n)
    incidence = sp.csr_array(
        (np.ones(len(trial.function), bool), trial.function, trial.start), shape
    )
    pattern = sp.csr_array(incidence.T @ incidence)
    pattern.sort_indices()
    indptr, indices = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    values = np.zeros(pattern.nnz, dtype=complex)

    alike: dict[tuple[int, bytes, bytes], list[int]] = {}
    for cell in region.owned.tolist():
        rows = slice(trial.start[cell], trial.start[cell + 1])
        other = b"" if test is trial else test.offsets[rows].tobytes()
        key = (region.kind[cell], trial.offsets[rows].tobytes(), other)
        alike.setdefault(key, []).append(cell)
    for (kind, *_), cells in alike.items():
        form = region.kinds.reduced(kind).copy()
        form[-1, :-1] = form[:-1, -1] = 0
        phi = trial.dense(cells[0])
        product = (phi if test is trial else test.dense(cells[0])) @ form @ phi.T
        _scatter(
            product.astype(complex),
            np.array(cells),
            trial.start,
            trial.function,
            indptr,
            indices,
            values,
        )
    return sp.csr_array((values, indices, indptr), shape=(n, n)).tocoo()


def damped(matrix: sp.coo_array, region: Region, basis: Basis, damping: float) -> sp.coo_array:
    """Make the matrix of a basis with more functions than cells safely regular.

    Some combinations of such functions have no source and a size of only σ. On them the matrix,
    whose diagonal is of order one, is of order σ². It pairs complex functions without conjugation,
    so by chance it can be far smaller. Adding a multiple of σ² to the diagonal makes that rare,
    and changes the solution in the second order only.
    """
    if len(basis.home) == len(region.owner):
        return matrix
    diagonal = np.flatnonzero(matrix.row == matrix.col)
    diagonal = diagonal[region.owner[basis.home[matrix.row[diagonal]]] == region.comm.rank]
    phase, values = np.sign(np.sign(region.medium[:, 1:]).sum()), matrix.data.copy()
    values[diagonal] += phase * (damping * basis.sigma[matrix.row[diagonal]] ** 2 + 1e-15)
    return sp.coo_array((values, matrix.coords), shape=matrix.shape)


@jit
def _scatter(
    block: np.ndarray,
    cells: np.ndarray,
    start: np.ndarray,
    function: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    for cell in cells:
        for i in range(len(block)):
            k = indptr[function[start[cell] + i]]
            for j in range(len(block)):
                while indices[k] != function[start[cell] + j]:
                    k += 1
                values[k] += block[i, j]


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
        mine = self._run(lambda: solve_columns(self.ksp, loads[rows]), "solution")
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
