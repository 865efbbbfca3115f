"""The user's state of PETSc, its options and its error handler; and MUMPS under a limit on memory.

Some of these tests also run on two ranks.
"""

import re
from contextlib import contextmanager
from unittest import mock

from mpi4py import MPI
from petsc4py import PETSc

from fixtures import cases

import numpy as np
import pytest
import scipy.sparse as sp
from checks import direct, distance, medium, misfit, ripples
from launch import under_mpiexec

import slod_fenicsx as slod
from slod_fenicsx.engines.direct import DirectEngine
from slod_fenicsx.support import petsc
from slod_fenicsx.support.system import System, mumps_options

COMM = MPI.COMM_WORLD
POINT = slod.PointSource((0.413, 0.577))
ENDS = [[0.3, 0.6]], [[0.7, 0.2]]
#: Options that a user may have set for other solvers. None stands for a flag.
GLOBAL_OPTIONS = {
    "mat_type": "baij",
    "mat_block_size": 7,
    "mat_seqaij_type": "seqaijperm",
    "mat_vec_type": "nest",
    "mat_no_inode": None,
    "mat_view": None,
    "vec_type": "nest",
    "vec_view": None,
    "dm_mat_type": "baij",
    "ksp_type": "cg",
    "ksp_max_it": 1,
    "ksp_view": None,
    "pc_type": "none",
    "pc_precision": "single",
    "mat_mumps_icntl_23": 1,
    "mat_mumps_cntl_4": 1,
    "st_pc_type": "none",
    "bv_type": "vecs",
    "pep_view": None,
    "svd_view": None,
}


@contextmanager
def state_of_a_user():
    """Set the global options, push a prefix, and check afterwards that all that is untouched."""
    database = PETSc.Options()
    before = database.getAll()
    for name, value in GLOBAL_OPTIONS.items():
        database[name] = value
    database.prefixPush("mine_")
    try:
        yield
        database["last"] = 1
    finally:
        database.prefixPop()
        used = [name for name in GLOBAL_OPTIONS if database.used(name)]
        added = database.getAll().keys() - before.keys()
        for name in added:
            del database[name]
    assert used == []
    assert added == {*GLOBAL_OPTIONS, "mine_last"}


@pytest.fixture(params=["python", "traceback"])
def any_handler(request):
    """Only petsc4py's own handler puts PETSc's message into the exception."""
    PETSc.Sys.pushErrorHandler(request.param)
    yield
    PETSc.Sys.popErrorHandler()


@pytest.mark.parametrize(
    ("options", "accuracy"),
    [
        ({"patches": "whole"}, 1e-10),
        ({"patches": "tiles"}, 3e-3),
        ({"patches": "cells", "local_solver": "submesh", "oversampling": 2}, 3e-2),
    ],
    ids=["direct", "tiles", "submesh"],
)
def test_solver_ignores_the_global_options(options, accuracy):
    case = medium(cases.unit_box(24), 6, ripples)
    exact = direct(case, POINT)
    J = case.solver(1 / 6, patches="whole").jacobian(case.A, *ENDS)
    change = np.ones(J.shape[1])
    derivative = J @ change
    with state_of_a_user():
        solver = case.solver(1 / 6, **options)
        assert solver.report.patches == options["patches"]
        assert distance(solver.solve(POINT), exact) < accuracy
        assert distance(solver.solve(POINT, rtol=1e-11), exact) < 1e-8
        assert misfit(solver.jacobian(case.A, *ENDS) @ change, derivative) < 10 * accuracy


def test_sweep_and_its_resonances_ignore_the_global_options():
    """The eigenvalues of bilinear elements on a uniform mesh are known in closed form."""
    n = 12
    case = medium(cases.unit_box(n), 4.5)
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    cosine = np.cos(np.pi / n)
    exact = np.sqrt(12 * n**2 * (1 - cosine) / (2 + cosine))
    values = np.linspace(4.2, 4.8, 9)
    expected = slod.Sweep(a, case.kappa, (4.2, 4.8), *ENDS, patches="whole")(values)
    with state_of_a_user():
        sweep = slod.Sweep(a, case.kappa, (4.2, 4.8), *ENDS, patches="whole")
        assert misfit(sweep(values), expected) < 1e-10
        np.testing.assert_allclose(sweep.resonances(), [exact], rtol=1e-7)


def test_interrupt_inside_an_iteration_stays_an_interrupt(any_handler):
    solver = medium(cases.unit_box(24), 6, ripples).solver(1 / 6, patches="whole")
    with (
        mock.patch.object(DirectEngine, "fields", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        solver.solve(POINT, rtol=1e-11)


def laplacian(n):
    line = sp.diags_array(
        [-np.ones(n - 1), np.full(n, 2 + 0.1j), -np.ones(n - 1)], offsets=[-1, 0, 1]
    )
    return sp.kronsum(line, line)


def with_delayed_pivots(n):
    line = sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1])
    return sp.kronsum(line, 0.7 * line) + 1e-9j * sp.eye_array(n * n)


def distributed(A):
    ends = np.linspace(0, A.shape[0], COMM.size + 1).astype(int)
    rows = sp.csr_array(A, dtype=complex)[ends[COMM.rank] : ends[COMM.rank + 1]]
    return petsc.from_rows(COMM, rows)


def factor(A, room, symmetric=False, **options):
    return System(COMM, distributed(A), symmetric, mumps_options(symmetric) | options, "test", room)


def allocated(system):
    """Return the bytes that MUMPS has allocated on the fullest rank."""
    return 1e6 * system.ksp.pc.getFactorMatrix().getMumpsInfog(18)


def assert_solves(system, A):
    x = np.cos(np.arange(A.shape[0]))[:, None] + 0j
    np.testing.assert_allclose(system.solve((A @ x)[system.rows]), x[system.rows], atol=1e-4)


def test_solver_other_than_the_one_asked_for_is_refused():
    with (
        mock.patch.object(petsc.PETSc, "Options", return_value={}),
        pytest.raises(ValueError, match="ksp_type = preonly, but set up gmres"),
    ):
        factor(laplacian(4), np.inf)


def test_refused_option_is_named(any_handler):
    with pytest.raises(ValueError, match="petsc_options.*mistyped"):
        factor(laplacian(4), np.inf, pc_type="mistyped")


@pytest.mark.parametrize("room", [np.inf, 1e9])
@pytest.mark.parametrize("A", [np.ones((3, 3)), np.diag([1, 0, 1])], ids=["values", "pattern"])
def test_singular_matrix_is_told(A, room, any_handler):
    with pytest.raises(petsc.SolverFailure, match="MUMPS.*zero pivot") as caught:
        petsc.make_ksp(distributed(A), mumps_options(symmetric=False), room)
    assert caught.value.singular


@pytest.mark.parametrize("symmetric", [False, True])
def test_generous_limit_costs_no_memory(symmetric):
    A = laplacian(80)
    unlimited = allocated(factor(A, np.inf, symmetric))
    system = factor(A, 1e15, symmetric)
    assert allocated(system) == unlimited
    assert_solves(system, A)


@pytest.mark.parametrize("share", [0.99, 1.5, 100])
def test_refactoring_keeps_within_the_limit(share):
    A = laplacian(150)
    room = share * allocated(factor(A, np.inf))
    system = factor(A, room)
    system.ksp.getOperators()[0].shift(1)
    assert system.refactor()
    assert allocated(system) <= room
    assert_solves(system, A + sp.eye_array(A.shape[0]))


@pytest.mark.mpi
def test_mumps_analyses_only_once():
    """MUMPS prints each phase that it enters, and only the end of a process flushes that."""
    call = "[factor(laplacian(9), 1e9, s, mat_mumps_icntl_4=2) for s in (False, True)]"
    result = under_mpiexec(1, "-c", f"from tests.support.test_petsc_state import *; {call}")
    phases = re.findall(r"Entering ZMUMPS .* with JOB.*= *(-?\d+)", result.stdout)
    assert phases[:4] == ["1", "2", "1", "2"], result.stdout + result.stderr


def test_more_workspace_keeps_within_the_limit(any_handler):
    A = with_delayed_pivots(130)
    options = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 1}
    unlimited = factor(A, np.inf, **options)
    assert unlimited.ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 0
    room = 0.8 * allocated(unlimited)
    system = factor(A, room, **options)
    assert allocated(system) <= room
    assert_solves(system, A)
    with pytest.raises(MemoryError, match=r"INFOG\(1\)=-19"):
        factor(A, room / 8, **options)


@pytest.mark.mpi
def test_on_two_ranks():
    tests = "(limit or singular or refused or ignores) and not (python or submesh)"
    command = "-m", "mpi4py", "-m", "pytest", "-x", "-p", "no:cacheprovider"
    result = under_mpiexec(2, *command, __file__, "-k", tests, limit=120)
    assert result.returncode == 0, result.stdout + result.stderr
