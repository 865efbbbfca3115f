"""The derivative of S against differences, and the fields of modes against exact ones."""

from fixtures import cases, converter

import numpy as np
import pytest
import ufl
from checks import evaluate, misfit
from dolfinx import fem

import slod_fenicsx as slod
from tests.ports.test_ports import Guide, rectangle, rough
from tests.test_sweep_fields import ROUTES
from tests.test_sweep_jacobian import check_products, difference

VALUES = np.array([7.1, 7.4, 7.9])


def network_of(guide, patches="auto", band=(7, 8), **options):
    coarse = slod.CoarseMesh.boxes(guide.mesh, 1 / 6)
    arguments = guide.a, guide.ports, guide.bcs, guide.omega, band
    return slod.Network(*arguments, coarse=coarse, patches=patches, **options)


def scatterer(**options):
    return Guide(rectangle(3, 72, 24), 7.5, modes=2, index=rough, **options)


def index_of(guide):
    return next(each for each in guide.kappa.ufl_operands if isinstance(each, fem.Function))


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("by", ["index", "A"])
def test_the_derivative_by_a_coefficient_that_reaches_the_ports(by, patches):
    guide = scatterer(soft=by == "A", A=lambda x: 1 + 0.3 * x[1])
    m = guide.A if by == "A" else index_of(guide)
    expected = difference(lambda: guide.S(VALUES, patches="whole", tol=1e-8), m, 1e-4)
    network = network_of(guide, patches)
    # So many values are worth nodes.
    network(np.linspace(7, 8, 100 if patches == "tiles" else 1))
    check_products(network.jacobian(m, VALUES), m, expected)
    assert (network.report.direct_solves == 0) == (patches == "tiles")
    assert (network.report.nodes > 0) == (patches == "tiles")


def test_the_derivative_by_omega_is_the_delay_of_a_straight_guide():
    guide = Guide(rectangle(3, 48, 8), 2.0, degree=2)
    network = network_of(guide, band=(2, 2))
    derivative = (network.jacobian(guide.omega, [2.0]) @ np.ones(1)).reshape(2, 2)
    assert derivative == pytest.approx(3j * np.exp(6j) * (1 - np.eye(2)), abs=1e-3)


def test_without_omega_and_for_a_form_that_is_not_symmetric():
    guide = scatterer()
    speed = cases.cellwise(guide.mesh, lambda x: 2 * (abs(x[0] - 1.5) < 0.7) * x[1])
    strength = fem.Constant(guide.mesh, 1 + 0j)
    u, v = ufl.TrialFunction(guide.V), ufl.TestFunction(guide.V)
    guide.a += ufl.inner(1j * strength * speed * u.dx(0), v) * ufl.dx
    network = slod.Network(guide.a, guide.ports, tol=1e-6)
    assert misfit(network(), network().T) > 0.1
    expected = difference(guide.S, strength)
    check_products(network.jacobian(strength), strength, expected, 1e-3)


@pytest.mark.parametrize("patches", ROUTES)
def test_the_field_of_a_mode_in_a_straight_guide(patches):
    guide = Guide(rectangle(3, 36, 12), 7.5, degree=3, soft=True, modes=2)
    network = network_of(guide, patches)
    points = np.random.default_rng(0).random((30, 2)) * [3, 1]
    x, y = points.T
    for value, u in zip(VALUES, network.fields(VALUES, source=3), strict=True):
        beta = np.sqrt(value**2 - 4 * np.pi**2)
        exact = np.sqrt(2 / beta) * np.sin(2 * np.pi * y) * np.exp(1j * beta * (3 - x))
        assert misfit(evaluate(u, points), exact) < 2e-3
    assert (network.report.direct_solves == 0) == (patches == "tiles")


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "auto"])
@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_sums_of_fields_beside_a_scatterer(patches, tol):
    guide = scatterer()
    weights = np.array([[1, 0, 0], [0.3, 1j, -1]])
    found, exact = (
        network.fields(VALUES, [1, 0.5j, 0, 2], weights)
        for network in (network_of(guide, patches, tol=tol), network_of(guide, "whole", tol=1e-8))
    )
    for u, reference in zip(found, exact, strict=True):
        assert slod.relative_error(u, reference, 7.5) < 2 * tol


def test_a_port_shows_its_modes():
    guide = Guide(rectangle(1, 4, 20), 7.5, degree=3, soft=True, modes=3)
    wavenumbers, points, shapes = guide.ports[1].find_modes(guide.bcs)
    orders = np.pi * np.arange(1, 4)
    assert wavenumbers == pytest.approx(np.sqrt(7.5**2 - orders**2 + 0j), rel=1e-5)
    assert (np.diff(points[:, 1]) > 0).all()
    assert shapes == pytest.approx(np.sqrt(2) * np.sin(points[:, 1:] * orders), abs=1e-4)


@pytest.mark.parametrize("patches", ["auto", "whole"])
def test_it_follows_changes_inside_and_on_the_ports(patches):
    guide = scatterer()
    network = network_of(guide, patches)
    index = index_of(guide)
    x = index.function_space.tabulate_dof_coordinates().T
    network(VALUES)
    for change in 0.2 * (abs(x[0] - 1.5) < 0.3), 0.3 * x[1]:
        J = network.jacobian(index, VALUES)
        index.x.array[:] += change
        assert abs(network(VALUES) - guide.S(VALUES, patches="whole", tol=1e-6)).max() < 1e-3
        with pytest.raises(ValueError, match="has changed since this Jacobian"):
            J.H @ np.ones(J.shape[0])
    assert 0 < network.report.error_estimate < 1e-3


@pytest.mark.slow
def test_the_published_mode_converter(data_file):
    design = np.loadtxt(data_file("mode_converter_160x160.csv"), delimiter=",")
    device = converter.Converter(0.01)
    device.grid.set(converter.permittivity(design))
    S = device.network_with()(converter.WAVENUMBERS)
    reflection, transmission = converter.worst_decibels(S)
    assert transmission == pytest.approx(-0.19, abs=0.03)
    assert reflection < -30


def test_bad_input():
    guide = Guide(rectangle(1, 8, 8), 2.0)
    with pytest.raises(TypeError, match="both omega and its band"):
        slod.Network(guide.a, guide.ports, omega=guide.omega)
    with pytest.raises(TypeError, match="takes no values"):
        slod.Network(guide.a, guide.ports)([2.0])
    network = network_of(guide, band=(0, 2))
    with pytest.raises(TypeError, match="Give the values of omega"):
        network()
    with pytest.raises(ValueError, match="outside the band"):
        network([3])
    with pytest.raises(ValueError, match="out of range"):
        network.fields([1], source=2)
    with pytest.raises(ValueError, match="at its cut-off at omega = 0"):
        network.fields([0, 1])
    with pytest.raises(ValueError, match="m does not occur in a"):
        network.jacobian(guide.A.copy(), [1])
