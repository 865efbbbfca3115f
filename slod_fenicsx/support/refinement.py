"""Iterative refinement: an approximate solver M is applied to the residual until a criterion holds.

The next solution is x + M(b − Ax), less the combination of the earlier steps that would have left
the least *defect*. That is Anderson's acceleration, which for a linear problem is GMRES. The defect
is the residual b − Ax, or else the correction M(b − Ax), which is about the error of x.

Solutions and loads are columns, of which each rank holds some rows. All is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np

from slod_fenicsx.support.orthonormal import column_norms
from slod_fenicsx.support.parallel import reduce_all

#: Applies a matrix, or an approximation of its inverse, to some columns.
Map: TypeAlias = Callable[[np.ndarray], np.ndarray]

#: The acceleration combines so many steps at most.
_MEMORY = 20
#: Added to divisors that may vanish.
TINY = 1e-300


class Judgement(NamedTuple):
    """What a criterion makes of k solutions.

    Attributes:
        errors: (k,) what must come down to its target.
        sizes: (k,) what must fall for further steps to be of use.
        weights: Returns the (rows, k) weights of the entries of the defects, unless all are one.
    """

    errors: np.ndarray
    sizes: np.ndarray
    weights: Callable[[], np.ndarray] | None = None


class Criterion(ABC):
    """Tells when a solution is good enough.

    Attributes:
        target: The error that is small enough.
        by_corrections: Whether the defects are corrections, and not residuals.
        patience: A solution has stalled when so many steps have failed to halve its size.
        most_steps: It is given up after so many.
    """

    by_corrections: ClassVar[bool]
    patience: ClassVar[int]
    most_steps: ClassVar[int]

    def __init__(self, comm: MPI.Comm, target: float) -> None:
        self.comm = comm
        self.target = target

    @abstractmethod
    def judge(
        self, x: np.ndarray, defects: np.ndarray, loads: np.ndarray, earlier: np.ndarray
    ) -> Judgement:
        """Judge solutions, with any correction added. `earlier` are their last sizes, or ones."""


class SmallResidual(Criterion):
    """The true residual is small beside the load."""

    by_corrections = False
    patience = 20
    most_steps = 200

    def judge(
        self, x: np.ndarray, defects: np.ndarray, loads: np.ndarray, earlier: np.ndarray
    ) -> Judgement:
        """Compare their Euclidean norms."""
        ratios = column_norms(self.comm, defects) / (column_norms(self.comm, loads) + TINY)
        return Judgement(ratios, ratios)


class SmallCorrection(Criterion):
    """The next correction is expected to be small beside the solution. M must be nearly exact."""

    by_corrections = True
    patience = 1
    most_steps = 6

    def judge(
        self, x: np.ndarray, defects: np.ndarray, loads: np.ndarray, earlier: np.ndarray
    ) -> Judgement:
        """Expect the next correction to shrink as the last one did."""
        changes = largest_entries(self.comm, defects) / (largest_entries(self.comm, x) + TINY)
        return Judgement(changes**2 / earlier, changes)


class Refined(NamedTuple):
    """What the refinement has made of k loads.

    Attributes:
        solutions: (rows, k) the solutions.
        errors: (k,) as in their last `Judgement`. They miss the target where they have stalled.
        sizes: (k,) likewise.
        steps: The number of judgements that the slowest one took.
    """

    solutions: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    steps: int


def refine(
    times: Map, solve: Map, loads: np.ndarray, x: np.ndarray, criterion: Criterion
) -> Refined:
    """Improve the solutions x. Each leaves the iteration when it is done, or has stalled."""
    count = x.shape[1]
    solutions = np.empty_like(x)
    errors = np.empty(count)
    sizes = np.ones(count)
    active = np.arange(count)
    all_defects: list[np.ndarray] = []
    all_corrected: list[np.ndarray] = []
    all_sizes: list[np.ndarray] = []
    while len(active):
        defects = loads - times(x)
        if criterion.by_corrections:
            defects = solve(defects)
            x = x + defects
        judgement = criterion.judge(x, defects, loads, sizes[active])
        solutions[:, active] = x
        errors[active] = judgement.errors
        sizes[active] = judgement.sizes
        all_sizes.append(judgement.sizes)

        goes_on = ~(judgement.errors <= criterion.target) & ~_has_stalled(all_sizes, criterion)
        if not goes_on.any():
            break
        if not goes_on.all():
            active = active[goes_on]
            loads, x, defects = (each[:, goes_on] for each in (loads, x, defects))
            for history in (all_defects, all_corrected, all_sizes):
                history[:] = [each[..., goes_on] for each in history]
        if not criterion.by_corrections:
            x = x + solve(defects)
        all_defects = [*all_defects, defects][-_MEMORY:]
        all_corrected = [*all_corrected, x][-_MEMORY:]
        if len(all_defects) > 1:
            weights = None if judgement.weights is None else judgement.weights()[:, goes_on]
            x = _accelerated(criterion.comm, all_defects, all_corrected, weights)
    return Refined(solutions, errors, sizes, len(all_sizes))


def largest_entries(comm: MPI.Comm, columns: np.ndarray) -> np.ndarray:
    """Return about the largest entry of each column."""
    parts = np.maximum(np.abs(columns.real), np.abs(columns.imag))
    return reduce_all(comm, parts.max(axis=0, initial=0), MPI.MAX)


def _has_stalled(sizes: list[np.ndarray], criterion: Criterion) -> Any:
    """Mark the solutions that further steps will not help, given their sizes at each step."""
    patience = criterion.patience
    is_over = ~np.isfinite(sizes[-1]) | (len(sizes) >= criterion.most_steps)
    if len(sizes) <= patience:
        return is_over
    return is_over | (np.min(sizes[-patience:], axis=0) > np.min(sizes[:-patience], axis=0) / 2)


def _accelerated(
    comm: MPI.Comm,
    defects: list[np.ndarray],
    corrected: list[np.ndarray],
    weights: np.ndarray | None,
) -> np.ndarray:
    """Return the affine combination of the corrected solutions with the least defect."""
    x = corrected[-1].copy(order="F")
    for k in range(x.shape[1]):
        weighted = np.array([each[:, k] for each in defects])
        if weights is not None:
            weighted *= weights[:, k]
        steps = np.diff([each[:, k] for each in corrected], axis=0)
        x[:, k] -= _least_squares(comm, np.diff(weighted, axis=0), weighted[-1]) @ steps
    return x


def _least_squares(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the combination of a few distributed rows that comes nearest to another."""
    gram = reduce_all(comm, rows.conj() @ rows.T)
    products = reduce_all(comm, rows.conj() @ wanted)
    norms = np.sqrt(gram.diagonal().real) + TINY
    return np.linalg.lstsq(gram / norms / norms[:, None], products / norms)[0] / norms
