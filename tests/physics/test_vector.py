"""The elastic and the Maxwell form, their conditions and their norm, against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from exact import interpolant
from exact_vector import (
    RAYLEIGH_SPEED,
    fitted_rate,
    green_problem,
    green_tensor,
    rayleigh_problem,
    sample,
    solve_directly,
    surface_speed,
)

from slod_fenicsx import (
    PML,
    PointSource,
    coefficient_from_image,
    dirichlet_bc,
    elastic_form,
    maxwell_form,
    relative_error,
    tag_boundary,
)

EQUATIONS = ["elastic", "maxwell"]
LAGRANGE, NEDELEC = ("Lagrange", 1, (2,)), ("N1curl", 1)


def square(element, n=8):
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, CellType.quadrilateral)
    return fem.functionspace(mesh, element)


def matrix(a):
    return fem.assemble_matrix(fem.form(a)).to_dense()


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "degree"), [("quadrilateral", 1), ("triangle", 2)])
@pytest.mark.parametrize("equation", EQUATIONS)
def test_green_tensor_in_2d(equation, cell, degree):
    sizes = (32, 48, 64)
    problems = [green_problem(equation, n, degree=degree, cell=cell) for n in sizes]
    errors = [problem.error(problem.solve_directly()) for problem in problems]
    assert fitted_rate(sizes, errors) == pytest.approx(degree, rel=0.1)
    assert errors[-1] < {1: 5e-2, 2: 4e-3}[degree]


@pytest.mark.slow
@pytest.mark.parametrize("equation", EQUATIONS)
def test_green_tensor_in_3d(equation):
    sizes = (8, 16)
    problems = [green_problem(equation, n, cell="hexahedron") for n in sizes]
    fields = [problem.solve_directly() for problem in problems]
    errors = [problem.error(u) for problem, u in zip(problems, fields, strict=True)]
    assert fitted_rate(sizes, errors) > 0.95
    # The radiated power converges faster, since Im G is smooth even at the source.
    force = problems[0].load.amplitudes
    power = np.vdot(force, green_tensor(equation, 8, [[1e-4, 0, 0]])[0].imag @ force).real
    errors = [
        abs(np.vdot(force, sample(u, problem.load.points)).imag / power - 1)
        for problem, u in zip(problems, fields, strict=True)
    ]
    assert fitted_rate(sizes, errors) > 1.5
    assert errors[-1] < 0.07


@pytest.mark.parametrize(("degree", "sizes"), [(1, (16, 24, 32)), (2, (8, 12, 16))])
def test_speed_of_a_rayleigh_wave(degree, sizes):
    fields = [rayleigh_problem(n, degree=degree).solve_directly() for n in sizes]
    errors = [abs(surface_speed(u) / RAYLEIGH_SPEED - 1) for u in fields]
    assert fitted_rate(sizes, errors) == pytest.approx(2 * degree, rel=0.05)
    assert errors[-1] < {1: 3e-3, 2: 4e-5}[degree]


@pytest.mark.parametrize(("moving", "speed"), [(0, 3), (1, 1.5)], ids=["P", "S"])
def test_dashpots_let_a_wave_out_between_sliding_walls(moving, speed):
    mesh = create_unit_square(MPI.COMM_WORLD, 300, 2, CellType.quadrilateral)
    V = fem.functionspace(mesh, LAGRANGE)
    tags = tag_boundary(
        mesh, {1: lambda x: x[0] < 2, 2: lambda x: x[0] < 1e-9, 3: lambda x: x[0] > 1 - 1e-9}
    )
    a = elastic_form(V, 12, lam=9, mu=4.5, rho=2, impedance=3, facet_tags=tags)
    bcs = [
        dirichlet_bc(V.sub(1 - moving), facet_tags=tags, tags=1),
        dirichlet_bc(V, np.eye(2)[moving], facet_tags=tags, tags=2),
    ]
    expected = np.outer(np.exp(12j / speed * V.tabulate_dof_coordinates()[:, 0]), np.eye(2)[moving])
    np.testing.assert_allclose(solve_directly(a, None, bcs).x.array, expected.ravel(), atol=1e-3)


@pytest.mark.parametrize(
    ("eps", "mu"),
    [
        (4, 2),
        (-3 + 0.5j, 1),
        ([[2, 1], [1, 3]], 1.5),
        ([[2, 0.5, 0.2], [0.5, 3, 1], [0.2, 1, 2]], [[1, 0.1, 0.3], [0.1, 2, 0], [0.3, 0, 1]]),
        ([[2, 0.5j, 0], [-0.5j, 3, 1j], [0, -1j, 2]], [[1, 0, 0], [0, 2, 0.4j], [0, -0.4j, 1]]),
        (np.diag([-2, -3, -4]) + 0.5j * np.eye(3), np.eye(3)),
    ],
    ids=["dielectric", "metal", "2D tensor", "3D tensors", "gyrotropic", "anisotropic metal"],
)
def test_absorbing_boundary_lets_each_polarisation_out(eps, mu):
    dim, kappa = len(eps) if np.ndim(eps) else 2, 2.0
    if dim == 2:
        mesh = create_unit_square(MPI.COMM_WORLD, 100, 2, CellType.quadrilateral)
    else:
        mesh = create_unit_cube(MPI.COMM_WORLD, 100, 2, 2, CellType.hexahedron)
    V = fem.functionspace(mesh, NEDELEC)
    tags = tag_boundary(mesh, {1: lambda x: x[0] < 2, 2: lambda x: x[0] > 1 - 1e-9})
    a = maxwell_form(V, kappa, eps=eps, mu=mu, impedance=2, facet_tags=tags)

    # The plane waves along x are the eigenvectors of curl μ⁻¹ curl against ε.
    cross = np.cross([1, 0, 0], np.eye(3))[:dim]
    stiffness = cross @ np.linalg.inv(np.dot(mu, np.eye(3))) @ cross.T
    values, vectors = scipy.linalg.eig(stiffness, np.dot(eps, np.eye(dim)))
    points = np.array([[0.505, 0.3, 0.4], [0.995, 0.6, 0.7]])[:, :dim]
    for i in np.argsort(abs(values))[1:]:

        def wave(x, i=i):
            return np.outer(vectors[:, i], np.exp(1j * kappa * np.sqrt(1 / values[i]) * x[0]))

        u = solve_directly(a, None, [dirichlet_bc(V, wave, facet_tags=tags, tags=1)])
        np.testing.assert_allclose(sample(u, points), wave(points.T).T, atol=2e-3)


@pytest.mark.parametrize("equation", EQUATIONS)
def test_form_is_symmetric_and_real_where_nothing_absorbs(equation):
    V = square(LAGRANGE if equation == "elastic" else NEDELEC)
    medium = coefficient_from_image(V.mesh, [1, 2], axes="y", extent=(0, 1))
    tags = tag_boundary(V.mesh, {1: lambda x: x[1] < 1e-9})

    def form(**options):
        if equation == "elastic":
            return elastic_form(V, 7, lam=2, mu=medium, impedance=1, facet_tags=tags, **options)
        return maxwell_form(V, 7, eps=medium, impedance=1, facet_tags=tags, **options)

    stretched, plain = matrix(form(pml=PML(0.25, sides="x+"))), matrix(form())
    inner = PointSource([(0.3, 0.45), (0.55, 0.9)], (1, 1)).assemble(V).array != 0
    assert not stretched[inner].imag.any()
    assert abs(stretched - plain).max() > 0.1
    np.testing.assert_allclose(stretched[inner], plain[inner], atol=1e-12)
    np.testing.assert_allclose(stretched, stretched.T, atol=1e-12)


def test_speeds_give_the_textbook_form():
    V = square(LAGRANGE, 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.div(u) * ufl.Identity(2) + 16 * ufl.sym(ufl.grad(u))
    a = (ufl.inner(stress, ufl.grad(v)) - 50 * ufl.inner(u, v)) * ufl.dx
    ours = elastic_form(V, 5, vp=3, vs=2, rho=2, impedance=False)
    np.testing.assert_allclose(matrix(ours), matrix(a), atol=1e-12)


def test_other_numbers_give_the_same_compiled_form():
    U, V = square(LAGRANGE), square(NEDELEC)
    forms = [elastic_form(U, 1 + i, lam=i, mu=1 + i, pml=PML(0.2 + i / 100)) for i in range(12)]
    forms += [maxwell_form(V, 1 + i, eps=1 + i * 1j, pml=PML(0.2 + i / 100)) for i in range(12)]
    assert len({a.signature() for a in forms}) == 2


def prescribed(bc, V):
    values = np.zeros_like(fem.Function(V).x.array)
    bc.set(values)
    return values


@pytest.mark.parametrize("element", [LAGRANGE, NEDELEC], ids=str)
def test_dirichlet_vectors_of_every_kind(element):
    V = square(element, 3)
    x, dofs = ufl.SpatialCoordinate(V.mesh), dirichlet_bc(V).dof_indices()[0]
    assert len(dofs) == 12 * V.dofmap.bs
    rotation = interpolant(V, lambda x: [x[1], -x[0]])
    uniform = interpolant(V, lambda x: np.outer([1, 2j], np.ones(x.shape[1])))
    for value, expected in [
        (0, fem.Function(V)),
        ((1, 2j), uniform),
        (fem.Constant(V.mesh, np.array([1, 2j])), uniform),
        (rotation, rotation),
        (lambda x: (x[1], -x[0]), rotation),
        (ufl.as_vector([x[1], -x[0]]), rotation),
    ]:
        values = prescribed(dirichlet_bc(V, value), V)
        np.testing.assert_allclose(values[dofs], expected.x.array[dofs], atol=1e-14)


def test_dirichlet_values_on_one_component():
    V = square(LAGRANGE, 3)
    x = V.tabulate_dof_coordinates().T
    on_boundary = abs(x[:2] - 0.5).max(axis=0) > 0.49
    function = fem.Function(V.sub(1).collapse()[0])
    follower = dirichlet_bc(V.sub(1), function)
    function.interpolate(lambda x: x[1])
    for bc, expected in [
        (dirichlet_bc(V.sub(1), 2j), 2j),
        (dirichlet_bc(V.sub(1), lambda x: x[0]), x[0]),
        (dirichlet_bc(V.sub(1), interpolant(V, lambda x: x[:2]).sub(0)), x[0]),
        (follower, x[1]),
    ]:
        values = prescribed(bc, V).reshape(-1, 2).T
        np.testing.assert_allclose(values, [0 * x[0], expected * on_boundary], atol=1e-14)


@pytest.mark.parametrize(("element", "slope"), [(LAGRANGE, 2), (NEDELEC, 4)], ids=["grad", "curl"])
def test_relative_error_of_vectors(element, slope):
    V = square(element, 3)
    reference = interpolant(V, lambda x: [1 + 0 * x[0], 0 * x[0]])
    u = interpolant(V, lambda x: [1 + x[1], -x[0]])
    assert relative_error(u, reference, 3, A=5) == pytest.approx(np.sqrt((5 * slope + 6) / 9))


BAD_VALUES = {
    "Lagrange space of vectors": lambda U, V: elastic_form(V, 1, lam=1, mu=1),
    "Nédélec space": lambda U, V: maxwell_form(U, 1),
    "omega has a negative": lambda U, V: elastic_form(U, -1, lam=1, mu=1),
    "vs must be positive.*fluid": lambda U, V: elastic_form(U, 1, vp=1, vs=0),
    "vp must exceed vs": lambda U, V: elastic_form(U, 1, vp=1, vs=2),
    r"lam \+ mu must be": lambda U, V: elastic_form(U, 1, lam=-2, mu=1),
    "rho must be positive": lambda U, V: elastic_form(U, 1, lam=1, mu=1, rho=0),
    "lam must be a scalar": lambda U, V: elastic_form(U, 1, lam=np.eye(2), mu=1),
    "eps must be a scalar or a 2 x 2": lambda U, V: maxwell_form(V, 1, eps=np.eye(3)),
    "eps holds NaN": lambda U, V: maxwell_form(V, 1, eps=np.nan),
    "In 2D mu must be a scalar": lambda U, V: maxwell_form(V, 1, mu=np.eye(2)),
    "mu must be invertible": lambda U, V: maxwell_form(V, 1, mu=0),
    "must not vanish in the PML": lambda U, V: maxwell_form(V, 1, eps=0, pml=PML(0.25)),
    "both a PML and": lambda U, V: maxwell_form(V, 1, impedance=True, pml=PML(0.25)),
    r"0 or have the field's shape \(2,\)": lambda U, V: dirichlet_bc(U, 1),
    "value must be a scalar": lambda U, V: dirichlet_bc(U.sub(0), (1, 2)),
    "must return values of shape": lambda U, V: dirichlet_bc(V, lambda x: x[0]),
    "reference must be a vector": lambda U, V: relative_error(
        fem.Function(U), fem.Function(U)[0], 1
    ),
}
BAD_TYPES = {
    "Given: none of them": lambda U, V: elastic_form(U, 1),
    "Given: mu, vp": lambda U, V: elastic_form(U, 1, mu=1, vp=2),
    r"PML\(width\)": lambda U, V: elastic_form(U, 1, lam=1, mu=1, pml=0.1),
}


@pytest.mark.parametrize("message", BAD_VALUES | BAD_TYPES)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError if message in BAD_VALUES else TypeError, match=message):
        (BAD_VALUES | BAD_TYPES)[message](square(LAGRANGE, 4), square(NEDELEC, 4))
