"""A change in part of the medium redoes only what it touches."""

import gc
import types
from unittest import mock

from fixtures import cases

import numpy as np
import pytest
from checks import distance, error, medium, midpoints, ripples
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.slod.offline.passes import Passes

POINT = slod.PointSource((0.413, 0.577))


def bytes_held(root):
    """Add up the arrays that can be reached from an object."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        item = waiting.pop()
        if id(item) in seen or isinstance(item, type | types.ModuleType | types.FunctionType):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            total += item.nbytes * (item.base is None)
            waiting.append(item.base)
        waiting += gc.get_referents(item)
    return total


def near(case, centre, radius=0.02):
    return np.linalg.norm(midpoints(case.mesh)[:, :2] - centre, axis=1) < radius


@pytest.mark.slow
@pytest.mark.parametrize(
    ("patches", "route"), [("tiles", "condensed"), ("tiles", "submesh"), ("cells", "condensed")]
)
def test_one_changed_cell_redoes_its_patches(patches, route):
    case = medium(cases.unit_box(48), 12, ripples)
    solver = case.slod_solver(1 / 16, patches=patches, local_solver=route)
    before = solver.solve(POINT)
    case.A.x.array[near(case, (25.5 / 48, 25.5 / 48), 0.01)] = 8
    u = solver.solve(POINT)
    assert solver.report.patches_solved == {"tiles": 4, "cells": 25}[patches]
    assert distance(u, before) > 1e-3
    fresh = case.slod_solver(1 / 16, patches=patches, local_solver=route)
    assert distance(u, fresh.solve(POINT)) < 1e-7


def test_nodal_coefficient_and_a_loaded_basis(tmp_path):
    mesh = cases.unit_box(64)
    kappa = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    kappa.interpolate(lambda x: 10 * ripples(x))
    case = cases.impedance(mesh, kappa)
    case.slod_solver(1 / 16).save(tmp_path / "basis.npz")
    solver = slod.Solver.load(tmp_path / "basis.npz", case.a)
    x = kappa.function_space.tabulate_dof_coordinates()
    kappa.x.array[np.linalg.norm(x - (0.25, 0.125, 0), axis=1).argmin()] = 60
    assert error(case, solver, POINT) < 1e-3
    assert solver.report.patches_solved == 2, "the node lies between two blocks"


@pytest.mark.slow
@pytest.mark.parametrize("background", [ripples, lambda x: 1 + 0 * x[0]], ids=["rough", "uniform"])
def test_hundred_updates_neither_drift_nor_creep(background):
    case, rng = medium(cases.unit_box(60), 15, background), np.random.default_rng(0)
    original, held = case.A.x.array.copy(), []
    solver = case.slod_solver(1 / 20)
    for step in range(100):
        case.A.x.array[:] = original * (
            1 + near(case, rng.random(2) if step % 20 < 19 else 0.3, 0.04)
        )
        solver.solve(POINT)
        if step % 20 == 19:
            held.append(bytes_held(solver))
    assert held[0] > 1e6
    assert max(held) < 1.1 * held[0]
    assert distance(solver.solve(POINT), case.slod_solver(1 / 20).solve(POINT)) < 1e-6
    assert error(case, solver, POINT) < 1e-3


@pytest.mark.slow
def test_order_comes_down_after_a_hard_medium_and_seldom_tries_while_it_stays(monkeypatch):
    case = medium(cases.unit_box(96), 20)
    design = abs(midpoints(case.mesh)[:, :2] - 0.5).max(axis=1) < 0.15
    solver = case.slod_solver(1 / 32)

    def order_for(value):
        case.A.x.array[design] = value
        solver.solve(POINT)
        return solver.report.oversampling.max()

    assert [order_for(1.5), order_for(0.02)] == [2, 3]
    tries = mock.create_autospec(Passes.succeed_below, side_effect=Passes.succeed_below)
    monkeypatch.setattr(Passes, "succeed_below", tries)
    assert {order_for(0.02 + 1e-6 * step) for step in range(1, 6)} == {3}
    assert tries.call_count == 3
    assert order_for(1.5) == 2
    assert error(case, solver, POINT) < 1e-3
