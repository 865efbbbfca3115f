"""A random sketch of the fluxes of a patch: sums of a few values on Γ each, with random signs.

The fluxes of s sources span only s dimensions. A sketch with a few times s rows keeps the norms of
all of them within a small factor, so the sources of least sketched flux are almost the best ones.
Only values that the same blocks hold are summed, so each block reaches only a few of the rows.
"""

from typing import NamedTuple

import numpy as np

from slod_fenicsx.slod.local.patch import Gluing
from slod_fenicsx.support.arrays import groups_of

#: A sketch has so many rows for each source. The best flux then grows by about a fifth.
ROWS_PER_SOURCE = 3
#: It is not worth having if it keeps more than this share of the rows.
_WORTHWHILE = 0.7


class Sketch(NamedTuple):
    """The row that each value on Γ goes to, its sign there, and the number of rows."""

    rows: np.ndarray
    signs: np.ndarray
    size: int


def draw_sketch(gluing: Gluing, num_sources: int) -> Sketch | None:
    """Return a fixed sketch for so many sources, or None if it would hardly save rows."""
    count = gluing.size - gluing.num_coordinates
    if ROWS_PER_SOURCE * num_sources >= _WORTHWHILE * count:
        return None
    share = ROWS_PER_SOURCE * num_sources / count
    rng = np.random.default_rng(0)
    # A sum of random numbers, one for each block, names the set of blocks that hold a value.
    of_blocks = rng.integers(2**40, size=len(gluing.start) - 1).repeat(np.diff(gluing.start))
    holders = np.bincount(gluing.places, of_blocks)[gluing.num_coordinates :]
    rows = np.empty(count, dtype=int)
    size = 0
    for values in groups_of(holders.astype(np.int64)):
        num_rows = int(np.ceil(share * len(values)))
        rows[values] = size + rng.permutation(len(values)) % num_rows
        size += num_rows
    return Sketch(rows, rng.choice([-1.0, 1.0], count), size)
