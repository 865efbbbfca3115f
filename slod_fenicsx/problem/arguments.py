"""The checks of a band, of the values in it, and of what its fields are combined with."""

from numbers import Integral

from mpi4py import MPI

import numpy as np

from slod_fenicsx.problem.band import Band
from slod_fenicsx.support.arrays import digest
from slod_fenicsx.support.errors import check_unmasked
from slod_fenicsx.support.parallel import collective

#: A value may lie outside the band by this share of its size, which is rounding error.
_ROUNDING = 1e-14
#: A band must be wider than this share of its ends, so that its nodes differ.
_NARROWEST = 1e-11
#: A message lists at most so many values.
_MOST_NAMED = 12


def real_numbers(comm: MPI.Comm, given: object, name: str) -> np.ndarray:
    """Return an array of finite real numbers that is alike on all ranks, or raise. Collective."""
    array = _finite_numbers(comm, given, name, "real numbers")
    if array.imag.any():
        raise ValueError(
            f"{name} must be real. For a complex frequency, write a in terms of omega + iη, "
            "with a Constant η of its own."
        )
    return array.real.copy()


def _finite_numbers(comm: MPI.Comm, given: object, name: str, kind: str = "numbers") -> np.ndarray:
    with collective(comm):
        check_unmasked(given, name)
        try:
            array = np.array(given)
        except ValueError:
            raise TypeError(f"{name} must be an array of {kind}, not {given!r:.60}.") from None
        if array.dtype.kind not in "fiuc":
            raise TypeError(f"{name} must be {kind}, not {given!r:.60}.")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, and not NaN or infinite.")
    array = array.astype(complex)
    if len(set(comm.allgather(digest(array)))) > 1:
        raise ValueError(f"{name} must be the same on all ranks. Give every rank all of them.")
    return array


def is_wide(band: Band) -> bool:
    """Tell whether a band has room for nodes."""
    return band.width > _NARROWEST * max(abs(band.low), abs(band.high))


def check_band(comm: MPI.Comm, band: object, may_be_point: bool = False) -> Band:
    """Return a user's band. Collective."""
    ends = real_numbers(comm, band, "The ends of the band")
    if ends.shape != (2,):
        raise ValueError(f"The band must be a pair (low, high), but has shape {ends.shape}.")
    low, high = ends.tolist()
    if not is_wide(Band(low, high)) and not (may_be_point and low <= high):
        raise ValueError(
            f"The band must be a pair (low, high) with low < high, not ({low:g}, {high:g}). For a "
            "single value, use Solver.survey."
        )
    return Band(low, high)


def check_values(comm: MPI.Comm, values: object, band: Band) -> np.ndarray:
    """Return a user's values, which must lie in the band. Collective."""
    numbers = real_numbers(comm, values, "The values")
    slack = _ROUNDING * max(abs(band.low), abs(band.high))
    outside = numbers[(numbers < band.low - slack) | (numbers > band.high + slack)]
    if len(outside):
        raise ValueError(
            f"omega = {name_values(outside)} lies outside the band from {band}. Choose a band "
            "that holds all values, in the units of omega."
        )
    return np.asarray(numbers.clip(band.low, band.high))


def check_source(comm: MPI.Comm, source: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return the flat amplitudes of the loads, for a user's index or amplitudes. Collective.

    `shape` is (sources,), or (sources, components) for points in a vector field. One of those is
    indexed by a pair.
    """
    given = _finite_numbers(comm, source, "source")
    if given.shape == shape:
        return given.ravel()
    index = tuple(np.ravel(np.array(source, dtype=object)))
    is_integer = [isinstance(i, Integral) and not isinstance(i, bool) for i in index]
    if len(index) != len(shape) or given.ndim != len(shape) - 1 or not all(is_integer):
        advice = "the index of a source" if len(shape) == 1 else "a pair (point, direction)"
        raise ValueError(
            f"source must be {advice}, or an array of amplitudes of shape {shape}, not "
            f"{source!r:.60}."
        )
    if not all(-size <= i < size for i, size in zip(index, shape, strict=True)):
        raise ValueError(
            f"source = {source} is out of range: indices count from 0, and stay below "
            f"{' and '.join(map(str, shape))}."
        )
    amplitudes = np.zeros(shape, dtype=complex)
    amplitudes[index] = 1
    return amplitudes.ravel()


def check_weights(comm: MPI.Comm, weights: object, count: int) -> np.ndarray:
    """Return the weights of some sums, or of one, over so many values. Collective."""
    given = _finite_numbers(comm, weights, "weights")
    if given.ndim not in (1, 2) or given.shape[-1] != count:
        raise ValueError(
            f"weights must have the shape (k, {count}), with a row for each sum and a column for "
            f"each value, but has the shape {given.shape}."
        )
    return given


def name_values(values: np.ndarray) -> str:
    """List some values for a message."""
    ordered = np.unique(values)
    named = ", ".join(f"{value:.8g}" for value in ordered[:_MOST_NAMED])
    if len(ordered) > _MOST_NAMED:
        named += f" and {len(ordered) - _MOST_NAMED} more up to {ordered[-1]:.8g}"
    return named
