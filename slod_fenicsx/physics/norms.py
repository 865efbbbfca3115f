"""Errors in the energy norm, which is the paper's V-norm."""

import math

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from slod_fenicsx.physics.elements import has_quadrature_element
from slod_fenicsx.physics.parameters import (
    Parameter,
    as_diffusion,
    as_expression,
    as_wavenumber,
    is_nedelec,
    quadrature_degree,
    space_mesh,
)
from slod_fenicsx.physics.quadrature import check_between_points, check_one_rule


def relative_error(
    u: fem.Function,
    reference: Expr,
    kappa: Parameter,
    *,
    A: Parameter = 1.0,
    dx: ufl.Measure | None = None,
) -> float:
    r"""Return the error of a field relative to a reference, in the energy norm.

    .. math:: \|v\|^2 = \int |A \nabla v \cdot \nabla \bar v| + |\kappa v|^2

    For real, positive A and κ this is the paper's weighted V-norm. A vector field is summed over
    its components. For ``u`` in a Nédélec space the curl replaces the gradient, and in an H(div)
    space the divergence does. The derivatives of a function that jumps, as in a DG space, are taken
    cell by cell, and its jumps do not count. With A = 0 and κ = 1 the norm is that of L².
    Collective.

    Args:
        u: The approximation, a scalar or vector field. Of a mixed function, pass a part
            ``u.sub(i)``.
        reference: A ``Function`` on any space of the same mesh, or a UFL expression.
        kappa: κ, as for ``helmholtz_form``.
        A: The weight of the gradient, as for ``helmholtz_form``, or of what replaces it. Take
            A = μ and κ = ω sqrt(ρ) for a solid, and A = 1/μ and κ sqrt(ε) for Maxwell's equations.
        dx: A cell measure, such as ``dx(1)`` for the part outside a PML. By default the whole mesh.

    Returns:
        The relative error, the same on all ranks.

    Raises:
        ValueError: If the arguments live on different meshes, or the reference has norm zero.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if not isinstance(reference, Expr):
        raise TypeError(
            f"reference must be a Function or a UFL expression, not {type(reference).__name__}."
        )
    if u.ufl_element().is_mixed or len(u.ufl_shape) > 1:
        raise ValueError(
            "u must be a scalar or a vector field, not a mixed function or a tensor. "
            "Measure its parts u.sub(i) one by one."
        )
    if has_quadrature_element(u.function_space):
        raise ValueError("u is in a quadrature space, and has no gradient. Project it onto DG.")
    V = u.function_space
    mesh = space_mesh(V)
    reference = as_expression(mesh, reference, "reference")
    if reference.ufl_shape != u.ufl_shape:
        wanted = f"a vector of shape {u.ufl_shape}" if u.ufl_shape else "a scalar"
        raise ValueError(f"reference must be {wanted}, but has shape {reference.ufl_shape}.")
    kappa = as_wavenumber(mesh, kappa)
    A = as_diffusion(mesh, A)
    check_one_rule(kappa=kappa, A=A)
    check_between_points("the energy norm needs its derivatives", reference=reference)
    derivative = ufl.curl if is_nedelec(V) else ufl.grad
    if V.ufl_element().sobolev_space == ufl.HDiv:
        derivative = ufl.div
        if A.ufl_shape:
            raise ValueError("The divergence is a scalar, so its weight A must be a scalar too.")
    if is_nedelec(V) and A.ufl_shape == (2, 2):
        raise ValueError("In 2D the curl is a scalar, so its weight A must be a scalar too.")
    measure = ufl.dx if dx is None else dx
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != "cell":
        raise TypeError("dx must be a cell measure, such as ufl.Measure('dx', ...)(tag).")
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise ValueError("dx is defined on another mesh. Define it on the mesh of u.")

    degree = V.ufl_element().degree
    if not isinstance(reference, fem.Function):
        difference = u - reference
        degree += 2
    elif reference.function_space != V or V.component():
        difference = u - reference
        degree = max(degree, reference.ufl_element().degree)
    else:
        # Subtracting the coefficients first keeps the rounding of the gradients out of the error.
        difference = fem.Function(V)
        difference.x.array[:] = u.x.array - reference.x.array
    metadata = {"quadrature_degree": quadrature_degree(degree, kappa, A), **measure.metadata()}
    measure = measure.reconstruct(domain=mesh.ufl_domain(), metadata=metadata)

    def norm(v: Expr) -> float:
        slope = derivative(v)
        slope = slope.T if len(slope.ufl_shape) == 2 else slope  # A acts on the derivatives
        density = abs(ufl.inner(A * slope, slope)) + ufl.inner(kappa * v, kappa * v)
        return math.sqrt(abs(mesh.comm.allreduce(fem.assemble_scalar(fem.form(density * measure)))))

    scale = norm(reference)
    if scale == 0:
        raise ValueError(
            "The reference has norm zero, so there is no relative error. "
            "Check that it holds a solution, and that the tag of dx exists."
        )
    return norm(difference) / scale
