"""Elastic and electromagnetic waves, against the fine solution and against exact ones."""

from mpi4py import MPI

from fixtures import cases

import dolfinx
import numpy as np
import pytest
import ufl
from checks import ROUTES, Direct, distance, error, evaluate, misfit, noise, triangles
from dolfinx import fem
from dolfinx.mesh import CellType
from exact import disc_mesh
from exact_vector import RAYLEIGH_SPEED, fitted_rate, green_problem, rayleigh_problem, surface_speed

import slod_fenicsx as slod


def pixels(mesh, contrast):
    """Return a coefficient between 1 and the contrast, random on pixels of width 1/24."""
    image = contrast ** np.random.default_rng(0).random((64,) * 3)
    return cases.cellwise(mesh, lambda x: image[tuple((24 * (x + 1)).astype(int))])


def solid(mesh, omega=12.0, degree=1, contrast=10.0, ratio=2.0):
    V, mu = (
        fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,))),
        pixels(mesh, contrast),
    )
    lam = mu.copy()
    lam.x.array[:] *= ratio
    return cases.Case(V, slod.elastic_form(V, omega, lam=lam, mu=mu), omega, mu)


def dielectric(mesh, kappa=4.0, degree=1, contrast=10.0, metal=None):
    V, eps = fem.functionspace(mesh, ("N1curl", degree)), pixels(mesh, contrast)
    if metal:
        eps.x.array[cases.cellwise(mesh, lambda x: abs(x[:2] - 0.6).max(0) < 0.1).x.array > 0] = (
            metal
        )
    return cases.Case(V, slod.maxwell_form(V, kappa, eps=eps), 1.5 * kappa)


def slab(cell, n=20):
    corners = [[0, 0, 0], [n / 24, 10 / 24, 10 / 24]]
    return dolfinx.mesh.create_box(MPI.COMM_WORLD, corners, [n, 10, 10], cell)


def force(case):
    dim = case.mesh.geometry.dim
    return slod.PointSource((0.313, 0.207, 0.19)[:dim], (1, 0.5j, -0.3)[:dim])


#: The mesh, the degree, and an H that leaves several tiles at ℓ = 3, which the solids need.
MESHES = {
    "squares": (lambda: cases.unit_box(48), 1, 1 / 16),
    "triangles of degree 2": (lambda: triangles(32), 2, 1 / 16),
    "squares of degree 2": (lambda: cases.unit_box(32), 2, 1 / 16),
    "Gmsh": (lambda: disc_mesh(1 / 56, hole=True)[0], 1, 1 / 18),
    "hexahedra": (lambda: slab(CellType.hexahedron, 26), 1, 1 / 12),
    "tetrahedra": (lambda: slab(CellType.tetrahedron, 26), 1, 1 / 12),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", [solid, dielectric])
@pytest.mark.parametrize("name", MESHES)
def test_rough_medium_on_tiles(make, name):
    mesh, degree, H = MESHES[name]
    case = make(mesh(), degree=degree)
    solver, fine = case.slod_solver(H), Direct(case.a)
    assert solver.report.patches == "tiles"
    loads = [force(case), noise(case.V)]
    for u, L in zip(solver.solve_many(loads), loads, strict=True):
        assert case.error(u, fine.solve(L)) <= 1e-3
    assert fine.residual(solver.solve(loads[0], rtol=1e-10), loads[0]) <= 1e-10


@pytest.mark.slow
def test_second_degree_edge_elements_on_tetrahedra():
    corners = [[0, 0, 0], [10 / 12, 1 / 4, 1 / 4]]
    case = dielectric(dolfinx.mesh.create_box(MPI.COMM_WORLD, corners, [10, 3, 3]), degree=2)
    for route in ROUTES:
        solver = case.slod_solver(1 / 12, local_solver=route, oversampling=2)
        assert 1e-12 < error(case, solver, force(case)) <= 1e-3


@pytest.mark.parametrize(
    "make",
    [lambda mesh: solid(mesh, ratio=50), lambda mesh: dielectric(mesh, metal=-1e4 + 1e3j)],
    ids=["nearly incompressible", "metal"],
)
def test_hard_media(make):
    case = make(cases.unit_box(72))
    assert error(case, case.slod_solver(1 / 18), force(case)) <= 1e-3


@pytest.mark.parametrize("make", [solid, dielectric])
@pytest.mark.filterwarnings("ignore:The localization error")
def test_routes_agree_and_a_basis_is_stored(make, tmp_path):
    case = make(triangles(20), degree=2)
    tuned, plain = (
        case.slod_solver(1 / 10, oversampling=2, local_solver=route) for route in ROUTES
    )
    u = tuned.solve(force(case))
    assert distance(plain.solve(force(case)), u) < 1e-6
    tuned.save(tmp_path / "basis.npz")
    loaded = slod.Solver.load(tmp_path / "basis.npz", case.a)
    assert loaded.report.patches_solved == 0
    assert distance(loaded.solve(force(case)), u) < 1e-9
    phi, g = tuned.basis_function(tuned.coarse.cell_at((0.45, 0.45)))
    response = Direct(case.a).solve(ufl.inner(g, ufl.TestFunction(case.V)) * ufl.dx)
    assert case.error(phi, response) < 2 * tuned.report.sigma.max()


@pytest.mark.parametrize("kind", ["clamped", "one component", "conductor"])
def test_dirichlet_conditions(kind):
    case = (dielectric if kind == "conductor" else solid)(cases.unit_box(48))
    tags = slod.tag_boundary(case.mesh, {1: lambda x: x[0] < 1e-9})
    space, value = (case.V.sub(1), 0.1j) if kind == "one component" else (case.V, (0.1, -0.2))
    bcs = [slod.dirichlet_bc(space, value, facet_tags=tags, tags=1)]
    case = cases.Case(case.V, case.a, case.kappa, case.A, bcs)
    solver = case.slod_solver(1 / 16)
    assert error(case, solver, force(case)) <= 1e-3
    assert error(case, solver, force(case), rtol=1e-10) <= 1e-8


@pytest.mark.parametrize("make", [solid, dielectric])
def test_survey_gives_reciprocal_tensors(make):
    case, points = make(cases.unit_box(48)), np.random.default_rng(0).uniform(0.1, 0.9, (4, 2))
    data, fine = case.slod_solver(1 / 16).survey(points[:3], points), Direct(case.a)
    exact = [
        [evaluate(fine.solve(slod.PointSource(x, e)), points) for e in np.eye(2)]
        for x in points[:3]
    ]
    assert misfit(data, np.transpose(exact, (0, 2, 1, 3))) <= 1e-3
    assert misfit(data[:, :3], data[:, :3].transpose(1, 0, 3, 2)) <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("equation", ["elastic", "maxwell"])
@pytest.mark.parametrize("degree", [1, 2])
def test_green_tensor_converges_at_the_rate_of_the_elements(equation, degree):
    sizes, errors = np.array([32, 48, 64]) // degree, []
    for n in sizes:
        problem = green_problem(equation, n, degree=degree)
        coarse = slod.CoarseMesh.boxes(problem.V.mesh, problem.H / 2)
        errors.append(
            problem.error(
                cases.slod_solver(problem.a, coarse, problem.bcs, tol=1e-4).solve(problem.load)
            )
        )
    assert fitted_rate(sizes, errors) > degree - 0.1
    assert errors[-1] == pytest.approx(problem.error(problem.solve_directly()), rel=0.02)


def test_speed_of_a_rayleigh_wave():
    problem = rayleigh_problem(16)
    solver = cases.slod_solver(
        problem.a, slod.CoarseMesh.boxes(problem.V.mesh, problem.H), problem.bcs
    )
    assert surface_speed(solver.solve(problem.load)) == pytest.approx(RAYLEIGH_SPEED, rel=1e-3)


@pytest.mark.parametrize("make", [solid, dielectric])
def test_default_H_follows_the_slowest_wave(make):
    case = make(cases.unit_box(96), 20.0, contrast=1.0)
    problem = slod.LinearProblem(case.a, force(case), patches="tiles")
    assert problem.report.patches == "tiles"
    # Ten fine cells are the most that keep Hκ below 2.2. The small last corner joins a neighbour.
    assert problem.report.coarse_cells == 10**2 - 1
    assert problem.report.H_kappa == pytest.approx(20 * 10 / 96, rel=1e-2)
    assert case.error(problem.solve(), Direct(case.a).solve(force(case))) <= 1e-3
