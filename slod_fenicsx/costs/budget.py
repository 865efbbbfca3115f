"""What a job asks for, what a route charges for that, and what may be spent."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple


@dataclass(frozen=True)
class Workload:
    """The size of a job.

    Attributes:
        values: The values of the form's parameters at which the problem is solved.
        surveys: The calls for data at receivers. Each reads the factors, however few its loads.
        sources: The loads that those solve for.
        solves: The calls for whole fields.
        fields: The loads of those.
    """

    values: float = 0
    surveys: float = 0
    sources: float = 0
    solves: float = 0
    fields: float = 0

    def __add__(self, other: "Workload") -> "Workload":
        return Workload(*(a + b for a, b in zip(self._amounts, other._amounts, strict=True)))

    def __mul__(self, factor: float) -> "Workload":
        return Workload(*(factor * amount for amount in self._amounts))

    def at_least(self, other: "Workload") -> "Workload":
        """Return the larger of the two amounts of each kind."""
        return Workload(*map(max, self._amounts, other._amounts))

    @property
    def _amounts(self) -> tuple[float, ...]:
        return self.values, self.surveys, self.sources, self.solves, self.fields


class Prices(NamedTuple):
    """The operations that a route takes for each unit of a `Workload`, and its memory.

    Attributes:
        value: The set-up at one value.
        survey: A call for data, beside its loads.
        source: One of those loads.
        solve: A call for whole fields, beside its loads.
        field: One whole field.
        nbytes: The memory on all ranks together, if that is known before the set-up.
        start: What the first value takes beside that, and the later ones keep.
        assembly: The part of `value` that assembles the form.
    """

    value: float
    survey: float
    source: float
    solve: float
    field: float
    nbytes: float = 0.0
    start: float = 0.0
    assembly: float = 0.0

    def of_loads(self, work: Workload) -> float:
        """Return the operations for all but the set-up."""
        of_data = self.survey * work.surveys + self.source * work.sources
        return of_data + self.solve * work.solves + self.field * work.fields

    def of(self, work: Workload) -> float:
        """Return the operations for a job."""
        return self.value * work.values + self.of_loads(work)


@dataclass
class Budget:
    """The operations that may be spent, since another route would take as many.

    Attributes:
        limit: Those operations; infinitely many if no other route is open.
        spent: Those that are gone.
    """

    limit: float = inf
    spent: float = 0.0

    @property
    def is_limited(self) -> bool:
        """Whether another route is open."""
        return self.limit < inf

    def allows(self, operations: float) -> bool:
        """Tell whether so many more stay within the limit."""
        return self.spent + operations <= self.limit


class Declined(Exception):
    """A route leaves a job to the later ones.

    Attributes:
        reason: The sentence for the report; empty if there is nothing to tell.
        failure: What has gone wrong, if anything. It is raised if no route can take the job.
        is_final: Whether a larger budget would not help.
    """

    def __init__(
        self, reason: str, failure: Exception | None = None, is_final: bool = False
    ) -> None:
        super().__init__(reason)
        self.reason = reason
        self.failure = failure
        self.is_final = is_final or failure is not None

    def copy(self) -> "Declined":
        """Return the same without a traceback, which would keep the memory of the attempt."""
        return Declined(self.reason, self.failure, self.is_final)
