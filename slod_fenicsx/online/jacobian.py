"""The derivative of a survey, δd = −λᵀ δA u, and its adjoint.

u is the field of a source, and λ that of a receiver under the transposed form. On one block, the
fields of all sources are combinations of a few *shapes*: the basis functions that live there, and
the local solutions of the sources nearby. So are those of the receivers. All sums over sources and
receivers are taken on the coefficients, and the fine mesh is visited once.

The coefficients of one side are *held*: that of the sources, unless the receivers are fewer. Each
product then costs one coarse solve for each point of that side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.basis.functions import Share, stack
from slod_fenicsx.fine.elements import Kernels
from slod_fenicsx.fine.layout import cut_sparse
from slod_fenicsx.fine.rounds import Round
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.operator import SURVEY_BATCH, Operator
from slod_fenicsx.online.sensitivities import Accumulator
from slod_fenicsx.support._loops import sampled_product
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side


@dataclass(frozen=True)
class _Local:
    """The local work for n loads on one side, as in `Corrected`.

    Attributes:
        side: 0 for sources, 1 for receivers.
        w: (skeleton, n) their local solutions.
        inside: For each loaded block, the (unknowns, n) swept loads.
        rest: (functions, n) this rank's part of their coarse loads.
    """

    side: int
    w: sp.csr_array
    inside: dict[int, sp.csc_array]
    rest: sp.csr_array


def _sparse(rows: Rows, n: int) -> sp.csr_array:
    used = np.flatnonzero(rows.present()).astype(np.int32)
    found = sp.coo_array(rows.take(used))
    return sp.csr_array((found.data, (used[found.row], found.col)), shape=(n, rows.k))


def _localise(operator: Operator, loads: sp.csc_array, side: int) -> _Local:
    width, n = operator.batch_size(False), loads.shape[1]
    w, rest, inside = [], [], dict[int, sp.csc_array]()
    for first in range(0, n, width):
        batch = loads[:, first : first + width]
        done = operator.correct(cut_sparse(operator.blocks, batch), batch.shape[1], side=side)
        w.append(_sparse(done.w, len(operator.skeleton.ids)))
        rest.append(_sparse(done.rest, operator.basis.size))
        for number, piece in done.inside.items():
            rows, columns = np.nonzero(piece)
            part = sp.csc_array((piece[rows, columns], (rows, first + columns)), (len(piece), n))
            inside[number] = inside[number] + part if number in inside else part
    return _Local(side, sp.hstack(w, format="csr"), inside, sp.hstack(rest, format="csr"))


@dataclass(frozen=True)
class _Shapes:
    """The r shapes of one side on one block.

    Attributes:
        index: (r,) the basis functions, and after their total the loads that are near.
        coordinates: (coordinates, r) their values on the skeleton, and their sources.
        loads: (unknowns, r) their swept loads, if any.
    """

    index: np.ndarray
    coordinates: np.ndarray
    loads: np.ndarray | None


def _shapes(operator: Operator, local: _Local, number: int, shares: list[Share]) -> _Shapes:
    rows, indptr = operator.skeleton.of(number), local.w.indptr
    index, values = [s.numbers for s in shares], [stack(shares, local.side)]
    inside, loads = local.inside.get(number), None
    if inside is not None or (indptr[rows + 1] > indptr[rows]).any():
        w = local.w[rows]
        near = np.union1d(w.indices, [] if inside is None else inside.nonzero()[1]).astype(int)
        if inside is not None:
            loads = np.pad(inside[:, near].toarray("C"), ((0, 0), (sum(map(len, index)), 0)))
        index, values = [*index, operator.basis.size + near], [*values, w[:, near].toarray()]
    return _Shapes(np.concatenate(index), np.hstack(values), loads)


class BlockJacobian:
    """The derivative of the data of n shots at m receivers, in the units of the blocks.

    It holds no reference to its operator. All methods are collective.
    """

    def __init__(
        self,
        operator: Operator,
        derivative: Derivative,
        shots: sp.csc_array,
        receivers: sp.csc_array,
        boundary_values: np.ndarray | None,
    ) -> None:
        """Solve for one side on the coarse level. The arguments are as in `Engine.linearise`."""
        self._derivative = derivative
        self._boundary = boundary_values
        sides = [_localise(operator, shots, 0), _localise(operator, receivers, 1)]
        self._swapped = receivers.shape[1] < shots.shape[1] and boundary_values is None
        self._held, self._other = sides[::-1] if self._swapped else sides
        self._coefficients = _solve(operator, self._held.rest, self._swapped)

    def _weights(self, index: np.ndarray) -> np.ndarray:
        """Return the (r, points) coefficients of some shapes of the held side."""
        size, n = self._coefficients.shape
        weights = self._coefficients.take(index, axis=0, mode="clip")
        near = index >= size
        weights[near] = index[near, None] - size == np.arange(n)
        return weights

    def _fields(
        self, operator: Operator, number: int, shapes: _Shapes, side: int, mix: np.ndarray | None
    ) -> np.ndarray:
        """Return the shapes, or combinations of them, on the unknowns of a block."""
        coordinates, loads = shapes.coordinates, shapes.loads
        if mix is not None:
            coordinates, loads = coordinates @ mix, None if loads is None else loads @ mix
        piece = operator.extend_block(number, coordinates, loads, side)
        piece[operator.blocks.own[number].matrix.structure.num_dofs :] = 0
        return piece

    def forward(self, operator: Operator, change: np.ndarray) -> np.ndarray:
        """Return the (n, m) change of the data, −λᵀ δA u."""
        self._derivative.set_direction(change)
        blocks, elements, size = operator.blocks, operator.blocks.elements, operator.basis.size
        kernels, shares = Kernels(elements, self._derivative.form), operator.basis.shares(blocks)
        held, other = self._held, self._other
        # δA u for each held field, tested with each shape of the other side.
        tested = np.zeros((size + other.w.shape[1], held.w.shape[1]), dtype=complex)
        for step in blocks.rounds():
            matrices = elements.orient(step.items, kernels.matrices(step.items))
            arrived, g = step.router.send(matrices), self._send_boundary(operator, step)
            for arrival in step.arrivals:
                number, structure = arrival.block, blocks.own[arrival.block].matrix.structure
                mine = arrived[arrival.rows]
                if not mine.any():
                    continue
                u, v = (_shapes(operator, s, number, shares[number]) for s in (held, other))
                weights = self._weights(u.index)
                few = weights.shape[1] < len(weights)
                fields = self._fields(operator, number, u, held.side, weights if few else None)
                adjoint = self._fields(operator, number, v, other.side, None)
                values = structure.gather(arrived, arrival.rows)
                values = values[structure.mirror] if self._swapped else values
                products = adjoint.T @ structure.times(values, fields)
                tested[v.index] += products if few else products @ weights
                if g is not None and g[arrival.rows].any():
                    lifted = np.einsum("eij,ej->ei", mine, g[arrival.rows])
                    tested[v.index, -1] += np.tensordot(lifted, structure.rows_of(adjoint), 2)
        solved = _solve(operator, tested[:size], self._swapped)
        data = -reduce_all(blocks.comm, tested[size:] + other.rest.T @ solved)
        return data if self._swapped else data.T

    def backward(self, operator: Operator, weights: np.ndarray) -> np.ndarray:
        """Return −Σ weights[s, r] λ_rᵀ (∂A/∂m) u_s."""
        blocks, p, mix = operator.blocks, operator.blocks.elements.size, -weights.T
        held, other, mix = self._held, self._other, mix.T if self._swapped else mix
        # For each held field, the coefficients of its combination of the other side's.
        adjoint = np.vstack([_solve(operator, other.rest, not self._swapped, mix), mix])
        total, shares = (
            Accumulator(blocks.elements, self._derivative),
            operator.basis.shares(blocks),
        )
        for step in blocks.rounds():
            G, g = np.empty((step.size, p, p), dtype=complex), self._send_boundary(operator, step)
            for arrival in step.arrivals:
                number, structure = arrival.block, blocks.own[arrival.block].matrix.structure
                u, v = (_shapes(operator, s, number, shares[number]) for s in (held, other))
                weights, theirs = self._weights(u.index), adjoint[v.index]
                lifted = None
                if g is not None and g[arrival.rows].any():
                    lifted = structure.rows_of(self._fields(operator, number, v, 1, theirs[:, -1:]))
                few = weights.shape[1] < len(weights)
                theirs = theirs if few else theirs @ weights.T
                left = self._fields(operator, number, v, other.side, theirs)
                right = self._fields(operator, number, u, held.side, weights if few else None)
                left, right = (right, left) if self._swapped else (left, right)
                indptr = structure.indptr[: structure.num_dofs + 1]
                values = np.append(sampled_product(indptr, structure.indices, left, right), 0)
                G[arrival.rows] = values[structure.positions].reshape(-1, p, p)
                if g is not None and lifted is not None:
                    G[arrival.rows] += lifted * g[arrival.rows, None]
            total.add(step.items, step.router.reply(G))
        return self._derivative.collect(total.values)

    def _send_boundary(self, operator: Operator, step: Round) -> np.ndarray | None:
        """Return the (elements, p) Dirichlet values on the columns of the elements that arrive."""
        if self._boundary is None:
            return None
        elements = operator.blocks.elements
        return step.router.send(self._boundary[elements.dofs(elements.columns[step.items])])


def _solve(
    operator: Operator, loads: Any, transposed: bool, mix: np.ndarray | None = None
) -> np.ndarray:
    """Solve the coarse system for the columns of `loads`, or of `loads @ mix`, batch by batch."""
    size, n = operator.basis.size, (loads if mix is None else mix).shape[1]
    solutions = np.empty((size, n), dtype=complex)
    used = (
        np.arange(size) if isinstance(loads, np.ndarray) else np.flatnonzero(np.diff(loads.indptr))
    )
    loads = loads if isinstance(loads, np.ndarray) else loads[used]
    for first in range(0, n, SURVEY_BATCH):
        batch = slice(first, first + SURVEY_BATCH)
        values = loads[:, batch] if mix is None else loads @ mix[:, batch]
        rows = Rows(size, values.shape[1])
        rows.add(used.astype(np.int32), values.toarray() if sp.issparse(values) else values.copy())
        solutions[:, batch] = operator.system.solve(rows, Side(transposed))
    return solutions
