"""No helper freezes a value that it was given as a Constant or a Function."""

from mpi4py import MPI

from fixtures import cases

import dolfinx
import numpy as np
import pytest
import ufl
from checks import Direct, distance, medium, triangles
from dolfinx import fem

import slod_fenicsx as slod

LAYER = slod.PML(0.25)
ROUTES = ["tiles", "whole"]


def layered(mesh):
    return cases.cellwise(mesh, lambda x: np.where(x[1] < 0.4, 1.5, 1.0))


def acoustic(mesh, omega, speed):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return slod.helmholtz_form(V, omega / speed, pml=LAYER)


def graded(mesh, omega, speed):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    kappa = (omega + 0.5j) * (1 + ufl.SpatialCoordinate(mesh)[0])
    return slod.helmholtz_form(V, kappa, A=speed * speed * ufl.Identity(2), pml=LAYER)


def elastic(mesh, omega, speed):
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    return slod.elastic_form(V, omega, vp=2 * speed, vs=speed, pml=LAYER)


def maxwell(mesh, omega, speed):
    V = fem.functionspace(mesh, ("N1curl", 1))
    return slod.maxwell_form(V, omega, eps=1 / (speed * speed), pml=LAYER)


def matrix_of(a):
    return fem.assemble_matrix(fem.form(a)).to_dense()


@pytest.mark.parametrize("make", [acoustic, graded, elastic, maxwell])
def test_pml_follows_a_constant_in_any_solver(make):
    mesh = cases.unit_box(8)
    omega = fem.Constant(mesh, 8 + 0j)
    speed = layered(mesh)
    a = make(mesh, omega, speed)
    omega.value = 2
    # With loss, the phase of the length changes with ω too. Only a Solver tunes that again.
    if make is graded:
        slod.Solver(a, patches="whole")
    fresh = matrix_of(make(mesh, omega, speed))
    assert abs(matrix_of(a) - fresh).max() < 1e-12 * abs(fresh).max()


@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("compiled", [False, True])
def test_pml_follows_a_function_in_the_solver(patches, compiled):
    mesh = cases.unit_box(48)
    omega = fem.Constant(mesh, 12 + 0j)
    speed = layered(mesh)
    a = acoustic(mesh, omega, speed)
    bcs = [slod.dirichlet_bc(a.arguments()[0].ufl_function_space())]
    coarse = slod.CoarseMesh.boxes(mesh, 1 / 12)
    solver = slod.Solver(fem.form(a) if compiled else a, coarse, bcs, patches=patches)
    # The longest wave now lies in other cells.
    speed.interpolate(lambda x: np.where(x[1] < 0.4, 1.5, 5.0))
    L = slod.PointSource((0.4, 0.6))
    fresh = acoustic(mesh, omega, speed)
    fresh_bcs = [slod.dirichlet_bc(fresh.arguments()[0].ufl_function_space())]
    assert distance(solver.solve(L), Direct(fresh, fresh_bcs).solve(L)) < 1e-3
    assert solver.report.patches == patches


@pytest.mark.parametrize("patches", ROUTES)
def test_jacobian_by_the_frequency_includes_the_layer(patches):
    mesh = cases.unit_box(48)
    omega = fem.Constant(mesh, 12 + 0j)
    a = acoustic(mesh, omega, layered(mesh))
    bcs = [slod.dirichlet_bc(a.arguments()[0].ufl_function_space())]
    # The last receiver lies in the layer, where its tuning matters most.
    points = [[0.4, 0.6]], [[0.6, 0.3], [0.85, 0.5]]
    solver = slod.Solver(a, slod.CoarseMesh.boxes(mesh, 1 / 12), bcs, patches=patches)
    found = solver.jacobian(omega, *points) @ np.ones(1)
    data = []
    for omega.value in (12.001, 11.999):
        data.append(Direct(a, bcs).survey(*points).ravel())
    np.testing.assert_allclose(found, (data[0] - data[1]) / 0.002, rtol=1e-3)


def wave(mesh):
    kappa = fem.Constant(mesh, 3 + 0j)
    return -slod.plane_wave(mesh, kappa, (1, 1)).field, kappa.value


def on_another_space(mesh):
    g = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    g.interpolate(lambda x: 1 + x[0])
    return g, g.x.array


@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("make", [wave, on_another_space])
def test_dirichlet_value_follows(make, patches):
    case = medium(triangles(24), 6)
    value, values = make(case.mesh)
    solver = slod.Solver(case.a, None, [slod.dirichlet_bc(case.V, value)], patches=patches)
    L = case.load()
    solver.solve(L)
    values[...] *= 2
    assert (
        distance(solver.solve(L), Direct(case.a, [slod.dirichlet_bc(case.V, value)]).solve(L))
        < 1e-3
    )


def test_constant_on_edge_elements_follows():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V = fem.functionspace(mesh, ("N1curl", 1))
    a = slod.maxwell_form(V, 2.0)
    value = fem.Constant(mesh, np.zeros(2, dtype=complex))
    solver = slod.Solver(a, None, [slod.dirichlet_bc(V, value)], patches="whole")
    value.value = (1, 2j)
    L = slod.PointSource((0.3, 0.6), (1, 0))
    assert distance(solver.solve(L), Direct(a, [slod.dirichlet_bc(V, value)]).solve(L)) < 1e-10


def test_jacobian_refuses_an_m_that_a_condition_follows():
    case = medium(triangles(12), 3)
    for value in case.kappa, ufl.sin(case.kappa):
        solver = slod.Solver(case.a, None, [slod.dirichlet_bc(case.V, value)])
        with pytest.raises(ValueError, match="Dirichlet value depends on m"):
            solver.jacobian(case.kappa, [[0.5, 0.5]], [[0.2, 0.3]])


def test_amplitude_follows_or_is_refused():
    case = medium(triangles(12), 3)
    amplitude = fem.Constant(case.mesh, 1 + 0j)
    L = slod.PointSource([[0.3, 0.6], [0.5, 0.2]], amplitude)
    amplitude.value = 2j
    expected = Direct(case.a).solve(slod.PointSource(L.points, 2j))
    assert distance(slod.Solver(case.a, patches="whole").solve(L), expected) < 1e-10
    for frozen in [amplitude, 1], 2 * amplitude:
        with pytest.raises(TypeError, match="one Constant"):
            slod.PointSource(L.points, frozen)
