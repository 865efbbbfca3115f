"""Forms that users write by hand, in any units."""

from fixtures import cases

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import (
    ROUTES,
    Direct,
    distance,
    medium,
    midpoints,
    misfit,
    random_load,
    ripples,
    smooth,
    triangles,
    with_wall,
)
from dolfinx import fem
from dolfinx.mesh import meshtags
from exact import interpolant
from ufl import ds, dx, grad, inner

import slod_fenicsx as slod


def tensor(V, u, v):
    A = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (2, 2))))
    A.interpolate(lambda x: np.array([ripples(x), 0.3 * x[0], 0.3 * x[0], 1 + x[1]]))
    k = fem.Constant(V.mesh, 8 + 0.5j)
    return inner(A * grad(u), grad(v)) * dx - k**2 * inner(u, v) * dx - 1j * k * inner(u, v) * ds


def tagged(V, u, v):
    """Tuples of tags, tags that overlap with a plain measure, and a tag that nothing carries."""
    mesh, x = V.mesh, midpoints(V.mesh)
    values = (1 + (x[:, 0] > 0.3) + (x[:, 1] > 0.55)).astype(np.int32)
    cells = meshtags(mesh, 2, np.arange(len(x), dtype=np.int32), values)
    sides = {4: lambda x: x[0] < 1e-9, 5: lambda x: x[1] < 1e-9, 6: lambda x: x[0] > 1 - 1e-9}
    dX = ufl.Measure("dx", mesh, subdomain_data=cells)
    dS = ufl.Measure("ds", mesh, subdomain_data=slod.tag_boundary(mesh, sides))
    volume = inner(grad(u), grad(v)) * dX + inner(grad(u), grad(v)) * dX((1, 3))
    volume -= 50 * inner(u, v) * dX((1, 2)) + 80 * inner(u, v) * dX(3) + inner(u, v) * dX(9)
    return volume - 8j * inner(u, v) * dS((4, 6)) + (2 - 3j) * inner(u, v) * dS(5)


def nitsche(V, u, v):
    """Its boundary terms reach the unknowns inside, and must stay off the patch boundaries."""
    n, h = ufl.FacetNormal(V.mesh), ufl.CellDiameter(V.mesh)
    volume = (inner(grad(u), grad(v)) - (64 + 8j) * inner(u, v)) * dx
    flux = inner(ufl.dot(grad(u), n), v) + inner(u, ufl.dot(grad(v), n))
    return volume + (20 / h * inner(u, v) - flux) * ds


def hermitian(V, u, v):
    """A magnetic potential: the matrix equals its adjoint, and not its transpose."""
    x = ufl.SpatialCoordinate(V.mesh)
    b = 4j * ufl.as_vector([-x[1], x[0]])
    return (inner(grad(u) - b * u, grad(v) - b * v) - 30 * inner(u, v)) * dx


def quadrature_coefficient(V, u, v):
    element = basix.ufl.quadrature_element(V.mesh.basix_cell(), degree=2)
    k2 = interpolant(fem.functionspace(V.mesh, element), lambda x: 40 * ripples(x))
    return (inner(grad(u), grad(v)) - inner(k2 * u, v)) * dx(degree=2) - 8j * inner(u, v) * ds


def diffusion(V, u, v):
    """No waves at all, and a coefficient of higher degree than the solution."""
    A = interpolant(fem.functionspace(V.mesh, ("Lagrange", 3)), ripples)
    return inner(A * grad(u), grad(v)) * dx


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "symmetric", "walls"),
    [
        (tensor, True, False),
        (tagged, True, False),
        (nitsche, True, False),
        (hermitian, False, True),
        (quadrature_coefficient, True, False),
        (diffusion, True, True),
    ],
)
def test_form_on_both_routes(form, symmetric, walls):
    V = fem.functionspace(triangles(40), ("Lagrange", 1))
    a = form(V, ufl.TrialFunction(V), ufl.TestFunction(V))
    case = cases.Case(V, a, 8.0, bcs=[slod.dirichlet_bc(V)] if walls else [])
    fine = Direct(a, case.bcs)
    for route in ROUTES:
        solver = case.slod_solver(1 / 10, local_solver=route)
        assert solver.report.symmetric == symmetric
        L = random_load(case, solver.coarse)
        assert case.error(solver.solve(L, source_correction=False), fine.solve(L)) < 1e-3
        L = case.load(smooth)
        assert case.error(solver.solve(L), fine.solve(L)) < 1e-3


def rescaled(length, offset, factor, route=None):
    """Solve one problem, stated in other units, and return what must not depend on them."""
    mesh = cases.unit_box(40)
    case = with_wall(medium(mesh, 8, ripples))
    mesh.geometry.x[:, :2] = length * (mesh.geometry.x[:, :2] + offset)
    case.kappa.value = 8 / length
    a = fem.Constant(mesh, complex(factor)) * case.a
    coarse = slod.CoarseMesh.boxes(mesh, length / 10)
    solver = cases.slod_solver(a, coarse, case.bcs, local_solver=route)
    L = random_load(case, coarse)
    u = solver.solve(L, source_correction=False)
    points = length * (np.array([[0.3, 0.4], [0.75, 0.5], [0.99, 0.01]]) + offset)
    return distance(u, Direct(a, case.bcs).solve(L)), factor * solver.survey(points, points)


@pytest.fixture(scope="module")
def in_plain_units():
    return rescaled(1, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "offset", "factor", "route"),
    [
        (1e-9, 0, 1, "condensed"),
        (1e-9, 1e3, 1, "submesh"),
        (1e3, (500, 6000), 1, "condensed"),
        (7e4, -3.3, 1e-3, "condensed"),
        (1, 0, 1e-20, "condensed"),
        (1, 0, 1e20, "submesh"),
        (1, 0, -1, "condensed"),
        (1e-6, 0.1, 3e11j, "condensed"),
    ],
)
def test_units_do_not_matter(in_plain_units, length, offset, factor, route):
    error, data = rescaled(length, np.array(offset), factor, route)
    assert error < min(1e-3, 2 * in_plain_units[0])
    assert misfit(data, in_plain_units[1]) < 1e-4
