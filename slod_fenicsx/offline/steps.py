"""One pass through the offline steps: blocks, patches, and the coarse system."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.build import PatchProblems, assign_patches, distinct
from slod_fenicsx.basis.families import Family
from slod_fenicsx.basis.functions import Basis, make_basis
from slod_fenicsx.basis.slod import Solved
from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.fine.blocks import Blocks, assemble_blocks
from slod_fenicsx.fine.condensed import Condensed, condense
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.fine.sources import SourceRule
from slod_fenicsx.offline import sizes
from slod_fenicsx.offline.coarse_matrix import assemble_coarse
from slod_fenicsx.offline.job import Job
from slod_fenicsx.offline.policy import Level
from slod_fenicsx.online.coarse_system import CoarseSystem
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support import memory
from slod_fenicsx.support.petsc import distribute


@dataclass(frozen=True, eq=False)
class Plan:
    """The patches and the sources of one pass.

    Attributes:
        family: The family of the patches.
        oversampling: (coarse cells,) the order ℓ around each coarse cell.
        cuts: How often each coarse cell is halved into sources, along each axis.
        patches: The patches that carry the correctors.
    """

    family: Family
    oversampling: np.ndarray
    cuts: int
    patches: Patches

    @property
    def order(self) -> int:
        """The highest ℓ."""
        return int(self.oversampling.max())

    @property
    def level(self) -> Level:
        """How hard it tries."""
        return Level(self.family, self.order, self.cuts)


@dataclass(frozen=True, eq=False)
class Pass:
    """The result of a pass, with what a later one can reuse.

    Attributes:
        plan: Its plan.
        operator: The solution operator.
        solved: Each kind of patch on this rank, by key.
        patches_solved: The number of patch problems that this rank solved for it.
    """

    plan: Plan
    operator: Operator
    solved: Mapping[bytes, Solved]
    patches_solved: int


def make_plan(job: Job, family: Family, oversampling: np.ndarray, cuts: int) -> Plan:
    """Lay out the patches, unless counts alone show that they cannot fit. Collective."""
    needs = sizes.before_blocks(job.problem, job.graph, family, int(oversampling.max()), cuts)
    memory.require(job.problem.comm, job.settings.memory_limit, needs)
    return Plan(family, oversampling, cuts, family.patches(job.graph, oversampling))


def assemble(
    job: Job,
    plan: Plan,
    earlier: Blocks | None = None,
    changed: np.ndarray | None = None,
    stored_sources: Callable[[list[int]], Mapping[int, np.ndarray]] | None = None,
) -> Blocks:
    """Assemble the blocks of a plan. Collective.

    Earlier blocks of the same shape are kept, but for those with `changed` coarse cells.
    `stored_sources` is as in `SourceRule`.
    """
    block_of = plan.patches.block_of
    if earlier is None or earlier.cuts != plan.cuts or (earlier.block_of != block_of).any():
        earlier = None
        changed = None
    elif changed is None:
        return earlier
    rule = SourceRule(plan.cuts, plan.family.splits_sources or plan.cuts > 0, stored_sources)
    room = memory.room_per_rank(job.problem.comm, job.settings.memory_limit)
    with job.progress.step("cell matrices"):
        return assemble_blocks(
            job.problem,
            job.graph,
            job.elements,
            block_of,
            rule,
            job.progress,
            changed,
            earlier,
            room,
        )


def solve(job: Job, plan: Plan, blocks: Blocks, earlier: Pass | None) -> Pass:
    """Build the basis on assembled blocks, and factor its coarse system. Collective.

    Kinds of blocks and of patches that an earlier pass had are taken from it.
    """
    family = plan.family
    progress = job.progress
    known_patches = earlier.solved if earlier else {}
    known_blocks = earlier.operator.condensed if earlier else {}
    family.check(blocks)
    with progress.step("condensation"):
        supports = family.supports(job.graph, plan.patches, plan.order)
        batch = assign_patches(blocks, plan.patches, supports)
        unsolved = distinct(batch.patches, known_patches)
        other_supports = [] if supports is plan.patches else batch.supports
        needs = sizes.before_patches(
            blocks, unsolved + distinct(other_supports), known_blocks, plan.order
        )
        memory.require(blocks.comm, job.settings.memory_limit, needs)
        condensed = condense(blocks, known_blocks, progress)
        blocks = blocks.without_entries()
    with progress.step("patch problems"):
        problems = PatchProblems.gather(
            blocks,
            condensed,
            batch.skeleton,
            unsolved + other_supports,
            job.settings.route,
            progress,
        )
        available = {**known_patches, **problems.solve(unsolved, family.selection)}
        solved = {patch.key: available[patch.key] for patch in batch.patches}
        functions, count = family.functions(problems, batch.supports, solved, plan.order)
        correctors = [(patch, solved[patch.key].correctors) for patch in batch.patches]
        basis = make_basis(blocks, supports, functions, correctors.copy)
    del problems, available
    operator = factor(job, blocks, condensed, batch.skeleton, basis)
    return Pass(plan, operator, solved, len(unsolved) if count is None else count)


def factor(
    job: Job, blocks: Blocks, condensed: Mapping[int, Condensed], skeleton: Skeleton, basis: Basis
) -> Operator:
    """Assemble and factor the coarse system of a basis. Collective."""
    with job.progress.step("coarse assembly"):
        matrix = distribute(blocks.comm, assemble_coarse(blocks, condensed, basis))
    with job.progress.step("coarse factorisation"):
        system = CoarseSystem(blocks.comm, matrix, blocks.symmetric, job.settings.ksp_options)
    return Operator(blocks, condensed, skeleton, basis, system)
