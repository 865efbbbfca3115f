"""The derivative ∂A/∂m of the fine matrix, for a Function or Constant m of the form."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import Abs, Condition, Conj, Imag, Real

from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.parallel import on_any_rank


class Derivative:
    """The bilinear form δa = (∂a/∂m) δm. All methods are collective.

    Attributes:
        form: δa, compiled.
        direction: The Function δm in it. It is the last of its coefficients.
        size: The length of δm on this rank.
    """

    def __init__(self, problem: Problem, m: Any) -> None:
        """Compile the derivative, and check that it is one in the complex sense."""
        self._problem = problem
        a = problem.a
        _check(a, m)
        self._is_constant = isinstance(m, fem.Constant)
        if self._is_constant:
            # UFL differentiates by Functions only, so a Constant c becomes c + t with t = 0.
            variable = fem.Function(fem.functionspace(problem.mesh, ("DG", 0, m.ufl_shape)))
            a = ufl.replace(a, {m: m + variable})
        else:
            variable = m
        self.direction = fem.Function(variable.function_space)
        try:
            derivative = ufl.derivative(a, variable, self.direction)
            self._ufl_form = ufl.algorithms.expand_derivatives(derivative)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"UFL cannot differentiate a with respect to m: {error}") from error
        if self._ufl_form.empty():
            raise ValueError("a does not vary smoothly with m, which occurs in conditions only.")
        self.form = problem.compile(self._ufl_form)
        dofmap = variable.function_space.dofmap
        self._owned = dofmap.index_map.size_local * dofmap.bs
        self.size = m.value.size if self._is_constant else self._owned

    def set_direction(self, change: np.ndarray) -> None:
        """Set δm."""
        # The change of a Constant is repeated on each fine cell.
        _set_owned(self.direction, np.resize(change, self._owned))

    def matrix(self, change: np.ndarray) -> Any:
        """Return δA for a δm, as a PETSc matrix without boundary conditions."""
        self.set_direction(change)
        matrix = assemble_matrix(self.form)
        matrix.assemble()
        return matrix

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return Σ λᵀ (∂A/∂m) u over the owned values of k pairs of fields λ and u."""
        form, conjugate, u = self._sensitivity_form
        total = np.zeros(len(self.direction.x.array), dtype=complex)
        for adjoint, field in zip(adjoints.T, fields.T, strict=True):
            _set_owned(conjugate, adjoint.conj())
            _set_owned(u, field)
            fem.assemble_vector(total, form)
        return self.collect(total)

    @cached_property
    def _sensitivity_form(self) -> tuple[fem.Form[Any], fem.Function, fem.Function]:
        """The linear form δm ↦ δa(u, λ̄), with its Functions λ̄ and u."""
        test, trial = self._ufl_form.arguments()
        conjugate = fem.Function(self._problem.V)
        u = fem.Function(self._problem.V)
        space = self.direction.function_space
        # A test function must be conjugated, which changes nothing since the basis is real.
        terms = {test: conjugate, trial: u, self.direction: ufl.conj(ufl.TestFunction(space))}
        form = self._problem.compile(ufl.replace(self._ufl_form, terms), space)
        return form, conjugate, u

    def collect(self, sensitivities: np.ndarray) -> np.ndarray:
        """Sum each rank's values on the owned and ghost unknowns of m into the layout of δm."""
        if on_any_rank(self._problem.comm, not np.isfinite(sensitivities).all()):
            raise ValueError(
                "The derivative of a is not finite at this m. Look for √m or 1/m at 0."
            )
        x = self.direction.x
        x.array[:] = sensitivities
        x.scatter_reverse(dolfinx.la.InsertMode.add)
        owned = x.array[: self._owned].copy()
        if self._is_constant:
            return self._problem.comm.allreduce(owned.reshape(-1, self.size).sum(axis=0))
        return owned


def _set_owned(function: fem.Function, values: np.ndarray) -> None:
    """Set the owned values of a Function, and update its ghosts."""
    function.x.array[: len(values)] = values
    function.x.scatter_forward()


def _is_holomorphic(a: ufl.Form, m: Any) -> bool:
    """Tell whether m is never conjugated in a, nor under real, imag or abs, outside conditions."""
    # Each entry holds a node, whether it is conjugated, and whether it is under one of the others.
    pending = [(each.integrand(), False, False) for each in apply_algebra_lowering(a).integrals()]
    seen = set()
    while pending:
        node, is_conjugated, is_made_real = pending.pop()
        if node is m and (is_conjugated or is_made_real):
            return False
        key = (id(node), is_conjugated, is_made_real)
        if key in seen or isinstance(node, Condition):
            continue
        seen.add(key)
        is_conjugated ^= isinstance(node, Conj)
        is_made_real |= isinstance(node, Abs | Real | Imag)
        pending += [(operand, is_conjugated, is_made_real) for operand in node.ufl_operands]
    return True


def _check(a: Any, m: Any) -> None:
    if not isinstance(m, fem.Function | fem.Constant):
        raise TypeError(f"m must be a Function or a Constant of a, not {type(m).__name__}.")
    if not isinstance(a, ufl.Form):
        raise ValueError("A compiled form cannot be differentiated. Give the solver a as written.")
    if not any(m is other for other in (*a.coefficients(), *a.constants())):
        raise ValueError(
            "m does not occur in a. Pass the very Function or Constant that a was written with; "
            "a number, or a Function that was interpolated from m, does not follow m."
        )
    if isinstance(m, fem.Function) and m.function_space.element.needs_dof_transformations:
        raise ValueError("m lies in an H(div) or H(curl) space. Use a Lagrange or DG space.")
    if not _is_holomorphic(a, m):
        raise ValueError(
            "a is not complex-differentiable in m. Look for conj, real, imag or abs of m, also in "
            "the second factor of ufl.inner, which is conjugated: write inner(m * u, v), not "
            "inner(u, m * v)."
        )
