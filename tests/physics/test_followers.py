"""No helper freezes a value that it was given as a Constant or a Function."""

import gc
import weakref

from mpi4py import MPI

from fixtures import cases

import dolfinx
import numpy as np
import pytest
import ufl
from checks import Direct, distance, evaluate, medium, misfit, noise, triangles
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.support import compat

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
    fresh = matrix_of(make(mesh, omega, speed))
    assert abs(matrix_of(a) - fresh).max() < 1e-12 * abs(fresh).max()


def dispersive(mesh, omega, speed):
    """The place of the longest wave depends on ω, and the medium holds a condition and a tensor."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    is_left = compat.less_than(ufl.SpatialCoordinate(mesh)[0], 0.5)
    kappa = ufl.conditional(is_left, omega / speed, ufl.sqrt(omega * omega - 30 * speed))
    A = ufl.as_matrix([[speed, 0.1], [0.1, 2]])
    return slod.helmholtz_form(V, kappa, A=A, pml=LAYER)


def tied(mesh, omega, speed):
    """κ and A vary, but the wavenumber does not."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return slod.helmholtz_form(V, omega * speed, A=speed * speed, pml=LAYER)


@pytest.mark.slow
@pytest.mark.parametrize("make", [dispersive, tied, elastic, maxwell])
def test_any_history_gives_the_field_of_a_fresh_form(make):
    rng = np.random.default_rng(7)
    mesh = cases.unit_box(8)
    omega = fem.Constant(mesh, 1 + 0j)
    speed = layered(mesh)
    compiled = fem.form(make(mesh, omega, speed))
    gc.collect()
    solver = slod.Solver(compiled, patches="whole")
    for size in [1, 1e-3, 1, 1e-2, 1, 1e-6]:
        omega.value = omega.value + size * (rng.uniform(1, 3) + 0.1j * rng.random())
        cells = rng.random(len(speed.x.array)) < 0.3
        speed.x.array[cells] *= 1 + size * (rng.uniform(-0.5, 1, cells.sum()) - 0.05j)
        fresh = Direct(make(mesh, omega, speed))
        L = noise(fresh.V)
        assert distance(solver.solve(L), fresh.solve(L)) < 1e-11
        expected = matrix_of(make(mesh, omega, speed))
        assert abs(matrix_of(compiled) - expected).max() < 1e-13 * abs(expected).max()


def test_pml_is_tuned_to_the_longest_wave():
    mesh = cases.unit_box(8)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    kappa = cases.cellwise(mesh, lambda x: np.where(x[1] < 0.5, 3 + 4j, 9))
    layer = slod.PML(0.25, sides=["x-"])
    found = matrix_of(slod.helmholtz_form(V, kappa, pml=layer))
    # The smallest wavenumber is |3 + 4i| = 5.
    x = ufl.SpatialCoordinate(mesh)[0]
    s = 1 + ufl.conditional(compat.less_than(x, 0.25), 1j / 5 * (1 / x - 4), 0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    density = ufl.inner(u.dx(0) / s, v.dx(0)) + ufl.inner(s * u.dx(1), v.dx(1))
    expected = matrix_of((density - ufl.inner(s * kappa * kappa * u, v)) * ufl.dx(degree=2))
    assert abs(found - expected).max() < 1e-13 * abs(expected).max()


def test_pml_does_not_keep_its_medium_alive():
    mesh = cases.unit_box(8)
    speed = layered(mesh)
    compiled = fem.form(acoustic(mesh, fem.Constant(mesh, 8 + 0j), speed))
    reference = weakref.ref(speed)
    del speed, compiled
    gc.collect()
    assert reference() is None


def test_solver_recovers_from_a_medium_without_a_wavelength():
    mesh = cases.unit_box(8)
    omega = fem.Constant(mesh, 8 + 0j)
    speed = layered(mesh)
    solver = slod.Solver(acoustic(mesh, omega, speed), patches="whole")
    L = slod.PointSource((0.4, 0.6))
    expected = solver.solve(L)
    omega.value = 0
    with pytest.raises(ValueError, match="NaN or infinite"):
        solver.solve(L)
    omega.value = 8
    assert distance(solver.solve(L), expected) < 1e-13


def test_pml_in_a_load_follows():
    mesh = cases.unit_box(8)
    omega = fem.Constant(mesh, 8 + 0j)
    speed = layered(mesh)
    a = acoustic(mesh, omega, speed)
    w = fem.Function(a.arguments()[0].ufl_function_space())
    w.interpolate(lambda x: np.exp(3j * x[0]) + x[1])
    loads = [ufl.action(acoustic(mesh, omega, speed), w) for _ in range(2)]
    solver = slod.Solver(a, patches="whole")
    speed.x.array[:] *= 2
    assert distance(solver.solve(loads[0]), w) < 1e-11
    expected = evaluate(w, [[0.1, 0.2]])
    np.testing.assert_allclose(solver.survey([loads[1]], [[0.1, 0.2]])[0], expected, rtol=1e-11)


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


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
def test_sweep_tunes_the_pml_at_each_value(patches):
    mesh = cases.unit_box(48)
    omega = fem.Constant(mesh, 1 + 0j)
    speed = layered(mesh)
    a = dispersive(mesh, omega, speed)
    bcs = [slod.dirichlet_bc(a.arguments()[0].ufl_function_space())]
    before = fem.assemble_matrix(fem.form(a)).data.copy()
    points = [[0.4, 0.6]], [[0.6, 0.3], [0.7, 0.7]]
    coarse = slod.CoarseMesh.boxes(mesh, 1 / 12)
    # At ω = 9 the longest wave of the side y- moves from the right half to the left.
    sweep = slod.Sweep(a, omega, (8, 10), *points, coarse, bcs, patches=patches)
    for value in 8.3, 9.02, 9.8:
        fresh = dispersive(mesh, fem.Constant(mesh, value + 0j), speed)
        fresh_bcs = [slod.dirichlet_bc(fresh.arguments()[0].ufl_function_space())]
        assert misfit(sweep(value), Direct(fresh, fresh_bcs).survey(*points)) < 1e-3
    assert sweep.report.patches == patches
    assert np.array_equal(fem.assemble_matrix(fem.form(a)).data, before)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("by", ["frequency", "rough speed", "layered speed"])
def test_jacobian_includes_the_tuning(patches, by):
    rng = np.random.default_rng(3)
    mesh = cases.unit_box(48)
    omega = fem.Constant(mesh, 12 + 2j)
    speed = layered(mesh)
    m, values = (omega, omega.value) if by == "frequency" else (speed, speed.x.array)
    change = values.real.copy()
    if by == "rough speed":
        values *= rng.uniform(1, 1.2, len(values))
        change = rng.normal(size=len(values))
    a = acoustic(mesh, omega, speed)
    bcs = [slod.dirichlet_bc(a.arguments()[0].ufl_function_space())]
    # The last receiver lies in the layer, where its tuning matters most.
    points = [[0.4, 0.6]], [[0.6, 0.3], [0.85, 0.5]]
    solver = slod.Solver(a, slod.CoarseMesh.boxes(mesh, 1 / 12), bcs, patches=patches)
    assert solver.report.patches == patches
    J = solver.jacobian(m, *points)
    found = J @ change.ravel()
    residual = np.array([1, 2j])
    assert np.vdot(J.H @ residual, change) == pytest.approx(np.vdot(residual, found), rel=1e-6)
    data = []
    for step in 1e-6, -2e-6:
        values += step * change
        fresh = acoustic(mesh, omega, speed)
        fresh_bcs = [slod.dirichlet_bc(fresh.arguments()[0].ufl_function_space())]
        data.append(Direct(fresh, fresh_bcs).survey(*points).ravel())
    assert misfit(found, (data[0] - data[1]) / 2e-6) < (1e-3 if patches == "tiles" else 1e-6)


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
