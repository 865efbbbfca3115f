"""What a derivative is taken by: a Function, a Constant, or the image of a `PixelGrid`."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.physics.parameters import constant
from slod_fenicsx.physics.pixel_grid import PixelGrid
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.problem.region import nodes_on
from slod_fenicsx.support import forms
from slod_fenicsx.support.parallel import on_any_rank, reduce_all

_SHARED = (
    "m shares its values with another Function, as those from w.split() and w.sub(i) do. Write a "
    "with ufl.split(w) or w[i] instead, and pass w as m."
)


def holder_of(m: Any) -> fem.Function | fem.Constant:
    """Return the Function or the Constant that a user's m stands for, or raise."""
    if isinstance(m, PixelGrid):
        return m.function
    if not isinstance(m, fem.Function | fem.Constant):
        raise TypeError(
            f"m must be a Function or a Constant of a, or a PixelGrid, not {type(m).__name__}."
        )
    return m


class Variable:
    """An m with a change δm, which all derivatives by it share. All methods are collective.

    The *entries* of m are its owned values if it is a Function, and all values of a Constant.

    Attributes:
        problem: The problem.
        m: The Function or the Constant.
        direction: δm, of the same kind.
        size: The number of its entries on this rank.
        grid: The grid whose image sets m, if there is one.
        is_free: Marks the entries that may change.
        is_reached: Marks the owned and ghost fine cells in which m may change.
    """

    def __init__(self, problem: Problem, m: Any, region: np.ndarray | None = None) -> None:
        """Start with δm = 0. Of a Function only the entries on the marked cells may change."""
        self.problem = problem
        self.m = holder_of(m)
        self.grid = m if isinstance(m, PixelGrid) else None
        self.is_reached = np.ones(len(problem.V.dofmap.list), dtype=bool)
        if self.is_constant:
            self.direction = constant(problem.mesh, np.zeros(self.m.ufl_shape))
            self.size = self.m.value.size
            self.is_free = np.ones(self.size, dtype=bool)
            return
        if self.m.function_space.component():
            raise ValueError(_SHARED)
        self.direction = fem.Function(self.m.function_space)
        dofmap = self.m.function_space.dofmap
        self.size = dofmap.index_map.size_local * dofmap.bs
        self.is_free = np.ones(self.size, dtype=bool)
        if self.grid is not None:
            self.is_free &= np.diff(self.grid.operator.indptr) > 0
        if region is not None:
            self.is_free &= nodes_on(self.m.function_space, region).repeat(dofmap.bs)[: self.size]
        self.set_direction(self.is_free)
        by_node = self.direction.x.array.reshape(-1, dofmap.bs)
        self.is_reached = by_node[:, 0][dofmap.list].any(axis=1)
        self.direction.x.array[:] = 0

    @property
    def is_constant(self) -> bool:
        """Whether m is a Constant. Local."""
        return isinstance(self.m, fem.Constant)

    def reaches(self, cells: np.ndarray) -> bool:
        """Tell whether m may change in any of some fine cells, on any rank."""
        return on_any_rank(self.problem.comm, self.is_reached[cells].any())

    def set_direction(self, change: np.ndarray) -> None:
        """Set the entries of δm."""
        if self.is_constant:
            self.direction.value = change.reshape(self.direction.value.shape)
        else:
            self.direction.x.array[: self.size] = change
            self.direction.x.scatter_forward()

    def to_owners(self, sensitivities: np.ndarray) -> np.ndarray:
        """Sum each rank's numbers for all its values of m, ghosts included, into the entries."""
        if self.is_constant:
            return reduce_all(self.problem.comm, sensitivities.copy())
        x = self.direction.x
        x.array[:] = sensitivities
        x.scatter_reverse(dolfinx.la.InsertMode.add)
        return x.array[: self.size].copy()

    def differentiate(self, form: ufl.Form) -> ufl.Form:
        """Return the derivative of a form in the direction δm."""
        if not self.is_constant:
            return _differentiate(form, self.m, self.direction)
        # UFL differentiates by Functions only, so m becomes m + t, at t = 0.
        t = self._shift
        derivative = _differentiate(ufl.replace(form, {self.m: self.m + t}), t, self.direction)
        return ufl.replace(derivative, {t: ufl.zero(*self.m.ufl_shape)})

    @cached_property
    def _shift(self) -> fem.Function:
        return fem.Function(fem.functionspace(self.problem.mesh, ("DG", 0, self.m.ufl_shape)))

    @cached_property
    def arguments(self) -> tuple[fem.Function, fem.Function]:
        """Two fields to put in the places of a test and a trial function."""
        first = fem.Function(self.problem.V)
        return first, first.copy()

    def check(self, a: ufl.Form | fem.Form) -> None:
        """Raise unless a form holds m, and nothing else shares its values."""
        m = self.m
        if not isinstance(a, ufl.Form):
            raise ValueError(
                "A compiled form cannot be differentiated. Give the solver a as written."
            )
        self.check_no_alias(a)
        if self.problem.conditions_read(forms.values_of(m)):
            raise ValueError(
                "A Dirichlet value depends on m, and J would miss that part of the derivative. "
                "Give the condition a Constant or a Function of its own."
            )
        if not any(m is other for other in (*a.coefficients(), *a.constants())):
            raise ValueError(
                "m does not occur in a. Pass the very Function or Constant that a was written "
                "with; a number, or a Function that was interpolated from m, does not follow m."
            )
        if not self.is_constant and m.function_space.element.needs_dof_transformations:
            raise ValueError("m lies in an H(div) or H(curl) space. Use a Lagrange or DG space.")

    def check_no_alias(self, form: ufl.Form) -> None:
        """Raise if a form reads the values of m under another name."""
        m = self.m
        values = forms.values_of(m)
        others = [other for other in (*form.coefficients(), *form.constants()) if other is not m]
        has_alias = any(np.may_share_memory(values, forms.values_of(other)) for other in others)
        if on_any_rank(self.problem.comm, has_alias):
            raise ValueError(_SHARED)


def _differentiate(form: ufl.Form, m: fem.Function, direction: Any) -> ufl.Form:
    try:
        return ufl.algorithms.expand_derivatives(ufl.derivative(form, m, direction))
    except (ValueError, NotImplementedError) as error:
        raise ValueError(f"UFL cannot differentiate a with respect to m: {error}") from error
