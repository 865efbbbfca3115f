"""The sesquilinear form of time-harmonic elastic waves in an isotropic solid."""

import itertools
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from slod_fenicsx.physics.absorption import absorption
from slod_fenicsx.physics.parameters import (
    Parameter,
    as_coefficient,
    as_wavenumber,
    quadrature_degree,
    root,
    space_mesh,
)
from slod_fenicsx.physics.pml import PML
from slod_fenicsx.physics.samples import sample
from slod_fenicsx.physics.tags import Tags
from slod_fenicsx.support.parallel import on_any_rank


def elastic_form(
    V: fem.FunctionSpace,
    omega: Parameter,
    *,
    lam: Parameter | None = None,
    mu: Parameter | None = None,
    vp: Parameter | None = None,
    vs: Parameter | None = None,
    rho: Parameter = 1.0,
    impedance: bool | Tags | None = None,
    facet_tags: MeshTags | None = None,
    pml: PML | None = None,
) -> ufl.Form:
    """Return the form of -div σ(u) - ρω²u, for the time dependence exp(-iωt). Collective.

        a(u, v) = (λ div u, div v) + (2μ ε(u), ε(v)) - (ρω²u, v)
                  - iω (ρ vp u_n + ρ vs u_t, v) on the impedance boundary.

    Here ε is the symmetric gradient, and u_n and u_t are the normal and the tangential part of u.
    These dashpots absorb P and S waves at normal incidence. The rest of the boundary is a free
    surface, unless ``dirichlet_bc`` constrains it. In 2D the solid is in plane strain.

    Give either ``lam`` and ``mu``, or ``vp`` and ``vs``. Each coefficient is a scalar: a number,
    ``Constant``, ``Function`` or UFL expression. Numbers become Constants, so other values
    reuse the compiled form. A negative imaginary part of a modulus or speed attenuates, as in
    ``vs * (1 - 0.5j / Q)``.

    Args:
        V: A Lagrange space of vectors with gdim components, in two or three dimensions.
        omega: The angular frequency ω. A positive imaginary part attenuates.
        lam: Lamé's first parameter λ.
        mu: The shear modulus μ.
        vp: The speed of P waves, sqrt((λ + 2μ) / ρ).
        vs: The speed of S waves, sqrt(μ / ρ).
        rho: The density ρ.
        impedance: Where the dashpots are: on the facets with this tag or these tags, everywhere
            (``True``) or nowhere (``False``). By default everywhere, but nowhere if there is a PML.
        facet_tags: The facet tags of the mesh, needed if ``impedance`` names tags.
        pml: An absorbing layer. Outside it the form is unchanged.

    Returns:
        A plain UFL form, to which further terms can be added.

    Raises:
        ValueError: If the space is of another kind, the coefficients describe no solid, a tag does
            not exist, or the PML does not fit the mesh.
        TypeError: If an argument is of the wrong kind, or not exactly one pair is given.
    """
    mesh = space_mesh(V)
    dim, element = mesh.geometry.dim, V.ufl_element()
    if dim == 1 or V.value_shape != (dim,) or element.sobolev_space != ufl.H1 or element.is_mixed:
        raise ValueError(
            "V must be a continuous Lagrange space of vectors, on a 2D or 3D mesh. Make one with "
            "dolfinx.fem.functionspace(mesh, ('Lagrange', 2, (mesh.geometry.dim,)))."
        )
    omega = as_wavenumber(mesh, omega, "omega")
    solid = _solid(mesh, rho, lam=lam, mu=mu, vp=vp, vs=vs)

    def wavelength(axis: int, omega: Any, **solid: Any) -> Any:
        lam, mu, rho = _lame(**solid)
        return root((lam + 2 * mu) / rho) / omega

    open_ends = absorption(mesh, impedance, facet_tags, pml, wavelength, omega=omega, **solid)
    lam, mu, rho = _lame(**solid)
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)

    # By components, since `inner` would conjugate the stretch along with v.
    inverse, axes = [1 / s for s in open_ends.stretch], range(dim)
    du = [[u[i].dx(j) * inverse[j] for j in axes] for i in axes]
    dv = [[ufl.conj(v[i].dx(j)) * inverse[j] for j in axes] for i in axes]
    energy = lam * sum(du[i][i] for i in axes) * sum(dv[i][i] for i in axes)
    energy += 2 * mu * sum(du[i][i] * dv[i][i] for i in axes)
    for i, j in itertools.combinations(axes, 2):
        energy += mu * (du[i][j] + du[j][i]) * (dv[i][j] + dv[j][i])

    pressure, shear = ufl.sqrt(rho * (lam + 2 * mu)), ufl.sqrt(rho * mu)
    return open_ends.form(
        open_ends.volume * (energy - rho * omega * omega * ufl.inner(u, v)),
        omega * (shear * u + (pressure - shear) * ufl.dot(u, n) * n),
        v,
        quadrature_degree(element.degree, omega, *solid.values()),
    )


def _lame(rho: Any, **pair: Any) -> tuple[Any, Any, Any]:
    """Return λ, μ and ρ, as UFL expressions or as arrays, from the pair that the user gave."""
    if "mu" in pair:
        return pair["lam"], pair["mu"], rho
    mu = rho * pair["vs"] * pair["vs"]
    return rho * pair["vp"] * pair["vp"] - 2 * mu, mu, rho


def _solid(mesh: Mesh, rho: Parameter, **pairs: Parameter | None) -> dict[str, Expr]:
    """Return the coefficients that are given, if they describe a solid. Collective."""
    given = {name: value for name, value in pairs.items() if value is not None}
    if set(given) not in ({"lam", "mu"}, {"vp", "vs"}):
        raise TypeError(
            "Describe the solid either by lam and mu, or by vp and vs. "
            f"Given: {', '.join(given) or 'none of them'}."
        )
    solid = {name: as_coefficient(mesh, c, name) for name, c in {**given, "rho": rho}.items()}
    values = {name: samples.real for name, samples in sample(mesh, **solid).items()}
    shear = "mu" if "mu" in solid else "vs"
    if on_any_rank(mesh.comm, (values["rho"] <= 0).any()):
        raise ValueError("rho must be positive everywhere. Look for gaps in its data.")
    if on_any_rank(mesh.comm, (values[shear] <= 0).any()):
        raise ValueError(
            f"{shear} must be positive everywhere: in a fluid this form has spurious modes. "
            "Cut the fluid off the mesh, or treat it by helmholtz_form."
        )
    margin = values["lam"] + values["mu"] if shear == "mu" else values["vp"] - values["vs"]
    if on_any_rank(mesh.comm, (margin <= 0).any()):
        rule = "lam + mu must be positive" if shear == "mu" else "vp must exceed vs"
        raise ValueError(
            f"{rule} everywhere, since P waves are faster than S waves in any solid. "
            "Check the units, and that the two are not swapped."
        )
    return solid
