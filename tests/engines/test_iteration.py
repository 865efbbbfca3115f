"""Where the basis alone may be wrong, its answers are iterated until they are right everywhere.

Some of these tests also run on three ranks.
"""

from unittest import mock

from fixtures import cases

import numpy as np
import pytest
import ufl
from checks import Direct, direct, distance, medium, misfit, noise, ripples, with_flow
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from launch import under_mpiexec

import slod_fenicsx as slod
from slod_fenicsx.engines import checked
from slod_fenicsx.engines.iterated import FineMatrix
from slod_fenicsx.slod.offline import policy
from tests.test_properties import seeded

POINT = slod.PointSource((0.21, 0.37))
OUTSIDE = np.linspace([0.1, 0.1], [0.4, 0.9], 6)
IN_ROOM = np.array([[0.72, 0.73], [0.78, 0.76]])


def error_in(region, u, exact):
    """Return the relative L² error where a Function is one."""
    field = fem.Function(u.function_space)
    form = fem.form(region * ufl.inner(field, field) * ufl.dx)
    squares = []
    for values in (u.x.array - exact.x.array, exact.x.array):
        field.x.array[:] = values
        squares.append(abs(u.function_space.mesh.comm.allreduce(fem.assemble_scalar(form))))
    return np.sqrt(squares[0] / squares[1])


def air_over_ground(ratio, n=64):
    """Return the form, its conditions, a current in the ground, and the air."""
    mesh = cases.unit_box(n)
    V = fem.functionspace(mesh, ("N1curl", 1))
    air = cases.cellwise(mesh, lambda x: x[1] > 0.7)
    eps = cases.cellwise(mesh, lambda x: 1j * np.where(x[1] > 0.7, ratio, ripples(x)))
    current = cases.cellwise(mesh, lambda x: np.hypot(x[0] - 0.41, x[1] - 0.6) < 0.02)
    L = ufl.inner(ufl.as_vector([current, 0]), ufl.TestFunction(V)) * ufl.dx
    return slod.maxwell_form(V, 12.0, eps=eps, impedance=False), [slod.dirichlet_bc(V)], L, air


def shielded_room(conductivity=3e3):
    """The room is under two coarse cells wide, and its walls are a conductor."""

    def index(x):
        from_centre = abs(x[:2] - 0.75).max(axis=0)
        return np.where((from_centre > 0.05) & (from_centre < 0.12), (1j * conductivity) ** 0.5, 1)

    mesh = cases.unit_box(64)
    kappa = cases.cellwise(mesh, lambda x: 16 * index(x))
    return cases.impedance(mesh, kappa, cases.cellwise(mesh, ripples))


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "tol"), [(1e-4, None), (1e-6, None), (1e-4, 1e-3)])
def test_air_over_conducting_ground(ratio, tol):
    a, bcs, L, air = air_over_ground(ratio, n=75)
    solver = cases.slod_solver(
        a, slod.CoarseMesh.boxes(air.function_space.mesh, 1 / 25), bcs, tol=tol
    )
    assert solver.report.iterates
    assert solver.report.oversampling.max() < 5
    assert error_in(air, solver.solve(L), Direct(a, bcs).solve(L)) < (tol or 3e-3)


@pytest.mark.parametrize("ratio", [1e-7, 1e-8])
def test_default_is_right_where_tiles_are_of_no_use(ratio):
    a, bcs, L, air = air_over_ground(ratio)
    assert error_in(air, slod.Solver(a, bcs=bcs).solve(L), Direct(a, bcs).solve(L)) < 3e-3


def test_fixed_order_is_kept_and_its_estimate_sees_the_air():
    a, bcs, L, air = air_over_ground(1e-6)
    coarse = slod.CoarseMesh.boxes(air.function_space.mesh, 1 / 16)
    with pytest.warns(slod.AccuracyWarning, match="leave oversampling at its default"):
        solver = cases.slod_solver(a, coarse, bcs, oversampling=2)
    assert not solver.report.iterates
    true = error_in(air, solver.solve(L), Direct(a, bcs).solve(L))
    assert 3e-3 < true < solver.report.error_estimate


@pytest.mark.parametrize("flow", [False, True], ids=["symmetric", "with flow"])
def test_each_datum_of_a_shielded_room_is_right(flow):
    """With loads on both sides of the wall, no row or column of the data is faint as a whole."""
    case = with_flow(shielded_room()) if flow else shielded_room()
    solver = case.slod_solver(1 / 16)
    assert "iterated" in str(solver.report)
    both = np.vstack([OUTSIDE, IN_ROOM])
    for sources, receivers in (both, both + 0.01), (both, IN_ROOM), (OUTSIDE[:1], both):
        exact = Direct(case.a).survey(sources, receivers)
        assert abs(exact).min() < 1e-5 * abs(exact).max()
        assert abs(solver.survey(sources, receivers) / exact - 1).max() < 3e-3
    assert abs(solver.survey(sources, receivers, rtol=1e-6) / exact - 1).max() < 3e-3


def test_data_that_pass_their_check_take_no_field_for_each_source():
    case = shielded_room()
    solver = case.slod_solver(1 / 16)
    receivers = OUTSIDE + 0.03
    with mock.patch.object(checked.CheckedEngine, "data", side_effect=AssertionError):
        data = solver.survey(OUTSIDE, receivers)
    assert misfit(data, Direct(case.a).survey(OUTSIDE, receivers)) < 1e-3


def test_derivative_of_faint_data():
    case = shielded_room()
    solvers = case.slod_solver(1 / 16), case.solver(1 / 16, patches="whole")
    J, exact = (solver.jacobian(case.A, OUTSIDE, IN_ROOM) for solver in solvers)
    change = np.cos(np.arange(J.shape[1]))
    assert misfit(J @ change, exact @ change) < 3e-3
    residual = np.cos(np.arange(J.shape[0]))
    assert misfit(J.H @ residual, exact.H @ residual) < 3e-3


def test_field_that_dies_away_is_right_down_to_200_dB():
    case = medium(cases.unit_box(96), 24 + 22j)
    sources, receivers = [[0.05, 0.05]], np.linspace([0.3, 0.3], [0.75, 0.75], 7)
    exact = Direct(case.a).survey(sources, receivers)
    assert abs(exact).min() < 1e-10
    assert abs(case.slod_solver(1 / 24).survey(sources, receivers) / exact - 1).max() < 3e-3


@pytest.mark.parametrize("name", ["pixels", "pml"])
def test_ordinary_media_are_not_iterated(name):
    mesh = cases.unit_box(64)
    image = 100 ** np.random.default_rng(0).random((32, 32))
    pixels = medium(mesh, 16, lambda x: image[tuple((32 * x[:2]).astype(int))])
    case = pixels if name == "pixels" else cases.pml(mesh, 16.0, 2 / 16)
    assert not case.slod_solver(1 / 16).report.iterates


def test_basis_that_misses_its_target_is_iterated(monkeypatch, tmp_path):
    """No better basis is to be had, and that is how it is stored."""
    monkeypatch.setattr(policy, "candidates", lambda history, goal: [] if history else [goal.first])
    case = with_flow(medium(cases.unit_box(64), 26), (0.8, 0))
    solver = case.slod_solver(1 / 16)
    solver.save(tmp_path / "basis.npz")
    L = noise(case.V)
    exact = direct(case, L)
    with pytest.warns(slod.AccuracyWarning):
        assert case.error(case.slod_solver(1 / 16, oversampling=2).solve(L), exact) > 3e-3
    for each in (solver, slod.Solver.load(tmp_path / "basis.npz", case.a)):
        assert (each.report.iterates, each.report.oversampling.max()) == (True, 2)
        assert case.error(each.solve(L), exact) <= each.report.error_estimate <= 3e-3


def test_iteration_that_fails_gives_way_to_the_direct_route_or_warns(monkeypatch):
    """Its matrix is made to disagree with the form."""
    monkeypatch.setattr(FineMatrix, "times", lambda self, fields, side: fields[::-1])
    case = shielded_room()
    solver = case.solver(1 / 16)
    assert "could not be iterated" in solver.report.reason
    assert distance(solver.solve(POINT), direct(case, POINT)) < 1e-10
    with pytest.warns(slod.AccuracyWarning, match="does not converge"):
        case.slod_solver(1 / 16)


def test_solve_that_stalls_warns(monkeypatch):
    solver = shielded_room().slod_solver(1 / 16)
    monkeypatch.setattr(FineMatrix, "times", lambda self, fields, side: 0 * fields)
    with pytest.warns(slod.AccuracyWarning, match="stalled.*patches='whole'"):
        solver.solve(POINT)


def test_zero_load_beside_others():
    case = shielded_room()
    zero, u = case.slod_solver(1 / 16).solve_many([case.load(0.0), POINT])
    assert not zero.x.array.any()
    assert distance(u, direct(case, POINT)) < 1e-5


@pytest.mark.slow
@seeded
@given(st.floats(-8, 8), st.booleans(), st.floats(0.4, 0.7), st.floats(0.03, 0.1))
def test_each_side_of_any_wall_is_right(exponent, is_dense, place, half_width):
    mesh = cases.unit_box(48)
    wall = cases.cellwise(mesh, lambda x: abs(x[0] - place) < half_width)
    ratio = 10 ** (exponent * wall.x.array.real)
    A = cases.cellwise(mesh, lambda x: ratio if is_dense else 1 + 0 * ratio)
    squares = np.where(is_dense or exponent < 0, ratio, ratio * 1j**wall.x.array.real)
    case = cases.impedance(mesh, cases.cellwise(mesh, lambda x: 14 * np.sqrt(squares)), A)
    u, exact = case.slod_solver(1 / 12).solve(POINT), direct(case, POINT)
    behind = cases.cellwise(mesh, lambda x: x[0] > place + half_width)
    assert max(error_in(region, u, exact) for region in (wall, behind)) < 3e-3


@pytest.mark.mpi
def test_on_three_ranks():
    chosen = "each_datum or derivative or zero_load or pass_their_check or 1e-06-None"
    arguments = ("-m", "mpi4py", "-m", "pytest", "-x", "-p", "no:cacheprovider", __file__)
    result = under_mpiexec(3, *arguments, "-k", chosen, limit=200)
    assert result.returncode == 0, result.stdout + result.stderr
