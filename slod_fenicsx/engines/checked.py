"""SLOD whose answers are checked on the fine problem, and improved there.

It stands in where a basis misses its target, or where its estimate cannot be trusted.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.engine import FieldResponse, Linearisation
from slod_fenicsx.engines.iterated import FineMatrix, IteratedEngine
from slod_fenicsx.engines.pointwise import Levels, RightEverywhere
from slod_fenicsx.engines.slod import SlodEngine
from slod_fenicsx.engines.whole_fields import FromFields
from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.slod.offline.costs import CHECKED_FIELDS
from slod_fenicsx.support.arrays import probe_weights
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: A single datum may have this multiple of the error that the check of a survey shows.
_SAFETY = 4.0
#: Up to this share of its data may be in doubt only because they lie near a zero of the field.
_NEAR_ZEROS = 0.01


class Trial(NamedTuple):
    """How an iteration does on random loads. Errors are relative to the level at each place.

    Attributes:
        plain_errors: (coarse cells,) those of the basis alone.
        errors: (coarse cells,) those after the iteration.
        steps: The number of its steps.
    """

    plain_errors: np.ndarray
    errors: np.ndarray
    steps: int


class CheckedEngine(IteratedEngine):
    """Iterates until a field is right at every place. All methods are collective.

    Attributes:
        trial: How it has done on random loads.
    """

    def __init__(self, plain: SlodEngine, target: float) -> None:
        """Assemble the fine matrix, and try the iteration out."""
        super().__init__(plain, FineMatrix(plain.problem), target)
        self.operator = plain.operator
        self._levels = Levels(plain.problem, plain.operator.blocks.elements)
        self._shortfall = 0.0
        self.trial = self._try_out()
        self.steps = self.trial.steps

    def _try_out(self) -> Trial:
        """Solve for a random load, and for the load of a random field.

        The first excites what the form hardly resists. The error of the second is known, and so
        shows what the basis would miss in every correction.
        """
        problem = self.problem
        levels = self._levels
        side = Side.FORM
        of_test, of_trial = self.operator.blocks.elements.units.of_unknowns(problem.num_owned)
        angles = np.random.default_rng(problem.comm.rank).random((problem.num_owned, 2))
        noise = np.exp(2j * np.pi * angles) * problem.is_free[:, None]
        known = of_trial[:, None] * noise[:, :1]
        loads = np.hstack([self.matrix.times(known, side), noise[:, 1:] / of_test[:, None]])
        plain = self.plain.fields(loads, side)
        criterion = RightEverywhere(levels, side, self.error)
        refined = self.refine(loads, plain, side, criterion)
        exact = np.hstack([known, refined.solutions[:, 1:]])
        of_exact = levels.of(exact, side)

        def errors_of(x: np.ndarray) -> np.ndarray:
            errors = levels.relative(levels.squares(x - exact, side), of_exact).max(axis=1)
            return np.nan_to_num(errors, nan=np.inf)

        errors = errors_of(refined.solutions)
        left = criterion.errors_of(refined).max()
        if left > self.error:
            errors = np.maximum(errors, left)
        return Trial(errors_of(plain), errors, refined.steps)

    def improve(self, loads: np.ndarray, x: np.ndarray, side: Side) -> np.ndarray:
        """Iterate, and note any shortfall."""
        criterion = RightEverywhere(self._levels, side, self.error)
        refined = self.refine(loads, x, side, criterion)
        left = float(criterion.errors_of(refined).max())
        if left > self.error:
            self._shortfall = max(self._shortfall, left)
        return refined.solutions

    def take_shortfall(self) -> float:
        """Return it, and forget it."""
        shortfall = self._shortfall
        self._shortfall = 0.0
        return shortfall

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> FieldResponse:
        """Take the data of the basis alone, and iterate whole fields for those in doubt."""
        return _CheckedResponse(self, shots, receivers)


class _CheckedResponse(FromFields):
    _engine: CheckedEngine

    @cached_property
    def data(self) -> np.ndarray:
        data, in_doubt = self._checked_data()
        rows = np.flatnonzero(in_doubt.any(axis=1))
        columns = np.flatnonzero(in_doubt.any(axis=0))
        if len(rows):
            loads = self._shots[:, rows], self._receivers[:, columns]
            data[np.ix_(rows, columns)] = self._engine.data(*loads)
        return data

    @cached_property
    def _of_basis(self) -> FieldResponse:
        return self._engine.plain.respond(self._shots, self._receivers)

    def _checked_data(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the data of the basis alone, and mark those that may miss the target.

        If the check would cost as much as whole fields, all are marked.
        """
        shots = self._shots
        receivers = self._receivers
        shape = shots.shape[1], receivers.shape[1]
        if min(shape) <= CHECKED_FIELDS:
            return np.zeros(shape, dtype=complex), np.ones(shape, dtype=bool)
        data = self._of_basis.data
        by_receivers = self._errors(data, shots, receivers, Side.FORM)
        by_shots = self._errors(data.T, receivers, shots, Side.TRANSPOSE).T
        errors = _SAFETY * np.minimum(by_receivers, by_shots)
        return data, ~(errors <= self._engine.error * np.abs(data))

    def _errors(
        self, data: np.ndarray, loads: sp.csc_array, functionals: sp.csc_array, side: Side
    ) -> np.ndarray:
        """Return the error of each datum, if all loads had the same share in that of its column.

        That of a column shows in the iterated fields of a few random combinations of the loads.
        """
        comm = self._engine.problem.comm
        strengths = np.sqrt(reduce_all(comm, abs(loads).power(2).sum(axis=0)))
        weights = probe_weights(len(data), CHECKED_FIELDS // 2)
        weights /= np.where(strengths > 0, strengths, 1)[:, None]
        exact = reduce_all(comm, functionals.T @ self._engine.fields(loads @ weights, side))
        of_columns = np.linalg.norm(data.T @ weights - exact, axis=1)
        return np.outer(strengths, of_columns) / np.sqrt(len(data))

    def linearise(self, derivative: Derivative) -> Linearisation:
        """Stay on the coarse level if the basis alone is right, and else work on whole fields."""
        is_right = self._engine.trial.plain_errors.max() <= self._engine.error
        if is_right and self._checked_data()[1].mean() <= _NEAR_ZEROS:
            return self._of_basis.linearise(derivative)
        return super().linearise(derivative)
