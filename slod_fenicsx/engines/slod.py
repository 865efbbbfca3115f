"""The SLOD engine: an `Operator` between DOLFINx's vectors, in the user's units."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.engine import FieldEngine, FieldResponse, Linearisation
from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.problem.loads import Column, dense
from slod_fenicsx.slod.fine.blocks import by_element
from slod_fenicsx.slod.fine.layout import cut_sparse, locate
from slod_fenicsx.slod.online.block_fields import LocalSolutions, solve_locally
from slod_fenicsx.slod.online.correction import LOCAL_BYTES, SURVEY_BATCH
from slod_fenicsx.slod.online.jacobian import BlockJacobian
from slod_fenicsx.slod.online.operator import Operator, Solutions
from slod_fenicsx.slod.online.reduction import (
    CoarseSolutions,
    read_off,
    reduce_survey,
    side_to_read_off,
    size_of,
    solve_both_locally,
)
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.cache import Cache
from slod_fenicsx.support.parallel import on_any_rank, reduce_all
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side

#: The shots and the receivers, indexed by `Side`.
_Loads: TypeAlias = tuple[sp.csc_array, sp.csc_array]

#: A survey is taken from both sides only if its local solutions have at most so many entries.
_MOST_ENTRIES = 2**24


class SlodEngine(FieldEngine):
    """Solves by the corrected SLOD.

    Attributes:
        operator: The solution operator of the problem in its units.
        units: Those units.
    """

    def __init__(self, operator: Operator, error: float) -> None:
        """Take the result of a pass."""
        self.operator = operator
        self.problem = operator.blocks.problem
        self.error = error
        self.units = operator.blocks.elements.units
        self._local: Cache[tuple, LocalSolutions] = Cache(operator.spare_room, attrgetter("nbytes"))

    @property
    def nbytes(self) -> int:
        """That of the operator."""
        return self.operator.nbytes

    @property
    def ksp(self) -> Any:
        """That of the coarse system."""
        return self.operator.system.ksp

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
        loads = [self.units.of_loads(load, side) for load in loads]
        if all(map(sp.issparse, loads)):
            pieces = cut_sparse(operator.blocks, sp.hstack(loads, format="csc"))
        else:
            pieces = operator.layout.cut([dense(load) for load in loads])
        solved = operator.solve(pieces, len(loads), correction, side)
        operator.layout.write(operator.extend(solved, side=side), solutions)
        for solution in solutions:
            self.unscale(solution, side)

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> FieldResponse:
        """Stay on the coarse level, and visit only the blocks that hold loads."""
        scaled = (
            self.units.of_loads(shots, Side.FORM),
            self.units.of_loads(receivers, Side.TRANSPOSE),
        )
        return _SlodResponse(self, scaled)

    def local_solutions(self, loads: _Loads) -> tuple[LocalSolutions, LocalSolutions]:
        """Return those of both sides, in the operator's units. The last ones are kept if they fit.

        They serve the Jacobian of the same survey, and other shots with the same receivers.
        """
        comm = self.problem.comm
        keys = []
        for side, of_side in zip(Side, loads, strict=True):
            mine = digest(of_side.data, of_side.indices, of_side.indptr)
            keys.append((side, *comm.allgather(mine)))
        known = self._local
        known.keep(keys, expected=dict.fromkeys(keys, 0))
        missing = [side for side in Side if on_any_rank(comm, keys[side] not in known)]
        if len(missing) == len(Side):
            known.update(zip(keys, solve_both_locally(self.operator, *loads), strict=True))
        elif missing:
            (side,) = missing
            known[keys[side]] = solve_locally(self.operator, loads[side], side)
        of_shots, of_receivers = (known[key] for key in keys)
        known.keep(reversed(keys))
        return of_shots, of_receivers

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
        self.unscale(phi, Side.FORM)
        return by_element(blocks, on_elements, (d,), complex) / self.units.test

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
        self.operator.system.close()

    def unscale(self, solution: np.ndarray, side: Side) -> None:
        """Turn a solution into the user's units, in place."""
        if not self.units.are_as_given:
            owned = self.problem.num_owned
            solution[:owned] *= self.units.of_unknowns(owned)[side.other]


class _SlodResponse:
    """A survey on a basis. Its loads are in the operator's units."""

    def __init__(self, engine: SlodEngine, loads: _Loads) -> None:
        self._engine = engine
        self._operator = engine.operator
        self._loads = loads

    @cached_property
    def _side_to_read_off(self) -> Side | None:
        """The side whose local solutions would take too long, or too much memory."""
        blocks = self._operator.blocks
        n, m = (size_of(blocks.comm, loads) for loads in self._loads)
        entries = self._operator.entries_of_local_solution()
        most = min(_MOST_ENTRIES, self._operator.batch_room / LOCAL_BYTES)
        if (n + m) * entries > most or min(n, m) == 0:
            return Side.TRANSPOSE if n <= m else Side.FORM
        return side_to_read_off((n, m), few=SURVEY_BATCH)

    @cached_property
    def _solutions(self) -> CoarseSolutions:
        local = self._engine.local_solutions(self._loads)
        survey = reduce_survey(self._operator, *local, self._loads[Side.TRANSPOSE])
        return CoarseSolutions(survey, self._operator.system)

    @cached_property
    def data(self) -> np.ndarray:
        side = self._side_to_read_off
        if side is None:
            return self._solutions.data
        data = self._read_off_fields(side.other)
        return data if side == Side.TRANSPOSE else data.T

    @cached_property
    def error(self) -> float:
        if self._side_to_read_off is not None:
            return self._engine.error * float(np.linalg.norm(self.data))
        fluxes = self._operator.basis.fluxes(self._operator.blocks.comm)
        return self._solutions.error(fluxes, self._engine.error)

    @cached_property
    def of_loads(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self._side_to_read_off is not None:
            return None
        fluxes = self._operator.basis.fluxes(self._operator.blocks.comm)
        of_shots, of_receivers = (
            self._solutions.errors_of(side, fluxes, self._engine.error) for side in Side
        )
        return of_shots, of_receivers

    def _read_off_fields(self, side: Side) -> np.ndarray:
        """Return the data with a row for each load of one side, whose fields give them."""
        operator = self._operator
        comm = operator.blocks.comm
        loads = self._loads[side]
        others = self._loads[side.other]
        located = locate(operator.blocks, others)
        data = np.zeros((loads.shape[1], others.shape[1]), dtype=complex)
        size = operator.batch_size_for(loads, SURVEY_BATCH)
        for first in Progress(comm, False).over(range(0, len(data), size), "shots"):
            batch = loads[:, first : first + size]
            solutions = operator.solve(
                cut_sparse(operator.blocks, batch), batch.shape[1], side=side
            )
            for block, piece in operator.extend(solutions, located, side):
                used, values = read_off(located[block], piece)
                data[first : first + size, used] += values.T
        return reduce_all(comm, data)

    def linearise(self, derivative: Derivative) -> Linearisation:
        """Solve for one side on the coarse level."""
        local = self._engine.local_solutions(self._loads)
        return _Linearisation(BlockJacobian(self._operator, derivative, *local))


@dataclass(frozen=True)
class _Linearisation:
    jacobian: BlockJacobian

    def forward(self, engine: Any, change: np.ndarray) -> np.ndarray:
        return self.jacobian.forward(engine.operator, change)

    def backward(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        return self.jacobian.backward(engine.operator, weights)

    def read(self, engine: Any, loads: np.ndarray) -> np.ndarray:
        columns = np.ascontiguousarray(loads.T, dtype=complex)
        scaled = [engine.plain.units.of_loads(column, Side.FORM) for column in columns]
        return self.jacobian.read(engine.operator, scaled)

    def adjoints(self, engine: Any, weights: np.ndarray) -> np.ndarray:
        fields = self.jacobian.adjoints(engine.operator, weights)
        for field in fields:
            engine.plain.unscale(field, Side.TRANSPOSE)
        return fields.T
