"""Dirichlet values that follow the user's Constants and Functions.

A UFL expression follows its Constants and Functions by itself, but a value interpolated from it
does not. Such a value has a `Follower`, which the solver refreshes before it reads the value.
"""

from collections.abc import Callable, Iterable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank


class Follower:
    """Calls an update whenever its inputs have changed.

    Attributes:
        inputs: The values of the Constants and Functions that it follows.
    """

    def __init__(self, comm: MPI.Comm, expression: Expr, update: Callable[[], None]) -> None:
        """Follow all Constants and Functions in an expression, from their present values on."""
        self._comm = comm
        self._update = update
        self.inputs = [
            forms.values_of(item)
            for item_type in (ufl.Constant, ufl.Coefficient)
            for item in extract_type(expression, item_type)
        ]
        self._seen = [values.copy() for values in self.inputs]

    def refresh(self) -> None:
        """Update the derived value, if that is due. Collective."""
        is_current = all(map(np.array_equal, self.inputs, self._seen))
        if on_any_rank(self._comm, not is_current):
            self._update()
            self._seen = [values.copy() for values in self.inputs]


def attach(bc: fem.DirichletBC, follower: Follower) -> None:
    """Give a condition the follower that updates its value."""
    bc._follower = follower


def followers_of(bcs: Iterable[fem.DirichletBC]) -> list[Follower]:
    """Return the followers of those conditions that have one, in order."""
    return [bc._follower for bc in bcs if hasattr(bc, "_follower")]
