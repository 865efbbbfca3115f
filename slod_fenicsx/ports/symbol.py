"""The coefficients of a form's terms, integrated over some facets.

With ∂₀u = u, an integrand of first derivatives is Σ cᵢⱼ ∂ⱼu ∂ᵢv̄. The matrix c is its *symbol*, and
that of the Helmholtz equation is diag(−κ², A). It does not depend on how the form was written, on
its quadrature rule or on the elements. Terms with higher derivatives do not enter it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from slod_fenicsx.physics.quadrature import quadrature_rule
from slod_fenicsx.support.parallel import on_any_rank

#: Values at quadrature points are continued to the facets by a polynomial of at most this degree.
_FIT_DEGREE = 2


class Term(NamedTuple):
    """An integrand with a trial and a test function, and the facets to integrate it over.

    Attributes:
        integrand: The integrand.
        facets: (n, 2) a cell and its local facet, or (n, 4) two of those for interior facets.
    """

    integrand: Expr
    facets: np.ndarray


class Symbols:
    """The integral of the symbol of a sum of terms, over the facets of each of some cells."""

    def __init__(
        self, Q: fem.FunctionSpace, terms: Sequence[Term], cells: np.ndarray, rule: dict[str, Any]
    ) -> None:
        """Compile the terms. Collective.

        Args:
            Q: The space of symbols that are constant on each cell.
            terms: The terms.
            cells: The first cell of each of their facets must be among these.
            rule: The metadata of the quadrature rule.
        """
        mesh = Q.mesh
        terms = [term for term in terms if on_any_rank(mesh.comm, len(term.facets))]
        domains: dict[str, list[tuple[int, np.ndarray]]] = {"ds": [], "dS": []}
        integrals = []
        for number, (integrand, facets) in enumerate(terms):
            kind = "ds" if facets.shape[1] == 2 else "dS"
            domains[kind].append((number, facets.ravel()))
            test = ufl.TestFunction(Q) if kind == "ds" else ufl.TestFunction(Q)("+")
            measure = ufl.Measure(kind, mesh, number, rule, domains[kind])
            product = ufl.inner(_symbol(integrand, mesh.geometry.dim), test)
            integrals += (product * measure).integrals()
        self._form = fem.form(ufl.Form(integrals)) if integrals else None
        self._rows = Q.dofmap.list[cells, 0]
        # Only the pages that hold those rows ever take up memory.
        self._vector = np.zeros((len(Q.dofmap.list), *Q.value_shape), dtype=complex)

    def assemble(self) -> np.ndarray:
        """Return the (cells, d + 1, d + 1) integrals, for the present coefficients. Local."""
        self._vector[self._rows] = 0
        if self._form is not None:
            fem.assemble_vector(self._vector.reshape(-1), self._form)
        return self._vector[self._rows]


def _symbol(integrand: Expr, dim: int) -> Expr:
    """Return the symbol, by giving the arguments and their gradients the values zero and one."""
    integrand = expand_derivatives(integrand)
    fits = {f: _on_facets(f) for f in extract_type(integrand, ufl.Coefficient)}
    derivatives = [d for d in extract_type(integrand, ufl.classes.Grad) if _arguments_of(d)]
    zeros = {each: ufl.zero(*each.ufl_shape) for each in derivatives}

    def entry(*indices: int) -> Expr:
        values = fits | zeros
        for argument in _arguments_of(integrand):
            value, *gradient = np.eye(dim + 1)[indices[argument.number()]].tolist()
            values[argument] = ufl.as_ufl(value)
            values[ufl.grad(argument)] = ufl.as_vector(gradient)
        return ufl.replace(integrand, values)

    return ufl.as_matrix([[entry(i, j) for j in range(dim + 1)] for i in range(dim + 1)])


def _arguments_of(expression: Expr) -> set[ufl.Argument]:
    return extract_type(expression, ufl.Argument)


def _on_facets(function: fem.Function) -> Expr:
    """Return a function, or what stands for it if it has values at quadrature points only."""
    if quadrature_rule(a=function) is None:
        return function
    if not function.ufl_element().is_mixed:
        return _fitted(function)
    parts = [_on_facets(part.collapse()) for part in function.split()]
    return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])


def _fitted(function: fem.Function) -> fem.Function:
    """Return a polynomial on each cell that fits the present values at quadrature points."""
    V = function.function_space
    points, _ = V.ufl_element().custom_quadrature()
    for degree in range(_FIT_DEGREE, -1, -1):
        element = basix.ufl.element("DG", V.mesh.basix_cell(), degree)
        basis = element.tabulate(0, points)[0]
        if np.linalg.matrix_rank(basis) == element.dim:
            break
    if V.value_shape:
        symmetry = True if V.dofmap.bs < np.prod(V.value_shape) else None
        element = basix.ufl.blocked_element(element, V.value_shape, symmetry)
    fit = fem.Function(fem.functionspace(V.mesh, element))
    values = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    dofs = fit.function_space.dofmap.list
    fit.x.array.reshape(-1, V.dofmap.bs)[dofs] = np.linalg.pinv(basis) @ values
    return fit
