"""What `Solver` asks of an engine. All methods are collective."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.loads import Column
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System


class Linearisation(Protocol):
    """The derivative δd = −λᵀ δA u of the data of n shots, with fields u, at m receivers.

    It holds no reference to its engine, which may be freed while a user still has the Jacobian.
    """

    def forward(self, engine: "Engine", change: np.ndarray) -> np.ndarray:
        """Return the (n, m) change of the data for a change of the parameter, on every rank."""

    def backward(self, engine: "Engine", weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward` to (n, m) weights."""


class Engine(Protocol):
    """Solves the fine problem with zero Dirichlet values, exactly or approximately.

    Loads and receivers are columns over the owned degrees of freedom, whose fixed entries do not
    count.
    """

    @property
    def problem(self) -> Problem:
        """The problem."""

    @property
    def system(self) -> System:
        """The system that has been factored."""

    def batch_size(self, dense: bool) -> int:
        """Return how many dense or sparse loads to give to `solve` at once."""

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

    def measure(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Return the (n, m) values of the solutions for n shots at m receivers, on every rank."""

    def linearise(
        self,
        derivative: Derivative,
        shots: sp.csc_array,
        receivers: sp.csc_array,
        boundary_values: np.ndarray | None,
    ) -> Linearisation:
        """Return the derivative of `measure`.

        If there are `boundary_values`, owned and ghost, the only shot is their load, and its field
        takes these values.
        """

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Write a solution phi whose source weighs most on a coarse cell, and return that source.

        The source has a row of components for each owned fine cell, and any size and phase.
        """

    def close(self) -> None:
        """Give up all PETSc objects."""
