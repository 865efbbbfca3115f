"""The choice of the sources g on one patch."""

import numpy as np

#: Singular values below this share of the largest are rounding errors, and their order is chance.
NOISE = 2e-15


def count_sources(sigma: np.ndarray, group_size: int, threshold: float) -> int:
    """Return how many sources a group takes: one per cell, and all others below the threshold.

    On curved or ragged boundaries no grouping makes the smallest vectors of neighbouring patches
    independent. Keeping every vector that is as good as a typical smallest one does.
    """
    return max(group_size, int(np.count_nonzero(sigma < threshold)))


def pick_sources(
    sigma: np.ndarray, g: np.ndarray, norms: np.ndarray, members: np.ndarray, count: int
) -> np.ndarray:
    """Return the (nc, count) sources of a group.

    Args:
        sigma: (nc,) indicators, ascending.
        g: (nc, nc) their sources, orthonormal when weighted by `norms`.
        norms: (nc,) those weights.
        members: The positions of the group's cells in the patch.
        count: The number of sources to take.
    """
    exact = int(np.count_nonzero(sigma <= NOISE * sigma[-1]))
    if exact <= count or count > len(members):
        return g[:, :count]
    # More sources are exactly local than are needed, as in 1D. An arbitrary choice among them
    # could repeat a neighbour's, so take those closest to the group's own cells.
    closest = (g[members, :exact] * norms[members, None]).conj().T
    return g[:, :exact] @ np.linalg.qr(closest).Q
