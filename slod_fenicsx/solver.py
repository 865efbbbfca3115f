"""The solver that users call."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.sparse.linalg import LinearOperator

from slod_fenicsx import storage
from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context, checked_problem
from slod_fenicsx.control.engine import FieldEngine
from slod_fenicsx.costs.budget import Workload
from slod_fenicsx.engines.basis_function import basis_function
from slod_fenicsx.engines.iterated import ToResidual
from slod_fenicsx.engines.jacobian import Jacobian, SurveyProducts
from slod_fenicsx.engines.preconditioner import Preconditioner
from slod_fenicsx.engines.survey_derivative import Derivatives
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.load_lists import LoadList, PointsOrLoads
from slod_fenicsx.problem.loads import Column, Dirichlet, Load, add
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.problem.region import Region
from slod_fenicsx.problem.survey import Survey
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.report import Report
from slod_fenicsx.settings import WHOLE, Settings
from slod_fenicsx.slod.offline.job import make_job
from slod_fenicsx.slod.offline.spectrum import singular_values
from slod_fenicsx.supply import Supply
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.errors import check_integer, check_positive, warn_of_accuracy
from slod_fenicsx.support.parallel import collective, on_any_rank, one_blas_thread
from slod_fenicsx.support.petsc import PETSc
from slod_fenicsx.support.progress import Progress


def check_correction(source_correction: object, rtol: float | None, settings: Settings) -> None:
    """Raise unless `source_correction` is True, or False where that has an effect."""
    if not isinstance(source_correction, bool | np.bool_):
        raise ValueError(f"source_correction must be True or False, not {source_correction!r}.")
    if not source_correction and (rtol is not None or settings.patches == WHOLE):
        other = "rtol" if rtol is not None else "patches='whole'"
        raise ValueError(
            f"source_correction=False has no effect with {other}, which gives the fine solution. "
            "Leave out one of the two."
        )


class Solver:
    """Solves a(u, v) = L(v) for many loads L, by Super-Localized Orthogonal Decomposition.

    Creating a solver runs the offline phase. Where SLOD would cost much more than a direct solver,
    or does not support the problem, that phase factors the fine matrix instead; `report.reason`
    says which. The other route takes over once the loads so far would have cost less on it. If a
    coefficient or constant of `a` changes, the next solve redoes what the change touches. All
    methods are collective over the mesh's communicator.

    Attributes:
        V: The fine space.
        iterations: The iterations of the last solve with `rtol`; 0 after any other.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        coarse: CoarseMesh | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        oversampling: int | None = None,
        *,
        patches: str = "auto",
        tol: float | None = None,
        method: str = "slod",
        local_solver: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        selection: str = "flux",
        seed: int | None = None,
        region: npt.ArrayLike | None = None,
        memory_limit: float | None = None,
        verbose: bool = False,
    ) -> None:
        """Build the basis and factor the coarse system, or factor the fine one.

        Args:
            a: A bilinear form on one mesh. SLOD takes Lagrange and Nédélec spaces, with cell and
                facet integrals. The direct route takes all others.
            coarse: A coarse mesh of the same mesh. By default its H is chosen from the wavelength
                and the mesh, anew whenever `a` changes widely, or its waves get too short for it.
            bcs: Dirichlet conditions. Their values are read at each solve.
            oversampling: The order ℓ of the patches. By default it starts at 2, and grows until
                the estimated error is below 3e-3. A number asks for SLOD, and is kept unless
                `tol` is given too.
            patches: "tiles"; "cells", the paper's one patch and one function per coarse cell;
                "whole" for the direct route; or "auto" for the cheaper of the first two, unless
                that costs much more than the direct route.
            tol: Improve the basis until the estimated relative error is below this.
            method: "slod", or "lod" for the stabilised LOD that the paper compares with.
            local_solver: What solves the patch problems: "condensed", or "submesh", the slow
                reference in plain DOLFINx, PETSc and SLEPc. By default the first, unless
                `selection` is "sampling".
            petsc_options: Options for the KSP of the coarse system, which by default is a MUMPS
                factorisation. The direct route takes those that start with `mat_mumps_`, and
                `patches="whole"` refuses all others.
            selection: How sources are chosen: by their "flux", or by the paper's "sampling" of
                Helmholtz-harmonic functions, on the submesh solver.
            seed: The seed of that sampling; by default 0.
            region: The indices of this rank's fine cells in which the medium will change. All work
                outside them is done once, and a Jacobian has zero columns for the entries of a
                Function that lie elsewhere. A change elsewhere is followed too, at full cost.
            memory_limit: The bytes that each rank may use; by default what is available. What
                only speeds up the loads is kept as far as it fits, and else computed again.
            verbose: Print progress, on rank 0.

        Raises:
            ConvergenceError: If `tol` is out of reach, or the coarse factorisation fails.
            MemoryError: If the offline phase is expected not to fit.
            ValueError: If the problem is singular, if the options ask for SLOD on a problem that
                it does not support, or if one of them leaves another without effect.

        Warns:
            AccuracyWarning: If neither an iteration nor the direct route brings the estimated
                error below 3e-3. At a fixed `oversampling`, if it is above that, or Hκ above π/√2.
        """
        problem = checked_problem(a, coarse, bcs)
        with collective(problem.comm):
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
        self._start(Context(Parameter(problem), coarse, settings, region=region))

    @classmethod
    def _of(cls, context: Context, stored: storage.Stored | None = None) -> Solver:
        """Make a solver from checked arguments, and from what a file has given."""
        solver = cls.__new__(cls)
        solver._start(context, stored)
        return solver

    def _start(self, context: Context, stored: storage.Stored | None = None) -> None:
        self.V = context.problem.V
        self.iterations = 0
        self._problem = context.problem
        self._zero: fem.Function | None = None
        self._differentiated: tuple[Any, Derivatives] | None = None
        with one_blas_thread():
            self._supply = Supply(context, stored)

    @contextmanager
    def _working(self, engine: FieldEngine) -> Iterator[FieldEngine]:
        """Lend an engine, count its iterations, and warn if one stalls."""
        yield engine
        if isinstance(engine, ToResidual):
            self.iterations = max(self.iterations, engine.steps)
        if shortfall := engine.take_shortfall():
            warn_of_accuracy(
                f"The iteration on the fine residual stalled at an error of {shortfall:.1e}, above "
                f"its target of {engine.error:g}. Pass patches='whole' for the direct route."
            )

    @property
    def coarse(self) -> CoarseMesh | None:
        """The coarse mesh; None if none was given and SLOD was never considered."""
        return self._supply.coarse

    def _required_coarse(self) -> CoarseMesh:
        if self.coarse is None:
            raise ValueError(
                "This solver has no coarse cells, since the direct route ran without a coarse "
                "mesh. Give the solver one, as in Solver(a, CoarseMesh.boxes(mesh, H))."
            )
        return self.coarse

    @property
    def report(self) -> Report:
        """Sizes, timings and error indicators of the last offline phase."""
        return self._supply.report

    def close(self) -> None:
        """Free the basis, and every PETSc object and communicator. Only `report` remains.

        Dropping the solver does the same; in parallel, by the time that the next one is built.
        """
        self._zero = None
        self._differentiated = None
        self._supply.close()

    def __enter__(self) -> Solver:
        """Return the solver, which the end of the block closes."""
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Close the solver; in parallel only if the ranks are still in step."""
        if error_type is None or self._problem.comm.size == 1:
            self.close()

    def solve(
        self, L: Load, source_correction: bool = True, rtol: float | None = None
    ) -> fem.Function:
        """Solve for one load.

        Args:
            L: A linear form, a `PointSource`, an assembled vector without boundary conditions
                applied, or a tuple of these to be summed.
            source_correction: True corrects whatever in the load is not piecewise constant. False
                is the paper's plain Petrov–Galerkin method, and goes with neither `rtol` nor
                `patches="whole"`. Where the default takes the direct route, that is exact.
            rtol: Iterate until the true fine residual is this small, relative to the load.

        Raises:
            ConvergenceError: If `rtol` is not reached.
        """
        return self.solve_many([L], source_correction, rtol)[0]

    def solve_many(
        self, loads: Iterable[Load], source_correction: bool = True, rtol: float | None = None
    ) -> list[fem.Function]:
        """Solve for many loads, in blocks of bounded memory. The arguments are those of `solve`."""
        supply = self._supply
        settings = supply.context.settings
        with collective(self._problem.comm):
            check_correction(source_correction, rtol, settings)
            rtol = check_positive("rtol", rtol, below=1)
            if not isinstance(loads, Iterable) or isinstance(loads, PETSc.Vec):
                raise TypeError("loads must be a list of loads. For a single one, call solve.")
        fields: list[fem.Function] = []
        is_generator = not isinstance(loads, Sequence)
        choose = partial(supply.engine, rtol=rtol, steady=not source_correction)
        self.iterations = 0
        with one_blas_thread():
            count = len(loads) if isinstance(loads, Sequence) else 0
            engine = choose(Workload(solves=1, fields=count))
            sizes = engine.batch_size(dense=False), engine.batch_size(dense=True)
            for columns, boundary_values in self._batches(loads, *sizes):
                if is_generator and supply.context.is_unchanged():
                    engine = choose(Workload(fields=len(columns)))
                with self._working(engine):
                    fields += self._solve(engine, columns, boundary_values, bool(source_correction))
        return fields

    def _solve(
        self,
        engine: FieldEngine,
        columns: list[Column],
        boundary_values: list[Dirichlet | None],
        correction: bool,
    ) -> list[fem.Function]:
        """Solve for one batch of assembled loads."""
        batch = [self._new_function() for _ in columns]
        solutions = [u.x.array[: self._problem.num_owned] for u in batch]
        engine.solve(columns, solutions, correction=correction)
        for u, solution, dirichlet in zip(batch, solutions, boundary_values, strict=True):
            if dirichlet is not None:
                solution[:] += dirichlet.values
            u.x.scatter_forward()
        return batch

    def _batches(
        self, loads: Iterable[Load], sparse_size: int, dense_size: int
    ) -> Iterator[tuple[list[Column], list[Dirichlet | None]]]:
        """Yield a few assembled loads at a time, with the Dirichlet values that go with each."""
        # A generator may change coefficients, boundary values and its vector between its loads.
        is_generator = not isinstance(loads, Sequence)
        version = self._supply.context.version
        dirichlet = None if is_generator else self._supply.loads.dirichlet()
        columns: list[Column] = []
        boundary_values: list[Dirichlet | None] = []
        for given in self._supply.loads.columns(loads):
            column = given
            if is_generator:
                if not self._supply.is_at(version):
                    raise ValueError("a changed between the loads. Call solve for each of them.")
                column = given.copy()
                dirichlet = self._supply.loads.dirichlet()
            columns.append(add(column, dirichlet.load) if dirichlet else column)
            boundary_values.append(dirichlet)
            any_dense = any(isinstance(each, np.ndarray) for each in columns)
            if len(columns) >= (dense_size if any_dense else sparse_size):
                yield columns, boundary_values
                columns = []
                boundary_values = []
        if columns:
            yield columns, boundary_values

    def _new_function(self) -> fem.Function:
        if self._problem.comm.size == 1:
            return fem.Function(self.V, name="u")
        # In parallel a new function takes MPI communicators, which are scarce. Copies share theirs.
        if self._zero is None:
            self._zero = fem.Function(self.V, name="u")
        return self._zero.copy()

    def survey(
        self, sources: PointsOrLoads, receivers: PointsOrLoads, rtol: float | None = None
    ) -> np.ndarray:
        """Return the field of each source at each receiver, without fine fields.

        On a basis the data are taken from the local solutions of both, with about the square of the
        error of a field. If one side has over ten times the loads of the other, and hundreds of
        them, they are read off the fields.

        Args:
            sources: (n, gdim) points, or a list of n loads as for `solve`. The source at a point x
                is the load v ↦ conj(v(x)).
            receivers: (m, gdim) points, or a list of m loads. A load R measures conj(R(u)), so
                `inner(r, v) * dx` measures ∫ u r̄, and a unit `PointSource` u at its point.
                Points of shape (n, m, gdim) give each source m receivers of its own.
            rtol: As for `solve`. Each source then costs a whole field for each iteration.

        Returns:
            The complex (n, m) array, on every rank. For a field with d components, points add
            an axis of length d: first the direction of the source, then the component at the
            receiver. So it is (n, m, d, d) if both are points.
        """
        with collective(self._problem.comm):
            rtol = check_positive("rtol", rtol, below=1)
        self.iterations = 0
        with one_blas_thread():
            self._supply.follow()
            survey = Survey.of(self._supply.loads, *self._lists(sources, receivers))
            with self._working(self._supply.engine(survey.work, rtol)) as engine:
                parts = [part.survey for part in survey.parts()]
                comm = self._problem.comm
                data = [p.complete(comm, engine.respond(p.shots, p.receivers).data) for p in parts]
        return data[0] if len(data) == 1 else np.concatenate(data)

    def jacobian(
        self,
        m: fem.Function | fem.Constant | PixelGrid,
        sources: PointsOrLoads,
        receivers: PointsOrLoads,
    ) -> LinearOperator:
        """Return the derivative J of `survey(sources, receivers).ravel()` with respect to m.

        J acts on this rank's owned degrees of freedom of a Function, on all entries of a Constant,
        or on the flat image of a grid. `J.H` is its adjoint. For a real m, the gradient of
        ½‖d − d_obs‖² is `(J.H @ (d - d_obs).ravel()).real`. Products are collective.

        Args:
            m: A Function or Constant that occurs in `a`, and perhaps in the forms of sources too;
                or the `PixelGrid` of such a Function.
            sources: As for `survey`.
            receivers: As for `survey`.

        Raises:
            ValueError: If `a` does not hold m or is not complex-differentiable in it, or if a
                receiver holds m. A product raises it once `a` has changed.
        """
        with one_blas_thread():
            self._supply.follow()
            lists = self._lists(sources, receivers)
            derivatives = self._derivatives(m, lists)
            survey = Survey.of(self._supply.loads, *lists)
            if 0 in survey.shape:
                raise ValueError("A Jacobian needs at least one source and one receiver.")
            # The derivative of a source is assembled anew in each product.
            inputs = lists[0].inputs() if derivatives.of_sources else []
            using = partial(self._using, self._supply.context.version, inputs, digest(*inputs))
            products = SurveyProducts(survey, derivatives, using)
            with self._working(self._supply.engine(products.work)) as engine:
                products.prepare(engine)
        return Jacobian(derivatives.of_form, survey.shape_with_axes, products)

    def _derivatives(self, m: Any, lists: tuple[LoadList, LoadList]) -> Derivatives:
        """Differentiate the form and the sources. The derivative of the form is kept for a loop."""
        if self._differentiated is None or self._differentiated[0] is not m:
            variable = Variable(self._problem, m, self._supply.context.region.given)
            self._differentiated = m, Derivatives.of(variable, self._problem.a)
        derivatives = self._differentiated[1].with_loads(*lists)
        derivatives.refresh()
        return derivatives

    @contextmanager
    def _using(
        self, version: int, inputs: list[np.ndarray], key: bytes, work: Workload
    ) -> Iterator[FieldEngine]:
        """Lend the engine to the Jacobian of one version of the form, and of some other inputs."""
        if not self._supply.is_at(version):
            raise ValueError("a has changed since this Jacobian was made. Call jacobian again.")
        if on_any_rank(self._problem.comm, digest(*inputs) != key):
            raise ValueError(
                "A source has changed since this Jacobian was made. Call jacobian again."
            )
        with one_blas_thread(), self._working(self._supply.engine(work, steady=True)) as engine:
            yield engine

    def _lists(self, sources: PointsOrLoads, receivers: PointsOrLoads) -> tuple[LoadList, LoadList]:
        return LoadList(self._supply.loads, sources, "source"), LoadList(
            self._supply.loads, receivers, "receiver"
        )

    def precondition(self, ksp: Any) -> None:
        """Become the preconditioner of a PETSc KSP whose matrix is `a` assembled with `bcs`."""
        if not isinstance(ksp, PETSc.KSP):
            raise TypeError(f"ksp must be a PETSc.KSP, not {type(ksp).__name__}.")
        Preconditioner(self._linear_engine).attach(ksp)

    def _linear_engine(self) -> FieldEngine:
        return self._supply.engine(Workload(solves=1, fields=1), steady=True).plain

    def basis_function(self, cell: int) -> tuple[fem.Function, fem.Function]:
        """Return the basis function φ of a coarse cell, and its L²-normalised source g.

        On tiles it is the combination of the tile's functions whose source weighs most on the cell.
        On the direct route g is the indicator function of the cell, and φ its fine solution.

        Raises:
            ValueError: If the solver has no `coarse` mesh.
        """
        with one_blas_thread():
            engine = self._supply.engine()
            coarse = self._required_coarse()
            cell = coarse._check_cell(cell)
            phi = self._new_function()
            return phi, basis_function(engine, coarse, cell, phi)

    def singular_values(self, cell: int, oversampling: int | None = None) -> np.ndarray:
        """Return the indicators σ of all sources on the paper's patch of a cell, descending.

        Args:
            cell: The coarse cell.
            oversampling: The order of the patch; by default that of the basis.

        Raises:
            ValueError: If the solver has no `coarse` mesh, or neither a basis nor `oversampling`.
        """
        with one_blas_thread():
            self._supply.engine()
            coarse = self._required_coarse()
            cell = coarse._check_cell(cell)
            if oversampling is None:
                if self.report.oversampling is None:
                    raise ValueError(
                        "The direct route ran, so there is no basis to take the order of the patch "
                        "from. Pass oversampling."
                    )
                oversampling = self.report.oversampling[cell]
            order = check_integer("oversampling", oversampling, 1)
            quiet = Progress(self._problem.comm, verbose=False)
            job = make_job(self._problem, coarse, self._supply.context.settings, quiet)
            return singular_values(job, cell, order)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the basis, and the correctors at hand. An earlier file is replaced atomically.

        The direct route stores no factors: loading its file factors the matrix again.
        """
        with one_blas_thread():
            self._supply.engine(steady=True)
            storage.save(path, self._supply.route, self.coarse)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form | fem.Form,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        region: npt.ArrayLike | None = None,
        memory_limit: float | None = None,
        verbose: bool = False,
    ) -> Solver:
        """Make a solver from a stored basis, on any number of ranks. Options are as for `Solver`.

        Raises:
            ValueError: If the file is damaged, is from a newer version, or was made for another
                mesh, space, coefficient, κ or boundary condition.
        """
        problem = Problem(a, bcs)
        checked = Region(problem, region)
        with one_blas_thread():
            context, stored = storage.load(path, problem, petsc_options, memory_limit, verbose)
        context.region = checked
        return cls._of(context, stored)
