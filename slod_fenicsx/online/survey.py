"""Point values of solutions, from the few coarse cells that hold the receivers."""

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.online.operator import Operator, Solutions
from slod_fenicsx.online.reconstruction import Output
from slod_fenicsx.support.arrays import starts
from slod_fenicsx.support.parallel import reduce_all


class Receivers:
    """m linear functionals on the fine space, such as point values."""

    def __init__(self, operator: Operator, functionals: sp.csc_array) -> None:
        """Send the (owned dofs, m) weights, zero on fixed ones, to their cells. Collective."""
        self._operator, region = operator, operator.region
        cell, row, receiver, weights = operator.send_home(functionals)
        self._cells = np.unique(cell).astype(np.int64)
        sizes = np.zeros(len(region.owner), dtype=np.int64)
        sizes[self._cells] = (region.num_interior + region.num_skeleton)[self._cells]
        self._start = starts(sizes)
        slots, place = np.unique(self._start[cell] + row, return_inverse=True)
        self._target = np.full(self._start[-1], -1, dtype=np.int32)
        self._target[slots] = np.arange(len(slots))
        self._weights = sp.csc_array(
            (weights, (place, receiver)), (len(slots), functionals.shape[1])
        )

    def __call__(self, solutions: Solutions) -> np.ndarray:
        """Return the (k, m) values for k solutions, on every rank. Collective."""
        k = solutions.coefficients.shape[1]
        values = np.empty((self._weights.shape[0], k), dtype=complex)
        out = Output(self._start, self._target, np.zeros(k, dtype=np.intp), 0, values)
        self._operator.evaluate(solutions, self._cells, out)
        data = np.ascontiguousarray(values.T @ self._weights)
        return reduce_all(self._operator.region.comm, data)
