"""Iteration on the fine residual, until a field is right next to its own level at every place.

An approximate solver M turns the residual of a field x into a correction z = M(b − Ax), which is
about the error of x. The iteration ends once z is small beside x everywhere. No norm of the
residual would do: where a field has little weight in the form, a large error has a small residual.

The next field is x + z, less the combination of the earlier steps that would have left the least
correction. That is Anderson's acceleration, which for a linear problem is GMRES.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.engines.slod import SlodEngine
from slod_fenicsx.fine.elements import Elements
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.lifetime import free_with
from slod_fenicsx.support.parallel import owner_of, reduce_all
from slod_fenicsx.support.petsc import PETSc, times_columns
from slod_fenicsx.support.sides import Side

#: Levels count as at least this share of the largest, 240 dB below it.
SILENCE = 1e-12
#: The iteration gives up after so many steps,
MAX_STEPS = 30
#: or when so many steps have failed to halve the correction.
_PATIENCE = 5
#: A correction that stalls below this share of the largest level is rounding error.
_ROUNDING = 1e-10
#: Added to divisors that may vanish.
_TINY = 1e-300


class Levels:
    """Measures k fields, given as (owned unknowns, k) arrays, on each fine cell. Collective."""

    def __init__(self, problem: Problem, elements: Elements) -> None:
        """Find the nodes of each owned fine cell, and the fine cells of each coarse one."""
        dofmap = problem.V.dofmap
        index_map = dofmap.index_map
        count = elements.num_cells
        self._comm = problem.comm
        self._scales = (elements.units.trial, elements.units.test)
        self._exchange, self._ghosted = owner_of(self._comm, index_map.size_local, index_map.ghosts)
        nodes = dofmap.list[:count]
        shares = np.full(nodes.size, 1 / nodes.shape[1])
        starts = np.arange(count + 1) * nodes.shape[1]
        shape = (count, index_map.size_local + index_map.num_ghosts)
        self._over_nodes = sp.csr_array((shares, nodes.ravel(), starts), shape)
        self._num_owned = index_map.size_local

        self._labels = labels = elements.labels[:count]
        num_coarse = self._comm.allreduce(labels.max(initial=0), op=MPI.MAX) + 1
        sizes = reduce_all(self._comm, np.bincount(labels, minlength=num_coarse))
        entries = (1 / sizes[labels], (labels, np.arange(count)))
        self._over_cells = sp.csr_array(entries, (num_coarse, count))

    def squares(self, fields: np.ndarray, side: Side) -> np.ndarray:
        """Return the (fine cells, k) mean squares, in units in which all components are alike."""
        weights = self._scales[side] ** -2
        squares = np.empty((self._over_nodes.shape[0], fields.shape[1]), order="F")
        # One field at a time stays in the processor's cache.
        for field, of_cells in zip(fields.T, squares.T, strict=True):
            of_nodes = (field.real**2 + field.imag**2).reshape(-1, len(weights)) @ weights
            of_ghosts = self._exchange.reply(of_nodes[self._ghosted])
            of_cells[:] = self._over_nodes @ np.concatenate([of_nodes, of_ghosts])
        return squares

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return the largest in each column of some values, on all ranks."""
        return reduce_all(self._comm, values.max(axis=0, initial=0), MPI.MAX)

    def of(self, fields: np.ndarray, side: Side) -> np.ndarray:
        """Return the squared levels that errors are relative to: the `squares`, above silence."""
        squares = self.squares(fields, side)
        return squares + SILENCE**2 * self.largest(squares) + _TINY

    def relative(self, squares: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the (coarse cells, k) root mean square of error over level."""
        return np.sqrt(reduce_all(self._comm, self._over_cells @ (squares / levels)))

    def within(self, squares: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """Return the largest of some squares in the coarse cells that are marked for each field."""
        return self.largest(squares * marks[self._labels])

    def on_unknowns(self, levels: np.ndarray, side: Side) -> np.ndarray:
        """Return the (owned unknowns, k) mean of the levels around each, in the user's units."""
        with_ones = np.column_stack([levels, np.ones(len(levels))])
        sums = self._over_nodes.T @ with_ones
        owned = sums[: self._num_owned]
        np.add.at(owned, self._ghosted, self._exchange.send(sums[self._num_owned :]))
        means = np.sqrt(owned[:, :-1] / owned[:, -1:])
        return (means[:, None] * self._scales[side][:, None]).reshape(-1, levels.shape[1])


class Iterates(NamedTuple):
    """What the iteration has made of k loads.

    Attributes:
        fields: (owned unknowns, k) the solutions.
        errors: (k,) their last corrections, relative to their levels, at the worst place. It is
            zero for one that only rounding keeps from the target.
        steps: The number of corrections that the slowest one took.
    """

    fields: np.ndarray
    errors: np.ndarray
    steps: int


class Iteration:
    """Solves the fine system with the help of a basis. All methods are collective.

    Attributes:
        levels: The measure of the fields.
        target: The relative error that is enough, at every place.
        close: Gives up the fine matrix, as dropping this object does.
    """

    def __init__(self, engine: SlodEngine, target: float) -> None:
        """Assemble the fine matrix."""
        problem = engine.problem
        self.levels = Levels(problem, engine.operator.blocks.elements)
        self.target = target
        self._engine = engine
        self._comm = problem.comm
        self._matrix = problem.assemble_matrix()
        self.close = free_with(self, self._matrix, problem.comm)

    @property
    def nbytes(self) -> int:
        """The memory of the fine matrix on this rank."""
        entries = self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        return int(entries * (np.dtype(complex).itemsize + np.dtype(PETSc.IntType).itemsize))

    def times(self, fields: np.ndarray, side: Side) -> np.ndarray:
        """Return the loads of some fields."""
        return times_columns(self._matrix, fields, transposed=side == Side.TRANSPOSE)

    def once(self, loads: np.ndarray, side: Side) -> np.ndarray:
        """Return the solutions that the basis gives for (owned unknowns, k) loads."""
        fields = np.zeros(loads.shape, dtype=complex, order="F")
        self._engine.solve(list(np.asfortranarray(loads, complex).T), list(fields.T), side)
        return fields

    def improve(self, loads: np.ndarray, x: np.ndarray, side: Side) -> Iterates:
        """Iterate from the fields x. Each leaves the iteration when it is done, or has stalled."""
        levels = self.levels
        fields = np.empty_like(x)
        errors = np.empty(x.shape[1])
        active = np.arange(x.shape[1])
        corrections: list[np.ndarray] = []
        corrected: list[np.ndarray] = []
        progress: list[np.ndarray] = []
        while len(active):
            z = self.once(loads - self.times(x, side), side)
            corrections.append(z)
            corrected.append(x + z)
            of_fields = levels.of(corrected[-1], side)
            of_errors = levels.squares(z, side)
            relative = levels.relative(of_errors, of_fields)
            misses = ~(relative <= self.target)
            # Far below the loudest place, the relative error stays at one while the error falls.
            size = np.sqrt(levels.within(of_errors, misses) / levels.largest(of_fields))
            progress.append(size)
            has_stalled = _has_stalled(progress)
            fields[:, active] = corrected[-1]
            is_rounding = has_stalled & (size < min(_ROUNDING, self.target))
            errors[active] = np.where(is_rounding, 0, relative.max(axis=0))

            goes_on = misses.any(axis=0) & ~has_stalled
            if not goes_on.all():
                active = active[goes_on]
                loads = loads[:, goes_on]
                for history in (corrections, corrected, progress):
                    history[:] = [each[..., goes_on] for each in history]
            x = corrected[-1]
            if len(active) and len(corrections) > 1:
                weights = 1 / levels.on_unknowns(of_fields[:, goes_on], side)
                x = self._mix(corrections, corrected, weights)
        return Iterates(fields, errors, len(progress))

    def _mix(
        self, corrections: list[np.ndarray], corrected: list[np.ndarray], weights: np.ndarray
    ) -> np.ndarray:
        """Return the affine combination of the corrected fields with the least correction."""
        x = corrected[-1].copy(order="F")
        for k in range(x.shape[1]):
            weighted = np.array([z[:, k] for z in corrections]) * weights[:, k]
            changes = np.diff(weighted, axis=0)
            steps = np.diff([each[:, k] for each in corrected], axis=0)
            x[:, k] -= _least_squares(self._comm, changes, weighted[-1]) @ steps
        return x


def _has_stalled(progress: list[np.ndarray]) -> Any:
    """Mark the fields that further steps will not help, given the size of each correction."""
    is_over = ~np.isfinite(progress[-1]) | (len(progress) >= MAX_STEPS)
    if len(progress) <= _PATIENCE:
        return is_over
    earlier = np.min(progress[:-_PATIENCE], axis=0)
    return is_over | (np.min(progress[-_PATIENCE:], axis=0) > earlier / 2)


def _least_squares(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the combination of a few distributed rows that comes nearest to another."""
    gram = reduce_all(comm, rows.conj() @ rows.T)
    products = reduce_all(comm, rows.conj() @ wanted)
    norms = np.sqrt(gram.diagonal().real) + _TINY
    return np.linalg.lstsq(gram / norms / norms[:, None], products / norms)[0] / norms
