"""How waves leave the domain, whatever the equation: an impedance boundary, a PML, or both."""

import math
from dataclasses import dataclass

import ufl
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from slod_fenicsx.physics.boundaries import boundary_part
from slod_fenicsx.physics.parameters import along
from slod_fenicsx.physics.pml import PML, Wavelength, check_impedance_facets, stretches
from slod_fenicsx.physics.quadrature import check_between_points, check_one_rule
from slod_fenicsx.physics.tags import Tags


@dataclass(frozen=True)
class Absorption:
    """The absorbing parts of a problem. Below, S is the diagonal matrix of the stretches.

    Attributes:
        mesh: The mesh.
        ds: The measure of the impedance boundary, if there is one.
        stretch: The stretch s of each axis, which is the number 1 where no PML absorbs.
    """

    mesh: Mesh
    ds: ufl.Measure | None
    stretch: list[Expr]

    @property
    def has_layer(self) -> bool:
        """Whether there is a PML."""
        return not all(isinstance(s, ufl.classes.IntValue) for s in self.stretch)

    @property
    def volume(self) -> Expr:
        """The factor det S, by which a volume is stretched."""
        return math.prod(self.stretch)

    def scaled(self, A: Expr, *, inverse: bool = True) -> Expr:
        """Return S⁻¹AS⁻¹, or else SAS, for a scalar or a tensor. Without a PML that is A."""
        if not self.has_layer:
            return A
        factors = ufl.diag(ufl.as_vector([1 / s if inverse else s for s in self.stretch]))
        return factors * A * factors

    def form(self, integrand: Expr, damping: Expr, v: ufl.Argument, degree: int) -> ufl.Form:
        """Return ∫ integrand dx - i (damping, v) on the impedance boundary.

        The stretch does not raise the quadrature degree. That would slow down all cells, and
        gains no accuracy.
        """
        form = integrand * ufl.dx(domain=self.mesh, degree=degree)
        if self.ds is None:
            return form
        if self.has_layer:
            # An impedance side that runs into the layer is stretched along itself only.
            inverse = ufl.diag(ufl.as_vector([1 / s for s in self.stretch]))
            damping *= self.volume * along(inverse, ufl.FacetNormal(self.mesh))
        return form + ufl.inner(-1j * damping, v) * self.ds(degree=degree)


def absorption(
    mesh: Mesh,
    impedance: bool | Tags | None,
    facet_tags: MeshTags | None,
    pml: PML | None,
    wavelength: Wavelength,
    **medium: Expr,
) -> Absorption:
    """Check and resolve the arguments that all forms share. Collective.

    Args:
        mesh: The mesh.
        impedance: As for ``helmholtz_form``.
        facet_tags: Likewise.
        pml: Likewise.
        wavelength: Gives the length to which the PML is tuned, from the medium.
        medium: The coefficients, under the names by which the user knows them.
    """
    if pml is not None and not isinstance(pml, PML):
        raise TypeError(f"pml must be None or PML(width), not {pml!r}.")
    selection = pml is None if impedance is None else impedance
    ds, facets = boundary_part(mesh, selection, facet_tags, "impedance") or (None, None)
    check_one_rule(**medium)
    if ds is not None:
        check_between_points(
            "the impedance condition needs values on the boundary",
            "Or use a PML, or pass impedance=False and add a boundary term of your own.",
            **medium,
        )
    if pml is None:
        return Absorption(mesh, ds, [ufl.as_ufl(1)] * mesh.geometry.dim)
    if facets is not None:
        check_impedance_facets(pml, mesh, facets)
    return Absorption(mesh, ds, stretches(pml, mesh, wavelength, **medium))
