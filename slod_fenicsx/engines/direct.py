"""The direct route: DOLFINx's assembly, and MUMPS through PETSc on all ranks.

A large problem in 3D may get compressed factors, whose solutions are refined to full accuracy. That
makes the factors several times cheaper, and a load dearer. When the form changes, either kind keeps
MUMPS's analysis.

Each factorisation is checked by a solve. That reads all the factors, so a few loads that are known
to come go with it, and their fields are kept.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from slod_fenicsx.control.context import Context, State
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.control.surrogate import Surrogate
from slod_fenicsx.costs.budget import Budget, Declined, Prices, Workload
from slod_fenicsx.costs.elimination import Elimination
from slod_fenicsx.costs.factors import mumps_prices
from slod_fenicsx.engines.whole_fields import WholeFields
from slod_fenicsx.problem.equilibration import is_symmetric
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.matrices import FineMatrices, place_of
from slod_fenicsx.settings import Settings
from slod_fenicsx.support import memory, petsc
from slod_fenicsx.support.arrays import total_bytes
from slod_fenicsx.support.errors import ConvergenceError, SingularError, SingularProblemError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import SolverFailure, destroying
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import (
    AMD,
    METIS,
    System,
    compression_options,
    mumps_options,
    offers_single_precision,
)

#: In 3D, compression pays from so many unknowns on.
_WORTH_COMPRESSING = 80_000
#: Its threshold, beside rows of norm one. A step of the refinement then gains about five digits.
_THRESHOLD = 1e-7
#: The refinement ends once the relative error is expected to be below this.
_ACCURATE = 1e-13
#: The bytes that assembling takes at the least, for each entry of an element matrix.
_ASSEMBLY_BYTES = 10
#: A larger relative residual than this is more than the rounding of a regular matrix.
SUSPECT = 1e-9
#: Below that, this multiple of the residual of a random load stands for the error of any load.
SAFETY = 10.0
#: A scaled matrix, whose norm is about one, is singular to rounding if it shrinks a vector so much.
_SINGULAR = 2e-15
#: Loads count as sparse if the first has entries in less than this share of the rows.
_SPARSE = 0.02
#: The factors of earlier values may take this share of the memory. Each takes MPI communicators,
#: which are scarce, so they may be no more than so many.
FOR_KEPT, MOST_KEPT = 0.4, 64
#: So many loads may go with the check. More are faster on their own, as sparse columns.
_WITH_CHECK = 16


def ordering_options(problem: Problem) -> dict[str, Any]:
    """Return the options that tell MUMPS how to order a fine matrix."""
    # Below three dimensions METIS takes longer than it saves.
    return {"mat_mumps_icntl_7": METIS if problem.mesh.topology.dim == 3 else AMD}


class Loads(NamedTuple):
    """Some columns for one side."""

    columns: sp.csc_array
    side: Side


class DirectEngine(WholeFields):
    """Solves the fine system to rounding.

    Attributes:
        scales: Those of its rows and columns.
        system: Its scaled matrix, factored.
        symmetric: Whether the matrix is complex symmetric.
    """

    def __init__(
        self,
        matrices: FineMatrices,
        settings: Settings,
        progress: Progress,
        compressed: bool,
        expected: Loads | None = None,
    ) -> None:
        """Assemble and factor, and solve for any `expected` loads.

        Raises:
            SingularError: If the problem has no unique solution.
            ConvergenceError: If compressed factors are too far from exact.
            MemoryError: If the factors do not fit.
        """
        self.problem = problem = matrices.problem
        self._matrices = matrices
        self._settings = settings
        self._solved: tuple[Loads, np.ndarray] | None = None
        dofmap = problem.V.dofmap
        entries = len(dofmap.list) * (dofmap.list.shape[1] * dofmap.bs) ** 2
        needs = {"fine matrix": _ASSEMBLY_BYTES * entries}
        memory.require(problem.comm, settings.memory_limit, needs)
        with progress.step("fine assembly"):
            matrix, self.scales, self.symmetric = matrices.scaled()
        with destroying(matrix), progress.step("fine factorisation"):
            self.system = self._factor(matrix, compressed)
        if settings.memory_limit is not None:
            self.spare_bytes = settings.memory_limit - problem.comm.allreduce(self.nbytes, MPI.MAX)
        with progress.step("error estimate"):
            self.error = self._estimate_error(expected)

    def refactor(self, progress: Progress, expected: Loads | None = None) -> bool:
        """Follow the form's present values, and keep MUMPS's analysis.

        Returns:
            Whether that worked. If not, this engine is of no more use, and a new one may tell why.
        """
        self._solved = None
        operators = self.system.ksp.getOperators()
        with destroying(*operators) as (matrix, _), progress.step("fine assembly"):
            _, self.scales, symmetric = self._matrices.scaled(matrix)
        with progress.step("fine factorisation"):
            if symmetric != self.symmetric or not self.system.refactor():
                return False
        try:
            with progress.step("error estimate"):
                self.error = self._estimate_error(expected)
        except ConvergenceError:
            return False
        if self.symmetric and self.error > SUSPECT:
            with destroying(*self.system.ksp.getOperators()) as (matrix, _):
                return is_symmetric(matrix)
        return True

    @property
    def nbytes(self) -> int:
        """The memory of the matrix, its terms, its factors and its vectors on this rank."""
        return self.own_bytes + self._matrices.nbytes

    @property
    def own_bytes(self) -> int:
        """That without the terms, which the engines of all values share."""
        fields = [self._solved[1]] if self._solved else []
        return total_bytes([self.system, *self.scales, *fields])

    @property
    def ksp(self) -> Any:
        """That of the scaled matrix."""
        return self.system.ksp

    def _factor(self, matrix: Any, compressed: bool) -> System:
        comm = self.problem.comm
        settings = self._settings
        with destroying(matrix.getDiagonal()) as (diagonal,):
            is_empty = diagonal.array_r == 0
        room = memory.room_per_rank(comm, settings.memory_limit)
        if settings.memory_limit is not None:
            room = max(room - comm.allreduce(self._matrices.nbytes, MPI.MAX), 1)
        options = mumps_options(self.symmetric) | ordering_options(self.problem)
        options |= compression_options(_THRESHOLD) if compressed else settings.mumps_options
        try:
            system = System(
                comm, petsc.shared(matrix), self.symmetric, options, "fine system", room
            )
        except MemoryError as error:
            raise MemoryError(
                f"The direct solver needs more than the {room / 1e9:.3g} GB that are available on "
                f"each rank ({error}). Use more machines or a coarser mesh, or raise memory_limit."
            ) from error
        except ConvergenceError as error:
            if isinstance(error.__cause__, SolverFailure) and error.__cause__.singular:
                raise self._singular(is_empty) from error
            raise
        system.accuracy = _ACCURATE if compressed else None
        return system

    def _solve(self, loads: np.ndarray | sp.csc_array, side: Side = Side.FORM) -> np.ndarray:
        """Solve the scaled system, or raise if compressed factors are too poor for these loads."""
        solutions = self.system.solve(loads, side)
        if not self.system.last_error <= SUSPECT:
            raise ConvergenceError("The compressed factors of the fine system are too poor.")
        return solutions

    def _estimate_error(self, expected: Loads | None) -> float:
        """Return the relative error for a random load, or raise if the matrix is singular.

        Its residual is another random vector, which the inverse amplifies alike, so the relative
        residual is about the relative error. That fails near a singularity, where a second solve
        gives the error itself, and a step of inverse iteration the least singular value.
        """
        rng = np.random.default_rng(self.problem.comm.rank)
        load = rng.uniform(-1, 1, (self.problem.num_owned, 1)) + 0j
        side = expected.side if expected else Side.FORM
        x = self._solve_beside(load, expected) if expected else self._solve(load)
        residual = load - self.system.times(x, side)
        error = self._norm(residual) / self._norm(load)
        if error < SUSPECT:
            return SAFETY * max(error, float(np.finfo(float).eps))
        size = self._norm(x)
        correction, y = self._solve(np.hstack([residual, x.conj() / size]), side).T
        if self._norm(y) > 1 / _SINGULAR:
            largest = self.problem.comm.allreduce(np.abs(y).max(initial=0), op=MPI.MAX)
            raise self._singular(np.abs(y) > largest / 2)
        return self._norm(correction) / size

    def _solve_beside(self, load: np.ndarray, expected: Loads) -> np.ndarray:
        """Solve the scaled system for one load, and keep the fields of some others."""
        columns, side = expected
        if columns.shape[1] >= self.batch_size(dense=True):
            return self._solve(load, side)
        scaled = self.scales.of_loads(columns, side, self.problem.is_free)
        loads = sp.hstack([sp.csc_array((len(load), 1)), scaled]).toarray(order="F")
        loads[:, :1] = load
        x, fields = np.hsplit(self._solve(loads, side), [1])
        fields *= self.scales[side.other][:, None]
        fields.flags.writeable = False
        self._solved = expected, fields
        return x

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.problem.comm.allreduce(np.vdot(values, values).real)))

    def _singular(self, where: np.ndarray) -> SingularProblemError:
        place = ""
        if on_any_rank(self.problem.comm, where.any()):
            place = f", most of all around {place_of(self.problem, where)}"
        return SingularProblemError(
            f"The problem is singular{place}: its matrix has a null vector, to rounding. Either "
            "the form vanishes there, or a boundary condition is missing, or κ² is an eigenvalue "
            "of a domain without loss. Check the coefficients and the conditions, or add some loss."
        )

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Substitute all loads in one sweep through the factors, unless the check has done so."""
        if self._solved is not None:
            expected, fields = self._solved
            if not on_any_rank(self.problem.comm, not _are_alike(expected, loads, side)):
                return fields
        may_be_sparse = isinstance(loads, np.ndarray) and self.system.takes_sparse(side)
        if may_be_sparse and np.count_nonzero(loads[:, :1]) < _SPARSE * len(loads):
            loads = sp.csc_array(loads)
        scaled = self.scales.of_loads(loads, side, self.problem.is_free)
        try:
            fields = self._solve(scaled, side)
        except ConvergenceError:
            if self.system.accuracy is None:
                raise
            self._factor_exactly()
            fields = self._solve(scaled, side)
        fields *= self.scales[side.other][:, None]
        return fields

    def _factor_exactly(self) -> None:
        """Replace compressed factors. They stay if that fails."""
        compressed = self.system
        with destroying(*compressed.ksp.getOperators()) as (matrix, _):
            self.system = self._factor(matrix, compressed=False)
        compressed.close()
        free_dropped(self.problem.comm)

    def close(self) -> None:
        """Give up the matrix and its factors."""
        self.system.close()


def _are_alike(expected: Loads, loads: np.ndarray | sp.csc_array, side: Side) -> bool:
    columns = expected.columns
    if isinstance(loads, np.ndarray) or side != expected.side or loads.shape != columns.shape:
        return False
    return not (loads != columns).nnz


class Exact(PerValue):
    """The route of exact factors.

    A derivative over a band needs the factors of each value again. Once one has been asked for,
    those of earlier values are kept, as far as they fit.
    """

    is_exact = True
    compressed: ClassVar[bool] = False
    engine: DirectEngine | None
    _prices: tuple[Elimination, float | None, Prices] | None = None

    def __init__(self, context: Context, later: Sequence[Surrogate]) -> None:
        """Factor nothing yet."""
        super().__init__(context, later)
        self.matrices = context.matrices
        self._kept: dict[State, DirectEngine] = {}
        self._built_for: State | None = None

    def at(self, value: float) -> FieldEngine | None:
        """Return the engine of the last value, or one that has been kept."""
        return super().at(value) or self._kept.get(self.context.state(value))

    def _keeps_more(self) -> bool:
        """Tell whether there is use and room for the factors of one more value."""
        context = self.context
        if self.engine is None or Side.TRANSPOSE not in context.with_fields:
            return False
        count = len(self._kept) + 2
        nbytes = count * context.problem.comm.allreduce(self.engine.own_bytes)
        return count <= MOST_KEPT and nbytes <= FOR_KEPT * context.room

    def _make_way(self) -> None:
        """Set the last engine aside if it may be needed again, and take up an outdated one."""
        version = self.context.version
        outdated = [state for state in self._kept if state.version != version]
        state = self._built_for
        if state is None or state.version != version or not (outdated or self._keeps_more()):
            return
        assert self.engine is not None
        self._kept[state] = self.engine
        self.engine = self._kept.pop(outdated[0]) if outdated else None

    def prices(self) -> Prices:
        """Return MUMPS's."""
        context = self.context
        assembled = context.matrices.assembled_share if context.band.width else None
        known = self._prices
        if known is None or known[0] is not context.factors or known[1] != assembled:
            prices = mumps_prices(context.counts, context.factors, self.compressed, assembled)
            self._prices = known = context.factors, assembled, prices
        return known[2]

    def build(
        self, settings: Settings, progress: Progress, work: Workload, budget: Budget
    ) -> DirectEngine:
        """Factor the matrix again or, failing that, analyse and factor it."""
        self.direct_solves += 1
        self._make_way()
        self._built_for = None
        expected = self._expected_loads()
        if self.engine is not None and not self.engine.refactor(progress, expected):
            super().release()
        if self.engine is None:
            self.engine = self._new_engine(settings, progress, expected)
        self._built_for = self.context.state(self.context.parameter.value)
        return self.engine

    def _expected_loads(self) -> Loads | None:
        """Return the side of the survey with fewer loads, if a request is about to solve for it."""
        context = self.context
        if context.tol is None or context.surveys.constant.num_parts > 1:
            return None
        survey = context.surveys.at(context.parameter.value)
        loads = Loads(survey.shots, Side.FORM)
        if survey.receivers.shape[1] < survey.shots.shape[1]:
            loads = Loads(survey.receivers, Side.TRANSPOSE)
        return loads if loads.columns.shape[1] <= min(context.demand.fields, _WITH_CHECK) else None

    def _new_engine(
        self, settings: Settings, progress: Progress, expected: Loads | None
    ) -> DirectEngine:
        engine = DirectEngine(self.matrices, settings, progress, self.compressed, expected)
        self.context.note_factors(Elimination(*map(np.array, engine.system.count_factors())))
        memory.release_freed()
        return engine

    def release(self) -> None:
        """Close all engines."""
        while self._kept:
            self._kept.popitem()[1].close()
        self._built_for = None
        super().release()

    def describe(self) -> dict[str, Any]:
        """Add the symmetry."""
        assert self.engine is not None
        return super().describe() | {"symmetric": self.engine.symmetric}


class Compressed(Exact):
    """The route of block low-rank factors in single precision."""

    compressed = True

    @classmethod
    def applies(cls, context: Context) -> bool:
        """Take large problems in 3D, unless the user has told MUMPS how to factor."""
        problem = context.problem
        is_large = problem.mesh.topology.dim == 3 and problem.unknowns >= _WORTH_COMPRESSING
        is_allowed = super().applies(context) and not context.settings.mumps_options
        return is_large and is_allowed and offers_single_precision()

    def build(
        self, settings: Settings, progress: Progress, work: Workload, budget: Budget
    ) -> DirectEngine:
        """Leave to exact factors what fails here."""
        try:
            return super().build(settings, progress, work, budget)
        except (SingularError, ConvergenceError):
            self.release()
            budget.spent += self.prices().value
            raise Declined("", is_final=True) from None
