"""Fields and derivatives over many values, with one visit of each node on the fine mesh.

At a value the fields are Σ Lⱼ Uⱼ X, for the shapes Uⱼ of node j, their weights Lⱼ, and the
coefficients X. So a weighted sum over the values is taken on the coefficients first.

Between the shapes of both sides, the matrix Dⱼ = Λⱼᵀ δA Uⱼ is as smooth in the parameter as the
coarse matrix, and is interpolated too. The data change by −Yᵀ (Σ Lⱼ Dⱼ) X. Their gradient is thus
−Σ Sⱼ : ∂Dⱼ/∂m, where Sⱼ is the sum of Lⱼ Y Xᵀ over the values. Neither the number of the values
nor that of the loads counts on the fine mesh.

Each rank adds other values. `add` is local, and all else is collective.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.slod.band.pairs import Pairs
from slod_fenicsx.slod.band.solutions import NodeSolutions, leading_side
from slod_fenicsx.slod.band.visits import Visit, Visits
from slod_fenicsx.slod.fine.layout import Layout
from slod_fenicsx.slod.online.block_derivative import changes_of, sensitivity_of
from slod_fenicsx.slod.online.block_fields import pair_fields
from slod_fenicsx.support.parallel import on_any_rank, reduce_all
from slod_fenicsx.support.sides import Side

_COMPLEX = np.dtype(complex).itemsize
#: Fields are extended in batches of so many, or of so many entries on one rank.
_BATCH_COLUMNS, _BATCH_ENTRIES = 64, 2**24
#: Pairs of coefficients wait until there are so many, and are then summed into the Sⱼ together.
_WAITING = 256
#: So few in all go to the fine mesh as they are.
_FEW = 48


class FieldSums:
    """Weighted sums of the fields of one shot."""

    def __init__(
        self,
        visits: Visits,
        targets: Sequence[np.ndarray],
        weights_of: Callable[[np.ndarray], np.ndarray],
        count: int,
    ) -> None:
        """Take the vectors to add to, and what gives their weights for some of `count` values."""
        self._visits = visits
        self._targets = list(targets)
        self._weights_of = weights_of
        self._added: list[tuple[int, np.ndarray, np.ndarray]] = []
        rows = max(visits.comm.allgather(visits.blocks.problem.num_owned))
        visits.require(_COMPLEX * 2 * count * visits.model.num_shapes(Side.FORM))
        entries = min(_BATCH_ENTRIES, visits.spare_bytes() / _COMPLEX)
        self._batch = int(np.clip(entries // rows, 1, min(_BATCH_COLUMNS, len(targets))))
        visits.require(_COMPLEX * self._batch * rows)

    def add(self, number: int, solutions: Sequence[NodeSolutions]) -> None:
        """Keep the coefficients."""
        (found,) = solutions
        of_nodes = self._visits.model.node_weights(found.value)
        self._added.append((number, of_nodes, found.coefficients[Side.FORM][:, 0]))

    def finish(self) -> None:
        """Extend each node's share of each sum."""
        visits = self._visits
        added = [each for of_rank in visits.comm.allgather(self._added) for each in of_rank]
        numbers, of_nodes, coefficients = map(np.array, zip(*added, strict=True))
        weights = self._weights_of(numbers)
        used = np.flatnonzero(weights.any(axis=1))
        problem = visits.blocks.problem
        layout = Layout(visits.blocks)
        units = visits.blocks.elements.units
        _, scales = units.of_unknowns(problem.num_owned)
        fields = np.zeros((self._batch, problem.num_owned), dtype=complex)

        def add_share(visit: Visit) -> None:
            for first in range(0, len(used), self._batch):
                batch = used[first : first + self._batch]
                shares = coefficients.T @ (weights[batch] * of_nodes[:, visit.number]).T
                pieces = (
                    (block, _extended(visit, block, shares)) for block in visit.space.blocks.own
                )
                layout.write(pieces, list(fields[: len(batch)]))
                if not units.are_as_given:
                    fields[: len(batch)] *= scales
                for number, field in zip(batch, fields, strict=False):
                    self._targets[number] += field

        visits.each(add_share)


def _extended(visit: Visit, block: int, coefficients: np.ndarray) -> np.ndarray:
    shapes = visit.shapes(block, Side.FORM)
    return shapes.fields(visit.space, coefficients[shapes.numbers])


class GradientSums:
    """The Sⱼ, or the few pairs of coefficients that they would be made of."""

    def __init__(self, visits: Visits, derivative: Derivative, gradient: np.ndarray) -> None:
        """Take the vector to add the gradient to."""
        self._visits = visits
        self._derivative = derivative
        self._gradient = gradient
        self._pairs = Pairs(visits.model.reach)
        self._shape = len(visits.model.nodes), self._pairs.size
        self._sums: np.ndarray | None = None
        self._waiting: list[tuple[np.ndarray, list[np.ndarray]]] = []
        num_shapes = sum(map(visits.model.num_shapes, Side))
        visits.require(_COMPLEX * (math.prod(self._shape) + _WAITING * num_shapes))

    def add(self, number: int, solutions: Sequence[NodeSolutions]) -> None:
        """Take the pairs of each part of the survey."""
        for found in solutions:
            self._waiting.append((self._visits.model.node_weights(found.value), found.coefficients))
            if self._num_waiting >= _WAITING:
                self._sum_up()

    @property
    def _num_waiting(self) -> int:
        return sum(pair[0].shape[1] for _, pair in self._waiting)

    def _sum_up(self) -> None:
        if self._sums is None:
            self._sums = np.zeros(self._shape, dtype=complex)
        if self._waiting:
            of_nodes, pairs = zip(*self._waiting, strict=True)
            self._pairs.add_products(self._sums, np.transpose(of_nodes), pairs)
        self._waiting = []

    def finish(self) -> None:
        """Take the gradient of each node."""
        visits = self._visits
        comm = visits.comm
        if on_any_rank(comm, self._sums is not None) or comm.allreduce(self._num_waiting) > _FEW:
            self._sum_up()
            assert self._sums is not None
            for of_node in self._sums:
                reduce_all(comm, of_node)
            pairs_on = self._from_sums
        else:
            waiting = [each for of_rank in comm.allgather(self._waiting) for each in of_rank]
            of_nodes = np.vstack([np.tile(row, (pair[0].shape[1], 1)) for row, pair in waiting])
            columns = [np.hstack([pair[side] for _, pair in waiting]) for side in Side]
            pairs_on = partial(_from_columns, of_nodes, columns)

        def add_share(visit: Visit) -> None:
            blocks = visit.space.blocks
            self._gradient -= sensitivity_of(blocks, self._derivative, partial(pairs_on, visit))

        visits.each(add_share, self._derivative)

    def _from_sums(self, visit: Visit, block: int) -> tuple[np.ndarray, np.ndarray]:
        assert self._sums is not None
        shots, receivers = (visit.shapes(block, side) for side in Side)
        S = self._sums[visit.number].take(self._pairs.places(receivers.numbers, shots.numbers))
        if len(receivers.numbers) < len(shots.numbers):
            return receivers.fields(visit.space), shots.fields(visit.space, S.T)
        return receivers.fields(visit.space, S), shots.fields(visit.space)


def _from_columns(
    of_nodes: np.ndarray, columns: list[np.ndarray], visit: Visit, block: int
) -> tuple[np.ndarray, np.ndarray]:
    shots, receivers = (visit.shapes(block, side) for side in Side)
    X = columns[Side.FORM][shots.numbers]
    Y = columns[Side.TRANSPOSE][receivers.numbers] * of_nodes[:, visit.number]
    return pair_fields(visit.space, receivers, shots, Y, X)


class ChangeSums:
    """The Dⱼ for one change of m, and the changes of the data that they give."""

    def __init__(
        self,
        visits: Visits,
        derivative: Derivative,
        change: np.ndarray,
        keep: Callable[[int, list[np.ndarray]], None],
    ) -> None:
        """Visit the nodes. `keep` gets the number of a value, and the matrix of each part there."""
        self._model = visits.model
        self._comm = visits.comm
        self._keep = keep
        self._found: list[tuple[int, list[np.ndarray]]] = []
        self._pairs = pairs = Pairs(visits.model.reach)
        shape = len(visits.model.nodes), pairs.size
        visits.require(_COMPLEX * (shape[0] + 1) * shape[1])
        self._matrices = np.zeros(shape, dtype=complex)

        def fill(visit: Visit) -> None:
            derivative.set_direction(change)
            matrix = self._matrices[visit.number]
            space = visit.space
            for block, entries in changes_of(space.blocks, derivative):
                shots, receivers = (visit.shapes(block, side) for side in Side)
                structure = space.blocks.own[block].matrix.structure
                tested = receivers.fields(space).T @ structure.times(entries, shots.fields(space))
                matrix[pairs.places(receivers.numbers, shots.numbers)] += tested
            derivative.check_finite(reduce_all(visits.comm, matrix))

        visits.each(fill, derivative)

    def add(self, number: int, solutions: Sequence[NodeSolutions]) -> None:
        """Find the change of the data."""
        of_nodes = self._model.node_weights(solutions[0].value)
        matrix = (of_nodes @ self._matrices.view(float)).view(complex)
        self._found.append((number, [self._change(matrix, found) for found in solutions]))

    def _change(self, matrix: np.ndarray, found: NodeSolutions) -> np.ndarray:
        side = leading_side(found.weights)
        parts, system = self._model.at(found.value)
        tested = self._pairs.times(matrix, found.coefficients[side], side)
        with_functions, with_local_solutions = np.vsplit(tested, [self._model.size])
        # The other side's coefficients are not known, so the coarse inverse acts on this factor.
        of_functions = parts.survey.loads[side.other].T @ system.solve(with_functions, side)
        data = -(found.weights[side.other].T @ (of_functions + with_local_solutions))
        return data.T if side == Side.FORM else data

    def finish(self) -> None:
        """Give every rank the changes at all values."""
        for of_rank in self._comm.allgather(self._found):
            for number, matrices in of_rank:
                self._keep(number, matrices)
