"""Compressed factors, whose solutions are refined to full accuracy."""

from collections.abc import Mapping
from math import inf
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.petsc import destroying
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System, compression_options

#: The threshold of the compression, beside rows of norm one. A step then gains about five digits.
_THRESHOLD = 1e-7
#: The refinement ends once the relative error is expected to be below this.
_ACCURATE = 1e-13
#: A step must shrink the correction to this share of the last one, or rounding has been reached.
_STALLED = 0.1
#: Factors are of no use if the first step leaves more than this share of the solution.
_TOO_SLOW = 3e-3
#: Added to sizes that may vanish.
_TINY = 1e-300
#: MUMPS's RINFOG(3) holds the operations of a factorisation without compression, and its INFOG(29)
#: the entries of such factors, in millions if negative.
_OPERATIONS, _ENTRIES = 3, 29
#: For each of those entries, the further steps for one load take as long as so many operations.
_OPERATIONS_PER_ENTRY = 6.0


class RefinedSystem(System):
    """A `System` with block low-rank factors in single precision, and iterative refinement."""

    def __init__(
        self,
        comm: MPI.Comm,
        matrix: Any,
        symmetric: bool,
        options: Mapping[str, Any],
        name: str,
        room: float = inf,
    ) -> None:
        """Factor a matrix whose rows and columns have norms near one."""
        super().__init__(
            comm, matrix, symmetric, {**options, **compression_options(_THRESHOLD)}, name, room
        )

    def break_even(self) -> float:
        """Return the number of loads whose refinement costs as much as exact factors would."""
        with destroying(self.ksp.getPC()) as (pc,), destroying(pc.getFactorMatrix()) as (factors,):
            operations = factors.getMumpsRinfog(_OPERATIONS)
            entries = factors.getMumpsInfog(_ENTRIES)
        entries = entries if entries >= 0 else -1e6 * entries
        return float(self._comm.bcast(operations / (_OPERATIONS_PER_ENTRY * max(entries, 1))))

    def solve(self, loads: np.ndarray | sp.csc_array, side: Side = Side.FORM) -> np.ndarray:
        """Do as `System.solve`.

        Raises:
            ConvergenceError: If the factors are too far from exact for this matrix.
        """
        x = self._solve_once(loads, side)
        change = 1.0
        while True:
            correction = self._correction(loads, x, side)
            x += correction
            earlier = change
            change = float((self._sizes(correction) / (self._sizes(x) + _TINY)).max(initial=0))
            if earlier == 1 and not change < _TOO_SLOW:
                raise ConvergenceError(f"The compressed factors of the {self._name} are too poor.")
            if change**2 < _ACCURATE * earlier or change > _STALLED * earlier:
                return x
