"""The nodes of a part of the band, back on the fine mesh. All methods are collective."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.slod.band.segments import Builder, Segment
from slod_fenicsx.slod.basis.functions import Share
from slod_fenicsx.slod.online.block_derivative import reached_blocks
from slod_fenicsx.slod.online.block_fields import LocalSolutions, Shapes, shapes_on
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.support import memory
from slod_fenicsx.support.sides import Side

#: The blocks of a node need most of the memory that is left, so a task may take this share freely.
_SMALL_PART = 0.1


class Visit(NamedTuple):
    """One node, with the parameter at its value.

    Attributes:
        number: Its number.
        space: Its basis on the fine mesh.
        local: The local solutions of its loads, for each side that has them.
        shares: The functions that live on each block.
    """

    number: int
    space: Space
    local: dict[Side, LocalSolutions]
    shares: dict[int, list[Share]]

    def shapes(self, block: int, side: Side) -> Shapes:
        """Return the shapes of one side on a block. Local."""
        return shapes_on(self.space, self.local[side], block, self.shares[block])


class Visits:
    """Brings up one node after the other.

    Attributes:
        model: The interpolant of the nodes.
        blocks: The blocks, without their entries.
        comm: The communicator.
    """

    def __init__(self, builder: Builder, segment: Segment) -> None:
        self._builder = builder
        self._segment = segment
        self._held = 0.0
        self.model = segment.model
        self.blocks = segment.basis.blocks
        self.comm: MPI.Comm = self.blocks.comm

    def require(self, nbytes: float) -> None:
        """Set aside some memory beside the nodes, or raise a MemoryError."""
        self._builder.job_beside(self._held + nbytes)
        self._held += nbytes

    def spare_bytes(self) -> float:
        """Return the memory that may go to batches, which only save time."""
        limit = self._builder.job_beside(self._held).settings.memory_limit
        return _SMALL_PART * memory.room_per_rank(self.comm, limit)

    def each(self, work: Callable[[Visit], None], derivative: Derivative | None = None) -> None:
        """Do some work at each node. With a derivative, only the blocks that it reaches stand."""
        wanted = np.ones(len(self.blocks.owner), dtype=bool)
        if derivative is not None:
            wanted = reached_blocks(self.blocks, derivative)
        for number in range(len(self.model.nodes)):
            self._visit(number, wanted, work, derivative)
            memory.release_freed()

    def _visit(
        self,
        number: int,
        wanted: np.ndarray,
        work: Callable[[Visit], None],
        derivative: Derivative | None,
    ) -> None:
        node = self.model.nodes[number]
        space, local = self._builder.on_fine_mesh(self._segment.basis, node, wanted, self._held)
        with self._segment.basis.job.progress.quiet().step("fields of the nodes"):
            if derivative is not None:
                derivative.refresh()
            work(Visit(number, space, local, space.basis.shares(space.blocks)))
