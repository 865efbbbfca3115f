"""The exact answer: SLOD as the preconditioner of a Krylov solver on the fine system."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.fem.petsc import assemble_matrix

from slod_fenicsx.online.fields import write_fields
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import one_blas_thread
from slod_fenicsx.support.petsc import PETSc, destroying

#: GMRES restarts after so many steps, and gives up when a cycle fails to halve the true residual.
_CYCLE, _MAX_CYCLES = 20, 10


class Preconditioner:
    """The context of a PETSc `python` preconditioner: one source-corrected SLOD solve."""

    def __init__(self, current: Callable[[], Operator]) -> None:
        """Take a function that returns the operator for the form as it is now."""
        self._current, self._diagonal = current, np.zeros(0)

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

    def apply(self, pc: Any, x: Any, y: Any, side: int = 0) -> None:
        """Set y to the approximate solution for the residual x."""
        residual, values = x.array_r, y.array_w
        with one_blas_thread():
            operator = self._current()
            problem = operator.blocks.problem
            if x.getSize() != problem.unknowns or len(values) != problem.num_owned:
                raise ValueError(
                    "The matrix of the KSP must be a, assembled on the solver's space."
                )
            write_fields(operator, [residual], True, [values], side)
        fixed = np.flatnonzero(problem.fixed[: len(values)])
        values[fixed] = residual[fixed] / self._diagonal[fixed]

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        """Do the same for the transposed system."""
        self.apply(pc, x, y, 1)


class FineSolver:
    """Solves the fine system, as DOLFINx assembles it, to a given true residual.

    Attributes:
        close: Gives up the matrix, as dropping this object does.
    """

    def __init__(self, operator: Operator) -> None:
        """Assemble the matrix. Collective."""
        self._operator, problem = operator, operator.blocks.problem
        self._fixed = np.flatnonzero(problem.fixed[: problem.num_owned])
        self._matrix = A = assemble_matrix(problem.form)
        self.close = free_with(self, A, problem.comm)
        A.assemble()
        # Not by DOLFINx's `bcs`, which skips those on a twin of the space.
        A.zeroRowsColumns((self._fixed + A.getOwnershipRange()[0]).astype(PETSc.IntType))

    def solve(self, load: np.ndarray, rtol: float) -> tuple[np.ndarray, int]:
        """Return the owned values for the owned entries of a load, and the iterations."""
        A, operator = self._matrix, self._operator
        objects = PETSc.KSP().create(A.comm), *A.createVecs(), *A.createVecs()
        with destroying(*objects) as (ksp, x, b, update, residual):
            ksp.setOperators(A)
            ksp.setType(PETSc.KSP.Type.FGMRES)
            Preconditioner(lambda: operator).attach(ksp)
            b.array[:] = load
            b.array[self._fixed] = 0
            b.copy(residual)
            x.zeroEntries()
            norms, iterations = [b.norm()], 0
            # GMRES judges by a recurrence, which drifts from the true residual.
            while not norms[-1] <= rtol * norms[0]:
                if len(norms) > _MAX_CYCLES or (len(norms) > 1 and not norms[-1] < norms[-2] / 2):
                    raise ConvergenceError(
                        f"rtol = {rtol:g} was not reached: the true relative residual is "
                        f"{min(norms) / norms[0]:.1e} after {iterations} iterations. If that is "
                        "rounding level, ask for a larger rtol. Otherwise improve the basis with "
                        "tol or oversampling."
                    )
                ksp.setTolerances(rtol=rtol * norms[0] / norms[-1], atol=0, max_it=_CYCLE)
                try:
                    ksp.solve(residual, update)
                except PETSc.Error as error:
                    # PETSc wraps what the preconditioner raises in an error code of its own.
                    raise error.__cause__ or error from None
                iterations += ksp.getIterationNumber()
                x.axpy(1, update)
                A.mult(x, residual)
                residual.aypx(-1, b)
                norms.append(residual.norm())
            return x.array_r.copy(), iterations
