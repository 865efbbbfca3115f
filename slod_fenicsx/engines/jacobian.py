"""The derivative of a survey as an operator, on any engine that gives whole fields."""

import math
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from slod_fenicsx.control.engine import FieldEngine, Linearisation
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.problem.derivative import derivative_by
from slod_fenicsx.problem.load_lists import LoadList
from slod_fenicsx.problem.loads import LoadAssembler
from slod_fenicsx.problem.survey import Survey
from slod_fenicsx.support import forms
from slod_fenicsx.support.operators import CheckedOperator
from slod_fenicsx.support.parallel import collective, on_any_rank

#: Vectors are equal on all ranks if they differ by less than this share of their largest entry.
_ROUNDING = 1e-12


class Jacobian(CheckedOperator):
    """The derivative of a survey; see `Solver.jacobian`.

    Attributes:
        work: What a product asks for.
    """

    def __init__(
        self,
        loads: LoadAssembler,
        m: Any,
        sources: LoadList,
        receivers: LoadList,
        using: Callable[[Workload], AbstractContextManager[FieldEngine]],
    ) -> None:
        """Check the arguments. `using` lends the engine, or raises once the form has changed."""
        self._using = using
        self._is_by_constant = isinstance(m, fem.Constant)
        self._derivative = derivative = derivative_by(loads.problem, m)
        for name, load_list in (("source", sources), ("receiver", receivers)):
            for number in load_list.reading(forms.values_of(m))[:1]:
                raise ValueError(
                    f"The {name} number {number} depends on m, and J would miss that part of the "
                    f"derivative. Write the {name} with a copy of m."
                )
        self._survey = survey = Survey.of(loads, sources, receivers)
        super().__init__(complex, (math.prod(survey.shape), derivative.size), loads.problem.comm)
        if not self.shape[0]:
            raise ValueError("A Jacobian needs at least one source and one receiver.")
        self.work = survey.work * 2
        self._made_for: weakref.ref[FieldEngine] | None = None
        self._parts: list[Linearisation] = []

    def prepare(self, engine: FieldEngine) -> None:
        """Linearise on an engine, unless that is done. The route may change between products."""
        if self._made_for is not None and self._made_for() is engine:
            return
        survey = self._survey
        n, _ = survey.shape
        # Apart from the Dirichlet values, the shots and the receivers may trade places.
        response = engine.respond(survey.shots[:, :n], survey.receivers)
        self._parts = [response.linearise(self._derivative, None)]
        if survey.dirichlet:
            response = engine.respond(survey.dirichlet.load, survey.receivers)
            self._parts.append(response.linearise(self._derivative, survey.dirichlet.ghosted))
        self._made_for = weakref.ref(engine)

    def _matvec(self, change: np.ndarray) -> np.ndarray:
        with self._using(self.work) as engine:
            self._check_finite(change, "change of m")
            if self._is_by_constant:
                _check_alike(self.comm, change, "change of a Constant")
            self.prepare(engine)
            values = np.vstack([part.forward(engine, change.ravel()) for part in self._parts])
        return self._survey.arrange(values).ravel()

    def _rmatvec(self, residual: np.ndarray) -> np.ndarray:
        weights = self._survey.arrange_transposed(residual.conj())
        of_parts = np.split(weights, [self._survey.shape[0]])
        gradient = np.zeros(self.shape[1], dtype=complex)
        with self._using(self.work) as engine:
            self._check_finite(residual, "vector of data")
            _check_alike(self.comm, residual, "vector of data")
            self.prepare(engine)
            for part, of_part in zip(self._parts, of_parts, strict=False):
                gradient += part.backward(engine, of_part)
        self._derivative.check_finite(gradient)
        return gradient.conj()

    def _check_finite(self, vector: np.ndarray, name: str) -> None:
        with collective(self.comm):
            if not np.isfinite(vector).all():
                raise ValueError(f"The {name} has NaN or infinite entries.")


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
