"""Sources with receivers of their own, against one direct survey for each source."""

import tracemalloc

from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
from checks import misfit, smooth, with_wall
from hypothesis import given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod
from tests.test_sweep import acoustic, sweep_of
from tests.test_sweep_fields import ROUTES, check_route
from tests.test_sweep_jacobian import check_products, difference, elastic


def streamer(n, m, on_a_grid=False):
    """Return n sources on a line, each with m receivers behind it."""
    x = np.linspace(0.45, 0.9, n)
    sources = np.column_stack([x, np.full(n, 0.8)])
    behind = x[:, None] - np.linspace(0.05, 0.4, m)
    behind = behind.round(1) if on_a_grid else behind + 1e-3 * np.sin(np.arange(n))[:, None]
    return sources, np.stack([behind, np.full((n, m), 0.71)], axis=-1)


def one_by_one(case, value, sources, receivers):
    data = FineSweep(case.a, case.kappa, case.bcs).survey(value, sources, receivers.reshape(-1, 2))
    by_source = data.reshape(len(sources), *receivers.shape[:2], *data.shape[2:])
    return np.array([by_source[number, number] for number in range(len(sources))])


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize(
    ("make", "survey"),
    [
        (lambda: acoustic(36), streamer(40, 4)),
        (lambda: with_wall(acoustic(36), smooth), streamer(20, 2)),
        (elastic, streamer(3, 6, on_a_grid=True)),
    ],
)
def test_surveys_sweeps_and_their_derivatives(make, survey, patches):
    case = make()
    case.kappa.value = 10.4
    exact = one_by_one(case, 10.4, *survey)
    expected = difference(lambda: one_by_one(case, 10.4, *survey), case.A)
    solver = case.solver(1 / 12, patches=patches)
    assert solver.survey(*survey).shape == exact.shape
    assert misfit(solver.survey(*survey), exact) < 1e-3
    check_products(solver.jacobian(case.A, *survey), case.A, expected)
    sweep = sweep_of(case, case.kappa, survey, (10, 12), patches)
    assert misfit(sweep([10.4, 11.0])[0], exact) < 1e-3
    check_products(sweep.jacobian(case.A, [10.4]), case.A, expected)
    check_route(sweep, patches)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(1, 4), st.integers(1, 200), st.integers(0, 99))
def test_any_choice_of_points_gives_their_data(n, m, distinct, seed):
    rng = np.random.default_rng(seed)
    sources, points = rng.random((n, 2)), rng.random((distinct, 2))
    places = rng.integers(distinct, size=(n, m))
    solver = slod.Solver(acoustic(8).a, patches="whole")
    expected = np.take_along_axis(solver.survey(sources, points), places, axis=1)
    assert misfit(solver.survey(sources, points[places]), expected) < 1e-10


def test_memory_follows_the_data():
    """All pairs of these sources and receivers would take 200 MB."""
    case = acoustic(12)
    survey = streamer(800, 20)
    sweep = sweep_of(case, case.kappa, survey, patches="whole")
    tracemalloc.start()
    residual = sweep(11.0).ravel()
    gradient = sweep.jacobian(case.A, [11.0]).H @ residual
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert gradient.any()
    assert peak < 20e6


def test_bad_input():
    solver = slod.Solver(acoustic(8).a, patches="whole")
    sources, receivers = streamer(3, 4)
    with pytest.raises(ValueError, match="receivers for 3 sources, but 2 sources"):
        solver.survey(sources[:2], receivers)
    with pytest.raises(ValueError, match=r"shape \(n, m, 2\)"):
        solver.survey(sources, receivers.swapaxes(1, 2))
    with pytest.raises(ValueError, match="outside the mesh"):
        solver.survey(sources, receivers - 0.1)
    with pytest.raises(ValueError, match=r"sources must be an array of shape \(n, 2\)"):
        solver.survey(receivers, sources)
