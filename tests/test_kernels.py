"""The compiled kernels against NumPy, on seeded random matrices."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slod_fenicsx import dense
from slod_fenicsx.fine import banded
from slod_fenicsx.support.arrays import number_by_appearance

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
sizes, seeds = st.integers(0, 12), st.integers(0, 2**16)
types = pytest.mark.parametrize("dtype", [float, complex])


def random(seed, dtype, *shape):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@types
@quick
@given(m=sizes, n=sizes, k=sizes, seed=seeds, transposed=st.booleans())
def test_product_of_views(dtype, m, n, k, seed, transposed):
    whole, result = random(seed, dtype, 30, 30), random(seed + 1, dtype, 20, 20)
    a, b = whole[1 : 1 + m, 2 : 2 + k], (whole.T if transposed else whole)[3 : 3 + k, 5 : 5 + n]
    expected = result.copy()
    expected[:m, 1 : 1 + n] -= a @ b
    dense.gemm(-1.0, a, b, 1.0, result[:m, 1 : 1 + n])
    np.testing.assert_allclose(result, expected, atol=1e-12)


@types
@pytest.mark.parametrize("n", [1, 7, 64, 65, 90])
def test_inverse_needs_no_diagonal_and_reports_singularity(dtype, n):
    a = random(n, dtype, n, n) * (1 - np.eye(n) * (n > 1))
    inverse = a.copy()
    assert dense.invert(inverse)
    np.testing.assert_allclose(inverse @ a, np.eye(n), atol=1e-9)
    a[n // 2] = 0
    assert not dense.invert(a)


@types
@quick
@given(n=st.integers(1, 30), band=st.integers(1, 8), seed=seeds)
def test_banded_solve_with_pivoting(dtype, n, band, seed):
    i, j = np.nonzero(abs(np.subtract.outer(range(n), range(n))) <= band)
    A, stride = np.zeros((n, n), dtype), min(3 * band, n)
    A[i, j] = random(seed, dtype, len(i)) * np.where(i == j, 1e-3, 1)
    storage = np.zeros(n * (stride + 1), dtype)
    storage[i * stride + j] = A[i, j]
    b = random(seed + 1, dtype, n, 3)
    x = b.copy()
    banded.solve(banded.factor(storage, n, band, stride), x)
    assert abs(A @ x - b).max() <= 1e-11 * max(1, abs(x).max())


@types
@quick
@given(n=st.integers(2, 25), seed=seeds, exponent=st.integers(2, 10))
def test_smallest_singular_pair(dtype, n, seed, exponent):
    left, _, right = np.linalg.svd(random(seed, dtype, 40, n), full_matrices=False)
    sigma = np.append(np.geomspace(1, 10.0 ** (2 - exponent), n - 1), 10.0**-exponent)
    columns = np.ascontiguousarray((left * sigma @ right).T)
    dense.triangulate(columns)
    value, vector, next_at_least, largest_at_most = dense.smallest_singular_pair(columns.T)
    assert value == pytest.approx(sigma[-1], rel=1e-4)
    assert abs(right[-1] @ vector) == pytest.approx(1, abs=1e-10)
    assert sigma[-2] / n <= next_at_least <= sigma[-2] * (1 + 1e-6)
    assert 1 - 1e-12 <= largest_at_most <= n


@quick
@given(st.lists(st.integers(0, 2**40), max_size=20), seeds)
def test_numbering_by_appearance(values, seed):
    ids = np.random.default_rng(seed).permutation(np.array(values * 3, dtype=np.int64))
    number, first = number_by_appearance(ids)
    assert ids[first].tolist() == list(dict.fromkeys(ids.tolist()))
    np.testing.assert_array_equal(ids[first][number], ids)


def test_cached_kernel_follows_a_change_in_another_file(tmp_path):
    """As after a `git pull` that touches only the file of a kernel two calls down."""

    def write(name, imports, value):
        head = f"from slod_fenicsx.compilation import jit\n{imports}\n"
        (tmp_path / f"{name}.py").write_text(f"{head}@jit\ndef {name}():\n    return {value}\n")

    def run():
        """Return the result, and how often it came from the cache."""
        code = "from top import top; print(top(), sum(top.stats.cache_hits.values()))"
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split()

    write("top", "import middle", "middle.middle()")
    write("middle", "from bottom import bottom", "bottom()")
    write("bottom", "", 1)
    assert (run(), run()) == ([b"1", b"0"], [b"1", b"1"])
    write("bottom", "", 22)
    assert run() == [b"22", b"0"]
