"""Engines over a band of values. Each route is one kind of surrogate. All is collective."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf
from typing import Any, ClassVar, NamedTuple

import numpy as np

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Data, Engine, FieldEngine, Response, joined
from slod_fenicsx.control.task import Outcome, Task
from slod_fenicsx.costs.budget import Budget, Workload
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.survey import Survey
from slod_fenicsx.problem.surveys import Seen


class Miss(NamedTuple):
    """A value at which a surrogate has not met the tolerance.

    Attributes:
        value: The value.
        excess: The error over the tolerance; infinite if there is no engine yet.
        response: What it gave, if a survey was solved.
    """

    value: float
    excess: float
    response: Response | None = None


class Surrogate(ABC):
    """Hands out engines, and gets better ones where it is asked to.

    Attributes:
        covers_band: Whether a refinement serves many values, and not only the one that missed.
        has_nodes: Whether what it builds holds the loads, so that other loads need it anew.
        is_exact: Whether its engines solve the fine problem to rounding.
        values_at_once: How many values to give to `respond`.
        context: The problem.
        later: The surrogates that get what this one leaves.
        nodes: The number of values at which it keeps a basis.
        direct_solves: The number of values at which it has factored the fine matrix.
        has_given_up: Whether its last turn has shown that it costs more than it has told.
    """

    covers_band: ClassVar[bool] = True
    has_nodes: ClassVar[bool] = False
    is_exact: ClassVar[bool] = False
    values_at_once = 1
    nodes = 0
    direct_solves = 0
    has_given_up = False

    def __init__(self, context: Context, later: Sequence["Surrogate"]) -> None:
        """Build nothing yet."""
        self.context = context
        self.later = later

    @classmethod
    @abstractmethod
    def applies(cls, context: Context) -> bool:
        """Tell whether it can take a problem, and whether the options allow it. Local."""

    @abstractmethod
    def at(self, value: float) -> Engine | None:
        """Return the engine at a value, or None while there is none. Local."""

    def cost(self, work: Workload, value: float) -> float:
        """Return the operations for a job that starts at a value; infinity if none can be told."""
        return inf

    def least_cost(self, work: Workload) -> float:
        """Return a bound on the cost of a first engine that is cheap to find, unlike `cost`."""
        return 0.0

    def is_hopeless(self, work: Workload, value: float) -> bool:
        """Tell whether an exact route would do a job for less than `least_cost`."""
        least = self.least_cost(work)
        return least > 0 and any(e.cost(work, value) < least for e in self.later if e.is_exact)

    @abstractmethod
    def refine(self, miss: Miss, work: Workload, budget: Budget) -> Band:
        """Get a first engine at a value, or a better one. Returns the values that this serves.

        Args:
            miss: The value, and what went wrong there.
            work: All that would otherwise be left to the later surrogates.
            budget: What they would take for it.

        Raises:
            Declined: If that is out of reach, or does not pay.
        """

    @abstractmethod
    def release(self) -> None:
        """Give up all that can be built again."""

    def follow(self) -> None:
        """Take note that the form has just changed."""
        if self.covers_band:
            self.release()

    @property
    def summary(self) -> dict[str, Any] | None:
        """The fields of the `Report` that describe it, if it has a route of its own to show."""
        return None

    def begin(self, values: np.ndarray) -> np.ndarray:
        """Take note of the values of a turn, and return the order in which to answer them. Local.

        It is from the highest down, so that a turn starts where an earlier one has given up.
        """
        return np.argsort(-values, kind="stable")

    def respond(self, values: Sequence[float]) -> list[Response]:
        """Return the user's data at some values that have engines."""
        responses: list[Response] = []
        for value in values:
            engine = self.at(value)
            assert engine is not None
            parts = self.context.surveys.at(value).parts()
            responses.append(joined([self._respond(engine, part.survey) for part in parts]))
        return responses

    def _respond(self, engine: Engine, survey: Survey) -> Data:
        response = engine.respond(survey.shots, survey.receivers)
        data = survey.complete(self.context.problem.comm, response.data)
        of_loads = response.of_loads and survey.complete_errors(*response.of_loads)
        return Data(data, survey.growth_of_errors * response.error, of_loads)

    def takes(self, task: Task) -> bool:
        """Tell whether it may get a task, and get ready for that."""
        return True

    def carry_out(
        self, task: Task, numbers: Sequence[int], tolerances: np.ndarray
    ) -> list[Outcome]:
        """Do a task at some values that have engines, wherever the error is within tolerance."""
        outcomes = []
        for number in numbers:
            with self.context.at(task.values[number]):
                engine, data = self.for_fields(task, number)
                if engine.error <= tolerances[number]:
                    task.on_engine(engine, number, data)
            outcomes.append(Outcome(engine.error, shortfall=engine.take_shortfall()))
        return outcomes

    def for_fields(self, task: Task, number: int) -> tuple[FieldEngine, Seen]:
        """Return the engine for a task at a value, and what it knows of the survey."""
        engine = self.at(task.values[number])
        assert isinstance(engine, FieldEngine)
        return engine, None

    def finish(self, task: Task) -> list[int]:
        """Complete what it has put off of a task. Returns the values to be done once more."""
        return []
