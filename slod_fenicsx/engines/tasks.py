"""The three tasks over a band: sums of fields, and the products with J and with its transpose."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context, Demand
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.control.task import NodeSums, Task
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.engines.survey_derivative import Derivatives, PartDerivative
from slod_fenicsx.problem.survey import Needed, Part, Use
from slod_fenicsx.problem.surveys import Seen
from slod_fenicsx.problem.terms import Terms
from slod_fenicsx.slod.band.solutions import leading_side
from slod_fenicsx.slod.band.sums import ChangeSums, FieldSums, GradientSums
from slod_fenicsx.slod.band.visits import Visits
from slod_fenicsx.support.sides import Side

#: The fields of so many values are added to the sums together, in strips of so many entries.
WAITING_FIELDS, _STRIP = 8, 2**13


class Fields(Task):
    """Adds weighted sums of the field of one source to some vectors."""

    sides = (Side.FORM,)
    demand = Demand(Workload(solves=1, fields=1), 1)

    def __init__(
        self,
        context: Context,
        values: np.ndarray,
        amplitudes: np.ndarray,
        weights: np.ndarray | None,
        targets: Sequence[np.ndarray],
    ) -> None:
        """Take the amplitude of each source, and the (targets, values) weights, if any."""
        super().__init__(context, values)
        self._amplitudes = amplitudes[:, None]
        self._weights = weights
        self._targets = list(targets)
        self._waiting: dict[int, np.ndarray] = {}

    def needed(self, number: int, data: Seen = None) -> list[Needed]:
        """Combine the shots. Any Dirichlet values count once."""
        value = self.values[number]
        surveys = self.context.surveys
        survey = surveys.at(value)
        of_shots = self._amplitudes
        if surveys.ports is not None:
            of_shots = surveys.ports.focus(value, data)[Side.FORM] @ of_shots
        if survey.dirichlet:
            of_shots = np.vstack([of_shots, [1]])
        return [Needed((of_shots, np.zeros((survey.shape[1], 0))), Use.FIELDS)]

    def on_engine(self, engine: FieldEngine, number: int, data: Seen) -> None:
        """Solve for the one load."""
        (needed,) = self.needed(number, data)
        shots = self.context.surveys.at(self.values[number]).shots
        load = sp.csc_array(shots @ sp.csc_array(needed.weights[Side.FORM]))
        self._add(number, engine.fields(load, Side.FORM)[:, 0])

    def on_nodes(self, visits: Visits) -> NodeSums:
        """Keep the coefficients of each value."""
        return FieldSums(visits, self._targets, self._weights_of, len(self.values))

    def _weights_of(self, numbers: np.ndarray) -> np.ndarray:
        if self._weights is None:
            return np.arange(len(self.values))[:, None] == numbers
        return self._weights[:, numbers]

    def _add(self, number: int, field: np.ndarray) -> None:
        if self._weights is None:
            self._targets[number] += field
            return
        self._waiting[number] = field
        if len(self._waiting) >= WAITING_FIELDS:
            self._add_waiting()

    def _add_waiting(self) -> None:
        if not self._waiting:
            return
        weights = self._weights_of(np.array(list(self._waiting)))
        for first in range(0, self.context.problem.num_owned, _STRIP):
            strip = slice(first, first + _STRIP)
            sums = weights @ np.array([field[strip] for field in self._waiting.values()])
            for target, of_target in zip(self._targets, sums, strict=True):
                target[strip] += of_target
        self._waiting = {}

    def complete(self) -> None:
        """Add what is still waiting, and the Dirichlet values."""
        self._add_waiting()
        surveys = self.context.surveys
        problem = self.context.problem
        for number, value in enumerate(self.values if surveys.has_dirichlet_values else ()):
            self.context.parameter.set(value)
            self._add(number, problem.boundary_values()[: problem.num_owned])
        self._add_waiting()


class _Product(Task):
    """What both products share."""

    def __init__(
        self, context: Context, values: np.ndarray, derivatives: Derivatives, terms: Terms
    ) -> None:
        super().__init__(context, values)
        self._derivatives = derivatives
        self.terms = terms
        # The change of a load is no combination of the loads that the nodes hold.
        self.suits_nodes = not (derivatives.of_sources or context.surveys.has_dirichlet_values)

    def _parts(self, number: int, data: Seen = None) -> list[Part]:
        return list(self.context.surveys.parts(self.values[number], data))


class Gradient(_Product):
    """Applies the transpose of J to some weights, which have a first axis for the values.

    Attributes:
        result: The sum so far, for each entry of m.
    """

    def __init__(
        self,
        context: Context,
        values: np.ndarray,
        derivatives: Derivatives,
        terms: Terms,
        weights: np.ndarray,
    ) -> None:
        super().__init__(context, values, derivatives, terms)
        self._weights = weights
        self.result = np.zeros(derivatives.variable.size, dtype=complex)
        count = context.surveys.fields_needed
        self.demand = Demand(Workload(surveys=2, sources=2 * count), 2 * count)

    def needed(self, number: int, data: Seen = None) -> list[Needed]:
        """Give each load of the side that has fewer a partner, which combines all of the other."""
        needs = []
        for part in self._parts(number, data):
            weights = part.survey.arrange_transposed(self._weights[number, part.sources])
            of_shots, of_receivers = part.weights
            if leading_side(part.weights) == Side.FORM:
                needs.append(Needed((of_shots, of_receivers @ weights.T), Use.PAIRS))
            else:
                needs.append(Needed((of_shots @ weights, of_receivers), Use.PAIRS))
        return needs

    def on_engine(self, engine: FieldEngine, number: int, data: Seen) -> None:
        """Add the gradient of each part."""
        self._derivatives.refresh()
        for part in self._parts(number, data):
            derivative = PartDerivative(engine, part, self._derivatives)
            self.result += derivative.backward(engine, self._weights[number, part.sources])

    def on_nodes(self, visits: Visits) -> NodeSums:
        """Sum the products of the pairs."""
        return GradientSums(visits, self._derivatives.of_form, self.result)


class Change(_Product):
    """Applies J to a change of the entries of m, into an array with a row for each value."""

    def __init__(
        self,
        context: Context,
        values: np.ndarray,
        derivatives: Derivatives,
        terms: Terms,
        change: np.ndarray,
        result: np.ndarray,
    ) -> None:
        super().__init__(context, values, derivatives, terms)
        self._change = change
        self._result = result
        surveys = context.surveys
        count = surveys.fields_needed
        of_all = 2 * count if surveys.ports else sum(surveys.constant.shape)
        self.demand = Demand(Workload(surveys=2, sources=2 * count), of_all)

    def needed(self, number: int, data: Seen = None) -> list[Needed]:
        """Ask for all loads."""
        return [Needed(part.weights, Use.ALL_PAIRS) for part in self._parts(number, data)]

    def on_engine(self, engine: FieldEngine, number: int, data: Seen) -> None:
        """Find the change in each part."""
        self._derivatives.refresh()
        for part in self._parts(number, data):
            derivative = PartDerivative(engine, part, self._derivatives)
            self._result[number, part.sources] = derivative.forward(engine, self._change)

    def on_nodes(self, visits: Visits) -> NodeSums:
        """Take the change of the form to the coarse level."""
        return ChangeSums(visits, self._derivatives.of_form, self._change, self._keep)

    def _keep(self, number: int, matrices: list[np.ndarray]) -> None:
        for part, matrix in zip(self._parts(number), matrices, strict=True):
            self._result[number, part.sources] = part.survey.arrange(matrix)
