"""Closing, failures inside PETSc, limits on memory, interrupts, and progress."""

import gc
import io
import resource
import signal
import sys
import weakref
from unittest import mock

from petsc4py import PETSc

from fixtures import cases

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from checks import error, medium, ripples

import slod_fenicsx as slod
from slod_fenicsx.slod.offline import steps
from slod_fenicsx.support import memory, petsc, progress

POINT = slod.PointSource((0.413, 0.577))


@pytest.fixture(scope="module")
def case():
    return medium(cases.unit_box(40), 8, ripples)


def test_closed_solver_keeps_its_report_and_refuses_work(case):
    with case.slod_solver(0.1) as solver:
        assert error(case, solver, POINT, rtol=1e-9) < 1e-7
        operator = weakref.ref(cases.engine_of(solver).operator)
    assert operator() is None
    assert solver.report.coarse_cells == 100
    with pytest.raises(ValueError, match="closed"):
        solver.solve(POINT)
    solver.close()


def test_dropped_solver_is_freed_at_once(case):
    """No cycle of references may leave its memory to the garbage collector."""
    gc.disable()
    try:
        solver = case.slod_solver(0.1)
        solver.solve(POINT, rtol=1e-9)
        solver.survey([[0.5, 0.5]], [[0.2, 0.2]])
        freeing = cases.engine_of(solver).operator.system.close, solver._supply._matrix.close
        del solver
        assert not any(finalizer.alive for finalizer in freeing)
    finally:
        gc.enable()


def test_ksp_that_a_user_holds_stays_valid():
    case = medium(cases.unit_box(40), 8)
    problem = slod.LinearProblem(case.a, POINT, H=0.1, patches="tiles")
    ksp = problem.solver
    case.kappa.value = 9
    problem.solve()
    problem.close()
    A = ksp.getOperators()[0]
    x, b = A.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert (A @ x - b).norm() < 1e-8 * b.norm()


@pytest.mark.parametrize("route", ["condensed", "submesh"])
def test_petsc_error_keeps_its_cause(case, route):
    class OutOfMemory(PETSc.KSP):
        def setUp(self):
            raise PETSc.Error(55)

    with mock.patch.object(PETSc, "KSP", OutOfMemory), pytest.raises(MemoryError, match="PETSc"):
        case.slod_solver(0.1, local_solver=route)


def test_direct_route_takes_over_from_a_coarse_system_that_fails(case):
    failure = slod.ConvergenceError("The factorisation failed.")
    with mock.patch.object(steps, "CoarseSystem", side_effect=failure):
        solver = case.solver(0.1)
    assert solver.report.patches == "whole"
    assert "coarse system" in solver.report.reason
    assert error(case, solver, POINT) < 1e-10


def test_direct_route_takes_over_from_an_update_that_does_not_fit():
    case = medium(cases.unit_box(40), 8, ripples)
    solver = case.solver(0.1)
    assert solver.report.patches == "tiles"
    case.A.x.array[0] *= 2
    with mock.patch.object(steps, "condense", side_effect=MemoryError):
        assert error(case, solver, POINT) < 1e-10
    assert "memory" in solver.report.reason


def test_mumps_gets_more_workspace_when_pivots_are_delayed():
    """A zero diagonal delays the pivots that the analysis had counted on."""
    line = sp.diags_array([np.ones(59)] * 2, offsets=[-1, 1])
    A = sp.csr_array(sp.kronsum(line, 0.7 * line) + 1e-9j * sp.eye_array(3600))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {f"mat_mumps_icntl_{k}": 0 for k in (6, 8, 14)} | {"mat_mumps_cntl_1": 1}
    ksp = petsc.make_ksp(petsc._sparse(A), options)
    assert ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 0
    assert np.allclose(A @ petsc.solve_columns(ksp, np.ones((3600, 1))), 1)


def test_indices_that_petsc_cannot_hold_are_refused():
    with mock.patch.object(PETSc, "IntType", np.int32), pytest.raises(MemoryError, match="64-bit"):
        petsc.indices(np.array([2**31]))
    with mock.patch.object(PETSc, "IntType", np.int64):
        assert petsc.indices(np.array([2**31])).tolist() == [2**31]


@pytest.mark.parametrize(
    ("line", "folder", "file", "held"),
    [
        ("0::/batch/job/step", "batch/job", "memory.max", "anon"),
        ("5:cpu,memory:/batch/job/step", "memory/batch/job", "memory.limit_in_bytes", "total_rss"),
    ],
    ids=["version 2", "version 1"],
)
def test_limit_of_a_control_group_above_the_process(tmp_path, line, folder, file, held):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"1:pids:/other\n{line}\n")
    job = tmp_path / "sys/fs/cgroup" / folder
    for group, limit in (job, "5000000"), (job / "step", "max"):
        group.mkdir(parents=True)
        (group / file).write_text(f"{limit}\n")
        (group / "memory.stat").write_text(f"{held} 2000000\nfile 900000\n")
    assert memory.machine_room(tmp_path) == 3e6


@pytest.mark.parametrize(
    ("version", "statistics", "held"),
    [
        (2, {"anon": 10, "file": 50, "shmem": 30}, 40),
        (
            2,
            {"anon": 10, "shmem": 30, "active_anon": 25, "inactive_anon": 5, "unevictable": 17},
            47,
        ),
        (2, {"anon": 10, "pagetables": 2, "slab_unreclaimable": 3, "slab_reclaimable": 40}, 15),
        (1, {"rss": 1, "total_rss": 10, "total_cache": 50, "total_shmem": 30}, 40),
        (1, {"total_rss": 10, "total_inactive_anon": 10, "total_unevictable": 7}, 17),
    ],
    ids=["shared", "locked", "kernel", "shared in version 1", "locked in version 1"],
)
def test_control_group_holds_all_that_cannot_be_reclaimed(tmp_path, version, statistics, held):
    controller, file = ("", "memory.max") if version == 2 else ("memory", "memory.limit_in_bytes")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"0:{controller}:/job\n")
    job = tmp_path / "sys/fs/cgroup" / controller / "job"
    job.mkdir(parents=True)
    (job / file).write_text("100\n")
    (job / "memory.stat").write_text("".join(f"{name} {n}\n" for name, n in statistics.items()))
    assert memory.machine_room(tmp_path) == 100 - held


def test_ulimit_is_respected():
    case, before = medium(cases.unit_box(192), 24), resource.getrlimit(resource.RLIMIT_AS)
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 64)
    cases.slod_solver(case.a, coarse)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, before[1]))
    try:
        with pytest.raises(MemoryError, match="estimated .* on this rank.*memory_limit"):
            cases.slod_solver(case.a, coarse, oversampling=7)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_interrupt_stays_an_interrupt_and_loses_nothing(case):
    case = medium(cases.unit_box(64), 16, ripples)
    solver, interrupted = case.slod_solver(1 / 16), 0
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.02, 0.5, 20) * solver.report.offline_time:
            case.kappa.value += 0.01
            try:
                signal.setitimer(signal.ITIMER_REAL, delay)
                solver.solve(POINT)
                signal.setitimer(signal.ITIMER_REAL, 0)
            except KeyboardInterrupt:
                interrupted += 1
    finally:
        signal.signal(signal.SIGALRM, handler)
    assert interrupted
    assert error(case, solver, POINT) < 1e-3


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "verbose", "shown"),
    [(Terminal, False, True), (io.StringIO, False, False), (io.StringIO, True, True)],
    ids=["terminal", "log", "verbose log"],
)
def test_progress_bar(case, monkeypatch, stream, verbose, shown):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    case.slod_solver(0.1, verbose=verbose)
    assert ("slod: patch problems" in sys.stderr.getvalue()) == shown
    assert shown or not sys.stderr.getvalue()
