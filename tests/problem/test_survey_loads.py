"""Surveys whose sources and receivers are forms, point sources or assembled vectors."""

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import medium, misfit, noise, ripples, with_flow, with_wall
from dolfinx import fem
from exact import DISC_RADIUS, mie_problem
from scipy.special import hankel1, jv

import slod_fenicsx as slod

POINTS = np.array([[0.31, 0.62], [0.5, 0.25], [0.0, 0.4]])
ROUTES = ("tiles", "whole")


def strips(mesh, count=3):
    """Return a measure for each of some pieces of the floor."""
    markers = {
        k: lambda x, k=k: (x[1] < 1e-9) & (abs(x[0] - (k + 0.5) / count) < 0.11)
        for k in range(count)
    }
    ds = ufl.Measure("ds", mesh, subdomain_data=slod.tag_boundary(mesh, markers))
    return [ds(k) for k in range(count)]


def every_kind(V):
    """Return loads on facets, on all cells, at points, as a vector, and as a sum."""
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    local = [ufl.inner(1 + 2j, v) * ds for ds in strips(V.mesh)]
    everywhere = ufl.inner(ufl.exp(3j * x[0]), v) * ufl.dx(degree=3)
    point = slod.PointSource(POINTS[:2], [1j, 2])
    return [*local, everywhere, point, noise(V), (point, local[0], noise(V, 1))]


def solver_on(case, patches):
    solver = case.solver(1 / 12, patches=patches)
    assert solver.report.patches == patches
    return solver


def make_case():
    return with_wall(with_flow(medium(cases.unit_box(48), 12, ripples)), 0.2j)


@pytest.fixture(scope="module")
def case():
    return make_case()


@pytest.mark.parametrize("patches", ROUTES)
def test_loads_of_every_kind(case, patches):
    loads = every_kind(case.V)
    solver = solver_on(case, patches)
    fine = FineSweep(case.a, case.kappa, case.bcs)
    for sources, receivers in [(loads, loads), (POINTS, loads), (loads, POINTS)]:
        data = solver.survey(sources, receivers)
        exact = fine.survey(12, sources, receivers)
        for column, exact_column in zip(data.T, exact.T, strict=True):
            assert misfit(column, exact_column) < (2e-3 if patches == "tiles" else 1e-10)


@pytest.mark.parametrize(("patches", "rounding"), [("whole", 1e-11), ("tiles", 1e-6)])
def test_a_form_measures_the_integral_of_the_field_times_its_conjugate(case, patches, rounding):
    """On tiles the datum is more accurate than the field."""
    solver = solver_on(case, patches)
    r = ufl.exp(3j * ufl.SpatialCoordinate(case.mesh)[0])
    dx = ufl.dx(degree=3)
    u = solver.solve(slod.PointSource(POINTS[0]))
    integral = fem.assemble_scalar(fem.form(u * ufl.conj(r) * dx))
    receivers = [ufl.inner(r, ufl.TestFunction(case.V)) * dx, slod.PointSource(POINTS[1])]
    data = solver.survey(POINTS[:1], receivers)
    assert data[0, 0] == pytest.approx(integral, rel=rounding)
    assert data[0, 1] == pytest.approx(solver.survey(POINTS[:1], POINTS[1:2])[0, 0], rel=1e-9)


@pytest.mark.parametrize("patches", ROUTES)
def test_points_keep_their_components_beside_forms(patches):
    mesh = cases.unit_box(36)
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    omega = fem.Constant(mesh, 9 + 0j)
    a = slod.elastic_form(V, omega, lam=2.0, mu=1.0)
    push = fem.Constant(mesh, np.array([1, 2j]))
    loads = [ufl.inner(push, ufl.TestFunction(V)) * ds for ds in strips(mesh, 4)]
    solver = solver_on(cases.Case(V, a, omega), patches)
    for survey, shape in [
        ((loads, POINTS), (4, 3, 2)),
        ((POINTS, loads), (3, 4, 2)),
        ((loads, loads), (4, 4)),
    ]:
        data = solver.survey(*survey)
        assert data.shape == shape
        assert misfit(data, FineSweep(a, omega).survey(9, *survey)) < 2e-3
    jacobian = solver.jacobian(omega, loads, POINTS)
    above, below = (FineSweep(a, omega).survey(9 + step, loads, POINTS) for step in (1e-4, -1e-4))
    assert misfit(jacobian @ np.ones(1), (above - below).ravel() / 2e-4) < 5e-3


@pytest.mark.parametrize("patches", ROUTES)
def test_jacobian_with_loads_is_the_derivative(patches):
    case = make_case()
    loads = every_kind(case.V)
    jacobian = solver_on(case, patches).jacobian(case.A, loads[:5], loads)
    rng = np.random.default_rng(0)
    change = rng.normal(size=jacobian.shape[1]) + 1
    residual = rng.normal(size=(jacobian.shape[0], 2)) @ [1, 1j]
    product = jacobian @ change
    assert np.vdot(residual, product) == pytest.approx(np.vdot(jacobian.H @ residual, change), 1e-6)
    surveys = []
    for step in (1e-5, -2e-5):
        case.A.x.array[:] += step * change
        surveys.append(FineSweep(case.a, case.kappa, case.bcs).survey(12, loads[:5], loads))
    assert misfit(product, (surveys[0] - surveys[1]).ravel() / 2e-5) < 3e-3


def test_jacobian_refuses_loads_that_hold_m(case):
    solver = solver_on(case, "whole")
    load = ufl.inner(case.A, ufl.TestFunction(case.V)) * ufl.dx
    with pytest.raises(ValueError, match="receiver number 1 depends on m"):
        solver.jacobian(case.A, POINTS, [slod.PointSource(POINTS[0]), load])
    with pytest.raises(ValueError, match="source number 0 depends on m"):
        solver.jacobian(case.kappa, [slod.PointSource(POINTS[0], case.kappa)], POINTS)


def test_bad_lists_are_named(case):
    solver = solver_on(case, "whole")
    v = ufl.TestFunction(case.V)
    good = ufl.inner(case.A, v) * ufl.dx
    infinite = ufl.inner(fem.Constant(case.mesh, complex(np.inf)), v) * ufl.dx
    other = ufl.TestFunction(fem.functionspace(case.mesh, ("Lagrange", 2)))
    for sources, error, message in [
        (good, TypeError, r"write \[load\]"),
        ([good, (0.5, 0.5)], TypeError, "source number 1 is no load"),
        ([good, case.a], ValueError, "source number 1 will not do. L must be a linear form"),
        ([ufl.conj(other) * ufl.dx], ValueError, "another mesh or space"),
        ([good, good, infinite], ValueError, "source number 2 has NaN or infinite"),
        ([ufl.conj(v) * ufl.ds(7)], ValueError, "tag 7, but its measure has no tags"),
    ]:
        with pytest.raises(error, match=message):
            solver.survey(sources, POINTS)


def test_a_form_that_vanishes_is_a_load(case):
    solver = solver_on(case, "whole")
    data = solver.survey(POINTS, [0 * ufl.conj(ufl.TestFunction(case.V)) * ufl.dx(case.mesh)])
    assert data.shape == (3, 1)
    assert not data.any()


@pytest.mark.slow
def test_far_field_of_a_disc_is_that_of_the_series():
    kappa = 12.0
    problem = mie_problem("soft", "pml", kappa=kappa, h=0.015)
    V = problem.exact.function_space
    x = ufl.SpatialCoordinate(V.mesh)
    v = ufl.TestFunction(V)
    # χ rises from zero to one within a ring around the disc.
    chi = fem.Function(V)
    chi.interpolate(lambda x: np.clip((np.hypot(x[0], x[1]) - 0.27) / 0.18, 0, 1))
    angles = np.linspace(0, np.pi, 13)
    receivers = []
    for angle in angles:
        direction = fem.Constant(V.mesh, np.array([np.cos(angle), np.sin(angle)]) + 0j)
        wave = ufl.exp(1j * kappa * ufl.dot(direction, x))
        along = ufl.inner(wave * ufl.grad(chi), ufl.grad(v))
        back = ufl.inner(ufl.dot(ufl.grad(chi), ufl.grad(wave)), v)
        receivers.append((back - along) * problem.dx(degree=6))
    solver = cases.slod_solver(problem.a, None, problem.bcs)
    factor = np.exp(1j * np.pi / 4) / np.sqrt(8 * np.pi * kappa)
    pattern = factor * solver.survey([problem.L], receivers)[0]

    n = np.arange(30)[:, None]
    terms = np.where(n == 0, 1, 2) * jv(n, kappa * DISC_RADIUS) / hankel1(n, kappa * DISC_RADIUS)
    exact = -np.sqrt(2 / (1j * np.pi * kappa)) * (terms * np.cos(n * angles)).sum(axis=0)
    assert misfit(pattern, exact) < 2e-3
