"""What an engine gets for free once it gives whole fields. All methods are collective."""

import math
from abc import abstractmethod
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.engine import FieldEngine, FieldResponse, Linearisation
from slod_fenicsx.engines.basis_function import piecewise_constant
from slod_fenicsx.engines.field_jacobian import FieldJacobian
from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.problem.loads import Column, dense
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side

#: A batch of loads ends at so many columns, or at so many entries on one rank.
_BATCH_COLUMNS, _BATCH_ENTRIES = 32, 2**25
#: The bytes that a solve takes for each of those entries.
_ENTRY_BYTES = 64


class WholeFields(FieldEngine):
    """A subclass sets `problem` and `error`, and implements `fields`.

    Attributes:
        spare_bytes: The memory for a batch of loads, on each rank.
    """

    spare_bytes = math.inf

    @abstractmethod
    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the (owned, k) solutions for k loads. They vanish in the fixed rows."""

    def batch_size(self, dense: bool) -> int:
        """Return how many loads to solve for at once. All solutions are dense."""
        rows = self.problem.comm.allreduce(self.problem.num_owned, op=MPI.MAX)
        entries = min(_BATCH_ENTRIES, self.spare_bytes / _ENTRY_BYTES)
        return int(np.clip(entries // max(rows, 1), 1, _BATCH_COLUMNS))

    def solve(
        self,
        loads: list[Column],
        solutions: list[np.ndarray],
        side: Side = Side.FORM,
        correction: bool = True,
    ) -> None:
        """Solve for all loads at once."""
        if all(map(sp.issparse, loads)):
            fields = self.fields(sp.hstack(loads, format="csc"), side)
        else:
            fields = self.fields(np.array([dense(load) for load in loads]).T, side)
        for solution, field in zip(solutions, fields.T, strict=True):
            solution[: len(field)] = field

    def respond(self, shots: sp.csc_array, receivers: sp.csc_array) -> FieldResponse:
        """Read the data off the fields."""
        return FromFields(self, shots, receivers)

    def data(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Return the (n, m) data of a survey."""
        if receivers.shape[1] < shots.shape[1]:
            return _products(self, receivers, shots, Side.TRANSPOSE).T.copy()
        return _products(self, shots, receivers, Side.FORM)

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Solve for the indicator function of the cell, in the first component of the field."""
        V = self.problem.V
        source = np.zeros((len(coarse.labels), self.problem.components), dtype=complex)
        source[coarse.labels == cell, 0] = 1
        load = ufl.inner(piecewise_constant(V, source), ufl.TestFunction(V)) * ufl.dx
        vector = fem.assemble_vector(fem.form(load))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        self.solve([vector.array[: self.problem.num_owned]], [phi])
        return source


class FromFields:
    """The `FieldResponse` that solves for the shots or, if they are fewer, for the receivers."""

    of_loads = None

    def __init__(self, engine: WholeFields, shots: sp.csc_array, receivers: sp.csc_array) -> None:
        self._engine = engine
        self._shots = shots
        self._receivers = receivers

    @cached_property
    def data(self) -> np.ndarray:
        """The (n, m) data."""
        return self._engine.data(self._shots, self._receivers)

    @cached_property
    def error(self) -> float:
        """That of the fields, relative to the data."""
        size = float(np.linalg.norm(self.data))
        return max(self._engine.error, self._engine.take_shortfall()) * size

    def linearise(self, derivative: Derivative) -> Linearisation:
        """Return the derivative that works on whole fields."""
        return FieldJacobian(derivative, self._shots, self._receivers)


def _products(
    engine: FieldEngine, loads: sp.csc_array, functionals: sp.csc_array, side: Side
) -> np.ndarray:
    comm = engine.problem.comm
    data = np.zeros((loads.shape[1], functionals.shape[1]), dtype=complex)
    used = np.unique(functionals.indices)
    weights = sp.csr_array(functionals[used].T)
    size = engine.batch_size(False)
    for first in Progress(comm, False).over(range(0, len(data), size), "shots"):
        batch = slice(first, first + size)
        data[batch] = (weights @ engine.fields(loads[:, batch], side)[used]).T
    return reduce_all(comm, data)
