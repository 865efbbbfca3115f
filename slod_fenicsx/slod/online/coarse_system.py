"""The coarse Petrov–Galerkin system as a PETSc matrix, factored once."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support._maps import Rows
from slod_fenicsx.support.arrays import by_rows
from slod_fenicsx.support.parallel import concatenate_all, reduce_all
from slod_fenicsx.support.petsc import indices, is_iterative
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import (
    System,
    compression_options,
    mumps_options,
    offers_single_precision,
)

#: PETSc's options for a coarse system that is factored.
_FACTORISATION = {
    "ksp_rtol": 1e-12,
    # The basis is normalised, so a matching of the rows would not pay.
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_12": 1,
    # A combination of functions of size ε has a pivot of ε² beside entries of ε. That is harmless,
    # but the usual threshold would delay thousands of them into one dense front.
    "mat_mumps_cntl_1": 1e-8,
}
#: The threshold of the compression, beside entries of about one.
_COMPRESSION = 1e-6
#: The options for one that is solved iteratively.
_ITERATION = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "ksp_gmres_restart": 100}
#: Right-hand sides count as sparse if at most this share of their rows is used.
_SPARSE = 0.25


class CoarseSystem:
    """The distributed coarse matrix with its solver. Coarse vectors are whole on every rank.

    Attributes:
        system: The matrix with its solver.
        is_rounded: Whether its entries and factors have only single precision.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: Any,
        symmetric: bool,
        petsc_options: Mapping[str, Any],
        compressed_by: np.ndarray | None = None,
    ) -> None:
        """Factor the matrix. Collective.

        Args:
            comm: The communicator.
            matrix: The PETSc matrix. This object takes it over.
            symmetric: Whether the matrix is complex symmetric.
            petsc_options: Options that replace the defaults.
            compressed_by: If single precision and blocks of low rank will do, the first function
                of each patch.
        """
        self._comm = comm
        self.is_rounded = compressed_by is not None
        self._size = matrix.getSize()[0]
        if is_iterative(petsc_options):
            options = {**_ITERATION, **petsc_options}
        else:
            options = mumps_options(symmetric) | _FACTORISATION
            if compressed_by is not None:
                options |= _compress(matrix, compressed_by)
            options |= petsc_options
        self.system = System(comm, matrix, symmetric, options, "coarse system")

    def solve(self, loads: Rows, side: Side = Side.FORM) -> np.ndarray:
        """Solve for the sum of all ranks' (n, k) right-hand sides. Collective."""
        used = np.flatnonzero(loads.present()).astype(np.int32)
        if self.system.takes_sparse(side) and len(used) < _SPARSE * self._size:
            found = sp.csc_array(loads.take(used))
            shape = (self._size, loads.k)
            mine = sp.csc_array((found.data, used[found.indices], found.indptr), shape)
        else:
            whole = reduce_all(self._comm, loads.take(np.arange(self._size, dtype=np.int32)))
            mine = whole[self.system.rows]
        return concatenate_all(self._comm, by_rows(self.system.solve(mine, side)))


def _compress(matrix: Any, first: np.ndarray) -> dict[str, Any]:
    """Return the options for compressed factors, and tell the matrix its dense blocks."""
    # Without any search for pivots MUMPS is a third faster. The estimate sees what that costs.
    options = compression_options(_COMPRESSION) | {"mat_mumps_cntl_1": 0}
    # PETSc hands on blocks of unequal sizes only in serial, and only since it has that precision.
    if matrix.comm.size > 1 or not offers_single_precision():
        return options
    matrix.setVariableBlockSizes(indices(np.diff(first)))
    return options | {"mat_mumps_icntl_15": 1}
