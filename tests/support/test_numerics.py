"""The refinement loop, the orthonormaliser and the cache, on seeded random data."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx.support.cache import Cache
from slod_fenicsx.support.orthonormal import new_vectors
from slod_fenicsx.support.refinement import SmallCorrection, SmallResidual, refine

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=40)
SELF = MPI.COMM_SELF


def random_complex(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


@SEEDED
@given(st.integers(0, 999), st.sampled_from([SmallResidual, SmallCorrection]))
def test_refinement_gives_the_solution(seed, criterion):
    rng = np.random.default_rng(seed)
    A = 12 * np.eye(30) + random_complex(rng, 30, 30) / 2
    M = np.linalg.inv(A + 1e-3 * random_complex(rng, 30, 30))
    loads = random_complex(rng, 30, 4) * [1, 0, 1e-30, 1e30]
    refined = refine(A.__matmul__, M.__matmul__, loads, M @ loads, criterion(SELF, 1e-12))
    exact = np.linalg.solve(A, loads)
    assert (refined.errors <= 1e-12).all()
    assert (abs(refined.solutions - exact).max(axis=0) <= 1e-11 * abs(exact).max(axis=0)).all()


@SEEDED
@given(st.integers(0, 999), st.integers(1, 6))
def test_acceleration_mends_a_solver_that_is_far_off_in_few_directions(seed, rank):
    """The plain refinement diverges here."""
    rng = np.random.default_rng(seed)
    A = np.eye(40) + random_complex(rng, 40, rank) @ random_complex(rng, rank, 40)
    loads = random_complex(rng, 40, 2)
    refined = refine(A.__matmul__, np.copy, loads, loads, SmallResidual(SELF, 1e-8))
    assert np.linalg.norm(loads - A @ refined.solutions) <= 1e-8 * np.linalg.norm(loads)
    assert refined.steps <= 2 * rank + 4


def test_a_refinement_that_stalls_ends_and_says_so():
    loads = np.ones((5, 1), dtype=complex)
    refined = refine(np.zeros_like, np.copy, loads, loads, SmallResidual(SELF, 1e-8))
    assert refined.errors == pytest.approx(1)
    assert refined.steps == SmallResidual.patience + 1


@SEEDED
@given(st.integers(0, 999), st.integers(0, 5), st.booleans(), st.sampled_from([1e-3, 1e-11]))
def test_new_vectors_are_orthonormal_and_span_the_columns(seed, rank, is_weighted, accuracy):
    rng = np.random.default_rng(seed)
    weight = sp.diags_array(10 ** rng.uniform(-2, 0, 30) if is_weighted else np.ones(30)).tocsr()
    given = weight if is_weighted else None
    basis = new_vectors(SELF, np.zeros((30, 0)), random_complex(rng, 30, 4) / 9, 1e-9, given)
    outside = random_complex(rng, 30, rank) @ random_complex(rng, rank, 8)
    columns = (basis @ random_complex(rng, 4, 8) + 1e3 * accuracy * outside) / 100
    new = new_vectors(SELF, basis, columns, accuracy / 10, given)
    both = np.hstack([basis, new])
    assert new.shape[1] == rank
    assert np.allclose(both.conj().T @ weight @ both, np.eye(4 + rank), atol=1e-12)
    assert abs(columns - both @ (both.conj().T @ weight @ columns)).max() < accuracy


@SEEDED
@given(st.lists(st.integers(0, 9), max_size=8), st.integers(0, 30))
def test_a_cache_keeps_the_most_urgent_values_that_fit(sizes, room):
    cache = Cache(room, float)
    cache.update(enumerate(sizes))
    kept = cache.keep(range(len(sizes)))
    assert kept == cache.keys()
    assert cache.nbytes <= room
    for key, size in enumerate(sizes):
        assert (key in kept) == (size + sum(sizes[k] for k in kept if k < key) <= room)
