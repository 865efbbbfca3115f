"""The SLOD solution operator, from pieces of fine loads to pieces of fine solutions."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slod_fenicsx.basis.functions import Basis
from slod_fenicsx.fine._fronts import Factor
from slod_fenicsx.fine.blocks import Blocks
from slod_fenicsx.fine.condensed import Condensed
from slod_fenicsx.fine.layout import Layout, Pieces
from slod_fenicsx.fine.skeleton import Skeleton
from slod_fenicsx.online.coarse_system import CoarseSystem
from slod_fenicsx.support._maps import Maps, Rows
from slod_fenicsx.support.sides import Side

#: A batch of loads ends at so many columns, or at so many entries on one rank. A survey keeps no
#: fields, and has room for more.
_BATCH_COLUMNS, _BATCH_ENTRIES, SURVEY_BATCH = 32, 2**23, 128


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
class Operator:
    """The result of the offline phase. All methods are collective.

    `side` is 0 for the form and 1 for its transpose, whose trial functions are the test functions.
    """

    blocks: Blocks
    condensed: Mapping[int, Condensed]
    skeleton: Skeleton
    basis: Basis
    system: CoarseSystem

    @cached_property
    def layout(self) -> Layout:
        """The map to DOLFINx's vectors."""
        return Layout(self.blocks)

    @cached_property
    def _made(self) -> dict[tuple[str, int], Maps]:
        return {}

    def _maps(self, name: str, side: int) -> Maps:
        """Return the "functions", the "correctors", or the blocks' "S", "γ", "γ⁻¹" or "[F; γ]"."""
        side = 0 if self.blocks.symmetric else side
        if (name, side) not in self._made:
            self._made[name, side] = Maps(self._entries(name, side))
        return self._made[name, side]

    def _entries(self, name: str, side: int) -> Iterator[tuple[np.ndarray, ...]]:
        if name == "correctors":
            for patch, pair in self.basis.correctors():
                yield pair[side], patch.rows[: len(pair[side])], patch.rows[patch.gluing.loaded]
        elif name == "functions":
            for patch, functions in self.basis.functions:
                matrix, first = functions.values[side], self.basis.first[patch.number]
                yield matrix, patch.rows[: len(matrix)], np.arange(first, first + len(functions))
        else:
            for number, block in self.blocks.own.items():
                condensed, rows = self.condensed[block.matrix.kind], self.skeleton.of(number)
                S, loads = condensed.reduced.schur[side], condensed.reduced.loads[side]
                values, sources = rows[: len(S)], rows[len(S) :]
                yield {
                    "S": (S, values, values),
                    "γ": (loads[len(S) :], sources, sources),
                    "γ⁻¹": (condensed.fit[side], sources, sources),
                    "[F; γ]": (loads, rows, sources),
                }[name]

    def batch_size(self, dense: bool, most: int = _BATCH_COLUMNS) -> int:
        """Return how many dense or sparse loads to solve for at once."""
        sizes = [block.matrix.structure.size for block in self.blocks.own.values()]
        rows = sum(sizes) if dense else max([len(self.skeleton.ids) // 4, *sizes])
        return int(np.clip(_BATCH_ENTRIES // max(1, *self.blocks.comm.allgather(rows)), 1, most))

    def take_off_means(self, loads: Rows, side: int = 0) -> Rows:
        """Subtract from condensed loads the sources g whose response has their means. Returns −g.

        Near a resonance of a block its response to a load is huge, and what remains here is not.
        Nothing remains of a piecewise constant load. This is local to each block.
        """
        minus_g = self.skeleton.zeros(loads.k)
        self._maps("γ⁻¹", side).add_product(loads, minus_g, -1)
        self._maps("[F; γ]", side).add_product(minus_g, loads)
        return minus_g

    def correct(self, loads: Pieces, k: int, correction: bool = True, side: int = 0) -> Corrected:
        """Do the local work for k loads, which are overwritten.

        Without `correction` all is left to the coarse space, as in the paper.
        """
        tested, remainder = self.skeleton.zeros(k), self.skeleton.zeros(k)
        for number, piece in loads.items():
            matrix, rows = self.blocks.own[number].matrix, self.skeleton.of(number)
            _condense(self.condensed[matrix.kind].factor, piece, side)
            condensed = piece[matrix.structure.num_interior :]
            if correction:
                remainder.add(rows, condensed)
                # The response inside the block is added exactly, so the sources have no load left.
                rows = rows[: -len(matrix.scale)]
            tested.add(rows, condensed)
        if not correction:
            return Corrected({}, remainder, self._test(tested, remainder, side))
        w = self.take_off_means(remainder, side)
        self._maps("correctors", side).add_product(self.skeleton.sum(remainder), w)
        return Corrected(loads, w, self._test(tested, self.skeleton.sum(w), side))

    def _test(self, loads: Rows, w: Rows, side: int) -> Rows:
        """Return this rank's part of Ψᵀ(loads − diag(S, γ) w), given its part of the loads."""
        for name in ("S", "γ"):
            self._maps(name, side).add_product(w, loads, -1)
        rest = Rows(self.basis.size, loads.k)
        functions = self._maps("functions", 1 - side)
        functions.add_product(self.skeleton.sum(loads), rest, transposed=True)
        return rest

    def _times(self, name: str, x: np.ndarray, side: int = 0, transposed: bool = False) -> Rows:
        product = self.skeleton.zeros(x.shape[1])
        self._maps(name, side).add_product(_as_rows(x), product, transposed=transposed)
        return product

    def split(self, loads: Rows) -> np.ndarray:
        """Return the fluxes and the least sources g that make up condensed loads, used up here."""
        skeleton, minus_g = self.skeleton, self.take_off_means(loads)
        return skeleton.whole(loads) * ~skeleton.is_source - skeleton.whole(minus_g)

    def joined(self, load: np.ndarray) -> Rows:
        """Return this rank's part of the condensed loads that fluxes and sources make up."""
        skeleton, loads = self.skeleton, self._times("[F; γ]", load)
        rows = skeleton.rows[skeleton.mine]
        loads.add(
            rows, (load / np.where(skeleton.is_source, np.inf, skeleton.sharing[:, None]))[rows]
        )
        return loads

    def solve_on_skeleton(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates and the coefficients of the solutions for fluxes and sources."""
        skeleton, tested = self.skeleton, self.joined(load)
        w = skeleton.sum(self._times("correctors", load))
        coefficients = self.system.solve(self._test(tested, w, 0))
        x = skeleton.whole(self._times("functions", coefficients))
        w.add_to(np.arange(len(x), dtype=np.int32), x)
        return x, coefficients

    def load_of(self, x: np.ndarray) -> np.ndarray:
        """Return the fluxes S u − F g and the sources g that some coordinates solve for."""
        fluxes = self._times("S", x)
        self._maps("[F; γ]", 0).add_product(_as_rows(x), fluxes, -1)
        return np.where(self.skeleton.is_source, x, self.skeleton.whole(fluxes))

    def means(self, x: np.ndarray) -> np.ndarray:
        """Return the means Bᵀu of functions, in the rows of the sources."""
        return self.skeleton.whole(self._times("[F; γ]", x, 1, transposed=True))

    def solve(self, loads: Pieces, k: int, correction: bool = True, side: int = 0) -> Solutions:
        """Solve for k loads, which are overwritten."""
        inside, w, rest = self.correct(loads, k, correction, side)
        return Solutions(inside, w, self.system.solve(rest, Side(side)))

    def extend(
        self, solutions: Solutions, numbers: Iterable[int] | None = None, side: int = 0
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the solutions on some blocks of this rank, by default all. This uses them up."""
        (inside, w, coefficients), skeleton, wanted = solutions, self.skeleton, None
        if numbers is not None and self.blocks.comm.size == 1:
            wanted = np.zeros(len(skeleton.ids), dtype=np.uint8)
            for number in numbers:
                wanted[skeleton.of(number)] = 1
        x = skeleton.zeros(w.k)
        self._maps("functions", side).add_product(_as_rows(coefficients), x, wanted=wanted)
        skeleton.sum(x)

        def pieces() -> Iterator[tuple[int, np.ndarray]]:
            for number in self.blocks.own if numbers is None else numbers:
                rows, loads = skeleton.of(number), inside.pop(number, None)
                coordinates = x.take(rows)
                w.add_to(rows, coordinates)
                yield number, self.extend_block(number, coordinates, loads, side)

        return pieces()

    def extend_block(
        self, number: int, coordinates: np.ndarray, loads: np.ndarray | None, side: int
    ) -> np.ndarray:
        """Return the piece with given coordinates, and swept loads that it overwrites. Local."""
        matrix = self.blocks.own[number].matrix
        shape = matrix.structure.size, coordinates.shape[1]
        piece = np.empty(shape, dtype=complex) if loads is None else loads
        piece[matrix.structure.num_interior :] = coordinates
        self.condensed[matrix.kind].factor.extend(piece, side, loads is not None)
        return piece


def _condense(factor: Factor, piece: np.ndarray, side: int) -> None:
    """Sweep a piece. Of many point sources, few lie in any one block."""
    if piece.shape[1] == 1 or piece[0].all():
        factor.condense(piece, side)
        return
    used = np.flatnonzero(piece.view(float).any(axis=0).reshape(-1, 2).any(axis=1))
    columns = piece.take(used, axis=1)
    factor.condense(columns, side)
    piece[:, used] = columns


def _as_rows(array: np.ndarray) -> Rows:
    return Rows(len(array), array.shape[1], array)
