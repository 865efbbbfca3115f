"""Values that a helper derives from the user's Constants and Functions, and that follow them.

A UFL expression follows its Constants and Functions by itself. An interpolated boundary value, or
the wavenumber that a PML is tuned to, does not. Each of those has a `Follower`, which the solver
refreshes before it reads the value.
"""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank


class Follower:
    """Calls an update whenever its inputs have changed.

    Attributes:
        inputs: The values of the Constants and Functions that it follows.
        outputs: The values of the Constants that the update writes to.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        expressions: Iterable[Expr],
        update: Callable[[], None],
        outputs: Iterable[np.ndarray] = (),
    ) -> None:
        """Follow all Constants and Functions in some expressions, from their present values on."""
        self._comm = comm
        self._update = update
        self.outputs = list(outputs)
        self.inputs = [
            forms.values_of(item)
            for expression in expressions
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


#: The followers by the identity of their holders, as compiled forms know those too.
_followers: weakref.WeakValueDictionary[int, Follower] = weakref.WeakValueDictionary()


def attach(holder: Any, follower: Follower) -> None:
    """Give a Constant or a DirichletBC the follower that updates it, for as long as it lives."""
    holder._follower = follower
    _followers[forms.identity(holder)] = follower


def followers_of(holders: Iterable[Any]) -> list[Follower]:
    """Return the followers of those Constants or conditions that have one, in order."""
    found = [_followers.get(forms.identity(holder)) for holder in holders]
    return [follower for follower in found if follower is not None]
