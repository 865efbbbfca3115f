"""The two local routes, the reuse of identical patches, and the paper's sampling."""

from fixtures import cases

import numpy as np
import pytest
from checks import (
    PATCHES,
    ROUTES,
    Direct,
    distance,
    localization_error,
    medium,
    midpoints,
    random_load,
    ripples,
    triangles,
    with_flow,
    with_wall,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

import slod_fenicsx as slod

PROBLEMS = {
    "varying": lambda: medium(cases.unit_box(40), 10, ripples),
    "lossy": lambda: medium(triangles(40), 10 + 1j, lambda x: (1 - 0.1j) * ripples(x)),
    "flow": lambda: with_wall(with_flow(medium(cases.unit_box(40), 10, ripples)), 1j),
    "cubic": lambda: with_wall(medium(triangles(20), 10, ripples, degree=3)),
    "pml": lambda: cases.pml(cases.unit_box(40), 10.0, 0.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("patches", PATCHES)
@pytest.mark.filterwarnings("ignore:The localization error")
def test_routes_agree(name, patches):
    case = PROBLEMS[name]()
    tuned, plain = (
        case.slod_solver(1 / 10, oversampling=2, local_solver=route, patches=patches)
        for route in ROUTES
    )
    assert (tuned.report.local_solver, plain.report.local_solver) == ROUTES
    np.testing.assert_allclose(tuned.report.sigma, plain.report.sigma, rtol=1e-3, atol=1e-11)
    fine, point = Direct(case.a, case.bcs), slod.PointSource((0.41, 0.52))
    for L in (random_load(case, tuned.coarse), point):
        for correction in (False, True):
            assert distance(tuned.solve(L, correction), plain.solve(L, correction)) < 1e-7
        assert case.error(tuned.solve(L), fine.solve(L)) < (6.5e-3 if name == "pml" else 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The localization error")
@pytest.mark.parametrize("patches", PATCHES)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(dim=st.integers(2, 3), seed=st.integers(0, 2**16), flow=st.booleans())
def test_routes_agree_on_patches_of_any_shape(dim, seed, flow, patches):
    """The coarse cells gather the fine ones around random points, so no two are glued alike."""
    mesh, rng = cases.unit_box({2: 24, 3: 10}[dim], dim), np.random.default_rng(seed)
    case = with_flow(medium(mesh, 3, ripples)) if flow and dim == 2 else medium(mesh, 3, ripples)
    boxes = {2: 6, 3: 5 if patches == "tiles" else 3}[dim]
    shifts = rng.uniform(0.2, 0.8, (boxes**dim, dim))
    centres = (np.indices((boxes,) * dim).reshape(dim, -1).T + shifts) / boxes
    coarse = slod.CoarseMesh.from_labels(mesh, KDTree(centres).query(midpoints(mesh)[:, :dim])[1])
    tuned, plain = (
        cases.slod_solver(case.a, coarse, oversampling=1, local_solver=route, patches=patches)
        for route in ROUTES
    )
    np.testing.assert_allclose(tuned.report.sigma, plain.report.sigma, rtol=1e-6, atol=1e-11)
    L = slod.PointSource(rng.uniform(0.1, 0.9, dim))
    assert distance(tuned.solve(L), plain.solve(L)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("patches", PATCHES)
def test_identical_patches_are_solved_once(route, patches):
    """The count does not grow with the domain, also where h is no binary fraction."""

    def count(boxes):
        def periodic(x):
            return 1 + (abs(x[:2] * boxes % 1 - 0.5) < 0.25).all(axis=0)

        case = medium(cases.unit_box(4 * boxes), boxes, periodic)
        solver = case.slod_solver(1 / boxes, local_solver=route, patches=patches)
        assert localization_error(case, solver) < 1e-3
        return solver.report.patches_solved

    assert count(17) == count(29) <= 25


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("value", [5, 1 + 3.5e-4])
@pytest.mark.parametrize("patches", PATCHES)
def test_one_differing_fine_cell(route, value, patches):
    case = medium(cases.unit_box(90), 12)
    uniform = case.slod_solver(1 / 30, oversampling=3, local_solver=route, patches=patches)
    L, count = random_load(case, uniform.coarse), uniform.report.patches_solved
    before = uniform.solve(L)
    case.A.x.array[np.linalg.norm(midpoints(case.mesh) - (0.53, 0.45, 0), axis=1).argmin()] = value
    solver = case.slod_solver(1 / 30, oversampling=3, local_solver=route, patches=patches)
    reference = Direct(case.a).solve(L)
    assert solver.report.patches_solved > count
    assert case.error(solver.solve(L), reference) < 0.05 * case.error(before, reference)


@pytest.fixture(scope="module")
def flux_and_sampling():
    """The patches have more boundary nodes than there are samples."""
    case = medium(cases.unit_box(56), 8)
    return (
        case,
        case.slod_solver(1 / 8, patches="cells"),
        case.slod_solver(1 / 8, selection="sampling"),
    )


def test_sampling_picks_the_same_source(flux_and_sampling):
    _, flux, sampling = flux_and_sampling
    assert sampling.report.local_solver == "submesh"
    cell = flux.coarse.cell_at((0.45, 0.55))
    g, other = (solver.basis_function(cell)[1].x.array for solver in (flux, sampling))
    sine = np.linalg.norm(other - g * np.vdot(g, other) / np.vdot(g, g)) / np.linalg.norm(other)
    # Two sources of the same localization level differ by about the gap to the next one.
    *_, next_best, best = flux.singular_values(cell)
    assert sine < best / next_best < 0.5


def test_sampling_is_as_accurate(flux_and_sampling):
    case, flux, sampling = flux_and_sampling
    assert localization_error(case, sampling) < 3 * localization_error(case, flux) < 1e-3


def test_sampling_is_seeded(flux_and_sampling):
    case, _, sampling = flux_and_sampling
    L = random_load(case, sampling.coarse)
    again, other = (case.slod_solver(1 / 8, selection="sampling", seed=s).solve(L) for s in (0, 1))
    assert distance(again, sampling.solve(L)) < 1e-12 < distance(other, again) < 1e-3


def test_sampling_with_a_form_that_is_not_symmetric():
    case = with_flow(medium(cases.unit_box(32), 8))
    assert localization_error(case, case.slod_solver(1 / 8, selection="sampling")) < 1e-3
