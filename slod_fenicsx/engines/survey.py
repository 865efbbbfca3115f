"""Surveys and their derivatives, on any engine."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from slod_fenicsx.engines.protocol import Engine
from slod_fenicsx.online.derivative import derivative_by
from slod_fenicsx.online.load_lists import LoadList
from slod_fenicsx.online.loads import Column, Dirichlet, LoadAssembler
from slod_fenicsx.support import forms
from slod_fenicsx.support.operators import CheckedOperator
from slod_fenicsx.support.parallel import collective, on_any_rank, one_blas_thread, reduce_all
from slod_fenicsx.support.progress import Progress

#: Vectors are equal on all ranks if they differ by less than this share of their largest entry.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Survey:
    """The loads and the functionals of a survey, as columns over the owned degrees of freedom.

    Attributes:
        shots: One for each load, or for each point and component; and last the load of the
            Dirichlet values, if they are not zero. Every other shot includes that one.
        receivers: The same for the receivers. Column r measures rᵀu.
        dirichlet: The Dirichlet values.
        axes: The `LoadList.axis` of the sources, and that of the receivers.
    """

    shots: sp.csc_array
    receivers: sp.csc_array
    dirichlet: Dirichlet | None
    axes: tuple[tuple[int, ...], tuple[int, ...]]

    @classmethod
    def of(cls, loads: LoadAssembler, sources: LoadList, receivers: LoadList) -> "Survey":
        """Assemble the columns, and read the Dirichlet values. Collective."""
        shots = sources.assemble()
        # A linear form R is antilinear in its argument, so conj(R(u)) is linear in u.
        functionals = receivers.assemble().conj()
        dirichlet = loads.dirichlet()
        if dirichlet:
            shots = sp.hstack([shots, dirichlet.load], format="csc")
        return cls(shots, functionals, dirichlet, (sources.axis, receivers.axis))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of loads and of functionals."""
        return self.shots.shape[1] - (self.dirichlet is not None), self.receivers.shape[1]

    @property
    def shape_with_axes(self) -> tuple[int, ...]:
        """The shape of the array for the user."""
        n, _, m, _ = self._sizes
        return n, m, *self.axes[0], *self.axes[1]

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
        return self.complete(comm, values)

    def complete(self, comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
        """Turn an `Engine.measure` into the user's array, with any Dirichlet values. Collective."""
        if self.dirichlet:
            values[-1] += reduce_all(comm, self.dirichlet.values @ self.receivers)
        return self.arrange(values)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn a row of values for each shot into the array for the user."""
        n, _ = self.shape
        if self.dirichlet:
            values = values[:n] + values[n]
        return self.with_axes(values)

    def with_axes(self, values: np.ndarray) -> np.ndarray:
        """Give the components in a matrix of values their own axes, which come last."""
        n, d, m, e = self._sizes
        by_points = values.reshape(n, d, m, e).swapaxes(1, 2)
        return np.ascontiguousarray(by_points).reshape(self.shape_with_axes)

    def arrange_transposed(self, data: np.ndarray) -> np.ndarray:
        """Apply the transpose of `arrange` to flat data."""
        n, d, m, e = self._sizes
        values = data.reshape(n, m, d, e).swapaxes(1, 2).reshape(self.shape)
        return np.vstack([values, values.sum(axis=0)]) if self.dirichlet else values

    @property
    def _sizes(self) -> tuple[int, int, int, int]:
        """The numbers of sources, of the columns of each, of receivers, and of their columns."""
        d, e = map(math.prod, self.axes)
        return self.shape[0] // d, d, self.shape[1] // e, e


class Jacobian(CheckedOperator):
    """The derivative of a survey; see `Solver.jacobian`."""

    def __init__(
        self,
        engine: Engine,
        loads: LoadAssembler,
        m: Any,
        sources: LoadList,
        receivers: LoadList,
        engine_if_unchanged: Callable[[], Engine | None],
    ) -> None:
        """Prepare the products. `engine_if_unchanged` gives None once the form has changed."""
        self._engine_if_unchanged = engine_if_unchanged
        self._is_by_constant = isinstance(m, fem.Constant)
        self._made_for = weakref.ref(engine)
        self._derivative = derivative = derivative_by(engine.problem, m)
        for name, load_list in (("source", sources), ("receiver", receivers)):
            for number in load_list.reading(forms.values_of(m))[:1]:
                raise ValueError(
                    f"The {name} number {number} depends on m, and J would miss that part of the "
                    f"derivative. Write the {name} with a copy of m."
                )
        self._survey = survey = Survey.of(loads, sources, receivers)
        n, _ = survey.shape
        super().__init__(complex, (math.prod(survey.shape), derivative.size), engine.problem.comm)
        if not self.shape[0]:
            raise ValueError("A Jacobian needs at least one source and one receiver.")
        # Apart from the Dirichlet values, the shots and the receivers may trade places.
        self._parts = [engine.linearise(derivative, survey.shots[:, :n], survey.receivers, None)]
        if survey.dirichlet:
            load, values = survey.dirichlet.load, survey.dirichlet.ghosted
            self._parts.append(engine.linearise(derivative, load, survey.receivers, values))

    def _matvec(self, change: np.ndarray) -> np.ndarray:
        engine = self._checked_engine(change, "change of m")
        if self._is_by_constant:
            _check_alike(engine.problem.comm, change, "change of a Constant")
        with one_blas_thread():
            values = np.vstack([part.forward(engine, change.ravel()) for part in self._parts])
        return self._survey.arrange(values).ravel()

    def _rmatvec(self, residual: np.ndarray) -> np.ndarray:
        engine = self._checked_engine(residual, "vector of data")
        _check_alike(engine.problem.comm, residual, "vector of data")
        weights = self._survey.arrange_transposed(residual.conj())
        of_parts = np.split(weights, [self._survey.shape[0]])
        gradient = np.zeros(self.shape[1], dtype=complex)
        with one_blas_thread():
            for part, of_part in zip(self._parts, of_parts, strict=False):
                gradient += part.backward(engine, of_part)
        self._derivative.check_finite(gradient)
        return gradient.conj()

    def _checked_engine(self, vector: np.ndarray, name: str) -> Engine:
        engine = self._engine_if_unchanged()
        if engine is None or engine is not self._made_for():
            raise ValueError("a has changed since this Jacobian was made. Call jacobian again.")
        with collective(engine.problem.comm):
            if not np.isfinite(vector).all():
                raise ValueError(f"The {name} has NaN or infinite entries.")
        return engine


def _check_alike(comm: MPI.Comm, vector: np.ndarray, name: str) -> None:
    """Raise unless all ranks hold the same vector, to rounding. Collective."""
    if comm.size == 1:
        return
    first = comm.bcast(vector)
    if on_any_rank(comm, np.abs(vector - first).max() > _ROUNDING * np.abs(first).max()):
        raise ValueError(
            f"The {name} differs between ranks. That happens in SciPy's lsqr and optimisers, whose "
            "norms of δm know one rank only. Solve for the data instead, with the operator "
            "J @ J.H, or use a solver of PETSc."
        )
