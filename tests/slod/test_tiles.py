"""Tiles: their geometry, and any load in any medium."""

from fixtures import cases

import numpy as np
import pytest
from checks import (
    ROUTES,
    Direct,
    error,
    grid,
    medium,
    mesh_of,
    midpoints,
    noise,
    random_load,
    ripples,
    with_flow,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod
from slod_fenicsx.coarse.graph import partition
from slod_fenicsx.coarse.patches import positions, tiles
from slod_fenicsx.costs.budget import Budget
from slod_fenicsx.problem.form import Problem
from slod_fenicsx.settings import Settings
from slod_fenicsx.slod import precision
from slod_fenicsx.slod.basis import slod as patch_solver
from slod_fenicsx.slod.local import condensed
from slod_fenicsx.slod.offline import coarse_matrix
from slod_fenicsx.slod.offline.job import make_job
from slod_fenicsx.slod.offline.passes import Passes
from slod_fenicsx.slod.offline.policy import End
from slod_fenicsx.support.progress import Progress
from tests.test_properties import rectangle

POINT = slod.PointSource((0.3, 0.45))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.tuples(st.integers(1, 30), st.integers(1, 30)), st.integers(1, 4))
def test_each_core_has_its_layers_and_each_cell_few_patches(shape, order):
    coarse = slod.CoarseMesh.boxes(rectangle(shape, cases.CellType.quadrilateral), 1 / 30)
    layout = tiles(coarse._graph, order)
    member = np.array([np.isin(layout.block_of, layout.blocks(t)) for t in range(len(layout))])
    assert member.sum(axis=0).max() <= 4
    for cell, tile in enumerate(layout.patch_of):
        assert member[tile, coarse.patch(cell, order)].all()


@pytest.mark.parametrize("ranks", [[0, 1], [1, 0], [2, 0, 3, 1]])
def test_a_patch_is_solved_on_the_rank_that_has_its_blocks(ranks):
    graph = slod.CoarseMesh.boxes(cases.unit_box(40), 1 / 40)._graph
    layout = tiles(graph, 2)
    places = positions(graph, layout.block_of)
    block_owners = np.array(ranks)[partition(places, np.ones(len(places)), len(ranks))]
    owners = layout.owners(graph, block_owners, len(ranks))
    assert np.mean(block_owners[layout.members] == owners.repeat(4)) > 0.8


def two_phases(mesh, kappa):
    image = np.where(np.random.default_rng(1).random((48, 48)) < 0.3, 1e3, 1.0)
    A = slod.coefficient_from_image(mesh, image, axes="xy", extent=[(0, 1), (0, 1)])
    return cases.impedance(mesh, kappa, A)


MEDIA = {
    "contrast 10": lambda mesh: cases.rough(mesh, 24.0, 10.0, 48),
    "contrast 1e3": lambda mesh: cases.rough(mesh, 20.0, 1e3, 48),
    "two phases": lambda mesh: two_phases(mesh, 24.0),
    "channels": cases.channels,
    "flow": lambda mesh: with_flow(medium(mesh, 20, ripples)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEDIA)
def test_any_load_in_any_medium_at_order_two(name):
    case = MEDIA[name](cases.unit_box(128 if name == "channels" else 96))
    solver = case.slod_solver(1 / 32 if name == "channels" else 1 / 24, oversampling=2)
    fine, loads = Direct(case.a), [POINT, noise(case.V), random_load(case, solver.coarse)]
    for u, L in zip(solver.solve_many(loads), loads, strict=True):
        assert case.error(u, fine.solve(L)) <= 1e-3
    # Sources follow the coefficient only where its contrast is high.
    per_cell = solver.report.coarse_unknowns / solver.report.coarse_cells
    assert (per_cell < 1.1) == (name in ("contrast 10", "flow"))


@pytest.mark.parametrize("name", ["contrast 10", "two phases", "flow"])
@pytest.mark.filterwarnings("ignore:The localization error")
def test_shortcuts_for_large_tiles_are_as_accurate(name, monkeypatch):
    """Dissected patches, correctors in single precision, and coarse products without zeros."""
    monkeypatch.setattr(condensed, "_DENSE", 20)
    monkeypatch.setattr(precision, "LARGE_CORRECTOR", 0)
    monkeypatch.setattr(coarse_matrix, "_LARGE", 0)
    monkeypatch.setattr(coarse_matrix, "_MANY", 0)
    case = MEDIA[name](cases.unit_box(96))
    solver = case.slod_solver(1 / 24, oversampling=2)
    correctors = cases.engine_of(solver).operator.correctors.kept.values()
    assert any(of_form.dtype.char in "fF" for of_form, _ in correctors)
    fine, loads = Direct(case.a), [POINT, slod.PointSource((0.8, 0.1)), noise(case.V)]
    for u, L in zip(solver.solve_many(loads), loads, strict=True):
        assert case.error(u, fine.solve(L)) <= 1e-3


def test_no_load_solves_a_patch_again(monkeypatch):
    case = cases.rough(cases.unit_box(64), contrast=10.0)
    solver = case.slod_solver(1 / 16)
    monkeypatch.delattr(patch_solver, "solve_patch")
    assert error(case, solver, noise(case.V)) < 1e-3
    assert error(case, solver, noise(case.V), rtol=1e-10) < 1e-8


def test_lossless_tiles_are_real():
    solver = medium(cases.unit_box(80), 20, ripples).slod_solver(1 / 20)
    operator = cases.engine_of(solver).operator
    real = [
        functions.values[0].dtype == operator.correctors.kept[patch.key][0].dtype == float
        for patch, functions in operator.basis.functions
    ]
    assert (len(real), sum(real)) == (16, 4), "all but those at the impedance boundary"


def test_report_and_basis_function_on_tiles():
    solver = medium(cases.unit_box(64), 16, ripples).slod_solver(1 / 16)
    coarse, cell = solver.coarse, solver.coarse.cell_at((0.47, 0.53))
    core, patch = coarse._tile(cell, 2)
    assert (len(core), len(patch)) == (16, 64)
    assert np.flatnonzero(solver.report.sigma == solver.report.sigma[cell]).tolist() == list(core)
    g = solver.basis_function(cell)[1].x.array
    weights = np.bincount(coarse.labels, abs(g) ** 2)
    assert weights.argmax() == cell
    assert np.flatnonzero(weights).tolist() == list(patch)
    assert len(solver.singular_values(cell)) == 25


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_labelled_cells_of_very_unequal_sizes(route):
    points, cells = grid(60)
    case = medium(mesh_of(points, cells), 6)
    x = midpoints(case.mesh)[:, :2]
    labels = np.where(
        x[:, 0] < 0.6, (20 * x).astype(int) @ [20, 1], 400 + (5 * x).astype(int) @ [5, 1]
    )
    solver = cases.slod_solver(
        case.a, slod.CoarseMesh.from_labels(case.mesh, labels), local_solver=route
    )
    assert error(case, solver, noise(case.V)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "cells", "H"), [("cells", 36, 1 / 12), ("tiles", 32, 1 / 16)])
def test_repeating_3d_medium_solves_only_its_distinct_patches(patches, cells, H):
    case = cases.periodic(cases.unit_box(cells, 3), 10.0, H)
    L = slod.PointSource((0.3, 0.45, 0.52))
    solver = case.slod_solver(H, patches=patches, oversampling=2)
    assert (solver.report.patches, solver.report.patches_solved) == (patches, 27)
    assert case.error(solver.solve(L), solver.solve(L, rtol=1e-8)) < 1e-3


def test_repeating_3d_medium_is_seen_before_the_route_is_chosen():
    mesh = cases.unit_box(32, 3)
    costs = []
    for case in cases.periodic(mesh, 10.0, 1 / 16), cases.rough(mesh, 10.0, 2.0, 32):
        problem = Problem(case.a, [])
        coarse = slod.CoarseMesh.boxes(mesh, 1 / 16)
        passes = Passes(make_job(problem, coarse, Settings(), Progress(mesh.comm, verbose=False)))
        assert passes.run(Budget(0.0)) == End.GIVE_WAY
        costs.append(passes.cost(passes.goal.first).basis.patches)
    assert costs == [27, 64]
