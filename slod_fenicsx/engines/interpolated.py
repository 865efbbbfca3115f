"""The route over a band: bases at a few nodes, and the coarse level interpolated between them.

The ranks take the values in turn. All methods are collective, and belong inside
`Parameter.restoring`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Data, Response, joined
from slod_fenicsx.control.levels import SINGLE, spread_first
from slod_fenicsx.control.surrogate import Miss, Surrogate
from slod_fenicsx.control.task import Outcome, Task
from slod_fenicsx.costs.budget import Budget, Declined, Workload
from slod_fenicsx.engines import reasons
from slod_fenicsx.engines.on_nodes import OnNodes
from slod_fenicsx.problem.arguments import is_wide
from slod_fenicsx.problem.band import Band
from slod_fenicsx.slod.band import policy
from slod_fenicsx.slod.band.model import Answer, InterpolatedEngine, Model
from slod_fenicsx.slod.band.policy import Refinement, Shortfall
from slod_fenicsx.slod.band.segments import FIRST_PASSES, Builder, Segment
from slod_fenicsx.slod.band.spans import Combinations
from slod_fenicsx.slod.offline.costs import least_for_pass
from slod_fenicsx.support.parallel import collective

#: A larger tolerance than this gets no poorer basis, since the estimates need a sound one.
_LOOSEST = 1e-3
#: The floor of the fluxes, as a share of the target. A higher one gives smoother functions.
_FLOOR = 2e-3
#: A pass may cost so many values on another route. With dearer ones no refinement would pay.
_DEAREST_PASS = 5.0
#: Nodes may fail, so the first ones get only this share of what the values would take elsewhere,
#: and so do their refinements.
_SHARE = 0.35
#: A loop pays for a failure only once, and gives them this share.
_SHARE_IN_LOOP = 0.9
#: An update repeats this share of a node for the whole domain.
_GLOBAL_STEPS = 0.15
#: A visit of a node on the fine mesh costs this share of building it.
_VISIT = 0.3


def target_for(tol: float) -> float:
    """Return the error of whole fields that is enough. That of the data is about its square."""
    return min(tol, _LOOSEST) ** 0.5 / 3


class _Gap(NamedTuple):
    """A part of the band that has no segment.

    Attributes:
        band: The part.
        declined: Why, or None if none has been tried.
        limit: What its nodes might cost in that try.
    """

    band: Band
    declined: Declined | None = None
    limit: float = 0.0


class Interpolated(Surrogate):
    """The segments of a band.

    Attributes:
        segments: The parts of the band that are on the coarse level, ascending.
    """

    has_nodes = True

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Build nothing yet."""
        super().__init__(context, later)
        assert context.tol is not None
        self.values_at_once = context.problem.comm.size
        self.segments: list[Segment] = []
        self._tol = context.tol
        self._gaps = [_Gap(context.band)]
        # The segments of an earlier form or of earlier loads, with the cells that have changed.
        self._outdated: dict[Segment, np.ndarray] = {}
        self._version = -1
        self._can_update = True
        self._has_new_anchor = False
        self._builder: Builder | None = None
        self._in_use: Model | None = None
        self._outside_spans: set[float] = set()
        self._limit = inf
        self._on_nodes: OnNodes | None = None

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take what SLOD does, over a band."""
        return context.considers_slod and is_wide(context.band)

    @property
    def nodes(self) -> int:  # type: ignore[override]
        """The number of nodes of all segments."""
        return sum(len(segment.model.nodes) for segment in self.segments)

    @property
    def summary(self) -> dict[str, Any] | None:
        """The family of the patches, and the size of the largest basis."""
        if not self.segments:
            return None
        family = self.segments[0].basis.plan.family
        return {
            "patches": family.name,
            "method": family.method,
            "coarse_unknowns": max(segment.model.size for segment in self.segments),
            "reason": reasons.for_slod(self.context.settings, self._limit, reasons.NODES_PAY),
        }

    def begin(self, values: np.ndarray) -> np.ndarray:
        """Start all over the band, which soon shows what the nodes lack, and the data's level."""
        return spread_first(values)

    def least_cost(self, work: Workload) -> float:
        """Count the passes of the first nodes."""
        if self._outdated:
            return 0.0
        return FIRST_PASSES * least_for_pass(self.context.counts) / self._share

    @property
    def _share(self) -> float:
        """The share of what the values would take elsewhere that new nodes may cost."""
        region = self.context.region
        if not self._can_update:
            return _SHARE
        return region.per_step(_SHARE, _SHARE_IN_LOOP) / region.wear(_GLOBAL_STEPS)

    def follow(self) -> None:
        """Keep the nodes after a local change, unless their coarse mesh no longer suits."""
        changed = self.context.region.changed
        if changed is None or (self._has_new_anchor and self.context.renew_job()):
            self.release()
        else:
            self._outdate(changed)
        self._has_new_anchor = False

    def _outdate(self, changed: np.ndarray) -> None:
        if self._builder is None:
            return
        if not all(segment.has_workings for segment in self.segments):
            self._can_update &= not self._builder.is_in_loop
            self.release()
            return
        self._use(None)
        self._on_nodes = None
        earlier = {segment: cells | changed for segment, cells in self._outdated.items()}
        self._outdated = earlier | dict.fromkeys(self.segments, changed)
        self.segments = []

    def at(self, value: float) -> InterpolatedEngine | None:
        """Return the engine of the segment that holds a value."""
        segment = self._segment_at(value)
        return None if segment is None else InterpolatedEngine(segment.model, value)

    def _segment_at(self, value: float) -> Segment | None:
        if self._builder is None or self._builder.surveys is not self.context.surveys:
            return None
        return next((each for each in self.segments if each.band.holds(value)), None)

    def respond(self, values: Sequence[float]) -> list[Response]:
        """Let each rank answer one of the values."""
        comm = self.context.problem.comm
        assert self._builder is not None
        surveys = [self._builder.spans.combinations(value) for value in values]
        engines = [self.at(value) for value in values]
        misfits = [engine.model.form_misfit(engine.value) for engine in engines if engine]
        for rank, engine in enumerate(engines):
            assert engine is not None
            if rank == comm.rank:
                self._use(engine.model)
            engine.model.send(engine.value, rank)
        mine = None
        with collective(comm):
            survey = surveys[comm.rank] if comm.rank < len(values) else None
            if survey is not None:
                engine = engines[comm.rank]
                assert engine is not None
                mine = self._answer(engine._replace(misfit=misfits[comm.rank]), survey)
        answers = [mine] if comm.size == 1 else comm.allgather(mine)
        constant = self.context.surveys.constant
        responses: list[Response] = []
        for value, answer in zip(values, answers, strict=False):
            if answer is None:
                self._outside_spans.add(value)
                responses.append(Data(np.full(constant.shape_with_axes, np.nan + 0j), inf))
            else:
                responses.append(answer)
        return responses

    def _answer(self, engine: InterpolatedEngine, combinations: Combinations) -> Answer:
        """Return the user's data, part by part. Local."""
        constant = self.context.surveys.constant
        if constant.places is None:
            engine = engine._replace(enough=SINGLE * self._tol)
        parts = []
        of_basis = []
        for survey, weights, _ in constant.parts():
            answer = engine.respond(*combinations.of(weights))
            data = survey.with_axes(answer.data + combinations.offset @ weights[1])
            of_loads = answer.of_loads and survey.complete_errors(*answer.of_loads)
            parts.append(Data(data, answer.interpolation_error, of_loads))
            of_basis.append(answer.basis_error)
        data, of_interpolation, of_loads = joined(parts)
        return Answer(data, of_interpolation, math.hypot(*of_basis), of_loads)

    def takes(self, task: Task) -> bool:
        """Take a task unless the visits of the nodes that stand cost more than another route."""
        self._on_nodes = None
        if not task.suits_nodes:
            return False
        builder = self._builder
        if builder is None:
            return True
        work = (Workload(values=1) + task.demand.work) * len(task.values)
        visited = [each for each in self.segments if any(map(each.band.holds, task.values))]
        # Nodes that have read a side off must be built again for its fields.
        are_lacking = builder.read_off in task.sides
        share = are_lacking + _VISIT / builder.with_loads
        of_visits = share * sum(each.node_cost * len(each.model.nodes) for each in visited)
        if visited and any(each.cost(work, task.values[0]) < of_visits for each in self.later):
            return False
        if are_lacking:
            self.release()
        return True

    def carry_out(
        self, task: Task, numbers: Sequence[int], tolerances: np.ndarray
    ) -> list[Outcome]:
        """Let each rank take one of the values."""
        assert self._builder is not None
        self._builder.memory_limit = self.context.settings.memory_limit
        on_nodes = self._on_nodes = self._on_nodes or OnNodes(self._builder, task)
        on_nodes.keep_only(self.segments)
        segments = [s for number in numbers if (s := self._segment_at(task.values[number]))]
        self._use(segments[min(self.context.problem.comm.rank, len(segments) - 1)].model)
        return on_nodes.carry_out(numbers, segments, tolerances, self._outside_spans)

    def finish(self, task: Task) -> list[int]:
        """Visit the nodes, unless some values were taken on nodes that have been replaced."""
        if self._on_nodes is None:
            return []
        self._on_nodes.keep_only(self.segments)
        undone = self._on_nodes.finish()
        if not undone:
            self._on_nodes = None
        return undone

    def _use(self, model: Model | None) -> None:
        """Give up the factors of any other model. Local."""
        if self._in_use is not None and self._in_use is not model:
            self._in_use.release()
        self._in_use = model

    def refine(self, miss: Miss, work: Workload, budget: Budget) -> Band:
        """Build a segment, or refine one as the policy says."""
        segment = self._segment_at(miss.value)
        if segment is None:
            return self._fill_gap(miss.value, work, budget)
        if self._on_nodes is not None and not self._on_nodes.has_room:
            raise Declined("")
        affordable = (self._share * budget.limit - budget.spent) / segment.node_cost
        if not isinstance(miss.response, Answer):
            return self._widen_spans(budget, affordable)
        shortfall = self._shortfall(segment, miss.response, miss.excess)
        refinement = policy.next_refinement(shortfall, affordable)
        if refinement is None:
            raise Declined("")
        budget.spent += segment.node_cost * policy.new_nodes(refinement, shortfall.nodes)
        self._allow(work, budget)
        self.apply(segment, refinement, shortfall.basis)
        return segment.band

    @property
    def _is_behind(self) -> bool:
        """Whether there is a builder for an earlier form, or for earlier loads."""
        context = self.context
        if self._builder is None:
            return False
        return self._builder.surveys is not context.surveys or self._version != context.version

    def _allow(self, work: Workload, budget: Budget) -> Builder:
        """Tell the builder what the other routes would take, and return it."""
        context = self.context
        if self._builder is None:
            context.renew_job()
            form = context.job, context.parameter, context.matrices.terms
            loads = context.surveys, self._tol, context.with_fields
            self._builder = Builder(*form, context.band, *loads)
        elif self._is_behind:
            self._builder.follow(context.job, context.surveys)
        self._version = context.version
        builder = self._builder
        builder.is_in_loop = self._can_update and context.region.share > 0
        builder.memory_limit = context.settings.memory_limit
        builder.alternative = budget.limit / work.values
        of_first = self._share * budget.limit / FIRST_PASSES
        builder.most_for_pass = min(
            of_first, _DEAREST_PASS * builder.alternative * self._share / _SHARE
        )
        return builder

    def _update(self, segment: Segment, work: Workload, budget: Budget) -> bool:
        """Bring a segment up to date, or else leave a gap. Tells whether it stands again."""
        cells = self._outdated[segment]
        share = _GLOBAL_STEPS + self.context.region.share_of(cells)
        if not budget.allows(min(share, 1) * segment.node_cost * len(segment.model.nodes)):
            raise Declined("")
        del self._outdated[segment]
        self._gaps.append(_Gap(segment.band))
        builder = self._allow(work, budget)
        try:
            self.segments.append(builder.updated(segment, cells))
        except Declined:
            self._has_new_anchor = True
            return False
        self._gaps.remove(_Gap(segment.band))
        self.segments.sort(key=lambda each: each.band.low)
        return True

    def _fill_gap(self, value: float, work: Workload, budget: Budget) -> Band:
        """Update a segment; or build one, unless that has been in vain with about this budget."""
        if self._is_behind:
            self._outdate(np.zeros_like(self.context.region.cells))
        if (
            self._builder
            and self._is_behind
            and self._builder.coarse is not self.context.job.coarse
        ):
            self.release()
        segment = next((each for each in self._outdated if each.band.holds(value)), None)
        if segment is not None and self._update(segment, work, budget):
            return segment.band
        del segment
        gap = next(each for each in self._gaps if each.band.holds(value))
        if gap.declined is not None and not self._share * budget.limit > 2 * gap.limit:
            raise gap.declined.copy()
        builder = self._allow(work, budget)
        self._limit = budget.limit
        self._gaps.remove(gap)
        target = target_for(self._tol)
        floor = _FLOOR * target
        if builder.read_off is not None:
            target = min(self._tol, _LOOSEST) / 2
            floor = min(floor, target / 100)
        declined = self._add_segment(gap.band, target, floor, splits=0)
        if declined is not None:
            raise declined.copy()
        return gap.band

    def _add_segment(self, band: Band, target: float, floor: float, splits: int) -> Declined | None:
        """Add a segment, or else a gap and return why."""
        assert self._builder is not None
        try:
            self.segments.append(self._builder.segment(band, target, floor, splits))
        except Declined as declined:
            self._add_gap(band, declined)
            return declined.copy()
        except BaseException:
            self._gaps.append(_Gap(band))
            raise
        self.segments.sort(key=lambda each: each.band.low)
        return None

    def _add_gap(self, band: Band, declined: Declined) -> None:
        self._gaps.append(_Gap(band, declined.copy(), self._share * self._limit))

    def leave(self, segment: Segment, reason: Declined) -> None:
        """Give up a segment."""
        self._use(None)
        self.segments.remove(segment)
        self._add_gap(segment.band, reason)

    def _widen_spans(self, budget: Budget, affordable: float) -> Band:
        """Build all nodes again, for the loads that their spans have been seen to miss."""
        assert self._builder is not None
        if affordable < self.nodes:
            raise Declined("")
        budget.spent += self.nodes * self.segments[0].node_cost
        self._use(None)
        # Until all have their new nodes, none fits the spans.
        segments = self.segments
        self.segments = []
        self._gaps += [_Gap(segment.band) for segment in segments]
        self._builder.spans.add(sorted(self._outside_spans))
        self._outside_spans.clear()
        for segment in segments:
            self.segments.append(self._builder.with_new_nodes(segment))
            self._gaps.remove(_Gap(segment.band))
        return self.context.band

    def _shortfall(self, segment: Segment, answer: Answer, excess: float) -> Shortfall:
        """Describe a segment to the policy, given an answer and its error over the tolerance."""
        assert self._builder is not None
        model = segment.model
        interpolation = basis = inf
        if np.isfinite(excess):
            interpolation = excess * answer.interpolation_error / answer.error
            basis = excess - interpolation
        return Shortfall(
            interpolation=interpolation,
            basis=basis,
            nodes=len(model.nodes),
            tail=model.tail,
            decay=model.decay,
            drift=model.field_error / max(segment.middle_error, segment.target / 10),
            # The functions solve a least-squares problem whose condition number is 1 / floor.
            rounding=float(np.finfo(float).eps) / segment.basis.floor**2,
            has_pole_near=model.has_pole_near,
            splits=segment.splits,
            has_best_basis=segment.has_best_basis,
            all_nodes=self._builder.nodes_built,
            aging=model.field_error / segment.first_error,
        )

    def apply(self, segment: Segment, refinement: Refinement, excess: float = 1.0) -> None:
        """Replace a segment. `excess` is the error of its basis over the tolerance."""
        builder = self._builder
        assert builder is not None
        self._use(None)
        position = self.segments.index(segment)
        if refinement == Refinement.SPLIT:
            lower, upper = segment.band.halves()
            del self.segments[position]
            self._gaps.append(_Gap(upper))
            self._add_segment(lower, segment.target, segment.basis.floor, segment.splits + 1)
            self._gaps.remove(_Gap(upper))
            self._add_segment(upper, segment.target, segment.basis.floor, segment.splits + 1)
        elif refinement in (Refinement.MORE_NODES, Refinement.NEW_ANCHOR):
            is_new = refinement == Refinement.NEW_ANCHOR
            self._has_new_anchor |= is_new
            refined = builder.with_new_anchor if is_new else builder.with_more_nodes
            try:
                self.segments[position] = refined(segment)
            except Declined as declined:
                self.leave(segment, declined)
        else:
            gain = float(np.clip(2 * np.sqrt(excess), 3, 100))
            try:
                self.segments[position] = builder.with_better_basis(segment, gain)
            except Declined:
                self.segments[position] = replace(segment, has_best_basis=True)

    def release(self) -> None:
        """Give up all segments."""
        self._use(None)
        self.segments = []
        self._outdated = {}
        self._gaps = [_Gap(self.context.band)]
        self._builder = None
        self._on_nodes = None
