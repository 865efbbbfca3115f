"""The choice between the routes for patch problems."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from slod_fenicsx.coarse.patches import positions
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.local.complements import Complements
from slod_fenicsx.local.condensed import CondensedRoute
from slod_fenicsx.local.halo_mesh import check_copyable
from slod_fenicsx.local.responses import Route
from slod_fenicsx.local.submesh import SubmeshRoute


class RouteChoice(Protocol):
    """A route that has been asked for, before there are blocks to open it on."""

    name: ClassVar[str]

    def check(self, problem: Problem) -> None:
        """Raise unless the route supports a problem."""

    def open(self, blocks: Blocks, skeleton: Skeleton, complements: Complements) -> Route:
        """Return the route for patches of the blocks that `complements` has. Collective."""


@dataclass(frozen=True)
class OnCondensedBlocks:
    """The condensed route, which is the fast one."""

    name: ClassVar[str] = "condensed"

    def check(self, problem: Problem) -> None:
        """Accept every problem that has blocks."""

    def open(self, blocks: Blocks, skeleton: Skeleton, complements: Complements) -> Route:
        """Return a `CondensedRoute`."""
        return CondensedRoute(
            complements, positions(blocks.graph, blocks.block_of), blocks.symmetric
        )


@dataclass(frozen=True)
class OnSubmeshes:
    """The submesh route, which is the reference. It is in plain DOLFINx, PETSc and SLEPc.

    Attributes:
        seed: If given, sources are selected by the paper's sampling, with this seed.
    """

    name: ClassVar[str] = "submesh"
    seed: int | None

    def check(self, problem: Problem) -> None:
        """Raise unless the form can be put on a submesh."""
        check_copyable(problem)

    def open(self, blocks: Blocks, skeleton: Skeleton, complements: Complements) -> Route:
        """Return a `SubmeshRoute`."""
        return SubmeshRoute(blocks, skeleton, np.fromiter(complements.condensed, int), self.seed)
