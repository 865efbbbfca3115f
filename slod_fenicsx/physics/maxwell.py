"""The sesquilinear form of the time-harmonic Maxwell equations, for the electric field."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from slod_fenicsx.physics.absorption import absorption
from slod_fenicsx.physics.parameters import (
    Parameter,
    along,
    as_coefficient,
    as_wavenumber,
    is_nedelec,
    quadrature_degree,
    root,
    space_mesh,
)
from slod_fenicsx.physics.pml import PML
from slod_fenicsx.physics.samples import sample
from slod_fenicsx.physics.tags import Tags
from slod_fenicsx.support.parallel import on_any_rank


def maxwell_form(
    V: fem.FunctionSpace,
    kappa: Parameter,
    *,
    eps: Parameter = 1.0,
    mu: Parameter = 1.0,
    impedance: bool | Tags | None = None,
    facet_tags: MeshTags | None = None,
    pml: PML | None = None,
) -> ufl.Form:
    """Return the form of curl(μ⁻¹ curl E) - κ²εE, for the time dependence exp(-iωt). Collective.

        a(E, v) = (μ⁻¹ curl E, curl v) - (κ²εE, v) - iκ (Y E_t, v) on the impedance boundary.

    Here E_t is the tangential part of E, and Y = sqrt(ε/μ), or for tensors the admittance that
    likewise absorbs both polarisations at normal incidence. The rest of the boundary is a
    magnetic wall, unless ``dirichlet_bc`` makes it a perfect conductor. In 2D, E lies in the
    plane; for E normal to the plane use ``helmholtz_form``.

    Numbers become Constants, so other values reuse the compiled form.

    Args:
        V: A Nédélec space, "N1curl", in two or three dimensions.
        kappa: The wavenumber in vacuum, κ = ω/c, as a number, ``Constant``, ``Function`` or UFL
            expression.
        eps: The relative permittivity ε: likewise, a scalar or a tensor of shape (gdim, gdim).
            A positive imaginary part attenuates, and a negative real part makes a metal.
        mu: The relative permeability μ: a scalar, or in 3D a tensor.
        impedance: Where the absorbing condition holds: on the facets with this tag or these tags,
            everywhere (``True``) or nowhere (``False``). By default everywhere, but nowhere if
            there is a PML.
        facet_tags: The facet tags of the mesh, needed if ``impedance`` names tags.
        pml: An absorbing layer. Outside it the form is unchanged.

    Returns:
        A plain UFL form, to which further terms can be added.

    Raises:
        ValueError: If the space is of another kind, a coefficient is not finite or has the wrong
            shape, μ is singular, a tag does not exist, or the PML does not fit the mesh.
        TypeError: If an argument is of the wrong kind.
    """
    mesh = space_mesh(V)
    dim = mesh.geometry.dim
    if not is_nedelec(V) or V.value_shape != (dim,):
        raise ValueError(
            "V must be a Nédélec space, since Lagrange elements give spurious electromagnetic "
            "fields. Make one with dolfinx.fem.functionspace(mesh, ('N1curl', 1))."
        )
    kappa = as_wavenumber(mesh, kappa)
    eps, mu = (as_coefficient(mesh, c, n, tensor=True) for n, c in (("eps", eps), ("mu", mu)))
    if mu.ufl_shape == (2, 2):
        raise ValueError(
            "In 2D mu must be a scalar, since the magnetic field is normal to the plane. "
            "Give the entry μ_zz of the tensor."
        )
    values = sample(mesh, mu=mu)["mu"]
    if on_any_rank(mesh.comm, not (np.linalg.det(values) if mu.ufl_shape else values).all()):
        raise ValueError("mu must be invertible everywhere. Look for gaps in its data.")
    tensors = eps.ufl_shape != (), mu.ufl_shape != ()

    def wavelength(axis: int, kappa: Any, eps: Any, mu: Any) -> Any:
        # The fields of a wave along an axis point across it.
        eps, mu = (
            sum(c[i, i] for i in range(dim) if i != axis) / (dim - 1) if tensor else c
            for c, tensor in zip((eps, mu), tensors, strict=True)
        )
        return 1 / (kappa * root(eps) * root(mu))

    open_ends = absorption(
        mesh, impedance, facet_tags, pml, wavelength, kappa=kappa, eps=eps, mu=mu
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # A stretch of the coordinates acts on these equations like a change of ε and μ.
    stiffness = ufl.inv(mu) if dim == 2 else open_ends.scaled(ufl.inv(mu), inverse=False)
    stiffness /= open_ends.volume
    mass = kappa * kappa * open_ends.volume * open_ends.scaled(eps)
    admittance = open_ends.scaled(_admittance(eps, mu, ufl.FacetNormal(mesh)))
    return open_ends.form(
        ufl.inner(stiffness * ufl.curl(u), ufl.curl(v)) - ufl.inner(mass * u, v),
        kappa * (admittance * u),
        v,
        quadrature_degree(V.ufl_element().degree, kappa, eps, mu),
    )


def _admittance(eps: Expr, mu: Expr, n: Expr) -> Expr:
    """Return the tensor Y for which H × n = YE in any wave that travels along n."""
    (dim,) = n.ufl_shape
    tangential = ufl.Identity(dim) - _dyad(n, n)
    if eps.ufl_shape == mu.ufl_shape == ():
        return ufl.sqrt(eps) / ufl.sqrt(mu) * tangential

    def across(c: Expr) -> tuple[Expr, Expr]:
        """Eliminate the normal field: return what acts on the rest, and its determinant."""
        if c.ufl_shape == ():
            return c * tangential, c if dim == 2 else c * c
        return c - _dyad(c * n, c.T * n) / along(c, n), ufl.det(c) / along(c, n)

    (e, det_e), (m, det_m) = across(eps), across(mu)
    if dim == 2:
        return ufl.sqrt(det_e) / ufl.sqrt(mu) * tangential
    # Y solves Y adj(m)ᵀ Y = e, and the root of a 2 × 2 matrix follows from its trace and its
    # determinant. Scaled by the trace, the root of the determinant has the right sign in a metal.
    mean = (ufl.tr(m) * ufl.tr(e) - ufl.tr(m.T * e)) / 2
    geometric = mean * ufl.sqrt(det_e * det_m / (mean * mean))
    return (e + geometric / det_m * m.T) / ufl.sqrt(2 * (mean + geometric))


def _dyad(a: Expr, b: Expr) -> Expr:
    """Return abᵀ. UFL's `outer` would conjugate a."""
    i, j = ufl.indices(2)
    return ufl.as_tensor(a[i] * b[j], (i, j))
