"""The coarse level of a survey at one value of the parameter, in a basis that is anchored."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.band.shapes import NodeShapes
from slod_fenicsx.slod.basis.anchored import (
    Anchor,
    Anchoring,
    make_anchor,
    to_sources,
)
from slod_fenicsx.slod.basis.build import blocks_of
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import Condensed, fetch_condensed
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.fine.layout import locate
from slod_fenicsx.slod.fine.sources import KnownSources
from slod_fenicsx.slod.local.responses import as_pair, sides_to_solve
from slod_fenicsx.slod.offline import steps
from slod_fenicsx.slod.offline.estimate import estimate_error
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.steps import Pass, Plan
from slod_fenicsx.slod.offline.traversal import Known
from slod_fenicsx.slod.online.block_fields import LocalSolutions, solve_locally
from slod_fenicsx.slod.online.operator import LOCAL_BYTES, Operator
from slod_fenicsx.slod.online.reduction import (
    ReducedSurvey,
    reduce_by_reading_off,
    reduce_survey,
    solve_both_locally,
)
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.slod.precision import Precision
from slod_fenicsx.support.arrays import sparse_bytes, total_bytes
from slod_fenicsx.support.parallel import concatenate_all
from slod_fenicsx.support.sides import Side


@dataclass(eq=False)
class Node:
    """All that is kept of one value. The same on every rank, but for the `shapes`.

    Attributes:
        value: The value.
        precision: That of its large patches.
        matrix: The coarse matrix K; only its upper triangle if it is symmetric.
        symmetric: Whether it is.
        survey: The shots and the receivers.
        fluxes: As `Basis.fluxes` gives them.
        error: The estimated relative error of a whole field in this basis.
        compressed_by: As in `CoarseSystem`, if K has only single precision.
        sketches: For each `Side`, the `NodeShapes.sketches`, with a column for each shape.
        reach: For each, the (shapes, blocks) marks of where each shape lives.
        shapes: This rank's part of the shapes themselves, if there is room for them.
    """

    value: float
    precision: Precision
    matrix: sp.csr_array
    symmetric: bool
    survey: ReducedSurvey
    fluxes: np.ndarray
    error: float
    compressed_by: np.ndarray | None
    sketches: list[np.ndarray]
    reach: list[sp.csr_array]
    shapes: NodeShapes | None

    @property
    def nbytes(self) -> int:
        """Its memory, without the `shapes`."""
        of_sparse = sum(map(sparse_bytes, (self.matrix, *self.survey.loads, *self.reach)))
        return of_sparse + total_bytes([self.survey.local, *self.sketches])


@dataclass(frozen=True, eq=False)
class AnchoredBasis:
    """Builds the same basis functions at any value of the parameter.

    Attributes:
        job: The problem on its coarse mesh.
        plan: The patches.
        blocks: The blocks at the anchor, without their entries. They fix the sources.
        anchors: The anchor of each patch of this rank, by number.
        floor: As in `Anchoring`.
        precision: That of its large patches.
        load_bytes: About the memory for the local solution of a point load.
    """

    job: Job
    plan: Plan
    blocks: Blocks
    anchors: Mapping[int, Anchor]
    floor: float
    precision: Precision
    load_bytes: float

    @classmethod
    def of(cls, job: Job, selected: Pass, floor: float, may_round: bool) -> "AnchoredBasis":
        """Anchor the functions that a pass has selected. Collective.

        If it `may_round`, it follows a pass that has done with single precision.
        """
        operator = selected.operator
        functions = operator.basis.functions
        needed = blocks_of([patch for patch, _ in functions])
        condensed = fetch_condensed(operator.blocks, operator.condensed, needed)
        by_key: dict[bytes, Anchor] = {}
        for patch, found in functions:
            if patch.key not in by_key:
                by_key[patch.key] = make_anchor(patch, found, operator.skeleton, condensed)
        anchors = {patch.number: by_key[patch.key] for patch, _ in functions}
        precision = Precision.of_nodes(floor, may_round and operator.coarse_system.is_rounded)
        blocks = replace(operator.blocks, values={})
        load_bytes = LOCAL_BYTES * operator.entries_of_local_solution()
        return cls(job, selected.plan, blocks, anchors, floor, precision, load_bytes)

    def assemble(self, wanted: np.ndarray | None = None) -> Blocks:
        """Assemble the blocks at the present value: all, or those that are marked. Collective."""
        job = self.job
        own = self.blocks.own

        def sources(numbers: list[int]) -> dict[int, np.ndarray]:
            return {number: own[number].matrix.structure.sources for number in numbers}

        wanted = np.ones(len(self.blocks.owner), dtype=bool) if wanted is None else wanted
        rule = KnownSources(self.plan.cuts, of_blocks=sources)
        blocks = steps.assemble(job, self.plan, self.blocks, wanted[self.blocks.block_of], rule)
        new = {number: block for number, block in blocks.own.items() if wanted[number]}
        return replace(blocks, own=new, symmetric=blocks.symmetric and self.blocks.symmetric)

    def node(
        self,
        value: float,
        blocks: Blocks,
        condensed: Mapping[int, Condensed],
        loads: tuple[sp.csc_array, sp.csc_array],
        read_off: Side | None,
    ) -> tuple[Node, Space]:
        """Build the basis on blocks, of which some may be condensed, and reduce a survey to it.

        That has some `loads` on each side, of which one may be `read_off`.

        Returns:
            The node with its shapes, and their space.
        """
        progress = self.job.progress
        may_sketch = self.plan.family.selection.may_sketch
        solver = Anchoring(self.anchors, self.floor, may_sketch, precision=self.precision)
        solved_for = [loads[side] for side in Side if side != read_off]
        loaded_here = locate(blocks, sp.hstack(solved_for, format="csc"))
        loaded = set(concatenate_all(blocks.comm, np.fromiter(loaded_here, int)).tolist())
        built = steps.solve(self.job, self.plan, blocks, Known(condensed), solver, loaded=loaded)
        operator = built.operator
        fluxes = operator.basis.fluxes(blocks.comm)
        with progress.step("error estimate"):
            error = estimate_error(operator, strict=False, probed=built.probed).error
        with progress.step("sources and receivers"):
            survey, local = _reduce(self._for_loads(operator), loads, read_off)
            shapes = NodeShapes.of(operator, local)
            counts = survey.local.shape
            sketches = [shapes.sketches(operator, side, counts[side]) for side in Side]
            reach = [shapes.reach(blocks, side, counts[side]) for side in Side]
        matrix = operator.system.whole_matrix()
        operator.system.close()
        compressed_by = operator.basis.first if operator.coarse_system.is_rounded else None
        node = Node(
            value=value,
            precision=self.precision,
            matrix=matrix,
            symmetric=blocks.symmetric,
            survey=survey,
            fluxes=fluxes,
            error=error,
            compressed_by=compressed_by,
            sketches=sketches,
            reach=reach,
            shapes=shapes,
        )
        return node, Space(blocks, dict(operator.condensed), operator.skeleton, operator.basis)

    def _for_loads(self, operator: Operator) -> Operator:
        """Return the operator whose local solutions are smooth inside the blocks too."""

        @cache
        def of_block(number: int) -> Pair:
            matrix = operator.blocks.own[number].matrix
            at_anchor = self.blocks.own[number].matrix
            loads = operator.condensed[matrix.kind].loads
            sides = sides_to_solve(operator.blocks.symmetric)
            return as_pair([to_sources(loads[side], matrix, at_anchor) for side in sides])

        return replace(operator, to_sources=of_block)


def _reduce(
    operator: Operator, loads: tuple[sp.csc_array, sp.csc_array], read_off: Side | None
) -> tuple[ReducedSurvey, dict[Side, LocalSolutions]]:
    """Do all the local work for a survey. Collective."""
    scaled = [operator.blocks.elements.units.of_loads(loads[side], side) for side in Side]
    if read_off is None:
        local = solve_both_locally(operator, *scaled)
        survey = reduce_survey(operator, *local, scaled[Side.TRANSPOSE])
        return survey, dict(zip(Side, local, strict=True))
    of_loads = solve_locally(operator, scaled[read_off.other], read_off.other)
    return reduce_by_reading_off(operator, of_loads, scaled[read_off]), {read_off.other: of_loads}
