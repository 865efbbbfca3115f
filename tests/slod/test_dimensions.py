"""One and three dimensions."""

from mpi4py import MPI

from fixtures import cases

import pytest
from checks import (
    PATCHES,
    ROUTES,
    Direct,
    error,
    localization_error,
    medium,
    misfit,
    random_load,
    ripples,
)
from dolfinx.mesh import CellType, create_box

import slod_fenicsx as slod


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("patches", PATCHES)
def test_basis_is_exactly_local_in_1d(route, patches):
    case = medium(cases.unit_box(256, dim=1), 32, ripples)
    solver = case.slod_solver(2**-5, oversampling=1, local_solver=route, patches=patches)
    assert localization_error(case, solver) <= 1e-10
    assert error(case, solver, slod.PointSource([0.3])) <= 1e-10
    points = [[0.0], [0.5], [0.77]]
    assert misfit(solver.survey(points, points), Direct(case.a).survey(points, points)) <= 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("cell", [CellType.hexahedron, CellType.tetrahedron])
@pytest.mark.parametrize("patches", PATCHES)
def test_cube(cell, patches):
    case = medium(
        create_box(MPI.COMM_WORLD, [[0, 0, 0], [1.25, 1.25, 0.75]], [20, 20, 12], cell), 8
    )
    solver, fine = (
        case.slod_solver(1 / 8, local_solver="condensed", patches=patches),
        Direct(case.a),
    )
    L = random_load(case, solver.coarse)
    assert case.error(solver.solve(L, source_correction=False), fine.solve(L)) <= 1e-3
    L = slod.PointSource((0.3, 0.52, 0.6))
    assert case.error(solver.solve(L), fine.solve(L)) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("patches", PATCHES)
def test_submesh_route_in_3d(patches):
    box = create_box(MPI.COMM_WORLD, [[0, 0, 0], [10 / 6, 1, 1]], [20, 12, 12], CellType.hexahedron)
    case = medium(box, 6, ripples)
    assert (
        localization_error(case, case.slod_solver(1 / 6, local_solver="submesh", patches=patches))
        <= 1e-3
    )
