"""The parts of a band, each with a basis of its own, and how they are built and refined.

Only the first nodes of a sweep may be in single precision. Their rounding shows in the last terms
of the series, as the error of the interpolation does. No more nodes would cure it, so every
refinement starts afresh in double precision.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple
from weakref import WeakSet

from mpi4py import MPI

import numpy as np

from slod_fenicsx.costs.budget import Budget, Declined
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.surveys import Surveys
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.slod.band.block_terms import BlockTerms, has_drifted
from slod_fenicsx.slod.band.form_check import FormCheck
from slod_fenicsx.slod.band.model import Model
from slod_fenicsx.slod.band.nodes import Accuracy, AnchoredBasis, Node, NodeLoads, Workings
from slod_fenicsx.slod.band.policy import FIRST_NODES
from slod_fenicsx.slod.band.spans import Spans, constant_loads
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import condense
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.passes import Passes, Result
from slod_fenicsx.slod.offline.policy import Effort, End
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.slod.online.block_fields import LocalSolutions
from slod_fenicsx.slod.online.reduction import side_to_read_off, size_of
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.slod.precision import Precision
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.sides import Side

#: Fluxes are not reduced below this floor, whose square is the rounding error of the coarse matrix.
_LOWEST_FLOOR = 1e-7
#: The share of the tolerance that a load may lose in its span.
_SPAN_ACCURACY = 1e-5
#: The local solutions for so many loads cost little beside the nodes of any sweep.
_FEW_LOADS = 1000
#: On fewer coarse cells than this, a node takes no less time beside its loads.
_FEW_CELLS = 250
#: The coarse matrix must be factored for less than this share of a value on another route.
_COARSE_SHARE = 0.4
#: A value takes the memory of so many nodes, and a new node so many bytes for each datum.
_NODES_IN_USE, _DATA_BYTES = 3, 32
#: A node takes the time of so many passes, and the first ones with their anchor that of so many.
_PASSES_PER_NODE = 1.3
FIRST_PASSES = _PASSES_PER_NODE * FIRST_NODES + 1.5
#: The shapes of the nodes may take this share of the memory, and in a loop their workings that.
_FOR_SHAPES, _FOR_WORKINGS = 0.25, 0.35
#: An anchor serves while the rows of its blocks have changed by no more than this factor.
_MOST_DRIFT = 16.0
#: The terms of the blocks may take this share of what is left.
_FOR_TERMS = 0.15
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


class Builder:
    """Builds segments. All methods are collective, and belong inside `Parameter.restoring`.

    They raise `Declined` where a basis fails, or costs too much beside another route.

    Attributes:
        alternative: The operations for one value on that route; infinite if none is open.
        most_for_pass: Those that the passes for an anchor may take.
        memory_limit: The bytes for the nodes and for building them, if there is a limit.
        read_off: The side whose loads are so many that they are read off the other's fields.
        nodes_built: The nodes of all segments, those that have been replaced included.
        coarse: The coarse mesh.
        is_in_loop: Whether local changes are expected, for which the nodes keep their workings.
    """

    def __init__(
        self,
        job: Job,
        parameter: Parameter,
        terms: Terms,
        band: Band,
        surveys: Surveys,
        tol: float,
        with_fields: Collection[Side] = (),
    ) -> None:
        """Take the relative error of the data that is enough, and the sides that need fields."""
        self.alternative = inf
        self.most_for_pass = inf
        self.is_in_loop = False
        self.coarse = job.coarse
        self._parameter = parameter
        self._terms = terms
        self._band = band
        self._tol = tol
        self._nodes: WeakSet[Node] = WeakSet()
        self.memory_limit = job.settings.memory_limit
        self._with_fields = with_fields
        self._room = memory.room_per_rank(job.problem.comm, self.memory_limit)
        self.follow(job, surveys)

    def follow(self, job: Job, surveys: Surveys) -> None:
        """Take up the form and the loads as they are now, on the same coarse mesh."""
        self.nodes_built = 0
        self.surveys = surveys
        self.__dict__.pop("spans", None)
        self._job = job
        self._form = FormCheck(job, self._parameter, self._terms)
        self._block_terms: BlockTerms | None = None
        comm = job.problem.comm
        of_shots, of_receivers = (constant_loads(comm, surveys, side)[0] for side in Side)
        sizes = size_of(comm, of_shots), size_of(comm, of_receivers)
        # The local solutions for as many loads as coarse cells take about as long as a node.
        self.read_off = side_to_read_off(sizes, few=max(job.coarse.num_cells, _FEW_LOADS))
        if self.read_off in self._with_fields:
            self.read_off = None
        of_loads = sum(sizes[side] for side in Side if side != self.read_off)
        self._with_loads = 1 + of_loads / max(job.coarse.num_cells, _FEW_CELLS)

    @cached_property
    def spans(self) -> Spans:
        """The loads that the nodes survey. They are found only once tiles are seen to pay."""
        return Spans(self._job.problem.comm, self.surveys, self._band, _SPAN_ACCURACY * self._tol)

    def segment(self, band: Band, target: float, floor: float, splits: int) -> Segment:
        """Select a basis in the middle of a band, and build its first nodes."""
        if splits == 0 and self.most_for_pass < inf:
            passes = Passes(self._job, takes_loads=False, target=target)
            share = (
                self._with_loads * passes.cost(passes.goal.base).prices.value / self.most_for_pass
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
        return passes.best, _PASSES_PER_NODE * self._with_loads * passes.cost(effort).prices.value

    def _check_saving(self, passes: Passes, effort: Effort) -> None:
        """Decline if a value costs not much more on another route."""
        if passes.cost(effort).factorisation > _COARSE_SHARE * self.alternative:
            raise Declined(_TOO_DEAR)

    def _node(
        self,
        basis: AnchoredBasis,
        value: float,
        given: Workings | None = None,
        is_probed: bool = False,
    ) -> Node:
        """Build a node, from any workings that it has."""
        self.nodes_built += 1
        self._job.progress.say(f"node {self.nodes_built}, at omega = {value:.6g}")
        with self._at(value):
            node, _ = self._build(basis, value, given, is_probed)
        if not self._keeps_shapes(node):
            node.shapes = None
        is_full = self._bytes_of_workings(node) > _FOR_WORKINGS * self._room
        if not self.is_in_loop or on_any_rank(self._job.problem.comm, is_full):
            node.workings = None
        self._nodes.add(node)
        return node

    def _build(
        self,
        basis: AnchoredBasis,
        value: float,
        given: Workings | None = None,
        is_probed: bool = False,
        held: float = 0.0,
    ) -> tuple[Node, Space]:
        """Return the node at a value and its space, beside some bytes that are `held`."""
        comm = self._job.problem.comm
        free_dropped(comm)
        loads = self.spans.columns(Side.FORM), self.spans.columns(Side.TRANSPOSE)
        self._parameter.set(value)
        count = sum(size_of(comm, loads[side]) for side in Side if side != self.read_off)
        data = _DATA_BYTES * loads[0].shape[1] * loads[1].shape[1]
        basis = replace(basis, job=self.job_beside(count * basis.load_bytes + data + held))
        workings = given or Workings(self._blocks_of(basis))
        if self.is_in_loop and workings.parts is None:
            workings.parts = {}
        try:
            return basis.node(value, workings, NodeLoads(loads, self.read_off), is_probed)
        except ConvergenceError:
            if not basis.precision.single:
                raise
        # The coarse system may have failed in single precision only.
        return self._build(replace(basis, precision=Precision.DOUBLE), value, None, is_probed, held)

    def _blocks_of(self, basis: AnchoredBasis, wanted: np.ndarray | None = None) -> Blocks:
        """Return all blocks at the present value, or the wanted ones. The last terms are kept."""
        blocks = basis.blocks
        wanted = np.ones(len(blocks.owner), dtype=bool) if wanted is None else wanted
        with self._job.progress.step("cell matrices"):
            if self._block_terms is None or not self._block_terms.holds(blocks, wanted):
                self._block_terms = None
                forms = self._terms.forms(blocks.elements.cells_in(wanted[blocks.block_of]))
                room = _FOR_TERMS * memory.room_per_rank(blocks.comm, self.memory_limit)
                self._block_terms = BlockTerms(blocks, wanted, forms, self._terms.weights, room)
            return self._block_terms.blocks(wanted)

    def _keeps_shapes(self, new: Node) -> bool:
        """Tell whether there is use and room for the shapes of a node. Data alone need none."""
        is_full = self._bytes_of_shapes(new) > _FOR_SHAPES * self._room
        return bool(self._with_fields) and not on_any_rank(self._job.problem.comm, is_full)

    def _bytes_of_shapes(self, *new: Node) -> int:
        return sum(node.shapes.nbytes for node in (*self._nodes, *new) if node.shapes)

    def _bytes_of_workings(self, *new: Node) -> int:
        return sum(node.workings.nbytes for node in (*self._nodes, *new) if node.workings)

    def on_fine_mesh(
        self, basis: AnchoredBasis, node: Node, wanted: np.ndarray, held: float
    ) -> tuple[Space, dict[Side, LocalSolutions]]:
        """Set the parameter to a node, and return its space and its local solutions.

        Only the `wanted` blocks are sure to be in the space. A node without shapes is built again.
        """
        job = self.job_beside(held)
        self._parameter.set(node.value)
        shapes = node.shapes
        if shapes is None:
            basis = replace(basis, precision=node.precision)
            again, space = self._build(basis, node.value, held=held)
            assert again.shapes is not None
            if self._keeps_shapes(again):
                node.shapes = again.shapes
            return space, again.shapes.local
        if node.workings is not None:
            blocks = node.workings.blocks
            kinds = node.workings.known.condensed
            return Space(blocks, kinds, shapes.skeleton, shapes.basis), shapes.local
        blocks = self._blocks_of(basis, wanted)
        without_room = {blocks.own[n].matrix.kind for n in shapes.without_room & blocks.own.keys()}
        with job.progress.step("condensation"):
            condensed = condense(blocks, {}, job.progress, without_room)
        return Space(blocks, condensed, shapes.skeleton, shapes.basis), shapes.local

    def form_check(self, terms: Terms) -> FormCheck:
        """Return the check of another form on these coarse cells."""
        return FormCheck(self._job, self._parameter, terms)

    def job_beside(self, nbytes: float) -> Job:
        """Return the job with the memory that is left beside the nodes and some more bytes.

        Raises:
            MemoryError: If there is none.
        """
        job = self._job
        comm = job.problem.comm
        sizes = [node.nbytes for node in self._nodes]
        needs = {"sources and receivers": nbytes, "a value": _NODES_IN_USE * max(sizes, default=0)}
        if self.memory_limit is not None:
            needs["nodes"] = sum(sizes) + self._bytes_of_shapes() + self._bytes_of_workings()
            needs["terms"] = self._block_terms.nbytes if self._block_terms else 0
        memory.require(comm, self.memory_limit, needs)
        if self.memory_limit is None:
            return job
        left = max(self.memory_limit - comm.allreduce(sum(needs.values()), op=MPI.MAX), 1)
        return job.with_loads_in(left)

    @contextmanager
    def _at(self, value: float) -> Iterator[None]:
        """Set the parameter, and leave to the other routes what fails there."""
        try:
            with self._parameter.naming(value):
                yield
        except (SingularError, ConvergenceError, MemoryError) as error:
            reason = f"The direct route ran because tiles failed. {error}"
            raise Declined(reason, error.with_traceback(None)) from None
