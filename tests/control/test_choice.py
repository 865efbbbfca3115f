"""The one choice of route: it follows the job, and takes any engine in all three fronts."""

from unittest import mock

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from checks import Direct, distance, medium, misfit, noise, ripples, with_flow, with_wall
from dolfinx import fem
from launch import under_mpiexec
from scipy.sparse.linalg import splu

import slod_fenicsx as slod
from slod_fenicsx import routes
from slod_fenicsx.control.per_value import PerValue
from slod_fenicsx.costs.budget import Budget, Prices, Workload
from slod_fenicsx.engines import tiles
from slod_fenicsx.engines.whole_fields import WholeFields
from slod_fenicsx.slod.offline.passes import Passes
from slod_fenicsx.support import petsc
from slod_fenicsx.support.sides import Side
from tests.engines.test_iteration import shielded_room
from tests.ports.test_ports import Guide, rectangle

POINT = slod.PointSource((0.413, 0.577))
POINTS = np.random.default_rng(0).random((600, 2))


class SuperLU(WholeFields):
    """A whole engine, by SciPy."""

    error = 1e-12

    def __init__(self, problem):
        self.problem = problem
        self.factors = splu(sp.csc_array(fem.assemble_matrix(problem.form, problem.bcs).to_scipy()))

    def fields(self, loads, side):
        columns = loads.toarray() if sp.issparse(loads) else loads
        free = self.problem.is_free[:, None] * columns + 0j
        return self.factors.solve(free, "N" if side == Side.FORM else "T")


class BySuperLU(PerValue):
    """Its route."""

    is_exact = True
    price = 1.0

    def prices(self):
        return Prices(self.price, 0, 0, 0, 0)

    def build(self, settings, progress, work, budget):
        return SuperLU(self.context.problem)


@pytest.fixture
def superlu(monkeypatch):
    """List the new route, and count the factorisations of it and of MUMPS."""
    monkeypatch.setattr(routes, "ROUTES", [*routes.ROUTES[:-1], BySuperLU, routes.ROUTES[-1]])
    monkeypatch.setattr(tiles, "FREE_OPERATIONS", 0)
    with (
        mock.patch(f"{__name__}.splu", wraps=splu) as ours,
        mock.patch.object(petsc, "make_ksp", wraps=petsc.make_ksp) as mumps,
    ):
        yield ours, mumps


def test_a_new_engine_serves_a_solver(superlu):
    case = with_wall(with_flow(medium(cases.unit_box(32), 8, ripples)), 1j)
    solver = slod.Solver(case.a, bcs=case.bcs)
    u = solver.solve(POINT, rtol=1e-10)
    data = solver.survey(POINTS[:5], POINTS[5:7])
    change = solver.jacobian(case.kappa, POINTS[:5], POINTS[5:7]) @ np.ones(1)
    assert [each.call_count for each in superlu] == [1, 0]
    fine = Direct(case.a, case.bcs)
    assert distance(u, fine.solve(POINT)) < 1e-9
    assert misfit(data, fine.survey(POINTS[:5], POINTS[5:7])) < 1e-9
    case.kappa.value += 1e-6
    assert misfit(solver.survey(POINTS[:5], POINTS[5:7]) - data, 1e-6 * change.reshape(5, 2)) < 1e-4


@pytest.mark.parametrize("count", [3, 40])
def test_a_new_engine_serves_a_sweep(superlu, count):
    case = medium(cases.unit_box(32), 8, ripples)
    values = np.linspace(5, 10, count)
    data = slod.Sweep(case.a, case.kappa, (5, 10), POINTS[:2], POINTS[2:5])(values)
    assert [each.call_count for each in superlu] == [count, 0]
    exact = FineSweep(case.a, case.kappa).survey(values[1], POINTS[:2], POINTS[2:5])
    assert misfit(data[1], exact) < 1e-9


def test_a_new_engine_serves_ports(superlu):
    S = Guide(rectangle(3, 24, 8), 2.0, degree=3, soft=False, modes=1).S()
    assert [each.call_count for each in superlu] == [1, 0]
    assert abs(S - np.exp(6j) * np.array([[0, 1], [1, 0]])).max() < 1e-4


def test_a_dear_engine_is_passed_over(superlu, monkeypatch):
    monkeypatch.setattr(BySuperLU, "price", 1e20)
    case = medium(cases.unit_box(8), 3, ripples)
    assert slod.Solver(case.a).report.patches == "whole"
    assert [each.call_count for each in superlu] == [0, 1]


@pytest.fixture
def on_direct(monkeypatch):
    """A problem so small that a pass costs more than MUMPS, with its solver and the exact one."""
    monkeypatch.setattr(tiles, "FREE_OPERATIONS", 0)
    case = medium(cases.unit_box(96), 12, ripples)
    solver = case.solver(1 / 16)
    assert solver.report.patches == "whole"
    return case, solver, Direct(case.a)


def test_tiles_take_over_for_one_large_survey(on_direct):
    _, solver, fine = on_direct
    solver.survey(POINTS[:2], POINTS)
    assert solver.report.patches == "whole"
    data = solver.survey(POINTS, POINTS)
    assert (solver.report.patches, cases.num_patches(solver)) == ("tiles", 9)
    assert "took over" in solver.report.reason
    assert misfit(data[:3], fine.survey(POINTS[:3], POINTS)) < 1e-5


@pytest.mark.slow
def test_tiles_take_over_after_many_small_surveys_and_stay(on_direct):
    case, solver, _ = on_direct
    taken = []
    for point in POINTS[:200]:
        solver.survey([point], POINTS[:3])
        taken.append(solver.report.patches)
    assert taken == sorted(taken, key="tiles".__eq__)
    assert 5 < taken.count("whole") < 200
    case.kappa.value = 13
    solver.solve(POINT)
    assert solver.report.patches == "tiles", "a new form is expected to get as much work"


def test_a_jacobian_outlives_a_change_of_the_route(on_direct):
    case, solver, _ = on_direct
    J = solver.jacobian(case.A, POINTS[:2], POINTS[2:5])
    change = np.cos(np.arange(J.shape[1]))
    exact = J @ change
    solver.survey(POINTS, POINTS)
    assert solver.report.patches == "tiles"
    assert misfit(J @ change, exact) < 3e-3


@pytest.mark.slow
def test_what_needs_the_same_answers_stays_on_the_direct_route(on_direct):
    case, solver, _ = on_direct
    J = solver.jacobian(case.kappa, POINTS[:20], POINTS[:20])
    for _ in range(30):
        J @ np.ones(1)
    solver.solve(POINT, rtol=1e-10)
    solver.solve(POINT, source_correction=False)
    assert solver.report.patches == "whole"
    solver.survey(POINTS[:1], POINTS[:1])
    assert solver.report.patches == "tiles", "all that work has counted"


def test_the_direct_route_takes_over_from_many_iterated_fields():
    case = shielded_room()
    solver = case.solver(1 / 16)
    assert solver.report.iterates
    loads = [noise(case.V, seed) for seed in range(100)]
    fields = solver.solve_many(iter(loads))
    assert solver.report.patches == "whole"
    assert "took over" in solver.report.reason
    assert distance(fields[-1], Direct(case.a).solve(loads[-1])) < 1e-9
    solver.solve(POINT)
    assert solver.report.patches == "whole"


@pytest.mark.parametrize("patches", ["auto", "whole"])
def test_the_direct_route_keeps_its_analysis_unless_the_symmetry_changes(patches, monkeypatch):
    monkeypatch.setattr(tiles, "FREE_OPERATIONS", 0)
    case = medium(cases.unit_box(24), 8, ripples)
    speed = fem.Constant(case.mesh, 0j)
    u, v = case.a.arguments()[::-1]
    a = case.a + speed * u.dx(0) * ufl.conj(v) * ufl.dx
    solver = slod.Solver(a, patches=patches)
    for constant, analyses in (case.kappa, 0), (case.kappa, 0), (speed, 1), (speed, 0):
        constant.value += 1
        with mock.patch.object(petsc, "make_ksp", wraps=petsc.make_ksp) as make_ksp:
            solution = solver.solve(POINT)
        assert make_ksp.call_count == analyses
        assert solver.report.symmetric == (speed.value == 0)
        assert distance(solution, Direct(a).solve(POINT)) < 1e-9


def test_a_singular_form_between_two_others_costs_nothing():
    case = medium(cases.unit_box(12), 4, ripples)
    solver = slod.Solver(case.a, patches="whole")
    case.kappa.value = 0
    for _ in range(2):
        with pytest.raises(ValueError, match="singular"):
            solver.solve(POINT)
    case.kappa.value = 5
    assert distance(solver.solve(POINT), Direct(case.a).solve(POINT)) < 1e-9


def test_passes_that_have_failed_are_seldom_tried_again():
    case = with_flow(medium(cases.unit_box(96), 40), (0.9, 0))
    with mock.patch.object(Passes, "run", autospec=True, side_effect=Passes.run) as run:
        solver = case.solver(1 / 24)
        for _ in range(5):
            case.kappa.value += 0.01
            solver.solve(POINT)
            assert solver.report.patches == "whole"
    assert run.call_count == 1


def test_a_new_form_is_charged_for_the_passes_that_it_would_repeat(monkeypatch):
    case = medium(cases.unit_box(96), 12, ripples)
    # The budget ends after the first pass, which misses.
    monkeypatch.setattr(Budget, "allows", lambda budget, _: budget.spent < 2e8)
    solver = case.solver(1 / 24, tol=1e-6)
    assert solver.report.patches == "whole"
    (route,) = (each for each in solver._supply._control.surrogates if type(each) is tiles.Tiles)
    to_go_on = route.cost(Workload(values=1), 0.0)
    case.kappa.value += 0.01
    solver._supply.follow()
    assert to_go_on < route.cost(Workload(values=1), 0.0) < np.inf


@pytest.mark.mpi
def test_on_two_ranks():
    chosen = "(take_over or takes_over or outlives or analysis) and not small"
    arguments = ("-m", "mpi4py", "-m", "pytest", "-x", "-p", "no:cacheprovider", __file__)
    result = under_mpiexec(2, *arguments, "-k", chosen, limit=200)
    assert result.returncode == 0, result.stdout + result.stderr
