"""A survey: the loads of its shots and receivers, and the shape of its data.

Where each source has receivers of its own, the data are only a few of all pairs of a source and a
receiver. Such a survey is solved in *parts*, each with all pairs of a few sources and theirs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.problem.load_lists import LoadList
from slod_fenicsx.problem.loads import Dirichlet, LoadAssembler
from slod_fenicsx.support.parallel import reduce_all

#: For each `Side`, the matrix that combines the loads of a survey into those that are asked for.
Weights: TypeAlias = tuple[np.ndarray | sp.csc_array, np.ndarray | sp.csc_array]

#: A part has at most so many pairs for each of its data.
_MOST_PAIRS = 16


class Use(Enum):
    """What is done with the fields of some shots and receivers."""

    #: Each is wanted as it is.
    FIELDS = auto()
    #: The field of each shot is multiplied by that of the receiver with the same number.
    PAIRS = auto()
    #: It is multiplied by those of all receivers.
    ALL_PAIRS = auto()


class Needed(NamedTuple):
    """Those combinations of the loads of a survey whose fields must be right."""

    weights: Weights
    use: Use


@dataclass(frozen=True)
class Survey:
    """The loads and the functionals of a survey, as columns over the owned degrees of freedom.

    Attributes:
        shots: One for each load, or for each point and component; and last the load of the
            Dirichlet values, if they are not zero. Every other shot includes that one.
        receivers: The same for the receivers. Column r measures rᵀu.
        dirichlet: The Dirichlet values.
        axes: The `LoadList.axis` of the sources, and that of the receivers.
        places: (sources, m) the receivers of each source, unless each has all of them.
    """

    shots: sp.csc_array
    receivers: sp.csc_array
    dirichlet: Dirichlet | None = None
    axes: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())
    places: np.ndarray | None = None

    @classmethod
    def of(cls, loads: LoadAssembler, sources: LoadList, receivers: LoadList) -> "Survey":
        """Assemble the columns, and read the Dirichlet values. Collective."""
        shots = sources.assemble()
        count = shots.shape[1] // math.prod(sources.axis)
        places = receivers.places
        if places is not None and len(places) != count:
            raise ValueError(
                f"There are receivers for {len(places)} sources, but {count} sources. Give an "
                f"array of shape ({count}, m, gdim), or (m, gdim) for the same m at each source."
            )
        # A linear form R is antilinear in its argument, so conj(R(u)) is linear in u.
        functionals = receivers.assemble().conj()
        dirichlet = loads.dirichlet()
        if dirichlet:
            shots = sp.hstack([shots, dirichlet.load], format="csc")
        return cls(shots, functionals, dirichlet, (sources.axis, receivers.axis), places)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of loads and of functionals."""
        return self.shots.shape[1] - (self.dirichlet is not None), self.receivers.shape[1]

    @property
    def shape_with_axes(self) -> tuple[int, ...]:
        """The shape of the array for the user."""
        n, _, m, _ = self._sizes
        return n, m if self.places is None else self.places.shape[1], *self.axes[0], *self.axes[1]

    @property
    def work(self) -> Workload:
        """What it asks for at one value. In each part, the side with fewer loads is solved for."""
        sizes = [min(each.shape[1] for each in part.weights) for part in self._selections]
        return Workload(surveys=len(sizes), sources=sum(sizes))

    @property
    def growth_of_errors(self) -> float:
        """How much `complete` may enlarge an error, as every shot gets the Dirichlet values."""
        return 1 + math.sqrt(self.shape[0]) if self.dirichlet else 1

    @cached_property
    def _selections(self) -> list["_Selection"]:
        n, d, m, e = self._sizes
        of_dirichlet = np.arange(n * d, self.shots.shape[1])
        selections = []
        for sources in _groups(self.places, slice(0, n)):
            shots = np.append(np.arange(sources.start * d, sources.stop * d), of_dirichlet)
            points = np.arange(m)
            places = None
            if self.places is not None:
                points = np.unique(self.places[sources])
                places = np.searchsorted(points, self.places[sources])
            receivers = (e * points[:, None] + np.arange(e)).ravel()
            weights = _choice(shots, self.shots.shape[1]), _choice(receivers, m * e)
            selections.append(_Selection(sources, weights, places))
        return selections

    @property
    def num_parts(self) -> int:
        """The number of its `parts`."""
        return len(self._selections)

    def parts(self) -> Iterator["Part"]:
        """Yield its parts, by rising sources."""
        for sources, weights, places in self._selections:
            survey = self
            if self.num_parts > 1:
                loads = self.shots[:, weights[0].indices], self.receivers[:, weights[1].indices]
                survey = Survey(*loads, self.dirichlet, self.axes, places)
            yield Part(survey, weights, sources)

    def complete(self, comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
        """Turn an engine's data into the user's array, with any Dirichlet values. Collective."""
        if self.dirichlet:
            values = values.copy()
            values[-1] += reduce_all(comm, self.dirichlet.values @ self.receivers)
        return self.arrange(values)

    def complete_errors(
        self, of_shots: np.ndarray, of_receivers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors for each of the user's loads, given those of an engine's data."""
        if self.dirichlet:
            of_shots = of_shots[:-1] + of_shots[-1]
        return of_shots, self.errors_by_place(self.growth_of_errors * of_receivers)

    def errors_by_place(self, of_receivers: np.ndarray) -> np.ndarray:
        """Share out the error of each functional among the columns of the data that it is in."""
        if self.places is None:
            return of_receivers
        _, _, m, e = self._sizes
        squares = of_receivers.reshape(m, e) ** 2 / np.bincount(self.places.ravel())[:, None]
        return np.sqrt(squares[self.places].sum(axis=0)).ravel()

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn a row of values for each shot into the array for the user."""
        n, _ = self.shape
        if self.dirichlet:
            values = values[:n] + values[n]
        return self.with_axes(values)

    def with_axes(self, values: np.ndarray) -> np.ndarray:
        """Pick the data from a matrix of values, and give components their own, last axes."""
        n, d, m, e = self._sizes
        by_points = values.reshape(n, d, m, e).swapaxes(1, 2)
        if self.places is not None:
            by_points = by_points[np.arange(n)[:, None], self.places]
        return np.ascontiguousarray(by_points).reshape(self.shape_with_axes)

    def arrange_transposed(self, data: np.ndarray) -> np.ndarray:
        """Apply the transpose of `arrange` to data of any shape."""
        n, d, m, e = self._sizes
        by_points = data.reshape(n, -1, d, e)
        if self.places is not None:
            given = by_points
            by_points = np.zeros((n, m, d, e), dtype=complex)
            np.add.at(by_points, (np.arange(n)[:, None], self.places), given)
        values = by_points.swapaxes(1, 2).reshape(self.shape)
        return np.vstack([values, values.sum(axis=0)]) if self.dirichlet else values

    @property
    def _sizes(self) -> tuple[int, int, int, int]:
        """The numbers of sources, of the columns of each, of receivers, and of their columns."""
        d, e = map(math.prod, self.axes)
        return self.shape[0] // d, d, self.shape[1] // e, e


class _Selection(NamedTuple):
    """Some sources, the matrices that choose their shots and receivers, and their `places`."""

    sources: slice
    weights: tuple[sp.csc_array, sp.csc_array]
    places: np.ndarray | None


class Part(NamedTuple):
    """A survey that gives some of the data of another.

    Attributes:
        survey: That survey.
        weights: Its loads, as combinations of the other's.
        sources: The place of its data along the first axis of the other's.
    """

    survey: Survey
    weights: Weights
    sources: slice


def _choice(numbers: np.ndarray, count: int) -> sp.csc_array:
    """Return some columns of the identity."""
    entries = np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1)
    return sp.csc_array(entries, shape=(count, len(numbers)))


def _groups(places: np.ndarray | None, sources: slice) -> list[slice]:
    """Halve a run of sources until each piece has few distinct receivers."""
    if places is None or len(np.unique(places[sources])) <= _MOST_PAIRS * places.shape[1]:
        return [sources]
    middle = (sources.start + sources.stop) // 2
    first = _groups(places, slice(sources.start, middle))
    return first + _groups(places, slice(middle, sources.stop))
