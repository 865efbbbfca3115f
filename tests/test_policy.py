"""The choice of the next step, without a mesh."""

from dataclasses import replace
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx.basis.families import Cells, LodCells, Tiles
from slod_fenicsx.offline.policy import (
    BUDGET,
    FREE_OPERATIONS,
    Attempt,
    End,
    Goal,
    Level,
    next_step,
)

DIRECT = 100 * FREE_OPERATIONS
FIRST = Level(Tiles(), 2)
LAYER = Level(Tiles(), 3)
CUT = Level(Tiles(), 2, cuts=1)
DEFAULT = Goal(3e-3, FIRST, FIRST, refines=True, max_order=50, direct_cost=DIRECT)
ON_TILES = replace(DEFAULT, direct_cost=None)


def priced(first):
    """Return a cost that doubles with each layer, and grows fivefold with each cut."""
    return lambda level: first * 2 ** (level.order - 2) * 5**level.cuts


def run(goal, cost, error_of):
    """Follow the policy to its end, and return the history, the operations spent, and the end."""
    history = []
    spent = 0
    while isinstance(step := next_step(history, spent, goal, cost), Level):
        history.append(Attempt(step, error_of(step)))
        spent += cost(step)
        assert len(history) < 30
    return history, spent, step


def test_first_pass_runs_only_within_the_budget():
    assert next_step([], 0, DEFAULT, priced(DIRECT)) == FIRST
    assert next_step([], 0, DEFAULT, priced(2 * DIRECT)) == End.SOLVE_DIRECTLY
    assert next_step([], 0, ON_TILES, priced(1000 * DIRECT)) == FIRST


def test_small_problem_stays_on_tiles_whatever_the_ratio():
    small = replace(DEFAULT, direct_cost=FREE_OPERATIONS / 100)
    assert next_step([], 0, small, priced(FREE_OPERATIONS / 2)) == FIRST
    assert next_step([], 0, small, lambda level: inf) == End.SOLVE_DIRECTLY


def test_pass_that_meets_the_target_is_the_last():
    assert next_step([Attempt(FIRST, 2.9e-3)], 0, DEFAULT, priced(1)) == End.KEEP_THE_BEST


LEAN = replace(FIRST, single=True, lean=True)


@pytest.mark.parametrize(
    ("attempt", "refines", "step"),
    [
        (Attempt(LEAN, 2e-3, was_lean=True), True, End.KEEP_THE_BEST),
        (Attempt(LEAN, 5e-3, was_lean=True), True, replace(LEAN, lean=False)),
        (Attempt(LEAN, 5e-3, was_lean=False), True, LAYER),
        (Attempt(LEAN, 5e-2, was_lean=True), True, LAYER),
        (Attempt(LEAN, 5e-2, was_lean=True), False, replace(LEAN, lean=False)),
        (Attempt(LEAN, 5e-3, True, was_lean=True), True, replace(LEAN, single=False)),
    ],
)
def test_a_shortcut_is_given_up_where_that_may_be_enough(attempt, refines, step):
    goal = replace(ON_TILES, first=LEAN, refines=refines)
    assert next_step([attempt], 0, goal, priced(1)) == step


def test_earlier_passes_count_against_the_budget():
    history = [Attempt(FIRST, 1e-2)]
    cost = priced(0.3 * DIRECT)
    assert next_step(history, 0.3 * DIRECT, DEFAULT, cost) == LAYER
    assert next_step(history, 0.9 * DIRECT, DEFAULT, cost) == End.SOLVE_DIRECTLY


def test_cheapest_of_the_steps_that_suffice_is_taken():
    history = [Attempt(FIRST, 1e-2)]
    assert next_step(history, 0, DEFAULT, {LAYER: 2, CUT: 1}.get) == CUT
    assert next_step(history, 0, DEFAULT, {LAYER: 1, CUT: 2}.get) == LAYER
    # A cut is not expected to gain enough from here.
    assert next_step([Attempt(FIRST, 0.2)], 0, DEFAULT, {LAYER: 2, CUT: 1}.get) == LAYER


def test_step_that_cannot_suffice_runs_only_without_the_direct_route():
    history = [Attempt(FIRST, 0.2), Attempt(LAYER, 0.1)]
    assert next_step(history, 0, DEFAULT, priced(1)) == End.SOLVE_DIRECTLY
    assert next_step(history, 0, ON_TILES, priced(1)) == Level(Tiles(), 3, cuts=1)


@pytest.mark.parametrize(("H_kappa", "cuts"), [(2.5, 0), (3, 1), (7, 2), (1000, 3)])
def test_sources_are_cut_to_the_wavelength(H_kappa, cuts):
    goal = replace(ON_TILES, H_kappa=H_kappa)
    assert next_step([], 0, goal, priced(1)) == Level(Tiles(), 2, cuts)


def test_fixed_order_is_kept():
    fixed = replace(ON_TILES, refines=False, H_kappa=9)
    history, _, end = run(fixed, priced(1), lambda level: 0.5)
    assert [attempt.level for attempt in history] == [FIRST]
    assert end == End.KEEP_THE_BEST


def test_tiles_follow_a_first_pass_on_the_papers_patches():
    on_cells = Level(Cells(), 2)
    goal = replace(DEFAULT, first=on_cells)
    cost = {FIRST: 2, on_cells: 1}.get
    history, _, _ = run(goal, cost, {on_cells: 0.1, FIRST: 1e-4}.get)
    assert [attempt.level for attempt in history] == [on_cells, FIRST]


def test_singular_pass_is_followed_by_other_blocks_but_not_for_ever():
    history, _, end = run(ON_TILES, priced(1), lambda level: inf)
    assert [attempt.level.order for attempt in history] == [2, 3, 4]
    assert end == End.KEEP_THE_BEST


def test_passes_end_at_rounding_and_at_a_patch_that_covers_the_mesh():
    strict = replace(ON_TILES, target=1e-17)
    assert len(run(strict, priced(1), lambda level: 1e-13)[0]) == 3
    assert len(run(replace(strict, max_order=2), priced(1), lambda level: 1e-13)[0]) == 1


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    family=st.sampled_from([Tiles(), Cells(), LodCells()]),
    first_cost=st.floats(0.01, 3),
    errors=st.lists(st.one_of(st.floats(1e-9, 10), st.just(inf)), min_size=30, max_size=30),
    direct_cost=st.sampled_from([DIRECT, None]),
)
def test_any_run_ends_within_the_budget_and_repeats_nothing(
    family, first_cost, errors, direct_cost
):
    first = Level(family, 2)
    goal = replace(DEFAULT, first=first, base=first, direct_cost=direct_cost)
    history, spent, end = run(goal, priced(first_cost * DIRECT), lambda level: errors.pop())
    assert len({attempt.level for attempt in history}) == len(history)
    if direct_cost is None:
        assert history
        assert end == End.KEEP_THE_BEST
    else:
        assert spent <= BUDGET * DIRECT
        assert (end == End.KEEP_THE_BEST) == any(each.error <= goal.target for each in history)
