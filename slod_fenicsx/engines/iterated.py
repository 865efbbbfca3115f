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
from slod_fenicsx.engines.whole_fields import measure_fields
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.loads import Column, dense
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.errors import warn_of_accuracy
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: The check of a survey takes so many fields. A smaller survey is iterated at once.
_CHECKED_FIELDS = 4
#: The check passes below this share of the target, since it sees only a part of the errors.
_CHECK_MARGIN = 0.5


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
        if not correction:
            self.plain.solve(loads, solutions, side, correction)
            return
        fields = self.fields(np.array([dense(load) for load in loads]).T, side)
        for solution, field in zip(solutions, fields.T, strict=True):
            solution[: len(field)] = field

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
        """Take the data of the basis alone if they pass a check, and else iterate whole fields."""
        data = self._checked_data(shots, receivers)
        return measure_fields(self, shots, receivers) if data is None else data

    def _checked_data(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray | None:
        """Return the data of the basis alone, unless they are wrong or too few to be checked."""
        if min(shots.shape[1], receivers.shape[1]) <= _CHECKED_FIELDS:
            return None
        data = self.plain.measure(shots, receivers)
        are_right = self._agree(data, shots, receivers, Side.FORM) and self._agree(
            data.T, receivers, shots, Side.TRANSPOSE
        )
        return data if are_right else None

    def _agree(
        self, data: np.ndarray, loads: sp.csc_array, functionals: sp.csc_array, side: Side
    ) -> bool:
        """Compare the rows of some data with two iterated fields.

        One is for a random combination of all loads, which shows a wrong row or column. The other
        is for the load with the faintest datum, whose error the louder ones would hide.
        """
        comm = self.problem.comm
        levels = self.iteration.levels
        sizes = np.abs(data) + np.finfo(float).tiny
        loudest = sizes.max(axis=1, keepdims=True)
        faintest = np.argmin((sizes / loudest / (sizes / loudest).max(axis=0)).min(axis=1))
        strengths = np.sqrt(reduce_all(comm, np.asarray(abs(loads).power(2).sum(axis=0))))
        weights = np.zeros((len(data), 2), dtype=complex)
        weights[:, 0] = random_phases((len(data),)) / np.where(strengths > 0, strengths, 1)
        weights[faintest, 1] = 1
        fields = self.fields(loads @ weights, side)
        exact = reduce_all(comm, functionals.T @ fields)
        around = levels.on_unknowns(levels.of(fields, side), side)
        level = reduce_all(comm, abs(functionals).T @ around)
        allowed = _CHECK_MARGIN * self.iteration.target * level
        return bool((np.abs(data.T @ weights - exact) <= allowed).all())

    def linearise(
        self,
        derivative: Derivative,
        shots: sp.csc_array,
        receivers: sp.csc_array,
        boundary_values: np.ndarray | None,
    ) -> Linearisation:
        """Stay on the coarse level if the basis alone is right, and else work on whole fields."""
        is_right = self._trial.plain_errors.max() <= self.iteration.target
        if is_right and self._checked_data(shots, receivers) is not None:
            return self.plain.linearise(derivative, shots, receivers, boundary_values)
        return FieldJacobian(derivative, shots, receivers, boundary_values)

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Return that of the basis."""
        return self.plain.basis_function(coarse, cell, phi)

    def close(self) -> None:
        """Give up the coarse system and the fine matrix."""
        self.plain.close()
        self.iteration.close()
