"""Linear operators that refuse masked arrays.

SciPy converts an operand before `_matvec` sees it, which drops its mask. So each public product
checks its operand first, and so do those of the operators that are made from it, such as `J.H`.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx.support.errors import check_unmasked
from slod_fenicsx.support.parallel import collective


def _checking(name: str) -> Callable[..., Any]:
    """Return SciPy's method of that name, with the check. It is collective for an array."""

    def method(self: "CheckedOperator", *operands: Any, **named: Any) -> Any:
        for operand in (*operands, *named.values()):
            if not (isinstance(operand, LinearOperator) or np.isscalar(operand)):
                with collective(self.comm):
                    check_unmasked(operand, "The array in this product")
        result = getattr(LinearOperator, name)(self, *operands, **named)
        return _Wrapped(result, self.comm) if isinstance(result, LinearOperator) else result

    return method


class CheckedOperator(LinearOperator):
    """A `LinearOperator` whose products raise on all ranks if an entry is masked on any.

    Attributes:
        comm: The communicator.
    """

    def __init__(self, dtype: Any, shape: tuple[int, int], comm: MPI.Comm) -> None:
        """Take the type and the shape on this rank."""
        super().__init__(dtype, shape)
        self.comm = comm

    # SciPy's other operators, such as `@` and `-`, go through these.
    dot = _checking("dot")
    matvec = _checking("matvec")
    rmatvec = _checking("rmatvec")
    matmat = _checking("matmat")
    rmatmat = _checking("rmatmat")
    rdot = _checking("rdot")
    adjoint = _checking("adjoint")
    transpose = _checking("transpose")
    __rmul__ = _checking("__rmul__")
    __truediv__ = _checking("__truediv__")
    __pow__ = _checking("__pow__")
    __add__ = _checking("__add__")
    __neg__ = _checking("__neg__")

    # Older releases of SciPy tie these to their own methods.
    H = property(adjoint)
    T = property(transpose)


class _Wrapped(CheckedOperator):
    """An operator that SciPy has made from a checked one."""

    def __init__(self, operator: LinearOperator, comm: MPI.Comm) -> None:
        super().__init__(operator.dtype, operator.shape, comm)
        self._operator = operator

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._operator.matvec(np.ravel(x))

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._operator.rmatvec(np.ravel(x))
