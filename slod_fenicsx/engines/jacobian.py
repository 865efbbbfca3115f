"""A derivative as the operator that users get, and the products of that of a `Solver`."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from mpi4py import MPI

import numpy as np

from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.engines.survey_derivative import Derivatives, PartDerivative
from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.problem.survey import Survey
from slod_fenicsx.support.operators import CheckedOperator
from slod_fenicsx.support.parallel import collective, on_any_rank, reduce_all

#: Vectors are equal on all ranks if they differ by less than this share of their largest entry.
_ROUNDING = 1e-12


class Products(Protocol):
    """The derivative of some data by the entries of m. Both methods are collective."""

    def forward(self, change: np.ndarray) -> np.ndarray:
        """Return the change of the data, on every rank."""

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward` to weights in the shape of the data."""


class Jacobian(CheckedOperator):
    """The derivative of flat data by the entries of m, or by the pixels of its grid."""

    def __init__(self, derivative: Derivative, shape: tuple[int, ...], products: Products) -> None:
        """Take the derivative of the form, the shape of the data, and what gives the products."""
        self._derivative = derivative
        self._variable = variable = derivative.variable
        self._shape_of_data = shape
        self._products = products
        columns = variable.size if variable.grid is None else math.prod(variable.grid.shape)
        super().__init__(complex, (math.prod(shape), columns), derivative.problem.comm)

    def _matvec(self, change: np.ndarray) -> np.ndarray:
        grid = self._variable.grid
        change = change.ravel()
        self._check_finite(change, "change of m")
        if self._variable.is_constant:
            _check_alike(self.comm, change, "change of a Constant")
        if grid is not None:
            _check_alike(self.comm, change, "change of the image")
            change = grid.operator @ change
        return self._products.forward(change * self._variable.is_free).ravel()

    def _rmatvec(self, residual: np.ndarray) -> np.ndarray:
        grid = self._variable.grid
        self._check_finite(residual, "vector of data")
        _check_alike(self.comm, residual, "vector of data")
        weights = np.asarray(residual, complex).conj().reshape(self._shape_of_data)
        gradient = np.where(self._variable.is_free, self._products.backward(weights), 0)
        if grid is not None:
            gradient = reduce_all(self.comm, grid.operator.T @ gradient)
        self._derivative.check_finite(gradient)
        return gradient.conj()

    def _check_finite(self, vector: np.ndarray, name: str) -> None:
        with collective(self.comm):
            if not np.isfinite(vector).all():
                raise ValueError(f"The {name} has NaN or infinite entries.")


class SurveyProducts:
    """The `Products` of one survey, on whichever engine a solver has."""

    def __init__(
        self,
        survey: Survey,
        derivatives: Derivatives,
        using: Callable[[Workload], AbstractContextManager[FieldEngine]],
    ) -> None:
        """`using` lends the engine for some work, or raises once the form has changed."""
        self.work = survey.work * 2
        self._survey = survey
        self._derivatives = derivatives
        self._using = using
        self._made_for: weakref.ref[FieldEngine] | None = None
        self._parts: list[tuple[slice, PartDerivative]] = []

    def prepare(self, engine: FieldEngine) -> None:
        """Linearise on an engine, unless that is done. The route may change between products."""
        if self._made_for is None or self._made_for() is not engine:
            self._parts = [
                (part.sources, PartDerivative(engine, part, self._derivatives))
                for part in self._survey.parts()
            ]
            self._made_for = weakref.ref(engine)

    @contextmanager
    def _engine(self) -> Iterator[FieldEngine]:
        with self._using(self.work) as engine:
            self.prepare(engine)
            yield engine

    def forward(self, change: np.ndarray) -> np.ndarray:
        """Return the change of the data."""
        with self._engine() as engine:
            return np.concatenate([part.forward(engine, change) for _, part in self._parts])

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose."""
        gradient = np.zeros(self._derivatives.variable.size, dtype=complex)
        with self._engine() as engine:
            for sources, part in self._parts:
                gradient += part.backward(engine, weights[sources])
        return gradient


def _check_alike(comm: MPI.Comm, vector: np.ndarray, name: str) -> None:
    """Raise unless all ranks hold the same vector, to rounding. Collective."""
    if comm.size == 1:
        return
    first = comm.bcast(vector)
    gap = np.abs(vector - first).max(initial=0)
    if on_any_rank(comm, gap > _ROUNDING * np.abs(first).max(initial=0)):
        raise ValueError(
            f"The {name} differs between ranks. That happens in SciPy's lsqr and optimisers, whose "
            "norms of δm know one rank only. Solve for the data instead, with the operator "
            "J @ J.H, or use a solver of PETSc."
        )
