"""A survey without any solve, from MUMPS's Schur complement on the sources and receivers."""

import ctypes

from mpi4py import MPI  # noqa: F401  PETSc needs MPI started first.
from petsc4py import PETSc

import numpy as np
import peers
import scipy.linalg
import scipy.sparse as sp
from dolfinx import fem


def _call(name: str, *arguments: object) -> None:
    """Call a function of PETSc that petsc4py lacks."""
    handles = (ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if error := getattr(ctypes.CDLL(PETSc.__file__), name)(*handles):
        raise PETSc.Error(error)


def complement(form: fem.Form, bcs: list, kept: np.ndarray) -> np.ndarray:
    """Return the Schur complement on some unknowns. Only its lower triangle counts."""
    matrix = peers.assemble(form, bcs)
    ksp = peers.ldlt(matrix, form)
    factors = ksp.pc.getFactorMatrix()
    indices = PETSc.IS().createGeneral(kept.astype(PETSc.IntType), comm=matrix.comm)
    _call("MatFactorSetSchurIS", factors, indices)
    factors.setMumpsIcntl(31, 1)  # Discard the factors as they are made.
    ksp.setUp()
    if factors.getMumpsIcntl(31) != 1:
        raise RuntimeError("PETSc did not pass ICNTL(31) on, so MUMPS kept its factors.")
    dense, values = ctypes.c_void_p(), ctypes.POINTER(ctypes.c_double)()
    _call("MatFactorGetSchurComplement", factors, ctypes.byref(dense), None)
    _call("MatDenseGetArrayRead", dense, ctypes.byref(values))
    result = np.ctypeslib.as_array(values, (len(kept), 2 * len(kept))).view(complex).T.copy()
    _call("MatDenseRestoreArrayRead", dense, ctypes.byref(values))
    _call("MatFactorRestoreSchurComplement", factors, ctypes.byref(dense), 0)
    for thing in (indices, factors, ksp, matrix):
        thing.destroy()
    return result


def survey(form: fem.Form, bcs: list, sources: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
    """Return the values of the solutions for (n, k) loads under (n, m) functionals."""
    kept = np.union1d(sources.indices, receivers.indices)
    lower = complement(form, bcs, kept)
    solutions = scipy.linalg.solve(lower, sources[kept].toarray(), lower=True, assume_a="sym")
    return solutions.T @ receivers[kept]
