"""An engine as the preconditioner of a user's Krylov solver on the fine system."""

from collections.abc import Callable
from typing import Any

import numpy as np

from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.support.parallel import one_blas_thread
from slod_fenicsx.support.petsc import PETSc, destroying
from slod_fenicsx.support.sides import Side


class Preconditioner:
    """The context of a PETSc `python` preconditioner: one solve of an engine."""

    def __init__(self, current: Callable[[], FieldEngine]) -> None:
        """Take a function that returns the engine for the form as it is now."""
        self._current = current
        self._diagonal = np.zeros(0)

    def attach(self, ksp: Any) -> None:
        """Become the preconditioner of a KSP, also of one that has solved before."""
        with destroying(ksp.getPC()) as (pc,):
            # A change of type makes PETSc set the preconditioner up again.
            pc.setType(PETSc.PC.Type.NONE)
            pc.setType(PETSc.PC.Type.PYTHON)
            pc.setPythonContext(self)

    def setUp(self, pc: Any) -> None:
        """Read the diagonal that the user's matrix has in its Dirichlet rows."""
        with destroying(*pc.getOperators()) as (_, A), destroying(A.getDiagonal()) as (diagonal,):
            self._diagonal = diagonal.array_r.copy()

    def apply(self, pc: Any, x: Any, y: Any, side: Side = Side.FORM) -> None:
        """Set y to the approximate solution for the residual x."""
        residual = x.array_r
        values = y.array_w
        with one_blas_thread():
            engine = self._current()
            problem = engine.problem
            if x.getSize() != problem.unknowns or len(values) != problem.num_owned:
                raise ValueError(
                    "The matrix of the KSP must be a, assembled on the solver's space."
                )
            engine.solve([residual], [values], side)
        fixed = problem.fixed_rows
        values[fixed] = residual[fixed] / self._diagonal[fixed]

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        """Do the same for the transposed system."""
        self.apply(pc, x, y, Side.TRANSPOSE)
