"""The exact answer, with SLOD as the preconditioner; and the options of the coarse solver."""

from petsc4py import PETSc

from fixtures import cases

import pytest
from checks import Direct, localization_error, medium, ripples, smooth, with_flow, with_wall

import slod_fenicsx as slod

POINT = slod.PointSource((0.413, 0.577))


@pytest.mark.parametrize("kappa", [32, 64])
def test_iterations_do_not_grow_with_kappa(kappa):
    case = medium(cases.unit_box(4 * kappa), kappa)
    solver = case.slod_solver(1 / kappa)
    u = solver.solve(POINT, rtol=1e-10)
    assert 1 < solver.iterations <= 6
    assert Direct(case.a).residual(u, POINT) <= 1e-10


@pytest.fixture(scope="module")
def flow():
    case = with_wall(with_flow(medium(cases.unit_box(48), 12, ripples)), smooth)
    return case, case.slod_solver(1 / 12), Direct(case.a, case.bcs)


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-12])
def test_true_residual_meets_rtol(flow, rtol):
    case, solver, fine = flow
    loads = [POINT, case.load(smooth)]
    for u, L in zip(solver.solve_many(loads, rtol=rtol), loads, strict=True):
        assert fine.residual(u, L) <= rtol


def test_unreachable_rtol_raises_and_leaves_the_solver_usable(flow):
    _, solver, fine = flow
    with pytest.raises(slod.ConvergenceError, match=r"1e-20 was not reached.*residual is \d"):
        solver.solve(POINT, rtol=1e-20)
    assert fine.residual(solver.solve(POINT, rtol=1e-10), POINT) <= 1e-10


@pytest.mark.filterwarnings("ignore:The localization error")
def test_iteration_mends_a_poor_basis():
    case = medium(cases.unit_box(48), 20, ripples)
    solver = case.slod_solver(1 / 12, oversampling=1)
    assert localization_error(case, solver) > 1e-3
    assert Direct(case.a).residual(solver.solve(POINT, rtol=1e-10), POINT) <= 1e-10


@pytest.mark.parametrize("kind", ["gmres", "fgmres", "bcgs", "richardson"])
def test_own_ksp(flow, kind):
    case, solver, fine = flow
    ksp = PETSc.KSP().create(case.mesh.comm)
    ksp.setOperators(fine.matrix)
    ksp.setType(kind)
    ksp.setTolerances(rtol=1e-11)
    solver.precondition(ksp)
    b = fine.vector(POINT)
    x = b.duplicate()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert ksp.getIterationNumber() <= 6
    assert (b - fine.matrix @ x).norm() <= 1e-9 * b.norm()


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
        {"ksp_type": "gmres", "pc_type": "ilu", "ksp_gmres_restart": 100},
        {"mat_mumps_icntl_7": 0, "ksp_error_if_not_converged": True},
    ],
)
def test_petsc_options_of_the_coarse_system(options):
    case, before = medium(cases.unit_box(40), 8), PETSc.Options().getAll()
    error = localization_error(
        case, case.slod_solver(1 / 10, patches="tiles", petsc_options=options)
    )
    assert error == pytest.approx(localization_error(case, case.slod_solver(1 / 10)), rel=1e-4)
    assert error < 1e-3
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(
    ("options", "exception", "message"),
    [
        ({"pc_type": "magic"}, ValueError, "petsc_options.*magic"),
        ({"pc_type": "none", "ksp_max_it": 2}, slod.ConvergenceError, "coarse system failed"),
        (
            {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_zeropivot": 1e30},
            slod.ConvergenceError,
            "factorisation of the coarse system failed",
        ),
    ],
)
def test_failure_of_the_coarse_solver_raises(options, exception, message):
    with pytest.raises(exception, match=message):
        medium(cases.unit_box(40), 8).solver(1 / 10, petsc_options=options).solve(POINT)


def test_restarted_gmres_solves_the_coarse_system_without_a_preconditioner():
    case = medium(cases.unit_box(48), 12)
    options = {"pc_type": "none", "ksp_gmres_restart": 30, "ksp_max_it": 1000}
    solver = case.slod_solver(1 / 12, oversampling=2, petsc_options=options)
    assert localization_error(case, solver) < 1e-3


def test_every_column_of_a_block_is_checked():
    """The weak load stops at ksp_atol. The strong one must reach ksp_rtol, and cannot in time."""
    case, options = medium(cases.unit_box(40), 4), {"ksp_type": "gmres", "pc_type": "none"}
    options |= {"ksp_gmres_restart": 20, "ksp_max_it": 1000, "ksp_rtol": 1e-30, "ksp_atol": 1e-4}
    solver = case.slod_solver(1 / 10, oversampling=2, petsc_options=options)
    assert solver.report.patches == "cells", "tiles would stall the iteration"
    strong, weak = (slod.PointSource((0.3, 0.6), amplitude) for amplitude in (1e40, 1e-10))
    solver.solve(weak)
    for loads in ([strong, weak], [weak, strong]):
        with pytest.raises(slod.ConvergenceError, match="coarse system failed"):
            solver.solve_many(loads)


def test_ksp_that_has_solved_takes_another_preconditioner(flow):
    case, solver, fine = flow
    ksp, b = PETSc.KSP().create(case.mesh.comm), fine.vector(POINT)
    ksp.setOperators(fine.matrix)
    ksp.setTolerances(rtol=1e-11)
    x, y = b.duplicate(), b.duplicate()
    for each in (solver, case.slod_solver(1 / 16)):
        each.precondition(ksp)
        ksp.solve(b, x)
        assert (b - fine.matrix @ x).norm() <= 1e-9 * b.norm()
    ksp.solveTranspose(b, x)
    fine.matrix.multTranspose(x, y)
    assert ksp.getIterationNumber() <= 6
    assert (b - y).norm() <= 1e-9 * b.norm()


@pytest.mark.parametrize("patches", ["auto", "tiles"])
def test_singular_problem_is_not_solved_in_silence(patches):
    """At κ = 0 the impedance problem is a pure Neumann problem."""
    with pytest.raises((slod.ConvergenceError, slod.AccuracyWarning, ValueError)):
        medium(cases.unit_box(32), 0).solver(1 / 10, patches=patches).solve(POINT)
