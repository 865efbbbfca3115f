"""The fine matrix T(z) = Σ wₖ(z) Aₖ at complex values of its parameter. All is collective.

The variable z is ω, or ω² if the form is even in ω, which halves its degree. A compiled form cannot
be evaluated at complex values, so its weights are continued from those at real ones.
"""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from slod_fenicsx.eigen import rational
from slod_fenicsx.eigen.continuation import NotAnalytic, continued
from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.expansion import Expansion
from slod_fenicsx.problem.matrices import FineMatrices
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.settings import Settings
from slod_fenicsx.support import memory
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.progress import Progress

#: The largest scaled entry of the remainder that its expansion may leave out.
_ACCURACY = 5e-14
#: Weights that differ by less than this share are the same.
_SAME = 1e-11
#: A continuation from real values is compared with one from this share of them.
_NARROWER = 0.95
#: A search needs at least so many vectors, and they may take this share of the memory that is left.
_FEWEST_VECTORS, _ROOM = 60, 0.5


class Pencil(FineMatrices):
    """The matrices, and the factors of their sum at one shift.

    Vectors are in the scales of that sum, in which its rows and columns have norms near one.

    Attributes:
        is_even: Whether z is ω².
        is_linear: Whether the form is a polynomial of degree one in ω.
        real_slopes: If the matrix is real and of degree one in z, the slopes of its weights.
    """

    def __init__(
        self, parameter: Parameter, band: Band, settings: Settings, progress: Progress
    ) -> None:
        """Assemble the terms. The band has the real values at which the form may be sampled."""
        super().__init__(parameter, band)
        self._settings = settings
        self._progress = progress
        self._engine: DirectEngine | None = None
        self._at_shift: np.ndarray | None = None
        self._continued: rational.Rational | None = None
        self._sign = 1 if band.high > 0 else -1
        self.is_even = False
        self._second: rational.Rational | None = None
        is_analytic = isinstance(self.problem.a, ufl.Form)
        try:
            self.terms = Terms(parameter, partial(continued, omegas=parameter.own_constants()))
        except NotAnalytic:
            is_analytic = False
        # The middle and the ends of a band are often special values.
        usual = band.low + band.width / np.e
        with progress.step("fine assembly"), parameter.naming(usual):
            self._pattern = self.of_terms().pattern
            self._expansion = Expansion(self)
            if not is_analytic:
                self._continue_from(band, usual)
        points = usual + band.width * np.array([0, 0.1, 0.2]) * (1 + 0.1j)
        first, second, third, mirrored = self.weights(np.append(points, -usual))
        self.is_linear = _are_same(2 * second, first + third)
        self.is_even = _are_same(first, mirrored) and band.low * band.high >= 0
        self.real_slopes = self._real_slopes(self.variable(points.real))

    def _real_slopes(self, z: np.ndarray) -> np.ndarray | None:
        """Return the slopes of the weights, if the matrix is real and of degree one in z."""
        is_real = all(each.rows.dtype.kind == "f" for each in self._expansion.matrices)
        if self.of_terms().has_remainder or on_any_rank(self.problem.comm, not is_real):
            return None
        weights = self.weights(z)
        first, second = np.diff(weights, axis=0) / np.diff(z)[:, None]
        return first.real if _are_same(first, second) and not weights.imag.any() else None

    def _continue_from(self, band: Band, value: float) -> None:
        def approximant(share: float) -> rational.Rational:
            def points(places: np.ndarray) -> np.ndarray:
                return band.middle + share * band.width / 2 * np.cos(np.pi * places)

            return rational.approximate(self.weights, points, value, self.num_terms)

        # The matrices may become more with each sample, and the search must know all of them.
        self._second, self._continued = approximant(_NARROWER), approximant(1)

    def error_at(self, values: np.ndarray) -> float:
        """Return the relative error of weights that are continued to some ω; else zero. Local."""
        if self._continued is None or self._second is None:
            return 0.0
        first = self._continued(values)
        second = self._second(values)
        gaps = np.linalg.norm(first - rational.padded(second, first.shape[1]), axis=1)
        return float((gaps / np.linalg.norm(first, axis=1)).max(initial=self._continued.error))

    @property
    def num_terms(self) -> int:
        """The number of matrices that come before those of the remainder. Local."""
        return len(self.terms)

    def variable(self, values: Any) -> Any:
        """Return z for some ω. Local."""
        return values**2 if self.is_even else values

    def values(self, z: Any) -> Any:
        """Return ω for some z. Local."""
        return self._sign * np.sqrt(z + 0j) if self.is_even else z

    def weights(self, z: np.ndarray) -> np.ndarray:
        """Return the (points, matrices) weights. The matrices may become more at any call."""
        if self._continued is not None:
            return self._continued(self.values(z))
        rows = []
        for value in self.values(z):
            self._parameter.set(value)
            rows.append(self._expansion.weights(_ACCURACY))
        return np.array([rational.padded(row, len(rows[-1])) for row in rows])

    def _assembled(self, matrix: Any) -> Any:
        if self._at_shift is None:
            return super()._assembled(matrix)
        whole = self._pattern.combination(self._at_shift, self._expansion.matrices)
        return self._pattern.to_petsc(whole, matrix)

    def factor(self, z: complex) -> None:
        """Factor the sum at a shift, with the analysis of any earlier one."""
        (self._at_shift,) = self.weights(np.array([z]))
        with self._parameter.naming(complex(self.values(z)).real):
            if self._engine is None or not self._engine.refactor(self._progress):
                self.close()
                self._engine = DirectEngine(self, self._settings, self._progress, compressed=False)

    @property
    def engine(self) -> DirectEngine:
        """The factors. Local."""
        assert self._engine is not None
        return self._engine

    def vectors_that_fit(self, kept: int) -> int:
        """Return how many vectors a search may have beside the factors, and beside `kept` modes.

        Raises:
            MemoryError: If those are too few.
        """
        comm = self.problem.comm
        limit = self._settings.memory_limit
        each = np.dtype(complex).itemsize * comm.allreduce(self.problem.num_owned, op=MPI.MAX)
        room = memory.room_per_rank(comm, limit)
        if limit is not None:
            room -= comm.allreduce(self.engine.nbytes, op=MPI.MAX)
            room -= kept * each
        count = int(_ROOM * room / each)
        if count < _FEWEST_VECTORS:
            raise MemoryError(
                f"The search for eigenvalues needs {_FEWEST_VECTORS * each / _ROOM / 1e9:.3g} GB "
                f"on each rank beside the factors and {kept} modes, where "
                f"{max(room, 0) / 1e9:.3g} GB are available. Ask for fewer modes, use more "
                "machines, or raise memory_limit."
            )
        return count

    def times(self, number: int, columns: np.ndarray) -> np.ndarray:
        """Multiply one of the matrices into some columns."""
        matrix = self._expansion.matrices[number]
        return self._pattern.products([matrix], columns, self.engine.scales)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Solve with the factors. Real loads, for real factors, are taken two at a time."""
        if loads.dtype.kind == "c":
            return self.engine.system.solve(loads)
        count = loads.shape[1]
        first, second = np.hsplit(loads, [(count + 1) // 2])
        pairs = np.array(first, dtype=complex, order="F")
        pairs.imag[:, : second.shape[1]] = second
        solutions = self.engine.system.solve(pairs)
        return np.hstack([solutions.real, solutions.imag[:, : second.shape[1]]])

    def close(self) -> None:
        """Give up the factors."""
        if self._engine is not None:
            self._engine.close()
            self._engine = None
            free_dropped(self.problem.comm)


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.isfinite(first).all() and np.allclose(first, second, rtol=_SAME, atol=0))
