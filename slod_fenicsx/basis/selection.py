"""The choice of the sources g on one patch.

The paper takes the singular vector with the smallest σ, and a group of k cells takes k of them.
That is all that happens where these stand clear of the rest and sit on the group's own cells.
Otherwise neighbouring patches may pick the same source and miss another, so more are kept.
"""

import numpy as np

from slod_fenicsx.local.responses import SINGULAR, Responses, Smallest, Spectrum

#: Singular values below this share of the largest are rounding errors, and their order is chance.
_NOISE = 2e-15
#: A source is kept as well if its σ is within this factor of the last one that a group needs.
_GAP = 3.0
#: The sources cover a cell if they weigh on it at least this share of what they do on any outside.
_COVERED = 0.5


def select(
    sides: list[Responses], members: np.ndarray, threshold: float | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Choose the scaled sources of a group.

    Args:
        sides: The responses of the form and, unless it is complex symmetric, of its transpose.
        members: The positions of the group's cells in the patch.
        threshold: Keep every source with a σ below this, too. On curved or ragged boundaries only
            that makes the basis stable, with the typical smallest σ as the threshold.

    Returns:
        For each side equally many sources, as columns, and the σ of each.
    """
    spectra = [responses.spectrum() for responses in sides]
    count = max(_count(spectrum, len(members), threshold) for spectrum in spectra)
    choices = [_choose(spectrum, members, count) for spectrum in spectra]
    # Trial and test spaces need the same dimension, so the smaller takes its next best sources.
    width = max(choice.shape[1] for choice in choices)
    for i, choice in enumerate(choices):
        if choice.shape[1] < width:
            choices[i] = np.linalg.qr(np.hstack([choice, np.eye(len(choice))[:, count:]])).Q[
                :, :width
            ]
    sigma = [np.sqrt(s.sigma**2 @ np.abs(c) ** 2) for s, c in zip(spectra, choices, strict=True)]
    sources = [s.vectors @ c for s, c in zip(spectra, choices, strict=True)]
    turns = phase_turns(sources)
    return [g * turn for g, turn in zip(sources, turns, strict=True)], np.maximum(
        sigma[0], sigma[-1]
    )


def stands_clear(smallest: Smallest, members: np.ndarray, threshold: float | None) -> np.ndarray:
    """Tell for groups of one cell, at the (m,) positions, whether `select` would take just that."""
    limit = np.maximum(_GAP * smallest.sigma, _NOISE * smallest.largest_at_most)
    alone = smallest.next_at_least > np.maximum(limit, threshold or 0)
    weights = np.abs(smallest.vectors) ** 2
    covers = weights[np.arange(len(members)), members] >= _COVERED * weights.max(axis=1)
    return np.asarray(alone & covers & (smallest.largest_at_most < SINGULAR))


def _count(spectrum: Spectrum, group_size: int, threshold: float | None) -> int:
    """Return how many of the smallest singular vectors a group takes."""
    last, noise = spectrum.sigma[group_size - 1], _NOISE * spectrum.sigma[-1]
    if threshold is None and last <= noise:
        return group_size
    return int(np.count_nonzero(spectrum.sigma <= max(_GAP * last, threshold or 0, noise)))


def _choose(spectrum: Spectrum, members: np.ndarray, count: int) -> np.ndarray:
    """Return the sources as orthonormal combinations of the singular vectors."""
    sigma, vectors = spectrum
    index = np.arange(len(sigma))
    exact = sigma <= _NOISE * sigma[-1]
    if count == len(members) and np.count_nonzero(exact) > count:
        # More sources are exactly local than are needed, as in 1D. Take those closest to the cells.
        return np.linalg.qr((vectors[members] * exact).conj().T).Q

    # In a PML the best sources lie off the group's cells. A cell that they do not cover gets the
    # source closest to it among the fewest further vectors that would.
    weights = np.cumsum(np.abs(vectors) ** 2, axis=1)
    outside = np.delete(weights, members, axis=0).max(axis=0, initial=0)
    last = ((weights[members] >= _COVERED * outside) & (index >= count - 1)).argmax(axis=1)
    smallest = np.eye(len(sigma), count)
    if last.max() < count:
        return smallest
    further = vectors[members].conj() * ((index >= count) & (index <= last[:, None]))
    directions, sizes, _ = np.linalg.svd(further.T, full_matrices=False)
    return np.hstack([smallest, directions[:, sizes > 1e-3 * sizes[0]]])


def phase_turns(sources: list[np.ndarray]) -> list[np.ndarray]:
    """Return factors for the trial and any test sources that make their products positive.

    A lossless patch then has real sources on either route, and the damping of redundant functions
    in the coarse matrix has the right sign.
    """
    trial, test = sources[0], sources[-1]
    turn = np.ones(trial.shape[1])
    if trial.dtype == complex:
        turn = np.exp(-0.5j * np.angle(np.sum(trial**2, axis=0)))
    product = turn * np.sum(trial * test, axis=0)
    return [turn, np.sign(np.where(product == 0, 1, product)).conj()][: len(sources)]
