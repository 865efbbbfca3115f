"""One pass through the offline steps: blocks, patches, the coarse system, the estimate."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis import lod
from slod_fenicsx.basis.build import blocks_of, deal, distinct, make_route, solve_patches
from slod_fenicsx.basis.functions import Basis, make_basis
from slod_fenicsx.basis.slod import Solved
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.coarse.patches import Patches, cell_patches, tiles, whole
from slod_fenicsx.fine.blocks import Blocks, assemble_blocks
from slod_fenicsx.fine.condensed import Condensed, condense, fetch_reduced
from slod_fenicsx.fine.elements import Elements
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.offline import sizes
from slod_fenicsx.online.coarse_matrix import assemble_coarse
from slod_fenicsx.online.coarse_system import CoarseSystem, distribute
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.settings import Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True)
class Job:
    """What all steps of one offline phase share."""

    problem: Problem
    coarse: CoarseMesh
    elements: Elements
    settings: Settings
    progress: Progress


@dataclass(frozen=True, eq=False)
class Level:
    """How hard a pass tries.

    Attributes:
        kind: As in `Patches`.
        oversampling: (coarse cells,) the order ℓ around each cell.
        cuts: How often each coarse cell is halved into sources, along each axis.
    """

    kind: str
    oversampling: np.ndarray
    cuts: int = 0

    @property
    def order(self) -> int:
        """The highest ℓ."""
        return int(self.oversampling.max())


@dataclass(frozen=True, eq=False)
class Pass:
    """The result of a pass, with what a later one can reuse.

    Attributes:
        level: Its level.
        patches: The patches that carry the correctors.
        operator: The solution operator.
        solved: Each kind of patch on this rank, by key.
        count: The number of patch problems that this rank solved.
    """

    level: Level
    patches: Patches
    operator: Operator
    solved: Mapping[bytes, Solved]
    count: int


def patches_of(job: Job, level: Level) -> Patches:
    """Return the patches of the SLOD at a level. The LOD uses smaller ones for its loads."""
    graph = job.coarse._graph
    if level.kind != "cells":
        return (tiles if level.kind == "tiles" else whole)(graph, level.order)
    # The SLOD at half the order is already more accurate than the LOD.
    halved = np.maximum(-(-level.oversampling // 2), 2)
    return cell_patches(graph, halved if job.settings.method == "lod" else level.oversampling)


def assemble(
    job: Job, level: Level, earlier: Pass | None = None, changed: np.ndarray | None = None
) -> tuple[Patches, Blocks]:
    """Assemble the blocks, or those with `changed` coarse cells if an earlier pass had them."""
    problem, graph = job.problem, job.coarse._graph
    needs = sizes.before_blocks(problem, graph, level.kind, level.order, level.cuts)
    memory.require(problem.comm, job.settings.memory_limit, needs)
    with job.progress.step("cell matrices"):
        patches, old = patches_of(job, level), earlier.operator.blocks if earlier else None
        if old is None or old.cuts != level.cuts or (old.block_of != patches.block_of).any():
            old = changed = None
        elif changed is None:
            return patches, old
        arguments = patches, level.cuts, job.progress, changed, old
        return patches, assemble_blocks(problem, graph, job.elements, *arguments)


def solve(job: Job, level: Level, patches: Patches, blocks: Blocks, earlier: Pass | None) -> Pass:
    """Build the basis on assembled blocks, and factor its coarse system. Collective."""
    settings, progress, is_lod = job.settings, job.progress, job.settings.method == "lod"
    known, eliminated = (earlier.solved, earlier.operator.condensed) if earlier else ({}, {})
    if is_lod:
        lod.check_room(blocks)
    with progress.step("condensation"):
        families = [patches, lod.supports(blocks.graph, level.order)] if is_lod else [patches]
        batch = deal(blocks, *families)
        skeleton, mine, todo = batch.skeleton, batch.patches[0], distinct(batch.patches[0], known)
        carriers = distinct(batch.patches[1], {}) if is_lod else []
        needs = sizes.before_patches(blocks, todo + carriers, {*eliminated}, level.order)
        memory.require(blocks.comm, settings.memory_limit, needs)
        needed = blocks_of(todo + (batch.patches[1] if is_lod else []))
        condensed, blocks = condense(blocks, eliminated, progress), blocks.lean()
        reduced = fetch_reduced(blocks, condensed, needed)
    with progress.step("patch problems"):
        route, count = make_route(blocks, skeleton, reduced, settings), len(todo)
        if is_lod:
            arguments = batch.patches[1], level.order, job.coarse.H, route, reduced, progress
            functions, count = lod.lod_functions(blocks, skeleton, *arguments)
        new = solve_patches(blocks, skeleton, todo, level.kind, route, progress)
        solved = {patch.key: new.get(patch.key) or known[patch.key] for patch in mine}
        if not is_lod:
            functions = [(patch, solved[patch.key].functions) for patch in mine]
        correctors = [(patch, solved[patch.key].correctors) for patch in mine]
        basis = make_basis(blocks, families[-1], functions, correctors.copy)
    return Pass(level, patches, factor(job, blocks, condensed, skeleton, basis), solved, count)


def factor(
    job: Job, blocks: Blocks, condensed: Mapping[int, Condensed], skeleton: Skeleton, basis: Basis
) -> Operator:
    """Assemble and factor the coarse system of a basis. Collective."""
    with job.progress.step("coarse assembly"):
        matrix = distribute(blocks.comm, assemble_coarse(blocks, condensed, basis))
    with job.progress.step("coarse factorisation"):
        options = job.settings.petsc_options or {}
        system = CoarseSystem(blocks.comm, matrix, blocks.symmetric, options)
    return Operator(blocks, condensed, skeleton, basis, system)
