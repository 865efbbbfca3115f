"""The data at any value of a band, from the coarse level at its nodes. Nothing here communicates.

The data are W + cᵀK⁻¹f. They vary wildly, since the whole domain resonates, but W, c, K and f do
not. So these four are interpolated, and K is factored at each value.

Both errors are estimated at each value, where they grow with any resonance. With the solutions x
for the shots and y for the receivers, a change of the four changes the data by

    δW + δcᵀx + yᵀ(δf − δK x).

The last terms of their Chebyshev series stand for the error of the interpolation. That of the basis
is the product of the residuals of x and y, which the fluxes of the functions bound.

Where patches have spare functions, some combinations of them almost vanish. Their pivots are
smaller than the error of any interpolation, and would give false resonances. So K + η is factored,
and the series K⁻¹ = Σ ηᵏ (K + η)⁻ᵏ⁻¹ is summed as far as the data need it. That is one term, but
for the sharpest resonances.

Where all nodes have single precision, so have the factors. The residual of y shows what that costs.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.online.coarse_system import CoarseSystem
from slod_fenicsx.online.operator import SURVEY_BATCH
from slod_fenicsx.support import petsc
from slod_fenicsx.support.arrays import from_upper_triangle, probe_weights
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System
from slod_fenicsx.sweeps.chebyshev import Band, coefficient_weights, value_weights
from slod_fenicsx.sweeps.nodes import Node
from slod_fenicsx.sweeps.samples import SparseSamples
from slod_fenicsx.sweeps.smoothness import FormSeries
from slod_fenicsx.sweeps.spans import Combinations

#: The errors are estimated on so many random combinations of the shots or of the receivers.
_PROBES = 4
#: Each term of a series is taken to be between these shares of the one before.
_FASTEST_DECAY, _SLOWEST_DECAY = 0.15, 0.9
#: That share is at least this multiple of its geometric mean over the series so far.
_SLOWING = 1.3
#: Where the form's interpolant is off by its last terms, the data are by this multiple of theirs.
_MISFIT_SAFETY = 2.0
#: The bound from the fluxes ignores all cancellation. The error is below this share of it.
_FLUX_SHARE = 0.5
#: This share of its squared flux is added to each function's pivot, for good. It keeps spare ones
#: with large fluxes out of the solutions, and adds little to the error of the basis.
_FLUX_PENALTY = 0.03
#: The shift η is this multiple of the last terms of K, and at most this, beside entries of one.
_SHIFT_PER_TERM, _LARGEST_SHIFT = 30.0, 1e-8
#: The most terms of the series that takes the shift away again.
_MOST_TERMS = 12
#: A series whose last terms are below this share of its first has ended in rounding errors.
_ROUNDING = 1e-12


class Answer(NamedTuple):
    """The data at one value, with the Frobenius norms of their estimated errors.

    Attributes:
        data: (shots, receivers) the data; NaN if the coarse matrix is singular.
        interpolation_error: That of the interpolation between the nodes.
        basis_error: That of the basis.
    """

    data: np.ndarray
    interpolation_error: float
    basis_error: float


class _Solved(NamedTuple):
    """Some data, with the norms of what the last two terms, the factors and the basis change."""

    data: np.ndarray
    last_terms: list[float]
    of_factors: float
    of_basis: float


class _Parts(NamedTuple):
    """K, the coarse loads of each `Side`, and W: at one value, or as one term of their series."""

    matrix: sp.csr_array
    loads: tuple[sp.csr_array, sp.csr_array]
    local: np.ndarray

    def local_from(self, side: Side) -> np.ndarray:
        """Return W with a row for each load of one side."""
        return self.local if side == Side.FORM else self.local.T


class Model:
    """The interpolant of some nodes.

    Attributes:
        band: Its band.
        has_pole_near: Whether the form itself needs many nodes on it.
        nodes: The nodes, at `Band.nodes`.
        size: The number of basis functions.
        symmetric: Whether the coarse matrix is symmetric at all of them.
        field_error: The estimated relative error of whole fields in their bases.
        decay: By what factor the terms of the series fall, each to the next.
        tail: The size of their last terms, relative to the first.
        shift: η.
    """

    def __init__(self, band: Band, nodes: Sequence[Node], form: FormSeries) -> None:
        """Find how fast the series converge."""
        self.band = band
        self.has_pole_near = form.has_pole_near(band)
        self._form_misfit = form.misfit(band, len(nodes))
        self.nodes = list(nodes)
        self.size = nodes[0].matrix.shape[0]
        self.symmetric = all(node.symmetric for node in nodes)
        self._matrices = SparseSamples([self._matrix_of(node) for node in nodes])
        self._loads = [SparseSamples([node.survey.loads[side] for node in nodes]) for side in Side]
        self._fluxes = np.max([node.fluxes for node in nodes], axis=0).prod(axis=0)
        # One node may sit on a resonance, where the error of a field says little of the basis.
        self.field_error = sorted(node.error for node in nodes)[-2]

        weights = coefficient_weights(len(nodes))
        sizes = np.array([_sizes(self._parts(row)) for row in weights[[0, -4, -3, -2, -1]]])
        before = sizes[1:3].sum(axis=0)
        last = sizes[3:].sum(axis=0)
        tails = last / np.maximum(sizes[0], np.finfo(float).tiny)
        decays = np.sqrt(last[tails > _ROUNDING] / before[tails > _ROUNDING])
        self.tail = float(tails.max())
        # The first terms fall faster than the later ones, so a short series flatters.
        on_average = _SLOWING * self.tail ** (1 / (len(nodes) - 1))
        decay = decays.max(initial=on_average)
        self.decay = float(np.clip(decay, _FASTEST_DECAY, _SLOWEST_DECAY))
        self.shift = float(min(_SHIFT_PER_TERM * last[0], _LARGEST_SHIFT))
        self._diagonal = self._matrices.diagonal_entries()
        are_rounded = all(node.compressed_by is not None for node in nodes)
        self._compressed_by = nodes[0].compressed_by if are_rounded else None
        self._last_terms: list[_Parts] = []
        self._system: System | None = None
        self._entries = np.zeros(0, dtype=complex)

    def _matrix_of(self, node: Node) -> sp.csr_array:
        if node.symmetric and not self.symmetric:
            return from_upper_triangle(node.matrix)
        return node.matrix

    def _parts(self, weights: np.ndarray) -> _Parts:
        """Return a combination of the nodes."""
        f, c = (loads.combination(weights) for loads in self._loads)
        local = np.zeros_like(self.nodes[0].survey.local)
        for weight, node in zip(weights, self.nodes, strict=True):
            local += weight * node.survey.local
        return _Parts(self._matrices.combination(weights), (f, c), local)

    def release(self) -> None:
        """Give up the factors, and all else that the next `answer` can make again."""
        if self._system is not None:
            self._system.close()
        self._system = None
        self._entries = np.zeros(0, dtype=complex)
        self._last_terms = []

    def answer(self, value: float, survey: Combinations, accuracy: float) -> Answer:
        """Return the data at a value. The shift may leave the relative error `accuracy` in them."""
        n, m = (weights.shape[1] for weights in survey.weights)
        # The side with fewer loads is solved for.
        side = Side.FORM if n <= m else Side.TRANSPOSE
        parts = self._parts(value_weights(len(self.nodes), self.band.scaled(value)))
        try:
            system = self._factor(parts.matrix)
            data, last_terms, of_factors, of_basis = self._solve(
                system, parts, survey, side, accuracy
            )
        except ConvergenceError:
            self.release()
            return Answer(np.full((n, m), np.nan + 0j), np.inf, np.inf)
        before_last, last = last_terms
        # The terms that are left out form a geometric series, and each counts twice by aliasing.
        left_out = max(last, self.decay * before_last) * 2 * self.decay / (1 - self.decay)
        left_out = max(left_out, _MISFIT_SAFETY * self._form_misfit(value) * max(last_terms))
        data = data if side == Side.FORM else data.T
        return Answer(data + survey.offset, left_out + of_factors, of_basis)

    def _factor(self, matrix: sp.csr_array) -> System:
        """Factor K + η in place, with the analysis of the last one if there is one."""
        matrix.data[self._diagonal] += self.shift + _FLUX_PENALTY * self._fluxes
        if self._system is not None:
            self._entries[:] = matrix.data
            if self._system.refactor():
                return self._system
            self.release()
        # MUMPS reads only the upper triangle of a symmetric matrix, and nothing multiplies by it.
        self._entries = matrix.data
        wrapped = petsc.wrap(matrix)
        self._system = CoarseSystem(
            MPI.COMM_SELF, wrapped, self.symmetric, {}, self._compressed_by
        ).system
        return self._system

    def _solve(
        self, system: System, parts: _Parts, survey: Combinations, side: Side, accuracy: float
    ) -> _Solved:
        """Return the data, with a row for each load of the side that is solved for."""
        leading = survey.weights[side]
        others = survey.weights[side.other]
        probes = others @ probe_weights(others.shape[1], _PROBES)
        probe_loads = parts.loads[side.other] @ probes
        y = system.solve(probe_loads, side.other)
        by_solution, by_load = self._sensitivities(probes, y, side)
        residual = np.zeros((len(y), 0))
        if self._compressed_by is not None:
            residual = probe_loads - self._times(parts.matrix, y, side.other)

        functionals = sp.csr_array(parts.loads[side.other].T)
        local = parts.local_from(side)
        data = np.empty((leading.shape[1], others.shape[1]), dtype=complex)
        changes = leading.T @ by_load
        squares = np.zeros(len(y))
        of_shift = 0.0
        of_rounding = 0.0
        for first in range(0, len(data), SURVEY_BATCH):
            batch = slice(first, first + SURVEY_BATCH)
            loads = parts.loads[side] @ leading[:, batch]
            x = system.solve(sp.csc_array(loads) if sp.issparse(loads) else loads, side)
            of_shift = np.hypot(of_shift, self._unshift(system, x, y, probe_loads, side, accuracy))
            of_rounding = np.hypot(of_rounding, np.linalg.norm(x.T @ residual))
            data[batch] = ((functionals @ x).T + leading[:, batch].T @ local) @ others
            changes[batch] += x.T @ by_solution
            squares += np.einsum("ij,ij->i", x.real, x.real) + np.einsum("ij,ij->i", x.imag, x.imag)

        last_terms = [float(np.linalg.norm(part)) for part in np.hsplit(changes, 2)]
        residuals = self._fluxes @ (np.sqrt(squares) * np.linalg.norm(y, axis=1))
        basis_error = _FLUX_SHARE * residuals + self.field_error**2 * np.linalg.norm(data)
        return _Solved(data, last_terms, float(of_shift + of_rounding), float(basis_error))

    def _unshift(
        self,
        system: System,
        x: np.ndarray,
        y: np.ndarray,
        probe_loads: np.ndarray,
        side: Side,
        accuracy: float,
    ) -> float:
        """Add further terms of the series to x. Returns what the rest would add to the data."""
        enough = accuracy * np.linalg.norm(x.T @ probe_loads)
        term = x
        for count in range(1, _MOST_TERMS + 1):
            # The probes' solutions show what the next term would add, without a solve.
            following = self.shift * np.linalg.norm(term.T @ y)
            if following <= enough or count == _MOST_TERMS:
                break
            term = self.shift * system.solve(term, side)
            x += term
        # A series that has not yet converged may have as far to go again.
        return float(count * following)

    def _sensitivities(
        self, probes: np.ndarray, y: np.ndarray, side: Side
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what the last two terms add to the probes' data: for each x, and for each load."""
        if not self._last_terms:
            weights = coefficient_weights(len(self.nodes))
            self._last_terms = [self._parts(row) for row in weights[-2:]]
        by_solution = []
        by_load = []
        for term in self._last_terms:
            product = self._times(term.matrix, y, side.other)
            by_solution.append(term.loads[side.other] @ probes - product)
            by_load.append(term.loads[side].T @ y + term.local_from(side) @ probes)
        return np.hstack(by_solution), np.hstack(by_load)

    def _times(self, matrix: sp.csr_array, y: np.ndarray, side: Side) -> np.ndarray:
        if self.symmetric:
            return matrix @ y + matrix.T @ y - matrix.diagonal()[:, None] * y
        return matrix @ y if side == Side.FORM else matrix.T @ y


def _sizes(parts: _Parts) -> list[float]:
    """Return the norms of K, f, c and W."""
    arrays = [parts.matrix.data, *(loads.data for loads in parts.loads), parts.local]
    return [float(np.linalg.norm(array)) for array in arrays]
