"""When a field is right next to its own level at every place.

An approximate solver turns the residual of a field into a correction, which is about its error. The
field is right once that is small beside it everywhere. No norm of the residual would do: where a
field has little weight in the form, a large error has a small residual.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.slod.fine.elements import Elements
from slod_fenicsx.slod.offline.estimate import SILENCE
from slod_fenicsx.support.parallel import owner_of, reduce_all
from slod_fenicsx.support.refinement import TINY, Criterion, Judgement, Refined
from slod_fenicsx.support.sides import Side

#: A correction that stalls below this share of the largest level is rounding error.
_ROUNDING = 1e-10


class Levels:
    """Measures k fields, given as (owned unknowns, k) arrays, on each fine cell. Collective."""

    def __init__(self, problem: Problem, elements: Elements) -> None:
        """Find the nodes of each owned fine cell, and the fine cells of each coarse one."""
        dofmap = problem.V.dofmap
        index_map = dofmap.index_map
        count = elements.num_cells
        self.comm = problem.comm
        self._scales = (elements.units.trial, elements.units.test)
        self._exchange, self._ghosted = owner_of(self.comm, index_map.size_local, index_map.ghosts)
        nodes = dofmap.list[:count]
        shares = np.full(nodes.size, 1 / nodes.shape[1])
        starts = np.arange(count + 1) * nodes.shape[1]
        shape = (count, index_map.size_local + index_map.num_ghosts)
        self._over_nodes = sp.csr_array((shares, nodes.ravel(), starts), shape)
        self._num_owned = index_map.size_local

        self._labels = labels = elements.labels[:count]
        num_coarse = self.comm.allreduce(labels.max(initial=0), op=MPI.MAX) + 1
        sizes = reduce_all(self.comm, np.bincount(labels, minlength=num_coarse))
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
        return reduce_all(self.comm, values.max(axis=0, initial=0), MPI.MAX)

    def of(self, fields: np.ndarray, side: Side) -> np.ndarray:
        """Return the squared levels that errors are relative to: the `squares`, above silence."""
        squares = self.squares(fields, side)
        return squares + SILENCE**2 * self.largest(squares) + TINY

    def relative(self, squares: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the (coarse cells, k) root mean square of error over level."""
        return np.sqrt(reduce_all(self.comm, self._over_cells @ (squares / levels)))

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


class RightEverywhere(Criterion):
    """The correction is small beside the field around every coarse cell.

    Attributes:
        levels: The measure of the fields.
    """

    by_corrections = True
    patience = 5
    most_steps = 30

    def __init__(self, levels: Levels, side: Side, target: float) -> None:
        """Judge the solutions of one side."""
        super().__init__(levels.comm, target)
        self.levels = levels
        self._side = side

    def judge(
        self, x: np.ndarray, defects: np.ndarray, loads: np.ndarray, earlier: np.ndarray
    ) -> Judgement:
        """Compare the levels of both."""
        levels = self.levels
        of_fields = levels.of(x, self._side)
        of_errors = levels.squares(defects, self._side)
        relative = levels.relative(of_errors, of_fields)
        misses = ~(relative <= self.target)
        # Far below the loudest place, the relative error stays at one while the error falls.
        sizes = np.sqrt(levels.within(of_errors, misses) / levels.largest(of_fields))
        return Judgement(
            relative.max(axis=0), sizes, lambda: 1 / levels.on_unknowns(of_fields, self._side)
        )

    def errors_of(self, refined: Refined) -> np.ndarray:
        """Return the errors that are left; zero where only rounding keeps one from the target."""
        is_rounding = ~(refined.errors <= self.target) & (
            refined.sizes < min(_ROUNDING, self.target)
        )
        return np.nan_to_num(np.where(is_rounding, 0, refined.errors), nan=np.inf, posinf=np.inf)
