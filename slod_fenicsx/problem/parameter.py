"""The Constant that a sweep varies, and the user's other data as they were when it was built."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank


def check_omega(problem: Problem, omega: object) -> None:
    """Raise unless a user's omega is a scalar Constant of the form."""
    if not isinstance(omega, fem.Constant):
        raise TypeError(
            f"omega must be a dolfinx.fem.Constant, not {type(omega).__name__}. Make one with "
            "fem.Constant(mesh, 1.0 + 0j), and write a in terms of it."
        )
    if omega.ufl_shape != ():
        raise ValueError(f"omega must be a scalar Constant, but has shape {omega.ufl_shape}.")
    if not _shares_memory(forms.values_of(omega), problem.data()):
        raise ValueError(
            "a does not hold omega. Write a in terms of that very Constant, as in "
            "helmholtz_form(V, omega / c): a number, or a Function that was filled from its "
            "value, does not follow it."
        )


class Parameter:
    """Sets the Constant for a moment, and leaves all of the user's data as it found them.

    Attributes:
        problem: The problem whose form holds it.
        values: The Constant's own array.
    """

    def __init__(self, problem: Problem, omega: fem.Constant | None = None) -> None:
        """Take a Constant that `check_omega` has passed. Without one, setting has no effect."""
        self.problem = problem
        self.values = np.zeros(1, dtype=complex) if omega is None else forms.values_of(omega)
        self._exists = omega is not None
        self._watched: list[tuple[np.ndarray, np.ndarray]] = []
        self._remembered: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def value(self) -> float:
        """Its present value."""
        return float(self.values.real.item())

    def watch(self) -> None:
        """Remember the rest of the form, for `check_unchanged`."""
        # A PML is tuned anew at each value, and by other solvers, which is no change by the user.
        derived = self.problem.derived_data()
        self._watched = [
            (array, array.copy())
            for array in self.problem.data()
            if not self._is_among([array]) and not _shares_memory(array, derived)
        ]

    def _is_among(self, arrays: Iterable[np.ndarray]) -> bool:
        return _shares_memory(self.values, arrays)

    def remember(self, arrays: Iterable[np.ndarray]) -> None:
        """Let some arrays have their present values whenever the Constant is set."""
        known = {_place(array) for array, _ in (*self._remembered, *self._watched)}
        known.add(_place(self.values))
        for array in arrays:
            if _place(array) not in known:
                known.add(_place(array))
                self._remembered.append((array, array.copy()))

    def check_unchanged(self) -> None:
        """Raise if anything in the form but the Constant has changed. Collective."""
        self.problem.check_unmoved()
        is_same = all(np.array_equal(array, earlier) for array, earlier in self._watched)
        if on_any_rank(self.problem.comm, not is_same):
            raise ValueError(
                "A coefficient or a constant of a has changed since this sweep was built. Build a "
                "new Sweep, or put the old values back."
            )

    @contextmanager
    def as_built(self) -> Iterator[None]:
        """Put the remembered data in place for the `with` body, which may `set` the Constant."""
        arrays = [self.values, *self.problem.derived_data()]
        arrays += [array for array, _ in self._remembered]
        present = [array.copy() for array in arrays]
        try:
            for array, earlier in self._remembered:
                array[...] = earlier
            yield
        finally:
            for array, values in zip(arrays, present, strict=True):
                array[...] = values
        self.problem.refresh_conditions()

    def set(self, value: float) -> None:
        """Give the Constant a value, and tune any PML to it. Collective."""
        if self._exists:
            self.values[...] = value
            self.problem.refresh_form()

    @contextmanager
    def naming(self, value: float) -> Iterator[None]:
        """Set the Constant, and add its value to any complaint about the form or the loads."""
        self.set(value)
        try:
            yield
        except ValueError as error:
            if not self._exists:
                raise
            cure = "If that value alone is at fault, choose a band without it."
            error.args = (f"At omega = {value:.6g}: {error} {cure}",)
            raise


def _shares_memory(array: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    return any(np.may_share_memory(array, other) for other in others)


def _place(array: np.ndarray) -> tuple[int, int]:
    """Return the address and the size, which are the same for two views of the same values."""
    return array.ctypes.data, array.size
