"""The parts of a sweep that need no mesh: its policy, its interpolation and its samples."""

from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx.problem.band import Band, value_weights
from slod_fenicsx.slod.band.policy import Refinement, Shortfall, new_nodes, next_refinement
from slod_fenicsx.slod.band.samples import SparseSamples

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=100)
POOR_INTERPOLATION = Shortfall(interpolation=30, basis=0.01, nodes=5, tail=1e-3, decay=0.4, drift=1)
POOR_BASIS = replace(POOR_INTERPOLATION, interpolation=0.01, basis=30)


def test_nodes_are_added_before_the_band_is_split():
    assert next_refinement(POOR_INTERPOLATION, inf) == Refinement.MORE_NODES
    assert next_refinement(replace(POOR_INTERPOLATION, nodes=17), inf) == Refinement.SPLIT
    far_off = replace(POOR_INTERPOLATION, nodes=9, interpolation=1e3, decay=0.9)
    assert next_refinement(far_off, inf) == Refinement.SPLIT


def test_a_poor_basis_is_improved_unless_it_is_poor_far_from_its_anchor_only():
    assert next_refinement(POOR_BASIS, inf) == Refinement.BETTER_BASIS
    assert next_refinement(replace(POOR_BASIS, drift=100), inf) == Refinement.SPLIT
    assert next_refinement(replace(POOR_BASIS, has_best_basis=True), inf) is None


def test_a_series_that_has_reached_rounding_gets_no_more_nodes():
    assert next_refinement(replace(POOR_INTERPOLATION, tail=1e-15), inf) is None
    stalled = replace(POOR_INTERPOLATION, nodes=9, tail=1e-5, decay=0.9)
    assert next_refinement(stalled, inf) is not None
    assert next_refinement(replace(stalled, rounding=1e-4), inf) is None


@SEEDED
@given(
    st.sampled_from([0.0, 0.6, 1e3, inf]),
    st.sampled_from([0.0, 0.6, 1e3, inf]),
    st.floats(0.1, 1e3),
    st.sampled_from([0, 3, 50, inf]),
)
def test_refinements_end_and_stay_affordable(interpolation, basis, drift, affordable):
    """Nothing ever helps here, and a better basis is always granted."""
    shortfall = Shortfall(interpolation, basis, nodes=5, tail=1e-3, decay=0.4, drift=drift)
    steps = 0
    while refinement := next_refinement(shortfall, affordable - shortfall.all_nodes):
        built = shortfall.all_nodes + new_nodes(refinement, shortfall.nodes)
        shortfall = replace(shortfall, all_nodes=built)
        if refinement == Refinement.MORE_NODES:
            shortfall = replace(shortfall, nodes=2 * shortfall.nodes - 1)
        elif refinement == Refinement.SPLIT:
            shortfall = replace(shortfall, nodes=5, splits=shortfall.splits + 1)
        steps += 1
        assert steps < 50
    assert shortfall.all_nodes <= affordable


@SEEDED
@given(st.floats(-50, 50), st.floats(0.1, 50), st.sampled_from([3, 5, 9, 17]), st.floats(0, 1))
def test_nodes_nest_and_reproduce_polynomials(low, width, count, place):
    band = Band(low, low + width)
    assert band.nodes(2 * count - 1)[::2] == band.nodes(count)
    polynomial = np.polynomial.Polynomial(np.cos(np.arange(count)), domain=[band.low, band.high])
    value = low + place * width
    weights = value_weights(count, band.scaled(value))
    assert abs(weights @ polynomial(np.array(band.nodes(count))) - polynomial(value)) < 1e-9


@SEEDED
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3, 1.0]))
def test_samples_of_any_patterns_combine_as_dense_matrices(seed, density):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(3, 4, 5)) * (rng.random((3, 4, 5)) < density)
    weights = rng.normal(size=3)
    combined = SparseSamples([sp.csr_array(matrix) for matrix in dense]).combination(weights)
    assert np.allclose(combined.toarray(), np.tensordot(weights, dense, 1))


def test_an_anchor_that_has_aged_is_selected_again():
    assert next_refinement(replace(POOR_BASIS, aging=3), inf) == Refinement.NEW_ANCHOR
    assert next_refinement(replace(POOR_BASIS, aging=1.1), inf) == Refinement.BETTER_BASIS
    assert next_refinement(replace(POOR_INTERPOLATION, aging=3), inf) == Refinement.MORE_NODES
