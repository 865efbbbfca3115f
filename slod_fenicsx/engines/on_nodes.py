"""A task on the nodes of a band. The ranks take the values in turn. All methods are collective."""

from collections.abc import Sequence
from math import inf

import numpy as np

from slod_fenicsx.control.task import NodeSums, Outcome, Task
from slod_fenicsx.problem.survey import Needed
from slod_fenicsx.slod.band import solutions
from slod_fenicsx.slod.band.model import Answer
from slod_fenicsx.slod.band.segments import Builder, Segment
from slod_fenicsx.slod.band.solutions import NodeSolutions
from slod_fenicsx.slod.band.visits import Visits
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import collective

_NO_DATA = np.zeros((0, 0), dtype=complex)


class OnNodes:
    """Gathers one task, segment by segment.

    Attributes:
        task: The task.
        has_room: Whether its sums have fitted into the memory so far.
    """

    def __init__(self, builder: Builder, task: Task) -> None:
        self.task = task
        self.has_room = True
        self._builder = builder
        self._check = None if task.terms is None else builder.form_check(task.terms)
        self._gathered: dict[Segment, tuple[NodeSums, list[int]]] = {}
        self._undone: list[int] = []

    def carry_out(
        self,
        numbers: Sequence[int],
        segments: Sequence[Segment],
        tolerances: np.ndarray,
        outside_spans: set[float],
    ) -> list[Outcome]:
        """Let each rank solve at one of some values, each in its segment.

        Those whose loads the nodes do not hold are added to `outside_spans`.
        """
        comm = self.task.context.problem.comm
        values = self.task.values[list(numbers)].tolist()
        needs = [self._needed(number, value) for number, value in zip(numbers, values, strict=True)]
        outside_spans |= {value for value, of in zip(values, needs, strict=True) if of is None}
        misfits = [s.model.form_misfit(value) for s, value in zip(segments, values, strict=True)]
        for rank, (segment, value) in enumerate(zip(segments, values, strict=True)):
            segment.model.send(value, rank)
        mine: list[NodeSolutions] = []
        with collective(comm), self.task.context.progress.quiet().step("values"):
            if comm.rank < len(values):
                mine = _solve(*(each[comm.rank] for each in (segments, values, needs, misfits)))
        errors = np.max([each[-2:] for each in mine] or [(inf, inf)], axis=0)
        outcomes = []
        sums = []
        for rank, (of_interpolation, of_basis) in enumerate(comm.allgather(errors)[: len(values)]):
            model = segments[rank].model
            of_terms = 0.0
            if self._check is not None:
                of_terms = self._check.relative_error(model.band, len(model.nodes), values[rank])
            answer = Answer(_NO_DATA, of_interpolation + of_terms, of_basis)
            is_right = answer.error <= tolerances[numbers[rank]]
            sums.append(self._sums(segments[rank], numbers[rank]) if is_right else None)
            is_known = needs[rank] is not None and (sums[-1] is not None or not is_right)
            outcomes.append(Outcome(answer.error, answer) if is_known else Outcome(inf))
        with collective(comm), self.task.context.progress.quiet().step("values"):
            if comm.rank < len(values) and (own := sums[comm.rank]) is not None:
                own.add(numbers[comm.rank], mine)
        return outcomes

    def _needed(self, number: int, value: float) -> list[Needed] | None:
        """Return what the task needs, in the loads of the nodes; or None if they do not hold it."""
        combinations = self._builder.spans.combinations(value)
        if combinations is None:
            return None
        needs = self.task.needed(number)
        return [each._replace(weights=combinations.of(each.weights)) for each in needs]

    def _sums(self, segment: Segment, number: int) -> NodeSums | None:
        """Return the sums that a value is about to be added to, or None if they do not fit."""
        if segment not in self._gathered and self.has_room:
            try:
                self._gathered[segment] = self.task.on_nodes(Visits(self._builder, segment)), []
            except MemoryError:
                self.has_room = False
        if segment not in self._gathered:
            return None
        sums, numbers = self._gathered[segment]
        numbers.append(number)
        return sums

    def keep_only(self, segments: Sequence[Segment]) -> None:
        """Drop what has been gathered on any other segments, which refinement has replaced."""
        for segment in [each for each in self._gathered if each not in segments]:
            self._undone += self._gathered.pop(segment)[1]

    def finish(self) -> list[int]:
        """Add all sums to the task, or return the values that have first to be done once more."""
        undone, self._undone = self._undone, []
        while self._gathered and not undone:
            segment = next(iter(self._gathered))
            segment.model.release()
            self._gathered.pop(segment)[0].finish()
        return undone


def _solve(
    segment: Segment, value: float, needs: list[Needed] | None, misfit: float
) -> list[NodeSolutions]:
    """Return the solutions for each part of the survey; none if the coarse matrix is singular."""
    try:
        return [solutions.solve(segment.model, value, needed, misfit) for needed in needs or ()]
    except ConvergenceError:
        segment.model.release()
        return []
