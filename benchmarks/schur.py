"""A survey without any solve, from MUMPS's Schur complement on the sources and receivers."""

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc

import numpy as np
import peers
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.support import libpetsc


class Complement:
    """The Schur complement of a matrix on some unknowns. The analysis serves for any entries."""

    def __init__(self, matrix: PETSc.Mat, dim: int, kept: np.ndarray) -> None:
        self._size = len(kept)
        self._ksp = peers.ldlt(matrix, dim)
        self._factors = self._ksp.pc.getFactorMatrix()
        indices = PETSc.IS().createGeneral(kept.astype(PETSc.IntType), comm=matrix.comm)
        libpetsc.set_schur_unknowns(self._factors, indices)
        indices.destroy()
        self._factors.setMumpsIcntl(31, 1)  # Discard the factors as they are made.

    def lower_triangle(self) -> np.ndarray:
        """Return it for the present entries. Only its lower triangle counts."""
        self._ksp.pc.setUp()
        if self._factors.getMumpsIcntl(31) != 1:
            raise RuntimeError("PETSc did not pass ICNTL(31) on, so MUMPS kept its factors.")
        return libpetsc.schur_complement(self._factors, self._size)

    def close(self) -> None:
        self._factors.destroy()
        self._ksp.destroy()


class Schur(Complement):
    """The survey of a matrix, from the complement on the unknowns of its loads."""

    def __init__(
        self, matrix: PETSc.Mat, form: fem.Form, sources: sp.csc_array, receivers: sp.csc_array
    ) -> None:
        kept = np.union1d(sources.indices, receivers.indices)
        super().__init__(matrix, form.mesh.topology.dim, kept)
        self._sources, self._receivers = sources[kept].toarray(), receivers[kept]

    def survey(self) -> np.ndarray:
        """Return the values of the solutions for the sources at the receivers."""
        lower = self.lower_triangle()
        solutions = scipy.linalg.solve(lower, self._sources, lower=True, assume_a="sym")
        return solutions.T @ self._receivers


def survey(form: fem.Form, bcs: list, sources: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
    """Return the values of the solutions for (n, k) loads under (n, m) functionals."""
    matrix = peers.assemble(form, bcs)
    schur = Schur(matrix, form, sources, receivers)
    data = schur.survey()
    schur.close()
    matrix.destroy()
    return data
