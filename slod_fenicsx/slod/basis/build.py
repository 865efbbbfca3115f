"""From the blocks to solved patches: which rank solves which, and each kind only once."""

from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from slod_fenicsx.coarse.patches import Patches, positions
from slod_fenicsx.slod.basis.functions import Functions
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.condensed import Condensed, fetch_condensed
from slod_fenicsx.slod.fine.interior import Pair
from slod_fenicsx.slod.fine.skeleton import Skeleton, make_skeleton
from slod_fenicsx.slod.local.choice import LocalSolverChoice
from slod_fenicsx.slod.local.complements import Complements
from slod_fenicsx.slod.local.patch import Patch, glue, key_of
from slod_fenicsx.slod.local.responses import LocalSolver
from slod_fenicsx.slod.precision import Precision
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

    def with_kinds_of(self, blocks: Blocks) -> "Batch":
        """Return the same patches, on blocks that differ in their entries only. Collective."""
        skeleton = replace(self.skeleton, kind=blocks.kinds())
        patches = [
            replace(patch, key=key_of(patch.gluing, skeleton, patch.blocks))
            for patch in self.patches
        ]
        return Batch(skeleton, patches, patches)

    def keyed(self, solver: "PatchSolver") -> "Batch":
        """Return the batch with the keys that a solver gives its patches."""
        patches = [solver.keyed(patch) for patch in self.patches]
        supports = patches if self.supports is self.patches else self.supports
        return Batch(self.skeleton, patches, supports)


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
    owners = patches.owners(blocks.graph, blocks.owner, blocks.comm.size)
    return np.flatnonzero(owners == blocks.comm.rank).tolist()


def distinct(patches: list[Patch], known: Container[bytes] = ()) -> list[Patch]:
    """Return one patch of each kind that is not known yet."""
    return list({patch.key: patch for patch in patches if patch.key not in known}.values())


def blocks_of(patches: list[Patch]) -> np.ndarray:
    """Return the blocks that some patches consist of."""
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *(p.blocks for p in patches)]))


def by_kind(patches: list[Patch]) -> dict[bytes, list[Patch]]:
    """Return the patches of each kind, by key."""
    kinds: dict[bytes, list[Patch]] = {}
    for patch in patches:
        kinds.setdefault(patch.key, []).append(patch)
    return kinds


def in_traversal_order(blocks: Blocks, patches: list[Patch]) -> list[Patch]:
    """Sort patches plane by plane along the longest axis, so that few blocks are in use at once."""
    if not patches:
        return patches
    corners = positions(blocks.graph, blocks.block_of)[[patch.blocks[0] for patch in patches]]
    # NumPy sorts by the last key first.
    keys = corners.T[np.argsort(np.ptp(corners, axis=0), kind="stable")]
    return [patches[number] for number in np.lexsort(np.round(keys))]


class Solved(NamedTuple):
    """What one kind of patch contributes.

    Attributes:
        functions: Its basis functions.
        correctors: For each `Side`, the local solutions for some loads on its core. For a unit
            load on each value of the core, that is its corrector.
    """

    functions: Functions
    correctors: Pair


class PatchSolver(Protocol):
    """A way from the responses of a patch to its functions and its corrector."""

    @property
    def precision(self) -> Precision:
        """That of its large patches."""

    def keyed(self, patch: Patch) -> Patch:
        """Return a patch with a key that is equal only where the results are."""

    def solve(self, problems: "PatchProblems", patch: Patch, loads: np.ndarray | None) -> Solved:
        """Solve a patch, for (core values, k) loads or, given None, for its whole corrector."""


@dataclass(frozen=True)
class PatchProblems:
    """All that a rank needs to solve patch problems without communication.

    Attributes:
        blocks: The blocks.
        skeleton: The coordinates of this rank's blocks and of its halo.
        complements: The condensed matrices of the blocks that its patches consist of.
        local_solver: How a patch problem is solved.
        progress: Shows the progress.
    """

    blocks: Blocks
    skeleton: Skeleton
    complements: Complements
    local_solver: LocalSolver
    progress: Progress

    @classmethod
    def gather(
        cls,
        blocks: Blocks,
        condensed: Mapping[int, Condensed],
        skeleton: Skeleton,
        local_solver: LocalSolverChoice,
        progress: Progress,
        room: float,
        patches: list[Patch],
    ) -> "PatchProblems":
        """Fetch the blocks of some patches. Their complements get `room` bytes. Collective."""
        fetched = fetch_condensed(blocks, condensed, blocks_of(patches))
        complements = Complements(fetched, skeleton.kind, room)
        opened = local_solver.open(blocks, skeleton, complements)
        return cls(blocks, skeleton, complements, opened, progress)

    @property
    def condensed(self) -> Mapping[int, Condensed]:
        """The blocks that have been fetched, by number."""
        return self.complements.condensed

    def over(self, patches: list[Patch], what: str) -> Iterator[Patch]:
        """Yield some patches in one traversal of their blocks, and show the progress."""
        ordered = in_traversal_order(self.blocks, patches)
        steps = self.complements.over([patch.blocks for patch in ordered])
        for _, patch in zip(steps, self.progress.over(ordered, what), strict=True):
            yield patch

    def solve(
        self,
        patches: list[Patch],
        solver: PatchSolver,
        loads_of: Callable[[Patch], np.ndarray | None],
        receive: Callable[[Patch, Solved, np.ndarray | None], None],
    ) -> None:
        """Solve each patch for its loads, and hand both on before its blocks go. Collective."""
        with collective(self.blocks.comm):
            for patch in self.over(patches, "patch problems"):
                loads = loads_of(patch)
                with self.naming_singular(patch):
                    solved = solver.solve(self, patch, loads)
                receive(patch, solved, loads)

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
