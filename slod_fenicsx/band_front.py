"""What `Sweep` and `Network` share: the report, the fields and the derivative over a band."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.task import Task
from slod_fenicsx.engines import tasks
from slod_fenicsx.engines.jacobian import Jacobian, Products
from slod_fenicsx.engines.survey_derivative import Derivatives
from slod_fenicsx.problem.arguments import check_source, check_weights, name_values
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.report import Report
from slod_fenicsx.routes import control_of, reason_for
from slod_fenicsx.settings import WHOLE
from slod_fenicsx.support import forms, memory
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import on_any_rank, one_blas_thread
from slod_fenicsx.support.sides import Side

#: Fields, and products with J, may have these multiples of the tolerance.
_FOR_FIELDS, _FOR_GRADIENTS = 2.0, 3.0
_NO_VALUES = "No route has been chosen yet, since that depends on the values that are asked for."


class BandFront(ABC):
    """A problem over a band, as users call it. All methods are collective."""

    def __init__(self, context: Context, a: ufl.Form | fem.Form, tol: float) -> None:
        """Take the problem, the user's own form, and the tolerance of the data."""
        self._context = context
        self._control = control_of(context)
        self._parameter = context.parameter
        self._a = a
        self._tol = tol
        self._reason = ""
        self._estimates: dict[str, float] = {}
        self._forget_errors()
        self._differentiated: tuple[Any, Derivatives, Terms] | None = None
        self._zero: fem.Function | None = None

    @abstractmethod
    def _check_values(self, values: npt.ArrayLike | None) -> np.ndarray:
        """Return a user's values as an array, or raise."""

    @abstractmethod
    def _follow(self) -> None:
        """Take up any change of the problem."""

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """That of the result at one value. Local."""

    @property
    @abstractmethod
    def _shape_of_sources(self) -> tuple[int, ...]:
        """That of their amplitudes. Local."""

    @abstractmethod
    def _prepare_fields(self, values: np.ndarray) -> None:
        """Find the combinations of the loads that a task needs at some values."""

    @abstractmethod
    def _inputs(self) -> list[np.ndarray]:
        """Return the arrays that the result depends on, beside those of the form. Local."""

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Let the `with` body work on the problem as it is now, and move the parameter."""
        with one_blas_thread(), self._parameter.restoring():
            self._follow()
            yield
        control = self._control
        self._reason = self._reason or control.reason
        if control.surrogates[0].nodes and Side.TRANSPOSE not in self._context.with_fields:
            control.release(but=control.surrogates[0])

    def _follow_form(self) -> bool:
        """Take up any change of the form, and tell whether there was one."""
        context = self._context
        self._parameter.set(context.band.middle)
        if context.is_unchanged():
            return False
        try:
            context.follow()
            for surrogate in self._control.surrogates:
                surrogate.follow()
        except BaseException:
            self._control.release()
            raise
        return True

    def _key(self) -> bytes:
        """Return a key for this rank's values of all that the result depends on. Local."""
        problem = self._parameter.problem
        arrays = [*forms.inputs_of(self._a), *problem.boundary_inputs(), *self._inputs()]
        return self._parameter.key_of(arrays)

    def _forget_errors(self) -> None:
        self._estimates = {"error_estimate": float(np.finfo(float).eps)}

    def _note_errors(self, name: str, errors: np.ndarray) -> None:
        self._estimates[name] = float(errors.max(initial=self._estimates.get(name, 0.0)))

    @property
    def report(self) -> Report:
        """The route, the nodes and the estimated errors so far. Calls may add to them."""
        control = self._control
        problem = self._parameter.problem
        first = next((each for each in control.surrogates if each.summary), None)
        summary = (first.summary if first else None) or {}
        return Report(
            patches=summary.get("patches", WHOLE),
            method=summary.get("method"),
            coarse_unknowns=summary.get("coarse_unknowns"),
            reason=reason_for(control, first) or self._reason or _NO_VALUES,
            nodes=sum(each.nodes for each in control.surrogates),
            direct_solves=sum(each.direct_solves for each in control.surrogates),
            error_estimate=self._estimates["error_estimate"],
            field_error_estimate=self._estimates.get("fields"),
            gradient_error_estimate=self._estimates.get("derivative"),
            fine_unknowns=problem.unknowns,
            timings=dict(self._context.progress.timings),
            _rank=problem.comm.rank,
            _num_ranks=problem.comm.size,
        )

    def _carry_out(self, task: Task, name: str, multiple: float) -> None:
        """Do a task to some multiple of the tolerance, and warn where that is out of reach."""
        errors = self._control.carry_out(task, multiple * self._tol)
        self._note_errors(name, errors)
        failed = task.values[errors > multiple * self._tol]
        if len(failed):
            where = f" at omega = {name_values(failed)}" if self._context.band.width else ""
            warn_of_accuracy(
                f"tol = {self._tol:g} is out of reach for the {name}{where}: the estimated error "
                f"is up to {errors.max():.1e}. The problem may be nearly singular. Add some loss, "
                "ask for a larger tol, or pass patches='whole'."
            )

    def _fields(
        self, values: npt.ArrayLike | None, source: Any, weights: npt.ArrayLike | None
    ) -> Any:
        context = self._context
        problem = context.problem
        given = self._check_values(values)
        amplitudes = check_source(problem.comm, source, self._shape_of_sources)
        sums = None if weights is None else check_weights(problem.comm, weights, given.size)
        count = given.size if sums is None else math.prod(sums.shape[:-1])
        rows = max(problem.comm.allgather(len(problem.fixed)))
        entries = rows * (count + (sums is not None) * min(tasks.WAITING_FIELDS, given.size))
        context.with_fields.add(Side.FORM)
        with self._working(), context.holding(entries, f"{count} fields", "fields"):
            self._prepare_fields(given.ravel())
            fields = [self._new_function() for _ in range(count)]
            targets = [u.x.array[: problem.num_owned] for u in fields]
            by_value = None if sums is None else sums.reshape(count, given.size)
            task = tasks.Fields(context, given.ravel(), amplitudes, by_value, targets)
            if count and given.size:
                self._carry_out(task, "fields", _FOR_FIELDS)
                task.complete()
        for u in fields:
            u.x.scatter_forward()
        memory.release_freed()
        is_single = given.ndim == 0 if sums is None else sums.ndim == 1
        return fields[0] if is_single else fields

    def _new_function(self) -> fem.Function:
        # In parallel a new function takes MPI communicators, which are scarce. Copies share theirs.
        if self._zero is None:
            self._zero = fem.Function(self._parameter.problem.V, name="u")
        return self._zero.copy()

    def _derivatives(self, m: Any) -> tuple[Derivatives, Terms]:
        """Return the derivatives by m, and the terms of that of the form. The last are kept."""
        if self._differentiated is None or self._differentiated[0] is not m:
            context = self._context
            variable = Variable(context.problem, m, context.region.given)
            derivatives = Derivatives.of(variable, self._a)
            if context.surveys.ports is None:
                derivatives = derivatives.with_loads(*context.surveys.lists)
            terms = Terms(self._parameter, form=derivatives.of_form.in_random_direction())
            self._differentiated = m, derivatives, terms
        return self._differentiated[1:]

    def _jacobian(self, m: Any, values: npt.ArrayLike | None) -> LinearOperator:
        given = self._check_values(values)
        if given.size == 0:
            raise ValueError("A Jacobian needs at least one value.")
        with self._working():
            derivatives, terms = self._derivatives(m)
            self._context.with_fields |= set(Side)
            products = self._products(BandProducts(self, given.ravel(), derivatives, terms))
        return Jacobian(derivatives.of_form, (given.size, *self._shape), products)

    def _products(self, of_survey: BandProducts) -> Products:
        """Return the products with the user's J, given those with the derivative of the survey."""
        return of_survey


class BandProducts:
    """The `Products` of a survey at some values, for the problem as it was when they were made.

    Attributes:
        values: The values.
        derivatives: The derivatives by m.
    """

    def __init__(
        self, front: BandFront, values: np.ndarray, derivatives: Derivatives, terms: Terms
    ) -> None:
        self.values = values
        self.derivatives = derivatives
        self._front = front
        self._terms = terms
        self._key = front._key()

    @contextmanager
    def _working(self) -> Iterator[Context]:
        front = self._front
        if on_any_rank(front._context.problem.comm, front._key() != self._key):
            raise ValueError(
                "The form, a load or a Dirichlet value has changed since this Jacobian was made. "
                "Call jacobian again."
            )
        with front._working():
            front._prepare_fields(self.values)
            yield front._context

    def forward(self, change: np.ndarray) -> np.ndarray:
        """Return the change of the data."""
        front = self._front
        with (
            self._working() as context,
            context.holding_data(len(self.values), front._shape) as result,
        ):
            task = tasks.Change(context, self.values, self.derivatives, self._terms, change, result)
            front._carry_out(task, "derivative", _FOR_GRADIENTS)
        return result

    def backward(self, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose. Values without weights cost nothing."""
        is_used = weights.reshape(len(weights), -1).any(axis=1)
        with self._working() as context:
            values = self.values[is_used]
            weights = weights if is_used.all() else weights[is_used]
            task = tasks.Gradient(context, values, self.derivatives, self._terms, weights)
            if len(values):
                self._front._carry_out(task, "derivative", _FOR_GRADIENTS)
        return task.result
