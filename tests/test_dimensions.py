"""One and three dimensions."""

from mpi4py import MPI

import cases
import pytest
from checks import ROUTES, Direct, error, localization_error, medium, misfit, random_load, ripples
from dolfinx.mesh import CellType, create_unit_cube

import slod_fenicsx as slod


@pytest.mark.parametrize("route", ROUTES)
def test_basis_is_exactly_local_in_1d(route):
    case = medium(cases.unit_box(256, dim=1), 32, ripples)
    solver = case.solver(2**-5, oversampling=1, local_solver=route)
    assert localization_error(case, solver) <= 1e-10
    assert error(case, solver, slod.PointSource([0.3])) <= 1e-10
    points = [[0.0], [0.5], [0.77]]
    assert misfit(solver.survey(points, points), Direct(case.a).survey(points, points)) <= 1e-10


@pytest.mark.parametrize("cell", [CellType.hexahedron, CellType.tetrahedron])
def test_cube(cell):
    case = medium(create_unit_cube(MPI.COMM_WORLD, 16, 16, 16, cell), 8)
    solver, fine = case.solver(1 / 8, local_solver="condensed"), Direct(case.a)
    L = random_load(case, solver.coarse)
    assert case.error(solver.solve(L, source_correction=False), fine.solve(L)) <= 1e-3
    L = slod.PointSource((0.3, 0.52, 0.6))
    assert case.error(solver.solve(L), fine.solve(L)) <= 1e-3


def test_submesh_route_in_3d():
    case = medium(cases.unit_box(12, dim=3), 6, ripples)
    assert localization_error(case, case.solver(1 / 6, local_solver="submesh")) <= 1e-3
