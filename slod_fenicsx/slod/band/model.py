"""The data at any value of a band, from the coarse level at its nodes.

The data are W + cᵀK⁻¹f. They vary wildly, since the whole domain resonates, but W, c, K and f do
not. So these four are interpolated, and K is factored at each value.

Both errors are estimated at each value, where they grow with any resonance. With the solutions x
for the shots and y for the receivers, a change of the four changes the data by

    δW + δcᵀx + yᵀ(δf − δK x).

The last terms of their Chebyshev series stand for the error of the interpolation. That of the basis
is the product of the residuals of x and y, which the fluxes of the functions bound.

Where patches have spare functions, some combinations of them almost vanish, and would give false
resonances. So a share of its squared flux is added to the pivot of each function. That keeps those
combinations out of the solutions, and is less than the error of the basis.

The residual of y shows the rounding of the factors. Where all nodes have single precision, so have
those.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from slod_fenicsx.problem.band import Band, coefficient_weights, value_weights
from slod_fenicsx.problem.survey import Weights
from slod_fenicsx.slod.band.factors import CoarseFactors
from slod_fenicsx.slod.band.form_check import FormCheck
from slod_fenicsx.slod.band.nodes import AnchoredBasis, Node
from slod_fenicsx.slod.band.samples import SparseSamples
from slod_fenicsx.slod.online.reduction import CoarseSolutions, ReducedSurvey, shares_of
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import gather
from slod_fenicsx.support.sides import Side

#: Each term of a series is taken to be between these shares of the one before.
_FASTEST_DECAY, _SLOWEST_DECAY = 0.15, 0.9
#: That share is at least this multiple of its geometric mean over the series so far.
_SLOWING = 1.3
#: Where the form's interpolant is off by its last terms, the data are by this multiple of theirs.
_MISFIT_SAFETY = 2.0
#: The share of its squared flux that is added to the pivot of a function.
_FLUX_PENALTY = 0.03
#: The rounding of dense fronts may be this share of the other errors.
_ROUNDING_SHARE = 0.1
#: With a larger relative residual they excite spare functions, which inflates those other errors.
_RESIDUAL = 1e-7
#: A series whose last terms are below this share of its first has ended in rounding errors.
_ROUNDING = 1e-12


class Answer(NamedTuple):
    """The data at one value, with the Frobenius norms of their estimated errors.

    Attributes:
        data: (shots, receivers) the data; NaN if the coarse matrix is singular.
        interpolation_error: That of the interpolation between the nodes.
        basis_error: That of the basis.
        of_loads: Both together, in the data of each shot and of each receiver.
    """

    data: np.ndarray
    interpolation_error: float
    basis_error: float
    of_loads: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def error(self) -> float:
        """Both together."""
        return self.interpolation_error + self.basis_error


class Parts(NamedTuple):
    """K, the reduced survey and the `Node.sketches`: at one value, or as a term of their series."""

    triangles: np.ndarray
    survey: ReducedSurvey
    sketches: list[np.ndarray]


class Model:
    """The interpolant of some nodes. Each rank holds a slice of their coarse matrices.

    Methods are local unless they say otherwise.

    Attributes:
        band: Its band.
        has_pole_near: Whether the form itself needs many nodes on it.
        form_misfit: The `FormCheck.misfit` at a value. Collective.
        nodes: The nodes, at `Band.nodes`.
        size: The number of basis functions.
        fluxes: The largest `Node.fluxes` of each function.
        field_error: The estimated relative error of whole fields in their bases.
        decay: By what factor the terms of the series fall, each to the next.
        tail: The size of their last terms, relative to the first.
    """

    def __init__(
        self, band: Band, basis: AnchoredBasis, nodes: Sequence[Node], form: FormCheck
    ) -> None:
        """Find how fast the series converge. Collective."""
        self.band = band
        self.has_pole_near = form.has_pole_near(band)
        self.form_misfit = form.misfit(band, len(nodes))
        self.nodes = list(nodes)
        self.size = basis.pattern.size
        self._comm = basis.blocks.comm
        self._pattern = basis.pattern
        self._loads = [SparseSamples([node.survey.loads[side] for node in nodes]) for side in Side]
        self.fluxes = np.max([node.fluxes for node in nodes], axis=0)
        self.field_error = basis.accuracy.at(self.fluxes)

        rows = coefficient_weights(len(nodes))[np.r_[0, -4:0]]
        sizes = np.array([self._sizes(row) for row in rows])
        before = sizes[1:3].sum(axis=0)
        last = sizes[3:].sum(axis=0)
        tails = last / np.maximum(sizes[0], np.finfo(float).tiny)
        decays = np.sqrt(last[tails > _ROUNDING] / before[tails > _ROUNDING])
        self.tail = float(tails.max())
        # The first terms fall faster than the later ones, so a short series flatters.
        on_average = _SLOWING * self.tail ** (1 / (len(nodes) - 1))
        decay = decays.max(initial=on_average)
        self.decay = float(np.clip(decay, _FASTEST_DECAY, _SLOWEST_DECAY))
        are_rounded = all(node.is_rounded for node in nodes)
        self._factors = CoarseFactors(self._pattern, basis.first if are_rounded else None)
        self._last_terms: list[Parts] = []
        self._present: tuple[float, Parts] | None = None
        self._is_factored = False
        self._has_large_residual = False

    def num_shapes(self, side: Side) -> int:
        """Return the number of the functions and the loads of one side."""
        return int(self.size + self.nodes[0].survey.local.shape[side])

    @cached_property
    def reach(self) -> list[sp.csr_array]:
        """The `Node.reach` of all nodes together."""
        return [sum(node.reach[side] for node in self.nodes) for side in Side]

    def node_weights(self, value: float) -> np.ndarray:
        """Return the weight of each node at a value."""
        return value_weights(len(self.nodes), self.band.scaled(value))

    def _slice(self, weights: np.ndarray) -> np.ndarray:
        """Return this rank's slice of a combination of the coarse matrices."""
        count = max(len(node.triangles) for node in self.nodes)
        total = np.zeros((count, self.nodes[0].triangles.shape[1]), dtype=complex)
        for weight, node in zip(weights, self.nodes, strict=True):
            # A symmetric node has one triangle for both.
            for row, triangle in zip(total, cycle(node.triangles)):
                if len(row):
                    daxpy(triangle.view(float), row.view(float), a=weight)
        return total

    def _parts(self, weights: np.ndarray, triangles: np.ndarray) -> Parts:
        """Return a combination of the nodes, given that of their coarse matrices."""
        f, c = (loads.combination(weights) for loads in self._loads)
        local = np.zeros_like(self.nodes[0].survey.local)
        for weight, node in zip(weights, self.nodes, strict=True):
            local += weight * node.survey.local
        survey = ReducedSurvey((f, c), local, self.nodes[0].survey.order)
        sketches = [
            np.tensordot(weights, [node.sketches[side] for node in self.nodes], 1) for side in Side
        ]
        return Parts(triangles, survey, sketches)

    def _sizes(self, weights: np.ndarray) -> list[float]:
        """Return the norms of K, f, c and W in a combination. Collective."""
        triangles, survey, _ = self._parts(weights, self._slice(weights))
        of_matrix = self._comm.allreduce(np.vdot(triangles, triangles).real) ** 0.5
        arrays = [*(loads.data for loads in survey.loads), survey.local]
        return [of_matrix, *(float(np.linalg.norm(array)) for array in arrays)]

    def _gathered(self, weights: np.ndarray, rank: int) -> Parts | None:
        """Return a combination of the nodes on one rank, and None on the others. Collective."""
        slices = gather(self._comm, self._slice(weights), rank)
        if slices is None:
            return None
        return self._parts(weights, slices[0] if len(slices) == 1 else np.hstack(slices))

    def send(self, value: float, rank: int) -> None:
        """Give one rank the interpolant at a value, for its next calls. Collective."""
        if not self._comm.bcast(bool(self._last_terms), rank):
            terms = [self._gathered(row, rank) for row in coefficient_weights(len(self.nodes))[-2:]]
            self._last_terms += filter(None, terms)
        if self._comm.rank == rank:
            self._present = None
        parts = self._gathered(self.node_weights(value), rank)
        if parts is not None:
            parts.triangles[:, self._pattern.diagonal] += _FLUX_PENALTY * self.fluxes
            self._present = value, parts
            self._is_factored = False
            self._has_large_residual = False

    def at(self, value: float) -> tuple[Parts, CoarseFactors]:
        """Return the interpolant that was sent, and its factors, or raise a ConvergenceError."""
        assert self._present is not None
        assert self._present[0] == value
        parts = self._present[1]
        if not self._is_factored:
            self._factors.factor(parts.triangles)
            self._is_factored = True
        return parts, self._factors

    def pivots_for(self, rounding: float, other_errors: float) -> bool:
        """Factor again by MUMPS if the rounding of dense fronts matters, and tell whether so."""
        assert self._present is not None
        is_small = rounding <= _ROUNDING_SHARE * other_errors and not self._has_large_residual
        if is_small or not self._factors.by_fronts:
            return False
        self._factors.factor_with_pivoting(self._present[1].triangles)
        return True

    def residual(self, loads: np.ndarray, x: np.ndarray, side: Side) -> np.ndarray:
        """Return that of some solutions at the value that was sent, and note if it is large."""
        assert self._present is not None
        residual = loads - self.times(self._present[1].triangles, x, side)
        self._has_large_residual |= bool(
            np.linalg.norm(residual) > _RESIDUAL * np.linalg.norm(loads)
        )
        return residual

    def last_terms(self) -> list[Parts]:
        """Return the last two terms of the series, once a value has been sent."""
        return self._last_terms

    def left_out(self, before_last: Any, last: Any, misfit: float) -> Any:
        """Return what all later terms change, given what each of the last two does."""
        # They form a geometric series, and each counts twice by aliasing.
        of_series = np.maximum(last, self.decay * before_last) * 2 * self.decay / (1 - self.decay)
        return np.maximum(of_series, _MISFIT_SAFETY * misfit * np.maximum(before_last, last))

    def release(self) -> None:
        """Give up the factors, and all else that the next `answer` can make again."""
        self._factors.release()
        self._last_terms = []
        self._present = None

    def answer(self, value: float, weights: Weights, misfit: float, enough: float) -> Answer:
        """Return the data at a value, for some combinations of the loads of the nodes.

        Args:
            value: The value.
            weights: The combinations.
            misfit: The `form_misfit` there.
            enough: The relative error that the data of a single load may have.
        """
        try:
            parts, system = self.at(value)
            solutions = CoarseSolutions(parts.survey, system, weights)
            before_last, last, of_rounding = self._changes(solutions)
            left_out = float(self.left_out(before_last, last, misfit))
            of_basis = solutions.error(self.fluxes, self.field_error)
            if self.pivots_for(of_rounding, left_out + of_basis):
                return self.answer(value, weights, misfit, enough)
            total = left_out + of_rounding + of_basis
            of_loads = []
            for side in Side:
                errors = np.full(weights[side].shape[1], total)
                if len(errors) > 1 and (total > enough * solutions.sizes(side)).any():
                    of_series, of_residual = self._shares(solutions, side)
                    errors = solutions.errors_of(side, self.fluxes, self.field_error)
                    errors += left_out * of_series + of_rounding * of_residual
                of_loads.append(errors)
        except ConvergenceError:
            self.release()
            shape = tuple(each.shape[1] for each in weights)
            return Answer(np.full(shape, np.nan + 0j), np.inf, np.inf)
        return Answer(solutions.data, left_out + of_rounding, of_basis, (of_loads[0], of_loads[1]))

    def _changes(self, solutions: CoarseSolutions) -> list[float]:
        """Solve, and return what each of the last two terms, and rounding, change in the data."""
        by_solution, by_load = self._sensitivities(solutions, solutions.side)
        changes = solutions.leading.T @ by_load
        for batch, x in solutions.batches():
            changes[batch] += x.T @ by_solution
        return [float(np.linalg.norm(part)) for part in self._by_cause(changes)]

    def _shares(self, solutions: CoarseSolutions, side: Side) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of each load of a side in the error of the series, and of rounding."""
        by_solution, by_load = self._sensitivities(solutions, side)
        changes = solutions.weights[side].T @ by_load + solutions.products(side, by_solution)
        before_last, last, of_rounding = self._by_cause(changes)
        return shares_of(np.hstack([self.decay * before_last, last])), shares_of(of_rounding)

    def _by_cause(self, changes: np.ndarray) -> list[np.ndarray]:
        """Split the columns of `_sensitivities` into those of each term, and those of rounding."""
        return np.hsplit(changes, 3)

    def _sensitivities(
        self, solutions: CoarseSolutions, side: Side
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what changes the data of a side at the other's probes: by its x, and by its loads.

        The columns are for the last two terms and then for the residual.
        """
        probes = solutions.probes(side.other)
        y = solutions.of_probes(side.other)
        by_solution = []
        by_load = []
        for term in self.last_terms():
            product = self.times(term.triangles, y, side.other)
            loads = term.survey.loads
            by_solution.append(loads[side.other] @ probes - product)
            by_load.append(loads[side].T @ y + term.survey.local_from(side) @ probes)
        by_solution.append(self.residual(solutions.probe_loads(side.other), y, side.other))
        by_load.append(np.zeros_like(by_load[0]))
        return np.hstack(by_solution), np.hstack(by_load)

    def times(self, triangles: np.ndarray, y: np.ndarray, side: Side) -> np.ndarray:
        """Multiply the K of some `Parts`, or its transpose, into some columns."""
        return self._pattern.times(triangles, y, side)


class InterpolatedEngine(NamedTuple):
    """The `Engine` of a model at one value. Its loads are combinations of those of the nodes."""

    model: Model
    value: float
    misfit: float = 0.0
    enough: float = 0.0

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> Answer:
        """Factor the coarse matrix, and solve, on this rank alone."""
        return self.model.answer(self.value, (shots, receivers), self.misfit, self.enough)
