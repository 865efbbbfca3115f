"""A stand-in for `dolfinx.fem.petsc.LinearProblem`."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.control.context import Context
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.loads import Load, check_load
from slod_fenicsx.problem.parameter import Parameter
from slod_fenicsx.report import Report
from slod_fenicsx.settings import WHOLE, Settings
from slod_fenicsx.solver import Solver, check_correction
from slod_fenicsx.support.errors import check_positive
from slod_fenicsx.support.forms import same_space
from slod_fenicsx.support.parallel import collective

#: The attributes of DOLFINx's class that do not exist here, each with the end of its message.
_REFUSED = {
    "A": ": the fine matrix is not kept. Use dolfinx.fem.petsc.assemble_matrix.",
    "b": ": the load is not kept. Use dolfinx.fem.petsc.assemble_vector.",
    "x": ": the solution is no PETSc vector. Use problem.u.x.petsc_vec.",
    "P_mat": ": SLOD needs no preconditioner, and ignores P.",
    "preconditioner": ": SLOD needs no preconditioner, and ignores P.",
}


class LinearProblem:
    """The problem a(u, v) = L(v), with the arguments of DOLFINx's class of this name.

    The offline phase runs at the first `solve`, and again whenever `a` has changed.
    """

    def __init__(
        self,
        a: ufl.Form | fem.Form,
        L: Load,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        H: npt.ArrayLike | None = None,
        u: fem.Function | None = None,
        source_correction: bool = True,
        rtol: float | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | None = None,
        kind: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        **options: Any,
    ) -> None:
        """Check and compile the forms. Collective.

        Args:
            a: As for `Solver`.
            L: As for `Solver.solve`.
            bcs: Dirichlet conditions.
            H: The size of the coarse boxes. By default it is chosen from κ and the mesh, anew
                whenever `a` changes.
            u: The function to hold the solution; by default a new one.
            source_correction: As for `Solver.solve`.
            rtol: As for `Solver.solve`.
            petsc_options_prefix: Accepted for DOLFINx's sake, and not needed.
            P: Likewise.
            kind: Likewise.
            form_compiler_options: As for `dolfinx.fem.form`.
            jit_options: As for `dolfinx.fem.form`.
            entity_maps: Must be empty: a form on several meshes is not supported.
            **options: Keywords of `Solver`. Its `petsc_options` apply to the coarse system. As
                they are DOLFINx's keyword too, the direct route refuses none of them.
        """
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        if entity_maps:
            raise ValueError(
                "entity_maps is not supported, since blocks are cut from one mesh. Interpolate "
                "the coefficients onto the mesh of the function space."
            )
        mesh = u.function_space.mesh if isinstance(u, fem.Function) else None
        problem = Problem(a, bcs, mesh, **compiler)
        self._problem = problem
        with collective(problem.comm):
            if options.get("patches") == WHOLE:
                # A DOLFINx program brings options for a KSP of its own, which are no mistake.
                given = Settings(petsc_options=options.get("petsc_options"))
                options["petsc_options"] = given.mumps_options
            self._settings = Settings(**options)
            check_correction(source_correction, rtol, self._settings)
            self._correction = source_correction
            self._rtol = check_positive("rtol", rtol, below=1)
            check_load(L, problem.V)
            is_in_space = isinstance(u, fem.Function) and same_space(u.function_space, problem.V)
            if u is not None and not is_in_space:
                raise ValueError("u must be a Function in the space of a.")
        self._L = L
        self._load = L
        if isinstance(L, ufl.Form) and L.arguments():
            self._load = fem.form(
                L,
                form_compiler_options=dict(form_compiler_options or {}),
                jit_options=dict(jit_options or {}),
            )
        self._u = fem.Function(problem.V) if u is None else u
        self._coarse = None if H is None else CoarseMesh.boxes(problem.mesh, H)
        self._solver: Solver | None = None

    def _built_solver(self) -> Solver:
        """Return the solver, which is built at the first call."""
        if self._solver is None:
            self._solver = Solver._of(
                Context(Parameter(self._problem), self._coarse, self._settings)
            )
        return self._solver

    def solve(self) -> fem.Function:
        """Solve the problem into `u`, and return `u`. Collective."""
        solution = self._built_solver().solve(self._load, self._correction, self._rtol)
        self.u.x.array[:] = solution.x.array
        return self.u

    @property
    def a(self) -> ufl.Form | fem.Form:
        """The bilinear form."""
        return self._problem.a

    @property
    def L(self) -> Load:
        """The load."""
        return self._L

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The Dirichlet conditions."""
        return list(self._problem.bcs)

    @property
    def u(self) -> fem.Function:
        """The solution, which each `solve` overwrites."""
        return self._u

    @property
    def report(self) -> Report:
        """The report of the last offline phase, which runs now if none has."""
        return self._built_solver().report

    @property
    def solver(self) -> Any:
        """The KSP of the coarse system or, on the direct route, of the scaled fine one.

        It stays valid when that system is replaced or closed.
        """
        engine = self._built_solver()._supply.route.engine
        return None if engine is None else copy.copy(engine.ksp)

    def close(self) -> None:
        """Free the solver, as `Solver.close` does. A further `solve` builds a new one."""
        if self._solver is not None:
            self._solver.close()
            self._solver = None

    def __enter__(self) -> "LinearProblem":
        """Return the problem, which the end of the block closes."""
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Close the problem; in parallel only if the ranks are still in step."""
        if error_type is None or self._problem.comm.size == 1:
            self.close()

    def __getattr__(self, name: str) -> Any:
        """Say why some attributes of DOLFINx's class do not exist here."""
        raise AttributeError(
            f"slod.LinearProblem has no attribute '{name}'{_REFUSED.get(name, '.')}"
        )
