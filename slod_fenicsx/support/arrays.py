"""Helpers for NumPy arrays: ragged ones, their keys and sizes, their precision and memory order."""

import hashlib
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

#: A copy that changes the memory order takes so many rows at once, which stay in the cache.
_STRIP_ROWS = 256


class HoldsArrays(Protocol):
    """An array, or an object that holds some."""

    @property
    def nbytes(self) -> int:
        """The memory of their entries."""


def total_bytes(items: Iterable[HoldsArrays]) -> int:
    """Return the memory of some items. One that occurs several times counts once."""
    distinct = {id(item): item for item in items}
    return sum(item.nbytes for item in distinct.values())


def attribute_bytes(holder: object) -> int:
    """Return the memory of those attributes of an object that are arrays."""
    return total_bytes(value for value in vars(holder).values() if isinstance(value, np.ndarray))


def sparse_bytes(matrix: sp.csr_array) -> int:
    """Return the memory of a sparse matrix."""
    return total_bytes([matrix.data, matrix.indices, matrix.indptr])


def starts(sizes: np.ndarray | list[int]) -> np.ndarray:
    """Return the (n + 1,) offsets of n consecutive segments of the given sizes."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


def segments(array: np.ndarray, sizes: np.ndarray | list[int]) -> list[np.ndarray]:
    """Return views of the consecutive segments of an array that have the given sizes."""
    return [array[first:end] for first, end in pairwise(starts(sizes).tolist())]


def ranges(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenate `arange(first[i], first[i] + sizes[i])` over all i."""
    offsets = starts(sizes)
    return (first - offsets[:-1]).repeat(sizes) + np.arange(offsets[-1])


def groups_of(keys: np.ndarray) -> list[np.ndarray]:
    """Split the positions of an integer array into one array per distinct value."""
    if len(keys) == 0:
        return []
    order = np.argsort(keys, kind="stable")
    changes = np.flatnonzero(np.diff(keys[order])) + 1
    return np.split(order, changes)


def stable_order(keys: np.ndarray, bound: int) -> np.ndarray:
    """Return the stable order of integers that lie from zero to below a bound."""
    if bound <= 2**16:
        # With sixteen bits NumPy uses its radix sort.
        keys = keys.astype(np.uint16)
    return np.argsort(keys, kind="stable")


def digest(*arrays: np.ndarray) -> bytes:
    """Return a short key that stands for the contents of arrays."""
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(np.ascontiguousarray(array).ravel().data)
        hasher.update(b"|")
    return hasher.digest()


def random_phases(shape: tuple[int, ...]) -> np.ndarray:
    """Return random numbers of modulus one, the same at each call."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def probe_weights(count: int, probes: int) -> np.ndarray:
    """Return at most so many combinations of `count` columns that keep norms, on average."""
    if count <= probes:
        return np.eye(count, dtype=complex)
    return random_phases((count, probes)) / np.sqrt(probes)


def times(a: Any, b: np.ndarray) -> np.ndarray:
    """Return a @ b, both of one precision, without making a real a complex. a may be sparse."""
    if a.dtype.kind == "c" or b.dtype.kind != "c" or not b.size:
        return a @ b
    # The real and imaginary parts of b are taken as columns of their own.
    parts = np.ascontiguousarray(b).view(a.dtype)
    return (a @ parts).view(b.dtype)


def as_dense(matrix: Any) -> np.ndarray:
    """Return a sparse or a dense matrix as a dense one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def real_parts(values: np.ndarray) -> np.ndarray:
    """View a vector in double precision as one column if it is real, and as two if complex."""
    return values.view(float).reshape(len(values), values.itemsize // 8)


def is_single(array: np.ndarray) -> bool:
    """Tell whether a real or complex array is in single precision."""
    return array.dtype.char in "fF"


def rounded(array: np.ndarray, single: bool) -> np.ndarray:
    """Return an array in single precision if asked to, else itself."""
    if not single:
        return array
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32, copy=False)


def widened(array: np.ndarray) -> np.ndarray:
    """Return an array in double precision."""
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def from_upper_triangle(upper: sp.csr_array) -> sp.csr_array:
    """Return the symmetric matrix with a given upper triangle."""
    return sp.csr_array(upper + sp.triu(upper, 1).T)


def by_rows(columns: np.ndarray) -> np.ndarray:
    """Return a matrix in C order. Unlike NumPy, this copies in strips that stay in the cache."""
    if columns.flags.c_contiguous:
        return columns
    rows = np.empty(columns.shape, columns.dtype)
    for first in range(0, len(rows), _STRIP_ROWS):
        strip = slice(first, first + _STRIP_ROWS)
        rows[strip] = columns[strip]
    return rows
