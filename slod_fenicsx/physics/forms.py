"""The sesquilinear form of the Helmholtz equation."""

import math

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from slod_fenicsx.physics.boundaries import boundary_part
from slod_fenicsx.physics.parameters import (
    Parameter,
    along,
    as_diffusion,
    as_wavenumber,
    quadrature_degree,
    scalar_space_mesh,
)
from slod_fenicsx.physics.pml import PML, check_impedance_facets, stretches
from slod_fenicsx.physics.tags import Tags


def helmholtz_form(
    V: fem.FunctionSpace,
    kappa: Parameter,
    *,
    A: Parameter = 1.0,
    impedance: bool | Tags | None = None,
    facet_tags: MeshTags | None = None,
    pml: PML | None = None,
) -> ufl.Form:
    """Return the form of -div(A grad u) - κ²u, for the time dependence exp(-iωt). Collective.

        a(u, v) = (A grad u, grad v) - (κ²u, v) - i (κ sqrt(n·An) u, v) on the impedance boundary.

    The impedance condition absorbs a wave at normal incidence, whatever A is. The rest of the
    boundary has the Neumann condition n·A grad u = 0, unless ``dirichlet_bc`` constrains it.
    For acoustics with speed c and density ρ, take A = 1/ρ and κ = ω / (c sqrt(ρ)).

    Numbers become ``Constant``s, so other values reuse the compiled form. That does not reach
    into UFL expressions: in ``omega / c``, make ``omega`` a ``Constant`` yourself.

    Args:
        V: A scalar Lagrange space in one, two or three dimensions.
        kappa: κ, as a number, ``Constant``, ``Function`` or UFL expression. A positive imaginary
            part attenuates.
        A: Likewise, a scalar or a tensor of shape (gdim, gdim).
        impedance: Where the impedance condition holds: on the facets with this tag or these tags,
            everywhere (``True``) or nowhere (``False``). By default everywhere, but nowhere if
            there is a PML.
        facet_tags: The facet tags of the mesh, needed if ``impedance`` names tags.
        pml: An absorbing layer. Outside it the form is unchanged.

    Returns:
        A plain UFL form, to which further terms can be added.

    Raises:
        ValueError: If a coefficient is not finite, has the wrong shape or lives on another mesh,
            if a tag does not exist, or if the PML does not fit the mesh.
        TypeError: If an argument is of the wrong kind.
    """
    mesh = scalar_space_mesh(V)
    if pml is not None and not isinstance(pml, PML):
        raise TypeError(f"pml must be None or PML(width), not {pml!r}.")
    kappa, A = as_wavenumber(mesh, kappa), as_diffusion(mesh, A)
    absorbing = boundary_part(
        mesh, pml is None if impedance is None else impedance, facet_tags, "impedance"
    )

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = ufl.FacetNormal(mesh)
    # kappa**2 would compile to a complex pow() per quadrature point.
    stiffness, mass, admittance = A, kappa * kappa, kappa * ufl.sqrt(along(A, n))
    if pml is not None:
        if absorbing is not None:
            check_impedance_facets(pml, mesh, absorbing[1])
        s = stretches(pml, mesh, kappa, A)
        volume = math.prod(s)
        inverse = ufl.diag(ufl.as_vector([1 / s_i for s_i in s]))
        stiffness = volume * (inverse * A * inverse)
        mass *= volume
        # An impedance side that runs into the layer is stretched along itself only.
        admittance *= volume * along(inverse, n)

    # The stretch does not raise the degree. That would slow down all cells, and gains no accuracy.
    degree = quadrature_degree(V.ufl_element().degree, kappa, A)
    integrand = ufl.inner(stiffness * ufl.grad(u), ufl.grad(v)) - ufl.inner(mass * u, v)
    form = integrand * ufl.dx(domain=mesh, degree=degree)
    if absorbing is not None:
        form += ufl.inner(-1j * admittance * u, v) * absorbing[0](degree=degree)
    return form
