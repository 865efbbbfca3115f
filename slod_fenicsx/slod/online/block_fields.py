"""The fields of many point loads on one block, as combinations of a few shapes.

The *shapes* of a block are the basis functions that live on it, and the local solutions of the
loads nearby. They are numbered as the basis functions are, and load j has the number
`basis.size + j`. The field of a load is its own local solution plus a combination of basis
functions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.basis.functions import Share, stack
from slod_fenicsx.slod.fine.layout import locate
from slod_fenicsx.slod.online.correction import Correction
from slod_fenicsx.slod.online.space import Space
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import ranges, sparse_bytes, times
from slod_fenicsx.support.sides import Side


class NearLoads(NamedTuple):
    """The k loads that lie in a block, or whose local solutions reach it.

    Attributes:
        numbers: (k,) their numbers.
        coordinates: (coordinates, k) their local solutions.
        swept: (unknowns, k) their swept loads, or None if none lies in the block.
    """

    numbers: np.ndarray
    coordinates: np.ndarray
    swept: np.ndarray | None

    @property
    def condensed(self) -> np.ndarray:
        """(coordinates, k) their condensed loads."""
        if self.swept is None:
            return np.zeros_like(self.coordinates)
        return self.swept[-len(self.coordinates) :]


@dataclass(frozen=True)
class LocalSolutions:
    """The local work for n loads, as in `Corrected` but in sparse matrices.

    Attributes:
        side: The form for shots, and its transpose for receivers.
        w: (skeleton, n) their local solutions.
        inside: For each loaded block, the (unknowns, n) swept loads.
        rest: (functions, n) this rank's part of their coarse loads.
    """

    side: Side
    w: sp.csr_array
    inside: dict[int, sp.csc_array]
    rest: sp.csr_array

    @property
    def num_loads(self) -> int:
        """The number n of loads."""
        return self.w.shape[1]

    @property
    def nbytes(self) -> int:
        """The memory on this rank."""
        return sum(map(sparse_bytes, (self.w, self.rest, *self.inside.values())))

    def part(self, loads: slice, side: Side) -> "LocalSolutions":
        """Return those of some of the loads, for a side that has the same operator."""
        inside = {block: swept[:, loads] for block, swept in self.inside.items()}
        inside = {block: swept for block, swept in inside.items() if swept.nnz}
        return LocalSolutions(side, self.w[:, loads], inside, self.rest[:, loads])

    def on_block(self, rows: np.ndarray, block: int) -> NearLoads | None:
        """Return the loads near a block, given its rows of the skeleton; or None if none is."""
        inside = self.inside.get(block)
        indptr = self.w.indptr
        if inside is None and not (indptr[rows + 1] > indptr[rows]).any():
            return None
        # SciPy's own indexing takes far longer than its work on so few entries.
        counts = indptr[rows + 1] - indptr[rows]
        entries = ranges(indptr[rows], counts)
        loads = self.w.indices[entries]
        of_inside = np.zeros(self.num_loads, int) if inside is None else np.diff(inside.indptr)
        is_near = of_inside > 0
        is_near[loads] = True
        near = np.flatnonzero(is_near)
        column_of = np.cumsum(is_near) - 1
        w = np.zeros((len(rows), len(near)), dtype=complex)
        w[np.arange(len(rows)).repeat(counts), column_of[loads]] = self.w.data[entries]
        if inside is None:
            return NearLoads(near, w, None)
        swept = np.zeros((inside.shape[0], len(near)), dtype=complex)
        swept[inside.indices, column_of.repeat(of_inside)] = inside.data
        return NearLoads(near, w, swept)


def solve_locally(correction: Correction, loads: sp.csc_array, side: Side) -> LocalSolutions:
    """Do the local work for some loads, batch by batch. Collective."""
    batch_size = correction.batch_size_for(loads)
    num_loads = loads.shape[1]
    w = []
    rest = []
    inside: dict[int, sp.csc_array] = {}
    for first in range(0, num_loads, batch_size):
        batch = loads[:, first : first + batch_size]
        k = batch.shape[1]
        on_blocks = {}
        for number, entries in locate(correction.blocks, batch).items():
            # Of many point loads, few lie in one block.
            used, which = np.unique(entries.columns, return_inverse=True)
            size = correction.blocks.own[number].matrix.structure.size
            piece = entries._replace(columns=which).dense(size, len(used))
            condensed = correction.condense(number, piece, side)
            on_blocks[number] = np.zeros((len(condensed), k), dtype=complex)
            on_blocks[number][:, used] = condensed
            columns, rows = np.nonzero(piece.T)
            indptr = np.searchsorted(first + used[columns], np.arange(num_loads + 1))
            swept = sp.csc_array((piece[rows, columns], rows, indptr), (size, num_loads))
            inside[number] = inside[number] + swept if number in inside else swept
        of_batch, left = correction.correct_condensed(on_blocks, k, side)
        w.append(_to_sparse(of_batch, len(correction.skeleton.ids)))
        rest.append(_to_sparse(left, correction.basis.size))
    return LocalSolutions(side, sp.hstack(w, format="csr"), inside, sp.hstack(rest, format="csr"))


def _to_sparse(rows: Rows, num_rows: int) -> sp.csr_array:
    used = np.flatnonzero(rows.present()).astype(np.int32)
    values = rows.take(used)
    places = np.flatnonzero(values)
    indptr = np.searchsorted(places, rows.k * np.searchsorted(used, np.arange(num_rows + 1)))
    return sp.csr_array((values.take(places), places % rows.k, indptr), (num_rows, rows.k))


@dataclass(frozen=True)
class Shapes:
    """The r shapes of one side on one block.

    Attributes:
        block: The block.
        side: The side.
        numbers: (r,) their numbers.
        coordinates: (coordinates, r) their values on the skeleton, and their sources.
        loads: (unknowns, l) the swept loads of the last l of them, or None if no load lies in the
            block.
    """

    block: int
    side: Side
    numbers: np.ndarray
    coordinates: np.ndarray
    loads: np.ndarray | None

    def fields(self, space: Space, combinations: np.ndarray | None = None) -> np.ndarray:
        """Return (r, k) combinations of the shapes on the unknowns of the block.

        Without combinations this returns the shapes themselves.
        """
        coordinates = self.coordinates
        loads = self.loads
        if combinations is not None:
            coordinates = times(coordinates, combinations)
            if loads is not None:
                loads = loads @ combinations[-loads.shape[1] :]
        elif loads is not None:
            loads = np.pad(loads, ((0, 0), (len(self.numbers) - loads.shape[1], 0)))
        piece = space.extend_block(self.block, coordinates, loads, self.side)
        # The last rows of a piece hold the sources, which are no part of a field.
        matrix = space.blocks.own[self.block].matrix
        piece[matrix.structure.num_dofs :] = 0
        return piece


def pair_fields(
    space: Space, left: Shapes, right: Shapes, of_left: np.ndarray, of_right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return few fields of two sides with the same sum of outer products as some combinations."""
    num_shapes, num_pairs = of_right.shape
    if num_pairs < num_shapes:
        return left.fields(space, of_left), right.fields(space, of_right)
    return left.fields(space, of_left @ of_right.T), right.fields(space)


def shapes_on(space: Space, local: LocalSolutions, block: int, shares: list[Share]) -> Shapes:
    """Return the shapes on a block, given the basis functions that live there."""
    numbers = [share.numbers for share in shares]
    coordinates = [stack(shares, local.side)]
    loads = None
    found = local.on_block(space.skeleton.of(block), block)
    if found is not None:
        near, w, loads = found
        numbers.append(space.basis.size + near)
        coordinates.append(w)
    return Shapes(block, local.side, np.concatenate(numbers), np.hstack(coordinates), loads)
