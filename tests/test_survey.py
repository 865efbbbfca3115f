"""Surveys: many sources and receivers, without fine fields."""

import re
from unittest import mock

from fixtures import cases

import numpy as np
import pytest
from checks import Direct, error, evaluate, medium, misfit, ripples, with_flow, with_wall

#: Anywhere, in one cell twice, on a coarse vertex, on a side, in a corner, and on the wall.
import slod_fenicsx as slod
from slod_fenicsx.engines.slod import SlodEngine
from slod_fenicsx.slod.online.operator import Operator

POINTS = np.array([[0.31, 0.62], [0.3, 0.61], [0.5, 0.25], [0.7, 0], [1, 1], [0, 0.4]])


@pytest.fixture(scope="module")
def square():
    case = with_wall(medium(cases.unit_box(48), 12, ripples))
    return case, case.slod_solver(1 / 12)


def test_survey_is_that_of_the_direct_solver(square):
    case, solver = square
    sources = np.vstack([POINTS, np.random.default_rng(0).random((35, 2))])
    data = solver.survey(sources, POINTS)
    assert data.dtype == complex
    assert misfit(data, Direct(case.a, case.bcs).survey(sources, POINTS)) <= 1e-3


def test_reciprocity(square):
    data = square[1].survey(POINTS, POINTS)
    assert misfit(data, data.T) <= 1e-4


def test_flow_breaks_reciprocity(square):
    case = with_flow(square[0])
    data = case.slod_solver(1 / 12).survey(POINTS, POINTS)
    assert misfit(data, Direct(case.a, case.bcs).survey(POINTS, POINTS)) <= 1e-3
    assert misfit(data, data.T) > 0.05


def test_dirichlet_values_count_as_in_solve(square):
    case = with_wall(square[0], 0.2j)
    data = case.slod_solver(1 / 12).survey(POINTS[:3], POINTS)
    assert misfit(data, Direct(case.a, case.bcs).survey(POINTS[:3], POINTS)) <= 1e-3


def test_rtol_gives_the_fine_data(square):
    case = with_wall(square[0], 0.2j)
    solver, exact = case.slod_solver(1 / 12), Direct(case.a, case.bcs).survey(POINTS[:3], POINTS)
    assert misfit(solver.survey(POINTS[:3], POINTS), exact) > 1e-9
    assert misfit(solver.survey(POINTS[:3], POINTS, rtol=1e-13), exact) < 1e-11
    assert solver.iterations > 1


@pytest.mark.parametrize(("density", "loss"), [(2e3, 0), (1e6, 0), (1, 25)])
def test_quiet_room_is_right_to_its_own_level(density, loss):
    mesh = cases.unit_box(96)
    wall = cases.cellwise(mesh, lambda x: abs(x[0] - 0.5) < (0.13 if loss else 0.02)).x.array.real
    A, kappa = (cases.cellwise(mesh, lambda x: 0 * x[0]) for _ in range(2))
    A.x.array[:] = density**-wall
    kappa.x.array[:] = (20 + 1j * loss * wall) * (100 * density) ** (-wall / 2 * (loss == 0))
    case, sources = cases.impedance(mesh, kappa, A), [[0.2, 0.4]]
    receivers = [(x, y) for x in (0.7, 0.8, 0.9) for y in (0.2, 0.5, 0.8)]
    fine = Direct(case.a)
    exact = fine.survey(sources, receivers)
    assert abs(exact).max() < 1e-2 * abs(fine.survey(sources, [[0.3, 0.6]]))
    assert misfit(case.slod_solver(1 / 16).survey(sources, receivers), exact) < 1e-2


@pytest.mark.parametrize("density", [2e3, 1e6])
def test_small_enclosed_room_is_right_to_its_own_level(density):
    """The room has four of the 256 coarse cells, and its walls lie inside their neighbours."""

    def in_wall(x):
        from_centre = abs(x[:2] - 0.75).max(axis=0)
        return (from_centre > 0.07) & (from_centre < 0.11)

    mesh = cases.unit_box(96)
    A = cases.cellwise(mesh, lambda x: np.where(in_wall(x), 1 / density, 1))
    kappa = cases.cellwise(mesh, lambda x: np.where(in_wall(x), 2 / np.sqrt(density), 20))
    case = cases.impedance(mesh, kappa, A)
    sources = [[0.2, 0.4]]
    receivers = [(x, y) for x in (0.7, 0.76, 0.8) for y in (0.71, 0.79)]
    fine = Direct(case.a)
    exact = fine.survey(sources, receivers)
    assert abs(exact).max() < 2e-2 * abs(fine.survey(sources, [[0.3, 0.6]]))
    assert misfit(case.slod_solver(1 / 16).survey(sources, receivers), exact) < 1e-2


def test_no_sources_or_no_receivers(square):
    assert square[1].survey(np.zeros((0, 2)), POINTS).shape == (0, 6)
    assert square[1].survey(POINTS, np.zeros((0, 2))).shape == (6, 0)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.5, 0.5], [1.25, 0.5]], "number 1 at (1.25, 0.5) lies outside"),
        ([[0.5, -1e-5]], "number 0 at (0.5, -1e-05) lies outside"),
        ([[1e30, 0.5]], "number 0 at (1e+30, 0.5) lies outside"),
        ([[0.5, np.nan]], "number 0 at (0.5, nan) is not finite"),
        ([0.5, 0.5], "shape (2,)"),
        ([[0.5, 0.5, 0.1]], "lies outside the 2D mesh"),
        (POINTS.T, "shape (2, 6)"),
        ([[0.5, 0.5], [0.5]], "do not form an array"),
    ],
)
def test_bad_points_are_named(square, points, message):
    with pytest.raises(ValueError, match=f"source.*{re.escape(message)}"):
        square[1].survey(points, POINTS)
    with pytest.raises(ValueError, match=f"receiver.*{re.escape(message)}"):
        square[1].survey(POINTS, points)


@pytest.mark.slow
@pytest.mark.parametrize("physical", [False, True], ids=["speed", "density and attenuation"])
def test_part_of_marmousi(data_file, physical):
    crop = np.s_[240:300, :32]
    speed = cases.read_model(data_file("marmousi2_500x174_20m.vp"))[crop]
    density = cases.read_model(data_file("marmousi2_500x174_20m.rho"))[crop]
    case = cases.seismic(speed, density=density, quality=50) if physical else cases.seismic(speed)
    solver = case.slod_solver(40.0, local_solver="condensed")
    sources = np.column_stack([np.arange(200, 1001, 160), np.full(6, -40)])
    receivers = np.column_stack([np.arange(100, 1101, 20), np.full(51, -460)])
    data = solver.survey(sources, receivers)
    assert misfit(data, Direct(case.a, case.bcs).survey(sources, receivers)) <= 1e-3
    assert misfit(solver.survey(receivers, sources).T, data) <= 1e-3

    one_cell = np.arange(solver.coarse.num_cells) == solver.coarse.cell_at((620, -60))
    L = case.load(solver.coarse.function(one_cell))
    assert error(case, solver, L, source_correction=False) <= 1e-3


@pytest.mark.parametrize("make", [lambda case: case, with_flow])
def test_data_from_both_sides_are_far_more_accurate_than_the_fields(make):
    case = make(medium(cases.unit_box(96), 24, ripples))
    solver = case.slod_solver(1 / 16, oversampling=2)
    sources, receivers = np.split(np.random.default_rng(0).random((40, 2)), [10])
    exact = Direct(case.a).survey(sources, receivers)
    fields = solver.solve_many([slod.PointSource(point) for point in sources])
    read_off = np.array([evaluate(u, receivers) for u in fields])
    assert 15 * misfit(solver.survey(sources, receivers), exact) < misfit(read_off, exact) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True])
def test_very_many_loads_are_read_off_the_fields_of_the_others(swapped):
    case = with_flow(medium(cases.unit_box(48), 12, ripples))
    solver = case.slod_solver(1 / 12)
    few, many = np.split(np.random.default_rng(0).random((302, 2)), [2])
    survey = (many, few) if swapped else (few, many)
    with mock.patch.object(SlodEngine, "local_solutions", side_effect=AssertionError):
        data = solver.survey(*survey)
    assert misfit(data, Direct(case.a).survey(*survey)) < 1e-3


def test_the_same_receivers_and_the_jacobian_take_no_new_local_solutions():
    case = medium(cases.unit_box(48), 12, ripples)
    solver = case.slod_solver(1 / 12)
    first, second, receivers = np.split(np.random.default_rng(0).random((15, 2)), 3)
    solver.survey(first, receivers)
    with mock.patch.object(
        Operator, "correct_condensed", autospec=True, side_effect=Operator.correct_condensed
    ) as work:
        data = solver.survey(second, receivers)
        solver.jacobian(case.A, second, receivers)
    assert work.call_count == 1
    assert misfit(data, Direct(case.a).survey(second, receivers)) < 1e-5
