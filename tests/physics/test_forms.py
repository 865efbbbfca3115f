"""The Helmholtz form, its boundaries, the PML and the V-norm, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    create_unit_cube,
    create_unit_interval,
    create_unit_square,
    meshtags,
)
from exact import hankel_problem, interpolant, solve_directly
from exact_vector import sample
from exact_vector import solve_directly as solve_for_point

from slod_fenicsx.physics.boundaries import dirichlet_bc, tag_boundary
from slod_fenicsx.physics.forms import helmholtz_form
from slod_fenicsx.physics.media import coefficient_from_image
from slod_fenicsx.physics.norms import relative_error
from slod_fenicsx.physics.pml import PML
from slod_fenicsx.physics.points import PointSource

LEFT, RIGHT = 1, 2
ENDS = {LEFT: lambda x: np.isclose(x[0], 0), RIGHT: lambda x: np.isclose(x[0], 1)}


def square(n):
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
    return fem.functionspace(mesh, ("Lagrange", 1))


def matrix(a):
    return fem.assemble_matrix(fem.form(a)).to_dense()


def solve_without_source(V, a, bcs):
    return solve_directly(a, ufl.inner(fem.Function(V), ufl.TestFunction(V)) * ufl.dx, bcs)


def test_default_form_is_the_papers():
    V = square(5)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    paper = (ufl.inner(ufl.grad(u), ufl.grad(v)) - 49 * ufl.inner(u, v)) * ufl.dx
    paper -= 7j * ufl.inner(u, v) * ufl.ds
    np.testing.assert_allclose(matrix(helmholtz_form(V, 7)), matrix(paper), atol=1e-13)


@pytest.mark.parametrize(("kappa", "A"), [(9, 1), (0.3, 1e-3), (9 + 2j, 4 - 1j)])
def test_impedance_lets_a_wave_out_whatever_A_is(kappa, A):
    mesh = create_unit_interval(MPI.COMM_WORLD, 400)
    V, tags = fem.functionspace(mesh, ("Lagrange", 1)), tag_boundary(mesh, ENDS)
    a = helmholtz_form(V, kappa, A=A, impedance=RIGHT, facet_tags=tags)
    u = solve_without_source(V, a, [dirichlet_bc(V, 1, facet_tags=tags, tags=LEFT)])
    x = V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array, np.exp(1j * kappa / np.sqrt(A) * x), atol=5e-4)


def test_tensor_medium_in_a_duct_with_neumann_walls_in_3d():
    mesh = create_unit_cube(MPI.COMM_WORLD, 100, 2, 2, CellType.hexahedron)
    V, tags = fem.functionspace(mesh, ("Lagrange", 1)), tag_boundary(mesh, ENDS)
    A = [[4, 0, 0], [0, 2, 1], [0, 1, 3]]
    a = helmholtz_form(V, 10, A=A, impedance=[RIGHT], facet_tags=tags)
    u = solve_without_source(V, a, [dirichlet_bc(V, 1, facet_tags=tags, tags=LEFT)])
    x = V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array, np.exp(5j * x), atol=1e-3)


def test_pml_lets_a_wave_out_of_an_interval_with_tensor_A():
    mesh = create_unit_interval(MPI.COMM_WORLD, 400)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    omega = fem.Constant(mesh, 1 + 0j)
    a = helmholtz_form(V, omega / 2, A=[[4]], pml=PML(0.25, sides=["x+"]))
    omega.value = 36
    u = solve_without_source(V, a, [dirichlet_bc(V, lambda x: 1 - x[0])])
    x = V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array[x < 0.75], np.exp(9j * x[x < 0.75]), atol=1e-3)


def test_pml_solution_converges_to_the_hankel_solution():
    problems = [hankel_problem(n) for n in (64, 128)]
    coarse, fine = (problem.error(problem.solve_directly()) for problem in problems)
    assert fine < 4e-3
    assert coarse / fine > 3


def test_form_is_real_and_plain_outside_the_pml():
    V = square(8)
    inner = abs(V.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 0.2
    stretched, plain = matrix(helmholtz_form(V, 7, pml=PML(0.25))), matrix(helmholtz_form(V, 7))
    assert inner.sum() == 9
    assert not stretched[inner].imag.any()
    assert stretched[~inner].imag.any(axis=1).all()
    np.testing.assert_allclose(stretched[inner], plain[inner], rtol=1e-14)
    np.testing.assert_allclose(stretched, stretched.T, atol=1e-13)


@pytest.mark.parametrize(
    ("cell", "rule"),
    [("tetrahedron", {}), ("hexahedron", {"quadrature_rule": "GLL"})],
)
def test_pml_absorbs_with_quadrature_points_on_its_boundaries(cell, rule):
    mesh = create_unit_cube(MPI.COMM_WORLD, 6, 6, 6, CellType[cell])
    V, centre = fem.functionspace(mesh, ("Lagrange", 2)), (0.5, 0.5, 0.5)
    (integral,) = helmholtz_form(V, 6, pml=PML(1 / 3)).integrals()
    a = ufl.Form([integral.reconstruct(metadata=integral.metadata() | rule)])
    u = solve_for_point(a, PointSource(centre), [dirichlet_bc(V)])
    assert sample(u, [centre]).item().imag == pytest.approx(6 / (4 * np.pi), rel=0.02)
    inner = abs(V.tabulate_dof_coordinates() - 0.5).max(axis=1) < 0.16
    assert not matrix(a)[inner].imag.any()


def test_pml_does_not_depend_on_the_units_of_density():
    V = square(8)
    scaled = matrix(helmholtz_form(V, 0.07, A=1e-4, pml=PML(0.25)))
    plain = matrix(helmholtz_form(V, 7, pml=PML(0.25)))
    np.testing.assert_allclose(1e4 * scaled, plain, atol=1e-12)


def test_one_sided_pml_meets_an_impedance_side_in_a_layered_medium():
    """The solution near the source must not notice how far away the layer begins."""
    V = square(96)
    mesh = V.mesh
    kappa = coefficient_from_image(mesh, [16, 24], axes="y", extent=(0, 1))
    tags = tag_boundary(mesh, {1: lambda x: np.isclose(x[1], 0)})
    f = interpolant(V, lambda x: np.exp(-400 * ((x[0] - 0.15) ** 2 + (x[1] - 0.3) ** 2)))
    L = ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    bc = dirichlet_bc(V, facet_tags=tag_boundary(mesh, ENDS), tags=RIGHT)
    thin, thick = (
        solve_directly(
            helmholtz_form(V, kappa, impedance=1, facet_tags=tags, pml=PML(width, sides="x+")),
            L,
            [bc],
        ).x.array[V.tabulate_dof_coordinates()[:, 0] < 0.5]
        for width in (0.375, 0.5)
    )
    assert np.linalg.norm(thin - thick) < 2e-2 * np.linalg.norm(thick)


def test_other_numbers_give_the_same_compiled_form():
    # Enough forms for UFL's counters to gain a digit, which can change its order of terms.
    V = square(8)
    forms = [helmholtz_form(V, 1 + i, A=1 + i, pml=PML(0.2 + i / 1000)) for i in range(30)]
    forms += [helmholtz_form(square(6), 2j, pml=PML(0.3))]
    assert len({a.signature() for a in forms}) == 1


def test_quadrature_is_minimal_unless_a_coefficient_varies_within_cells():
    V = square(8)
    cellwise = coefficient_from_image(V.mesh, [1, 2], axes="x", extent=(0, 1))

    def degrees(kappa, **options):
        integrals = helmholtz_form(V, kappa, **options).integrals()
        return {integral.metadata()["quadrature_degree"] for integral in integrals}

    assert degrees(3) == degrees(cellwise, pml=PML(0.25)) == {2}
    assert degrees(interpolant(V, lambda x: 1 + x[0])) == {4}


def test_dirichlet_values_of_every_kind():
    V = square(4)
    x = V.tabulate_dof_coordinates().T
    on_boundary = abs(x[:2] - 0.5).max(axis=0) > 0.49
    for value, expected in [
        (2j, 2j),
        (fem.Constant(V.mesh, 3 + 0j), 3),
        (lambda x: x[0], x[0]),
        (interpolant(V, lambda x: x[1]), x[1]),
        (1j * ufl.SpatialCoordinate(V.mesh)[0], 1j * x[0]),
    ]:
        values = np.zeros(25, dtype=complex)
        dirichlet_bc(V, value).set(values)
        np.testing.assert_allclose(values, expected * on_boundary, atol=1e-14)


def test_later_marker_wins():
    tags = tag_boundary(square(4).mesh, {7: lambda x: x[0] < 2, LEFT: ENDS[LEFT]})
    assert (len(tags.find(7)), len(tags.find(LEFT))) == (12, 4)


def test_relative_error_is_weighted_and_keeps_its_digits():
    V = square(16)
    reference = interpolant(V, lambda x: np.ones_like(x[0]))
    # A power of two, so that the perturbed values are exact.
    for size in (1, 2.0**-42):
        u = interpolant(V, lambda x, size=size: 1 + size * np.round(16 * x[0]) / 16)
        expected = size * np.sqrt((5 + 9 / 3) / 9)
        assert relative_error(u, reference, 3j, A=5) == pytest.approx(expected, rel=1e-12, abs=0)


def test_relative_error_against_an_expression():
    V = square(4)
    x = ufl.SpatialCoordinate(V.mesh)
    error = relative_error(interpolant(V, lambda x: x[0]), x[0] + x[1] ** 2, 0)
    assert error == pytest.approx(np.sqrt(4 / 7))


def filled(V, value):
    return interpolant(V, lambda x: np.where(x[0] > 0.9, value, 1))


def ends(V):
    return tag_boundary(V.mesh, ENDS)


def all_facets(V):
    V.mesh.topology.create_entities(1)
    count = V.mesh.topology.index_map(1).size_local
    return meshtags(V.mesh, 1, np.arange(count, dtype=np.int32), 1)


BAD_VALUES = {
    "kappa holds NaN": lambda V: helmholtz_form(V, np.nan),
    "A holds NaN or infinite": lambda V: helmholtz_form(V, 1, A=filled(V, np.nan)),
    "division by zero": lambda V: helmholtz_form(V, 1 / fem.Function(V)),
    "negative real part": lambda V: helmholtz_form(V, -1),
    "kappa must be a scalar": lambda V: helmholtz_form(V, np.ones((4, 4))),
    "2 x 2 tensor": lambda V: helmholtz_form(V, 1, A=ufl.Identity(3)),
    "kappa is defined on another mesh": lambda V: helmholtz_form(V, fem.Function(square(2))),
    "A is defined on another": lambda V: helmholtz_form(V, 1, A=fem.Constant(square(2).mesh, 1j)),
    "trial or test": lambda V: helmholtz_form(V, ufl.TestFunction(V)),
    "scalar space": lambda V: helmholtz_form(fem.functionspace(V.mesh, ("P", 1, (2,))), 1),
    "facet_tags is missing": lambda V: helmholtz_form(V, 1, impedance=1),
    r"\[3\].*only has \[1, 2\]": lambda V: helmholtz_form(V, 1, impedance=3, facet_tags=ends(V)),
    "interior facets": lambda V: helmholtz_form(V, 1, impedance=1, facet_tags=all_facets(V)),
    "belongs to another mesh": lambda V: dirichlet_bc(V, facet_tags=ends(square(4)), tags=1),
    "without tags": lambda V: dirichlet_bc(V, facet_tags=ends(V)),
    "infinite on the boundary": lambda V: dirichlet_bc(V, filled(V, np.nan)),
    "No boundary facet gets tag 1": lambda V: tag_boundary(V.mesh, {1: lambda x: x[0] > 2}),
    "one boolean per point": lambda V: tag_boundary(V.mesh, {1: lambda x: x[0]}),
    "positive and finite": lambda V: PML(np.nan),
    "sides must be some of": lambda V: PML(0.1, sides=["left"]),
    "no PML side 'z-'": lambda V: helmholtz_form(V, 1, pml=PML(0.25, sides="z-")),
    "fills the mesh": lambda V: helmholtz_form(V, 1, pml=PML(0.5)),
    "holds no cell": lambda V: helmholtz_form(V, 1, pml=PML(0.01)),
    "must not vanish": lambda V: helmholtz_form(V, 0, pml=PML(0.25)),
    "both a PML and an impedance": lambda V: helmholtz_form(V, 1, impedance=True, pml=PML(0.25)),
    "norm zero": lambda V: relative_error(filled(V, 1), fem.Function(V), 1),
    "reference is defined on": lambda V: relative_error(filled(V, 1), filled(square(4), 1), 1),
}
BAD_TYPES = {
    "V must be a function space": lambda V: helmholtz_form(V.mesh, 1),
    "must be numeric": lambda V: helmholtz_form(V, "1"),
    "Python function": lambda V: helmholtz_form(V, lambda x: x[0]),
    "default_scalar_type": lambda V: helmholtz_form(V, fem.Constant(V.mesh, 1.0)),
    r"PML\(width\)": lambda V: helmholtz_form(V, 1, pml=0.1),
    "integer tag": lambda V: helmholtz_form(V, 1, impedance="left", facet_tags=ends(V)),
    "cell measure": lambda V: relative_error(filled(V, 1), filled(V, 1), 1, dx=ufl.ds),
}


@pytest.mark.parametrize("message", BAD_VALUES | BAD_TYPES)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError if message in BAD_VALUES else TypeError, match=message):
        (BAD_VALUES | BAD_TYPES)[message](square(4))
