"""The checks of a band and of the values in it."""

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
    with collective(comm):
        check_unmasked(given, name)
        try:
            array = np.array(given)
        except ValueError:
            raise TypeError(
                f"{name} must be an array of real numbers, not {given!r:.60}."
            ) from None
        if array.dtype.kind not in "fiuc":
            raise TypeError(f"{name} must be real numbers, not {given!r:.60}.")
        if array.imag.any():
            raise ValueError(
                f"{name} must be real. For a complex frequency, write a in terms of omega + iη, "
                "with a Constant η of its own."
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, and not NaN or infinite.")
    numbers = array.real.astype(float)
    if len(set(comm.allgather(digest(numbers)))) > 1:
        raise ValueError(f"{name} must be the same on all ranks. Give every rank all of them.")
    return numbers


def is_wide(band: Band) -> bool:
    """Tell whether a band has room for nodes."""
    return band.width > _NARROWEST * max(abs(band.low), abs(band.high))


def check_band(comm: MPI.Comm, band: object) -> Band:
    """Return a user's band. Collective."""
    ends = real_numbers(comm, band, "The ends of the band")
    if ends.shape != (2,):
        raise ValueError(f"The band must be a pair (low, high), but has shape {ends.shape}.")
    low, high = ends.tolist()
    if not is_wide(Band(low, high)):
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
            f"omega = {name_values(outside)} lies outside the band from {band}. Build the Sweep "
            "for a band that holds all values, in the units of omega."
        )
    return np.asarray(numbers.clip(band.low, band.high))


def name_values(values: np.ndarray) -> str:
    """List some values for a message."""
    ordered = np.unique(values)
    named = ", ".join(f"{value:.8g}" for value in ordered[:_MOST_NAMED])
    if len(ordered) > _MOST_NAMED:
        named += f" and {len(ordered) - _MOST_NAMED} more up to {ordered[-1]:.8g}"
    return named
