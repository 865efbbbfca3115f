"""The exact answer: SLOD as the preconditioner of a Krylov solver on the fine system."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx.fem.petsc import assemble_matrix

from slod_fenicsx.fine.cell_matrix import FIXED
from slod_fenicsx.online.loads import LoadAssembler
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import one_blas_thread
from slod_fenicsx.support.petsc import PETSc

#: GMRES restarts after so many steps, and gives up when a cycle fails to halve the true residual.
_CYCLE, _MAX_CYCLES = 20, 10


class Preconditioner:
    """The context of a PETSc `python` preconditioner: one source-corrected SLOD solve."""

    def __init__(self, current: Callable[[], Operator]) -> None:
        """Take a function that returns the operator for the form as it is now."""
        self._current = current

    def attach(self, ksp: Any) -> None:
        """Become the preconditioner of a KSP."""
        pc = ksp.getPC()
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)

    def setUp(self, pc: Any) -> None:
        """Read the diagonal that the user's matrix has in its Dirichlet rows."""
        diagonal = pc.getOperators()[1].getDiagonal()
        self._diagonal = diagonal.array_r.copy()
        diagonal.destroy()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        """Set y to the approximate solution for the residual x."""
        with one_blas_thread():
            operator = self._current()
            loads = LoadAssembler(operator.region).column(x)
            values = operator.field(operator.solve(loads, True))
        fixed = operator.region.roles[: len(values)] == FIXED
        values[fixed] = x.array_r[fixed] / self._diagonal[fixed]
        y.array[:] = values


class FineSolver:
    """Solves the fine system, as DOLFINx assembles it, to a given true residual."""

    def __init__(self, operator: Operator) -> None:
        """Assemble nothing yet."""
        self._operator = operator

    @cached_property
    def _matrix(self) -> Any:
        problem = self._operator.region.problem
        matrix = assemble_matrix(problem.form, bcs=problem.bcs)
        matrix.assemble()
        return matrix

    def solve(self, load: sp.csc_array, rtol: float) -> tuple[np.ndarray, int]:
        """Return the owned values for an (owned dofs, 1) load, and the iterations. Collective."""
        A, operator = self._matrix, self._operator
        (x, b), (update, residual) = A.createVecs(), A.createVecs()
        ksp = PETSc.KSP().create(A.comm)
        try:
            ksp.setOperators(A)
            ksp.setType(PETSc.KSP.Type.FGMRES)
            Preconditioner(lambda: operator).attach(ksp)
            b.array[:] = load.toarray().ravel()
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
                ksp.solve(residual, update)
                iterations += ksp.getIterationNumber()
                x.axpy(1, update)
                A.mult(x, residual)
                residual.aypx(-1, b)
                norms.append(residual.norm())
            return x.array_r.copy(), iterations
        except PETSc.Error as error:
            # PETSc wraps what the preconditioner raises in an error code of its own.
            raise error.__cause__ or error from None
        finally:
            for item in (ksp, x, b, update, residual):
                item.destroy()
