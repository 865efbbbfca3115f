"""The derivative of a survey, δd = −λᵀ δA u, and its adjoint.

u is the field of a shot, and λ that of a receiver under the transposed form. On one block, the
fields of all shots are combinations of a few *shapes*, which `block_fields.py` describes. So are
those of the receivers. All sums over shots and receivers are taken on the coefficients of the
shapes, and the fine mesh is visited once.

The coefficients of one side are *stored*: those of the shots, unless the receivers are fewer. Each
product then costs one coarse solve for each load of that side, and none for the *other* side.
"""

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.slod.basis.functions import Share
from slod_fenicsx.slod.fine.structure import Structure
from slod_fenicsx.slod.online.block_derivative import changes_of, sensitivity_of
from slod_fenicsx.slod.online.block_fields import LocalSolutions, Shapes, pair_fields, shapes_on
from slod_fenicsx.slod.online.correction import SURVEY_BATCH
from slod_fenicsx.slod.online.operator import Operator
from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.sides import Side


class BlockJacobian:
    """The derivative of the data of n shots at m receivers, in the units of the blocks.

    It holds no reference to its operator. All public methods are collective.
    """

    def __init__(
        self,
        operator: Operator,
        derivative: Derivative,
        of_shots: LocalSolutions,
        of_receivers: LocalSolutions,
    ) -> None:
        """Solve for one side on the coarse level."""
        self._derivative = derivative
        self._of_receivers = of_receivers
        self._stores_shots = of_shots.num_loads <= of_receivers.num_loads
        self._stored = of_shots if self._stores_shots else of_receivers
        self._other = of_receivers if self._stores_shots else of_shots
        self._coefficients = _solve_coarse(operator, self._stored.rest, self._stored.side)

    def forward(self, operator: Operator, change: np.ndarray) -> np.ndarray:
        """Return the (n, m) change of the data, −λᵀ δA u."""
        self._derivative.set_direction(change)
        tested = self._test_change(operator)
        self._derivative.check_finite(tested)
        data = -_with_fields(operator, self._other, tested)
        return data.T if self._stores_shots else data

    def _test_change(self, operator: Operator) -> np.ndarray:
        """Return this rank's part of δA times each stored field, tested with each other shape."""
        blocks = operator.blocks
        shares = operator.basis.shares(blocks)
        num_shapes = operator.basis.size + self._other.num_loads
        tested = np.zeros((num_shapes, self._stored.num_loads), dtype=complex)
        for block, entries in changes_of(blocks, self._derivative):
            structure = blocks.own[block].matrix.structure
            stored, other = self._shapes(operator, block, shares[block])
            tests = other.fields(operator)
            tested[other.numbers] += self._products(operator, structure, entries, stored, tests)
        return tested

    def _products(
        self,
        operator: Operator,
        structure: Structure,
        entries: np.ndarray,
        stored: Shapes,
        tests: np.ndarray,
    ) -> np.ndarray:
        """Return testsᵀ δA times each stored field on one block, given the entries of δA."""
        if not self._stores_shots:
            entries = entries[structure.mirror]  # These are the entries of the transpose.
        coefficients = self._coefficients_of(stored)
        num_shapes, num_loads = coefficients.shape
        # Whichever are fewer, the fields or their shapes, are extended into the block.
        if num_loads < num_shapes:
            return tests.T @ structure.times(entries, stored.fields(operator, coefficients))
        return (tests.T @ structure.times(entries, stored.fields(operator))) @ coefficients

    def backward(self, operator: Operator, weights: np.ndarray) -> np.ndarray:
        """Return −Σ weights[s, r] λ_rᵀ (∂A/∂m) u_s."""
        # Each stored field has one *partner* in the sum: a combination of the other side's fields.
        combinations = -weights.T if self._stores_shots else -weights
        partners = _combined(operator, self._other, combinations)
        shares = operator.basis.shares(operator.blocks)

        def pairs(block: int) -> tuple[np.ndarray, np.ndarray]:
            stored, other = self._shapes(operator, block, shares[block])
            coefficients = partners[other.numbers], self._coefficients_of(stored)
            of_other, of_stored = pair_fields(operator, other, stored, *coefficients)
            return (of_other, of_stored) if self._stores_shots else (of_stored, of_other)

        return sensitivity_of(operator.blocks, self._derivative, pairs)

    def read(self, operator: Operator, loads: list[np.ndarray]) -> np.ndarray:
        """Return the (k, m) products of k fine vectors with the fields of the receivers."""
        local = self._of_receivers
        shares = operator.basis.shares(operator.blocks)
        tested = np.zeros((operator.basis.size + local.num_loads, len(loads)), dtype=complex)
        for block, piece in operator.layout.cut(loads).items():
            shapes = shapes_on(operator, local, block, shares[block])
            tested[shapes.numbers] += shapes.fields(operator).T @ piece
        return _with_fields(operator, local, tested).T

    def adjoints(self, operator: Operator, weights: np.ndarray) -> np.ndarray:
        """Return the (k, owned) sums of the receivers' fields, for (k, m) weights."""
        local = self._of_receivers
        blocks = operator.blocks
        shares = operator.basis.shares(blocks)
        coefficients = _combined(operator, local, weights.T)
        of_blocks = (shapes_on(operator, local, block, shares[block]) for block in blocks.own)
        pieces = ((s.block, s.fields(operator, coefficients[s.numbers])) for s in of_blocks)
        fields = np.zeros((len(weights), blocks.problem.num_owned), dtype=complex)
        operator.layout.write(pieces, list(fields))
        return fields

    def _shapes(self, operator: Operator, block: int, shares: list[Share]) -> tuple[Shapes, Shapes]:
        """Return the shapes of the stored side and of the other side on a block."""
        stored = shapes_on(operator, self._stored, block, shares)
        other = shapes_on(operator, self._other, block, shares)
        return stored, other

    def _coefficients_of(self, stored: Shapes) -> np.ndarray:
        """Return the (shapes, loads) coefficients of the stored fields on a block."""
        num_functions, num_loads = self._coefficients.shape
        coefficients = self._coefficients.take(stored.numbers, axis=0, mode="clip")
        # A local solution has the coefficient one in the field of its own load, and else zero.
        is_local = stored.numbers >= num_functions
        own_loads = stored.numbers[is_local] - num_functions
        coefficients[is_local] = own_loads[:, None] == np.arange(num_loads)
        return coefficients


def _with_fields(operator: Operator, local: LocalSolutions, tested: np.ndarray) -> np.ndarray:
    """Turn each rank's products with the shapes of one side into those with its fields."""
    with_functions, with_local_solutions = np.vsplit(tested, [operator.basis.size])
    # The coefficients of that side are not known, so the coarse inverse acts on this factor.
    solved = _solve_coarse(operator, with_functions, local.side.other)
    return reduce_all(operator.blocks.comm, with_local_solutions + local.rest.T @ solved)


def _combined(operator: Operator, local: LocalSolutions, combinations: np.ndarray) -> np.ndarray:
    """Return the coefficients of the shapes of one side, in some combinations of its fields."""
    return np.vstack([_solve_coarse(operator, local.rest, local.side, combinations), combinations])


def _solve_coarse(
    operator: Operator,
    loads: np.ndarray | sp.csr_array,
    side: Side,
    combinations: np.ndarray | None = None,
) -> np.ndarray:
    """Solve the coarse system for `loads`, or for `loads @ combinations`, batch by batch."""
    size = operator.basis.size
    count = loads.shape[1] if combinations is None else combinations.shape[1]
    if isinstance(loads, np.ndarray):
        used = np.arange(size, dtype=np.int32)
    else:
        used = np.flatnonzero(np.diff(loads.indptr)).astype(np.int32)
        loads = loads[used]
    solutions = np.empty((size, count), dtype=complex)
    for first in range(0, count, SURVEY_BATCH):
        batch = slice(first, first + SURVEY_BATCH)
        values = loads[:, batch] if combinations is None else loads @ combinations[:, batch]
        rows = Rows(size, values.shape[1])
        rows.add(used, values.copy() if isinstance(values, np.ndarray) else values.toarray())
        solutions[:, batch] = operator.coarse_system.solve(rows, side)
    return solutions
