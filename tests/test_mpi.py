"""The whole interface on distributed meshes.

Each test starts this file as a script under ``mpiexec``, which then runs many checks.
"""

import contextlib
import functools
import gc
import io
import signal
import sys
import traceback
import warnings
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from fixtures import cases
from fixtures.common import poor_on_purpose

import numpy as np
import pytest
from checks import (
    ROUTES,
    Direct,
    box_labels,
    distance,
    evaluate,
    medium,
    misfit,
    noise,
    random_load,
    ripples,
    smooth,
    spare_communicators,
    triangles,
    unit_mesh,
    with_flow,
    with_wall,
)
from dolfinx.mesh import CellType, GhostMode
from launch import under_mpiexec

import slod_fenicsx as slod
from tests.engines.test_direct import ROUNDING, first_order, on_lagrange, stokes, unsymmetric, whole
from tests.slod.test_vector import dielectric, force, solid
from tests.storage.test_format3 import problem_in_single_precision, problem_on_tiles
from tests.storage.test_storage import (
    DATA,
    problem_of_format_1,
    problem_of_format_2,
    problem_of_format_2_solved_whole,
    problem_of_format_2_with_pml,
    problem_of_format_2_with_unequal_components,
)
from tests.test_defaults import penalty

WORLD = MPI.COMM_WORLD
POINT = slod.PointSource((0.5, 0.5))
#: Every vertex of two lines across the mesh, so that some lie between any two ranks.
LINE = np.column_stack([np.linspace(0, 1, 31), np.full(31, 0.5)])
POINTS = np.vstack([LINE, LINE[:, ::-1]])


def square(comm=WORLD, ghosts=GhostMode.shared_facet, n=30):
    mesh = unit_mesh(n, CellType.quadrilateral, comm, ghosts)
    return with_wall(medium(mesh, n / 3, ripples), smooth)


def flow(comm=WORLD):
    """Return a problem that is not symmetric, on an unghosted mesh, and its labelled cells."""
    case = with_flow(square(comm, GhostMode.none))
    return case, slod.CoarseMesh.from_labels(case.mesh, box_labels(case.mesh, 10))


def assert_accurate(case, solver, limit=1e-3):
    fine, loads = Direct(case.a, case.bcs), [random_load(case, solver.coarse), POINT]
    for u, L in zip(solver.solve_many(loads), loads, strict=True):
        assert distance(u, fine.solve(L)) < limit


def check_results_are_those_of_one_rank(folder):
    with np.load(folder / "serial.npz") as serial:
        for route, ghosts in zip(ROUTES, (GhostMode.shared_facet, GhostMode.none), strict=True):
            case = square(ghosts=ghosts)
            solver = case.slod_solver(1 / 10, local_solver=route)
            u = solver.solve(random_load(case, solver.coarse), source_correction=False)
            assert misfit(evaluate(u, POINTS), serial["values"]) < 1e-5
            data = solver.survey(POINTS, POINTS)
            assert misfit(data, serial["survey"]) < 1e-5
            assert misfit(data, serial["direct"]) < 1e-3
            cells = solver.report.per_rank["cells"]
            assert sum(cells) == 100
            assert max(cells) <= 100 / WORLD.size + 16


def check_storage_across_numbers_of_ranks(folder):
    case, coarse = flow()
    assert_accurate(case, slod.Solver.load(folder / "serial_basis.npz", case.a, case.bcs))
    cases.slod_solver(case.a, coarse, case.bcs).save(folder / "basis.npz")
    fewer = WORLD.Split(min(WORLD.rank, 1))
    if WORLD.rank > 0:
        part = flow(fewer)[0]
        assert_accurate(part, slod.Solver.load(folder / "basis.npz", part.a, part.bcs))
    case.kappa.value += 1e-3
    with pytest.raises(ValueError, match="another κ"):
        slod.Solver.load(folder / "basis.npz", case.a, case.bcs)


def check_ranks_without_coarse_or_fine_cells(folder):
    """This runs in a job of its own: after other checks, every rank has started SLEPc."""
    for n, route in [(6, "condensed"), (6, "submesh"), (1, "condensed"), (1, "submesh")]:
        case = square(n=n)
        solver = case.solver(1, local_solver=route, patches="tiles")
        assert sorted(solver.report.per_rank["cells"]) == [0] * (WORLD.size - 1) + [1]
        assert_accurate(case, solver, 1e-11)
    solver.save(folder / "tiny.npz")
    check_every_call_with_idle_ranks(case.solver(1, patches="tiles"), case, folder)
    assert_accurate(case, slod.Solver.load(folder / "tiny.npz", case.a, case.bcs), 1e-11)
    for patches in ("auto", "tiles"):
        u = slod.LinearProblem(case.a, POINT, case.bcs, rtol=1e-10, patches=patches).solve()
        assert distance(u, solver.solve(POINT)) < 1e-9


def check_every_call_with_idle_ranks(solver, case, folder):
    points = POINTS[3:5], POINTS[40:43]
    assert misfit(solver.survey(*points), Direct(case.a, case.bcs).survey(*points)) < 1e-9
    assert misfit(solver.survey(*points, rtol=1e-10), solver.survey(*points)) < 1e-9
    for m in case.A, case.kappa:
        J = solver.jacobian(m, *points)
        forward = J @ np.ones(J.shape[1])
        total = (J.H @ forward).sum()
        total = WORLD.allreduce(total) if m is case.A else total
        assert total == pytest.approx(np.vdot(forward, forward), rel=1e-9)
    phi, g = solver.basis_function(0)
    assert WORLD.allreduce(np.count_nonzero(phi.x.array)) > 0
    assert WORLD.allreduce(np.count_nonzero(g.x.array)) > 0
    assert len(solver.singular_values(0, 2)) == 1
    slod.write_field(folder / "idle.vtu", solver.solve_many([POINT, case.load()])[1])
    solver.close()


def check_interrupt(folder):
    """One rank waits inside MPI, where it cannot see the signal that ends the other."""
    case = square()
    if WORLD.rank == 0:
        signal.raise_signal(signal.SIGINT)
    case.slod_solver(1 / 10)


def check_error_on_one_rank_raises_on_all(folder):
    case, last = square(n=12), WORLD.rank == WORLD.size - 1
    solver, f = case.solver(1 / 4, patches="tiles"), case.A.copy()
    f.x.array[:1] = np.nan if last else 1
    with pytest.raises(ValueError, match="load has NaN"):
        solver.solve(case.load(f))
    with pytest.raises(ValueError, match="outside"):
        solver.survey([[0.5, 1.5]], POINTS)
    with pytest.raises(ValueError, match="one integer per owned fine cell"):
        slod.CoarseMesh.from_labels(case.mesh, box_labels(case.mesh, 4)[int(last) :])
    with pytest.raises(MemoryError, match="estimated"):
        case.solver(1 / 4, memory_limit=1 if last else None, patches="tiles")
    with pytest.raises(OSError, match="Cannot save"):
        solver.save(folder / "missing" / "basis.npz")
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="differ between ranks"):
            solver.survey([[0.5, 0.1 * WORLD.rank]], POINTS)

    case.A.x.array[:1] = np.nan if last else 1
    with pytest.raises(ValueError, match="NaN"):
        solver.solve(POINT)
    case.kappa.value = 0
    case.A.interpolate(lambda x: 1.0 * (x[:2].min(axis=0) < 0.75))
    for route in ROUTES:
        with pytest.raises(ValueError, match="singular"):
            case.solver(1 / 4, local_solver=route, patches="tiles")
    case.kappa.value = 4
    case.A.interpolate(ripples)
    assert_accurate(case, solver)


def check_progress_and_report_print_once(folder):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        report = square(n=12).solver(1 / 4, verbose=True, patches="tiles").report
        report.show()
    printed = "".join(WORLD.allgather(output.getvalue()))
    assert printed.count("slod: coarse factorisation") == printed.count("fine unknowns") == 1
    assert len(set(WORLD.allgather(str(report)))) == 1


def check_iteration(folder):
    case = square()
    solver, fine = case.slod_solver(1 / 10), Direct(case.a, case.bcs)
    assert fine.residual(solver.solve(POINT, rtol=1e-10), POINT) <= 1e-10
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(fine.matrix)
    ksp.setTolerances(rtol=1e-11)
    solver.precondition(ksp)
    b = fine.vector(POINT)
    x = b.duplicate()
    ksp.solve(b, x)
    assert max(solver.iterations, ksp.getIterationNumber()) <= 6
    assert (b - fine.matrix @ x).norm() <= 1e-9 * b.norm()


def check_tol_and_lod(folder):
    case = square(n=48)
    solver = case.slod_solver(1 / 16, oversampling=1, tol=1e-5)
    assert solver.report.oversampling.max() > 1
    assert_accurate(case, solver, 1e-5)
    case = square()
    assert_accurate(case, case.slod_solver(1 / 10, patches="cells"))
    with np.load(folder / "serial.npz") as serial:
        assert misfit(survey_by_lod(case), serial["lod"]) < 1e-8


def check_high_degree_tags_and_a_basis_function(folder):
    case = with_wall(medium(triangles(20), 7, ripples, degree=3))
    for route in ROUTES:
        solver = case.slod_solver(0.1, local_solver=route)
        assert_accurate(case, solver)
    phi, g = solver.basis_function(solver.coarse.cell_at((0.5, 0.5)))
    limit = solver.report.sigma.max()
    assert distance(phi, Direct(case.a, case.bcs).solve(case.load(g))) < limit
    assert len(set(WORLD.allgather(solver.singular_values(0).round(9).tobytes()))) == 1


def check_stored_formats(folder):
    for name, make in (
        ("format1", problem_of_format_1),
        ("format2", problem_of_format_2),
        ("format2_pml", problem_of_format_2_with_pml),
        ("format2_whole", problem_of_format_2_solved_whole),
        ("format3_tiles", problem_on_tiles),
    ):
        case = make()
        solver = slod.Solver.load(DATA / f"{name}.npz", case.a, case.bcs)
        assert solver.report.patches_solved == 0
        assert_accurate(case, solver)
    case = problem_in_single_precision()
    solver = slod.Solver.load(DATA / "format3_single.npz", case.a)
    L = slod.PointSource((0.113, 0.07, 0.1))
    assert solver.report.patches_solved == 0
    assert distance(solver.solve(L), Direct(case.a).solve(L)) < 1e-3
    case = problem_of_format_2_with_unequal_components()
    with poor_on_purpose():
        solver = slod.Solver.load(DATA / "format2_vector.npz", case.a)
    L = slod.PointSource((0.413, 0.577), (1, 0.5j))
    assert case.error(solver.solve(L), Direct(case.a).solve(L)) == pytest.approx(1.692e-3, rel=1e-3)


def check_vector_fields_and_interior_facets(folder):
    for name, make in OTHERS.items():
        case = make(WORLD)
        L = POINT if name == "facets" else force(case)
        reference, solver = Direct(case.a).solve(L), case.slod_solver(1 / 16)
        loaded = slod.Solver.load(folder / f"{name}.npz", case.a)
        assert name == "dielectric" or loaded.report.patches_solved == 0
        for each in (solver, loaded):
            assert distance(each.solve(L), reference) < 1e-3
        assert distance(solver.solve(L, rtol=1e-10), reference) < 1e-8


def check_local_update(folder):
    case = square(n=48)
    solver = case.slod_solver(1 / 16)
    x = case.A.function_space.tabulate_dof_coordinates()
    case.A.x.array[np.linalg.norm(x - (0.1, 0.9, 0), axis=1) < 0.03] = 5
    assert_accurate(case, solver)
    assert solver.report.patches_solved == 1


def check_new_meshes_give_their_communicators_back(folder):
    def lost_in(passes, use):
        gc.collect()
        before = spare_communicators()
        for i in range(passes):
            use(square(n=12), i)
        gc.collect()
        return before - spare_communicators()

    def solve(case, i):
        solver = case.solver(1 / 4, patches="tiles")
        solver.solve(POINT, rtol=1e-8)
        if i % 2:
            solver.close()

    lost_in(2, solve)
    # With ParMETIS, DOLFINx itself keeps a communicator of each mesh.
    assert lost_in(12, solve) == lost_in(12, lambda case, i: None)


def check_sweep(folder):
    case = square(n=12)
    problem = slod.LinearProblem(case.a, POINT, case.bcs)

    def spare_after(frequencies):
        for case.kappa.value in frequencies:
            problem.solve()
            for route in ROUTES:
                case.solver(1 / 4, local_solver=route, patches="tiles").solve(POINT)
        gc.collect()
        return spare_communicators()

    assert spare_after([3, 4, 5]) - spare_after(np.linspace(2, 5, 8)) < 6
    assert distance(problem.u, Direct(case.a, case.bcs).solve(POINT)) < 1e-3


def assert_exact(case, solver):
    assert solver.report.patches == "whole"
    L = noise(case.V, WORLD.rank)
    expected = Direct(case.a, case.bcs).solve(L)
    for rtol in (None, 1e-11):
        assert distance(solver.solve(L, rtol=rtol), expected) < ROUNDING


def smooth_change(m):
    """Return a change of a cellwise m that does not depend on the numbering of the cells."""
    owned = m.x.index_map.size_local
    return smooth(m.function_space.tabulate_dof_coordinates()[:owned].T)


def direct_results(case):
    """Return a survey, and products with its Jacobian, for either end being the fewer."""
    solver = whole(case)
    change = smooth_change(case.A)
    results = []
    for ends in (INSIDE[:2], INSIDE), (INSIDE, INSIDE[:2]):
        data = solver.survey(*ends)
        J = solver.jacobian(case.A, *ends)
        slope = case.mesh.comm.allreduce(np.vdot(J.H @ data.ravel(), change))
        results += [data, J @ change, np.array([slope])]
    return results


def check_direct_results_are_those_of_one_rank(folder):
    for make in DIRECT:
        case = make(triangles(8))
        assert_exact(case, whole(case))
        expected = direct_results(make(triangles(8, MPI.COMM_SELF)))
        assert max(map(misfit, direct_results(case), expected)) < ROUNDING
    case = square(ghosts=GhostMode.none)
    solver = case.solver(1 / 10, patches="whole")
    expected = Direct(case.a, case.bcs).survey(POINTS, POINTS)
    assert misfit(solver.survey(POINTS, POINTS), expected) < ROUNDING
    assert len(set(WORLD.allgather(str(solver.report)))) == 1
    case.A.x.array[: int(WORLD.rank == 0)] = 5
    assert_exact(case, solver)


def check_direct_storage_across_numbers_of_ranks(folder):
    for make in DIRECT:
        case = make(triangles(8))
        loaded = slod.Solver.load(folder / f"serial_{make.__name__}.npz", case.a, case.bcs)
        assert_exact(case, loaded)
        whole(case).save(folder / f"{make.__name__}.npz")
    case = unsymmetric(triangles(8))
    case.A.x.array[: int(WORLD.rank == 0)] = 5
    with pytest.raises(ValueError, match="was made for"):
        slod.Solver.load(folder / "unsymmetric.npz", case.a, case.bcs)


def check_direct_route_with_idle_ranks(folder):
    """Two triangles leave one of three ranks without a cell."""
    for make in (unsymmetric, first_order):
        case = make(triangles(1))
        solver = whole(case)
        assert_exact(case, solver)
        expected = direct_results(make(triangles(1, MPI.COMM_SELF)))
        assert max(map(misfit, direct_results(case), expected)) < ROUNDING
        solver.save(folder / "idle.npz")
        assert_exact(case, slod.Solver.load(folder / "idle.npz", case.a, case.bcs))
    case = square(n=1)
    check_every_call_with_idle_ranks(case.solver(1, patches="whole"), case, folder)


def check_direct_refusal_raises_on_all_ranks(folder):
    case = on_lagrange(triangles(12))
    with pytest.raises(MemoryError, match="memory_limit"):
        whole(case, memory_limit=1 if WORLD.rank == WORLD.size - 1 else None)
    case.kappa.value = 0
    for A in (ripples, lambda x: 1.0 * (x[:2].min(axis=0) < 0.75)):
        case.A.interpolate(A)
        for patches in ("auto", "whole"):
            with pytest.raises(ValueError, match="singular") as refusal:
                slod.Solver(case.a, patches=patches)
            assert len(set(WORLD.allgather(str(refusal.value)))) == 1
    case.kappa.value = 4
    assert_exact(case, whole(case))


#: The problems of the direct route, and points that lie on none of their facets.
DIRECT = [unsymmetric, first_order, stokes]
INSIDE = np.array([[0.31, 0.62], [0.72, 0.23], [0.21, 0.43], [0.56, 0.83], [0.93, 0.11]])
OTHERS = {
    "solid": lambda comm: solid(triangles(32, comm), 10.0, degree=2),
    "dielectric": lambda comm: dielectric(triangles(32, comm), degree=2),
    "facets": lambda comm: penalty(triangles(48, comm)),
}
BASICS = [
    check_results_are_those_of_one_rank,
    check_storage_across_numbers_of_ranks,
    check_stored_formats,
    check_error_on_one_rank_raises_on_all,
    check_progress_and_report_print_once,
]
REST = [check_iteration, check_tol_and_lod, check_high_degree_tags_and_a_basis_function]
CHECKS = {
    1: [check_results_are_those_of_one_rank],
    2: [*BASICS, *REST, check_sweep, check_new_meshes_give_their_communicators_back],
    3: [*BASICS, check_vector_fields_and_interior_facets, check_local_update],
    4: [check_results_are_those_of_one_rank],
}


def survey_by_lod(case):
    with poor_on_purpose():
        solver = case.slod_solver(1 / 10, method="lod", oversampling=4)
    return solver.survey(POINTS[:9], POINTS)


@functools.cache
def serial_results():
    case = square()
    solver = case.slod_solver(1 / 10)
    return {
        "values": evaluate(solver.solve(random_load(case, solver.coarse), False), POINTS),
        "survey": solver.survey(POINTS, POINTS),
        "direct": Direct(case.a, case.bcs).survey(POINTS, POINTS),
        "lod": survey_by_lod(case),
    }


def run_job(ranks, folder, *names, limit=280):
    """Run checks under plain mpiexec, which must end by itself."""
    return under_mpiexec(ranks, __file__, folder, *names, limit=limit)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", CHECKS)
def test_under_mpiexec(ranks, tmp_path):
    np.savez(tmp_path / "serial.npz", **serial_results())
    case, coarse = flow()
    cases.slod_solver(case.a, coarse, case.bcs).save(tmp_path / "serial_basis.npz")
    if check_vector_fields_and_interior_facets in CHECKS[ranks]:
        for name, make in OTHERS.items():
            make(WORLD).slod_solver(1 / 16).save(tmp_path / f"{name}.npz")

    result = run_job(ranks, tmp_path, *(check.__name__ for check in CHECKS[ranks]))
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("passed") == len(CHECKS[ranks])
    if check_storage_across_numbers_of_ranks in CHECKS[ranks]:
        assert_accurate(case, slod.Solver.load(tmp_path / "basis.npz", case.a, case.bcs))


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_direct_route_under_mpiexec(ranks, tmp_path):
    problems = {make.__name__: make(triangles(8)) for make in DIRECT}
    for name, case in problems.items():
        whole(case).save(tmp_path / f"serial_{name}.npz")
    checks = [
        check_direct_route_with_idle_ranks,
        check_direct_results_are_those_of_one_rank,
        check_direct_storage_across_numbers_of_ranks,
        check_direct_refusal_raises_on_all_ranks,
    ]
    result = run_job(ranks, tmp_path, *(check.__name__ for check in checks), limit=150)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("passed") == len(checks)
    for name, case in problems.items():
        assert_exact(case, slod.Solver.load(tmp_path / f"{name}.npz", case.a, case.bcs))


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 4])
def test_job_with_idle_ranks_ends(ranks, tmp_path):
    result = run_job(ranks, tmp_path, "check_ranks_without_coarse_or_fine_cells", limit=100)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("passed") == 1


@pytest.mark.mpi
def test_interrupt_ends_all_ranks(tmp_path):
    result = run_job(2, tmp_path, "check_interrupt", limit=60)
    assert result.returncode == 130, result.stdout + result.stderr


if __name__ == "__main__":
    warnings.simplefilter("error", slod.AccuracyWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in sys.argv[2:]:
        try:
            globals()[name](Path(sys.argv[1]))
        except (Exception, pytest.fail.Exception):
            traceback.print_exc()
            WORLD.Abort(1)
        WORLD.barrier()
        if WORLD.rank == 0:
            print(name, "passed", flush=True)
