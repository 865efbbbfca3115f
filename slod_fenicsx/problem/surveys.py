"""The sources, the receivers and the Dirichlet values of a sweep, at any value of its parameter."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.load_lists import LoadList
from slod_fenicsx.problem.loads import Dirichlet, LoadAssembler
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.survey import Part, Survey
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.sides import Side


class Closure(Enum):
    """Stands for the data of a survey of ports, on an engine that needs none to find the fields."""

    #: Its matrix holds the exact condition, so that its loads are those of the modes alone.
    CLOSED = auto()


#: What a route knows of such a survey at a value.
Seen: TypeAlias = np.ndarray | Closure | None


class OnPorts(NamedTuple):
    """The response of a closed problem to the modes that come in.

    Attributes:
        data: (modes, receivers) the readings of their fields.
        transposed: (shots, modes) those of the transposed fields; None if the form is symmetric.
        error: The estimated Frobenius norm of their error.
    """

    data: np.ndarray
    transposed: np.ndarray | None
    error: float
    of_loads: None = None


class Ports(Protocol):
    """What tells a route which few fields of a survey of ports matter. Local."""

    @property
    def num_modes(self) -> int:
        """The number of those fields."""

    def focus(self, value: float, data: Seen) -> tuple[np.ndarray, np.ndarray]:
        """Return their combinations of the shots, and of the receivers, given the data.

        Without data, they are those from which the last S at that value was taken.
        """

    @property
    def loads(self) -> list[sp.csc_array]:
        """The shots Q of each port."""

    def corrections(self, value: float) -> list[np.ndarray]:
        """Return the D of each port. The fields solve the problem with each Q D Qᵀ added."""


class Varying(NamedTuple):
    """What depends on the parameter, at one value.

    Attributes:
        columns: For each `Side`, the shots or the receivers that hold the parameter.
        dirichlet: The Dirichlet values. Their load holds the form, and so the parameter too.
    """

    columns: tuple[sp.csc_array, sp.csc_array]
    dirichlet: Dirichlet | None


class Surveys:
    """Assembles what is constant once, and the rest at each value.

    All methods are collective, and must be called inside `Parameter.restoring`.

    Attributes:
        constant: The survey, with zeros in place of all that varies.
        lists: The sources and the receivers.
        numbers: For each `Side`, the numbers of the columns that vary.
        has_dirichlet_values: Whether those may be other than zero.
        ports: The ports, if the loads are theirs.
        fields_needed: The number of fields that a projection must get right.
    """

    def __init__(
        self,
        parameter: Parameter,
        sources: LoadList,
        receivers: LoadList,
        ports: Ports | None = None,
    ) -> None:
        """Read the loads and the Dirichlet values, at the present value of the parameter."""
        problem = parameter.problem
        self._parameter = parameter
        self.lists = (sources, receivers)
        self.numbers = tuple(each.reading(parameter.values) for each in self.lists)
        self._inputs = self._digest()
        self._last: tuple[float, Survey] | None = None

        survey = Survey.of(LoadAssembler(problem, None), sources, receivers)
        n, m = survey.shape
        if n == 0 or m == 0:
            raise ValueError("A sweep needs at least one source and one receiver.")
        shots = _without(survey.shots[:, :n], self.numbers[Side.FORM])
        functionals = _without(survey.receivers, self.numbers[Side.TRANSPOSE])
        self.constant = replace(survey, shots=shots, receivers=functionals, dirichlet=None)
        follow = problem.conditions_read(parameter.values)
        self.has_dirichlet_values = follow or survey.dirichlet is not None
        self.ports = ports
        self.fields_needed = ports.num_modes if ports else min(n + self.has_dirichlet_values, m)

    def _digest(self) -> bytes:
        """Return a key for all that the loads and the Dirichlet values read, but the parameter."""
        arrays = [array for each in self.lists for array in each.inputs()]
        return self._parameter.key_of(arrays + self._parameter.problem.boundary_inputs())

    def have_changed(self) -> bool:
        """Tell whether the user has changed a load or a Dirichlet value since they were read."""
        return on_any_rank(self._parameter.problem.comm, self._digest() != self._inputs)

    @property
    def vary(self) -> bool:
        """Whether anything depends on the parameter."""
        return self.has_dirichlet_values or any(len(numbers) for numbers in self.numbers)

    def varying(self, value: float) -> Varying:
        """Set the parameter, and assemble what depends on it."""
        sources, receivers = self.lists
        dirichlet = None
        with self._parameter.naming(value):
            shots = sources.assemble(self.numbers[Side.FORM])
            functionals = receivers.assemble(self.numbers[Side.TRANSPOSE]).conj()
            if self.has_dirichlet_values:
                # An assembler keeps the load of unchanged values, so each form needs a new one.
                dirichlet = LoadAssembler(self._parameter.problem, None).dirichlet()
        return Varying((shots, functionals), dirichlet)

    def at(self, value: float) -> Survey:
        """Return the whole survey at a value."""
        if not self.vary:
            return self.constant
        if self._last is None or self._last[0] != value:
            self._last = value, self._assembled(value)
        return self._last[1]

    def parts(self, value: float, data: Seen = None) -> Iterator[Part]:
        """Yield the parts of the survey at a value. That of ports is between their modes."""
        survey = self.at(value)
        if self.ports is None:
            yield from survey.parts()
            return
        weights = self.ports.focus(value, data)
        shots, receivers = (
            sp.csc_array(loads @ sp.csc_array(of_side))
            for loads, of_side in zip((survey.shots, survey.receivers), weights, strict=True)
        )
        yield Part(Survey(shots, receivers), weights, slice(None))

    def _assembled(self, value: float) -> Survey:
        columns, dirichlet = self.varying(value)
        shots = self.constant.shots + columns[Side.FORM] @ self.placement(Side.FORM)
        if dirichlet:
            shots = sp.hstack([shots, dirichlet.load])
        functionals = columns[Side.TRANSPOSE] @ self.placement(Side.TRANSPOSE)
        receivers = sp.csc_array(self.constant.receivers + functionals)
        loads = sp.csc_array(shots)
        return replace(self.constant, shots=loads, receivers=receivers, dirichlet=dirichlet)

    def free_rows_of(self, columns: sp.csc_array) -> sp.csc_array:
        """Return columns without their entries in fixed rows, which do not count. Local."""
        free = columns.copy()
        free.data[self._parameter.problem.fixed[free.indices]] = 0
        free.eliminate_zeros()
        return free

    def placement(self, side: Side) -> sp.csr_array:
        """Return the matrix that puts the varying columns of one side in their places. Local."""
        return sp.eye_array(self.constant.shape[side], format="csr")[self.numbers[side]]


def _without(columns: sp.csc_array, numbers: np.ndarray) -> sp.csc_array:
    """Replace some columns by zeros."""
    kept = np.ones(columns.shape[1])
    kept[numbers] = 0
    return sp.csc_array(columns @ sp.diags_array(kept))
