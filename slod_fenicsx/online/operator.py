"""The SLOD solution operator, from blocks of fine load vectors to fine solutions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.blocks import Basis, alike_together
from slod_fenicsx.fine.region import Region
from slod_fenicsx.local.responses import Route
from slod_fenicsx.online import cellwise
from slod_fenicsx.online.coarse_system import CoarseSystem
from slod_fenicsx.online.correction import Correction
from slod_fenicsx.online.pieces import Pieces
from slod_fenicsx.online.reconstruction import Output, reconstruct
from slod_fenicsx.support.parallel import Router, on_any_rank, reduce_all

type Mode = bool | Literal["auto"]

#: A load counts as nearly constant on a cell if a constant leaves less than this share of it.
_NEARLY_CONSTANT = 0.25
#: "auto" leaves uncorrected the pieces that together stay below this share of the load.
_NEGLIGIBLE = 1e-10


class Solutions(NamedTuple):
    """k solutions, not yet on the fine mesh.

    Attributes:
        coefficients: (num_functions, k) coefficients of the basis functions.
        w: The source correction, in reduced coordinates.
        inside: The corrected loads, whose responses inside the coarse cells are still to add.
    """

    coefficients: np.ndarray
    w: Pieces
    inside: Pieces


@dataclass(frozen=True, eq=False)
class Operator:
    """The result of the offline phase. All methods are collective."""

    region: Region
    route: Route
    basis: Basis
    system: CoarseSystem
    tol: float | None = None

    @cached_property
    def correction(self) -> Correction:
        """The source correction, made when a load first needs it."""
        return Correction(self.region, self.route, self.basis)

    @cached_property
    def _interior_sources(self) -> tuple[np.ndarray, np.ndarray]:
        """Return B on the interior degrees of freedom, and its squared norm on each cell."""
        layout = self.region.layout
        b = layout.sources.sum(axis=1) * layout.interior
        squares = np.bincount(np.maximum(layout.home_cell, 0), b * b, len(self.region.owner))
        return b, reduce_all(self.region.comm, squares.astype(float))

    def nothing(self, k: int) -> Pieces:
        """Return k zero vectors."""
        sizes = self.basis.trial.sizes
        return Pieces(np.full((len(sizes), k), -1), sizes, np.zeros(0, dtype=complex))

    def solve(self, loads: sp.csc_array, mode: Mode) -> Solutions:
        """Solve for the columns of an (owned dofs, k) matrix that is zero on fixed ones."""
        region, k = self.region, loads.shape[1]
        f, rest = np.zeros((len(region.owner), k), dtype=complex), loads
        if mode == "auto":
            rest = self._split_off_constants(loads, f)
        fine = self._cut(rest)
        present = fine.where >= 0
        reduced = Pieces.zeros(present, self.basis.trial.sizes)
        cells = np.flatnonzero(present.any(axis=1))
        for kinds, which in region.kinds.by_type(region.kind[cells]):
            cellwise.condense_loads(kinds, cells[which], region.kind, fine, reduced)

        chosen = self._significant(loads, fine) if mode == "auto" else present & mode
        w = self.nothing(k)
        if on_any_rank(region.comm, chosen.any()):
            w = self.correction(reduced, chosen, self.tol)
            # The response inside the cell is added exactly, so the bubble has nothing left to do.
            reduced.values[(reduced.where + reduced.sizes[:, None] - 1)[chosen]] = 0
        inside = fine._replace(where=np.where(chosen, fine.where, -1))
        return Solutions(self.solve_coarse(f, reduced, w), w, inside)

    def solve_coarse(self, f: np.ndarray, loads: Pieces, w: Pieces) -> np.ndarray:
        """Return the Petrov–Galerkin coefficients for B f + loads − A w."""
        region = self.region
        touched = ((f != 0) | (loads.where >= 0) | (w.where >= 0)).any(axis=1)
        cells = region.owned[touched[region.owned]]
        rhs = np.zeros((len(self.basis.home), f.shape[1]), dtype=complex)
        for kinds, which in region.kinds.by_type(region.kind[cells]):
            cellwise.restrict(kinds, cells[which], region.kind, self.basis.test, f, loads, w, rhs)
        return self.system.solve(reduce_all(region.comm, rhs))

    def _split_off_constants(self, loads: sp.csc_array, f: np.ndarray) -> sp.csc_array:
        """Fill in f on the cells where a load is nearly constant, and return loads − B f."""
        entries = reduce_all(self.region.comm, np.diff(loads.indptr).astype(np.int64))
        if 2 * entries.max() < self.region.num_interior.min():
            return loads  # Too few to fill a cell, as for point sources.
        layout, (b, squares) = self.region.layout, self._interior_sources
        shape, rows = (len(squares), loads.shape[1]), loads.indices
        piece = layout.home_cell[rows] * np.int64(shape[1]) + _columns(loads)
        values = loads.data * layout.interior[rows]
        terms = (values.real * b[rows], values.imag * b[rows], np.abs(values) ** 2)
        sums = np.array([np.bincount(piece, term, np.prod(shape)) for term in terms], dtype=float)
        real, imaginary, total = reduce_all(self.region.comm, sums).reshape(3, *shape)
        fits = real**2 + imaginary**2 > (1 - _NEARLY_CONSTANT**2) * total * squares[:, None]
        if not fits.any():
            return loads
        np.divide(real + 1j * imaginary, squares[:, None], out=f, where=fits)
        return sp.csc_array(loads - layout.sources @ sp.csc_array(f))

    def send_home(self, vectors: sp.csc_array) -> list[np.ndarray]:
        """Send each entry to its home slot. Returns the cells, rows, columns and values here."""
        region, layout = self.region, self.region.layout
        cell = layout.home_cell[vectors.indices]
        router = Router(region.comm, region.owner[cell])
        arrays = cell, layout.home_row[vectors.indices], _columns(vectors), vectors.data
        return [router.send(array) for array in arrays]

    def _cut(self, loads: sp.csc_array) -> Pieces:
        """Cut the loads into pieces, one per coarse cell."""
        region = self.region
        cell, row, column, values = self.send_home(loads)
        present = np.zeros((len(region.owner), loads.shape[1]), dtype=bool)
        present[cell, column] = True
        fine = Pieces.zeros(present, region.num_interior + region.num_skeleton)
        fine.values[fine.where[cell, column] + row] = values
        return fine

    def _significant(self, loads: sp.csc_array, rest: Pieces) -> np.ndarray:
        """Mark the pieces of the rest that are more than rounding errors of the loads."""
        squares = np.bincount(_columns(loads), np.abs(loads.data) ** 2, loads.shape[1])
        limit = _NEGLIGIBLE**2 * reduce_all(self.region.comm, squares.astype(float))
        chosen = rest.where >= 0
        sizes = np.add.reduceat(np.abs(rest.values) ** 2, rest.where[chosen])
        chosen[chosen] = sizes * len(chosen) > limit[np.nonzero(chosen)[1]]
        return chosen

    def evaluate(self, solutions: Solutions, cells: np.ndarray, out: Output) -> None:
        """Write the solutions' values on some owned cells."""
        region, (c, w, inside) = self.region, solutions
        for kinds, which in region.kinds.by_type(region.kind[cells]):
            reconstruct(kinds, cells[which], region.kind, self.basis.trial, c, w, inside, out)

    @cached_property
    def _sweep(self) -> np.ndarray:
        """Order the owned cells as DOLFINx orders its vectors, to write those in one pass."""
        layout, cells = self.region.layout, self.region.owned
        first = np.append(layout.target, -1)[layout.start[cells]]
        return alike_together(self.basis.trial, cells[np.argsort(first, kind="stable")])

    def write_fields(self, solutions: Solutions, arrays: list[np.ndarray]) -> None:
        """Write the free owned values of each solution to the start of a contiguous array."""
        layout = self.region.layout
        addresses = np.array([array.ctypes.data for array in arrays], dtype=np.intp)
        spill = np.empty((layout.num_away, len(arrays)), dtype=complex)
        out = Output(layout.start, layout.target, addresses, len(layout.home_cell), spill)
        self.evaluate(solutions, self._sweep, out)
        layout.deliver(spill, arrays)

    def field(self, solution: Solutions) -> np.ndarray:
        """Return the owned values of one solution; zero on the fixed degrees of freedom."""
        values = np.zeros(len(self.region.layout.home_cell), dtype=complex)
        self.write_fields(solution, [values])
        return values


def _columns(matrix: sp.csc_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[1], dtype=np.int32), np.diff(matrix.indptr))


def check_mode(mode: object) -> Mode:
    """Return a valid value of `source_correction`, or raise."""
    if isinstance(mode, bool | np.bool_):
        return bool(mode)
    if isinstance(mode, str) and mode == "auto":
        return "auto"
    raise ValueError(f"source_correction must be 'auto', True or False, not {mode!r}.")
