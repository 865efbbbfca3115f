"""The derivative ∂A/∂m of the fine matrix, for a Function or Constant m of the form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import Abs, Condition, Conj, Imag, Real
from ufl.core.expr import Expr

from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.physics.tuning import Tuning, tuned_lengths, tuning_of
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank, reduce_all
from slod_fenicsx.support.petsc import assemble, destroying, times_columns


class Derivative(ABC):
    """The bilinear form δa = (∂a/∂m) δm, with the quadrature of a. All methods are collective.

    Attributes:
        problem: The problem.
        ufl_form: δa.
        size: The length of δm on this rank.
    """

    size: int

    def __init__(self, problem: Problem, derivative: ufl.Form) -> None:
        """Take δa."""
        if derivative.empty():
            raise ValueError("a does not vary smoothly with m, which occurs in conditions only.")
        self.problem = problem
        self.ufl_form = derivative

    @cached_property
    def form(self) -> fem.Form:
        """δa, compiled."""
        return self.problem.compile(self.ufl_form)

    @abstractmethod
    def set_direction(self, change: np.ndarray) -> None:
        """Set δm."""

    @abstractmethod
    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return Σ λᵀ (∂A/∂m) u, in the layout of δm, for the owned values of k pairs λ and u."""

    @abstractmethod
    def to_owners(self, sensitivities: np.ndarray) -> np.ndarray:
        """Sum each rank's values on all its unknowns of m into the layout of δm."""

    def matrix(self, change: np.ndarray) -> Any:
        """Return δA for a δm, as a PETSc matrix without boundary conditions."""
        self.set_direction(change)
        return assemble(self.form)

    def check_finite(self, values: np.ndarray) -> None:
        """Raise unless what has been computed from δa is finite."""
        if on_any_rank(self.problem.comm, not np.isfinite(values.sum())):
            raise ValueError("The derivative of a is not finite at this m. Look for √m at m = 0.")


class ByConstant(Derivative):
    """The derivative by a Constant. Every rank holds all entries of δm."""

    def __init__(self, problem: Problem, a: ufl.Form, m: fem.Constant) -> None:
        """Differentiate. UFL does so by Functions only, so m becomes m + t, at t = 0."""
        t = fem.Function(fem.functionspace(problem.mesh, ("DG", 0, m.ufl_shape)))
        self._direction = constant(problem.mesh, np.zeros(m.ufl_shape))
        self.size = m.value.size
        shifted = ufl.replace(a, {m: m + t})
        derivative = _differentiate(shifted, t, self._direction)
        super().__init__(problem, ufl.replace(derivative, {t: ufl.zero(*m.ufl_shape)}))

    def set_direction(self, change: np.ndarray) -> None:
        """Set δm."""
        self._direction.value = change.reshape(self._direction.value.shape)

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Assemble δA for each entry of m in turn."""
        sums = np.zeros(self.size, dtype=complex)
        for entry, direction in enumerate(np.eye(self.size)):
            with destroying(self.matrix(direction)) as (matrix,):
                sums[entry] = np.sum(adjoints * times_columns(matrix, fields))
        return self.to_owners(sums)

    def to_owners(self, sensitivities: np.ndarray) -> np.ndarray:
        """Sum the values of all ranks."""
        return reduce_all(self.problem.comm, sensitivities.copy())


class ByFunction(Derivative):
    """The derivative by a Function. Each rank holds the owned entries of δm.

    Attributes:
        direction: The Function δm. It is the last of the coefficients of δa.
    """

    def __init__(self, problem: Problem, a: ufl.Form, m: fem.Function) -> None:
        """Differentiate."""
        self.direction = fem.Function(m.function_space)
        dofmap = m.function_space.dofmap
        self.size = dofmap.index_map.size_local * dofmap.bs
        super().__init__(problem, _differentiate(a, m, self.direction))

    def set_direction(self, change: np.ndarray) -> None:
        """Set δm."""
        self.direction.x.array[: self.size] = change
        self.direction.x.scatter_forward()

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Assemble the linear form δm ↦ δa(u, λ̄) for each pair in turn."""
        form, conjugate, u = self._sensitivity_form
        total = np.zeros(len(self.direction.x.array), dtype=complex)
        for adjoint, field in zip(adjoints.T, fields.T, strict=True):
            for function, values in (conjugate, adjoint.conj()), (u, field):
                function.x.array[: len(values)] = values
                function.x.scatter_forward()
            fem.assemble_vector(total, form)
        return self.to_owners(total)

    @cached_property
    def _sensitivity_form(self) -> tuple[fem.Form, fem.Function, fem.Function]:
        """That linear form, with its Functions λ̄ and u."""
        test, trial = self.ufl_form.arguments()
        conjugate = fem.Function(self.problem.V)
        u = fem.Function(self.problem.V)
        space = self.direction.function_space
        # A test function must be conjugated, which changes nothing since the basis is real.
        terms = {test: conjugate, trial: u, self.direction: ufl.conj(ufl.TestFunction(space))}
        return self.problem.compile(ufl.replace(self.ufl_form, terms), space), conjugate, u

    def to_owners(self, sensitivities: np.ndarray) -> np.ndarray:
        """Sum each rank's values on the owned and ghost unknowns of m into the layout of δm."""
        x = self.direction.x
        x.array[:] = sensitivities
        x.scatter_reverse(dolfinx.la.InsertMode.add)
        return x.array[: self.size].copy()


class WithLayer(Derivative):
    """The derivative by an m that also sets the lengths to which the sides of a PML are tuned.

    By the chain rule, δa is that for fixed lengths, plus that for the change of the lengths. Those
    are moduli, so the second term is the derivative for a real δm, extended linearly.

    Attributes:
        direct: The derivative by m, for fixed lengths.
        by_lengths: The derivative by the lengths.
        gradients: (lengths, size) their derivatives by m.
    """

    def __init__(
        self, problem: Problem, a: ufl.Form, m: Any, tunings: Mapping[Expr, Tuning]
    ) -> None:
        """Differentiate, given the tuned lengths in a that depend on m."""
        present, gradients = zip(*(each.linearise(m) for each in tunings.values()), strict=True)
        lengths = constant(problem.mesh, present)
        with_fixed_lengths = ufl.replace(a, dict(zip(tunings, lengths, strict=True)))
        self.direct = _plain_derivative(problem, with_fixed_lengths, m)
        self.by_lengths = ByConstant(problem, with_fixed_lengths, lengths)
        self.gradients = sp.csr_array(np.array([self.to_owners(each) for each in gradients]))
        self.size = self.direct.size
        super().__init__(problem, self.direct.ufl_form + self.by_lengths.ufl_form)

    def set_direction(self, change: np.ndarray) -> None:
        """Set δm, and the change of the lengths."""
        self.direct.set_direction(change)
        of_lengths = self.gradients @ change
        if isinstance(self.direct, ByFunction):
            of_lengths = reduce_all(self.problem.comm, of_lengths)
        self.by_lengths.set_direction(of_lengths)

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Add the two terms."""
        to_lengths = self.by_lengths.sensitivity(adjoints, fields)
        return self.direct.sensitivity(adjoints, fields) + to_lengths @ self.gradients

    def to_owners(self, sensitivities: np.ndarray) -> np.ndarray:
        """Sum as for fixed lengths."""
        return self.direct.to_owners(sensitivities)


def derivative_by(problem: Problem, m: Any) -> Derivative:
    """Check that the survey has a complex derivative by m through a alone, and return δa."""
    _check(problem, m)
    a = ufl.algorithms.expand_derivatives(problem.with_fixed_quadrature)
    tunings = {length: each for length, each in tuned_lengths(a).items() if each.depends_on(m)}
    return WithLayer(problem, a, m, tunings) if tunings else _plain_derivative(problem, a, m)


def _plain_derivative(problem: Problem, a: ufl.Form, m: Any) -> Derivative:
    return ByConstant(problem, a, m) if isinstance(m, fem.Constant) else ByFunction(problem, a, m)


def _differentiate(a: ufl.Form, m: fem.Function, direction: Any) -> ufl.Form:
    try:
        return ufl.algorithms.expand_derivatives(ufl.derivative(a, m, direction))
    except (ValueError, NotImplementedError) as error:
        raise ValueError(f"UFL cannot differentiate a with respect to m: {error}") from error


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
        if key in seen or isinstance(node, Condition) or tuning_of(node):
            continue
        seen.add(key)
        is_conjugated ^= isinstance(node, Conj)
        is_made_real |= isinstance(node, Abs | Real | Imag)
        pending += [(operand, is_conjugated, is_made_real) for operand in node.ufl_operands]
    return True


def _check(problem: Problem, m: Any) -> None:
    a = problem.a
    if not isinstance(m, fem.Function | fem.Constant):
        raise TypeError(f"m must be a Function or a Constant of a, not {type(m).__name__}.")
    if not isinstance(a, ufl.Form):
        raise ValueError("A compiled form cannot be differentiated. Give the solver a as written.")
    values = forms.values_of(m)
    others = [other for other in (*a.coefficients(), *a.constants()) if other is not m]
    has_alias = any(np.may_share_memory(values, forms.values_of(other)) for other in others)
    is_part = isinstance(m, fem.Function) and len(m.function_space.component()) > 0
    if on_any_rank(problem.comm, has_alias or is_part):
        raise ValueError(
            "m shares its values with another Function, as those from w.split() and w.sub(i) do. "
            "Write a with ufl.split(w) or w[i] instead, and pass w as m."
        )
    if problem.conditions_read(values):
        raise ValueError(
            "A Dirichlet value depends on m, and J would miss that part of the derivative. Give "
            "the condition a Constant or a Function of its own."
        )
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
