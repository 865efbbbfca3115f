"""The choice of the next step, without a mesh."""

from dataclasses import replace
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx.costs.budget import Budget
from slod_fenicsx.slod.basis.families import Cells, LodCells, Tiles
from slod_fenicsx.slod.offline.policy import (
    Attempt,
    Effort,
    End,
    Goal,
    next_step,
)
from slod_fenicsx.slod.precision import Precision

DIRECT = 1e12
FIRST = Effort(Tiles(), 2)
LAYER = Effort(Tiles(), 3)
CUT = Effort(Tiles(), 2, cuts=1)
GOAL = Goal(3e-3, FIRST, FIRST, refines=True, max_order=50)


def priced(first):
    """Return a cost that doubles with each layer, and grows fivefold with each cut."""
    return lambda effort: first * 2 ** (effort.order - 2) * 5**effort.cuts


def run(goal, cost, error_of, limit=inf):
    """Follow the policy to its end, and return the history, the operations spent, and the end."""
    history = []
    budget = Budget(limit)
    while isinstance(step := next_step(history, budget, goal, cost), Effort):
        history.append(Attempt(step, error_of(step)))
        budget.spent += cost(step)
        assert len(history) < 30
    return history, budget.spent, step


def test_first_pass_runs_only_within_the_budget():
    assert next_step([], Budget(DIRECT), GOAL, priced(DIRECT)) == FIRST
    assert next_step([], Budget(DIRECT), GOAL, priced(2 * DIRECT)) == End.GIVE_WAY
    assert next_step([], Budget(), GOAL, priced(1000 * DIRECT)) == FIRST


def test_pass_that_meets_the_target_is_the_last():
    assert next_step([Attempt(FIRST, 2.9e-3)], Budget(DIRECT), GOAL, priced(1)) == End.KEEP_THE_BEST


LEAN = replace(FIRST, precision=Precision.LEAN)


@pytest.mark.parametrize(
    ("attempt", "refines", "step"),
    [
        (Attempt(LEAN, 2e-3, was_lean=True), True, End.KEEP_THE_BEST),
        (Attempt(LEAN, 5e-3, was_lean=True), True, replace(LEAN, precision=Precision.SINGLE)),
        (Attempt(LEAN, 5e-3, was_lean=False), True, LAYER),
        (Attempt(LEAN, 5e-2, was_lean=True), True, LAYER),
        (Attempt(LEAN, 5e-2, was_lean=True), False, replace(LEAN, precision=Precision.SINGLE)),
        (Attempt(LEAN, 5e-3, True, was_lean=True), True, replace(LEAN, precision=Precision.DOUBLE)),
    ],
)
def test_a_shortcut_is_given_up_where_that_may_be_enough(attempt, refines, step):
    goal = replace(GOAL, first=LEAN, refines=refines)
    assert next_step([attempt], Budget(), goal, priced(1)) == step


def test_earlier_passes_count_against_the_budget():
    history = [Attempt(FIRST, 1e-2)]
    cost = priced(0.3 * DIRECT)
    assert next_step(history, Budget(DIRECT, 0.3 * DIRECT), GOAL, cost) == LAYER
    assert next_step(history, Budget(DIRECT, 0.9 * DIRECT), GOAL, cost) == End.GIVE_WAY


def test_cheapest_of_the_steps_that_suffice_is_taken():
    history = [Attempt(FIRST, 1e-2)]
    assert next_step(history, Budget(DIRECT), GOAL, {LAYER: 2, CUT: 1}.get) == CUT
    assert next_step(history, Budget(DIRECT), GOAL, {LAYER: 1, CUT: 2}.get) == LAYER
    # A cut is not expected to gain enough from here.
    assert next_step([Attempt(FIRST, 0.2)], Budget(DIRECT), GOAL, {LAYER: 2, CUT: 1}.get) == LAYER


def test_step_that_cannot_suffice_runs_only_without_the_direct_route():
    history = [Attempt(FIRST, 0.2), Attempt(LAYER, 0.1)]
    assert next_step(history, Budget(DIRECT), GOAL, priced(1)) == End.GIVE_WAY
    assert next_step(history, Budget(), GOAL, priced(1)) == Effort(Tiles(), 3, cuts=1)


@pytest.mark.parametrize(("H_kappa", "cuts"), [(2.5, 0), (3, 1), (7, 2), (1000, 3)])
def test_sources_are_cut_to_the_wavelength(H_kappa, cuts):
    goal = replace(GOAL, H_kappa=H_kappa)
    assert next_step([], Budget(), goal, priced(1)) == Effort(Tiles(), 2, cuts)


def test_fixed_order_is_kept():
    fixed = replace(GOAL, refines=False, H_kappa=9)
    history, _, end = run(fixed, priced(1), lambda effort: 0.5)
    assert [attempt.effort for attempt in history] == [FIRST]
    assert end == End.KEEP_THE_BEST


def test_tiles_follow_a_first_pass_on_the_papers_patches():
    on_cells = Effort(Cells(), 2)
    goal = replace(GOAL, first=on_cells)
    cost = {FIRST: 2, on_cells: 1}.get
    history, _, _ = run(goal, cost, {on_cells: 0.1, FIRST: 1e-4}.get, DIRECT)
    assert [attempt.effort for attempt in history] == [on_cells, FIRST]


def test_singular_pass_is_followed_by_other_blocks_but_not_for_ever():
    history, _, end = run(GOAL, priced(1), lambda effort: inf)
    assert [attempt.effort.order for attempt in history] == [2, 3, 4]
    assert end == End.KEEP_THE_BEST


def test_passes_end_at_rounding_and_at_a_patch_that_covers_the_mesh():
    strict = replace(GOAL, target=1e-17)
    assert len(run(strict, priced(1), lambda effort: 1e-13)[0]) == 3
    assert len(run(replace(strict, max_order=2), priced(1), lambda effort: 1e-13)[0]) == 1


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    family=st.sampled_from([Tiles(), Cells(), LodCells()]),
    first_cost=st.floats(0.01, 3),
    errors=st.lists(st.one_of(st.floats(1e-9, 10), st.just(inf)), min_size=30, max_size=30),
    limit=st.sampled_from([DIRECT, inf]),
)
def test_any_run_ends_within_the_budget_and_repeats_nothing(family, first_cost, errors, limit):
    first = Effort(family, 2)
    goal = replace(GOAL, first=first, base=first)
    history, spent, end = run(goal, priced(first_cost * DIRECT), lambda effort: errors.pop(), limit)
    assert len({attempt.effort for attempt in history}) == len(history)
    if limit == inf:
        assert history
        assert end == End.KEEP_THE_BEST
    else:
        assert spent <= DIRECT
        assert (end == End.KEEP_THE_BEST) == any(each.error <= goal.target for each in history)
