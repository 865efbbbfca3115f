"""How a pass shares out its memory.

The basis, the coarse system and the entries of the blocks must fit. The correctors and the factors
of the blocks are a cache, in that order: what finds no room is computed again when a load needs it.
If not all correctors fit, none is made in advance. Room is then left for those of one face of the
domain, where a survey usually lies, and the factors get the rest.
In an extreme medium, the iteration on the fine residual comes before both.
Where the loads are known in advance, a patch that none reaches gets no corrector, unless the
estimate needs it.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.slod.basis.build import Batch, distinct, in_traversal_order
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.local.patch import Patch
from slod_fenicsx.slod.offline import sizes
from slod_fenicsx.slod.offline.estimate import skips_correctors
from slod_fenicsx.slod.precision import Precision, is_large
from slod_fenicsx.support import memory
from slod_fenicsx.support.cache import fitting
from slod_fenicsx.support.parallel import on_any_rank

#: Without a limit, the caches leave this share of the available memory to the user's fields.
_LEFT_FREE = 0.2
#: While the patches are solved, the coarse matrix takes this share of its later memory.
_EARLY_COARSE = 0.2


@dataclass(frozen=True)
class Rooms:
    """What this rank keeps, and the bytes that it gives to what comes and goes.

    Attributes:
        without_room: The new kinds of blocks that keep no factor.
        with_corrector: The kinds of patches whose correctors are made at once.
        keeps_correctors: Whether those are all, on every rank.
        corrector_sizes: The bytes of the corrector of each kind of patch.
        corrector_room: The bytes for all that are kept.
        build_room: Those for the Schur complements, while the basis is built.
        load_room: The same while patches are solved again for a load.
        spare: Those that are left when the pass is done.
        peak: The most that the pass is expected to add.
    """

    without_room: set[int]
    with_corrector: set[bytes]
    keeps_correctors: bool
    corrector_sizes: dict[bytes, float]
    corrector_room: float
    build_room: float
    load_room: float
    spare: float
    peak: float


def share_out(
    blocks: Blocks,
    batch: Batch,
    known_blocks: Container[int],
    known_patches: Container[bytes],
    precision: Precision,
    coarse: float,
    limit: float | None,
    loaded: Container[int] | None = None,
    is_probed: bool = True,
) -> Rooms:
    """Decide what to keep, or raise a MemoryError if not even the least fits. Collective.

    Kinds of blocks and of patches that are known take no new memory. `coarse` are this rank's bytes
    of the coarse system, and `loaded` the blocks in which loads will lie, if that is known.
    A basis that `is_probed` gets an estimate.
    """
    comm = blocks.comm
    model = sizes.AfterAssembly(blocks, batch.skeleton, precision)
    matrices = {block.matrix.kind: block.matrix for block in blocks.own.values()}
    of_blocks = {kind: model.block(matrices[kind]) for kind in matrices if kind not in known_blocks}
    patches = distinct(batch.patches)
    unsolved = distinct(patches, known_patches)
    supports = unsolved if batch.supports is batch.patches else distinct(batch.supports)
    correctors = {patch.key: model.corrector(patch) for patch in patches}
    if is_probed and not skips_correctors(blocks, batch.patches):
        loaded = None
    with_corrector = {p.key for p in batch.patches if _may_be_needed(p, loaded, is_probed)}
    new_correctors = sum(correctors[patch.key] for patch in unsolved if patch.key in with_corrector)
    one_step, one_plane = _complements(model, blocks, batch, unsolved)

    least = sum(block.least for block in of_blocks.values())
    basis = sum(map(model.functions, supports))
    work = max([0.0, *(block.work for block in of_blocks.values()), *map(model.work, unsolved)])
    needs = {"blocks": least, "basis": basis, "one patch": work + one_step, "coarse system": coarse}
    memory.require(comm, limit, needs)
    room = memory.room_per_rank(comm, limit) * (1 if limit else 1 - _LEFT_FREE)
    if blocks.are_extreme:
        room -= sizes.iteration(blocks.problem)
    spare = max(room - sum(needs.values()) - (model.tables if limit else 0), 0)

    # The traversal of the build ends before the coarse system is factored.
    before_coarse = one_step + (1 - _EARLY_COARSE) * coarse
    if on_any_rank(comm, new_correctors > spare):
        with_corrector = set()
        on_one_face = max(len(patches), 1) ** (-1 / blocks.graph.dim) * sum(correctors.values())
        # Later loads solve patches again, so a plane of complements comes before the factors.
        for_factors = spare - on_one_face - (one_plane - one_step)
        without_room, kept = _keep_factors(of_blocks, for_factors)
        spare -= kept
        load_room = min(one_plane, one_step + spare)
        corrector_room = one_step + spare - load_room
    else:
        for_factors = spare - new_correctors - max(one_plane - before_coarse, 0)
        without_room, kept = _keep_factors(of_blocks, for_factors)
        kept += new_correctors
        spare -= kept
        load_room = one_plane
        corrector_room = np.inf
    build_room = before_coarse + spare
    in_traversal = min(one_plane, build_room) + work + _EARLY_COARSE * coarse
    peak = least + basis + kept + max(in_traversal, coarse)
    return Rooms(
        without_room=without_room,
        with_corrector=with_corrector,
        keeps_correctors=not on_any_rank(comm, len(with_corrector) < len(patches)),
        corrector_sizes=correctors,
        corrector_room=corrector_room,
        build_room=build_room,
        load_room=load_room,
        spare=spare if corrector_room == np.inf else 0,
        peak=peak,
    )


def _keep_factors(of_blocks: Mapping[int, sizes.BlockBytes], room: float) -> tuple[set[int], float]:
    """Keep factors in turn. Return the kinds of blocks left without, and the bytes of the rest."""
    factors = {kind: block.factor for kind, block in of_blocks.items()}
    kept = fitting(factors, max(room, 0))
    return factors.keys() - kept, sum(factors[kind] for kind in kept)


def _may_be_needed(patch: Patch, loaded: Container[int] | None, is_probed: bool) -> bool:
    """Tell whether to make a corrector. That of a small patch pays in the estimate alone."""
    if loaded is None or (is_probed and not is_large(patch)):
        return True
    return any(block in loaded for block in patch.blocks.tolist())


def _complements(
    model: sizes.AfterAssembly, blocks: Blocks, batch: Batch, patches: list[Patch]
) -> tuple[float, float]:
    """Return the most bytes of the Schur complements for one patch, and in a traversal."""
    if not patches:
        return 0.0, 0.0
    members = [patch.blocks for patch in in_traversal_order(blocks, patches)]
    steps = np.arange(len(members)).repeat([len(each) for each in members])
    numbers = np.concatenate(members)
    kinds = batch.skeleton.kind[numbers]
    _, first = np.unique(kinds, return_index=True)
    _, from_end = np.unique(kinds[::-1], return_index=True)
    nbytes = model.complements[numbers[first]]
    arriving = np.bincount(steps[first], nbytes, len(members) + 1)
    leaving = np.bincount(steps[-1 - from_end] + 1, nbytes, len(members) + 1)
    one_plane = float(np.cumsum(arriving - leaving).max())
    return min(float(np.bincount(steps, model.complements[numbers]).max()), one_plane), one_plane
