"""The direct solvers to compare with.

The peers factor the complex symmetric matrix as LDLᵀ. `solve_plainly` is what most scripts do.
"""

import ctypes
import itertools
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from comparisons import THRESHOLD
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix

from slod_fenicsx.support.system import offers_single_precision

BLOCK = 32
#: Values of ICNTL(7). In 2D, METIS saves under a tenth of the fill and takes longer than that
#: gains, also for a Schur complement; AMF, PORD and QAMD are level with AMD.
AMD, METIS = 0, 5
#: A refined solution counts as exact below this relative residual, within so many steps.
EXACT, MOST_REFINEMENTS = 1e-8, 30


def solve_plainly(a: ufl.Form, L: ufl.Form, bcs: list) -> LinearProblem:
    """Assemble, factor by MUMPS as LU with its own ordering, and solve. The solution is `.u`."""
    options = {
        "ksp_type": "preonly",
        "ksp_error_if_not_converged": True,
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,  # The percentage of room for delayed pivots.
    }
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="plain_")
    problem.solve()
    return problem


def assemble(form: fem.Form, bcs: list) -> PETSc.Mat:
    matrix = assemble_matrix(form, bcs=bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def ldlt(matrix: PETSc.Mat, dim: int) -> PETSc.KSP:
    """Return MUMPS as LDLᵀ, ready to factor at `setUp`."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(7, METIS if dim == 3 else AMD)
    return ksp


class Mumps:
    """MUMPS with AMD ordering in 2D and METIS in 3D."""

    def __init__(self, form: fem.Form, bcs: list, matrix: PETSc.Mat | None = None) -> None:
        self.matrix = assemble(form, bcs) if matrix is None else matrix
        self.ksp = ldlt(self.matrix, form.mesh.topology.dim)
        self.ksp.setUp()

    def _dense(self, array: np.ndarray) -> PETSc.Mat:
        return PETSc.Mat().createDense(array.shape, array=array.ravel("F"), comm=self.matrix.comm)

    def solve(self, loads: sp.csc_array | np.ndarray) -> np.ndarray:
        """Return the (n, k) solutions, from dense right-hand sides."""
        b = as_dense(loads)
        x = np.empty_like(b)
        B, X = self._dense(b), self._dense(x)
        self.ksp.matSolve(B, X)
        B.destroy()
        X.destroy()
        return x

    def variants(self) -> dict[str, Callable]:
        """Return the ways to solve, by the suffix of their figures."""
        return {"": self.solve, ", sparse": self.solve_sparse}

    def solve_sparse(self, loads: sp.csc_array) -> np.ndarray:
        """Solve with sparse right-hand sides, which prune the forward substitution."""
        rows = _petsc(sp.csr_array(loads.T))
        x = np.empty(loads.shape, dtype=complex, order="F")
        B, X = PETSc.Mat().createTranspose(rows), self._dense(x)
        self.ksp.pc.getFactorMatrix().matSolve(B, X)
        for matrix in (B, X, rows):
            matrix.destroy()
        return x


class Compressed(Mumps):
    """MUMPS with block low-rank factors in single precision, which is the peer in 3D.

    These settings were the fastest at an error of 1e-3. Scaling, pivoting, compressed contribution
    blocks, and orderings other than METIS all cost more time than they allow to be saved.
    """

    def __init__(
        self,
        form: fem.Form,
        bcs: list,
        matrix: PETSc.Mat | None = None,
        threshold: float = THRESHOLD,
    ) -> None:
        self.matrix = assemble(form, bcs) if matrix is None else matrix
        size = np.abs(self.matrix.getDiagonal().array).mean()
        options = PETSc.Options("compressed_")
        options["ksp_type"] = "preonly"
        options["pc_type"] = "cholesky"
        options["pc_factor_mat_solver_type"] = "mumps"
        if offers_single_precision():
            options["pc_precision"] = "single"
        settings = {"icntl_7": METIS, "icntl_8": 0, "icntl_35": 2, "icntl_36": 1, "cntl_1": 0}
        for name, value in (settings | {"cntl_7": threshold * size}).items():
            options[f"mat_mumps_{name}"] = value
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOptionsPrefix("compressed_")
        self.ksp.setOperators(self.matrix)
        self.ksp.setErrorIfNotConverged(True)
        self.ksp.setFromOptions()
        self.ksp.setUp()

    def solve_exactly(self, loads: sp.csc_array) -> np.ndarray:
        """Refine the solutions until their relative residual is below `EXACT`."""
        b = as_dense(loads)
        x = np.zeros_like(b)
        residual = b.copy(order="F")
        field, product = self.matrix.createVecs()
        for _ in range(MOST_REFINEMENTS):
            x += self.solve(residual)
            for column in range(b.shape[1]):
                field.array[:] = x[:, column]
                self.matrix.mult(field, product)
                residual[:, column] = b[:, column] - product.array_r
            if np.linalg.norm(residual) < EXACT * np.linalg.norm(b):
                return x
        raise RuntimeError("The refinement does not converge. Lower the threshold.")


def as_dense(loads: sp.csc_array | np.ndarray) -> np.ndarray:
    return loads.toarray(order="F") if sp.issparse(loads) else np.asfortranarray(loads)


def blocks(start: int, stop: int) -> list[slice]:
    """Cut a range of loads into the fewest blocks, of even width."""
    ends = np.linspace(start, stop, 1 + math.ceil((stop - start) / BLOCK)).round().astype(int)
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def survey(solve: Callable, sources: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
    """Return the values of the solutions for (n, k) loads under (n, m) functionals."""
    rows = np.unique(receivers.indices)
    weights = receivers[rows]
    return np.vstack([solve(sources[:, b])[rows].T @ weights for b in blocks(0, sources.shape[1])])


def _petsc(matrix: sp.csr_array) -> PETSc.Mat:
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def find_mkl() -> Path | None:
    """Return MKL's runtime library, from $MKLROOT or from the `mkl` wheel."""
    root = Path(os.environ.get("MKLROOT", sys.prefix))
    return next(root.glob("lib/libmkl_rt.so*"), None)


class Pardiso:
    """MKL PARDISO with its default nested dissection, and without iterative refinement."""

    def __init__(self, form: fem.Form, bcs: list) -> None:
        os.environ["MKL_THREADING_LAYER"] = "SEQUENTIAL"
        self._pardiso = ctypes.CDLL(str(find_mkl())).pardiso
        matrix = assemble(form, bcs)
        indptr, indices, values = matrix.getValuesCSR()
        matrix.destroy()
        self._upper = sp.triu(sp.csr_array((values, indices, indptr)), format="csr")
        del indptr, indices, values
        self._handle, self._options = np.zeros(64, np.int64), np.zeros(64, np.int32)
        # Own settings: METIS, pivots perturbed below 1e-8, Bunch-Kaufman, indices from zero.
        self._options[[0, 1, 9, 20, 34]] = 1, 2, 8, 1, 1
        self._call(12, np.zeros((1, 1), dtype=complex))

    def _call(self, phase: int, b: np.ndarray) -> np.ndarray:
        A, x, error = self._upper, np.empty_like(b), np.zeros(1, np.int32)
        one, complex_symmetric, step, n, k, quiet = (
            np.array([value], np.int32) for value in (1, 6, phase, A.shape[0], b.shape[1], 0)
        )
        arguments = (
            self._handle,
            one,
            one,
            complex_symmetric,
            step,
            n,
            A.data,
            A.indptr,
            A.indices,
            quiet,
            k,
            self._options,
            quiet,
            b,
            x,
            error,
        )
        self._pardiso(*(ctypes.c_void_p(array.ctypes.data) for array in arguments))
        if error[0]:
            raise RuntimeError(f"PARDISO failed with error {error[0]}.")
        return x

    def solve(self, loads: sp.csc_array | np.ndarray) -> np.ndarray:
        return self._call(33, as_dense(loads))

    def variants(self) -> dict[str, Callable]:
        return {"": self.solve}


PEERS = {"MUMPS": Mumps, "compressed": Compressed, "PARDISO": Pardiso}
