"""Factors of the fine matrix with the exact condition of the ports in it. All is collective.

A survey of ports has a load for each of many evanescent modes, though S depends only on the fields
of the few modes that come in. Those solve (A + Q D Qᵀ) u = b, for the loads Q and a small matrix D
of each port. With factors of that matrix, a projection finds them in one step.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.surrogate import Surrogate
from slod_fenicsx.engines.direct import Exact
from slod_fenicsx.problem.matrices import FineMatrices
from slod_fenicsx.problem.term_matrices import TermMatrices
from slod_fenicsx.support import petsc
from slod_fenicsx.support.parallel import concatenate_all, reduce_all
from slod_fenicsx.support.petsc import PETSc, destroying
from slod_fenicsx.support.sides import Side

#: The blocks of the ports may have this share of the entries of the plain factors.
_DENSEST = 0.5


class ClosedMatrices(FineMatrices):
    """Adds a dense block on the unknowns of each port."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.parameter, context.band)
        self._context = context

    def of_terms(self) -> TermMatrices:
        """Return those of the plain form."""
        return self._context.matrices.of_terms()

    def _assembled(self, matrix: Any) -> Any:
        structure = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        if matrix is not None:
            structure = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            matrix.zeroEntries()
        matrix = super()._assembled(matrix)
        comm = self.problem.comm
        first = matrix.getOwnershipRange()[0]
        for loads, D in closure_of(self._context):
            rows = np.unique(loads.indices)
            mine = loads[rows].toarray()
            block = mine @ D @ concatenate_all(comm, mine).T
            columns = concatenate_all(comm, rows.astype(np.int64) + first)
            indptr = len(columns) * np.searchsorted(rows, np.arange(loads.shape[0] + 1))
            csr = indptr, np.tile(columns, len(rows)), block.ravel()
            with destroying(petsc.from_csr(comm, *csr)) as (of_port,):
                matrix.axpy(1, of_port, structure)
        return matrix


class Closed(Exact):
    """The route of those factors. Its engines solve another problem than a survey's own."""

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Factor nothing yet."""
        super().__init__(context, later)
        self.matrices = ClosedMatrices(context)

    def _keeps_more(self) -> bool:
        return False

    def _expected_loads(self) -> None:
        return None

    def times_closure(self, fields: np.ndarray, side: Side) -> np.ndarray:
        """Multiply Q D Qᵀ at the present value, or its transpose, into some fields."""
        products = np.zeros(fields.shape, dtype=complex)
        for loads, D in closure_of(self.context):
            on_port = reduce_all(self.context.problem.comm, np.ascontiguousarray(loads.T @ fields))
            products += loads @ ((D if side == Side.FORM else D.T) @ on_port)
        return products


def closing_pays(context: Context) -> bool:
    """Tell whether there are ports, whose dense blocks add little to the factors."""
    if context.surveys.ports is None:
        return False
    sizes = [len(np.unique(loads.indices)) for loads in context.surveys.ports.loads]
    entries = np.sum(context.problem.comm.allreduce(np.array(sizes)) ** 2)
    return bool(entries <= _DENSEST * context.factors.entries)


def closure_of(context: Context) -> list[tuple[sp.csc_array, np.ndarray]]:
    """Return Q and D of each port at the present value. Local."""
    ports = context.surveys.ports
    assert ports is not None
    return list(zip(ports.loads, ports.corrections(context.parameter.value), strict=True))
