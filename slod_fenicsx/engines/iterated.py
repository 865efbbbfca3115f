"""Any engine, with its fields refined on the fine residual. All methods are collective."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.engines.whole_fields import WholeFields
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.loads import Column
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.petsc import PETSc, times_columns
from slod_fenicsx.support.refinement import Criterion, Refined, SmallResidual, refine
from slod_fenicsx.support.sides import Side


class FineMatrix:
    """The fine matrix as DOLFINx assembles it.

    Attributes:
        close: Gives it up, as dropping this object does.
    """

    def __init__(self, problem: Problem) -> None:
        """Assemble it."""
        self._matrix = problem.assemble_matrix()
        self.close = free_with(self, self._matrix, problem.comm)

    @property
    def nbytes(self) -> int:
        """Its memory on this rank."""
        entries = self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        return int(entries * (np.dtype(complex).itemsize + np.dtype(PETSc.IntType).itemsize))

    def times(self, fields: np.ndarray, side: Side) -> np.ndarray:
        """Return the loads of some fields."""
        return times_columns(self._matrix, fields, transposed=side == Side.TRANSPOSE)


class IteratedEngine(WholeFields):
    """Improves the fields of another engine. Its `error` is the target of that.

    Attributes:
        matrix: The fine matrix.
        steps: The most steps that a field has taken.
    """

    def __init__(self, plain: FieldEngine, matrix: FineMatrix, target: float) -> None:
        self.problem = plain.problem
        self.error = target
        self.matrix = matrix
        self.steps = 1
        self._plain = plain

    @property
    def plain(self) -> FieldEngine:
        """The engine that is improved."""
        return self._plain

    @property
    def nbytes(self) -> int:
        """The memory of that engine and of the fine matrix."""
        return self.plain.nbytes + self.matrix.nbytes

    @property
    def ksp(self) -> Any:
        """That of the plain engine."""
        return self.plain.ksp

    def batch_size(self, dense: bool) -> int:
        """Return how many loads to solve for at once. Each keeps the fields of all its steps."""
        return max(self.plain.batch_size(dense=True) // self.steps, 1)

    def solve(
        self,
        loads: list[Column],
        solutions: list[np.ndarray],
        side: Side = Side.FORM,
        correction: bool = True,
    ) -> None:
        """Iterate, unless the paper's plain method is asked for."""
        if correction:
            super().solve(loads, solutions, side)
        else:
            self.plain.solve(loads, solutions, side, correction)

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the improved fields."""
        columns = (
            np.array(loads, order="F") if isinstance(loads, np.ndarray) else loads.toarray("F")
        )
        columns[self.problem.fixed_rows] = 0
        return self.improve(columns, self.plain.fields(columns, side), side)

    @abstractmethod
    def improve(self, loads: np.ndarray, x: np.ndarray, side: Side) -> np.ndarray:
        """Return better solutions than x."""

    def refine(self, loads: np.ndarray, x: np.ndarray, side: Side, criterion: Criterion) -> Refined:
        """Run the refinement from the solutions x."""
        times = partial(self.matrix.times, side=side)
        return refine(times, partial(self.plain.fields, side=side), loads, x, criterion)

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Return that of the plain engine."""
        return self.plain.basis_function(coarse, cell, phi)

    def close(self) -> None:
        """Give up the plain engine and the fine matrix."""
        self.plain.close()
        self.matrix.close()


class ToResidual(IteratedEngine):
    """Iterates until the true residual is small beside the load. Its `error` is that `rtol`."""

    def batch_size(self, dense: bool) -> int:
        """Return few enough loads that any number of steps fits."""
        return max(self.plain.batch_size(dense=True) // SmallResidual.patience, 1)

    def improve(self, loads: np.ndarray, x: np.ndarray, side: Side) -> np.ndarray:
        """Iterate, or raise a ConvergenceError."""
        refined = self.refine(loads, x, side, SmallResidual(self.problem.comm, self.error))
        self.steps = max(self.steps, refined.steps)
        if not refined.errors.max() <= self.error:
            raise ConvergenceError(
                f"rtol = {self.error:g} was not reached: the true relative residual is "
                f"{refined.errors.max():.1e} after {refined.steps} iterations. If that is rounding "
                "level, ask for a larger rtol. Otherwise improve the basis with tol or "
                "oversampling."
            )
        return refined.solutions
