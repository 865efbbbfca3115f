"""Loads that are not piecewise constant come out as well as those that are."""

import dataclasses

from fixtures import cases

import numpy as np
import pytest
import ufl
from checks import (
    Direct,
    constant_load,
    distance,
    error,
    evaluate,
    medium,
    random_load,
    smooth,
    triangles,
    with_flow,
    with_wall,
)
from dolfinx import fem
from exact import interpolant, mie_problem

import slod_fenicsx as slod

TARGET = 5e-4


@pytest.fixture(scope="module")
def square():
    case = medium(cases.unit_box(128), 32)
    return case, case.slod_solver(2**-5), Direct(case.a)


@pytest.mark.parametrize(
    "point",
    [(0.413, 0.577), (0.5, 0.5), (0.5, 0.51), (65 / 128, 67 / 128), (0, 0.3), (1, 1), (0.01, 0.98)],
    ids=[
        "anywhere",
        "coarse vertex",
        "coarse edge",
        "fine vertex",
        "side",
        "corner",
        "near corner",
    ],
)
def test_point_source(square, point):
    case, solver, fine = square
    L = slod.PointSource(point, 2 - 1j)
    assert case.error(solver.solve(L), fine.solve(L)) <= TARGET
    assert case.error(solver.solve(L, source_correction=False), fine.solve(L)) > 0.05


@pytest.mark.parametrize("degree", [1, 3])
def test_point_source_is_the_value_of_the_test_function(degree):
    V = fem.functionspace(triangles(5), ("Lagrange", degree))
    points, amplitudes = [(0.33, 0.71), (0.4, 0.2), (1, 0.05)], np.array([1j, 2, -0.5])
    v, b = interpolant(V, smooth), slod.PointSource(points, amplitudes).assemble(V)
    assert np.vdot(v.x.array, b.array) == pytest.approx(amplitudes @ evaluate(v, points).conj())


def test_plane_wave_through_the_boundary(square):
    case, solver, fine = square
    wave = slod.plane_wave(case.mesh, 32, (3, 4))
    L = wave.total_field_load(case.V)
    u = solver.solve(L)
    assert case.error(u, fine.solve(L)) <= TARGET
    assert (
        distance(u, interpolant(case.V, lambda x: np.exp(32j * (0.6 * x[0] + 0.8 * x[1])))) < 0.05
    )


def test_plane_wave_with_a_pml(square):
    V, mesh = square[0].V, square[0].mesh
    kappa = cases.cellwise(mesh, lambda x: 32 + 8 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.15))
    a = slod.helmholtz_form(V, kappa, pml=slod.PML(0.125))
    case = dataclasses.replace(cases.pml(mesh, 32.0, 0.125), V=V, a=a, bcs=[slod.dirichlet_bc(V)])
    L = slod.plane_wave(mesh, 32, (3, 4)).scattered_field_load(V, kappa)
    assert error(case, case.slod_solver(2**-5), L) <= TARGET


@pytest.mark.parametrize("kind", ["boundary data", "smooth", "noise", "dipoles"])
def test_other_loads(square, kind):
    case, solver, fine = square
    f, v = interpolant(case.V, smooth), ufl.TestFunction(case.V)
    if kind == "noise":
        f.x.array[:] = np.random.default_rng(0).normal(size=len(f.x.array))
    integrand = ufl.inner(f, v.dx(0) if kind == "dipoles" else v)
    L = integrand * (ufl.ds if kind == "boundary data" else ufl.dx)
    assert case.error(solver.solve(L), fine.solve(L)) <= TARGET


def test_dirichlet_values_are_read_at_each_solve(square):
    g = interpolant(square[0].V, lambda x: np.exp(20j * x[1]))
    case = with_wall(square[0], g)
    solver, fine = case.slod_solver(2**-5), Direct(case.a, case.bcs)
    report, fixed, nothing = (
        solver.report,
        case.bcs[0].dof_indices()[0],
        case.load(lambda x: 0 * x[0]),
    )
    for L in (nothing, slod.PointSource((0.01, 0.4))):
        u = solver.solve(L)
        np.testing.assert_array_equal(u.x.array[fixed], g.x.array[fixed])
        assert case.error(u, fine.solve(L)) <= TARGET
        g.interpolate(smooth)
    assert solver.report is report


def test_form_that_is_not_symmetric(square):
    case = with_flow(square[0])
    assert error(case, case.slod_solver(2**-5), slod.PointSource((0.413, 0.577))) <= TARGET


def test_auto_skips_piecewise_constant_loads(square):
    case, solver, _ = square
    for L in (constant_load(case, solver.coarse), random_load(case, solver.coarse)):
        assert distance(solver.solve(L), solver.solve(L, source_correction=False)) < 1e-11
        assert error(case, solver, L, source_correction=True) <= TARGET


def test_auto_corrects_a_faint_point_source_beside_a_constant_one(square):
    case, solver, fine = square
    L, point = constant_load(case, solver.coarse), slod.PointSource((0.413, 0.577), 1e-6)
    difference = solver.solve((L, point))
    difference.x.array[:] -= solver.solve(L).x.array
    assert case.error(difference, fine.solve(point)) <= TARGET


def test_all_ways_to_give_a_load(square):
    case, solver, fine = square
    L = case.load(cases.bump((0.3, 0.6)))
    loads = [L, fem.form(L), fem.assemble_vector(fem.form(L)), fine.vector(L), (L,)]
    reference = fine.solve(L)
    assert max(case.error(u, reference) for u in solver.solve_many(loads)) <= TARGET
    assert solver.solve_many([]) == []


def test_zero_loads(square):
    case, solver, _ = square
    for L in (
        case.load(lambda x: 0 * x[0]),
        ufl.inner(0, ufl.TestFunction(case.V)) * ufl.dx(case.mesh),
    ):
        assert not solver.solve(L).x.array.any()
        assert not solver.solve(L, rtol=1e-8).x.array.any()


def test_generator_may_reuse_one_form(square):
    case, solver, fine = square
    f = fem.Function(case.V)
    L, references = case.load(f), []

    def loads():
        for x in (0.2, 0.5, 0.9):
            f.interpolate(cases.bump((x, 0.4)))
            references.append(fine.solve(L))
            yield L

    fields = solver.solve_many(loads())
    assert max(case.error(*pair) for pair in zip(fields, references, strict=True)) <= TARGET


@pytest.mark.slow
@pytest.mark.parametrize(
    ("obstacle", "formulation"),
    [("soft", "total"), ("soft", "pml"), ("penetrable", "total"), ("penetrable", "pml")],
)
def test_mie_series_on_curved_cells(obstacle, formulation):
    problem = mie_problem(obstacle, formulation)
    coarse = slod.CoarseMesh.boxes(problem.exact.function_space.mesh, 0.08)
    # A PML limits the accuracy at a fixed order, and a tolerance enlarges its patches.
    solver = cases.slod_solver(
        problem.a, coarse, problem.bcs, tol=1e-3 if formulation == "pml" else None
    )
    u, reference = solver.solve(problem.L), problem.solve_directly()
    assert slod.relative_error(u, reference, problem.kappa, dx=problem.dx) <= 1e-3
    assert problem.error(u) < problem.error(reference) + 1e-3 < 2e-2


def test_list_of_point_sources_is_solved_like_each_alone():
    """A list is located in one search, a generator source by source."""
    case = with_wall(medium(cases.unit_box(32), 8))
    solver, rng = case.slod_solver(1 / 8, patches="cells"), np.random.default_rng(0)
    sizes = rng.integers(1, 4, 35)
    sources = [slod.PointSource(rng.random((n, 2)), rng.normal(size=n) + 1j) for n in sizes]
    fine, fields = Direct(case.a, case.bcs), map(solver.solve_many, (sources, iter(sources)))
    for source, together, alone in zip(sources, *fields, strict=True):
        assert distance(together, alone) < 1e-12
        assert case.error(together, fine.solve(source)) < TARGET
    with pytest.raises(ValueError, match="lies outside the 2D mesh"):
        solver.solve_many([*sources, slod.PointSource((0.1, 0.2, 0.3))])
