"""The iterated engine: SLOD whose answers are checked on the fine problem, and improved there.

It stands in where a basis misses its target, or where its estimate cannot be trusted.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.engines.field_jacobian import FieldJacobian
from slod_fenicsx.engines.iteration import Iteration
from slod_fenicsx.engines.protocol import Linearisation
from slod_fenicsx.engines.slod import SlodEngine
from slod_fenicsx.engines.whole_fields import measure_fields, solve_fields
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.loads import Column
from slod_fenicsx.support.arrays import probe_weights
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: A survey is checked by so many combinations of the loads of each side.
_PROBES = 2
#: A single datum may have this multiple of the error that they show.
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


def try_out(engine: SlodEngine, iteration: Iteration) -> Trial:
    """Solve for a random load, and for the load of a random field. Collective.

    The first excites what the form hardly resists. The error of the second is known, and so shows
    what the basis would miss in every correction.
    """
    problem = engine.problem
    levels = iteration.levels
    side = Side.FORM
    test, trial = engine.operator.blocks.elements.units.of_unknowns(problem.num_owned)
    angles = np.random.default_rng(problem.comm.rank).random((problem.num_owned, 2))
    noise = np.exp(2j * np.pi * angles) * ~problem.fixed[: problem.num_owned, None]
    known = trial[:, None] * noise[:, :1]
    loads = np.hstack([iteration.times(known, side), noise[:, 1:] / test[:, None]])
    plain = iteration.once(loads, side)
    fields, last_corrections, steps = iteration.improve(loads, plain, side)
    exact = np.hstack([known, fields[:, 1:]])
    of_exact = levels.of(exact, side)

    def errors_of(x: np.ndarray) -> np.ndarray:
        errors = levels.relative(levels.squares(x - exact, side), of_exact).max(axis=1)
        return np.nan_to_num(errors, nan=np.inf)

    errors = errors_of(fields)
    if not last_corrections.max() <= iteration.target:
        errors = np.maximum(errors, np.nan_to_num(last_corrections.max(), nan=np.inf))
    return Trial(errors_of(plain), errors, steps)


class IteratedEngine:
    """Solves by SLOD and an `Iteration`. `Engine` describes the methods.

    Attributes:
        plain: The engine of the basis alone.
        iteration: What improves its answers.
    """

    def __init__(self, plain: SlodEngine, iteration: Iteration, trial: Trial) -> None:
        """Take an iteration that has passed its trial."""
        self.plain = plain
        self.operator = plain.operator
        self.problem = plain.problem
        self.system = plain.system
        self.iteration = iteration
        self._trial = trial

    def batch_size(self, dense: bool) -> int:
        """Return how many loads to solve for at once. Each keeps the fields of all its steps."""
        return max(self.plain.batch_size(dense=True) // self._trial.steps, 1)

    def solve(
        self,
        loads: list[Column],
        solutions: list[np.ndarray],
        side: Side = Side.FORM,
        correction: bool = True,
    ) -> None:
        """Iterate, unless the paper's plain method is asked for."""
        if correction:
            solve_fields(self, loads, solutions, side)
        else:
            self.plain.solve(loads, solutions, side, correction)

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the (owned, k) solutions for k loads. They vanish in the fixed rows."""
        iteration = self.iteration
        columns = loads if isinstance(loads, np.ndarray) else loads.toarray(order="F")
        fields, errors, _ = iteration.improve(columns, iteration.once(columns, side), side)
        if not errors.max() <= iteration.target:
            warn_of_accuracy(
                f"The iteration on the fine residual stalled at an error of {errors.max():.1e}, "
                f"above its target of {iteration.target:g}. Pass patches='whole' for the direct "
                "route."
            )
        return fields

    def measure(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Take the data of the basis alone, and iterate whole fields for those in doubt."""
        data, in_doubt = self._checked_data(shots, receivers)
        rows = np.flatnonzero(in_doubt.any(axis=1))
        columns = np.flatnonzero(in_doubt.any(axis=0))
        if len(rows):
            data[np.ix_(rows, columns)] = measure_fields(
                self, shots[:, rows], receivers[:, columns]
            )
        return data

    def _checked_data(
        self, shots: sp.csc_array, receivers: sp.csc_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the data of the basis alone, and mark those that may miss the target.

        If the check would cost as much as whole fields, all are marked.
        """
        shape = shots.shape[1], receivers.shape[1]
        if min(shape) <= 2 * _PROBES:
            return np.zeros(shape, dtype=complex), np.ones(shape, dtype=bool)
        data = self.plain.measure(shots, receivers)
        by_receivers = self._errors(data, shots, receivers, Side.FORM)
        by_shots = self._errors(data.T, receivers, shots, Side.TRANSPOSE).T
        errors = _SAFETY * np.minimum(by_receivers, by_shots)
        return data, ~(errors <= self.iteration.target * np.abs(data))

    def _errors(
        self, data: np.ndarray, loads: sp.csc_array, functionals: sp.csc_array, side: Side
    ) -> np.ndarray:
        """Return the error of each datum, if all loads had the same share in that of its column.

        That of a column shows in the iterated fields of a few random combinations of the loads.
        """
        comm = self.problem.comm
        strengths = np.sqrt(reduce_all(comm, abs(loads).power(2).sum(axis=0)))
        weights = probe_weights(len(data), _PROBES) / np.where(strengths > 0, strengths, 1)[:, None]
        exact = reduce_all(comm, functionals.T @ self.fields(loads @ weights, side))
        of_columns = np.linalg.norm(data.T @ weights - exact, axis=1)
        return np.outer(strengths, of_columns) / np.sqrt(len(data))

    def linearise(
        self,
        derivative: Derivative,
        shots: sp.csc_array,
        receivers: sp.csc_array,
        boundary_values: np.ndarray | None,
    ) -> Linearisation:
        """Stay on the coarse level if the basis alone is right, and else work on whole fields."""
        is_right = self._trial.plain_errors.max() <= self.iteration.target
        if is_right and self._checked_data(shots, receivers)[1].mean() <= _NEAR_ZEROS:
            return self.plain.linearise(derivative, shots, receivers, boundary_values)
        return FieldJacobian(derivative, shots, receivers, boundary_values)

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Return that of the basis."""
        return self.plain.basis_function(coarse, cell, phi)

    def close(self) -> None:
        """Give up the coarse system and the fine matrix."""
        self.plain.close()
        self.iteration.close()
