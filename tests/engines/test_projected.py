"""The default direct route of a sweep, which factors few values, against direct solves."""

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import with_flow
from dolfinx import fem

import slod_fenicsx as slod
from tests.test_sweep import RECEIVERS, SOURCES, acoustic, errors

BAND = (5.0, 10.0)
VALUES = np.linspace(*BAND, 60)


def projected(case, survey=(SOURCES, RECEIVERS), **options):
    sweep = slod.Sweep(case.a, case.kappa, BAND, *survey, bcs=case.bcs, **options)
    assert sweep.report.patches == "whole"
    return sweep


def maxwell_3d():
    mesh = cases.unit_box(5, 3)
    V = fem.functionspace(mesh, ("N1curl", 1))
    omega = fem.Constant(mesh, 1 + 0j)
    return cases.Case(V, slod.maxwell_form(V, omega / 2), omega)


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_few_values_are_factored(symmetric, swapped):
    case = acoustic(24) if symmetric else with_flow(acoustic(24))
    survey = (RECEIVERS, SOURCES) if swapped else (SOURCES, RECEIVERS)
    sweep = projected(case, survey)
    assert errors(sweep, case, case.kappa, VALUES, survey).max() <= sweep.report.error_estimate
    assert sweep.report.error_estimate <= 1e-3
    assert sweep.report.direct_solves <= 15


@pytest.mark.slow
def test_vector_fields_in_three_dimensions_and_a_small_tolerance():
    case = maxwell_3d()
    survey = np.array([[0.3, 0.45, 0.5]]), np.array([[0.7, 0.3, 0.55], [0.1, 0.9, 0.3]])
    sweep = projected(case, survey, tol=1e-8)
    assert errors(sweep, case, case.kappa, VALUES, survey).max() < 1e-8
    assert sweep.report.direct_solves <= 20


def test_sharp_resonances_that_the_loads_hardly_excite():
    """The points lie almost on the nodal lines of a closed square's odd modes."""
    case = acoustic(24)
    a = slod.helmholtz_form(case.V, case.kappa * (1 + 5e-8j), impedance=False)
    case = cases.Case(case.V, a, case.kappa)
    survey = np.array([[0.5 + 1e-4, 0.3]]), np.array([[0.5 - 1e-3, 0.8]])
    fine = FineSweep(case.a, case.kappa)
    peaks = [fine.resonance_near(start).real for start in (6.3, 7.0, 8.9, 9.45)]
    sweep = projected(case, survey)
    sweep(VALUES)
    assert errors(sweep, case, case.kappa, peaks, survey).max() < 1e-3
    assert sweep.report.direct_solves <= 30


@pytest.mark.slow
def test_loads_and_dirichlet_values_that_hold_the_frequency():
    case = acoustic(24)
    wave = ufl.exp(1j * case.kappa * ufl.SpatialCoordinate(case.mesh)[1])
    tags = slod.tag_boundary(case.mesh, {1: lambda x: x[0] < 1e-9})
    bc = slod.dirichlet_bc(case.V, wave, facet_tags=tags, tags=1)
    case = cases.Case(case.V, case.a, case.kappa, bcs=[bc])
    survey = [ufl.inner(wave, ufl.TestFunction(case.V)) * ufl.dx(degree=2)], RECEIVERS
    sweep = projected(case, survey)
    assert errors(sweep, case, case.kappa, VALUES, survey, wave).max() < 1e-3
    assert sweep.report.direct_solves <= 20


@pytest.mark.slow
def test_many_loads_and_the_whole_route_factor_every_value():
    case = acoustic(12)
    points = np.random.default_rng(0).random((40, 2))
    for survey, patches in (((points, points), "auto"), ((SOURCES, RECEIVERS), "whole")):
        sweep = projected(case, survey, patches=patches)
        assert errors(sweep, case, case.kappa, VALUES[::5], survey).max() < 1e-9
        assert sweep.report.direct_solves == 12
