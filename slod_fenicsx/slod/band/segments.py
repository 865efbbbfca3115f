"""The parts of a band, each with a basis of its own, and how they are built and refined.

Only the first nodes of a sweep may be in single precision. Their rounding shows in the last terms
of the series, as the error of the interpolation does. No more nodes would cure it, so every
refinement starts afresh in double precision.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from slod_fenicsx.costs.budget import Budget, Declined
from slod_fenicsx.problem.band import Band
from slod_fenicsx.slod.band.block_terms import has_drifted
from slod_fenicsx.slod.band.model import Model
from slod_fenicsx.slod.band.node_builder import NodeBuilder
from slod_fenicsx.slod.band.nodes import Accuracy, AnchoredBasis, Node, Workings
from slod_fenicsx.slod.band.policy import FIRST_NODES
from slod_fenicsx.slod.offline.passes import Passes, Result
from slod_fenicsx.slod.offline.policy import Effort, End
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.slod.precision import Precision

#: Fluxes are not reduced below this floor, whose square is the rounding error of the coarse matrix.
_LOWEST_FLOOR = 1e-7
#: The coarse matrix must be factored for less than this share of a value on another route.
_COARSE_SHARE = 0.4
#: A node takes the time of so many passes, and the first ones with their anchor that of so many.
_PASSES_PER_NODE = 1.3
FIRST_PASSES = _PASSES_PER_NODE * FIRST_NODES + 1.5
#: An anchor serves while the rows of its blocks have changed by no more than this factor.
_MOST_DRIFT = 16.0
#: A form with a pole near the band is expected to take so many times the nodes.
_BESIDE_POLE = 4
_TOO_DEAR = (
    "The direct route ran because tiles that are accurate enough would cost more than they save on "
    "the values that are expected."
)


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
        first_error: The `field_error` of its model before any update.
    """

    basis: AnchoredBasis
    model: Model
    target: float
    anchor_error: float
    node_cost: float
    splits: int
    has_best_basis: bool = False
    first_error: float = inf

    @property
    def has_workings(self) -> bool:
        """Whether its nodes can follow a local change."""
        return all(node.workings for node in self.model.nodes)

    @property
    def band(self) -> Band:
        """Its band."""
        return self.model.band

    @property
    def middle_error(self) -> float:
        """The error of whole fields at its middle node, which the anchor and the floor decide."""
        return self.basis.accuracy.error


class _Anchored(NamedTuple):
    """A new basis, with its node at the anchor, the error of its pass, and the cost of a node."""

    basis: AnchoredBasis
    node: Node
    error: float
    cost: float


class Builder(NodeBuilder):
    """Builds segments. It raises `Declined` where a basis fails, or costs too much.

    Attributes:
        alternative: The operations for one value on another route; infinite if none is open.
        most_for_pass: Those that the passes for an anchor may take.
    """

    alternative = inf
    most_for_pass = inf

    def segment(self, band: Band, target: float, floor: float, splits: int) -> Segment:
        """Select a basis in the middle of a band, and build its first nodes."""
        if splits == 0 and self.most_for_pass < inf:
            passes = Passes(self._job, takes_loads=False, target=target)
            share = (
                self.with_loads * passes.cost(passes.goal.base).prices.value / self.most_for_pass
            )
            if share > 1 or (share > 1 / _BESIDE_POLE and self._form.has_pole_near(band)):
                raise Declined(_TOO_DEAR)
        anchored = self._anchor(band.middle, target, floor, may_round=splits == 0)
        model = self._model(anchored.basis, band, FIRST_NODES, {band.middle: anchored.node})
        return Segment(anchored.basis, model, target, anchored.error, anchored.cost, splits)

    def with_more_nodes(self, segment: Segment) -> Segment:
        """Put a new node between each two."""
        old = segment.model.nodes
        known = dict(zip(segment.band.nodes(len(old)), old, strict=True))
        if segment.basis.precision.single:
            known = {}
        basis = replace(segment.basis, precision=Precision.DOUBLE)
        model = self._model(basis, segment.band, 2 * len(old) - 1, known)
        return replace(segment, basis=basis, model=model)

    def with_new_nodes(self, segment: Segment) -> Segment:
        """Build the same nodes again, for spans that have grown."""
        model = self._model(segment.basis, segment.band, len(segment.model.nodes), {})
        return replace(segment, model=model)

    def updated(self, segment: Segment, cells: np.ndarray) -> Segment:
        """Build again what the change of some fine cells touches. That uses the segment up."""
        basis = segment.basis
        elements = basis.blocks.elements
        wanted = basis.blocks.holding(np.flatnonzero(cells[elements.rows]))
        at_anchor = segment.model.nodes[len(segment.model.nodes) // 2]
        nodes: list[Node] = []
        for old in segment.model.nodes:
            assert old.workings is not None
            with self._at(old.value):
                new = self._blocks_of(basis, wanted)
            if old is at_anchor and has_drifted(new, _MOST_DRIFT):
                raise Declined("")
            given = old.workings.with_blocks(new)
            old.workings = None
            old.shapes = None
            of_node = replace(basis, precision=old.precision)
            nodes.append(self._node(of_node, old.value, given, is_probed=old is at_anchor))
        middle = nodes[len(nodes) // 2]
        assert middle.error is not None
        basis = replace(basis, accuracy=Accuracy(middle.error, middle.fluxes))
        model = Model(segment.band, basis, nodes, self._form)
        first = segment.model.field_error if segment.first_error == inf else segment.first_error
        return replace(segment, basis=basis, model=model, first_error=first)

    def with_new_anchor(self, segment: Segment) -> Segment:
        """Select the basis again, for the form as it is now."""
        basis = segment.basis
        for node in segment.model.nodes:
            node.workings = None
            node.shapes = None
        anchored = self._anchor(
            segment.band.middle, segment.target, basis.floor, basis.precision.single
        )
        return self._around(anchored, segment, segment.target)

    def _around(self, anchored: _Anchored, segment: Segment, target: float) -> Segment:
        """Return a segment with another basis."""
        band = segment.band
        count = len(segment.model.nodes)
        model = self._model(anchored.basis, band, count, {band.middle: anchored.node})
        return Segment(anchored.basis, model, target, anchored.error, anchored.cost, segment.splits)

    def with_better_basis(self, segment: Segment, gain: float) -> Segment:
        """Ask for a basis whose error is smaller by some factor."""
        band = segment.band
        floor = max(segment.basis.floor / gain, _LOWEST_FLOOR)
        target = min(segment.target, max(segment.middle_error, floor)) / gain
        anchored = self._anchor(band.middle, target, floor, may_round=False)
        if anchored.error > segment.anchor_error / 2 and floor > segment.basis.floor / 2:
            return replace(segment, has_best_basis=True)
        return self._around(anchored, segment, target)

    def _model(
        self, basis: AnchoredBasis, band: Band, count: int, known: dict[float, Node]
    ) -> Model:
        """Return the model of so many nodes, and build those that are not known."""
        nodes = [known.get(value) or self._node(basis, value) for value in band.nodes(count)]
        return Model(band, basis, nodes, self._form)

    def _anchor(self, value: float, target: float, floor: float, may_round: bool) -> _Anchored:
        """Run the passes at a value, anchor their basis, and build the node there."""
        result, cost = self._select(value, target)
        error = result.estimate.error
        basis = AnchoredBasis.of(self._job, result.basis, floor, may_round)
        condensed = result.basis.operator.condensed
        # The node takes over the blocks of the pass, and the memory of its correctors.
        del result
        node = self._node(basis, value, Workings(basis.blocks, Known(condensed)), is_probed=True)
        assert node.error is not None
        basis = replace(basis, accuracy=Accuracy(node.error, node.fluxes))
        return _Anchored(basis, node, error, cost)

    def _select(self, value: float, target: float) -> tuple[Result, float]:
        """Return the best pass at a value, and its cost."""
        with self._at(value):
            passes = Passes(self.job_beside(0), takes_loads=False, target=target)
            self._check_saving(passes, passes.goal.base)
            end = passes.run(Budget(self.most_for_pass))
            if passes.failure is not None and (passes.best is None or end == End.GIVE_WAY):
                raise passes.failure
        if passes.best is None or end == End.GIVE_WAY:
            raise Declined(_TOO_DEAR)
        effort = passes.best.basis.plan.effort
        self._check_saving(passes, effort)
        return passes.best, _PASSES_PER_NODE * self.with_loads * passes.cost(effort).prices.value

    def _check_saving(self, passes: Passes, effort: Effort) -> None:
        """Decline if a value costs not much more on another route."""
        if passes.cost(effort).factorisation > _COARSE_SHARE * self.alternative:
            raise Declined(_TOO_DEAR)
