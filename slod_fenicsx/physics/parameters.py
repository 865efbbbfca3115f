"""Turn what users pass for κ, A and other data into checked UFL expressions."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from slod_fenicsx.physics.samples import sample
from slod_fenicsx.support.errors import check_unmasked
from slod_fenicsx.support.parallel import on_any_rank

Parameter: TypeAlias = npt.ArrayLike | Expr
"""A number or array, a ``Constant``, a ``Function`` or any UFL expression of those."""


class _OrderedConstant(fem.Constant):
    """A ``Constant`` that keeps its place in a form, however many were made before it.

    UFL sorts operands by their ``repr``, in which the 100th constant comes before the 99th. The
    reordered form would be compiled anew in the middle of a sweep.
    """

    def __repr__(self) -> str:
        return f"Constant({self.ufl_domain()!r}, {self.ufl_shape!r}, count={self.count():12d})"


def constant(mesh: Mesh, value: npt.ArrayLike) -> fem.Constant:
    """Wrap numbers in a ``Constant``: a literal would be compiled into the form."""
    return _OrderedConstant(mesh, np.array(value, dtype=default_scalar_type))


def space_mesh(V: fem.FunctionSpace) -> Mesh:
    """Return the mesh of ``V``, after checking that ``V`` is a function space."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(
            f"V must be a function space, not {type(V).__name__}. "
            "Make one with dolfinx.fem.functionspace(mesh, ('Lagrange', 1))."
        )
    return V.mesh


def scalar_space_mesh(V: fem.FunctionSpace) -> Mesh:
    """Return the mesh of ``V``, after checking that ``V`` is a scalar function space."""
    mesh = space_mesh(V)
    if V.value_shape != ():
        raise ValueError(f"V must be a scalar space, but its values have shape {V.value_shape}.")
    return mesh


def is_nedelec(V: fem.FunctionSpace) -> bool:
    """Tell whether ``V`` is a space of edge elements, whose fields have a curl."""
    return V.ufl_element().sobolev_space == ufl.HCurl


def as_numbers(value: Any, name: str) -> npt.NDArray[Any]:
    """Return ``value`` as an array of finite real or complex numbers, or raise."""
    check_unmasked(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a number or a rectangular array of numbers.") from error
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must be numeric, not {value!r:.60}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values. Replace them by finite ones.")
    return array


def as_expression(mesh: Mesh, value: Parameter, name: str) -> Expr:
    """Return ``value`` as a UFL expression on ``mesh``, with numbers held in a ``Constant``."""
    if not isinstance(value, Expr):
        if callable(value):
            raise TypeError(
                f"{name} cannot be a Python function. Interpolate it into a Function, "
                "or write it in terms of ufl.SpatialCoordinate(mesh)."
            )
        return constant(mesh, as_numbers(value, name))
    if extract_type(value, ufl.Argument):
        raise ValueError(f"{name} must not contain a trial or test function.")
    constants = extract_type(value, ufl.Constant)
    domains = {*extract_domains(value), *(c.ufl_domain() for c in constants)}
    if not domains:  # literals only, such as ufl.as_matrix([[2, 0], [0, 1]])
        entries = [value((), component=index) for index in np.ndindex(value.ufl_shape)]
        return constant(mesh, as_numbers(entries, name).reshape(value.ufl_shape))
    if domains != {mesh.ufl_domain()}:
        raise ValueError(f"{name} is defined on another mesh. Define it on the same mesh.")
    for data in constants | extract_type(value, ufl.Coefficient):
        if data.dtype != default_scalar_type:
            raise TypeError(
                f"{name} holds a {type(data).__name__} of type {np.dtype(data.dtype)}, but forms "
                f"need {np.dtype(default_scalar_type)}. Create it with dolfinx.default_scalar_type."
            )
    return value


def _finite_values(mesh: Mesh, expression: Expr, name: str) -> npt.NDArray[Any]:
    """Return samples of ``expression``, after checking that they are finite. Collective."""
    if isinstance(expression, fem.Constant):
        values = expression.value
    elif isinstance(expression, fem.Function):
        values = expression.x.array
    else:
        values = sample(mesh, **{name: expression})[name]
    if on_any_rank(mesh.comm, not np.isfinite(values).all()):
        raise ValueError(
            f"{name} holds NaN or infinite values. Look for gaps in its data, a division by zero, "
            "or a frequency outside its table."
        )
    return values


def as_coefficient(mesh: Mesh, value: Parameter, name: str, *, tensor: bool = False) -> Expr:
    """Return a finite scalar coefficient, or if allowed a (gdim, gdim) tensor. Collective."""
    return _sampled(mesh, value, name, tensor)[0]


def _sampled(mesh: Mesh, value: Parameter, name: str, tensor: bool) -> tuple[Expr, np.ndarray]:
    """Return a checked coefficient, and samples of it. Collective."""
    expression, gdim = as_expression(mesh, value, name), mesh.geometry.dim
    if expression.ufl_shape not in ((), (gdim, gdim) if tensor else ()):
        raise ValueError(
            f"{name} must be a scalar{f' or a {gdim} x {gdim} tensor' if tensor else ''}, but has "
            f"shape {expression.ufl_shape}. For an array of pixels use coefficient_from_image."
        )
    return expression, _finite_values(mesh, expression, name)


def as_wavenumber(mesh: Mesh, kappa: Parameter, name: str = "kappa") -> Expr:
    """Return the checked coefficient κ, or a frequency. Collective."""
    expression, values = _sampled(mesh, kappa, name, tensor=False)
    if on_any_rank(mesh.comm, (values.real < 0).any()):
        raise ValueError(
            f"{name} has a negative real part, which turns outgoing waves into incoming ones. "
            f"The time convention is exp(-iωt): use Re {name} >= 0, and Im {name} > 0 for loss."
        )
    return expression


def as_diffusion(mesh: Mesh, A: Parameter) -> Expr:
    """Return the checked coefficient A, a scalar or a (gdim, gdim) tensor. Collective."""
    return as_coefficient(mesh, A, "A", tensor=True)


def root(value: Any) -> Any:
    """Return the square root of a UFL expression or of an array."""
    return ufl.sqrt(value) if isinstance(value, Expr) else np.sqrt(value)


def along(A: Expr, direction: Expr) -> Expr:
    """Return d·Ad for a unit vector d. A wave along d has the wavenumber κ / sqrt(d·Ad)."""
    return A if A.ufl_shape == () else ufl.dot(direction, A * direction)


def is_uniform(*expressions: Expr) -> bool:
    """Tell whether the expressions are built from constants alone."""
    varying = (ufl.Coefficient, ufl.classes.GeometricQuantity)
    return not any(extract_type(e, kind) for e in expressions for kind in varying)


def quadrature_degree(degree: int, *coefficients: Expr) -> int:
    """Return the quadrature degree for products of two functions of the given ``degree``.

    It is exact on affine cells if the coefficients are constant on each cell. Others get two
    degrees more, one Gauss point per axis, which keeps the quadrature error below that of the
    discretisation. UFL's own estimate adds up the degrees of all factors and denominators.
    """
    varies = any(
        extract_type(c, ufl.SpatialCoordinate)
        or any(f.ufl_element().embedded_superdegree for f in extract_type(c, ufl.Coefficient))
        for c in coefficients
    )
    return 2 * degree + (2 if varies else 0)
