"""Loops that change a region: each step against fresh direct solves, and what the steps skip."""

from unittest import mock

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import basix.ufl
import numpy as np
import pytest
import ufl
from checks import direct, distance, medium, midpoints, misfit, noise, ripples, with_flow, with_wall
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod
from slod_fenicsx.engines import region_engine, regional
from slod_fenicsx.slod.band.segments import Builder
from slod_fenicsx.slod.basis.anchored import Anchoring
from slod_fenicsx.slod.offline import coarse_matrix
from slod_fenicsx.slod.offline.job import make_job
from tests.ports.test_network import VALUES as IN_GUIDE
from tests.ports.test_network import index_of, network_of, scatterer
from tests.test_sweep import RECEIVERS, ROUTES, SOURCES, acoustic, sweep_of
from tests.test_sweep_jacobian import maxwell

BAND = 10.0, 12.0
VALUES = np.array([10.0, 10.7, 11.3, 12.0])


def box(case, centre=(0.4, 0.55, 0.5), half=0.12):
    """Return the cells of a box that holds one of the sources, and one of the receivers."""
    dim = case.mesh.topology.dim
    return np.flatnonzero((abs(midpoints(case.mesh) - centre)[:, :dim] < half).all(axis=1))


def change(m, cells, step, size=0.3):
    x = midpoints(m.function_space.mesh)[cells]
    m.x.array[cells] *= 1 + size * np.sin(40 * x[:, 0] + step) * np.cos(30 * x[:, 1] * (1 + step))
    m.x.scatter_forward()


def counting(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def is_condensed(front):
    return "exterior condensed" in front.report.reason


def check_derivative(J, evaluate, m, cells, limit):
    """Compare J with a difference inside the region. Its other columns vanish."""
    size = m.x.index_map.size_local
    direction = np.cos(50 * midpoints(m.function_space.mesh).sum(axis=1))
    before = m.x.array.copy()
    results = []
    for sign in 1, -1:
        m.x.array[cells] += sign * 1e-5 * direction[cells]
        m.x.scatter_forward()
        results.append(np.ravel(evaluate()))
        m.x.array[:] = before
    expected = (results[0] - results[1]) / 2e-5
    assert misfit(J @ direction, expected) < limit
    gradient = J.H @ expected
    assert not gradient[np.setdiff1d(np.arange(size), cells)].any()
    slope = J.comm.allreduce(np.vdot(gradient, direction))
    assert slope == pytest.approx(np.vdot(expected, expected), rel=limit)


def flowing(n=48):
    return with_flow(acoustic(n))


def solid(n=24):
    case = acoustic(n)
    V = fem.functionspace(case.mesh, ("Lagrange", 1, (2,)))
    return cases.Case(V, slod.elastic_form(V, case.kappa, lam=2.0, mu=case.A), case.kappa, case.A)


def driven():
    """A wall with values other than zero runs through the region."""
    case = acoustic(24)
    tags = slod.tag_boundary(case.mesh, {1: lambda x: np.isclose(x[0], 0)})
    inside = fem.locate_dofs_geometrical(case.V, lambda x: np.isclose(x[0], 0.5) & (x[1] > 0.5))
    bcs = [slod.dirichlet_bc(case.V, 0.2j, facet_tags=tags, tags=1)]
    bcs.append(fem.dirichletbc(np.complex128(0.1), inside, case.V))
    return cases.Case(case.V, case.a, case.kappa, case.A, bcs)


def with_jumps():
    case = acoustic(24)
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    jumps = ufl.inner(ufl.avg(case.A) * ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    return cases.Case(case.V, case.a - 1e-3j * jumps, case.kappa, case.A)


def in_a_cube():
    return medium(cases.unit_box(12, 3), 3.0, ripples)


def in_a_pml(n=48):
    case = acoustic(n)
    a = slod.helmholtz_form(case.V, case.kappa / ufl.sqrt(case.A), pml=slod.PML(1 / 6))
    return cases.Case(case.V, a, case.kappa, case.A, [slod.dirichlet_bc(case.V)])


@pytest.mark.slow
@pytest.mark.parametrize("make", [flowing, solid, maxwell, driven, with_jumps, in_a_cube])
def test_a_solver_condenses_the_exterior_once(make):
    case = make()
    cells = box(case)
    dim = case.mesh.topology.dim
    survey = [np.pad(x, ((0, 0), (0, dim - 2)), constant_values=0.5) for x in (SOURCES, RECEIVERS)]
    fine = FineSweep(case.a, case.kappa, case.bcs)
    solver = slod.Solver(case.a, bcs=case.bcs, patches="whole", region=cells)
    with mock.patch.object(region_engine, "Exterior", side_effect=AssertionError):
        for step in range(2):
            change(case.A, cells, step)
            assert misfit(solver.survey(*survey), fine.survey(3, *survey)) < 1e-9
            J = solver.jacobian(case.A, *survey)
            check_derivative(J, lambda: fine.survey(3, *survey), case.A, cells, 1e-5)
        assert is_condensed(solver)
        assert distance(solver.solve(noise(case.V)), direct(case, noise(case.V))) < 1e-9


def test_a_space_that_slod_does_not_support_and_a_constant():
    case = acoustic(16)
    cell = case.mesh.basix_cell()
    elements = [basix.ufl.element("Lagrange", cell, degree) for degree in (1, 2)]
    W = fem.functionspace(case.mesh, basix.ufl.mixed_element(elements))
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    coupled = ufl.as_vector([u[0] + 0.3 * u[1], 1j * u[1]])
    a = ufl.inner(case.A * ufl.grad(u), ufl.grad(v)) - ufl.inner(case.kappa**2 * coupled, v)
    a *= ufl.dx
    x = ufl.SpatialCoordinate(case.mesh)
    survey = [ufl.inner(x, v) * ufl.dx], [ufl.inner(x[0] * x, v) * ufl.dx]
    cells = box(case)
    sweep = slod.Sweep(a, case.kappa, (2, 3), *survey, region=cells)
    fine = FineSweep(a, case.kappa)
    for step in range(2):
        change(case.A, cells, step)
        J = sweep.jacobian(case.A, [2.5])
        check_derivative(J, lambda: fine.survey(2.5, *survey), case.A, cells, 1e-5)
    assert sweep.report.direct_solves == 1
    slope = (fine.survey(2.5 + 1e-5, *survey) - fine.survey(2.5 - 1e-5, *survey)) / 2e-5
    assert misfit(sweep.jacobian(case.kappa, [2.5]) @ np.ones(1), slope.ravel()) < 1e-5


def check_step(sweep, case, cells, tol, survey=(SOURCES, RECEIVERS)):
    fine = FineSweep(case.a, case.kappa, case.bcs)

    def exact():
        return np.array([fine.survey(value, *survey) for value in VALUES])

    assert max(map(misfit, sweep(VALUES), exact())) < tol
    check_derivative(sweep.jacobian(case.A, VALUES), exact, case.A, cells, max(3 * tol, 1e-5))
    field = fine.gather(
        sweep.fields(VALUES[1], [1, 0] if len(sweep._shape) == 2 else (0, 0)).x.array
    )
    assert misfit(field, fine.fields(VALUES[1], survey[0])[:, 0]) < 2 * tol


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize("make", [flowing, solid, in_a_pml])
def test_the_steps_of_a_sweep(make, patches):
    case = make(96)
    cells = box(case, (0.28, 0.27, 0), 0.04)
    comm = case.mesh.comm
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 24)
    arguments = case.a, case.kappa, BAND, SOURCES, RECEIVERS, coarse, case.bcs
    with counting(Anchoring, "solve") as solved:
        sweep = slod.Sweep(*arguments, patches=patches, region=cells)
        at_first = comm.allreduce(solved.call_count)
        for step in range(3):
            before = comm.allreduce(solved.call_count)
            change(case.A, cells, step, 0.1)
            check_step(sweep, case, cells, 1e-3 if patches == "tiles" else 1e-9)
    if patches == "tiles":
        assert sweep.report.nodes < comm.allreduce(solved.call_count) - before < at_first
    assert sweep.report.direct_solves == (0 if patches == "tiles" else len(VALUES))


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
def test_loads_that_follow_the_medium(patches):
    case = with_wall(acoustic(36), 0.3)
    cells = box(case)
    v = ufl.TestFunction(case.V)
    scattered = ufl.inner(case.A * case.kappa, v) * ufl.dx
    survey = [scattered, slod.PointSource(SOURCES[1])], RECEIVERS
    sweep = sweep_of(case, case.kappa, survey, BAND, patches, region=cells)
    fine = FineSweep(case.a, case.kappa, case.bcs)
    for step in range(2):
        change(case.A, cells, step)
        assert misfit(sweep(10.7), fine.survey(10.7, *survey)) < 1e-3
    J = sweep.jacobian(case.A, [10.7])
    check_derivative(J, lambda: fine.survey(10.7, *survey), case.A, cells, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
def test_a_change_elsewhere_is_followed(patches):
    case = acoustic(36)
    cells = box(case)
    sweep = sweep_of(case, case.kappa, band=BAND, patches=patches, region=cells)
    sweep(VALUES)
    for elsewhere in box(case, (0.8, 0.2, 0)), box(case, half=2), cells:
        change(case.A, elsewhere, 0, 0.1)
        check_step(sweep, case, cells, 1e-3)


@pytest.mark.slow
def test_a_step_does_not_depend_on_those_before():
    """The medium goes far from that which the bases were selected for, and back."""
    case = acoustic()
    cells = box(case, half=0.2)
    sweep = sweep_of(case, case.kappa, band=BAND, region=cells)
    first = sweep(VALUES)
    start = case.A.x.array.copy()
    x = midpoints(case.mesh)[cells]
    with counting(Builder, "_anchor") as anchored:
        for contrast in 0.5, 0.2, 300:
            case.A.x.array[cells] = np.where(np.sin(45 * x[:, 0]) > 0, contrast, 1)
            check_step(sweep, case, cells, 1e-3)
    assert anchored.call_count > 0
    assert sweep.report.direct_solves == 0
    case.A.x.array[:] = start
    assert misfit(sweep(VALUES), first) < 1e-3


@pytest.mark.slow
def test_without_a_region_a_local_change_skips_the_global_steps():
    case = acoustic(96)
    case.kappa.value = 40
    cells = box(case, half=0.02)
    solver = slod.Solver(case.a, patches="tiles")
    of_all = solver.report.patches_solved
    fine = FineSweep(case.a, case.kappa)
    chosen = mock.patch("slod_fenicsx.control.context.make_job", side_effect=make_job)
    for step in range(2):
        change(case.A, cells, step)
        with chosen as choices, counting(coarse_matrix, "_product") as products:
            data = solver.survey(SOURCES, RECEIVERS)
        assert misfit(data, fine.survey(40, SOURCES, RECEIVERS)) < 1e-3
        assert not choices.called
    assert 1 < solver.report.patches_solved <= products.call_count < of_all

    sweep = sweep_of(case, case.kappa, band=BAND)
    for step in range(2):
        change(case.A, cells, step)
        with counting(Builder, "_anchor") as anchored:
            assert misfit(sweep(11.0), fine.survey(11, SOURCES, RECEIVERS)) < 1e-3
    assert not anchored.called


@pytest.mark.slow
def test_shorter_waves_in_the_region_get_another_coarse_mesh():
    case = acoustic(96)
    case.kappa.value = 20
    cells = box(case, half=0.3)
    solver = slod.Solver(case.a, patches="tiles", region=cells)
    before = solver.coarse.num_cells
    case.A.x.array[cells] /= 9
    exact = FineSweep(case.a, case.kappa).survey(20, SOURCES, RECEIVERS)
    assert misfit(solver.survey(SOURCES, RECEIVERS), exact) < 1e-3
    assert solver.coarse.num_cells > before


@pytest.mark.slow
@pytest.mark.parametrize("flow", [0, 2])
def test_the_steps_of_a_network(flow):
    guide = scatterer()
    m = index_of(guide)
    cells = box(guide, (1.5, 0.5, 0), 0.25)
    speed = cases.cellwise(guide.mesh, lambda x: flow * (abs(x[0] - 1.2) < 0.7) * x[1])
    u, v = ufl.TrialFunction(guide.V), ufl.TestFunction(guide.V)
    guide.a += ufl.inner(1j * speed * u.dx(0), v) * ufl.dx
    network = network_of(guide, "whole", region=cells)
    plain = network_of(guide, "whole", tol=1e-7)
    for step in range(3):
        condensed = network.report.direct_solves
        change(m, cells, step, 0.1)
        S = network(IN_GUIDE)
        assert abs(abs(S[0]) - abs(guide.exact(IN_GUIDE[0]))).max() < 1e-3
        assert abs(S - plain(IN_GUIDE)).max() < 1e-3
        check_derivative(network.jacobian(m, IN_GUIDE), lambda: plain(IN_GUIDE), m, cells, 3e-3)
    assert is_condensed(network)
    assert network.report.direct_solves == condensed
    assert distance(network.fields(7.4, 1), plain.fields(7.4, 1)) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("patches", "centre"), [("tiles", 1.5), ("whole", 0.1)])
def test_a_network_on_tiles_or_with_a_port_in_the_region(patches, centre):
    guide = scatterer()
    m = index_of(guide)
    x = midpoints(guide.mesh)[:, 0]
    cells = np.flatnonzero(abs(x - centre) < 0.2)
    network = network_of(guide, patches, region=cells)
    for step in range(2):
        change(m, cells[x[cells] > 0.1], step, 0.1)
        S = network(np.linspace(7, 8, 100 if patches == "tiles" else 2))
        assert abs(abs(S[0]) - abs(guide.exact(7))).max() < 1e-3
    assert (network.report.nodes > 0) == (patches == "tiles")


def test_more_values_than_interiors():
    case = acoustic(24)
    cells = box(case)
    sweep = sweep_of(case, case.kappa, band=BAND, patches="whole", region=cells)
    with mock.patch.object(regional, "MOST_KEPT", 1):
        for step in range(2):
            change(case.A, cells, step)
            check_step(sweep, case, cells, 1e-9)
    assert sweep.report.direct_solves == len(VALUES)


def test_values_that_never_come_again_are_not_condensed_for_long():
    case = acoustic(24)
    cells = box(case)
    sweep = sweep_of(case, case.kappa, band=BAND, patches="whole", region=cells)
    with counting(region_engine.RegionEngine, "condense") as condensed:
        for step, value in enumerate(np.linspace(*BAND, 25)):
            change(case.A, cells, step, 0.05)
            data = sweep(value)
    assert 0 < condensed.call_count < 15
    assert misfit(data, FineSweep(case.a, case.kappa).survey(12, SOURCES, RECEIVERS)) < 1e-9


def test_a_value_at_which_the_exterior_resonates():
    case = acoustic(16)
    cells = box(case, half=0.2)
    a = slod.helmholtz_form(case.V, case.kappa, A=case.A, impedance=False)
    case.mesh.topology.create_connectivity(2, 2)
    inside = fem.locate_dofs_topological(case.V, 2, cells.astype(np.int32))
    held = FineSweep(a, case.kappa, [fem.dirichletbc(np.complex128(0), inside, case.V)])
    values = [held.resonance_near(7.0, steps=6).real, 5.5]
    sweep = slod.Sweep(a, case.kappa, (5, 10), SOURCES, RECEIVERS, patches="whole", region=cells)
    fine = FineSweep(a, case.kappa)
    for step in range(3):
        change(case.A, cells, step)
        exact = [fine.survey(value, SOURCES, RECEIVERS) for value in values]
        assert max(map(misfit, sweep(values), exact)) < 1e-9
    assert sweep.report.direct_solves == 2 + 3


def test_a_medium_that_loses_its_symmetry_or_its_scale():
    case = acoustic(16)
    cells = box(case)
    speed = cases.cellwise(case.mesh, lambda x: 0 * x[0])
    u, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    a = case.a + ufl.inner(speed * u.dx(0), v) * ufl.dx
    solver = slod.Solver(a, region=cells)
    fine = FineSweep(a, case.kappa)
    for m, value in (speed, 3), (case.A, 1e-9), (case.A, 1e4):
        m.x.array[cells] = value
        data = solver.survey(SOURCES, RECEIVERS)
        assert np.allclose(data, fine.survey(3, SOURCES, RECEIVERS), rtol=1e-7, atol=0)
    assert is_condensed(solver)


def test_a_region_in_a_tuned_layer():
    case = in_a_pml()
    cells = box(case, (0.1, 0.5, 0), 0.1)
    sweep = sweep_of(case, case.kappa, band=BAND, patches="whole", region=cells)
    fine = FineSweep(case.a, case.kappa, case.bcs)
    for step in range(3):
        change(case.A, cells, step)
        slod.Solver(case.a, bcs=case.bcs, patches="whole")  # This tunes the layer for `fine`.
        assert misfit(sweep(10.7), fine.survey(10.7, SOURCES, RECEIVERS)) < 1e-9


def check_random_region(seed):
    """The region is any few cells, and m is continuous, so that it reaches beyond them."""
    rng = np.random.default_rng(seed)
    case = acoustic(int(rng.integers(6, 20)))
    x = midpoints(case.mesh)
    cells = np.flatnonzero(np.sin(x @ rng.normal(0, 9, 3) + 7 * x[:, 0] * x[:, 1]) > 0.9)
    cells = np.union1d(cells, box(case, half=0.1))
    m = fem.Function(case.V)
    m.x.array[:] = 1
    a = slod.helmholtz_form(case.V, case.kappa, A=m)
    solver = slod.Solver(a, region=cells)
    fine = FineSweep(a, case.kappa)
    for _ in range(3):
        J = solver.jacobian(m, SOURCES, RECEIVERS)
        gradient = (J.H @ solver.survey(SOURCES, RECEIVERS).ravel()).real
        m.x.array[: len(gradient)] += 0.1 * np.sign(gradient)
        m.x.scatter_forward()
        assert misfit(solver.survey(SOURCES, RECEIVERS), fine.survey(3, SOURCES, RECEIVERS)) < 1e-3


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_any_region(seed):
    check_random_region(seed)


def test_a_stored_solver_takes_a_region(tmp_path):
    case = acoustic(24)
    cells = box(case)
    slod.Solver(case.a, region=cells).save(tmp_path / "solver.npz")
    solver = slod.Solver.load(tmp_path / "solver.npz", case.a, region=cells)
    change(case.A, cells, 0)
    exact = FineSweep(case.a, case.kappa).survey(3, SOURCES, RECEIVERS)
    assert misfit(solver.survey(SOURCES, RECEIVERS), exact) < 1e-9
    assert is_condensed(solver)


def test_bad_regions():
    case = acoustic(8)
    is_last = case.mesh.comm.rank == case.mesh.comm.size - 1
    for region, kind, message in [
        ([0.5], TypeError, "indices of fine cells"),
        (np.ones(64, dtype=bool), TypeError, "np.flatnonzero"),
        (3, TypeError, "indices of fine cells"),
        ([-1], ValueError, "local indices"),
        ([10**6], ValueError, "local indices"),
        ([], ValueError, "region is empty"),
    ]:
        with pytest.raises(kind, match=message):
            slod.Solver(case.a, region=region if is_last else [])
