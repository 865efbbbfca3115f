"""On tiles, the result depends neither on the units of a component nor on the smallest cell."""

import functools

from mpi4py import MPI

from fixtures import cases

import dolfinx
import numpy as np
import pytest
import ufl
from checks import Direct, evaluate, grid, mesh_of, misfit, noise, ripples
from dolfinx import fem
from ufl import div, ds, dx, grad, inner

import slod_fenicsx as slod

SOURCES = np.array([[0.31, 0.62], [0.72, 0.23]])
RECEIVERS = np.array([[0.21, 0.43], [0.57, 0.81], [0.93, 0.11]])
FORCE = np.array([1, 0.5j, -0.3])
#: The relative change that rounding may cause. It is far below the localization error.
ROUNDING = 1e-7


class Coupled:
    """A solid coupled to a scalar wave, in any units, on tiles.

    The unknown is the physical field divided by `trial`, and each equation is multiplied by
    `test`. Every method returns physical values, which no choice of units should change.
    """

    def __init__(self, trial=(1, 1, 1), test=(1, 1, 1), route="condensed"):
        mesh = cases.unit_box(36)
        self.V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
        self.trial = np.array(trial, dtype=complex)
        self.test = np.array(test, dtype=complex)
        self.mu = cases.cellwise(mesh, ripples)
        w = ufl.elem_mult(fem.Constant(mesh, self.trial), ufl.TrialFunction(self.V))
        z = ufl.elem_mult(fem.Constant(mesh, self.test), ufl.TestFunction(self.V))
        u = ufl.as_vector([w[0], w[1]])
        v = ufl.as_vector([z[0], z[1]])
        solid = 2 * self.mu * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + inner(div(u), div(v))
        coupling = 3 * (inner(w[2], div(v)) + inner(div(u), z[2]))
        wave = inner(grad(w[2]), grad(z[2]))
        self.a = (solid + coupling + wave - 100 * inner(w, z)) * dx - 10j * inner(w, z) * ds
        coarse = slod.CoarseMesh.boxes(mesh, 1 / 12)
        self.solver = cases.slod_solver(self.a, coarse, patches="tiles", local_solver=route)

    def field(self, solver):
        u = solver.solve(slod.PointSource(SOURCES[0], self.test * FORCE))
        return self.trial * u.x.array.reshape(-1, 3)

    def survey(self):
        return self._physical(self.solver.survey(SOURCES, RECEIVERS))

    def derivative(self):
        J = self.solver.jacobian(self.mu, SOURCES, RECEIVERS)
        return self._physical(J @ noise(self.mu.function_space).array)

    def gradient(self):
        J = self.solver.jacobian(self.mu, SOURCES, RECEIVERS)
        return J.H @ self._physical(np.exp(1j * np.arange(J.shape[0]))).ravel()

    def _physical(self, data):
        return np.outer(self.test, self.trial) * data.reshape(len(SOURCES), len(RECEIVERS), 3, 3)


@functools.cache
def in_plain_units(route):
    """Return the problem in which all components are alike, and its fine solution."""
    plain = Coupled(route=route)
    u = Direct(plain.a).solve(slod.PointSource(SOURCES[0], FORCE))
    return plain, u.x.array.reshape(-1, 3)


def random_units(scaled, seed):
    """Return the factors of the trial and the test components, between 1e-10 and 1e10."""
    first, second = 10 ** np.random.default_rng(seed).uniform(-10, 10, (2, 3))
    return {
        "both alike": (first, first),
        "trial": (first, np.ones(3)),
        "test": (np.ones(3), second),
        "both apart": (first, second),
    }[scaled]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("route", "seed"), [("condensed", 0), ("condensed", 1), ("condensed", 2), ("submesh", 3)]
)
@pytest.mark.parametrize("scaled", ["both alike", "trial", "test", "both apart"])
def test_nothing_depends_on_the_units_of_the_components(scaled, route, seed, tmp_path):
    plain, exact = in_plain_units(route)
    expected = plain.field(plain.solver)
    assert 10 * ROUNDING < misfit(expected, exact) < 1e-3

    other = Coupled(*random_units(scaled, seed), route)
    report = other.solver.report
    np.testing.assert_array_equal(report.oversampling, plain.solver.report.oversampling)
    assert report.coarse_unknowns == plain.solver.report.coarse_unknowns
    assert report.error_estimate == pytest.approx(plain.solver.report.error_estimate, rel=1e-2)
    assert misfit(other.field(other.solver), expected) < ROUNDING
    assert misfit(other.survey(), plain.survey()) < ROUNDING
    assert misfit(other.derivative(), plain.derivative()) < ROUNDING
    assert misfit(other.gradient(), plain.gradient()) < ROUNDING

    other.solver.save(tmp_path / "basis.npz")
    loaded = slod.Solver.load(tmp_path / "basis.npz", other.a)
    assert loaded.report.patches == "tiles"
    assert loaded.report.patches_solved == 0
    assert misfit(other.field(loaded), expected) < ROUNDING


def graded_square(smallest):
    """Return triangles of width 1/48, whose rows and columns shrink towards the centre."""
    steps = np.geomspace(smallest, 1 / 96, 10)
    lines = np.unique(np.r_[np.arange(49) / 48, 0.5 - steps, 0.5 + steps])
    points, cells = grid(len(lines) - 1)
    return mesh_of(lines[np.rint(points * (len(lines) - 1)).astype(int)], cells)


@pytest.mark.parametrize("wavelengths", [1e-3, 1e-4, 1e-5])
def test_maxwell_on_a_graded_mesh(wavelengths):
    """The smallest cell is so many wavelengths wide. On it the mass is lost beside the curl."""
    kappa = 12.0
    V = fem.functionspace(graded_square(wavelengths * 2 * np.pi / kappa), ("N1curl", 1))
    case = cases.Case(V, slod.maxwell_form(V, kappa), kappa)
    solver = case.slod_solver(1 / 12)
    fine = Direct(case.a)
    assert solver.report.oversampling.max() == 2
    for point in (0.31, 0.62), (0.503, 0.501):
        L = slod.PointSource(point, (1, 0.5j))
        assert case.error(solver.solve(L), fine.solve(L)) < 1e-3


def ground_under_air(air, n=64):
    """Eddy currents in the ground, whose skin depth is a tenth of the domain."""
    mesh = cases.unit_box(n)
    V = fem.functionspace(mesh, ("N1curl", 1))
    eps = cases.cellwise(mesh, lambda x: 1j * np.where(x[1] > 0.7, air, ripples(x)))
    a = slod.maxwell_form(V, 12.0, eps=eps, impedance=False)
    return cases.Case(V, a, 12 * ufl.sqrt(abs(eps)), bcs=[slod.dirichlet_bc(V)])


def assert_right_in_the_ground_and_in_the_air(case, solver):
    L = slod.PointSource((0.41, 0.62), (1, 0))
    u = solver.solve(L)
    reference = Direct(case.a, case.bcs).solve(L)
    assert case.error(u, reference) < 1e-3
    # The energy norm hardly sees a gradient in the air, so the field is compared there too.
    in_the_air = [(x, 0.73) for x in (0.21, 0.43, 0.61, 0.83)]
    assert misfit(evaluate(u, in_the_air), evaluate(reference, in_the_air)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_maxwell_on_tiles_under_air_that_hardly_conducts(tol):
    case = ground_under_air(1e-4, n=75)
    assert_right_in_the_ground_and_in_the_air(case, case.slod_solver(1 / 25, tol=tol))


@pytest.mark.parametrize("air", [1e-6, 1e-8])
def test_air_that_is_beyond_tiles_is_solved_directly_and_never_in_silence(air):
    case = ground_under_air(air)
    assert_right_in_the_ground_and_in_the_air(case, case.solver(1 / 16))
    with pytest.warns(slod.AccuracyWarning):
        case.slod_solver(1 / 16, oversampling=2)


def test_steel_rods_in_air_need_no_second_pass():
    """A sonic crystal in SI units. The steel is quiet, but so small a part is no quiet room."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 160, 160)

    def in_steel(x):
        in_crystal = (abs(x[:2] - 0.5) < 0.3).all(axis=0)
        return in_crystal & (np.hypot(*(x[:2] % 0.1 - 0.05)) < 0.03)

    def wavenumber(x):
        return 2 * np.pi * 1300 / np.where(in_steel(x), 5900, 343)

    def density(x):
        return np.where(in_steel(x), 7800, 1.2)

    A = cases.cellwise(mesh, lambda x: 1 / density(x))
    kappa = cases.cellwise(mesh, lambda x: wavenumber(x) / np.sqrt(density(x)))
    case = cases.impedance(mesh, kappa, A)
    solver = case.slod_solver(1 / 20)
    assert solver.report.oversampling.max() == 2
    assert (
        solver.report.coarse_unknowns
        == case.slod_solver(1 / 20, oversampling=2).report.coarse_unknowns
    )
    L = slod.PointSource((0.1, 0.47))
    assert case.error(solver.solve(L), Direct(case.a).solve(L)) < 3e-4
