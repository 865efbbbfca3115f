"""The matrices of a form's terms, on one pattern. All methods are collective.

Their fixed rows and columns are zero.
"""

from typing import Any, NamedTuple

import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.problem import integrals
from slod_fenicsx.problem.equilibration import Scales
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.region import nodes_on
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.support import petsc
from slod_fenicsx.support.arrays import times, total_bytes
from slod_fenicsx.support.parallel import owner_of
from slod_fenicsx.support.sides import Side

#: A matrix that fills more than this share of the pattern keeps its zeros too.
_FULL = 0.5


class Entries(NamedTuple):
    """A matrix on a `Pattern`.

    Attributes:
        places: Where its entries lie in the pattern, ascending.
        rows: Its owned rows, over the owned and the ghost columns.
    """

    places: np.ndarray | slice
    rows: sp.csr_array


class Pattern:
    """The entries of the fine matrix in this rank's rows.

    Attributes:
        size: Their number.
        indptr: Where each row starts among them.
        columns: The column of each. Those of other ranks follow the owned ones.
        fixed: The places of those in fixed rows and columns.
    """

    def __init__(self, problem: Problem, matrix: dolfinx.la.MatrixCSR) -> None:
        """Read the pattern off a matrix."""
        self._problem = problem
        owned = problem.num_owned
        self.indptr = petsc.indices(matrix.indptr[: owned + 1]).copy()
        self.size = int(self.indptr[-1])
        self.columns = petsc.indices(matrix.indices[: self.size]).copy()
        index_map = matrix.index_map(1)
        self._global = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self._exchange, self._at_owner = owner_of(problem.comm, owned, index_map.ghosts)
        self.fixed = self._identity = np.zeros(0, dtype=int)
        if problem.bcs:
            self.fixed = np.flatnonzero(np.logical_or(*self.at_ends(~problem.is_free)))
            rows = np.searchsorted(self.indptr, self.fixed, side="right") - 1
            self._identity = self.fixed[rows == self.columns[self.fixed]]

    def at_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, of the values of the owned unknowns, those at each entry's row and column."""
        return values.repeat(np.diff(self.indptr)), self._ghosted(values)[self.columns]

    def _ghosted(self, values: np.ndarray) -> np.ndarray:
        if self._problem.comm.size == 1:
            return values
        return np.concatenate([values, self._exchange.reply(values[self._at_owner])])

    def matrix(self, values: np.ndarray, places: np.ndarray | slice = slice(None)) -> Entries:
        """Return the matrix with some values in some places. Local."""
        indptr = self.indptr
        if not isinstance(places, slice):
            indptr = np.searchsorted(places, indptr).astype(indptr.dtype)
        shape = len(indptr) - 1, len(self._global)
        return Entries(places, sp.csr_array((values, self.columns[places], indptr), shape))

    def combination(self, weights: Any, matrices: list[Entries]) -> Entries:
        """Return the sum of some matrices, each times its weight. Local."""
        total = np.zeros(self.size, dtype=complex)
        with np.errstate(all="ignore"):
            for weight, (places, rows) in zip(weights, matrices, strict=True):
                total[places] += weight * rows.data
        total[self.fixed] = 0
        return self.matrix(total)

    def products(
        self, matrices: list[Entries], columns: np.ndarray, scales: Scales, side: Side = Side.FORM
    ) -> np.ndarray:
        """Multiply R A C, or its transpose, into this rank's rows of some columns.

        The products for several matrices A stand side by side.
        """
        owned = len(columns)
        columns = np.multiply(scales[side.other][:, None], columns, order="C")
        if side == Side.FORM:
            columns = self._ghosted(columns)
        parts = [
            times(each.rows if side == Side.FORM else each.rows.T, columns) for each in matrices
        ]
        products = np.hstack(parts) if len(parts) > 1 else parts[0]
        if side == Side.TRANSPOSE:
            products, of_ghosts = np.split(products, [owned])
            np.add.at(products, self._at_owner, self._exchange.send(of_ghosts))
        products *= scales[side][:, None]
        return products

    def to_petsc(self, whole: Entries, matrix: Any = None) -> Any:
        """Return a `combination` with ones on the fixed diagonal. It may overwrite a matrix."""
        values = whole.rows.data
        values[self._identity] = 1
        columns = self.columns if self._problem.comm.size == 1 else self._global[self.columns]
        matrix = petsc.from_csr(self._problem.comm, self.indptr, columns, values, matrix)
        values[self._identity] = 0
        return matrix


class TermMatrices:
    """Holds the matrices of the terms, and assembles that of the remainder at each value.

    Attributes:
        problem: The problem.
        pattern: That of all matrices.
        terms: The matrix of each term.
        has_remainder: Whether the form is more than those.
        remainder_share: The share of the pattern that the remainder lies on.
    """

    def __init__(self, parameter: Parameter, terms: Terms) -> None:
        """Assemble the terms."""
        self.problem = problem = parameter.problem
        self.weights = terms.weights
        self._parameter = parameter
        forms = terms.forms()
        self._matrix = fem.create_matrix(problem.form, dolfinx.la.BlockMode.expanded)
        self.pattern = Pattern(problem, self._matrix)
        self.terms = [self._term(form) for form in forms.terms]
        self.has_remainder = forms.remainder is not None
        self._form = forms.remainder
        self._places = np.zeros(0, dtype=int) if self._form is None else self._reach(self._form)
        self._remainder: tuple[complex, Entries] | None = None
        self._whole: tuple[complex, Entries] | None = None
        sizes = len(self.pattern.columns[self._places]), self.pattern.size
        reached, total = problem.comm.allreduce(np.array(sizes))
        self.remainder_share = float(reached / total)
        if not self.has_remainder:
            del self._matrix

    def _assemble(self, form: fem.Form) -> np.ndarray:
        """Return all entries of a form. They are overwritten by the next call."""
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, form)
        self._matrix.scatter_reverse()
        values = self._matrix.data[: self.pattern.size]
        values[self.pattern.fixed] = 0
        return values

    def _term(self, form: fem.Form) -> Entries:
        values = self._assemble(form)
        places = self._compressed(values != 0)
        values = values[places]
        return self.pattern.matrix((values if values.imag.any() else values.real).copy(), places)

    def _compressed(self, is_used: np.ndarray) -> np.ndarray | slice:
        is_full = np.count_nonzero(is_used) > _FULL * len(is_used)
        return slice(None) if is_full else np.flatnonzero(is_used)

    def _reach(self, form: fem.Form) -> np.ndarray | slice:
        """Return the places that a form may fill."""
        V = self.problem.V
        is_reached = nodes_on(V, integrals.cells_of(form)).repeat(V.dofmap.bs)
        is_reached = is_reached[: self.problem.num_owned]
        return self._compressed(np.logical_and(*self.pattern.at_ends(is_reached)))

    def remainder(self) -> Entries:
        """Return the matrix of the remainder at the present value. Its places are always alike."""
        assert self._form is not None
        value = self._parameter.values.item()
        if self._remainder is None or self._remainder[0] != value:
            values = self._assemble(self._form)[self._places].copy()
            self._remainder = value, self.pattern.matrix(values, self._places)
        return self._remainder[1]

    def whole(self) -> Entries:
        """Return the matrix of the form at the present value."""
        value = self._parameter.values.item()
        if self._whole is None or self._whole[0] != value:
            self._whole = None
            weights = list(self.weights())
            matrices = list(self.terms)
            if self.has_remainder:
                weights.append(1)
                matrices.append(self.remainder())
            self._whole = value, self.pattern.combination(weights, matrices)
        return self._whole[1]

    @property
    def nbytes(self) -> int:
        """About the memory that it holds on this rank. Local."""
        of_terms = total_bytes([term.rows.data for term in self.terms])
        return of_terms + self.pattern.size * (20 + 36 * self.has_remainder)
