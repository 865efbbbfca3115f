"""The derivative ∂A/∂m of the element matrices, for a Function or Constant m of the form."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from slod_fenicsx.fine.elements import Elements, Kernels
from slod_fenicsx.fine.problem import Problem
from slod_fenicsx.support.parallel import collective

_NOT_DIFFERENTIABLE = (
    "a is not complex-differentiable in m, or its derivative is not finite. Look for conj, real, "
    "imag or abs of m, also in the second factor of ufl.inner, which is conjugated: write "
    "inner(m * u, v), not inner(u, m * v)."
)


class Derivative:
    """Turns a change δm into element matrices δA, and sensitivities to those into ones to m.

    Attributes:
        size: The length of δm on this rank.
    """

    def __init__(self, problem: Problem, elements: Elements, m: Any) -> None:
        """Compile the derivative, and check that it is one in the complex sense. Collective."""
        self._problem, self._elements, a = problem, elements, problem.a
        _check(a, m)
        self._is_constant = isinstance(m, fem.Constant)
        # UFL differentiates by Functions only, so a Constant c becomes c + t with t = 0.
        space = (
            fem.functionspace(problem.mesh, ("DG", 0, m.ufl_shape))
            if self._is_constant
            else m.function_space
        )
        variable = fem.Function(space) if self._is_constant else m
        # Made last, the direction comes last among the packed coefficients.
        self._direction = fem.Function(space)
        a = ufl.replace(a, {m: m + variable}) if self._is_constant else a
        if _takes_modulus(a, variable):
            raise ValueError(_NOT_DIFFERENTIABLE)
        try:
            form = ufl.algorithms.expand_derivatives(ufl.derivative(a, variable, self._direction))
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"UFL cannot differentiate a with respect to m: {error}") from error
        if form.empty():
            raise ValueError("a does not vary smoothly with m, which occurs in conditions only.")
        compiled, domains = problem.compile(form)
        self._form = problem.bind(compiled, problem.V, domains)
        dofmap = space.dofmap
        self._owned = dofmap.index_map.size_local * dofmap.bs
        self.size = m.value.size if self._is_constant else self._owned
        self._check_linear()

    def along(self, change: np.ndarray) -> Kernels:
        """Return the kernels of δA for a δm. Collective."""
        x = self._direction.x
        x.array[: self._owned] = np.resize(change, self._owned)
        x.scatter_forward()
        return Kernels(self._elements, self._form)

    def _check_linear(self) -> None:
        """Compare δA for δm and for i δm, where each integral runs."""
        elements, rng = self._elements, np.random.default_rng(0)
        change = 1 + rng.random(self.size)
        real, imaginary = self.along(change), self.along(1j * change)
        samples = [np.arange(elements.num_cells, len(elements.labels))]
        for integral in real.integrals:
            if integral.kind != fem.IntegralType.interior_facet:
                samples.append(np.flatnonzero(np.diff(integral.start)))
        most = max(2**18 // elements.size**2, 64)
        items = np.unique(
            np.concatenate([rng.choice(s, min(len(s), most), False) for s in samples])
        )
        first, second = real.matrices(items), imaginary.matrices(items)
        gap, size = (np.abs(d).sum(axis=(1, 2)) for d in (second - 1j * first, first))
        with collective(self._problem.comm):
            if not (gap <= 1e-8 * size + 1e-14 * size.max(initial=0)).all():
                raise ValueError(_NOT_DIFFERENTIABLE)

    def transpose(self) -> "Accumulator":
        """Start a sum of sensitivities. Collective."""
        return Accumulator(self._elements, self.along(np.zeros(self.size)), self._direction)

    def collect(self, total: "Accumulator") -> np.ndarray:
        """Return the finished sum, in the layout of δm. Collective."""
        x = self._direction.x
        x.array[:] = total.values
        x.scatter_reverse(dolfinx.la.InsertMode.add)
        owned = x.array[: self._owned].copy()
        if self._is_constant:
            return self._problem.comm.allreduce(owned.reshape(-1, self.size).sum(axis=0))
        return owned


class Accumulator:
    """Sums G : ∂A/∂m_k over elements, for each owned and ghost degree of freedom k of m."""

    def __init__(self, elements: Elements, kernels: Kernels, direction: fem.Function) -> None:
        """Take the kernels of δA at δm = 0."""
        self._elements, self._kernels, self._dofmap = (
            elements,
            kernels,
            direction.function_space.dofmap,
        )
        self.values = np.zeros(len(direction.x.array), dtype=complex)

    def add(self, items: np.ndarray, G: np.ndarray) -> None:
        """Add the (m, p, p) sensitivities to the matrices of some elements."""
        elements, nodes, bs = self._elements, self._dofmap.list, self._dofmap.bs
        count, is_cell = nodes.shape[1] * bs, items < elements.num_cells
        G = elements.orient_back(items, G).reshape(len(items), -1)
        facets = elements.facets[(items[~is_cell] - elements.num_cells) // 4]
        # An interior facet packs the values of its first cell, and then those of its second.
        groups = [(is_cell, items[is_cell], count)]
        groups += [(~is_cell, facets[:, 0], 2 * count), (~is_cell, facets[:, 2], count)]
        for chosen, cells, back in groups:
            for k in range(count if len(cells) else 0):
                matrices = self._kernels.matrices(items[chosen], unit=k - back)
                terms = np.einsum("ij,ij->i", matrices.reshape(len(cells), -1), G[chosen])
                np.add.at(self.values, bs * nodes[cells, k // bs] + k % bs, terms)


def _takes_modulus(a: ufl.Form, m: fem.Function) -> bool:
    """Tell whether a holds |f(m)| outside conditions. UFL differentiates that as if f were real."""
    pending, seen = [(integral.integrand(), False) for integral in a.integrals()], set()
    while pending:
        node, inside = pending.pop()
        if inside and node is m:
            return True
        if (id(node), inside) not in seen and not isinstance(node, ufl.classes.Condition):
            seen.add((id(node), inside))
            pending += [(o, inside or isinstance(node, ufl.classes.Abs)) for o in node.ufl_operands]
    return False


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
