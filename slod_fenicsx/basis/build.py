"""From the blocks to solved patches: which rank solves which, and each kind only once."""

from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from slod_fenicsx.basis.selection import SelectionRule
from slod_fenicsx.basis.slod import Solved, solve_patch
from slod_fenicsx.coarse.patches import Patches
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Condensed, Reduced, fetch_reduced
from slod_fenicsx.fine.skeleton import Skeleton, make_skeleton
from slod_fenicsx.local.patch import Patch, glue
from slod_fenicsx.local.responses import Route
from slod_fenicsx.local.routes import RouteChoice
from slod_fenicsx.support.errors import SingularError
from slod_fenicsx.support.parallel import collective
from slod_fenicsx.support.progress import Progress


@dataclass(frozen=True)
class Batch:
    """The patches of one rank.

    Attributes:
        skeleton: The coordinates of all their blocks.
        patches: Those that carry correctors.
        supports: Those that carry basis functions. For the SLOD this is the same list.
    """

    skeleton: Skeleton
    patches: list[Patch]
    supports: list[Patch]


def assign_patches(blocks: Blocks, patches: Patches, supports: Patches) -> Batch:
    """Give each rank its batch of the patches and of the supports, with their halo. Collective."""
    my_patches = _owned(blocks, patches)
    my_supports = [] if supports is patches else _owned(blocks, supports)
    needed = [np.zeros(0, dtype=int)]
    needed += [patches.blocks(number) for number in my_patches]
    needed += [supports.blocks(number) for number in my_supports]
    skeleton = make_skeleton(blocks, np.concatenate(needed))
    glued = glue(skeleton, patches, my_patches)
    if supports is patches:
        return Batch(skeleton, glued, glued)
    return Batch(skeleton, glued, glue(skeleton, supports, my_supports))


def _owned(blocks: Blocks, patches: Patches) -> list[int]:
    """Return the numbers of the patches that this rank solves."""
    owners = patches.owners(blocks.graph, blocks.comm.size)
    return np.flatnonzero(owners == blocks.comm.rank).tolist()


def distinct(patches: list[Patch], known: Container[bytes] = ()) -> list[Patch]:
    """Return one patch of each kind that is not known yet."""
    return list({patch.key: patch for patch in patches if patch.key not in known}.values())


def blocks_of(patches: list[Patch]) -> np.ndarray:
    """Return the blocks that some patches consist of."""
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *(p.blocks for p in patches)]))


@dataclass(frozen=True)
class PatchProblems:
    """All that a rank needs to solve patch problems without communication.

    Attributes:
        blocks: The blocks.
        skeleton: The coordinates of this rank's blocks and of its halo.
        reduced: The condensed matrices of the blocks that its patches consist of.
        route: How a patch problem is solved.
        progress: Shows the progress.
    """

    blocks: Blocks
    skeleton: Skeleton
    reduced: Mapping[int, Reduced]
    route: Route
    progress: Progress

    @classmethod
    def gather(
        cls,
        blocks: Blocks,
        condensed: Mapping[int, Condensed],
        skeleton: Skeleton,
        patches: list[Patch],
        route: RouteChoice,
        progress: Progress,
    ) -> "PatchProblems":
        """Fetch the blocks of some patches from their owners. Collective."""
        reduced = fetch_reduced(blocks, condensed, blocks_of(patches))
        return cls(blocks, skeleton, reduced, route.open(blocks, skeleton, reduced), progress)

    def solve(self, patches: list[Patch], rule: SelectionRule) -> dict[bytes, Solved]:
        """Return the functions and the correctors of some patches, by key. Collective."""
        solved = {}
        with collective(self.blocks.comm):
            for patch in self.progress.over(patches, "patch problems"):
                weights = patch.weights(self.skeleton)
                with self.naming_singular(patch):
                    found = solve_patch(patch, weights, self.route, rule, self.blocks.symmetric)
                solved[patch.key] = found
        return solved

    @contextmanager
    def naming_singular(self, patch: Patch) -> Iterator[None]:
        """Turn a `LinAlgError` into a `SingularError` that says where the patch lies."""
        try:
            yield
        except np.linalg.LinAlgError:
            graph = self.blocks.graph
            cells = np.flatnonzero(np.isin(self.blocks.block_of, patch.blocks))
            centres = graph.centres[cells]
            middle = cells[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
            raise SingularError(
                f"The patch problem around {graph.place(middle)} is singular: κ² is one of its "
                "Dirichlet eigenvalues, to rounding. Change H or oversampling, or move κ by one "
                "part in a million."
            ) from None
