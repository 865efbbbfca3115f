"""The solver that users call."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
import ufl
from dolfinx import fem

from slod_fenicsx import offline, storage
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.online import inspection
from slod_fenicsx.online.krylov import FineSolver, Preconditioner
from slod_fenicsx.online.loads import Load, LoadAssembler
from slod_fenicsx.online.operator import Mode, Operator, check_mode
from slod_fenicsx.online.survey import Receivers
from slod_fenicsx.report import Report
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.errors import check_integer, check_positive
from slod_fenicsx.support.parallel import collective, one_blas_thread
from slod_fenicsx.support.petsc import PETSc

#: A block of loads ends at so many columns, or so many entries on one rank.
_BLOCK_COLUMNS, _BLOCK_ENTRIES = 32, 2**22


class Solver:
    """Solves a(u, v) = L(v) for many loads L, by Super-Localized Orthogonal Decomposition.

    Creating a solver runs the offline phase. If a coefficient or constant of `a` changes later,
    the next solve runs it again. All methods are collective over the mesh's communicator.

    Attributes:
        V: The fine space.
        coarse: The coarse mesh.
        iterations: The Krylov iterations of the last solve with `rtol`; 0 after any other.
    """

    def __init__(
        self,
        a: ufl.Form,
        coarse: CoarseMesh,
        bcs: Sequence[fem.DirichletBC] | None = None,
        oversampling: int = 2,
        *,
        tol: float | None = None,
        method: str = "slod",
        local_solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        selection: str = "flux",
        seed: int = 0,
        memory_limit: float | None = None,
        verbose: bool = False,
    ) -> None:
        """Build the basis and factor the coarse system.

        Args:
            a: A bilinear form on a scalar Lagrange space, of cell and exterior facet integrals.
            coarse: A coarse mesh of the same mesh.
            bcs: Dirichlet conditions. Their values are read at each solve.
            oversampling: The order ℓ of the patches; with `tol`, the order to start from. The
                cells of a PML get one more if the error would otherwise earn a warning.
            tol: Raise ℓ where needed until the relative localization error is below this.
            method: "slod", or "lod" for the stabilised LOD that the paper compares with.
            local_solver: The route for patch problems: "condensed", "submesh", or "auto" for the
                cheaper one.
            petsc_options: Options for the KSP of the coarse system, which by default is a MUMPS
                factorisation.
            selection: How sources are chosen: by their "flux", or by the paper's "sampling" of
                Helmholtz-harmonic functions, on the submesh route.
            seed: The seed of that sampling.
            memory_limit: The bytes that each rank may use; by default what is available.
            verbose: Print progress, on rank 0.

        Raises:
            ConvergenceError: If `tol` is out of reach, or the coarse factorisation fails.
            MemoryError: If the offline phase is expected not to fit.

        Warns:
            AccuracyWarning: If Hκ is above π/√2, or the estimated localization error above 3%.
        """
        if not isinstance(coarse, CoarseMesh):
            raise TypeError(
                f"coarse must be a CoarseMesh, not {type(coarse).__name__}. Make one with "
                "CoarseMesh.boxes(mesh, H)."
            )
        with collective(coarse.mesh.comm):
            settings = Settings(
                oversampling,
                tol,
                method,
                local_solver,
                petsc_options,
                selection,
                seed,
                memory_limit,
                verbose,
            )
        problem = Problem(a, bcs)
        if problem.mesh is not coarse.mesh:
            raise ValueError("a belongs to another mesh than coarse. Build both on the same mesh.")
        self._start(problem, coarse, settings, None)

    @classmethod
    def _of(
        cls,
        problem: Problem,
        coarse: CoarseMesh,
        settings: Settings,
        done: offline.Offline | None = None,
    ) -> Solver:
        """Make a solver from checked arguments, and any offline phase that is already done."""
        solver = cls.__new__(cls)
        solver._start(problem, coarse, settings, done)
        return solver

    def _start(
        self, problem: Problem, coarse: CoarseMesh, settings: Settings, done: offline.Offline | None
    ) -> None:
        self.V, self.coarse, self.iterations = problem.V, coarse, 0
        self._problem, self._settings = problem, settings
        self._geometry = problem.fingerprint()[-1]
        with one_blas_thread():
            self._adopt(done or offline.build(problem, coarse, settings))

    def _adopt(self, done: offline.Offline) -> None:
        self._offline = done
        self._loads, self._fine = LoadAssembler(done.operator.region), FineSolver(done.operator)

    def _current(self) -> Operator:
        """Return the operator for the form as it is now."""
        if self._problem.changed_since(self._offline.fingerprint):
            with collective(self._problem.comm):
                if self._problem.fingerprint()[-1] != self._geometry:
                    raise ValueError("The mesh has moved. Make a new CoarseMesh and a new Solver.")
            # The old basis stays until the new one stands, so that a failure loses nothing.
            rebuilt = offline.build(self._problem, self.coarse, self._settings)
            self._offline.operator.system.destroy()
            self._adopt(rebuilt)
        return self._offline.operator

    @property
    def report(self) -> Report:
        """Sizes, timings and error indicators of the last offline phase."""
        return self._offline.report

    def solve(
        self, L: Load, source_correction: Mode = "auto", rtol: float | None = None
    ) -> fem.Function:
        """Solve for one load.

        Args:
            L: A linear form, a `PointSource`, an assembled vector without boundary conditions
                applied, or a tuple of these to be summed.
            source_correction: "auto" corrects the load where it is not piecewise constant, True
                corrects everywhere, and False is the paper's plain Petrov–Galerkin method.
            rtol: Iterate until the true fine residual is this small, relative to the load.

        Raises:
            ConvergenceError: If `rtol` is not reached.
        """
        return self.solve_many([L], source_correction, rtol)[0]

    def solve_many(
        self, loads: Iterable[Load], source_correction: Mode = "auto", rtol: float | None = None
    ) -> list[fem.Function]:
        """Solve for many loads, in blocks of bounded memory. The arguments are those of `solve`."""
        with collective(self._problem.comm):
            mode, rtol = check_mode(source_correction), check_positive("rtol", rtol, below=1)
            if not isinstance(loads, Iterable) or isinstance(loads, PETSc.Vec):
                raise TypeError("loads must be a list of loads. For a single one, call solve.")
        fields: list[fem.Function] = []
        self.iterations = 0
        with one_blas_thread():
            operator = self._current()
            for block, dirichlet in self._blocks(loads):
                new = [self._new_function() for _ in dirichlet]
                if rtol is None:
                    operator.write_fields(operator.solve(block, mode), [u.x.array for u in new])
                for j, (u, g) in enumerate(zip(new, dirichlet, strict=True)):
                    if rtol is not None:
                        values, iterations = self._fine.solve(block[:, [j]], rtol)
                        u.x.array[: len(values)] = values
                        self.iterations = max(self.iterations, iterations)
                    if g is not None:
                        u.x.array[: len(g)] += g
                    u.x.scatter_forward()
                fields += new
        return fields

    def _blocks(self, loads: Iterable[Load]) -> Iterator[tuple[sp.csc_array, list[Any]]]:
        """Yield blocks of assembled loads, with the Dirichlet values that go with each."""
        comm, columns, values = self._problem.comm, [], []
        # A generator may change coefficients and boundary values between its loads.
        lazy = not isinstance(loads, Sequence)
        dirichlet = None if lazy else self._loads.dirichlet()
        for column in self._loads.columns(loads):
            if lazy:
                if self._problem.changed_since(self._offline.fingerprint):
                    raise ValueError("a changed between the loads. Call solve for each of them.")
                dirichlet = self._loads.dirichlet()
            columns.append(column + dirichlet[1] if dirichlet else column)
            values.append(dirichlet[0] if dirichlet else None)
            entries = comm.allreduce(sum(column.nnz for column in columns), op=MPI.MAX)
            if len(columns) == _BLOCK_COLUMNS or entries >= _BLOCK_ENTRIES:
                yield sp.hstack(columns, format="csc"), values
                columns, values = [], []
        if columns:
            yield sp.hstack(columns, format="csc"), values

    def _new_function(self) -> fem.Function:
        # In parallel a new function takes MPI communicators, which are scarce. Copies share theirs.
        return self._zero.copy() if self._problem.comm.size > 1 else fem.Function(self.V, name="u")

    @cached_property
    def _zero(self) -> fem.Function:
        return fem.Function(self.V, name="u")

    def survey(self, sources: npt.ArrayLike, receivers: npt.ArrayLike) -> np.ndarray:
        """Return the field of each unit point source at each receiver, without fine fields.

        Args:
            sources: (n, gdim) points. The source at x is the load v ↦ conj(v(x)).
            receivers: (m, gdim) points.

        Returns:
            The complex (n, m) array, on every rank.
        """
        with one_blas_thread():
            operator, loads = self._current(), self._loads
            shots = loads.free(loads.points(sources, "source"))
            functionals = loads.points(receivers, "receiver")
            record = Receivers(operator, loads.free(functionals))
            data = np.zeros((shots.shape[1], functionals.shape[1]), dtype=complex)
            # Without fine fields, only the coarse vectors bound a block.
            width = int(np.clip(_BLOCK_ENTRIES // len(operator.basis.home), _BLOCK_COLUMNS, 128))
            for first in range(0, len(data), width):
                block = slice(first, first + width)
                data[block] = record(operator.solve(shots[:, block], True))
            if dirichlet := loads.dirichlet():
                data += record(operator.solve(dirichlet[1], True))
                data += self._problem.comm.allreduce(dirichlet[0] @ functionals)
        return data

    def precondition(self, ksp: Any) -> None:
        """Make SLOD the preconditioner of a PETSc KSP whose matrix is `a` assembled with `bcs`."""
        if not isinstance(ksp, PETSc.KSP):
            raise TypeError(f"ksp must be a PETSc.KSP, not {type(ksp).__name__}.")
        Preconditioner(self._current).attach(ksp)

    def basis_function(self, cell: int) -> tuple[fem.Function, fem.Function]:
        """Return the basis function φ of a coarse cell, and its L²-normalised source g."""
        with one_blas_thread():
            phi, g = inspection.basis_function(self._current(), self.coarse._check_cell(cell))
        function = self._new_function()
        function.x.array[: len(phi)] = phi
        function.x.scatter_forward()
        return function, self.coarse.function(g)

    def singular_values(self, cell: int, oversampling: int | None = None) -> np.ndarray:
        """Return the indicators σ of all sources on a cell's patch, descending.

        Args:
            cell: The coarse cell.
            oversampling: The order of the patch; by default that of the basis.
        """
        cell = self.coarse._check_cell(cell)
        order = self.report.oversampling[cell] if oversampling is None else oversampling
        order = check_integer("oversampling", order, 1)
        with one_blas_thread():
            return inspection.singular_values(self._current(), cell, order)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the basis and the coarse matrix. An earlier file is replaced atomically."""
        with one_blas_thread():
            self._current()
        storage.save(path, self._offline, self._settings)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        verbose: bool = False,
    ) -> Solver:
        """Make a solver from a stored basis, on any number of ranks.

        Raises:
            ValueError: If the file is damaged, is from a newer version, or was made for another
                mesh, space, coefficient, κ or boundary condition.
        """
        problem = Problem(a, bcs)
        with one_blas_thread():
            done, settings = storage.load(path, problem, petsc_options, verbose)
        return cls._of(problem, done.operator.region.coarse, settings, done)
