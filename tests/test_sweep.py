"""Sweeps against fresh direct solves by DOLFINx and SciPy."""

import sys

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import medium, noise, ripples, with_flow, with_wall
from dolfinx import fem

import slod_fenicsx as slod
from demos import sweep_campaign
from slod_fenicsx.support import compat
from tests.problem.test_survey_loads import strips

SOURCES = np.array([[0.31, 0.62], [0.5, 0.25]])
RECEIVERS = np.array([[0.7, 0.3], [0.31, 0.6], [0.25, 0.8]])
BAND = (10.0, 20.0)
VALUES = np.array([10.0, 10.7, 13.1, 15.0, 17.9, 19.6, 20.0])
MANY = np.random.default_rng(0).random((20, 2))
ROUTES = ("tiles", "whole")


def sweep_of(case, omega, survey=(SOURCES, RECEIVERS), band=BAND, patches="tiles", **options):
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 12)
    sweep = slod.Sweep(case.a, omega, band, *survey, coarse, case.bcs, patches=patches, **options)
    assert patches == "auto" or sweep.report.patches == patches
    return sweep


def errors(sweep, case, omega, values=VALUES, survey=(SOURCES, RECEIVERS), g=None):
    """Return the relative error at each value, and check that the route asked for gave them."""
    fine = FineSweep(case.a, omega, case.bcs)
    exact = np.array([fine.survey(value, *survey, g) for value in values])
    data = sweep(values)
    assert data.shape == exact.shape
    assert (sweep.report.direct_solves == 0) == (sweep.report.patches != "whole")
    differences, sizes = (
        np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (data - exact, exact)
    )
    return differences / sizes


def nodes_of(sweep):
    return sweep._control.surrogates[0]


def acoustic(n=48):
    return medium(cases.unit_box(n), 3.0, ripples)


def in_a_pml():
    case = acoustic()
    kappa = case.kappa / ufl.sqrt(case.A) + 0.3j
    a = slod.helmholtz_form(case.V, kappa, pml=slod.PML(1 / 6))
    return cases.Case(case.V, a, case.kappa, bcs=[slod.dirichlet_bc(case.V)])


def dispersive():
    """Return Drude rods, whose permittivity changes its sign in the band."""
    case = acoustic()
    omega = case.kappa
    rods = cases.cellwise(case.mesh, lambda x: (abs(4 * x[:2] % 1 - 0.5) < 0.2).all(axis=0))
    kappa = omega * ufl.sqrt(1 - 14**2 * rods / (omega * (omega + 0.5j)))
    return cases.Case(case.V, slod.helmholtz_form(case.V, kappa), omega)


def elastic():
    case = acoustic(36)
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (2,)))
    return cases.Case(V, slod.elastic_form(V, case.kappa, lam=2.0, mu=case.A), case.kappa)


def maxwell():
    case = acoustic()
    V = fem.functionspace(case.mesh, ("N1curl", 1))
    return cases.Case(V, slod.maxwell_form(V, case.kappa, eps=case.A / 1.5), case.kappa)


def cavity(quality, n=48):
    """Return a closed room whose modes all have one quality factor."""
    case = acoustic(n)
    loss = fem.Constant(case.mesh, 1 + 0.5j / quality)
    a = slod.helmholtz_form(case.V, case.kappa * loss, A=case.A, impedance=False)
    return cases.Case(case.V, a, case.kappa)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize(
    "make", [acoustic, in_a_pml, dispersive, elastic, maxwell, lambda: with_flow(acoustic())]
)
def test_data_are_those_of_direct_solves(make, patches):
    case = make()
    sweep = sweep_of(case, case.kappa, patches=patches)
    assert errors(sweep, case, case.kappa).max() < (1e-3 if patches == "tiles" else 1e-9)
    assert 0 < sweep.report.error_estimate <= 1e-3
    assert case.kappa.value == 3


@pytest.mark.slow
def test_the_papers_patches_serve_too():
    case = acoustic()
    sweep = sweep_of(case, case.kappa, band=(10, 15), patches="cells")
    assert errors(sweep, case, case.kappa, VALUES[:4]).max() < 1e-3


@pytest.mark.slow
def test_three_dimensions():
    case = medium(cases.unit_box(20, 3), 3.0, ripples)
    survey = np.array([[0.2, 0.3, 0.4]]), np.array([[0.8, 0.6, 0.7], [0.3, 0.9, 0.1]])
    coarse = slod.CoarseMesh.boxes(case.mesh, (1 / 10, 1 / 5, 1 / 5))
    sweep = slod.Sweep(case.a, case.kappa, (6, 8), *survey, coarse, patches="tiles")
    assert errors(sweep, case, case.kappa, [6.3, 7.7], survey).max() < 1e-3


def test_more_shots_than_receivers_on_a_form_that_is_not_symmetric():
    case = with_flow(acoustic())
    rng = np.random.default_rng(0)
    survey = rng.random((140, 2)), rng.random((6, 2))
    sweep = sweep_of(case, case.kappa, survey)
    assert errors(sweep, case, case.kappa, VALUES[1:3], survey).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("swapped", [False, True])
def test_very_many_loads_are_read_off_the_fields_of_the_others(swapped):
    case = with_flow(acoustic())
    few, many = np.split(np.random.default_rng(0).random((1202, 2)), [2])
    survey = (many, few) if swapped else (few, many)
    sweep = sweep_of(case, case.kappa, survey, band=(10, 14))
    assert errors(sweep, case, case.kappa, VALUES[1:3], survey).max() < 1e-3
    assert [segment.model.nodes[0].survey.order for segment in nodes_of(sweep).segments] == [1]


@pytest.mark.parametrize("patches", ROUTES)
def test_a_parameter_of_the_material(patches):
    """The form is symmetric, and the medium uniform, in the middle of the band only."""
    case = medium(cases.unit_box(48), 16.0, ripples)
    strength = fem.Constant(case.mesh, 0j)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    a = slod.helmholtz_form(case.V, 16.0, A=1 + strength * case.A)
    case = cases.Case(case.V, a + ufl.inner(10 * strength * u.dx(0), v) * ufl.dx, 16.0)
    sweep = sweep_of(case, strength, band=(-0.2, 0.2), patches=patches)
    assert (
        errors(sweep, case, strength, [0.0, 0.0, 0.0, 0.0, -0.17, 0.05, 0.2, 0.1, 0.15, -0.1]).max()
        < 1e-3
    )


def with_waves():
    """Return a case, loads that hold its frequency, and Dirichlet values that do."""
    case = acoustic()
    omega = case.kappa
    wave = slod.plane_wave(case.mesh, omega, (1, 2))
    case = with_wall(case, wave.field)
    v = ufl.TestFunction(case.V)
    sources = [
        wave.scattered_field_load(case.V, A=case.A),
        slod.PointSource(SOURCES[0]),
        (slod.PointSource(SOURCES[1], omega), noise(case.V)),
    ]
    receivers = [ufl.inner(omega * wave.field, v) * ds for ds in strips(case.mesh, 2)]
    return case, (sources, [*receivers, slod.PointSource((0.0, 0.5))]), wave.field


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
def test_loads_and_dirichlet_values_that_hold_the_frequency(patches):
    case, survey, g = with_waves()
    before = case.bcs[0].g.x.array.copy()
    sweep = sweep_of(case, case.kappa, survey, patches=patches)
    assert errors(sweep, case, case.kappa, survey=survey, g=g).max() < 1e-3
    assert np.array_equal(case.bcs[0].g.x.array, before)


def test_loads_that_vanish_at_every_value_give_zeros():
    case = acoustic(24)
    nothing = fem.Constant(case.mesh, 0j) * case.kappa
    survey = SOURCES, [ufl.inner(nothing, ufl.TestFunction(case.V)) * ufl.dx]
    assert not sweep_of(case, case.kappa, survey, band=(5, 10))([6.0, 7.0]).any()


def test_a_load_that_the_samples_miss_is_added_when_it_is_asked_for():
    case = acoustic()
    omega = case.kappa
    is_on = ufl.conditional(compat.less_than(abs(ufl.real(omega) - 13.1), 0.01), 1, 0)
    x = ufl.SpatialCoordinate(case.mesh)
    survey = [ufl.inner(1 + is_on * x[0], ufl.TestFunction(case.V)) * ufl.dx], RECEIVERS
    assert errors(sweep_of(case, omega, survey), case, omega, survey=survey).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("quality", "tol"), [(1e3, 1e-3), (1e6, 1e-3), (1e2, 1e-7)])
def test_tol_holds_on_sharp_resonances(quality, tol):
    case = cavity(quality)
    peaks = FineSweep(case.a, case.kappa).resonances(15.0, 6).real
    values = np.concatenate([peaks, peaks * (1 + 0.5 / quality)])
    sweep = sweep_of(case, case.kappa, tol=tol)
    assert errors(sweep, case, case.kappa, values).max() < tol


@pytest.mark.slow
def test_spare_functions_give_no_false_peaks_between_the_nodes():
    """Cubic elements with H = 3h, in layers, leave some tiles with spare functions."""
    layers = cases.seismic(cases.layered_model()[200:290, -60:], cases.PIXEL, degree=3)
    case, omega = cases.swept(layers, 10.0)
    survey = np.array([[500.0, -40], [1500, -40]]), np.array([[300.0, -460], [1700, -460]])
    coarse = slod.CoarseMesh.boxes(case.mesh, 60)
    sweep = slod.Sweep(case.a, omega, (5, 10), *survey, coarse, case.bcs, patches="tiles")
    for value in np.linspace(5, 10, 20):
        (answer,) = nodes_of(sweep).respond([value])
        assert answer.basis_error < 1e-5 * np.linalg.norm(answer.data)
    assert errors(sweep, case, omega, [6.3], survey).max() < 1e-3


@pytest.mark.slow
def test_a_wide_band_and_a_pole_of_the_material_split_it():
    case = acoustic()
    omega = case.kappa
    kappa = omega * ufl.sqrt(1 + 3 * (case.A - 1) / (13**2 - omega * (omega + 0.4j)))
    case = cases.Case(case.V, slod.helmholtz_form(case.V, kappa), omega)
    sweep = sweep_of(case, omega, band=(2, 20))
    sweep(np.linspace(2, 20, 800))
    assert errors(sweep, case, omega, [2.1, 7, 12.8, 13, 13.1, 19]).max() < 1e-3
    assert sweep.report.nodes > 17


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_a_sharp_and_weak_pole_of_a_wall_is_not_missed(compiled):
    """At the first nodes it changes the data by far less than the tolerance."""
    case = acoustic(36)
    omega = case.kappa
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    liner = 0.004 / (omega - 11.37 + 0.002j) * ufl.inner(u, v) * strips(case.mesh)[1]
    case = cases.Case(case.V, slod.helmholtz_form(case.V, omega, A=case.A) + liner, omega)
    given = cases.Case(case.V, fem.form(case.a), omega) if compiled else case
    sweep = sweep_of(given, omega, band=(10, 12))
    assert errors(sweep, case, omega, [11.37, 11.372, 11.35, 10.2]).max() < 1e-3


def test_it_names_the_values_at_which_tol_is_out_of_reach():
    case = cavity(np.inf, 24)
    pole = FineSweep(case.a, case.kappa).resonance_near(12.0, steps=6).real
    sweep = sweep_of(case, case.kappa, band=(11, 13))
    with pytest.warns(slod.AccuracyWarning, match=f"at omega = {pole:.8g}: the estimated error"):
        data = sweep([pole + 0.03, pole])
    exact = FineSweep(case.a, case.kappa).survey(pole + 0.03, SOURCES, RECEIVERS)
    assert np.linalg.norm(data[0] - exact) < 1e-3 * np.linalg.norm(exact)
    assert sweep.report.error_estimate > 1e-3


@pytest.mark.parametrize("power", [3, 0.5, -1])
@pytest.mark.parametrize("high", [2, 1e12])
def test_the_direct_route_is_exact_however_the_form_holds_the_parameter(power, high):
    case = medium(cases.unit_box(12), 4.0, ripples)
    strength = fem.Constant(case.mesh, 1 + 0j)
    case = cases.Case(
        case.V, slod.helmholtz_form(case.V, 4.0, A=strength**power, impedance=False), 4
    )
    sweep = sweep_of(case, strength, band=(1, high), patches="whole")
    assert errors(sweep, case, strength, np.linspace(1, 2, 12)).max() < 1e-9


def test_tiles_take_a_band_that_starts_where_the_problem_is_singular():
    case = acoustic()
    sweep = sweep_of(case, case.kappa, band=(0, 12))
    assert errors(sweep, case, case.kappa, [0.1, 1, 5, 12]).max() < 1e-3


def test_a_singular_value_costs_no_other():
    case = acoustic(24)
    sweep = slod.Sweep(case.a, case.kappa, (0, 5), SOURCES, RECEIVERS, patches="whole")
    with pytest.warns(slod.AccuracyWarning, match="at omega = 0: "):
        data = sweep([1.0, 0.0, 4.0])
    assert np.isnan(data[1]).all()
    for value, found in ((1.0, data[0]), (4.0, data[2])):
        assert np.allclose(found, FineSweep(case.a, case.kappa).survey(value, SOURCES, RECEIVERS))


@pytest.mark.slow
def test_by_default_tiles_run_where_they_pay():
    case = acoustic(192)
    sweep = slod.Sweep(case.a, case.kappa, (15, 30), MANY, MANY)
    assert "No route has been chosen" in sweep.report.reason
    sweep(np.linspace(15, 30, 200))
    assert sweep.report.patches == "tiles"
    assert sweep.report.nodes <= 9
    assert errors(sweep, case, case.kappa, [16.1, 28.3], (MANY, MANY)).max() < 1e-3
    assert "Sweep on tiles" in repr(sweep.report)
    assert isinstance(sweep.report, slod.Report)


@pytest.mark.slow
def test_by_default_few_values_get_no_nodes_until_they_add_up():
    case = acoustic(192)
    sweep = slod.Sweep(case.a, case.kappa, (15, 30), MANY, MANY)
    assert errors(sweep, case, case.kappa, [16.1, 28.3], (MANY, MANY)).max() < 1e-3
    assert (sweep.report.nodes, sweep.report.direct_solves) == (0, 2)
    for value in np.linspace(15, 30, 60):
        sweep(value)
    assert sweep.report.nodes >= 5
    assert sweep.report.direct_solves < 50


@pytest.mark.slow
def test_by_default_a_few_hard_values_are_solved_directly():
    case = cavity(1e9, 192)
    fine = FineSweep(case.a, case.kappa)
    peak = fine.resonance_near(15.0).real
    sweep = slod.Sweep(case.a, case.kappa, (14, 16), MANY, MANY)
    sweep(np.linspace(14, 14.1, 200))
    assert (sweep.report.patches, sweep.report.direct_solves) == ("tiles", 0)
    exact = fine.survey(peak, MANY, MANY)
    assert np.linalg.norm(sweep(peak) - exact) < 1e-3 * np.linalg.norm(exact)
    assert (sweep.report.patches, sweep.report.direct_solves) == ("tiles", 1)


def test_by_default_small_and_unsupported_problems_take_the_direct_route():
    case = acoustic(8)
    sweep = slod.Sweep(case.a, case.kappa, BAND, SOURCES, RECEIVERS)
    sweep(VALUES)
    assert (sweep.report.patches, sweep.report.nodes) == ("whole", 0)
    assert (sweep.report.method, sweep.report.coarse_unknowns) == (None, None)
    assert "cost more than they save" in sweep.report.reason

    mesh = case.mesh
    parts = [basix.ufl.element("P", mesh.basix_cell(), degree) for degree in (1, 2)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(u[0], v[1]) * ufl.dx
    a -= ufl.inner((case.kappa * case.kappa + 1j) * u, v) * ufl.dx
    sweep = slod.Sweep(a, case.kappa, BAND, SOURCES, RECEIVERS)
    assert "does not support" in sweep.report.reason
    assert errors(sweep, cases.Case(W, a, case.kappa), case.kappa).max() < 1e-3
    with pytest.raises(ValueError, match="mixed"):
        slod.Sweep(a, case.kappa, BAND, SOURCES, RECEIVERS, patches="tiles")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 13, 19, 20, 29])
def test_slice_of_the_campaign(seed):
    outcome = sweep_campaign.attempt(seed)
    assert outcome.warned == 0
    assert 0 < outcome.silent < 1


def test_values_may_come_in_any_shape_and_order():
    case = acoustic(24)
    sweep = sweep_of(case, case.kappa, band=(5, 10))
    data = sweep([9.0, 5.5, 9.0, 7])
    assert np.array_equal(data[0], data[2])
    assert np.allclose(sweep(5.5), data[1], rtol=1e-3)
    assert sweep(np.full((2, 4), 6 + 0j)).shape == (2, 4, 2, 3)
    assert sweep([]).shape == (0, 2, 3)
    assert sweep(10 * (1 + 2e-16)).shape == (2, 3)


def test_bad_input_gets_its_cause():
    case = acoustic(24)
    omega = case.kappa
    vector = fem.Constant(case.mesh, np.ones(2, dtype=complex))
    good = {"a": case.a, "omega": omega, "band": BAND, "sources": SOURCES, "receivers": RECEIVERS}
    for changes, error, message in [
        ({"omega": 3.0}, TypeError, "omega must be a dolfinx.fem.Constant"),
        ({"omega": vector}, ValueError, "scalar Constant"),
        ({"omega": fem.Constant(case.mesh, 3 + 0j)}, ValueError, "a does not hold omega"),
        ({"band": (20, 10)}, ValueError, "low < high"),
        ({"band": (10, 10)}, ValueError, "use Solver.survey"),
        ({"band": VALUES}, ValueError, "must be a pair"),
        ({"band": (10, np.inf)}, ValueError, "must be finite"),
        ({"band": (10, 20 + 1j)}, ValueError, "must be real"),
        ({"band": "wide"}, TypeError, "must be real numbers"),
        ({"sources": np.zeros((0, 2))}, ValueError, "at least one source"),
        ({"receivers": [[2.0, 0.5]]}, ValueError, "receiver number 0 .* outside the mesh"),
        ({"tol": 2}, ValueError, "tol must lie between"),
        ({"patches": "bricks"}, ValueError, "patches must be one of"),
        ({"coarse": 0.1}, TypeError, "CoarseMesh"),
        ({"patches": "tiles", "memory_limit": 1e3}, MemoryError, "GB"),
    ]:
        with pytest.raises(error, match=message):
            slod.Sweep(**good | changes)
        assert omega.value == 3
    sweep = slod.Sweep(**good)
    with pytest.raises(ValueError, match="omega = 9, 21 lies outside the band from 10 to 20"):
        sweep([9, 15, 21])
    with pytest.raises(ValueError, match="must be finite"):
        sweep([np.nan])


def test_a_form_that_is_infinite_at_an_end_of_the_band_names_it():
    case = dispersive()
    with pytest.raises(ValueError, match="At omega = 0: The form is NaN or infinite"):
        sweep_of(case, case.kappa, band=(0, 20))
    assert case.kappa.value == 3


def test_a_solver_that_tunes_the_pml_anew_changes_no_sweep():
    case = in_a_pml()
    sweep = sweep_of(case, case.kappa, patches="whole")
    before = sweep(12.0)
    case.kappa.value = 20
    case.solver(1 / 12, patches="whole")
    assert np.allclose(sweep(12.0), before, rtol=1e-10)


def test_verbose_shows_the_nodes_and_a_bar(capfd, monkeypatch):
    monkeypatch.setattr("slod_fenicsx.support.progress.DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    case = acoustic(24)
    sweep_of(case, case.kappa, band=(5, 10), verbose=True)(np.linspace(5, 10, 4))
    printed = capfd.readouterr()
    assert "slod: node 5, at omega = 10" in printed.out
    assert "slod: values" in printed.err
    sweep_of(case, case.kappa, band=(5, 10))([6.0])
    assert capfd.readouterr() == ("", "")
