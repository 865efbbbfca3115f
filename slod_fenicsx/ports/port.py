"""The open end of a straight guide, as users describe it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from slod_fenicsx.physics.boundaries import boundary_facets
from slod_fenicsx.physics.parameters import (
    Parameter,
    along,
    as_diffusion,
    as_wavenumber,
    quadrature_degree,
    space_mesh,
)
from slod_fenicsx.physics.quadrature import check_between_points
from slod_fenicsx.ports.modes import CrossSection
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.support.errors import check_integer, check_unmasked
from slod_fenicsx.support.parallel import collective, concatenate_all, on_any_rank

#: A port is flat if it leaves its plane by less than this share of its size.
FLAT = 1e-6
#: The tag of a port's facets. Its integrals then come after all of the user's.
_TAG = 10**6


class PortModes(NamedTuple):
    """The modes of a port, whole on every rank.

    Attributes:
        wavenumbers: (modes,) their β along the guide, which is imaginary below the cut-off.
        points: (p, gdim) the nodes on the port that no condition fixes. In 2D they run along it.
        shapes: (p, modes) the values ψ there, with ∫ (n·An) ψ² = 1 and the signs that S has.
    """

    wavenumbers: np.ndarray
    points: np.ndarray
    shapes: np.ndarray


class Port:
    """A flat piece of the boundary, behind which a straight guide goes on for ever.

    In that guide the field is a sum of *modes* ψ exp(±iβz), with z along the normal. The medium on
    the port, and the Dirichlet conditions on its rim, hold all along the guide.

    Attributes:
        V: The space.
        facets: The port's facets that this rank owns.
        kappa: κ on the port.
        A: A on the port.
        modes: The number of its modes in a scattering matrix.
        size: The length of the diagonal of its bounding box.
        centre: A point in its plane.
        normal: A unit normal of that plane, in either direction.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        facets: npt.ArrayLike,
        kappa: Parameter,
        A: Parameter = 1.0,
        modes: int = 1,
    ) -> None:
        """Check the space and the facets. Collective.

        Args:
            V: A scalar, continuous Lagrange space in two or three dimensions.
            facets: This rank's indices of the facets, as from `facet_tags.find(tag)`.
            kappa: κ, as for `helmholtz_form`. On the port it must be that of the form.
            A: A, likewise. A tensor must not couple the normal with the other directions.
            modes: How many modes to report, from the lowest cut-off up.

        Raises:
            ValueError: For any other space, or facets that are not a flat piece of the boundary.
        """
        mesh = space_mesh(V)
        _check_space(V)
        self.V = V
        with collective(mesh.comm):
            self.modes = check_integer("modes", modes, 1)
        self.facets = _owned_boundary_facets(mesh, facets)
        self.size, self.centre, self.normal = _plane_of(mesh, self.facets)
        self.kappa = as_wavenumber(mesh, kappa)
        self.A = as_diffusion(mesh, A)
        check_between_points("a port needs values on its facets", kappa=self.kappa, A=self.A)
        tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, self.facets, _TAG)
        degree = quadrature_degree(V.ufl_element().degree, self.kappa, self.A)
        self._ds = ufl.Measure("ds", mesh, _TAG, {"quadrature_degree": degree}, tags)
        if self.A.ufl_shape:
            self._check_uncoupled()

    def find_modes(self, bcs: Sequence[fem.DirichletBC] | None = None) -> PortModes:
        """Return its modes, for the present values of kappa and A. Collective.

        Args:
            bcs: The Dirichlet conditions of the problem, such as those of soft walls.
        """
        section = CrossSection(self, Problem(self._mass(1), bcs))
        if section.size < self.modes:
            raise ValueError(
                f"The port has {section.size} free unknowns, too few for {self.modes} modes. Keep "
                "the conditions off it, refine the mesh, or ask for fewer."
            )
        modes = section.own_modes()
        points = section.points
        order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
        return PortModes(modes.beta[: self.modes], points[order], modes.shapes[order])

    def _forms(self) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """Return the three forms of its modes: with the gradients, with κ², and with n·An."""
        return self._stiffness(), self._mass(self.kappa * self.kappa), self._mass(self._normal_A())

    def _check_uncoupled(self) -> None:
        mesh = self.V.mesh
        n = ufl.FacetNormal(mesh)
        normal_part = along(self.A, n) * n
        couplings = [self.A * n - normal_part, self.A.T * n - normal_part]
        squares = [sum(ufl.inner(each, each) for each in couplings), ufl.inner(self.A, self.A)]
        coupled, total = (
            abs(mesh.comm.allreduce(fem.assemble_scalar(fem.form(square * self._ds))))
            for square in squares
        )
        if coupled > FLAT**2 * total:
            raise ValueError(
                "A couples the normal of the port with other directions, so the guide's modes are "
                "not those of its cross-section. Let the guide end in a medium where it does not."
            )

    def _mass(self, weight: Any) -> ufl.Form:
        """Return ∫ weight u v̄ over the port."""
        return ufl.inner(weight * ufl.TrialFunction(self.V), ufl.TestFunction(self.V)) * self._ds

    def _normal_A(self) -> Any:
        """Return n·An."""
        return along(self.A, ufl.FacetNormal(self.V.mesh))

    def _stiffness(self) -> ufl.Form:
        """Return ∫ A∇u·∇v̄ over the port, with the gradients within it."""
        n = ufl.FacetNormal(self.V.mesh)
        of_u, of_v = ufl.grad(ufl.TrialFunction(self.V)), ufl.grad(ufl.TestFunction(self.V))
        flux = self.A * (of_u - ufl.dot(of_u, n) * n)
        return ufl.inner(flux - ufl.dot(flux, n) * n, of_v) * self._ds

    def __repr__(self) -> str:
        """Give its size and its number of modes."""
        return f"Port(size {self.size:.4g}, modes={self.modes})"


def _check_space(V: fem.FunctionSpace) -> None:
    element = V.ufl_element()
    mesh = V.mesh
    if element.is_mixed:
        found = "a mixed space"
    elif V.component():
        found = "a subspace"
    elif element.sobolev_space == ufl.HCurl:
        found = "a Nédélec space"
    elif element.sobolev_space == ufl.HDiv:
        found = "an H(div) space"
    elif V.value_shape:
        found = "a vector-valued space"
    elif element.discontinuous or element.is_quadrature:
        found = "a discontinuous space"
    elif element.element_family != basix.ElementFamily.P:
        found = f"a space of the family {element.family_name}"
    elif mesh.topology.dim == 1 or mesh.topology.dim != mesh.geometry.dim:
        found = f"a {mesh.topology.dim}D mesh in {mesh.geometry.dim}D space"
    else:
        return
    raise ValueError(
        f"A Port needs a scalar, continuous Lagrange space in 2D or 3D, and not {found}. For other "
        "waves, close the guide with a PML, and survey the loads of its modes."
    )


def _owned_boundary_facets(mesh: dolfinx.mesh.Mesh, facets: npt.ArrayLike) -> np.ndarray:
    on_boundary = boundary_facets(mesh)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    with collective(mesh.comm):
        check_unmasked(facets, "facets")
        given = np.asarray(facets)
        if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
            raise TypeError(
                f"facets must be an array of facet indices, not {facets!r:.60}. Take them from "
                "facet_tags.find(tag), or from dolfinx.mesh.locate_entities_boundary."
            )
        count = index_map.size_local + index_map.num_ghosts
        if ((given < 0) | (given >= count)).any():
            raise ValueError(f"facets must lie from 0 to {count - 1}, this rank's facets.")
        owned = np.unique(given[given < index_map.size_local]).astype(np.int32)
        if not np.isin(owned, on_boundary).all():
            raise ValueError(
                "Some facets of the port lie inside the mesh. A port is a piece of the boundary."
            )
    if not on_any_rank(mesh.comm, len(owned)):
        raise ValueError("The port has no facets. Check the tag or the marker that chose them.")
    return owned


def _plane_of(mesh: dolfinx.mesh.Mesh, facets: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the facets' size, centre and normal, or raise unless they lie in one plane."""
    nodes = np.zeros(0, dtype=int)
    if len(facets):
        nodes = np.unique(dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets))
    x = concatenate_all(mesh.comm, mesh.geometry.x[nodes, : mesh.geometry.dim])
    centre = x.mean(axis=0)
    x = x - centre
    size = float(np.linalg.norm(np.ptp(x, axis=0)))
    normal = np.linalg.eigh(x.T @ x).eigenvectors[:, 0]
    distance = np.abs(x @ normal).max()
    if distance > FLAT * size:
        raise ValueError(
            f"The port is not flat: it leaves its plane by {distance:.3g}. End the guide with a "
            "plane cut, and make one Port for each end."
        )
    return size, centre, normal
