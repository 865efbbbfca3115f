"""The derivative of a survey, against differences of direct solves.

For two ranks, the test starts this file as a script under ``mpiexec``.
"""

import contextlib
import functools
import tracemalloc
import warnings
from dataclasses import dataclass, field

from mpi4py import MPI
from petsc4py import PETSc

from fixtures import cases

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem, la
from dolfinx.mesh import CellType, GhostMode, create_unit_square
from launch import under_mpiexec

import slod_fenicsx as slod
from slod_fenicsx.physics import tuning
from slod_fenicsx.physics.points import PointValues

COMM = MPI.COMM_WORLD
#: Coarse cells a side, which make nine tiles.
COARSE = 16


def points(n, seed):
    return np.random.default_rng(seed).uniform(0.15, 0.85, (n, 2))


SOURCES, RECEIVERS = points(3, 1), points(5, 2)


def values(m):
    """Return the entries of m that this rank owns."""
    if isinstance(m, fem.Constant):
        return m.value.reshape(-1)
    return m.x.array[: m.x.index_map.size_local * m.x.block_size]


def assign(m, new):
    values(m)[:] = new
    if isinstance(m, fem.Function):
        m.x.scatter_forward()


@contextlib.contextmanager
def moved(m, change):
    before = values(m).copy()
    assign(m, before + change)
    try:
        yield
    finally:
        assign(m, before)


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=(n, 2)) @ [1, 1j]


def direction(m, seed=0):
    """Return a rough complex change of m, of a few percent. Its mean keeps it from cancelling."""
    seed += COMM.rank * isinstance(m, fem.Function)
    return 0.02 * values(m) * (1 + noise(len(values(m)), seed))


def dot(m, x, y):
    """Return the inner product of two changes of m."""
    return COMM.allreduce(np.vdot(x, y)) if isinstance(m, fem.Function) else np.vdot(x, y)


def distance(x, reference):
    return np.linalg.norm(x - reference) / np.linalg.norm(reference)


@dataclass
class Setup:
    """A form, and by name the Functions and Constants in it."""

    a: ufl.Form
    m: dict
    bcs: list = field(default_factory=list)

    def __post_init__(self):
        self.V, self.compiled = self.a.arguments()[0].ufl_function_space(), fem.form(self.a)
        coarse = slod.CoarseMesh.boxes(self.V.mesh, 1 / COARSE)
        self.solver = cases.slod_solver(self.a, coarse, self.bcs, patches="tiles")
        assert self.solver.report.patches_solved > 1, "one tile would be exact"

    def loads(self, where):
        """Return the owned rows of the unit loads, point by point and then axis by axis."""
        return PointValues(self.V)(where, "point").T.toarray()

    def direct(self, shots, functionals):
        """Return the flattened survey, from DOLFINx's matrix and MUMPS."""
        tuning.refresh(self.compiled)
        matrix = dolfinx.fem.petsc.assemble_matrix(self.compiled, bcs=self.bcs)
        matrix.assemble()
        ksp = PETSc.KSP().create(COMM)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.setErrorIfNotConverged(True)
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        lifting = fem.Function(self.V).x
        fem.apply_lifting(lifting.array, [self.compiled], [self.bcs])
        lifting.scatter_reverse(la.InsertMode.add)
        (u, b), load, data = matrix.createVecs(), np.zeros_like(lifting.array), []
        for shot in shots:
            load[: len(shot)] = lifting.array[: len(shot)] + shot
            for bc in self.bcs:
                bc.set(load)
            b.array[:] = load[: len(shot)]
            ksp.solve(b, u)
            data.append(functionals @ u.array_r)
        for used in (ksp, matrix, u, b):
            used.destroy()
        d = int(np.prod(self.V.value_shape))
        data = COMM.allreduce(np.array(data)).reshape(len(shots) // d, d, -1, d)
        return data.transpose(0, 2, 1, 3).ravel()

    def difference(self, m, change, sources, receivers, step=1e-3):
        loads = self.loads(sources), self.loads(receivers)
        with moved(m, step * change):
            above = self.direct(*loads)
        with moved(m, -step * change):
            return (above - self.direct(*loads)) / (2 * step)


def square(cell=CellType.quadrilateral, n=4 * COARSE):
    return create_unit_square(COMM, n, n, cell, ghost_mode=GhostMode.shared_facet)


def medium(mesh, element=("DG", 0), mean=1.0):
    """Return a function within 20% of a mean, for which no two tiles are alike."""
    m = fem.Function(fem.functionspace(mesh, element))
    shape = np.ones((*m.ufl_shape, 1))
    m.interpolate(lambda x: mean * shape * (1 + 0.2 * np.sin(37 * x[0] + 11 * x[1] ** 2)))
    m.x.scatter_forward()
    return m


@functools.cache
def acoustic():
    """Speed and density occur inside expressions, in the cells and on the boundary."""
    mesh = square()
    V = fem.functionspace(mesh, ("Lagrange", 1))
    speed, density = medium(mesh), medium(mesh, ("Lagrange", 1), 2 + 0.05j)
    omega = fem.Constant(mesh, 12 + 0j)
    a = slod.helmholtz_form(V, omega / (speed * ufl.sqrt(density)), A=1 / density)
    return Setup(a, {"real cellwise": speed, "complex nodal": density, "constant": omega})


@functools.cache
def flow():
    """A form that is not symmetric, with Dirichlet data."""
    mesh = square(CellType.triangle)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wind, drift = medium(mesh, ("DG", 0, (2,)), 2.0), fem.Constant(mesh, np.array([2j, 1j]))
    index, wall = medium(mesh, ("Lagrange", 2)), medium(mesh, mean=12j)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - ufl.inner(wall * u, v) * ufl.ds
    # UFL chooses the quadrature rule of this term.
    a += ufl.inner(ufl.dot(wind + drift, ufl.grad(u)) - 50 * ufl.exp(index) * u, v) * ufl.dx
    tags = slod.tag_boundary(mesh, {1: lambda x: np.isclose(x[0], 0)})
    bc = slod.dirichlet_bc(V, lambda x: 0.1 * np.exp(5j * x[1]), facet_tags=tags, tags=1)
    m = {"vector": wind, "vector constant": drift, "quadratic": index, "boundary": wall}
    return Setup(a, m, [bc])


@functools.cache
def seams():
    """The same, with terms on the interior facets."""
    base = flow()
    mesh, u, v = base.V.mesh, ufl.TrialFunction(base.V), ufl.TestFunction(base.V)
    penalty, film = medium(mesh, mean=1e-3), medium(mesh, ("Lagrange", 1), 0.02j)
    n = ufl.FacetNormal(mesh)
    kinks = ufl.inner(ufl.avg(penalty) * ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n))
    a = base.a + (kinks - ufl.inner(ufl.avg(film * u), ufl.avg(v))) * ufl.dS
    return Setup(a, {"cellwise": penalty, "nodal": film}, base.bcs)


@functools.cache
def layer():
    mesh = square(n=3 * COARSE)
    V, kappa = fem.functionspace(mesh, ("Lagrange", 2)), medium(mesh, mean=14.0)
    a = slod.helmholtz_form(V, kappa, pml=slod.PML(0.125))
    return Setup(a, {"kappa": kappa}, [slod.dirichlet_bc(V)])


@functools.cache
def elastic():
    mesh = square()
    V, vs = fem.functionspace(mesh, ("Lagrange", 1, (2,))), medium(mesh)
    tags = slod.tag_boundary(mesh, {1: lambda x: np.isclose(x[0], 0)})
    bc = slod.dirichlet_bc(V.sub(1), 0.05, facet_tags=tags, tags=1)
    return Setup(slod.elastic_form(V, 10.0, vp=2.0, vs=vs), {"vs": vs}, [bc])


@functools.cache
def maxwell():
    mesh = square(CellType.triangle, 2 * COARSE)
    V, eps = fem.functionspace(mesh, ("N1curl", 2)), medium(mesh, mean=2 + 0.1j)
    return Setup(slod.maxwell_form(V, 8.0, eps=eps), {"eps": eps})


PARAMETERS = [
    (acoustic, "real cellwise"),
    (acoustic, "complex nodal"),
    (acoustic, "constant"),
    (flow, "vector"),
    (flow, "vector constant"),
    (flow, "quadratic"),
    (flow, "boundary"),
    (layer, "kappa"),
    (elastic, "vs"),
    (maxwell, "eps"),
    (seams, "cellwise"),
    (seams, "nodal"),
]


def check(setup, name, sources=SOURCES, receivers=RECEIVERS):
    m = setup.m[name]
    J, change = setup.solver.jacobian(m, sources, receivers), direction(m)
    if tuning.tuned_lengths(setup.a):
        # A PML is tuned to a largest modulus. The change must be real, and keep it in its cell.
        change = change.real / 100
    exact = setup.difference(m, change, sources, receivers)
    assert J.shape == (len(exact), len(change))
    forward = J @ change
    assert distance(forward, exact) < 1e-3

    # A residual along the change of the data gives a slope that does not cancel by chance.
    residual = exact * (1 + 0.5 * noise(len(exact)))
    slope = dot(m, J.H @ residual, change)
    assert slope == pytest.approx(np.vdot(residual, exact), rel=1e-3, abs=0)
    assert slope == pytest.approx(np.vdot(residual, forward), rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("setup", "name"), PARAMETERS)
def test_against_central_differences(setup, name):
    check(setup(), name)


@pytest.mark.parametrize(("setup", "name"), [(acoustic, "real cellwise"), (flow, "quadratic")])
def test_with_more_sources_than_a_block_has_functions(setup, name):
    # Four tiles reach an inner block. With those at the boundary they have under 150 functions.
    check(setup(), name, sources=points(200, 3))


def flow_without_data():
    return Setup(flow().a, flow().m)


@pytest.mark.parametrize(
    ("setup", "name", "n", "m"),
    [
        (flow_without_data, "vector", 5, 3),
        (flow_without_data, "vector", 161, 160),
        (maxwell, "eps", 5, 3),
    ],
)
def test_with_fewer_receivers_than_sources(setup, name, n, m):
    check(setup(), name, points(n, 3), points(m, 4))


def test_with_one_source_that_is_also_a_receiver():
    check(acoustic(), "real cellwise", RECEIVERS[:1], np.vstack([RECEIVERS, [[1.0, 0.5]]]))


def test_single_entries_of_the_gradient():
    """Each is as accurate as the whole, also at a source and on the boundary."""
    setup = acoustic()
    m, residual = setup.m["real cellwise"], noise(len(SOURCES) * len(RECEIVERS))
    gradient = setup.solver.jacobian(m, SOURCES, RECEIVERS).H @ residual
    x = m.function_space.tabulate_dof_coordinates()[:, :2]
    for place in SOURCES[0], RECEIVERS[0], (0.0, 0.4), (0.5, 0.5):
        unit = np.arange(len(x)) == np.linalg.norm(x - place, axis=1).argmin()
        exact = np.vdot(setup.difference(m, unit, SOURCES, RECEIVERS), residual)
        assert gradient[unit][0] == pytest.approx(exact, rel=1e-3, abs=0)


def test_taylor_remainder_has_order_two():
    setup = acoustic()
    m, solver = setup.m["real cellwise"], setup.solver

    def survey():
        return solver.survey(SOURCES, RECEIVERS).ravel()

    with moved(m, direction(m, 1).real):
        observed = survey()
    residual, change = survey() - observed, direction(m).real
    slope = (solver.jacobian(m, SOURCES, RECEIVERS).H @ residual).real @ change
    remainders = []
    for step in 0.4, 0.2, 0.1, 0.05:
        with moved(m, step * change):
            rise = (np.linalg.norm(survey() - observed) ** 2 - np.linalg.norm(residual) ** 2) / 2
        remainders.append(abs(rise - step * slope))
    assert -np.diff(np.log2(remainders)) == pytest.approx([2, 2, 2], abs=0.15)


def test_gauss_newton_with_lsqr():
    setup = acoustic()
    m, solver = setup.m["real cellwise"], setup.solver
    with moved(m, 0.2 * direction(m).real):
        observed = setup.direct(setup.loads(SOURCES), setup.loads(RECEIVERS))
    residual = observed - solver.survey(SOURCES, RECEIVERS).ravel()
    step = scipy.sparse.linalg.lsqr(solver.jacobian(m, SOURCES, RECEIVERS), residual, iter_lim=8)
    with moved(m, step[0]):
        left = observed - solver.survey(SOURCES, RECEIVERS).ravel()
    assert np.linalg.norm(left) < 0.05 * np.linalg.norm(residual)


def test_products_with_matrices_and_real_vectors():
    setup = acoustic()
    m = setup.m["real cellwise"]
    J, change = setup.solver.jacobian(m, SOURCES, RECEIVERS), direction(m)
    parts = J @ np.column_stack([change.real, change.imag])
    assert distance(parts @ [1, 1j], J @ change) < 1e-8
    ones = np.ones(J.shape[0], dtype=int)
    assert distance(J.T @ ones, (J.H @ ones).conj()) < 1e-8
    assert not (J @ np.zeros(J.shape[1])).any()


@pytest.mark.slow
def test_memory_holds_no_fine_field_per_source():
    """A source costs memory for the few blocks around it, so the mesh needs many blocks."""
    mesh = square(n=160)
    V, kappa = fem.functionspace(mesh, ("Lagrange", 1)), medium(mesh, mean=12.0)
    solver = cases.slod_solver(slod.helmholtz_form(V, kappa), slod.CoarseMesh.boxes(mesh, 1 / 32))

    def peak(n):
        tracemalloc.start()
        try:
            J = solver.jacobian(kappa, points(n, 3), RECEIVERS)
            J.H @ (J @ direction(kappa))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    solver.jacobian(kappa, SOURCES, RECEIVERS)
    few, many = peak(150), peak(450)
    field = 16 * solver.report.fine_unknowns
    assert 0 < (many - few) / 300 < field / 4


def test_an_m_that_is_not_in_the_form():
    setup = acoustic()
    speed = setup.m["real cellwise"]
    for stranger in speed.copy(), fem.Constant(setup.V.mesh, 12 + 0j):
        with pytest.raises(ValueError, match="m does not occur in a"):
            setup.solver.jacobian(stranger, SOURCES, RECEIVERS)
    for other in 12.0, speed.x.array, 1 / speed:
        with pytest.raises(TypeError, match="must be a Function or a Constant"):
            setup.solver.jacobian(other, SOURCES, RECEIVERS)


def test_a_form_that_is_not_complex_differentiable():
    mesh = square()
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, m = ufl.TrialFunction(V), ufl.TestFunction(V), [medium(mesh) for _ in range(3)]
    a = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        - ufl.inner(12j * ufl.real(m[0]) * u, v) * ufl.ds
    )
    a -= ufl.inner(100 * abs(m[1]) * u, m[2] * v) * ufl.dx
    solver = cases.slod_solver(a, slod.CoarseMesh.boxes(mesh, 1 / COARSE))
    for each in m:
        with pytest.raises(ValueError, match="not complex-differentiable in m"):
            solver.jacobian(each, SOURCES, RECEIVERS)


def test_m_that_shares_its_values_is_refused_and_the_cure_works():
    mesh = square()
    V = fem.functionspace(mesh, ("Lagrange", 1))
    w = fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    w.x.array[:] = 1
    slowness, A = w.split()
    solver = slod.Solver(slod.helmholtz_form(V, 12 * slowness, A=A * w[1]))
    for m in slowness, w:
        with pytest.raises(ValueError, match=r"shares its values.*ufl\.split"):
            solver.jacobian(m, SOURCES, RECEIVERS)
    slowness, A = ufl.split(w)
    check(Setup(slod.helmholtz_form(V, 12 * slowness, A=A), {"w": w}), "w")


def test_a_jacobian_is_refused_once_the_form_has_changed():
    setup = acoustic()
    m, omega = setup.m["real cellwise"], setup.m["constant"]
    J = setup.solver.jacobian(m, SOURCES, RECEIVERS)
    with moved(omega, 0.5):
        with pytest.raises(ValueError, match="a has changed.*Call jacobian again"):
            J @ direction(m)
        # It does not come back to life when the solver catches up.
        setup.solver.survey(SOURCES, RECEIVERS)
        with pytest.raises(ValueError, match="a has changed.*Call jacobian again"):
            J.H @ noise(J.shape[0])


def test_bad_vectors_and_empty_surveys():
    setup = acoustic()
    m = setup.m["real cellwise"]
    J = setup.solver.jacobian(m, SOURCES, RECEIVERS)
    with pytest.raises(ValueError, match="change of m has NaN"):
        J @ np.full(J.shape[1], np.nan)
    with pytest.raises(ValueError, match="vector of data has NaN"):
        J.H @ np.full(J.shape[0], np.inf)
    with pytest.raises(ValueError, match="at least one source"):
        setup.solver.jacobian(m, SOURCES[:0], RECEIVERS)


@pytest.mark.mpi
def test_on_two_ranks():
    result = under_mpiexec(2, "-m", "mpi4py", __file__)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("passed") == len(PARAMETERS)


if __name__ == "__main__":
    assert COMM.size == 2
    warnings.simplefilter("error", slod.AccuracyWarning)
    for make, parameter in PARAMETERS:
        check(make(), parameter)
        if COMM.rank == 0:
            print(make.__name__, parameter, "passed", flush=True)
    setup = acoustic()
    J = setup.solver.jacobian(setup.m["real cellwise"], SOURCES, RECEIVERS)
    with pytest.raises(ValueError, match="differs between ranks"):
        scipy.sparse.linalg.lsqr(J, noise(J.shape[0]), iter_lim=5)
    test_an_m_that_is_not_in_the_form()
    test_a_jacobian_is_refused_once_the_form_has_changed()
