"""Files of format 3, as an earlier release wrote them. They are never written anew."""

import json
from pathlib import Path

from mpi4py import MPI

from fixtures import cases

import numpy as np
import pytest
from checks import error, medium, noise, ripples, triangles, with_flow, with_wall
from dolfinx import fem
from dolfinx.mesh import CellType, create_box, create_rectangle

import slod_fenicsx as slod

DATA = Path(__file__).parents[1] / "data"
POINT = slod.PointSource((0.413, 0.577))


def strip():
    corners = [[0, 0.4], [1, 0.65]]
    return create_rectangle(MPI.COMM_WORLD, corners, [48, 12], CellType.quadrilateral)


def problem_on_tiles():
    """A flow past a stiff layer, which cuts some sources in two."""
    case = medium(strip(), 8, lambda x: ripples(x) + 99 * (abs(x[0] - 0.52) < 0.015))
    return with_wall(with_flow(case), 1j)


def problem_with_edge_elements():
    mesh = strip()
    V = fem.functionspace(mesh, ("N1curl", 1))
    return cases.Case(V, slod.maxwell_form(V, 5.0, eps=cases.cellwise(mesh, ripples)), 5.0)


def problem_of_the_direct_route():
    return with_wall(with_flow(medium(triangles(8), 4, ripples)), 1j)


def problem_in_single_precision():
    """A rod. Its basis was saved without room for correctors, and with `LARGE_PATCH` at 100."""
    corners = [[0, 0, 0], [1, 1 / 6, 1 / 6]]
    mesh = create_box(MPI.COMM_WORLD, corners, [24, 10, 10], CellType.hexahedron)
    return medium(mesh, 8, ripples)


def load(name, case):
    return slod.Solver.load(DATA / f"format3_{name}.npz", case.a, case.bcs)


@pytest.mark.parametrize(
    ("name", "make", "limit"),
    [("tiles", problem_on_tiles, 1e-4), ("nedelec", problem_with_edge_elements, 1e-9)],
)
def test_tiles_load_without_solving_a_patch(name, make, limit):
    case = make()
    solver = load(name, case)
    assert (solver.report.patches, solver.report.patches_solved) == ("tiles", 0)
    assert len(set(solver.report.sigma)) > 1
    assert error(case, solver, noise(case.V)) < limit


def test_saving_again_writes_the_same_members_and_options(tmp_path):
    load("tiles", problem_on_tiles()).save(tmp_path / "again.npz")
    with np.load(DATA / "format3_tiles.npz") as old, np.load(tmp_path / "again.npz") as new:
        assert sorted(new) == sorted(old)
        header = json.loads(old["header"].tobytes())
        assert json.loads(new["header"].tobytes()).items() >= header.items()
        for name in old:
            if name.startswith(("functions/", "correctors/", "sources/")):
                np.testing.assert_array_equal(new[name], old[name], err_msg=name)


def test_direct_route_loads_with_the_options_that_it_ignored():
    """The file was saved with `oversampling=3`, `local_solver="submesh"` and `seed=5`."""
    case = problem_of_the_direct_route()
    solver = load("whole", case)
    assert solver.report.patches == "whole"
    assert error(case, solver, POINT) < 1e-11
    case.kappa.value += 1e-3
    with pytest.raises(ValueError, match="was made for another.* κ"):
        load("whole", case)


def test_single_precision_loads_with_its_coarse_matrix():
    with np.load(DATA / "format3_single.npz") as file:
        assert len(file["functions/sigma"]) > 1
        assert file["matrix/0/values"].dtype == np.complex64
    case = problem_in_single_precision()
    solver = load("single", case)
    assert (solver.report.patches, solver.report.patches_solved) == ("tiles", 0)
    assert "coarse assembly" not in solver.report.timings
    assert 1e-8 < error(case, solver, slod.PointSource((0.113, 0.07, 0.1))) < 1e-3
