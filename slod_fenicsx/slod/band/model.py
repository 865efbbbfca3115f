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

Where all nodes have single precision, so have the factors. The residual of y shows what that costs.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.band import Band, coefficient_weights, value_weights
from slod_fenicsx.problem.survey import Weights
from slod_fenicsx.slod.band.form_check import FormCheck
from slod_fenicsx.slod.band.nodes import Node
from slod_fenicsx.slod.band.samples import SparseSamples
from slod_fenicsx.slod.online.coarse_system import CoarseSystem
from slod_fenicsx.slod.online.reduction import CoarseSolutions, ReducedSurvey, shares_of
from slod_fenicsx.support import petsc
from slod_fenicsx.support.arrays import from_upper_triangle
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System

#: Each term of a series is taken to be between these shares of the one before.
_FASTEST_DECAY, _SLOWEST_DECAY = 0.15, 0.9
#: That share is at least this multiple of its geometric mean over the series so far.
_SLOWING = 1.3
#: Where the form's interpolant is off by its last terms, the data are by this multiple of theirs.
_MISFIT_SAFETY = 2.0
#: The share of its squared flux that is added to the pivot of a function.
_FLUX_PENALTY = 0.03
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

    matrix: sp.csr_array
    survey: ReducedSurvey
    sketches: list[np.ndarray]


class Model:
    """The interpolant of some nodes.

    Attributes:
        band: Its band.
        has_pole_near: Whether the form itself needs many nodes on it.
        form_misfit: The `FormCheck.misfit` at a value. Collective.
        nodes: The nodes, at `Band.nodes`.
        size: The number of basis functions.
        symmetric: Whether the coarse matrix is symmetric at all of them.
        fluxes: The largest `Node.fluxes` of each function.
        field_error: The estimated relative error of whole fields in their bases.
        decay: By what factor the terms of the series fall, each to the next.
        tail: The size of their last terms, relative to the first.
    """

    def __init__(self, band: Band, nodes: Sequence[Node], form: FormCheck) -> None:
        """Find how fast the series converge. Collective, unlike all other methods."""
        self.band = band
        self.has_pole_near = form.has_pole_near(band)
        self.form_misfit = form.misfit(band, len(nodes))
        self.nodes = list(nodes)
        self.size = nodes[0].matrix.shape[0]
        self.symmetric = all(node.symmetric for node in nodes)
        self._matrices = SparseSamples([self._matrix_of(node) for node in nodes])
        self._loads = [SparseSamples([node.survey.loads[side] for node in nodes]) for side in Side]
        self.fluxes = np.max([node.fluxes for node in nodes], axis=0)
        self._diagonal = self._matrices.diagonal_entries()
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
        are_rounded = all(node.compressed_by is not None for node in nodes)
        self._compressed_by = nodes[0].compressed_by if are_rounded else None
        self._last_terms: list[Parts] = []
        self._system: System | None = None
        self._entries = np.zeros(0, dtype=complex)
        self._present: tuple[float, Parts] | None = None

    @property
    def is_rounded(self) -> bool:
        """Whether its factors have single precision."""
        return self._compressed_by is not None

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

    def _matrix_of(self, node: Node) -> sp.csr_array:
        if node.symmetric and not self.symmetric:
            return from_upper_triangle(node.matrix)
        return node.matrix

    def _parts(self, weights: np.ndarray) -> Parts:
        """Return a combination of the nodes."""
        f, c = (loads.combination(weights) for loads in self._loads)
        local = np.zeros_like(self.nodes[0].survey.local)
        for weight, node in zip(weights, self.nodes, strict=True):
            local += weight * node.survey.local
        survey = ReducedSurvey((f, c), local, self.nodes[0].survey.order)
        sketches = [
            np.tensordot(weights, [node.sketches[side] for node in self.nodes], 1) for side in Side
        ]
        return Parts(self._matrices.combination(weights), survey, sketches)

    def at(self, value: float) -> tuple[Parts, System]:
        """Return the interpolant at a value, and its factors, or raise a ConvergenceError."""
        if self._present is None or self._present[0] != value:
            self._present = None
            parts = self._parts(self.node_weights(value))
            self._factor(parts.matrix)
            self._present = value, parts
        assert self._system is not None
        return self._present[1], self._system

    def last_terms(self) -> list[Parts]:
        """Return the last two terms of the series."""
        if not self._last_terms:
            weights = coefficient_weights(len(self.nodes))
            self._last_terms = [self._parts(row) for row in weights[-2:]]
        return self._last_terms

    def left_out(self, before_last: Any, last: Any, misfit: float) -> Any:
        """Return what all later terms change, given what each of the last two does."""
        # They form a geometric series, and each counts twice by aliasing.
        of_series = np.maximum(last, self.decay * before_last) * 2 * self.decay / (1 - self.decay)
        return np.maximum(of_series, _MISFIT_SAFETY * misfit * np.maximum(before_last, last))

    def release(self) -> None:
        """Give up the factors, and all else that the next `answer` can make again."""
        if self._system is not None:
            self._system.close()
        self._system = None
        self._entries = np.zeros(0, dtype=complex)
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
            before_last, last, of_rounding = self._changes(solutions, parts.matrix)
            left_out = float(self.left_out(before_last, last, misfit))
            of_basis = solutions.error(self.fluxes, self.field_error)
            total = left_out + of_rounding + of_basis
            of_loads = []
            for side in Side:
                errors = np.full(weights[side].shape[1], total)
                if len(errors) > 1 and (total > enough * solutions.sizes(side)).any():
                    of_series, of_residual = self._shares(solutions, parts.matrix, side)
                    errors = solutions.errors_of(side, self.fluxes, self.field_error)
                    errors += left_out * of_series + of_rounding * of_residual
                of_loads.append(errors)
        except ConvergenceError:
            self.release()
            shape = tuple(each.shape[1] for each in weights)
            return Answer(np.full(shape, np.nan + 0j), np.inf, np.inf)
        return Answer(solutions.data, left_out + of_rounding, of_basis, (of_loads[0], of_loads[1]))

    def _factor(self, matrix: sp.csr_array) -> None:
        """Add the penalty to K in place, and factor it; with the last analysis, if there is one."""
        matrix.data[self._diagonal] += _FLUX_PENALTY * self.fluxes
        if self._system is not None:
            self._entries[:] = matrix.data
            if self._system.refactor():
                return
            self.release()
        # MUMPS reads only the upper triangle of a symmetric matrix, and nothing multiplies by it.
        self._entries = matrix.data
        wrapped = petsc.wrap(matrix)
        self._system = CoarseSystem(
            MPI.COMM_SELF, wrapped, self.symmetric, {}, self._compressed_by
        ).system

    def _changes(self, solutions: CoarseSolutions, matrix: sp.csr_array) -> list[float]:
        """Solve, and return what each of the last two terms, and rounding, change in the data."""
        by_solution, by_load = self._sensitivities(solutions, matrix, solutions.side)
        changes = solutions.leading.T @ by_load
        for batch, x in solutions.batches():
            changes[batch] += x.T @ by_solution
        return [float(np.linalg.norm(part)) for part in self._by_cause(changes)]

    def _shares(
        self, solutions: CoarseSolutions, matrix: sp.csr_array, side: Side
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of each load of a side in the error of the series, and of rounding."""
        by_solution, by_load = self._sensitivities(solutions, matrix, side)
        changes = solutions.weights[side].T @ by_load + solutions.products(side, by_solution)
        before_last, last, of_rounding = self._by_cause(changes)
        return shares_of(np.hstack([self.decay * before_last, last])), shares_of(of_rounding)

    def _by_cause(self, changes: np.ndarray) -> list[np.ndarray]:
        """Split the columns of `_sensitivities` into those of each term, and those of rounding."""
        width = changes.shape[1] // (2 if self._compressed_by is None else 3)
        return np.hsplit(changes, [width, 2 * width])

    def _sensitivities(
        self, solutions: CoarseSolutions, matrix: sp.csr_array, side: Side
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what changes the data of a side at the other's probes: by its x, and by its loads.

        The columns are for the last two terms and then, in single precision, for the residual.
        """
        probes = solutions.probes(side.other)
        y = solutions.of_probes(side.other)
        by_solution = []
        by_load = []
        for term in self.last_terms():
            product = self.times(term.matrix, y, side.other)
            loads = term.survey.loads
            by_solution.append(loads[side.other] @ probes - product)
            by_load.append(loads[side].T @ y + term.survey.local_from(side) @ probes)
        if self._compressed_by is not None:
            by_solution.append(
                solutions.probe_loads(side.other) - self.times(matrix, y, side.other)
            )
            by_load.append(np.zeros_like(by_load[0]))
        return np.hstack(by_solution), np.hstack(by_load)

    def times(self, matrix: sp.csr_array, y: np.ndarray, side: Side) -> np.ndarray:
        """Multiply the K of some `Parts`, or its transpose, into some columns."""
        if self.symmetric:
            return matrix @ y + matrix.T @ y - matrix.data[self._diagonal, None] * y
        return matrix @ y if side == Side.FORM else matrix.T @ y


def _sizes(parts: Parts) -> list[float]:
    """Return the norms of K, f, c and W."""
    arrays = [parts.matrix.data, *(loads.data for loads in parts.survey.loads), parts.survey.local]
    return [float(np.linalg.norm(array)) for array in arrays]


class InterpolatedEngine(NamedTuple):
    """The `Engine` of a model at one value. Its loads are combinations of those of the nodes."""

    model: Model
    value: float
    misfit: float = 0.0
    enough: float = 0.0

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> Answer:
        """Factor the coarse matrix, and solve, on this rank alone."""
        return self.model.answer(self.value, (shots, receivers), self.misfit, self.enough)
