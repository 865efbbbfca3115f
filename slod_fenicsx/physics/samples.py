"""The values of coefficients at a few points of each cell."""

import math
from collections.abc import Callable
from functools import partial

import basix
import numpy as np
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.algorithms.comparison_checker import do_comparison_check
from ufl.core.expr import Expr

from slod_fenicsx.physics.quadrature import quadrature_rule


def sample_points(mesh: Mesh, **coefficients: Expr) -> np.ndarray:
    """Return the reference points at which some coefficients are sampled together.

    These are the quadrature points if a coefficient is given there, and else the midpoint.
    """
    points, _ = _rule(mesh, **coefficients)
    return points


def _rule(mesh: Mesh, **coefficients: Expr) -> tuple[np.ndarray, np.ndarray]:
    midpoint = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    return quadrature_rule(**coefficients) or (midpoint, np.ones(1))


def sampler(mesh: Mesh, expression: Expr, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from some cells to the present values at their points. Collective.

    The values have the shape (cells × points, *ufl_shape).
    """
    # The two common cases need no compiler.
    if isinstance(expression, fem.Constant):
        return partial(_of_constant, expression, len(points))
    if isinstance(expression, fem.Function) and _is_cellwise(expression):
        return partial(_of_cellwise, expression, len(points))
    # This makes the operands of comparisons real, as compiling a form does.
    checked = do_comparison_check(expression)
    compiled = fem.Expression(checked, points, comm=mesh.comm, dtype=default_scalar_type)
    return lambda cells: compiled.eval(mesh, cells).reshape(-1, *expression.ufl_shape)


def sample(mesh: Mesh, **coefficients: Expr) -> dict[str, np.ndarray]:
    """Return the values of some coefficients at the same points of all owned cells. Collective."""
    points = sample_points(mesh, **coefficients)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return {name: sampler(mesh, c, points)(cells) for name, c in coefficients.items()}


def cell_means(u: fem.Function, name: str) -> fem.Function:
    """Return the means of a function over its quadrature points, as a DG0 function. Collective."""
    mesh = u.function_space.mesh
    points, weights = _rule(mesh, **{name: u})
    means = fem.Function(fem.functionspace(mesh, ("DG", 0, u.ufl_shape)), dtype=u.dtype)
    dofs = means.function_space.dofmap.list[:, 0]
    compiled = fem.Expression(u, points, comm=mesh.comm, dtype=u.dtype)
    values = compiled.eval(mesh, np.arange(len(dofs), dtype=np.int32))
    means.x.array.reshape(-1, *u.ufl_shape)[dofs] = np.average(values, axis=1, weights=weights)
    return means


def _is_cellwise(function: fem.Function) -> bool:
    """Tell whether a function stores one value for each cell, with all its components."""
    element = function.ufl_element()
    is_whole = function.function_space.dofmap.bs == math.prod(function.ufl_shape)
    return is_whole and not element.is_quadrature and element.embedded_superdegree == 0


def _of_constant(constant: fem.Constant, num_points: int, cells: np.ndarray) -> np.ndarray:
    return np.broadcast_to(constant.value, (len(cells) * num_points, *constant.ufl_shape))


def _of_cellwise(function: fem.Function, num_points: int, cells: np.ndarray) -> np.ndarray:
    dofs = function.function_space.dofmap.list[cells, 0]
    return function.x.array.reshape(-1, *function.ufl_shape)[dofs.repeat(num_points)]
