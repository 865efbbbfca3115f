"""The derivative of a survey from whole fields, as an adjoint-state code computes it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.slod.fine.scope import obstacle_to_slod
from slod_fenicsx.slod.online.sensitivities import sensitivity_by_elements
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.petsc import destroying, times_columns
from slod_fenicsx.support.sides import Side

#: From so many pairs of fields on, it pays to sum their products before the form is evaluated.
_MANY_PAIRS = 3


class FieldJacobian:
    """The `Linearisation` of an engine that gives whole fields.

    It keeps no fields. Each product takes two solves for each shot, or for each receiver if those
    are fewer. These are the *leading* loads.
    """

    def __init__(
        self, derivative: Derivative, shots: sp.csc_array, receivers: sp.csc_array
    ) -> None:
        """Solve nothing yet."""
        self._derivative = derivative
        self._receivers = receivers
        by_receivers = receivers.shape[1] < shots.shape[1]
        self._side = Side.TRANSPOSE if by_receivers else Side.FORM
        self._leading = receivers if by_receivers else shots
        self._others = shots if by_receivers else receivers

    def forward(self, engine: Any, change: np.ndarray) -> np.ndarray:
        """Return −λᵀ δA u."""
        data = np.zeros((self._leading.shape[1], self._others.shape[1]), dtype=complex)
        with destroying(self._derivative.matrix(change)) as (matrix,):
            for batch, fields in self._leading_fields(engine):
                loads = times_columns(matrix, fields, transposed=self._side == Side.TRANSPOSE)
                self._derivative.check_finite(loads)
                data[batch] = -(self._others.T @ self._fields(engine, loads, self._side)).T
        reduce_all(engine.problem.comm, data)
        return data if self._side == Side.FORM else data.T

    def backward(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        """Return −Σ weights[s, r] λ_rᵀ (∂A/∂m) u_s."""
        weights = weights if self._side == Side.FORM else weights.T
        total = np.zeros(self._derivative.variable.size, dtype=complex)
        for batch, fields in self._leading_fields(engine):
            partners = self._fields(engine, self._others @ weights[batch].T, self._side.other)
            u, adjoint = (fields, partners) if self._side == Side.FORM else (partners, fields)
            total -= _sensitivity(self._derivative, adjoint, u)
        return total

    def read(self, engine: Any, loads: np.ndarray) -> np.ndarray:
        """Return λᵀ b, from the fields of the loads."""
        data = (self._receivers.T @ self._fields(engine, loads, Side.FORM)).T
        return reduce_all(engine.problem.comm, np.ascontiguousarray(data))

    def adjoints(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        """Return the sums of the fields λ."""
        return self._fields(engine, self._receivers @ weights.T, Side.TRANSPOSE)

    def _fields(self, engine: Any, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        return engine.fields(loads, side)

    def _leading_fields(self, engine: Any) -> Iterator[tuple[slice, np.ndarray]]:
        count = self._leading.shape[1]
        size = engine.batch_size(False)
        for first in range(0, count, size):
            batch = slice(first, first + size)
            yield batch, self._fields(engine, self._leading[:, batch], self._side)


def _sensitivity(derivative: Derivative, adjoints: np.ndarray, fields: np.ndarray) -> np.ndarray:
    is_few = fields.shape[1] < _MANY_PAIRS or derivative.variable.is_constant
    if is_few or obstacle_to_slod(derivative.problem):
        return derivative.sensitivity(adjoints, fields)
    return sensitivity_by_elements(derivative, adjoints, fields)
