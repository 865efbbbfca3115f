"""The fields of sweeps, and their sums, against fresh direct solves."""

import tracemalloc

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
import ufl
from checks import misfit, with_flow
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import slod_fenicsx as slod
from slod_fenicsx.slod.band import node_builder
from tests.test_sweep import (
    BAND,
    RECEIVERS,
    SOURCES,
    VALUES,
    acoustic,
    cavity,
    elastic,
    in_a_pml,
    maxwell,
    sweep_of,
)

ROUTES = ("tiles", "auto", "whole")


def check_route(sweep, patches):
    """Check that nodes have done all, on several patches, if tiles were asked for."""
    if patches == "tiles":
        assert sweep.report.direct_solves == 0
        assert sweep.report.nodes >= 5
        assert all(
            len(each.basis.plan.patches) > 1 for each in sweep._control.surrogates[0].segments
        )


def largest_error(fine, fields, exact):
    return max(misfit(fine.gather(u.x.array), e) for u, e in zip(fields, exact, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("patches", ROUTES)
@pytest.mark.parametrize(
    "make",
    [acoustic, in_a_pml, elastic, maxwell, lambda: with_flow(acoustic()), lambda: cavity(1e3)],
)
def test_fields_are_those_of_direct_solves(make, patches):
    case = make()
    sweep = sweep_of(case, case.kappa, patches=patches)
    fine = FineSweep(case.a, case.kappa, case.bcs)
    source = (1, 0) if case.V.value_shape else 1
    exact = [fine.fields(value, SOURCES[1:])[:, 0] for value in VALUES]
    assert largest_error(fine, sweep.fields(VALUES, source), exact) < 2e-3
    assert 0 < sweep.report.field_error_estimate <= 2e-3
    assert case.kappa.value == 3
    check_route(sweep, patches)


@pytest.mark.parametrize("patches", ROUTES)
def test_sums_with_amplitudes_dirichlet_values_and_a_load_that_varies(patches):
    case = acoustic(36)
    omega = case.kappa
    x = ufl.SpatialCoordinate(case.mesh)
    g = ufl.exp(1j * omega * x[1])
    tags = slod.tag_boundary(case.mesh, {1: lambda x: x[0] < 1e-9})
    case = cases.Case(
        case.V, case.a, omega, bcs=[slod.dirichlet_bc(case.V, g, facet_tags=tags, tags=1)]
    )
    wave = ufl.inner(30 * ufl.exp(1j * omega * x[0]), ufl.TestFunction(case.V)) * ufl.dx(degree=2)
    sources = [slod.PointSource(SOURCES[0]), wave]
    sweep = sweep_of(case, omega, (sources, RECEIVERS), (10, 14), patches)
    values = np.linspace(10, 14, 11)
    weights = np.exp(-1j * np.outer([0.0, 0.3, 0.5], values))
    fine = FineSweep(case.a, omega, case.bcs)
    both = [(slod.PointSource(SOURCES[0], 2.0), 3j * wave)]
    exact = weights @ [fine.fields(value, both, g)[:, 0] for value in values]
    assert largest_error(fine, sweep.fields(values, [2, 3j], weights), exact) < 2e-3
    assert largest_error(fine, [sweep.fields(values, [2, 3j], weights[1])], exact[1:2]) < 2e-3
    check_route(sweep, patches)


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "auto"])
def test_fields_follow_tol(patches):
    case = acoustic()
    sweep = sweep_of(case, case.kappa, band=(10, 12), patches=patches, tol=1e-6)
    values = np.linspace(10, 12, 30)
    fine = FineSweep(case.a, case.kappa)
    exact = [fine.fields(value, SOURCES)[:, 0] for value in values[::7]]
    assert largest_error(fine, sweep.fields(values)[::7], exact) < 2e-6


def test_nodes_keep_their_shapes_only_once_fields_are_asked_for():
    case = acoustic(36)
    sweep = sweep_of(case, case.kappa, band=(10, 12))
    values = np.linspace(10, 12, 40)
    sweep(values)
    nodes = sweep._control.surrogates[0].segments[0].model.nodes
    assert all(node.shapes is None for node in nodes)
    first = sweep.fields(values)[7]
    assert all(node.shapes is not None for node in nodes)
    assert misfit(sweep.fields(values)[7].x.array, first.x.array) < 1e-6


def test_nodes_without_room_for_their_shapes_are_built_again(monkeypatch):
    case = acoustic(36)
    kept = sweep_of(case, case.kappa, band=(10, 12)).fields(11.3)
    monkeypatch.setattr(node_builder, "_FOR_SHAPES", 0.0)
    sweep = sweep_of(case, case.kappa, band=(10, 12))
    again = sweep.fields(11.3)
    assert all(node.shapes is None for node in sweep._control.surrogates[0].segments[0].model.nodes)
    fine = FineSweep(case.a, case.kappa)
    assert misfit(fine.gather(again.x.array), fine.gather(kept.x.array)) < 1e-6


def test_many_receivers_do_not_keep_a_source_from_its_field():
    case = acoustic(36)
    many = np.random.default_rng(0).random((1500, 2))
    fine = FineSweep(case.a, case.kappa)
    for sources, receivers in (SOURCES, many), (many, SOURCES):
        sweep = sweep_of(case, case.kappa, (sources, receivers), (10, 11))
        exact = fine.fields(10.4, sources[1:2]).T
        # So many values are worth nodes with local solutions for all sources.
        for values in [10.4], np.linspace(10.4, 11, 120):
            assert largest_error(fine, sweep.fields(values, 1)[:1], exact) < 2e-3
            check_route(sweep, "tiles")


@pytest.mark.slow
@pytest.mark.parametrize("patches", ["tiles", "whole"])
def test_a_sum_does_not_hold_the_fields_of_all_values(patches):
    case = acoustic(96)
    sweep = sweep_of(case, case.kappa, band=(10, 11), patches=patches)

    def peak(count):
        values = np.linspace(10, 11, count)
        tracemalloc.start()
        sweep.fields(values, weights=np.ones((2, count)))
        nbytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return nbytes

    peak(2)
    assert peak(110) - peak(10) < 25 * 16 * 97**2


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.floats(*BAND), min_size=1, max_size=12), st.integers(0, 99))
def test_a_sum_is_that_of_the_single_fields(values, seed):
    case = acoustic(12)
    sweep = sweep_of(case, case.kappa, patches="whole")
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=(3, len(values)))
    amplitudes = rng.normal(size=2)
    singles = [[u.x.array for u in sweep.fields(values, source)] for source in (0, 1)]
    sums = [u.x.array for u in sweep.fields(values, amplitudes, weights)]
    assert misfit(np.array(sums), weights @ np.tensordot(amplitudes, singles, 1)) < 1e-10


def test_bad_input():
    case = acoustic(12)
    sweep = sweep_of(case, case.kappa, patches="whole")
    for options, message in [
        ({"weights": np.ones((2, 3))}, r"weights must have the shape \(k, 7\)"),
        ({"weights": np.full((2, 7), np.nan)}, "weights must be finite"),
        ({"source": 2}, "out of range"),
        ({"source": 0.5}, "the index of a source"),
        ({"source": [1, 2, 3]}, r"amplitudes of shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep.fields(VALUES, **options)
    with pytest.raises(ValueError, match="21 lies outside the band"):
        sweep.fields([21])
    assert sweep.fields([]) == []
    small = sweep_of(case, case.kappa, patches="whole", memory_limit=1e6)
    with pytest.raises(MemoryError, match="fewer fields"):
        small.fields(np.linspace(*BAND, 5000))
    solid = elastic()
    with pytest.raises(ValueError, match=r"a pair \(point, direction\)"):
        sweep_of(solid, solid.kappa, patches="whole").fields(VALUES)


def test_a_singular_value_is_named():
    case = acoustic(12)
    a = slod.helmholtz_form(case.V, case.kappa, impedance=False)
    sweep = slod.Sweep(a, case.kappa, (0, 1), SOURCES, RECEIVERS)
    with pytest.raises(ValueError, match="At omega = 0: The problem is singular"):
        sweep.fields([0, 0.5])
    assert isinstance(sweep.fields(0.5), fem.Function)
