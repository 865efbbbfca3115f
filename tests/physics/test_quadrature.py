"""Coefficients that are given at quadrature points."""

from fixtures import cases

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import Direct, distance, misfit
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.view.output import vtk_piece

LAYER = slod.PML(0.25)


def at_points(mesh, function, degree=4, shape=()):
    element = basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree)
    coefficient = fem.Function(fem.functionspace(mesh, element))
    x = coefficient.function_space.tabulate_dof_coordinates().T
    coefficient.x.array[:] = np.ravel(function(x), order="F")
    return coefficient


def graded(x):
    """It is 1 in the layer, and varies within each cell of the middle."""
    return 1 + 200 * bump(x[0]) * bump(x[1])


def bump(t):
    parabola = (t - 0.25) * (0.75 - t)
    return (parabola + abs(parabola)) / 2


def acoustic(mesh, speed, omega=8):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return slod.helmholtz_form(V, omega / speed, pml=LAYER)


def elastic(mesh, speed):
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    return slod.elastic_form(V, 8, vp=3 * speed, vs=speed, pml=LAYER)


def maxwell(mesh, mu):
    return slod.maxwell_form(fem.functionspace(mesh, ("N1curl", 1)), 8, mu=mu, pml=LAYER)


def scattered(mesh, speed):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return slod.plane_wave(mesh, 8, (1, 2)).scattered_field_load(V, 8 / speed, A=speed)


def assembled(form):
    if len(form.arguments()) == 1:
        return fem.assemble_vector(fem.form(form)).array
    return fem.assemble_matrix(fem.form(form)).to_dense()


@pytest.mark.parametrize("make", [acoustic, elastic, maxwell, scattered])
def test_form_is_that_of_the_formula(make):
    mesh = cases.unit_box(8)
    # The formula is integrated by the rule of degree 4 too.
    expected = assembled(make(mesh, graded(ufl.SpatialCoordinate(mesh))))
    assert misfit(assembled(make(mesh, at_points(mesh, graded))), expected) < 1e-13


def test_relative_error_uses_the_rule_of_the_element():
    mesh = cases.unit_box(2)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    reference = u.copy()
    u.interpolate(lambda x: 1 + x[0])
    reference.x.array[:] = 1
    kappa = at_points(mesh, lambda x: x[0])
    # The squares of the norms are ∫ 1 + x⁴ and ∫ x².
    assert slod.relative_error(u, reference, kappa) == pytest.approx(np.sqrt(1.2 * 3), rel=1e-12)


def test_solver_and_jacobian_follow_the_points():
    rng = np.random.default_rng(1)
    mesh = cases.unit_box(48)
    speed = at_points(mesh, graded)
    omega = fem.Constant(mesh, 24 + 0j)
    a = acoustic(mesh, speed, omega)
    bcs = [slod.dirichlet_bc(a.arguments()[0].ufl_function_space())]
    solver = slod.Solver(a, None, bcs, patches="tiles")
    speed.x.array[:] *= rng.uniform(1, 1.3, len(speed.x.array))

    def fine():
        fresh = acoustic(mesh, speed, omega)
        return Direct(fresh, [slod.dirichlet_bc(fresh.arguments()[0].ufl_function_space())])

    L = slod.PointSource((0.4, 0.6))
    assert distance(solver.solve(L), fine().solve(L)) < 3e-3
    assert solver.report.patches == "tiles"
    assert solver.report.patches_solved > 1
    points = [[0.4, 0.6]], [[0.6, 0.3], [0.85, 0.5]]
    for m, values in (speed, speed.x.array), (omega, omega.value):
        change = rng.uniform(0, 1, values.shape)
        J = solver.jacobian(m, *points)
        found = J @ change.ravel()
        assert np.vdot(J.H @ found, change) == pytest.approx(np.vdot(found, found), rel=1e-4)
        data = []
        for step in 1e-7, -2e-7:
            values[...] += step * change
            data.append(fine().survey(*points).ravel())
        assert misfit(found, (data[0] - data[1]) / 2e-7) < 3e-3


@pytest.mark.parametrize("shape", [(), (2,)])
def test_pictures_and_files_show_the_mean_of_each_cell(shape):
    mesh = cases.unit_box(2)
    u = at_points(mesh, lambda x: x[:2] ** 2 if shape else 1j * x[0] ** 2, shape=shape)
    piece = vtk_piece(u)
    assert piece.cellwise
    means = piece.points[piece.cells].mean(axis=1)[:, :2] ** 2 + 0.5**2 / 12
    np.testing.assert_allclose(piece.values, means if shape else 1j * means[:, 0], rtol=1e-13)


def left(V):
    return {"facet_tags": slod.tag_boundary(V.mesh, {1: lambda x: x[0] < 1e-9})}


def wave(V, field=None, **background):
    field = ufl.SpatialCoordinate(V.mesh)[0] if field is None else field
    return slod.IncidentWave(V.mesh, field, **{"kappa": 1} | background)


REFUSED = [
    ("kappa .* the impedance condition .* use a PML", lambda V, c: slod.helmholtz_form(V, 2 * c)),
    ("A .* a port needs", lambda V, c: slod.Port(V, left(V)["facet_tags"].find(1), 1, c)),
    ("value .* a Dirichlet condition", slod.dirichlet_bc),
    ("kappa .* the load of the wave", lambda V, c: wave(V, kappa=c).total_field_load(V)),
    (
        "A .* the load of the wave",
        lambda V, c: wave(V, A=c).scattered_field_load(V, sound_hard=1, **left(V)),
    ),
    ("field .* its gradient", lambda V, c: wave(V, c).scattered_field_load(V, A=2)),
    ("field .* at the nodes", lambda V, c: wave(V, c).total_field(fem.Function(V))),
    ("reference .* its derivatives", lambda V, c: slod.relative_error(fem.Function(V), c, 1)),
    (
        "kappa and A .* different quadrature rules",
        lambda V, c: slod.helmholtz_form(V, c, A=at_points(V.mesh, graded, 2), impedance=False),
    ),
    (
        "must not vanish in the PML",
        lambda V, c: slod.helmholtz_form(V, at_points(V.mesh, lambda x: x[0] > 0.02), pml=LAYER),
    ),
]


@pytest.mark.parametrize(("message", "call"), REFUSED)
def test_what_needs_other_values_says_so(message, call):
    mesh = cases.unit_box(8)
    with pytest.raises(ValueError, match=message):
        call(fem.functionspace(mesh, ("Lagrange", 1)), at_points(mesh, graded))
