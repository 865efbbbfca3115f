"""The factors of the coarse matrix at one value after another, on this rank alone.

Dense fronts are several times faster than MUMPS on it. But they exchange no rows with each other,
and they invert their pivots, so the caller checks a residual.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.slod.fine._fronts import Factor, SingularFront
from slod_fenicsx.slod.offline.coarse_pattern import CoarsePattern
from slod_fenicsx.slod.online.coarse_system import CoarseSystem
from slod_fenicsx.support import petsc
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System

#: A front with more pivots than this is faster in MUMPS, which does not invert them.
_MOST_PIVOTS = 1000
#: Fronts are given up once they have failed at so many more values than they have done for.
_MOST_FAILURES = 2


class CoarseFactors:
    """Solves as a `System` on one rank does.

    Attributes:
        by_fronts: Whether the present factors are dense fronts.
    """

    comm = MPI.COMM_SELF
    rows = slice(None)

    def __init__(self, pattern: CoarsePattern, compressed_by: np.ndarray | None) -> None:
        """Factor nothing yet. `compressed_by` is as in `CoarseSystem`."""
        self.by_fronts = False
        self._pattern = pattern
        self._compressed_by = compressed_by
        suits_fronts = compressed_by is None and np.diff(pattern.pivots).max() <= _MOST_PIVOTS
        self._failures = 0 if suits_fronts else _MOST_FAILURES
        self._fronts = Factor()
        self._system: System | None = None
        self._entries = np.zeros(0, dtype=complex)

    def factor(self, triangles: np.ndarray) -> None:
        """Factor a matrix, or raise a ConvergenceError."""
        self.by_fronts = self._failures < _MOST_FAILURES
        if not self.by_fronts:
            self._by_mumps(triangles)
            return
        self._failures -= 1
        try:
            self._fronts.eliminate(self._pattern, triangles.ravel(), len(triangles) == 1)
        except SingularFront:
            self.factor_with_pivoting(triangles)

    def factor_with_pivoting(self, triangles: np.ndarray) -> None:
        """Replace fronts that have turned out to be too inaccurate."""
        self.by_fronts = False
        self._failures += 2
        self._by_mumps(triangles)

    def _by_mumps(self, triangles: np.ndarray) -> None:
        """Factor with the last analysis, if there is one."""
        symmetric = len(triangles) == 1
        # MUMPS reads only the upper triangle of a symmetric matrix, and nothing multiplies by it.
        matrix = self._pattern.matrix(triangles, upper=symmetric)
        if self._system is not None:
            self._entries[:] = matrix.data
            if self._system.refactor():
                return
            self.release()
        self._entries = matrix.data
        wrapped = petsc.wrap(matrix)
        self._system = CoarseSystem(self.comm, wrapped, symmetric, {}, self._compressed_by).system

    def solve(self, loads: np.ndarray | sp.csc_array, side: Side = Side.FORM) -> np.ndarray:
        """Return the (functions, k) solutions."""
        if not self.by_fronts:
            assert self._system is not None
            return self._system.solve(loads, side)
        if isinstance(loads, np.ndarray):
            work = np.array(loads, dtype=complex, order="C")
        else:
            work = sp.csr_array(loads, dtype=complex).toarray()
        if work.size:
            self._fronts.condense(work, side == Side.TRANSPOSE)
            self._fronts.extend(work, side == Side.TRANSPOSE, True)
        return work

    def release(self) -> None:
        """Give up the factors."""
        if self._system is not None:
            self._system.close()
        self._system = None
        self._entries = np.zeros(0, dtype=complex)
        self._fronts = Factor()
