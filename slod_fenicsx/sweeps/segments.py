"""The parts of a band, each with a basis of its own, and how they are built and refined.

Only the first nodes of a sweep may be in single precision. Their rounding shows in the last terms
of the series, as the error of the interpolation does. No more nodes would cure it, so every
refinement starts afresh in double precision.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from slod_fenicsx.fine.condensed import Condensed
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.passes import Passes, Result
from slod_fenicsx.offline.policy import End, Level
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.sides import Side
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.model import Model
from slod_fenicsx.sweeps.nodes import AnchoredBasis, Node
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.policy import FIRST_NODES
from slod_fenicsx.sweeps.smoothness import FormSeries
from slod_fenicsx.sweeps.spans import Spans

#: Fluxes are not reduced below this floor, whose square is the rounding error of the coarse matrix.
_LOWEST_FLOOR = 1e-7
#: The passes for an anchor may cost so many direct solves, so that ten nodes pay on 200 values.
_PASS_BUDGET = 5.0
#: The coarse matrix must be factored for less than this share of a direct solve.
_COARSE_SHARE = 0.4
_TOO_DEAR = (
    "The direct route ran because tiles that are accurate enough would cost more than they save on "
    "a few hundred values."
)


class TilesDoNotPay(Exception):
    """A part of the band is left to the direct route. The message is the reason."""


@dataclass(frozen=True, eq=False)
class Segment:
    """A part of the band.

    Attributes:
        basis: Its basis.
        model: The interpolant of its nodes.
        target: The estimated error of whole fields that the basis was built for.
        anchor_error: The one that it has at its anchor.
        node_cost: The operations for a node.
        splits: How often the band was halved to get it.
        has_best_basis: Whether a better basis has been asked for in vain.
    """

    basis: AnchoredBasis
    model: Model
    target: float
    anchor_error: float
    node_cost: float
    splits: int
    has_best_basis: bool = False

    @property
    def band(self) -> Band:
        """Its band."""
        return self.model.band

    @property
    def middle_error(self) -> float:
        """The error of whole fields at its middle node, which the anchor and the floor decide."""
        return self.model.nodes[len(self.model.nodes) // 2].error


class _Anchored(NamedTuple):
    """A new basis, with its node at the anchor, the error of its pass, and the cost of that."""

    basis: AnchoredBasis
    node: Node
    error: float
    cost: float


class Builder:
    """Builds segments. All methods are collective, and belong inside `Parameter.as_built`.

    Attributes:
        nodes_built: The nodes of all segments, those that have been replaced included.
    """

    def __init__(
        self,
        job: Job,
        parameter: Parameter,
        band: Band,
        make_spans: Callable[[], Spans],
        direct_cost: float | None,
    ) -> None:
        """Take the operations for one value on the direct route, or None if that is not open."""
        self._job = job
        self._parameter = parameter
        self._make_spans = make_spans
        self._direct_cost = direct_cost
        self._band = band
        self.nodes_built = 0

    @cached_property
    def spans(self) -> Spans:
        """The loads that the nodes survey. They are found only once tiles are seen to pay."""
        return self._make_spans()

    @cached_property
    def _form(self) -> FormSeries:
        with self._job.progress.step("following the form"):
            return FormSeries(self._job, self._parameter, self._band)

    def segment(self, band: Band, target: float, floor: float, splits: int) -> Segment:
        """Select a basis in the middle of a band, and build its first nodes.

        Raises:
            TilesDoNotPay: If the direct route is open, and a good basis costs too much.
        """
        anchored = self._anchor(band.middle, target, floor, may_round=splits == 0)
        model = self._model(anchored.basis, band, FIRST_NODES, {band.middle: anchored.node})
        return Segment(anchored.basis, model, target, anchored.error, anchored.cost, splits)

    def with_more_nodes(self, segment: Segment) -> Segment:
        """Put a new node between each two."""
        old = segment.model.nodes
        known = dict(zip(segment.band.nodes(len(old)), old, strict=True))
        if segment.basis.single:
            known = {}
        basis = replace(segment.basis, single=False)
        model = self._model(basis, segment.band, 2 * len(old) - 1, known)
        return replace(segment, basis=basis, model=model)

    def with_new_nodes(self, segment: Segment) -> Segment:
        """Build the same nodes again, for spans that have grown."""
        model = self._model(segment.basis, segment.band, len(segment.model.nodes), {})
        return replace(segment, model=model)

    def with_better_basis(self, segment: Segment, gain: float) -> Segment:
        """Ask for a basis whose error is smaller by some factor."""
        band = segment.band
        floor = max(segment.basis.floor / gain, _LOWEST_FLOOR)
        target = min(segment.target, max(segment.middle_error, floor)) / gain
        anchored = self._anchor(band.middle, target, floor, may_round=False)
        if anchored.error > segment.anchor_error / 2 and floor > segment.basis.floor / 2:
            return replace(segment, has_best_basis=True)
        count = len(segment.model.nodes)
        model = self._model(anchored.basis, band, count, {band.middle: anchored.node})
        return Segment(anchored.basis, model, target, anchored.error, anchored.cost, segment.splits)

    def _model(
        self, basis: AnchoredBasis, band: Band, count: int, known: dict[float, Node]
    ) -> Model:
        """Return the model of so many nodes, and build those that are not known."""
        nodes = [known.get(value) or self._node(basis, value) for value in band.nodes(count)]
        return Model(band, nodes, self._form)

    def _anchor(self, value: float, target: float, floor: float, may_round: bool) -> _Anchored:
        """Run the passes at a value, anchor their basis, and build the node there."""
        result, cost = self._select(value, target)
        error = result.estimate.error
        basis = AnchoredBasis.of(self._job, result.basis, floor, may_round)
        condensed = result.basis.operator.condensed
        # The node takes over the blocks of the pass, and the memory of its correctors.
        del result
        return _Anchored(basis, self._node(basis, value, condensed), error, cost)

    def _select(self, value: float, target: float) -> tuple[Result, float]:
        """Return the best pass at a value, and its cost."""
        passes = Passes(self._job, takes_loads=False)
        passes.goal = replace(passes.goal, target=target, allowance=0.0)
        budget = None if self._direct_cost is None else _PASS_BUDGET * self._direct_cost
        with self._at(value):
            self._check_saving(passes, passes.goal.base)
            end = passes.run(budget)
            if passes.failure is not None and (passes.best is None or end == End.SOLVE_DIRECTLY):
                raise passes.failure
        if passes.best is None or end == End.SOLVE_DIRECTLY:
            raise TilesDoNotPay(_TOO_DEAR)
        level = passes.best.basis.plan.level
        self._check_saving(passes, level)
        cost = passes.cost(level)
        return passes.best, cost.assembly.operations + cost.basis.operations

    def _check_saving(self, passes: Passes, level: Level) -> None:
        """Raise if the direct route is open, and a value costs not much more on it."""
        if self._direct_cost is None:
            return
        if passes.cost(level).factorisation > _COARSE_SHARE * self._direct_cost:
            raise TilesDoNotPay(_TOO_DEAR)

    def _node(
        self, basis: AnchoredBasis, value: float, condensed: Mapping[int, Condensed] | None = None
    ) -> Node:
        """Build a node. At the anchor its blocks have been condensed already."""
        self.nodes_built += 1
        self._job.progress.say(f"node {self.nodes_built}, at omega = {value:.6g}")
        free_dropped(self._job.problem.comm)
        shots, receivers = map(self.spans.columns, Side)
        with self._at(value):
            blocks = basis.assemble() if condensed is None else basis.blocks
            try:
                return basis.node(blocks, condensed or {}, shots, receivers)
            except ConvergenceError:
                if not basis.single:
                    raise
        # The coarse system may have failed in single precision only.
        return self._node(replace(basis, single=False), value)

    @contextmanager
    def _at(self, value: float) -> Iterator[None]:
        """Set the parameter, and leave to the direct route, if it is open, what fails there."""
        try:
            with self._parameter.naming(value):
                yield
        except (SingularError, ConvergenceError, MemoryError) as error:
            if self._direct_cost is None:
                raise
            raise TilesDoNotPay(f"The direct route ran because tiles failed. {error}") from error
