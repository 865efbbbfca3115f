"""The choice of the sources g on one patch."""

import numpy as np

#: Singular values below this share of the largest are rounding errors, and their order is chance.
_NOISE = 2e-15
#: A source is kept as well if its σ is within this factor of the last one that a group needs.
_GAP = 3.0


def count_sources(sigma: np.ndarray, group_size: int, threshold: float | None) -> int:
    """Return how many sources a group takes, given the ascending indicators of its patch.

    One per cell is enough where those stand clear of the rest, as in the paper. Without such a
    gap, as in a PML, neighbouring patches may pick the same source and miss another, so the close
    ones are kept too. On curved or ragged boundaries even that fails, and keeping all below a
    `threshold`, the typical smallest σ, restores stability.
    """
    noise = _NOISE * sigma[-1]
    if threshold is None and sigma[group_size - 1] <= noise:
        return group_size
    limit = max(_GAP * sigma[group_size - 1], threshold or 0, noise)
    return int(np.count_nonzero(sigma <= limit))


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
    exact = int(np.count_nonzero(sigma <= _NOISE * sigma[-1]))
    if exact <= count or count > len(members):
        return g[:, :count]
    # More sources are exactly local than are needed, as in 1D. An arbitrary choice among them
    # could repeat a neighbour's, so take those closest to the group's own cells.
    closest = (g[members, :exact] * norms[members, None]).conj().T
    return g[:, :exact] @ np.linalg.qr(closest).Q


def align_phases(sources: list[np.ndarray], norms: np.ndarray) -> list[np.ndarray]:
    """Turn the trial sources, and any test sources, so that each pair has a positive product.

    A lossless patch then has real sources on either route, and the damping of redundant functions
    in the coarse matrix has the right sign.
    """
    trial, test = sources[0], sources[-1]
    if trial.dtype == complex:
        trial = trial * np.exp(-0.5j * np.angle(norms**2 @ trial**2))
    if len(sources) == 1:
        return [trial]
    product = norms**2 @ (trial * test)
    return [trial, test * np.sign(np.where(product == 0, 1, product)).conj()]
