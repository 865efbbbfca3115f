"""The sweep on the coarse level: it answers, estimates, and refines where the tolerance is missed.

Each rank holds the coarse level whole, and the ranks take the values in turn.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

import numpy as np

from slod_fenicsx.offline.job import Job
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.sweeps import policy
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.model import Answer, Model
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.policy import Refinement, Shortfall
from slod_fenicsx.sweeps.segments import Builder, Segment, TilesDoNotPay
from slod_fenicsx.sweeps.spans import Spans
from slod_fenicsx.sweeps.surveys import Surveys

#: A new sweep is tried at so many values, which stand for those that will be asked for.
_TRIAL_VALUES = 9
#: Errors are relative to at least this share of the median of the data.
_QUIET = 0.01
#: A low quantile of the trial values stands for that median, so as to err on the safe side.
_QUANTILE = 0.3
#: The share of the tolerance that a load may lose in its span.
_SPAN_ACCURACY = 1e-5
#: The share that the shift of the coarse matrix may leave in the data.
_SHIFT_ACCURACY = 0.01
#: A larger tolerance than this gets no poorer basis, since the estimates need a sound one.
_LOOSEST = 1e-3
#: The floor of the fluxes, as a share of the target. A higher one gives smoother functions.
_FLOOR = 2e-3


def target_for(tol: float) -> float:
    """Return the error of whole fields that is enough. That of the data is about its square."""
    return min(tol, _LOOSEST) ** 0.5 / 3


@dataclass
class Request:
    """Some values that are asked for, and what is known of them so far.

    Attributes:
        values: (f,) the values.
        tolerances: (f,) the relative error that is enough at each.
        data: (f, …) the data, with the axes of the survey.
        errors: (f,) their estimated relative errors; infinite while there are none.
        weight: The number of values that each stands for.
        has_failed: (f,) marks those that have missed their tolerance at least once.
        spent: The operations of the refinements for them.
    """

    values: np.ndarray
    tolerances: np.ndarray
    data: np.ndarray
    errors: np.ndarray
    has_failed: np.ndarray
    weight: float = 1.0
    spent: float = field(default=0.0, init=False)

    @classmethod
    def of(cls, values: np.ndarray, tolerances: np.ndarray | float, surveys: Surveys) -> "Request":
        """Make room for the data."""
        count = len(values)
        data = np.full((count, *surveys.constant.shape_with_axes), np.nan + 0j)
        tolerances = np.broadcast_to(tolerances, count)
        return cls(values, tolerances, data, np.full(count, inf), np.zeros(count, dtype=bool))

    def open_in(self, band: Band) -> np.ndarray:
        """Return the numbers of the values in a band that have not met their tolerance."""
        is_inside = (self.values >= band.low) & (self.values <= band.high)
        return np.flatnonzero(is_inside & ~(self.errors <= self.tolerances))


class _OutsideSpans(Exception):
    """The loads at some value are no combinations of those that the nodes have surveyed."""


class CoarseSweep:
    """The segments of a band. Methods are collective, and belong inside `Parameter.as_built`.

    Attributes:
        segments: The parts of the band that are on the coarse level, ascending. Any gaps between
            them are left to the direct route.
        reason: Why there is a gap, or else the empty string.
        quiet_level: The norm that smaller data count as having, when an error is made relative.
        trial: The values that it was tried at when it was built.
    """

    def __init__(
        self,
        job: Job,
        parameter: Parameter,
        surveys: Surveys,
        band: Band,
        tol: float,
        direct_cost: float | None,
    ) -> None:
        """Build and refine until some trial values meet `tol`.

        `direct_cost` is that of one value on the direct route, or None if that is not open.
        """
        self._job = job
        self._surveys = surveys
        self._tol = tol
        self._direct_cost = direct_cost
        make_spans = partial(Spans, job.problem.comm, surveys, band, _SPAN_ACCURACY * tol)
        self._builder = Builder(job, parameter, band, make_spans, direct_cost)
        self._in_use: Model | None = None
        self.reason = ""
        self.quiet_level = 0.0
        target = target_for(tol)
        self.segments = self._new_segments([band], target, _FLOOR * target, splits=0)

        # These values keep away from the nodes, where the interpolation is exact.
        places = (np.arange(_TRIAL_VALUES) + 1 / np.e) / _TRIAL_VALUES
        trial = Request.of(band.low + band.width * places, np.finfo(float).max, surveys)
        # Any finite error will do at first, since only the level of the data is wanted.
        self.settle(trial)
        self._set_quiet_level(trial)
        trial.tolerances = np.full(_TRIAL_VALUES, tol)
        trial.weight = policy.USUAL_VALUES / _TRIAL_VALUES
        self.settle(trial)
        self._set_quiet_level(trial)
        if direct_cost is not None:
            self._leave_failures_to_direct(trial)
        self.trial = trial

    @property
    def nodes(self) -> int:
        """The number of nodes of all segments."""
        return sum(len(segment.model.nodes) for segment in self.segments)

    def _set_quiet_level(self, trial: Request) -> None:
        norms = np.linalg.norm(trial.data.reshape(len(trial.data), -1), axis=1)
        if np.isfinite(norms).any():
            self.quiet_level = _QUIET * float(np.nanquantile(norms, _QUANTILE))

    def _leave_failures_to_direct(self, trial: Request) -> None:
        """Give up the segments in which most trial values fail."""
        for segment in list(self.segments):
            band = segment.band
            count = np.count_nonzero((trial.values >= band.low) & (trial.values <= band.high))
            if len(trial.open_in(band)) > count / 2:
                self.segments.remove(segment)
                self.reason = (
                    "The direct route ran because tiles would need more nodes, or larger patches, "
                    "than pay on a few hundred values."
                )

    def settle(self, request: Request) -> None:
        """Answer the values that lie in segments, and refine as far as that helps and pays."""
        position = 0
        while position < len(self.segments):
            segment = self.segments[position]
            try:
                with self._job.progress.step("values"):
                    step = self._answer_until_refinement(segment, request)
            except _OutsideSpans:
                self._builder.spans.add(request.values.tolist())
                self.segments = [self._builder.with_new_nodes(each) for each in self.segments]
                continue
            if step is None:
                position += 1
                continue
            refinement, shortfall = step
            request.spent += segment.node_cost * policy.new_nodes(refinement, shortfall.nodes)
            self.refine(segment, refinement, shortfall.basis)

    def _answer_until_refinement(
        self, segment: Segment, request: Request
    ) -> tuple[Refinement, Shortfall] | None:
        """Answer the open values of a segment, unless the policy first asks to refine it."""
        size = self._job.problem.comm.size
        numbers = request.open_in(segment.band)
        worst = np.zeros(2)
        for first in self._job.progress.over(range(0, len(numbers), size), "values"):
            batch = numbers[first : first + size]
            answers = self._answers(segment.model, request.values[batch], request.tolerances[batch])
            for number, answer in zip(batch, answers, strict=True):
                errors = self._record(answer, request, number)
                if not request.errors[number] <= request.tolerances[number]:
                    request.has_failed[number] = True
                    worst = np.maximum(worst, errors / request.tolerances[number])
            if worst.any():
                shortfall = self._shortfall(segment, *worst)
                refinement = policy.next_refinement(shortfall, self._affordable(segment, request))
                if refinement is not None:
                    return refinement, shortfall
        return None

    def _answers(self, model: Model, values: np.ndarray, tolerances: np.ndarray) -> list[Answer]:
        """Let each rank answer one of some values, and return all answers."""
        comm = self._job.problem.comm
        if self._in_use is not model:
            self.release()
            self._in_use = model
        surveys = [self._builder.spans.combinations(value) for value in values]
        if any(survey is None for survey in surveys):
            raise _OutsideSpans
        answer = None
        with collective(comm):
            survey = surveys[comm.rank] if comm.rank < len(surveys) else None
            if survey is not None:
                accuracy = _SHIFT_ACCURACY * min(tolerances[comm.rank], self._tol)
                answer = model.answer(values[comm.rank], survey, accuracy)
        answers = [answer] if comm.size == 1 else comm.allgather(answer)
        return [each for each in answers if each is not None]

    def _record(self, answer: Answer, request: Request, number: int) -> np.ndarray:
        """Note an answer. Returns the relative errors of its interpolation and of its basis."""
        level = max(float(np.linalg.norm(answer.data)), self.quiet_level, np.finfo(float).tiny)
        errors = np.array([answer.interpolation_error, answer.basis_error]) / level
        errors[np.isnan(errors)] = inf
        request.data[number] = self._surveys.constant.with_axes(answer.data)
        request.errors[number] = errors.sum()
        return errors

    def _shortfall(self, segment: Segment, interpolation: float, basis: float) -> Shortfall:
        """Describe a segment to the policy, given its two errors over the tolerance. Local."""
        model = segment.model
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
        )

    def _affordable(self, segment: Segment, request: Request) -> float:
        """Return the number of nodes that the failures so far are worth."""
        if self._direct_cost is None:
            return inf
        spared = self._direct_cost * request.weight * np.count_nonzero(request.has_failed)
        return (policy.BUDGET * spared - request.spent) / segment.node_cost

    def refine(self, segment: Segment, refinement: Refinement, excess: float = 1.0) -> None:
        """Replace a segment. `excess` is the error of its basis over the tolerance."""
        self.release()
        try:
            if refinement == Refinement.MORE_NODES:
                refined = [self._builder.with_more_nodes(segment)]
            elif refinement == Refinement.SPLIT:
                halves = list(segment.band.halves())
                floor = segment.basis.floor
                refined = self._new_segments(halves, segment.target, floor, segment.splits + 1)
            else:
                gain = float(np.clip(2 * np.sqrt(excess), 3, 100))
                refined = [self._builder.with_better_basis(segment, gain)]
        except TilesDoNotPay as reason:
            self.reason = str(reason)
            is_usable = refinement == Refinement.BETTER_BASIS
            refined = [replace(segment, has_best_basis=True)] if is_usable else []
        position = self.segments.index(segment)
        self.segments[position : position + 1] = refined

    def _new_segments(
        self, bands: list[Band], target: float, floor: float, splits: int
    ) -> list[Segment]:
        segments = []
        for band in bands:
            try:
                segments.append(self._builder.segment(band, target, floor, splits))
            except TilesDoNotPay as reason:
                self.reason = str(reason)
        return segments

    def release(self) -> None:
        """Give up the factors of the last value. Local."""
        if self._in_use is not None:
            self._in_use.release()
            self._in_use = None
