"""The Constant that a sweep varies."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.problem.form import Problem
from slod_fenicsx.support import forms
from slod_fenicsx.support.arrays import digest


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
        # While the user's data cannot change: the Constants of any PML, by value.
        self._tuned: dict[complex, list[np.ndarray]] | None = None

    @property
    def value(self) -> float:
        """Its present value."""
        return float(self.values.real.item())

    def key_of(self, arrays: Iterable[np.ndarray]) -> bytes:
        """Return a key for the contents of some arrays, but for its own. Local."""
        distinct = {(array.ctypes.data, array.size): array for array in arrays}
        distinct.pop((self.values.ctypes.data, 1), None)
        return digest(*distinct.values())

    def _constants(self) -> list[fem.Constant]:
        return list(self.problem.a.constants()) if isinstance(self.problem.a, ufl.Form) else []

    def own_constants(self) -> list[fem.Constant]:
        """Return the Constants of a UFL form that have its values."""
        return [
            c for c in self._constants() if np.may_share_memory(self.values, forms.values_of(c))
        ]

    def derived_constants(self) -> list[fem.Constant]:
        """Return those of a PML that follow it."""
        own = self.own_constants()
        rules: dict[fem.Constant, Any] = {c: forms.rule_of(c) for c in self._constants()}
        return [c for c, rule in rules.items() if rule and any(map(rule.depends_on, own))]

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Let the `with` body `set` the Constant, and undo that afterwards."""
        arrays = [self.values, *self.problem.derived_data()]
        present = [array.copy() for array in arrays]
        outside = self._tuned
        self._tuned = {} if outside is None else outside
        try:
            yield
        finally:
            self._tuned = outside
            for array, values in zip(arrays, present, strict=True):
                array[...] = values
        self.problem.refresh_conditions()

    def set(self, value: complex) -> None:
        """Give the Constant a value, and tune any PML to it. Collective."""
        if not self._exists:
            return
        self.values[...] = value
        tuned = {} if self._tuned is None else self._tuned
        arrays = self.problem.derived_data()
        if value not in tuned:
            self.problem.refresh_form()
            tuned[value] = [array.copy() for array in arrays]
        for array, values in zip(arrays, tuned[value], strict=True):
            array[...] = values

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
