"""What a few nodes would hide: narrow lines of a material, tables, and faint receivers."""

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import slod_fenicsx as slod
from slod_fenicsx.control.engine import Data
from slod_fenicsx.control.levels import Levels
from slod_fenicsx.problem.band import Band
from slod_fenicsx.support import compat
from tests.test_sweep import RECEIVERS, SOURCES, acoustic, sweep_of

BAND = (10.0, 14.0)
VALUES = np.linspace(*BAND, 41)


def gaussian(omega):
    return ufl.exp(-(((omega - 11.3) / 0.02) ** 2))


def stop_band(omega):
    return ufl.conditional(compat.less_than(abs(ufl.real(omega) - 11.3), 0.05), 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "auto"])
@pytest.mark.parametrize("line", [gaussian, stop_band, "table"])
@pytest.mark.parametrize("where", ["term", "remainder", "compiled"])
def test_a_line_between_the_nodes_is_seen(where, line, patches):
    case = acoustic(36)
    omega = case.kappa
    if line == "table":
        rows = [1, 11.28, 11.3, 11.32, 15], [0, 0, 1, 0, 0]
        strength = slod.coefficient_from_table(case.mesh, omega, *rows)
    else:
        strength = line(omega)
    disc = cases.cellwise(case.mesh, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.15)
    eps = 1 + 0.5j * disc * strength
    a = slod.helmholtz_form(case.V, omega * (eps if where == "term" else ufl.sqrt(eps)))
    given = cases.Case(case.V, fem.form(a) if where == "compiled" else a, omega)
    sweep = sweep_of(given, omega, band=BAND, patches=patches)
    data = sweep(VALUES)
    assert (sweep.report.nodes > 0) == (patches == "tiles")
    assert sweep.report.direct_solves < len(VALUES) / 2
    exact = [FineSweep(a, omega).survey(value, SOURCES, RECEIVERS) for value in VALUES[12:15]]
    assert np.linalg.norm(exact[1] - (exact[0] + exact[2]) / 2) > 0.05 * np.linalg.norm(exact[1])
    for found, right in zip(data[12:15], exact, strict=True):
        assert np.linalg.norm(found - right) < 1e-3 * np.linalg.norm(right)


def behind_a_slit():
    """Return a soft screen with a slit, two points before it, and three in its shadow."""
    case = acoustic(96)
    a = slod.helmholtz_form(case.V, case.kappa, A=case.A)
    screen = fem.locate_dofs_geometrical(
        case.V, lambda x: (abs(x[0] - 0.4) < 0.085) & (abs(x[1] - 0.5) > 0.015)
    )
    case = cases.Case(case.V, a, case.kappa, bcs=[fem.dirichletbc(0j, screen, case.V)])
    loud = np.array([[0.1, 0.45], [0.2, 0.7]])
    return case, loud, np.array([[0.12, 0.47], [0.55, 0.5], [0.75, 0.3], [0.9, 0.7]])


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("patches", ["tiles", "auto"])
def test_each_receiver_is_right_far_below_the_loudest(patches, swapped):
    case, *survey = behind_a_slit()
    survey = survey[::-1] if swapped else survey
    sweep = sweep_of(case, case.kappa, survey, (15, 20), patches)
    values = np.linspace(15, 20, 30)
    data = sweep(values)
    assert (sweep.report.patches == "tiles") == (patches == "tiles")
    for number in 3, 17, 26:
        exact = FineSweep(case.a, case.kappa, case.bcs).survey(values[number], *survey)
        sizes, errors = (
            np.linalg.norm(x, axis=int(swapped)) for x in (exact, data[number] - exact)
        )
        assert sizes.min() < 1e-7 * sizes.max()
        assert (errors < 1e-2 * sizes).all()


@given(st.integers(0, 2**32), st.floats(-12, 0), st.floats(-6, -1))
def test_the_error_of_a_faint_load_is_relative_to_its_own_data(seed, faintness, error):
    rng = np.random.default_rng(seed)
    data = np.exp(2j * np.pi * rng.random((3, 5)))
    data[:, 2] *= 10**faintness
    of_receivers = np.zeros(5)
    of_receivers[2] = 10**error * np.linalg.norm(data[:, 2])
    response = Data(data, 0.0, (np.zeros(3), of_receivers))
    found = Levels(Band(0, 1), data.shape).relative_error(0.5, response)
    assert found == pytest.approx(10**error / 10)


def test_near_a_zero_errors_are_relative_to_the_median_once_that_is_known():
    levels = Levels(Band(0, 1), (1, 1))
    near_zero = Data(np.full((1, 1), 1e-9), 1e-7)
    assert levels.relative_error(0.5, near_zero) == pytest.approx(100)
    for value in np.linspace(0.4, 0.6, 30):
        levels.relative_error(value, Data(np.ones((1, 1)), 0.0))
    assert levels.relative_error(0.5, near_zero) == pytest.approx(100)
    for value in np.linspace(0, 1, 30):
        levels.relative_error(value, Data(np.ones((1, 1)), 0.0))
    assert levels.relative_error(0.5, near_zero) == pytest.approx(1e-5)
