"""What solves the problem at one value of its parameters. All methods are collective.

Loads and receivers are columns over the owned degrees of freedom, whose fixed entries do not count.
The Dirichlet values are zero: `problem/survey.py` turns others into a load.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.loads import Column
from slod_fenicsx.problem.survey import Part
from slod_fenicsx.support.sides import Side


class Response(Protocol):
    """A solved survey. The same on every rank."""

    @property
    def data(self) -> np.ndarray:
        """The values of the solutions for n shots at m receivers."""

    @property
    def error(self) -> float:
        """The estimated Frobenius norm of their error."""

    @property
    def of_loads(self) -> tuple[np.ndarray, np.ndarray] | None:
        """That in the data of each shot, and of each receiver; None if it follows their sizes."""


class Data(NamedTuple):
    """A `Response` of which nothing else is kept."""

    data: np.ndarray
    error: float
    of_loads: tuple[np.ndarray, np.ndarray] | None = None


def joined(responses: Sequence[Data]) -> Data:
    """Return the response to a survey, given those to its parts in the user's shape."""
    if len(responses) == 1:
        return responses[0]
    of_loads = None
    of_parts = [each.of_loads for each in responses if each.of_loads is not None]
    if len(of_parts) == len(responses):
        of_shots, of_receivers = zip(*of_parts, strict=True)
        of_loads = np.concatenate(of_shots), np.linalg.norm(of_receivers, axis=0)
    data = np.concatenate([each.data for each in responses])
    return Data(data, math.hypot(*(each.error for each in responses)), of_loads)


class Engine(Protocol):
    """The problem at one value, ready to be solved: exactly, or approximately."""

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> Response:
        """Solve a survey."""


class Linearisation(Protocol):
    """The derivative δd = −λᵀ δA u of the data of n shots, with fields u, at m receivers.

    It holds no reference to its engine, which may be freed while a user still has the Jacobian.
    """

    def forward(self, engine: Any, change: np.ndarray) -> np.ndarray:
        """Return the (n, m) change of the data for a change of the parameter, on every rank."""

    def backward(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward` to (n, m) weights."""

    def read(self, engine: Any, loads: np.ndarray) -> np.ndarray:
        """Return the (k, m) products λᵀ b with some (owned, k) loads b, on every rank."""

    def adjoints(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `read` to (k, m) weights, which gives k sums of the fields λ."""


class FieldResponse(Response, Protocol):
    """The `Response` of a `FieldEngine`. It solves for its data when those are first read."""

    def linearise(self, derivative: Derivative) -> Linearisation:
        """Return the derivative of the data, for loads that stay as they are."""


class FieldEngine(ABC):
    """An `Engine` that solves for any load, and gives whole fields.

    Attributes:
        problem: The problem.
        error: The estimated relative error of a field.
    """

    problem: Problem
    error: float

    @abstractmethod
    def batch_size(self, dense: bool) -> int:
        """Return how many dense or sparse loads to give to `solve` at once."""

    @abstractmethod
    def solve(
        self,
        loads: list[Column],
        solutions: list[np.ndarray],
        side: Side = Side.FORM,
        correction: bool = True,
    ) -> None:
        """Write the solution for each load to the free owned entries of a contiguous vector.

        Without `correction`, SLOD is the paper's plain method. An exact engine ignores it.
        """

    @abstractmethod
    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> FieldResponse:
        """Prepare a survey."""

    def linearise(self, part: Part, derivative: Derivative, reached: np.ndarray) -> Linearisation:
        """Return the derivative of some data, if the form and the loads change on marked cells."""
        return self.respond(part.survey.shots, part.survey.receivers).linearise(derivative)

    @abstractmethod
    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Write a solution phi whose source weighs most on a coarse cell, and return that source.

        The source has a row of components for each owned fine cell, and any size and phase.
        """

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the (owned, k) solutions for k loads. They vanish in the fixed rows."""
        columns = loads if isinstance(loads, np.ndarray) else loads.toarray(order="F")
        fields = np.zeros(loads.shape, dtype=complex, order="F")
        self.solve(list(np.asfortranarray(columns, complex).T), list(fields.T), side)
        return fields

    def take_shortfall(self) -> float:
        """Return the largest error that an iteration has stalled at since the last call, or 0."""
        return 0.0

    @property
    def plain(self) -> "FieldEngine":
        """This engine without any iteration, which a Krylov method would take for noise."""
        return self

    @property
    def nbytes(self) -> int:
        """The memory that it holds on this rank. Not collective."""
        return 0

    @property
    def ksp(self) -> Any:
        """The PETSc solver of the system that it has factored, or None."""
        return None

    def close(self) -> None:  # noqa: B027  An engine need not have any.
        """Give up all PETSc objects."""
