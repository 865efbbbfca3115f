"""The direct route over a band: few values are factored, and all are projected onto a small basis.

It goes down the band, and enlarges the basis wherever a value misses. It keeps a *credit*: what it
has saved beside factoring every value, and a small advance. Once that is spent, it leaves the rest
to the exact route. All methods are collective, and belong inside `Parameter.restoring`.
"""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Engine, Response
from slod_fenicsx.control.loop import Control
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.costs.projection import ProjectionCosts
from slod_fenicsx.engines.projection import Projection
from slod_fenicsx.problem.arguments import is_wide
from slod_fenicsx.problem.band import Band
from slod_fenicsx.settings import Direct
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import SingularError

#: The advance, as a share of the cost of factoring every value. A job that is over in a moment may
#: risk more: so many operations, or the larger share.
_ADVANCE, _SMALL_ADVANCE, _LARGEST_ADVANCE = 0.08, 1e10, 0.6
#: New factors are made once the steps with the old ones have cost so many times as much.
_PATIENCE = 5.0
#: A basis is of no use unless it has room for so many steps.
_FEWEST_STEPS = 8
#: It may take this share of the memory that is left, and have so many vectors.
_ROOM, _MOST_VECTORS = 0.4, 1000
#: It starts afresh once the last third of its values, of at least so many, have each cost so many
#: times its average.
_FEWEST_VALUES, _AGED = 18, 1.1
#: A band is expected to take so many steps, and so many more for each radian by which the phase
#: across the domain changes.
_USUAL_STEPS, _STEPS_PER_RADIAN = 6, 0.5
#: A basis is expected to start afresh after so many.
_USUAL_LIFE = 50
#: The remainder of a form is expected to take so many matrices, and may take no more than so many.
_USUAL_REMAINDER, _MOST_MATRICES = 6, 32


class _Trying(NamedTuple):
    """The `Engine` of the projection at a value."""

    route: "Projected"
    value: float

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> Response:
        return self.route.try_at(self.value, shots, receivers)


class Projected(Surrogate):
    """Projects where that meets the tolerance, and else takes steps with exact factors."""

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Factor nothing yet."""
        super().__init__(context, later)
        self._exact = Control(context, [each for each in later if each.is_exact])
        self._teacher: PerValue | None = None
        self._projection: Projection | None = None
        self._has_given_up = False
        self._credit = 0.0
        self._num_values = 0
        # What the steps with the present factors have cost.
        self._since_factors = 0.0
        # What each value has cost, since the basis has last started afresh.
        self._spent = [0.0]
        # The value that is being tried, and whether its own factors are to answer it.
        self._value: float | None = None
        self._is_exact = False

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take any band, unless the options name a route."""
        is_allowed = context.settings.direct == Direct.WHERE_SLOD_DOES_NOT_PAY
        return is_allowed and is_wide(context.band)

    def begin(self, values: np.ndarray) -> np.ndarray:
        """Count the values, which the advance grows with."""
        self._num_values += len(values)
        self._has_given_up = False
        self._value = None
        return super().begin(values)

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
        return costs.exact.of(Workload(values=1) + self.context.surveys.constant.work)

    def _capacity(self, costs: ProjectionCosts, room: float) -> int:
        """Return the most vectors that a basis may have, if all ranks have so many bytes."""
        return int(min(_ROOM * room / (16 * costs.unknowns), costs.unknowns, _MOST_VECTORS))

    def cost(self, work: Workload, value: float) -> float:
        """Guess the number of steps from the change of the phase across the domain."""
        context = self.context
        costs = self._costs()
        band = context.band
        change = context.job.wavenumber * band.width / max(abs(band.low), abs(band.high))
        graph = context.job.graph
        radians = change * float(np.linalg.norm(graph.upper.max(axis=0) - graph.lower.min(axis=0)))
        loads = context.surveys.fields_needed + 1
        most = self._capacity(costs, context.room - costs.exact.nbytes)
        if most < _FEWEST_STEPS * loads:
            return inf
        steps = _USUAL_STEPS + _STEPS_PER_RADIAN * radians
        longest = min(most / loads, _USUAL_LIFE)
        steps += _USUAL_STEPS * (steps // longest)
        vectors = loads * min(steps, longest) / 2
        of_steps = steps * costs.step(vectors, loads)
        of_factors = costs.exact.start + costs.exact.value + of_steps / _PATIENCE
        return of_factors + of_steps + work.values * (costs.trial(vectors) + costs.exact.assembly)

    def at(self, value: float) -> Engine | None:
        """Return the projection, or the exact engine where that has been left to answer."""
        if self._projection is None or self._teacher is None or self._has_given_up:
            return None
        if self._is_exact and value == self._value:
            return self._teacher.at(value)
        return _Trying(self, value)

    def try_at(self, value: float, shots: sp.csc_array, receivers: sp.csc_array) -> Response:
        """Solve a survey in the basis."""
        projection = self._projection
        assert projection is not None
        costs = self._costs()
        if value != self._value:
            self._spent.append(0.0)
            self._value = value
            self._is_exact = False
            self._credit += self._of_exact_value(costs) - costs.exact.assembly
            self._pay(costs.trial(projection.size))
        focus = self.context.surveys.focus
        with self.context.parameter.naming(value):
            return projection.respond((shots, receivers), focus and partial(focus, value))

    def refine(self, miss: Miss, work: Workload, budget: Budget) -> Band:
        """Take a step, or factor at the value."""
        if self._has_given_up or (self._is_exact and miss.value == self._value):
            raise Declined("")
        if self._projection is None or miss.response is None:
            self._start(miss.value, work, budget)
        elif not self._step(self._projection, miss):
            self._factor(miss.value)
        return Band(miss.value, miss.value)

    def _start(self, value: float, work: Workload, budget: Budget) -> None:
        """Factor at the first value, and make room for a basis."""
        context = self.context
        comm = context.problem.comm
        if work.values < 2 and context.surveys.focus is None:
            raise Declined("")
        of_exact = min(each.cost(work, value) for each in self._exact.surrogates)
        if of_exact == inf or (of_exact > budget.limit and self.cost(work, value) > budget.limit):
            raise Declined("")
        self._factor(value)
        assert self._teacher is not None and self._teacher.engine is not None
        costs = self._costs()
        room = memory.room_per_rank(comm, context.settings.memory_limit)
        of_terms = context.matrices.of_terms()
        if context.settings.memory_limit is not None:
            room -= comm.allreduce(self._teacher.engine.nbytes + of_terms.nbytes, op=MPI.MAX)
        most = self._capacity(costs, comm.size * room)
        if most < _FEWEST_STEPS * (context.surveys.fields_needed + 1):
            self._has_given_up = True
            raise Declined("")
        with context.parameter.naming(value):
            self._projection = Projection(context.matrices, most)
        self._value = None

    def _factor(self, value: float) -> None:
        """Get exact factors at a value. If it has them already, they are to answer it."""
        if self._teacher is not None and self._teacher.at(value) is not None:
            self._is_exact = self._projection is not None
            return
        try:
            self._teacher = self._exact.engine(self.context.surveys.constant.work, value)
        except (SingularError, MemoryError) as failure:
            self._has_given_up = isinstance(failure, MemoryError)
            raise Declined("", failure.with_traceback(None)) from None
        self._since_factors = 0.0
        prices = self._teacher.prices()
        self._pay(prices.value - prices.assembly)

    def _pay(self, operations: float) -> None:
        self._credit -= operations
        self._spent[-1] += operations

    def _has_aged(self) -> bool:
        """Tell whether the steps in the grown basis cost more than a fresh start would."""
        spent = self._spent[:-1]
        recent = spent[2 * len(spent) // 3 :]
        return len(spent) >= _FEWEST_VALUES and bool(np.mean(recent) > _AGED * np.mean(spent))

    def _step(self, projection: Projection, miss: Miss) -> bool:
        """Enlarge the basis with the factors that stand, unless new ones are due."""
        teacher = self._teacher
        assert teacher is not None
        costs = self._costs()
        is_own = teacher.at(miss.value) is not None
        loads = projection.step_size
        cost = costs.step(projection.size, loads)
        of_exact = self._of_exact_value(costs)
        # Without factors of its own, the value may yet have to be solved exactly.
        reserve = 0.0 if is_own else of_exact - costs.exact.assembly
        of_all = self._num_values * of_exact
        advance = max(_ADVANCE * of_all, min(_SMALL_ADVANCE, _LARGEST_ADVANCE * of_all))
        is_affordable = cost + reserve <= self._credit + advance
        if not is_affordable or projection.num_matrices > _MOST_MATRICES:
            self._has_given_up = True
            raise Declined("")
        if self._has_aged() or projection.size + 2 * loads > projection.most:
            projection.restart()
            self._spent = [0.0]
            return is_own
        engine = teacher.last_engine
        if engine is None or (not is_own and self._since_factors > _PATIENCE * costs.exact.value):
            return False
        self._pay(cost)
        self._since_factors += cost
        with self.context.at(miss.value) as progress, progress.step("projection"):
            return projection.step(engine, miss.excess)

    def release(self) -> None:
        """Give up the basis."""
        self._projection = None
        self._teacher = None
        self._credit = 0.0
        self._num_values = 0
