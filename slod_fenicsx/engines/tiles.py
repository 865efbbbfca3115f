"""The route of SLOD at one value: passes build a basis, which answers alone or with an iteration.

All methods are collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.costs.budget import Budget, Declined, Prices, Workload
from slod_fenicsx.engines import reasons
from slod_fenicsx.engines.checked import CheckedEngine
from slod_fenicsx.engines.interpolated import target_for
from slod_fenicsx.engines.reporting import describe_basis
from slod_fenicsx.engines.verdict import Verdict, iterate, judge, object_to_basis
from slod_fenicsx.settings import TARGET, Settings
from slod_fenicsx.slod.offline.costs import USUAL_STEPS, CostModel, Traits, iterated, least_for_pass
from slod_fenicsx.slod.offline.estimate import SILENCE
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.passes import Passes, Result
from slod_fenicsx.slod.offline.policy import End
from slod_fenicsx.slod.offline.updates import Stay, come_down, redo_changes, suits_waves
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.progress import Progress

#: While no engine stands, the passes may cost so many times another route, for their cheaper loads.
PREFERENCE = 1.1
#: In a sweep no further loads follow, and a basis that misses is lost. There they get this share.
_IN_SWEEP = 0.4
#: Those of a solver may always cost so many operations, a third of a second.
FREE_OPERATIONS = 1.4e10
#: An update repeats this share of a pass for the whole domain: the coarse factors and the estimate.
_GLOBAL_STEPS = 0.25

_OUT_OF_REACH = Prices(inf, 0, 0, 0, 0)


class Built(NamedTuple):
    """A basis that answers.

    Attributes:
        job: The problem on its coarse mesh.
        result: The pass that it comes from.
        verdict: How it answers.
        reason: Why it was built, for the report.
        snapshot: The coefficients that it was made from, if changes of the form are followed.
        failure: That of a better basis.
        stay: How long updates have kept its effort; None if it is new there.
    """

    job: Job
    result: Result
    verdict: Verdict
    reason: str
    snapshot: list[np.ndarray] | None
    failure: Exception | None
    stay: Stay | None


class Tiles(PerValue):
    """Builds a basis on tiles, or on whatever patches the options ask for.

    Attributes:
        built: The basis of the `engine`.
        stored: What a file has given for the next build: a basis, or passes to go on with.
    """

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Build nothing yet."""
        super().__init__(context, later)
        self.built: Built | None = None
        self.stored: Result | Passes | None = None
        self._prices: Prices | None = None
        self._paused: tuple[int, Passes] | None = None
        # The operations of the passes that have missed, which another form would repeat.
        self._lead_in = 0.0

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take what SLOD supports, unless the options ask for the direct route."""
        return context.considers_slod

    def prices(self) -> Prices:
        """Return those of the basis; without one, those of the pass that would come next."""
        if self._prices is None and self.built is not None:
            job = self.built.job
            plan = self.built.result.basis.plan
            traits = Traits.of(self.built.result.basis.operator.blocks)
            cost = CostModel(job.problem, job.graph).of_pass(plan.effort, plan.patches, traits)
            self._prices = cost.prices
        if self._prices is None:
            self._prices = _next_prices(Passes(self.context.job))
        if isinstance(self.engine, CheckedEngine):
            return iterated(self._prices, self.engine.steps)
        return self._prices

    def cost(self, work: Workload, value: float) -> float:
        """Add the passes that have missed, which each value would repeat."""
        if self.is_hopeless(work, value):
            return inf
        lead_in = 0.0 if self._can_go_on() else self._lead_in
        return (super().cost(work, value) + lead_in * work.values) / min(self._preference, 1)

    def least_cost(self, work: Workload) -> float:
        """Over a band, count a pass for each value. A solver has its coarse mesh anyway."""
        return (
            work.values * least_for_pass(self.context.counts) / _IN_SWEEP
            if self.context.band.width
            else 0.0
        )

    @property
    def _preference(self) -> float:
        context = self.context
        return _IN_SWEEP if context.band.width else PREFERENCE / context.region.wear(_GLOBAL_STEPS)

    def _can_go_on(self) -> bool:
        return self._paused is not None and self._paused[0] == self.context.version

    def pays(self, work: Workload, value: float, budget: Budget) -> bool:
        """Let a solver's passes decide, unless another engine stands.

        In a loop that another route has served so far, the prices tell enough.
        """
        context = self.context
        if context.band.width or not self._is_first(value):
            return super().pays(work, value, budget)
        if self.built is None and context.is_local:
            return budget.allows(self.cost(work, value) / self._preference)
        return True

    def _is_first(self, value: float) -> bool:
        return all(each.at(value) is None for each in self.later)

    def build(
        self, settings: Settings, progress: Progress, work: Workload, budget: Budget
    ) -> FieldEngine:
        """Run the passes within the budget, and keep the best."""
        context = self.context
        value = context.parameter.value
        if context.tol is not None and target_for(context.tol) < TARGET:
            settings = replace(settings, tol=target_for(context.tol))

        def job() -> Job:
            made = replace(context.job, settings=settings, progress=progress)
            context.parameter.set(value)
            return made if context.tol is None else made.with_loads_in(settings.memory_limit)

        stored, self.stored = self.stored, None
        if isinstance(stored, Result):
            return self._answer_with(job(), stored, reasons.STORED)

        passes, stay = (stored, None) if stored else self._passes(job, budget)
        passes.work = work
        passes.allowance = FREE_OPERATIONS * (context.tol is None and context.region.given is None)
        is_first = self._is_first(value)
        if is_first:
            budget.limit = max(self._preference * budget.limit, passes.allowance)
        end = passes.run(budget)
        if isinstance(passes.failure, ConvergenceError) and settings.petsc_options:
            # The options are at fault, and the user should hear of it.
            if passes.best is None:
                raise passes.failure
        elif end == End.GIVE_WAY or passes.best is None:
            raise self._give_way(passes)
        assert passes.best is not None
        free_dropped(context.problem.comm)
        basis = replace(passes.best.basis, patches_solved=passes.patches_solved)
        why = reasons.IS_CHEAP if is_first else reasons.TOOK_OVER
        reason = reasons.for_slod(settings, budget.limit, why)
        result = Result(basis, passes.best.estimate)
        return self._answer_with(passes.job, result, reason, passes.failure, stay)

    def _passes(self, job: Callable[[], Job], budget: Budget) -> tuple[Passes, Stay | None]:
        """Go on with passes that have run out of budget, or update the basis, or start afresh."""
        context = self.context
        paused = self._paused if self._can_go_on() else None
        self._paused = None
        if paused is not None and budget.is_limited:
            paused[1].job = job()
            return paused[1], None
        earlier = self.built
        if earlier is not None and earlier.snapshot and earlier.job.coarse is context.job.coarse:
            passes = redo_changes(job(), earlier.result.basis, earlier.snapshot)
            if passes is not None and (suits_waves(passes) or not context.renew_job()):
                return come_down(passes, earlier.stay or Stay(0, earlier.result.estimate.error))
        context.renew_job()
        return Passes(job()), None

    def _give_way(self, passes: Passes) -> Declined:
        """Free the passes, and note what would let them go on."""
        self.release()
        passes.best = None
        free_dropped(self.context.problem.comm)
        others = [each.prices() for each in self.later if isinstance(each, PerValue)]
        reason = reasons.for_leaving_slod(passes, min(others, default=None))
        may_go_on = passes.budget.is_limited and isinstance(passes.failure, SingularError | None)
        if not may_go_on:
            self._prices = _OUT_OF_REACH
            return Declined(reason, passes.failure, is_final=True)
        self._prices = _next_prices(passes)
        self._lead_in = passes.spent
        if not self.context.band.width:
            self._paused = (self.context.version, passes)
        return Declined(reason)

    def _answer_with(
        self,
        job: Job,
        result: Result,
        reason: str,
        failure: Exception | None = None,
        stay: Stay | None = None,
    ) -> FieldEngine:
        """Return the engine of a basis, with an iteration if it needs one."""
        memory.release_freed()
        verdict = judge(job, result)
        # Over a band, the snapshot is for another value of the parameter.
        snapshot = None if self.context.band.width else self.context.snapshot
        self.built = Built(job, result, verdict, reason, snapshot, failure, stay)
        self._prices = None
        self._lead_in = 0.0
        return verdict.engine

    def improve(self, miss: Miss, work: Workload, budget: Budget) -> FieldEngine:
        """Iterate to what the data or the fields need."""
        built = self.built
        assert built is not None
        if self.context.tol is None or built.verdict.obstacle:
            self._prices = _OUT_OF_REACH
            raise Declined(reasons.ITERATION_FAILED, is_final=True)
        error = built.verdict.engine.error
        if miss.response is not None:
            size = float(np.linalg.norm(miss.response.data))
            error = miss.response.error / size if size else 0.0
        target = min(error / (2 * miss.excess), TARGET)
        if not isinstance(self.engine, CheckedEngine):
            # An iteration is as right at a faint receiver as at a loud one.
            target = max(target, min(self.context.tol / 10, TARGET))
        more = iterated(self.prices(), USUAL_STEPS).of_loads(work)
        has_stalled = isinstance(self.engine, CheckedEngine) and not target < self.engine.error
        if has_stalled or not target > SILENCE or not budget.allows(more):
            raise Declined(reasons.TOO_DEAR)
        budget.spent += more
        verdict = iterate(built.job, built.result, target)
        if verdict.obstacle:
            raise Declined(reasons.ITERATION_FAILED, is_final=True)
        self.built = built._replace(verdict=verdict)
        return verdict.engine

    def describe(self) -> dict[str, Any]:
        """Describe the basis, and the answers that it gives."""
        built = self.built
        assert built is not None
        return describe_basis(built.job, built.result, built.verdict) | {"reason": built.reason}

    def object_to_error(self) -> None:
        """Raise or warn unless the answers meet the target."""
        built = self.built
        assert built is not None
        object_to_basis(built.job, built.result, built.verdict, built.failure)

    def release(self) -> None:
        """Give up the basis. Its prices stay known."""
        if self.built is not None and self._prices is not None:
            self._prices = self.prices()
        self.built = None
        super().release()


def _next_prices(passes: Passes) -> Prices:
    """Return the prices of the pass that would come next."""
    effort = passes.most_promising()
    if effort is None or passes.operations(effort) == inf:
        return _OUT_OF_REACH
    return passes.prices(effort)
