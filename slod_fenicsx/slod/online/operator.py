"""The SLOD solution operator, from pieces of fine loads to pieces of fine solutions.

`solve` and `extend` are steps 2 to 6 of "The way of a load" in `docs/architecture.md`. The matrices
S, F and γ are defined in `skeleton_maps.py`.

Without the correction of the loads, this is the Petrov–Galerkin method (5.1) of Freese, Hauck and
Peterseim, "Super-localized Orthogonal Decomposition for high-frequency Helmholtz problems". The
correction is not in that paper. It removes the first term of the error bound (5.4), which is due to
the part of a load that is not constant on each coarse cell.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.basis.correctors import Correctors
from slod_fenicsx.slod.fine._fronts import Factor
from slod_fenicsx.slod.fine.interior import InteriorFactor, Pair
from slod_fenicsx.slod.fine.layout import Layout, Pieces
from slod_fenicsx.slod.online.coarse_system import CoarseSystem
from slod_fenicsx.slod.online.skeleton_maps import SkeletonMaps
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.support import memory
from slod_fenicsx.support._maps import Maps, Rows
from slod_fenicsx.support.arrays import attribute_bytes, total_bytes
from slod_fenicsx.support.parallel import on_any_rank, reduce_all
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System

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


class Solutions(NamedTuple):
    """k solutions, not yet on the fine mesh.

    Attributes:
        inside: As in `Corrected`.
        w: As in `Corrected`.
        coefficients: (functions, k) the coefficients of the basis functions.
    """

    inside: Pieces
    w: Rows
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Operator(Space):
    """The result of the offline phase. Methods are collective unless they say otherwise.

    The trial functions of the transposed side are the test functions of the form.
    `to_sources` may give, for any block, the matrices from its condensed loads to the sources that
    `correct` takes off them, in place of those with the same means. `spare_room` are the bytes
    that the memory allows beside it, and `batch_room` those that a batch of loads may take.
    """

    correctors: Correctors
    coarse_system: CoarseSystem
    spare_room: float
    batch_room: float
    to_sources: Callable[[int], Pair] | None = None

    @property
    def system(self) -> System:
        """The distributed coarse matrix with its solver."""
        return self.coarse_system.system

    @property
    def nbytes(self) -> int:
        """The memory that it holds on this rank. Not collective."""
        held = total_bytes([self.blocks, self.correctors, self.system])
        held += total_bytes(self.condensed.values())
        held += total_bytes(functions for _, functions in self.basis.functions)
        return held + attribute_bytes(self.skeleton)

    @cached_property
    def layout(self) -> Layout:
        """The map to DOLFINx's vectors."""
        return Layout(self.blocks)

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

    # From loads to coarse solutions.

    def solve(
        self, loads: Pieces, k: int, correction: bool = True, side: Side = Side.FORM
    ) -> Solutions:
        """Solve for k loads, which are overwritten."""
        inside, w, rest = self.correct(loads, k, correction, side)
        return Solutions(inside, w, self.coarse_system.solve(rest, side))

    def correct(
        self, loads: Pieces, k: int, correction: bool = True, side: Side = Side.FORM
    ) -> Corrected:
        """Do the local work for k loads, which are overwritten.

        Without `correction` all is left to the coarse space, as in the paper's (5.1).
        """
        for_coarse_space = self.skeleton.zeros(k)
        if not correction:
            for number, piece in loads.items():
                for_coarse_space.add(self.skeleton.of(number), self._condense(number, piece, side))
            w = self.skeleton.zeros(k)
            return Corrected({}, w, self._test_residual(for_coarse_space, w, side))

        for_correctors = self.skeleton.zeros(k)
        w = self.skeleton.zeros(k)
        for number, piece in loads.items():
            rows = self.skeleton.of(number)
            condensed = self._condense(number, piece, side)
            for_correctors.add(rows, condensed)
            # The response inside the block is added exactly, so the sources have no load left.
            num_sources = len(self.blocks.own[number].matrix.scale)
            for_coarse_space.add(rows[:-num_sources], condensed)
            if self.to_sources is not None:
                w.add(rows[-num_sources:], -self.to_sources(number)[side] @ condensed)
        if self.to_sources is None:
            w = self.take_off_means(for_correctors, side)
        else:
            self._maps[side].source_loads.add_product(w, for_correctors)
        self.correctors.add_product(self.skeleton.sum(for_correctors), w, side)
        rest = self._test_residual(for_coarse_space, self.skeleton.sum(w), side)
        return Corrected(loads, w, rest)

    def _condense(self, number: int, piece: np.ndarray, side: Side) -> np.ndarray:
        """Sweep a piece up to the skeleton in place, and return its rows there. Local."""
        matrix = self.blocks.own[number].matrix
        _sweep(self.condensed[matrix.kind].interior.factored(), piece, side)
        return piece[matrix.structure.num_interior :]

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

    # From coarse solutions to fields.

    def extend(
        self, solutions: Solutions, numbers: Collection[int] | None = None, side: Side = Side.FORM
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the solutions on some blocks of this rank, by default all. This uses them up.

        The call is collective, and the iteration is not.
        """
        inside, w, coefficients = solutions
        skeleton = self.skeleton
        wanted = None if numbers is None else skeleton.marks_of(numbers)
        coarse_part = skeleton.zeros(w.k)
        self._maps[side].functions.add_product(_as_rows(coefficients), coarse_part, wanted=wanted)
        skeleton.sum(coarse_part)

        def pieces() -> Iterator[tuple[int, np.ndarray]]:
            for number in self.blocks.own if numbers is None else numbers:
                rows = skeleton.of(number)
                coordinates = coarse_part.take(rows)
                w.add_to(rows, coordinates)
                loads = inside.pop(number, None)
                yield number, self.extend_block(number, coordinates, loads, side)

        return pieces()

    # The estimate works on the skeleton alone. There a load is a dense array, with a flux in the
    # row of each value, and g in the rows of the sources.

    def to_fluxes_and_sources(self, loads: Rows) -> np.ndarray:
        """Return the fluxes and the least sources g that make up condensed loads, used up here."""
        skeleton = self.skeleton
        minus_g = self.take_off_means(loads)
        fluxes = skeleton.dense_sum(loads) * ~skeleton.is_source
        return fluxes - skeleton.dense_sum(minus_g)

    def to_condensed_loads(self, load: np.ndarray) -> Rows:
        """Return this rank's part of the condensed loads that fluxes and sources make up."""
        skeleton = self.skeleton
        condensed = self._times(self._maps[Side.FORM].source_loads, load)
        # Each block that holds a value adds its share of the flux. The sources add nothing more.
        flux_shares = load / np.where(skeleton.is_source, np.inf, skeleton.num_holders[:, None])
        rows = skeleton.rows[skeleton.is_owned]
        condensed.add(rows, flux_shares[rows])
        return condensed

    def correct_on_skeleton(self, load: np.ndarray) -> Rows:
        """Return this rank's part of the local solutions for fluxes and sources."""
        w = self.skeleton.zeros(load.shape[1])
        self.correctors.add_product(_as_rows(load), w, Side.FORM)
        return w

    def solve_on_skeleton(self, load: np.ndarray, w: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates and the coefficients of the solutions for fluxes and sources.

        This rank's part w of their local solutions is summed in place.
        """
        maps = self._maps[Side.FORM]
        condensed = self.to_condensed_loads(load)
        self.skeleton.sum(w)
        coefficients = self.coarse_system.solve(self._test_residual(condensed, w, Side.FORM))
        x = self.skeleton.dense_sum(self._times(maps.functions, coefficients))
        w.add_to(np.arange(len(x), dtype=np.int32), x)
        return x, coefficients

    def load_of(self, x: np.ndarray) -> np.ndarray:
        """Return the fluxes S u − F g and the sources g that some coordinates solve for."""
        maps = self._maps[Side.FORM]
        fluxes = self.skeleton.zeros(x.shape[1])
        maps.schur.add_product(_as_rows(x), fluxes)
        maps.source_loads.add_product(_as_rows(x), fluxes, sign=-1)
        return np.where(self.skeleton.is_source, x, self.skeleton.dense_sum(fluxes))

    def means(self, x: np.ndarray) -> np.ndarray:
        """Return the means Bᵀu of functions, in the rows of the sources."""
        # A mean is the product of the coordinates with the load of a source on the other side.
        source_loads = self._maps[Side.TRANSPOSE].source_loads
        return self.skeleton.dense_sum(self._times(source_loads, x, transposed=True))

    def coarse_product(self, coefficients: np.ndarray) -> np.ndarray:
        """Return ΨᵀAΦ times some (functions, k) coefficients, without the coarse matrix."""
        x = self.skeleton.sum(self._times(self._maps[Side.FORM].functions, coefficients))
        tested = self._test_residual(self.skeleton.zeros(x.k), x, Side.FORM)
        return -reduce_all(
            self.blocks.comm, tested.take(np.arange(self.basis.size, dtype=np.int32))
        )

    def _times(self, matrix: Maps, x: np.ndarray, *, transposed: bool = False) -> Rows:
        """Return this rank's part of a product, as skeleton vectors. Local."""
        product = self.skeleton.zeros(x.shape[1])
        matrix.add_product(_as_rows(x), product, transposed=transposed)
        return product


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


def _as_rows(array: np.ndarray) -> Rows:
    return Rows(len(array), array.shape[1], array)
