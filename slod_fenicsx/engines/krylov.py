"""The exact answer: an engine as the preconditioner of a Krylov solver on the fine system."""

from collections.abc import Callable
from typing import Any

import numpy as np

from slod_fenicsx.engines.protocol import Engine
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import one_blas_thread
from slod_fenicsx.support.petsc import PETSc, destroying
from slod_fenicsx.support.sides import Side

#: GMRES restarts after so many steps, and gives up when a cycle fails to halve the true residual.
_CYCLE, _MAX_CYCLES = 20, 10


class Preconditioner:
    """The context of a PETSc `python` preconditioner: one solve of an engine.

    Attributes:
        failure: What its last solve raised. PETSc turns that into an error code of its own.
    """

    def __init__(self, current: Callable[[], Engine]) -> None:
        """Take a function that returns the engine for the form as it is now."""
        self.failure: BaseException | None = None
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
        self.failure = None
        try:
            self._solve(x, y, side)
        except BaseException as error:
            self.failure = error
            raise

    def _solve(self, x: Any, y: Any, side: Side) -> None:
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


class FineSolver:
    """Solves the fine system, as DOLFINx assembles it, to a given true residual.

    Attributes:
        close: Gives up the matrix, as dropping this object does.
    """

    def __init__(self, engine: Engine) -> None:
        """Assemble the matrix. Collective."""
        self._engine = engine
        self._matrix = engine.problem.assemble_matrix()
        self.close = free_with(self, self._matrix, engine.problem.comm)

    def solve(self, load: np.ndarray, rtol: float) -> tuple[np.ndarray, int]:
        """Return the owned values for the owned entries of a load, and the iterations."""
        A = self._matrix
        engine = self._engine
        objects = PETSc.KSP().create(A.comm), *A.createVecs(), *A.createVecs()
        with destroying(*objects) as (ksp, x, b, update, residual):
            ksp.setOperators(A)
            ksp.setType(PETSc.KSP.Type.FGMRES)
            preconditioner = Preconditioner(lambda: engine)
            preconditioner.attach(ksp)
            b.array[:] = load
            b.array[engine.problem.fixed_rows] = 0
            b.copy(residual)
            x.zeroEntries()
            norms = [b.norm()]
            iterations = 0
            # GMRES judges by a recurrence, which drifts from the true residual.
            while not norms[-1] <= rtol * norms[0]:
                _check_progress(norms, rtol, iterations)
                ksp.setTolerances(rtol=rtol * norms[0] / norms[-1], atol=0, max_it=_CYCLE)
                try:
                    ksp.solve(residual, update)
                except PETSc.Error as error:
                    raise preconditioner.failure or error from None
                iterations += ksp.getIterationNumber()
                x.axpy(1, update)
                A.mult(x, residual)
                residual.aypx(-1, b)
                norms.append(residual.norm())
            return x.array_r.copy(), iterations


def _check_progress(norms: list[float], rtol: float, iterations: int) -> None:
    """Raise if the true residuals after each cycle show that another one is useless."""
    has_stalled = len(norms) > 1 and not norms[-1] < norms[-2] / 2
    if has_stalled or len(norms) > _MAX_CYCLES:
        raise ConvergenceError(
            f"rtol = {rtol:g} was not reached: the true relative residual is "
            f"{min(norms) / norms[0]:.1e} after {iterations} iterations. If that is rounding "
            "level, ask for a larger rtol. Otherwise improve the basis with tol or oversampling."
        )
