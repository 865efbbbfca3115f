"""The one loop that answers requests, and the one rule that chooses the route.

The surrogates stand in a row, from the most reduced to the exact. Each answers what it can. Where
it misses, it may spend on refinement what the cheapest later one would take for the values that it
has missed. What it then still misses goes to the next. All methods are collective.

Nobody knows how many loads will come. So the work on an unchanged form is counted, and the rule is
applied to all of it: a route takes over once that work would have cost less on it, with its set-up.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from math import inf

import numpy as np

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.requests import EngineRequest, Request, TaskRequest
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.control.task import Task
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.problem.band import Band

_TOOK_OVER = "The direct route took over, since the loads so far would have cost less on it."
_TOO_SMALL = "The direct route ran because tiles would cost more than they save on so small a job."


class Control:
    """The surrogates of one problem, and the count of what has been asked of them.

    Attributes:
        context: The problem.
        surrogates: Those that apply to it, in their order.
        reason: Why the last request did not stay with the first of them, or the empty string.
    """

    def __init__(self, context: Context, surrogates: Sequence[Surrogate]) -> None:
        self.context = context
        self.surrogates = list(surrogates)
        self.reason = ""
        # For each surrogate, the values that it has had no engines for since the form changed.
        self._unserved: Counter[Surrogate] = Counter()
        self._version = context.version
        self._state = context.state(0.0)
        self._work = Workload()
        self._earlier_work = Workload()
        self._target = context.settings.target

    def engine(
        self, work: Workload, value: float = 0.0, only: Callable[[Surrogate], bool] | None = None
    ) -> PerValue:
        """Return the surrogate whose engine is to do some work: the best, if none meets the target.

        A new form is expected to get as much work as the one before it.
        """
        state = self.context.state(value)
        if state != self._state:
            self._state = state
            self._earlier_work = self._work
            self._work = Workload()
            self._target = self.context.settings.target
        self._work += work
        expected = self._work.at_least(self._earlier_work).at_least(Workload(values=1))
        surrogates = list(filter(only, self.surrogates))
        for position, surrogate in enumerate(surrogates):
            if isinstance(surrogate, PerValue) and surrogate.at(value) is not None:
                limit = _least_cost(surrogates[position + 1 :], expected, value)
                if limit < inf and surrogate.cost(expected, value) > limit:
                    surrogate.give_way(value, _TOOK_OVER)
        request = EngineRequest(np.array([value]), self._target, expected)
        self.answer(request, only)
        (best,) = request.answered_by
        if not isinstance(best, PerValue):
            raise request.failure_at(0) or AssertionError("No route has taken the problem.")
        # What is out of reach is not tried again for this form.
        self._target = max(self._target, request.errors[0])
        return best

    def answer(self, request: Request, only: Callable[[Surrogate], bool] | None = None) -> None:
        """Let each surrogate in turn answer what is open. Of the whole engines only one stays."""
        surrogates = list(filter(only, self.surrogates))
        self.reason = ""
        if self._version != self.context.version:
            self._version = self.context.version
            self._unserved.clear()
        failed: list[Surrogate] = []
        counted: set[Surrogate] = set()
        position = 0
        while position < len(surrogates) and len(request.open()):
            surrogate = surrogates[position]
            later = [each for each in surrogate.later if each not in failed]
            position += 1
            if surrogate not in counted:
                counted.add(surrogate)
                values = request.values[request.open()]
                self._unserved[surrogate] += sum(surrogate.at(value) is None for value in values)
            has_memory = _Turn(self, surrogate, later, request).run()
            if not has_memory or surrogate.has_given_up:
                failed.append(surrogate)
                surrogates.remove(surrogate)
                # The earlier ones have counted on it, and may now spend more.
                position = 0
        whole = [each for each in request.answered_by if isinstance(each, PerValue)]
        for surrogate in self.surrogates if whole else ():
            if isinstance(surrogate, PerValue) and surrogate is not whole[-1]:
                surrogate.stand_back()

    def carry_out(self, task: Task, tolerance: float) -> np.ndarray:
        """Do a task, and return the estimated error at each value.

        Where the tolerance is out of reach, the task is done with the best that there is.
        """
        request = TaskRequest(task, tolerance)
        takers = [each for each in self.surrogates if each.takes(task)]
        while len(request.open()):
            self.answer(request, takers.__contains__)
            request.settle_for_best()
            for surrogate in takers:
                request.is_done[surrogate.finish(task)] = False
        return request.errors

    def release(self, but: Surrogate | None = None) -> None:
        """Give up what the surrogates hold."""
        for surrogate in self.surrogates:
            if surrogate is not but:
                surrogate.release()
        self.context.matrices.release()


class _Turn:
    """The turn of one surrogate at a request."""

    def __init__(
        self, control: Control, surrogate: Surrogate, later: list[Surrogate], request: Request
    ) -> None:
        self._control = control
        self._surrogate = surrogate
        self._later = later
        self._request = request
        self._numbers = request.open()
        self._inaccurate: set[int] = set()
        self._budgets: dict[float, Budget] = {}
        self._has_memory = True

    def run(self) -> bool:
        """Answer the open values, and refine where that pays. Tells whether the memory sufficed."""
        surrogate = self._surrogate
        values = self._request.values
        size = surrogate.values_at_once
        numbers = self._numbers[surrogate.begin(values[self._numbers])].tolist()
        batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
        rank = {number: place for place, number in enumerate(numbers)}
        missed: set[int] = set()
        progress = surrogate.context.progress
        for waiting in progress.over(batches, "values") if len(batches) > 1 else batches:
            while waiting and self._has_memory:
                misses = self._attempt(waiting[:size])
                del waiting[:size]
                missed |= misses.keys()
                while misses:
                    served = self._refine(*misses.popitem())
                    if served is not None:
                        again = {n for n in missed if n in misses or served.holds(values[n])}
                        missed -= again
                        waiting.extend(sorted(again, key=rank.__getitem__))
                        break
        return self._has_memory

    def _attempt(self, numbers: list[int]) -> dict[int, Miss]:
        values = self._request.values
        ready = [number for number in numbers if self._surrogate.at(values[number]) is not None]
        inaccurate = self._request.attempt(self._surrogate, ready) if ready else {}
        self._inaccurate |= inaccurate.keys()
        return inaccurate | {n: Miss(values[n], inf) for n in numbers if n not in ready}

    def _refine(self, number: int, miss: Miss) -> Band | None:
        """Return the values that a refinement serves, or None if the surrogate declines."""
        surrogate = self._surrogate
        request = self._request
        unserved = self._control._unserved
        is_first = number not in self._inaccurate
        work = request.work
        if surrogate.covers_band:
            count = unserved[surrogate] if is_first else len(self._inaccurate)
            work *= request.weight * max(count, 1)
        if is_first and surrogate.is_hopeless(work, miss.value):
            self._control.reason = self._control.reason or _TOO_SMALL
            return None
        account = 0.0 if surrogate.covers_band else miss.value
        budget = self._budgets.setdefault(account, Budget())
        budget.limit = _least_cost(self._later, work, miss.value)
        try:
            served = surrogate.refine(miss, work, budget)
        except Declined as declined:
            self._control.reason = self._control.reason or declined.reason
            if declined.failure is not None:
                request.note_failure(surrogate, number, declined.failure)
            if isinstance(declined.failure, MemoryError) and not surrogate.covers_band:
                self._has_memory = False
            return None
        if is_first:
            unserved[surrogate] = 0
        return served


def _least_cost(surrogates: Sequence[Surrogate], work: Workload, value: float) -> float:
    return min((surrogate.cost(work, value) for surrogate in surrogates), default=inf)
