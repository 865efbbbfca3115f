"""The SLOD solution operator, from pieces of fine loads to pieces of fine solutions.

`solve` and `extend` are steps 2 to 6 of "The way of a load" in `docs/architecture.md`. The matrices
S, F and γ are defined in `skeleton_maps.py`.

Without the correction of the loads, this is the Petrov–Galerkin method (5.1) of Freese, Hauck and
Peterseim, "Super-localized Orthogonal Decomposition for high-frequency Helmholtz problems".
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slod_fenicsx.slod.fine.layout import Layout, Pieces
from slod_fenicsx.slod.online.coarse_system import CoarseSystem
from slod_fenicsx.slod.online.correction import Correction
from slod_fenicsx.support._maps import Maps, Rows
from slod_fenicsx.support.arrays import attribute_bytes, total_bytes
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System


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
class Operator(Correction):
    """The result of the offline phase. Methods are collective unless they say otherwise.

    Attributes:
        coarse_system: The factored coarse matrix.
        spare_room: The bytes that the memory allows beside it.
    """

    coarse_system: CoarseSystem
    spare_room: float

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

    # From loads to coarse solutions.

    def solve(
        self, loads: Pieces, k: int, correction: bool = True, side: Side = Side.FORM
    ) -> Solutions:
        """Solve for k loads, which are overwritten."""
        inside, w, rest = self.correct(loads, k, correction, side)
        return Solutions(inside, w, self.coarse_system.solve(rest, side))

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


def _as_rows(array: np.ndarray) -> Rows:
    return Rows(len(array), array.shape[1], array)
