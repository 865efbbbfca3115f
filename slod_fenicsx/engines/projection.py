"""The fine problem, projected onto its solutions at the values that have been factored.

The fields of a few loads over a band lie close to a small space. With an orthonormal basis V of
it, the solution for a load b is about V (VᴴAV)⁻¹ Vᴴb. If X and Y hold the fields of the shots and
of the receivers, and R and R' their fine residuals, the data are off by at most ‖R‖ ‖Y‖. That
bound trusts the computed Y, so ‖R'‖ ‖X‖ must be as small. All four are measured on a few random
combinations of the loads.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.engine import Data, FieldEngine
from slod_fenicsx.problem.equilibration import Scales
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.matrices import Polynomial
from slod_fenicsx.problem.survey import Survey
from slod_fenicsx.support.arrays import probe_weights
from slod_fenicsx.support.orthonormal import column_norms, new_vectors
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: The residuals are measured on so many combinations of the loads of each side.
_PROBES = 2
#: A projection pays only if it has room for the solutions at so many values.
FEWEST_VALUES = 8
#: The basis may take this multiple of the memory of the factors. A value then still costs a small
#: part of a factorisation.
_FACTOR_MEMORY = 4.0
#: It may take this share of the memory that is left.
_ROOM = 0.25
#: A solution adds nothing to the basis if less than this share of it lies outside.
_NEGLIGIBLE = 1e-11


class _Loads(NamedTuple):
    """A survey in the scales of the matrix.

    Attributes:
        side: The side with fewer loads, which is solved for.
        leading: Its loads.
        others: Those of the other side.
        probes: A few combinations of `others`.
    """

    side: Side
    leading: sp.csc_array
    others: sp.csc_array
    probes: np.ndarray


def capacity(engine: FieldEngine, survey: Survey, room: float) -> int:
    """Return how many vectors a basis may have; zero if too few for a survey. Collective."""
    problem = engine.problem
    nbytes = min(_FACTOR_MEMORY * engine.nbytes, _ROOM * room)
    vectors = nbytes / (np.dtype(complex).itemsize * max(problem.num_owned, 1))
    count = problem.comm.allreduce(int(min(vectors, problem.unknowns)), op=MPI.MIN)
    return int(count) if count >= FEWEST_VALUES * (survey.work.sources + _PROBES) else 0


class Projection:
    """A basis that grows, and the projected matrices. All methods are collective."""

    def __init__(self, problem: Problem, fine: Polynomial, most: int) -> None:
        """Start without vectors, and with room for at `most` so many."""
        self._is_free = problem.is_free
        self._fine = fine
        self._comm = problem.comm
        self._most = most
        # Each vector is a row of this. Rows that are not yet used take no memory.
        self._rows = np.empty((most, problem.num_owned), dtype=complex)
        self._projected = np.zeros((len(fine), 0, 0), dtype=complex)

    @property
    def _basis(self) -> np.ndarray:
        return self._rows[: self._projected.shape[1]].T

    @property
    def is_full(self) -> bool:
        """Whether the basis has stopped growing."""
        return self._basis.shape[1] == self._most

    def _loads(self, shots: sp.csc_array, receivers: sp.csc_array) -> _Loads:
        columns = (shots, receivers)
        side = Side.FORM if shots.shape[1] <= receivers.shape[1] else Side.TRANSPOSE
        leading, others = (
            self._fine.scales.of_loads(columns[each], each, self._is_free)
            for each in (side, side.other)
        )
        return _Loads(side, leading, others, others @ probe_weights(others.shape[1], _PROBES))

    def learn(self, engine: FieldEngine, shots: sp.csc_array, receivers: sp.csc_array) -> Data:
        """Solve a survey with an exact engine, and add the fields."""
        side, leading, others, probes = self._loads(shots, receivers)
        x = self._solve(engine, leading, side)
        y = self._solve(engine, probes, side.other)
        self._add(np.hstack([_conjugated(x, side), _conjugated(y, side.other)]))
        data = _by_shots(reduce_all(self._comm, others.T @ x), side)
        return Data(data, engine.error * float(np.linalg.norm(data)))

    def _solve(self, engine: FieldEngine, loads: Any, side: Side) -> np.ndarray:
        """Return the scaled solutions for scaled loads."""
        scales = self._fine.scales
        unscaled = Scales(1 / scales.rows, 1 / scales.columns).of_loads(loads, side, self._is_free)
        fields = engine.fields(unscaled, side)
        return fields / scales[side.other][:, None]

    def _add(self, fields: np.ndarray) -> None:
        fields = fields / np.maximum(column_norms(self._comm, fields), np.finfo(float).tiny)
        new = new_vectors(self._comm, self._basis, fields, _NEGLIGIBLE)
        new = new[:, : self._most - self._basis.shape[1]]
        old = self._basis
        count = old.shape[1]
        total = count + new.shape[1]
        self._rows[count:total] = new.T
        projected = np.zeros((len(self._fine), total, total), dtype=complex)
        for number, matrix in enumerate(projected):
            products = self._fine.times(number, new, Side.FORM)
            matrix[:, count:] = (self._rows[:total] @ products.conj()).conj()
            products = self._fine.times(number, new.conj(), Side.TRANSPOSE)
            matrix[count:, :count] = products.T @ old
        reduce_all(self._comm, projected)
        projected[:, :count, :count] = self._projected
        self._projected = projected

    def measure(self, value: float, shots: sp.csc_array, receivers: sp.csc_array) -> Data:
        """Return the data at a value, with a bound on their error."""
        side, leading, others, probes = self._loads(shots, receivers)
        weights = self._fine.weights(value)
        matrix = np.tensordot(weights, self._projected, 1)
        other = side.other
        of_others = self._tested(others, other)
        try:
            x = np.linalg.solve(_of_side(matrix, side), self._tested(leading, side))
            y = np.linalg.solve(_of_side(matrix, other), self._tested(probes, other))
        except np.linalg.LinAlgError:
            return Data(np.zeros((shots.shape[1], receivers.shape[1]), complex), np.inf)
        combinations = probe_weights(leading.shape[1], _PROBES)
        # One product serves both sides, since reading the basis takes most of the time.
        both = self._basis @ np.hstack([_conjugated(x @ combinations, side), _conjugated(y, other)])
        of_x, of_y = np.hsplit(both, [combinations.shape[1]])
        residual = self._residual(weights, _conjugated(of_x, side), leading @ combinations, side)
        other_residual = self._residual(weights, _conjugated(of_y, other), probes, other)
        bound = np.maximum(residual * np.linalg.norm(y), other_residual * np.linalg.norm(x))
        return Data(_by_shots(of_others.T @ x, side), float(bound))

    def _tested(self, loads: sp.csc_array | np.ndarray, side: Side) -> np.ndarray:
        """Return Vᴴ, or on the transposed side Vᵀ, times some loads that are mostly zero."""
        by_rows = sp.csr_array(loads)
        used = np.flatnonzero(np.diff(by_rows.indptr))
        tests = _conjugated(self._basis[used], side.other)
        return reduce_all(self._comm, np.ascontiguousarray((by_rows[used].T @ tests).T))

    def _residual(
        self, weights: np.ndarray, fields: np.ndarray, loads: np.ndarray, side: Side
    ) -> float:
        """Return the norm of the fine residual of some solutions of one side."""
        residual = loads + 0j
        for number, weight in enumerate(weights):
            residual -= weight * self._fine.times(number, fields, side)
        return float(np.linalg.norm(column_norms(self._comm, residual)))


def _conjugated(values: np.ndarray, side: Side) -> np.ndarray:
    """Conjugate on the transposed side, whose solutions lie in the conjugate of the basis."""
    return values if side == Side.FORM else values.conj()


def _of_side(matrix: np.ndarray, side: Side) -> np.ndarray:
    return matrix if side == Side.FORM else matrix.T


def _by_shots(data: np.ndarray, side: Side) -> np.ndarray:
    """Turn data with a column for each load of one side into data with a row for each shot."""
    return data.T if side == Side.FORM else data
