"""Constant loads whose combinations are the shots and the receivers at every value of a band.

A load with a long phase, such as a plane wave, varies far too fast to be interpolated from a few
nodes. But all its values lie in a small space. The nodes survey a basis of that space, and at each
value the load is assembled and written in that basis.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.band import Band
from slod_fenicsx.problem.survey import Weights
from slod_fenicsx.problem.surveys import Surveys, Varying
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.orthonormal import coefficients, column_norms, new_vectors
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: The band is sampled at no more points than this. A value that is asked for later may add to it.
_MOST_SAMPLES = 257
#: Between the samples a load may miss the basis by this multiple of what the samples do.
_BETWEEN_SAMPLES = 30.0


class Combinations(NamedTuple):
    """The survey at one value.

    Attributes:
        weights: For each `Side`, the matrix that turns the `Spans.columns` into its loads.
        offset: (receivers,) what the Dirichlet values themselves add to the data of every shot.
        of_dirichlet: (columns, 1) the part of each shot that is the load of those values.
    """

    weights: Weights
    offset: np.ndarray
    of_dirichlet: np.ndarray | float = 0.0

    def of(self, weights: Weights) -> Weights:
        """Turn combinations of the loads of a `Survey` into those of the `Spans.columns`."""
        count = self.weights[Side.FORM].shape[1]
        of_shots = self.weights[Side.FORM] @ weights[Side.FORM][:count]
        if weights[Side.FORM].shape[0] > count:
            wanted = weights[Side.FORM][count:] - weights[Side.FORM][:count].sum(axis=0)
            of_shots = of_shots + self.of_dirichlet * wanted
        return of_shots, self.weights[Side.TRANSPOSE] @ weights[Side.TRANSPOSE]


def constant_loads(
    comm: MPI.Comm, surveys: Surveys, side: Side
) -> tuple[sp.csc_array, sp.csc_array]:
    """Return few columns that span the constant loads of a side, and the weights of those loads.

    The receivers of many sources may outnumber the unknowns that they lie on. Then each of those
    gets a column. Collective.
    """
    survey = surveys.constant
    loads = (survey.shots, survey.receivers)[side]
    if side == Side.TRANSPOSE and survey.places is not None:
        rows = np.unique(loads.indices)
        counts = comm.allgather(len(rows))
        if 0 < sum(counts) < loads.shape[1]:
            numbers = sum(counts[: comm.rank]) + np.arange(len(rows))
            units = sp.csc_array(
                (np.ones(len(rows)), (rows, numbers)), (loads.shape[0], sum(counts))
            )
            return units, sp.vstack(comm.allgather(loads[rows]), format="csc")
    varying = surveys.numbers[side]
    # The first column is kept even if it is zero, so that loads which all vanish leave one.
    kept = np.setdiff1d(np.arange(loads.shape[1]), varying[varying > 0])
    return loads[:, kept], sp.eye_array(loads.shape[1], format="csc")[kept]


class Spans:
    """The basis of each side. Methods are collective, and belong inside `Parameter.restoring`."""

    def __init__(self, comm: MPI.Comm, surveys: Surveys, band: Band, accuracy: float) -> None:
        """Sample the band ever more densely, until new samples lie in the span of the old ones.

        `accuracy` is the share of a load that may be left out.
        """
        self._comm = comm
        self._surveys = surveys
        self._accuracy = accuracy
        self._groups: list[list[_Group]] = [[], []]
        self._constant = [constant_loads(comm, surveys, side) for side in Side]
        if not surveys.vary:
            return
        # The middle of a band is often a special value, at which more entries vanish.
        first = self._loads(surveys.varying(band.low + band.width / np.e))
        self._groups = [_groups_by_support(comm, loads) for loads in first]
        self.add(band.nodes(3))
        count = 5
        while self.add(band.nodes(count)[1::2]) and count < _MOST_SAMPLES:
            count = 2 * count - 1

    def add(self, values: list[float]) -> bool:
        """Enlarge the bases until they hold the loads at some values. Tells whether they grew."""
        grown = False
        for value in values:
            loads = self._loads(self._surveys.varying(value))
            for groups, of_side in zip(self._groups, loads, strict=True):
                for group in groups:
                    grown |= group.add(of_side, self._accuracy)
        return grown

    def columns(self, side: Side) -> sp.csc_array:
        """Return the constant loads of one side, and then the basis of its varying ones. Local."""
        constant, _ = self._constant[side]
        parts = [constant]
        parts += [group.columns(constant.shape[0]) for group in self._groups[side]]
        return sp.hstack(parts, format="csc")

    def combinations(self, value: float) -> Combinations | None:
        """Return the survey at a value, or None if the bases do not hold its loads."""
        surveys = self._surveys
        weights = [of_side for _, of_side in self._constant]
        offset = np.zeros(surveys.constant.shape[1], dtype=complex)
        if not surveys.vary:
            return Combinations((weights[0], weights[1]), offset)
        varying = surveys.varying(value)
        of_dirichlet: np.ndarray | float = 0.0
        for side, loads in zip(Side, self._loads(varying), strict=True):
            if not self._groups[side]:
                continue
            placement = self._placement(side)
            of_groups = []
            for group in self._groups[side]:
                of_group, missed = group.project(loads)
                if missed > _BETWEEN_SAMPLES * self._accuracy:
                    return None
                of_groups.append(np.zeros((len(of_group), loads.shape[1]), dtype=complex))
                of_groups[-1][:, group.members] = of_group
            of_varying = np.vstack(of_groups)
            if side == Side.FORM and varying.dirichlet:
                of_dirichlet = np.pad(of_varying[:, -1:], ((weights[side].shape[0], 0), (0, 0)))
            weights[side] = np.vstack([weights[side].toarray(), of_varying @ placement])
        if varying.dirichlet:
            g = varying.dirichlet.values
            offset += g @ surveys.constant.receivers
            offset += g @ varying.columns[Side.TRANSPOSE] @ surveys.placement(Side.TRANSPOSE)
        return Combinations((weights[0], weights[1]), reduce_all(self._comm, offset), of_dirichlet)

    def _loads(self, varying: Varying) -> tuple[sp.csc_array, sp.csc_array]:
        """Return the varying loads of each side. That of the Dirichlet values is the last shot."""
        shots, receivers = varying.columns
        if self._surveys.has_dirichlet_values:
            no_load = sp.csc_array((shots.shape[0], 1))
            lifted = varying.dirichlet.load if varying.dirichlet else no_load
            shots = sp.hstack([shots, lifted], format="csc")
        return self._surveys.free_rows_of(shots), self._surveys.free_rows_of(receivers)

    def _placement(self, side: Side) -> sp.csr_array:
        """Return the matrix that adds each of the `_loads` to the columns that it belongs to."""
        placement = self._surveys.placement(side)
        if side == Side.FORM and self._surveys.has_dirichlet_values:
            to_every_shot = sp.csr_array(np.ones((1, placement.shape[1])))
            return sp.vstack([placement, to_every_shot], format="csr")
        return placement


class _Group:
    """An orthonormal basis for some loads that lie on the same unknowns.

    Attributes:
        members: The numbers of the loads.
    """

    def __init__(self, comm: MPI.Comm, members: list[int]) -> None:
        self.members = np.array(members)
        self._comm = comm
        self._rows = np.zeros(0, dtype=np.int32)
        # Each vector is a row of this, so that new ones are appended quickly.
        self._basis = np.zeros((0, 0), dtype=complex)

    def columns(self, num_rows: int) -> sp.csc_array:
        """Return the basis as sparse columns."""
        count, length = self._basis.shape
        entries = self._basis.ravel(), np.tile(self._rows, count), length * np.arange(count + 1)
        return sp.csc_array(entries, shape=(num_rows, count))

    def project(self, loads: sp.csc_array) -> tuple[np.ndarray, float]:
        """Return the members' coefficients, and the largest share of one that the basis misses."""
        columns, sizes = self._normalised(loads)
        weights = coefficients(self._comm, self._basis.T, columns)
        missed = column_norms(self._comm, columns - self._basis.T @ weights)
        return weights * sizes, float(missed.max())

    def add(self, loads: sp.csc_array, accuracy: float) -> bool:
        """Add what the basis misses of the members. Tells whether it grew."""
        columns, _ = self._normalised(loads)
        new = new_vectors(self._comm, self._basis.T, columns, accuracy)
        if new.shape[1]:
            self._basis = np.vstack([self._basis, new.T])
        return new.shape[1] > 0

    def _normalised(self, loads: sp.csc_array) -> tuple[np.ndarray, np.ndarray]:
        """Return the members on the rows of the basis, which may grow, and the sizes they had."""
        chosen = loads[:, self.members]
        places = np.searchsorted(self._rows, chosen.indices)
        if (np.append(self._rows, -1)[places] != chosen.indices).any():
            rows = np.union1d(self._rows, chosen.indices)
            basis = np.zeros((len(self._basis), len(rows)), dtype=complex)
            basis[:, np.searchsorted(rows, self._rows)] = self._basis
            self._rows = rows
            self._basis = basis
            places = np.searchsorted(rows, chosen.indices)
        shape = (len(self._rows), len(self.members))
        dense = sp.csc_array((chosen.data + 0j, places, chosen.indptr), shape).toarray()
        sizes = column_norms(self._comm, dense)
        return dense / np.where(sizes > 0, sizes, 1), sizes


def _groups_by_support(comm: MPI.Comm, loads: sp.csc_array) -> list[_Group]:
    """Put loads together that have entries in the same rows. The others stay local."""
    loads.sort_indices()
    supports = [digest(rows) for rows in np.split(loads.indices, loads.indptr[1:])[:-1]]
    members: dict[tuple[bytes, ...], list[int]] = {}
    for number, of_all_ranks in enumerate(zip(*comm.allgather(supports), strict=True)):
        members.setdefault(of_all_ranks, []).append(number)
    return [_Group(comm, numbers) for numbers in members.values()]
