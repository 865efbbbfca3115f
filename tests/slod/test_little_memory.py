"""Factors and correctors are a cache: without room for them, every call gives the same result."""

import tracemalloc

from fixtures import cases

import numpy as np
import pytest
from checks import Direct, distance, error, medium, misfit, noise, ripples, with_flow, with_wall
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod
from slod_fenicsx.slod.basis import slod as patch_solver
from slod_fenicsx.slod.local.complements import Complements
from slod_fenicsx.slod.offline import rooms, sizes
from tests.test_sweep import acoustic, errors, sweep_of

POINT = slod.PointSource((0.413, 0.577))
POINTS = np.array([[0.2, 0.3], [0.8, 0.55], [0.51, 0.49]])


def without_room(build):
    """Return what a function builds when nothing is left for the caches."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rooms, "_LEFT_FREE", 1)
        return build()


def keeps_nothing(solver):
    operator = cases.engine_of(solver).operator
    has_factors = any(block.interior.factor for block in operator.condensed.values())
    return not operator.correctors.kept and not has_factors


def test_factors_take_the_room_that_is_too_small_for_all_correctors(monkeypatch):
    case = scalar()
    monkeypatch.setattr(sizes.AfterAssembly, "corrector", lambda model, patch: 1e9)
    solver = case.slod_solver(1 / 16, oversampling=2, memory_limit=5e9)
    operator = cases.engine_of(solver).operator
    assert len(operator.correctors.patches) == 9
    assert not operator.correctors.kept
    assert all(block.interior.factor for block in operator.condensed.values())
    assert misfit(solver.survey(POINTS, POINTS), Direct(case.a).survey(POINTS, POINTS)) < 1e-3


@pytest.fixture
def solved(monkeypatch):
    """The list of the patches that have been solved."""
    patches = []
    solve = patch_solver.solve_patch

    def counting(problems, patch, *arguments, **options):
        patches.append(patch.number)
        return solve(problems, patch, *arguments, **options)

    monkeypatch.setattr(patch_solver, "solve_patch", counting)
    return patches


def scalar():
    return medium(cases.unit_box(64), 12, ripples)


def elastic():
    case = scalar()
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (2,)))
    return cases.Case(V, slod.elastic_form(V, case.kappa, lam=2.0, mu=case.A), case.kappa, case.A)


def repeating():
    return medium(cases.unit_box(96), 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [scalar, lambda: with_wall(with_flow(scalar()), 1j), elastic, repeating]
)
def test_every_call_gives_what_it_does_with_room(make):
    case = make()
    H = 4 / round(case.mesh.topology.index_map(2).size_global ** 0.5)
    roomy = case.slod_solver(H, oversampling=2)
    tight = without_room(lambda: case.slod_solver(H, oversampling=2))
    assert keeps_nothing(tight)
    assert not keeps_nothing(roomy)

    load = noise(case.V)
    u = tight.solve(load)
    assert distance(u, roomy.solve(load)) < 1e-8
    found = case.error(u, Direct(case.a, case.bcs).solve(load))
    assert found < tight.report.error_estimate
    assert tight.report.error_estimate == pytest.approx(roomy.report.error_estimate, rel=1e-3)
    assert misfit(tight.survey(POINTS, POINTS), roomy.survey(POINTS, POINTS)) < 1e-8
    assert error(case, tight, load, rtol=1e-10) < 1e-8
    assert distance(tight.basis_function(37)[0], roomy.basis_function(37)[0]) < 1e-8
    J, K = (solver.jacobian(case.kappa, POINTS, POINTS) for solver in (tight, roomy))
    change = J @ np.ones(1)
    assert misfit(change, K @ np.ones(1)) < 1e-8
    assert misfit(J.H @ change, K.H @ change) < 1e-8
    assert keeps_nothing(tight)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"patches": "cells"}, {"method": "lod", "oversampling": 4}, {"local_solver": "submesh"}],
)
@pytest.mark.filterwarnings("ignore:The localization error")
def test_the_other_methods_and_routes_work_too(options):
    case = medium(cases.unit_box(48), 6, ripples)
    H = 1 / 6 if "method" in options else 1 / 12
    tight = without_room(lambda: case.slod_solver(H, **options))
    assert not cases.engine_of(tight).operator.correctors.kept
    assert error(case, tight, POINT) < min(tight.report.error_estimate, 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "factor"), [(4.0, 1), (4.0, -1), (4.0, 1j), (12.0, 1)])
def test_the_estimate_knows_that_gradients_are_amplified(kappa, factor):
    case = medium(cases.unit_box(64), kappa, ripples)
    V = fem.functionspace(case.mesh, ("N1curl", 1))
    a = fem.Constant(case.mesh, complex(factor)) * slod.maxwell_form(V, case.kappa, eps=case.A)
    case = cases.Case(V, a, case.kappa)
    roomy = case.slod_solver(1 / 16, oversampling=2)
    tight = without_room(lambda: case.slod_solver(1 / 16, oversampling=2))
    assert error(case, tight, noise(V)) < tight.report.error_estimate
    assert tight.report.error_estimate == pytest.approx(roomy.report.error_estimate, rel=1e-3)


def test_a_tolerance_is_kept():
    case = scalar()
    tight = without_room(lambda: case.slod_solver(1 / 16, tol=1e-6))
    assert tight.report.oversampling.max() > 2
    assert error(case, tight, noise(case.V)) < 1e-6


def test_a_sweep_works():
    case = acoustic()
    sweep = without_room(lambda: sweep_of(case, case.kappa))
    assert errors(sweep, case, case.kappa).max() < 1e-3


def test_each_patch_is_solved_once_for_the_basis_the_estimate_and_all_loads(solved):
    case = medium(cases.unit_box(96), 12, ripples)
    tight = without_room(lambda: case.slod_solver(1 / 24, oversampling=2))
    assert sorted(solved) == sorted(2 * list(range(25)))
    solved.clear()
    loads = [noise(case.V, seed) for seed in range(70)]
    fields = tight.solve_many(loads)
    assert sorted(solved) == list(range(25))
    assert case.error(fields[-1], Direct(case.a).solve(loads[-1])) < 1e-3
    solved.clear()
    in_one_tile = np.random.default_rng(0).uniform(0.01, 0.15, (300, 2))
    tight.survey(in_one_tile, in_one_tile)
    assert solved == [0]


def test_what_is_used_again_stays_as_far_as_there_is_room(solved):
    case = medium(cases.unit_box(96), 12, ripples)
    tight = without_room(lambda: case.slod_solver(1 / 24, oversampling=2))
    correctors = cases.engine_of(tight).operator.correctors
    correctors.kept.room = 1.5 * max(correctors._sizes.values())
    fine = Direct(case.a)
    for point, tile in (([[0.05, 0.05]], 0), ([[0.95, 0.95]], 24), ([[0.05, 0.05]], 0)):
        solved.clear()
        for _ in range(3):
            assert misfit(tight.survey(point, point), fine.survey(point, point)) < 1e-3
        assert solved in ([tile], [tile, tile])
        assert len(correctors.kept) == 1


def test_an_update_solves_only_what_it_touches():
    case = medium(cases.unit_box(96), 12, ripples)
    tight = without_room(lambda: case.slod_solver(1 / 24, oversampling=2))
    case.A.x.array[0] *= 3
    assert without_room(lambda: error(case, tight, POINT)) < tight.report.error_estimate < 3e-3
    assert tight.report.patches_solved == 1


@pytest.mark.slow
@pytest.mark.parametrize("flow", [False, True])
def test_stored_bases_load_with_any_room(tmp_path, flow):
    case = with_flow(scalar()) if flow else scalar()
    u = case.slod_solver(1 / 16, oversampling=2).solve(POINT)
    without_room(lambda: case.slod_solver(1 / 16, oversampling=2)).save(tmp_path / "tight")
    case.slod_solver(1 / 16, oversampling=2).save(tmp_path / "roomy")
    assert (tmp_path / "tight").stat().st_size < (tmp_path / "roomy").stat().st_size
    for name in ("tight", "roomy"):
        roomy = slod.Solver.load(tmp_path / name, case.a)
        tight = without_room(lambda name=name: slod.Solver.load(tmp_path / name, case.a))
        assert keeps_nothing(tight)
        assert distance(roomy.solve(POINT), u) < 1e-8
        assert distance(tight.solve(POINT), u) < 1e-8


def test_a_stored_coarse_matrix_must_be_that_of_the_form(tmp_path, monkeypatch):
    case = scalar()
    without_room(lambda: case.slod_solver(1 / 16)).save(tmp_path / "basis")
    monkeypatch.setattr("slod_fenicsx.storage.identity.form_mismatch", lambda *_: None)
    case.A.x.array[[100, 101]] = case.A.x.array[[101, 100]]
    with pytest.raises(ValueError, match="was made for another coefficient"):
        slod.Solver.load(tmp_path / "basis", case.a)


@pytest.mark.slow
def test_a_limit_bounds_the_arrays(capsys):
    case = cases.rough(cases.unit_box(320), 40.0, 10.0, 160)
    case.solver(1 / 4, oversampling=1, tol=0.9, patches="tiles")  # Compiles the forms.
    peaks = []
    for limit in (None, 6e7):
        tracemalloc.start()
        solver = case.slod_solver(1 / 20, memory_limit=limit, verbose=True)
        data = solver.survey(POINTS, POINTS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert misfit(data, Direct(case.a).survey(POINTS, POINTS)) < 1e-3
    assert peaks[1] < 6e7 < peaks[0]
    output = capsys.readouterr().out
    assert output.index("expects to take about") < output.index("patch problems")


class _Block:
    has_schur = False

    def __init__(self):
        self.computed = 0

    def schur(self, single):
        self.computed += 1
        matrix = np.zeros(1, np.uint8)
        return matrix, matrix


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.lists(st.sets(st.integers(0, 7), min_size=1, max_size=3)), st.integers(0, 8))
def test_complements_stay_within_their_room_and_only_while_needed(steps, room):
    blocks = {number: _Block() for number in range(8)}
    complements = Complements(blocks, np.arange(8), room)
    for step in complements.over([np.array(list(each)) for each in steps]):
        held = {kind for kind, _ in complements._held}
        assert len(held) <= room + len(steps[step])
        assert held <= set().union(*steps[step:])
        for number in steps[step]:
            complements.schur(number)
    assert not complements._held
    if room == 8:
        assert all(block.computed <= 1 for block in blocks.values())
