"""Point values of solutions, from the few blocks that hold the receivers."""

from collections.abc import Callable, Mapping

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from slod_fenicsx.fine.layout import Entries, cut_sparse, locate
from slod_fenicsx.online.fields import block_width
from slod_fenicsx.online.loads import LoadAssembler, dense
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.progress import Progress

#: The most sources that go through the coarse factors at once.
WIDTH = 128


def survey(
    operator: Operator,
    loads: LoadAssembler,
    sources: npt.ArrayLike,
    receivers: npt.ArrayLike,
    iterate: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """Return `Solver.survey`; by whole fields, if there is a function to `iterate` to them."""
    shots, functionals = loads.points(sources, "source"), loads.points(receivers, "receiver")
    comm, dirichlet, n = operator.blocks.comm, loads.dirichlet(), shots.shape[1]
    if dirichlet:
        shots = sp.hstack([shots, dirichlet.load], format="csc")
    data = np.zeros((shots.shape[1], functionals.shape[1]), dtype=complex)
    located, width = locate(operator.blocks, functionals), block_width(operator, False, WIDTH)
    batches = range(0, len(data), 1 if iterate else width)
    for first in Progress(comm, False).over(batches, "sources"):
        if iterate:
            data[first] = iterate(dense(shots[:, [first]])) @ functionals
        else:
            _record(operator, shots[:, first : first + width], located, data[first : first + width])
    if dirichlet:
        data = data[:n] + data[n] + dirichlet.values @ functionals
    return as_tensors(reduce_all(comm, data), operator.blocks.problem.components)


def _record(
    operator: Operator, shots: sp.csc_array, receivers: Mapping[int, Entries], data: np.ndarray
) -> None:
    """Add this rank's part of the (k, m) values of k loads to `data`."""
    solutions = operator.solve(cut_sparse(operator.blocks, shots), shots.shape[1])
    for number, piece in operator.extend(solutions, receivers):
        rows, columns, weights = receivers[number]
        used, which = np.unique(columns, return_inverse=True)
        data[:, used] += (sp.csr_array((weights, (which, rows)), (len(used), len(piece))) @ piece).T


def as_tensors(data: np.ndarray, d: int) -> np.ndarray:
    """Reshape an (n d, m d) matrix to (n, m, d, d), unless d is one."""
    n, m = np.array(data.shape) // d
    return data if d == 1 else data.reshape(n, d, m, d).transpose(0, 2, 1, 3).copy()
