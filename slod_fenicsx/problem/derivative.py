"""The derivative of a bilinear or a linear form by a Function or a Constant m.

A linear form counts as a matrix with one column. The *fields* that it is applied to are then None.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import Abs, Condition, Conj, Imag, Real
from ufl.core.expr import Expr

from slod_fenicsx.physics import tuning
from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.physics.tuning import Tuning, tuned_lengths, tuning_of
from slod_fenicsx.problem import integrals
from slod_fenicsx.problem.variable import Variable
from slod_fenicsx.support.arrays import random_phases
from slod_fenicsx.support.parallel import on_any_rank, reduce_all
from slod_fenicsx.support.petsc import assemble, destroying, times_columns


class Derivative(ABC):
    """The form δa = (∂a/∂m) δm, with the quadrature of a. All methods are collective.

    Attributes:
        variable: m and δm.
        problem: The problem.
        ufl_form: δa.
    """

    def __init__(self, variable: Variable, derivative: ufl.Form) -> None:
        """Take δa."""
        self.variable = variable
        self.problem = variable.problem
        self.ufl_form = derivative

    @cached_property
    def form(self) -> fem.Form:
        """δa, compiled."""
        return self._compile(self.ufl_form, self.problem.V)

    def _compile(self, form: ufl.Form, test_space: fem.FunctionSpace) -> fem.Form:
        """Compile a form for the cells in which m may change, and their facets."""
        compiled, domains = self.problem.compile_numbered(form)
        restricted = [domain.within(self.is_reached) for domain in domains]
        return integrals.bind(compiled, test_space, restricted)

    @property
    def is_reached(self) -> np.ndarray:
        """Marks the owned and ghost fine cells on which δa may differ from zero. Local."""
        return self.variable.is_reached

    def in_random_direction(self) -> ufl.Form:
        """Return δa for a δm of its own, which is random wherever m may change."""
        variable = self.variable
        if variable.is_constant:
            direction = constant(self.problem.mesh, random_phases(variable.m.value.shape))
        else:
            direction = variable.direction.copy()
            nodes = direction.function_space.dofmap.list[variable.is_reached]
            by_node = direction.x.array.reshape(-1, direction.function_space.dofmap.bs)
            by_node[:] = 0
            by_node[nodes] = random_phases(by_node.shape)[nodes]
        return ufl.replace(self.ufl_form, {variable.direction: direction})

    def refresh(self) -> None:  # noqa: B027  Most read them as they are assembled.
        """Follow the present values of the form's Constants and Functions."""

    def set_direction(self, change: np.ndarray) -> None:
        """Set δm."""
        self.variable.set_direction(change)

    @abstractmethod
    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray | None) -> np.ndarray:
        """Return Σ λᵀ (∂A/∂m) u for each entry of m, given the owned values of k pairs λ and u."""

    def matrix(self, change: np.ndarray) -> Any:
        """Return δA for a δm, as a PETSc matrix without boundary conditions."""
        self.set_direction(change)
        return assemble(self.form)

    def times(self, change: np.ndarray, fields: np.ndarray | None) -> np.ndarray:
        """Return δA times some fields, for a δm."""
        if fields is not None:
            with destroying(self.matrix(change)) as (matrix,):
                return times_columns(matrix, fields)
        self.set_direction(change)
        tuning.refresh(self.form)
        vector = fem.assemble_vector(self.form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self.problem.num_owned, None]

    def check_finite(self, values: np.ndarray) -> None:
        """Raise unless what has been computed from δa is finite."""
        if on_any_rank(self.problem.comm, not np.isfinite(values.sum())):
            raise ValueError("The derivative of a is not finite at this m. Look for √m at m = 0.")


class ByConstant(Derivative):
    """The derivative by a Constant."""

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray | None) -> np.ndarray:
        """Assemble δA for each entry of m in turn."""
        directions = np.eye(self.variable.size)
        sums = [np.sum(adjoints * self.times(direction, fields)) for direction in directions]
        return self.variable.to_owners(np.array(sums, dtype=complex))


class ByFunction(Derivative):
    """The derivative by a Function. δm is the last of the coefficients of δa."""

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray | None) -> np.ndarray:
        """Assemble the linear form δm ↦ δa(u, λ̄) for each pair in turn."""
        variable = self.variable
        form = self._sensitivity_form
        if fields is None:
            tuning.refresh(form)
        total = np.zeros(len(variable.direction.x.array), dtype=complex)
        for number, adjoint in enumerate(adjoints.T):
            pair = [adjoint.conj()] if fields is None else [adjoint.conj(), fields[:, number]]
            for function, values in zip(variable.arguments, pair, strict=False):
                function.x.array[: len(values)] = values
                function.x.scatter_forward()
            fem.assemble_vector(total, form)
        return variable.to_owners(total)

    @cached_property
    def _sensitivity_form(self) -> fem.Form:
        direction = self.variable.direction
        space = direction.function_space
        terms = dict(zip(self.ufl_form.arguments(), self.variable.arguments, strict=False))
        # A test function must be conjugated, which changes nothing since the basis is real.
        terms[direction] = ufl.conj(ufl.TestFunction(space))
        return self._compile(ufl.replace(self.ufl_form, terms), space)


class WithLayer(Derivative):
    """The derivative by an m that also sets the lengths to which the sides of a PML are tuned.

    By the chain rule, δa is that for fixed lengths, plus that for the change of the lengths. Those
    are moduli, so the second term is the derivative for a real δm, extended linearly.

    Attributes:
        direct: The derivative by m, for fixed lengths.
        by_lengths: The derivative by the lengths.
        gradients: (lengths, entries) their derivatives by m.
    """

    gradients: np.ndarray

    def __init__(self, variable: Variable, a: ufl.Form, tunings: Mapping[Expr, Tuning]) -> None:
        """Differentiate, given the tuned lengths in a that depend on m."""
        problem = variable.problem
        self._linearised = [each.linearised(variable.m) for each in tunings.values()]
        self._lengths = lengths = constant(problem.mesh, np.ones(len(tunings)))
        with_fixed_lengths = ufl.replace(a, dict(zip(tunings, lengths, strict=True)))
        self.direct = _plain_derivative(variable, with_fixed_lengths)
        self.by_lengths = _plain_derivative(Variable(problem, lengths), with_fixed_lengths)
        super().__init__(variable, self.direct.ufl_form + self.by_lengths.ufl_form)
        self.refresh()

    @property
    def is_reached(self) -> np.ndarray:
        """Marks all cells, since the lengths act wherever the layers are. Local."""
        return self.by_lengths.variable.is_reached

    def in_random_direction(self) -> ufl.Form:
        """Leave out the change of the lengths, which is as smooth as the layers are."""
        return self.direct.in_random_direction()

    def refresh(self) -> None:
        """Find the lengths and their gradients."""
        lengths, gradients = zip(*(at_present() for at_present in self._linearised), strict=True)
        self._lengths.value = lengths
        self.gradients = np.array([self.variable.to_owners(each).real for each in gradients])

    def set_direction(self, change: np.ndarray) -> None:
        """Set δm, and the change of the lengths."""
        self.direct.set_direction(change)
        of_lengths = self.gradients @ change
        if not self.variable.is_constant:
            of_lengths = reduce_all(self.problem.comm, of_lengths)
        self.by_lengths.set_direction(of_lengths)

    def sensitivity(self, adjoints: np.ndarray, fields: np.ndarray | None) -> np.ndarray:
        """Add the two terms."""
        to_lengths = self.by_lengths.sensitivity(adjoints, fields)
        return self.direct.sensitivity(adjoints, fields) + to_lengths @ self.gradients


def derivative_of(form: ufl.Form, variable: Variable, name: str) -> Derivative | None:
    """Return the derivative of a form that errors call `name`, or None if it vanishes."""
    m = variable.m
    variable.check_no_alias(form)
    if not _is_holomorphic(form, m):
        raise ValueError(
            f"{name} is not complex-differentiable in m. Look for conj, real, imag or abs of m, "
            "also in the second factor of ufl.inner, which is conjugated: write inner(m * u, v), "
            "not inner(u, m * v)."
        )
    expanded = ufl.algorithms.expand_derivatives(integrals.fix_quadrature(form))
    tunings = {
        length: each
        for length, each in tuned_lengths(expanded).items()
        if each.depends_on(m) and variable.reaches(each.cells)
    }
    if tunings:
        return WithLayer(variable, expanded, tunings)
    derivative = _plain_derivative(variable, expanded)
    return None if derivative.ufl_form.empty() else derivative


def _plain_derivative(variable: Variable, form: ufl.Form) -> Derivative:
    kind = ByConstant if variable.is_constant else ByFunction
    return kind(variable, variable.differentiate(form))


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
