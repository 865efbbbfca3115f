"""The direct engine: DOLFINx's assembly, and MUMPS through PETSc on all ranks.

A large problem in 3D gets compressed factors, and each solution is refined to full accuracy. That
makes the factors several times cheaper, and a load dearer. So exact factors replace them once the
loads have cost as much as those would.
"""

from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.engines.basis_function import piecewise_constant
from slod_fenicsx.engines.equilibration import equilibrate
from slod_fenicsx.engines.field_jacobian import FieldJacobian
from slod_fenicsx.engines.whole_fields import measure_fields, solve_fields
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.online.derivative import Derivative
from slod_fenicsx.online.loads import Column
from slod_fenicsx.settings import Settings
from slod_fenicsx.support import compat, memory, petsc
from slod_fenicsx.support.arrays import total_bytes
from slod_fenicsx.support.errors import ConvergenceError, SingularError
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import on_any_rank
from slod_fenicsx.support.petsc import SolverFailure, destroying
from slod_fenicsx.support.progress import Progress
from slod_fenicsx.support.refinement import RefinedSystem
from slod_fenicsx.support.sides import Side
from slod_fenicsx.support.system import System, mumps_options, offers_single_precision

Kind = TypeVar("Kind", bound=System)

#: Values of MUMPS's ICNTL(7). Below three dimensions METIS takes longer than it saves. A MUMPS
#: without METIS chooses for itself.
_AMD, _METIS = 0, 5
#: In 3D, compression pays from so many unknowns on.
_WORTH_COMPRESSING = 80_000
#: The bytes that assembling takes at the least, for each entry of an element matrix.
_ASSEMBLY_BYTES = 10
#: A batch of loads ends at so many columns, or at so many entries on one rank.
_BATCH_COLUMNS, _BATCH_ENTRIES = 32, 2**25
#: A random load with a larger relative residual than this calls for a closer look.
_SUSPECT = 1e-9
#: Below that, this multiple of it stands for the error of any load.
_SAFETY = 10.0
#: A scaled matrix, whose norm is about one, is singular to rounding if it shrinks a vector so much.
_SINGULAR = 2e-15


class DirectEngine:
    """Solves the fine system exactly. `Engine` describes the methods.

    Attributes:
        problem: The problem.
        scales: Those of its rows and columns.
        system: Its scaled matrix, factored.
        symmetric: Whether the matrix is complex symmetric.
        error: The estimated relative error of a solve, which is that of rounding.
    """

    def __init__(self, problem: Problem, settings: Settings, progress: Progress) -> None:
        """Assemble and factor. Collective.

        Raises:
            SingularError: If the problem has no unique solution.
            MemoryError: If the factors do not fit.
        """
        self.problem = problem
        comm = problem.comm
        dofmap = problem.V.dofmap
        entries = len(dofmap.list) * (dofmap.list.shape[1] * dofmap.bs) ** 2
        memory.require(comm, settings.memory_limit, {"fine matrix": _ASSEMBLY_BYTES * entries})
        with progress.step("fine assembly"):
            matrix = problem.assemble_matrix()
            check_finite(problem, matrix)
            self.scales, self.symmetric = equilibrate(matrix)
        self._settings = settings
        self._free = ~problem.fixed[: problem.num_owned]
        self._loads_until_exact = inf
        with destroying(matrix):
            may_compress = compresses(problem) and not settings.mumps_options
            if may_compress and self._try_compression(matrix, progress):
                return
            with progress.step("fine factorisation"):
                self.system = self._factor(matrix, System)
        with progress.step("error estimate"):
            self.error = self._estimate_error()

    @property
    def nbytes(self) -> int:
        """The memory of the matrix, its factors and its scales on this rank."""
        return total_bytes([self.system, *self.scales, self._free])

    def _try_compression(self, matrix: Any, progress: Progress) -> bool:
        """Factor with compression, and tell whether the refinement then converges."""
        try:
            with progress.step("fine factorisation"):
                self.system = system = self._factor(matrix, RefinedSystem)
        except (SingularError, ConvergenceError):
            return False
        try:
            with progress.step("error estimate"):
                self.error = self._estimate_error()
        except (SingularError, ConvergenceError):
            system.close()
            free_dropped(self.problem.comm)
            return False
        self._loads_until_exact = system.break_even()
        return True

    def expect(self, count: int) -> None:
        """Factor exactly if so many more loads would make the refinement the dearer. Collective."""
        if count > self._loads_until_exact:
            self._loads_until_exact = inf
            with suppress(MemoryError):
                self._factor_exactly()

    def _factor_exactly(self) -> None:
        """Replace compressed factors. They stay if that fails."""
        compressed = self.system
        with destroying(*compressed.ksp.getOperators()) as (matrix, _):
            self.system = self._factor(matrix, System)
        self._loads_until_exact = inf
        compressed.close()
        free_dropped(self.problem.comm)

    def refactor(self, write: Callable[[Any], None] | None = None) -> bool:
        """Follow the form's present values, and keep MUMPS's analysis. Collective.

        Args:
            write: May overwrite the matrix with the new one, of the same `scales` and symmetry.

        Returns:
            Whether that worked. If not, this engine is of no more use, and a new one may tell why.
        """
        with destroying(*self.system.ksp.getOperators()) as (matrix, _):
            is_symmetric = self.symmetric
            if write is not None:
                write(matrix)
            else:
                self.problem.assemble_matrix(matrix)
                check_finite(self.problem, matrix)
                self.scales, is_symmetric = equilibrate(matrix)
        if (self.symmetric and not is_symmetric) or not self.system.refactor():
            return False
        try:
            self.error = self._estimate_error()
        except ConvergenceError:
            return False
        if isinstance(self.system, RefinedSystem):
            self._loads_until_exact = self.system.break_even()
        return True

    def _factor(self, matrix: Any, kind: type[Kind]) -> Kind:
        comm = self.problem.comm
        settings = self._settings
        with destroying(matrix.getDiagonal()) as (diagonal,):
            is_empty = diagonal.array_r == 0
        room = memory.room_per_rank(comm, settings.memory_limit)
        options = mumps_options(self.symmetric) | {
            "mat_mumps_icntl_7": _METIS if self.problem.mesh.topology.dim == 3 else _AMD,
        }
        options |= settings.mumps_options
        try:
            return kind(comm, petsc.shared(matrix), self.symmetric, options, "fine system", room)
        except MemoryError as error:
            raise MemoryError(
                f"The direct solver needs more than the {room / 1e9:.3g} GB that are available on "
                f"each rank ({error}). Use more machines or a coarser mesh, or raise memory_limit."
            ) from error
        except ConvergenceError as error:
            if isinstance(error.__cause__, SolverFailure) and error.__cause__.singular:
                raise self._singular(is_empty) from error
            raise

    def _estimate_error(self) -> float:
        """Return the relative error for a random load, or raise if the matrix is singular.

        Its residual is another random vector, which the inverse amplifies alike, so the relative
        residual is about the relative error. That fails near a singularity, where a second solve
        gives the error itself, and a step of inverse iteration the least singular value.
        """
        rng = np.random.default_rng(self.problem.comm.rank)
        load = rng.uniform(-1, 1, (self.problem.num_owned, 1)) + 0j
        x = self.system.solve(load)
        residual = load - self.system.times(x)
        error = self._norm(residual) / self._norm(load)
        if error < _SUSPECT:
            return _SAFETY * max(error, float(np.finfo(float).eps))
        size = self._norm(x)
        correction, y = self.system.solve(np.hstack([residual, x.conj() / size])).T
        if self._norm(y) > 1 / _SINGULAR:
            largest = self.problem.comm.allreduce(np.abs(y).max(initial=0), op=MPI.MAX)
            raise self._singular(np.abs(y) > largest / 2)
        return self._norm(correction) / size

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self.problem.comm.allreduce(np.vdot(values, values).real)))

    def _singular(self, where: np.ndarray) -> SingularError:
        place = ""
        if on_any_rank(self.problem.comm, where.any()):
            place = f", most of all around {_place(self.problem, where)}"
        return SingularError(
            f"The problem is singular{place}: its matrix has a null vector, to rounding. Either "
            "the form vanishes there, or a boundary condition is missing, or κ² is an eigenvalue "
            "of a domain without loss. Check the coefficients and the conditions, or add some loss."
        )

    def batch_size(self, dense: bool) -> int:
        """Return how many loads to solve for at once. All solutions are dense."""
        rows = self.problem.comm.allreduce(self.problem.num_owned, op=MPI.MAX)
        return int(np.clip(_BATCH_ENTRIES // max(rows, 1), 1, _BATCH_COLUMNS))

    def solve(
        self,
        loads: list[Column],
        solutions: list[np.ndarray],
        side: Side = Side.FORM,
        correction: bool = True,
    ) -> None:
        """Substitute all loads in one sweep through the factors."""
        solve_fields(self, loads, solutions, side)

    def fields(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the (owned, k) solutions for k loads. They vanish in the fixed rows."""
        fields = self.solve_scaled(self.scaled(loads, side), side)
        fields *= self.scales[side.other][:, None]
        return fields

    def solve_scaled(self, loads: np.ndarray | sp.csc_array, side: Side) -> np.ndarray:
        """Return the solutions of the scaled system, for `scaled` loads."""
        self.expect(loads.shape[1])
        self._loads_until_exact -= loads.shape[1]
        try:
            return self.system.solve(loads, side)
        except ConvergenceError:
            if not isinstance(self.system, RefinedSystem):
                raise
        self._factor_exactly()
        return self.system.solve(loads, side)

    def scaled(self, loads: Any, side: Side) -> Any:
        """Return dense or sparse loads as `system` takes them: scaled, and zero in fixed rows."""
        if isinstance(loads, np.ndarray):
            scaled = self.scales[side][:, None] * loads
            scaled[~self._free] = 0
            return scaled
        scaled = sp.csc_array(loads, dtype=complex, copy=True)
        scaled.data *= self.scales[side][loads.indices] * self._free[loads.indices]
        return scaled

    def measure(self, shots: sp.csc_array, receivers: sp.csc_array) -> np.ndarray:
        """Solve for the shots or, if they are fewer, for the receivers."""
        self.expect(min(shots.shape[1], receivers.shape[1]))
        return measure_fields(self, shots, receivers)

    def linearise(
        self,
        derivative: Derivative,
        shots: sp.csc_array,
        receivers: sp.csc_array,
        boundary_values: np.ndarray | None,
    ) -> FieldJacobian:
        """Return the derivative that works on whole fields."""
        return FieldJacobian(derivative, shots, receivers, boundary_values)

    def basis_function(self, coarse: CoarseMesh, cell: int, phi: np.ndarray) -> np.ndarray:
        """Solve for the indicator function of the cell, in the first component of the field."""
        V = self.problem.V
        source = np.zeros((len(coarse.labels), self.problem.components), dtype=complex)
        source[coarse.labels == cell, 0] = 1
        load = ufl.inner(piecewise_constant(V, source), ufl.TestFunction(V)) * ufl.dx
        vector = fem.assemble_vector(fem.form(load))
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        self.solve([vector.array[: self.problem.num_owned]], [phi])
        return source

    def close(self) -> None:
        """Give up the matrix and its factors."""
        self.system.close()


def compresses(problem: Problem) -> bool:
    """Tell whether the direct route starts with compressed factors, unless told how to factor."""
    is_large = problem.mesh.topology.dim == 3 and problem.unknowns >= _WORTH_COMPRESSING
    return is_large and offers_single_precision()


def check_finite(problem: Problem, matrix: Any) -> None:
    """Give the fine matrix up and raise if it is not finite, and say where. Collective."""
    with destroying(matrix.getRowSum()) as (sums,):
        is_bad = ~np.isfinite(sums.array_r)
    if on_any_rank(problem.comm, is_bad.any()):
        matrix.destroy()
        raise ValueError(
            f"The form is NaN or infinite around {_place(problem, is_bad)}. Look there "
            "for a division by zero in a coefficient, or for a degenerate fine cell."
        )


def _place(problem: Problem, weights: np.ndarray) -> str:
    """Name the midpoint of the fine cell with the largest weights on its owned unknowns."""
    dofmap = problem.V.dofmap
    mesh = problem.mesh
    of_nodes = np.zeros(len(problem.fixed) // dofmap.bs)
    of_nodes[: len(weights) // dofmap.bs] = weights.reshape(-1, dofmap.bs).sum(axis=1)
    of_cells = of_nodes[dofmap.list].sum(axis=1)
    best = (-1.0, ())
    if len(of_cells):
        # Of equal cells, the one nearest to their centre stands for all.
        cells = np.flatnonzero(of_cells == of_cells.max())
        x = mesh.geometry.x[compat.nodes_of_cells(mesh)[cells], : mesh.geometry.dim].mean(axis=1)
        middle = x[np.linalg.norm(x - x.mean(axis=0), axis=1).argmin()]
        best = (of_cells.max(), tuple(middle))
    point = max(problem.comm.allgather(best))[1]
    return f"({', '.join(f'{value:.4g}' for value in point)})"
