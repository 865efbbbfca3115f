"""Surveys and their derivatives, on any engine."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx.engines.protocol import Engine
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.loads import Column, Dirichlet, LoadAssembler
from slod_fenicsx.support.parallel import collective, one_blas_thread, reduce_all
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True)
class Survey:
    """The loads and the functionals of a survey, as columns over the owned degrees of freedom.

    Attributes:
        shots: One for each point source and component; and last the load of the Dirichlet values,
            if they are not zero. Every other shot includes that one.
        receivers: One for each receiver and component.
        dirichlet: The Dirichlet values.
        components: The number d of components of the field.
    """

    shots: sp.csc_array
    receivers: sp.csc_array
    dirichlet: Dirichlet | None
    components: int

    @classmethod
    def of(cls, loads: LoadAssembler, sources: npt.ArrayLike, receivers: npt.ArrayLike) -> "Survey":
        """Locate the points, and read the Dirichlet values. Collective."""
        shots = loads.points(sources, "source")
        functionals = loads.points(receivers, "receiver")
        dirichlet = loads.dirichlet()
        if dirichlet:
            shots = sp.hstack([shots, dirichlet.load], format="csc")
        return cls(shots, functionals, dirichlet, loads.problem.components)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of point loads and of functionals."""
        return self.shots.shape[1] - (self.dirichlet is not None), self.receivers.shape[1]

    def data(
        self, engine: Engine, iterate: Callable[[Column], np.ndarray] | None = None
    ) -> np.ndarray:
        """Return `Solver.survey`; from whole fields, given a function to `iterate` to them."""
        comm = engine.problem.comm
        if iterate is None:
            values = engine.measure(self.shots, self.receivers)
        else:
            values = np.zeros((self.shots.shape[1], self.receivers.shape[1]), dtype=complex)
            for shot in Progress(comm, False).over(range(len(values)), "shots"):
                values[shot] = iterate(self.shots[:, [shot]]) @ self.receivers
            reduce_all(comm, values)
        if self.dirichlet:
            values[-1] += reduce_all(comm, self.dirichlet.values @ self.receivers)
        return self.arrange(values)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn a row of values for each shot into the (n, m) or (n, m, d, d) array for the user."""
        n, m = self.shape
        d = self.components
        if self.dirichlet:
            values = values[:n] + values[n]
        return values if d == 1 else values.reshape(n // d, d, m // d, d).swapaxes(1, 2).copy()

    def arrange_transposed(self, data: np.ndarray) -> np.ndarray:
        """Apply the transpose of `arrange` to flat data."""
        n, m = self.shape
        d = self.components
        values = data.reshape(n // d, m // d, d, d).swapaxes(1, 2).reshape(n, m)
        return np.vstack([values, values.sum(axis=0)]) if self.dirichlet else values


class Jacobian(LinearOperator):
    """The derivative of a survey; see `Solver.jacobian`."""

    def __init__(
        self,
        engine: Engine,
        loads: LoadAssembler,
        m: Any,
        sources: npt.ArrayLike,
        receivers: npt.ArrayLike,
        engine_if_unchanged: Callable[[], Engine | None],
    ) -> None:
        """Prepare the products. `engine_if_unchanged` gives None once the form has changed."""
        self._engine_if_unchanged = engine_if_unchanged
        self._made_for = weakref.ref(engine)
        derivative = Derivative(engine.problem, m)
        self._survey = survey = Survey.of(loads, sources, receivers)
        super().__init__(complex, (np.prod(survey.shape), derivative.size))
        if not self.shape[0]:
            raise ValueError("A Jacobian needs at least one source and one receiver.")
        boundary_values = survey.dirichlet.ghosted if survey.dirichlet else None
        self._products = engine.linearise(
            derivative, survey.shots, survey.receivers, boundary_values
        )

    def _matvec(self, change: np.ndarray) -> np.ndarray:
        engine = self._checked_engine(change, "change of m")
        with one_blas_thread():
            values = self._products.forward(engine, change.ravel())
        return self._survey.arrange(values).ravel()

    def _rmatvec(self, residual: np.ndarray) -> np.ndarray:
        engine = self._checked_engine(residual, "vector of data")
        weights = self._survey.arrange_transposed(residual.conj())
        with one_blas_thread():
            return self._products.backward(engine, weights).conj()

    def _checked_engine(self, vector: np.ndarray, name: str) -> Engine:
        engine = self._engine_if_unchanged()
        if engine is None or engine is not self._made_for():
            raise ValueError("a has changed since this Jacobian was made. Call jacobian again.")
        with collective(engine.problem.comm):
            if not np.isfinite(vector).all():
                raise ValueError(f"The {name} has NaN or infinite entries.")
        return engine
