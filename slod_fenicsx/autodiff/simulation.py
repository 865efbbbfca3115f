"""A model as a pure function of NumPy arrays, with its derivative. All methods are collective."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from slod_fenicsx.network import Network
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.problem.variable import holder_of
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import collective, on_any_rank
from slod_fenicsx.sweep import Sweep

#: A library may call from several threads, and PETSc takes one at a time.
_ONE_AT_A_TIME = threading.RLock()


class Simulation:
    """The map x ↦ model(values), for m set to x.

    A derivative may be asked for long after its value, and after other values. So each product sets
    m anew. A *key* stands for the whole model, which must then be as it was.

    Attributes:
        shape_of_m: The shape of x on this rank.
        shape: That of the result.
    """

    def __init__(self, model: Any, m: Any, values: npt.ArrayLike | None) -> None:
        """Check the arguments."""
        self._model: Any = model
        if not isinstance(model, Sweep | Network):
            raise TypeError(f"model must be a Sweep or a Network, not {type(model).__name__}.")
        self._m = m
        self._values = None if values is None else np.array(values)
        self._holder = holder_of(m)
        jacobian = self._model.jacobian(m, values)
        self._comm = jacobian.comm
        self.shape = (*model._check_values(values).shape, *model._shape)
        self.shape_of_m: tuple[int, ...] = jacobian.shape[1:]
        if isinstance(m, PixelGrid):
            self.shape_of_m = m.shape
        elif isinstance(m, fem.Constant):
            self.shape_of_m = m.ufl_shape
        if np.may_share_memory(forms.values_of(self._holder), model._parameter.values):
            raise ValueError("m is omega, which takes the given values. Use model.jacobian for it.")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless x has the right shape."""
        with _ONE_AT_A_TIME, collective(self._comm):
            if tuple(shape) != self.shape_of_m:
                raise ValueError(
                    f"The argument has shape {tuple(shape)}, but m has {self.shape_of_m} on this "
                    "rank. Give the image of a grid, or the owned entries of a Function."
                )

    @contextmanager
    def _at(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Set m for the `with` body, which gets the key."""
        values = forms.values_of(self._holder)
        with _ONE_AT_A_TIME:
            before = values.copy()
            try:
                self._set(np.asarray(x, dtype=complex))
                yield np.frombuffer(self._model._key(), dtype=np.uint8).copy()
            finally:
                values[:] = before

    def _set(self, x: np.ndarray) -> None:
        if isinstance(self._m, PixelGrid):
            self._m.set(x)
            return
        forms.values_of(self._m)[: x.size] = x.ravel()
        if isinstance(self._m, fem.Function):
            self._m.x.scatter_forward()

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the result, and the key."""
        with self._at(x) as key:
            return self._model(self._values), key

    def product(
        self, x: np.ndarray, key: np.ndarray, vector: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """Multiply J at x into a change of x, or its transpose into weights of the result."""
        with self._at(x) as present:
            if on_any_rank(self._comm, not np.array_equal(key, present)):
                raise ValueError(
                    "Something in the model other than m has changed between a value and its "
                    "derivative. Take the derivative first, or give each case a model of its own."
                )
            J = self._model.jacobian(self._m, self._values)
            flat = np.asarray(vector, dtype=complex).ravel()
            if transposed:
                return (J.T @ flat).reshape(self.shape_of_m)
            return (J @ flat).reshape(self.shape)
