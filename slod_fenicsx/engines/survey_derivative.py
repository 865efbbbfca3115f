"""The derivative of a survey, on any engine that gives whole fields. All methods are collective.

The data change by λᵀ (δb − δA u), for the field u of a shot b and the field λ of a receiver. The
engine's `Linearisation` gives the second term. A shot changes if its form holds m, and so does the
load −A g of any Dirichlet values g.
"""

from typing import NamedTuple

import numpy as np
import ufl

from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.problem.derivative import Derivative, derivative_of
from slod_fenicsx.problem.load_lists import LoadList
from slod_fenicsx.problem.survey import Part
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.support import forms


class Derivatives(NamedTuple):
    """The derivatives of all that holds m in a survey.

    Attributes:
        variable: m.
        of_form: That of the form.
        of_sources: Those of the terms of the sources that hold m, by the number of the source.
    """

    variable: Variable
    of_form: Derivative
    of_sources: dict[int, list[Derivative]]

    @classmethod
    def of(cls, variable: Variable, a: ufl.Form) -> "Derivatives":
        """Differentiate a form, or raise if J would not be the whole derivative, or has none."""
        variable.check(a)
        of_form = derivative_of(a, variable, "a")
        if of_form is None:
            raise ValueError("a does not vary smoothly with m, which occurs in conditions only.")
        return cls(variable, of_form, {})

    def with_loads(self, sources: LoadList, receivers: LoadList) -> "Derivatives":
        """Differentiate the sources too, or raise if a receiver holds m."""
        variable = self.variable
        values = forms.values_of(variable.m)
        for number in receivers.reading(values)[:1]:
            raise ValueError(
                f"The receiver number {number} depends on m, and J would miss that part of the "
                "derivative. Write the receiver with a copy of m."
            )
        of_sources = {}
        for number, terms in sources.forms_reading(values).items():
            found = [derivative_of(L, variable, f"The source number {number}") for L in terms]
            of_sources[number] = [each for each in found if each is not None]
        return self._replace(of_sources=of_sources)

    @property
    def reached(self) -> np.ndarray:
        """Marks cells that hold all of δa, and of the changes of the sources. Local."""
        changes = [each.ufl_form for terms in self.of_sources.values() for each in terms]
        on_facets = any(change.integrals_by_type("interior_facet") for change in changes)
        layers = [each.is_reached for terms in self.of_sources.values() for each in terms]
        return np.logical_or.reduce([self.of_form.is_reached, *layers]) | on_facets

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
        self._linearisation = engine.linearise(part, of_form, derivatives.reached)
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
