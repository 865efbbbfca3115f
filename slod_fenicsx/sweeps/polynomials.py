"""Forms that are polynomials in the parameter, as most are."""

from math import inf
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from slod_fenicsx.engines.equilibration import Scales, is_symmetric, scale
from slod_fenicsx.support import forms
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import PETSc, destroying, times_columns
from slod_fenicsx.support.sides import Side
from slod_fenicsx.sweeps.chebyshev import Band, value_weights
from slod_fenicsx.sweeps.parameter import Parameter

#: These operators multiply their operands.
_PRODUCTS = (classes.Cross, classes.Dot, classes.Inner, classes.Outer, classes.Product)
#: These are linear in all of theirs. A conditional is so in its two branches.
_LINEAR = (
    *(classes.Sum, classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.ListTensor),
    *(classes.Conj, classes.Real, classes.Imag, classes.Restricted, classes.Variable),
    *(classes.Transposed, classes.Trace, classes.Sym, classes.Skew, classes.Deviatoric),
    *(classes.CompoundDerivative, classes.Conditional),
)
#: Matrices are combined only if their diagonals are within this factor, or digits would be lost.
_RANGE = 1e4


def degree_in(parameter: Parameter) -> float:
    """Return a bound on the form's degree in the parameter; infinity if none can be seen."""
    a = parameter.problem.a
    if not isinstance(a, ufl.Form):
        return inf
    degrees: dict[Any, float] = {
        constant: 1
        for constant in a.constants()
        if np.may_share_memory(forms.values_of(constant), parameter.values)
    }
    for integral in a.integrals():
        for node in unique_post_traversal(integral.integrand()):
            of_operands = [degrees.get(operand, 0) for operand in node.ufl_operands]
            if any(of_operands):
                degrees[node] = _degree_of(node, of_operands)
    return max(degrees.get(integral.integrand(), 0) for integral in a.integrals())


def _degree_of(node: Any, of_operands: list[float]) -> float:
    if isinstance(node, _PRODUCTS):
        return sum(of_operands)
    if isinstance(node, _LINEAR):
        return max(of_operands)
    if isinstance(node, classes.Division) and not of_operands[1]:
        return of_operands[0]
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.IntValue) and int(exponent) > 0:
            return of_operands[0] * int(exponent)
    return inf


class FineMatrices:
    """The scaled fine matrix of such a form at any value, without assembly. All is collective.

    Attributes:
        are_usable: Whether combinations of them are as good as assembled matrices.
    """

    def __init__(
        self, parameter: Parameter, band: Band, degree: int, scales: Scales, symmetric: bool
    ) -> None:
        """Assemble at one more node than the degree, for an engine with some scales and symmetry.

        This sets the parameter.
        """
        problem = parameter.problem
        self._band = band
        self._matrices = []
        diagonals = []
        for value in band.nodes(max(degree + 1, 2)):
            parameter.set(value)
            matrix = problem.assemble_matrix()
            free_with(self, matrix, problem.comm)
            scale(matrix, scales)
            self._matrices.append(matrix)
            with destroying(matrix.getDiagonal()) as (diagonal,):
                diagonals.append(np.abs(diagonal.array_r))
        is_near = np.max(diagonals, axis=0) <= _RANGE * np.min(diagonals, axis=0)
        self.are_usable = not on_any_rank(problem.comm, not is_near.all())
        if symmetric:
            self.are_usable &= all(map(is_symmetric, self._matrices))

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
