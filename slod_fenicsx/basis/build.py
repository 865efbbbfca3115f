"""From the matrices of the blocks to a basis: which patches to solve, where, and by which route."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.slod import Solved, solve_patch
from slod_fenicsx.coarse.patches import Patches, positions
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Reduced
from slod_fenicsx.fine.skeleton import Skeleton, make_skeleton
from slod_fenicsx.local.condensed import CondensedRoute
from slod_fenicsx.local.patch import Patch, glue
from slod_fenicsx.local.responses import Route
from slod_fenicsx.local.submesh import SubmeshRoute
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True)
class Batch:
    """The patches of one rank.

    Attributes:
        skeleton: The coordinates of all their blocks.
        patches: For each family of patches, this rank's.
    """

    skeleton: Skeleton
    patches: list[list[Patch]]


def deal(blocks: Blocks, *families: Patches) -> Batch:
    """Give each rank a share of each family of patches, with its halo. Collective."""
    comm = blocks.comm
    shares = [np.flatnonzero(f.owners(blocks.graph, comm.size) == comm.rank) for f in families]
    halo = [
        family.blocks(int(p)) for family, share in zip(families, shares, strict=True) for p in share
    ]
    skeleton = make_skeleton(blocks, np.concatenate([np.zeros(0, dtype=int), *halo]))
    return Batch(skeleton, [glue(skeleton, *pair) for pair in zip(families, shares, strict=True)])


def distinct(patches: list[Patch], known: Mapping[bytes, Solved]) -> list[Patch]:
    """Return one patch of each kind that is not known yet."""
    return list({patch.key: patch for patch in patches if patch.key not in known}.values())


def blocks_of(patches: list[Patch]) -> np.ndarray:
    """Return the blocks that some patches consist of."""
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *(p.blocks for p in patches)]))


def make_route(
    blocks: Blocks, skeleton: Skeleton, reduced: Mapping[int, Reduced], settings: Settings
) -> Route:
    """Return the route for patches of the blocks that are given in reduced form. Collective."""
    if settings.route == "condensed":
        return CondensedRoute(reduced, positions(blocks.graph, blocks.block_of))
    seed = settings.seed if settings.selection == "sampling" else None
    return SubmeshRoute(blocks, skeleton, np.fromiter(reduced, int), seed)


def solve_patches(
    blocks: Blocks,
    skeleton: Skeleton,
    patches: list[Patch],
    kind: str,
    route: Route,
    progress: Progress,
) -> dict[bytes, Solved]:
    """Solve patches of one kind, "tiles" or "cells", and return them by key. Collective."""
    solved = {}
    with collective(blocks.comm):
        for patch in progress.over(patches, "patch problems"):
            arguments = patch, patch.weights(skeleton), route, kind, blocks.symmetric
            solved[patch.key] = unless_singular(blocks, patch, solve_patch, *arguments)
    return solved


def unless_singular[Result](
    blocks: Blocks, patch: Patch, action: Callable[..., Result], *arguments: object
) -> Result:
    """Call an action that solves a patch problem, and name the patch if that is singular."""
    try:
        return action(*arguments)
    except np.linalg.LinAlgError:
        cells, centres = (
            np.flatnonzero(np.isin(blocks.block_of, patch.blocks)),
            blocks.graph.centres,
        )
        middle = np.linalg.norm(centres[cells] - centres[cells].mean(axis=0), axis=1).argmin()
        raise SingularError(
            f"The patch problem around {blocks.graph.place(cells[middle])} is singular: κ² is one "
            "of its Dirichlet eigenvalues, to rounding. Change H or oversampling, or move κ by one "
            "part in a million."
        ) from None
