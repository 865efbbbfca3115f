"""The fine problem at one value, with all that lies outside a region condensed onto its rim.

One rank, the *owner*, holds the factors. A survey is condensed too, so that its data and their
derivative take only solves in the region. Whole fields need the factors of the exterior. All
methods are collective unless they say otherwise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context
from slod_fenicsx.control.engine import Linearisation
from slod_fenicsx.engines.direct import SAFETY, SUSPECT
from slod_fenicsx.engines.exterior import Exterior, Factoring, Interior
from slod_fenicsx.engines.field_jacobian import FieldJacobian
from slod_fenicsx.engines.whole_fields import WholeFields
from slod_fenicsx.problem.derivative import Derivative
from slod_fenicsx.problem.matrices import FineMatrices
from slod_fenicsx.problem.region_matrices import RegionUnknowns, entries_of
from slod_fenicsx.problem.survey import Part
from slod_fenicsx.support import petsc
from slod_fenicsx.support.arrays import digest, segments, sparse_bytes, total_bytes
from slod_fenicsx.support.errors import ConvergenceError
from slod_fenicsx.support.parallel import (
    collective,
    gather,
    on_any_rank,
    reduce_all,
)
from slod_fenicsx.support.petsc import destroying
from slod_fenicsx.support.sides import Side


class _Condensed(NamedTuple):
    """The shots and the receivers of a survey as loads in the region, and its data outside."""

    loads: list[sp.csc_array]
    data: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(map(sparse_bytes, self.loads)) + self.data.nbytes


class _Solved(NamedTuple):
    """Some loads in the region, and their fields there."""

    loads: np.ndarray
    side: Side
    fields: np.ndarray


class RegionEngine(WholeFields):
    """Solves to rounding. It lasts from step to step.

    Attributes:
        value: Its value.
        owner: The rank that holds its factors.
        interior: Those in the region, on that rank.
        has_exterior: Whether those of the exterior stand.
        needs_exterior: Whether they have had to be made again.
    """

    def __init__(
        self,
        context: Context,
        matrices: FineMatrices,
        unknowns: RegionUnknowns,
        value: float,
        owner: int,
        factoring: Callable[[], Factoring],
    ) -> None:
        """Factor nothing yet."""
        self.problem = context.problem
        self.value = value
        self.owner = owner
        self.interior: Interior | None = None
        self.has_exterior = False
        self.needs_exterior = False
        self._context = context
        self._matrices = matrices
        self._unknowns = unknowns
        self._factoring = factoring
        self._exterior: Exterior | None = None
        # The condensed outer parts of the surveys of this step, and of the step before.
        self._surveys: dict[bytes, _Condensed] = {}
        self._earlier_surveys: dict[bytes, _Condensed] = {}
        self._version = context.version
        # The first loads of the last step. They are solved for with the check of the next.
        self._solved: _Solved | None = None
        self._is_first_solve = True

    @property
    def is_mine(self) -> bool:
        """Whether this rank is the owner. Local."""
        return self.problem.comm.rank == self.owner

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is, inside the region and outside it."""
        mine = (
            self._exterior
            and self.interior
            and self._exterior.symmetric
            and self.interior.symmetric
        )
        return self.problem.comm.bcast(bool(mine), self.owner)

    @property
    def nbytes(self) -> int:
        """Its memory on this rank. Local."""
        solved = [self._solved.loads, self._solved.fields] if self._solved else []
        surveys = (self._surveys | self._earlier_surveys).values()
        return total_bytes([*filter(None, [self._exterior, self.interior]), *solved, *surveys])

    def gather_matrix(self) -> tuple[sp.csr_array, np.ndarray] | None:
        """Return, on the owner, the whole matrix and the marks of the region."""
        with self._context.at(self.value) as progress, progress.step("fine assembly"):
            matrix = self._matrices.assembled()
        with destroying(matrix):
            rows = self._gathered(petsc.owned_rows(matrix))
        inside = self._gathered(self._unknowns.is_inside)
        return None if rows is None else (rows, inside)

    def condense(self, whole: tuple[sp.csr_array, np.ndarray], factoring: Factoring) -> None:
        """Factor the exterior. Local, on the owner."""
        self._exterior = None
        self._exterior = Exterior(*whole, factoring)

    def factor(self, places: np.ndarray, entries: np.ndarray, factoring: Factoring) -> float:
        """Factor in the region, and return the estimated error. Local, on the owner.

        Raises:
            ConvergenceError: If more than rounding is left, as near a resonance of the exterior.
        """
        exterior = self._exterior
        assert exterior is not None
        interior = self.interior or Interior(places, self._unknowns.size, exterior.rim)
        self.interior = interior
        residual = self._check(interior) if interior.refactor(entries, exterior.schur) else np.inf
        if not residual < SUSPECT:
            interior.factor(entries, exterior.schur, factoring)
            residual = self._check(interior)
        if not residual + exterior.residual < SUSPECT:
            raise ConvergenceError("The factors with a condensed exterior are too poor.")
        return SAFETY * max(residual + exterior.residual, float(np.finfo(float).eps))

    def _check(self, interior: Interior) -> float:
        none = np.zeros((self._unknowns.size, 0))
        loads, side, _ = self._solved or _Solved(none, Side.FORM, none)
        try:
            residual, fields = interior.check(loads, side)
        except ConvergenceError:
            return np.inf
        self._solved = _Solved(loads, side, fields)
        self._is_first_solve = True
        return residual

    def drop_exterior(self) -> None:
        """Give up the factors of the exterior. Local."""
        if self._exterior is not None:
            self._exterior.drop_factors()
        self.has_exterior = False

    def _with_exterior(self) -> None:
        if self.has_exterior:
            return
        whole = self.gather_matrix()
        factoring = self._factoring()
        with collective(self.problem.comm):
            if whole is not None:
                self.condense(whole, factoring)
        self.has_exterior = True
        self.needs_exterior = True

    def _gathered(self, rows: Any) -> Any:
        """Return the dense or sparse rows of all ranks on the owner, and None elsewhere."""
        comm = self.problem.comm
        if comm.size == 1:
            return rows
        if isinstance(rows, np.ndarray):
            parts = gather(comm, rows, self.owner)
            return parts and np.concatenate(parts)
        parts = comm.gather(rows, self.owner)
        return parts and sp.vstack(parts, format=rows.format)

    def _by_owner(self, solve: Callable[[Any], np.ndarray], loads: Any) -> np.ndarray:
        """Let the owner solve for the rows of all ranks, and return this rank's of the result."""
        comm = self.problem.comm
        whole = self._gathered(loads)
        sizes = comm.gather(loads.shape[0], self.owner)
        with collective(comm):
            parts = segments(solve(whole), sizes) if self.is_mine else None
        return parts[0] if comm.size == 1 and parts else comm.scatter(parts, self.owner)

    def _free(self, loads: Any) -> Any:
        """Return dense or sparse loads with zeros in the fixed rows. Local."""
        is_free = self.problem.is_free
        if isinstance(loads, np.ndarray):
            return np.where(is_free[:, None], loads, 0j)
        return entries_of(loads, is_free[loads.indices])

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Solve twice in the exterior, and once in the region."""
        self._with_exterior()

        def solve(whole: Any) -> np.ndarray:
            assert self._exterior is not None
            assert self.interior is not None
            return self._exterior.fields(self.interior, whole, side)

        return self._by_owner(solve, self._free(loads))

    def fields_in_region(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the solutions in the region, and zeros outside it, for loads in the region."""
        unknowns = self._unknowns
        # The pages of memory that lie outside the region are never touched.
        fields = np.zeros(loads.shape, dtype=complex)
        inner = unknowns.inner(loads)
        fields[unknowns.rows] = self._by_owner(lambda whole: self._solve(whole, side), inner)
        return fields

    def _solve(self, loads: np.ndarray, side: Side) -> np.ndarray:
        assert self.interior is not None
        solved = self._solved
        is_first, self._is_first_solve = self._is_first_solve, False
        if solved and solved.side == side and np.array_equal(solved.loads, loads):
            return solved.fields
        fields = self.interior.solve(loads, side)
        if is_first:
            # Loads that change with each step are not solved for in advance.
            changes = solved is not None and solved.loads.shape[1] > 0
            kept = slice(0 if changes else None)
            self._solved = _Solved(loads[:, kept], side, fields[:, kept])
        return fields

    def condensed(self, shots: sp.csc_array, receivers: sp.csc_array) -> _Condensed:
        """Return a survey in the region. What its outer parts give is kept."""
        if self._version != self._context.version:
            self._version = self._context.version
            self._earlier_surveys, self._surveys = self._surveys, {}
        halves = [self._unknowns.split(self._free(loads)) for loads in (shots, receivers)]
        inner, outer = zip(*halves, strict=True)
        own = digest(*(array for each in outer for array in (each.data, each.indices, each.indptr)))
        key = b"".join(self.problem.comm.allgather(own))
        found = self._surveys.get(key) or self._earlier_surveys.get(key) or self._on_rim(*outer)
        self._surveys[key] = found
        loads = [a + b if a.nnz else b for a, b in zip(inner, found.loads, strict=True)]
        return found._replace(loads=loads)

    def _on_rim(self, shots: sp.csc_array, receivers: sp.csc_array) -> _Condensed:
        comm = self.problem.comm
        if not on_any_rank(comm, shots.nnz + receivers.nnz):
            return _Condensed([shots, receivers], np.zeros((shots.shape[1], receivers.shape[1])))
        self._with_exterior()
        whole = self._gathered(shots), self._gathered(receivers)
        found = None
        with collective(comm), self._context.progress.quiet().step("sources and receivers"):
            if self._exterior is not None:
                found = self._exterior.rim, *self._exterior.condense(*whole)
        rim, on_rim, data = comm.bcast(found, self.owner)
        unknowns = self._unknowns
        low, high = np.searchsorted(rim, unknowns.first[comm.rank : comm.rank + 2])
        rows = unknowns.rows[rim[low:high] - unknowns.first[comm.rank]]
        loads = []
        for of_side, given in zip(on_rim, (shots, receivers), strict=True):
            mine = sp.csc_array(of_side[low:high])
            loads.append(sp.csc_array((mine.data, rows[mine.indices], mine.indptr), given.shape))
        return _Condensed(loads, data)

    def data(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Solve in the region for the side with fewer loads."""
        loads, outside = self.condensed(shots, receivers)
        side = Side.TRANSPOSE if receivers.shape[1] < shots.shape[1] else Side.FORM
        data = np.zeros((loads[side].shape[1], loads[side.other].shape[1]), dtype=complex)
        size = self.batch_size(False)
        for first in range(0, len(data), size):
            fields = self.fields_in_region(loads[side][:, first : first + size], side)
            data[first : first + size] = (loads[side.other].T @ fields).T
        reduce_all(self.problem.comm, data)
        return outside + (data if side == Side.FORM else data.T)

    def linearise(self, part: Part, derivative: Derivative, reached: np.ndarray) -> Linearisation:
        """Stay in the region, unless the derivative reaches beyond it."""
        if on_any_rank(self.problem.comm, (reached & ~self._unknowns.cells).any()):
            return super().linearise(part, derivative, reached)
        return _InRegion(
            derivative, *self.condensed(part.survey.shots, part.survey.receivers).loads
        )

    def close(self) -> None:
        """Give up all factors. Local."""
        self.drop_exterior()
        if self.interior is not None:
            self.interior.close()
        self.interior = None


class _InRegion(FieldJacobian):
    """The derivative of a condensed survey."""

    def _fields(self, engine: Any, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        return engine.fields_in_region(loads, side)
