"""Eigenmodes against published values, closed forms, dense solvers and the plain residual."""

import signal

from mpi4py import MPI

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import dolfinx
import numpy as np
import pytest
import scipy.optimize
import ufl
from checks import medium, with_flow
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

import slod_fenicsx as slod
from demos import eigenmode_campaign
from slod_fenicsx.eigen import rational
from slod_fenicsx.eigen.regions import Rectangle
from tests.eigen.test_resonances import disc, metal_box
from tests.test_sweep import cavity


def string(cells=100):
    """Return a string that is held at x = 0, and the pieces of a form with a term at x = 1."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tags = slod.tag_boundary(mesh, {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 1 - 1e-9})
    end = ufl.inner(u, v) * ufl.Measure("ds", mesh, 2, subdomain_data=tags)
    parts = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx, end
    return mesh, fem.Constant(mesh, 5 + 0j), parts, [slod.dirichlet_bc(V, facet_tags=tags, tags=1)]


def test_a_string_with_a_mass_on_a_spring_has_the_published_values():
    """They are those of `loaded_string` in the collection NLEVP, by Betcke and others."""
    published = [4.4821765459, 24.223573113, 63.723821142, 123.03122107, 202.20089914]
    _, lam, (stiffness, mass, end), bcs = string()
    a = stiffness - lam * mass + lam / (lam - 1) * end
    for form in a, fem.form(a):
        values, modes = slod.eigenmodes(form, lam, (4, 250), bcs)
        assert np.allclose(values, published, rtol=1e-10, atol=0)
        assert len(modes) == 5
    # The pole at one is no eigenvalue.
    values, _ = slod.eigenmodes(a, lam, (0.1, 30), bcs)
    assert np.allclose(values, [0.4573184890, *published[:2]], rtol=1e-9, atol=0)
    values, _ = slod.eigenmodes(a, lam, near=50, count=2, bcs=bcs)
    assert np.allclose(values, published[1:3], rtol=1e-10, atol=0)
    assert lam.value == 5


def test_a_measured_end_has_the_roots_of_its_elements():
    """A table has kinks, so its values are proposed by a polynomial and then polished."""
    cells = 50
    mesh, omega, (stiffness, mass, end), bcs = string(cells)
    rows = np.linspace(1, 20, 30)
    springs = 2 + np.sin(rows / 3) + 0.02 * np.random.default_rng(0).normal(size=30)
    a = stiffness - omega**2 * mass + slod.coefficient_from_table(mesh, omega, rows, springs) * end

    def determinant(w):
        beside = -cells - w**2 / (6 * cells)
        diagonal = cells - w**2 / (3 * cells)
        angle = np.arccos(-diagonal / beside)
        spring = np.interp(w, rows, springs)
        return (diagonal + spring) * np.sin(cells * angle) + beside * np.sin((cells - 1) * angle)

    exact = [scipy.optimize.brentq(determinant, k * np.pi - 1.6, k * np.pi) for k in range(1, 6)]
    values, _ = slod.eigenmodes(a, omega, (1.5, 16), bcs)
    assert np.allclose(values, exact, rtol=1e-9, atol=0)


def test_a_weak_pole_beside_a_table_keeps_its_eigenvalue():
    mesh, omega, (stiffness, mass, end), bcs = string(50)
    spring = slod.coefficient_from_table(mesh, omega, [1, 4.1, 9], [2, 2.1, 2])
    a = stiffness - omega**2 * mass + spring * end
    plain, _ = slod.eigenmodes(a, omega, (2, 7), bcs)
    values, _ = slod.eigenmodes(a + 1e-3 / (omega - 3.9) * end, omega, (2, 7), bcs)
    assert np.allclose(values, np.sort_complex([*plain, 3.9]), rtol=1e-3)


def test_modes_on_both_sides_of_a_cut_off():
    """The string goes on for ever behind its end, as a guide whose waves travel above 6."""
    cells = 50
    _, omega, (stiffness, mass, end), bcs = string(cells)
    a = stiffness - omega**2 * mass - 0.1j * ufl.sqrt(omega**2 - 36) * end

    def determinant(w):
        beside = -cells - w**2 / (6 * cells)
        diagonal = cells - w**2 / (3 * cells)
        angle = np.arccos(-diagonal / beside)
        spring = 0.1 * np.sqrt(36 - w**2) if w.real < 6 else -0.1j * np.sqrt(w**2 - 36)
        return (diagonal + spring) * np.sin(cells * angle) + beside * np.sin((cells - 1) * angle)

    exact = [
        scipy.optimize.newton(determinant, (k + 0.5) * np.pi - 0.01j, tol=1e-12) for k in range(4)
    ]
    with pytest.warns(slod.AccuracyWarning, match=r"from about 5\.\d+ to 6\."):
        values, _ = slod.eigenmodes(a, omega, (1, 12), bcs)
    assert np.allclose(values, exact, rtol=1e-9, atol=0)


def disc_in_a_pml():
    case = disc()
    a = slod.helmholtz_form(case.V, case.kappa * 1.0, pml=slod.PML(1 / 6))
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    rod = cases.cellwise(case.mesh, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.25)
    a -= ufl.inner(8 * case.kappa**2 * rod * u, v) * ufl.dx
    return cases.Case(case.V, a, case.kappa, bcs=[slod.dirichlet_bc(case.V)])


@pytest.mark.slow
@pytest.mark.parametrize("make", [disc, disc_in_a_pml, metal_box, lambda: with_flow(cavity(100))])
def test_each_mode_solves_the_form(make):
    case = make()
    values, modes = slod.eigenmodes(case.a, case.kappa, near=8.0, count=6, bcs=case.bcs)
    assert len(values) == 6
    assert (np.diff(values.real) >= 0).all()
    fine = FineSweep(case.a, case.kappa, case.bcs)
    vectors = np.array([fine.gather(mode.x.array) for mode in modes])
    assert np.linalg.svd(vectors, compute_uv=False).min() > 0.1
    assert not vectors[:, ~fine.free].any()
    for value, vector in zip(values, vectors[:, fine.free], strict=True):
        assert np.abs(vector).max() == pytest.approx(1)
        off = np.linalg.norm(fine.free_matrix(value * (1 + 1e-8)) @ vector)
        assert np.linalg.norm(fine.free_matrix(value) @ vector) < off / 3


@pytest.mark.slow
def test_a_compiled_form_warns_only_of_values_far_from_its_samples():
    mesh = cases.unit_box(8)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    omega, loss = fem.Constant(mesh, 8 + 0j), fem.Constant(mesh, 2 + 0j)
    kappa = ufl.sqrt(omega * omega + 1j * loss * omega * ufl.sqrt(omega / 8))
    a = slod.helmholtz_form(V, kappa, impedance=False)
    found, exact = (
        slod.eigenmodes(each, omega, near=7 - 1j, count=1)[0] for each in (fem.form(a), a)
    )
    assert found == pytest.approx(exact, rel=1e-8)
    loss.value = 40
    with pytest.warns(slod.AccuracyWarning, match="sampled at real values"):
        slod.eigenmodes(fem.form(a), omega, near=2 - 3j, count=1)


def test_a_compiled_form_with_a_pml_has_the_same():
    case = disc()
    a = slod.helmholtz_form(case.V, case.kappa * case.a.coefficients()[0], pml=slod.PML(1 / 6))
    found, exact = (
        slod.eigenmodes(form, case.kappa, (7, 10), [slod.dirichlet_bc(case.V)])[0]
        for form in (fem.form(a), a)
    )
    assert len(exact) > 3
    assert np.allclose(found, exact, rtol=1e-8, atol=0)


def bilinear(cells, length, orders):
    """Return the eigenvalues κ² of linear elements on an interval."""
    cosines = np.cos(np.pi * np.asarray(orders) / cells)
    return 6 * (cells / length) ** 2 * (1 - cosines) / (2 + cosines)


@pytest.mark.parametrize("rooms", [2, 3, 5])
def test_copies_are_counted(rooms):
    case = medium(cases.unit_box(6 * rooms), 3.0)
    walls = fem.locate_dofs_geometrical(
        case.V, lambda x: np.isclose((rooms * x[:2] + 0.5) % 1, 0.5).any(axis=0)
    )
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    exact = np.sqrt(2 * bilinear(6, 1 / rooms, 1))
    band = 0.9 * exact, 1.1 * exact
    values, modes = slod.eigenmodes(a, case.kappa, band, [fem.dirichletbc(0j, walls, case.V)])
    assert np.allclose(values, np.full(rooms**2, exact), rtol=1e-12)
    vectors = [FineSweep(a, case.kappa).gather(mode.x.array) for mode in modes]
    assert np.linalg.cond(vectors) < 10


@pytest.mark.parametrize("loss", [1e-4, 1e-10, 0])
def test_quality_factors_of_any_size(loss):
    case = medium(cases.unit_box(32), 3.0)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    a -= 1j * fem.Constant(case.mesh, loss + 0j) * case.kappa * ufl.inner(u, v) * ufl.dx
    values, _ = slod.eigenmodes(a, case.kappa, (2, 8))
    squares = np.sort(np.add.outer(*[bilinear(32, 1, range(4))] * 2).ravel())[1:8]
    assert np.allclose(values.real, np.sqrt(squares - loss**2 / 4), rtol=1e-12)
    assert np.allclose(values.imag, -loss / 2, rtol=1e-3, atol=1e-14)


@pytest.mark.parametrize(
    "where", [{"band": (0, 8)}, {"near": 0, "count": 7}, {"near": 1, "count": 7}]
)
@pytest.mark.parametrize("conductivity", [0, 1e-6])
def test_static_fields_of_maxwells_equations_are_left_out(where, conductivity):
    mesh = cases.unit_box(16)
    V = fem.functionspace(mesh, ("N1curl", 1))
    omega = fem.Constant(mesh, 4 + 0j)
    a = slod.maxwell_form(V, omega, impedance=False)
    if conductivity:
        a -= (
            1j
            * omega
            * conductivity
            * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V))
            * ufl.dx
        )
    values, _ = slod.eigenmodes(a, omega, bcs=[slod.dirichlet_bc(V)], **where)
    squares = np.sort(np.add.outer(*[bilinear(16, 1, range(4))] * 2).ravel())[1:8]
    assert np.allclose(values, np.sqrt(squares) - 0.5j * conductivity, rtol=1e-9, atol=0)


def test_the_constant_of_a_closed_room_counts_once_and_a_small_problem_has_no_more():
    case = medium(cases.unit_box(2), 3.0)
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    squares = np.sort(np.add.outer(*[bilinear(2, 1, range(3))] * 2).ravel())
    values, _ = slod.eigenmodes(a, case.kappa, near=0, count=20)
    assert np.allclose(values, np.sqrt(squares), rtol=1e-10, atol=0)


@pytest.mark.slow
def test_none_is_lost_or_doubled_where_the_band_is_halved(capfd):
    case = medium(cases.unit_box(24), 3.0)
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    exact = np.sqrt(np.sort(np.add.outer(*[bilinear(24, 1, range(25))] * 2).ravel()))
    values, _ = slod.eigenmodes(a, case.kappa, (1, 45), verbose=True)
    assert "and maybe more" in capfd.readouterr().out
    assert np.allclose(values, exact[(exact > 1) & (exact < 45)], rtol=1e-12, atol=0)


def test_a_rank_without_cells():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    V = fem.functionspace(mesh, ("Lagrange", 6))
    omega = fem.Constant(mesh, 1 + 0j)
    values, _ = slod.eigenmodes(slod.helmholtz_form(V, omega, impedance=False), omega, (2, 5))
    assert np.allclose(values, np.pi * np.sqrt([1, 1, 2]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_slice_of_the_campaign(seed):
    outcome = eigenmode_campaign.attempt(seed)
    assert outcome.found == outcome.exact
    assert outcome.error < 1e-8
    assert not outcome.warned


def test_ctrl_c_stays_ctrl_c():
    case = cavity(100)
    slod.eigenmodes(case.a, case.kappa, near=3.0)
    earlier = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            slod.eigenmodes(case.a, case.kappa, (1, 150))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
    assert case.kappa.value == 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "either a band, or a target"),
        ({"band": (1, 2), "near": 3}, TypeError, "either a band, or a target"),
        ({"band": (1, 2), "count": 3}, TypeError, "either a band, or a target"),
        ({"band": (2, 1)}, ValueError, "low < high"),
        ({"near": "low"}, TypeError, "near must be a real or complex number"),
        ({"near": np.nan}, ValueError, "near must be finite"),
        ({"near": 3, "count": 0}, ValueError, "count"),
        ({"near": 3, "count": 501}, ValueError, "500 at most"),
        ({"near": 3, "memory_limit": 1e3}, MemoryError, "GB"),
    ],
)
def test_bad_input_gets_its_cause(arguments, error, message):
    case = cavity(100, 12)
    with pytest.raises(error, match=message):
        slod.eigenmodes(case.a, case.kappa, **arguments)
    assert case.kappa.value == 3


@given(st.integers(0, 2**32), st.integers(0, 3), st.integers(0, 3))
def test_rational_functions_are_recovered_with_their_poles(seed, degree, count):
    rng = np.random.default_rng(seed)
    poles = 1.5 + 0.3 * np.arange(count) - 0.01j * rng.random(count)

    def functions(z):
        return np.column_stack(
            [z**power for power in range(degree + 1)] + [1 / (z - p) for p in poles]
        )

    region = Rectangle(1 - 0.2j, 3 + 0.2j)
    best = rational.approximate(functions, region.rim, 2 + 0.05j, degree + 1 + count)
    z = rng.uniform(1, 3, 5) + 0.1j
    assert np.allclose(best(z), functions(z), rtol=1e-10, atol=0)
    assert all(np.abs(best.poles - pole).min() < 1e-9 for pole in poles)
