"""The fine problem, projected onto a basis that grows by its own residuals.

The fields of a few loads over a band lie close to a small space. With an orthonormal basis V of
it, the solution for a load b is about V (VᵀAV)⁻¹ Vᵀb. If X and Y hold the fields of the shots and
of the receivers, and R and R' their fine residuals, the data are off by at most ‖R‖ ‖Y‖. That
bound trusts the computed Y, so ‖R'‖ ‖X‖ must be as small.

Where it is too large, a *step* solves for the residuals with the factors of any value nearby, and
adds those solutions to V. That is Davidson's method. At the factors' own value one step is exact.
The *moments* there, which are like derivatives of the solution, serve the values around it.

The residuals are measured by their *sketches*, which are a few random sums of their entries. Those
of the matrices times V are kept, so a value that needs no step does no work on the fine mesh.

Whole fields are off by at most ‖A⁻¹‖ ‖R‖, and the projected matrix stands for A in that bound.

All vectors are in the scales of the first matrix that was factored, and all loads have norm one.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from slod_fenicsx.control.engine import Data, FieldEngine
from slod_fenicsx.problem.expansion import Expansion
from slod_fenicsx.problem.matrices import FineMatrices
from slod_fenicsx.problem.survey import Needed, Use, Weights
from slod_fenicsx.problem.term_matrices import Entries
from slod_fenicsx.support.arrays import as_dense, probe_weights, random_phases, times
from slod_fenicsx.support.orthonormal import coefficients, column_norms, new_vectors
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: A sketch has so many rows. It then has the norm of its vector to about a fifth.
_SKETCH = 48
#: So many products of a matrix and a vector are projected at a time.
_BATCH = 24
#: A step leaves out the residuals below this share of what is allowed.
_SMALL_ENOUGH = 0.3
#: A solution adds nothing to the basis if less than this share of it lies outside.
_NEGLIGIBLE = 1e-11
#: What is left out of the remainder may make this share of the residual that is allowed.
_OF_RESIDUAL = 0.2
#: Beside entries of size one, it lies between these.
_FINEST, _COARSEST = 1e-14, 1e-7
_TINY = float(np.finfo(float).tiny)


class _Loads:
    """The loads of one side, scaled.

    Attributes:
        columns: Those of norm one, or zero.
        sizes: The norms that they had.
        sketches: Their sketches.
    """

    def __init__(self, comm: MPI.Comm, scaled: sp.csc_array, sketcher: sp.csc_array) -> None:
        self._comm = comm
        self.sizes = np.sqrt(reduce_all(self._comm, abs(scaled).power(2).sum(axis=0)))
        inverses = sp.diags_array(1 / np.where(self.sizes > 0, self.sizes, 1))
        self.columns = sp.csc_array(scaled @ inverses)
        self.sketches = reduce_all(comm, (sketcher @ self.columns).toarray(order="C"))
        self._used = np.unique(self.columns.indices)
        self._of_used = sp.csr_array(self.columns[self._used].T)
        self._tested = np.zeros((0, len(self.sizes)), dtype=complex)

    def tested(self, basis: np.ndarray) -> np.ndarray:
        """Return Vᵀ times the loads, for a basis that has only grown since the last call."""
        if basis.shape[1] > len(self._tested):
            new = self._of_used @ basis[self._used, len(self._tested) :]
            self._tested = np.vstack([self._tested, reduce_all(self._comm, new).T])
        return self._tested


class _Solutions(NamedTuple):
    """Those combinations of the loads of one side whose fields must be right.

    Attributes:
        weights: (loads, k) the combinations.
        coordinates: (vectors, k) their solutions in the basis.
        size: The norm of the fields that matter, with what the residuals show to be missing.
        residual: The norm of their residuals.
        gain: The error that a residual of norm one makes.
    """

    weights: np.ndarray
    coordinates: np.ndarray
    size: float
    residual: float
    gain: float = 0.0


class _Factors:
    """Those of a projected matrix. A singular one has the solution zero for every load."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._factors = None
        if len(matrix):
            factors, self._pivots, failed = scipy.linalg.lapack.zgetrf(matrix)
            if not failed and np.isfinite(factors).all():
                self._factors = factors

    def solve(self, loads: np.ndarray, side: Side) -> np.ndarray:
        """Solve with the matrix, or with its transpose."""
        if self._factors is None:
            return np.zeros_like(loads)
        return scipy.linalg.lapack.zgetrs(self._factors, self._pivots, loads, int(side))[0]

    def inverse_norm(self) -> float:
        """Return about the norm of the inverse, and at least one."""
        if self._factors is None:
            return 1.0
        reciprocal, _ = scipy.linalg.lapack.zgecon(self._factors, 1.0)
        return float(1 / np.clip(reciprocal, _FINEST, 1))


class Projection:
    """A basis that grows, and the projected matrices. All methods are collective.

    They are for the present value of the parameter.

    Attributes:
        size: The number of vectors.
        most: The number that there is room for.
    """

    def __init__(self, fine: FineMatrices, most: int) -> None:
        """Start without vectors."""
        problem = fine.problem
        self.size = 0
        self.most = most
        self._of_terms = of_terms = fine.of_terms()
        self._scales = fine.scales()
        self._comm = problem.comm
        self._expansion = Expansion(fine)
        self._accuracy = _COARSEST
        # Each vector is a row of this. Rows that are not yet used take no memory.
        self._rows = np.empty((most, problem.num_owned), dtype=complex)
        self._projected = np.zeros((0, most, most), dtype=complex)
        rng = np.random.default_rng(self._comm.rank)
        count = problem.num_owned
        signs = rng.choice([-1.0, 1.0], count), rng.integers(_SKETCH, size=count)
        self._sketcher = sp.csc_array((*signs, np.arange(count + 1)), shape=(_SKETCH, count))
        matrices = [*of_terms.terms, *([of_terms.remainder()] if of_terms.has_remainder else [])]
        is_symmetric = all(map(self._is_symmetric, matrices))
        self._sides = [Side.FORM] if is_symmetric else list(Side)
        self._sketches = np.zeros((0, len(self._sides), _SKETCH, most), dtype=complex)
        self._survey: tuple[sp.csc_array, ...] = ()
        self._loads: list[_Loads] = []
        self._is_reciprocal = False
        self._marked: list[np.ndarray] = []
        self._solutions: list[_Solutions] = []
        self._factors = _Factors(np.zeros((0, 0)))
        self._present_sketches = np.zeros(0)

    @property
    def _basis(self) -> np.ndarray:
        return self._rows[: self.size].T

    @property
    def num_matrices(self) -> int:
        """The number of matrices that are projected. Local."""
        return len(self._expansion.matrices)

    @property
    def step_size(self) -> int:
        """The most vectors that a step for the last survey adds. Local."""
        counts = [each.weights.shape[1] for each in self._solutions]
        return max(counts) if self._is_reciprocal else sum(counts)

    def restart(self) -> None:
        """Give up all vectors. Local."""
        self.size = 0
        self._survey = ()
        self._marked = []

    def _times(self, matrix: Entries, columns: np.ndarray, side: Side) -> np.ndarray:
        return self._of_terms.pattern.products([matrix], columns, self._scales, side)

    def _is_symmetric(self, matrix: Entries) -> bool:
        noise = random_phases((self._rows.shape[1], 1))
        products, transposed = (self._times(matrix, noise, side) for side in Side)
        gap, size = column_norms(self._comm, np.hstack([products - transposed, products]))
        return bool(gap <= _NEGLIGIBLE * size)

    def _weights(self) -> np.ndarray:
        """Return those of the matrices, and project any new ones."""
        weights = self._expansion.weights(self._accuracy)
        new = list(range(len(self._projected), len(weights)))
        if new:
            self._projected = _with_more(self._projected, len(weights), self.size, self.size)
            self._sketches = _with_more(self._sketches, len(weights), _SKETCH, self.size)
            self._project_from(0, new)
        return weights

    def _project_from(self, start: int, numbers: list[int]) -> None:
        size = max(min(_BATCH, self.most // 4) // len(numbers), 1)
        for first in range(start, self.size, size):
            self._project(numbers, first, min(first + size, self.size))

    def _project(self, numbers: list[int], first: int, end: int) -> None:
        """Border some projected matrices, and their sketches, by the vectors from `first` on."""
        new = self._rows[first:end].T
        matrices = [self._expansion.matrices[number] for number in numbers]
        for side in self._sides:
            products = self._of_terms.pattern.products(matrices, new, self._scales, side)
            both = np.vstack([self._rows[:end] @ products, times(self._sketcher, products)])
            by_matrix = reduce_all(self._comm, both).reshape(len(both), len(numbers), -1)
            tested, sketches = np.split(by_matrix.swapaxes(0, 1), [end], axis=1)
            self._sketches[numbers, side, :, first:end] = sketches
            if side == Side.FORM:
                self._projected[numbers, :end, first:end] = tested
            self._projected[numbers, first:end, :first] = tested[:, :first].swapaxes(1, 2)

    def _solve_survey(
        self, survey: tuple[sp.csc_array, ...]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Factor the projected matrix. Returns the coordinates of both sides, and the data."""
        if list(map(id, survey)) != list(map(id, self._survey)):
            is_free = self._of_terms.problem.is_free
            scaled = [self._scales.of_loads(survey[side], side, is_free) for side in Side]
            self._loads = [_Loads(self._comm, loads, self._sketcher) for loads in scaled]
            self._survey = survey
        shots, receivers = self._loads
        tested = [loads.tested(self._basis) for loads in self._loads]
        of_matrices = self._weights()
        own = slice(self.size)
        self._factors = _Factors(_combination(of_matrices, self._projected[:, own, own]))
        self._present_sketches = _combination(of_matrices, self._sketches[..., own])
        coordinates = [self._factors.solve(tested[side], side) for side in Side]
        return coordinates, shots.sizes[:, None] * (coordinates[0].T @ tested[1]) * receivers.sizes

    def _combined(
        self, side: Side, coordinates: np.ndarray, weights: np.ndarray, least: float = 0.0
    ) -> _Solutions:
        """Combine the solutions of one side. Their size counts as at least `least`."""
        combined = coordinates @ weights
        sketches = self._present_sketches[side % len(self._sides)]
        misfit = self._loads[side].sketches @ weights - sketches @ combined
        size = float(np.linalg.norm(combined))
        residual = float(np.linalg.norm(misfit)) + self._expansion.left_out * size
        return _Solutions(weights, combined, max(size, least, _TINY) + residual, residual)

    def _scaled(self, weights: Weights) -> list[np.ndarray]:
        """Turn combinations of the survey's loads into those of the loads of norm one."""
        return [
            loads.sizes[:, None] * as_dense(each)
            for loads, each in zip(self._loads, weights, strict=True)
        ]

    def respond(self, survey: tuple[sp.csc_array, ...], focus: Callable | None) -> Data:
        """Return the data of some shots and receivers, with a bound on their error.

        A `focus` maps the data to those combinations of both that matter. The error then is one
        that would do as much harm to these.
        """
        coordinates, data = self._solve_survey(survey)
        shots, receivers = self._loads
        if focus is None:
            weights = _usual_weights(*data.shape)
            sizes = [float(np.linalg.norm(each)) for each in coordinates]
            scale = shots.sizes.max() * receivers.sizes.max()
        else:
            wanted = focus(data)
            weights = self._scaled(wanted)
            sizes = [0.0, 0.0]
            scale = 1 / max(np.prod([np.linalg.norm(w, 2) for w in wanted]), _TINY)
        self._is_reciprocal = focus is not None and len(self._sides) == 1
        x, y = (self._combined(s, coordinates[s], weights[s], sizes[s]) for s in Side)
        self._solutions = [x._replace(gain=y.size), y._replace(gain=x.size)]
        bound = self._bound()
        of_shots = bound * receivers.sizes.max() * shots.sizes
        of_receivers = bound * shots.sizes.max() * receivers.sizes
        # A load of the side that has more adds to the bound with its own field alone.
        side = Side.TRANSPOSE if len(of_shots) <= len(of_receivers) else Side.FORM
        norms = np.linalg.norm(coordinates[side], axis=0) / self._solutions[side].size
        (of_shots, of_receivers)[side][:] *= np.minimum(norms + len(norms) ** -0.5, 1)
        return Data(data, bound * scale, (of_shots, of_receivers))

    def check_fields(
        self,
        survey: tuple[sp.csc_array, ...],
        needed: Callable[[np.ndarray], Needed],
        focus: Callable | None,
    ) -> tuple[np.ndarray, float]:
        """Return the data of a survey, and a bound on the relative error of some of its fields.

        `needed` names those, given the data, and `focus` is as for `respond`. Where fields are
        multiplied, each must be right at the loads of its partners too, however faint it is there.
        """
        coordinates, data = self._solve_survey(survey)
        wanted, use = needed(data)
        weights = self._scaled(wanted)
        if use == Use.PAIRS:
            is_used = weights[0].any(axis=0) & weights[1].any(axis=0)
            weights = [each[:, is_used] for each in weights]
        weights = [_normalised(coordinates[side], weights[side]) for side in Side]
        gain = self._factors.inverse_norm()
        if use != Use.FIELDS and weights[0].size and weights[1].size:
            between = coordinates[0].T @ self._loads[1].tested(self._basis)
            squares = np.abs(weights[0].T) ** 2 @ np.abs(between) ** 2 @ np.abs(weights[1]) ** 2
            faintest = squares.diagonal().min() if use == Use.PAIRS else squares.mean()
            gain = max(gain, 1 / max(np.sqrt(faintest), _FINEST))
        if focus is not None:
            of_modes = zip(coordinates, self._scaled(focus(data)), strict=True)
            gain = max(gain, np.prod([np.linalg.norm(x @ w) for x, w in of_modes]))
        self._is_reciprocal = False
        self._solutions = [
            self._combined(side, coordinates[side], weights[side])._replace(gain=gain)
            for side in Side
        ]
        return data, self._bound()

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the projected solutions for any loads, at the value of the last survey."""
        scaled = self._scales.of_loads(loads, side, self._of_terms.problem.is_free)
        if isinstance(scaled, np.ndarray):
            used = np.flatnonzero(scaled.any(axis=1))
        else:
            used = np.unique(scaled.indices)
        rows = slice(None) if 2 * len(used) > scaled.shape[0] else used
        scaled = as_dense(scaled[rows])
        tested = reduce_all(self._comm, self._rows[: self.size, rows] @ scaled)
        fields = (self._factors.solve(tested, side).T @ self._rows[: self.size]).T
        fields *= self._scales[side.other][:, None]
        return fields

    def _bound(self) -> float:
        """Return the error that the residuals of either side may make."""
        return float(np.max([each.residual * each.gain for each in self._solutions]))

    def step(self, engine: FieldEngine, excess: float) -> bool:
        """Enlarge the basis for the last survey, whose error is some times too large.

        Returns:
            Whether anything has changed.
        """
        x, y = self._solutions
        if not 0 < self._bound() < np.inf:
            return False
        allowed = self._bound() / excess
        needed = _OF_RESIDUAL * allowed / max(x.size * x.gain, y.size * y.gain)
        if 0 < needed < self._expansion.left_out and self._accuracy > _FINEST:
            self._accuracy = max(_OF_RESIDUAL * needed, _FINEST)
            return True
        # One product serves both sides, since reading the basis takes most of the time.
        both = self._basis @ np.hstack([x.coordinates, y.coordinates])
        effects = []
        for side, fields in zip(Side, np.hsplit(both, [x.coordinates.shape[1]]), strict=True):
            residuals = self._loads[side].columns @ self._solutions[side].weights
            residuals -= self._times(self._of_terms.whole(), fields, side)
            effects.append(self._solutions[side].gain * residuals)
        if len(self._sides) == 1:
            effects = [np.hstack(effects)]
        solved = []
        for side, of_side in zip(self._sides, effects, strict=True):
            loads = self._main_directions(of_side, _SMALL_ENOUGH * allowed / len(effects))
            if loads.shape[1]:
                solved.append(self._solve(engine, loads, side))
        return bool(solved) and self._add(np.hstack(solved))

    def _solve(self, engine: FieldEngine, loads: np.ndarray, side: Side) -> np.ndarray:
        fields = engine.fields(loads / self._scales[side][:, None], side)
        fields /= self._scales[side.other][:, None]
        return fields

    def mark(self) -> None:
        """Note that the last survey was at the value of the factors. Local."""
        self._marked = [each.coordinates for each in self._solutions]

    def add_moments(self, engine: FieldEngine, count: int, beside: Callable | None) -> bool:
        """Add so many moments of the marked solutions, and tell whether the basis has grown.

        They span the Krylov space of the present matrix, preconditioned by the factors. If
        those hold a further term, `beside` multiplies it into the fields of a side.
        """
        marked, self._marked = self._marked, []
        if len(self._sides) == 1 and marked:
            marked = [np.hstack(marked)]
        found = []
        for side, coordinates in zip(self._sides, marked, strict=False):
            if not coordinates.size:
                continue
            fields = self._basis[:, : len(coordinates)] @ coordinates
            rows = np.empty(((count + 1) * fields.shape[1], len(fields)), dtype=complex)
            ends = [0]
            for number in range(count + 1):
                if number:
                    last = rows[ends[-2] : ends[-1]].T
                    loads = self._times(self._of_terms.whole(), last, side)
                    if beside is not None:
                        unscaled = self._scales[side.other][:, None] * last
                        loads += self._scales[side][:, None] * beside(unscaled, side)
                    fields = self._solve(engine, loads, side)
                new = self._new_vectors(rows[: ends[-1]].T, fields)
                ends.append(ends[-1] + new.shape[1])
                rows[ends[-2] : ends[-1]] = new.T
                if not new.shape[1]:
                    break
            found.append(rows[ends[1] : ends[-1]].T)
        return any(each.shape[1] for each in found) and self._add(np.hstack(found))

    def _new_vectors(self, basis: np.ndarray, fields: np.ndarray) -> np.ndarray:
        fields /= np.maximum(column_norms(self._comm, fields), _TINY)
        return new_vectors(self._comm, basis, fields, _NEGLIGIBLE)

    def _main_directions(self, columns: np.ndarray, least: float) -> np.ndarray:
        """Return combinations of some columns that leave out less than a norm."""
        squares, directions = np.linalg.eigh(coefficients(self._comm, columns, columns))
        # Smaller ones than this are the rounding errors of their squares.
        is_kept = (np.cumsum(squares) > least**2) & (squares > _FINEST * squares.max(initial=0))
        return columns @ directions[:, is_kept]

    def _add(self, fields: np.ndarray) -> bool:
        new = self._new_vectors(self._basis, fields)[:, : self.most - self.size]
        first = self.size
        self.size += new.shape[1]
        self._rows[first : self.size] = new.T
        self._project_from(first, list(range(len(self._projected))))
        return self.size > first


def _with_more(arrays: np.ndarray, count: int, rows: int, used: int) -> np.ndarray:
    """Return a longer stack of arrays. Only the parts that are used take memory."""
    more = np.zeros((count, *arrays.shape[1:]), dtype=complex)
    more[: len(arrays), ..., :rows, :used] = arrays[..., :rows, :used]
    return more


def _combination(weights: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.tensordot(weights, arrays, 1)


def _usual_weights(n: int, m: int) -> list[np.ndarray]:
    """Return all loads of the side that has fewer, and one random combination of the others."""
    if n <= m:
        return [np.eye(n, dtype=complex), probe_weights(m, 1)]
    return [probe_weights(n, 1), np.eye(m, dtype=complex)]


def _normalised(coordinates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Scale each combination to a solution of norm one, or else to a load of that norm."""
    weights = weights[:, weights.any(axis=0)]
    sizes = np.linalg.norm(coordinates @ weights, axis=0)
    return weights / np.maximum(sizes, np.linalg.norm(weights, axis=0))
