"""The sesquilinear form of the Helmholtz equation."""

from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from slod_fenicsx.physics.absorption import absorption
from slod_fenicsx.physics.parameters import (
    Parameter,
    along,
    as_diffusion,
    as_wavenumber,
    quadrature_degree,
    root,
    scalar_space_mesh,
)
from slod_fenicsx.physics.pml import PML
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

    Numbers become Constants, so other values reuse the compiled form. That does not reach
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
    kappa, A = as_wavenumber(mesh, kappa), as_diffusion(mesh, A)
    tensor = A.ufl_shape != ()

    def wavelength(axis: int, kappa: Any, A: Any) -> Any:
        return root(A[axis, axis] if tensor else A) / kappa

    open_ends = absorption(mesh, impedance, facet_tags, pml, wavelength, kappa=kappa, A=A)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # kappa**2 would compile to a complex pow() per quadrature point.
    stiffness, mass = open_ends.volume * open_ends.scaled(A), kappa * kappa * open_ends.volume
    admittance = kappa * ufl.sqrt(along(A, ufl.FacetNormal(mesh)))
    return open_ends.form(
        ufl.inner(stiffness * ufl.grad(u), ufl.grad(v)) - ufl.inner(mass * u, v),
        admittance * u,
        v,
        quadrature_degree(V.ufl_element().degree, kappa, A),
    )
