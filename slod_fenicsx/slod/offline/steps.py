"""One pass through the offline steps: blocks, patches, and the coarse system."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.slod.basis.build import Batch, PatchProblems, PatchSolver, assign_patches
from slod_fenicsx.slod.basis.correctors import Correctors
from slod_fenicsx.slod.basis.families import Family
from slod_fenicsx.slod.basis.functions import Basis, Functions, make_basis
from slod_fenicsx.slod.basis.slod import Selecting
from slod_fenicsx.slod.fine.blocks import Blocks, assemble_blocks
from slod_fenicsx.slod.fine.condensed import Condensed, condense
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.fine.signatures import Signatures
from slod_fenicsx.slod.fine.sources import ByMedium, SourceRule
from slod_fenicsx.slod.offline import sizes
from slod_fenicsx.slod.offline.coarse_matrix import EarlyParts, Parts, assemble_coarse
from slod_fenicsx.slod.offline.coarse_size import coarse_size
from slod_fenicsx.slod.offline.costs import Traits
from slod_fenicsx.slod.offline.job import Job
from slod_fenicsx.slod.offline.policy import Effort
from slod_fenicsx.slod.offline.probes import Probed, rough_probes
from slod_fenicsx.slod.offline.rooms import Rooms, share_out
from slod_fenicsx.slod.offline.traversal import Known, Traversal
from slod_fenicsx.slod.online.coarse_system import CoarseSystem
from slod_fenicsx.slod.online.operator import Operator
from slod_fenicsx.slod.precision import Precision
from slod_fenicsx.support import memory
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import distribute


@dataclass(frozen=True, eq=False)
class Plan:
    """The patches and the sources of one pass.

    Attributes:
        family: The family of the patches.
        oversampling: (coarse cells,) the order ℓ around each coarse cell.
        cuts: How often each coarse cell is halved into sources, along each axis.
        patches: The patches that carry the correctors.
        precision: That of its large patches.
        dim: The dimension of the mesh.
    """

    family: Family
    oversampling: np.ndarray
    cuts: int
    patches: Patches
    precision: Precision
    dim: int

    @property
    def order(self) -> int:
        """The highest ℓ."""
        return int(self.oversampling.max())

    @property
    def effort(self) -> Effort:
        """How hard it tries."""
        return Effort(self.family, self.order, self.cuts, self.precision)

    @property
    def sources(self) -> SourceRule:
        """How it divides coarse cells into sources."""
        follows_medium = self.family.splits_sources or self.cuts > 0
        return ByMedium(self.cuts) if follows_medium else SourceRule()

    @property
    def solver(self) -> PatchSolver:
        """What selects the functions of its patches."""
        return Selecting(self.family.selection, self.dim, precision=self.precision)


@dataclass(frozen=True, eq=False)
class Pass:
    """The result of a pass, with what a later one can reuse.

    Attributes:
        plan: Its plan.
        operator: The solution operator.
        functions: The functions of each kind of patch on this rank, by key.
        probed: As in `Known`, for all patches; None if the pass has not solved for the probes.
        patches_solved: The number of patch problems that this rank solved for it.
        parts: Those of its coarse matrix, if they are kept.
    """

    plan: Plan
    operator: Operator
    functions: Mapping[bytes, Functions]
    probed: Mapping[int, Probed] | None
    patches_solved: int
    parts: Parts | None = None

    @property
    def known(self) -> Known:
        """What a later pass can take over."""
        operator = self.operator
        correctors = operator.correctors.kept
        return Known(operator.condensed, self.functions, correctors, self.probed or {})


def make_plan(job: Job, effort: Effort, oversampling: np.ndarray) -> Plan:
    """Lay out the patches, unless counts alone show that they cannot fit. Collective.

    `oversampling` is as in `Plan`, and takes the place of the effort's order.
    """
    family = effort.family
    order = int(oversampling.max())
    needs = sizes.before_patches(job.problem, job.graph, family, order, effort.cuts)
    memory.require(job.problem.comm, job.settings.memory_limit, needs)
    patches = family.patches(job.graph, oversampling)
    plan = Plan(family, oversampling, effort.cuts, patches, effort.precision, job.graph.dim)
    fewest_sources = Traits.assumed(job.problem, job.coarse.num_cells).sources
    needs["coarse system"] = _coarse_bytes(job, plan, fewest_sources, plan.precision)
    memory.require(job.problem.comm, job.settings.memory_limit, needs)
    return plan


def _coarse_bytes(job: Job, plan: Plan, sources: np.ndarray, precision: Precision) -> float:
    """Return this rank's bytes of the coarse system, given the `Traits.sources`."""
    graph = job.graph
    sources = sources * 2 ** (graph.dim * plan.cuts)
    size = coarse_size(graph, plan.family, plan.patches, plan.order, sources)
    return sizes.coarse_system(size, graph.dim, precision) / job.problem.comm.size


def assemble(
    job: Job,
    plan: Plan,
    earlier: Blocks | None = None,
    changed: np.ndarray | None = None,
    sources: SourceRule | None = None,
    signatures: Signatures | None = None,
) -> Blocks:
    """Assemble the blocks of a plan. Collective.

    Earlier blocks of the same shape are kept, but for those with `changed` coarse cells.
    `sources` takes the place of the plan's rule, and `signatures` is as in `assemble_blocks`.
    """
    block_of = plan.patches.block_of
    if earlier is None or earlier.cuts != plan.cuts or (earlier.block_of != block_of).any():
        earlier = None
        changed = None
    elif changed is None:
        return earlier
    room = memory.room_per_rank(job.problem.comm, job.settings.memory_limit)
    with job.progress.step("cell matrices"):
        return assemble_blocks(
            job.problem,
            job.graph,
            job.elements,
            block_of,
            sources or plan.sources,
            job.progress,
            changed,
            earlier,
            room,
            signatures,
        )


@dataclass(frozen=True, eq=False)
class Prepared:
    """Condensed blocks with this rank's patches, and the steps from there to an operator.

    All methods are collective.

    Attributes:
        job: The problem on its coarse mesh.
        blocks: The blocks.
        batch: The patches.
        solver: What solves them.
        rooms: The use of the memory.
        condensed: The kinds of blocks.
        single: Whether the coarse system of a basis in single precision is in that too.
    """

    job: Job
    blocks: Blocks
    batch: Batch
    solver: PatchSolver
    rooms: Rooms
    condensed: Mapping[int, Condensed]
    single: bool

    @classmethod
    def of(
        cls,
        job: Job,
        plan: Plan,
        blocks: Blocks,
        batch: Batch,
        solver: PatchSolver,
        known: Known,
        announce: Callable[[Rooms], None] | None = None,
        loaded: Container[int] | None = None,
        is_probed: bool = True,
    ) -> "Prepared":
        """Share out the memory, `announce` that, and condense the blocks that are not known."""
        rooms = share_out(
            blocks,
            batch,
            known.condensed,
            known.functions,
            solver.precision,
            _coarse_bytes(job, plan, Traits.of(blocks).sources, solver.precision),
            job.settings.memory_limit,
            loaded,
            is_probed,
        )
        if announce is not None:
            announce(rooms)
        condensed = condense(blocks, known.condensed, job.progress, rooms.without_room)
        single = solver.precision.rounds_coarse_system(bool(job.settings.petsc_options))
        return cls(job, blocks, batch, solver, rooms, condensed, single)

    def gatherer(self, room: float) -> Callable[..., PatchProblems]:
        """Return what prepares the problems of some patches, with room for their complements."""
        job = self.job
        parts = (
            self.blocks,
            self.condensed,
            self.batch.skeleton,
            job.settings.local_solver_choice,
            job.progress,
        )
        return partial(PatchProblems.gather, *parts, room)

    def coarse_matrix(
        self, basis: Basis, early: EarlyParts | None = None, kept: Parts | None = None
    ) -> sp.csr_array:
        """Return this rank's part of the coarse matrix, as `operator` takes it."""
        blocks = self.blocks
        upper = blocks.symmetric and self.compresses(basis)
        memory.release_freed()
        with self.job.progress.step("coarse assembly"):
            room = self.rooms.load_room
            return assemble_coarse(
                blocks, self.condensed, basis, room, early, upper, self.single, kept
            )

    def compresses(self, basis: Basis) -> bool:
        """Tell whether the coarse system of a basis is factored in single precision."""
        return self.single and on_any_rank(self.blocks.comm, basis.is_rounded)

    def operator(
        self,
        basis: Basis,
        correctors: Mapping[bytes, Pair],
        make_matrix: Callable[[], sp.csr_array],
    ) -> Operator:
        """Factor the coarse matrix. It is made only now, so that it can be freed before that."""
        blocks = self.blocks
        comm = blocks.comm
        compressed = self.compresses(basis)
        matrix = distribute(comm, make_matrix(), upper=blocks.symmetric and compressed)
        memory.release_freed()
        with self.job.progress.step("coarse factorisation"):
            options = self.job.settings.ksp_options
            first = basis.first if compressed else None
            system = CoarseSystem(comm, matrix, blocks.symmetric, options, first)
        parts = blocks, self.condensed, self.batch.skeleton, basis, self.correctors(correctors)
        return Operator(*parts, self.job.batch_room, system, self.rooms.spare)

    def correctors(self, known: Mapping[bytes, Pair]) -> Correctors:
        """Return the cache of the correctors, with some in it."""
        rooms = self.rooms
        return Correctors(
            self.blocks.comm,
            self.batch.patches,
            known,
            rooms.corrector_sizes,
            rooms.corrector_room,
            self.solver,
            self.gatherer(rooms.load_room),
        )


class Solved(NamedTuple):
    """The patches of a pass, solved.

    Attributes:
        traversal: What they have given.
        basis: Their functions.
        early: The parts of the coarse matrix that were made on the way.
        patches_solved: The number of patch problems that this rank has solved.
    """

    traversal: Traversal
    basis: Basis
    early: EarlyParts | None
    patches_solved: int


def solve_patches(
    prepared: Prepared,
    plan: Plan,
    supports: Patches,
    known: Known,
    is_probed: bool = True,
    adds_early: bool = True,
) -> Solved:
    """Solve those that are not known. Collective.

    If the basis `is_probed`, that includes what the estimate needs.
    """
    blocks = prepared.blocks
    batch = prepared.batch
    with prepared.job.progress.step("patch problems"):
        probes = _probes_to_solve_for(prepared, known) if is_probed else None
        traversal = Traversal(batch.patches, known, prepared.rooms.with_corrector, probes)
        unsolved = traversal.unsolved()
        early = None
        other_supports = [] if supports is plan.patches else batch.supports
        if supports is plan.patches and adds_early:
            early = EarlyParts(
                blocks, prepared.condensed, supports, batch.supports, prepared.single
            )
        problems = prepared.gatherer(prepared.rooms.build_room)(unsolved + other_supports)
        traversal.run(problems, prepared.solver, early)
        solved = traversal.functions
        functions, count = plan.family.functions(problems, batch.supports, solved, plan.order)
        basis = make_basis(blocks, supports, functions)
    return Solved(traversal, basis, early, len(unsolved) if count is None else count)


def solve(
    job: Job,
    plan: Plan,
    blocks: Blocks,
    known: Known,
    announce: Callable[[Rooms], None] | None = None,
    loaded: Container[int] | None = None,
    parts: Parts | None = None,
) -> Pass:
    """Build the basis on assembled blocks, and factor its coarse system. Collective.

    `loaded` is as in `share_out`. Any `parts` of the coarse matrix are used, and kept up to date.
    """
    family = plan.family
    solver = plan.solver
    family.check(blocks)
    with job.progress.step("condensation"):
        supports = family.supports(job.graph, plan.patches, plan.order)
        batch = assign_patches(blocks, plan.patches, supports).keyed(solver)
        prepared = Prepared.of(job, plan, blocks, batch, solver, known, announce, loaded)
    traversal, basis, early, count = solve_patches(
        prepared, plan, supports, known, adds_early=parts is None
    )
    make_matrix = partial(prepared.coarse_matrix, basis, early, parts)
    operator = prepared.operator(basis, traversal.correctors, make_matrix)
    return Pass(plan, operator, traversal.functions, traversal.probed, count, parts)


def _probes_to_solve_for(prepared: Prepared, known: Known) -> np.ndarray | None:
    """Return the rough probes, unless every rank will have all its correctors. Collective."""
    keys = {patch.key for patch in prepared.batch.patches}
    lacks_some = any(key in known.functions and key not in known.correctors for key in keys)
    if prepared.rooms.keeps_correctors and not on_any_rank(prepared.blocks.comm, lacks_some):
        return None
    strict = prepared.job.settings.tol is not None
    return rough_probes(prepared.blocks, prepared.condensed, prepared.batch.skeleton, strict)
