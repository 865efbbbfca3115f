"""Surrogates that build one whole engine at a time, for the value at hand. All is collective.

A new route subclasses `PerValue`, gives its `prices`, and tells how to `build` its engine.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from slod_fenicsx.control.context import Context, State
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.costs.budget import Budget, Declined, Prices, Workload
from slod_fenicsx.problem.band import Band
from slod_fenicsx.settings import WHOLE, Direct, Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError, warn_of_accuracy
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.progress import Progress

#: A try that was in vain is repeated on another form once the later routes have cost so many times
#: as much.
_PATIENCE = 10


@dataclass
class _Refusal:
    """The last try that was in vain.

    Attributes:
        declined: Why.
        state: The form that it has last been held against.
        owed: What the later routes are still to cost, before another form gets a try.
    """

    declined: Declined
    state: State
    owed: float


class PerValue(Surrogate):
    """Holds the engine of the last value.

    Attributes:
        engine: That engine, if there is one. It may be for an earlier form.
    """

    covers_band = False

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Build nothing yet."""
        super().__init__(context, later)
        self.engine: FieldEngine | None = None
        self._state: State | None = None
        self._refusal: _Refusal | None = None
        self._summary: dict[str, Any] | None = None

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take every problem, unless the options ask for SLOD."""
        return context.settings.direct != Direct.NEVER

    @abstractmethod
    def prices(self) -> Prices:
        """Return what it charges."""

    @abstractmethod
    def build(
        self, settings: Settings, progress: Progress, work: Workload, budget: Budget
    ) -> FieldEngine:
        """Return an engine for the form as it is now. It may be the earlier `engine`, made new.

        Raises:
            Declined: If it turns out not to pay.
            MemoryError: If it does not fit. The later routes then get the problem, and so they do
                after a `SingularError`.
        """

    def improve(self, miss: Miss, work: Workload, budget: Budget) -> FieldEngine:
        """Return a better engine than the one that has missed, or raise `Declined`."""
        raise Declined("", is_final=True)

    def describe(self) -> dict[str, Any]:
        """Return the `summary` of a new engine."""
        assert self.engine is not None
        return {"patches": WHOLE, "patches_solved": 0, "error_estimate": self.engine.error}

    def object_to_error(self) -> None:
        """Raise or warn if the engine misses the target, which for an exact one is by rounding."""
        assert self.engine is not None
        error = self.engine.error
        settings = self.context.settings
        if error <= settings.target:
            return
        if settings.tol is not None:
            raise ConvergenceError(
                f"tol = {settings.tol:g} is out of reach: the best estimated error was "
                f"{error:.1e}, which is the rounding error of the direct solver. Ask for a "
                "larger tol."
            )
        warn_of_accuracy(
            f"The problem is nearly singular: rounding alone may give an error of {error:.1e}. "
            "Check the coefficients and the boundary conditions, or add some loss."
        )

    @property
    def summary(self) -> dict[str, Any] | None:
        """That of the last engine that it has built."""
        return self._summary

    def at(self, value: float) -> FieldEngine | None:
        """Return the engine, if it is for this value and for the form as it is."""
        return self.engine if self._state == self.context.state(value) else None

    @property
    def last_engine(self) -> FieldEngine | None:
        """The engine, if it is for the form as it is, at whatever value."""
        is_current = self._state is not None and self._state.version == self.context.version
        return self.engine if is_current else None

    def cost(self, work: Workload, value: float) -> float:
        """Charge the `prices`, but not for an engine that stands. What does not fit has none."""
        if self.at(value) is not None:
            return self.prices().of(replace(work, values=max(work.values - 1, 0)))
        refusal = self._refusal
        if refusal and refusal.declined.is_final and refusal.state == self.context.state(value):
            return inf
        prices = self.prices()
        if self.engine:
            return prices.of(work)
        return prices.start + prices.of(work) if prices.nbytes <= self.context.room else inf

    def pays(self, work: Workload, value: float, budget: Budget) -> bool:
        """Tell whether an engine is worth building."""
        return not budget.is_limited or budget.allows(self.cost(work, value))

    def refine(self, miss: Miss, work: Workload, budget: Budget) -> Band:
        """Build the engine, or improve it."""
        value = miss.value
        stands = self.at(value) is not None
        if not stands:
            self._check_refusal(work, value, budget)
            if not self.pays(work, value, budget):
                raise Declined("")
        try:
            with self.context.at(value) as progress:
                if stands:
                    engine = self.improve(miss, work, budget)
                else:
                    self._state = None
                    engine = self.build(self._settings(value), progress, work, budget)
        except (MemoryError, SingularError) as failure:
            # Without its traceback it no longer holds the memory of the attempt.
            declined = Declined("", failure.with_traceback(None))
            self._note_refusal(declined, value, budget.limit if budget.is_limited else 0)
            raise declined from None
        except Declined as declined:
            self._note_refusal(declined, value, budget.spent)
            raise
        self.engine = engine
        self._state = self.context.state(value)
        self._refusal = None
        free_dropped(self.context.problem.comm)
        self._summary = self.describe()
        return Band(value, value)

    def _note_refusal(self, declined: Declined, value: float, wasted: float) -> None:
        self._refusal = _Refusal(declined.copy(), self.context.state(value), _PATIENCE * wasted)

    def _check_refusal(self, work: Workload, value: float, budget: Budget) -> None:
        """Decline at once if the last try has shown that this one would be in vain."""
        refusal = self._refusal
        if refusal is None or not budget.is_limited:
            return
        state = self.context.state(value)
        if refusal.state != state:
            refusal.state = state
            refusal.owed -= budget.limit
            if refusal.owed <= 0:
                self._refusal = None
                return
        if not budget.allows(self.cost(work, value)):
            raise refusal.declined.copy()

    def _settings(self, value: float) -> Settings:
        """Return the options, less the memory of any engine that stays until this one stands."""
        settings = self.context.settings
        engines = [each.at(value) for each in self.later]
        held = sum(engine.nbytes for engine in engines if isinstance(engine, FieldEngine))
        if settings.memory_limit is None or not held:
            return settings
        return replace(settings, memory_limit=max(settings.memory_limit - held, 1))

    def outdate(self) -> None:
        """Let the engine be built again at any value. Local."""
        self._state = None

    def give_way(self, value: float, reason: str) -> None:
        """Give up the engine, since a later route does the job for less."""
        self._note_refusal(Declined(reason), value, self.prices().value)
        self.release()

    def stand_back(self) -> None:
        """Leave the memory to another route, which has answered last."""
        self.release()

    def release(self) -> None:
        """Close the engine."""
        if self.engine is not None:
            self.engine.close()
            self.engine = None
            self._state = None
            free_dropped(self.context.problem.comm)
            memory.release_freed()
