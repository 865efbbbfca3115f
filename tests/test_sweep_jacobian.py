"""The derivative of sweeps, against differences of fresh direct solves."""

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import medium, misfit, ripples, smooth, with_flow, with_wall
from dolfinx import fem

import slod_fenicsx as slod
from slod_fenicsx.engines import interpolated
from slod_fenicsx.engines.interpolated import Interpolated
from slod_fenicsx.engines.projected import Projected
from slod_fenicsx.slod.band import sums
from slod_fenicsx.support import forms
from slod_fenicsx.support.system import System
from tests.test_sweep import MANY, RECEIVERS, SOURCES, VALUES, acoustic, sweep_of
from tests.test_sweep_fields import ROUTES, check_route

FEW = VALUES[1:5]


def change_of(m):
    """Return a change of all of this rank's values of m, and the number of its entries."""
    if isinstance(m, fem.Constant):
        return np.ones(m.value.size), m.value.size
    x = m.function_space.tabulate_dof_coordinates().T
    return smooth(x).real + np.sin(40 * x[0] * x[1]), m.x.index_map.size_local


def difference(evaluate, m, step=1e-5):
    """Return the central difference of a function in the direction `change_of(m)`."""
    values = forms.values_of(m)
    before = values.copy()
    results = []
    for sign in (1, -1):
        values[:] = before + sign * step * change_of(m)[0]
        results.append(np.ravel(evaluate()))
    values[:] = before
    return (results[0] - results[1]) / (2 * step)


def check_products(J, m, expected, limit=3e-3):
    """Compare J with a difference, and its adjoint through that difference too."""
    change, size = change_of(m)
    assert J.shape == (len(expected), size)
    assert misfit(J @ change[:size], expected) < limit
    residual = expected * (1 + 0.5j * np.cos(np.arange(len(expected))))
    slope = np.vdot(J.H @ residual, change[:size])
    if isinstance(m, fem.Function):
        slope = J.comm.allreduce(slope)
    assert slope == pytest.approx(np.vdot(residual, expected), rel=limit)


def check_sweep(case, m, patches, survey=(SOURCES, RECEIVERS), values=FEW, limit=3e-3, **options):
    fine = FineSweep(case.a, case.kappa, case.bcs)
    expected = difference(lambda: [fine.survey(value, *survey) for value in values], m)
    sweep = sweep_of(case, case.kappa, survey, patches=patches, **options)
    check_products(sweep.jacobian(m, values), m, expected, 1e-6 if patches == "whole" else limit)
    assert 0 < sweep.report.gradient_error_estimate <= limit
    check_route(sweep, patches)
    return sweep


def elastic():
    case = acoustic(36)
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (2,)))
    a = slod.elastic_form(V, case.kappa, lam=2.0, mu=case.A)
    return cases.Case(V, a, case.kappa, case.A)


def maxwell():
    case = acoustic()
    V = fem.functionspace(case.mesh, ("N1curl", 1))
    return cases.Case(V, slod.maxwell_form(V, case.kappa, eps=case.A / 1.5), case.kappa, case.A)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("make", [acoustic, elastic, maxwell, lambda: with_flow(acoustic())])
def test_products_are_those_of_differences(make, patches):
    case = make()
    check_sweep(case, case.A, patches)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "auto"])
def test_in_three_dimensions(patches):
    case = medium(cases.unit_box(16, 3), 3.0, ripples)
    survey = np.array([[0.3, 0.4, 0.5]]), np.array([[0.7, 0.6, 0.4], [0.2, 0.8, 0.7]])
    fine = FineSweep(case.a, case.kappa)
    expected = difference(lambda: fine.survey(5.2, *survey), case.A)
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 8)
    sweep = slod.Sweep(case.a, case.kappa, (5, 6), *survey, coarse, patches=patches)
    check_products(sweep.jacobian(case.A, [5.2]), case.A, expected)
    assert misfit(fine.gather(sweep.fields(5.2).x.array), fine.fields(5.2, survey[0])[:, 0]) < 2e-3
    assert (sweep.report.direct_solves == 0) == (patches == "tiles")


@pytest.mark.parametrize("swapped", [False, True])
def test_many_pairs_are_summed_on_the_coarse_level(swapped, monkeypatch):
    monkeypatch.setattr(sums, "_WAITING", 30)
    case = acoustic(36)
    survey = (MANY, MANY[:14]) if swapped else (MANY[:14], MANY)
    values = np.linspace(10, 12, 5)
    sweep = check_sweep(case, case.A, "tiles", survey, values, band=(10, 12))
    J = sweep.jacobian(case.A, values)
    change, size = change_of(case.A)
    residual = np.exp(1j * np.arange(J.shape[0]) ** 2)
    slope = J.comm.allreduce(np.vdot(J.H @ residual, change[:size]))
    assert slope == pytest.approx(np.vdot(residual, J @ change[:size]), rel=1e-9)


def test_a_projection_gives_the_gradient_from_few_factors():
    case = acoustic(96)
    values = np.linspace(10, 11, 60)
    sweep = sweep_of(case, case.kappa, band=(10, 11), patches="auto")
    whole = sweep_of(case, case.kappa, band=(10, 11), patches="whole")
    residual = sweep(values).ravel()
    found, expected = (each.jacobian(case.A, values).H @ residual for each in (sweep, whole))
    assert misfit(found, expected) < 3e-3
    assert sweep.report.direct_solves < 10


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "auto"])
def test_products_follow_tol(patches):
    case = acoustic()
    check_sweep(case, case.A, patches, values=[10.3, 11.7], limit=3e-6, band=(10, 12), tol=1e-6)


@pytest.mark.parametrize("patches", ROUTES)
def test_by_a_constant_and_with_dirichlet_values(patches):
    case = acoustic(36)
    speed = fem.Constant(case.mesh, 1.1 + 0j)
    a = slod.helmholtz_form(case.V, case.kappa / speed, A=case.A)
    case = cases.Case(case.V, a, case.kappa, case.A)
    options = {"values": [10.2, 11.5], "band": (10, 12)}
    check_sweep(case, speed, patches, **options)
    check_sweep(with_wall(case, smooth), case.A, patches, **options)


@pytest.mark.parametrize("patches", ROUTES)
def test_m_in_a_scattered_field_load(patches):
    case = acoustic(36)
    omega = case.kappa
    eps = case.A
    wave = ufl.exp(1j * omega * ufl.SpatialCoordinate(case.mesh)[0])
    L = ufl.inner(omega * omega * (eps - 1) * wave, ufl.TestFunction(case.V)) * ufl.dx
    case = cases.Case(case.V, slod.helmholtz_form(case.V, omega * ufl.sqrt(eps)), omega)
    sources = [slod.PointSource(SOURCES[0]), (L, slod.PointSource(SOURCES[1]))]
    check_sweep(case, eps, patches, (sources, RECEIVERS), [7.3], band=(7, 8))
    omega.value = 7.3
    expected = difference(lambda: FineSweep(case.a, omega).survey(7.3, sources, RECEIVERS), eps)
    solver = case.solver(1 / 12, patches=patches)
    check_products(solver.jacobian(eps, sources, RECEIVERS), eps, expected)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "whole"])
def test_the_tuning_of_a_pml_follows_m_at_each_value(patches):
    case = medium(cases.unit_box(48), 3.0, lambda x: 1 + 0.3 * x[0] + 0.2 * x[1])
    a = slod.helmholtz_form(case.V, case.kappa / case.A + 0.3j, pml=slod.PML(1 / 6))
    bcs = [slod.dirichlet_bc(case.V)]
    arguments = (
        a,
        case.kappa,
        (10, 14),
        SOURCES,
        RECEIVERS,
        slod.CoarseMesh.boxes(case.mesh, 1 / 12),
    )
    whole = slod.Sweep(*arguments, bcs, patches="whole")
    expected = difference(lambda: whole([10.5, 13.7]), case.A, 1e-6)
    J = slod.Sweep(*arguments, bcs, patches=patches).jacobian(case.A, [10.5, 13.7])
    check_products(J, case.A, expected, 3e-3 if patches == "tiles" else 1e-6)


@pytest.mark.slow
def test_a_narrow_line_that_only_the_derivative_has():
    case = acoustic(36)
    m = fem.Function(case.A.function_space)
    line = 1 / (case.kappa - 10.83 + 0.02j)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    case = cases.Case(case.V, case.a + ufl.inner(line * m * u, v) * ufl.dx, case.kappa)
    check_sweep(case, m, "tiles", values=[10.1, 10.82], band=(10, 11))


def test_a_loop_on_the_direct_route_factors_each_value_once_a_step():
    case = acoustic(24)
    sweep = sweep_of(case, case.kappa, patches="whole")
    for step in range(1, 4):
        case.A.x.array[:] *= 1.01
        J = sweep.jacobian(case.A, FEW)
        gradient = J.H @ sweep(FEW).ravel()
        assert sweep.report.direct_solves == step * len(FEW)
    fresh = sweep_of(case, case.kappa, patches="whole")
    residual = fresh(FEW).ravel()
    assert misfit(gradient, fresh.jacobian(case.A, FEW).H @ residual) < 1e-10


@pytest.mark.parametrize("swapped", [False, True])
def test_the_direct_route_reads_its_factors_twice_for_data_and_gradient(swapped, monkeypatch):
    """The check of the factors takes the sources along, and their fields serve the gradient."""
    case = with_flow(acoustic(24))
    survey = (RECEIVERS, SOURCES) if swapped else (SOURCES, RECEIVERS)
    fine = FineSweep(case.a, case.kappa, case.bcs)
    expected = difference(lambda: [fine.survey(value, *survey) for value in FEW], case.A)
    sweep = sweep_of(case, case.kappa, survey, patches="whole")
    J = sweep.jacobian(case.A, FEW)
    solves = []
    solve = System.solve
    monkeypatch.setattr(System, "solve", lambda *given: solves.append(1) or solve(*given))
    J.H @ sweep(FEW).ravel()
    assert len(solves) == 2 * len(FEW)
    check_products(J, case.A, expected, 1e-6)


def test_nodes_take_the_gradient_from_a_projection_that_gives_up(monkeypatch):
    monkeypatch.setattr(Projected, "cost", lambda *_: 1.0)
    monkeypatch.setattr(Projected, "_advance", lambda *_: 0.0)
    monkeypatch.setattr(interpolated, "_SHARE", 1e3)
    monkeypatch.setattr(interpolated, "_DEAREST_PASS", 1e3)
    case = acoustic()
    sweep, whole = (sweep_of(case, case.kappa, patches=each) for each in ("auto", "whole"))
    residual = whole(VALUES).ravel()
    found, expected = (each.jacobian(case.A, VALUES).H @ residual for each in (sweep, whole))
    assert misfit(found, expected) < 3e-3
    assert sweep.report.nodes >= 5
    assert sweep.report.direct_solves == 1


def test_the_steps_of_a_loop_do_not_add_up_to_nodes(monkeypatch):
    """Nodes do not outlast a change, so each step must pay for its own."""
    asked = []
    monkeypatch.setattr(Interpolated, "is_hopeless", lambda _, work, __: not asked.append(work))
    case = acoustic(24)
    sweep = sweep_of(case, case.kappa, patches="auto")
    for _ in range(3):
        case.A.x.array[:] *= 1.01
        sweep(FEW)
    assert {work.values for work in asked} == {len(FEW)}


def test_bad_input():
    case = acoustic(12)
    amplitude = fem.Constant(case.mesh, 1 + 0j)
    sources = [slod.PointSource(SOURCES[0], amplitude)]
    sweep = sweep_of(case, case.kappa, (sources, RECEIVERS), patches="whole")
    with pytest.raises(ValueError, match="m does not occur in a"):
        sweep.jacobian(case.A.copy(), FEW)
    with pytest.raises(TypeError, match="m must be a Function"):
        sweep.jacobian(case.A.x.array, FEW)
    with pytest.raises(ValueError, match="outside the band"):
        sweep.jacobian(case.A, [9])
    with pytest.raises(ValueError, match="at least one value"):
        sweep.jacobian(case.A, [])
    for changed in forms.values_of(case.A), forms.values_of(amplitude):
        J = sweep.jacobian(case.A, FEW)
        case.kappa.value = 7
        assert np.isfinite(J.H @ np.ones(J.shape[0])).all()
        changed[:] *= 2
        with pytest.raises(ValueError, match="has changed since this Jacobian was made"):
            J.H @ np.ones(J.shape[0])
    compiled = [fem.form(case.load(case.A))]
    with pytest.raises(ValueError, match="only a form as it was written"):
        sweep_of(case, case.kappa, (compiled, RECEIVERS), patches="whole").jacobian(case.A, FEW)
