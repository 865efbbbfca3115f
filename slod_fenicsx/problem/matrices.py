"""The scaled fine matrix at any value of the parameter. All is collective."""

from typing import Any, NamedTuple

import numpy as np

from slod_fenicsx.problem.band import Band, value_weights
from slod_fenicsx.problem.equilibration import Scales, equilibrate, is_symmetric, scale
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.polynomials import degree_in
from slod_fenicsx.support import compat
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import PETSc, destroying, times_columns
from slod_fenicsx.support.sides import Side

#: Matrices are combined only if their diagonals are within this factor, or digits would be lost.
_RANGE = 1e4


class Scaled(NamedTuple):
    """A PETSc matrix R A C whose rows and columns have norms near one, and the scales R and C."""

    matrix: Any
    scales: Scales
    symmetric: bool


class Polynomial:
    """The matrices at a few values, whose combinations are those of a form that is a polynomial.

    Attributes:
        scales: The scales of all of them.
        symmetric: Whether all are symmetric.
        is_usable: Whether their combinations are as good as assembled matrices.
    """

    def __init__(self, parameter: Parameter, band: Band, degree: int) -> None:
        """Assemble at one more node than the degree. This sets the parameter."""
        problem = parameter.problem
        self._band = band
        self._matrices = []
        for value in band.nodes(max(degree + 1, 2)):
            parameter.set(value)
            self._matrices.append(problem.assemble_matrix())
            free_with(self, self._matrices[-1], problem.comm)
        middle = self._matrices[len(self) // 2]
        self.scales, self.symmetric = equilibrate(middle)
        diagonals = []
        for matrix in self._matrices:
            if matrix is not middle:
                scale(matrix, self.scales)
                self.symmetric = self.symmetric and is_symmetric(matrix)
            with destroying(matrix.getDiagonal()) as (diagonal,):
                diagonals.append(np.abs(diagonal.array_r))
        is_near = np.max(diagonals, axis=0) <= _RANGE * np.min(diagonals, axis=0)
        self.is_usable = not on_any_rank(problem.comm, not is_near.all())

    def __len__(self) -> int:
        return len(self._matrices)

    def weights(self, value: float) -> np.ndarray:
        """Return the weight of each matrix in that of a value. Local."""
        return value_weights(len(self), self._band.scaled(value))

    def times(self, number: int, columns: np.ndarray, side: Side) -> np.ndarray:
        """Multiply one of the matrices, or its transpose, into this rank's rows of some columns."""
        return times_columns(self._matrices[number], columns, side == Side.TRANSPOSE)

    def write(self, value: float, matrix: Any) -> None:
        """Overwrite a matrix of the same pattern with that of a value."""
        matrix.zeroEntries()
        for weight, sample in zip(self.weights(value), self._matrices, strict=True):
            matrix.axpy(weight, sample, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


class FineMatrices:
    """Assembles the matrix or, once that has cost as much, combines those of a `Polynomial`.

    Attributes:
        problem: The problem.
        degree: That of the form in the parameter; infinite if it is no polynomial, or has no band.
    """

    def __init__(self, parameter: Parameter, band: Band) -> None:
        """Assemble nothing yet."""
        self.problem = parameter.problem
        self.degree = degree_in(parameter) if band.width else np.inf
        self._parameter = parameter
        self._band = band
        self._polynomial: Polynomial | None = None
        self._assembled = 0

    def polynomial(self) -> Polynomial | None:
        """Return the matrices that make up all others, if the form has such."""
        if self._polynomial is None and np.isfinite(self.degree):
            value = self._parameter.value
            polynomial = Polynomial(self._parameter, self._band, int(self.degree))
            self._parameter.set(value)
            if polynomial.is_usable:
                self._polynomial = polynomial
            else:
                self.degree = np.inf
        return self._polynomial

    def scaled(self, matrix: Any = None) -> Scaled:
        """Return the matrix at the present value. An earlier one may be given, to be overwritten.

        Raises:
            ValueError: If it is not finite.
        """
        polynomial = self.polynomial() if self._assembled > self.degree else self._polynomial
        if polynomial is not None and matrix is not None:
            polynomial.write(self._parameter.value, matrix)
            return Scaled(matrix, polynomial.scales, polynomial.symmetric)
        self._assembled += 1
        matrix = self.problem.assemble_matrix(matrix)
        check_finite(self.problem, matrix)
        return Scaled(matrix, *equilibrate(matrix))

    def release(self) -> None:
        """Give up the matrices of a polynomial. Local."""
        self._polynomial = None
        self._assembled = 0


def check_finite(problem: Problem, matrix: Any) -> None:
    """Give the fine matrix up and raise if it is not finite, and say where. Collective."""
    with destroying(matrix.getRowSum()) as (sums,):
        is_bad = ~np.isfinite(sums.array_r)
    if on_any_rank(problem.comm, is_bad.any()):
        matrix.destroy()
        raise ValueError(
            f"The form is NaN or infinite around {place_of(problem, is_bad)}. Look there "
            "for a division by zero in a coefficient, or for a degenerate fine cell."
        )


def place_of(problem: Problem, weights: np.ndarray) -> str:
    """Name the midpoint of the fine cell with the largest weights on its owned unknowns."""
    dofmap = problem.V.dofmap
    mesh = problem.mesh
    of_nodes = np.zeros(len(problem.fixed) // dofmap.bs)
    of_nodes[: len(weights) // dofmap.bs] = weights.reshape(-1, dofmap.bs).sum(axis=1)
    of_cells = of_nodes[dofmap.list].sum(axis=1)
    best = (-1.0, ())
    if len(of_cells):
        # Of equal cells, the one nearest to their centre stands for all.
        cells = np.flatnonzero(of_cells == of_cells.max())
        x = mesh.geometry.x[compat.nodes_of_cells(mesh)[cells], : mesh.geometry.dim].mean(axis=1)
        middle = x[np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
        best = (of_cells.max(), tuple(middle))
    point = max(problem.comm.allgather(best))[1]
    return f"({', '.join(f'{value:.4g}' for value in point)})"
