"""The SLOD engine: an `Operator` between DOLFINx's vectors, in the user's units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.blocks import by_element
from slod_fenicsx.fine.layout import Entries, cut_sparse, locate
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.jacobian import BlockJacobian
from slod_fenicsx.online.loads import Column, dense
from slod_fenicsx.online.operator import SURVEY_BATCH, Operator, Solutions
from slod_fenicsx.online.reduction import ReducedSurvey, reduce_survey
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System


class SlodEngine:
    """Solves by the corrected SLOD. `Engine` describes the methods.

    Attributes:
        operator: The solution operator of the problem in its `Units`.
    """

    def __init__(self, operator: Operator) -> None:
        """Take the result of a pass."""
        self.operator = operator
        self._units = operator.blocks.elements.units

    @property
    def problem(self) -> Problem:
        """The problem."""
        return self.operator.blocks.problem

    @property
    def system(self) -> System:
        """The coarse system."""
        return self.operator.system

    def batch_size(self, dense: bool) -> int:
        """Return how many loads to solve for at once."""
        return self.operator.batch_size(dense)

    def solve(
        self,
        loads: list[Column],
        solutions: list[np.ndarray],
        side: Side = Side.FORM,
        correction: bool = True,
    ) -> None:
        """Cut the loads into pieces, solve, and write the pieces of the solutions."""
        operator = self.operator
        loads = [self._scaled(load, side) for load in loads]
        if all(map(sp.issparse, loads)):
            pieces = cut_sparse(operator.blocks, sp.hstack(loads, format="csc"))
        else:
            pieces = operator.layout.cut([dense(load) for load in loads])
        solved = operator.solve(pieces, len(loads), correction, side)
        operator.layout.write(operator.extend(solved, side=side), solutions)
        for solution in solutions:
            self._unscale(solution, side)

    def measure(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Solve on the coarse level, and visit only the blocks that hold receivers."""
        operator = self.operator
        comm = operator.blocks.comm
        shots = self._scaled(shots, Side.FORM)
        located = locate(operator.blocks, self._scaled(receivers, Side.TRANSPOSE))
        data = np.zeros((shots.shape[1], receivers.shape[1]), dtype=complex)
        size = operator.batch_size_for(shots, SURVEY_BATCH)
        for first in Progress(comm, False).over(range(0, len(data), size), "shots"):
            batch = slice(first, first + size)
            self._record(shots[:, batch], located, data[batch])
        return reduce_all(comm, data)

    def _record(
        self, shots: sp.csc_array, receivers: Mapping[int, Entries], data: np.ndarray
    ) -> None:
        """Add this rank's part of the (k, m) values of k shots to `data`."""
        operator = self.operator
        solutions = operator.solve(cut_sparse(operator.blocks, shots), shots.shape[1])
        for block, piece in operator.extend(solutions, receivers):
            rows, columns, weights = receivers[block]
            used, which = np.unique(columns, return_inverse=True)
            functionals = sp.csr_array((weights, (which, rows)), (len(used), len(piece)))
            data[:, used] += (functionals @ piece).T

    def reduce(self, shots: sp.csc_array, receivers: sp.csc_array) -> ReducedSurvey:
        """Return what some shots and receivers are to the coarse system."""
        shots = self._scaled(shots, Side.FORM)
        return reduce_survey(self.operator, shots, self._scaled(receivers, Side.TRANSPOSE))

    def measure_from_both_sides(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Return `measure` with an error of second order, as `online/reduction.py` explains."""
        (f, c), local = self.reduce(shots, receivers)
        x = self.system.solve(f[self.system.rows].toarray())
        return local + reduce_all(self.problem.comm, c[self.system.rows].T @ x).T

    def linearise(
        self,
        derivative: Derivative,
        shots: sp.csc_array,
        receivers: sp.csc_array,
        boundary_values: np.ndarray | None,
    ) -> "_Linearisation":
        """Solve for one side on the coarse level."""
        if boundary_values is not None:
            _, trial_scales = self._units.of_unknowns(len(boundary_values))
            boundary_values = boundary_values / trial_scales
        shots = self._scaled(shots, Side.FORM)
        receivers = self._scaled(receivers, Side.TRANSPOSE)
        return _Linearisation(
            BlockJacobian(self.operator, derivative, shots, receivers, boundary_values)
        )

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Combine the functions of the cell's patch so that their source weighs most on it."""
        operator = self.operator
        blocks = operator.blocks
        d = self.problem.components
        solution = Solutions({}, operator.skeleton.zeros(1), self._coefficients_for(cell))
        sources = {}

        def pieces() -> Iterator[tuple[int, np.ndarray]]:
            for block, piece in operator.extend(solution):
                scale = blocks.own[block].matrix.scale
                sources[block] = (scale * piece[-len(scale) :, 0]).reshape(-1, d)
                yield block, piece

        def on_elements(block: int) -> np.ndarray:
            return sources[block][blocks.own[block].matrix.structure.sources].mean(axis=1)

        operator.layout.write(pieces(), [phi])
        self._unscale(phi, Side.FORM)
        return by_element(blocks, on_elements, (d,), complex) / self._units.test

    def _coefficients_for(self, cell: int) -> np.ndarray:
        basis = self.operator.basis
        number = basis.supports.patch_of[cell]
        coefficients = np.zeros((basis.size, 1), dtype=complex)
        for patch, functions in basis.functions:
            if patch.number == number:
                sources = slice(patch.gluing.num_inner, patch.gluing.num_coordinates)
                Q, R = np.linalg.qr(functions.values[Side.FORM][sources])
                on_cell = self.operator.skeleton.cell[patch.rows[sources]] == cell
                best = np.linalg.svd(Q[on_cell] if on_cell.any() else Q).Vh[0].conj()
                own = slice(basis.first[number], basis.first[number + 1])
                coefficients[own, 0] = np.linalg.solve(R, best)
        return reduce_all(self.problem.comm, coefficients)

    def close(self) -> None:
        """Give up the coarse system."""
        self.system.close()

    def _scaled(self, loads: Any, side: Side) -> Any:
        """Return a vector or sparse columns of loads in the operator's units."""
        if self._units.are_as_given:
            return loads
        scales = self._units.of_unknowns(self.problem.num_owned)[side]
        if isinstance(loads, np.ndarray):
            return scales * loads
        scaled = sp.csc_array(loads, dtype=complex, copy=True)
        scaled.data *= scales[loads.indices]
        return scaled

    def _unscale(self, solution: np.ndarray, side: Side) -> None:
        """Turn a solution into the user's units, in place."""
        if not self._units.are_as_given:
            owned = self.problem.num_owned
            solution[:owned] *= self._units.of_unknowns(owned)[side.other]


@dataclass(frozen=True)
class _Linearisation:
    jacobian: BlockJacobian

    def forward(self, engine: Any, change: np.ndarray) -> np.ndarray:
        return self.jacobian.forward(engine.operator, change)

    def backward(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        return self.jacobian.backward(engine.operator, weights)
