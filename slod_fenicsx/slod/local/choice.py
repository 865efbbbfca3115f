"""The choice between the local solvers for patch problems."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from slod_fenicsx.coarse.patches import positions
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.blocks import Blocks
from slod_fenicsx.slod.fine.skeleton import Skeleton
from slod_fenicsx.slod.local.complements import Complements
from slod_fenicsx.slod.local.condensed import CondensedSolver
from slod_fenicsx.slod.local.halo_mesh import check_copyable
from slod_fenicsx.slod.local.responses import LocalSolver
from slod_fenicsx.slod.local.submesh import SubmeshSolver


class LocalSolverChoice(Protocol):
    """A local solver that has been asked for, before there are blocks to open it on."""

    name: ClassVar[str]
    offers_single_precision: ClassVar[bool]

    def check(self, problem: Problem) -> None:
        """Raise unless the local solver supports a problem."""

    def open(self, blocks: Blocks, skeleton: Skeleton, complements: Complements) -> LocalSolver:
        """Return the local solver for patches of the blocks that `complements` has. Collective."""


@dataclass(frozen=True)
class OnCondensedBlocks:
    """The condensed solver, which is the fast one."""

    name: ClassVar[str] = "condensed"
    offers_single_precision: ClassVar[bool] = True

    def check(self, problem: Problem) -> None:
        """Accept every problem that has blocks."""

    def open(self, blocks: Blocks, skeleton: Skeleton, complements: Complements) -> LocalSolver:
        """Return a `CondensedSolver`."""
        return CondensedSolver(
            complements, positions(blocks.graph, blocks.block_of), blocks.symmetric
        )


@dataclass(frozen=True)
class OnSubmeshes:
    """The submesh solver, which is the reference. It is in plain DOLFINx, PETSc and SLEPc.

    Attributes:
        seed: If given, sources are selected by the paper's sampling, with this seed.
    """

    name: ClassVar[str] = "submesh"
    offers_single_precision: ClassVar[bool] = False
    seed: int | None

    def check(self, problem: Problem) -> None:
        """Raise unless the form can be put on a submesh."""
        check_copyable(problem)

    def open(self, blocks: Blocks, skeleton: Skeleton, complements: Complements) -> LocalSolver:
        """Return a `SubmeshSolver`."""
        return SubmeshSolver(blocks, skeleton, np.fromiter(complements.condensed, int), self.seed)
