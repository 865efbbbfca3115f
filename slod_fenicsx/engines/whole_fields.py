"""Solutions and the data of a survey, from an engine that gives whole fields."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.online.loads import Column, dense
from slod_fenicsx.support.parallel import reduce_all
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side


class FieldEngine(Protocol):
    """An engine that gives whole fields. All methods are collective."""

    problem: Problem

    def batch_size(self, dense: bool) -> int:
        """Return how many loads to give to `fields` at once."""

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the (owned, k) solutions for k loads."""


def solve_fields(
    engine: FieldEngine, loads: list[Column], solutions: list[np.ndarray], side: Side
) -> None:
    """Do as `Engine.solve`, for all loads at once."""
    if all(map(sp.issparse, loads)):
        fields = engine.fields(sp.hstack(loads, format="csc"), side)
    else:
        fields = engine.fields(np.array([dense(load) for load in loads]).T, side)
    for solution, field in zip(solutions, fields.T, strict=True):
        solution[: len(field)] = field


def measure_fields(engine: FieldEngine, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
    """Return `Engine.measure`, by solving for the shots or for the receivers, if they are fewer."""
    if receivers.shape[1] < shots.shape[1]:
        return _products(engine, receivers, shots, Side.TRANSPOSE).T.copy()
    return _products(engine, shots, receivers, Side.FORM)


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
