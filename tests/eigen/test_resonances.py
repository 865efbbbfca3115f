"""Resonances against the fine eigenvalue problem, and against exact ones."""

import operator

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import medium, with_flow
from dolfinx import fem
from scipy.interpolate import BarycentricInterpolator

import slod_fenicsx as slod
from tests.test_sweep import ROUTES, acoustic, cavity, dispersive, in_a_pml, sweep_of


def disc():
    """Return a slow disc in an open square. Its symmetry makes some modes degenerate."""
    mesh = cases.unit_box(48)
    omega = fem.Constant(mesh, 1 + 0j)
    index = cases.cellwise(mesh, lambda x: 1 + 1.5 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return cases.Case(V, slod.helmholtz_form(V, omega * index), omega)


def in_rectangle(values, band):
    low, high = band
    is_inside = (values.real >= low) & (values.real <= high)
    return values[is_inside & (abs(values.imag) <= (high - low) / 10)]


def of_fine_problem(case, band, count=60):
    """Return all resonances of a quadratic form in the rectangle of a band."""
    middle = np.mean(band)
    values = FineSweep(case.a, case.kappa, case.bcs).resonances(middle, count)
    assert abs(values - middle).max() > 0.52 * np.ptp(band)
    return in_rectangle(values, band)


def assert_same(found, exact):
    assert len(found) == len(exact) > 0
    assert (np.diff(found.real) >= 0).all()
    assert (abs(found - exact) < 1e-8 * abs(exact)).all()
    assert (abs(found.imag - exact.imag) < 0.01 * abs(exact.imag) + 1e-8).all()


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
def test_all_of_a_disc_with_degenerate_pairs_counted_twice(patches):
    case, band = disc(), (5.0, 10.0)
    exact = of_fine_problem(case, band)
    assert (abs(np.diff(exact)) < 1e-9).sum() >= 2
    assert (exact.real / -exact.imag).max() > 100
    assert_same(sweep_of(case, case.kappa, band=band, patches=patches).resonances(), exact)
    assert case.kappa.value == 1


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
def test_a_closed_square_has_the_eigenvalues_of_its_elements(patches):
    """Bilinear elements have them in closed form. Some are double."""
    case, n, band = medium(cases.unit_box(48), 1.0), 48, (9.0, 17.0)
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    cosines = np.cos(np.pi * np.arange(n + 1) / n)
    squares = 6 * n**2 * (1 - cosines) / (2 + cosines)
    exact = in_rectangle(np.sort(np.sqrt(np.add.outer(squares, squares)).ravel()) + 0j, band)
    sweep = sweep_of(cases.Case(case.V, a, case.kappa), case.kappa, band=band, patches=patches)
    assert_same(sweep.resonances(), exact)


def metal_box():
    case = acoustic()
    V = fem.functionspace(case.mesh, ("N1curl", 1))
    a = slod.maxwell_form(V, case.kappa, eps=case.A * (1 + 0.001j), impedance=False)
    return cases.Case(V, a, case.kappa, bcs=[slod.dirichlet_bc(V)])


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: with_flow(cavity(100)), metal_box])
def test_forms_that_are_not_symmetric_or_not_scalar(make):
    case, band = make(), (12.0, 15.0)
    exact = of_fine_problem(case, band, 25)
    assert_same(sweep_of(case, case.kappa, band=band).resonances(), exact)


@pytest.mark.slow
def test_a_form_that_is_no_polynomial_has_the_same_on_both_routes():
    case = disc()
    index = case.a.coefficients()[0]
    a = slod.helmholtz_form(case.V, case.kappa * index, pml=slod.PML(1 / 6))
    case, band = cases.Case(case.V, a, case.kappa, bcs=[slod.dirichlet_bc(case.V)]), (7.0, 10.0)
    on_tiles, whole = (sweep_of(case, case.kappa, band=band, patches=p) for p in ROUTES)
    exact = whole.resonances()
    assert_same(on_tiles.resonances(), exact)
    fine = FineSweep(case.a, case.kappa, case.bcs)
    # A PML is tuned to |omega|. Resonances are those of its continuation from real values.
    nodes = 8.5 + 2 * np.cos(np.linspace(0, np.pi, 13))
    matrices = [fine.free_matrix(node) for node in nodes]
    weights = BarycentricInterpolator(nodes, np.eye(len(nodes)))
    fine.free_matrix = lambda value: sum(map(operator.mul, weights(value), matrices))
    for value in exact[::3]:
        assert abs(fine.resonance_near(value + 1e-4, steps=2) - value) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("make", [in_a_pml, dispersive])
def test_an_open_medium_has_no_false_ones(make):
    case = make()
    assert len(sweep_of(case, case.kappa, band=(16.0, 19.0)).resonances()) == 0


@pytest.mark.slow
def test_a_pole_of_the_material_in_the_band_is_warned_of():
    case = acoustic(12)
    omega = case.kappa
    kappa = omega * ufl.sqrt(1 + (case.A - 1) / (5**2 - omega * (omega + 0.1j)))
    case = cases.Case(case.V, slod.helmholtz_form(case.V, kappa), omega)
    sweep = sweep_of(case, omega, band=(4, 6), patches="whole")
    with pytest.warns(slod.AccuracyWarning, match=r"may be missing from about 4\.[89]"):
        sweep.resonances()
