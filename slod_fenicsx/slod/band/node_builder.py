"""Builds the nodes of a band, and decides what each keeps in memory."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from weakref import WeakSet

from mpi4py import MPI

import numpy as np

from slod_fenicsx.costs.budget import Declined
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.surveys import Surveys
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.slod.band.block_terms import BlockTerms
from slod_fenicsx.slod.band.form_check import FormCheck
from slod_fenicsx.slod.band.nodes import AnchoredBasis, Node, NodeLoads, Workings
from slod_fenicsx.slod.band.spans import Spans, constant_loads
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import condense
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.online.block_fields import LocalSolutions
from slod_fenicsx.slod.online.reduction import side_to_read_off, size_of
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.slod.precision import Precision
from slod_fenicsx.support import memory
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.sides import Side

#: The share of the tolerance that a load may lose in its span.
_SPAN_ACCURACY = 1e-5
#: The local solutions for so many loads cost little beside the nodes of any sweep.
_FEW_LOADS = 1000
#: On fewer coarse cells than this, a node takes no less time beside its loads.
_FEW_CELLS = 250
#: A value takes the memory of so many nodes, and a new node so many bytes for each datum.
_NODES_IN_USE, _DATA_BYTES = 3, 32
#: The shapes of the nodes may take this share of the memory, and in a loop their workings that.
_FOR_SHAPES, _FOR_WORKINGS = 0.25, 0.35
#: The terms of the blocks may take this share of what is left.
_FOR_TERMS = 0.15


class NodeBuilder:
    """All methods are collective, and belong inside `Parameter.restoring`.

    Attributes:
        surveys: The loads.
        coarse: The coarse mesh.
        memory_limit: The bytes for the nodes and for building them, if there is a limit.
        read_off: The side whose loads are so many that they are read off the other's fields.
        with_loads: The cost of a node over that of one without loads.
        nodes_built: The nodes for the present form, those that have been replaced included.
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
        self.with_loads = 1 + of_loads / max(job.coarse.num_cells, _FEW_CELLS)

    @cached_property
    def spans(self) -> Spans:
        """The loads that the nodes survey. They are found only once tiles are seen to pay."""
        return Spans(self._job.problem.comm, self.surveys, self._band, _SPAN_ACCURACY * self._tol)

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
