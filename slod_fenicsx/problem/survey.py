"""A survey: the loads of its shots and receivers, and the shape of its data."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.problem.load_lists import LoadList
from slod_fenicsx.problem.loads import Dirichlet, LoadAssembler
from slod_fenicsx.support.parallel import reduce_all


@dataclass(frozen=True)
class Survey:
    """The loads and the functionals of a survey, as columns over the owned degrees of freedom.

    Attributes:
        shots: One for each load, or for each point and component; and last the load of the
            Dirichlet values, if they are not zero. Every other shot includes that one.
        receivers: The same for the receivers. Column r measures rᵀu.
        dirichlet: The Dirichlet values.
        axes: The `LoadList.axis` of the sources, and that of the receivers.
    """

    shots: sp.csc_array
    receivers: sp.csc_array
    dirichlet: Dirichlet | None
    axes: tuple[tuple[int, ...], tuple[int, ...]]

    @classmethod
    def of(cls, loads: LoadAssembler, sources: LoadList, receivers: LoadList) -> "Survey":
        """Assemble the columns, and read the Dirichlet values. Collective."""
        shots = sources.assemble()
        # A linear form R is antilinear in its argument, so conj(R(u)) is linear in u.
        functionals = receivers.assemble().conj()
        dirichlet = loads.dirichlet()
        if dirichlet:
            shots = sp.hstack([shots, dirichlet.load], format="csc")
        return cls(shots, functionals, dirichlet, (sources.axis, receivers.axis))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of loads and of functionals."""
        return self.shots.shape[1] - (self.dirichlet is not None), self.receivers.shape[1]

    @property
    def shape_with_axes(self) -> tuple[int, ...]:
        """The shape of the array for the user."""
        n, _, m, _ = self._sizes
        return n, m, *self.axes[0], *self.axes[1]

    @property
    def work(self) -> Workload:
        """What it asks for at one value. The side with fewer loads is solved for."""
        return Workload(surveys=1, sources=min(self.shots.shape[1], self.receivers.shape[1]))

    @property
    def growth_of_errors(self) -> float:
        """How much `complete` may enlarge an error, as every shot gets the Dirichlet values."""
        return 1 + math.sqrt(self.shape[0]) if self.dirichlet else 1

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
        return of_shots, self.growth_of_errors * of_receivers

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn a row of values for each shot into the array for the user."""
        n, _ = self.shape
        if self.dirichlet:
            values = values[:n] + values[n]
        return self.with_axes(values)

    def with_axes(self, values: np.ndarray) -> np.ndarray:
        """Give the components in a matrix of values their own axes, which come last."""
        n, d, m, e = self._sizes
        by_points = values.reshape(n, d, m, e).swapaxes(1, 2)
        return np.ascontiguousarray(by_points).reshape(self.shape_with_axes)

    def arrange_transposed(self, data: np.ndarray) -> np.ndarray:
        """Apply the transpose of `arrange` to flat data."""
        n, d, m, e = self._sizes
        values = data.reshape(n, m, d, e).swapaxes(1, 2).reshape(self.shape)
        return np.vstack([values, values.sum(axis=0)]) if self.dirichlet else values

    @property
    def _sizes(self) -> tuple[int, int, int, int]:
        """The numbers of sources, of the columns of each, of receivers, and of their columns."""
        d, e = map(math.prod, self.axes)
        return self.shape[0] // d, d, self.shape[1] // e, e
