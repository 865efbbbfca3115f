"""Problems with known solutions, and the meshes they need."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

from fixtures import cases
from fixtures.free_space import bump_solution

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType, create_unit_square, meshtags
from scipy.special import h1vp, hankel1, jv, jvp

from slod_fenicsx.physics.boundaries import dirichlet_bc
from slod_fenicsx.physics.forms import helmholtz_form
from slod_fenicsx.physics.media import coefficient_from_tags
from slod_fenicsx.physics.norms import relative_error
from slod_fenicsx.physics.pml import PML
from slod_fenicsx.physics.waves import plane_wave
from slod_fenicsx.support.cells import cell_midpoints

AIR, DISC, LAYER = 1, 2, 3  # cell tags
OUTER, OBSTACLE = 1, 2  # facet tags
DISC_RADIUS, OUTER_RADIUS, LAYER_WIDTH = 0.2, 0.5, 0.125


class Problem(NamedTuple):
    """A discrete problem, and the interpolant of the solution that it approximates on ``dx``."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    exact: fem.Function
    kappa: float
    dx: ufl.Measure

    def solve_directly(self) -> fem.Function:
        return solve_directly(self.a, self.L, self.bcs)

    def error(self, u: fem.Function) -> float:
        return relative_error(u, self.exact, self.kappa, dx=self.dx)


def solve_directly(a, L, bcs=()) -> fem.Function:
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    }
    problem = LinearProblem(
        a, L, bcs=list(bcs), petsc_options=options, petsc_options_prefix="exact_"
    )
    return problem.solve()


def interpolant(V, values: Callable) -> fem.Function:
    function = fem.Function(V)
    function.interpolate(values)
    return function


def bump_source(centre=(0.5, 0.5), radius=0.05) -> Callable:
    """Return the paper's approximate point source, as a function of points of shape (3, n)."""
    return cases.bump(centre, radius)


def hankel_problem(n=128, kappa=16.0, width=0.125, degree=1, comm=MPI.COMM_WORLD) -> Problem:
    """Return the paper's PML experiment on n x n squares, with its free-space solution."""
    mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
    V = fem.functionspace(mesh, ("Lagrange", degree))
    distance = abs(cell_midpoints(mesh) - 0.5).max(axis=1)
    cells = np.flatnonzero(distance < 0.5 - width).astype(np.int32)
    return Problem(
        a=helmholtz_form(V, kappa, pml=PML(width)),
        L=ufl.inner(interpolant(V, bump_source()), ufl.TestFunction(V)) * ufl.dx,
        bcs=[dirichlet_bc(V)],
        exact=interpolant(V, bump_solution(kappa)),
        kappa=kappa,
        dx=ufl.Measure("dx", mesh, subdomain_data=meshtags(mesh, 2, cells, AIR))(AIR),
    )


def mie_series(obstacle, kappa, *, kappa_disc=None, A_disc=1.0, truncated=False) -> Callable:
    """Return the field that a disc at the origin scatters from the wave exp(iκx).

    Args:
        obstacle: "soft", "hard" or "penetrable".
        kappa: The wavenumber outside, where A = 1.
        kappa_disc: κ in a penetrable disc.
        A_disc: A in a penetrable disc.
        truncated: Impose the impedance condition at ``OUTER_RADIUS`` in place of the radiation
            condition, so that a solver's error is not hidden by the reflection from there.
    """
    n = np.arange(int(kappa * DISC_RADIUS) + 16)[:, None]
    incident = np.where(n == 0, 1, 2) * 1j**n
    z, edge = kappa * DISC_RADIUS, kappa * OUTER_RADIUS
    reflected = 0
    if truncated:
        reflected = -(h1vp(n, edge) - 1j * hankel1(n, edge)) / (jvp(n, edge) - 1j * jv(n, edge))

    def radial(z):
        return hankel1(n, z) + reflected * jv(n, z)

    # On the disc each mode of the total field obeys p u = q ∂u/∂(κr).
    if obstacle == "penetrable":
        k = kappa_disc / np.sqrt(A_disc)
        p, q = A_disc * k * jvp(n, k * DISC_RADIUS), kappa * jv(n, k * DISC_RADIUS)
    else:
        p, q = {"soft": (1, 0), "hard": (0, 1)}[obstacle]
    slope = h1vp(n, z) + reflected * jvp(n, z)
    outside = -incident * (p * jv(n, z) - q * jvp(n, z)) / (p * radial(z) - q * slope)

    def scattered(x):
        # Interpolation visits a node once for each of its cells, and Bessel functions are slow.
        points, inverse = np.unique(np.round(x[0] + 1j * x[1], 13), return_inverse=True)
        r, angular = abs(points), np.cos(n * np.angle(points))
        field = (outside * radial(kappa * np.maximum(r, DISC_RADIUS / 2)) * angular).sum(axis=0)
        if obstacle == "penetrable":
            inside = (incident * jv(n, z) + outside * radial(z)) / jv(n, k * DISC_RADIUS)
            disc = r < DISC_RADIUS
            total = (inside * jv(n, k * r[disc]) * angular[:, disc]).sum(axis=0)
            field[disc] = total - np.exp(1j * kappa * points[disc].real)
        return field[inverse]

    return scattered


def disc_mesh(h, *, hole, layer=False, order=1, comm=MPI.COMM_WORLD):
    """Mesh a disc or a hole within a circle, or within a square that has a layer around it.

    Returns:
        The mesh, its cell tags (AIR, DISC, LAYER) and its facet tags (OUTER, OBSTACLE).
    """
    gmsh = pytest.importorskip("gmsh")
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(interruptible=False)
    try:
        if comm.rank == 0:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMin", h)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            geometry = gmsh.model.occ
            obstacle = geometry.addCurveLoop([geometry.addCircle(0, 0, 0, DISC_RADIUS)])
            if layer:
                edge = _square(geometry, OUTER_RADIUS)
                outer = _square(geometry, OUTER_RADIUS + LAYER_WIDTH)
            else:
                edge = outer = geometry.addCurveLoop([geometry.addCircle(0, 0, 0, OUTER_RADIUS)])
            surfaces = {AIR: geometry.addPlaneSurface([edge, obstacle])}
            if layer:
                surfaces[LAYER] = geometry.addPlaneSurface([outer, edge])
            if not hole:
                surfaces[DISC] = geometry.addPlaneSurface([obstacle])
            geometry.synchronize()
            for tag, surface in surfaces.items():
                gmsh.model.addPhysicalGroup(2, [surface], tag)
            rim = gmsh.model.getBoundary([(2, s) for s in surfaces.values()], oriented=False)
            # The obstacle's circle is the first curve that was made.
            gmsh.model.addPhysicalGroup(1, [1], OBSTACLE)
            gmsh.model.addPhysicalGroup(1, [curve for _, curve in rim if curve != 1], OUTER)
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(order)
        data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
    finally:
        gmsh.finalize()
    return data.mesh, data.cell_tags, data.facet_tags


def _square(geometry, half):
    corners = [(-half, -half), (half, -half), (half, half), (-half, half)]
    points = [geometry.addPoint(x, y, 0) for x, y in corners]
    return geometry.addCurveLoop([geometry.addLine(points[i - 1], points[i]) for i in range(4)])


def mie_problem(
    obstacle, formulation, *, kappa=12.0, h=0.025, degree=2, comm=MPI.COMM_WORLD
) -> Problem:
    """Return the scattering of exp(iκx) by a disc, with its Mie series.

    Args:
        obstacle: "soft", "hard" or "penetrable", which has contrast in both κ and A.
        formulation: "total" or "scattered" for that field within an impedance circle of diameter
            1, or "pml" for the scattered field in a unit square with a layer around it.
        kappa: The wavenumber of the background.
        h: The size of the triangles, which are curved from degree 2 on.
        degree: The degree of the elements.
        comm: The communicator of the mesh.
    """
    penetrable, pml = obstacle == "penetrable", formulation == "pml"
    mesh, cell_tags, facet_tags = disc_mesh(
        h, hole=not penetrable, layer=pml, order=min(degree, 2), comm=comm
    )
    V = fem.functionspace(mesh, ("Lagrange", degree))
    kappa_disc, A_disc = 1.2 * kappa, 0.6
    # Functions even where they are uniform, so that all obstacles share their compiled forms.
    k = coefficient_from_tags(mesh, cell_tags, {AIR: kappa, LAYER: kappa, DISC: kappa_disc})
    A = coefficient_from_tags(mesh, cell_tags, {AIR: 1, LAYER: 1, DISC: A_disc})
    wave = plane_wave(mesh, kappa, (1, 0))
    series = mie_series(obstacle, kappa, kappa_disc=kappa_disc, A_disc=A_disc, truncated=not pml)
    exact = interpolant(V, series)

    if pml:
        a = helmholtz_form(V, k, A=A, pml=PML(LAYER_WIDTH))
        bcs = [dirichlet_bc(V, facet_tags=facet_tags, tags=OUTER)]
    else:
        a, bcs = helmholtz_form(V, k, A=A, impedance=OUTER, facet_tags=facet_tags), []
    if formulation == "total":
        L = wave.total_field_load(V, impedance=OUTER, facet_tags=facet_tags)
        exact, on_obstacle = wave.total_field(exact), 0
    else:
        walls = OBSTACLE if obstacle == "hard" else ()
        L = wave.scattered_field_load(V, k, A=A, sound_hard=walls, facet_tags=facet_tags)
        on_obstacle = -wave.field
    if obstacle == "soft":
        bcs.append(dirichlet_bc(V, on_obstacle, facet_tags=facet_tags, tags=OBSTACLE))
    dx = ufl.Measure("dx", mesh, subdomain_data=cell_tags)((AIR, DISC))
    return Problem(a, L, bcs, exact, kappa, dx)
