"""The parts of a band, each with a basis of its own, and how they are built and refined."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf

from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.passes import Passes
from slod_fenicsx.offline.policy import End, Level
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.sides import Side
from slod_fenicsx.sweeps.chebyshev import Band
from slod_fenicsx.sweeps.model import Model
from slod_fenicsx.sweeps.nodes import AnchoredBasis, Node
from slod_fenicsx.sweeps.parameter import Parameter
from slod_fenicsx.sweeps.policy import FIRST_NODES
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


class Builder:
    """Builds segments. All methods are collective, and belong inside `Parameter.as_built`.

    Attributes:
        nodes_built: The nodes of all segments, those that have been replaced included.
    """

    def __init__(
        self, job: Job, parameter: Parameter, spans: Spans, direct_cost: float | None
    ) -> None:
        """Take the operations for one value on the direct route, or None if that is not open."""
        self._job = job
        self._parameter = parameter
        self._spans = spans
        self._direct_cost = direct_cost
        self.nodes_built = 0

    def segment(self, band: Band, target: float, floor: float, splits: int) -> Segment:
        """Select a basis in the middle of a band, and build its first nodes.

        Raises:
            TilesDoNotPay: If the direct route is open, and a good basis costs too much.
        """
        basis, error, cost = self._anchor(band.middle, target, floor)
        nodes = [self._node(basis, value) for value in band.nodes(FIRST_NODES)]
        return Segment(basis, Model(band, nodes), target, error, cost, splits)

    def with_more_nodes(self, segment: Segment) -> Segment:
        """Put a new node between each two."""
        segment.model.release()
        old = segment.model.nodes
        values = segment.band.nodes(2 * len(old) - 1)
        nodes = [
            self._node(segment.basis, value) if i % 2 else old[i // 2]
            for i, value in enumerate(values)
        ]
        return replace(segment, model=Model(segment.band, nodes))

    def with_new_nodes(self, segment: Segment) -> Segment:
        """Build the same nodes again, for spans that have grown."""
        values = segment.band.nodes(len(segment.model.nodes))
        nodes = [self._node(segment.basis, value) for value in values]
        return replace(segment, model=Model(segment.band, nodes))

    def with_better_basis(self, segment: Segment, gain: float) -> Segment:
        """Ask for a basis whose error is smaller by some factor."""
        segment.model.release()
        floor = max(segment.basis.floor / gain, _LOWEST_FLOOR)
        target = min(segment.target, max(segment.middle_error, floor)) / gain
        basis, error, cost = self._anchor(segment.band.middle, target, floor)
        if error > segment.anchor_error / 2 and floor > segment.basis.floor / 2:
            return replace(segment, has_best_basis=True)
        better = replace(segment, basis=basis, target=target, anchor_error=error, node_cost=cost)
        return self.with_new_nodes(better)

    def _anchor(
        self, value: float, target: float, floor: float
    ) -> tuple[AnchoredBasis, float, float]:
        """Run the passes at a value. Returns their basis, its error, and the cost of a pass."""
        passes = Passes(self._job)
        # The error of the data is estimated at each value, for quiet receivers too.
        passes.goal = replace(passes.goal, target=target, quiet_target=inf, allowance=0.0)
        budget = None if self._direct_cost is None else _PASS_BUDGET * self._direct_cost
        with self._at(value):
            self._check_saving(passes, passes.goal.base)
            end = passes.run(budget)
            if passes.failure is not None and (passes.best is None or end == End.SOLVE_DIRECTLY):
                raise passes.failure
        best = passes.best
        if best is None or end == End.SOLVE_DIRECTLY:
            raise TilesDoNotPay(_TOO_DEAR)
        level = best.basis.plan.level
        self._check_saving(passes, level)
        cost = passes.cost(level)
        basis = AnchoredBasis.of(self._job, best.basis, floor)
        return basis, best.estimate.error, cost.assembly.operations + cost.basis.operations

    def _check_saving(self, passes: Passes, level: Level) -> None:
        """Raise if the direct route is open, and a value costs not much more on it."""
        if self._direct_cost is None:
            return
        if passes.cost(level).factorisation > _COARSE_SHARE * self._direct_cost:
            raise TilesDoNotPay(_TOO_DEAR)

    def _node(self, basis: AnchoredBasis, value: float) -> Node:
        self.nodes_built += 1
        self._job.progress.say(f"node {self.nodes_built}, at omega = {value:.6g}")
        free_dropped(self._job.problem.comm)
        memory.release_freed()
        shots, receivers = map(self._spans.columns, Side)
        with self._at(value):
            return basis.node(*basis.condensed_blocks(), shots, receivers)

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
