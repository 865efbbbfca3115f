"""The direct route: the forms that only it takes, every call on it, and what it refuses.

To measure memory, a test starts this file as a script.
"""

import gc
import os
import re
import subprocess
import sys
import weakref

from mpi4py import MPI
from petsc4py import PETSc

from fixtures import cases

import basix.ufl
import dolfinx
import numpy as np
import psutil
import pytest
import ufl
from checks import (
    Direct,
    direct,
    distance,
    evaluate,
    medium,
    midpoints,
    misfit,
    noise,
    ripples,
    smooth,
    triangles,
    with_flow,
    with_wall,
)
from dolfinx import fem
from ufl import curl, div, dS, ds, dx, grad, inner

import slod_fenicsx as slod

POINT = slod.PointSource((0.413, 0.577))
#: None of these lies on a facet, where a discontinuous field has two values.
FEW = np.array([[0.31, 0.62], [0.72, 0.23]])
MANY = np.array([[0.21, 0.43], [0.57, 0.81], [0.93, 0.11], [0.45, 0.28], [0.07, 0.88]])
#: The distance of two direct solutions, which is that of rounding.
ROUNDING = 1e-9


def mixed_space(mesh, *elements):
    """Return the product of spaces, each given by its family, its degree and its shape."""
    parts = [
        basix.ufl.element(family, mesh.basix_cell(), degree, shape=shape)
        for family, degree, shape in elements
    ]
    return fem.functionspace(mesh, basix.ufl.mixed_element(parts))


def coefficients(mesh):
    """Return a lossy κ and a rough A. Both can be changed."""
    return fem.Constant(mesh, 5 + 0.3j), cases.cellwise(mesh, ripples)


def first_order(mesh):
    """Acoustics for the velocity and the pressure, in RT × DG."""
    W = mixed_space(mesh, ("RT", 1, None), ("DG", 0, None))
    kappa, A = coefficients(mesh)
    u, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    a = (inner(u / A, v) + inner(p, div(v)) + inner(div(u), q) + inner(kappa**2 * p, q)) * dx
    return cases.Case(W, a, kappa, A)


def waveguide(mesh):
    """The transverse and the axial electric field, in Nédélec × Lagrange."""
    W = mixed_space(mesh, ("N1curl", 1, None), ("Lagrange", 1, None))
    kappa, A = coefficients(mesh)
    e, z = ufl.TrialFunctions(W)
    v, w = ufl.TestFunctions(W)
    a = (inner(curl(e), curl(v)) + inner(grad(z) - 2j * e, grad(w) - 2j * v)) * dx
    a -= A * kappa**2 * (inner(e, v) + inner(z, w)) * dx
    return cases.Case(W, a, kappa, A)


def held(part, value, where):
    """Return the condition that gives a subspace a constant value on a part of the boundary."""
    collapsed = part.collapse()[0]
    facets = dolfinx.mesh.locate_entities_boundary(part.mesh, 1, where)
    g = fem.Function(collapsed)
    g.x.array[:] = value
    return fem.dirichletbc(g, fem.locate_dofs_topological((part, collapsed), 1, facets), part)


def stokes(mesh):
    """Taylor–Hood elements, with a condition on each component of the velocity."""
    W = mixed_space(mesh, ("Lagrange", 2, (2,)), ("Lagrange", 1, None))
    kappa, A = coefficients(mesh)
    u, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    a = (A * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    bcs = [
        held(W.sub(0).sub(0), 1 + 2j, lambda x: np.isclose(x[0], 0)),
        held(W.sub(0).sub(1), -0.5, lambda x: np.isclose(x[1], 0)),
    ]
    return cases.Case(W, a, kappa, A, bcs)


def displacement(mesh):
    """Acoustics for the displacement, in H(div)."""
    V = fem.functionspace(mesh, ("RT", 2))
    kappa, A = coefficients(mesh)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    return cases.Case(V, (A * inner(div(u), div(v)) - kappa**2 * inner(u, v)) * dx, kappa, A)


def interior_penalty(mesh):
    V = fem.functionspace(mesh, ("DG", 1))
    kappa, A = coefficients(mesh)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    jump_u = ufl.jump(u, ufl.FacetNormal(mesh))
    jump_v = ufl.jump(v, ufl.FacetNormal(mesh))
    a = (inner(grad(u), grad(v)) - A * kappa**2 * inner(u, v)) * dx
    a += (inner(100 * jump_u - ufl.avg(grad(u)), jump_v) - inner(jump_u, ufl.avg(grad(v)))) * dS
    return cases.Case(V, a, kappa, A)


def on_lagrange(mesh, shape=None):
    """Return the Helmholtz equation for each component, without boundary terms."""
    V = fem.functionspace(mesh, basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=shape))
    kappa, A = coefficients(mesh)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    return cases.Case(V, (A * inner(grad(u), grad(v)) - kappa**2 * inner(u, v)) * dx, kappa, A)


def point_masses(mesh):
    case = on_lagrange(mesh)
    vertices = dolfinx.mesh.locate_entities(mesh, 0, lambda x: np.isclose(x[0], 0.5))
    dP = ufl.Measure("dP", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 0, vertices, 1))
    masses = 3 * inner(ufl.TrialFunction(case.V), ufl.TestFunction(case.V)) * dP(1)
    return cases.Case(case.V, case.a - masses, case.kappa, case.A)


def surface_of_a_cube(mesh):
    cube = dolfinx.mesh.create_unit_cube(mesh.comm, 4, 4, 4)
    facets = dolfinx.mesh.locate_entities_boundary(cube, 2, lambda x: np.full(x.shape[1], True))
    return on_lagrange(dolfinx.mesh.create_submesh(cube, 2, facets)[0])


def symmetric(mesh):
    return medium(mesh, 5, ripples)


def walled(mesh):
    return with_wall(symmetric(mesh), smooth)


def unsymmetric(mesh):
    return with_flow(walled(mesh))


#: The problems that SLOD does not support, each with the words that name the obstacle.
UNSUPPORTED = {
    "RT × DG": (first_order, "a mixed space"),
    "Nédélec × Lagrange": (waveguide, "a mixed space"),
    "Taylor–Hood": (stokes, "a mixed space"),
    "H(div)": (displacement, "an H(div) space"),
    "DG": (interior_penalty, "a discontinuous space"),
    "tensor": (lambda mesh: on_lagrange(mesh, (2, 2)), "a tensor-valued space"),
    "vertices": (point_masses, "an integral of type 'vertex'"),
    "manifold": (surface_of_a_cube, "a manifold"),
}


def whole(case, coarse=None, **options):
    solver = slod.Solver(case.a, coarse, case.bcs, patches="whole", **options)
    assert solver.report.patches == "whole"
    return solver


def assert_exact(case, solver):
    L = noise(case.V)
    assert distance(solver.solve(L), direct(case, L)) < ROUNDING


# The forms


@pytest.mark.parametrize("patches", ["auto", "whole"])
@pytest.mark.parametrize("name", UNSUPPORTED)
def test_form_that_slod_does_not_support(name, patches):
    make, obstacle = UNSUPPORTED[name]
    case = make(triangles(6))
    solver = slod.Solver(case.a, bcs=case.bcs, patches=patches)
    assert solver.report.patches == "whole"
    assert (obstacle if patches == "auto" else "patches='whole'") in solver.report.reason
    assert_exact(case, solver)


@pytest.mark.parametrize("options", [{"patches": "tiles"}, {"oversampling": 2}, {"method": "lod"}])
@pytest.mark.parametrize("name", UNSUPPORTED)
def test_slod_refuses_it_by_name(name, options):
    make, obstacle = UNSUPPORTED[name]
    case = make(triangles(6))
    with pytest.raises(ValueError, match=f"{re.escape(obstacle)}.*not supported"):
        slod.Solver(case.a, bcs=case.bcs, **options)


@pytest.mark.parametrize("patches", ["auto", "whole"])
@pytest.mark.parametrize("compiled", [False, True])
def test_linear_problem_on_a_mixed_space(compiled, patches):
    case = stokes(triangles(6))
    L = inner(case.A, ufl.TestFunction(case.V)[1]) * dx
    forms = fem.form([case.a, L]) if compiled else [case.a, L]
    problem = slod.LinearProblem(*forms, bcs=case.bcs, patches=patches)
    assert distance(problem.solve(), direct(case, L)) < ROUNDING
    assert problem.report.patches == "whole"


@pytest.mark.parametrize("patches", ["auto", "whole"])
@pytest.mark.parametrize("make", [symmetric, walled, unsymmetric])
def test_form_that_slod_supports(make, patches):
    """With one fine cell in each coarse one, tiles would save nothing."""
    case = make(cases.unit_box(12))
    solver = case.solver(1 / 12, patches=patches)
    assert solver.report.patches == "whole"
    assert solver.report.symmetric == (make is not unsymmetric)
    assert_exact(case, solver)


# The calls


@pytest.fixture
def flow():
    """An unsymmetric problem with Dirichlet values, its solver on 4 × 4 cells, and MUMPS's."""
    case = unsymmetric(cases.unit_box(12))
    return case, case.solver(1 / 4, patches="whole"), Direct(case.a, case.bcs)


def test_every_kind_of_load(flow):
    case, solver, fine = flow
    loads = [POINT, case.load(smooth), noise(case.V)]
    for u, L in zip(solver.solve_many(loads), loads, strict=True):
        assert distance(u, fine.solve(L)) < ROUNDING
    total = noise(case.V)
    total.array[:] += POINT.assemble(case.V).array
    summed = solver.solve((POINT, noise(case.V)))
    assert distance(summed, fine.solve(total)) < ROUNDING
    assert solver.solve_many([]) == []


def test_generator_may_change_its_vector_and_the_dirichlet_values():
    case = symmetric(cases.unit_box(12))
    g = fem.Function(case.V)
    case = with_wall(case, g)
    fine = Direct(case.a, case.bcs)
    vector = noise(case.V)
    expected = []

    def loads():
        # These are more than one batch.
        for seed in range(70):
            vector.array[:] = noise(case.V, seed).array
            g.x.array[:] = seed * 1j
            expected.append(fine.solve(vector))
            yield vector

    fields = whole(case).solve_many(loads())
    assert len(fields) == 70
    assert max(map(distance, fields, expected)) < ROUNDING


@pytest.mark.parametrize("make", [unsymmetric, stokes])
def test_rtol(make):
    case = make(triangles(6))
    solver = whole(case)
    L = noise(case.V)
    assert Direct(case.a, case.bcs).residual(solver.solve(L, rtol=1e-11), L) <= 1e-11
    assert 1 <= solver.iterations <= 2


def components_at(u, points):
    """Return the (n, d) values of a field. Those of a mixed space are its parts', in order."""
    parts = [u]
    if u.function_space.ufl_element().is_mixed:
        parts = [part.collapse() for part in u.split()]
    return np.hstack([evaluate(part, points).reshape(len(points), -1) for part in parts])


def unit_loads(V, points):
    """Return the (n, d, unknowns) values of all shape functions at points, by DOLFINx's `eval`."""
    u = fem.Function(V)
    columns = []
    for unknown in range(len(u.x.array)):
        u.x.array[:] = 0
        u.x.array[unknown] = 1
        columns.append(components_at(u, points))
    return np.stack(columns, axis=-1)


def fine_survey(case, shots, functionals):
    """Return the survey for two results of `unit_loads`, in the shape of `Solver.survey`."""
    fine = Direct(case.a, case.bcs)
    load = fem.Function(case.V).x
    data = np.zeros((len(shots), len(functionals), shots.shape[1], shots.shape[1]), dtype=complex)
    for shot, direction in np.ndindex(shots.shape[:2]):
        load.array[:] = shots[shot, direction]
        data[shot, :, direction] = functionals @ fine.solve(load).x.array
    return data if case.V.value_shape else data[:, :, 0, 0]


SURVEYED = [symmetric, walled, unsymmetric, first_order, stokes]
ENDS = {"more receivers": (FEW, MANY), "fewer receivers": (MANY, FEW)}


@pytest.mark.slow
@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("make", [*SURVEYED, waveguide, displacement, interior_penalty])
def test_survey(make, ends):
    case = make(triangles(4))
    sources, receivers = ENDS[ends]
    expected = fine_survey(case, unit_loads(case.V, sources), unit_loads(case.V, receivers))
    solver = whole(case)
    for rtol in (None, 1e-11):
        assert misfit(solver.survey(sources, receivers, rtol), expected) < ROUNDING


def test_survey_of_many_sources_or_none(flow):
    _, solver, fine = flow
    points = np.random.default_rng(0).random((75, 2))
    expected = fine.survey(points, points)
    assert misfit(solver.survey(points, points), expected) < ROUNDING
    assert misfit(solver.survey(points, points[:40]), expected[:, :40]) < ROUNDING
    assert solver.survey(np.zeros((0, 2)), FEW).shape == (0, 2)
    assert solver.survey(FEW, np.zeros((0, 2))).shape == (2, 0)


def random_complex(count, seed):
    return np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]


@pytest.mark.slow
@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize(
    ("make", "name"),
    [*((make, "A") for make in SURVEYED), (unsymmetric, "kappa"), (first_order, "kappa")],
)
def test_jacobian_and_its_adjoint(make, name, ends):
    case = make(triangles(4))
    sources, receivers = ENDS[ends]
    m = getattr(case, name)
    values = m.x.array if name == "A" else m.value.reshape(-1)
    change = random_complex(len(values), 0)
    J = whole(case).jacobian(m, sources, receivers)
    product = J @ change
    weights = random_complex(len(product), 1)
    assert np.vdot(J.H @ weights, change) == pytest.approx(np.vdot(weights, product), rel=1e-9)

    loads = unit_loads(case.V, sources), unit_loads(case.V, receivers)
    step = 1e-5
    values += step * change
    above = fine_survey(case, *loads)
    values -= 2 * step * change
    below = fine_survey(case, *loads)
    assert misfit(product, (above - below).ravel() / (2 * step)) < 1e-6
    with pytest.raises(ValueError, match="changed"):
        J @ change


@pytest.mark.parametrize("make", [walled, unsymmetric, stokes])
def test_preconditioner_is_the_inverse_on_both_sides(make):
    case = make(triangles(6))
    matrix = Direct(case.a, case.bcs).matrix
    ksp = PETSc.KSP().create(case.mesh.comm)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-11)
    whole(case).precondition(ksp)
    x, b = matrix.createVecs()
    b.array[:] = noise(case.V).array
    product = b.duplicate()
    for solve, multiply in (ksp.solve, matrix.mult), (ksp.solveTranspose, matrix.multTranspose):
        solve(b, x)
        multiply(x, product)
        assert ksp.getIterationNumber() == 1
        assert (b - product).norm() < ROUNDING * b.norm()


@pytest.mark.parametrize("H", [None, 1 / 3])
@pytest.mark.parametrize("make", [unsymmetric, first_order, waveguide, interior_penalty])
def test_stored_solver_loads(make, H, tmp_path):
    case = make(triangles(6))
    coarse = None if H is None else slod.CoarseMesh.boxes(case.mesh, H)
    whole(case, coarse).save(tmp_path / "direct.npz")
    later = make(triangles(6))
    loaded = slod.Solver.load(tmp_path / "direct.npz", later.a, later.bcs)
    assert loaded.report.patches == "whole"
    assert_exact(later, loaded)
    later.kappa.value += 1
    assert_exact(later, loaded)


@pytest.mark.parametrize("make", [unsymmetric, first_order])
def test_stored_solver_keeps_its_coarse_mesh(make, tmp_path):
    case = make(triangles(6))
    case.solver(1 / 3, patches="whole").save(tmp_path / "direct.npz")
    assert slod.Solver.load(tmp_path / "direct.npz", case.a, case.bcs).coarse.num_cells == 9


@pytest.mark.parametrize("make", [unsymmetric, first_order])
def test_stored_solver_refuses_another_kappa(make, tmp_path):
    case = make(triangles(6))
    whole(case).save(tmp_path / "direct.npz")
    case.kappa.value += 1e-3
    with pytest.raises(ValueError, match="was made for another.* κ"):
        slod.Solver.load(tmp_path / "direct.npz", case.a, case.bcs)


@pytest.mark.parametrize("make", [symmetric, displacement, first_order])
def test_basis_function_is_the_solution_for_its_source(make):
    case = make(triangles(8))
    solver = case.solver(1 / 4, patches="whole")
    phi, g = solver.basis_function(5)
    assert distance(phi, direct(case, inner(g, ufl.TestFunction(case.V)) * dx)) < ROUNDING
    # An indicator function with a norm of one, on a sixteenth of the square.
    first = g.x.array.reshape(len(solver.coarse.labels), -1)[:, 0]
    np.testing.assert_allclose(first, 4 * (solver.coarse.labels == 5))


def test_singular_values_are_those_on_tiles():
    case = symmetric(cases.unit_box(32))
    solver = case.solver(1 / 8, patches="whole")
    on_tiles = case.solver(1 / 8, patches="tiles")
    cell = solver.coarse.cell_at((0.45, 0.45))
    with pytest.raises(ValueError, match="direct route.*Pass oversampling"):
        solver.singular_values(cell)
    for oversampling, count in (2, 25), (1, 9):
        values = solver.singular_values(cell, oversampling)
        assert len(values) == count
        np.testing.assert_allclose(values, on_tiles.singular_values(cell, oversampling), atol=1e-12)


def test_singular_values_name_what_slod_does_not_support():
    with pytest.raises(ValueError, match="a mixed space"):
        first_order(triangles(6)).solver(1 / 3).singular_values(0, 2)


@pytest.mark.parametrize("make", [unsymmetric, first_order])
def test_no_coarse_mesh_is_made_up(make, tmp_path):
    case = make(triangles(6))
    whole(case).save(tmp_path / "direct.npz")
    for solver in whole(case), slod.Solver.load(tmp_path / "direct.npz", case.a, case.bcs):
        assert (solver.coarse, solver.report.coarse_cells, solver.report.H_kappa) == (None,) * 3
        for call in solver.basis_function, solver.singular_values:
            with pytest.raises(ValueError, match="no coarse cells.*CoarseMesh.boxes"):
                call(0)
        with pytest.raises(ValueError, match="no coarse cells"):
            slod.plot_basis_function(solver, 0)


def test_options_without_effect_are_refused(flow, tmp_path):
    case, solver, fine = flow
    with pytest.raises(ValueError, match="source_correction=False has no effect.*whole"):
        solver.solve(POINT, source_correction=False)
    options = {"-pc_type": "lu", "-mat_mumps_icntl_7": 2}
    solver.save(tmp_path / "direct.npz")
    with pytest.raises(ValueError, match=r"^The petsc_options \['pc_type'\] have no effect"):
        slod.Solver.load(tmp_path / "direct.npz", case.a, case.bcs, petsc_options=options)
    problem = slod.LinearProblem(case.a, POINT, case.bcs, patches="whole", petsc_options=options)
    assert distance(problem.solve(), fine.solve(POINT)) < ROUNDING
    assert problem.solver.pc.getFactorMatrix().getMumpsIcntl(7) == 2


def test_options_for_slod_are_no_error_where_the_default_solves_directly():
    case = first_order(triangles(6))
    solver = slod.Solver(case.a, local_solver="condensed", petsc_options={"pc_type": "lu"})
    assert solver.report.patches == "whole"
    L = noise(case.V)
    assert distance(solver.solve(L, source_correction=False), whole(case).solve(L)) < ROUNDING


@pytest.mark.slow
@pytest.mark.parametrize("make", [unsymmetric, first_order])
def test_plot_of_a_basis_function(make, tmp_path):
    pytest.importorskip("pyvista")
    image = pytest.importorskip("matplotlib.image")
    case = make(triangles(8))
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 4)
    slod.plot_basis_function(whole(case, coarse), 0, tmp_path / "phi.png")
    colours = image.imread(tmp_path / "phi.png")[..., :3]
    assert (np.ptp(colours, axis=-1) > 0.1).mean() > 0.02, "the picture is not grey"


def test_closed_solver_keeps_its_report_and_refuses_work(flow):
    case, solver, _ = flow
    with solver:
        solver.solve(POINT, rtol=1e-9)
        engine = weakref.ref(cases.engine_of(solver))
    assert engine() is None
    assert solver.report.fine_unknowns == len(noise(case.V).array)
    with pytest.raises(ValueError, match="closed"):
        solver.solve(POINT)
    solver.close()


def test_ksp_of_a_linear_problem_stays_valid():
    case = unsymmetric(cases.unit_box(12))
    problem = slod.LinearProblem(case.a, POINT, case.bcs, patches="whole")
    problem.solve()
    ksp = problem.solver
    assert ksp.getConvergedReason() > 0
    assert ksp.pc.getFactorSolverType() == "mumps"
    problem.close()
    matrix = ksp.getOperators()[0]
    x, b = matrix.createVecs()
    assert b.getSize() == 13**2
    b.set(1)
    ksp.solve(b, x)
    assert (matrix @ x - b).norm() < ROUNDING * b.norm()


@pytest.mark.parametrize("make", [unsymmetric, first_order])
def test_change_of_a_coefficient_is_followed(make):
    case = make(triangles(6))
    solver = whole(case)
    report = solver.report
    assert_exact(case, solver)
    assert solver.report is report, "nothing is factored again without a change"
    case.kappa.value += 1
    assert_exact(case, solver)
    case.A.x.array[7] = 20
    assert_exact(case, solver)


@pytest.mark.parametrize("patches", ["auto", "tiles", "whole"])
def test_coarse_mesh_is_optional(patches):
    case = medium(cases.unit_box(64), 16, ripples)
    solver = slod.Solver(case.a, patches=patches)
    assert patches in ("auto", solver.report.patches)
    assert (solver.coarse is None) == (patches == "whole")
    assert solver.coarse is None or solver.coarse.num_cells == solver.report.coarse_cells > 1
    assert case.error(solver.solve(POINT), direct(case, POINT)) < 3e-3


# The report


def test_report_describes_the_direct_route(flow):
    report = flow[1].report
    assert (report.fine_unknowns, report.coarse_cells) == (13**2, 16)
    of_basis = "method local_solver coarse_unknowns oversampling sigma local_error stability"
    for name in [*of_basis.split(), "per_rank", "nodes", "direct_solves"]:
        assert getattr(report, name) is None, name
    assert 0 < report.error_estimate < ROUNDING
    assert "Solved whole" in str(report)
    assert report.reason in str(report)


def test_reason_tells_whether_slod_was_asked_for():
    case = medium(cases.unit_box(32), 8)
    assert "asked for SLOD" in case.solver(1 / 8, patches="tiles").report.reason
    report = case.solver(1 / 8).report
    assert report.patches == "tiles"
    assert "SLOD reached its target" in report.reason


@pytest.mark.slow
def test_reason_tells_from_how_many_sources_tiles_would_pay():
    """Tiles are dear for a nearly incompressible solid, since ℓ = 2 is far from enough."""
    mesh = cases.unit_box(192)
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    mu = cases.cellwise(mesh, ripples)
    lam = cases.cellwise(mesh, lambda x: 5000 * ripples(x))
    a = slod.elastic_form(V, 8.0, lam=lam, mu=mu)
    report = slod.Solver(a, slod.CoarseMesh.boxes(mesh, 1 / 24)).report
    assert report.patches == "whole"
    sources = re.search(r"patches='tiles' would pay from about (\d+) sources", report.reason)
    assert sources, report.reason
    assert 2 <= int(sources[1]) <= 10**5


def print_memory(patches, n):
    """Print `report.memory`, and what the resident memory gained while the solver was built."""
    # A small problem first loads the libraries and the compiled form.
    medium(cases.unit_box(64), 8, ripples).solver(1 / 16, patches=patches).close()
    case = medium(cases.unit_box(n), n / 8, ripples)
    gc.collect()
    before = psutil.Process().memory_info().rss
    solver = case.solver(8 / n, patches=patches)
    gc.collect()
    print(solver.report.patches, solver.report.memory, psutil.Process().memory_info().rss - before)


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "n"), [("whole", 448), ("tiles", 512)])
def test_memory_is_what_the_process_gained(patches, n):
    command = [sys.executable, __file__, patches, str(n)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert result.returncode == 0, result.stderr
    route, reported, gained = result.stdout.split()
    assert route == patches
    assert int(gained) > 1e8, "the problem is large enough to measure"
    assert int(reported) == pytest.approx(int(gained), rel=0.3)


# The refusals


def pure_neumann():
    case = on_lagrange(triangles(12))
    case.kappa.value = 0
    return case


def vanishing_in_a_corner():
    case = pure_neumann()
    case.A.x.array[midpoints(case.mesh)[:, :2].min(axis=1) > 0.5] = 0
    return with_wall(case)


def curl_curl_without_mass():
    V = fem.functionspace(triangles(12), ("N1curl", 1))
    a = inner(curl(ufl.TrialFunction(V)), curl(ufl.TestFunction(V))) * dx
    return cases.Case(V, a, 0.0, bcs=[slod.dirichlet_bc(V)])


def at_an_eigenvalue():
    """The eigenvalues of bilinear elements on a uniform mesh are known in closed form."""
    n = 12
    case = on_lagrange(cases.unit_box(n))
    cosine = np.cos(np.pi * np.array([3, 2]) / n)
    case.kappa.value = np.sqrt(np.sum(6 * n**2 * (1 - cosine) / (2 + cosine)))
    case.A.x.array[:] = 1
    return cases.Case(case.V, case.a, case.kappa, case.A, [slod.dirichlet_bc(case.V)])


def enclosed_flow():
    """With the velocity given all around, nothing fixes the mean of the pressure."""
    case = stokes(triangles(6))
    walls = held(case.V.sub(0), 0, lambda x: np.full(x.shape[1], True))
    return cases.Case(case.V, case.a, case.kappa, case.A, [walls])


@pytest.mark.parametrize("patches", ["auto", "whole"])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (pure_neumann, "boundary condition is missing"),
        (vanishing_in_a_corner, r"around \(0\.[6-9]\d*, 0\.[6-9]\d*\).*form vanishes"),
        (curl_curl_without_mass, "null vector"),
        (at_an_eigenvalue, "eigenvalue"),
        (enclosed_flow, "boundary condition is missing"),
    ],
)
def test_singular_problem_is_refused_with_the_cause(make, cause, patches):
    case = make()
    with pytest.raises(ValueError, match=f"singular.*{cause}"):
        slod.Solver(case.a, bcs=case.bcs, patches=patches)


def piezoelectric(mesh, units):
    """Return a plate of PZT at 200 kHz. Its unknowns are two displacements and the potential.

    `units` gives the metres and the volts that one unit of each stands for.
    """
    V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
    scales = fem.Constant(mesh, np.array(units, dtype=complex))

    def split(field):
        scaled = ufl.elem_mult(scales, field)
        u = ufl.as_vector([scaled[0], scaled[1]])
        strain = ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])
        return u, strain, grad(scaled[2])

    stiffness = 1e9 * ufl.as_matrix([[126, 84, 0], [84, 117, 0], [0, 0, 23]])
    coupling = ufl.as_matrix([[0, 0, 17.0], [-6.5, 23.3, 0]])
    u, strain, field = split(ufl.TrialFunction(V))
    v, test_strain, test_field = split(ufl.TestFunction(V))
    omega = 2 * np.pi * 2e5
    a = inner(stiffness * strain + coupling.T * field, test_strain) * dx
    a += inner(coupling * strain - 1.4e-8 * field, test_field) * dx
    a -= 7500 * omega**2 * inner(u, v) * dx + 2e7j * omega * inner(u, v) * ds
    ground = held(V.sub(2), 0, lambda x: np.isclose(x[1], 0, atol=1e-12))
    return cases.Case(V, a, omega, bcs=[ground])


@pytest.mark.parametrize("patches", ["auto", "tiles", "whole"])
def test_piezoelectric_form_in_si_units_is_not_singular(patches):
    """The rows of its matrix differ by 1e19. The reference is solved in units in which none do."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.02, 0.02]], [48, 48])
    units = np.array([3e-6, 3e-6, 1e4])
    force = np.array([1, 0.5j, 0])
    case = piezoelectric(mesh, [1, 1, 1])
    solver = case.solver(0.02 / 12, patches=patches)
    assert patches in ("auto", solver.report.patches)
    values = solver.solve(slod.PointSource((0.007, 0.012), force)).x.array.reshape(-1, 3)
    reference = direct(piezoelectric(mesh, units), slod.PointSource((0.007, 0.012), units * force))
    expected = units * reference.x.array.reshape(-1, 3)
    limit = ROUNDING if solver.report.patches == "whole" else 1e-3
    assert max(map(misfit, values.T, expected.T)) < limit


@pytest.mark.parametrize("patches", ["auto", "whole"])
@pytest.mark.parametrize("limit", [1e4, 4e6], ids=["no matrix fits", "no factors fit"])
def test_limit_that_no_route_fits(limit, patches):
    case = cases.rough(cases.unit_box(128), contrast=1e4)
    with pytest.raises(MemoryError, match="memory_limit"):
        case.solver(2**-5, patches=patches, memory_limit=limit)


def test_limit_that_only_the_direct_route_fits():
    case = cases.rough(cases.unit_box(128), contrast=1e4)
    limit = 2.5e7
    with pytest.raises(MemoryError):
        case.slod_solver(2**-5, memory_limit=limit)
    solver = case.solver(2**-5, memory_limit=limit)
    assert solver.report.patches == "whole"
    assert solver.report.memory < 1.3 * limit, "both are right to 30%"
    assert_exact(case, solver)


if __name__ == "__main__":
    print_memory(sys.argv[1], int(sys.argv[2]))
