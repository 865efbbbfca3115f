"""Memory and stack grow no faster than the input, and what cannot fit is refused before it runs."""

import tracemalloc

from fixtures import cases

import numpy as np
import pytest
from checks import Direct, distance, medium, ripples, with_wall

import slod_fenicsx as slod

ROUTES = ["tiles", "whole"]


def peak_of(work, *arguments):
    tracemalloc.start()
    try:
        work(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def points(count):
    return np.random.default_rng(count).random((count, 2))


@pytest.fixture(scope="module", params=ROUTES)
def driven(request):
    case = with_wall(medium(cases.unit_box(24), 6, ripples), 1)
    return case, case.solver(1 / 12, patches=request.param)


def both_products(case, solver, sources, receivers):
    J = solver.jacobian(case.A, sources, receivers)
    J.H @ (J @ np.ones(J.shape[1]))


CALLS = {
    "survey, sources": lambda case, solver, x: solver.survey(x, points(3)),
    "survey, receivers": lambda case, solver, x: solver.survey(points(3), x),
    "jacobian, sources": lambda case, solver, x: both_products(case, solver, x, points(3)),
    "jacobian, receivers": lambda case, solver, x: both_products(case, solver, points(3), x),
    "one source of many points": lambda case, solver, x: solver.solve(slod.PointSource(x)),
    "tuple": lambda case, solver, x: solver.solve(tuple(map(slod.PointSource, x))),
    "list": lambda case, solver, x: solver.solve_many(list(map(slod.PointSource, x))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_ten_times_the_input_takes_about_ten_times_the_memory(driven, name):
    CALLS[name](*driven, points(5))
    few, many = (peak_of(CALLS[name], *driven, points(count)) for count in (400, 4000))
    assert many < 12 * few


def test_long_and_deep_tuples_are_sums(driven):
    case, solver = driven
    x = points(1500)
    nested = case.load(0)
    for point in x:
        nested = (nested, slod.PointSource(point))
    expected = Direct(case.a, case.bcs).solve(slod.PointSource(x))
    for load in nested, tuple(map(slod.PointSource, x)):
        assert distance(solver.solve(load), expected) < 1e-3


@pytest.mark.parametrize("patches", ["auto", "tiles", "cells", "whole"])
def test_high_order_is_refused_before_it_takes_the_memory(patches):
    case = medium(cases.unit_box(12, 3), 4, ripples, degree=3)

    def build():
        with pytest.raises(MemoryError, match="memory_limit"):
            case.solver(1 / 3, patches=patches, memory_limit=3e7)

    assert peak_of(build) < 6e7


def test_blocks_that_outgrow_the_limit_are_refused_on_the_way():
    case = medium(cases.unit_box(256), 8, ripples, degree=2)

    def build():
        with pytest.raises(MemoryError, match="matrices of the blocks.*memory_limit"):
            case.slod_solver(1 / 32, patches="tiles", memory_limit=2.5e7)

    assert peak_of(build) < 5e7
