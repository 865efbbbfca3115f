"""The direct route over a band: few values are factored, and the others projected onto them.

All methods are collective, and belong inside `Parameter.as_built`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Data, Engine
from slod_fenicsx.control.loop import Control
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.engines.projection import FEWEST_VALUES, Projection, capacity
from slod_fenicsx.problem.arguments import is_wide
from slod_fenicsx.problem.band import Band
from slod_fenicsx.settings import Direct
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import SingularError

#: Steps of this share of a list, taken round and round, visit all parts of it evenly.
_GOLDEN = (5**0.5 - 1) / 2


class _Calling(NamedTuple):
    """The `Engine` that is one method of a `Projection`."""

    method: Callable[[sp.csc_array, sp.csc_array], Data]

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> Data:
        return self.method(shots, receivers)


class Projected(Surrogate):
    """Projects where that meets the tolerance, and else learns from an exact route."""

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Factor nothing yet."""
        super().__init__(context, later)
        self._exact = Control(context, [each for each in later if each.is_exact])
        self._teacher: PerValue | None = None
        self._projection: Projection | None = None
        self._is_useless = False
        # The values that it has answered, less those that it has missed since it is full.
        self._credit = 0

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take a form that is a polynomial in its parameter, unless the options name a route."""
        is_allowed = context.settings.direct == Direct.WHERE_SLOD_DOES_NOT_PAY
        return is_allowed and is_wide(context.band) and bool(np.isfinite(context.matrices.degree))

    def order(self, values: np.ndarray) -> np.ndarray:
        """Spread the values, since a projection learns most from those that lie far apart."""
        spread = np.argsort(np.argsort(np.arange(len(values)) * _GOLDEN % 1))
        return super().order(values)[spread]

    def at(self, value: float) -> Engine | None:
        """Return the exact engine if it stands at this value, and else the projection."""
        if self._projection is None:
            return None
        exact = self._teacher.at(value) if self._teacher else None
        if exact is None:
            return _Calling(partial(self._measure, self._projection, value))
        if self._projection.is_full:
            return exact
        return _Calling(partial(self._projection.learn, exact))

    def _measure(
        self, projection: Projection, value: float, shots: sp.csc_array, receivers: sp.csc_array
    ) -> Data:
        self._credit += 1
        return projection.measure(value, shots, receivers)

    def refine(self, miss: Miss, work: Workload, budget: Budget) -> Band:
        """Factor at the value. That is never dearer than the exact route by itself."""
        has_few_values = self._projection is None and work.values < FEWEST_VALUES
        was_exact = self._teacher is not None and self._teacher.at(miss.value) is not None
        if self._is_useless or has_few_values or (was_exact and miss.response is not None):
            raise Declined("")
        if self._projection is not None and miss.response is not None:
            # A basis that can learn no more is kept only while it answers more than it fails.
            self._credit -= 2 if self._projection.is_full else 1
            if self._credit < 0:
                raise self._give_up()
        try:
            self._teacher = self._exact.engine(self.context.surveys.constant.work, miss.value)
        except (SingularError, MemoryError) as failure:
            self._is_useless = isinstance(failure, MemoryError)
            raise Declined("", failure.with_traceback(None)) from None
        if self._projection is None:
            self._start(self._teacher)
        return Band(miss.value, miss.value)

    def _start(self, teacher: PerValue) -> None:
        context = self.context
        assert teacher.engine is not None
        room = memory.room_per_rank(context.problem.comm, context.settings.memory_limit)
        most = capacity(teacher.engine, context.surveys.constant, room)
        polynomial = context.matrices.polynomial() if most else None
        if polynomial is None:
            raise self._give_up()
        self._projection = Projection(context.problem, polynomial, most)

    def _give_up(self) -> Declined:
        self._projection = None
        self._is_useless = True
        return Declined("")

    def release(self) -> None:
        """Give up the basis."""
        self._projection = None
        self._credit = 0
