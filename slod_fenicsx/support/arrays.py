"""Helpers for ragged arrays."""

import hashlib

import numpy as np


def starts(sizes: np.ndarray | list[int]) -> np.ndarray:
    """Return the (n + 1,) offsets of n consecutive segments of the given sizes."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=offsets[1:])
    return offsets


def ranges(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenate `arange(first[i], first[i] + sizes[i])` over all i."""
    offsets = starts(sizes)
    return (first - offsets[:-1]).repeat(sizes) + np.arange(offsets[-1])


def groups_of(keys: np.ndarray) -> list[np.ndarray]:
    """Split the positions of an integer array into one array per distinct value."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def stable_order(keys: np.ndarray, bound: int) -> np.ndarray:
    """Sort integers from zero to below a bound. Sixteen bits let NumPy use its radix sort."""
    return np.argsort(keys.astype(np.uint16) if bound <= 2**16 else keys, kind="stable")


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


def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a @ b, both of one precision, without making a real a complex."""
    if a.dtype.kind == "c" or b.dtype.kind != "c" or not b.size:
        return a @ b
    return (a @ np.ascontiguousarray(b).view(a.dtype)).view(b.dtype)


def rounded(array: np.ndarray, single: bool) -> np.ndarray:
    """Return an array in single precision if asked to, else itself."""
    return (
        array.astype(np.complex64 if array.dtype.kind == "c" else np.float32) if single else array
    )


def by_rows(columns: np.ndarray) -> np.ndarray:
    """Copy a matrix into C order; in strips that stay in the cache, which NumPy does not do."""
    rows = np.empty(columns.shape, columns.dtype)
    for first in range(0, len(rows), 256):
        rows[first : first + 256] = columns[first : first + 256]
    return rows
