"""The derivative of a survey, on any engine that gives whole fields. All methods are collective.

The data change by λᵀ (δb − δA u), for the field u of a shot b and the field λ of a receiver. The
engine's `Linearisation` gives the second term. A shot changes if its form holds m, and so does the
load −A g of any Dirichlet values g.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.problem.derivative import Derivative, derivative_of
from slod_fenicsx.problem.load_lists import LoadList
from slod_fenicsx.problem.survey import Part
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.support import forms


class Derivatives:
    """The derivatives of all that holds m in a survey.

    Attributes:
        variable: m.
        of_form: That of the form.
        of_sources: Those of the terms of the sources that hold m, by the number of the source.
    """

    def __init__(self, variable: Variable, a: ufl.Form, lists: Sequence[LoadList] = ()) -> None:
        """Differentiate a form, and the sources among the lists of sources and receivers.

        Raises:
            ValueError: If J would not be the whole derivative, or there is none.
        """
        variable.check(a)
        of_form = derivative_of(a, variable, "a")
        if of_form is None:
            raise ValueError("a does not vary smoothly with m, which occurs in conditions only.")
        self.variable = variable
        self.of_form = of_form
        self.of_sources: dict[int, list[Derivative]] = {}
        if not lists:
            return
        sources, receivers = lists
        values = forms.values_of(variable.m)
        for number in receivers.reading(values)[:1]:
            raise ValueError(
                f"The receiver number {number} depends on m, and J would miss that part of the "
                "derivative. Write the receiver with a copy of m."
            )
        for number, terms in sources.forms_reading(values).items():
            found = [derivative_of(L, variable, f"The source number {number}") for L in terms]
            self.of_sources[number] = [each for each in found if each is not None]

    def refresh(self) -> None:
        """Follow the present values of all Constants and Functions."""
        self.of_form.refresh()
        for derivatives in self.of_sources.values():
            for derivative in derivatives:
                derivative.refresh()


class _ShotChange(NamedTuple):
    """A term δa(field, ·) of the change of a shot. That of a linear form has no field."""

    shot: int
    derivative: Derivative
    field: np.ndarray | None


class PartDerivative:
    """The derivative of a part of a survey. It holds no reference to its engine."""

    def __init__(self, engine: FieldEngine, part: Part, derivatives: Derivatives) -> None:
        """Linearise on an engine."""
        self._survey = survey = part.survey
        of_form = derivatives.of_form
        self._linearisation = engine.respond(survey.shots, survey.receivers).linearise(of_form)
        n, _ = survey.shape
        first = part.sources.start or 0
        self._changes = [
            _ShotChange(shot, derivative, None)
            for shot in range(n)
            for derivative in derivatives.of_sources.get(first + shot, ())
        ]
        if survey.dirichlet:
            self._changes.append(_ShotChange(n, of_form, -survey.dirichlet.values[:, None]))

    def forward(self, engine: FieldEngine, change: np.ndarray) -> np.ndarray:
        """Return the change of the data, in the user's shape."""
        survey = self._survey
        values = self._linearisation.forward(engine, change)
        for batch in self._batches(engine):
            columns = np.hstack([each.derivative.times(change, each.field) for each in batch])
            columns[engine.problem.fixed_rows] = 0
            batch[0].derivative.check_finite(columns)
            data = self._linearisation.read(engine, columns)
            np.add.at(values, [each.shot for each in batch], data)
        return survey.arrange(values)

    def backward(self, engine: FieldEngine, weights: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        survey = self._survey
        weights = survey.arrange_transposed(weights)
        gradient = self._linearisation.backward(engine, weights)
        for batch in self._batches(engine):
            adjoints = self._linearisation.adjoints(engine, weights[[each.shot for each in batch]])
            for each, adjoint in zip(batch, adjoints.T, strict=True):
                gradient += each.derivative.sensitivity(adjoint[:, None], each.field)
        return gradient

    def _batches(self, engine: FieldEngine) -> list[list[_ShotChange]]:
        changes = self._changes
        size = engine.batch_size(dense=True) if changes else 1
        return [changes[first : first + size] for first in range(0, len(changes), size)]
