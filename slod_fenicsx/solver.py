"""The solver that users call."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx import storage
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.offline import control
from slod_fenicsx.online import inspection
from slod_fenicsx.online.fields import block_width, write_fields
from slod_fenicsx.online.jacobian import Jacobian
from slod_fenicsx.online.krylov import FineSolver, Preconditioner
from slod_fenicsx.online.loads import Column, Dirichlet, Load, LoadAssembler, add, dense
from slod_fenicsx.online.operator import Operator
from slod_fenicsx.online.survey import survey
from slod_fenicsx.report import Report
from slod_fenicsx.settings import Settings
from slod_fenicsx.support.cells import check_unmoved
from slod_fenicsx.support.errors import check_integer, check_positive
from slod_fenicsx.support.lifetime import free_dropped
from slod_fenicsx.support.parallel import collective, one_blas_thread
from slod_fenicsx.support.petsc import PETSc

type Mode = bool | Literal["auto"]


def check_mode(mode: object) -> bool:
    """Tell whether a value of `source_correction` asks for the correction, or raise."""
    if isinstance(mode, bool | np.bool_) or (isinstance(mode, str) and mode == "auto"):
        return bool(mode)
    raise ValueError(f"source_correction must be 'auto', True or False, not {mode!r}.")


class Solver:
    """Solves a(u, v) = L(v) for many loads L, by Super-Localized Orthogonal Decomposition.

    Creating a solver runs the offline phase. If a coefficient or constant of `a` changes later,
    the next solve redoes the blocks and patches that the change touches. All methods are
    collective over the mesh's communicator.

    Attributes:
        V: The fine space.
        coarse: The coarse mesh.
        iterations: The Krylov iterations of the last solve with `rtol`; 0 after any other.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        coarse: CoarseMesh,
        bcs: Sequence[fem.DirichletBC] | None = None,
        oversampling: int | None = None,
        *,
        patches: str = "auto",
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
            a: A bilinear form on a Lagrange or Nédélec space, of cell and facet integrals.
            coarse: A coarse mesh of the same mesh.
            bcs: Dirichlet conditions. Their values are read at each solve.
            oversampling: The order ℓ of the patches. By default it starts at 2, and grows until
                the estimated error is below 3e-3. A number is kept, unless `tol` is given too.
            patches: "tiles"; "cells", the paper's one patch and one function per coarse cell; or
                "auto" for tiles, unless the medium repeats so much that "cells" is cheaper.
            tol: Improve the basis until the estimated relative error is below this.
            method: "slod", or "lod" for the stabilised LOD that the paper compares with.
            local_solver: The route for patch problems: "condensed"; "submesh", the slow
                reference in plain DOLFINx, PETSc and SLEPc; or "auto".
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
            AccuracyWarning: If the estimated error stays above 1%. At a fixed `oversampling`, if it
                is above 3%, or Hκ above π/√2.
        """
        if not isinstance(coarse, CoarseMesh):
            raise TypeError(
                f"coarse must be a CoarseMesh, not {type(coarse).__name__}. Make one with "
                "CoarseMesh.boxes(mesh, H)."
            )
        with collective(coarse.mesh.comm):
            settings = Settings(
                oversampling,
                patches,
                tol,
                method,
                local_solver,
                petsc_options,
                selection,
                seed,
                memory_limit,
                verbose,
            )
        problem = Problem(a, bcs, coarse.mesh)
        if problem.mesh is not coarse.mesh:
            raise ValueError("a belongs to another mesh than coarse. Build both on the same mesh.")
        self._start(problem, coarse, settings, None)

    @classmethod
    def _of(
        cls,
        problem: Problem,
        coarse: CoarseMesh,
        settings: Settings,
        done: control.Offline | None = None,
    ) -> Solver:
        """Make a solver from checked arguments, and any offline phase that is already done."""
        solver = cls.__new__(cls)
        solver._start(problem, coarse, settings, done)
        return solver

    def _start(
        self, problem: Problem, coarse: CoarseMesh, settings: Settings, done: control.Offline | None
    ) -> None:
        self.V, self.coarse, self.iterations = problem.V, coarse, 0
        self._problem, self._settings = problem, settings
        self._fine: FineSolver | None = None
        self._zero: fem.Function | None = None
        with one_blas_thread():
            self._adopt(done or control.build(problem, coarse, settings))

    def _adopt(self, done: control.Offline) -> None:
        self._offline: control.Offline | None = done
        self._report, self._fine = done.report, None
        self._loads = LoadAssembler(self._problem, self.coarse, done.done.operator.blocks.elements)

    def _open(self) -> control.Offline:
        if self._offline is None:
            raise ValueError("This solver has been closed. Make a new one.")
        return self._offline

    def _is_stale(self) -> bool:
        check_unmoved(self.coarse.mesh, self.coarse._fingerprint)
        return self._problem.changed_since(self._open().snapshot)

    def _current(self) -> Operator:
        """Return the operator for the form as it is now."""
        if self._is_stale():
            # The old basis stays until the new one stands, so that a failure loses nothing.
            self._adopt(control.build(self._problem, self.coarse, self._settings, self._offline))
            free_dropped(self._problem.comm)
        return self._open().done.operator

    @property
    def report(self) -> Report:
        """Sizes, timings and error indicators of the last offline phase."""
        return self._report

    def close(self) -> None:
        """Free the basis, and every PETSc object and communicator. Only `report` remains.

        Dropping the solver does the same; in parallel, by the time that the next one is built.
        """
        if self._offline is not None:
            self._offline.done.operator.system.close()
            if self._fine is not None:
                self._fine.close()
            del self._loads
            self._offline = self._fine = self._zero = None
            free_dropped(self._problem.comm)

    def __enter__(self) -> Solver:
        """Return the solver, which the end of the block closes."""
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Close the solver; in parallel only if the ranks are still in step."""
        if kind is None or self._problem.comm.size == 1:
            self.close()

    def solve(
        self, L: Load, source_correction: Mode = "auto", rtol: float | None = None
    ) -> fem.Function:
        """Solve for one load.

        Args:
            L: A linear form, a `PointSource`, an assembled vector without boundary conditions
                applied, or a tuple of these to be summed.
            source_correction: "auto" and True correct whatever in the load is not piecewise
                constant. False is the paper's plain Petrov–Galerkin method.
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
            correction, rtol = check_mode(source_correction), check_positive("rtol", rtol, below=1)
            if not isinstance(loads, Iterable) or isinstance(loads, PETSc.Vec):
                raise TypeError("loads must be a list of loads. For a single one, call solve.")
        fields: list[fem.Function] = []
        self.iterations = 0
        with one_blas_thread():
            operator = self._current()
            correction |= operator.basis.supports.kind == "whole"
            for columns, dirichlet in self._batches(operator, loads):
                new = [self._new_function() for _ in columns]
                if rtol is None:
                    write_fields(operator, columns, correction, [u.x.array for u in new])
                for u, column, g in zip(new, columns, dirichlet, strict=True):
                    owned = u.x.array[: self._problem.num_owned]
                    if rtol is not None:
                        owned[:] = self._iterate(dense(column), rtol)
                    if g is not None:
                        owned += g.values
                    u.x.scatter_forward()
                fields += new
        return fields

    def _iterate(self, load: np.ndarray, rtol: float) -> np.ndarray:
        self._fine = self._fine or FineSolver(self._open().done.operator)
        values, iterations = self._fine.solve(load, rtol)
        self.iterations = max(self.iterations, iterations)
        return values

    def _batches(
        self, operator: Operator, loads: Iterable[Load]
    ) -> Iterator[tuple[list[Column], list[Dirichlet | None]]]:
        """Yield a few assembled loads at a time, with the Dirichlet values that go with each."""
        # A generator may change coefficients, boundary values and its vector between its loads.
        lazy = not isinstance(loads, Sequence)
        dirichlet = None if lazy else self._loads.dirichlet()
        narrow, wide = block_width(operator, True), block_width(operator, False)
        columns, values, width = [], [], wide
        for given in self._loads.columns(loads):
            column = given.copy() if lazy else given
            if lazy:
                if self._is_stale():
                    raise ValueError("a changed between the loads. Call solve for each of them.")
                dirichlet = self._loads.dirichlet()
            columns.append(add(column, dirichlet.load) if dirichlet else column)
            values.append(dirichlet)
            width = narrow if isinstance(column, np.ndarray) else width
            if len(columns) >= width:
                yield columns, values
                columns, values, width = [], [], wide
        if columns:
            yield columns, values

    def _new_function(self) -> fem.Function:
        if self._problem.comm.size == 1:
            return fem.Function(self.V, name="u")
        # In parallel a new function takes MPI communicators, which are scarce. Copies share theirs.
        if self._zero is None:
            self._zero = fem.Function(self.V, name="u")
        return self._zero.copy()

    def survey(
        self, sources: npt.ArrayLike, receivers: npt.ArrayLike, rtol: float | None = None
    ) -> np.ndarray:
        """Return the field of each unit point source at each receiver, without fine fields.

        Args:
            sources: (n, gdim) points. The source at x is the load v ↦ conj(v(x)).
            receivers: (m, gdim) points.
            rtol: As for `solve`. Each source then costs a whole field for each iteration.

        Returns:
            The complex (n, m) array, on every rank. For a field with d components it is
            (n, m, d, d): the direction of the source, then the component at the receiver.
        """
        with collective(self._problem.comm):
            rtol = check_positive("rtol", rtol, below=1)
        self.iterations = 0
        with one_blas_thread():
            operator = self._current()
            iterate = None if rtol is None else lambda load: self._iterate(load, rtol)
            return survey(operator, self._loads, sources, receivers, iterate)

    def jacobian(
        self, m: fem.Function | fem.Constant, sources: npt.ArrayLike, receivers: npt.ArrayLike
    ) -> LinearOperator:
        """Return the derivative J of `survey(sources, receivers).ravel()` with respect to m.

        J acts on this rank's owned degrees of freedom of a Function, or on all entries of a
        Constant, and `J.H` is its adjoint. For a real m, the gradient of ½‖d − d_obs‖² is
        `(J.H @ (d - d_obs).ravel()).real`. Products are collective.

        Args:
            m: A Function or Constant that occurs in `a`.
            sources: As for `survey`.
            receivers: As for `survey`.

        Raises:
            ValueError: If `a` does not hold m or is not complex-differentiable in it. A product
                raises it once `a` has changed.
        """
        with one_blas_thread():
            operator = self._current()
            return Jacobian(operator, self._loads, m, sources, receivers, self._still)

    def _still(self) -> Operator | None:
        """Return the operator, unless the form has changed since it was built."""
        return None if self._is_stale() else self._open().done.operator

    def precondition(self, ksp: Any) -> None:
        """Make SLOD the preconditioner of a PETSc KSP whose matrix is `a` assembled with `bcs`."""
        if not isinstance(ksp, PETSc.KSP):
            raise TypeError(f"ksp must be a PETSc.KSP, not {type(ksp).__name__}.")
        Preconditioner(self._current).attach(ksp)

    def basis_function(self, cell: int) -> tuple[fem.Function, fem.Function]:
        """Return the basis function φ of a coarse cell, and its L²-normalised source g.

        On tiles it is the combination of the tile's functions whose source weighs most on the cell.
        """
        cell, phi = self.coarse._check_cell(cell), self._new_function()
        with one_blas_thread():
            g = inspection.basis_function(self._current(), cell, phi.x.array)
        phi.x.scatter_forward()
        return phi, g

    def singular_values(self, cell: int, oversampling: int | None = None) -> np.ndarray:
        """Return the indicators σ of all sources on the paper's patch of a cell, descending.

        Args:
            cell: The coarse cell.
            oversampling: The order of the patch; by default that of the basis.
        """
        cell = self.coarse._check_cell(cell)
        order = self.report.oversampling[cell] if oversampling is None else oversampling
        order = check_integer("oversampling", order, 1)
        with one_blas_thread():
            return inspection.singular_values(self._current().blocks, self._settings, cell, order)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the basis and its correctors. An earlier file is replaced atomically."""
        with one_blas_thread():
            self._current()
            storage.save(path, self._open(), self.coarse, self._settings)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form | fem.Form,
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
            done, coarse, settings = storage.load(path, problem, petsc_options, verbose)
        return cls._of(problem, coarse, settings, done)
