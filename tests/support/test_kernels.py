"""The compiled loops against NumPy and SciPy, on seeded random data."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx.slod.fine._dissection import bisect
from slod_fenicsx.slod.fine._fronts import Factor
from slod_fenicsx.slod.fine.interior import Sparse
from slod_fenicsx.slod.fine.matrix import Register
from slod_fenicsx.support import _loops
from slod_fenicsx.support._dense import invert_in_place
from slod_fenicsx.support._maps import Maps, Rows
from slod_fenicsx.support.sides import Side

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**16)
types = pytest.mark.parametrize("dtype", [float, complex])


def random(rng, dtype, *shape):
    real, imaginary = rng.normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@types
@pytest.mark.parametrize("n", [1, 7, 20, 21, 90, 270])
def test_inverse_needs_no_diagonal_and_reports_singularity(dtype, n):
    a = random(np.random.default_rng(n), dtype, n, n)
    if n > 1:
        np.fill_diagonal(a, 0)
    # The rows of this copy are further apart than their length, as in a front.
    inverse = np.pad(a, 2)[2:-2, 2:-2]
    assert invert_in_place(inverse)
    np.testing.assert_allclose(inverse @ a, np.eye(n), atol=1e-8)
    a[n // 2] = 0
    assert not invert_in_place(a)


@quick
@given(seed=seeds, k=st.integers(1, 4), transposed=st.booleans())
def test_maps_are_a_sparse_matrix(seed, k, transposed):
    rng = np.random.default_rng(seed)
    dense = np.zeros((20, 20), complex)
    entries = []
    for dtype in (np.float64, np.complex128, np.float32, np.complex64):
        rows = rng.choice(20, rng.integers(0, 9), replace=False)
        columns = rng.choice(20, rng.integers(0, 9), replace=False)
        scalar = complex if np.dtype(dtype).kind == "c" else float
        term = random(rng, scalar, len(rows), len(columns)).astype(dtype)
        entries.append((term, rows, columns))
        dense[np.ix_(rows, columns)] += term
    x = Rows(20, k)
    y = Rows(20, k)
    everything = np.arange(20, dtype=np.int32)
    x.add(rng.integers(20, size=6, dtype=np.int32), random(rng, complex, 6, k))
    wanted = rng.random(20) < 0.7
    Maps(entries).add_product(x, y, -1, transposed, wanted.view(np.uint8))
    expected = -(dense.T if transposed else dense) @ x.take(everything) * wanted[:, None]
    np.testing.assert_allclose(y.take(everything), expected, atol=1e-12)


class OneRank:
    size = 1
    rank = 0


@quick
@given(seed=seeds, width=st.integers(1, 11), symmetric=st.booleans(), lossy=st.floats(0, 0.2))
def test_fronts_solve_and_leave_the_schur_complement(seed, width, symmetric, lossy):
    """A grid of random element matrices, a few of them complex, with some unknowns shared."""
    rng = np.random.default_rng(seed)
    cells = np.indices((width, width)).reshape(2, -1).T
    rows, depth = bisect(cells + rng.uniform(0.3, 0.7, cells.shape))
    nodes = (cells @ [width + 1, 1])[:, None] + [0, 1, width + 1, width + 2]
    unknowns, first = _loops.number_by_appearance(nodes[rows].ravel())
    matrices = random(rng, float, len(cells), 4, 4) + 8 * np.eye(4) + 0j
    matrices[rng.random(len(cells)) < lossy] *= 1 + 1j
    if symmetric:
        matrices = matrices + matrices.mT
    register = Register(OneRank, 1e-13, [], {})
    sources = (cells[rows, :1] % 2).astype(np.int32)
    shared = rng.random(len(first)) < 0.2
    structure = register.structure(unknowns.reshape(-1, 4), shared, sources, depth, (4, 1))
    loads = np.ones((len(cells), 4, 1), complex)
    matrix = register.matrix(structure, matrices, loads, rows.astype(np.int64), 2)
    assert matrix.symmetric == symmetric
    values = register.values[matrix.kind]
    n = structure.num_interior
    d = structure.num_dofs
    M = sp.csr_array((values, structure.indices, structure.indptr)).toarray()
    where = structure.element_rows
    summed = sp.coo_array((matrices[rows].ravel(), (where.repeat(4), np.tile(where, 4).ravel())))
    np.testing.assert_allclose(M[:d, :d], summed.toarray(), atol=1e-13)

    factor = Factor()
    schur = factor.eliminate(structure, values, symmetric)
    expected = M[n:, n:] - M[n:, :n] @ np.linalg.solve(M[:n, :n], M[:n, n:])
    np.testing.assert_allclose(schur, expected, atol=1e-10)
    rounded = Factor().eliminate(structure, values, symmetric, single=True)
    assert rounded.itemsize == schur.itemsize // 2
    np.testing.assert_allclose(rounded, expected, atol=1e-4 * abs(expected).max())
    sparse = Sparse.of(matrix, values, None)
    np.testing.assert_allclose(sparse.values(), values, atol=1e-14)
    for side, A, S in ((Side.FORM, M, schur), (Side.TRANSPOSE, M.T, schur.T)):
        x = random(rng, complex, len(M), 3)
        np.testing.assert_allclose(structure.times(values, x), M @ x, atol=1e-12)
        product = sparse.factored().times_complement(x[n:], side)
        np.testing.assert_allclose(product, S @ x[n:], atol=1e-9)
        for sweeps in (factor, sparse.factored()):
            work = A @ x
            sweeps.condense(work, side)
            np.testing.assert_allclose(work[n:], S @ x[n:], atol=1e-9)
            work[n:] = x[n:]
            sweeps.extend(work, side, loaded=True)
            np.testing.assert_allclose(work, x, atol=1e-9)


@quick
@given(seed=seeds, dim=st.integers(1, 3))
def test_bisection_depends_on_neither_order_nor_rounding(seed, dim):
    rng = np.random.default_rng(seed)
    x = np.indices(rng.integers(1, 8, dim)).reshape(dim, -1).T.astype(float, order="C")
    shuffled = rng.permutation(x)
    order = bisect(1e3 + 0.1 * shuffled + 1e-11 * rng.normal(size=x.shape))[0]
    np.testing.assert_array_equal(shuffled[order], x[bisect(x)[0]])


@quick
@given(st.lists(st.integers(0, 2**40), max_size=20), seeds)
def test_numbering_by_appearance(values, seed):
    ids = np.random.default_rng(seed).permutation(np.array(values * 3, dtype=np.int64))
    number, first = _loops.number_by_appearance(ids)
    assert ids[first].tolist() == list(dict.fromkeys(ids.tolist()))
    np.testing.assert_array_equal(ids[first][number], ids)


@quick
@given(seed=seeds)
def test_checksum_sees_swaps_and_signs(seed):
    x = np.random.default_rng(seed).normal(size=9)
    swapped = x[[1, 0, *range(2, 9)]]
    negated = np.concatenate([-x[:2], x[2:]])
    variants = [x, swapped, negated, np.nextafter(x, 9), x.copy()]
    assert len({_loops.checksum(variant.view(np.uint8)) for variant in variants}) == 4
