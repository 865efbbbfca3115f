"""The direct route over a band: few values are factored, and all are projected onto a small basis.

A basis learns most from values that lie far apart, so the values are taken in a spread order. At
one that misses, the cheapest of three things is done: steps with the factors that stand, their
moments, or new factors.

The route keeps a *credit*: what it has saved beside factoring every value, and a small advance.
Once that is spent, it leaves the rest to the exact route. So that savings come in early, the band
is taken in a few *windows*, one after the other.

All methods are collective, and belong inside `Parameter.restoring`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import inf, log10
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context, Demand
from slod_fenicsx.control.engine import Engine, FieldEngine, Response
from slod_fenicsx.control.loop import Control
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.control.task import Task
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.costs.projection import ProjectionCosts
from slod_fenicsx.engines.closed import Closed, closing_pays
from slod_fenicsx.engines.direct import Exact
from slod_fenicsx.engines.projection import Projection
from slod_fenicsx.engines.whole_fields import WholeFields
from slod_fenicsx.problem.arguments import is_wide
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.surveys import Seen
from slod_fenicsx.settings import Direct
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.sides import Side

#: The advance, as a share of the cost of factoring every value. A job that is over in a moment may
#: risk more: so many operations, or the larger share.
_ADVANCE, _SMALL_ADVANCE, _LARGEST_ADVANCE = 0.08, 1e10, 0.6
#: The band is taken in so many windows, each of at least so many values.
_WINDOWS, _FEWEST_VALUES = 4, 5
#: A step is expected to gain so many digits. With a value's own factors, so many are always tried.
_DIGITS_PER_STEP, _OWN_STEPS = 0.6, 4
#: Moments may cost so many times their factors, and be so many at most.
_FOR_MOMENTS, _MOST_MOMENTS = 1.5, 10
#: They are made only for a miss by more than this factor, which shows that the basis lacks much.
_FAR_OFF = 30.0
#: A window starts with a new basis if the old one makes a step so many times dearer.
_AGED = 3.0
#: A basis may take this share of the memory that is left, and have so many vectors.
_ROOM, _MOST_VECTORS = 0.3, 1000
#: A band is expected to take so many steps, and so many more for each radian by which the phase
#: across the domain changes.
_USUAL_STEPS, _STEPS_PER_RADIAN = 6, 1.5
#: The remainder of a form is expected to take so many matrices, and may take no more than so many.
_USUAL_REMAINDER, _MOST_MATRICES = 6, 32


class _Trying(NamedTuple):
    """The `Engine` of the projection at a value."""

    route: "Projected"
    value: float

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> Response:
        return self.route.try_at(self.value, shots, receivers)


class _Galerkin(WholeFields):
    """The projection at its present value, with the error that it has for the loads of a task."""

    def __init__(self, problem: Problem, projection: Projection, error: float) -> None:
        self.problem = problem
        self.error = error
        self._projection = projection

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        return self._projection.fields(loads, side)


class Projected(Surrogate):
    """Projects where that meets the tolerance, and else learns from exact factors."""

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Factor nothing yet."""
        super().__init__(context, later)
        self._exact = Control(context, [each for each in later if isinstance(each, Exact)])
        self._closed = Closed(context, [])
        self._teacher: PerValue | None = None
        self._projection: Projection | None = None
        self._credit = 0.0
        self._num_values = 0
        self._first_of_windows: set[float] = set()
        # The value that is being tried, and what its steps have cost.
        self._value: float | None = None
        self._for_steps = 0.0
        # The value that is left to its own factors.
        self._exact_value: float | None = None
        self._has_moments = False
        self._demand: Demand | None = None
        # The values that are left to exact factors, since these stand or no basis would serve.
        self._left: set[float] = set()

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take any band, unless the options name a route."""
        is_allowed = context.settings.direct == Direct.WHERE_SLOD_DOES_NOT_PAY
        return is_allowed and is_wide(context.band)

    @property
    def direct_solves(self) -> int:  # type: ignore[override]
        """Those with the exact condition of ports. The later routes count all others."""
        return self._closed.direct_solves

    def begin(self, values: np.ndarray) -> np.ndarray:
        """Take the windows from the highest down, and each from its middle on."""
        if self._demand != self.context.demand:
            # What the basis has saved on one kind of request says nothing of another.
            self._demand = self.context.demand
            self._credit = 0.0
            self._num_values = 0
        exact = self._exact.surrogates
        has_parts = self.context.surveys.constant.num_parts > 1
        self._left = {v for v in values if has_parts or any(each.at(v) for each in exact)}
        self._num_values += len(values) - len(self._left)
        self.has_given_up = False
        self._value = self._exact_value = None
        self._closed.outdate()
        count = int(np.clip(len(values) // _FEWEST_VALUES, 1, _WINDOWS))
        windows = [_by_halves(each) for each in np.array_split(super().begin(values), count)]
        self._first_of_windows = {values[window[0]] for window in windows}
        return np.concatenate(windows)

    def _costs(self) -> ProjectionCosts:
        context = self.context
        routes = [each for each in self._exact.surrogates if isinstance(each, PerValue)]
        exact = self._teacher or min(routes, key=lambda each: each.prices().value)
        if self._projection is None:
            terms = context.matrices.terms
            matrices = len(terms) + _USUAL_REMAINDER * terms.has_remainder
        else:
            matrices = self._projection.num_matrices
        counts = context.counts
        return ProjectionCosts(exact.prices(), counts.unknowns, counts.entries, matrices)

    def _of_exact_value(self, costs: ProjectionCosts) -> float:
        return costs.exact.of(Workload(values=1) + self.context.demand.work)

    def _advance(self, costs: ProjectionCosts) -> float:
        of_all = self._num_values * self._of_exact_value(costs)
        # A job with a derivative is the step of a loop. Ports gain by their closed factors.
        if Side.TRANSPOSE in self.context.with_fields and self.context.surveys.ports is None:
            return _ADVANCE * of_all
        return max(_ADVANCE * of_all, min(_SMALL_ADVANCE, _LARGEST_ADVANCE * of_all))

    def _capacity(self, costs: ProjectionCosts, room: float) -> int:
        """Return the most vectors that a basis may have, if all ranks have so many bytes."""
        return int(min(_ROOM * room / (16 * costs.unknowns), costs.unknowns, _MOST_VECTORS))

    def cost(self, work: Workload, value: float) -> float:
        """Guess the number of steps from the change of the phase across the domain."""
        context = self.context
        if not context.considers_slod:
            return inf
        # The coarse mesh comes first, since the size of the factors is then told from it.
        graph = context.job.graph
        costs = self._costs()
        band = context.band
        change = context.job.wavenumber * band.width / max(abs(band.low), abs(band.high))
        radians = change * float(np.linalg.norm(graph.upper.max(axis=0) - graph.lower.min(axis=0)))
        loads = context.demand.fields + 1
        steps = _USUAL_STEPS + _STEPS_PER_RADIAN * radians
        most = self._capacity(costs, context.room - costs.exact.nbytes)
        has_parts = context.surveys.constant.num_parts > 1
        if has_parts or most < loads * max(steps / _WINDOWS, _USUAL_STEPS):
            return inf
        vectors = min(loads * steps, most) / 2
        of_steps = steps * costs.moment(vectors, loads)
        of_factors = costs.exact.start + costs.exact.value + of_steps / _FOR_MOMENTS
        of_trials = work.values * (costs.trial(vectors) + costs.exact.assembly)
        at_each_value = costs.exact.start + work.values * (costs.exact.value + costs.step(0, loads))
        return min(of_factors + of_steps + of_trials, at_each_value)

    def at(self, value: float) -> Engine | None:
        """Return the projection, or the exact engine where that has been left to answer."""
        if value in self._left:
            return None
        if self._teacher is not None and value == self._exact_value:
            return None if self._teacher is self._closed else self._teacher.at(value)
        return None if self._projection is None or self.has_given_up else _Trying(self, value)

    def try_at(self, value: float, shots: sp.csc_array, receivers: sp.csc_array) -> Response:
        """Solve a survey in the basis."""
        with self._trying(value) as (projection, focus):
            return projection.respond((shots, receivers), focus)

    def for_fields(self, task: Task, number: int) -> tuple[FieldEngine, Seen]:
        """Find the error of the fields that a task needs, unless the value has its own factors."""
        value = task.values[number]
        if not isinstance(self.at(value), _Trying):
            return super().for_fields(task, number)
        survey = self.context.surveys.at(value)
        with self._trying(value) as (projection, focus):
            data, error = projection.check_fields(
                (survey.shots, survey.receivers), lambda data: task.needed(number, data)[0], focus
            )
        return _Galerkin(self.context.problem, projection, error), data

    @contextmanager
    def _trying(self, value: float) -> Iterator[tuple[Projection, Callable | None]]:
        """Lend the projection at a value, with the focus of any ports, and book what that saves."""
        projection = self._projection
        assert projection is not None
        assert self._teacher is not None
        if value != self._value:
            costs = self._costs()
            self._value = value
            self._for_steps = 0.0
            self._credit += self._of_exact_value(costs) - costs.exact.assembly
            self._credit -= costs.trial(projection.size)
        ports = self.context.surveys.ports
        with self.context.parameter.naming(value):
            yield projection, None if ports is None else partial(ports.focus, value)
        if self._teacher.at(value) is not None:
            projection.mark()

    def refine(self, miss: Miss, work: Workload, budget: Budget) -> Band:
        """Enlarge the basis, or factor at the value."""
        value = miss.value
        if self.has_given_up or value == self._exact_value or value in self._left:
            raise Declined("")
        if self._projection is None:
            self._start(value, work, budget)
        elif not self._enlarge(self._projection, miss):
            assert self._teacher is not None
            if self._teacher.at(value) is None:
                self._factor(value)
            else:
                self._exact_value = value
        return Band(value, value)

    def _start(self, value: float, work: Workload, budget: Budget) -> None:
        """Factor at the first value, and make room for a basis unless that is in vain."""
        context = self.context
        comm = context.problem.comm
        has_ports = context.surveys.ports is not None
        if work.values < 2 and not has_ports:
            raise Declined("")
        of_exact = min(each.cost(work, value) for each in self._exact.surrogates)
        if of_exact == inf or (of_exact > budget.limit and self.cost(work, value) > budget.limit):
            raise Declined("")
        self._factor(value)
        assert self._teacher is not None
        assert self._teacher.engine is not None
        costs = self._costs()
        room = memory.room_per_rank(comm, context.settings.memory_limit)
        if context.settings.memory_limit is not None:
            room -= comm.allreduce(self._teacher.engine.nbytes, op=MPI.MAX)
        most = self._capacity(costs, comm.size * room)
        loads = context.demand.fields + 1
        # The first steps answer few values. An advance that ends before them would be wasted.
        is_short = _USUAL_STEPS * costs.moment(0, loads) > self._advance(costs) and not has_ports
        if is_short or most < _USUAL_STEPS * loads:
            self.has_given_up = True
            self._exact_value = value
            return
        with context.parameter.naming(value):
            self._projection = Projection(context.matrices, most)

    def _factor(self, value: float) -> None:
        # Beside compressed factors, the steps that closing would save are cheap.
        closes = len(self._exact.surrogates) == 1 and closing_pays(self.context)
        control = Control(self.context, [self._closed]) if closes else self._exact
        stood = self._teacher is not None and self._teacher.at(value) is not None
        try:
            self._teacher = control.engine(self.context.demand.work, value)
        except (SingularError, MemoryError) as failure:
            self.has_given_up = isinstance(failure, MemoryError)
            raise Declined("", failure.with_traceback(None)) from None
        prices = self._teacher.prices()
        self._credit -= 0 if stood else prices.value - prices.assembly
        self._has_moments = False
        self._for_steps = 0.0

    def _enlarge(self, projection: Projection, miss: Miss) -> bool:
        """Take a step or add moments with the factors that stand, or tell that new ones are due."""
        assert self._teacher is not None
        costs = self._costs()
        is_own = self._teacher.at(miss.value) is not None
        loads = projection.step_size
        of_step = costs.step(projection.size, loads)
        is_first = miss.value in self._first_of_windows and not is_own
        has_aged = is_first and of_step > _AGED * costs.step(0, loads)
        if has_aged or projection.size + 2 * loads > projection.most:
            projection.restart()
            return is_own
        # Without factors of its own, the value may yet have to be solved exactly.
        of_factors = costs.exact.value - costs.exact.assembly
        reserve = 0.0 if is_own else self._of_exact_value(costs) - costs.exact.assembly
        funds = self._credit + self._advance(costs) - reserve
        if of_step > funds or projection.num_matrices > _MOST_MATRICES:
            self.has_given_up = True
            if is_own:
                return False
            raise Declined("")
        engine = self._teacher.last_engine
        if engine is None:
            return False
        of_moment = costs.moment(projection.size, loads)
        fitting = (projection.most - projection.size) // loads - 3
        affordable = min(_FOR_MOMENTS * of_factors, funds / 2) / of_moment
        moments = int(min(affordable, _MOST_MOMENTS, fitting))
        steps = max(log10(miss.excess) / _DIGITS_PER_STEP, 1)
        # Steps must cost less than what would answer the value otherwise.
        of_loads = costs.exact.of_loads(self.context.demand.work)
        worth = max(of_loads, _OWN_STEPS * of_step) if is_own else of_factors
        with self.context.at(miss.value) as progress, progress.step("projection"):
            if self._for_steps + (0 if is_own else steps * of_step) < worth:
                self._credit -= of_step
                self._for_steps += of_step
                return projection.step(engine, miss.excess)
            if is_own or self._has_moments or moments < 1 or miss.excess < _FAR_OFF:
                return False
            self._has_moments = True
            self._credit -= of_step + (moments - 1) * of_moment
            beside = self._closed.times_closure if self._teacher is self._closed else None
            return projection.add_moments(engine, moments, beside)

    def release(self) -> None:
        """Give up the basis, and any factors of its own."""
        self._closed.release()
        self._projection = None
        self._teacher = None
        self._credit = 0.0
        self._num_values = 0


def _by_halves(items: np.ndarray) -> np.ndarray:
    """Return the middle item, then those at the quarters, at the eighths, and so on."""
    digits = len(items).bit_length() + 1
    fractions = [int(f"{number:0{digits}b}"[::-1], 2) / 2**digits for number in range(1, 2**digits)]
    return items[list(dict.fromkeys(int(fraction * len(items)) for fraction in fractions))]
