"""A survey, reduced to the coarse level: its data are W + cᵀ K⁻¹ f, for the coarse matrix K.

The field of a shot b is about w + Φ x, and that of a receiver r, under the transposed form, about
w' + Ψ y. The data are not read off the first, but taken from both:

    rᵀw + w'ᵀ(b − A w) + cᵀK⁻¹f,   with f = Ψᵀ(b − A w) and c = Φᵀ(r − Aᵀw').

Their error is then a(e, e') for the errors e and e' of the two fields, and so of second order.

That takes a local solution for each load. Where one side has very many loads, it gets none: its
data are *read off* the fields of the other side, with an error of first order.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.survey import Weights
from slod_fenicsx.slod.fine.layout import Entries, locate
from slod_fenicsx.slod.online.block_fields import LocalSolutions, shapes_on, solve_locally
from slod_fenicsx.slod.online.correction import LOCAL_ENTRIES, SURVEY_BATCH, Correction
from slod_fenicsx.support.arrays import probe_weights, random_phases, times
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side

#: Reading off is much cheaper if one side has so many times the loads of the other.
_MANY = 5
#: Errors are estimated on so many random combinations of the loads of the side that has more.
_PROBES = 4
#: The bound from the fluxes ignores all cancellation. The error is below this share of it.
FLUX_SHARE = 0.5


def size_of(comm: MPI.Comm, loads: sp.csc_array) -> float:
    """Return the local work for some loads, as a number of point loads. Collective."""
    return loads.shape[1] + comm.allreduce(loads.nnz) / LOCAL_ENTRIES


def side_to_read_off(sizes: tuple[float, float], few: float) -> Side | None:
    """Return the side with very many loads, given the `size_of` each. So `few` are never many."""
    for side in Side:
        if sizes[side] > max(_MANY * sizes[side.other], few):
            return side
    return None


class ReducedSurvey(NamedTuple):
    """What n shots and m receivers are to the coarse system. The same on every rank.

    Attributes:
        loads: For each `Side`, the coarse loads: (functions, n) f, and (functions, m) c.
        local: (n, m) the part W of the data that the local solutions make up.
        order: The power of the error of the fields in that of the data.
    """

    loads: tuple[sp.csr_array, sp.csr_array]
    local: np.ndarray
    order: int = 2

    def local_from(self, side: Side) -> np.ndarray:
        """Return W with a row for each load of one side."""
        return self.local if side == Side.FORM else self.local.T


def solve_both_locally(
    correction: Correction, shots: sp.csc_array, receivers: sp.csc_array
) -> tuple[LocalSolutions, LocalSolutions]:
    """Do the local work for both sides; in one traversal, if they are alike. Collective."""
    if correction.blocks.symmetric and correction.recomputes:
        both = solve_locally(correction, sp.hstack([shots, receivers], format="csc"), Side.FORM)
        count = shots.shape[1]
        return both.part(slice(count), Side.FORM), both.part(slice(count, None), Side.TRANSPOSE)
    of_shots = solve_locally(correction, shots, Side.FORM)
    return of_shots, solve_locally(correction, receivers, Side.TRANSPOSE)


def reduce_survey(
    correction: Correction,
    of_shots: LocalSolutions,
    of_receivers: LocalSolutions,
    receivers: sp.csc_array,
) -> ReducedSurvey:
    """Take the data from both sides. Collective."""
    comm = correction.blocks.comm
    located = locate(correction.blocks, receivers)
    local = np.zeros((of_shots.num_loads, of_receivers.num_loads), dtype=complex)
    for block, on_block in correction.blocks.own.items():
        near_shots = of_shots.on_block(correction.skeleton.of(block), block)
        if near_shots is None:
            continue
        near_receivers = of_receivers.on_block(correction.skeleton.of(block), block)
        if near_receivers is None:
            continue
        condensed = correction.condensed[on_block.matrix.kind]
        n = condensed.num_values
        gamma = condensed.loads[Side.FORM][n:]
        w = near_shots.coordinates
        fluxes = condensed.interior.times_schur(w[:n], Side.FORM)
        # The response inside the block is exact, so no load is left in the rows of the sources.
        residual = np.vstack([near_shots.condensed[:n] - fluxes, -times(gamma, w[n:])])
        values = w[:n].T @ near_receivers.condensed[:n] + residual.T @ near_receivers.coordinates
        local[np.ix_(near_shots.numbers, near_receivers.numbers)] += values
        if near_shots.swept is not None and block in located:
            inside = correction.extend_block(block, 0 * w, near_shots.swept, Side.FORM)
            used, values = read_off(located[block], inside)
            local[np.ix_(near_shots.numbers, used)] += values.T
    f, c = (sum(comm.allgather(each.rest)) for each in (of_shots, of_receivers))
    return ReducedSurvey((f, c), reduce_all(comm, local))


def reduce_by_reading_off(
    correction: Correction, of_loads: LocalSolutions, others: sp.csc_array
) -> ReducedSurvey:
    """Read many other loads off the basis functions and some local solutions. Collective."""
    comm = correction.blocks.comm
    size = correction.basis.size
    shares = correction.basis.shares(correction.blocks)
    rows = [np.zeros(0, dtype=int)]
    columns = [np.zeros(0, dtype=int)]
    entries = [np.zeros(0, dtype=complex)]
    for block, located in locate(correction.blocks, others).items():
        shapes = shapes_on(correction, of_loads, block, shares[block])
        used, values = read_off(located, shapes.fields(correction))
        rows.append(np.tile(shapes.numbers, len(used)))
        columns.append(used.repeat(len(shapes.numbers)))
        entries.append(values.ravel())
    places = np.concatenate(rows), np.concatenate(columns)
    mine = sp.csr_array(
        (np.concatenate(entries), places), (size + of_loads.num_loads, others.shape[1])
    )
    of_shapes = sp.csr_array(sum(comm.allgather(mine)))
    rest = sum(comm.allgather(of_loads.rest))
    if of_loads.side == Side.FORM:
        return ReducedSurvey((rest, of_shapes[:size]), of_shapes[size:].toarray(), order=1)
    return ReducedSurvey((of_shapes[:size], rest), of_shapes[size:].toarray().T, order=1)


def read_off(functionals: Entries, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the functionals in a block, and their values on k fields there."""
    used, which = np.unique(functionals.columns, return_inverse=True)
    matrix = sp.csr_array((functionals.values, (which, functionals.rows)), (len(used), len(piece)))
    return used, matrix @ piece


class Solves(Protocol):
    """The factors of a coarse matrix, as a `System` has them."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that hold them."""

    @property
    def rows(self) -> slice:
        """The rows of this rank."""

    def solve(self, loads: np.ndarray | sp.csc_array, side: Side = Side.FORM) -> np.ndarray:
        """Return this rank's rows of the solutions."""


class CoarseSolutions:
    """The coarse solutions x of the side with fewer loads. Collective over the system's ranks.

    Attributes:
        side: That side.
        weights: Those of each side.
        leading: Those of that side.
    """

    def __init__(
        self, survey: ReducedSurvey, system: Solves, weights: Weights | None = None
    ) -> None:
        """Solve nothing yet. Without `weights`, the loads are those of the survey itself."""
        n, m = survey.local.shape
        weights = weights or (sp.eye_array(n, format="csc"), sp.eye_array(m, format="csc"))
        self.side = Side.FORM if weights[0].shape[1] <= weights[1].shape[1] else Side.TRANSPOSE
        self.leading = weights[self.side]
        self.weights = weights
        self._others = weights[self.side.other]
        self._survey = survey
        self._system = system
        self._loads = [
            loads[system.rows] if system.comm.size > 1 else loads for loads in survey.loads
        ]
        self._data = np.empty((self.leading.shape[1], self._others.shape[1]), dtype=complex)
        self._squares = np.zeros(self._loads[0].shape[0])
        self._is_solved = False
        self._of_probes: dict[Side, np.ndarray] = {}

    def batches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield this rank's rows of x for a few loads at a time, and take the data from them."""
        side = self.side
        functionals = sp.csr_array(self._loads[side.other].T)
        local = self._survey.local_from(side)
        for first in range(0, len(self._data), SURVEY_BATCH):
            batch = slice(first, first + SURVEY_BATCH)
            leading = self.leading[:, batch]
            loads = self._loads[side] @ leading
            x = self._system.solve(sp.csc_array(loads) if sp.issparse(loads) else loads, side)
            coarse = reduce_all(self._system.comm, np.ascontiguousarray(functionals @ x))
            self._data[batch] = (coarse.T + leading.T @ local) @ self._others
            self._squares += np.einsum("ij,ij->i", x.real, x.real)
            self._squares += np.einsum("ij,ij->i", x.imag, x.imag)
            yield batch, x
        self._is_solved = True

    @property
    def data(self) -> np.ndarray:
        """The (n, m) data."""
        if not self._is_solved:
            for _ in self.batches():
                pass
        return self._data if self.side == Side.FORM else self._data.T

    def sizes(self, side: Side) -> np.ndarray:
        """Return the norm of the data of each load of one side."""
        return np.linalg.norm(self.data, axis=side.other)

    def probes(self, side: Side) -> np.ndarray:
        """Return the weights of a few random combinations of one side's loads."""
        return self.weights[side] @ probe_weights(self.weights[side].shape[1], _PROBES)

    def probe_loads(self, side: Side) -> np.ndarray:
        """Return this rank's rows of their coarse loads."""
        return self._loads[side] @ self.probes(side)

    def of_probes(self, side: Side) -> np.ndarray:
        """Return this rank's rows of their solutions."""
        if side not in self._of_probes:
            self._of_probes[side] = self._system.solve(self.probe_loads(side), side)
        return self._of_probes[side]

    def products(self, side: Side, columns: np.ndarray) -> np.ndarray:
        """Return the products of the solution for each load of one side with a few columns."""
        mine = self._loads[side].T @ self._system.solve(columns, side.other)
        return self.weights[side].T @ reduce_all(self._system.comm, np.ascontiguousarray(mine))

    def _moduli(self, side: Side) -> np.ndarray:
        """Return the norm of each row of the solutions of one side."""
        if side == self.side:
            return np.sqrt(self._squares)
        return np.linalg.norm(self.of_probes(side), axis=1)

    def _of_residuals(self, fluxes: np.ndarray) -> float:
        mine = fluxes[self._system.rows] @ (self._moduli(Side.FORM) * self._moduli(Side.TRANSPOSE))
        return float(FLUX_SHARE * self._system.comm.allreduce(mine))

    def error(self, fluxes: np.ndarray, field_error: float) -> float:
        """Return the Frobenius norm of the error that the basis leaves in the data.

        That is the product of the residuals of both sides, which the `Basis.fluxes` bound, and that
        of the local solutions, for which the estimated error of the fields stands.
        """
        size = float(np.linalg.norm(self.data))
        return self._of_residuals(fluxes) + field_error**self._survey.order * size

    def errors_of(self, side: Side, fluxes: np.ndarray, field_error: float) -> np.ndarray:
        """Return the `error` in the data of each load of one side.

        A load has the share that it would have if the products of the residuals had random phases.
        """
        of_local = field_error**self._survey.order * self.sizes(side)
        moduli = fluxes[self._system.rows] * self._moduli(side.other)
        noise = moduli[:, None] * random_phases((len(moduli), _PROBES))
        return self._of_residuals(fluxes) * shares_of(self.products(side, noise)) + of_local


def shares_of(rows: np.ndarray) -> np.ndarray:
    """Return the norm of each row of a matrix, over that of the whole."""
    norms = np.linalg.norm(rows, axis=1)
    return norms / max(np.linalg.norm(norms), np.finfo(float).tiny)
