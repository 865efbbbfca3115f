"""The local work for a load: steps 2 to 4 of "The way of a load" in `docs/architecture.md`.

The correction of loads is not in Freese, Hauck and Peterseim, "Super-localized Orthogonal
Decomposition for high-frequency Helmholtz problems". It removes the first term of their error bound
(5.4), which is due to the part of a load that is not constant on each coarse cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.basis.correctors import Correctors
from slod_fenicsx.slod.fine._fronts import Factor
from slod_fenicsx.slod.fine.interior import InteriorFactor
from slod_fenicsx.slod.fine.layout import Pieces
from slod_fenicsx.slod.online.skeleton_maps import SkeletonMaps
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.support import memory
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.sides import Side

#: A batch of loads ends at so many columns, or at so many entries on one rank.
_BATCH_COLUMNS, _BATCH_ENTRIES = 32, 2**23
#: The bytes that a load may take for each of its rows, with its copies and its solution, and
#: as many again to spare.
_LOAD_BYTES = 200
#: A survey keeps no fields, and has room for so many columns.
SURVEY_BATCH = 128
#: A sparse load is taken to reach one in so many rows of the skeleton.
_SPARSITY = 4
#: A load with at most so many entries is taken to lie in a few blocks.
LOCAL_ENTRIES = 1000
#: The bytes for each entry of the local solutions, with the copies that making them takes.
LOCAL_BYTES = 60


class Corrected(NamedTuple):
    """k loads, split into what local solutions take care of, and what the coarse space must.

    Attributes:
        inside: The loads, swept up to the skeleton. Their responses inside the blocks are a part
            of the solution.
        w: The local solutions on the skeleton.
        rest: This rank's part of what remains, tested with the basis.
    """

    inside: Pieces
    w: Rows
    rest: Rows


@dataclass(frozen=True, eq=False)
class Correction(Space):
    """A space with its correctors. Methods are collective unless they say otherwise.

    The trial functions of the transposed side are the test functions of the form.

    Attributes:
        correctors: The correctors.
        batch_room: The bytes that a batch of loads may take.
    """

    correctors: Correctors
    batch_room: float

    @cached_property
    def _maps(self) -> tuple[SkeletonMaps, SkeletonMaps]:
        """The matrices of each side."""
        parts = (self.blocks, self.condensed, self.skeleton, self.basis)
        of_form = SkeletonMaps(*parts, Side.FORM)
        if self.blocks.symmetric:
            return of_form, of_form
        return of_form, SkeletonMaps(*parts, Side.TRANSPOSE)

    @property
    def recomputes(self) -> bool:
        """Whether any rank lacks a corrector, or the factor of a block."""
        return not self.correctors.are_all_kept or self._lacks_factors

    @cached_property
    def _lacks_factors(self) -> bool:
        lacks = any(block.interior.factor is None for block in self.condensed.values())
        return on_any_rank(self.blocks.comm, lacks)

    def batch_size(self, dense: bool, most: int = _BATCH_COLUMNS) -> int:
        """Return how many dense or sparse loads to solve for at once."""
        piece_sizes = [block.matrix.structure.size for block in self.blocks.own.values()]
        if dense:
            rows = sum(piece_sizes)
        else:
            rows = max([len(self.skeleton.ids) // _SPARSITY, *piece_sizes])
        comm = self.blocks.comm
        most_rows = max(1, *comm.allgather(rows))
        nbytes = _LOAD_BYTES * (most_rows + self.basis.size + len(self.skeleton.ids))
        nbytes = comm.allreduce(nbytes, op=MPI.MAX)
        count: float = min(_BATCH_ENTRIES // most_rows, most)
        if self.recomputes:
            # Each batch pays for all that is not kept, so it takes as many loads as will fit.
            count = memory.room_per_rank(comm, None) / nbytes
        return max(int(min(count, self.batch_room / nbytes)), 1)

    def entries_of_local_solution(self) -> float:
        """Return about how many a point load has: on the skeleton of the blocks around it."""
        blocks = self.blocks
        rows = sum(len(self.skeleton.of(number)) for number in blocks.own)
        return 3**blocks.graph.dim * blocks.comm.allreduce(rows) / len(blocks.owner)

    def batch_size_for(self, loads: sp.csc_array, most: int = _BATCH_COLUMNS) -> int:
        """Return the `batch_size` for some loads, which are dense if they reach many blocks."""
        blocks = self.blocks
        homes = np.unique(blocks.home[loads.indices // blocks.problem.V.dofmap.bs])
        is_widespread = on_any_rank(blocks.comm, len(homes) > len(blocks.own) / _SPARSITY)
        longest = blocks.comm.allreduce(np.diff(loads.indptr).max(initial=0), op=MPI.MAX)
        return self.batch_size(is_widespread and longest > LOCAL_ENTRIES, most)

    def correct(
        self, loads: Pieces, k: int, correction: bool = True, side: Side = Side.FORM
    ) -> Corrected:
        """Do the local work for k loads, which are overwritten.

        Without `correction` all is left to the coarse space, as in the paper's (5.1).
        """
        on_blocks = {number: self.condense(number, piece, side) for number, piece in loads.items()}
        if correction:
            return Corrected(loads, *self.correct_condensed(on_blocks, k, side))
        for_coarse_space = self.skeleton.zeros(k)
        for number, condensed in on_blocks.items():
            for_coarse_space.add(self.skeleton.of(number), condensed)
        w = self.skeleton.zeros(k)
        return Corrected({}, w, self._test_residual(for_coarse_space, w, side))

    def correct_condensed(self, on_blocks: Pieces, k: int, side: Side) -> tuple[Rows, Rows]:
        """Return the w and the rest of `Corrected`, given the condensed loads of some blocks."""
        for_coarse_space = self.skeleton.zeros(k)
        for_correctors = self.skeleton.zeros(k)
        for number, condensed in on_blocks.items():
            rows = self.skeleton.of(number)
            for_correctors.add(rows, condensed)
            # The response inside the block is added exactly, so the sources have no load left.
            num_sources = len(self.blocks.own[number].matrix.scale)
            for_coarse_space.add(rows[:-num_sources], condensed)
        w = self._take_off_sources(on_blocks, for_correctors, side)
        self.correctors.add_product(self.skeleton.sum(for_correctors), w, side)
        return w, self._test_residual(for_coarse_space, self.skeleton.sum(w), side)

    def condense(self, number: int, piece: np.ndarray, side: Side) -> np.ndarray:
        """Sweep a piece up to the skeleton in place, and return its rows there. Local."""
        matrix = self.blocks.own[number].matrix
        _sweep(self.condensed[matrix.kind].interior.factored(), piece, side)
        return piece[matrix.structure.num_interior :]

    def _take_off_sources(self, on_blocks: Pieces, loads: Rows, side: Side) -> Rows:
        """Subtract some sources g from the sum of the condensed loads of blocks. Returns −g."""
        return self.take_off_means(loads, side)

    def take_off_means(self, loads: Rows, side: Side = Side.FORM) -> Rows:
        """Subtract from condensed loads the sources g whose response has their means. Returns −g.

        Near a resonance of a block its response to a load is huge, and what remains here is not.
        Nothing remains of a piecewise constant load. This is local to each block.
        """
        maps = self._maps[side]
        minus_g = self.skeleton.zeros(loads.k)
        maps.gamma_inverse.add_product(loads, minus_g, sign=-1)
        maps.source_loads.add_product(minus_g, loads)
        return minus_g

    def _test_residual(self, loads: Rows, w: Rows, side: Side) -> Rows:
        """Return this rank's part of Ψᵀ(loads − diag(S, γ) w), given its part of the loads."""
        maps = self._maps[side]
        maps.schur.add_product(w, loads, sign=-1)
        maps.source_means.add_product(w, loads, sign=-1)
        test_functions = self._maps[side.other].functions
        tested = Rows(self.basis.size, loads.k)
        test_functions.add_product(self.skeleton.sum(loads), tested, transposed=True)
        return tested


def _sweep(factor: Factor | InteriorFactor, piece: np.ndarray, side: Side) -> None:
    """Sweep the columns of a piece that are not zero. Of many point loads, few lie in one block."""
    transposed = side == Side.TRANSPOSE
    if piece.shape[1] == 1 or piece[0].all():
        factor.condense(piece, transposed)
        return
    # The search is faster on the real and imaginary parts than on complex numbers.
    is_nonzero = piece.view(float).any(axis=0)
    used = np.flatnonzero(is_nonzero.reshape(-1, 2).any(axis=1))
    columns = piece.take(used, axis=1)
    factor.condense(columns, transposed)
    piece[:, used] = columns
