"""The coarse level of a band: its pattern, its dense fronts, and its graded boxes."""

from fixtures import cases
from fixtures.fine_sweep import FineSweep

import numpy as np
import pytest
from checks import medium, misfit

import slod_fenicsx as slod
from slod_fenicsx.engines.interpolated import Interpolated
from slod_fenicsx.slod.band.factors import CoarseFactors
from slod_fenicsx.support.sides import Side
from tests.test_region import counting, in_a_pml
from tests.test_sweep import RECEIVERS, SOURCES, acoustic, nodes_of


@pytest.mark.parametrize("num_triangles", [1, 2])
def test_dense_fronts_and_mumps_solve_as_numpy_does(num_triangles):
    case = acoustic(40)
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 20)
    sweep = slod.Sweep(case.a, case.kappa, (20, 21), SOURCES, RECEIVERS, coarse, patches="tiles")
    pattern = nodes_of(sweep).segments[0].basis.pattern
    assert len(pattern.pivots) > 3
    rng = np.random.default_rng(num_triangles)
    entries = pattern.new_entries(symmetric=num_triangles == 1)
    entries.values[:] = rng.normal(size=(num_triangles, 2 * pattern.num_entries)).view(complex)
    triangles = pattern.triangles(entries)
    triangles[:, pattern.diagonal] = 100j
    K = pattern.matrix(triangles, upper=False).toarray()
    loads = rng.normal(size=(pattern.size, 3)) + 0j
    factors = CoarseFactors(pattern, None)
    for factor in factors.factor, factors.factor_with_pivoting:
        factor(triangles)
        assert factors.by_fronts == (factor == factors.factor)
        for side, matrix in zip(Side, (K, K.T), strict=True):
            assert misfit(factors.solve(loads, side), np.linalg.solve(matrix, loads)) < 1e-12
            assert misfit(pattern.times(triangles, loads, side), matrix @ loads) < 1e-13


@pytest.mark.slow
def test_spare_functions_in_a_layer_call_for_no_more_nodes():
    """On such small coarse cells, dense fronts leave much of them in the solutions."""
    case = in_a_pml(96)
    coarse = slod.CoarseMesh.boxes(case.mesh, 1 / 24)
    survey = SOURCES, RECEIVERS
    sweep = slod.Sweep(case.a, case.kappa, (10, 12), *survey, coarse, case.bcs, patches="tiles")
    with counting(Interpolated, "refine") as refined:
        data = sweep([10, 12])
    assert not refined.called
    assert misfit(data[1], FineSweep(case.a, case.kappa, case.bcs).survey(12, *survey)) < 1e-3


@pytest.mark.slow
def test_boxes_are_wider_where_the_waves_are_longer():
    case = medium(cases.unit_box(160), 60, lambda x: 1 + 3 * (x[1] < 0.8))
    sweep = slod.Sweep(case.a, case.kappa, (55, 60), SOURCES, RECEIVERS, patches="tiles")
    graph = sweep._context.job.graph
    heights = (graph.upper - graph.lower)[:, 1]
    assert heights[graph.centres[:, 1] < 0.6].min() > heights[graph.centres[:, 1] > 0.85].max()
    assert misfit(sweep(57.0), FineSweep(case.a, case.kappa).survey(57, SOURCES, RECEIVERS)) < 1e-3
    assert sweep.report.nodes >= 5
    assert sweep.report.direct_solves == 0
