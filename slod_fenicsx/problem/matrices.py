"""The scaled fine matrix at any value of the parameter. All is collective."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.equilibration import Scales, equilibrate, scale
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.term_matrices import TermMatrices
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.support import compat
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import destroying

#: Until it has been assembled, a remainder is taken to cover this share of the mesh.
_USUAL_REMAINDER = 0.25
#: Scales serve at other values while no diagonal entry has changed by more than this factor.
_NEAR = 16.0


class Scaled(NamedTuple):
    """A PETSc matrix R A C whose rows and columns have norms near one, and the scales R and C."""

    matrix: Any
    scales: Scales
    symmetric: bool


class FineMatrices:
    """Assembles the matrix or, over a band, combines those of the terms.

    Attributes:
        problem: The problem.
    """

    def __init__(self, parameter: Parameter, band: Band) -> None:
        """Assemble nothing yet."""
        self.problem = parameter.problem
        self._parameter = parameter
        self._has_band = band.width > 0
        self._of_terms: TermMatrices | None = None
        self._last: tuple[np.ndarray, Scaled] | None = None

    @cached_property
    def terms(self) -> Terms:
        """The terms of the form."""
        return Terms(self._parameter)

    def of_terms(self) -> TermMatrices:
        """Return their matrices."""
        if self._of_terms is None:
            self._of_terms = TermMatrices(self._parameter, self.terms)
        return self._of_terms

    def scaled(self, matrix: Any = None) -> Scaled:
        """Return the matrix at the present value. An earlier one may be given, to be overwritten.

        Over a band that keeps the earlier scales where they still serve, and is then taken to be as
        symmetric as before.

        Raises:
            ValueError: If it is not finite.
        """
        is_new = matrix is None
        matrix = self.assembled(matrix)
        with destroying(matrix.getDiagonal()) as (vector,):
            diagonal = np.abs(vector.array_r)
        if self._has_band and not is_new and self._last is not None:
            earlier, scaled = self._last
            is_near = (diagonal <= _NEAR * earlier) & (earlier <= _NEAR * diagonal)
            if not on_any_rank(self.problem.comm, not is_near.all()):
                scale(matrix, scaled.scales)
                return scaled._replace(matrix=matrix)
        scaled = Scaled(matrix, *equilibrate(matrix))
        self._last = diagonal, scaled._replace(matrix=None)
        return scaled

    def assembled(self, matrix: Any = None) -> Any:
        """Return the same without any scales."""
        matrix = self._assembled(matrix)
        check_finite(self.problem, matrix)
        return matrix

    def _assembled(self, matrix: Any) -> Any:
        if not self._has_band:
            return self.problem.assemble_matrix(matrix)
        of_terms = self.of_terms()
        return of_terms.pattern.to_petsc(of_terms.whole(), matrix)

    def scales(self) -> Scales:
        """Return those of the last matrix or, without one, those at the present value."""
        if self._last is None:
            self.scaled().matrix.destroy()
        assert self._last is not None
        return self._last[1].scales

    @property
    def assembled_share(self) -> float:
        """The share of the form that is assembled anew at each value."""
        if self._of_terms is not None:
            return self._of_terms.remainder_share
        if not self._has_band or not len(self.terms):
            return 1.0
        return _USUAL_REMAINDER * self.terms.has_remainder

    @property
    def nbytes(self) -> int:
        """The memory of the terms on this rank. Local."""
        return self._of_terms.nbytes if self._of_terms else 0

    def release(self) -> None:
        """Give up the matrices of the terms. Local."""
        self._last = None
        self._of_terms = None


def check_finite(problem: Problem, matrix: Any) -> None:
    """Give the fine matrix up and raise if it is not finite, and say where. Collective."""
    with destroying(matrix.getRowSum()) as (sums,):
        is_bad = ~np.isfinite(sums.array_r)
    if on_any_rank(problem.comm, is_bad.any()):
        matrix.destroy()
        raise ValueError(
            f"The form is NaN or infinite around {place_of(problem, is_bad)}. Look there "
            "for a division by zero in a coefficient, a frequency outside its table, or a "
            "degenerate fine cell."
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
