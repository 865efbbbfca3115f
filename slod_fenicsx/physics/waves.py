"""Incident waves, and the loads by which they drive the total or the scattered field."""

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from slod_fenicsx.physics.boundaries import boundary_part, interpolate
from slod_fenicsx.physics.parameters import (
    Parameter,
    along,
    as_diffusion,
    as_expression,
    as_numbers,
    as_wavenumber,
    constant,
    is_uniform,
    scalar_space_mesh,
)
from slod_fenicsx.physics.quadrature import check_between_points, check_one_rule
from slod_fenicsx.physics.tags import Tags
from slod_fenicsx.support import compat
from slod_fenicsx.support.cells import check_mesh

# Two values of a coefficient that agree to this relative tolerance differ by rounding only.
_SAME_MEDIUM = 1e-14
# This is why a load refuses a coefficient at quadrature points.
_ON_BOUNDARY = "the load of the wave needs values on the boundary"


def _contrast(value: Expr, background: Expr) -> Expr:
    """Return value - background, and exactly zero where they differ by rounding only."""
    if value.ufl_shape != background.ufl_shape:
        identity = ufl.Identity((value.ufl_shape or background.ufl_shape)[0])
        value, background = (c if c.ufl_shape else c * identity for c in (value, background))
    difference = value - background
    size, scale = (ufl.real(ufl.inner(c, c)) for c in (difference, background))
    return ufl.conditional(compat.less_than(_SAME_MEDIUM**2 * scale, size), 1.0, 0.0) * difference


class IncidentWave:
    """A solution of -div(A grad u) - κ²u = 0 in a background medium, before anything scatters it.

    Solve for the total field or for the scattered one, with the same ``helmholtz_form``:

    ===================  ========================  =======================================
    Unknown              total field               scattered field
    ===================  ========================  =======================================
    Outer boundary       impedance                 impedance or PML
    Load                 ``total_field_load``      ``scattered_field_load``
    Sound-soft obstacle  ``dirichlet_bc(V, 0)``    ``dirichlet_bc(V, -wave.field)``
    Sound-hard obstacle  nothing to do             ``sound_hard=`` of the load
    ===================  ========================  =======================================

    The medium must be the background on the impedance boundary and in the PML.

    Attributes:
        field: The wave, as a UFL expression.
        kappa: κ of the background.
        A: A of the background.
    """

    def __init__(self, mesh: Mesh, field: Expr, kappa: Parameter, *, A: Parameter = 1.0) -> None:
        """Describe any incident wave; ``plane_wave`` makes the usual one. Collective.

        Args:
            mesh: The mesh.
            field: The wave, as a scalar UFL expression or ``Function``.
            kappa: κ of the background, as for ``helmholtz_form``.
            A: A of the background, likewise.
        """
        check_mesh(mesh)
        self._mesh = mesh
        self.field = as_expression(mesh, field, "field")
        if self.field.ufl_shape != ():
            raise ValueError(f"field must be a scalar, but has shape {self.field.ufl_shape}.")
        self.kappa = as_wavenumber(mesh, kappa)
        self.A = as_diffusion(mesh, A)

    def total_field_load(
        self,
        V: fem.FunctionSpace,
        *,
        impedance: bool | Tags = True,
        facet_tags: MeshTags | None = None,
    ) -> ufl.Form:
        """Return the load that lets the wave in through the impedance boundary. Collective.

            L(v) = (n·A grad w - iκ sqrt(n·An) w, v) on that boundary, for the wave w.

        Args:
            V: The space of the solution.
            impedance: The outer boundary, as given to ``helmholtz_form``. If the mesh has holes,
                name tags: the whole boundary includes that of the obstacles.
            facet_tags: The facet tags of the mesh, needed if ``impedance`` names tags.

        Returns:
            A UFL linear form.
        """
        v, degree = self._test_function(V)
        inlet = boundary_part(self._mesh, impedance, facet_tags, "impedance")
        if inlet is None:
            raise ValueError(
                "The total field needs an impedance boundary for the wave to enter by. "
                "With a PML, use scattered_field_load."
            )
        check_between_points(_ON_BOUNDARY, field=self.field, kappa=self.kappa, A=self.A)
        admittance = self.kappa * ufl.sqrt(along(self.A, ufl.FacetNormal(self._mesh)))
        return ufl.inner(self._flux() - 1j * admittance * self.field, v) * inlet[0](degree=degree)

    def scattered_field_load(
        self,
        V: fem.FunctionSpace,
        kappa: Parameter | None = None,
        *,
        A: Parameter | None = None,
        sound_hard: Tags = (),
        facet_tags: MeshTags | None = None,
    ) -> ufl.Form:
        """Return the load of the scattered field: exactly zero where nothing scatters. Collective.

            L(v) = ((κ² - κ₀²) w, v) - ((A - A₀) grad w, grad v) - (n·A₀ grad w, v) on hard walls,

        for the wave w in the background κ₀, A₀.

        Args:
            V: The space of the solution.
            kappa: κ with the scatterers, as given to ``helmholtz_form``. By default κ₀.
            A: Likewise. By default A₀.
            sound_hard: The tag or tags of walls on which the total field has no flux.
            facet_tags: The facet tags of the mesh, needed for ``sound_hard``.

        Returns:
            A UFL linear form.
        """
        v, degree = self._test_function(V)
        kappa = self.kappa if kappa is None else as_wavenumber(self._mesh, kappa)
        given = {"field": self.field, "kappa": kappa, "the background's kappa": self.kappa}
        integrand = ufl.inner(_contrast(kappa, self.kappa) * (kappa + self.kappa) * self.field, v)
        if A is not None:
            A = as_diffusion(self._mesh, A)
            given |= {"A": A, "the background's A": self.A}
            check_between_points("a contrast in A needs its gradient", field=self.field)
            contrast = _contrast(A, self.A)
            integrand -= ufl.inner(contrast * ufl.grad(self.field), ufl.grad(v))
        check_one_rule(**given)
        load = integrand * ufl.dx(domain=self._mesh, degree=degree)
        if walls := boundary_part(self._mesh, sound_hard, facet_tags, "sound_hard"):
            check_between_points(_ON_BOUNDARY, field=self.field, A=self.A)
            load -= ufl.inner(self._flux(), v) * walls[0](degree=degree)
        return load

    def total_field(self, scattered: fem.Function) -> fem.Function:
        """Add the wave to a scattered field. Inside a PML the sum has no meaning. Collective.

        Args:
            scattered: The solution for ``scattered_field_load``.

        Returns:
            A new function on the same space.
        """
        if not isinstance(scattered, fem.Function):
            raise TypeError(f"scattered must be a Function, not {type(scattered).__name__}.")
        self._check_space(scattered.function_space)
        check_between_points("the total field needs values at the nodes", field=self.field)
        total = interpolate(scattered.function_space, self.field)
        total.x.array[:] += scattered.x.array
        return total

    def _check_space(self, V: fem.FunctionSpace) -> None:
        if scalar_space_mesh(V).ufl_domain() != self._mesh.ufl_domain():
            raise ValueError("The wave is defined on another mesh. Make it on the space's mesh.")

    def _test_function(self, V: fem.FunctionSpace) -> tuple[ufl.Argument, int]:
        """Return the test function, and a quadrature degree that allows for the oscillation."""
        self._check_space(V)
        return ufl.TestFunction(V), 2 * V.ufl_element().degree + 2

    def _flux(self) -> Expr:
        return ufl.dot(self.A * ufl.grad(self.field), ufl.FacetNormal(self._mesh))


def plane_wave(
    mesh: Mesh, kappa: Parameter, direction: npt.ArrayLike, *, A: Parameter = 1.0
) -> IncidentWave:
    """Return the wave exp(ik d·x), with k = κ / sqrt(d·Ad), in a uniform background. Collective.

    Args:
        mesh: The mesh.
        kappa: κ of the background: a number, a ``Constant`` or an expression of constants.
        direction: The direction d in which the phase travels, shape (gdim,), of any length.
        A: A of the background, likewise uniform; a scalar or a tensor of shape (gdim, gdim).

    Returns:
        The wave, which provides the loads.

    Raises:
        ValueError: If the direction is zero or of the wrong shape, or the background varies.
    """
    check_mesh(mesh)
    gdim = mesh.geometry.dim
    vector = np.atleast_1d(as_numbers(direction, "direction"))
    if vector.shape != (gdim,) or np.iscomplexobj(vector) or not vector.any():
        raise ValueError(
            f"direction must be a non-zero real vector of {gdim} components, not {direction!r}."
        )
    kappa, A = as_wavenumber(mesh, kappa), as_diffusion(mesh, A)
    if not is_uniform(kappa, A):
        raise ValueError(
            "A plane wave needs a uniform kappa and A: those of the background. "
            "Pass the medium with its scatterers to scattered_field_load."
        )
    d = constant(mesh, vector / np.linalg.norm(vector))
    phase = kappa / ufl.sqrt(along(A, d)) * ufl.dot(d, ufl.SpatialCoordinate(mesh))
    return IncidentWave(mesh, ufl.exp(1j * phase), kappa, A=A)
