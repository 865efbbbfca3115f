"""Helpers for ragged arrays."""

import hashlib
from typing import Any

import numpy as np

from slod_fenicsx.compilation import jit


def starts(sizes: np.ndarray) -> np.ndarray:
    """Return the (n + 1,) offsets of n consecutive segments of the given sizes."""
    return np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))


def ranges(first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Concatenate `arange(first[i], first[i] + sizes[i])` over all i."""
    offsets = starts(sizes)
    return np.repeat(first - offsets[:-1], sizes) + np.arange(offsets[-1])


def groups_of(keys: np.ndarray) -> list[np.ndarray]:
    """Split the positions of an integer array into one array per distinct value."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def stable_order(keys: np.ndarray, bound: int) -> np.ndarray:
    """Sort integers from zero to below a bound. Sixteen bits let NumPy use its radix sort."""
    return np.argsort(keys.astype(np.uint16) if bound <= 2**16 else keys, kind="stable")


def together(keys: np.ndarray) -> np.ndarray:
    """Return the order that moves equal keys up to the first of them, and leaves the rest."""
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(first[which], kind="stable")


def digest(*arrays: np.ndarray) -> bytes:
    """Return a short key that stands for the contents of contiguous arrays."""
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(array.data)
        hasher.update(b"|")
    return hasher.digest()


@jit
def mix(state: tuple[Any, Any], values: np.ndarray) -> tuple[int, int]:
    """Fold an integer array into a 128-bit hash, for kernels that cannot call `digest`."""
    low, high = np.uint64(state[0]), np.uint64(state[1]) + np.uint64(len(values))
    for value in values:
        low = (low ^ np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        low ^= low >> np.uint64(32)
        high = (high + low) * np.uint64(0xD6E8FEB86659FD93)
        high ^= high >> np.uint64(29)
    return np.int64(low), np.int64(high)  # type: ignore[return-value]


class Pool:
    """A growing flat array, in which kernels find ragged data by offset."""

    def __init__(self, dtype: type) -> None:
        """Start empty."""
        self._buffer: np.ndarray = np.empty(1024, dtype=dtype)
        self.size = 0

    @property
    def array(self) -> np.ndarray:
        """The contents. The view goes stale when the pool grows."""
        return self._buffer[: self.size]

    def reserve(self, count: int) -> int:
        """Make room for `count` more entries and return their offset."""
        offset = self.size
        if offset + count > len(self._buffer):
            grown = np.empty(max(2 * len(self._buffer), offset + count), self._buffer.dtype)
            grown[:offset] = self._buffer[:offset]
            self._buffer = grown
        self.size += count
        return offset

    def append(self, values: np.ndarray) -> int:
        """Add the entries of an array, in row order, and return their offset."""
        offset = self.reserve(values.size)
        self._buffer[offset : self.size] = values.ravel()
        return offset


@jit
def number_by_appearance(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct values of an integer array in the order in which they first appear.

    Returns:
        The number of each entry, and the position of the first entry with each number.
    """
    size = 16
    while size < 2 * len(ids):
        size *= 2
    table = np.full(size, -1, np.int32)
    number = np.empty(len(ids), np.int32)
    first = np.empty(len(ids), np.int32)
    count = 0
    for i in range(len(ids)):
        slot = ((ids[i] * 2654435761) >> 12) & (size - 1)
        while table[slot] >= 0 and ids[first[table[slot]]] != ids[i]:
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot] = count
            first[count] = i
            count += 1
        number[i] = table[slot]
    return number, first[:count]
