"""The coarse level of a survey at one value of the parameter, in a basis that is anchored."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.band.shapes import NodeShapes
from slod_fenicsx.slod.basis.anchored import Anchor, Anchoring, make_anchor, to_sources
from slod_fenicsx.slod.basis.build import Batch, blocks_of
from slod_fenicsx.slod.basis.functions import SHIFT
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import fetch_condensed
from slod_fenicsx.slod.fine.layout import Pieces, locate
from slod_fenicsx.slod.offline import steps
from slod_fenicsx.slod.offline.coarse_matrix import Parts
from slod_fenicsx.slod.offline.coarse_pattern import CoarsePattern
from slod_fenicsx.slod.offline.estimate import estimate_error
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.steps import Pass, Plan, Prepared, Solved
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.slod.online.block_fields import LocalSolutions, solve_locally
from slod_fenicsx.slod.online.correction import LOCAL_BYTES, Correction
from slod_fenicsx.slod.online.reduction import (
    ReducedSurvey,
    reduce_by_reading_off,
    reduce_survey,
    solve_both_locally,
)
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.slod.precision import Precision
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import sparse_bytes, total_bytes
from slod_fenicsx.support.parallel import concatenate_all, on_any_rank, reduce_all
from slod_fenicsx.support.sides import Side

#: The error of a basis varies over its band by about this factor more than its fluxes show.
_BESIDE_FLUXES = 1.2


class Accuracy(NamedTuple):
    """The estimated relative error of a whole field at the anchor, and the `Node.fluxes` there."""

    error: float
    fluxes: np.ndarray

    def at(self, fluxes: np.ndarray) -> float:
        """Return the error with other fluxes. It grows as those do, once they are as large."""
        least = max(self.error**2, np.finfo(float).tiny)
        growth = max(of(fluxes) / max(of(self.fluxes), least) for of in (np.max, np.median))
        return _BESIDE_FLUXES * self.error * max(growth, 1.0) ** 0.5


@dataclass(eq=False)
class Workings:
    """What a node is made from. With these, it can follow a local change of the form.

    Attributes:
        blocks: Its blocks.
        known: Their kinds, and those of its patches.
        parts: The parts of its coarse matrix; None if they are not to be kept.
    """

    blocks: Blocks
    known: Known = field(default_factory=Known)
    parts: Parts | None = None

    def with_blocks(self, new: Blocks) -> "Workings":
        """Return them with some blocks replaced."""
        blocks = self.blocks
        symmetric = blocks.symmetric and new.symmetric
        merged = replace(new, own={**blocks.own, **new.own}, symmetric=symmetric)
        return replace(self, blocks=merged)

    @property
    def nbytes(self) -> int:
        """This rank's memory, without the functions."""
        correctors = [array for pair in self.known.correctors.values() for array in pair]
        parts = (self.parts or {}).values()
        return total_bytes([*self.known.condensed.values(), *correctors, *parts])


@dataclass(eq=False)
class Node:
    """All that is kept of one value. Its first three arrays aside, it is alike on every rank.

    Attributes:
        triangles: This rank's slice of the coarse matrix K; see `coarse_pattern.py`.
        shapes: Its part of the shapes, if there is room for them.
        workings: Its part of those, likewise.
        value: The value.
        precision: That of its large patches.
        is_rounded: Whether K has only single precision.
        survey: The shots and the receivers.
        fluxes: As `Basis.fluxes` gives them.
        error: The estimated relative error of a whole field in this basis, if it was probed.
        sketches: For each `Side`, the `NodeShapes.sketches`, with a column for each shape.
        reach: For each, the (shapes, blocks) marks of where each shape lives.
    """

    triangles: np.ndarray
    shapes: NodeShapes | None
    workings: Workings | None
    value: float
    precision: Precision
    is_rounded: bool
    survey: ReducedSurvey
    fluxes: np.ndarray
    error: float | None
    sketches: list[np.ndarray]
    reach: list[sp.csr_array]

    @property
    def nbytes(self) -> int:
        """Its memory, without the `shapes` and the `workings`."""
        of_sparse = sum(map(sparse_bytes, (*self.survey.loads, *self.reach)))
        return of_sparse + total_bytes([self.triangles, self.survey.local, *self.sketches])


class NodeLoads(NamedTuple):
    """The loads of each side that a node surveys, and the side that is read off, if any."""

    columns: tuple[sp.csc_array, sp.csc_array]
    read_off: Side | None

    def blocks(self, blocks: Blocks, but: Side | None) -> set[int]:
        """Return the blocks of all ranks that hold loads, but those of one side. Collective."""
        columns = sp.hstack([self.columns[side] for side in Side if side != but], format="csc")
        here = np.fromiter(locate(blocks, columns), int)
        return set(concatenate_all(blocks.comm, here).tolist())


@dataclass(frozen=True, eq=False)
class AnchoredBasis:
    """Builds the same basis functions at any value of the parameter.

    Attributes:
        job: The problem on its coarse mesh.
        plan: The patches.
        blocks: The blocks at the anchor, without their entries. They fix the sources.
        batch: The patches of this rank there.
        anchors: The anchor of each of those, by number.
        first: As in `Basis`.
        pattern: That of the coarse matrix.
        floor: As in `Anchoring`.
        precision: That of its large patches.
        load_bytes: About the memory for the local solution of a point load.
        accuracy: What the node at the anchor has shown, once that is built.
    """

    job: Job
    plan: Plan
    blocks: Blocks
    batch: Batch
    anchors: Mapping[int, Anchor]
    first: np.ndarray
    pattern: CoarsePattern
    floor: float
    precision: Precision
    load_bytes: float
    accuracy: Accuracy = field(default_factory=lambda: Accuracy(np.inf, np.ones(1)))

    @classmethod
    def of(cls, job: Job, selected: Pass, floor: float, may_round: bool) -> "AnchoredBasis":
        """Anchor the functions that a pass has selected. Collective.

        If it `may_round`, it follows a pass that has done with single precision.
        """
        operator = selected.operator
        patches = [patch for patch, _ in operator.basis.functions]
        condensed = fetch_condensed(operator.blocks, operator.condensed, blocks_of(patches))
        by_key: dict[bytes, Anchor] = {}
        for patch, found in operator.basis.functions:
            if patch.key not in by_key:
                by_key[patch.key] = make_anchor(patch, found, operator.skeleton, condensed)
        return cls(
            job=job,
            plan=selected.plan,
            blocks=replace(operator.blocks, values={}),
            batch=Batch(operator.skeleton, patches, patches),
            anchors={patch.number: by_key[patch.key] for patch in patches},
            first=operator.basis.first,
            pattern=CoarsePattern(job.graph, selected.plan.patches, operator.basis.first),
            floor=floor,
            precision=Precision.of_nodes(floor, may_round and operator.coarse_system.is_rounded),
            load_bytes=LOCAL_BYTES * operator.entries_of_local_solution(),
        )

    def node(
        self, value: float, given: Workings, loads: NodeLoads, is_probed: bool
    ) -> tuple[Node, Space]:
        """Build the basis from what is given, and reduce a survey to it. Collective.

        Returns:
            The node with its shapes and its workings, and the space of those shapes.
        """
        job = self.job
        blocks = given.blocks
        may_sketch = self.plan.family.selection.may_sketch
        solver = Anchoring(self.anchors, self.floor, may_sketch, precision=self.precision)
        loaded = loads.blocks(blocks, but=loads.read_off)
        with job.progress.step("condensation"):
            batch = self.batch.with_kinds_of(blocks)
            prepared = Prepared.of(
                job, self.plan, blocks, batch, solver, given.known, None, loaded, is_probed
            )
        # New loads may reach a patch that has had no corrector.
        lacking = prepared.rooms.with_corrector - given.known.correctors.keys()
        functions = {key: each for key, each in given.known.functions.items() if key not in lacking}
        known = replace(given.known, functions=functions)
        solved = steps.solve_patches(
            prepared, self.plan, self.plan.patches, known, is_probed, given.parts is None
        )
        triangles = self._own_triangles(prepared, solved, given.parts)
        error = self._estimate(prepared, solved, triangles) if is_probed else None
        correctors = prepared.correctors(solved.traversal.correctors)
        space = blocks, prepared.condensed, batch.skeleton, solved.basis
        lacks_room = prepared.rooms.corrector_room < np.inf or prepared.rooms.without_room
        is_short = on_any_rank(blocks.comm, lacks_room)
        correction = _SmoothCorrection(*space, correctors, job.batch_room, is_short)
        with job.progress.step("sources and receivers"):
            survey, local = _reduce(correction, loads)
            shapes = NodeShapes.of(correction, local)
            counts = survey.local.shape
            sketches = [shapes.sketches(correction, side, counts[side]) for side in Side]
            reach = [shapes.reach(blocks, side, counts[side]) for side in Side]
        comm = blocks.comm
        found = solved.traversal
        known = Known(prepared.condensed, found.functions, found.correctors, found.probed or {})
        mine = np.array_split(reduce_all(comm, triangles), comm.size, axis=1)[comm.rank]
        node = Node(
            triangles=mine if comm.size == 1 else mine.copy(),
            shapes=shapes,
            workings=replace(given, known=known),
            value=value,
            precision=self.precision,
            is_rounded=prepared.compresses(solved.basis),
            survey=survey,
            fluxes=solved.basis.fluxes(comm),
            error=error,
            sketches=sketches,
            reach=reach,
        )
        return node, Space(*space)

    def _own_triangles(self, prepared: Prepared, solved: Solved, kept: Parts | None) -> np.ndarray:
        """Return the part of the coarse matrix from this rank's blocks."""
        blocks = prepared.blocks
        with self.job.progress.step("coarse assembly"):
            entries = self.pattern.new_entries(blocks.symmetric)
            shares = solved.basis.shares(blocks)
            room = prepared.rooms.load_room
            entries.add_blocks(
                blocks, prepared.condensed, shares, room, solved.early, prepared.single, kept
            )
            triangles = self.pattern.triangles(entries)
            triangles[:, self.pattern.diagonal] += SHIFT / blocks.comm.size
        return triangles

    def _estimate(self, prepared: Prepared, solved: Solved, triangles: np.ndarray) -> float:
        upper = prepared.blocks.symmetric and prepared.compresses(solved.basis)
        operator = prepared.operator(
            solved.basis,
            solved.traversal.correctors,
            lambda: self.pattern.matrix(triangles, upper),
        )
        with self.job.progress.step("error estimate"):
            error = estimate_error(operator, strict=False, probed=solved.traversal.probed).error
        operator.system.close()
        return error


@dataclass(frozen=True, eq=False)
class _SmoothCorrection(Correction):
    """Its local solutions are smooth in the parameter inside the blocks too.

    Attributes:
        is_short: Whether any rank lacks the room for what the loads of the node need.
    """

    is_short: bool

    @property
    def recomputes(self) -> bool:
        return self.is_short

    def _take_off_sources(self, on_blocks: Pieces, loads: Rows, side: Side) -> Rows:
        minus_g = self.skeleton.zeros(loads.k)
        for number, condensed in on_blocks.items():
            matrix = self.blocks.own[number].matrix
            g = to_sources(self.condensed[matrix.kind].loads[side], matrix) @ condensed
            minus_g.add(self.skeleton.of(number)[-len(g) :], -g)
        self._maps[side].source_loads.add_product(minus_g, loads)
        return minus_g


def _reduce(
    correction: Correction, loads: NodeLoads
) -> tuple[ReducedSurvey, dict[Side, LocalSolutions]]:
    """Do all the local work for a survey. Collective."""
    columns, read_off = loads
    scaled = [correction.blocks.elements.units.of_loads(columns[side], side) for side in Side]
    if read_off is None:
        local = solve_both_locally(correction, *scaled)
        survey = reduce_survey(correction, *local, scaled[Side.TRANSPOSE])
        return survey, dict(zip(Side, local, strict=True))
    of_loads = solve_locally(correction, scaled[read_off.other], read_off.other)
    survey = reduce_by_reading_off(correction, of_loads, scaled[read_off])
    return survey, {read_off.other: of_loads}
