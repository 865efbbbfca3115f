"""A stand-in for `dolfinx.fem.petsc.LinearProblem`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.coarse.mesh import CoarseMesh
from slod_fenicsx.fine.problem import Problem, same_space
from slod_fenicsx.fine.resolution import choose_H
from slod_fenicsx.online.loads import Load, check_load
from slod_fenicsx.online.operator import Mode, check_mode
from slod_fenicsx.report import Report
from slod_fenicsx.settings import Settings
from slod_fenicsx.solver import Solver
from slod_fenicsx.support.errors import check_positive
from slod_fenicsx.support.parallel import collective


class LinearProblem:
    """The problem a(u, v) = L(v), with the arguments of DOLFINx's class of this name.

    The offline phase runs at the first `solve`, and again whenever `a` has changed.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: Load,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        H: npt.ArrayLike | None = None,
        u: fem.Function | None = None,
        source_correction: Mode = "auto",
        rtol: float | None = None,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | None = None,
        kind: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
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
            **options: Keywords of `Solver`. Its `petsc_options` apply to the coarse system.
        """
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._problem = problem = Problem(a, bcs, **compiler)
        with collective(problem.comm):
            self._settings = Settings(**options)
            self._online = check_mode(source_correction), check_positive("rtol", rtol, below=1)
            check_load(L, problem.V)
            if u is not None and not (
                isinstance(u, fem.Function) and same_space(u.function_space, problem.V)
            ):
                raise ValueError("u must be a Function in the space of a.")
        self._L = self._load = L
        if isinstance(L, ufl.Form) and L.arguments():
            self._load = fem.form(
                L, **{name: dict(given or {}) for name, given in compiler.items()}
            )
        self._u = fem.Function(problem.V) if u is None else u
        self._chooses_H = H is None
        self._coarse = None if H is None else CoarseMesh.boxes(problem.mesh, H)
        self._solver: Solver | None = None

    def _ready(self) -> Solver:
        """Return a solver whose coarse mesh suits the form as it is now."""
        problem, solver = self._problem, self._solver
        stale = solver is None or problem.changed_since(solver._offline.fingerprint)
        if stale and self._chooses_H:
            problem.check_finite()
            H = choose_H(problem)
            if self._coarse is None or not np.allclose(H, self._coarse.H, rtol=1e-9, atol=0):
                self._coarse, solver = CoarseMesh.boxes(problem.mesh, H), None
        if solver is None or solver.coarse is not self._coarse:
            assert self._coarse is not None
            solver = self._solver = Solver._of(problem, self._coarse, self._settings)
        return solver

    def solve(self) -> fem.Function:
        """Solve the problem into `u`, and return `u`. Collective."""
        self.u.x.array[:] = self._ready().solve(self._load, *self._online).x.array
        return self.u

    @property
    def a(self) -> ufl.Form:
        """The bilinear form."""
        return self._problem.a

    @property
    def L(self) -> Load:
        """The load."""
        return self._L

    @property
    def u(self) -> fem.Function:
        """The solution, which each `solve` overwrites."""
        return self._u

    @property
    def report(self) -> Report:
        """The report of the last offline phase, which runs now if none has."""
        return (self._solver or self._ready()).report

    @property
    def solver(self) -> Any:
        """The KSP of the coarse system, for scripts that ask it for `getConvergedReason`."""
        return (self._solver or self._ready())._offline.operator.system.ksp
