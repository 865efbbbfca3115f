"""What is asked of the surrogates: an engine for whole fields, data at some values, or a task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, MutableSequence, Sequence
from math import inf
from typing import Any

import numpy as np

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Response
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.control.task import Task
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.support.errors import ConvergenceError, SingularError, SingularProblemError

#: A problem that is singular at so many values, and was solved at none, is singular at all.
_MOST_SINGULAR = 3


class Request(ABC):
    """Some values, and what is known of them so far. All methods are collective.

    Attributes:
        values: (f,) the values.
        tolerance: The error that is small enough.
        work: What one value asks for.
        weight: The number of values that each stands for.
        errors: (f,) the least estimated error at each; infinite while there is none.
        answered_by: For each value, the surrogate that has given that, if any has answered.
        failures: For each value, what has gone wrong in the routes that were tried.
    """

    def __init__(self, values: np.ndarray, tolerance: float, work: Workload) -> None:
        self.values = values
        self.tolerance = tolerance
        self.work = work
        self.weight = 1.0
        self.errors = np.full(len(values), inf)
        self.answered_by: list[Surrogate | None] = [None] * len(values)
        self.failures: list[dict[Surrogate, Exception]] = [{} for _ in values]

    def open(self) -> np.ndarray:
        """Return the numbers of the values that have not met the tolerance. Local."""
        has_no_answer = np.array([each is None for each in self.answered_by], dtype=bool)
        return np.flatnonzero(has_no_answer | (self.errors > self.tolerance))

    @abstractmethod
    def attempt(self, surrogate: Surrogate, numbers: Sequence[int]) -> dict[int, Miss]:
        """Take a surrogate's answers at some values where it has engines. Returns the misses."""

    def note_failure(self, surrogate: Surrogate, number: int, failure: Exception) -> None:
        """Remember why a surrogate has no answer."""
        self.failures[number][surrogate] = failure

    def failure_at(self, number: int) -> Exception | None:
        """Return why a value has no answer: the failure of the last route. Local."""
        failures = list(self.failures[number].values())
        if self.answered_by[number] is not None or not failures:
            return None
        if len(failures) > 1 and all(isinstance(each, MemoryError) for each in failures):
            return MemoryError(f"{failures[0]} The direct route does not fit either.")
        return failures[-1]

    def _is_best(self, surrogate: Surrogate, number: int, error: float) -> bool:
        """Note an answer unless an earlier one is better, and tell whether it was noted."""
        if self.answered_by[number] is not None and not error <= self.errors[number]:
            return False
        self.errors[number] = error
        self.answered_by[number] = surrogate
        return True


class EngineRequest(Request):
    """Asks for an engine whose fields meet a target, for a form without a parameter."""

    def attempt(self, surrogate: Surrogate, numbers: Sequence[int]) -> dict[int, Miss]:
        """Go by the engine's own estimate."""
        assert isinstance(surrogate, PerValue)
        assert surrogate.engine is not None
        error = float(np.nan_to_num(surrogate.engine.error, nan=inf, posinf=inf))
        self._is_best(surrogate, 0, error)
        if error <= self.tolerance:
            return {}
        return {0: Miss(self.values[0], error / self.tolerance)}


class DataRequest(Request):
    """Asks for the survey at some values, or for anything that follows from it.

    Attributes:
        results: The best result at each value.
    """

    def __init__(
        self,
        context: Context,
        values: np.ndarray,
        tolerance: float,
        results: MutableSequence[Any] | np.ndarray,
        result_of: Callable[[float, Response], tuple[Any, float]],
    ) -> None:
        """Take room for the results, and what turns a response into a result and its error."""
        context.demand = context.demand_of_data
        super().__init__(values, tolerance, Workload(values=1) + context.demand.work)
        self.results = results
        self._result_of = result_of
        self._singular_at: set[float] = set()

    def attempt(self, surrogate: Surrogate, numbers: Sequence[int]) -> dict[int, Miss]:
        """Solve the survey."""
        values = self.values[list(numbers)].tolist()
        with surrogate.context.progress.quiet().step("values"):
            responses = surrogate.respond(values)
        misses = {}
        for number, value, response in zip(numbers, values, responses, strict=True):
            result, error = self._result_of(value, response)
            error = inf if np.isnan(error) else error
            if self._is_best(surrogate, number, error):
                self.results[number] = result
            if not error <= self.tolerance:
                misses[number] = Miss(value, error / self.tolerance, response)
        return misses

    def note_failure(self, surrogate: Surrogate, number: int, failure: Exception) -> None:
        """Raise if the problem turns out to be singular at all values."""
        super().note_failure(surrogate, number, failure)
        if not isinstance(failure, SingularProblemError):
            return
        self._singular_at.add(self.values[number])
        if len(self._singular_at) >= _MOST_SINGULAR and not any(self.answered_by):
            raise failure

    def check_answered(self, allows_singular: bool = True) -> None:
        """Raise if a value has no answer, unless it is singular, and that is allowed. Local."""
        for number in range(len(self.values)):
            failure = self.failure_at(number)
            if failure is not None and not (allows_singular and isinstance(failure, SingularError)):
                raise failure


class TaskRequest(Request):
    """Asks for a task to be done, once at each value.

    Attributes:
        tolerances: (f,) the error that is put up with at each value.
        is_done: (f,) marks those at which the task is done.
    """

    def __init__(self, task: Task, tolerance: float) -> None:
        task.context.demand = task.demand
        super().__init__(task.values, tolerance, Workload(values=1) + task.demand.work)
        self.tolerances = np.full(len(task.values), tolerance)
        self.is_done = np.zeros(len(task.values), dtype=bool)
        self._task = task

    def open(self) -> np.ndarray:
        """Return the numbers of the values that are not done. Local."""
        return np.flatnonzero(~self.is_done)

    def attempt(self, surrogate: Surrogate, numbers: Sequence[int]) -> dict[int, Miss]:
        """Carry the task out."""
        outcomes = surrogate.carry_out(self._task, numbers, self.tolerances)
        misses = {}
        for number, (error, response, shortfall) in zip(numbers, outcomes, strict=True):
            excess = float(np.nan_to_num(error / self.tolerances[number], nan=inf, posinf=inf))
            self.is_done[number] = error <= self.tolerances[number]
            if self.is_done[number]:
                self.errors[number] = max(error, shortfall)
                self.answered_by[number] = surrogate
            else:
                misses[number] = Miss(self.values[number], excess, response)
                if excess < inf:
                    self._is_best(surrogate, number, error)
        return misses

    def settle_for_best(self) -> None:
        """Put up with the least error that the open values have shown, or raise if one has none."""
        for number in self.open():
            if self.answered_by[number] is None:
                raise self.failure_at(number) or ConvergenceError(
                    f"No route has found the fields at omega = {self.values[number]:.8g}. The "
                    "problem may be singular there. Add some loss, or leave that value out."
                )
            self.tolerances[number] = 2 * max(self.tolerances[number], self.errors[number])
