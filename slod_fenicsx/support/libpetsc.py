"""The functions of PETSc's public C interface that we need, and that petsc4py does not wrap."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401  PETSc must find MPI already started.
from petsc4py import PETSc

import numpy as np

# Through petsc4py's own module, the symbols are those of the PETSc that it was linked to.
_library = ctypes.PyDLL(PETSc.__file__)


def _call(name: str, *arguments: object) -> None:
    code = getattr(_library, name)(*arguments)
    if code:
        raise PETSc.Error(code)


@contextmanager
def empty_database() -> Iterator[None]:
    """Put an empty options database in the place of the global one, for the `with` body."""
    database = ctypes.c_void_p()
    _call("PetscOptionsCreate", ctypes.byref(database))
    try:
        _call("PetscOptionsPush", database)
        yield
    finally:
        _call("PetscOptionsPop")
        _call("PetscOptionsDestroy", ctypes.byref(database))


def error_messages(code: int) -> list[str]:
    """Return what an error code means, and the message of the last error, under any handler."""
    meaning = ctypes.c_char_p()
    message = ctypes.c_char_p()
    _call("PetscErrorMessage", code, ctypes.byref(meaning), ctypes.byref(message))
    return [text.decode(errors="replace") for text in (meaning.value, message.value) if text]


def factor_symbolically(factors: Any, matrix: Any, cholesky: bool) -> None:
    """Run the analysis of a matrix, with the solver's own ordering. Collective."""
    handles = ctypes.c_void_p(factors.handle), ctypes.c_void_p(matrix.handle)
    if cholesky:
        _call("MatCholeskyFactorSymbolic", *handles, None, None)
    else:
        _call("MatLUFactorSymbolic", *handles, None, None, None)


def set_schur_unknowns(factors: Any, unknowns: Any) -> None:
    """Name by an index set the unknowns that a factorisation is not to eliminate."""
    _call("MatFactorSetSchurIS", ctypes.c_void_p(factors.handle), ctypes.c_void_p(unknowns.handle))


def schur_complement(factors: Any, size: int) -> np.ndarray:
    """Return a copy of the matrix on those. Of a symmetric one only the lower triangle counts."""
    handle = ctypes.c_void_p(factors.handle)
    dense = ctypes.c_void_p()
    values = ctypes.POINTER(ctypes.c_double)()
    _call("MatFactorGetSchurComplement", handle, ctypes.byref(dense), None)
    _call("MatDenseGetArrayRead", dense, ctypes.byref(values))
    complement = np.ctypeslib.as_array(values, (size, 2 * size)).view(complex).T.copy()
    _call("MatDenseRestoreArrayRead", dense, ctypes.byref(values))
    _call("MatFactorRestoreSchurComplement", handle, ctypes.byref(dense), 0)
    return complement
