"""The paper's method on the paper's problems, against the fine finite element solution."""

from fixtures import cases

import numpy as np
import pytest
from checks import (
    PATCHES,
    ROUTES,
    Direct,
    constant_load,
    direct,
    error,
    localization_error,
    medium,
    misfit,
    random_load,
    smooth,
    with_flow,
    with_wall,
)
from exact import hankel_problem

import slod_fenicsx as slod


@pytest.mark.slow
@pytest.mark.parametrize(("oversampling", "target"), [(2, 1e-4), (3, 1e-7)])
@pytest.mark.parametrize("patches", PATCHES)
def test_uniform_medium(oversampling, target, patches):
    case = medium(cases.unit_box(128), 32)
    solver, fine = (
        case.slod_solver(2**-5, oversampling=oversampling, patches=patches),
        Direct(case.a),
    )
    for L in (constant_load(case, solver.coarse), random_load(case, solver.coarse)):
        assert case.error(solver.solve(L, source_correction=False), fine.solve(L)) <= target


@pytest.mark.filterwarnings("ignore:The localization error")
@pytest.mark.parametrize("patches", PATCHES)
def test_error_falls_faster_than_exponentially(patches):
    case = medium(cases.unit_box(64), 16)
    solvers = [case.slod_solver(2**-4, oversampling=order, patches=patches) for order in (1, 2, 3)]
    e1, e2, e3 = (localization_error(case, solver) for solver in solvers)
    assert e3 / e2 < e2 / e1 < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("patches", PATCHES)
def test_inclusions(patches):
    case = cases.inclusions(cases.unit_box(256))
    L = case.load(cases.bump((0.125, 0.5)))
    assert (
        error(
            case,
            case.slod_solver(2**-6, oversampling=2, patches=patches),
            L,
            source_correction=False,
        )
        <= 3.5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("patches", PATCHES)
def test_pml(patches):
    case = cases.pml(cases.unit_box(256))
    L = case.load(cases.bump((0.5, 0.5)))
    assert (
        error(
            case,
            case.slod_solver(2**-7, oversampling=2, patches=patches),
            L,
            source_correction=False,
        )
        <= 6.5e-3
    )


def test_pml_solution_is_the_free_space_one():
    problem = hankel_problem()
    coarse = slod.CoarseMesh.boxes(problem.exact.function_space.mesh, 2**-5)
    u = cases.slod_solver(problem.a, coarse, problem.bcs, tol=1e-4).solve(problem.L)
    fine_error = problem.error(problem.solve_directly())
    assert fine_error < 2e-2
    assert problem.error(u) == pytest.approx(fine_error, abs=5e-4)


def resonant_kappa(boxes, n=48, per_box=4):
    """Return the lowest Dirichlet eigenfrequency of Q1 elements on a rectangle of boxes."""
    cosine = np.cos(np.pi / (per_box * np.array(boxes)))
    return np.sqrt(np.sum(6 * n**2 * (1 - cosine) / (2 + cosine)))


# A whole patch, and parts of one, among them those that nested dissection passes through.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "boxes"),
    [
        ("submesh", (5, 5)),
        *(("condensed", part) for part in ((2, 3), (3, 3), (2, 5), (3, 5), (4, 5), (5, 5))),
    ],
)
def test_patch_resonance(route, boxes):
    case = medium(cases.unit_box(48), 1)

    def errors(detuning):
        case.kappa.value = resonant_kappa(boxes) * np.sqrt(1 + detuning)
        solver = case.slod_solver(1 / 12, oversampling=2, patches="cells", local_solver=route)
        point = error(case, solver, slod.PointSource((0.51, 0.47)))
        return np.array([localization_error(case, solver), point])

    usual = errors(2e-2)
    assert usual.max() < 1e-3
    assert (errors(1e-7) < 3 * usual).all()
    assert (errors(-1e-9) < 3 * usual).all()
    try:
        outcome = errors(0)
    except (ValueError, slod.ConvergenceError) as refusal:
        outcome = str(refusal)
    assert "eigenvalue" in outcome if isinstance(outcome, str) else (outcome < 3 * usual).all()


@pytest.mark.filterwarnings("ignore::slod_fenicsx.AccuracyWarning")
@pytest.mark.parametrize("detuning", [1e-6, -1e-7, 1e-8, -1e-8, 2e-9, -1e-9])
def test_the_estimate_sees_what_cancels_in_a_resonant_block(detuning):
    case = medium(cases.unit_box(96), resonant_kappa((4, 4), 96) * np.sqrt(1 + detuning))
    solver = case.slod_solver(1 / 24, oversampling=2)
    assert error(case, solver, slod.PointSource((0.51, 0.47))) < solver.report.error_estimate


@pytest.mark.slow
@pytest.mark.parametrize("boxes", [(2, 4), (4, 4), (4, 8), (8, 8)])
@pytest.mark.parametrize("detuning", [1e-4, 1e-7, -1e-9])
def test_resonance_of_a_tile_or_of_its_parts(boxes, detuning):
    """Where rounding grows too large, the solver moves on to blocks of another size."""
    case = medium(cases.unit_box(96), resonant_kappa(boxes, 96) * np.sqrt(1 + detuning))
    solver = case.slod_solver(1 / 24)
    assert error(case, solver, slod.PointSource((0.51, 0.47))) < 1e-3
    assert detuning != 1e-4 or solver.report.oversampling.max() == 2


def cell_means(u, coarse):
    on_fine_cells = u.x.array[u.function_space.dofmap.list].mean(axis=1)
    return np.array([on_fine_cells[coarse.labels == T].mean() for T in range(coarse.num_cells)])


@pytest.mark.parametrize("flow", [False, True])
@pytest.mark.parametrize("patches", PATCHES)
def test_test_space_is_the_adjoint_one(flow, patches):
    """Only then are the cell means right for a source that the trial space cannot resolve."""
    case = medium(cases.unit_box(64), 16)
    case = with_flow(case) if flow else case
    solver, L = (
        case.slod_solver(2**-4, oversampling=3, patches=patches),
        case.load(cases.bump((0.4, 0.55))),
    )
    u, reference = solver.solve(L, source_correction=False), direct(case, L)
    assert solver.report.symmetric is not flow
    assert case.error(u, reference) > 1e-2
    assert misfit(cell_means(u, solver.coarse), cell_means(reference, solver.coarse)) <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("patches", PATCHES)
def test_plain_method_is_of_second_order_for_a_smooth_source(patches):
    case = medium(cases.unit_box(192), 2)
    L, sizes = case.load(smooth), 1 / np.array([16, 24, 32])
    errors = [
        error(
            case, case.slod_solver(H, oversampling=3, patches=patches), L, source_correction=False
        )
        for H in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(2, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("H", "oversampling"), [(1 / 3, 2), (1 / 4, 7), (1, 2), (5, 1)])
@pytest.mark.parametrize("patches", PATCHES)
def test_patch_that_covers_the_domain_is_exact(route, H, oversampling, patches):
    case = with_wall(medium(cases.unit_box(12), 2))
    solver = case.solver(H, oversampling=oversampling, local_solver=route, patches=patches)
    assert cases.num_patches(solver) == 1
    assert solver.coarse.num_cells == np.ceil(1 / H) ** 2
    assert localization_error(case, solver) < 1e-11
    assert error(case, solver, slod.PointSource((0.3, 0.8))) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("per_box", [1, 2])
@pytest.mark.parametrize("patches", PATCHES)
def test_coarse_cells_as_small_as_the_fine_ones(route, per_box, patches):
    case = medium(cases.unit_box(12 * per_box), 8)
    solver = case.slod_solver(1 / 12, local_solver=route, patches=patches)
    assert localization_error(case, solver) < 1e-3
    assert error(case, solver, slod.PointSource((0.3, 0.8))) < 1e-3


@pytest.mark.parametrize("patches", PATCHES)
def test_basis_function_is_the_response_to_its_source(patches):
    case = medium(cases.unit_box(48), 12)
    solver, fine = case.slod_solver(1 / 12, patches=patches), Direct(case.a)
    x = case.V.tabulate_dof_coordinates()[:, :2]
    for point in [(0.54, 0.46), (0.54, 0.04), (0.04, 0.04)]:
        phi, g = solver.basis_function(solver.coarse.cell_at(point))
        assert np.mean(abs(g.x.array) ** 2) == pytest.approx(1)
        # A tile keeps a few functions beyond those of its core, with a larger σ.
        limit, reach = {"cells": (1e-3, 4.6), "tiles": (solver.report.sigma.max(), 7.6)}[patches]
        assert case.error(phi, fine.solve(case.load(g))) < limit
        assert not phi.x.array[abs(x - point).max(axis=1) > reach / 12].any()


def test_report_describes_the_run(capsys):
    case = medium(cases.unit_box(32), 16)
    report = case.slod_solver(1 / 16).report
    assert capsys.readouterr().out == ""
    assert (report.fine_unknowns, report.coarse_cells, report.coarse_unknowns) == (33**2, 256, 256)
    assert report.patches == "tiles"
    assert report.H_kappa == pytest.approx(1)
    assert report.oversampling.tolist() == [2] * 256
    assert report.sigma.shape == (256,)
    assert report.local_solver in ROUTES
    assert f"{report.local_solver} solver" in str(report)
    assert "1,089" in str(report)
